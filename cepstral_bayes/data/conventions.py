"""What the attributes of an xarray object mean, by the CF conventions and by GDAL's.

Everything here is lazy, so it serves a stream as it does a raster in memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import DataWarning, warn
from .axes import across_seam, require_axes
from .names import usual_axes

_NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset")
_VALIDITY = ("valid_range", "valid_min", "valid_max")
# What netCDF holds in a floating-point cell that was never written.
_NEVER_WRITTEN = 9.969209968386869e36
_AXES = {
    "Y": ("latitude", "grid_latitude", "projection_y_coordinate", "degrees_north", "degree_north"),
    "X": ("longitude", "grid_longitude", "projection_x_coordinate", "degrees_east", "degree_east"),
}


def _numbers(value: Any) -> list[float]:
    found = []
    for entry in np.ravel(value):
        try:
            found.append(float(entry))
        except (TypeError, ValueError):
            continue  # such as GDAL's None, for a band with no such value
    return found


def _corner(values: Any) -> Any:
    """The finite values of a central block, which costs a stream little."""
    block = {d: slice(max(0, n - 256) // 2, (n + 256) // 2) for d, n in values.sizes.items()}
    sample = np.asarray(values.isel(block), dtype=float)
    return sample[np.isfinite(sample)]


def _equal_to_any(values: Any, numbers: Sequence[float]) -> Any:
    # A raster in single precision holds the nearest value that it can.
    with np.errstate(over="ignore"):
        return values.isin([*numbers, *np.array(numbers, "float32").astype(float)])


def decoded(variable: Any, no_data: Sequence[Any] = ()) -> Any:
    """A DataArray in its own units, with NaN wherever it declares a gap, or `no_data` does.

    xarray moves to `encoding` whatever it has already applied. No-data values and valid ranges
    are in the stored units, whether or not the values still are.
    """
    attrs, name = variable.attrs, variable.name or "value"
    if variable.dtype.kind not in "fiu" or variable.ndim < 2:
        return variable
    declared = [number for key in _NO_DATA if key in attrs for number in _numbers(attrs[key])]
    limits = [np.asarray(attrs[key]) for key in _VALIDITY if key in attrs]
    low, high = -np.inf, np.inf
    if len(both := _numbers(attrs.get("valid_range", ()))) == 2:
        low, high = both
    low, high = (
        (_numbers(attrs.get(key, ())) or [end])[0]
        for key, end in [("valid_min", low), ("valid_max", high)]
    )
    values = variable.astype(float) if variable.dtype.kind == "f" else variable
    if variable.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        wrap = 2.0 ** (8 * variable.dtype.itemsize)
        values, declared = values.astype(float) % wrap, [number % wrap for number in declared]
        low, high = (end % wrap if np.isfinite(end) else end for end in (low, high))
    packed = any(key in attrs for key in _PACKING)
    source = attrs if packed else variable.encoding
    scale, offset = (
        (_numbers(source.get(key, ())) or [plain])[0]
        for key, plain in zip(_PACKING, (1.0, 0.0), strict=True)
    )
    scaled = (scale, offset) != (1.0, 0.0)
    if scaled and packed and (_corner(values.where(~_equal_to_any(values, declared))) % 1).any():
        warn(
            f"{name!r} has a scale_factor or add_offset, but its values are not whole numbers, so "
            "they are taken as unpacked already. If they are not, pass xr.decode_cf(data).",
            DataWarning,
        )
        packed = False
    gaps, stored = [*declared, *_numbers(list(no_data))], values
    if scaled and packed:
        values = values * scale + offset
    elif scaled:
        stored = (values - offset) / scale
        # Unpacking rounds, so a stored value is found again as the nearest whole number.
        floating = np.dtype(variable.encoding.get("dtype", "i2")).kind == "f"
        stored = stored if floating else stored.round()
    if not (gaps or limits or scaled or values.dtype.kind == "f"):
        return variable
    valid = ~(_equal_to_any(stored, [*gaps, _NEVER_WRITTEN]) | _equal_to_any(values, gaps))
    if limits:
        # A range of reals on packed integers may be in either units: take those that it fits.
        judged = stored
        if scaled and all(limit.dtype.kind == "f" for limit in limits):
            unpacked, raw = (_corner(v.where(valid)) for v in (values, stored))
            inside = [np.sum((low <= v) & (v <= high)) for v in (unpacked, raw)]
            judged = values if inside[0] > inside[1] else stored
        sample = _corner(judged.where(valid))
        if 2 * np.sum((sample < low) | (sample > high)) > len(sample):
            warn(
                f"Most of {name!r} lies outside its valid range, {low:g} to {high:g}, and becomes "
                "gaps. If its units were changed, delete that attribute.",
                DataWarning,
            )
        valid = valid & (judged >= low) & (judged <= high)
    result = values.where(valid).rename(variable.name)
    used = (*_NO_DATA, *_PACKING, *_VALIDITY, "_Unsigned")
    result.attrs, result.encoding = {k: v for k, v in attrs.items() if k not in used}, {}
    return result


def _axis_of(coordinate: Any) -> str | None:
    said = [str(coordinate.attrs.get(key)) for key in ("axis", "standard_name", "units")]
    return next((axis for axis, names in _AXES.items() if {axis, *names} & set(said)), None)


def without_bounds(data: Any) -> Any:
    """A Dataset less the variables that hold its cells' corners."""
    named = {
        str(holder[key])
        for variable in data.variables.values()
        for holder in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in holder
    }
    return data.drop_vars(
        [n for n in data.variables if n in named or str(n).endswith(("bnds", "bounds"))]
    )


def raster_axes(data: Any, row: str | None = None, col: str | None = None) -> tuple[str, str]:
    """The two dimensions of an xarray object that span its grid."""
    dims = [str(dim) for dim in data.sizes]
    if row is None and col is None and usual_axes(dims) is None:
        marked = {_axis_of(data[dim]): dim for dim in dims}
        if "Y" in marked and "X" in marked:
            return marked["Y"], marked["X"]
        long = dims if len(dims) == 2 else [dim for dim in dims if data.sizes[dim] > 1]
        if len(long) == 2:
            return long[0], long[1]
        # A curved grid has latitudes over both of its dimensions.
        if (pair := usual_axes(data.coords)) and data[pair[0]].ndim == 2:
            return str(data[pair[0]].dims[0]), str(data[pair[0]].dims[1])
    return require_axes([*dims, *data.coords], row, col)


def crs_of(data: Any) -> str | None:
    """The coordinate reference system, wherever rioxarray or the CF conventions put it."""
    return _anywhere(data, ("crs_wkt", "spatial_ref", "crs"))


def transform_of(data: Any) -> list[float] | None:
    """GDAL's six numbers from a cell's place to the map, if they are stored."""
    numbers = _numbers((_anywhere(data, ("GeoTransform",)) or "").split())
    return numbers if len(numbers) == 6 else None


def rotation_of(data: Any) -> list[float] | None:
    """The transform, if the grid is turned on the map."""
    return numbers if (numbers := transform_of(data)) and (numbers[2] or numbers[4]) else None


def _anywhere(data: Any, keys: tuple[str, ...]) -> str | None:
    for holder in (*data.coords.values(), *getattr(data, "data_vars", {}).values(), data):
        for key in keys:
            if holder.attrs.get(key) is not None and str(holder.attrs[key]):
                return str(holder.attrs[key])
    return None


def as_dataset(
    data: Any, row: str | None = None, col: str | None = None, no_data: Sequence[Any] = ()
) -> Any:
    """A raster as it is meant: decoded, without bounds, and in one piece across a seam."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    data = without_bounds(data)
    data = data.assign({name: decoded(values, no_data) for name, values in data.items()})
    geographic = (crs_of(data) or "").upper().startswith(("GEOGC", "EPSG:4326"))
    for position, name in enumerate(raster_axes(data, row, col)):
        axis = data[name]
        degrees = str(axis.attrs.get("units")) in _AXES["X"] or (geographic and position == 1)
        joined = across_seam(axis.values, name, degrees) if axis.ndim == 1 else axis.values
        if not np.array_equal(joined, axis.values) and axis.dtype.kind in "fi":
            data = data.assign_coords({name: (axis.dims, joined, axis.attrs)}).sortby(name)
    return data
