"""Tables, arrays and xarray objects as one table with a record for each cell."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataWarning, InputError, warn
from ..aliases import Dataset
from ..axes import across_seam, choose_axes, rival_axes
from ..limits import require_cells
from ..names import usual_axes
from ..rasters.conventions import as_dataset, crs_of, raster_axes, rotation_of
from .summaries import summary_lines


def is_xarray(data: object) -> bool:
    """Whether this is a DataArray or a Dataset. The test does not import xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def as_table(
    data: Any,
    row: str | None = None,
    col: str | None = None,
    site: Sequence[str] = (),
    response: Sequence[str] = (),
) -> tuple[pd.DataFrame, str, str]:
    """The data as a table, with the names of its two coordinate columns.

    A column named in `response` is never taken for a coordinate.
    """
    if is_xarray(data):
        return raster_records(as_dataset(data, row, col), row, col)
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
    unfit = set(response)
    # The reader numbered the grid before it knew the formula, and may have taken the response.
    if unfit & set(table.attrs.get("coordinates", ())):
        unfit |= {"row", "col"}
    others = table[[name for name in table if name not in unfit]]
    if unfit & {row, col} or (usual_axes(table, row, col) and not usual_axes(others, row, col)):
        raise InputError(
            f"{response[0]!r} is the response, so it cannot be a coordinate too. Name the "
            "coordinates with row= and col= (--row, --col), when reading the file too."
        )
    names = choose_axes(others, row, col, site)
    # The reader has shown its own choice already.
    if "read_as" not in table.attrs and (rival := rival_axes(others, names, row, col, site)):
        warn(
            f"Rows are taken from {names[0]!r} and columns from {names[1]!r}, but {rival[0]!r} and "
            f"{rival[1]!r} would place the records too, with other neighbours. Say which are "
            "meant, with row= and col=.",
            DataWarning,
        )
    if (summaries := summary_lines(table, names, site)).any():
        warn(
            f"Records {table.index[summaries][:5].tolist()} are summaries, not plots, and are left "
            f"out ({summaries.sum():,} in all).",
            DataWarning,
        )
        table = table[~summaries].infer_objects()
    if {"row", "col"} <= unfit:
        table = table.drop(columns=["row", "col"])
        table.attrs = {key: v for key, v in table.attrs.items() if key != "coordinates"}
    if not site:
        table = table.assign(
            **{name: joined for name in names if (joined := _joined(table[name])) is not None}
        )
    return table, *names


def _joined(column: pd.Series) -> np.ndarray | None:
    """A column of longitudes without its jump at the seam. None if nothing needs to change."""
    values = column.to_numpy()
    joined = across_seam(values, str(column.name))
    return None if joined is values else joined


def matrix_table(matrix: Any) -> pd.DataFrame:
    """A matrix as a table with the columns row, col and value. Lines are counted from 0."""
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


def raster_records(
    data: Dataset, row: str | None, col: str | None
) -> tuple[pd.DataFrame, str, str]:
    """Do the work of `as_table` for a Dataset that `conventions.as_dataset` returned."""
    names = raster_axes(data, row, col)
    crs = crs_of(data)
    rotation = rotation_of(data)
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
    table.attrs |= {"transform": rotation} if rotation else {}
    return table, *names
