"""Evaluating parts of any PyMC model at its draws."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import clone_replace, graph_replace
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from ..arrays import Array
from ..distributions.gaussian import current_value
from ..errors import ApproximationWarning, InputError, warn
from ..inference.results import flat
from ..ops.base import Tensor
from ..ops.tape.function import Function, split
from ..ops.user_graphs import like, lowered, plain
from ..spectra.integrals import values_of
from .fitted import ByDraw

# This attribute marks recorded data that list only the scored cells, and so do not have the shape
# of the model's own array.
BY_CELL = "listed_by_cell"


def _data(model: pm.Model) -> dict[Tensor, Tensor]:
    return {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}


def _require_draws(variables: Sequence[Tensor], draws: xr.Dataset) -> None:
    if missing := [rv.name for rv in variables if rv.name not in draws]:
        raise InputError(
            f"This DataTree lacks {missing}, so it is incomplete or from another model. Pass the "
            "result of sampling this model, without var_names."
        )
    for rv in variables:
        shape = draws[rv.name].shape[2:]
        if len(shape) != rv.ndim or any(
            m not in (None, n) for m, n in zip(rv.type.shape, shape, strict=True)
        ):
            raise InputError(
                f"This DataTree comes from another model: {rv.name} has another shape."
            )


class OfDraw(NamedTuple):
    """Parts of a model, rewritten as functions of one vector that holds a draw."""

    argument: Tensor  # a vector: one draw's values, then those of any further input
    values: Array  # a row for each draw
    outputs: list[Tensor]


def as_function_of_draw(
    model: pm.Model, draws: xr.Dataset, tensors: Sequence[Tensor], *more: Tensor
) -> OfDraw:
    """Tensors of the model's variables, and of `more` inputs, as functions of one vector."""
    used = set(ancestors(tensors, blockers=model.basic_RVs))
    free = [rv for rv in model.free_RVs if rv in used]
    _require_draws(free, draws)
    shapes = [*(draws[rv.name].shape[2:] for rv in free), *(extra.type.shape for extra in more)]
    vector = pt.tensor("draw", shape=(sum(map(math.prod, shapes)),))
    pieces = zip([*free, *more], split(vector, shapes), shapes, strict=True)
    swaps = {rv: like(rv, pt.specify_shape(piece, shape)) for rv, piece, shape in pieces}
    outputs = lowered(clone_replace(list(tensors), swaps | _data(model)))
    return OfDraw(vector, flat(draws, [rv.name for rv in free]), outputs)


def by_draw(model: pm.Model, draws: xr.Dataset, outputs: Tensor | Sequence[Tensor]) -> ByDraw:
    """A function that evaluates `outputs` at the draw in a given position.

    `outputs` is a tensor of the model's variables, or a list of such tensors.
    """
    single = not isinstance(outputs, Sequence)
    tensors = [outputs] if single else outputs
    if any(isinstance(v.type, RandomType) for v in ancestors(tensors, blockers=model.basic_RVs)):
        raise InputError("The field depends on a random variable that has no name. Give it one.")
    vector, values, tensors = as_function_of_draw(model, draws, tensors)
    function = Function(vector, tensors[0] if single else tensors)
    return lambda i: function(values[i])


def typical_point(model: pm.Model) -> xr.Dataset:
    """The point where sampling would start, as one draw.

    Each zero becomes 0.01, since a zero would hide whatever it multiplies.
    """
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    point = xr.Dataset()
    for rv, value in zip(model.free_RVs, values_of(lowered(starts)), strict=True):
        if value.dtype.kind == "f":
            value = np.where(value == 0, 0.01, value)
        point[rv.name] = ("chain", "draw", *dims_of(model, rv)), value[None, None]
    return point


def log_density_given_parents(model: pm.Model, rv: Tensor, value: Tensor) -> Tensor:
    """log p(rv = value | parents), as a graph of the model's own parent variables.

    `pm.logp` alone may copy the parents, so placeholders stand in for them while it runs.
    """
    variables = set(model.basic_RVs)
    parents = {v: v.type() for v in ancestors(rv.owner.inputs, variables) if v in variables}
    if not parents:
        return pm.logp(rv, value, warn_rvs=False)
    term = pm.logp(graph_replace(rv, parents), value, warn_rvs=False)
    return graph_replace(term, {stand_in: v for v, stand_in in parents.items()}, strict=False)


def log_term(model: pm.Model, variable: Tensor) -> Tensor:
    """What a free variable, an observed one or a potential adds to the log-density."""
    if variable in model.potentials:
        return plain(variable).sum()
    if variable in model.observed_RVs:
        return plain(
            log_density_given_parents(model, variable, model.rvs_to_values[variable])
        ).sum()
    value = variable.type()
    term = plain(log_density_given_parents(model, variable, value)).sum()
    return graph_replace(term, {value: variable}, strict=False)


def log_likelihood(model: pm.Model) -> Tensor:
    """The sum of the log-densities of all observed variables, and of any potentials."""
    return pt.sum([log_term(model, term) for term in (*model.observed_RVs, *model.potentials)])


def log_priors(
    model: pm.Model,
    draws: xr.Dataset,
    parents: xr.Dataset | None = None,
    chosen: Sequence[Tensor] | None = None,
) -> dict[str, Array]:
    """The log prior of each free or `chosen` variable, by element: (chain, draw, ...).

    The variables that a prior depends on take the values in `parents`, by default those in `draws`.
    """
    free = model.free_RVs
    parents = draws if parents is None else parents
    _require_draws(free, draws)
    as_value, as_parent = ({rv: plain(rv).type() for rv in free} for _ in range(2))
    chosen = free if chosen is None else chosen
    terms = [log_density_given_parents(model, rv, like(rv, as_value[rv])) for rv in chosen]
    swaps = {rv: like(rv, as_parent[rv]) for rv in free}
    terms = lowered(clone_replace(terms, swaps | _data(model)))
    values = {
        stand_in: pt.constant(source[rv.name].values.astype(rv.dtype))
        for stand_ins, source in [(as_value, draws), (as_parent, parents)]
        for rv, stand_in in stand_ins.items()
    }
    return dict(
        zip((rv.name for rv in chosen), values_of(vectorize_graph(terms, values)), strict=True)
    )


def _recorded(idata: xr.DataTree, group: str, name: str) -> Array | None:
    if group in idata.children and name in idata[group].data_vars:
        return idata[group].to_dataset()[name].values
    return None


def _same(recorded: Array, values: Array) -> bool:
    # ArviZ gives a lone number an axis.
    first, second = np.atleast_1d(recorded, values)
    return np.array_equal(first, second, equal_nan=True)


def require_same_data(
    model: pm.Model, idata: xr.DataTree, draws: xr.Dataset, names: Collection[str]
) -> None:
    """Refuse draws that were fitted to other values of these data or observed variables."""
    changed = []
    for rv in model.observed_RVs:
        fitted = _recorded(idata, "observed_data", rv.name) if rv.name in names else None
        values = None if fitted is None else current_value(model.rvs_to_values[rv])
        if fitted is None or values is None:
            continue
        listed = BY_CELL in idata["observed_data"][rv.name].attrs
        if not (np.isin(fitted, values).all() if listed else _same(fitted, values)):
            changed.append(rv.name)
    earlier = {}
    for data in model.data_vars:
        fitted = _recorded(idata, "constant_data", data.name) if data.name in names else None
        if fitted is not None and not _same(fitted, current_value(data)):
            earlier[data] = fitted
    if not changed and earlier and _posterior_moves(model, draws, earlier):
        changed = [data.name for data in earlier]
    if changed:
        raise InputError(
            f"This DataTree was fitted to other values of {', '.join(changed)}. Sample this model, "
            "or put back the data that it had."
        )


def _posterior_moves(model: pm.Model, draws: xr.Dataset, earlier: dict[Tensor, Array]) -> bool:
    """Whether the change from these `earlier` data alters the posterior.

    A change to the covariate of a gap does not, for example. Any change to a prior's data counts,
    and the log-likelihood is compared at three draws.
    """
    if not earlier.keys().isdisjoint(ancestors(model.free_RVs)):
        return True
    now = log_likelihood(model)
    used = set(ancestors([now]))
    swaps = {}
    for data in used.intersection(earlier):
        shape = current_value(data).shape
        if np.atleast_1d(earlier[data]).shape != (shape or (1,)):
            return True
        swaps[data] = like(data, pt.constant(earlier[data].reshape(shape)))
    if not swaps:
        return False
    before = graph_replace(now, swaps)
    both = by_draw(model, draws, [now, before])
    last = draws.sizes["chain"] * draws.sizes["draw"] - 1
    new, old = np.transpose([both(i) for i in (0, last // 2, last)])
    return not np.allclose(new, old, rtol=1e-12, atol=1e-9)


def _draws_given(
    variables: Sequence[Tensor],
    given: Mapping[Tensor, np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """`count` draws of the variables. In draw i, each `given` variable has its i-th value."""
    inputs = [plain(rv).type() for rv in given]
    swaps = {rv: like(rv, value) for rv, value in zip(given, inputs, strict=True)}
    outputs = clone_replace([plain(variable) for variable in variables], swaps)
    seed = int(rng.integers(2**30))
    draw = pm.compile(
        inputs, outputs, random_seed=seed, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    draws = [draw(*(values[i] for values in given.values())) for i in range(count)]
    return [np.array(values) for values in zip(*draws, strict=True)]


def prior_draws(
    model: pm.Model,
    count: int,
    rng: np.random.Generator,
    given: Mapping[Tensor, np.ndarray] | None = None,
) -> xr.DataTree:
    """A DataTree with a "prior" group of one chain. Some variables' draws may be `given`."""
    if model.potentials:
        warn("Draws from the priors ignore the model's potentials.", ApproximationWarning)
    variables = [*model.free_RVs, *model.deterministics]
    try:
        values = _draws_given(variables, given or {}, count, rng)
    except NotImplementedError:
        raise InputError(
            "A prior is improper, so it cannot be drawn from. Give it a proper one."
        ) from None
    draws = xr.Dataset(coords={"chain": [0], "draw": np.arange(count)})
    for variable, value in zip(variables, values, strict=True):
        draws[variable.name] = ("chain", "draw", *dims_of(model, variable)), value[None]
    return xr.DataTree.from_dict({"prior": draws})


def dims_of(model: pm.Model, variable: Tensor) -> list[str]:
    """The names of a variable's dimensions, with ArviZ's defaults for those that have none."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [dim or f"{variable.name}_dim_{i}" for i, dim in enumerate(dims)]
