"""Borrowing from other layers: they become two covariates of the one that is filled.

Under a covariance (between layers) x (field), one layer given the others is a regression on them
plus a field. The others' own gaps are plugged first. The regression is shrunk towards their mean,
and fitted to detail alone, as generalised least squares would nearly do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special, stats

from ..errors import InputError
from ..solvers.algebra import Array

# Detail is what is left by a Gaussian blur of this many cells.
_BLUR = 2.0
_PASSES = 3


def smoothly_filled(values: Array) -> Array:
    """Gaps take the local mean at the finest scale that has data; with none at all, zero."""
    seen = np.isfinite(values)
    if seen.all() or not seen.any():
        return np.nan_to_num(values)
    sums, weights = (
        ndimage.gaussian_filter(a, 1.0, mode="constant")
        for a in (np.nan_to_num(values), 1.0 * seen)
    )
    near = np.divide(sums, weights, out=np.full(values.shape, np.nan), where=weights > 0)
    far = (
        smoothly_filled(near[::2, ::2])
        .repeat(2, axis=0)
        .repeat(2, axis=1)[: len(values), : values.shape[1]]
    )
    share = np.minimum(4 * weights, 1)
    far = ndimage.gaussian_filter(far, 1.0, mode="nearest")
    return np.where(seen, values, share * np.nan_to_num(near) + (1 - share) * far)


def _detail(fields: Array, seen: np.ndarray) -> Array:
    """(field, seen cell): each less its local mean over those cells."""
    local = ndimage.gaussian_filter(
        np.where(seen, fields, 0.0), _BLUR, mode="constant", axes=(1, 2)
    )
    return (
        fields[:, seen]
        - local[:, seen] / ndimage.gaussian_filter(1.0 * seen, _BLUR, mode="constant")[seen]
    )


def _mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Of what is known; NaN where nothing is."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count, count, np.nan)


def levels_of(stacks: Sequence[Array]) -> Array:
    """Each layer's level, had it no gaps, less the mean level. NaN if it has no data."""
    values = np.hstack([stack.reshape(len(stack), -1) for stack in stacks])
    levels = np.zeros(len(values))
    for _ in range(20):
        levels = _mean(values - _mean(values - levels[:, None], 0), 1)
    return levels - np.nan_to_num(_mean(levels, 0))


def plugged(others: Array, levels: Array, typical: float) -> Array:
    """The layers less their levels. A gap follows their mean pattern, and its own surround."""
    centred = others - levels[:, None, None]
    pattern, seen = smoothly_filled(_mean(centred, 0) - typical) + typical, np.isfinite(centred)
    filled = centred.copy()
    for _ in range(_PASSES):
        detail = pattern - ndimage.gaussian_filter(pattern, 4.0, mode="nearest")
        for layer, values, known in zip(filled, centred, seen, strict=True):
            if not known.all():
                x, y = _detail(np.array([pattern, values]), known)
                shrinkage = 50 * np.mean(detail**2) + 1e-300
                expected = pattern + detail * (x @ (y - x)) / (x @ x + shrinkage)
                layer[:] = expected + smoothly_filled(values - expected)
        pattern = filled.mean(axis=0)
    return filled


def _ridge(x: Array, y: Array) -> tuple[Array, float]:
    """Coefficients of the rows of `x`: the first free, the rest shrunk by their evidence.

    Also how much larger a new cell's squared error is than a fitted one's.
    """
    first = x[0] / (x[0] @ x[0] or 1.0)
    rest, target = x[1:] - np.outer(x[1:] @ first, x[0]), y - (y @ first) * x[0]
    sizes, axes = np.linalg.eigh(rest @ rest.T)
    scores, sizes = axes.T @ (rest @ target), np.maximum(sizes, 0.0)
    penalties = (sizes.mean() + 1e-12 * (x[0] @ x[0]) + 1e-300) * np.logspace(-3, 3, 25)[:, None]
    squares = np.maximum(target @ target - np.sum(scores**2 / (sizes + penalties), axis=1), 1e-300)
    # Neighbouring residuals are alike, so they count for fewer than they are.
    count = len(y) / 4
    deviance = count * np.log(squares) + np.log1p(sizes / penalties).sum(axis=1)
    penalty = penalties[np.argmin(deviance)]
    shrunk, spent = axes @ (scores / (sizes + penalty)), np.sum(sizes / (sizes + penalty)) / count
    return np.r_[(y - shrunk @ x[1:]) @ first, shrunk], (1 + spent) / max(1 - spent, 0.3)


def _roughness(filled: Array, others: Array, whitening: Array) -> Array:
    """Near each cell, the mean square of what no layer's detail owes to the others'."""
    detail = _detail(filled, np.ones(filled.shape[1:], bool))
    seen, squares = np.isfinite(others), ((whitening @ detail) ** 2).reshape(filled.shape)
    sums, counts = (
        ndimage.gaussian_filter(np.sum(a, axis=0, dtype=float), 1.5) for a in (squares * seen, seen)
    )
    return (sums + sums.sum() / max(counts.sum(), 1)) / (counts + 1)


class Borrowing(NamedTuple):
    levels: Array
    typical: Array  # the mean of all layers
    weights: Array  # (covariate, layer): of the layers' mean, and of the regression
    whitening: Array  # of the layers' detail, to the target's variance over that fitted

    @classmethod
    def learn(cls, targets: Sequence[Array], stacks: Sequence[Array]) -> "Borrowing":
        if not len(stacks[0]):
            return cls(np.zeros(0), np.zeros(()), np.zeros((0, 0)), np.zeros((0, 0)))
        levels = levels_of(stacks)
        typical = np.nan_to_num(
            _mean(np.hstack([(s - levels[:, None, None]).ravel() for s in stacks]), 0)
        )
        known, weights = np.isfinite(levels), np.zeros((2, len(levels)))
        if not known.any():
            return cls(levels, typical, weights[:0], weights[:0])
        weights[0, known], fields = 1 / known.sum(), []
        for target, stack in zip(targets, stacks, strict=True):
            filled = plugged(stack[known], levels[known], float(typical))
            fields.append(
                np.concatenate([[target, filled.mean(axis=0)], filled - filled.mean(axis=0)])
            )
        details = np.hstack([_detail(one, np.isfinite(one[0])) for one in fields])
        (on_mean, *on_departures), optimism = _ridge(details[1:], details[0])
        weights[1, known] = (on_mean - np.sum(on_departures)) / known.sum() + np.array(
            on_departures
        )
        layers = details[2:] + details[1]
        sizes, axes = np.linalg.eigh(layers @ layers.T / layers.shape[1])
        whitening = axes / np.sqrt(np.maximum(sizes, 0) + 1e-3 * sizes.mean() + 1e-300) @ axes.T
        pairs = zip(fields, stacks, strict=True)
        usual = [_roughness(f[2:] + f[1], s[known], whitening)[np.isfinite(f[0])] for f, s in pairs]
        return cls(
            levels,
            typical,
            weights,
            whitening / np.sqrt(np.concatenate(usual).mean() / optimism or 1),
        )

    def __call__(self, others: Array) -> tuple[Array, Any]:
        """The covariates; and each cell's variance between layers, over that of those fitted."""
        if not len(self.weights):
            return others[:0], 1.0
        known = np.isfinite(self.levels)
        filled = plugged(others[known], self.levels[known], float(self.typical))
        roughness = _roughness(filled, others[known], self.whitening)
        return np.tensordot(self.weights[:, known], filled, 1), roughness


def unseen_variance(borrowed: Array, others: Array) -> Array:
    """Where no other layer has data, what is borrowed is a guess, as poor as its variogram."""
    seen = np.isfinite(others).any(axis=0)
    if seen.all() or not seen.any():
        return np.zeros(seen.shape)
    known, lags = np.where(seen, borrowed, np.nan), 2 ** np.arange(8)
    squares = [
        np.r_[(known[h:] - known[:-h]).ravel(), (known[:, h:] - known[:, :-h]).ravel()] ** 2
        for h in lags
    ]
    variogram = np.fmax.accumulate(np.array([0.0, *(_mean(one, 0) / 2 for one in squares)]))
    return np.interp(ndimage.distance_transform_edt(~seen), [0, *lags], variogram)


class Climate(NamedTuple):
    """A layer with too little data for a fit of its own: the others' mean, at a likely level."""

    levels: Array
    typical: Array
    level: Array
    variance: Array

    @classmethod
    def learn(
        cls, targets: Sequence[Array], stacks: Sequence[Array], offsets: np.ndarray
    ) -> "Climate":
        """`offsets` are the others' places in the stack, from the target's."""
        levels = levels_of(stacks)
        known = np.isfinite(levels)
        if known.sum() < 2:
            raise InputError(
                "It has almost no data, and nor have the other layers. Add clearer ones."
            )
        centred = (
            np.hstack([s[known].reshape(known.sum(), -1) for s in stacks]) - levels[known, None]
        )
        pattern, count, own = _mean(centred, 0), np.isfinite(centred).sum(axis=0), levels[known]
        local = np.nansum((centred - pattern) ** 2) / max(np.sum(np.maximum(count - 1, 0)), 1)
        local = (local or np.nanvar(pattern)) * (1 + np.mean(1 / count[count > 0]))
        # The level is that of all layers, or of the nearest, whichever better predicts theirs.
        apart, guesses = abs(np.r_[offsets[known], 0][:, None] - offsets[known]), []
        for reach in (np.inf, 4.0, 1.0):
            weights = special.softmax(np.where(apart > 0, -apart / reach, -np.inf), axis=1)
            guesses.append((np.mean(((weights @ own)[:-1] - own) ** 2), (weights @ own)[-1]))
        variance, level = min(
            guesses, key=lambda guess: guess[0] * (1 if guess is guesses[0] else 1.2)
        )
        variance *= (stats.t.ppf(0.975, len(own) - 1) / stats.norm.ppf(0.975)) ** 2
        if np.isfinite(seen := _mean(np.hstack([t.ravel() for t in targets]) - pattern, 0)):
            gain = variance / (
                variance + local
            )  # a few cells, which may lie together, count as one
            level, variance = level + gain * (seen - level), (1 - gain) * variance
        return cls(levels, _mean(pattern, 0), np.array(level), np.array(variance + local))

    def __call__(self, others: Array) -> tuple[Array, Array]:
        known = np.isfinite(self.levels)
        pattern = plugged(others[known], self.levels[known], float(self.typical)).mean(axis=0)
        return pattern + self.level, self.variance + unseen_variance(pattern, others)
