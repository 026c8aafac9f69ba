"""Importance weights from one prior to another, and whether they can stand for a refit.

Weights say nothing of places that no draw reached. So they are trusted only if the other prior
stays within the fitted one's bounds, gains little on it in the tails, and leaves enough draws.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ..arrays import Array
from ..problem.problem import Problem
from ..sampling.importance import largest_k, smoothed_weights
from .priors import Bounds, ModelPriors, Points, PriorChange, ProblemPriors

# Where the tails are probed, in posterior sds.
_PROBES = np.array([3.0, 5.0, 8.0, 14.0, 30.0])
# The share of the posterior's curvature that the other prior may take away. The first is for any
# prior; the second for one that is light-tailed enough to put back as much.
_SHARE_ALWAYS_SAFE = 0.1
_SHARE_AT_MOST = 1 / 3
# Past this Pareto k weights have no variance, so their Monte Carlo error cannot be measured.
_FINITE_VARIANCE_K = 0.5
# Weights whose effective sample is this share of the draws are too even for k to mean anything.
_EVEN_SHARE = 0.9
_LEAST_ESS = 100
# Monte Carlo errors of a mean and of an sd, in sds: a third of what a sweep is accurate to.
_LARGEST_ERRORS = np.array([[0.05], [0.033]])
# Larger errors pass if they are within this factor of the fit's own: a refit would do no better.
_LARGEST_LOSS = 1.25


class Reweighting(NamedTuple):
    """Normalised importance weights for the draws, and their Pareto k."""

    weights: Array | None  # None if only a refit will do
    pareto_k: float


REFIT = Reweighting(None, np.nan)


def reweighting(fitted: Problem, other: Problem, draws: xr.Dataset, values: Array) -> Reweighting:
    """Weights that take `draws` from the fitted priors to the other priors, or a call to refit.

    The weights must be precise enough for the means and sds of `values` (draws, quantities).
    """
    old = ProblemPriors(fitted)
    new = ProblemPriors(other)
    if old.shapes != new.shapes or fitted.fixed_values != other.fixed_values:
        return REFIT
    # With a latent field, the default prior of the intercept is on its sum with the field's mean.
    if not fitted.family.gaussian and fitted.regression.floating != other.regression.floating:
        return REFIT
    return _reweighting(old, new, draws, values, fitted.count)


def own_reweighting(
    fitted: pm.Model,
    other: pm.Model,
    changed: Collection[str],
    draws: xr.Dataset,
    values: Array,
    cells: int,
) -> Reweighting:
    """`reweighting` between two PyMC models, which differ in the priors that were `changed`."""
    if not changed:
        return Reweighting(np.full(len(values), 1 / len(values)), np.nan)
    old = ModelPriors(fitted, changed)
    new = ModelPriors(other, changed)
    some_fixed = len(other.free_RVs) < len(fitted.free_RVs)
    if some_fixed or not (old.has_plain_support() and new.has_plain_support()):
        return REFIT
    return _reweighting(old, new, draws, values, cells)


def _reweighting(
    old: PriorChange, new: PriorChange, draws: xr.Dataset, values: Array, cells: int
) -> Reweighting:
    """Smooth the weights new prior / old prior, and return them only if every test passes."""
    bounds = old.bounds()
    if _reaches_past(new.bounds(), bounds):
        return REFIT
    old_points = old.points(draws)
    new_points = new.points(draws)
    before = old.log_densities(old_points)
    after = new.log_densities(new_points)
    with np.errstate(invalid="ignore"):
        gains = [(after[name] - before[name]).reshape(len(values), -1) for name in before]
    weights, k = smoothed_weights(np.hstack(gains).sum(axis=1))
    trusted = (
        _enough_draws(weights, k)
        and not _gains_in_the_tails(old, new, old_points, new_points, bounds)
        and not _frees_a_scale(old, new, old_points, bounds)
        and not _peaks_far_away(old, new, old_points, new_points, cells)
        and _precise(weights, values, draws.sizes["chain"])
    )
    return Reweighting(weights if trusted else None, k)


def _reaches_past(new: dict[str, Bounds], old: dict[str, Bounds]) -> bool:
    """Whether any new prior has support beyond the bounds of the old one."""
    return not all(
        np.all(new[name].lower >= lower) and np.all(new[name].upper <= upper)
        for name, (lower, upper) in old.items()
    )


def _enough_draws(weights: Array, k: float) -> bool:
    """Whether 1 / sum(weights²) is large enough, and the weights are light-tailed or even."""
    if not weights.any():
        return False
    ess = 1 / np.sum(weights**2)
    light_tail = k <= min(largest_k(len(weights)), _FINITE_VARIANCE_K)
    return bool(ess >= _LEAST_ESS and (light_tail or ess >= _EVEN_SHARE * len(weights)))


def _probes(values: Array, bounds: Bounds) -> Array:
    """Points at which to compare the priors: each element's mean, then far below and above it.

    Towards a finite bound the steps are in the log of the distance to it, because a posterior near
    a bound has its tail on that scale.
    """
    mean = values.mean(axis=0)
    sds = _PROBES.reshape(-1, *[1] * (values.ndim - 1))
    sides = [mean[None]]
    for sign, bound in zip((-1, 1), bounds, strict=True):
        with np.errstate(all="ignore"):
            steps = sds * np.log(np.abs(values - bound)).std(axis=0)
            # Any nearer, and rounding would put the point on the bound.
            nearer = bound + (mean - bound) * np.exp(-np.minimum(steps, 20))
        sides.append(np.where(np.isfinite(bound), nearer, mean + sign * sds * values.std(axis=0)))
    return np.concatenate(sides)


def _at_means(points: Points, count: int) -> Points:
    return {name: np.stack([values.mean(axis=0)] * count) for name, values in points.items()}


def _moved(points: Points, source: Points, target: Points) -> Points:
    """Shift points by the mean of `target - source`, from one model's terms to the other's.

    The two models may centre the intercept differently.
    """
    return {name: v + np.mean(target[name] - source[name], axis=0) for name, v in points.items()}


def _gains_in_the_tails(
    old: PriorChange,
    new: PriorChange,
    old_points: Points,
    new_points: Points,
    bounds: dict[str, Bounds],
) -> bool:
    """Whether the other prior could open up a region that the fitted one kept the draws from.

    A heavy-tailed prior can move the whole posterior to a far mode, and show no sign among the
    weights. That can happen only if the fitted prior causes much of the fall in the log
    posterior, which is about d² / 2 at d sds from the mean.
    """
    means = _at_means(old_points, 1 + 2 * len(_PROBES))
    probes = means | {name: _probes(old_points[name], bounds[name]) for name in bounds}
    before = old.log_densities(probes, means)
    after = new.log_densities(_moved(probes, old_points, new_points), means)
    distances = np.r_[_PROBES, _PROBES][:, None]
    posterior_fall = distances**2 / 2
    for name in bounds:
        with np.errstate(invalid="ignore"):
            old_fall, new_fall = (
                (v[name][0] - v[name][1:]).reshape(len(posterior_fall), -1) for v in (before, after)
            )
            allowed = np.minimum(
                _SHARE_ALWAYS_SAFE * posterior_fall + np.maximum(new_fall, 0),
                _SHARE_AT_MOST * posterior_fall,
            )
            # A rise of the other prior that shifts the mean by an sd or less is one the draws see.
            allowed += np.clip(-new_fall, 0, distances)
            if np.any(old_fall - new_fall > 1 + allowed):
                return True
    return False


def _frees_a_scale(
    old: PriorChange, new: PriorChange, points: Points, bounds: dict[str, Bounds]
) -> bool:
    """Whether the weights rise towards large values of a parameter that is bounded only below.

    The likelihood of an sd falls only as a power, so the fitted prior is what ends its tail. A
    wider prior adds to the variance from beyond the last draw, whatever Pareto k says.
    """
    steps = np.r_[0.0, _PROBES[:3]]
    means = _at_means(points, len(steps))
    probes = dict(means)
    for name, (lower, upper) in bounds.items():
        values = points[name]
        with np.errstate(all="ignore"):
            spread = np.multiply.outer(steps, np.log(values - lower).std(axis=0))
            above = lower + (means[name] - lower) * np.exp(np.minimum(spread, 20))
        probes[name] = np.where(np.isfinite(lower) & np.isinf(upper), above, means[name])
    before, after = (priors.log_densities(probes, means) for priors in (old, new))
    with np.errstate(invalid="ignore"):
        gains = [after[name] - before[name] for name in bounds]
        return any(np.any(gain[1:] - gain[0] > 1) for gain in gains)


def _peaks_far_away(
    old: PriorChange, new: PriorChange, old_points: Points, new_points: Points, cells: int
) -> bool:
    """Whether the other prior's own peak could hold a mode, though no draw came near it."""
    means = _at_means(new_points, 1)
    parents = _at_means(new_points, 2)
    centres = new.centres(means)
    pairs = parents | {name: np.concatenate([means[name], centres[name]]) for name in centres}
    before = old.log_densities(_moved(pairs, new_points, old_points), parents)
    after = new.log_densities(pairs, parents)
    for name in centres:
        values = new_points[name]
        with np.errstate(all="ignore"):
            distance = np.abs(centres[name] - means[name]) / values.std(axis=0)
            gain = np.diff(after[name] - before[name], axis=0)
        # Far out a posterior falls only as Student's t does, since the noise takes up the misfit.
        posterior_fall = cells / 2 * np.log1p(distance**2 / cells)
        if np.any((distance > _PROBES[0]) & (gain > posterior_fall / 2)):
            return True
    return False


def _errors(weights: Array, values: Array, chains: int) -> Array:
    """The Monte Carlo errors (2, quantities) of the weighted means and sds, in those sds.

    With S draws, weights w and standardised values z, they are the Monte Carlo errors of the plain
    means of S w z and of S w (z² - 1) / 2. These allow for autocorrelation.
    """
    from arviz_stats.base import array_stats

    centred = values - weights @ values
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(centred / np.sqrt(weights @ centred**2))
    influence = np.stack([scores, (scores**2 - 1) / 2]) * len(weights) * weights[:, None]
    by_chain = influence.reshape(2, chains, len(weights) // chains, -1)
    return array_stats.mcse(by_chain, chain_axis=1, draw_axis=2, method="mean")


def _precise(weights: Array, values: Array, chains: int) -> bool:
    """Whether each Monte Carlo error is small, or not much larger than without weights."""
    unweighted = _errors(np.full(len(weights), 1 / len(weights)), values, chains)
    allowed = np.maximum(_LARGEST_ERRORS, _LARGEST_LOSS * unweighted)
    return not np.any(_errors(weights, values, chains) > allowed)
