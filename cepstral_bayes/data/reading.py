"""One entry to all the readers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from . import rasters
from .grid import positions, require_sensible_box
from .layouts import interpret
from .options import Options
from .tables import COL_NAMES, ROW_NAMES, require_axes
from .text import decode, read_workbook, split_text

# A file is known by how it begins, whatever it is called.
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys((b"\x89HDF", b"CDF\x01", b"CDF\x02"), "netCDF"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "GeoTIFF"),
}
RASTERS = ("netCDF", "Zarr", "GeoTIFF")


def kind_of(path: Path) -> str:
    if path.is_dir():
        if any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            return "Zarr"
        raise InputError(f"{path} is a folder, and not a Zarr store. Give a file.")
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    return next(
        (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text"
    )


def read(
    path: str | os.PathLike[str],
    *,
    row: str | None = None,
    col: str | None = None,
    site: str | None = None,
    layout: str | None = None,
    labels: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    no_data: Any = None,
    empty_rows: str | None = None,
    sheet: str | int | None = None,
    band: int | None = None,
    variable: str | None = None,
) -> pd.DataFrame:
    """A file as a table with integer ``row`` and ``col`` columns.

    It reads long tables and matrices from delimited text and Excel, and rasters from .npy,
    netCDF, Zarr, GeoTIFF and ESRI ASCII. A matrix's response is ``value``, with rows and columns
    numbered from 0. ``attrs["read_as"]`` says how the file was read. The options are needed only
    where a file is ambiguous, and then the error names the one to give.

    Parameters
    ----------
    path : path
    row, col : str, optional
        The coordinate columns, if they have unusual names.
    site : str, optional
        A column that separates fields, whose map coordinates are then numbered apart.
    layout : {"table", "matrix"}, optional
    labels : {"none", "rows", "cols", "both"}, optional
        Which of a matrix's first column ("rows") and first row ("cols") are labels.
    delimiter, decimal, encoding : str, optional
    no_data : value or list, optional
        What else means a gap. Any value, "none" say, also lets a suspect -9999 through.
    empty_rows : {"skip", "gaps"}, optional
        What an empty row inside an unlabelled matrix is.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    band : int, optional
        A raster's band or layer, from 1.
    variable : str, optional
        One variable of a netCDF or Zarr file. By default each becomes a column.
    """
    options = Options(
        row,
        col,
        site,
        layout,
        labels,
        delimiter,
        decimal,
        encoding,
        no_data,
        empty_rows,
        sheet,
        band,
        variable,
    )
    path = Path(path).expanduser()
    kind = kind_of(path)
    with damage_named(path, kind):
        table = _read(path, kind, options)
    table.attrs["read_as"] = options.notes
    return table


@contextmanager
def damage_named(path: Path, kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {path.name} as {kind} ({type(error).__name__}: {error}). If it is "
            "damaged, export it again."
        ) from error


def _read(path: Path, kind: str, options: Options) -> pd.DataFrame:
    if kind in RASTERS:
        with rasters.open_raster(path, kind, options) as data:
            return rasters.raster_table(data, options)
    if kind == "npy":
        table = rasters.read_npy(path, options)
    elif kind != "text":
        table = interpret(read_workbook(path, kind == "xls", options), options)
    elif rasters.is_esri(text := decode(path, options)):
        table = rasters.read_esri(path, text, options)
    else:
        table = interpret(split_text(text, options), options)
    return _with_row_and_col(table, options)


def _with_row_and_col(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    names = require_axes(table.columns, options.row, options.col)
    if options.site is not None and options.site not in table:
        raise InputError(f"Unknown column {options.site!r}: the file has {list(table.columns)}.")
    sites = (
        [*table.groupby(options.site, dropna=False).indices.values()]
        if options.site
        else [slice(None)]
    )
    columns, kept = {}, []
    for axis, name in zip(("row", "col"), names, strict=True):
        values = table[name].to_numpy()
        numbers = values.astype("int64")
        for members in sites:
            places = positions(values[members], name)
            if (
                values.dtype.kind != "i"
                or (places != values[members] - values[members].min()).any()
            ):
                numbers[members] = places
        columns[axis] = numbers
        if name.lower() not in (*ROW_NAMES, *COL_NAMES) or (numbers != values).any():
            kept.append(name)
    # Nothing is lost: a column whose name is needed gets a longer one.
    renamed = {
        name: f"{name}_coordinate" if name in names else f"{name}_original"
        for name in ("row", "col")
    }
    rest = table.drop(columns=[name for name in names if name not in kept]).rename(columns=renamed)
    result = pd.concat([pd.DataFrame(columns), rest], axis=1)
    result.attrs = table.attrs | (
        {"coordinates": [renamed.get(name, name) for name in kept]} if kept else {}
    )
    for members in sites:
        require_sensible_box(
            table.iloc[members], names, [v[members] - v[members].min() for v in columns.values()]
        )
    options.notes.append(f"rows from {names[0]!r} and columns from {names[1]!r}")
    return result
