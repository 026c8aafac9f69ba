"""A user's raster as arrays on the regular grid behind it, and back."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ...data.axes import is_longitude, line_places
from ...data.rasters.placement import Axes, joined_across_seam
from ...data.rasters.projections import crs_of, in_degrees, parsed


def _places_along(image: xr.DataArray, axis: str, eastward: bool) -> np.ndarray:
    """Each line's place on a regular grid, which a seam or a missing line may change."""
    if axis not in image.coords or image[axis].dtype.kind not in "fiu":
        return np.arange(image.sizes[axis])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* goes all round the globe")  # as a fill does
        return line_places(joined_across_seam(image, axis, eastward), axis)


def _columns_round_the_globe(image: xr.DataArray, axis: str, places: np.ndarray) -> int | None:
    """The number of columns in a full turn, if the columns go all round the globe; else None.

    The last column may repeat the first.
    """
    crs = crs_of(image)
    if axis not in image.coords or image[axis].dtype.kind not in "fiu" or len(places) < 4:
        return None
    if not (in_degrees(crs) or is_longitude(image[axis])) or (crs and parsed(crs).is_projected):
        return None
    longitudes = np.unwrap(image[axis].values.astype(float)[np.argsort(places)], period=360)
    turn = 360 * places.max() / np.ptp(longitudes)
    closes = abs(turn - round(turn)) < 0.1 and round(turn) in (places.max(), places.max() + 1)
    return round(turn) if closes else None


class RasterGrid:
    """Converts between a user's raster and arrays (layer, rows, cols) on its regular grid.

    `wraps` says that the columns go all round the globe, and `repeats_a_column` that the last of
    them is the first again.
    """

    def __init__(self, image: xr.DataArray, axes: Axes, layer: str | None) -> None:
        self.axes = axes
        self.layer = layer
        self._places = {axis: _places_along(image, axis, axis == axes[1]) for axis in axes}
        self._regular = all(
            np.array_equal(places, np.arange(len(places))) for places in self._places.values()
        )
        columns = self._places[axes[1]]
        turn = _columns_round_the_globe(image, axes[1], columns)
        self.wraps = turn is not None
        self.repeats_a_column = turn == columns.max()

    def missing_lines(self) -> str:
        """A text that counts the lines that the raster lacks, or "" if it has them all."""
        counts = {axis: int(p.max()) + 1 - len(p) for axis, p in self._places.items()}
        missing = [f"{count} along {axis}" for axis, count in counts.items() if count]
        if not missing:
            return ""
        return f"the coordinates skip lines, which are taken as unobserved: {', '.join(missing)}"

    def array(self, raster: xr.DataArray) -> Any:
        """The values as a NumPy or Dask array (layer, rows, cols), with NaN in missing lines."""
        spare = [dim for dim in raster.dims if dim not in (*self.axes, self.layer)]
        raster = raster.squeeze(spare, drop=True).transpose(..., *self.axes).reset_coords(drop=True)
        if not self._regular:
            lines = {axis: np.arange(places.max() + 1) for axis, places in self._places.items()}
            raster = raster.assign_coords(self._places).reindex(lines)
        values = raster.data.astype(float)
        if self.repeats_a_column:
            first = np.where(np.isnan(values[..., :1]), values[..., -1:], values[..., :1])
            values = np.concatenate([first, values[..., 1:-1]], axis=-1)
        return values if values.ndim == 3 else values[None]

    def restored(self, values: Any) -> Any:
        """Undo `array` along the last two axes, which gives the raster's own lines in its order."""
        if self.repeats_a_column:
            values = np.concatenate([values, values[..., :1]], axis=-1)
        rows, cols = self._places.values()
        return values if self._regular else values[..., rows, :][..., cols]
