"""Reading .npy, netCDF, Zarr, ESRI ASCII, and the rasters that GDAL opens, such as GeoTIFF."""

import contextlib
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..aliases import Dataset
from ..axes import positions
from ..limits import require_cells
from ..options import Options, option, optional
from ..tables.numbers import convert, keeps_suspects, without_no_data
from ..tables.records import matrix_table, raster_records
from ..tables.text import decode
from .conventions import as_dataset, raster_axes, without_bounds
from .decodings import decoding_of
from .no_data import query_suspects, suspects_in
from .packing import numeric_no_data, with_its_tags
from .sources import source_of, without_alpha
from .truncation import require_whole_netcdf, require_whole_raster

_ESRI_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)", re.IGNORECASE
)
MOST_CHANNELS = 4  # of a picture: red, green, blue and alpha
NO_DATA_MEND = (
    "Make it a gap with no_data={} (--no-data={}), or keep it with "
    f"{option('no_data', 'none')}."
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


def _layer_of(array: np.ndarray, options: Options) -> np.ndarray:
    """The chosen band of a three-dimensional array.

    An array does not say which axis holds its bands, so the shorter of its first and last axes is
    taken.
    """
    axis = 2 if array.shape[2] < array.shape[0] else 0
    layers = np.moveaxis(array, axis, 0)
    count, rows, cols = layers.shape
    band = _band(count, f"bands along axis {axis}", options)
    taken = f"band {band + 1} of {count} along axis {axis} of the shape {array.shape}"
    # Bands usually come first, so the last axis must be much the shortest to be believed.
    margin = 2 if axis == 2 else 1
    if count > MOST_CHANNELS and margin * count >= min(rows, cols):
        other = f"array[{band}]" if axis == 2 else f"array[:, :, {band}]"
        options.warn(
            f"The grid of {rows} x {cols} cells is {taken}, but the bands may lie along axis "
            f"{2 - axis}. Save the layer that you mean alone, as in np.save(path, {other})."
        )
    else:
        options.note(taken)
    return layers[band]


def read_npy(path: Path, options: Options) -> pd.DataFrame:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    options.notes.append("a NumPy array")
    if array.dtype.names:
        options.refuse_all_but(("row", "col", "site", "close_alleys"), "an array of records")
        return pd.DataFrame(np.array(array).ravel())
    options.refuse_all_but(("band", "no_data"), "a NumPy array")
    if array.dtype.kind in "fiu":
        options.no_data = numeric_no_data(options.no_data)
    if array.ndim == 3:
        array = _layer_of(array, options)
    else:
        _band(1, "band", options)
    table = matrix_table(array[None] if array.ndim == 1 else array)

    def where(i: int) -> str:
        return f"row {table['row'].iloc[i]}, col {table['col'].iloc[i]}"

    return table.assign(value=without_no_data(table["value"].to_numpy(), "value", where, options))


def _open_with_gdal(path: Path, kind: str, ignore: frozenset[str]) -> Dataset:
    rioxarray = optional("rioxarray", "raster", f"Reading {kind}")
    rasterio = optional("rasterio", "raster", f"Reading {kind}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", "(Scales|Offsets) differ")
        with rasterio.open(path) as file:
            no_data = set(file.nodatavals)
            has_mask = any(flag.name == "per_dataset" for f in file.mask_flag_enums for flag in f)
            has_alpha = any(colour.name == "alpha" for colour in file.colorinterp)
            if file.subdatasets:
                raise InputError(
                    f"{Path(path).name} holds {len(file.subdatasets)} rasters. Open one with "
                    f"rioxarray.open_rasterio({file.subdatasets[0]!r}, masked=True), say."
                )
            if len(types := sorted(set(file.dtypes))) > 1:
                raise InputError(
                    f"The bands of {Path(path).name} are stored as {' and '.join(types)}, and "
                    "must have one type. Convert them, as with gdal_translate -ot Float64, or "
                    "pass the file of the one band that you need."
                )
        require_whole_raster(str(path))
        # Unpacking is left for later: rioxarray would do it in single precision.
        masked = ("mask_band" if has_mask else "no_data") not in ignore
        if has_alpha and not has_mask and len(no_data) == 1:
            masked = False  # rasterio would warn at every read that the no-data value prevails.
        opened = rioxarray.open_rasterio(path, masked=masked)
    bands = with_its_tags(without_alpha(opened, ignore))
    if len(no_data) == 1:  # GDAL's mask band, if there is one, hides the no-data value
        bands = bands.assign_attrs(nodata=no_data.pop())
    data = bands.to_dataset(name="value")
    data.set_close(opened.close)
    return data


def _open_with_xarray(path: Path, times: bool, how: dict[str, Any]) -> Dataset:
    import xarray as xr

    with contextlib.suppress(ValueError):  # a calendar that needs cftime stays as numbers
        return xr.open_dataset(path, decode_times=times, **how)
    return xr.open_dataset(path, decode_times=False, **how)


def open_stack(
    path: Path,
    kind: str,
    times: bool = True,
    options: Options | None = None,
    ignore: frozenset[str] = frozenset(),
) -> Dataset:
    """Open a raster's file as an xarray Dataset, without loading its values.

    The kinds of gap that `ignore` names, such as "no_data", are not masked.
    """
    if kind == "ESRI ASCII":
        return _open_esri(path, options or Options(), "no_data" not in ignore)
    if kind not in ("netCDF", "Zarr"):
        return _open_with_gdal(path, kind, ignore)
    how: dict[str, Any] = {"decode_timedelta": False, "mask_and_scale": "no_data" not in ignore}
    if kind == "netCDF":
        require_whole_netcdf(str(path))
    else:
        optional("zarr", "zarr", "Reading Zarr")
        how |= {"engine": "zarr", "consolidated": False}
    data = _open_with_xarray(path, times, how)
    packing = [v.encoding.get(key) for v in data.values() for key in ("scale_factor", "add_offset")]
    if not any(isinstance(number, str) for number in packing):
        return data
    # xarray cannot apply a number that is written as text, so the unpacking is left for later.
    data.close()
    return _open_with_xarray(path, times, how | {"mask_and_scale": False})


def open_raster(path: Path, kind: str, options: Options) -> Dataset:
    """Open one layer of a raster's file.

    The layer is chosen by its number, so the file's calendar need not be understood.
    """
    as_text = ("decimal", "encoding") if kind == "ESRI ASCII" else ()
    options.refuse_all_but(
        ("row", "col", "site", "no_data", "band", "variable", *as_text), f"a raster ({kind})"
    )
    if not as_text:
        options.no_data = numeric_no_data(options.no_data)
    data = open_stack(path, kind, False, options)
    opened = data
    data = without_bounds(data)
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
    if unknown := [name for name in options.site if name not in data.data_vars]:
        raise InputError(f"site must be among the raster's variables {layers}; got {unknown[0]!r}.")
    options.notes.append("an ESRI ASCII grid" if kind == "ESRI ASCII" else f"a {kind} raster")
    data.set_close(opened.close)
    return data


def as_read(data: Dataset, options: Options) -> Dataset:
    """Decode and place what `open_raster` returned. An undeclared code such as -9999 is refused."""
    no_data = options.no_data or ()
    given = data
    data = as_dataset(data, options.row, options.col, no_data)
    for name in [name for name, values in data.items() if values.ndim >= 2]:
        decoding = decoding_of(given[name], data[name], source_of(given[name]), no_data)
        options.note(f"{name!r} stored as {decoding.scale}")
        options.note(f"no data in {name!r}: {decoding.no_data}")
        options.note(decoding.mask)
        if not keeps_suspects(options.no_data):
            query_suspects(name, suspects_in(data[name]), options.no_data, NO_DATA_MEND)
    return data


def raster_table(data: Dataset, options: Options) -> pd.DataFrame:
    """The raster as a table, with integer row and col from 0 in its own order, and coordinates."""
    rows, cols = (data[name].shape[0] for name in raster_axes(data, options.row, options.col))
    require_cells((rows, cols), "A raster")
    data = as_read(data, options)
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
    measured = [name for name in table if name in data.data_vars or name == "value"]
    numeric = [name for name in measured if table[name].dtype.kind in "iu"]
    return table.assign(**{name: table[name].astype(float) for name in numeric})


def is_esri(text: str) -> bool:
    """Whether a text begins as an ESRI ASCII grid does."""
    return bool(_ESRI_KEY.match(text)) and "nrows" in text[:500].lower()


def _open_esri(path: Path, options: Options, masked: bool) -> Dataset:
    """Read an ESRI ASCII grid.

    GDAL is not used, because it is optional, and because it accepts a decimal comma or a short file
    without a word.
    """
    import xarray as xr

    text = decode(path, options)
    header = {}
    position = 0
    while entry := _ESRI_KEY.match(text, position):
        keyword, text_value = entry.groups()
        header[keyword.lower()] = text_value
        position = entry.end()
    numbers = {key: float(value.replace(",", ".")) for key, value in header.items()}
    try:
        rows = int(numbers["nrows"])
        cols = int(numbers["ncols"])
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
    cells = text[position:].split()
    if len(cells) != rows * cols:
        raise InputError(
            f"{path.name} declares {rows} x {cols} cells and holds {len(cells):,} values. It may "
            "be truncated: export it again."
        )
    declared = header.get("nodata_value", "none") if masked else "none"
    # Suspect values are queried later, as those of any raster are.
    as_text = replace(
        options,
        no_data=[declared, "none", *(options.no_data or ())],
        decimal=options.decimal or ("," if "," in text[position:] else "."),
    )
    values = convert(
        {"value": cells}, ["value"], lambda i: f"row {i // cols}, col {i % cols}", False, as_text
    )["value"]
    coords = {
        "y": origins["y"] + np.arange(rows)[::-1] * steps["y"],
        "x": origins["x"] + np.arange(cols) * steps["x"],
    }
    attrs: dict[str, Any] = {"nodata": numbers.get("nodata_value")}
    grid = xr.Variable(("y", "x"), values.to_numpy(float).reshape(rows, cols), attrs)
    left = coords["x"][0] - steps["x"] / 2
    top = coords["y"][0] + steps["y"] / 2
    mapping = {"GeoTransform": f"{left} {steps['x']} 0 {top} 0 {-steps['y']}"}
    for suffix in (".prj", ".PRJ"):
        if (projection := path.with_suffix(suffix)).is_file():
            mapping["crs_wkt"] = projection.read_text(errors="replace").strip()
    return xr.Dataset({"value": grid}, coords | {"spatial_ref": ((), 0, mapping)})
