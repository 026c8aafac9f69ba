"""`fill`, which splits a user's raster into layers, fills each, and labels the result."""

import os
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..data.output.writing import laid_out, require_writable, write_raster
from ..data.rasters.conventions import warn_of_unknown_compass
from ..data.rasters.overrides import checked_overrides
from ..data.rasters.packing import VALID_LIMITS
from ..data.rasters.placement import georeferenced
from ..errors import InputError, require_count, warn_of_no_effect
from ..progress import Bar
from ..seeds import seeded
from ..workers import naming_dead_workers
from .directions import circle_of_layer, filled_directions
from .io.bands import of_layers
from .io.classes import refuse_declared_classes
from .io.companions import named
from .io.dates import Times, times_of, unordered
from .io.dating import dated_stack
from .io.grids import RasterGrid
from .io.inputs import as_raster, axes_of, warn_of_dropped_data
from .io.readings import READING, joined, record_of
from .io.replacing import keep_what_a_fill_lacks, replaces_its_image
from .io.results import labelled, read_back, warn_unless_settled, worst
from .io.selection import chosen_layers
from .io.series import files_of, stacked
from .io.stacks import Stack
from .tiling import tiles
from .tiling.checkpoints import Checkpoints
from .tiling.scenes import FillSettings, SceneLayer

_USUAL_DRAWS = 16  # Each draw costs a solve, and more draws give a smoother sd.
_FEWEST_DRAWS = 8
_MOST_DRAWS = 10_000


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = bounds
        low = float(-np.inf if low is None else low)
        high = float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            "bounds must be (low, high), with low below high and None for no bound; got "
            f"{bounds!r}."
        )
    return low, high


def _checked_distance(distance: float | None) -> float | None:
    if distance is None or distance == np.inf:
        return None
    if not (isinstance(distance, Real) and float(distance) >= 1):
        raise InputError(f"max_distance is in cells, and must be 1 or more; got {distance!r}.")
    return float(distance)


def _declared_bounds(image: xr.DataArray, count: int) -> list[tuple[float, float]]:
    """The declared valid range of each layer. Bands may differ, since each may have its scale."""
    low, high = image.encoding.get(VALID_LIMITS, (-np.inf, np.inf))
    if np.size(low) not in (1, count):
        low = np.min(low)
        high = np.max(high)
    lows, highs = (np.broadcast_to(np.ravel(end), count).tolist() for end in (low, high))
    return list(zip(lows, highs, strict=True))


@naming_dead_workers
def fill(
    data: Any,
    *,
    layer: str | None = None,
    at: Any = None,
    covariates: Any = None,
    mask: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
    no_data: Any = None,
    dates: Any = None,
    scale: float | tuple[float, float] | None = None,
    ignore: str | list[str] | None = None,
    max_distance: float | None = None,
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
    data : xarray object, array, DataFrame, path, or list of paths
        NaN and declared no-data values are gaps. A chunked raster goes through Dask, tile by tile.
        A list or a folder of files is a stack, dated from their metadata or names.
    layer : str, optional
        A stack's dimension, such as "time". Each layer borrows from the 40 nearest in time.
    at : label or list, optional
        The layers to fill, as in `sel`, or bands by their descriptions. By default, all.
    covariates : raster, list, dict or Dataset, optional
        Numeric rasters on the same grid, such as elevation.
    mask : raster, optional
        True or nonzero where cells are not to be filled, nor learned from: land, in a sea image.
    bounds : (low, high), optional
        No gap is filled outside them, and either may be None. By default, the declared valid range.
    no_data : number or list, optional
        What else means a gap. "none" lets a suspect -9999 through as data.
    dates : list, dict or str, optional
        A stack's dates, in place of those that it holds or spells: one for each layer in the
        order given, a dict by file name, a format such as "ndvi_%d-%m-%Y", the name of a tag or
        a coordinate, or "none".
    scale : number or (scale, offset), optional
        The values are ``stored * scale + offset``, whatever the raster declares.
    ignore : str or list of str, optional
        What not to believe of the raster: "no_data", "valid_range", "mask_band", "units",
        "band_names" or "directions".
    max_distance : float, optional
        In cells. A gap that is further from every observed cell of its layer stays a gap.
    variable : str, optional
        Which of a Dataset's variables, of a table's columns, or of the bands, by name or number.
    cell_size : float, optional
        Average a table of scattered points into square cells of this side.
    crs : str, optional
        For data that do not say, such as "EPSG:32630". One that contradicts them is refused.
    out : path, optional
        A .tif, .nc or .zarr to write. If the run is killed, the same call takes it up again.
    overwrite : bool
        Whether `out` may be replaced. It may be the image itself, but no other input.
    draws : int, optional
        Simulated errors behind the sds, by default 16, or 8 for a scene that is filled in tiles.
        The gaps pool them, and ``attrs["sd_error"]`` says how good the sds are.

    Returns
    -------
    Dataset
        ``mean`` and ``sd``, with the input's dimensions, coordinates, CRS and attributes. An
        observed cell is its own mean, with sd 0. `attrs` give the model and the measured errors,
        the worst over the layers; those named ``input_...`` say which dates, no-data values,
        scales, masks and bands were taken, and from where. For a large chunked raster it is lazy.
    """
    require_count("draws", _FEWEST_DRAWS if draws is None else draws, _FEWEST_DRAWS, _MOST_DRAWS)
    asked_bounds = None if bounds is None else _checked_bounds(bounds)
    distance = _checked_distance(max_distance)
    overrides = checked_overrides(scale, ignore)
    path = None if out is None else Path(out).expanduser()
    if path:
        require_writable(path, overwrite)
    elif overwrite:
        warn_of_no_effect("overwrite", "no file is written without out=")
    files = files_of(data, path)
    companions = [mask, *named(covariates).values()]
    in_place = path is not None and replaces_its_image(path, data, files, companions)
    if files:
        if cell_size is not None:
            raise InputError("cell_size is for one table of points, and not for a stack of files.")
        layer = layer or "time"
        image, has_dates, record = stacked(files, layer, variable, no_data, overrides, dates)
        times = times_of(image, layer)[0] if has_dates else unordered(image.sizes[layer])
    else:
        image = as_raster(data, variable, cell_size, layer, no_data, crs, overrides)
        record = record_of([""], [image.encoding[READING]])
        times = Times(np.zeros(1))
        if layer in image.dims:
            image, times, record["input_dates"] = dated_stack(image, str(layer), dates)
        elif dates is not None and layer is None:
            warn_of_no_effect("dates", "without layer= the raster is not a stack")
    if at is not None and layer is None:
        raise InputError(
            'at= chooses among layers, so name their dimension too, as in layer="time".'
        )
    refuse_declared_classes(image)
    axes = axes_of(image, layer)
    warn_of_dropped_data(image, axes)
    image = georeferenced(image, axes, crs, strict=path is not None)
    chosen, single = chosen_layers(image, layer, at) if layer else ([0], False)
    like = of_layers(image, layer, chosen, single) if layer else image
    grid = RasterGrid(image, axes, layer)
    if path:  # A raster that the file could not place is refused before the work starts.
        warn_of_unknown_compass(image, axes)
        laid_out(like.to_dataset(name="mean"), axes, path)
    stack = Stack(image, grid, times, chosen, covariates, mask, overrides.ignore)
    declared = _declared_bounds(image, len(stack.values))
    # A run that is taken up again must draw the same numbers.
    _, seed = seeded(0 if path and random_seed is None else random_seed)
    in_tiles = stack.values[0].size > tiles.MOST_AT_ONCE
    draws = draws or (_FEWEST_DRAWS if in_tiles else _USUAL_DRAWS)
    store = Checkpoints(path) if path else None
    parts = []
    notes = []
    with Bar("Filling layers", progressbar and len(chosen) > 1) as bar:
        for i in chosen:
            settings = FillSettings(draws, seed, image.dtype, asked_bounds or declared[i], distance)
            scene, its_times = stack.scene(i)
            if i == chosen[0] or not times.ordered:
                circle = (
                    None
                    if "directions" in overrides.ignore
                    else circle_of_layer(image, grid, times, i)
                )
            try:
                if circle:
                    part, note = filled_directions(
                        scene, its_times, circle, settings, store, progressbar
                    )
                else:
                    part, note = SceneLayer(scene, its_times, settings, store, progressbar).filled()
            except InputError as error:
                where = f"At {layer} {image[layer].values[i]}: " if layer else ""
                raise InputError(f"{where}{error}") from None
            parts.append(grid.restored(part))
            notes.append(note)
            bar.set(len(parts), len(chosen))
    record = joined(record, *stack.records, {"input_grid": grid.missing_lines()})
    attrs = record | worst(notes) | {"random_seed": seed}
    warn_unless_settled(attrs)
    low, high = asked_bounds or declared[0]
    keeps_limits = declared[0][0] <= low and high <= declared[0][1]
    result = labelled(np.stack(parts, axis=1), like, axes, attrs, keeps_limits)
    if grid.repeats_a_column:  # Its two copies were filled as one, but may have differed.
        result["mean"].data = like.variable.fillna(result["mean"].variable).data
    if path and store:
        if in_place:
            keep_what_a_fill_lacks(path, is_partial=at is not None or variable is not None)
        layout = write_raster(result, axes, path, overwrite)
        if result["mean"].chunks:
            # The lazy result reads the saved tiles. They are about to go, so it must read the file.
            written = read_back(path, layout, axes, len(chosen))
            result = labelled(written, like, axes, attrs, keeps_limits)
        store.clear()
    return result
