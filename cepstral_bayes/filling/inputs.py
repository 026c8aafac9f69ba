"""Whatever a user passes, as decoded rasters on one grid."""

import os
import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data import read
from ..data.conventions import raster_axes, with_compass, with_unpacked_coordinates, without_bounds
from ..data.names import usual_axes
from ..data.packing import decoded, no_data_values, numeric_no_data, require_gaps_declared
from ..data.placement import Axes, georeferenced, in_crs_units, stored_transform
from ..data.points import averaged_into_cells, gridded
from ..data.projections import crs_of, same_crs, variable_of
from ..data.rasters import NO_DATA_MEND, open_stack
from ..data.reading import RASTERS, damage_named, kind_of, read_records
from ..data.sources import with_tags_by_band, without_alpha
from ..errors import DataWarning, InputError, warn
from .tiles import MOST_AT_ONCE, TILE

# Two rasters are on one grid if their cells' centres are within this share of a cell.
_SAME_PLACE = 0.05
# GDAL's names for a raster inside a local archive, or inside a file of several.
_WITHIN_A_FILE = re.compile(r"/vsi(zip|gzip|tar)/|(NETCDF|HDF\w+|GPKG|GTIFF_DIR):", re.IGNORECASE)
_REMOTE = re.compile(r"(https?|ftp|s3|gs)://|/vsi(?!zip|gzip|tar)", re.IGNORECASE)
FILE_ATTRS = "file_attrs"  # in a raster's encoding: those of the Dataset or file that held it


def _opened(path: Path, scattered: bool, no_data: Any) -> Any:
    kind = kind_of(path)
    if kind not in RASTERS:
        if scattered:
            return read_records(path, no_data)
        if kind != "npy":
            return read(path, no_data=no_data)
    with damage_named(path, kind):
        if kind == "npy":
            return np.load(path)
        data = open_stack(path, kind)
        large = max((values.size for values in data.values()), default=0) > MOST_AT_ONCE
        if large and kind != "ESRI ASCII" and find_spec("dask"):
            return data.chunk(
                {dim: 2 * TILE if size > TILE else -1 for dim, size in data.sizes.items()}
            )
        with data:
            return data.load()


def _one_variable(data: xr.Dataset, variable: str | None, layer: str | None) -> xr.DataArray:
    data = without_bounds(data)
    names = [name for name, values in data.items() if values.ndim >= 2]
    names = [name for name in names if layer in data[name].dims and not variable] or names
    if variable not in names and (variable is not None or len(names) != 1):
        raise InputError(
            f"Choose one of the gridded variables {names} with variable= (--variable)."
        )
    return variable_of(data, variable or names[0])


def as_raster(
    data: Any,
    variable: str | None = None,
    cell_size: Any = None,
    layer: str | None = None,
    no_data: Any = None,
    crs: Any = None,
) -> xr.DataArray:
    """With NaN in its gaps. Like a table that was read, it keeps any `no_data` in its attrs."""
    if isinstance(data, str) and _WITHIN_A_FILE.match(data) and not _REMOTE.search(data):
        with damage_named(Path(data), "GDAL"), open_stack(data, "GDAL") as file:  # type: ignore[arg-type]
            data = file.load()
    elif isinstance(data, str | os.PathLike):
        data = _opened(Path(data).expanduser(), cell_size is not None, no_data)
    if no_data is None:
        no_data = getattr(data, "attrs", {}).get("no_data")
    if isinstance(data, xr.DataArray | xr.Dataset):
        data = without_alpha(with_compass(data))
    if isinstance(data, pd.DataFrame):
        if no_data is not None:  # its words have done their work in the reader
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
        file_attrs, data = data.attrs, _one_variable(data, variable, layer)
    if not isinstance(data, xr.DataArray):
        if np.ndim(data) not in (2, 3):
            raise InputError(f"Expected a raster, a stack or a table; got shape {np.shape(data)}.")
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data
        data = xr.DataArray(values, dims=("layer", "row", "col")[-np.ndim(data) :])
    if variable not in (None, data.name):
        raise InputError(
            f"variable={variable!r} chooses from a Dataset or a table, but this is a single "
            "array. Leave it out."
        )
    if data.dtype.kind not in "fiub" or data.ndim < 2:
        raise InputError(
            f"A raster must be numbers over two dimensions; got {data.dtype} over {data.dims}."
        )
    # Single precision is kept, unless an offset is yet to be added: that needs more digits.
    shifted = data.attrs.get("add_offset") or "offsets" in data.attrs
    single = data.dtype == "float32" and not shifted
    no_data = numeric_no_data(no_data)
    data, file_tags = with_tags_by_band(data)
    raster = decoded(with_unpacked_coordinates(data), no_data or ())
    image = raster.astype("float32" if single else float)
    image.encoding = raster.encoding | {FILE_ATTRS: file_attrs | file_tags}
    image.attrs = {key: value for key, value in image.attrs.items() if key != "no_data"}
    return image if no_data is None else image.assign_attrs(no_data=no_data)


def require_no_hidden_gaps(raster: xr.DataArray, covariate: str | None = None) -> None:
    """To name one no-data value makes a warning of another that is suspect. "none" allows it."""
    named_values = raster.attrs.get("no_data")
    if named_values is not None and "none" in str(named_values).lower():
        return
    mend = NO_DATA_MEND
    if covariate:
        mend = (
            "Make it a gap: set those cells to NaN, declare it in the file, or pass a DataArray "
            "with .assign_attrs(no_data={}). To keep it as data, give 'none' for that number."
        )
    try:
        require_gaps_declared(raster.rename(covariate or raster.name), mend)
    except InputError as error:
        if named_values is None:
            raise
        warn(f"no_data={named_values} leaves a suspect value as data: {error}", DataWarning)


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


def _same_cells(image: xr.DataArray, other: xr.DataArray, axes: Axes) -> bool:
    """For grids that coordinates along the axes do not place: rotated and curvilinear ones."""
    ours, theirs = stored_transform(image), stored_transform(other)
    if ours and theirs and ours.rotated != theirs.rotated:
        return False
    corners = {axis: [0, -1] for axis in axes}
    for name, coordinate in image.coords.items():
        if set(coordinate.dims) != set(axes) or coordinate.dtype.kind != "f":
            continue
        if name in other.coords and set(other[name].dims) == set(axes):
            here, there = (raster[name].variable.isel(corners).load() for raster in (image, other))
            cell = float(here.max() - here.min()) / max(coordinate.shape)
            if (abs(here - there) > _SAME_PLACE * cell).any():
                return False
    return True


def aligned(
    data: Any, image: xr.DataArray, axes: Axes, layer: str | None, what: str
) -> xr.DataArray:
    """A raster on the image's grid, and perhaps over its layers. Only its order may differ."""
    other = as_raster(data)
    mend = "Resample it first, as with other.rio.reproject_match(image)."
    if (
        not isinstance(data, xr.DataArray | xr.Dataset)
        and other.dims[-2:] == ("row", "col")
        and not other.coords
    ):
        # A plain array is laid out as the image is.
        dims = [d for d in image.dims if d in axes or (d == layer and other.ndim == 3)]
        other = other.rename(dict(zip(other.dims[-len(dims) :], dims, strict=True)))
    labels = (
        axes
        if set(axes) <= set(other.dims)
        else axes_of(other, layer if layer in other.dims else None)
    )
    other = other.squeeze(
        [d for d, n in other.sizes.items() if n == 1 and d not in labels], drop=True
    )
    other = other.reset_coords(
        [n for n in other.coords if n in axes and n not in labels], drop=True
    ).rename(dict(zip(labels, axes, strict=True)))
    other = georeferenced(other, axes, strict=False)
    crs, other_crs = crs_of(image), crs_of(other)
    if crs and other_crs:  # one may be in km, and the other in metres
        image, other = in_crs_units(image, axes), in_crs_units(other, axes)
    if crs and other_crs and not same_crs(crs, other_crs):
        raise InputError(f"{what} has another CRS than the image. {mend}")
    for dim, size in other.sizes.items():
        if dim not in (*axes, layer) or size != image.sizes[dim]:
            raise InputError(
                f"{what} does not match the image's grid: it is {dict(other.sizes)}, and the "
                f"image {dict(image.sizes)}. {mend}"
            )
        if dim not in image.coords or dim not in other.coords:
            continue
        ours, theirs = image[dim].values, other[dim].values
        if dim == layer:
            matches = np.array_equal(ours, theirs)
        else:
            tolerance = _SAME_PLACE * np.ptp(ours) / max(size - 1, 1)
            if (abs(ours - theirs[::-1]) <= tolerance).all():
                other, theirs = other.isel({dim: slice(None, None, -1)}), theirs[::-1]
            matches = (abs(ours - theirs) <= tolerance).all()
        if not matches:
            raise InputError(
                f"{what} does not match the image's grid: its {dim} runs from {theirs[0]} to "
                f"{theirs[-1]}, and the image's from {ours[0]} to {ours[-1]}. {mend}"
            )
    if not _same_cells(image, other, axes):
        raise InputError(f"{what} has another transform or place than the image. {mend}")
    return other


def as_mask(data: Any, image: xr.DataArray, axes: Axes, layer: str | None) -> xr.DataArray:
    """Nonzero where cells are left out. Its own gaps mark nothing, unless nothing else does."""
    if isinstance(data, str | os.PathLike):
        data = _opened(Path(data).expanduser(), False, None)
    mask = aligned(data, image, axes, layer, "The mask")
    if isinstance(data, xr.Dataset):
        data = _one_variable(data, None, None)
    declared = no_data_values(data) if isinstance(data, xr.DataArray) else []
    marks = [number for number in declared if number and np.isfinite(number)]
    if mask.fillna(0).any() or not (mask.isnull().any() and mask.notnull().any()):
        return mask.fillna(0)
    if marks:
        warn(
            f"The mask holds only 0 and its no-data value, {marks[0]:g}, so that is taken to mark "
            "the cells to leave out. If it does, unset the mask's no-data value; if not, leave "
            "out the mask.",
            DataWarning,
        )
        return mask.fillna(1)
    warn(
        "The mask holds only 0 and gaps, so it masks nothing. If its gaps mark the cells to leave "
        "out, pass mask.isnull().",
        DataWarning,
    )
    return mask.fillna(0)


def named(covariates: Any) -> dict[Any, Any]:
    """From none, one, a list, a dict or a Dataset."""
    if isinstance(covariates, xr.Dataset):
        data = without_bounds(covariates)
        return {name: variable_of(data, name) for name, values in data.items() if values.ndim >= 2}
    if isinstance(covariates, Mapping):
        return dict(covariates)
    if covariates is None:
        return {}
    many = covariates if isinstance(covariates, list | tuple) else [covariates]
    return {
        f"{i + 1} ({covariate})" if isinstance(covariate, str | os.PathLike) else i + 1: covariate
        for i, covariate in enumerate(many)
    }
