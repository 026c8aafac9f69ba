"""`fill`: from a user's raster to layers, and back."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.conventions import crs_of
from ..data.rasters import open_stack
from ..data.reading import kind_of
from ..data.writing import georeferenced, require_writable, write_raster
from ..errors import InputError, require_count
from ..inference.fitting import seeded
from ..progress import Bar
from .checkpoints import Checkpoints
from .inputs import aligned, as_raster, axes_of, named, places_along
from .patches import Patch
from .scenes import Layer, Settings

_MOST_OTHERS = 40  # the nearest layers, which one borrows from


def _chosen(image: xr.DataArray, layer: str, at: Any) -> tuple[list[int], bool]:
    """The places of the layers that `at` names, and whether it is a single label."""
    places = xr.DataArray(np.arange(image.sizes[layer]), {layer: image[layer].values}, layer)
    if at is None:
        return places.values.tolist(), False
    many, found = not isinstance(at, str | slice) and np.ndim(at) > 0, []
    for label in at if many else [at]:
        try:
            numeric = isinstance(label, str) and places[layer].dtype.kind in "fiu"
            found.append(places.sel({layer: float(label) if numeric else label}))
        except (KeyError, TypeError, ValueError):
            found.append(places[:0])
        if not found[-1].size:
            first, last = places[layer].values[[0, -1]]
            raise InputError(f"There is no {layer} {label!r}: they run from {first} to {last}.")
    chosen = list(dict.fromkeys(int(i) for one in found for i in one.values.ravel()))
    if not chosen:
        raise InputError("at names no layer. Leave it out to fill them all.")
    return chosen, not (many or isinstance(at, slice)) and len(chosen) == 1


class _Grid:
    """Rasters as arrays (layer, rows, cols) on the regular grid behind the image."""

    def __init__(self, image: xr.DataArray, layer: str | None) -> None:
        self.axes, self.layer = axes_of(image, layer), layer
        self._places = {axis: places_along(image, axis) for axis in self.axes}
        self._regular = all(np.array_equal(at, np.arange(len(at))) for at in self._places.values())

    def array(self, raster: xr.DataArray) -> Any:
        raster = raster.squeeze(
            [d for d in raster.dims if d not in (*self.axes, self.layer)], drop=True
        )
        raster = raster.transpose(..., *self.axes).reset_coords(drop=True)
        if not self._regular:
            lines = {axis: np.arange(at.max() + 1) for axis, at in self._places.items()}
            raster = raster.assign_coords(self._places).reindex(lines)
        values = raster.data.astype(float)
        return values if values.ndim == 3 else values[None]

    def restored(self, values: Any) -> Any:
        rows, cols = self._places.values()
        return values if self._regular else values[..., rows, :][..., cols]


def fill(
    data: Any,
    *,
    layer: str | None = None,
    at: Any = None,
    covariates: Any = None,
    mask: Any = None,
    variable: str | None = None,
    cell_size: float | None = None,
    crs: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Fill a raster's gaps, with a model that is chosen and fitted for it.

    Parameters
    ----------
    data : xarray object, array, DataFrame or path
        NaN and declared no-data values are gaps. A chunked raster goes through Dask, tile by tile.
    layer : str, optional
        A stack's dimension, such as "time". Each layer borrows from the 40 nearest.
    at : label or list, optional
        The layers to fill, as in `sel`. By default, all.
    covariates : raster, list, dict or Dataset, optional
        Numeric rasters on the same grid, such as elevation.
    mask : raster, optional
        True or nonzero where cells are not to be filled, nor learned from: land, in a sea image.
    variable : str, optional
        Which of a Dataset's variables, or of a table's columns.
    cell_size : float, optional
        Average a table of scattered points into square cells of this side.
    crs : str, optional
        For data that do not say, such as "EPSG:32630".
    out : path, optional
        A .tif, .nc or .zarr to write. If the run is killed, the same call takes it up again.
    overwrite : bool
    draws : int, optional
        Simulated errors behind each sd, which is good to ``1 / sqrt(2 * draws)`` of itself. By
        default 64, or 32 for a scene that is filled in tiles.

    Returns
    -------
    Dataset
        ``mean`` and ``sd``, in the input's own dimensions, coordinates and CRS. An observed cell is
        its own mean, with sd 0. `attrs` give the model and the measured errors, the worst over the
        layers. For a large chunked raster it is lazy.
    """
    require_count("draws", 8 if draws is None else draws, 8)
    if at is not None and layer is None:
        raise InputError(
            'at= chooses among layers, so name their dimension too, as in layer="time".'
        )
    path = None if out is None else Path(out).expanduser()
    if path:
        require_writable(path, overwrite)
    image = as_raster(data, variable, cell_size, layer)
    grid = _Grid(image, layer)
    rasters = [
        aligned(one, image, grid.axes, layer, f"Covariate {name}")
        for name, one in named(covariates).items()
    ]
    stack, terms = grid.array(image), list(map(grid.array, rasters))
    # Lines that the image lacks are not to be filled either.
    kept = (
        xr.zeros_like(image)
        if mask is None
        else aligned(mask, image, grid.axes, layer, "The mask").fillna(0)
    )
    excluded = grid.array(kept) != 0
    chosen, single = _chosen(image, layer, at) if layer else ([0], False)
    shape = image.isel({layer: chosen[0] if single else chosen}) if layer else image
    georeferenced(
        shape.to_dataset(name="mean"), grid.axes, crs
    )  # a bad CRS is refused before the work
    store = Checkpoints(path) if path else None
    settings = Settings(
        draws, seeded(random_seed)[1], random_seed is not None, progressbar, image.dtype, store
    )
    parts, notes = [], []
    with Bar("Filling layers", progressbar and len(chosen) > 1) as bar:
        for i in chosen:
            others = np.sort(
                np.argsort(abs(np.arange(len(stack)) - i), kind="stable")[1 : _MOST_OTHERS + 1]
            )
            own = np.concatenate([stack[:0], *(term[i % len(term)][None] for term in terms)])
            scene = Patch(stack[i], own, stack[others], excluded[i % len(excluded)])
            try:
                one = Layer(scene, others - i, settings)
            except InputError as error:
                raise InputError(
                    f"At {layer} {image[layer].values[i]}: {error}" if layer else str(error)
                ) from None
            parts.append(grid.restored(one.filled()))
            notes.append(one.attrs)
            bar.set(len(parts), len(chosen))
    result = _labelled(np.stack(parts, axis=1), shape, grid, crs)
    result.attrs = _worst(notes) | {"random_seed": settings.seed}
    if path and store:
        write_raster(result, grid.axes, path)
        if result.chunks:  # its tiles are about to go, so it reads from the file instead
            result = _labelled(_read_back(path, len(chosen)), shape, grid, crs).assign_attrs(
                result.attrs
            )
        store.clear()
    return result


def _labelled(values: Any, like: xr.DataArray, grid: _Grid, crs: str | None) -> xr.Dataset:
    """From (mean or sd, layer, rows, cols)."""
    dims, result = (
        [*(d for d in like.dims if d not in grid.axes), *grid.axes],
        xr.Dataset(coords=like.coords),
    )
    units = {"units": like.attrs["units"]} if "units" in like.attrs else {}
    for name, part in zip(("mean", "sd"), values, strict=True):
        result[name] = xr.Variable(
            dims, part.reshape([like.sizes[d] for d in dims]), units
        ).transpose(*like.dims)
    return georeferenced(result, grid.axes, crs or crs_of(like))


def _read_back(path: Path, layers: int) -> Any:
    written = open_stack(path, kind_of(path)).chunk("auto")
    values = (
        written["value"].data
        if "value" in written
        else np.stack([written[n].data for n in ("mean", "sd")])
    )
    return values.reshape(2, layers, *values.shape[-2:])


def _worst(notes: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(notes)
    return {
        str(name): column.max().item()
        if column.dtype.kind in "fi"
        else " | ".join(column.dropna().unique())
        for name, column in table.items()
    }
