"""Hold out cloud-shaped parts of the satellite training image, and score each spectrum.

The held-out cells are the observed ones under the image's own clouds, turned upside down.

python benchmarks/clouds.py TRAIN.npy
"""

import runpy
import sys
import warnings

import numpy as np
from common import ROOT, machine, print_table, remembered
from scipy import stats

import cepstral_bayes as cb

SPECTRA = [
    cb.Matern(),
    cb.Matern() * cb.Cepstral(3),
    cb.Matern() * cb.Cepstral(5),
    cb.Matern() * cb.Cepstral(3) + cb.Matern(),
]


def score(image: np.ndarray, spectrum: object) -> dict[str, float]:
    held = np.isnan(image[::-1]) & np.isfinite(image)
    fill = runpy.run_path(str(ROOT / "models" / "satellite.py"))["fill"]
    # Short chains are enough to score predictions, which the parameters' spread hardly moves.
    filled = fill(np.where(held, np.nan, image), spectrum, draws=30)
    error, sd = image[held] - filled["mean"].values[held], filled["sd"].values[held]
    z, end = error / sd, stats.norm.ppf(0.975)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "cells": int(held.sum()),
        "MAE": np.abs(error).mean(),
        "RMSE": np.sqrt(np.mean(error**2)),
        "CRPS": crps.mean(),
        "interval score": np.mean(sd * (2 * end + 40 * np.maximum(np.abs(z) - end, 0))),
        "coverage": np.mean(np.abs(z) < end),
        "wrap": filled.attrs["wrap_correlation"],
    }


def main() -> None:
    warnings.simplefilter("ignore", cb.errors.ConvergenceWarning)
    print(machine())
    image = np.load(sys.argv[1]).astype(float)
    print_table(
        [
            {"spectrum": repr(s), **remembered(f"clouds {i}", lambda s=s: score(image, s))}
            for i, s in enumerate(SPECTRA)
        ]
    )


if __name__ == "__main__":
    main()
