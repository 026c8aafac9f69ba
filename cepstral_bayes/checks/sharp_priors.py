"""Priors with a spike or several peaks, of which reweighted draws or a refit may miss a part.

Neither R-hat nor Pareto k sees a part that no draw reached. But the fitted draws give each
element's likelihood roughly, and one integral then says what its posterior should be.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize, special

from ..arrays import Array
from ..errors import InputError
from .priors import Bounds, ModelPriors

_PRIOR_DRAWS = 1000  # They serve as nodes, so that the integral resolves a spike of any width.
_EVEN_NODES = 801
_REACH = 8.0  # in the fitted sds
# A part of a prior is narrow if so many of its draws lie within this share of the fitted sd.
_CLUSTER = 10
_CLUSTER_WIDTH = 0.2
# A prior is sharp if it bends upwards by this share of the fitted posterior's downward bend,
_SHARP_SHARE = 0.5
# and enough to leave a dip of this depth in the log-density.
_LEAST_DIP = 0.5
# How far a mean (in sds) and the log of an sd may lie outside the range that is expected.
_MEAN_SLACK = 0.1
_SD_SLACK = 0.07
_LEAST_ESS = 400


class _MeanAndSd(NamedTuple):
    mean: float
    sd: float


class _Element(NamedTuple):
    """One scalar element of a variable."""

    name: str
    place: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.name}{list(self.place)}" if self.place else self.name

    def of(self, draws: xr.Dataset) -> Array:
        """The element's draws (chain, draw)."""
        values = draws[self.name].transpose("chain", "draw", ...).values
        return np.moveaxis(values, (0, 1), (-2, -1))[self.place]


class SharpPriors:
    """The changed priors of a PyMC model that are sharp beside the fitted posterior."""

    def __init__(
        self,
        fitted: pm.Model,
        other: pm.Model,
        changed: Collection[str],
        draws: xr.Dataset,
        cells: int,
    ) -> None:
        self._expected: dict[_Element, list[_MeanAndSd]] = {}
        for rv in other.free_RVs:
            if rv.name not in changed:
                continue
            old = ModelPriors(fitted, [rv.name])
            new = ModelPriors(other, [rv.name])
            if old.has_plain_support() and new.has_plain_support():
                self._add(rv.name, old, new, draws, cells)

    def _add(
        self, name: str, old: ModelPriors, new: ModelPriors, draws: xr.Dataset, cells: int
    ) -> None:
        """Record the expected posterior moments of each element whose new prior is sharp."""
        try:
            from_prior = new.draws(_PRIOR_DRAWS)[name]
        except NotImplementedError:  # An improper prior is flat, and so not sharp.
            return
        bounds = new.bounds()[name]
        _require_no_point_mass(name, from_prior, bounds)
        points = old.points(draws)
        nodes = _nodes(points[name], from_prior)
        at_means = {
            key: np.broadcast_to(values.mean(axis=0), (len(nodes), *values.shape[1:]))
            for key, values in points.items()
        }
        before = old.log_densities(at_means | {name: nodes}, at_means)[name]
        after = new.log_densities(at_means | {name: nodes}, at_means)[name]
        for index in np.ndindex(nodes.shape[1:]):
            element = _Element(name, index)
            ends = Bounds(*(np.broadcast_to(end, nodes.shape[1:])[index] for end in bounds))
            places, first = np.unique(nodes[:, *index], return_index=True)
            log_old = before[first, *index]
            log_new = after[first, *index]
            usable = np.isfinite(log_old) & np.isfinite(log_new)
            places = places[usable]
            log_old = log_old[usable]
            log_new = log_new[usable]
            fitted = element.of(draws)
            if _is_sharp(places, log_new, fitted.ravel(), ends):
                self._expected[element] = _expected(places, log_new - log_old, fitted, cells)

    def doubts(self, draws: xr.Dataset, weights: Array | None = None) -> list[str]:
        """A sentence for each element whose draws, with any weights, cannot be trusted."""
        sentences = []
        for element, expected in self._expected.items():
            values = element.of(draws)
            found = _moments(values.ravel(), weights)
            if not _within(found, expected):
                sentences.append(
                    f"{element} has a mean of {found.mean:.3g} and an sd of {found.sd:.3g}, where "
                    f"the fitted draws suggest about {expected[0].mean:.3g} and "
                    f"{expected[0].sd:.3g}."
                )
            elif weights is None and (ess := _ess(values)) < _LEAST_ESS:
                sentences.append(f"{element} has only {ess:.0f} effective draws.")
        return sentences


def _require_no_point_mass(name: str, from_prior: Array, bounds: Bounds) -> None:
    ordered = np.sort(from_prior, axis=0)
    inside = (bounds.lower + 1e-300 < ordered) & (ordered < bounds.upper - 1e-12)
    repeated = (ordered[5:] == ordered[:-5]) & inside[5:]
    if repeated.any():
        raise InputError(
            f"The prior of {name} has a point mass at {ordered[5:][repeated][0]:.3g}, which no "
            f"sampler of a continuous variable can visit. Sweep to each mode by itself: fix {name} "
            "at that number in one alternative, and give the rest of the prior in another."
        )


def _nodes(fitted: Array, from_prior: Array) -> Array:
    """Nodes (nodes, ...) for the integral over each element.

    They cover the fitted posterior with its tails, and reach any narrow part of the prior.
    """
    steps = np.linspace(-_REACH, _REACH, _EVEN_NODES)
    even = fitted.mean(axis=0) + np.multiply.outer(steps, fitted.std(axis=0))
    ordered = np.sort(from_prior, axis=0)
    starts = ordered[:-_CLUSTER]
    ends = ordered[_CLUSTER:]
    margin = _CLUSTER_WIDTH * fitted.std(axis=0)
    is_narrow = ends - starts < margin
    lowest = np.minimum(even[0], np.where(is_narrow, starts - margin, np.inf).min(axis=0))
    highest = np.maximum(even[-1], np.where(is_narrow, ends + margin, -np.inf).max(axis=0))
    between = np.linspace(lowest, highest, _EVEN_NODES)
    return np.concatenate([even, between, np.clip(from_prior, lowest, highest)])


@np.errstate(all="ignore")
def _unbounded(values: Array, bounds: Bounds) -> tuple[Array, Array]:
    """Map values to the real line that a sampler moves on, and give the log Jacobian.

    The Jacobian is that of the map back from the line, up to a constant factor.
    """
    above = np.log(values - bounds.lower) if np.isfinite(bounds.lower) else np.zeros(len(values))
    below = np.log(bounds.upper - values) if np.isfinite(bounds.upper) else np.zeros(len(values))
    return (above - below if np.isfinite(bounds).any() else values), above + below


def _is_sharp(places: Array, log_prior: Array, fitted: Array, bounds: Bounds) -> bool:
    """Whether the prior could leave the posterior far from log-concave.

    On the unbounded line, let z be the distance from the fitted mean in fitted sds, and

        h = log prior - _SHARP_SHARE z² / 2

    The prior is sharp if h dips more than `_LEAST_DIP` below its least concave majorant.
    """
    line, log_jacobian = _unbounded(places, bounds)
    on_line, _ = _unbounded(fitted, bounds)
    on_line = on_line[np.isfinite(on_line)]
    usable = np.isfinite(line) & np.r_[True, np.diff(np.nan_to_num(line)) > 0]
    if usable.sum() < 3 or len(on_line) < 2 or not on_line.std():
        return False
    line = line[usable]
    bend = _SHARP_SHARE * ((line - on_line.mean()) / on_line.std()) ** 2 / 2
    steps = np.diff(line)
    rises = np.diff((log_prior + log_jacobian)[usable] - bend)
    # Slopes that are made to fall are those of the least concave function above this one.
    slopes = optimize.isotonic_regression(rises / steps, weights=steps, increasing=False).x
    return bool(np.cumsum(slopes * steps - rises).max() > _LEAST_DIP)


def _expected(places: Array, log_ratio: Array, fitted: Array, cells: int) -> list[_MeanAndSd]:
    """The mean and sd that an element should have under the new prior.

    The new posterior is proportional to the fitted posterior times exp(`log_ratio`), the ratio of
    the new prior to the old one at `places`. The result has an entry for each of several
    approximations to the fitted posterior. The first is the normal with the moments of the draws.
    The others give it Student's tails, or move its mean or its sd by a Monte Carlo error.
    """
    mean, sd = _moments(fitted.ravel())
    error = _ess(fitted) ** -0.5
    middles = (places[1:] + places[:-1]) / 2
    z = (middles - mean) / sd
    falls = [z**2 / 2, cells / 2 * np.log1p(z**2 / cells)]
    for sign in (-1, 1):
        falls += [(z + sign * error) ** 2 / 2, z**2 / 2 * (1 + sign * np.sqrt(2) * error)]
    # The lower end stands for each step, so that a spike's height does not spread beyond it.
    log_weights = np.minimum(log_ratio[1:], log_ratio[:-1]) + np.log(np.diff(places))
    return [_moments(middles, special.softmax(log_weights - fall)) for fall in falls]


def _moments(values: Array, weights: Array | None = None) -> _MeanAndSd:
    mean = np.average(values, weights=weights)
    return _MeanAndSd(
        float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
    )


def _within(found: _MeanAndSd, expected: list[_MeanAndSd]) -> bool:
    means, sds = np.transpose(expected)
    slack = _MEAN_SLACK * expected[0].sd
    return bool(
        means.min() - slack <= found.mean <= means.max() + slack
        and sds.min() * np.exp(-_SD_SLACK) <= found.sd <= sds.max() * np.exp(_SD_SLACK)
    )


def _ess(values: Array) -> float:
    """The smaller of the effective sample sizes for the mean and the sd of draws (chain, draw)."""
    from arviz_stats.base import array_stats

    return float(min(array_stats.ess(values, method=method) for method in ("mean", "sd")))
