"""A user's PyMC model under other priors."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph import graph_replace
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RNGConsumerOp

from ..distributions.gaussian import current_value
from ..errors import InputError
from ..ops.base import Tensor
from ..ops.tape.function import Function
from ..ops.user_graphs import like, plain
from ..posterior.graphs import as_function_of_draw, log_term, typical_point
from ..spectra import Prior
from ..spectra.priors import Standardise
from .additions import Addition, kind_of, register


def usual_transform(rv: Tensor) -> Any:
    """The transform that PyMC gives this distribution by default, which shows its support."""
    return _default_transform(rv.owner.op, rv)


def has_own_transform(model: pm.Model, rv: Tensor) -> bool:
    """Whether the user gave the variable a transform, such as an ordering.

    Such a transform is part of the prior.
    """
    transform = model.rvs_to_transforms[rv]
    if transform is None or isinstance(transform, Standardise):
        return False
    usual = usual_transform(rv)
    if type(transform) is not type(usual):
        return True
    if not isinstance(transform, IntervalTransform):
        return False
    value = rv.type()
    own_way, usual_way = (each.backward(value, *rv.owner.inputs) for each in (transform, usual))
    return not equal_computations([own_way], [usual_way])


def _distribution(name: str, prior: Prior | Tensor, shape: tuple[int, ...]) -> Tensor | None:
    """The prior as a PyMC distribution of this shape; None for a number, which fixes the value."""
    if isinstance(prior, Prior):
        try:
            for value in prior.parameters.values():
                if not isinstance(value, pt.TensorVariable):
                    np.broadcast_to(value, shape)
            return getattr(pm, prior.distribution).dist(**prior.parameters, shape=shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{prior!r} does not suit {name}, whose shape is {shape}: {error}"
            ) from None
    if not isinstance(prior, pt.TensorVariable):
        return None
    if prior.owner is None or prior.name or not isinstance(prior.owner.op, MeasurableOp):
        raise InputError(f"Give {name} a Prior, a number, or a distribution from PyMC's .dist().")
    try:
        resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        # Parameters of another length show only when the density is built.
        pm.logp(resized, resized.type(), warn_rvs=False)
        return resized
    except ValueError as error:
        raise InputError(
            f"This distribution does not suit {name}, whose shape is {shape}: {error}"
        ) from None


def _fixed(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: str) -> Tensor:
    """The constant that takes the place of the variable `name`."""
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"Give {name} a Prior, or numbers of shape {shape}; got {value!r}.")
    if not dtype.startswith("float") and np.any(numbers % 1):
        raise InputError(f"{name} is discrete, so fix it at whole numbers; got {value!r}.")
    return pt.constant(numbers.astype(dtype))


def _require_free(model: pm.Model, priors: Mapping[str, object]) -> None:
    names = [rv.name for rv in model.free_RVs]
    for name in priors:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, 1)
            hint = f"Did you mean {close[0]}?" if close else f"It has {names[:40]}."
            raise InputError(f"{name!r} is not a free variable of this model. {hint}")


def with_priors(model: pm.Model, priors: Mapping[str, Any]) -> pm.Model:
    """A copy, in which each named variable has a new prior, or is fixed at a number.

    Effects whose sd is fixed at zero are fixed too, at their mean.
    """
    _require_free(model, priors)
    point = typical_point(model)
    twin = pm.Model(model=None)
    copies = dict[Tensor, Tensor]()
    for dim, labels in model.coords.items():
        twin.add_coord(dim, labels, length=int(current_value(model.dim_lengths[dim])))

    def copied(variable: Tensor) -> Tensor:
        for node in toposort([variable], blockers=copies):
            inputs = [copies.get(source, source) for source in node.inputs]
            copies.update(
                zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            )
        return copies.get(variable, variable)

    fixed: list[Tensor] = []
    for name, variable in model.named_vars.items():
        kind = kind_of(model, variable)
        dims = model.named_vars_to_dims.get(name)
        transform = model.rvs_to_transforms.get(variable)
        start = model.rvs_to_initial_values.get(variable)
        data = copied(model.rvs_to_values[variable]) if kind == "observed" else None
        if name not in priors and kind == "free" and _fixed_parents(model, variable, fixed):
            centre = _only_value(twin, copied(variable), point, point[name].shape[2:])
            if centre is not None:
                copies[variable] = centre
                fixed.append(variable)
                register(twin, Addition(name, "deterministic", centre, dims, None, None, None))
                continue
        if name not in priors:
            start = copied(start) if isinstance(start, pt.TensorVariable) else start
            register(twin, Addition(name, kind, copied(variable), dims, data, transform, start))
            continue
        shape = point[name].shape[2:]
        if (new := _distribution(name, priors[name], shape)) is None:
            new = _fixed(name, priors[name], shape, variable.dtype)
            kind = "data"
            fixed.append(variable)
        else:
            _require_parents(model, name, new, copies)
            if new.dtype.startswith("float") and not variable.dtype.startswith("float"):
                raise InputError(f"{name} is discrete, so it needs a discrete prior.")
            new = copied(new)
            if not has_own_transform(model, variable):
                transform = usual_transform(new)
                start = None
            elif usual_transform(variable) or usual_transform(new):
                raise InputError(
                    f"{name} has a transform of its own, which cannot go with these bounds. Build "
                    "the model afresh with the other prior."
                )
        copies[variable] = new if new.dtype == variable.dtype else new.astype(variable.dtype)
        register(twin, Addition(name, kind, new, dims, None, transform, start))
    _require_densities(model, twin, fixed)
    return twin


def _fixed_parents(model: pm.Model, term: Tensor, fixed: Sequence[Tensor]) -> list[str]:
    """The names of the `fixed` variables that a term depends on directly."""
    inputs = term.owner.inputs if term in model.basic_RVs else [term]
    parents = set(ancestors(inputs, blockers=model.basic_RVs))
    return [variable.name for variable in fixed if variable in parents]


def _only_value(
    model: pm.Model, rv: Tensor, point: xr.Dataset, shape: tuple[int, ...]
) -> Tensor | None:
    """The only value that a continuous variable can take given its parents, as when its sd is 0.

    Returns None if its draws vary, or if it cannot be drawn from.
    """
    if not rv.dtype.startswith("float"):
        return None
    try:
        centre = support_point(rv)
        centre = graph_replace(centre, {rv: like(rv, pt.zeros(shape))}, strict=False)
        parents = {v: like(v, pt.constant(point[v.name].values[0, 0])) for v in model.free_RVs}
        gap = graph_replace(plain(rv - centre), parents, strict=False)
        gaps = pm.draw(gap, 5, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):  # It has no draws, which its density will show.
        return None
    return None if np.any(gaps) else centre.copy()


def _has_density(model: pm.Model, name: str, point: xr.Dataset) -> bool:
    """Whether the variable's log-density is finite at the `point`."""
    try:
        vector, values, (term,) = as_function_of_draw(model, point, [log_term(model, model[name])])
        return bool(np.isfinite(Function(vector, term)(values[0])))
    except (np.linalg.LinAlgError, ArithmeticError):
        return False


def _require_densities(model: pm.Model, twin: pm.Model, fixed: Sequence[Tensor]) -> None:
    """Refuse numbers that leave a term without a density, before a sampler fails on them."""
    if not fixed:
        return
    start = typical_point(twin)
    for term in twin.basic_RVs:
        parents = _fixed_parents(model, model[term.name], fixed)
        if parents and not _has_density(twin, term.name, start):
            raise InputError(
                f"With {', '.join(parents)} fixed there, {term.name} has no finite density. Choose "
                "a value inside the parameter's range, such as a small sd in place of 0."
            )


def _require_parents(
    model: pm.Model, name: str, new: Tensor, made: Mapping[Tensor, Tensor]
) -> None:
    """Refuse a new prior whose random parameters are not among the variables `made` so far."""
    if later := [v.name for v in ancestors([new]) if v in model.basic_RVs and v not in made]:
        raise InputError(f"The prior of {name} uses {later[0]}, which the model defines after it.")
    # A mixture's components are random too, but leave no draws in its density.
    density = pm.logp(new, new.type(), warn_rvs=False)
    for part in ancestors([density], blockers=model.basic_RVs):
        is_drawn = part.owner is not None and isinstance(part.owner.op, RNGConsumerOp)
        if is_drawn and part not in model.basic_RVs:
            raise InputError(
                f"The prior of {name} has a random parameter that is no variable of this model. "
                "Build the model afresh with that variable."
            )
