"""Which columns are a grid's coordinates, and where each of their values lies on its axis."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import DataWarning, InputError, warn
from .aliases import DataArray
from .limits import SPARSEST
from .names import EAST_NAMES, LONGITUDES, MAP_NAMES, NORTH_NAMES, axis_pairs, plain, usual_axes

# Coordinates may be rounded, by up to this share of their spacing.
_ROUNDING = 0.03
# Coarser rounding, to a number of decimals, is accepted only if there are this many lines, and
# if each step is this many units of the last decimal.
_FEWEST_ROUNDED = 8
_FEWEST_UNITS_A_STEP = 4
_MEND_RECORDS = "Mend those records, or round the coordinates to a regular grid."
# What the CF conventions call the axes of a map, as a standard_name or as units.
_DEGREES_EAST = ("longitude", "degrees_east", "degree_east", "degrees_E", "degree_E", "degreesE")
_DEGREES_NORTH = ("latitude", "degrees_north", "degree_north", "degrees_N", "degree_N", "degreesN")
_CF_MARKS = {
    "Y": {"Y", *_DEGREES_NORTH, "grid_latitude", "projection_y_coordinate"},
    "X": {"X", *_DEGREES_EAST, "grid_longitude", "projection_x_coordinate"},
}
_MAP_AXES = {
    "Y": (*NORTH_NAMES, "rlat", "yc", "north", "northings", "southnorth", "ydim", "utmy"),
    "X": (*EAST_NAMES, "rlon", "xc", "east", "eastings", "westeast", "xdim", "utmx"),
}


def _cf_marks(coordinate: DataArray) -> set[str]:
    return {str(coordinate.attrs.get(key)) for key in ("axis", "standard_name", "units")}


def compass_of(coordinate: DataArray) -> str | None:
    """Which axis of a map an xarray coordinate is, "Y" or "X", by its attributes or its name."""
    marked = [axis for axis, marks in _CF_MARKS.items() if marks & _cf_marks(coordinate)]
    name = plain(str(coordinate.name).partition(":")[0])  # HDF-EOS has "XDim:its_grid"
    named = [axis for axis, names in _MAP_AXES.items() if name in names]
    return next(iter(marked + named), None)


def is_longitude(coordinate: DataArray) -> bool:
    return plain(coordinate.name) in LONGITUDES or bool(_cf_marks(coordinate) & {*_DEGREES_EAST})


def require_axes(columns: Iterable[Any], row: str | None, col: str | None) -> tuple[str, str]:
    """The names of the likeliest row and column coordinates. Data with none are refused."""
    names = [str(column) for column in columns]
    axes = usual_axes(names, row, col)
    unknown = [name for name in (row, col) if name is not None and name not in names]
    if unknown or axes is None or axes[0] == axes[1]:
        fault = f"Unknown column {unknown[0]!r}" if unknown else "Found no row and col columns"
        raise InputError(
            f"{fault}: the data have {names[:30]}. Name the two coordinates with row= and col= "
            "(--row, --col). If the table is itself the grid, pass table.to_numpy(), or read it "
            'with layout="matrix".'
        )
    return axes


def _one_site(table: pd.DataFrame, site: Sequence[str]) -> pd.DataFrame:
    """A sample of the records of one site, large enough to judge the coordinates by."""
    sample = table.head(20_000)
    if site and set(site) <= set(table.columns):
        sizes = sample.groupby(list(site), observed=True).indices.values()
        sample = sample.iloc[max(sizes, key=len, default=slice(None))]
    return sample


def choose_axes(
    table: pd.DataFrame, row: str | None, col: str | None, site: Sequence[str] = ()
) -> tuple[str, str]:
    """Choose the two columns that hold the row and column coordinates.

    The pair with the likeliest names is taken, unless its values are plainly not coordinates: they
    are empty, not numbers, all one point, or nearly all distinct. Then the next plausible pair is
    taken, if there is one. A mistyped value must not change the choice.
    """
    first = require_axes(table.columns, row, col)
    pairs = list(axis_pairs(table.columns, row, col))
    if len(pairs) == 1:
        return first
    sample = _one_site(table, site)

    def plausible(pair: tuple[str, str]) -> bool:
        values = sample[list(pair)].apply(pd.to_numeric, errors="coerce").dropna()
        down, across = values.nunique()
        # Measurements are nearly all distinct, where coordinates repeat along each line.
        measured = min(down, across) > 2 and max(down, across) > 0.7 * len(values)
        return 2 * len(values) > len(sample) and down * across > 1 and not measured

    return next(filter(plausible, pairs), first)


def rival_axes(
    table: pd.DataFrame,
    chosen: tuple[str, str],
    row: str | None,
    col: str | None,
    site: Sequence[str] = (),
) -> tuple[str, str] | None:
    """Another pair of columns that could be the coordinates, or None.

    A rival holds plot numbers that also give each record a cell of its own, but that give it other
    neighbours than the `chosen` pair does.
    """
    for pair in axis_pairs(table.columns, row, col):
        others = [name for name in pair if name not in chosen]
        if not others or any(plain(name) in MAP_NAMES for name in others):
            continue
        sample = _one_site(table, site)[[*chosen, *others]]
        places = sample.apply(pd.to_numeric, errors="coerce").dropna()
        if 2 * len(places) <= len(sample) or places.duplicated(list(pair)).any():
            continue
        # A measurement that is called range has a line for nearly every record.
        lines = places.nunique()
        if lines[list(pair)].prod() > 2 * lines[list(chosen)].prod():
            continue
        # A column that rises or falls with a chosen one is the same axis under another name.
        likeness = places.corr("spearman").abs().loc[others, list(chosen)].max(axis=1)
        if (likeness < 1 - 1e-9).any():
            return pair
    return None


def tolerance(values: NDArray[Any], spacing: float) -> float:
    """How far a coordinate may lie from its line of an even grid.

    This allows for rounding, and also for single precision if the values seem to have been stored
    in it.
    """
    with np.errstate(over="ignore"):
        single = values.astype("float32")
    coarse = float(np.spacing(np.abs(single).max())) if (single == values).all() else 0.0
    return _ROUNDING * abs(spacing) + min(1.5 * coarse, 0.45 * abs(spacing))


def positions(values: NDArray[Any], name: str) -> NDArray[np.int64]:
    """The index of each value on an evenly spaced axis, counted from 0.

    Lines of the axis may be missing. Values that fit no even spacing are refused.
    """
    codes, distinct = pd.factorize(values, sort=True)
    distinct = distinct.astype(float) if distinct.dtype.kind == "f" else distinct
    gaps = np.diff(distinct).astype(float)
    if not len(gaps):
        return np.zeros(len(values), "int64")
    # Arithmetic leaves 0.1 + 0.2 beside 0.3.
    rounding = max(1e-6 * gaps.max(), 1e-12 * np.abs(distinct).max())
    real = gaps > (rounding if values.dtype.kind == "f" else 0)
    if not real.any():
        return np.zeros(len(values), "int64")
    smallest = real & (gaps < 1.25 * gaps[real].min())
    counted = np.minimum(np.rint(gaps / gaps[smallest].mean()), 2.0**40)
    usual = np.median(gaps[real])
    candidates = []  # Each is a guess at the number of steps in every gap.
    if 2 * smallest.sum() >= real.sum():
        candidates.append(counted)
    if tolerance(distinct, usual) > 2 * _ROUNDING * usual:
        # In single precision the smallest step may be far from the true one.
        candidates += [np.rint(gaps / usual), np.ones(len(gaps))]
    for steps in candidates:
        places = np.concatenate([[0], np.cumsum(steps)])
        spacing = (distinct[-1] - distinct[0]) / places[-1]
        if np.abs(distinct - distinct[0] - spacing * places).max() <= tolerance(distinct, spacing):
            return places.astype("int64")[codes]
    if values.dtype.kind == "i" and 2 * len(distinct) > distinct[-1] - distinct[0]:
        return values - distinct[0]
    odd = int(
        np.argmax(np.where(real, np.abs(gaps / usual - np.maximum(np.rint(gaps / usual), 1)), 0))
    )
    raise InputError(
        f"The coordinate {name!r} is not evenly spaced: its usual step is {usual:g}, but it goes "
        f"from {distinct[odd]:.10g} to {distinct[odd + 1]:.10g}. {_MEND_RECORDS}"
    )


def rounded_places(values: NDArray[Any]) -> NDArray[np.int64] | None:
    """The index of each line, if the values are an even grid rounded to decimals; else None."""
    from scipy.optimize import minimize_scalar

    order = np.argsort(values)
    lines = values[order].astype(float)
    if values.dtype.kind != "f" or len(lines) < _FEWEST_ROUNDED:
        return None
    noise = float(np.spacing(np.abs(values).max().astype("float32")))
    units = (10.0**-decimals for decimals in range(1, 7))
    unit = next((u for u in units if np.abs(lines - u * np.rint(lines / u)).max() <= noise), None)
    gaps = np.diff(lines)
    if unit is None or gaps.min() < (_FEWEST_UNITS_A_STEP - 0.5) * unit:
        return None
    places = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(gaps)))])
    if (np.diff(places) == 0).any():
        return None
    misfits = (lines - np.interp(places, places[[0, -1]], lines[[0, -1]])) / unit
    # The ends are rounded too, so the true grid may be tilted by a unit from the line through them.
    narrowest = minimize_scalar(
        lambda tilt: np.ptp(misfits - tilt * places / places[-1]), bounds=(-1.5, 1.5)
    )
    if narrowest.fun > 1.001 + 2 * min(noise / unit, 0.1):
        return None
    return places.astype("int64")[np.argsort(order)]


def line_places(values: NDArray[Any], name: str) -> NDArray[np.int64]:
    """The index of each of a raster's rows or columns on an evenly spaced axis.

    Unlike in `positions`, no value may repeat, and values that all fall are numbered from the
    largest, so that the raster keeps its direction.
    """
    if not np.isfinite(values).all():
        raise InputError(f"The coordinate {name!r} has a missing value. Mend or drop that line.")
    distinct = np.unique(values)
    if len(distinct) < len(values):
        raise InputError(f"The coordinate {name!r} repeats a value. Drop the repeated lines.")
    try:
        places = positions(values, name)
    except InputError as error:
        if (rounded := rounded_places(values)) is None:
            fault = str(error).removesuffix(_MEND_RECORDS)
            raise InputError(
                f"{fault}Resample the raster to an even grid, as with interp() or gdalwarp. If it "
                "is even, and its coordinates were rounded, give the exact ones with assign_coords."
            ) from None
        places = rounded
    if len(np.unique(places)) < len(places) or places.max() > SPARSEST * len(places):
        gaps = np.diff(distinct)
        raise InputError(
            f"The coordinate {name!r} is not evenly spaced: its steps run from {gaps.min():g} to "
            f"{gaps.max():g}. Mend it, or take the raster's distant parts one at a time."
        )
    return places.max() - places if (np.diff(places) < 0).all() else places


def across_seam(values: NDArray[Any], name: str, in_degrees: bool = False) -> NDArray[Any]:
    """Shift longitudes by 360 degrees, so that they do not jump at 0 or 180 degrees.

    Other coordinates are returned unchanged. `in_degrees` says that the values are longitudes,
    whatever their name.
    """
    if values.dtype.kind not in "fi" or not (in_degrees or plain(name) in LONGITUDES):
        return values
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or distinct[0] < -180.5 or distinct[-1] > 360.5:
        return values
    gaps = np.diff(distinct)
    outside = 360 - float(distinct[-1] - distinct[0])
    if outside < 0 or outside > 1.5 * max(gaps.max(), np.median(gaps)):
        return values
    if gaps.max() < 1.5 * np.median(gaps):
        warn(
            f"{name!r} goes all round the globe, but the field does not: its first and last "
            "longitudes are treated as far apart. Put the seam where it matters least.",
            DataWarning,
        )
    if gaps.max() < 1.5 * max(outside, np.median(gaps)):
        return values
    # Longitudes given from 0 to 360 run on below 0. Those given from -180 to 180 run on past 180.
    east = values > distinct[gaps.argmax()]
    return values - 360 * east if distinct[0] >= 0 else values + 360 * ~east
