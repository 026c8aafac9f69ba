"""Importance weights from one prior to another, and whether they can stand for a refit.

Weights say nothing of places that no draw reached. So they are trusted only if the other prior
stays within the fitted one's bounds, gains little on it in the tails, and leaves enough draws.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point

from ..inference.graph import prior_model
from ..posterior.graphs import by_draw, log_priors
from ..problem.problem import Problem
from ..sampling.importance import largest_k, smoothed_weights
from ..solvers.algebra import Array
from ..spectra.integrals import values_of
from ..spectra.priors import Standardise

# Each free variable's values (points, ...). All the centred coefficients go under this key.
Points = dict[str, Array]
_COEFFICIENTS = "beta"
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
    weights: Array | None  # None if only a refit will do
    pareto_k: float


class Bounds(NamedTuple):
    lower: Array
    upper: Array


class _Priors:
    """A problem's priors, with the coefficients as one vector however their priors split them."""

    def __init__(self, problem: Problem) -> None:
        self.model, self.regression = prior_model(problem), problem.regression
        # Each variable that holds coefficients, and their positions.
        positions: np.ndarray = np.arange(len(self.regression.terms))
        self._places: dict[str, np.ndarray] = self.regression.free_values(positions)
        self.shapes = {
            rv.name: rv.type.shape for rv in self.model.free_RVs if rv.name not in self._places
        }

    def points(self, draws: xr.Dataset) -> Points:
        def stacked(name: str) -> Array:
            return np.concatenate(draws[name].values)

        centred = self.regression.centre(stacked("beta"))
        return {name: stacked(name) for name in self.shapes} | {_COEFFICIENTS: centred}

    def _joined(self, by_variable: dict[str, Array], count: int) -> Points:
        coefficients = np.empty((count, len(self.regression.terms)))
        for name, places in self._places.items():
            coefficients[:, places] = by_variable[name]
        return {name: by_variable[name] for name in self.shapes} | {_COEFFICIENTS: coefficients}

    def _as_draws(self, points: Points) -> xr.Dataset:
        values = {name: points[name] for name in self.shapes}
        values |= self.regression.free_values(points[_COEFFICIENTS])
        return xr.Dataset(
            {
                name: (("chain", "draw", *(f"{name}_{i}" for i in range(v.ndim - 1))), v[None])
                for name, v in values.items()
            }
        )

    def log_densities(self, points: Points, parents: Points | None = None) -> Points:
        """Element by element. The variables that a prior depends on take the `parents`' values."""
        given = None if parents is None else self._as_draws(parents)
        found = log_priors(self.model, self._as_draws(points), given)
        return self._joined({name: v[0] for name, v in found.items()}, len(points[_COEFFICIENTS]))

    def centres(self, parents: Points) -> Points:
        """One point, in the middle of each prior, given the first of the `parents`."""
        free = self.model.free_RVs
        found = by_draw(self.model, self._as_draws(parents), list(map(support_point, free)))(0)
        return self._joined({rv.name: v[None] for rv, v in zip(free, found, strict=True)}, 1)

    def bounds(self) -> dict[str, Bounds]:
        """The ends of the line that a sampler's transform maps on to each support."""
        ends = []
        for rv in self.model.free_RVs:
            line = pt.constant(np.multiply.outer([-np.inf, np.inf], np.ones(rv.type.shape)))
            transform = self.model.rvs_to_transforms[rv]
            if transform is None or isinstance(transform, Standardise):
                ends.append(line)
            else:
                ends.append(transform.backward(line, *rv.owner.inputs))
        names = [rv.name for rv in self.model.free_RVs]
        found = self._joined(dict(zip(names, values_of(ends), strict=True)), 2)
        return {name: Bounds(*np.sort(values, axis=0)) for name, values in found.items()}


def reweighting(fitted: Problem, other: Problem, draws: xr.Dataset, values: Array) -> Reweighting:
    """Weights that take `draws` to the other priors, if they serve `values` (draws, quantities)."""
    old, new = _Priors(fitted), _Priors(other)
    if old.shapes != new.shapes or fitted.fixed_values != other.fixed_values:
        return Reweighting(None, np.nan)
    # For counts, the default prior of the intercept is on its sum with the field's mean.
    if not fitted.family.gaussian and fitted.regression.floating != other.regression.floating:
        return Reweighting(None, np.nan)
    bounds = old.bounds()
    if _reaches_past(new.bounds(), bounds):
        return Reweighting(None, np.nan)
    old_points, new_points = old.points(draws), new.points(draws)
    before, after = old.log_densities(old_points), new.log_densities(new_points)
    with np.errstate(invalid="ignore"):
        gains = [(after[name] - before[name]).reshape(len(values), -1) for name in before]
    weights, k = smoothed_weights(np.hstack(gains).sum(axis=1))
    trusted = (
        _enough_draws(weights, k)
        and not _gains_in_the_tails(old, new, old_points, new_points, bounds)
        and not _frees_a_scale(old, new, old_points, bounds)
        and not _peaks_far_away(old, new, old_points, new_points, fitted.count)
        and _precise(weights, values, draws.sizes["chain"])
    )
    return Reweighting(weights if trusted else None, k)


def _reaches_past(new: dict[str, Bounds], old: dict[str, Bounds]) -> bool:
    return not all(
        np.all(new[name].lower >= lower) and np.all(new[name].upper <= upper)
        for name, (lower, upper) in old.items()
    )


def _enough_draws(weights: Array, k: float) -> bool:
    if not weights.any():
        return False
    ess = 1 / np.sum(weights**2)
    light_tail = k <= min(largest_k(len(weights)), _FINITE_VARIANCE_K)
    return bool(ess >= _LEAST_ESS and (light_tail or ess >= _EVEN_SHARE * len(weights)))


def _probes(values: Array, bounds: Bounds) -> Array:
    """Each element's mean, then points far below it and far above it.

    The way to a bound is on the log scale, on which a posterior that nears it has its tail.
    """
    mean, sds = values.mean(axis=0), _PROBES.reshape(-1, *[1] * (values.ndim - 1))
    sides = [mean[None]]
    for sign, bound in zip((-1, 1), bounds, strict=True):
        with np.errstate(all="ignore"):
            steps = sds * np.log(np.abs(values - bound)).std(axis=0)
            # Any nearer, and rounding would put the point on the bound.
            nearer = bound + (mean - bound) * np.exp(-np.minimum(steps, 20))
        sides.append(np.where(np.isfinite(bound), nearer, mean + sign * sds * values.std(axis=0)))
    return np.concatenate(sides)


def _gains_in_the_tails(
    old: _Priors, new: _Priors, old_points: Points, new_points: Points, bounds: dict[str, Bounds]
) -> bool:
    """Whether the other prior could open up a region that the fitted one kept the draws from.

    A heavy-tailed prior can move the whole posterior to a far mode, and show no sign among the
    weights. That takes a fitted prior which makes up much of the posterior's own fall.
    """
    probes = {name: _probes(values, bounds[name]) for name, values in old_points.items()}
    means = {name: np.broadcast_to(values[0], values.shape) for name, values in probes.items()}
    # The two may centre the intercept differently.
    shift = np.mean(new_points[_COEFFICIENTS] - old_points[_COEFFICIENTS], axis=0)
    before = old.log_densities(probes, means)
    after = new.log_densities(probes | {_COEFFICIENTS: probes[_COEFFICIENTS] + shift}, means)
    distances = np.r_[_PROBES, _PROBES][:, None]
    posterior_fall = distances**2 / 2
    for name in probes:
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


def _frees_a_scale(old: _Priors, new: _Priors, points: Points, bounds: dict[str, Bounds]) -> bool:
    """Whether the weights rise towards large values of a parameter that is bounded only below.

    The likelihood of an sd falls only as a power, so the fitted prior is what ends its tail. A
    wider prior adds to the variance from beyond the last draw, whatever Pareto k says.
    """
    steps = np.r_[0.0, _PROBES[:3]]
    means = {name: np.stack([v.mean(axis=0)] * len(steps)) for name, v in points.items()}
    probes = dict(means)
    for name, values in points.items():
        lower, upper = bounds[name]
        with np.errstate(all="ignore"):
            spread = np.multiply.outer(steps, np.log(values - lower).std(axis=0))
            above = lower + (means[name] - lower) * np.exp(np.minimum(spread, 20))
        probes[name] = np.where(np.isfinite(lower) & np.isinf(upper), above, means[name])
    before, after = (priors.log_densities(probes, means) for priors in (old, new))
    with np.errstate(invalid="ignore"):
        gains = [after[name] - before[name] for name in probes]
        return any(np.any(gain[1:] - gain[0] > 1) for gain in gains)


def _peaks_far_away(
    old: _Priors, new: _Priors, old_points: Points, new_points: Points, cells: int
) -> bool:
    """Whether the other prior's own peak could hold a mode, though no draw came near it."""
    means = {name: values.mean(axis=0, keepdims=True) for name, values in new_points.items()}
    centres = new.centres(means)
    pairs = {name: np.concatenate([means[name], centres[name]]) for name in means}
    parents = {name: np.concatenate([mean, mean]) for name, mean in means.items()}
    shift = np.mean(new_points[_COEFFICIENTS] - old_points[_COEFFICIENTS], axis=0)
    before = old.log_densities(pairs | {_COEFFICIENTS: pairs[_COEFFICIENTS] - shift}, parents)
    after = new.log_densities(pairs, parents)
    for name, values in new_points.items():
        with np.errstate(all="ignore"):
            distance = np.abs(centres[name] - means[name]) / values.std(axis=0)
            gain = np.diff(after[name] - before[name], axis=0)
        # Far out a posterior falls only as Student's t does, since the noise takes up the misfit.
        posterior_fall = cells / 2 * np.log1p(distance**2 / cells)
        if np.any((distance > _PROBES[0]) & (gain > posterior_fall / 2)):
            return True
    return False


def _errors(weights: Array, values: Array, chains: int) -> Array:
    """The Monte Carlo errors (2, quantities) of the weighted means and sds, in those sds."""
    from arviz_stats.base import array_stats

    centred = values - weights @ values
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(centred / np.sqrt(weights @ centred**2))
    influence = np.stack([scores, (scores**2 - 1) / 2]) * len(weights) * weights[:, None]
    by_chain = influence.reshape(2, chains, len(weights) // chains, -1)
    return array_stats.mcse(by_chain, chain_axis=1, draw_axis=2, method="mean")


def _precise(weights: Array, values: Array, chains: int) -> bool:
    own = _errors(np.full(len(weights), 1 / len(weights)), values, chains)
    allowed = np.maximum(_LARGEST_ERRORS, _LARGEST_LOSS * own)
    return not np.any(_errors(weights, values, chains) > allowed)
