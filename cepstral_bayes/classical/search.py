"""The search for a point estimate, and the boundaries that it ends on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..problem.advice import inseparable_variances
from ..sampling.mode import Mode
from ..spectra import Cepstral
from .coordinates import Deviation, Interval
from .criteria import CONVERGED, Criterion, Watch

_NEAR_A_FOLD = 1.0  # in coordinates: worth a second search, with the parameter on the fold
_OFF_A_FOLD = 0.2  # the step that tells a maximum on a fold from a minimum
_NEAR_THE_TOP = 0.125  # in log-likelihood: half a standard error from a maximum
_VANISHED = 1e-10  # a field with this share of the data's variance is none
# Further starts for AR1's (row, col) correlations, by the most cells that they are tried on. A
# small trial often has several maxima, and is cheap to search; a large one is neither.
_OTHER_STARTS = {
    1_000: [(0.9, 0.9), (0.95, 0.2), (0.2, 0.95)],
    250: [(-0.5, -0.5), (0.8, -0.6), (-0.6, 0.8)],
}


@dataclass(frozen=True)
class Boundary:
    """The estimates that lie at a boundary, as positions in the vector of parameters."""

    zeros: list[int] = field(default_factory=list)  # sds of 0
    limits: list[int] = field(default_factory=list)  # correlations and ranges at a limit
    # For each field of variance 0: the position of that variance, and those of all its parameters.
    vanished: dict[int, list[int]] = field(default_factory=dict)

    @property
    def positions(self) -> list[int]:
        """The positions of all parameters that have no standard error."""
        without_field = [i for positions in self.vanished.values() for i in positions]
        return sorted({*self.zeros, *self.limits, *without_field})


class Maximum(NamedTuple):
    """The result of a search, with the parameters that ended at a boundary."""

    mode: Mode
    boundary: Boundary


class Summand(NamedTuple):
    """One term of a sum of spectra, at one site, as positions in the vector of parameters."""

    log_variance: int
    parameters: list[int]


class _NothingNewError(Exception):
    """A search is about to end at a maximum that is known already."""


class _Lookout:
    """Stops a search that has nearly reached a known maximum, as most further searches do."""

    def __init__(self, criterion: Criterion, modes: list[Mode]) -> None:
        self._folds = list(_bounded(criterion))
        self._known = [mode for mode in modes if mode.remaining < CONVERGED]
        self._highest = -np.inf

    def __call__(self, point: Array, value: float) -> None:
        if not value > self._highest:  # a step that the search will take back
            return
        self._highest = value
        for mode in self._known:
            if 0 < mode.value - value < _NEAR_THE_TOP:
                away = np.linalg.solve(mode.root, self._beside(point, mode.point) - mode.point)
                if away @ away / 2 < _NEAR_THE_TOP:
                    raise _NothingNewError

    def _beside(self, point: Array, other: Array) -> Array:
        """Mirror `point` about its folds to be nearer to `other`. The parameters do not change."""
        for position, bound in self._folds:
            mirrored = 2 * bound.nearest_fold(other[position]) - point[position]
            if abs(mirrored - other[position]) < abs(point[position] - other[position]):
                point = _moved(point, position, mirrored)
        return point


def search(criterion: Criterion) -> Maximum:
    """The best of the maxima found from each start, moved on to any boundary that is as good."""
    modes: list[Mode] = []
    for start in _starts(criterion):
        with suppress(_NothingNewError):
            modes.append(_climb(criterion, start, _Lookout(criterion, modes)))
    highest = max(mode.value for mode in modes)
    # Take the first of several that tie, so that rounding error never decides.
    mode = next(mode for mode in modes if mode.value > highest - CONVERGED)
    if mode.remaining > CONVERGED:
        mode = criterion.maximise(mode.point)
    return _settled(criterion, mode._replace(point=_evenly_split(criterion, mode.point)))


def _evenly_split(criterion: Criterion, point: Array) -> Array:
    """Two sds that cannot be told apart get equal shares, wherever the search left them."""
    free = criterion.free
    for first, second, weight in inseparable_variances(criterion.problem):
        if all(name in free.bounds and not free.shapes[name] for name in (first, second)):
            values = free.values(point)
            half = (values[first] ** 2 + values[second] ** 2 / weight) / 2
            for name, variance in ((first, half), (second, half * weight)):
                coordinate = free.bounds[name].coordinate(np.sqrt(variance))
                point = _moved(point, int(free.positions[name]), coordinate)
    return point


def _starts(criterion: Criterion) -> Iterator[Array]:
    """Yield the usual start, and then starts with other AR1 correlations if they may help.

    They may help on a small grid, where a nugget, another field or a group term competes with the
    field for the variance.
    """
    yield (usual := criterion.start())
    problem = criterion.problem
    free = criterion.free
    has_rival = len(problem.spectrum._terms) > 1 or problem.design.groups
    if not (has_rival and isinstance(bound := free.bounds.get("rho"), Interval)):
        return
    for most_cells, correlations in _OTHER_STARTS.items():
        if problem.count > most_cells:
            continue
        for rho in correlations:
            start = usual.copy()
            start[free.positions["rho"]] = bound.coordinate(np.array(rho))
            yield start


def _bounded(criterion: Criterion) -> Iterator[tuple[int, Deviation | Interval]]:
    """Yield the position and the bound of each scalar parameter that has folds."""
    for name, bound in criterion.free.bounds.items():
        for position in criterion.free.positions[name].ravel():
            yield int(position), bound


def _moved(point: Array, position: int, coordinate: float | Array) -> Array:
    moved = point.copy()
    moved[position] = coordinate
    return moved


def _climb(criterion: Criterion, start: Array, watch: Watch) -> Mode:
    """Maximise from `start`, and search again if a step away from a fold is better.

    The criterion has no slope on a fold, so a search can stop there although it is no maximum.
    """
    mode = criterion.maximise(start, watch=watch)
    for position, bound in _bounded(criterion):
        fold = bound.nearest_fold(mode.point[position])
        if abs(mode.point[position] - fold) < _OFF_A_FOLD / 2:
            away = _moved(mode.point, position, fold + _OFF_A_FOLD)
            if criterion(away).value > mode.value + 1e-7:
                mode = criterion.maximise(away)
    return mode


def _summands(criterion: Criterion) -> Iterator[Summand]:
    """Yield the terms of the spectrum that could vanish.

    Such a term has a free variance, and the spectrum has another term to take its place.
    """
    problem = criterion.problem
    positions = criterion.free.positions
    terms = problem.spectrum._terms
    owners = problem.spectrum._named()
    if len(terms) < 2:
        return
    for term in terms:
        others = [factor for other in terms if other is not term for factor in other]
        names = [
            name
            for name in problem.free_shapes
            if owners[name].component in term and owners[name].component not in others
        ]
        scales = [name for name in names if isinstance(owners[name].component, Cepstral)]
        if not scales:
            continue
        for site in range(len(problem.sites)) if problem.per_site else [...]:
            parameters = np.concatenate([positions[name][site].ravel() for name in names])
            yield Summand(int(positions[scales[0]][site][0]), parameters.tolist())


def _settled(criterion: Criterion, mode: Mode) -> Maximum:
    """Move each parameter on to its boundary, if the criterion falls by less than `CONVERGED`."""
    point = mode.point
    boundary = Boundary()
    least = mode.value - CONVERGED
    nothing = np.log(_VANISHED * criterion.problem.scales.spectrum_variance)
    for summand in _summands(criterion):
        trial = _moved(point, summand.log_variance, min(nothing, point[summand.log_variance]))
        if criterion(trial).value > least:
            point = trial
            boundary.vanished[summand.log_variance] = summand.parameters
    for position, bound in _bounded(criterion):
        fold = bound.nearest_fold(point[position])
        is_limit = isinstance(bound, Interval)
        if position in boundary.positions:
            continue
        if is_limit and abs(point[position] - fold) > _NEAR_A_FOLD:
            continue
        trial = _moved(point, position, fold)
        if is_limit and least >= criterion(trial).value > -np.inf:
            # A field's variance rises with its correlation, along a ridge.
            moving = np.ones(len(point), bool)
            moving[[position, *boundary.positions]] = False
            trial = criterion.maximise(trial, moving).point
        if criterion(trial).value > least:
            point = trial
            if is_limit:
                boundary.limits.append(position)
            else:
                boundary.zeros.append(position)
    if boundary.positions:
        mode = mode._replace(point=point, value=float(criterion(point).value))
    return Maximum(mode, boundary)


def describe_boundary(criterion: Criterion, estimate: Maximum) -> str:
    """What lies at a boundary, and what that says of the model."""
    boundary = estimate.boundary
    free = criterion.free
    labels = free.labels(criterion.problem.site_names)
    values = free.natural(estimate.mode.point)
    findings = [f"{labels[i]} is 0" for i in boundary.zeros]
    findings += [f"the field of {labels[i]} has variance 0" for i in boundary.vanished]
    findings += [f"{labels[i]} is at its limit, {values[i]:.5g}" for i in boundary.limits]
    sentences = [
        f"{'; '.join(findings)}.",
        "Means, differences and predictions can be used, but these have no standard error.",
    ]
    spectral = sum(free.positions[name].size for name in criterion.problem.free_shapes)
    if any(position < spectral for position in boundary.limits):
        sentences.append(
            "A field at its limit is a trend or stripes: add row + col, or (1|row) + (1|col)."
        )
    return " ".join([*sentences, "A posterior, from model.sample(), keeps off boundaries."])
