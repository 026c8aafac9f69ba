"""A rectangle of one layer, with all that is known of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...progress import available_cores, each

Window = tuple[slice, slice]


class Patch(NamedTuple):
    """A rectangle of one layer, with its covariates, the other layers and its mask.

    Each array ends in (rows, cols), and is of NumPy or of Dask. NaN means unknown. `corner` is the
    place of the first cell in the scene.
    """

    values: Any
    covariates: Any  # (k, rows, cols)
    others: Any  # (layers, rows, cols)
    excluded: Any  # the cells that are not to be filled
    wraps: bool = False  # whether the last column adjoins the first
    corner: tuple[int, int] = (0, 0)

    @property
    def chunked(self) -> bool:
        return any(hasattr(part, "dask") for part in self[:4])

    def within(self, window: Window) -> "Patch":
        """The part of the patch inside a window. Columns that wrap run on past either end."""
        rows, cols = (slice(max(span.start, 0), span.stop) for span in window)
        width = self.values.shape[1]
        wanted = window[1]
        whole_ring = self.wraps and wanted.start <= 0 and wanted.stop >= width
        if self.wraps and not whole_ring:
            columns = np.arange(wanted.start, wanted.stop) % width
            left = wanted.start
            parts = [part[..., rows, :][..., columns] for part in self[:4]]
        else:
            parts = [part[..., rows, cols] for part in self[:4]]
            left = cols.start
        return Patch._make([*parts, whole_ring, (rows.start, left)])

    @property
    def usable(self) -> Any:
        """The values that a model can learn from."""
        unfit = self.excluded | np.isnan(self.covariates).any(axis=0)
        return np.where(unfit, np.nan, self.values)


def delayed(work: Callable[..., Any], patch: Patch, *more: object) -> Any:
    """A Dask task for `work(patch, *more)`, in which the patch's arrays have been loaded."""
    import dask

    return dask.delayed(_on_arrays)(work, *patch, *more)


def _on_arrays(work: Callable[..., Any], *parts: Any) -> Any:
    count = len(Patch._fields)
    return work(Patch(*parts[:count]), *parts[count:])


def computed(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call `work(patch, *more)` for each job `(patch, *more)`, in parallel.

    Chunked patches go to Dask's current scheduler.
    """
    if not (jobs and jobs[0][0].chunked):
        return list(each(lambda job: work(*job), jobs, "", False, available_cores()))
    import dask

    shared = dask.delayed(work, traverse=False)
    return list(dask.compute(*(delayed(shared, *job) for job in jobs)))
