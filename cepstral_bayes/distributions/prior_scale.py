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

from ..arrays import Array, Cells
from ..ops.base import Tensor, as_float
from ..ops.tape.function import Function, split
from ..ops.user_graphs import is_random, like, lowered
from .least_squares import LeastSquares, Minimum

_MOST_COEFFICIENTS = 1000
_MOST_CELLS = 5000  # a sample of this many cells gives a variance to a few percent
# The cells must outnumber the coefficients by this many, and by a tenth of all the cells.
_LEAST_SPARE_CELLS = 5
_ROUNDING = 1e-13  # a difference below this share of the data is rounding
_MOST_ROUNDS = 50
# A nonlinear mean may have local minima. If it has few coefficients, the search also starts from
# draws of their priors.
_FEW_COEFFICIENTS = 12
_PRIOR_DRAWS = 40
_ROUNDS_FROM_A_DRAW = 4


class _Mean(NamedTuple):
    """A field's mean, as a function of one vector that holds some of the model's variables."""

    function: Callable[[Array], Array]  # of the variables, end to end
    variables: list[Tensor]
    start: Array
    continuous: list[Cells]  # the places of each variable that is not discrete


def residual_variance(values: Array, mu: Tensor) -> float:
    """Return the variance of the data about the mean that fits them best. NaN marks a gap.

    If the mean is random, is not finite, or fits exactly, return the variance of the data
    themselves.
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
            best = _best_fit(LeastSquares(residual, mean.continuous, rounding), mean)
    except (ValueError, IndexError):
        return plain_variance  # the density has its own message for a mean of the wrong shape
    if not rounding**2 < best.sum_of_squares < np.inf:
        return plain_variance
    return best.sum_of_squares / (len(cells) - best.rank)


def _best_fit(problem: LeastSquares, mean: _Mean) -> Minimum:
    """Minimise the sum of squares. A nonlinear mean with few coefficients gets several starts."""
    best = problem.descend(mean.start, _MOST_ROUNDS)
    if not 0 < len(mean.start) <= _FEW_COEFFICIENTS:
        return best
    has_discrete = len(mean.continuous) < len(mean.variables)
    if not has_discrete and problem.is_linear_between(best.point, 1 - 2 * mean.start):
        return best
    rivals = [problem.descend(draw, _ROUNDS_FROM_A_DRAW) for draw in _prior_draws(mean.variables)]
    leader = min([best, *rivals], key=lambda minimum: minimum.sum_of_squares)
    return problem.descend(leader.point, _MOST_ROUNDS)


def _prior_draws(variables: list[Tensor]) -> list[Array]:
    """Draw the variables from their priors, as one vector a draw. A flat prior gives no draws."""
    try:
        draws = pm.draw(lowered(variables), _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        return []
    return list(np.hstack([draw.reshape(_PRIOR_DRAWS, -1) for draw in draws], dtype=float))


def _mean_of(mu: Tensor, most_coefficients: int) -> _Mean | None:
    """A mean as a function of its shortest variables, or None if it is random.

    Any other variable, such as a latent field with a number for each cell, stays where PyMC would
    start it. So its variance is left in the residual.
    """
    model = pm.modelcontext(None)
    starts = _starting_values(mu, model)
    variables = []
    continuous = []
    start = np.zeros(0)
    rng = np.random.default_rng(0)
    for rv in sorted(starts, key=lambda rv: starts[rv].size):
        value = starts[rv].ravel()
        if rv not in model.free_RVs or len(start) + len(value) > most_coefficients:
            continue
        if rv.dtype.startswith("float"):
            continuous.append(len(start) + np.arange(len(value)))
            # At zero, a product of two variables has no slope in either.
            value = value + rng.uniform(0.01, 0.02, len(value)) * np.where(value == 0, 1.0, value)
        variables.append(rv)
        start = np.append(start, value)
    coefficients = pt.tensor(dtype="float64", shape=start.shape)
    pieces = split(coefficients, [starts[rv].shape for rv in variables])
    given = {rv: pt.constant(value) for rv, value in starts.items()}
    for rv, piece in zip(variables, pieces, strict=True):
        given[rv] = pt.specify_shape(piece, starts[rv].shape)
    (mu,) = lowered([clone_replace(mu, {rv: like(rv, value) for rv, value in given.items()})])
    if is_random([mu]):
        return None
    return _Mean(Function(coefficients, mu), variables, start, continuous)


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
