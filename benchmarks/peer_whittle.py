"""AR1 x AR1 by debiased-spatial-whittle. It runs in that library's own environment."""

import json
import sys
import time

import numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.base import CovarianceModel, ModelParameter


class Autoregression(CovarianceModel):
    down = ModelParameter(default=0.5, bounds=(0.001, 0.999), doc="Correlation at row lag 1")
    across = ModelParameter(default=0.5, bounds=(0.001, 0.999), doc="Correlation at col lag 1")
    sigma = ModelParameter(default=1.0, bounds=(0.01, 100), doc="Standard deviation")

    def _compute(self, lags: np.ndarray) -> np.ndarray:
        return self.sigma**2 * self.down ** np.abs(lags[0]) * self.across ** np.abs(lags[1])


def estimate(field: np.ndarray) -> list[float]:
    began, model, periodogram = time.perf_counter(), Autoregression(), Periodogram()
    expected = ExpectedPeriodogram(RectangularGrid(field.shape), periodogram)
    Estimator(DebiasedWhittle(periodogram, expected))(model, field)
    return [time.perf_counter() - began, float(model.down), float(model.across)]


if __name__ == "__main__":
    print(json.dumps([estimate(field) for field in np.load(sys.argv[1])]))
