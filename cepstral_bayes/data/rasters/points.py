"""Scattered points, or a table of cells, as a raster."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...errors import DataWarning, InputError, warn
from ..aliases import DataArray
from ..axes import across_seam, require_axes
from ..grid import locate
from ..limits import require_cells
from ..names import EAST_NAMES, MAP_NAMES, plain
from ..tables.records import as_table
from .placement import over_map_coordinates, placed_by_attrs
from .projections import in_degrees


def _response(table: pd.DataFrame, places: Iterable[str], variable: str | None) -> str:
    """The name of the column of values: `variable`, "value", or the only numeric one."""
    places = {*places, "row", "col", *table.attrs.get("coordinates", ())}
    if "transform" in table.attrs:
        places |= {"xc", "yc"}
    names = [
        n
        for n in table
        if n not in places and plain(n) not in MAP_NAMES and table[n].dtype.kind in "fiu"
    ]
    if variable not in names and (
        variable is not None or (len(names) != 1 and "value" not in names)
    ):
        raise InputError(f"Choose one of the numeric columns {names} with variable= (--variable).")
    return variable or ("value" if "value" in names else names[0])


def _across_the_date_line(table: pd.DataFrame, crs: object) -> pd.DataFrame:
    """Join the eastward coordinates across the date line, if the CRS makes them longitudes."""
    crs = crs or table.attrs.get("crs")
    if not (crs and in_degrees(str(crs))):
        return table
    eastward = [name for name in table if plain(name) in EAST_NAMES]
    return table.assign(**{n: across_seam(table[n].to_numpy(), n, True) for n in eastward})


def gridded(table: pd.DataFrame, variable: str | None, crs: object = None) -> DataArray:
    """Make a raster of records that lie on a grid, over their map coordinates if they have any."""
    import xarray as xr

    table = _across_the_date_line(table, crs)
    try:
        table, row, col = as_table(table)
        grid = locate(table, row, col)
    except InputError as error:
        raise InputError(
            f"{error} If these are scattered points, give cell_size= (--cell-size)."
        ) from None
    name = _response(table, (row, col), variable)
    image = xr.DataArray(grid.scatter(table[name]), grid.coords, ("row", "col"), name, grid.attrs)
    return over_map_coordinates(placed_by_attrs(image), ("row", "col"))[0]


def averaged_into_cells(
    points: pd.DataFrame, size: float, variable: str | None, crs: object = None
) -> DataArray:
    """Make a raster by averaging the points in square cells of side `size`.

    North is up. The cells' edges are multiples of `size`, so that two such rasters match.
    """
    import xarray as xr

    if not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
        raise InputError(
            f"cell_size must be a positive number, in the coordinates' units; got {size!r}."
        )
    points = _across_the_date_line(points, crs)
    on_map = [name for name in points if plain(name) in MAP_NAMES]
    north, east = require_axes(on_map if len(on_map) > 1 else points.columns, None, None)
    name = _response(points, (north, east), variable)
    numbers = points[[north, east, name]].apply(pd.to_numeric, errors="coerce").astype(float)
    if (unplaced := ~np.isfinite(numbers[[north, east]]).all(axis=1)).any():
        warn(f"{unplaced.sum():,} points have no place, and are left out.", DataWarning)
    y, x, values = numbers[~unplaced].dropna().to_numpy().T
    if not len(values):
        raise InputError(f"No point has both a place and a value of {name!r}.")
    rows, cols = (np.floor(v / size + 1e-9).astype("int64") for v in (y, across_seam(x, east)))
    shape = int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1
    require_cells(shape, f"At a cell size of {size:g}, a grid", "Choose a larger cell_size.")
    cells = (rows.max() - rows) * shape[1] + cols - cols.min()
    sums, counts = (
        np.bincount(cells, w, shape[0] * shape[1]).reshape(shape) for w in (values, None)
    )
    coords = {
        north: (rows.max() - np.arange(shape[0]) + 0.5) * size,
        east: (cols.min() + np.arange(shape[1]) + 0.5) * size,
    }
    attrs = {"crs": points.attrs["crs"]} if "crs" in points.attrs else {}
    return xr.DataArray(sums / np.where(counts, counts, np.nan), coords, list(coords), name, attrs)
