"""Reading .npy, netCDF, Zarr, GeoTIFF and ESRI ASCII rasters."""

import contextlib
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .axes import positions
from .conventions import as_dataset, raster_axes, without_bounds
from .limits import require_cells
from .numbers import convert, without_no_data
from .options import Options, option, optional
from .tables import matrix_table, raster_records

_ESRI_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)", re.IGNORECASE
)


def _screened(table: pd.DataFrame, names: Any, options: Options) -> pd.DataFrame:
    def where(i: int) -> str:
        return f"row {table['row'].iloc[i]}, col {table['col'].iloc[i]}"

    numeric = [name for name in names if table[name].dtype.kind in "fiu"]
    return table.assign(
        **{
            name: without_no_data(table[name].to_numpy(dtype=float), name, where, options)
            for name in numeric
        }
    )


def _band(count: int, what: str, options: Options) -> int:
    """The position of the one layer to read."""
    if count > 1 and options.band is None:
        raise InputError(
            f"The file has {count} {what}. Choose one, counting from 1, as in {option('band', 1)}."
        )
    if options.band is not None and not 1 <= options.band <= count:
        raise InputError(f"band must be from 1 to {count}; got {options.band}.")
    return (options.band or 1) - 1


def read_npy(path: Path, options: Options) -> pd.DataFrame:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    options.notes.append("a NumPy array")
    if array.dtype.names:
        return pd.DataFrame(np.array(array).ravel())
    if array.ndim == 3:
        axis = 2 if array.shape[2] < array.shape[0] else 0
        array = np.moveaxis(array, axis, 0)[
            _band(array.shape[axis], f"bands along axis {axis}", options)
        ]
    return _screened(matrix_table(array[None] if array.ndim == 1 else array), ["value"], options)


def open_stack(path: Path, kind: str, times: bool = True) -> Any:
    """A netCDF, Zarr or GeoTIFF file as an xarray Dataset, not yet loaded."""
    import xarray as xr

    if kind == "GeoTIFF":
        rioxarray = optional("rioxarray", "raster", "Reading GeoTIFF")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Dataset has no geotransform")
            opened = rioxarray.open_rasterio(path, mask_and_scale=True)
        data = opened.to_dataset(name="value")
        data.set_close(opened.close)
        return data
    how: dict[str, Any] = {"decode_timedelta": False}
    if kind == "Zarr":
        optional("zarr", "zarr", "Reading Zarr")
        how |= {"engine": "zarr", "consolidated": False}
    with contextlib.suppress(ValueError):  # a calendar that needs cftime stays as numbers
        return xr.open_dataset(path, decode_times=times, **how)
    return xr.open_dataset(path, decode_times=False, **how)


def open_raster(path: Path, kind: str, options: Options) -> Any:
    """One layer of such a file. It is chosen by its number, so no calendar need be understood."""
    data = open_stack(path, kind, times=False)
    opened, data = data, without_bounds(data)
    layers = [name for name, values in data.items() if values.ndim >= 2]
    if (options.variable is not None and options.variable not in layers) or not layers:
        raise InputError(
            f"{path.name} has no gridded variable {options.variable or 'at all'!r}; it has "
            f"{layers}."
        )
    unwanted = [
        name
        for name, values in data.items()
        if values.ndim and name not in ([options.variable] if options.variable else layers)
    ]
    data = data.drop_vars(unwanted)
    data = data.drop_dims(
        [dim for dim in data.dims if not any(dim in values.dims for values in data.values())]
    )
    axes = [data[name].dims[0] for name in raster_axes(data, options.row, options.col)]
    extra = [dim for dim, size in data.sizes.items() if dim not in axes and size > 1]
    if len(extra) > 1:
        raise InputError(
            f"{path.name} has the further dimensions {extra}. Choose a variable with variable=, "
            "or select a layer in xarray."
        )
    if extra or options.band is not None:
        position = _band(
            data.sizes[extra[0]] if extra else 1, f"bands or layers along {extra}", options
        )
        data = data.isel(dict.fromkeys(extra, position))
    options.notes.append(f"a {kind} raster")
    data.set_close(opened.close)
    return data


def raster_table(data: Any, options: Options) -> pd.DataFrame:
    """Integer row and col from 0, in the raster's own order, beside its coordinates."""
    data = as_dataset(data, options.row, options.col, options.no_data or ())
    table, *names = raster_records(data, options.row, options.col)
    for axis, name in zip(("row", "col"), names, strict=True):
        if name == axis and table[name].dtype.kind != "i":
            table[name := f"{axis}_coordinate"] = table[axis]
        if name != axis:
            places = positions(table[name].to_numpy(), name)
            table[axis] = (
                places.max() - places if table[name].iloc[0] > table[name].iloc[-1] else places
            )
            table.attrs.setdefault("coordinates", []).append(name)
    table.attrs["descending"] = [
        name
        for name in table.attrs["descending"]
        if name in ("row", "col") and f"{name}_coordinate" not in table
    ]
    options.notes.append(f"rows along {names[0]!r} and columns along {names[1]!r}")
    return _screened(
        table, [name for name in table if name in data.data_vars or name == "value"], options
    )


def is_esri(text: str) -> bool:
    return bool(_ESRI_KEY.match(text)) and "nrows" in text[:500].lower()


def read_esri(path: Path, text: str, options: Options) -> pd.DataFrame:
    header, at = {}, 0
    while found := _ESRI_KEY.match(text, at):
        header[found[1].lower()], at = found[2], found.end()
    numbers = {key: float(value.replace(",", ".")) for key, value in header.items()}
    try:
        rows, cols = int(numbers["nrows"]), int(numbers["ncols"])
        steps = {axis: numbers.get(f"d{axis}") or numbers["cellsize"] for axis in "xy"}
        origins = {
            a: numbers[f"{a}llcenter"]
            if f"{a}llcenter" in numbers
            else numbers[f"{a}llcorner"] + steps[a] / 2
            for a in "xy"
        }
    except KeyError as error:
        raise InputError(f"The ESRI header of {path.name} lacks {error}. Add that line.") from None
    require_cells((rows, cols), "A raster")
    cells = text[at:].split()
    if len(cells) != rows * cols:
        raise InputError(
            f"{path.name} declares {rows} x {cols} cells and holds {len(cells):,} values. It may "
            "be truncated: export it again."
        )
    if "nodata_value" in header:
        options.no_data = [
            *(options.no_data or ()),
            header["nodata_value"],
            repr(numbers["nodata_value"]),
        ]
    options.decimal = options.decimal or ("," if "," in text[at:] else ".")
    values = convert(
        {"value": cells}, ["value"], lambda i: f"row {i // cols}, col {i % cols}", False, options
    )["value"]
    table = matrix_table(values.to_numpy().reshape(rows, cols))
    table["y"] = origins["y"] + (rows - 1 - table["row"]) * steps["y"]
    table["x"] = origins["x"] + table["col"] * steps["x"]
    if (projection := path.with_suffix(".prj")).is_file():
        table.attrs["crs"] = projection.read_text(errors="replace").strip()
    options.notes.append("an ESRI ASCII grid")
    return table
