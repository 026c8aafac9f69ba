"""Whatever a user passes, as decoded rasters on one grid."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data import read
from ...data.names import usual_axes
from ...data.rasters.conventions import (
    raster_axes,
    with_compass,
    with_unpacked_coordinates,
    without_bounds,
)
from ...data.rasters.files import MOST_CHANNELS, NO_DATA_MEND, open_stack
from ...data.rasters.gdal_names import is_within_a_file
from ...data.rasters.no_data import gaps_look_like, query_suspects, suspects_in
from ...data.rasters.overrides import NO_OVERRIDES, Overrides
from ...data.rasters.packing import decoded, numeric_no_data, stored_values
from ...data.rasters.placement import Axes
from ...data.rasters.points import averaged_into_cells, gridded
from ...data.rasters.projections import variable_of
from ...data.rasters.sources import source_of, with_tags_by_band, without_alpha
from ...data.reading import RASTERS, damage_named, kind_of, read_records
from ...data.tables.numbers import keeps_suspects
from ...errors import DataWarning, InputError, warn
from ..tiling.tiles import MOST_AT_ONCE, TILE
from .bands import band_names, one_band
from .readings import READING, reading_of

# Keys of a raster's encoding.
FILE_ATTRS = "file_attrs"  # the attributes of the Dataset or file that held it
PLAIN_ARRAY = "plain_array"  # whether it came as an array, so that its dimensions were named here


def _opened(
    path: Path, scattered: bool, no_data: object, ignore: frozenset[str]
) -> pd.DataFrame | np.ndarray | xr.Dataset:
    """Open a file as a table, an array or a Dataset.

    A large raster is chunked, if Dask is there.
    """
    kind = kind_of(path)
    if kind not in RASTERS:
        if scattered:
            return read_records(path, no_data)
        if kind != "npy":
            return read(path, no_data=no_data)
    with damage_named(path, kind):
        if kind == "npy":
            return np.load(path)
        data = open_stack(path, kind, ignore=ignore)
        large = max((values.size for values in data.values()), default=0) > MOST_AT_ONCE
        if large and kind != "ESRI ASCII" and find_spec("dask"):
            return data.chunk(
                {dim: 2 * TILE if size > TILE else -1 for dim, size in data.sizes.items()}
            )
        with data:
            return data.load()


def _one_variable(
    data: xr.Dataset, variable: str | None, layer: str | None, role: str | None
) -> xr.DataArray:
    data = without_bounds(data)
    names = [name for name, values in data.items() if values.ndim >= 2]
    names = [name for name in names if layer in data[name].dims and not variable] or names
    if len(names) == 1 and "band" in data[names[0]].dims:
        return variable_of(data, names[0])  # `variable` may then name one of its bands.
    if variable in names or (variable is None and len(names) == 1):
        return variable_of(data, variable or names[0])
    if role:
        raise InputError(
            f"{role} has the gridded variables {names}, and must have one. Pass "
            "xr.open_dataset(path)[name], or name it as GDAL does: NETCDF:path:name."
        )
    raise InputError(f"Choose one of the gridded variables {names} with variable= (--variable).")


def _require_gaps_unapplied(data: xr.DataArray, ignore: frozenset[str]) -> None:
    """Refuse to ignore gaps that xarray has already applied, since their values are lost."""
    source = source_of(data)
    if source and source.has_mask:
        applied = "mask_band" in ignore and "dtype" in data.encoding
    else:
        fills = [data.encoding.get(key) for key in ("_FillValue", "missing_value")]
        applied = "no_data" in ignore and not all(np.all(pd.isna(fill)) for fill in fills)
    if applied:
        raise InputError(
            "The gaps that ignore= names were already applied when the raster was opened. Pass "
            "the file's path, or open it with mask_and_scale=False."
        )


def _doubt_first_axis(shape: tuple[int, ...]) -> None:
    """Warn if an array's layers may lie along its last axis, as a picture's channels do."""
    if shape[2] <= MOST_CHANNELS < min(shape[:2]):
        warn(
            f"An array of shape {shape} is taken as {shape[0]} layers of {shape[1]} x {shape[2]} "
            "cells. If its layers are last, pass np.moveaxis(array, -1, 0). To confirm it, pass "
            'xr.DataArray(array, dims=("layer", "row", "col")).',
            DataWarning,
        )


def as_raster(
    data: Any,
    variable: str | None = None,
    cell_size: float | None = None,
    layer: str | None = None,
    no_data: Any = None,
    crs: object = None,
    overrides: Overrides = NO_OVERRIDES,
    role: str | None = None,
) -> xr.DataArray:
    """Any input as a DataArray, with NaN in its gaps and its `Reading` in its encoding.

    Like a table that was read, it keeps any `no_data` in its attrs. `role` names an input other
    than the image, such as "The mask".
    """
    ignore = overrides.ignore
    is_path = isinstance(data, str | os.PathLike)
    name = Path(data).name if is_path else "The raster"
    if isinstance(data, str) and is_within_a_file(data):
        with damage_named(Path(data), "GDAL"), open_stack(data, "GDAL", ignore=ignore) as file:  # type: ignore[arg-type]
            data = file.load()
    elif is_path:
        data = _opened(Path(data).expanduser(), cell_size is not None, no_data, ignore)
    if no_data is None:
        no_data = getattr(data, "attrs", {}).get("no_data")
    if isinstance(data, xr.DataArray | xr.Dataset):
        data = without_alpha(with_compass(data), ignore)
    if isinstance(data, pd.DataFrame):
        if no_data is not None:  # The reader has already applied the codes that are words.
            codes = pd.to_numeric(pd.Series(np.ravel(np.array(no_data, object))), errors="coerce")
            no_data = codes.dropna().tolist() or "none"
        data = (
            gridded(data, variable, crs)
            if cell_size is None
            else averaged_into_cells(data, cell_size, variable, crs)
        )
    elif cell_size is not None:
        raise InputError(
            "cell_size is for a table of points. To coarsen a raster, use its coarsen()."
        )
    file_attrs = {}
    if isinstance(data, xr.Dataset):
        file_attrs = data.attrs
        data = _one_variable(data, variable, layer, role)
    is_plain = not isinstance(data, xr.DataArray)
    if is_plain:
        if hasattr(data, "read_masks"):
            raise InputError("The raster is a file that rasterio has opened. Pass its path.")
        if np.ndim(data) not in (2, 3):
            raise InputError(f"Expected a raster, a stack or a table; got shape {np.shape(data)}.")
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data
        data = xr.DataArray(values, dims=("layer", "row", "col")[-np.ndim(data) :])
    if not is_path:
        _require_gaps_unapplied(data, ignore)
    data, file_tags = with_tags_by_band(data)
    names = band_names(data)
    if variable not in (None, data.name) and names:
        data = one_band(data, variable, name)
    elif variable not in (None, data.name):
        raise InputError(
            f"variable={variable!r} chooses from a Dataset or a table, but this is a single "
            "array. Leave it out."
        )
    if data.dtype.kind not in "fiub" or data.ndim < 2:
        raise InputError(
            f"A raster must be numbers over two dimensions; got {data.dtype} over {data.dims}."
        )
    # Single precision is kept, unless an offset is yet to be added: that needs more digits.
    shifted = data.attrs.get("add_offset") or "offsets" in data.attrs or overrides.packing
    single = data.dtype == "float32" and not shifted
    no_data = numeric_no_data(no_data)
    raster = decoded(with_unpacked_coordinates(data), no_data or (), overrides)
    reading = reading_of(data, raster, source_of(data), names, no_data or (), overrides)
    if is_plain and data.ndim == 3:
        reading = reading._replace(bands=f"layers along axis 0 of an array of shape {data.shape}")
        if role is None:
            _doubt_first_axis(data.shape)
    image = raster.astype("float32" if single else float)
    image.encoding = raster.encoding | {FILE_ATTRS: file_attrs | file_tags, READING: reading}
    image.encoding[PLAIN_ARRAY] = is_plain
    image.attrs = {key: value for key, value in image.attrs.items() if key != "no_data"}
    return image if no_data is None else image.assign_attrs(no_data=no_data)


def warn_of_dropped_data(raster: xr.DataArray, axes: Axes, name: str | None = None) -> None:
    """Warn if a declared no-data value of 0 seems to be real, as on a dry day.

    A streamed raster is not checked, since it would have to be read.
    """
    asked = np.ravel(np.array(raster.attrs.get("no_data", []), object))
    confirmed = (pd.to_numeric(asked, errors="coerce") == 0).any()
    if raster.chunks or confirmed or 0 not in raster.encoding[READING].codes:
        return
    stored = stored_values(raster, raster.variable).transpose(..., *axes).values
    layers = stored.reshape(-1, *stored.shape[-2:])
    if 2 * sum(gaps_look_like(layer, 0.0) for layer in layers) > len(layers):
        warn(
            f"{name or 'The raster'} declares 0 as its no-data value, but its values fall towards "
            "0 at the edges of the gaps, so those zeros may be real. They are taken as gaps. Keep "
            'them with ignore="no_data" (--ignore no_data), or confirm it with no_data=0.',
            DataWarning,
        )


def require_no_hidden_gaps(
    raster: xr.DataArray, covariate: str | None = None, kept: xr.Variable | None = None
) -> None:
    """Refuse, or warn of, values that seem to mean no data but are not declared to.

    If the user has named any no-data value, a suspect one only draws a warning, and "none" allows
    it silently. The raster's last dimensions must be its rows and columns. `kept` marks the cells
    that no mask leaves out.
    """
    named_values = raster.attrs.get("no_data")
    if keeps_suspects(named_values):
        return
    mend = NO_DATA_MEND
    if covariate:
        mend = (
            "Make it a gap: set those cells to NaN, declare it in the file, or pass a DataArray "
            "with .assign_attrs(no_data={}). To keep it as data, give 'none' for that number."
        )
    name = covariate or raster.name
    suspects = suspects_in(raster)
    if suspects.usual is None and suspects.likely is not None and kept is not None:
        unmasked = suspects_in(raster.copy(deep=False, data=raster.variable.where(kept).data))
        suspects = suspects._replace(likely=unmasked.likely)
    query_suspects(name, suspects, named_values, mend)


def axes_of(image: xr.DataArray, layer: str | None) -> Axes:
    """The dimensions that span the grid."""
    if layer is not None and layer not in image.dims:
        raise InputError(f"layer must be one of the dimensions {list(image.dims)}; got {layer!r}.")
    first_layer = image if layer is None else image.isel({layer: 0}, drop=True)
    try:
        rows, cols = (str(first_layer[name].dims[0]) for name in raster_axes(first_layer))
    except InputError:
        if first_layer.ndim < 2:
            raise InputError(
                f"layer={layer!r} leaves no grid: the raster's dimensions are {list(image.dims)}. "
                "Leave it out."
            ) from None
        if sum(size > 1 for size in first_layer.shape) <= 2:
            raise
        rows, cols = usual_axes(first_layer.dims) or map(str, first_layer.dims[-2:])
    spare = [
        str(dim) for dim, size in first_layer.sizes.items() if size > 1 and dim not in (rows, cols)
    ]
    if layer is None and len(spare) == 1:
        raise InputError(
            f"The raster has the further dimensions {spare}. Name one with layer= (--layer), or "
            "select from it."
        )
    if spare:
        surplus = spare if layer else spare[1:]
        choice = ", ".join(f"{dim!r}: 0" for dim in surplus)
        raise InputError(
            f"The raster has the further dimensions {[*filter(None, [layer]), *spare]}, and a "
            f"stack has only one. Select from the rest in xarray, as in "
            f"cb.fill(image.isel({{{choice}}}), layer={layer or spare[0]!r})."
        )
    return rows, cols
