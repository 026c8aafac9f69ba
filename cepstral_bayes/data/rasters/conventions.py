"""Which parts of an xarray object are its raster, by the CF conventions and by GDAL's.

`packing` gives the values their meaning, and `placement` the cells their places.
"""

import sys
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ...errors import DataWarning, warn
from ..aliases import Dataset, SameXarray, XarrayObject
from ..axes import compass_of, require_axes
from ..names import plain, usual_axes
from .packing import decoded
from .placement import (
    Axes,
    georeferenced,
    has_control_points,
    has_coordinates,
    in_crs_units,
    joined_across_seam,
    over_map_coordinates,
    stored_transform,
)
from .projections import crs_of, mapping_name, mapping_of, with_mapping
from .sources import without_alpha

__all__ = [
    "as_dataset",
    "crs_of",
    "raster_axes",
    "rotation_of",
    "with_compass",
    "with_unpacked_coordinates",
    "without_bounds",
]


def without_bounds(data: Dataset) -> Dataset:
    """The Dataset with only true data as its variables.

    The corners of cells are dropped, and variables that are coordinates are marked as such.
    """
    corners = set()
    coordinates = set()
    for variable in data.variables.values():
        for holder in (variable.attrs, variable.encoding):
            corners |= {str(holder[key]) for key in ("bounds", "climatology") if key in holder}
        coordinates |= set(str(variable.attrs.get("coordinates", "")).split())
    data = data.drop_vars(
        [n for n in data.variables if n in corners or str(n).endswith(("bnds", "bounds"))]
    )
    data = data.set_coords([name for name in data.data_vars if name in coordinates])
    # Joining files along time gives the grid mapping that dimension too.
    if (name := mapping_name(data)) and data[name].ndim:
        data = data.drop_vars(name).assign_coords({name: ((), 0, data[name].attrs)})
    return data


def with_unpacked_coordinates(data: SameXarray) -> SameXarray:
    """Apply the scale and offset of the coordinates of an object opened without decoding."""
    import xarray as xr

    packed = {
        name: values.variable
        for name, values in data.coords.items()
        if {"scale_factor", "add_offset"} & set(values.attrs)
    }
    if not packed:
        return data
    unpacked = xr.decode_cf(xr.Dataset(coords=packed), decode_times=False, decode_timedelta=False)
    return data.assign_coords({name: unpacked[name].variable for name in packed})


def _axes_by_rioxarray(data: Any) -> Axes | None:
    """The y and x dimensions that `rio.set_spatial_dims` named, if it was called.

    rioxarray remembers them on this object alone, so call this before any operation on it.
    """
    if (rioxarray := sys.modules.get("rioxarray")) is None:
        return None
    try:
        return data.rio.y_dim, data.rio.x_dim
    except rioxarray.exceptions.MissingSpatialDimensionError:
        return None


def _axes_by_initials(data: Any) -> Axes | None:
    """The dimensions N and E, if both exist. Only as a pair do they mean north and east."""
    dims = {plain(dim): dim for dim in data.dims}
    return (dims["n"], dims["e"]) if {"n", "e"} <= set(dims) else None


def _axes_by_transform(data: Any) -> Axes | None:
    """The only two dimensions whose coordinates are rows and columns of the stored transform."""
    stored = stored_transform(data)
    if stored is None or stored.rotated or not (stored.x_per_col and stored.y_per_row):
        return None

    def are_lines(dim: str, corner: float, step: float) -> bool:
        lines = (data[dim].values - corner) / step - 0.5
        return bool(np.allclose(lines, np.abs(np.rint(lines)), 0, 0.01))

    fitting = [
        (y, x)
        for y, x in permutations(data.dims, 2)
        if has_coordinates(data, (y, x))
        and are_lines(y, stored.y, stored.y_per_row)
        and are_lines(x, stored.x, stored.x_per_col)
    ]
    return fitting[0] if len(fitting) == 1 else None


def with_compass(data: Any) -> Any:
    """Mark the y and x axes as such, if something other than their names tells them apart."""
    if usual_axes(data.dims) or any(compass_of(data[dim]) for dim in data.dims):
        return data
    axes = _axes_by_rioxarray(data) or _axes_by_initials(data) or _axes_by_transform(data)
    if axes is None:
        return data
    if not has_coordinates(data, axes):  # there is nothing to mark, so their order must tell
        return data.transpose(..., *axes)
    marked = {a: data[a].assign_attrs(axis=mark) for a, mark in zip(axes, "YX", strict=True)}
    return data.assign_coords({axis: values.variable for axis, values in marked.items()})


def warn_of_unknown_compass(data: XarrayObject, axes: Axes) -> None:
    """Warn if a raster is to be put on a map, and only the order of its axes says which is x."""
    known = usual_axes(axes) or any(compass_of(data[axis]) for axis in axes)
    if known or not has_coordinates(data, axes) or not crs_of(data) or rotation_of(data):
        return
    warn(
        f"Nothing says which of {axes[0]!r} and {axes[1]!r} runs east, so {axes[0]!r} is taken as "
        f"y and {axes[1]!r} as x. Rename them y and x, or use rio.set_spatial_dims.",
        DataWarning,
    )


def raster_axes(
    data: XarrayObject, row: str | None = None, col: str | None = None
) -> tuple[str, str]:
    """The two dimensions of an xarray object that span its grid."""
    dims = [str(dim) for dim in data.sizes]
    if row is None and col is None and usual_axes(dims) is None:
        marked = {compass_of(data[dim]): dim for dim in dims}
        if "Y" in marked and "X" in marked:
            return marked["Y"], marked["X"]
        long = dims if len(dims) == 2 else [dim for dim in dims if data.sizes[dim] > 1]
        if len(long) == 2:
            transposed = marked.get("X") == long[0] or marked.get("Y") == long[1]
            return (long[1], long[0]) if transposed else (long[0], long[1])
        # A curved grid has latitudes over both of its dimensions.
        if (pair := usual_axes(data.coords)) and data[pair[0]].ndim == 2:
            return str(data[pair[0]].dims[0]), str(data[pair[0]].dims[1])
    return require_axes([*dims, *data.coords], row, col)


def rotation_of(data: XarrayObject) -> list[float] | None:
    """The six numbers of the transform if the grid is rotated on the map, and otherwise None.

    `data` must be as `as_dataset` returns it.
    """
    transform = stored_transform(data)
    return list(transform) if transform and transform.rotated else None


def _placed_for_a_table(data: Dataset, axes: Axes) -> Dataset:
    """Describe the raster's place by only what a table holds: a CRS, coordinates and a rotation.

    A raster that these cannot place loses its CRS.
    """
    swapped = compass_of(data[axes[0]]) == "X" or compass_of(data[axes[1]]) == "Y"
    on_map = (axes[1], axes[0]) if swapped else axes
    data = in_crs_units(georeferenced(data, on_map, strict=False), on_map)
    transform = stored_transform(data)
    if transform and transform.rotated:
        # Its lines are numbered from 0, as the transform counts them.
        data = data.drop_vars(axes, errors="ignore")
        turned = transform.transposed() if swapped else transform
        return with_mapping(data, mapping_of(data) | {"GeoTransform": str(turned)})
    if has_control_points(data):
        warn(
            "The raster is placed by control points, which predictions do not keep: they will "
            "have no CRS. To place them, warp it to a grid first, as with rio.reproject.",
            DataWarning,
        )
    return data if has_coordinates(*over_map_coordinates(data, on_map)) else with_mapping(data, {})


def as_dataset(
    data: Any, row: str | None = None, col: str | None = None, no_data: Sequence[Any] = ()
) -> Dataset:
    """A raster as a Dataset that is decoded, georeferenced, and in one piece across a seam."""
    data = without_alpha(with_compass(data))
    if not hasattr(data, "data_vars"):
        if "grid_mapping" in data.attrs and mapping_name(data) is None:
            # Only as a DataArray can it be told to have left its grid mapping behind.
            data = georeferenced(data, raster_axes(data, row, col), strict=False)
        data = data.to_dataset(name="value" if data.name is None else data.name)
    data = with_unpacked_coordinates(without_bounds(data))
    gridded = {name: values for name, values in data.items() if values.ndim >= 2}
    data = data.assign({name: decoded(v, no_data).variable for name, v in gridded.items()})
    names = raster_axes(data, row, col)
    first, second = (str(data[name].dims[0]) for name in names)
    if first != second:
        data = _placed_for_a_table(data, (first, second))
    for name in names:
        axis = data[name]
        if axis.ndim == 1 and axis.dtype.kind in "fi":
            eastward = (compass_of(axis) or "YX"[names.index(name)]) == "X"
            joined = joined_across_seam(data, name, eastward)
            if not np.array_equal(joined, axis.values):
                data = data.assign_coords({name: (axis.dims, joined, axis.attrs)}).sortby(name)
    return data
