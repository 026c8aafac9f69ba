"""Whatever a user passes, as decoded rasters on one grid."""

import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data import read
from ..data.axes import across_seam, positions
from ..data.conventions import crs_of, decoded, raster_axes, rotation_of, without_bounds
from ..data.names import usual_axes
from ..data.options import optional
from ..data.points import averaged_into_cells, gridded
from ..data.rasters import open_stack
from ..data.reading import RASTERS, damage_named, kind_of, read_records
from ..errors import InputError
from .tiles import MOST_AT_ONCE, TILE


def _opened(path: Path, scattered: bool) -> Any:
    if (kind := kind_of(path)) not in RASTERS:
        return read_records(path) if scattered else np.load(path) if kind == "npy" else read(path)
    with damage_named(path, kind):
        data = open_stack(path, kind)
    large = max((values.size for values in data.values()), default=0) > MOST_AT_ONCE
    if large and find_spec("dask"):
        return data.chunk(
            {dim: 2 * TILE if size > TILE else -1 for dim, size in data.sizes.items()}
        )
    with data:
        return data.load()


def as_raster(
    data: Any,
    variable: str | None = None,
    cell_size: Any = None,
    layer: str | None = None,
    no_data: Any = (),
) -> xr.DataArray:
    """With NaN in its gaps, and its CRS."""
    if isinstance(data, str | os.PathLike):
        data = _opened(Path(data).expanduser(), cell_size is not None)
    if isinstance(data, pd.DataFrame):
        data = (
            gridded(data, variable)
            if cell_size is None
            else averaged_into_cells(data, cell_size, variable)
        )
    elif cell_size is not None:
        raise InputError(
            "cell_size is for a table of points. To coarsen a raster, use its coarsen()."
        )
    if isinstance(data, xr.Dataset):
        names = [name for name, values in without_bounds(data).items() if values.ndim >= 2]
        names = [name for name in names if layer in data[name].dims and not variable] or names
        if variable not in names and (variable is not None or len(names) != 1):
            raise InputError(
                f"Choose one of the gridded variables {names} with variable= (--variable)."
            )
        placing = [name for name, values in data.items() if not values.ndim]
        attrs = {"crs": crs} if (crs := crs_of(data)) else {}
        data = data.set_coords(placing)[variable or names[0]].assign_attrs(attrs)
    if not isinstance(data, xr.DataArray):
        if np.ndim(data) not in (2, 3):
            raise InputError(f"Expected a raster, a stack or a table; got shape {np.shape(data)}.")
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else data
        data = xr.DataArray(values, dims=("layer", "row", "col")[-np.ndim(data) :])
    if data.dtype.kind not in "fiub" or data.ndim < 2:
        raise InputError(
            f"A raster must be numbers over two dimensions; got {data.dtype} over {data.dims}."
        )
    found = decoded(data, no_data)
    return found.astype("float32" if data.dtype == "float32" else float)


def axes_of(image: xr.DataArray, layer: str | None) -> tuple[str, str]:
    """The dimensions that span the grid."""
    if layer is not None and layer not in image.dims:
        raise InputError(f"layer must be one of the dimensions {list(image.dims)}; got {layer!r}.")
    one = image if layer is None else image.isel({layer: 0}, drop=True)
    if sum(size > 1 for size in one.shape) > 2:
        spare = [d for d in one.dims if d not in (usual_axes(one.dims) or one.dims[-2:])]
        raise InputError(
            f"The raster has the further dimensions {spare}. Name one with layer= (--layer), or "
            "select from it."
        )
    rows, cols = (str(one[name].dims[0]) for name in raster_axes(one))
    return rows, cols


def places_along(image: xr.DataArray, axis: str) -> np.ndarray:
    """Each line's place on a regular grid, which a seam or a missing line may change."""
    if axis not in image.coords or image[axis].dtype.kind not in "fiu":
        return np.arange(image.sizes[axis])
    degrees = "degree" in str(image[axis].attrs.get("units")) and "east" in str(
        image[axis].attrs.get("units")
    )
    places = positions(across_seam(image[axis].values, axis, degrees), axis)
    if len(set(places.tolist())) < len(places):
        raise InputError(f"The coordinate {axis!r} repeats a value. Drop the repeated lines.")
    return places.max() - places if (np.diff(places) < 0).all() else places


def _same_crs(first: str | None, second: str | None) -> bool:
    if not (first and second) or first == second or not find_spec("rasterio"):
        return True
    parse = optional("rasterio.crs", "raster", "Comparing CRSs").CRS.from_user_input
    return bool(parse(first) == parse(second))


def aligned(
    data: Any, image: xr.DataArray, axes: tuple[str, str], layer: str | None, what: str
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
    own = (
        axes
        if set(axes) <= set(other.dims)
        else axes_of(other, layer if layer in other.dims else None)
    )
    other = other.squeeze([d for d, n in other.sizes.items() if n == 1 and d not in own], drop=True)
    other = other.reset_coords(
        [n for n in other.coords if n in axes and n not in own], drop=True
    ).rename(dict(zip(own, axes, strict=True)))
    if not _same_crs(crs_of(image), crs_of(other)):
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
            near = 0.05 * np.ptp(ours) / max(size - 1, 1)
            if (abs(ours - theirs[::-1]) <= near).all():
                other, theirs = other.isel({dim: slice(None, None, -1)}), theirs[::-1]
            matches = (abs(ours - theirs) <= near).all()
        if not matches:
            raise InputError(
                f"{what} does not match the image's grid: its {dim} runs from {theirs[0]} to "
                f"{theirs[-1]}, and the image's from {ours[0]} to {ours[-1]}. {mend}"
            )
    turns = rotation_of(image), rotation_of(other)
    if turns[0] and turns[1] and not np.allclose(turns[0], turns[1]):
        raise InputError(f"{what} has another transform than the image. {mend}")
    return other


def named(covariates: Any) -> dict[Any, Any]:
    """From none, one, a list, a dict or a Dataset."""
    if isinstance(covariates, xr.Dataset):
        return {
            name: covariates[name] for name, v in without_bounds(covariates).items() if v.ndim >= 2
        }
    if isinstance(covariates, Mapping):
        return dict(covariates)
    many = (
        covariates
        if isinstance(covariates, list | tuple)
        else []
        if covariates is None
        else [covariates]
    )
    return {
        f"{i + 1} ({one})" if isinstance(one, str | os.PathLike) else i + 1: one
        for i, one in enumerate(many)
    }
