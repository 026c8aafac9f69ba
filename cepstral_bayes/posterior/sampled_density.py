"""Whether a model still has the density that its draws came from."""

import json
from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.xtensor.type import XTensorType

from ..arrays import Array
from ..errors import InputError
from ..inference.accuracy import spread
from ..inference.results import DESIGN_FINGERPRINT, recorded_evidence
from ..ops.base import Tensor
from .graphs import by_draw, log_term

# An attribute of a posterior, in JSON: some draws' marks, and each added term's value at those.
_ADDED_VALUES = "added_log_densities"
# Enough draws are recorded that some are likely to remain after a user selects or thins the draws.
_DRAWS_RECORDED = 48
_DRAWS_COMPARED = 8


def _marks(draws: xr.Dataset) -> dict[float, int]:
    """The position of each draw, keyed by its mark: the value of its first coefficient.

    A mark identifies a draw however the draws are selected later. Repeated values are left out.
    """
    if "beta" not in draws:
        return {}
    values = draws["beta"].values[:, :, :1].ravel()
    marks, places, counts = np.unique(values, return_index=True, return_counts=True)
    return dict(zip(marks[counts == 1].tolist(), places[counts == 1].tolist(), strict=True))


def _values(
    model: pm.Model, draws: xr.Dataset, terms: Sequence[Tensor], places: Collection[int]
) -> Array:
    """The value of each term at the draws in these `places`, with the shape (terms, places)."""
    function = by_draw(model, draws, terms)
    return np.array([np.array(function(i), dtype=float) for i in places]).T


def _terms(model: pm.Model, names: Collection[str]) -> dict[str, Tensor]:
    """The contribution to the log-density of each variable or potential that has one of `names`."""
    variables = [*model.basic_RVs, *model.potentials]
    return {v.name: log_term(model, v) for v in variables if v.name in names}


def _agree(first: Array, second: Array) -> bool:
    """Whether two log-densities agree up to a constant, which does not change a posterior."""
    return bool(np.ptp(first - second) <= 1e-6 + 1e-10 * np.abs(first).max())


def record_added_values(model: pm.Model, added: Collection[str], idata: xr.DataTree) -> None:
    """Record in `idata` the log-density of each added term at some of the draws.

    A saved fit does not hold the code of an addition. These values can tell it from another
    addition of the same name.
    """
    draws = idata["posterior"].to_dataset()
    terms = _terms(model, added)
    marks = list(_marks(draws).items())
    if not (terms and marks):
        return
    chosen = dict(marks[i] for i in spread(len(marks), _DRAWS_RECORDED))
    try:
        values = _values(model, draws, list(terms.values()), chosen.values())
    except InputError:  # var_names left out what they depend on
        return
    record = {"marks": list(chosen), "values": dict(zip(terms, values.tolist(), strict=True))}
    idata["posterior"].attrs[_ADDED_VALUES] = json.dumps(record)


def require_same_additions(model: pm.Model, added: Collection[str], draws: xr.Dataset) -> None:
    """Refuse draws if an added term no longer has the values that were recorded with them."""
    if _ADDED_VALUES not in draws.attrs:
        return
    record = json.loads(draws.attrs[_ADDED_VALUES])
    marks = _marks(draws)
    terms = _terms(model, [name for name in added if name in record["values"]])
    kept = {i: marks[mark] for i, mark in enumerate(record["marks"]) if mark in marks}
    if not (terms and kept):
        return
    now = _values(model, draws, list(terms.values()), kept.values())
    changed = [
        name
        for name, values in zip(terms, now, strict=True)
        if not _agree(np.take(record["values"][name], list(kept)), values)
    ]
    if changed:
        raise InputError(
            f"This DataTree was drawn with another {changed} added to model.pymc: the name is the "
            "same, but the values differ. Add the very same, or sample again."
        )


def _log_prior_as_sampled(model: pm.Model) -> Tensor:
    """The log prior on the sampler's unconstrained scale, so with the transforms' Jacobians."""
    terms = [log_term(model, rv) for rv in model.free_RVs]
    for rv in model.free_RVs:
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            inputs = rv.owner.inputs
            terms.append(transform.log_jac_det(transform.forward(rv, *inputs), *inputs).sum())
    return pt.sum(terms)


def require_all_evidence(model: pm.Model, idata: xr.DataTree) -> None:
    """Refuse draws of `sample` that lack one of the model's terms."""
    fitted = recorded_evidence(idata)
    if fitted is None or DESIGN_FINGERPRINT in idata["posterior"].attrs:
        return  # a `FieldModel` records only what was added to it
    if late := [v.name for v in (*model.observed_RVs, *model.potentials) if v.name not in fitted]:
        raise InputError(
            f"This DataTree was drawn before {late} was added to the model. Sample again."
        )


def require_no_later_evidence(model: pm.Model, idata: xr.DataTree, draws: xr.Dataset) -> None:
    """Refuse draws whose recorded log-density is the model's without its last terms.

    A mere mismatch proves nothing, since samplers differ in what they record.
    """
    statistics = idata["sample_stats"].to_dataset() if "sample_stats" in idata.children else {}
    name = next((name for name in ("lp", "logp") if name in statistics), None)
    observed = model.observed_RVs
    potentials = model.potentials
    evidence = [*observed, *potentials]
    if name is None or len(evidence) < 2:
        return
    recorded = statistics[name]
    if dict(recorded.sizes) != {dim: draws.sizes[dim] for dim in ("chain", "draw")}:
        return
    if any(isinstance(rv.type, XTensorType) for rv in model.free_RVs):
        return
    places = spread(recorded.size, _DRAWS_COMPARED)
    sampled = recorded.transpose("chain", "draw").values.ravel()[places]
    try:
        terms = [_log_prior_as_sampled(model), *(log_term(model, v) for v in evidence)]
    except NotImplementedError:  # a transform that goes only one way
        return
    log_prior, *values = _values(model, draws, terms, places.tolist())
    parts = dict(zip(evidence, values, strict=True))
    if not np.isfinite(log_prior).all() or _agree(sampled, log_prior + sum(values)):
        return
    for first, second in product(range(len(observed), 0, -1), range(len(potentials), -1, -1)):
        late = [*observed[first:], *potentials[second:]]
        if _agree(sampled, log_prior + sum(parts[v] for v in evidence if v not in late)):
            raise InputError(
                f"This DataTree was drawn before {[v.name for v in late]} was added to the model. "
                "Sample again."
            )
