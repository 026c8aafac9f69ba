"""The debiased Whittle likelihood of Guillaumin, Sykulski, Olhede and Simons (2022).

It treats the Fourier coefficients as independent, each with its exact variance under the model,
edges and gaps included. Unlike the criterion built on the unbiased acf it is always bounded.
"""

import numpy as np
import pytensor.tensor as pt

from ..arrays import LOG_2PI, Mask
from ..solvers.empirical import pair_counts
from .base import Tensor
from .frequency import expected_periodogram, hartley


def whittle_terms(
    acf: Tensor, overlap: Tensor, share: float | Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return the log-determinant, and the weight of each squared Hartley coefficient.

    With v (rows, cols) the `expected_periodogram` of `acf` and `overlap`, they are share *
    sum(log v) and 1 / v. `share` is the fraction of the cells that are observed.
    """
    variances = expected_periodogram(acf, overlap, shape)
    return share * pt.log(variances).sum(), 1 / variances


def _pair_counts(observed: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Compute `pair_counts` as a graph, for a mask that may change with the data."""
    torus = (2 * shape[0] - 1, 2 * shape[1] - 1)
    padded = pt.zeros(torus)[: shape[0], : shape[1]].set(observed)
    sums = hartley(hartley(padded, torus) ** 2, torus) * np.sqrt(torus[0] * torus[1])
    centred = sums[np.ix_(*(np.arange(1 - n, n) for n in shape))]
    return (centred + centred[::-1, ::-1]) / 2


def whittle_log_density(
    acf: Tensor, fields: Tensor, observed: Mask | Tensor, shape: tuple[int, ...]
) -> Tensor:
    """Return the log-densities (k,) of fields (k, rows, cols) that share their gaps.

    Let H be the Hartley transform of a field with zeros in its gaps, and v the expected
    periodogram. With m gaps among n cells, and sums over the Fourier frequencies,

        -2 log p = (n - m) / n * sum(log v) + sum(H^2 / v) + (n - m) log 2 pi.
    """
    count = observed.sum()
    if isinstance(observed, np.ndarray):
        pairs = pair_counts(observed)
    else:
        pairs = _pair_counts(observed, shape)
    log_det, weights = whittle_terms(acf, pairs / count, count / (shape[0] * shape[1]), shape)
    coefficients = hartley(pt.switch(observed, fields, 0.0), shape)
    value = -0.5 * (log_det + (weights * coefficients**2).sum(axis=(1, 2)) + count * LOG_2PI)
    return pt.switch(pt.isnan(value), -np.inf, value)
