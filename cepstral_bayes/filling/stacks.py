"""A fill's inputs as arrays on one grid, from which each layer takes its own."""

from typing import Any

import numpy as np
import xarray as xr

from .dates import Times, times_of
from .grids import Grid
from .inputs import aligned, as_mask, named, require_no_hidden_gaps
from .patches import Patch
from .selection import nearest_others


class Stack:
    """Arrays (layer, rows, cols). A covariate or a mask may have one layer for all."""

    def __init__(
        self, image: xr.DataArray, grid: Grid, chosen: list[int], covariates: Any, mask: Any
    ) -> None:
        axes, layer = grid.axes, grid.layer
        self.values, self._wraps = grid.array(image), grid.wraps
        self._times = times_of(image, layer) if layer else Times(np.zeros(1))
        useful = np.ones(len(self.values), bool)
        if not image.chunks:  # a stream is not read to find its empty layers
            useful = ~np.isnan(self.values).all(axis=(1, 2))
        self._others = {i: nearest_others(i, self._times, useful) for i in chosen}
        used = np.unique(np.concatenate([chosen, *self._others.values()]))
        require_no_hidden_gaps(image.isel({layer: used}) if len(used) < len(useful) else image)
        self._covariates = []
        for name, source in named(covariates).items():
            covariate = aligned(source, image, axes, layer, f"Covariate {name}")
            require_no_hidden_gaps(covariate, f"Covariate {name}")
            self._covariates.append(grid.array(covariate))
        # Lines that the image lacks are not to be filled either.
        one_layer = image.isel({layer: 0}, drop=True) if layer else image
        kept = xr.zeros_like(one_layer) if mask is None else as_mask(mask, image, axes, layer)
        self._excluded, self._masked = grid.array(kept) != 0, mask is not None

    def scene(self, i: int) -> tuple[Patch, Times]:
        """A layer; and the times of those that it borrows from, then its own."""
        values, excluded, others = self.values, self._excluded, self._others[i]
        covariates = np.concatenate([values[:0], *(c[i % len(c)][None] for c in self._covariates)])
        layers = values[others]
        if self._masked and len(others):
            layers = np.where(excluded[others % len(excluded)], np.nan, layers)
        patch = Patch(values[i], covariates, layers, excluded[i % len(excluded)], self._wraps)
        return patch, self._times.of(np.r_[others, i])
