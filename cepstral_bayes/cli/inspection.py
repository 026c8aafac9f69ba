"""The inspect command, and the reading that fit shares with it. This does not import PyMC."""

from argparse import Namespace
from typing import Any

import pandas as pd

from .. import datasets
from ..data import locate
from ..data.aliases import Dataset
from ..data.limits import STREAM_ABOVE
from ..data.options import Options, optional
from ..data.rasters import files as rasters
from ..data.rasters.conventions import crs_of, raster_axes
from ..data.reading import RASTERS, damage_named, kind_of, read_grid
from ..data.tables.labels import site_columns, split_sites
from ..errors import DataWarning, InputError, warn
from .common_arguments import READER_OPTIONS
from .outcome import Outcome

_UNCOUNTED = "too large to load, so its gaps are not counted"


def load_data(flags: Namespace) -> tuple[pd.DataFrame | Dataset, list[str]]:
    """Read the input, and return it with notes on how it was read.

    The data are a table, or a lazy Dataset for a raster that is large enough to stream.
    """
    if (flags.file is None) == (flags.example is None):
        raise InputError("Give a FILE, or --example wheat.")
    settings = {name: getattr(flags, name) for name in READER_OPTIONS}
    if flags.example:
        Options(**settings).refuse_all_but(("site",), "the bundled example")
        return datasets.wheat(), ["the bundled example"]
    # Text cannot be read a part at a time.
    if (kind := kind_of(flags.file)) in RASTERS and kind != "ESRI ASCII":
        options = Options(**settings)
        with damage_named(flags.file, kind):
            data = rasters.open_raster(flags.file, kind, options)
        rows, cols = raster_axes(data, flags.row, flags.col)
        if data[rows].size * data[cols].size > STREAM_ABOVE:
            return data, [*options.notes, _UNCOUNTED]
        data.close()
    table = read_grid(
        flags.file, Options(**settings, close_alleys=getattr(flags, "close_alleys", False))
    )
    return table, table.attrs["read_as"]


def streamed(data: Dataset, flags: Namespace, how: list[str]) -> Dataset:
    """Decode a large raster lazily, in chunks. Notes on the decoding are appended to `how`."""
    optional("dask.array", "dask", "Streaming a large raster")
    data = data.chunk(dict.fromkeys(raster_axes(data, flags.row, flags.col), 1024))
    return rasters.as_read(data, Options(flags.row, flags.col, no_data=flags.no_data, notes=how))


def responses(data: pd.DataFrame | Dataset) -> list[str]:
    """The numeric columns that are not coordinates."""
    if not isinstance(data, pd.DataFrame):
        return [str(name) for name, values in data.items() if values.ndim >= 2]
    places = {"row", "col", *data.attrs.get("coordinates", ())}
    if "transform" in data.attrs:
        places |= {"xc", "yc"}
    names = [name for name in data if name not in places and data[name].dtype.kind in "fiu"]
    return ["value"] if "value" in names else names


def _describe(values: pd.Series) -> dict[str, Any]:
    facts: dict[str, Any] = {"missing": int(values.isna().sum())}
    if values.dtype.kind in "fiu":
        mean = float(f"{values.mean():.10g}")
        return {"type": "number", **facts, "min": values.min(), "mean": mean, "max": values.max()}
    levels = sorted(map(str, values.dropna().unique()))
    return {"type": "text", **facts, "levels": len(levels), "first_levels": levels[:5]}


def _grid(table: pd.DataFrame) -> dict[str, Any]:
    rows, cols = locate(table, "row", "col").shape
    absent = rows * cols - len(table)
    gaps = {name: absent + int(table[name].isna().sum()) for name in responses(table)}
    return {"shape": [rows, cols], "records": len(table), "gaps": gaps}


def _inspect_large_raster(data: Dataset, how: list[str], flags: Namespace) -> Outcome:
    """Describe a large raster. Its values are read only if --no-data asks for a count of gaps."""
    if flags.site:
        raise InputError("--site is for tables, not large rasters. Leave it out.")
    shape = [data[name].size for name in raster_axes(data, flags.row, flags.col)]
    names = responses(data)
    facts: dict[str, Any] = {"shape": shape, "columns": {n: {"type": "number"} for n in names}}
    lines = [f"Grid: {shape[0]} rows x {shape[1]} columns"]
    if flags.no_data is not None:
        decoded = streamed(data, flags, how)
        facts["gaps"] = {name: int(decoded[name].isnull().sum()) for name in names}
        lines.append(f"Gaps: {', '.join(f'{n:,} in {name}' for name, n in facts['gaps'].items())}")
        how = [note for note in how if note != _UNCOUNTED]
    lines.append(f"Columns: {', '.join(names)}")
    try:
        if crs := crs_of(data):
            facts["crs"] = crs
            lines.append(f"CRS: {crs[:80]}")
    except InputError as error:
        warn(str(error), DataWarning)
    return Outcome("\n".join([*lines, f"Read as: {'; '.join(how)}"]), facts | {"read_as": how})


def inspect(flags: Namespace) -> Outcome:
    data, how = load_data(flags)
    if not isinstance(data, pd.DataFrame):
        return _inspect_large_raster(data, how, flags)
    sites = split_sites(data, site_columns(flags.site))
    grids = {name or "": _grid(data.iloc[members]) for name, members in sites.items()}
    columns = {name: _describe(values) for name, values in data.items()}
    lines = []
    for site, grid in grids.items():
        gaps = (
            ", ".join(f"{count:,} in {name}" for name, count in grid["gaps"].items())
            or "no numeric column"
        )
        heading = f"Grid {site}".rstrip()
        (rows, cols) = grid["shape"]
        lines.append(f"{heading}: {rows} rows x {cols} columns, {grid['records']:,} records")
        lines.append(f"Gaps: {gaps}")
    lines.append("Columns:")
    width = max(len(str(name)) for name in columns)
    for name, column in columns.items():
        if column["type"] == "number":
            detail = "numbers from {min:.8g} to {max:.8g}, mean {mean:.6g}".format(**column)
        else:
            examples = ", ".join(map(repr, column["first_levels"]))
            detail = f"text, {column['levels']} levels: {examples}"
            if column["levels"] > len(column["first_levels"]):
                detail += ", ..."
        lines.append(f"  {name:<{width}}  {detail}; {column['missing']:,} missing")
    crs = {"crs": data.attrs["crs"]} if "crs" in data.attrs else {}
    lines += [f"CRS: {text[:80]}" for text in crs.values()] + [f"Read as: {'; '.join(how)}"]
    layout = {"sites": grids} if flags.site else grids[""]
    return Outcome("\n".join(lines), {**layout, "columns": columns, **crs, "read_as": how})
