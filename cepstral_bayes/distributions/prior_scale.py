"""The variance to which a `GaussianField`'s default priors are scaled: what its mean leaves over.

With y the observed cells and mu(b) their mean as a function of the model's variables b, it is

    min over b and c of  |y - mu(b) - c|^2 / (cells - fitted coefficients).

So a term that is added to both the data and the mean changes nothing.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import linalg

from ..ops.base import Tensor, as_float
from ..ops.function import Function, split
from ..ops.user_graphs import is_random, like, lowered
from ..solvers.algebra import Array, Cells

_MOST_COEFFICIENTS = 1000
_MOST_CELLS = 5000  # a sample of so many gives a variance to a few percent
_LEAST_SPARE_CELLS = 5  # beyond one for each coefficient, and no fewer than a tenth of all
_MOST_ROUNDS = 50
_MOST_HALVINGS = 12
_SETTLED = 1e-3  # the search ends when a step removes less than this share of the squares
_RELATIVE_STEP = 1e-4  # for finite differences
_RANK_TOLERANCE = 1e-6
_ROUNDING = 1e-13  # a difference below this share of the data is rounding


_Residual = Callable[[Array], Array]


class _Step(NamedTuple):
    change: Array
    rank: int


class _Fit(NamedTuple):
    sum_of_squares: float
    rank: int


class _Mean(NamedTuple):
    function: Callable[[Array], Array]  # of the fitted variables, end to end
    start: Array
    places: list[Cells]  # those of each variable


def residual_variance(values: Array, mu: Tensor) -> float:
    """That of the data, where NaN marks a gap, about the mean that fits them best.

    It is the variance of the data themselves if the mean is random, is not finite, or fits exactly.
    """
    plain_variance = float(np.nanvar(values)) or 1.0
    mu = as_float(mu)
    if all(mu.type.broadcastable):
        return plain_variance
    cells = np.flatnonzero(~np.isnan(values))
    if len(cells) > _MOST_CELLS:
        cells = np.random.default_rng(0).choice(cells, _MOST_CELLS, replace=False)
    data = values.flat[cells]
    spare = max(_LEAST_SPARE_CELLS, len(cells) // 10)
    mean = _mean_of(mu, min(len(cells) - spare, _MOST_COEFFICIENTS))
    if mean is None:
        return plain_variance

    def residual(coefficients: Array) -> Array:
        errors = data - np.broadcast_to(mean.function(coefficients), values.shape).flat[cells]
        return errors - errors.mean()

    rounding = _ROUNDING * float(np.linalg.norm(data))
    try:
        with np.errstate(all="ignore"):
            fit = _least_squares(residual, mean, rounding)
    except (ValueError, IndexError):
        return plain_variance  # the density has its own message for a mean of the wrong shape
    if not rounding**2 < fit.sum_of_squares < np.inf:
        return plain_variance
    return fit.sum_of_squares / (len(cells) - fit.rank)


def _mean_of(mu: Tensor, most_coefficients: int) -> _Mean | None:
    """A mean as a function of its shortest continuous variables, or None if it is random.

    Any other variable, such as a latent field with a number for each cell, stays where PyMC would
    start it. So its variance is left in the residual.
    """
    model = pm.modelcontext(None)
    starts = _starting_values(mu, model)
    free = [rv for rv in starts if rv in model.free_RVs and rv.dtype.startswith("float")]
    fitted = []
    places = []
    start = np.zeros(0)
    for rv in sorted(free, key=lambda rv: starts[rv].size):
        if len(start) + starts[rv].size <= most_coefficients:
            fitted.append(rv)
            places.append(len(start) + np.arange(starts[rv].size))
            start = np.append(start, starts[rv])
    coefficients = pt.tensor(dtype="float64", shape=start.shape)
    given = {rv: pt.constant(value) for rv, value in starts.items()}
    for rv, piece in zip(
        fitted, split(coefficients, [starts[rv].shape for rv in fitted]), strict=True
    ):
        given[rv] = pt.specify_shape(piece, starts[rv].shape)
    (mu,) = lowered([clone_replace(mu, {rv: like(rv, value) for rv, value in given.items()})])
    if is_random([mu]):
        return None
    # At zero, a product of two variables has no slope in either.
    jitter = np.random.default_rng(0).uniform(0.01, 0.02, len(start))
    start = start + jitter * np.where(start == 0, 1.0, start)
    return _Mean(Function(coefficients, mu), start, places)


def _starting_values(mu: Tensor, model: pm.Model) -> dict[Tensor, Array]:
    """For each variable that the mean uses: its data, or else where PyMC would start it."""
    variables = set(model.basic_RVs)
    used = [rv for rv in ancestors([mu], blockers=variables) if rv in variables]
    if not used:
        return {}
    needed = set(ancestors(used))
    behind = [rv for rv in model.basic_RVs if rv in needed]
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # PyMC repeats them when the model is sampled
        tensors = make_initial_point_expression(
            free_rvs=behind,
            rvs_to_transforms={},
            initval_strategies=dict(model.rvs_to_initial_values) | data,
        )
        values = pm.compile([], lowered(tensors), mode="FAST_COMPILE", random_seed=0)()
    starts = dict(zip(behind, values, strict=True))
    return {rv: np.asarray(starts[rv]) for rv in used}


def _least_squares(residual: _Residual, mean: _Mean, rounding: float) -> _Fit:
    """By Gauss-Newton steps, of which a linear mean needs one, and another to confirm it.

    Far from the answer, a step in one variable alone often does better than a step in all: a
    product such as sd * z is linear in each. So each round takes the best of those steps.
    """
    point = mean.start
    errors = residual(point)
    if not len(point) or not np.isfinite(errors).all():
        return _Fit(float(errors @ errors), 0)
    everything = np.arange(len(point))
    for _ in range(_MOST_ROUNDS):
        before = float(errors @ errors)
        slopes = _slopes(residual, point, errors, rounding)
        steps = [_gauss_newton(slopes, errors, places) for places in (everything, *mean.places)]
        moved = [_shortened(residual, point, step.change, before) for step in steps]
        point = min(moved, key=lambda candidate: np.sum(residual(candidate) ** 2))
        errors = residual(point)
        if errors @ errors > (1 - _SETTLED) * before:
            break
    return _Fit(float(errors @ errors), steps[0].rank)


def _slopes(residual: _Residual, point: Array, errors: Array, rounding: float) -> Array:
    """The Jacobian, of shape (cells, coefficients). A column that is only rounding is 0."""
    widths = _RELATIVE_STEP * (1 + np.abs(point))
    changes = np.transpose([residual(point + move) - errors for move in np.diag(widths)])
    sizes = np.linalg.norm(changes, axis=0)
    return np.where(np.isfinite(sizes) & (sizes > rounding), changes / widths, 0.0)


def _gauss_newton(slopes: Array, errors: Array, places: Cells) -> _Step:
    """The shortest change in these coefficients that minimises |errors + slopes @ change|."""
    sizes = np.linalg.norm(slopes[:, places], axis=0)
    sizes[sizes == 0] = 1.0
    solution, _, rank, _ = linalg.lstsq(
        slopes[:, places] / sizes, -errors, _RANK_TOLERANCE, lapack_driver="gelsy"
    )
    change = np.zeros(slopes.shape[1])
    change[places] = solution / sizes
    return _Step(change, rank)


def _shortened(residual: _Residual, point: Array, change: Array, to_beat: float) -> Array:
    """The point after the change, which is halved until it lowers the sum of squares."""
    for halvings in range(_MOST_HALVINGS):
        moved = point + change / 2**halvings
        if np.sum(residual(moved) ** 2) < to_beat:
            return moved
    return point
