"""The draws whose sensitivity to the priors is reported."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pymc as pm
import xarray as xr

from ..arrays import Array
from ..errors import InputError, warn
from ..inference.results import parameter_names, recorded_evidence
from ..model import FieldModel, describe_spectrum
from ..posterior.fitted import FittedField
from ..posterior.sampled_density import require_all_evidence, require_no_later_evidence
from .readable import quantities


def whole_field(
    model: FieldModel | pm.Model, idata: xr.DataTree, var_name: str | None = None
) -> FittedField:
    """Return the fitted field, and refuse a model whose terms differ from those sampled."""
    field = describe_spectrum(model, var_name).with_draws(idata)
    fitted = recorded_evidence(idata) or []
    if lacking := [name for name in fitted if name not in field.prior_model.named_vars]:
        raise InputError(
            f"This DataTree was drawn with {lacking} added to model.pymc, and this model lacks "
            "that. Pass the model that was sampled, or add the same again."
        )
    if isinstance(model, pm.Model):
        require_all_evidence(model, idata)
        require_no_later_evidence(model, idata, field.draws)
    return field


def _checked(derived: object) -> dict[str, xr.DataArray]:
    """Return the user's derived draws as a dict, and refuse any without chains and draws."""
    if not (derived is None or isinstance(derived, Mapping | xr.Dataset)):
        raise InputError(
            f"The derived draws must be a dict of DataArrays; got {type(derived).__name__}."
        )
    named = {} if derived is None else {str(name): values for name, values in derived.items()}
    for name, values in named.items():
        if not (isinstance(values, xr.DataArray) and {"chain", "draw"} <= set(values.dims)):
            raise InputError(
                f"derived[{name!r}] must be a DataArray over chain and draw, such as "
                "model.contrast() gives."
            )
    return named


def at_derived_draws(idata: xr.DataTree, derived: Mapping[str, xr.DataArray] | None) -> xr.DataTree:
    """Keep only the draws that every derived array has. `quantities`, for example, thins them."""
    labels = idata["posterior"].to_dataset()["draw"].values
    shared = np.ones(len(labels), bool)
    for name, values in _checked(derived).items():
        shared &= np.isin(labels, values["draw"])
        if not (shared.any() and np.isin(idata["posterior"]["chain"], values["chain"]).all()):
            raise InputError(
                f"derived[{name!r}] lacks a chain of this fit, or shares no draw with it and the "
                "other derived arrays. Compute it from this DataTree."
            )
    if shared.all():
        return idata
    fewer = idata.copy()
    for group in {"posterior", "sample_stats"}.intersection(idata.children):
        fewer[group] = idata[group].to_dataset().sel(draw=labels[shared])
    return fewer


def of_interest(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None,
    most: int,
    var_name: str | None = None,
) -> xr.Dataset:
    """Thinned draws of the parameters, of the field's `quantities` and of those in `derived`."""
    extra = _checked(derived)
    interest = quantities(model, idata, var_name=var_name, max_draws=most, progressbar=False)
    field = describe_spectrum(model, var_name)
    # A variable with a value for each cell would drown the rest.
    shape = field.grids[0].shape
    maps = [name for name, v in idata["posterior"].items() if v.ndim >= 4 and v.shape[-2:] == shape]
    names = parameter_names(idata, [*field.effects, *field.roles, *maps])
    parameters = {name: idata["posterior"][name] for name in names}
    taken = {*names, *interest.variables, *(dim for v in parameters.values() for dim in v.dims)}
    for name in [name for name in extra if name in taken]:
        label = _unused(f"derived_{name}", {*taken, *extra})
        warn(f"derived[{name!r}] is reported as {label}: the model has that name.", UserWarning)
        extra[label] = extra.pop(name)
    namesakes = [name for name in names if name in interest.variables]
    interest = interest.rename({name: _unused(f"field_{name}", taken) for name in namesakes})
    for name, values in {**parameters, **extra}.items():
        # A scalar coordinate, left by a selection, would clash with the dimension of its name.
        thinned = values.reset_coords(drop=True).sel(draw=interest["draw"])
        interest[name] = _unaligned(thinned.transpose("chain", "draw", ...), interest)
    return interest[[*names, *(name for name in interest.data_vars if name not in names)]]


def _unused(name: str, taken: Collection[Hashable]) -> str:
    while name in taken:
        name += "_"
    return name


def _unaligned(values: xr.DataArray, others: xr.Dataset) -> xr.DataArray:
    """Rename each dimension whose name has another meaning in `others`.

    Otherwise xarray would align the two dimensions.
    """
    _chain, _draw, *dims = values.dims
    for dim in dims:
        taken = {*others.variables, *others.dims}
        if dim in taken and not (dim in others.dims and values[dim].equals(others[dim])):
            values = values.rename({dim: _unused(str(dim), {*taken, *values.dims})})
    return values


def varying(values: Array) -> np.ndarray:
    """Which columns of (draws, columns) are not constant. A constant's sd is rounding error."""
    return values.std(axis=0) > 1e-11 * np.abs(values[0])
