"""A fill's inputs as arrays on one grid, from which each layer takes its own."""

import os

import numpy as np
import xarray as xr

from ...errors import DataWarning, warn
from ..model.patches import Patch
from .bands import along_layer, paired_layers
from .blanks import warn_of_blank_layers
from .companions import aligned, as_mask, named
from .dates import Times
from .grids import RasterGrid
from .inputs import as_raster, require_no_hidden_gaps
from .readings import READING
from .selection import nearest_others


class Stack:
    """The image, its covariates and its mask, as arrays (layer, rows, cols) on one grid.

    A covariate or a mask may have a single layer that serves for all. `records` say how the
    covariates and the mask were read.
    """

    def __init__(
        self,
        image: xr.DataArray,
        grid: RasterGrid,
        times: Times,
        chosen: list[int],
        covariates: object,
        mask: object,
        ignore: frozenset[str],
    ) -> None:
        self._image = image
        self._grid = grid
        self._times = times
        self._pair_by_name = "band_names" not in ignore
        self.records: list[dict[str, str]] = []
        self.values = grid.array(image)
        useful = np.ones(len(self.values), bool)
        if not image.chunks:  # a stream is not read to find its empty layers
            useful = ~np.isnan(self.values).all(axis=(1, 2))
        self._others = {i: nearest_others(i, times, useful) for i in chosen}
        self._masked = mask is not None
        if self._masked:
            marks = as_mask(self._companion(mask, "The mask"))
        else:
            marks = xr.zeros_like(image.isel({grid.layer: 0}, drop=True) if grid.layer else image)
        # Lines that the image lacks are not to be filled either.
        self._excluded = grid.array(marks) != 0
        self._require_no_hidden_gaps(
            np.unique(np.concatenate([chosen, *self._others.values()])), marks
        )
        if self._masked:
            self._describe_mask(mask, marks, chosen)
        self._covariates = []
        for name, source in named(covariates).items():
            covariate = self._companion(source, f"Covariate {name}")
            require_no_hidden_gaps(covariate.transpose(..., *grid.axes), f"Covariate {name}")
            self._covariates.append(grid.array(covariate))

    def _companion(self, source: object, what: str) -> xr.DataArray:
        """A covariate or a mask, on the image's grid and over its layers."""
        layer = self._grid.layer
        raster = as_raster(source, role=what)
        reading = raster.encoding[READING]
        other = aligned(
            along_layer(raster, self._image, layer), self._image, self._grid.axes, layer, what
        )
        record = {}
        if layer in other.dims:
            other, record["input_bands"] = paired_layers(
                other, self._image, str(layer), what, self._pair_by_name
            )
        if reading.codes:
            record["input_no_data"] = f"{what}: {reading.no_data}"
        if reading.storage.packed:
            record["input_scale"] = f"{what}: {reading.scale}"
        self.records.append(record)
        other.encoding = raster.encoding
        return other

    def _require_no_hidden_gaps(self, used: np.ndarray, marks: xr.DataArray) -> None:
        layer = self._grid.layer
        image = self._image.transpose(..., *self._grid.axes)
        kept = marks.variable == 0
        if layer and len(used) < image.sizes[layer]:
            image = image.isel({layer: used})
            kept = kept.isel({layer: used}, missing_dims="ignore")
        require_no_hidden_gaps(image, kept=kept if self._masked else None)
        # Bands that have no dates may measure different things.
        if layer and (self._times.ordered or layer == "time"):
            warn_of_blank_layers(image, layer)

    def _describe_mask(self, mask: object, marks: xr.DataArray, chosen: list[int]) -> None:
        """Record what the mask leaves out, and warn if it leaves no gap to fill."""
        count = int((marks != 0).sum())
        origin = f"mask={mask}" if isinstance(mask, str | os.PathLike) else "mask="
        words = f"{origin} leaves out the {count:,} of its {marks.size:,} cells that are not 0"
        self.records.append({"input_mask": words})
        to_fill = (
            np.isnan(self.values[i]) & ~self._excluded[i % len(self._excluded)] for i in chosen
        )
        if not any(gaps.any() for gaps in to_fill):
            warn(
                f"There is nothing to fill: {words}, and the other cells have no gaps. A mask "
                "marks the cells that are to stay as they are, such as land in a sea image. To "
                "fill clouds, make them gaps first, as with image.where(~clouds); from quality "
                "flags, take only the bits that mean cloud.",
                DataWarning,
            )

    def scene(self, i: int) -> tuple[Patch, Times]:
        """Layer `i` as a patch, and the times of its other layers followed by its own."""
        values = self.values
        excluded = self._excluded
        others = self._others[i]
        covariates = np.concatenate([values[:0], *(c[i % len(c)][None] for c in self._covariates)])
        layers = values[others]
        if self._masked and len(others):
            layers = np.where(excluded[others % len(excluded)], np.nan, layers)
        patch = Patch(values[i], covariates, layers, excluded[i % len(excluded)], self._grid.wraps)
        return patch, self._times.of(np.r_[others, i])
