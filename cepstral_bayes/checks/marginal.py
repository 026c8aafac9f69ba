"""Summaries of how a grid's values are distributed: their shape, ties and spread."""

from typing import Any

import numpy as np
from scipy import ndimage

from ..arrays import Array
from ..posterior.fitted import FittedGrid

NAMES = ("skew", "tails", "ties", "unequal_variance", "zeros", "dispersion")
_NEIGHBOURS = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
_RING = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])
_PARTS = ("top", "bottom", "left", "right", "middle", "edge")


class Marginal:
    """The statistics skew, tails, ties and unequal_variance, for a continuous response.

    Each is robust, so that one wild cell is left for `outliers` to name. A local residual is a
    residual less the mean of its observed neighbours in the same row and column.
    """

    def __init__(self, grid: FittedGrid) -> None:
        self._seen = seen = grid.observed
        self._sorted = np.sort(grid.response[seen])
        # Recorded values are rounded, which ties some by chance. Replicates are rounded alike.
        distinct = np.unique(self._sorted)
        steps = np.diff(distinct[len(distinct) // 4 : 3 * len(distinct) // 4 + 2])
        rounded = len(distinct) < len(self._sorted)
        self._step = float(np.median(steps)) if rounded and len(steps) else 0.0
        self._count = ndimage.correlate(seen.astype(float), _NEIGHBOURS, mode="constant")
        down, across = (
            (i + 0.5) / n - 0.5 for i, n in zip(np.indices(seen.shape), seen.shape, strict=True)
        )
        middle = np.maximum(abs(down), abs(across)) < 0.35
        self._parts = np.array([down < 0, down >= 0, across < 0, across >= 0, middle, ~middle])[
            :, seen
        ]
        self._data = grid.response[seen]
        self.coords: dict[str, dict[str, Any]] = {
            "skew": {"of": ["residuals", "local residuals"]},
            "tails": {},
            "ties": {"among": ["neighbours", "all cells"]},
            "unequal_variance": {"part": list(_PARTS)},
        }

    def __call__(self, responses: Array, residuals: Array) -> dict[str, Array]:
        """Compute the statistics. Both arrays are (k, rows, cols); residuals are 0 in the gaps."""
        seen = self._seen
        around = ndimage.correlate(residuals, _NEIGHBOURS[None], mode="constant")
        local = (residuals - around / np.maximum(self._count, 1))[:, seen]
        sizes = np.minimum(abs(local), np.quantile(abs(local), 0.98, axis=1, keepdims=True))
        with np.errstate(all="ignore"):
            spread = np.log(sizes @ self._parts.T / self._parts.sum(axis=1))
            skew = np.stack([_skewness(residuals[:, seen]), _skewness(local)], axis=1)
        ties = np.array([self._ties(response) for response in responses])
        return {
            "skew": skew,
            "tails": _tail_weight(local),
            "ties": ties,
            "unequal_variance": spread,
        }

    def _ties(self, response: Array) -> Array:
        """Two measures of ties: the number of equal neighbours, and the commonest value's lead.

        Neighbours are compared after each value is replaced by the data's value of the same rank.
        The lead is (n1 - n3) / sqrt(n3 + 2), where n1 and n3 count the commonest value and the
        third commonest.
        """
        values = response[self._seen]
        ranked = np.full(response.shape, np.nan)
        ranked[self._seen] = self._sorted[np.argsort(np.argsort(values))]
        equal = np.sum(ranked[1:] == ranked[:-1]) + np.sum(ranked[:, 1:] == ranked[:, :-1])
        if self._step and not np.array_equal(values, self._data):
            values = np.round(values / self._step)
        *_, third, _, first = np.sort(np.r_[1, 1, np.unique_counts(values).counts])
        return np.array([equal, (first - third) / np.sqrt(third + 2)], float)


def _skewness(values: Array) -> Array:
    """The skewness of each row, after it is clipped to its 1% and 99% quantiles."""
    values = np.clip(values, *np.quantile(values, [0.01, 0.99], axis=1, keepdims=True))
    values = values - values.mean(axis=1, keepdims=True)
    squares = values**2
    return np.mean(squares * values, axis=1) / np.mean(squares, axis=1) ** 1.5


def _tail_weight(local: Array) -> Array:
    """The log of each row's root mean square over its mean size (Geary's ratio, inverted)."""
    # One wild cell spoils five local residuals.
    sizes = np.abs(local)
    sixth_largest = np.sort(sizes, axis=1)[:, -min(6, sizes.shape[1]), None]
    sizes = np.minimum(sizes, sixth_largest)
    with np.errstate(all="ignore"):
        return np.log(np.sqrt(np.mean(sizes**2, axis=1)) / sizes.mean(axis=1))


class Counts:
    """The statistics zeros and dispersion, for counts.

    Each compares a count y with a local mean m, so a new field's level hardly matters. m is the
    mean of the observed cells among its eight neighbours, with the grid's mean as one more.

        dispersion = log mean((y - m)² / m)
        zeros = sum([y = 0] - p) / sqrt(1 + sum p (1 - p))

    p is the chance of a zero under a negative binomial with mean m and a pooled overdispersion.
    """

    def __init__(self, grid: FittedGrid) -> None:
        self._seen = grid.observed
        self._count = ndimage.correlate(self._seen.astype(float), _RING, mode="constant")
        self.coords: dict[str, dict[str, Any]] = {"zeros": {}, "dispersion": {}}

    def __call__(self, responses: Array, residuals: Array) -> dict[str, Array]:
        counts = responses[:, self._seen]
        around = ndimage.correlate(np.nan_to_num(responses), _RING[None], mode="constant")
        overall = counts.mean(axis=1, keepdims=True) + 1e-9
        mean = (around[:, self._seen] + overall) / (self._count[self._seen] + 1)
        squares = (counts - mean) ** 2
        # Zeros are counted against those of a negative binomial with the same mean and variance.
        excess = np.maximum(np.sum(squares - mean, axis=1) / np.sum(mean**2, axis=1), 1e-6)[:, None]
        chances = np.exp(-np.log1p(excess * mean) / excess)
        surplus = np.sum((counts == 0) - chances, axis=1)
        return {
            "zeros": surplus / np.sqrt(1 + np.sum(chances * (1 - chances), axis=1)),
            "dispersion": np.log(np.mean(squares / mean, axis=1) + 1e-9),
        }
