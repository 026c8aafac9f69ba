"""Rasters larger than memory: one pass through Dask, and a central block kept for checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..arrays import Array
from ..data.axes import line_places
from ..data.limits import STREAM_ABOVE
from ..data.rasters.conventions import as_dataset, raster_axes, without_bounds
from ..data.rasters.no_data import spelled_code, usual_code_among
from ..data.rasters.placement import is_chunked
from ..data.tables.records import raster_records
from ..errors import DataWarning, InputError, warn
from ..regression.design import INTERCEPT, Design
from ..regression.priors import Regression, Scales, scales_from_moments
from ..solvers.scatter import LARGEST_WINDOW, Job, WindowStatistics, window_statistics
from ..workers import naming_dead_workers

BLOCK = 512  # the most cells along a side of the central block


def should_stream(data: object, solver: str) -> bool:
    """Whether the data are a chunked 2-D raster that is to be read in one pass, and not loaded."""
    if not isinstance(data, xr.DataArray | xr.Dataset) or not is_chunked(data):
        return False
    data = without_bounds(data) if isinstance(data, xr.Dataset) else data
    sizes = [n for n in data.sizes.values() if n > 1]
    large = solver == "window" or (solver == "auto" and np.prod(sizes, dtype=float) > STREAM_ABOVE)
    return len(sizes) == 2 and bool(large)


def _in_order(data: xr.Dataset, name: str) -> xr.Dataset:
    """The raster sorted along the coordinate `name`. Missing lines are refused.

    The pass takes lines as they come, so each must lie one step from the one before.
    """
    places = line_places(data[name].values, name)
    order = np.argsort(places)
    if len(skips := np.flatnonzero(np.diff(places[order]) > 1)):
        before, after = data[name].values[order[skips[0] : skips[0] + 2]]
        raise InputError(
            f"A streamed raster must be evenly spaced, but lines are missing between {name} "
            f"{before:.10g} and {after:.10g}. Crop it to a complete part, or to one that fits in "
            "memory and call .compute() on it."
        )
    in_order = np.array_equal(order, np.arange(len(order)))
    return data if in_order else data.isel({data[name].dims[0]: order})


def with_coordinates(
    data: xr.DataArray | xr.Dataset, row: str | None, col: str | None
) -> xr.Dataset:
    """A decoded raster whose blocks know where they lie, and whose lines are in order."""
    data = as_dataset(data, row, col).squeeze()
    for name in raster_axes(data, row, col):
        if name in data.coords and data[name].ndim == 1 and data[name].dtype.kind in "fiu":
            data = _in_order(data, name)
    return data.assign_coords(
        {d: np.arange(n) for d, n in data.sizes.items() if d not in data.coords}
    )


def central_block(data: xr.Dataset) -> xr.Dataset:
    return data.isel(
        {d: slice(max(0, n - BLOCK) // 2, (n + BLOCK) // 2) for d, n in data.sizes.items()}
    ).compute()


@dataclass(frozen=True)
class _Fields:
    """Turns a block into the stack (1 + terms, rows, cols) of its response and its fixed terms.

    The offset is subtracted from the response. Then `origin`, a rough mean of each field, is
    subtracted so that sums of products keep their precision.
    """

    design: Design
    dims: tuple[str, str]
    origin: Array | float = 0.0

    def __call__(self, block: xr.Dataset, then: Callable[[Array], Array] = np.asarray) -> Array:
        table, _, _ = raster_records(block.transpose(*self.dims), *self.dims)
        response = self.design.response(table) - self.design.offset(table)
        fields = np.vstack([response, self.design.fixed_matrix(table)])
        if not (finite := np.isfinite(fields).all(axis=0)).all():
            where = table.loc[~finite, list(self.dims)].iloc[0].to_dict()
            raise InputError(
                "A streamed raster must be complete, but it has a gap or an infinite value at "
                f"{where}. To fill its gaps, use cb.fill. To fit a model, crop it to a complete "
                "part, or to one that fits in memory and call .compute() on it."
            )
        if (code := usual_code_among(np.asarray(response))) is not None:
            warn(
                f"The response holds {spelled_code(code)}, far from its other values, and is "
                "fitted as it is. If that means no data, crop the raster, or fill it with cb.fill.",
                DataWarning,
            )
        shape = [block.sizes[dim] for dim in self.dims]
        return then((fields.T - self.origin).T.reshape(-1, *shape))


@dataclass(frozen=True)
class Raster:
    """All that a fit needs of a streamed raster: the window statistics of its `_Fields`.

    `origin` (1 + terms,) was subtracted from the fields. It is 0 for the intercept's field of ones.
    """

    statistics: WindowStatistics
    origin: Array

    @classmethod
    def scan(
        cls, data: xr.Dataset, block: xr.Dataset, design: Design, dims: tuple[str, str]
    ) -> "Raster":
        """Make the one pass, on the current Dask scheduler or client."""
        import dask
        from dask.diagnostics.progress import ProgressBar

        stateful = any(design.spec.transform_state.values())
        if design.levels or design.categories or stateful or INTERCEPT not in design.terms:
            raise InputError(
                "A streamed raster takes an intercept and plain numeric terms, such as "
                '"value ~ x + y + I(x * y)". Drop factors, groups, scale() and splines.'
            )
        origin = _Fields(design, dims)(block).mean(axis=(1, 2))
        origin[1 + design.terms.index(INTERCEPT)] = 0.0
        task = dask.delayed(_Fields(design, dims, origin), name="window_statistics")

        @naming_dead_workers
        def run(jobs: Sequence[Job]) -> tuple[Array, ...]:
            tasks = [
                task(data.isel(dict(zip(dims, part, strict=True))), then) for part, then in jobs
            ]
            with ProgressBar(minimum=2.0):
                return dask.compute(*tasks)

        return cls(window_statistics((data.sizes[dims[0]], data.sizes[dims[1]]), run), origin)

    def scales(self, terms: list[str]) -> Scales:
        """The scales of the default priors, from the fields' products at lag zero.

        A field's mean product with the intercept's field of ones is its mean.
        """
        middle = LARGEST_WINDOW - 1
        moments = self.statistics.cross[:, :, middle, middle] / np.prod(self.statistics.shape)
        means = moments[1 + terms.index(INTERCEPT)]
        return scales_from_moments(means + self.origin, moments - np.outer(means, means), terms, {})

    def centred(self, regression: Regression) -> WindowStatistics:
        """The statistics of `Regression.fields`, without a second pass over the raster.

        Those fields are M f, for the fields f of the pass and a square matrix M. M adds `origin`
        back, centres the terms, and subtracts the prior mean from the response. So at each lag the
        matrix of products C becomes M C M'.
        """
        mixing = np.eye(len(self.origin))
        ones = 1 + regression.terms.index(INTERCEPT)
        mixing[:, ones] += self.origin - np.r_[0.0, regression.centres]
        mixing[0] -= regression.means @ mixing[1:]
        statistics = self.statistics
        cross = np.einsum("ac,bd,cdhk->abhk", mixing, mixing, statistics.cross)
        return WindowStatistics(
            statistics.shape, cross, tuple(np.tensordot(mixing, s, 1) for s in statistics.frame)
        )
