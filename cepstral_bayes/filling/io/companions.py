"""The rasters that go with an image, such as its covariates and its mask, put on its grid."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...data.rasters.conventions import without_bounds
from ...data.rasters.placement import Axes, georeferenced, in_crs_units, stored_transform
from ...data.rasters.projections import crs_of, same_crs, variable_of
from ...errors import DataWarning, InputError, warn
from .inputs import PLAIN_ARRAY, axes_of
from .readings import READING

# Two rasters are on one grid if their cells' centres are within this share of a cell.
_SAME_PLACE = 0.05


def _same_cells(image: xr.DataArray, other: xr.DataArray, axes: Axes) -> bool:
    """Whether two rotated or curvilinear grids have their corners in the same places."""
    ours = stored_transform(image)
    theirs = stored_transform(other)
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
    other: xr.DataArray, image: xr.DataArray, axes: Axes, layer: str | None, what: str
) -> xr.DataArray:
    """Put the decoded raster `other` on the image's grid, or refuse it.

    Nothing is resampled: only the names and the order of its lines may differ. It keeps its layers.
    """
    mend = "Resample it first, as with other.rio.reproject_match(image)."
    if other.dims[-2:] == ("row", "col") and other.encoding.get(PLAIN_ARRAY):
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
    crs = crs_of(image)
    other_crs = crs_of(other)
    if crs and other_crs:  # one may be in km, and the other in metres
        image = in_crs_units(image, axes)
        other = in_crs_units(other, axes)
    if crs and other_crs and not same_crs(crs, other_crs):
        raise InputError(f"{what} has another CRS than the image. {mend}")
    for dim, size in other.sizes.items():
        if dim == layer:
            continue
        if dim not in axes:
            raise InputError(
                f"{what} has {size} layers along {dim!r}, which cannot be paired with the "
                "image's. Select one of them. For a stack, it may instead have the stack's "
                "dimension, or bands that are described by the stack's dates."
            )
        if size != image.sizes[dim]:
            raise InputError(
                f"{what} does not match the image's grid: it is {dict(other.sizes)}, and the "
                f"image {dict(image.sizes)}. {mend}"
            )
        if dim not in image.coords or dim not in other.coords:
            continue
        ours = image[dim].values
        theirs = other[dim].values
        # The usual step, since one across the date line or a missing line is longer.
        tolerance = _SAME_PLACE * np.median(np.abs(np.diff(ours))) if size > 1 else 0
        if (abs(ours - theirs[::-1]) <= tolerance).all():
            other = other.isel({dim: slice(None, None, -1)})
        elif not (abs(ours - theirs) <= tolerance).all():
            raise InputError(
                f"{what} does not match the image's grid: its {dim} runs from {theirs[0]} to "
                f"{theirs[-1]}, and the image's from {ours[0]} to {ours[-1]}. {mend}"
            )
    if not _same_cells(image, other, axes):
        raise InputError(f"{what} has another transform or place than the image. {mend}")
    return other


def as_mask(mask: xr.DataArray) -> xr.DataArray:
    """The mask without gaps, and nonzero where cells are left out.

    Its own gaps leave nothing out, unless its only other value is 0 and it declares a no-data value
    other than 0.
    """
    marks = [number for number in mask.encoding[READING].codes if number and np.isfinite(number)]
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


def named(covariates: object) -> dict[Any, Any]:
    """The covariates by name, given None, one raster, a list, a dict or a Dataset."""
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
