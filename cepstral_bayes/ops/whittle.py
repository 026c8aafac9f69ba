"""The debiased Whittle likelihood of Guillaumin, Sykulski, Olhede and Simons (2022).

It treats the Fourier coefficients as independent, each with its exact variance under the model,
edges and gaps included. Unlike the criterion built on the unbiased acf it is always bounded.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..solvers.algebra import LOG_2PI, Mask
from ..solvers.empirical import pair_counts
from .base import Tensor
from .frequency import expected_periodogram, hartley


def whittle_terms(
    acf: Tensor, overlap: Tensor, share: Any, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The log-determinant, and the weight of each squared Hartley coefficient.

    `share` is the fraction of cells observed; see `expected_periodogram` for `overlap`.
    """
    variances = expected_periodogram(acf, overlap, shape)
    return share * pt.log(variances).sum(), 1 / variances


def whittle_log_density(acf: Tensor, fields: Tensor, observed: Mask) -> Tensor:
    """For fields (k, rows, cols) that share their gaps."""
    count = observed.sum()
    log_det, weights = whittle_terms(
        acf, pair_counts(observed) / count, observed.mean(), observed.shape
    )
    coefficients = hartley(pt.switch(observed, fields, 0.0), observed.shape)
    value = -0.5 * (log_det + (weights * coefficients**2).sum(axis=(1, 2)) + count * LOG_2PI)
    return pt.switch(pt.isnan(value), -np.inf, value)
