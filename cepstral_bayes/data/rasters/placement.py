"""Where a raster's cells lie on the map. Reading, filling, predicting and writing all ask here.

Coordinates are trusted over a stored transform, which is wrong after a crop, a stride or a flip.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataWarning, InputError, warn
from ..aliases import DataArray, SameXarray, XarrayObject
from ..axes import across_seam, compass_of, is_longitude, rounded_places, tolerance
from .projections import (
    as_wkt,
    crs_of,
    has_whole_crs,
    in_degrees,
    mapping_of,
    parsed,
    same_crs,
    with_mapping,
)

Axes = tuple[str, str]  # the dimensions along which y and x change

# rioxarray's names for the map coordinates of a rotated grid's cells.
_CENTRES = ("xc", "yc")
_METRES_IN = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 0.01),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet", "international_foot"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet", "us_ft", "ftus", "foot_us"), 1200 / 3937),
}
_RADIANS_IN = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("urad", "microrad", "microradian", "microradians"), 1e-6),
    **dict.fromkeys(("deg", "degree", "degrees"), np.pi / 180),
}
_NO_UNITS = ("", "1", "none", "unknown")


class Transform(NamedTuple):
    """The affine map from a place in the array to the map, with its numbers in GDAL's order.

    The point that lies r rows and c columns from the outer corner of the first cell is at

        (x + x_per_col c + x_per_row r,  y + y_per_col c + y_per_row r)
    """

    x: float
    x_per_col: float
    x_per_row: float
    y: float
    y_per_col: float
    y_per_row: float

    @property
    def rotated(self) -> bool:
        return bool(self.x_per_row or self.y_per_col)

    def centre(self, row: Any, col: Any) -> tuple[Any, Any]:
        """The x and y of a cell's centre."""
        row = row + 0.5
        col = col + 0.5
        return (
            self.x + self.x_per_row * row + self.x_per_col * col,
            self.y + self.y_per_row * row + self.y_per_col * col,
        )

    def of_lines(self, rows: np.ndarray, cols: np.ndarray) -> "Transform":
        """The transform of a grid that is made of these evenly spaced rows and columns."""
        down, across = (lines[1] - lines[0] if len(lines) > 1 else 1 for lines in (rows, cols))
        x, y = self.centre(rows[0] - down / 2, cols[0] - across / 2)
        return Transform(
            *(x, self.x_per_col * across, self.x_per_row * down),
            *(y, self.y_per_col * across, self.y_per_row * down),
        )

    def transposed(self) -> "Transform":
        return Transform(
            self.x, self.x_per_row, self.x_per_col, self.y, self.y_per_row, self.y_per_col
        )

    def __str__(self) -> str:
        return " ".join(repr(float(number)) for number in self)


_IDENTITY = Transform(0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


def _declared_transform(data: XarrayObject) -> Transform | None:
    stored = mapping_of(data).get("GeoTransform", data.attrs.get("GeoTransform", ()))
    try:
        return Transform(*map(float, stored.split() if isinstance(stored, str) else stored))
    except (TypeError, ValueError):
        return None


def stored_transform(data: XarrayObject) -> Transform | None:
    """The transform in the grid mapping. It may be out of date until `georeferenced` is called."""
    transform = _declared_transform(data)
    # GDAL gives the identity for a raster that has no transform.
    return None if transform == _IDENTITY else transform


def has_control_points(data: XarrayObject) -> bool:
    """Whether the raster is placed only by ground control points or rational polynomials."""
    return bool({"gcps", "rpcs"} & set(mapping_of(data))) and stored_transform(data) is None


def has_coordinates(data: XarrayObject, axes: Axes) -> bool:
    """Whether both axes have numeric coordinates."""
    return all(axis in data.coords and data[axis].dtype.kind in "fiu" for axis in axes)


def _even_step(values: np.ndarray) -> float | None:
    """The step between the values if they are evenly spaced, up to rounding; else None."""
    values = np.asarray(values, float)
    step = (values[-1] - values[0]) / (len(values) - 1)
    error = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if step and error <= tolerance(values, step):
        return float(step)
    places = rounded_places(values)
    in_order = places is not None and (np.abs(np.diff(places)) == 1).all()
    return float(step) if in_order else None


def _units(coordinate: DataArray) -> str:
    return str(coordinate.attrs.get("units", "")).strip().lower()


def _size(units: str, sizes: dict[str, float]) -> float | None:
    """The size of a unit such as "km" or "100 km". None if its name is not in `sizes`."""
    parts = re.fullmatch(r"(?P<count>\d+\.?\d*(?:e[-+]?\d+)?)?[\s*]*(?P<unit>.*)", units, re.DOTALL)
    if parts is None or (name := re.sub(r"[\s-]+", "_", parts["unit"])) not in sizes:
        return None
    return float(parts["count"] or 1) * sizes[name]


def _conversion(coordinate: DataArray, crs: str) -> float | None:
    """The factor from a coordinate's own units to those of the CRS, if there is a sure one."""
    units = _units(coordinate)
    crs_axis = parsed(crs).axis_info[0]
    if units in (*_NO_UNITS, crs_axis.unit_name.lower()):
        return 1.0
    size = radians = _size(units, _RADIANS_IN)
    if not in_degrees(crs):
        size = _size(units, _METRES_IN)
        if radians:  # a geostationary satellite's scanning angles
            size = radians * parsed(crs).to_cf().get("perspective_point_height", 0)
        elif size == 1 and crs_axis.unit_conversion_factor != 1:
            return None  # "m" is often written without a thought for a CRS in feet
    return float(size / crs_axis.unit_conversion_factor) if size else None


def _to_crs_units(coordinate: DataArray, crs: str | None) -> float:
    """The factor from a coordinate's own units, such as km, to those of the CRS."""
    if crs is None or not (parsed(crs).is_projected or in_degrees(crs)):
        return 1.0
    factor = _conversion(coordinate, crs) or 1.0
    # "ft" is written for either kind of foot, and the CRS knows which.
    return 1.0 if abs(factor - 1) < 1e-4 else factor


def _warn_of_unknown_units(data: XarrayObject, axes: Axes, crs: str) -> None:
    if not (has_coordinates(data, axes) and parsed(crs).is_projected):
        return
    unknown = [axis for axis in axes if _conversion(data[axis], crs) is None]
    # Attributes outlive a change of CRS, and numbers this large are not degrees.
    if max(np.abs(data[axis].values).max(initial=0) for axis in axes) > 360:
        unknown = [axis for axis in unknown if not _units(data[axis]).startswith("deg")]
    if unknown:
        warn(
            f"The coordinate {unknown[0]!r} is in {data[unknown[0]].attrs['units']!r}, but is "
            f"taken to be in the CRS's own unit, the {parsed(crs).axis_info[0].unit_name}. If it "
            "is not, the results are misplaced: convert the coordinates. Either way, delete "
            "their units attribute.",
            DataWarning,
        )


def _warn_of_lost_place(data: XarrayObject, axes: Axes) -> None:
    """Warn if the coordinates only count cells, although the raster has a CRS.

    GDAL gives the identity when it finds no transform, and rioxarray makes coordinates from that.
    """
    if _declared_transform(data) != _IDENTITY or has_control_points(data):
        return
    if has_coordinates(data, axes) and all(
        ((data[axis].values % 1 == 0.5) & (data[axis].values > 0)).all() for axis in axes
    ):
        warn(
            "The raster has a CRS, but GDAL found no transform, so its coordinates only count its "
            "cells and the results are misplaced. Pass a netCDF file by its path, or open it with "
            "xarray.open_dataset; give any other raster its map coordinates.",
            DataWarning,
        )


def _from_coordinates(data: XarrayObject, axes: Axes, crs: str | None) -> Transform | None:
    """The transform that the coordinates imply, or None if they are not evenly spaced."""
    y, x = (data[axis].values.astype(float) * _to_crs_units(data[axis], crs) for axis in axes)
    projected = crs is not None and parsed(crs).is_projected
    if in_degrees(crs) or (is_longitude(data[axes[1]]) and not projected):
        x = np.unwrap(x, period=360)
    down, across = (_even_step(values) if len(values) > 1 else 0.0 for values in (y, x))
    if down is None or across is None:
        return None
    # A single line has no step of its own: it takes the stored one, or else its cells are square.
    stored = stored_transform(data)
    side = abs(down or across) or 1.0
    down = down or (stored.y_per_row if stored else -side)
    across = across or (stored.x_per_col if stored else side)
    return Transform(x[0] - across / 2, across, 0.0, y[0] - down / 2, 0.0, down)


def _rotated(data: XarrayObject, axes: Axes, stored: Transform) -> Transform:
    """The stored transform of a rotated grid, adjusted to the rows and columns that remain."""
    if all(name in data.coords and set(data[name].dims) == set(axes) for name in _CENTRES):
        steps = [[stored.x_per_col, stored.x_per_row], [stored.y_per_col, stored.y_per_row]]
        lines = []
        for other in axes[::-1]:
            x, y = (data[name].isel({other: 0}).values for name in _CENTRES)
            lines.append(np.linalg.solve(steps, [x - stored.x, y - stored.y]) - 0.5)
        # Each edge runs along the stored grid's rows, or along its columns if it was transposed.
        (cols_down, rows_down), (cols_across, rows_across) = lines
        rows = rows_down
        cols = cols_across
        if max(np.ptp(cols_down), np.ptp(rows_across)) > 0.01:
            stored = stored.transposed()
            rows = cols_down
            cols = rows_across
    elif has_coordinates(data, axes) and stored.x_per_col and stored.y_per_row:
        # GDAL writes netCDF upside down, over the coordinates that the grid would have unrotated.
        rows = (data[axes[0]].values - stored.y) / stored.y_per_row - 0.5
        cols = (data[axes[1]].values - stored.x) / stored.x_per_col - 0.5
        if not all(np.allclose(lines, np.rint(lines), 0, 1e-3) for lines in (rows, cols)):
            return stored
    elif has_coordinates(data, axes) and any(data.indexes[a].has_duplicates for a in axes):
        raise InputError(
            "The grid is turned by a right angle, and its coordinates do not say which way its "
            "rows run. Convert it to GeoTIFF with gdal_translate, or warp it with gdalwarp."
        )
    else:
        return stored
    rows = np.round(rows, 6)
    cols = np.round(cols, 6)
    if not all(len(lines) == 1 or _even_step(lines) for lines in (rows, cols)):
        raise InputError(
            "The grid is rotated, and its rows or columns are no longer evenly spaced. Select "
            "them with slices, and make unwanted cells NaN."
        )
    return stored.of_lines(rows, cols)


def _transform(data: XarrayObject, axes: Axes, crs: str | None) -> Transform | None:
    stored = stored_transform(data)
    if stored and stored.rotated:
        return _rotated(data, axes, stored)
    return _from_coordinates(data, axes, crs) if has_coordinates(data, axes) else stored


def transform_of(data: XarrayObject, axes: Axes) -> Transform | None:
    """The raster's true transform, in the units of its CRS.

    It is None if the cells are not known to lie on an even grid.
    """
    return _transform(data, axes, crs_of(data))


def _with_centres(data: SameXarray, axes: Axes, transform: Transform) -> SameXarray:
    """Add the map coordinates of the cells if they are missing, so that a crop keeps its place."""
    import xarray as xr

    rows, cols = (xr.Variable(axis, np.arange(data.sizes[axis])) for axis in axes)
    if not transform.rotated:
        x, _ = transform.centre(0, cols)
        _, y = transform.centre(rows, 0)
        return data if has_coordinates(data, axes) else data.assign_coords({axes[0]: y, axes[1]: x})
    if all(name in data.coords for name in _CENTRES):
        return data
    if is_chunked(data):
        rows = rows.chunk(1024)
        cols = cols.chunk(1024)
    return data.assign_coords(dict(zip(_CENTRES, transform.centre(rows, cols), strict=True)))


def is_chunked(data: Any) -> bool:
    """Whether any variable is chunked. Unlike `Dataset.chunks`, this allows unequal chunks."""
    variables = data.variables if hasattr(data, "data_vars") else {**data.coords, None: data}
    return any(variable.chunks for variable in variables.values())


def _own_crs(data: XarrayObject, axes: Axes) -> str | None:
    """The CRS that the raster declares. It is refused if CF and GDAL would read it differently."""
    crs = crs_of(data)
    mapping = mapping_of(data)
    shifted = any(np.any(mapping.get(key, 0)) for key in ("false_easting", "false_northing"))
    units = _units(data[axes[1]])
    if shifted and not has_whole_crs(mapping) and _size(units, _METRES_IN) not in (None, 1):
        raise InputError(
            f"The coordinates are in {units}, and the grid mapping has a false easting or "
            f"northing, which CF takes to be in {units} and GDAL in metres. Give cb.fill the CRS "
            "with crs= (--crs), or declare it with rio.write_crs."
        )
    return crs


def georeferenced(data: SameXarray, axes: Axes, crs: Any = None, strict: bool = True) -> SameXarray:
    """Put the CRS and the true transform in one grid mapping, where CF and GDAL look for them.

    `crs` is for a raster that has none. A CRS of its own that cannot be read is refused if
    `strict`, and otherwise left out with a warning.
    """
    mapping = mapping_of(data)
    declared = None
    try:
        declared = _own_crs(data, axes)
    except InputError as error:
        if strict and crs is None:
            raise
        if crs is None:
            warn(f"The results will have no CRS. {error}", DataWarning)
        mapping = {key: mapping[key] for key in ("gcps", "rpcs") if key in mapping}
    if crs is not None:
        crs = crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs)
        if not same_crs(declared or crs, crs):
            raise InputError(
                f"crs= is for data that have none, but the raster's is {parsed(declared).name!r}. "
                "Leave it out. To move the raster to another CRS, use rio.reproject; to correct "
                "a wrong one, rio.write_crs."
            )
    crs = declared or crs
    transform = _transform(data, axes, crs)
    mapping.pop("GeoTransform", None)
    if crs:
        _warn_of_unknown_units(data, axes, crs)
        _warn_of_lost_place(data, axes)
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), as_wkt(crs))
    if transform and transform != _IDENTITY and (crs or stored_transform(data)):
        mapping["GeoTransform"] = str(transform)
        data = _with_centres(data, axes, transform)
    return with_mapping(data, mapping)


def in_crs_units(data: SameXarray, axes: Axes) -> SameXarray:
    """Convert the coordinates to the units of the CRS, for readers that know only the CRS."""
    crs = crs_of(data)
    for axis in axes if crs and has_coordinates(data, axes) else ():
        if (factor := _to_crs_units(data[axis], crs)) != 1:
            attrs = data[axis].attrs | {"units": parsed(crs).axis_info[0].unit_name}
            values = data[axis].values.astype(float) * factor
            data = data.assign_coords({axis: (axis, values, attrs)})
    return data


def joined_across_seam(data: XarrayObject, name: str, eastward: bool) -> np.ndarray:
    """A coordinate's values, made to run on across the date line if they are longitudes."""
    degrees = is_longitude(data[name]) or (eastward and in_degrees(crs_of(data)))
    return across_seam(data[name].values, name, degrees)


def over_map_coordinates(data: SameXarray, axes: Axes) -> tuple[SameXarray, Axes]:
    """Make map coordinates the dimensions, in place of line numbers such as "row" and "col".

    Returns the raster and its axes, both unchanged if it has no such coordinates.
    """
    stored = stored_transform(data)
    if all(compass_of(data[axis]) for axis in axes) and has_coordinates(data, axes):
        return data, axes
    if stored and stored.rotated:
        return data, axes
    along = {
        str(name): values
        for name, values in data.coords.items()
        if values.ndim == 1 and values.dims[0] in axes and name not in axes
        if values.dtype.kind in "fiu"
    }
    by_compass = {compass_of(values): name for name, values in along.items()}
    if "Y" in by_compass and "X" in by_compass:
        names = [by_compass["Y"], by_compass["X"]]
    elif axes == ("row", "col") and mapping_of(data):
        # The raster that this was made from had axes of other names.
        names = [name for axis in axes for name in along if along[name].dims == (axis,)]
    else:
        return data, axes
    swaps = {along[name].dims[0]: name for name in names}
    if len(names) != 2 or len(swaps) != 2:
        return data, axes
    return data.swap_dims(swaps), (names[0], names[1])


def placed_by_attrs(data: SameXarray) -> SameXarray:
    """Give a result over "row" and "col" the grid mapping that its table's `attrs` describe."""
    attrs = dict(data.attrs)
    mapping = {"crs_wkt": attrs["crs"]} if "crs" in attrs else {}
    if numbers := attrs.pop("transform", None):
        rows = data["row"].values
        cols = data["col"].values
        # The transform is that of row 0, col 0, whichever lines were since dropped or added.
        transform = Transform(*numbers).of_lines(-rows if rows[0] > rows[-1] else rows, cols)
        mapping["GeoTransform"] = str(transform)
        data = _with_centres(data, ("row", "col"), transform)
    data = data.assign_coords(spatial_ref=((), 0, mapping)) if mapping else data.copy(deep=False)
    data.attrs = attrs
    return data
