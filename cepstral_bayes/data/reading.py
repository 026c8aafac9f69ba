"""`read`, which finds what kind of file it is given and calls the right reader."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .axes import across_seam, choose_axes, positions
from .grid import require_sensible_box
from .options import Options
from .rasters import files as rasters
from .tables.labels import require_places, split_sites, usable_sites
from .tables.layouts import interpret
from .tables.text import decode, split_text
from .tables.workbooks import read_workbook

# A file is known by how it begins, whatever it is called.
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys((b"\x89HDF", b"CDF\x01", b"CDF\x02"), "netCDF"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "GeoTIFF"),
    b"<VRTDataset": "VRT",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    **dict.fromkeys((b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"), "JPEG 2000"),
    b"EHFA_HEADER_TAG": "Erdas Imagine",
    b"GRIB\0": "GRIB",
    b"SQLite format 3\0": "GeoPackage",
}
RASTERS = (
    *("netCDF", "Zarr", "ESRI ASCII", "GeoTIFF", "VRT", "PNG", "JPEG", "JPEG 2000"),
    *("Erdas Imagine", "GRIB", "GeoPackage", "GDAL"),
)
# Such files may hold bare numbers, which only a .hdr file beside them describes.
_HEADED_SUFFIXES = (".bil", ".bip", ".bsq", ".flt", ".img", ".dat", ".bin", ".raw", "")
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xyz", ".prn")
# These drivers of GDAL would take a table for a raster, or fetch data from a server.
_UNWANTED_DRIVERS = (
    *("XYZ", "CSV", "WMS", "WMTS", "WCS", "HTTP", "STACIT", "STACTA", "OGCAPI", "DAAS", "EEDAI"),
    *("PLMOSAIC", "PLSCENES", "NGW", "KMLSUPEROVERLAY", "GTI", "GDALG"),
)
_MATRIX_OPTIONS = ("labels", "empty_rows")
_TABLE_OPTIONS = (
    *("row", "col", "site", "close_alleys", "layout", "decimal", "no_data", "header", "keep"),
    *_MATRIX_OPTIONS,
)


def is_store(folder: Path) -> bool:
    """Whether a folder is itself one raster: Zarr, or an ArcInfo grid."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup", ".zarray", "hdr.adf"))


def _gdal_opens(path: Path) -> bool:
    if path.suffix.lower() in _TABLE_SUFFIXES or not find_spec("rasterio"):
        return False
    import rasterio

    with rasterio.Env() as env, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        drivers = [name for name in env.drivers() if name.upper() not in _UNWANTED_DRIVERS]
        try:
            rasterio.io.DatasetReader(str(path), driver=drivers).close()
        except rasterio.errors.RasterioError:
            return False
    return True


def kind_of(path: Path) -> str:
    """The format of a file: one of `RASTERS`, or "npy", "xlsx", "xls" or "text"."""
    if path.is_dir():
        if is_store(path):
            return "GDAL" if (path / "hdr.adf").exists() else "Zarr"
        raise InputError(f"{path} is a folder, and not a Zarr store. Give a file.")
    try:
        with path.open("rb") as file:
            start = file.read(1000)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    # Enough of a decoding to find ASCII words in UTF-8 or UTF-16.
    text = start.replace(b"\0", b"").decode("ascii", "ignore").lstrip()
    if text.startswith("<") and "<VRTDataset" in text:
        return "VRT"
    if rasters.is_esri(text):
        # Only GDAL reads the scale and offset that it keeps beside a grid.
        described = path.with_name(f"{path.name}.aux.xml")
        packed = described.is_file() and re.search(b"<Scale>|<Offset>", described.read_bytes())
        return "GDAL" if packed else "ESRI ASCII"
    headers = path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")
    if path.suffix.lower() in _HEADED_SUFFIXES and any(header.is_file() for header in headers):
        return "GDAL"
    return "GDAL" if _gdal_opens(path) else "text"


def read(
    path: str | os.PathLike[str],
    *,
    row: str | None = None,
    col: str | None = None,
    site: str | Sequence[str] | None = None,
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
    header: int | None = None,
    keep: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A file as a table with integer ``row`` and ``col`` columns.

    It reads long tables and matrices from delimited text and Excel, and rasters from .npy,
    netCDF, Zarr, ESRI ASCII, GeoTIFF, VRT and other formats of GDAL's. A matrix's response is
    ``value``, with rows and columns numbered from 0. ``attrs["read_as"]`` says how the file was
    read. The options are needed only where a file is ambiguous, and then the error names the one
    to give. One that does not apply to the kind of file is refused, or named in a warning.

    Parameters
    ----------
    path : path
    row, col : str, optional
        The coordinate columns, if they have unusual names.
    site : str or list of str, optional
        The columns that separate fields, whose map coordinates are then numbered apart.
    layout : {"table", "matrix"}, optional
    labels : {"none", "rows", "cols", "both"}, optional
        Which of a matrix's first column ("rows") and first row ("cols") are labels.
    delimiter, decimal, encoding : str, optional
    no_data : value or list, optional
        What else means a gap. Once any is given, a suspect -9999 draws a warning and is not
        refused; "none" keeps it without one. In a long table, "yield=0" serves that column alone.
    empty_rows : {"skip", "gaps"}, optional
        What an empty row inside an unlabelled matrix is.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    band : int, optional
        A raster's band or layer, from 1.
    variable : str, optional
        One variable of a netCDF or Zarr file. By default each becomes a column.
    header : int, optional
        The line that holds a long table's column names, from 1.
    keep : str or list of str, optional
        Texts that are names in this file, although they usually mean a gap, such as "NA" or "-".
        With "#", a line that begins with that sign is a record, and not a comment.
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
        header,
        keep,
    )
    return read_grid(path, options)


def read_grid(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """Do the work of `read`, with its arguments gathered in `options`."""
    return _open(path, options, _with_row_and_col)


def read_records(
    path: str | os.PathLike[str], no_data: Any = None, **settings: Any
) -> pd.DataFrame:
    """A table of any cells, such as covariates for a few gaps, with its coordinates as written."""
    return _open(path, Options(no_data=no_data, **settings), lambda table, _: table)


def _open(
    path: str | os.PathLike[str],
    options: Options,
    place: Callable[[pd.DataFrame, Options], pd.DataFrame],
) -> pd.DataFrame:
    """Read any file as a table. Unless it is a raster, `place` then numbers its cells."""
    path = Path(path).expanduser()
    kind = kind_of(path)
    with damage_named(path, kind):
        table = _read(path, kind, options)
        table = table if kind in RASTERS else place(table, options)
    table.attrs["read_as"] = options.notes
    if options.no_data is not None:
        table.attrs["no_data"] = options.no_data
    return table


@contextmanager
def damage_named(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever error a library raises for a damaged file into an InputError that names it."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # rasterio only points to GDAL's own error, which a user of the command never sees.
        cause: BaseException = error
        while cause.__cause__ is not None and "previous exception" in str(cause):
            cause = cause.__cause__
        raise InputError(
            f"Cannot read {path.name} as {kind} ({type(error).__name__}: {cause}). If it is "
            "damaged, export it again."
        ) from error


def _read(path: Path, kind: str, options: Options) -> pd.DataFrame:
    if kind in RASTERS:
        with rasters.open_raster(path, kind, options) as data:
            return rasters.raster_table(data, options)
    if kind == "npy":
        return rasters.read_npy(path, options)
    if options.layout == "table" and options.labels:
        raise InputError('labels (--labels) is for a matrix, and layout is "table". Leave one out.')
    if options.header is not None and (options.layout == "matrix" or options.labels):
        raise InputError("header (--header) is for a long table, and not a matrix. Leave it out.")
    if kind == "text":
        options.refuse_all_but((*_TABLE_OPTIONS, "delimiter", "encoding"), "a text file")
        sheet = split_text(decode(path, options), options)
    else:
        options.refuse_all_but((*_TABLE_OPTIONS, "sheet"), "a workbook")
        sheet = read_workbook(path, kind == "xls", options)
    table = interpret(sheet, options)
    if any(note.startswith("a long table") for note in options.notes):
        options.refuse(_MATRIX_OPTIONS, "a long table")
    return table


def _numbered(table: pd.DataFrame, names: tuple[str, str], close_alleys: bool) -> np.ndarray:
    """The row and column numbers of one site's records, of shape (records, 2).

    Coordinates that already count lines are kept. Others are replaced by indices from 0.
    """
    require_places(table, names)
    numbers = []
    for name in names:
        values = table[name].to_numpy()
        values = values.astype("int64") if (values == np.rint(values)).all() else values
        if close_alleys:
            values = pd.factorize(values.round(6), sort=True)[0] + (
                values.min() if values.dtype.kind == "i" else 0
            )
        places = positions(values, name)
        counted = values.dtype.kind == "i" and (places == values - values.min()).all()
        numbers.append(values if counted else places)
    require_sensible_box(table, names, [v - v.min() for v in numbers])
    return np.column_stack(numbers)


def _with_row_and_col(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The table with integer columns "row" and "col" in front, numbered within each site."""
    names = choose_axes(table, options.row, options.col, options.site)
    if not options.site:
        table = table.assign(**{name: across_seam(table[name].to_numpy(), name) for name in names})
    sites = split_sites(table, options.site)
    numbered = usable_sites(
        sites, lambda members: _numbered(table.iloc[members], names, options.close_alleys)
    )
    members = np.concatenate([sites[name] for name in numbered])
    numbers = np.concatenate(list(numbered.values()))[np.argsort(members)]
    table = table.iloc[np.sort(members)].reset_index(drop=True)
    columns = dict(zip(("row", "col"), numbers.T, strict=True))
    kept = [
        name
        for name, values in zip(names, numbers.T, strict=True)
        if name.lower() not in ("row", "rows", "col", "cols", "column", "columns")
        or (values != table[name]).any()
    ]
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
    options.notes.append(f"rows from {names[0]!r} and columns from {names[1]!r}")
    return result
