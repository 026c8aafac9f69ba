"""Directions, such as a wind's or a slope's, in which 359 degrees lies next to 1.

Their cosines and sines are filled, and the two fills give the direction and its sd.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..data.rasters.no_data import neighbour_pairs
from ..errors import DataWarning, warn
from .io.bands import of_layers
from .io.dates import Times
from .io.grids import RasterGrid
from .io.results import worst
from .model.patches import Patch
from .tiling.checkpoints import Checkpoints
from .tiling.scenes import FillSettings, SceneLayer

_DIRECTION = re.compile(
    r"direction|azimuth|(?<![a-z])(aspect|bearing|heading|phase|w?dir|mwd)(?![a-z])", re.IGNORECASE
)
_DEGREES = re.compile(r"°|deg(ree)?s?([ _]?(t|true))?", re.IGNORECASE)
_RADIANS = re.compile(r"rad(ian)?s?", re.IGNORECASE)
_FEWEST_JUMPS = 10
_FEWEST_VALUES = 50
_SAMPLED_DATES = 8
_SAMPLED_SIDE = 512
_ROUNDING = 1e-3  # as a share of a turn


class Circle(NamedTuple):
    """The range of some directions, which run from `start` to `start + turn`.

    `declared` is True if the name and the units showed them to be directions, and False if only the
    values did.
    """

    start: float
    turn: float
    declared: bool

    def __str__(self) -> str:
        span = f"directions from {self.start:.4g} to {self.start + self.turn:.4g}"
        if self.declared:
            return f"{span}, by the name and the units"
        return f"{span}, because neighbouring cells jump from one end of that range to the other"


def _circle(known: Array, turn: float, declared: bool) -> Circle:
    is_signed = len(known) and known.min() < -0.01 * turn  # GIS programs give flat ground -1.
    return Circle(-turn / 2 if is_signed else 0.0, turn, declared)


def _jumps_round(sample: Array, circle: Circle) -> bool:
    """Whether the values behave as directions on this circle.

    They must cover its whole range, and most of their large steps between neighbours must be short
    steps across the point where the range ends and begins again.
    """
    shares = (sample - circle.start) / circle.turn
    known = shares[np.isfinite(shares)]
    if not (-_ROUNDING <= known.min() < 0.02 and 0.98 < known.max() <= 1 + _ROUNDING):
        return False
    first, second = neighbour_pairs(shares)
    is_large = np.abs(first - second) > 0.5
    across_cut = np.abs(first - second) > 0.8
    # A no-data code or a saturated value makes such steps too, but always from the same number.
    lower = np.unique(np.minimum(first, second)[across_cut])
    upper = np.unique(np.maximum(first, second)[across_cut])
    varied = min(len(lower), len(upper)) >= _FEWEST_JUMPS / 2
    return bool(varied and across_cut.sum() >= max(_FEWEST_JUMPS, 0.7 * is_large.sum()))


def circle_of(sample: Array, attrs: Mapping[Any, Any], name: Hashable) -> Circle | None:
    """The circle of the values, if the attributes or the values show directions; else None."""
    known = sample[np.isfinite(sample)]
    units = str(attrs.get("units") or "").strip()
    names = f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}"
    turns = []
    if _DEGREES.fullmatch(units):
        turns = [360.0]
    elif _RADIANS.fullmatch(units):
        turns = [2 * np.pi]
    if turns and _DIRECTION.search(names) and not re.search("spread|unwrap|unw|_error", names):
        circle = _circle(known, turns[0], declared=True)
        beyond = np.abs(known - circle.start - circle.turn / 2) > 0.51 * circle.turn
        return None if beyond.any() else circle  # An unwrapped phase is an ordinary number.
    if (units not in ("", "1") and not turns) or len(np.unique(known)) < _FEWEST_VALUES:
        return None
    circles = [_circle(known, turn, declared=False) for turn in turns or (360.0, 2 * np.pi)]
    return next((circle for circle in circles if _jumps_round(sample, circle)), None)


def components(scene: Patch, circle: Circle, others_too: bool) -> list[Patch]:
    """Two scenes: the cosines of the directions, and their sines.

    `others_too` converts the other layers as well. That is right for dates, but not for bands.
    """
    radians = 2 * np.pi / circle.turn
    return [
        scene._replace(
            values=function(radians * scene.values),
            others=function(radians * scene.others) if others_too else scene.others,
        )
        for function in (np.cos, np.sin)
    ]


def from_components(cosine: Array, sine: Array, observed: Array, circle: Circle) -> Array:
    """The mean and sd of the direction, from those of its cosine and its sine.

    `cosine`, `sine` and the result have shape (2, rows, cols): the mean, then the sd. In radians,
    with means c and s,

        mean = atan2(s, c)
        sd = √(sd_c² + sd_s²) / min(√(c² + s²), 1)

    The sd is at most that of a uniform direction. Observed cells keep their values.
    """
    per_radian = circle.turn / (2 * np.pi)
    mean = (per_radian * np.arctan2(sine[0], cosine[0]) - circle.start) % circle.turn + circle.start
    # A small error in an angle moves its point that far along the unit circle. A mean that lies
    # well inside the circle says less, and none says less than a uniform direction does.
    length = np.clip(np.hypot(cosine[0], sine[0]), 1e-6, 1)
    sd = np.minimum(per_radian * np.hypot(cosine[1], sine[1]) / length, circle.turn / np.sqrt(12))
    return np.stack([np.where(np.isnan(observed), mean, observed), sd])


def circle_of_layer(
    image: xr.DataArray, grid: RasterGrid, times: Times, place: int
) -> Circle | None:
    """The circle of the layer at `place` if it holds directions, and otherwise None.

    The dates of a stack are judged together, but each band is judged alone.
    """
    if grid.layer and not times.ordered:
        image = of_layers(image, grid.layer, [place], single=True)
    elif grid.layer:
        image = image.isel({grid.layer: slice(None, None, 1 + len(times.places) // _SAMPLED_DATES)})
    starts = {axis: max(0, image.sizes[axis] - _SAMPLED_SIDE) // 2 for axis in grid.axes}
    block = {axis: slice(start, start + _SAMPLED_SIDE) for axis, start in starts.items()}
    sample = np.asarray(image.isel(block).transpose(..., *grid.axes), float)
    return circle_of(sample, image.attrs, image.name)


def filled_directions(
    scene: Patch,
    times: Times,
    circle: Circle,
    settings: FillSettings,
    store: Checkpoints | None,
    progressbar: bool,
) -> tuple[Any, dict[str, Any]]:
    """Fill a layer of directions by way of its cosines and sines.

    Returns the mean and sd, of shape (2, rows, cols), and the `attrs`, as `SceneLayer.filled` does.
    """
    if not circle.declared:
        warn(
            f"The values are filled as {circle}. If they are not angles, give "
            'ignore="directions" (--ignore directions).',
            DataWarning,
        )
    unbounded = replace(settings, bounds=(-np.inf, np.inf), dtype=float)
    (cosine, of_cosine), (sine, of_sine) = (
        SceneLayer(part, times, unbounded, store, progressbar).filled()
        for part in components(scene, circle, others_too=times.ordered)
    )
    values = from_components(cosine, sine, scene.values, circle).astype(settings.dtype)
    return values, worst([of_cosine, of_sine]) | {"input_directions": str(circle)}
