"""A raster's coordinate reference system (CRS): where it is declared, and what pyproj makes of it.

A CRS travels as text, so that a table's `attrs` and a saved fit can hold it.
"""

import json
import re
import warnings
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ...errors import InputError
from ..aliases import DataArray, Dataset, XarrayObject

# Attributes that hold a whole CRS, the most trusted first. `_CRS` is GDAL's, in Zarr.
_WHOLE_CRS = ("crs_wkt", "spatial_ref", "_CRS", "proj:wkt2", "proj:code", "crs")
# These attributes belong to no convention, so they count only where the CF parameters are absent.
_INFORMAL_CRS = ("esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params", "proj4string")
_MARKS_OF_A_MAPPING = {*_WHOLE_CRS, "grid_mapping_name", "GeoTransform"}
_USUAL_MAPPING = "spatial_ref"
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
_GIVE_CRS = "Give cb.fill the CRS with crs= (--crs), or declare it with rio.write_crs."


@lru_cache(maxsize=64)
def parsed(crs: str) -> Any:
    """The CRS as a `pyproj.CRS`. Text that pyproj cannot read is refused."""
    import pyproj

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of the old form, +init=epsg:4326
            return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"Cannot read the CRS {crs[:80]!r}. Give one such as EPSG:32630, with crs= (--crs) "
            "or rio.write_crs."
        ) from None


def as_wkt(crs: str) -> str:
    """The CRS as well-known text (WKT), the only form that GDAL reads from netCDF and Zarr."""
    return crs if re.match(r"[A-Z_]+\[", crs) else str(parsed(crs).to_wkt())


def in_degrees(crs: str | None) -> bool:
    return crs is not None and bool(parsed(crs).is_geographic)


def _horizontal(crs: str) -> Any:
    whole = parsed(crs)
    return whole.to_2d() if len(whole.axis_info) > 2 else whole


def vertical_datum(crs: str | None) -> str | None:
    """The name of what heights are measured from, if the CRS says."""
    if crs is None or len(parsed(crs).axis_info) < 3:
        return None
    parts = parsed(crs).sub_crs_list
    return str(parts[-1].name) if parts else "the ellipsoid"


def same_crs(first: str, second: str) -> bool:
    """Whether two CRSs put x and y in the same place, whatever their parts are called."""
    first_crs = _horizontal(first)
    second_crs = _horizontal(second)
    if first_crs.equals(second_crs, ignore_axis_order=True):
        return True
    if first_crs.is_engineering or second_crs.is_engineering:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that PROJ's parameters leave the names out
        return bool(first_crs.to_dict() == second_crs.to_dict())


def _variables(data: Any) -> list[Any]:
    """The variables that hold a raster's values."""
    if hasattr(data, "data_vars"):
        return [values for values in data.data_vars.values() if values.ndim >= 2]
    return [data]


def _named_mapping(variable: DataArray) -> str | None:
    """The name of the grid mapping that a variable declares for its own axes, if any."""
    declared = variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping")
    if not declared:
        return None
    # The long form lists each mapping's coordinates: "osgb: x y wgs84: lat lon".
    listed = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))+)", str(declared))
    of_the_grid = [name for name, axes in listed if set(axes.split()) <= set(variable.dims)]
    if listed:
        return str(of_the_grid[0]) if of_the_grid else None
    return str(declared).strip()


def mapping_name(data: Any) -> str | None:
    """The name of CF's grid mapping: the variable whose attributes place the raster."""
    held = data.variables if hasattr(data, "data_vars") else data.coords
    named = [name for name in map(_named_mapping, _variables(data)) if name in held]
    marked = [
        name
        for name, variable in held.items()
        if not variable.ndim and _MARKS_OF_A_MAPPING & set(variable.attrs)
    ]
    if not named and _USUAL_MAPPING in marked:
        return _USUAL_MAPPING
    return next(iter(named + marked), None)


def mapping_of(data: XarrayObject) -> dict[str, Any]:
    """A copy of the attributes of the grid mapping. It is empty if there is none."""
    name = mapping_name(data)
    return {} if name is None else dict(data[name].attrs)


def with_mapping(data: Any, attrs: Mapping[str, Any]) -> Any:
    """Make `attrs` the raster's grid mapping, and remove all else that declares a CRS."""
    name = mapping_name(data) or _USUAL_MAPPING
    others = [
        other
        for other, variable in data.coords.items()
        if not variable.ndim and _MARKS_OF_A_MAPPING & set(variable.attrs)
    ]
    data = data.drop_vars([name, *others], errors="ignore").copy(deep=False)
    if attrs:
        data = data.assign_coords({name: ((), 0, dict(attrs))})
    declaring = (*_WHOLE_CRS, *_INFORMAL_CRS, "grid_mapping", "GeoTransform")
    for holder in (data, *_variables(data)):
        holder.attrs = {key: v for key, v in holder.attrs.items() if key not in declaring}
    for variable in _variables(data):
        variable.encoding = {k: v for k, v in variable.encoding.items() if k != "grid_mapping"}
        if attrs:
            variable.encoding["grid_mapping"] = name
    return data


def variable_of(data: Dataset, name: Hashable) -> DataArray:
    """One variable of a Dataset, with the CRS that indexing would leave behind."""
    variable = data[name].copy(deep=False)
    declared = _named_mapping(variable)
    beside = [other for other, values in data.items() if values.ndim < 2]
    mapping = mapping_name(data[[name, *beside]])
    if mapping is not None:
        variable = variable.assign_coords({mapping: ((), 0, data[mapping].attrs)})
    if declared != mapping:
        variable.attrs.pop("grid_mapping", None)
    of_the_file = {k: data.attrs[k] for k in (*_WHOLE_CRS, *_INFORMAL_CRS) if k in data.attrs}
    variable.attrs = of_the_file | variable.attrs
    return variable


def _text(attrs: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    """The first text that `attrs` holds under any of the keys."""
    for key in keys:
        value = attrs.get(key)
        if isinstance(value, Mapping):
            value = value.get("wkt") or value.get("url")
        if value is not None and str(value).strip():
            return str(value).strip()
    return None


def has_whole_crs(mapping: Mapping[str, Any]) -> bool:
    """Whether one attribute of the grid mapping holds the whole CRS, as WKT or a code."""
    return _text(mapping, _WHOLE_CRS) is not None


@lru_cache(maxsize=64)
def _from_cf(parameters: str) -> str:
    """The WKT of the CRS that CF's parameters describe.

    `parameters` are JSON, so that they can be the cache's key: a custom datum takes half a second.
    """
    import pyproj

    mapping = json.loads(parameters)
    kind = mapping["grid_mapping_name"]
    # pyproj silently ignores each of these three cases, which would move the map.
    parallel = mapping.get("standard_parallel")
    if kind in _CONES and isinstance(parallel, int | float):
        mapping["standard_parallel"] = [parallel, parallel]
        mapping.setdefault("latitude_of_projection_origin", parallel)
    if "semi_major_axis" in mapping and not {"semi_minor_axis", "inverse_flattening"} & {*mapping}:
        mapping["earth_radius"] = mapping.pop("semi_major_axis")
    if "longitude_of_central_meridian" in mapping:
        mapping.setdefault(
            "longitude_of_projection_origin", mapping["longitude_of_central_meridian"]
        )
    try:
        return str(pyproj.CRS.from_cf(mapping).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read the grid mapping {kind!r} ({error}). {_GIVE_CRS}") from None


def _declared_crs(data: DataArray) -> str | None:
    mapping = mapping_of(data)
    if "grid_mapping_name" in mapping and not has_whole_crs(mapping):
        plain = {key: np.squeeze(value).tolist() for key, value in mapping.items()}
        return _from_cf(json.dumps(plain, default=str))
    for attrs in (mapping, data.attrs):
        if text := _text(attrs, _WHOLE_CRS + _INFORMAL_CRS):
            return text
    if (name := data.attrs.get("grid_mapping")) and not mapping:
        raise InputError(
            f"The raster's CRS is in the variable {name!r}, which was left behind in its Dataset. "
            'Pass the Dataset, or open it with decode_coords="all".'
        )
    return None


def crs_of(data: Any) -> str | None:
    """The CRS of an xarray object. One that is declared but cannot be read is refused."""
    if hasattr(data, "data_vars"):
        declared = [
            _declared_crs(variable_of(data, variable.name)) for variable in _variables(data)
        ]
    else:
        declared = [_declared_crs(data)]
    known = [crs for crs in declared if crs is not None]
    if not all(same_crs(known[0], crs) for crs in known):
        raise InputError("The variables differ in their CRS. Choose one with variable=.")
    return known[0] if known else None
