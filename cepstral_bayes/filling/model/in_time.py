"""Filling a date that is lost, or nearly lost, from the dates around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ...arrays import Array, Mask
from .layers import Neighbours, known_mean, local_mean_square, plug_variance
from .time_kernel import contrast_precision

_SURPRISING = 2.5  # sds: past this, a layer's own cells overrule the level that was expected


def _unseen_variance(guess: Array, seen: Mask) -> Array:
    """The variance to add where no layer has data, of shape (rows, cols).

    It is the semivariogram of `guess` at the distance to the nearest `seen` cell.
    """
    if seen.all() or not seen.any():
        return np.zeros(seen.shape)
    known = np.where(seen, guess, np.nan)
    lags = 2 ** np.arange(8)
    squares = [
        np.r_[(known[h:] - known[:-h]).ravel(), (known[:, h:] - known[:, :-h]).ravel()] ** 2
        for h in lags
    ]
    variogram = np.fmax.accumulate(
        np.array([0.0, *(known_mean(at_lag, 0) / 2 for at_lag in squares)])
    )
    return np.interp(ndimage.distance_transform_edt(~seen), [0, *lags], variogram)


class InTime(NamedTuple):
    """A layer with too little data for a field of its own: kriging in time, cell by cell."""

    neighbours: Neighbours
    usual_miss: float  # the mean square of `Neighbours.misses`
    level_miss: float  # the same mean square for the layers' levels
    shift: float  # how far the layer's own few cells move its level

    @classmethod
    def learn(
        cls, neighbours: Neighbours, targets: Sequence[Array], stacks: Sequence[Array]
    ) -> "InTime":
        """Measure how well the other layers predict each other, and shift towards the layer's
        cells.

        The shift is g times the mean error of the kriging at the layer's own cells, where

            g = level_miss / (level_miss + usual_miss)

        `level_miss` is then multiplied by 1 − g.
        """
        squares = []
        for stack in stacks:
            filled, seen = neighbours.plugged(stack)
            squares.append(neighbours.misses(filled)[seen] ** 2)
        usual = float(np.concatenate(squares).mean())
        # The levels are a single series, so their variance is known only as Student's t allows.
        doubt = special.stdtrit(len(neighbours.levels) - 1, 0.975) / special.ndtri(0.975)
        level = float(np.mean(neighbours.misses(neighbours.levels) ** 2) * doubt**2)
        unshifted = cls(neighbours, usual, level, 0.0)
        errors = [
            target - unshifted(stack)[0] for target, stack in zip(targets, stacks, strict=True)
        ]
        seen = np.concatenate(errors, axis=None)
        seen = seen[~np.isnan(seen)]
        if not len(seen):
            return unshifted
        # The layer's own cells may show that it is harder to predict than the others.
        scores = seen * np.sqrt(contrast_precision(neighbours.kernel)[-1, -1])
        usual = max(usual, float(scores.var()))
        if scores.mean() ** 2 > _SURPRISING**2 * (level + usual):
            level = float(scores.mean() ** 2)
        gain = level / (level + usual + 1e-300)  # a few cells, perhaps together, count as one
        return cls(neighbours, usual, (1 - gain) * level, float(gain * seen.mean()))

    def __call__(self, others: Array) -> tuple[Array, Array]:
        """The mean and variance (rows, cols), given the other layers (layer, rows, cols).

        With x the other layers after their gaps are plugged,

            mean = w₀′x + shift
            variance = v (level_miss + usual_miss · m) + plugging + unseen

        v is the variance of kriging in time, and m is the local mean square of the other layers'
        misses, relative to the usual. The last two terms are `plug_variance` and
        `_unseen_variance`.
        """
        neighbours = self.neighbours
        weights = self.neighbours.weights
        filled, seen = neighbours.plugged(others)
        mean = np.tensordot(weights, filled, 1) + weights @ neighbours.levels + self.shift
        misses = neighbours.misses(filled) / np.sqrt(self.usual_miss + 1e-300)
        miss = self.level_miss + self.usual_miss * local_mean_square(misses, seen)
        variance = miss / contrast_precision(neighbours.kernel)[-1, -1]
        variance += plug_variance(weights, neighbours.kernel[:-1, :-1], seen)
        return mean, variance + _unseen_variance(mean, seen.any(axis=0))
