"""The other layers of a stack: plugging their own gaps, and weighting them by their dates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import Array, Mask, single
from ..io.dates import Times
from .pyramid import smoothly_filled
from .time_kernel import TimeKernel, contrast_precision

_EDGE = 2.0  # cells: how far into a gap its surround plugs it well
_SWEEPS = 2  # passes over the layers, each time that their gaps are plugged
_PATTERN_WIDTH = 1.5
_CELLS_AT_ONCE = 50_000


def known_mean(values: Array, axis: int) -> Array:
    """The mean of the known values along an axis, or NaN where none is known."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def _side_by_side(stacks: Sequence[Array]) -> Array:
    """The cells of several patches in one array, of shape (layer, cell)."""
    return np.hstack([stack.reshape(len(stack), -1) for stack in stacks])


def levels_of(stacks: Sequence[Array]) -> Array:
    """Each layer's mean as it would be without gaps, or NaN if the layer has no data.

    Alternating means fit the model value = level of the layer + effect of the cell.
    """
    values = _side_by_side(stacks)
    levels = known_mean(values, 1)
    for _ in range(10):
        levels = known_mean(values - known_mean(values - levels[:, None], 0), 1)
    return levels


def _swept(filled: Array, seen: Mask, precision: Array) -> Array:
    """Improve the plugs in the gaps of `filled` (layer, rows, cols) in place, a layer at a time.

    With P the `precision` between layers, layer i departs from what the rest predict of it by

        d = Σ_j P_ij x_j / P_ii

    Each gap takes that prediction, plus d interpolated smoothly from the layer's observed cells.
    """
    for _ in range(_SWEEPS):
        for i in np.flatnonzero(~seen.all(axis=(1, 2))):
            departure = np.tensordot(single(precision[i] / precision[i, i]), filled, 1)
            filled[i] += smoothly_filled(np.where(seen[i], departure, np.nan)) - departure
    return filled


def _plugged_alike(centred: Array) -> Array:
    """Layers less their levels, with their gaps plugged from the pattern that they share."""
    seen = np.isfinite(centred)
    pattern = smoothly_filled(single(known_mean(centred, 0)))
    filled = np.where(seen, single(centred), pattern)
    if len(centred) == 1:
        return filled
    return _swept(filled, seen, contrast_precision(np.eye(len(centred))))


def local_mean_square(residuals: Array, seen: Mask) -> Array:
    """The mean square of `residuals` (layer, rows, cols) near each cell, shrunk towards 1.

    It is (Σ w r² + 1) / (Σ w + 1). The sums run over all the layers' `seen` cells, and w are the
    weights of a Gaussian blur.
    """
    parts = np.sum(residuals**2 * seen, axis=0), np.sum(seen, axis=0, dtype=float)
    sums, counts = (ndimage.gaussian_filter(part, _PATTERN_WIDTH) for part in parts)
    return (sums + 1) / (counts + 1)


def plug_variance(weights: Array, covariance: Array, seen: Mask) -> Array:
    """The variance that plugged gaps add to a weighted sum of layers, of shape (rows, cols).

    At each cell, a missing layer j is taken to be replaced by a weighted mean of the layers that
    are present, with most weight on those that differ least from it. With a_j the weights of that
    mean and 1_j the indicator of layer j, the error is a sum of layers with coefficients

        e = Σ_j weights_j √d_j (1_j − a_j)

    and its variance is e′ C e, where C is `covariance` (layer, layer). d_j is the share of gaps
    around the cell in layer j, since a plug is good near the edge of its gap. A cell that no layer
    sees gets 0.
    """
    variances = covariance.diagonal()
    apart = variances[:, None] + variances - 2 * covariance
    affinity = (np.maximum(apart / (apart.max() or 1.0), 0) + 1e-4) ** -2
    depth = ndimage.gaussian_filter(single(~seen), _EDGE, axes=(1, 2)) * ~seen
    depth = depth.reshape(len(seen), -1)
    present = seen.reshape(len(seen), -1)
    by_cell = np.zeros(present.shape[1])
    gappy = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
    for cells in np.array_split(gappy, 1 + len(gappy) // _CELLS_AT_ONCE):
        lacking = weights[:, None] * np.sqrt(depth[:, cells])
        here = present[:, cells]
        errors = lacking - here * (affinity @ (lacking / (affinity @ here)))
        by_cell[cells] = np.sum(errors * (covariance @ errors), axis=0)
    return np.maximum(by_cell, 0).reshape(seen.shape[1:])


class Neighbours(NamedTuple):
    """The other layers that have data, and how they bear on the target by their dates alone."""

    used: Mask  # which of the other layers have data
    levels: Array  # the mean of each used layer
    kernel: Array  # the covariance between the used layers and, last, the target

    @classmethod
    def learn(cls, stacks: Sequence[Array], times: Times) -> "Neighbours | None":
        """Fit the layers' levels and their kernel in time. None if no other layer has data.

        `stacks` holds the other layers (layer, rows, cols) of each sampled patch. `times` holds
        their times, and last the target's.
        """
        levels = levels_of(stacks)
        if not (used := np.isfinite(levels)).any():
            return None
        levels = levels[used]
        times = times.of(np.r_[used, True])
        centred = [stack[used] - levels[:, None, None] for stack in stacks]
        seen = np.isfinite(_side_by_side(centred))
        filled = list(map(_plugged_alike, centred))
        for last in (False, True):
            departures = _side_by_side(filled)[:, seen.any(axis=0)].astype(float)
            departures += (levels - levels.mean())[:, None] - departures.mean(axis=0)
            scatter = departures @ departures.T / departures.shape[1]
            kernel = TimeKernel.learn(scatter, times.of(slice(-1))).between(times)
            if last or not times.ordered or len(levels) < 3:
                break
            precision = contrast_precision(kernel[:-1, :-1])
            filled = [
                _swept(f, np.isfinite(c), precision) for f, c in zip(filled, centred, strict=True)
            ]
        return cls(used, levels, kernel)

    @property
    def weights(self) -> Array:
        """w₀, the weights of kriging in time, which add up to 1.

        With P the `contrast_precision` of the kernel and t the target, w₀_j = −P_tj / P_tt.
        """
        row = contrast_precision(self.kernel)[-1]
        return -row[:-1] / row[-1]

    def misses(self, layers: Array) -> Array:
        """Each layer less what the rest predict of it, in the kernel's sds.

        That is (P x)_i / √P_ii along the first axis, with P the layers' `contrast_precision`.
        """
        precision = contrast_precision(self.kernel[:-1, :-1])
        return np.tensordot(precision / np.sqrt(precision.diagonal())[:, None], layers, 1)

    def plugged(self, others: Array) -> tuple[Array, Mask]:
        """The used layers, less their levels and with gaps plugged, and their observed cells."""
        centred = others[self.used] - self.levels[:, None, None]
        filled = _plugged_alike(centred)
        seen = np.isfinite(centred)
        if len(filled) > 2:
            filled = _swept(filled, seen, contrast_precision(self.kernel[:-1, :-1]))
        return filled, seen
