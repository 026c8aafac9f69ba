"""Filling one tile, within the user's bounds and distance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ...arrays import Array, Mask
from ..model.filler import Filler
from ..model.patches import Patch, Window
from .tiles import Tile

# Few gaps have little to pool, so they get more draws.
_ERRORS_TO_POOL = 4000
_DRAWS_FOR_FEW_GAPS = 32


@dataclass(frozen=True)
class FillSettings:
    """The choices that apply to every tile of a layer. `dtype` is that of the result."""

    draws: int
    seed: int
    dtype: Any
    bounds: tuple[float, float]
    max_distance: float | None


def _near_data(patch: Patch, distance: float) -> Mask:
    """Mark the cells that are within `distance` cells of one that is observed and not excluded."""
    unknown = np.isnan(patch.values) | patch.excluded
    if unknown.all():
        return ~unknown
    width = unknown.shape[1]
    margin = min(int(distance), width) if patch.wraps else 0
    depth = ndimage.distance_transform_edt(np.pad(unknown, [(0, 0), (margin, margin)], "wrap"))
    return depth[:, margin : margin + width] <= distance


def _bounded(mean: Array, settings: FillSettings) -> Array:
    """Clip the mean to the bounds, so that it stays inside them in the result's own precision."""
    low, high = settings.bounds
    mean = np.clip(mean, low, high).astype(settings.dtype)
    mean = np.where(mean.astype(float) < low, np.nextafter(mean, np.inf), mean)
    return np.where(mean.astype(float) > high, np.nextafter(mean, -np.inf), mean)


def fill_tile(
    filler: Filler, settings: FillSettings, patch: Patch, core: Window, number: int
) -> Tile:
    """Fill the window `core` of a patch, whose other cells only lend their data.

    Observed cells are unchanged, and so are gaps that are excluded or too far from data. The tile's
    `number` gives it random numbers of its own.
    """
    inside = tuple(
        slice(span.start - corner, span.stop - corner)
        for span, corner in zip(core, patch.corner, strict=True)
    )
    gaps = np.zeros(patch.values.shape, bool)
    gaps[inside] = (np.isnan(patch.values) & ~patch.excluded)[inside]
    if settings.max_distance is not None:
        gaps &= _near_data(patch, settings.max_distance)
    mean = patch.values
    variance = np.zeros(gaps.shape)
    errors = {}
    if gaps.any():
        draws = max(settings.draws, min(_ERRORS_TO_POOL // int(gaps.sum()), _DRAWS_FOR_FEW_GAPS))
        estimate = filler(patch, gaps, draws, [settings.seed, number])
        # The sd of a value that lies between two bounds cannot exceed half their distance.
        low, high = settings.bounds
        widest = (high - low) / 2
        mean = np.where(gaps, _bounded(estimate.mean, settings), mean)
        variance = np.where(gaps, np.minimum(estimate.variance, widest**2), 0.0)
        errors = {"sd_error": estimate.sd_error, "solver_error": estimate.solver_error}
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(variance))
    return Tile(np.array([mean[inside], sd[inside]], settings.dtype), errors)
