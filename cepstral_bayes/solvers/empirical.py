"""Sample statistics of a zero-mean field, in which NaN is a gap."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..arrays import Array

DIRECTIONS = {"row": (1, 0), "col": (0, 1), "diagonal": (1, 1), "antidiagonal": (1, -1)}


def lag_products(field: Array, max_lag: tuple[int, int]) -> Array:
    """Sums of field[s] * field[s + h] for lags up to `max_lag`, with zero in the middle."""
    mesh = [fft.next_fast_len(n + h, real=True) for n, h in zip(field.shape, max_lag, strict=True)]
    sums = fft.irfft2(np.abs(fft.rfft2(np.nan_to_num(field), mesh)) ** 2, mesh)
    return sums[np.ix_(*(np.arange(-h, h + 1) % m for h, m in zip(max_lag, mesh, strict=True)))]


def pair_counts(observed: np.ndarray, max_lag: tuple[int, int] | None = None) -> Array:
    """The number of pairs of observed cells at each lag."""
    return np.rint(
        lag_products(
            observed.astype(float), max_lag or (observed.shape[0] - 1, observed.shape[1] - 1)
        )
    )


def autocovariances(field: Array, max_lag: tuple[int, int], kind: str) -> Array:
    """Return the sample acf at lags up to `max_lag`, with lag zero in the middle.

    The kind "unbiased" divides each sum of products by the number of observed pairs at its lag, and
    "biased" divides by the number of observed cells. The kind "tapered" first multiplies the field
    by weights that fall towards the edges, and divides by the sum of the squared weights.
    """
    weights = np.isfinite(field).astype(float)
    if kind == "unbiased":
        pairs = pair_counts(weights, max_lag)
        return np.where(pairs > 0, lag_products(field, max_lag) / np.maximum(pairs, 1), 0.0)
    if kind == "tapered":
        weights = weights * np.outer(*map(_taper, field.shape))
    return lag_products(field * weights, max_lag) / np.sum(weights**2)


def _taper(length: int) -> Array:
    """A cosine bell over the outer tenth of each end, or two cells if that is more."""
    inwards = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inwards / max(length / 10, 2), 1)) ** 2


def periodogram_values(field: Array) -> Array:
    """Return |sum_s y[s] exp(-i f . s)|^2 / (n - m), where s runs over the observed cells.

    The result has the grid's shape, with the Fourier frequencies f in the FFT's order.
    """
    return np.abs(fft.fft2(np.nan_to_num(field))) ** 2 / np.isfinite(field).sum()


def semivariance(field: Array, lag: tuple[int, int]) -> float:
    """Half the mean squared difference of cells this far apart; NaN if there are none."""
    (down, across) = lag
    (rows, cols) = field.shape
    if down >= rows or abs(across) >= cols:
        return np.nan
    field = field[:, ::-1] if across < 0 else field
    squares = (field[down:, abs(across) :] - field[: rows - down, : cols - abs(across)]) ** 2
    known = np.isfinite(squares)
    return float(squares.sum(where=known) / (2 * known.sum())) if known.any() else np.nan


class Moran(NamedTuple):
    """Moran's I, with the mean and the variance that it has for normal white noise."""

    statistic: float
    mean: float
    variance: float


def moran_moments(field: Array) -> Moran:
    """Compute Moran's I, where two observed cells are neighbours if they share a side.

    With z the centred field, and W the number of ordered pairs (s, t) of neighbours,

        I = (n - m) / W * (sum of z[s] z[t] over those pairs) / (sum of z[s]^2).
    """
    seen = np.isfinite(field)
    count = int(seen.sum())
    centred = np.where(seen, field - np.nanmean(field), 0.0)
    padded = np.pad(seen, 1).astype(float)
    neighbours = (
        padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    ) * seen
    links = neighbours.sum()
    mean = -1 / max(count - 1, 1)
    if not links:
        return Moran(np.nan, mean, np.nan)
    products = 2 * (np.sum(centred[1:] * centred[:-1]) + np.sum(centred[:, 1:] * centred[:, :-1]))
    second = (2 * count**2 * links - 4 * count * np.sum(neighbours**2) + 3 * links**2) / (
        (count**2 - 1) * links**2
    )
    statistic = float(count / links * products / np.sum(centred**2))
    return Moran(statistic, mean, float(second - mean**2))
