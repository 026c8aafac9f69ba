"""The draws whose sensitivity to the priors is reported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..inference.results import parameter_names, recorded_evidence
from ..model import describe
from ..posterior.fitted import FittedField
from ..solvers.algebra import Array
from .readable import quantities


def whole_field(model: Any, idata: xr.DataTree, var_name: str | None = None) -> FittedField:
    """The fitted field, of a model that has every term of the density that was sampled."""
    field = describe(model, var_name).given(idata)
    fitted = recorded_evidence(idata) or []
    if lacking := [name for name in fitted if name not in field.prior_model.named_vars]:
        raise InputError(
            f"This DataTree was drawn with {lacking} added to model.pymc, and this model lacks "
            "that. Pass the model that was sampled, or add the same again."
        )
    return field


def of_interest(
    model: Any,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None,
    most: int,
    var_name: str | None = None,
) -> xr.Dataset:
    """Thinned draws of the parameters, the readable quantities and the user's own."""
    if not (derived is None or isinstance(derived, Mapping | xr.Dataset)):
        raise InputError(
            f"The derived draws must be a dict of DataArrays; got {type(derived).__name__}."
        )
    found = quantities(model, idata, var_name=var_name, max_draws=most, progressbar=False)
    field = describe(model, var_name)
    shape = field.grids[0].shape
    maps = [name for name, v in idata["posterior"].items() if v.shape[2:][-2:] == shape]
    names = parameter_names(idata, [*field.effects, *field.roles, *maps])
    parameters = {name: idata["posterior"][name] for name in names}
    for name, values in {**parameters, **(derived or {})}.items():
        if not (isinstance(values, xr.DataArray) and {"chain", "draw"} <= set(values.dims)):
            raise InputError(
                f"derived[{name!r}] must be a DataArray over chain and draw, such as "
                "model.contrast() gives."
            )
        found[name] = values.sel(draw=found["draw"]).transpose("chain", "draw", ...)
    return found[sorted(found.data_vars, key=lambda name: name not in names)]


def varying(values: Array) -> np.ndarray:
    """Which columns of (draws, columns) are not constant. A constant's sd is rounding error."""
    return values.std(axis=0) > 1e-11 * np.abs(values[0])
