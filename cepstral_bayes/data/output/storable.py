"""Names, labels and attributes in the forms that netCDF, Zarr and GeoTIFF can hold."""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# A crop or a change of units makes these attributes of a coordinate wrong, and GDAL trusts
# `actual_range`.
_OUTDATED = ("actual_range", "valid_range", "valid_min", "valid_max", "bounds", "climatology")
# netCDF and HDF5 keep their own records in attributes of these names.
_RESERVED = (
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "_NCProperties"),
    *("_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict", "_ARRAY_DIMENSIONS"),
)
# Zarr makes a folder of each name, and the names of files hold 255 bytes.
_LONGEST_NAME = 200
_NOT_IN_A_NAME = r"[/\\\x00-\x1f\x7f]|^[^\w]|^_(?=_)|\s$"


def _text(value: object) -> str:
    """Text in valid UTF-8, without the null character, at which C libraries stop."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.replace("\0", "").encode(errors="replace").decode()


def _plain(value: object) -> object:
    """A form that JSON can hold, for a value that `json.dumps` does not know."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _storable_value(value: Any) -> Any:
    """An attribute as a number, a text, or a flat list of either. A nested value becomes JSON."""
    if isinstance(value, Mapping):
        return json.dumps({str(key): entry for key, entry in value.items()}, default=_plain)
    if hasattr(value, "to_gdal"):  # An affine transform is kept as its nine numbers.
        value = list(value)
    if isinstance(value, np.ndarray | pd.Index | pd.Series | xr.DataArray):
        value = np.asarray(value)
        if value.ndim == 0:
            return _storable_value(value[()])
        if value.ndim > 1:
            return json.dumps(value.tolist(), default=_plain)
        value = list(value)
    if isinstance(value, tuple | list):
        if any(isinstance(entry, tuple | list | np.ndarray | dict) for entry in value):
            return json.dumps(list(map(_storable_value, value)), default=_plain)
        if not all(map(_is_number, value)):
            return ["" if entry is None else _text(entry) for entry in value]
    elif not _is_number(value):
        return _text(value)
    numbers = np.asarray(value)
    if numbers.dtype.kind == "f" and numbers.dtype.itemsize not in (4, 8):
        return numbers.astype(float).tolist()
    return numbers if numbers.ndim else value


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and np.asarray(value).dtype.kind in "fiu"


def _storable_names(names: Iterable[Hashable], spaced: Iterable[Hashable] = ()) -> dict[Any, str]:
    """Map each name that a file cannot hold to a new one. Names in `spaced` also lose spaces."""
    taken = list(names)
    renamed = {}
    for name in list(taken):
        new = re.sub(_NOT_IN_A_NAME, "_", _text(name)).encode()[:_LONGEST_NAME]
        text = new.decode(errors="ignore") or "_"
        if name in spaced:
            text = re.sub(r"\s", "_", text)
        if text != name or text in _RESERVED:
            while text in taken:
                text += "_"
            taken.append(text)
            renamed[name] = text
    return renamed


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    renamed = _storable_names(attrs)
    return {
        renamed.get(key, key): _storable_value(value)
        for key, value in attrs.items()
        if value is not None
    }


def with_storable_attrs(data: xr.Dataset) -> xr.Dataset:
    data = data.copy(deep=False)
    data.attrs = _storable_attrs(data.attrs)
    for variable in data.variables.values():
        variable.attrs = _storable_attrs(variable.attrs)
    return data


def _storable_labels(coordinate: xr.DataArray) -> np.ndarray | None:
    """Convert labels of pandas's own types to types that a file can hold.

    Times with a zone become times in UTC, and other objects become text. The result is None if the
    labels need no change.
    """
    if isinstance(coordinate.dtype, np.dtype) and coordinate.dtype.kind != "O":
        return None
    labels = pd.Index(np.ravel(coordinate.values), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if len(labels) and hasattr(labels[0], "calendar"):
        return None  # xarray writes cftime's dates itself.
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        labels = pd.to_datetime(labels, utc=True).tz_localize(None)
    values = np.asarray(labels)
    if values.dtype.kind == "O":
        values = np.array([_text(label) for label in values])
    return values.reshape(coordinate.shape)


def storable_maps(data: xr.Dataset) -> xr.Dataset:
    """The maps with labels and attributes that every format can hold."""
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    data = data.reset_index(stacked)
    for name, coordinate in list(data.coords.items()):
        if (labels := _storable_labels(coordinate)) is not None:
            data = data.assign_coords({name: (coordinate.dims, labels, coordinate.attrs)})
    data = with_storable_attrs(data)
    for name, variable in data.variables.items():
        outdated = _OUTDATED if name in data.coords else ()
        variable.attrs = {key: v for key, v in variable.attrs.items() if key not in outdated}
        variable.encoding = {
            key: value
            for key, value in variable.encoding.items()
            if key in ("grid_mapping", "units", "calendar")
        }
    return data


def with_storable_names(data: xr.Dataset) -> xr.Dataset:
    """Rename whatever has a name that netCDF or Zarr cannot hold.

    A variable that is renamed keeps its own name as its `long_name`.
    """
    # CF lists the coordinates that are not dimensions in one text, with spaces between them.
    listed = [name for name in data.coords if name not in data.dims]
    renamed = _storable_names({**data.sizes, **data.variables}, listed)
    data = data.rename(renamed)
    for old, new in renamed.items():
        if new in data.variables:
            data.variables[new].attrs = {"long_name": _text(old)} | data.variables[new].attrs
    return data
