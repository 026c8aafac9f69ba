"""Tables, arrays and xarray objects as one table with a record for each cell."""

import sys
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .limits import require_cells

NORTH_NAMES = ("y", "lat", "latitude", "northing")
EAST_NAMES = ("x", "lon", "long", "lng", "longitude", "easting")
MAP_NAMES = (*NORTH_NAMES, *EAST_NAMES)
ROW_NAMES, COL_NAMES = ("row", "rows"), ("col", "cols", "column", "columns")
# The usual names of the two axes, the most trusted first.
_PAIRS = [
    (ROW_NAMES, COL_NAMES),
    (ROW_NAMES, ("range", "bed")),
    (("range", "bed"), COL_NAMES),
    (("range",), ("bed",)),
    (NORTH_NAMES, EAST_NAMES),
]


def usual_axes(
    columns: Iterable[Any], row: str | None = None, col: str | None = None
) -> tuple[str, str] | None:
    """The columns that go by the usual names of a grid's axes, whatever their case."""
    names = [str(column) for column in columns]

    def find(given: str | None, usual: tuple[str, ...], other: str | None) -> str | None:
        if given is not None:
            return given
        found = [n for want in usual for n in names if n.strip().lower() == want and n != other]
        return next((n for n in found if n.islower()), found[0]) if found else None

    for rows, cols in _PAIRS:
        first, second = find(row, rows, col), find(col, cols, row)
        if first is not None and second is not None:
            return first, second
    return None


def require_axes(columns: Iterable[Any], row: str | None, col: str | None) -> tuple[str, str]:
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


def as_table(
    data: Any, row: str | None = None, col: str | None = None
) -> tuple[pd.DataFrame, str, str]:
    """The data as a table, with the names of its two coordinate columns."""
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset):
        return _from_xarray(data, row, col)
    if isinstance(data, str | PurePath):
        raise InputError(f"Expected data but got the path {str(data)!r}. Pass cb.read(path).")
    if isinstance(data, Mapping) or hasattr(data, "to_pandas"):
        data = pd.DataFrame(data) if isinstance(data, Mapping) else data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        return matrix_table(data), "row", "col"
    table = data.rename(columns=str)
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index()
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].tolist()
        raise InputError(f"More than one column is called {repeated}. Rename them.")
    return table, *require_axes(table.columns, row, col)


def matrix_table(matrix: Any) -> pd.DataFrame:
    """Columns row and col, from 0, and value."""
    if len(shape := np.shape(matrix)) != 2:
        raise InputError(
            f"An array must have two dimensions, but its shape is {shape}. A series is "
            "series[None, :]; for several layers use a table with a site column."
        )
    require_cells(shape, "An array")
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("it is complex")
        values = np.ma.filled(np.ma.asarray(matrix).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The array is not numeric ({error}). Use NaN for a gap.") from None
    rows, cols = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"row": rows, "col": cols, "value": np.asarray(values).ravel()})


def raster_axes(data: Any, row: str | None = None, col: str | None = None) -> tuple[str, str]:
    """The two dimensions of an xarray object that span its grid."""
    dims = [str(dim) for dim in data.sizes]
    if row is None and col is None and usual_axes(dims) is None:
        long = dims if len(dims) == 2 else [dim for dim in dims if data.sizes[dim] > 1]
        if len(long) == 2:
            return long[0], long[1]
    return require_axes([*dims, *data.coords], row, col)


def _from_xarray(data: Any, row: str | None, col: str | None) -> tuple[pd.DataFrame, str, str]:
    names = raster_axes(data, row, col)
    crs = _crs(data)
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    axes = [data[name].dims[0] for name in names]
    data = data[[name for name, values in data.items() if set(axes) <= set(values.dims)]]
    if not data.data_vars:
        raise InputError(f"No variable spans both {names[0]!r} and {names[1]!r}.")
    data = data.squeeze([d for d, n in data.sizes.items() if n == 1 and d not in axes])
    data = data.drop_vars([name for name, values in data.coords.items() if not values.dims])
    order = [*(dim for dim in data.sizes if dim not in axes), *dict.fromkeys(axes)]
    require_cells(
        (int(np.prod([data.sizes[d] for d in order[:-1]])), data.sizes[order[-1]]), "A raster"
    )
    table = data.to_dataframe(order).reset_index().rename(columns=str)
    aliases = dict(zip(("row", "col"), names, strict=True))
    if len(data.data_vars) == 1:
        aliases["value"] = str(next(iter(data.data_vars)))
    table = table.assign(**{new: table[old] for new, old in aliases.items() if new not in table})
    descending = [name for name in names if table[name].iloc[0] > table[name].iloc[-1]]
    table.attrs = {"descending": descending} | ({"crs": crs} if crs else {})
    return table, *names


def _crs(data: Any) -> str | None:
    """The coordinate reference system, wherever rioxarray or the CF conventions put it."""
    variables = [*data.coords.values(), *getattr(data, "data_vars", {}).values()]
    for holder in (*variables, data):
        for key in ("crs_wkt", "spatial_ref", "crs"):
            if holder.attrs.get(key):
                return str(holder.attrs[key])
    return None
