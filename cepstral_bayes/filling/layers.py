"""Borrowing from other layers. See docs/rasters.md.

Under a covariance (between layers) x (field), one layer given the others is a regression on them
plus a field. The dates give that regression's prior mean, and the layer's own cells refine it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from .arrays import Array, Mask, single
from .dates import Times
from .pyramid import smoothly_filled
from .time_kernel import TimeKernel, contrast_precision

_BLUR = 2.0  # detail is what is left by a Gaussian blur of this many cells
_SWEEPS = 2  # of plugging the other layers' gaps, first from their mean and then by their dates
_PATTERN_WIDTH = 1.5
_SURPRISING = 2.5  # sds
_CELLS_AT_ONCE = 50_000


def _detail(fields: Array, seen: Mask) -> Array:
    """(field, seen cell): each less its local mean over those cells."""
    sums = ndimage.gaussian_filter(np.where(seen, fields, 0), _BLUR, mode="constant", axes=(1, 2))
    counts = ndimage.gaussian_filter(single(seen), _BLUR, mode="constant")
    return fields[:, seen] - sums[:, seen] / counts[seen]


def _mean(values: Array, axis: int) -> Array:
    """Of what is known; NaN where nothing is."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def _side_by_side(stacks: Sequence[Array]) -> Array:
    return np.hstack([stack.reshape(len(stack), -1) for stack in stacks])


def levels_of(stacks: Sequence[Array]) -> Array:
    """Each layer's mean, had it no gaps. NaN if it has no data."""
    values = _side_by_side(stacks)
    levels = _mean(values, 1)
    for _ in range(10):
        levels = _mean(values - _mean(values - levels[:, None], 0), 1)
    return levels


def _swept(filled: Array, seen: Mask, precision: Array) -> Array:
    """A gap follows what the other layers predict of it, and how its surround departs from that."""
    for _ in range(_SWEEPS):
        for i in np.flatnonzero(~seen.all(axis=(1, 2))):
            departure = np.tensordot(single(precision[i] / precision[i, i]), filled, 1)
            filled[i] += smoothly_filled(np.where(seen[i], departure, np.nan)) - departure
    return filled


def _plugged_alike(centred: Array) -> Array:
    """Layers less their levels, with their gaps plugged from the pattern that they share."""
    seen, pattern = np.isfinite(centred), smoothly_filled(single(_mean(centred, 0)))
    filled = np.where(seen, single(centred), pattern)
    if len(centred) == 1:
        return filled
    return _swept(filled, seen, contrast_precision(np.eye(len(centred))))


class _Ridge(NamedTuple):
    coefficients: Array
    optimism: float  # a new cell's squared error over a fitted one's


def _ridge(x: Array, y: Array) -> _Ridge:
    """On the rows of `x`: the first is free, and the rest are shrunk by their evidence."""
    first = x[0] / (x[0] @ x[0] or 1.0)
    rest, target = x[1:] - np.outer(x[1:] @ first, x[0]), y - (y @ first) * x[0]
    sizes, axes = np.linalg.eigh(rest @ rest.T)
    scores, sizes = axes.T @ (rest @ target), np.maximum(sizes, 0.0)
    penalties = (sizes.mean() + 1e-12 * (x[0] @ x[0]) + 1e-300) * np.logspace(-3, 3, 25)[:, None]
    squares = np.maximum(target @ target - np.sum(scores**2 / (sizes + penalties), axis=1), 1e-300)
    # Neighbouring residuals are alike, so they count for fewer than they are.
    deviance = len(y) / 2 * np.log(squares) + np.log1p(sizes / penalties).sum(axis=1)
    shrunken_sizes = sizes + penalties[np.argmin(deviance)]
    shrunk = axes @ (scores / shrunken_sizes)
    spent = min(np.sum(sizes / shrunken_sizes) / (len(y) / 4), 0.7)
    return _Ridge(np.r_[(y - shrunk @ x[1:]) @ first, shrunk], float((1 + spent) / (1 - spent)))


def _local_mean_square(residuals: Array, seen: Mask) -> Array:
    """Over the layers that see each cell and its neighbours, shrunk to 1."""
    parts = np.sum(residuals**2 * seen, axis=0), np.sum(seen, axis=0, dtype=float)
    sums, counts = (ndimage.gaussian_filter(part, _PATTERN_WIDTH) for part in parts)
    return (sums + 1) / (counts + 1)


def plug_variance(weights: Array, covariance: Array, seen: Mask) -> Array:
    """Of a weighted sum of layers, where each that is missing is a mean of those most like it."""
    variances = covariance.diagonal()
    apart = variances[:, None] + variances - 2 * covariance
    affinity = (np.maximum(apart / (apart.max() or 1.0), 0) + 1e-4) ** -2
    # A gap's edge is plugged well from its own surround.
    depth = ndimage.gaussian_filter(single(~seen), _BLUR, axes=(1, 2)) * ~seen
    depth, present = depth.reshape(len(seen), -1), seen.reshape(len(seen), -1)
    found = np.zeros(present.shape[1])
    gappy = np.flatnonzero(present.any(axis=0) & ~present.all(axis=0))
    for cells in np.array_split(gappy, 1 + len(gappy) // _CELLS_AT_ONCE):
        lacking, here = weights[:, None] * np.sqrt(depth[:, cells]), present[:, cells]
        errors = lacking - here * (affinity @ (lacking / (affinity @ here)))
        found[cells] = np.sum(errors * (covariance @ errors), axis=0)
    return np.maximum(found, 0).reshape(seen.shape[1:])


def _unseen_variance(guess: Array, seen: Mask) -> Array:
    """Where no layer has data, the error is as large as the variogram at that distance."""
    if seen.all() or not seen.any():
        return np.zeros(seen.shape)
    known, lags = np.where(seen, guess, np.nan), 2 ** np.arange(8)
    squares = [
        np.r_[(known[h:] - known[:-h]).ravel(), (known[:, h:] - known[:, :-h]).ravel()] ** 2
        for h in lags
    ]
    variogram = np.fmax.accumulate(np.array([0.0, *(_mean(one, 0) / 2 for one in squares)]))
    return np.interp(ndimage.distance_transform_edt(~seen), [0, *lags], variogram)


class Neighbours(NamedTuple):
    """The other layers that have data, and how they bear on the target by their dates alone."""

    used: Mask
    levels: Array
    kernel: Array  # between them, and last the target

    @classmethod
    def learn(cls, stacks: Sequence[Array], times: Times) -> "Neighbours | None":
        """The target's time is the last. None if no other layer has data."""
        levels = levels_of(stacks)
        if not (used := np.isfinite(levels)).any():
            return None
        levels, times = levels[used], times.of(np.r_[used, True])
        centred = [stack[used] - levels[:, None, None] for stack in stacks]
        seen = np.isfinite(_side_by_side(centred))
        filled = [_plugged_alike(one) for one in centred]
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
        """w0, of kriging in time."""
        row = contrast_precision(self.kernel)[-1]
        return -row[:-1] / row[-1]

    def misses(self, layers: Array) -> Array:
        """Each layer less what the rest predict of it, in the kernel's sds."""
        precision = contrast_precision(self.kernel[:-1, :-1])
        return np.tensordot(precision / np.sqrt(precision.diagonal())[:, None], layers, 1)

    def plugged(self, others: Array) -> tuple[Array, Mask]:
        """The layers less their levels, and which of their cells were observed."""
        centred = others[self.used] - self.levels[:, None, None]
        filled, seen = _plugged_alike(centred), np.isfinite(centred)
        if len(filled) > 2:
            filled = _swept(filled, seen, contrast_precision(self.kernel[:-1, :-1]))
        return filled, seen


class Borrowed(NamedTuple):
    covariates: Array  # the regression, and the kriging in time
    pattern: Array  # how much the layers differ in detail near each cell, beside the usual
    lost_share: Array  # of the target's variance, as the other layers have gaps of their own


class Regression(NamedTuple):
    """Of a layer's detail on the others', as generalised least squares would nearly find it."""

    neighbours: Neighbours
    weights: Array  # w
    covariance: Array  # of the others' detail, over the target's variance
    whitening: Array  # of that detail
    optimism: float  # what the error of w multiplies a variance by

    @classmethod
    def learn(
        cls, neighbours: Neighbours, targets: Sequence[Array], stacks: Sequence[Array]
    ) -> "Regression":
        parts = []
        for target, stack in zip(targets, stacks, strict=True):
            fields = np.concatenate([[target - np.nanmean(target)], neighbours.plugged(stack)[0]])
            parts.append(_detail(fields, np.isfinite(target)))
        own, *_ = details = np.hstack(parts)
        layers, by_date = details[1:], neighbours.weights
        first = by_date @ layers
        regressors = np.vstack([first, layers - first])
        # Once more, with less weight where the ground is rough or a cloud's edge was missed.
        residuals = own - _ridge(regressors, own).coefficients @ regressors
        trust = (1 + residuals**2 / (3 * np.mean(residuals**2) + 1e-300)) ** -0.5
        (scale, *departures), optimism = _ridge(regressors * trust, own * trust)
        weights = (scale - np.sum(departures)) * by_date + departures
        covariance = layers @ layers.T / len(own)
        sizes, axes = np.linalg.eigh(covariance)
        whitening = axes / np.sqrt(np.maximum(sizes, 0) + 1e-3 * sizes.mean() + 1e-300) @ axes.T
        covariance /= own @ own / len(own) + 1e-300
        return cls(neighbours, weights, covariance, whitening, optimism)

    def __call__(self, others: Array) -> Borrowed:
        filled, seen = self.neighbours.plugged(others)
        covariates = np.tensordot([self.weights, self.neighbours.weights], filled, 1)
        detail = self.whitening @ _detail(filled, np.ones(filled.shape[1:], bool))
        pattern = _local_mean_square(detail.reshape(filled.shape), seen)
        lost = np.where(seen.any(axis=0), plug_variance(self.weights, self.covariance, seen), 1)
        return Borrowed(covariates, pattern, lost)


class InTime(NamedTuple):
    """A layer with too little data for a field of its own: kriging in time, cell by cell."""

    neighbours: Neighbours
    usual_miss: float  # the mean square of `Neighbours.misses`
    level_miss: float  # the same of the layers' levels
    shift: float  # of the level, by the few cells that the layer has

    @classmethod
    def learn(
        cls, neighbours: Neighbours, targets: Sequence[Array], stacks: Sequence[Array]
    ) -> "InTime":
        squares = []
        for stack in stacks:
            filled, seen = neighbours.plugged(stack)
            squares.append(neighbours.misses(filled)[seen] ** 2)
        usual = float(np.concatenate(squares).mean())
        # The levels are a single series, so their variance is known only as Student's t allows.
        doubt = special.stdtrit(len(neighbours.levels) - 1, 0.975) / special.ndtri(0.975)
        level = float(np.mean(neighbours.misses(neighbours.levels) ** 2) * doubt**2)
        unshifted = cls(neighbours, usual, level, 0.0)
        errors = [one - unshifted(stack)[0] for one, stack in zip(targets, stacks, strict=True)]
        seen = np.concatenate(errors, axis=None)
        seen = seen[~np.isnan(seen)]
        if not len(seen):
            return unshifted
        # The layer's own cells may show that it is no usual one.
        scores = seen * np.sqrt(contrast_precision(neighbours.kernel)[-1, -1])
        usual = max(usual, float(scores.var()))
        if scores.mean() ** 2 > _SURPRISING**2 * (level + usual):
            level = float(scores.mean() ** 2)
        gain = level / (level + usual + 1e-300)  # a few cells, perhaps together, count as one
        return cls(neighbours, usual, (1 - gain) * level, float(gain * seen.mean()))

    def __call__(self, others: Array) -> tuple[Array, Array]:
        """The mean and variance."""
        neighbours, weights = self.neighbours, self.neighbours.weights
        filled, seen = neighbours.plugged(others)
        mean = np.tensordot(weights, filled, 1) + weights @ neighbours.levels + self.shift
        misses = neighbours.misses(filled) / np.sqrt(self.usual_miss + 1e-300)
        miss = self.level_miss + self.usual_miss * _local_mean_square(misses, seen)
        variance = miss / contrast_precision(neighbours.kernel)[-1, -1]
        variance += plug_variance(weights, neighbours.kernel[:-1, :-1], seen)
        return mean, variance + _unseen_variance(mean, seen.any(axis=0))
