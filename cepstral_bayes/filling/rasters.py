"""`fill`: from a user's raster to layers, and back."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.conventions import warn_of_unknown_compass
from ..data.placement import georeferenced
from ..data.projections import mapping_of, with_mapping
from ..data.rasters import open_stack
from ..data.reading import kind_of
from ..data.writing import Layout, laid_out, require_writable, write_raster
from ..errors import InputError, require_count, warn_of_no_effect
from ..inference.fitting import seeded
from ..progress import Bar
from .checkpoints import Checkpoints
from .inputs import (
    aligned,
    as_mask,
    as_raster,
    axes_of,
    named,
    places_along,
    require_no_hidden_gaps,
)
from .patches import Patch
from .scenes import Layer, Settings

_MOST_OTHERS = 40  # the nearest layers, which one borrows from


def _like_the_labels(label: Any, labels: pd.Index) -> Any:
    """The command line gives numbers as text, and NumPy gives zoned times in UTC, unmarked."""
    if isinstance(label, str) and labels.dtype.kind in "fiu":
        return float(label)
    if isinstance(label, np.datetime64) and getattr(labels, "tz", None):
        return pd.Timestamp(label, tz="UTC")
    return label


def _nearest_others(layer: int, count: int) -> np.ndarray:
    return np.sort(np.argsort(abs(np.arange(count) - layer), kind="stable")[1 : _MOST_OTHERS + 1])


def _why_not_found(label: Any, coordinate: xr.DataArray, labels: pd.Index) -> str:
    layer, units = coordinate.name, str(coordinate.attrs.get("units"))
    if isinstance(label, slice) and not labels.is_monotonic_increasing:
        return (
            f"The labels of {layer} do not rise, so {label!r} selects none. Sort them with "
            f"sortby({layer!r}), or give a list."
        )
    try:
        first, last = coordinate.values[[labels.argmin(), labels.argmax()]]
    except (TypeError, ValueError):  # labels of mixed kinds have no order
        first, last = coordinate.values[[0, -1]]
    missing = f"There is no {layer} {label!r}: they run from {first} to {last}"
    if labels.dtype.kind in "fiu" and " since " in units:
        calendar = coordinate.attrs.get("calendar", "standard")
        return (
            f"{missing} {units}, in the {calendar} calendar, and were not read as dates. Give one "
            "of those numbers, or let xarray decode them; an unusual calendar needs cftime."
        )
    return f"{missing}."


def _chosen(image: xr.DataArray, layer: str, at: Any) -> tuple[list[int], bool]:
    """The places of the layers that `at` names, and whether it is a single label."""
    labels = image.get_index(layer).to_flat_index()
    places = xr.DataArray(np.arange(len(labels)), {layer: labels}, layer)
    if at is None:
        return places.values.tolist(), False
    many, found = not isinstance(at, str | slice) and np.ndim(at) > 0, []
    for label in at if many else [at]:
        try:
            found.append(places.sel({layer: _like_the_labels(label, labels)}))
        except (KeyError, TypeError, ValueError):
            found.append(places[:0])
        if not found[-1].size:
            raise InputError(_why_not_found(label, image[layer], labels))
    chosen = list(dict.fromkeys(int(i) for one in found for i in one.values.ravel()))
    if not chosen:
        raise InputError("at names no layer. Leave it out to fill them all.")
    return chosen, not (many or isinstance(at, slice)) and len(chosen) == 1


class _Grid:
    """Rasters as arrays (layer, rows, cols) on the regular grid behind the image."""

    def __init__(self, image: xr.DataArray, axes: tuple[str, str], layer: str | None) -> None:
        self.axes, self.layer = axes, layer
        self._places = {axis: places_along(image, axis, axis == axes[1]) for axis in axes}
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
        For data that do not say, such as "EPSG:32630". One that contradicts them is refused.
    out : path, optional
        A .tif, .nc or .zarr to write. If the run is killed, the same call takes it up again.
    overwrite : bool
        Whether `out` may be replaced.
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
    elif overwrite:
        warn_of_no_effect("overwrite", "no file is written without out=")
    image = as_raster(data, variable, cell_size, layer, crs=crs)
    axes = axes_of(image, layer)
    image = georeferenced(image, axes, crs, strict=path is not None)
    grid = _Grid(image, axes, layer)
    chosen, single = _chosen(image, layer, at) if layer else ([0], False)
    shape = image.isel({layer: chosen[0] if single else chosen}) if layer else image
    if path:  # what the file could not place is refused before the work
        warn_of_unknown_compass(image, axes)
        laid_out(shape.to_dataset(name="mean"), axes, path)
    stack, terms = grid.array(image), []
    used = np.unique([j for i in chosen for j in (i, *_nearest_others(i, len(stack)))])
    require_no_hidden_gaps(image.isel({layer: used}) if layer and len(used) < len(stack) else image)
    for name, one in named(covariates).items():
        covariate = aligned(one, image, axes, layer, f"Covariate {name}")
        require_no_hidden_gaps(covariate, f"Covariate {name}")
        terms.append(grid.array(covariate))
    # Lines that the image lacks are not to be filled either.
    kept = xr.zeros_like(image) if mask is None else as_mask(mask, image, axes, layer)
    excluded = grid.array(kept) != 0
    store = Checkpoints(path) if path else None
    settings = Settings(
        draws, seeded(random_seed)[1], random_seed is not None, progressbar, image.dtype, store
    )
    parts, notes = [], []
    with Bar("Filling layers", progressbar and len(chosen) > 1) as bar:
        for i in chosen:
            others = _nearest_others(i, len(stack))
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
    result = _labelled(np.stack(parts, axis=1), shape, grid)
    result.attrs = _worst(notes) | {"random_seed": settings.seed}
    if path and store:
        layout = write_raster(result, axes, path)
        if result["mean"].chunks:
            # Its tiles are about to go, so it reads from the file instead.
            written = _read_back(path, layout, axes, len(chosen))
            result = _labelled(written, shape, grid).assign_attrs(result.attrs)
        store.clear()
    return result


def _labelled(values: Any, like: xr.DataArray, grid: _Grid) -> xr.Dataset:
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
    return with_mapping(result, mapping_of(like))


def _read_back(path: Path, layout: Layout, axes: tuple[str, str], layers: int) -> Any:
    """(mean or sd, layer, rows, cols), with the lines in the image's own order again."""
    written = open_stack(path, kind_of(path)).chunk("auto")
    values = (
        written["value"].data
        if "value" in written
        else np.stack([written[n].data for n in ("mean", "sd")])
    )
    values = values.reshape(2, layers, *values.shape[-2:])
    in_file = xr.Variable(("_part", "_layer", *layout.places), values)
    return in_file.isel(layout.places).transpose(..., *axes).data


def _worst(notes: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(notes)
    return {
        str(name): column.max().item()
        if column.dtype.kind in "fi"
        else " | ".join(column.dropna().unique())
        for name, column in table.items()
    }
