"""Filling one layer of any size: learn from it once, then fill it tile by tile."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import joblib
import numpy as np

from ... import __version__
from ...arrays import Array
from ...errors import ApproximationWarning, DataWarning, InputError, warn
from ...progress import Bar, available_cores, blas_threads, waiting
from ..io.classes import warn_of_classes
from ..io.dates import Times
from ..io.resampling import warn_of_resampling
from ..model.filler import BorrowingFiller, FieldFiller, Filler, FlatFiller, TimeFiller
from ..model.in_time import InTime
from ..model.layers import Neighbours
from ..model.patches import Patch, Window, computed, delayed
from . import tiles
from .checkpoints import Checkpoints
from .one_tile import FillSettings, fill_tile

# The fewest observed cells that a field is fitted to, if there are other layers to turn to.
_FEWEST_CELLS = 40
_FEWEST_ALONE = 5  # the same, if there are no other layers
_LEAST_FLAT = 0.2  # A layer that seems flat draws a warning if a smaller share of it is seen.
_METHOD = 2  # Part of the checkpoints' keys. Raise it when the same call would give other tiles.


def _loaded(patch: Patch) -> Patch:
    """Do nothing. Passing this to `computed` loads a chunked patch into memory."""
    return patch


class _Plan(NamedTuple):
    """How a layer is to be filled: the model, its `attrs`, and the tiles' overlap in cells."""

    filler: Filler
    attrs: dict[str, Any]
    overlap: int = 0


class SceneLayer:
    """The fill of one layer, from counting its gaps to joining its tiles.

    `times` holds the times of the scene's other layers, and last the time of this one.
    """

    def __init__(
        self,
        scene: Patch,
        times: Times,
        settings: FillSettings,
        store: Checkpoints | None,
        progressbar: bool,
    ) -> None:
        self.scene = scene
        self.shape = scene.values.shape
        self._times = times
        self._settings = settings
        self._store = store
        self._progressbar = progressbar
        self._whole = self.shape[0] * self.shape[1] <= tiles.MOST_AT_ONCE
        self.tiles = tiles.windows(self.shape, max(self.shape) if self._whole else tiles.TILE)
        with waiting("Counting the gaps", progressbar):
            self.census = census = tiles.Census.of(scene)
        self._warn_of_the_census()
        # Only the same data and settings may take up an earlier run's work.
        asked = __version__, _METHOD, self.tiles, settings, scene.wraps, times, census.digests
        self._key = joblib.hash(asked)

    def _warn_of_the_census(self) -> None:
        census = self.census
        (low, high) = self._settings.bounds
        if lacking := int(census.lacking.sum()):
            warn(
                f"{lacking:,} gaps lack a covariate, and stay gaps. Fill the covariate first.",
                DataWarning,
            )
        lowest = np.fmin.reduce(census.lowest, None)
        highest = np.fmax.reduce(census.highest, None)
        rounding = 1e-6 * max(abs(lowest), abs(highest))
        if lowest < low - rounding or highest > high + rounding:
            warn(
                f"Observed values run from {lowest:g} to {highest:g}, past the bounds {low:g} to "
                f"{high:g}. They are kept, and only the gaps are bounded. Check the bounds' units.",
                DataWarning,
            )

    def _samples(self) -> tuple[list[Window], list[Patch]]:
        """The windows that the model is fitted to, and their patches in memory."""
        # The first choice of tiles may all lie on flat ground, such as the sea in a map of heights.
        for census in (self.census, self.census.where_values_vary()):
            windows = self.tiles if self._whole else census.samples(self.shape)
            samples = computed(_loaded, [(self.scene.within(window),) for window in windows])
            known = _known(samples)
            if not len(known) or np.ptp(known):
                break
        return windows, samples

    @cached_property
    def _plan(self) -> _Plan:
        census = self.census
        distance = self._settings.max_distance
        fewest = _FEWEST_CELLS if len(self.scene.others) else _FEWEST_ALONE
        if not census.gaps.any() or (distance is not None and not census.usable.any()):
            return _Plan(FlatFiller(np.nan), {})
        if census.only_value is not None and census.usable.sum() >= fewest:
            if (seen := census.usable.sum() / (census.usable + census.gaps).sum()) < _LEAST_FLAT:
                warn(
                    f"A layer is filled with {census.only_value:g}, and an sd of 0, as all that is "
                    f"seen of it has that value. But that is only {seen:.0%} of it: max_distance "
                    "would leave the rest as gaps.",
                    ApproximationWarning,
                )
            attrs = {"spectrum": "none: every observed cell is the same"}
            return _Plan(FlatFiller(census.only_value), attrs, self._overlap_for_distance)
        with waiting("Fitting the model", self._progressbar), blas_threads():
            return self._learn()

    @property
    def _overlap_for_distance(self) -> int:
        """The overlap that a tile needs to see whether a gap is within `max_distance` of data."""
        distance = self._settings.max_distance
        if distance is None or self._whole:
            return 0
        return int(min(distance, self.census.deepest_gap().depth + 3 * tiles.BLOCK)) + 1

    def _learn(self) -> _Plan:
        """Choose the kind of model that the layer's data allow, and fit it."""
        windows, samples = self._samples()
        known = _known(samples)
        stacks = [patch.others for patch in samples]
        usable = [patch.usable for patch in samples]
        if not warn_of_classes(usable, self._settings.bounds):
            warn_of_resampling(usable)
        neighbours = Neighbours.learn(stacks, self._times) if len(self.scene.others) else None
        varied = len(known) >= _FEWEST_ALONE and np.ptp(known) > 0
        # Bands may be in other units, so a band's own few cells say more than they do.
        too_few = not varied or (len(known) < _FEWEST_CELLS and self._times.ordered)
        if neighbours and len(neighbours.levels) > 1 and too_few:
            return self._plan_in_time(neighbours, samples)
        if not varied and len(self.scene.others):
            raise InputError(
                "It has almost no data, and fewer than two other layers have any. Add clearer ones."
            )
        if not varied:
            raise InputError(
                f"The raster has {len(known):,} observed values to learn from, and needs five or "
                "more that differ. Check its no-data value and the mask; or add other dates."
            )
        filler: FieldFiller | BorrowingFiller
        filler = alone = FieldFiller.learn(self.scene, samples, self._settings.seed)
        if neighbours and len(known) >= _FEWEST_CELLS:
            filler = BorrowingFiller.learn(
                self.scene, samples, alone, neighbours, self._settings.seed
            )
        if self._whole:
            return _Plan(filler, filler.attrs)
        overlap = max(tiles.overlap_for(alone.reach(), self.census), self._overlap_for_distance)
        work = partial(fill_tile, filler, replace(self._settings, dtype=float))
        errors = tiles.errors_at_a_seam(self.scene, self.census, self.tiles, overlap, work)
        sampled = "; ".join(f"rows {r.start}:{r.stop}, cols {c.start}:{c.stop}" for r, c in windows)
        tiling = {"tiles": len(self.tiles), "overlap": overlap, "sampled_tiles": sampled}
        return _Plan(filler, filler.attrs | errors | tiling, overlap)

    def _plan_in_time(self, neighbours: Neighbours, samples: list[Patch]) -> _Plan:
        """The plan for a layer with too few cells of its own, which is kriged from other layers."""
        if len(self.scene.covariates):
            warn(
                "A layer has too few observed cells to learn from the covariates, and is filled "
                "from the other layers alone.",
                DataWarning,
            )
        if not self._times.ordered:
            warn(
                "A layer has almost no data, and the layers have no dates, so it is filled with "
                "the mean of the others. That means nothing if they are different bands.",
                DataWarning,
            )
        stacks = [patch.others for patch in samples]
        warn_of_classes(list(stacks[0]), self._settings.bounds)
        in_time = InTime.learn(neighbours, [patch.usable for patch in samples], stacks)
        overlap = 0 if self._whole else max(2 * tiles.BLOCK, self._overlap_for_distance)
        return _Plan(
            TimeFiller(in_time), {"spectrum": "none: from the other layers alone"}, overlap
        )

    def _job(self, number: int) -> tuple[Patch, Window, int]:
        """The arguments of `fill_tile` that belong to one tile."""
        tile = self.tiles[number]
        return self.scene.within(tiles.widened(tile, self._plan.overlap)), tile, number

    def _name(self, number: int) -> str:
        return f"{self._key}-{number}"

    def _work(self) -> Callable[[Patch, Window, int], tiles.Tile]:
        return partial(fill_tile, self._plan.filler, self._settings)

    def filled(self) -> tuple[Any, dict[str, Any]]:
        """The mean and sd, of shape (2, rows, cols), and the `attrs`.

        The array is lazy if the scene is chunked and has several tiles.
        """
        lazy = self.scene.chunked and not self._whole
        store = self._store
        join: Any = np.block
        by_number: dict[int, Any] = {}
        if lazy and not store:
            attrs = self._plan.attrs
        else:
            by_number, attrs = self._fill_now()
        if lazy:
            import dask.array

            by_number = self._lazily()
            join = dask.array.block
        elif store:
            by_number = {
                number: store.tile(self._name(number)) for number in range(len(self.tiles))
            }
        across = len({cols.start for _, cols in self.tiles})
        rows = range(0, len(self.tiles), across)
        return join([[by_number[first + k] for k in range(across)] for first in rows]), attrs

    def _fill_now(self) -> tuple[dict[int, Array], dict[str, Any]]:
        """Fill the tiles that are not yet saved, and return them by number, with the `attrs`.

        If there are checkpoints, the tiles are saved there and are not returned.
        """
        store = self._store
        count = len(self.tiles)
        step = _tiles_at_once()
        left = [number for number in range(count) if not (store and store.has(self._name(number)))]
        if store and not left:
            return {}, store.attrs(self._name(0))
        by_number = {}
        attrs = self._plan.attrs
        with Bar("Filling tiles", self._progressbar) as bar:
            for start in range(0, len(left), step):
                batch = left[start : start + step]
                with waiting("Filling", self._progressbar and self._whole):
                    results = computed(self._work(), list(map(self._job, batch)))
                for number, tile in zip(batch, results, strict=True):
                    if self._whole:
                        attrs = attrs | tile.errors
                    if store:
                        store.save(self._name(number), attrs, tile=tile.values)
                    else:
                        by_number[number] = tile.values
                bar.set(count - len(left) + start + len(batch), count)
        return by_number, attrs

    def _lazily(self) -> dict[int, Any]:
        """A Dask array for each tile, which reads its checkpoint or else fills it."""
        import dask
        import dask.array

        store = self._store
        by_number = {}
        shared = None if store else dask.delayed(self._work(), traverse=False)
        for number, (rows, cols) in enumerate(self.tiles):
            if store:
                task = dask.delayed(store.tile)(self._name(number))
            else:
                task = delayed(shared, *self._job(number)).values  # type: ignore[arg-type]
            shape = 2, rows.stop - rows.start, cols.stop - cols.start
            by_number[number] = dask.array.from_delayed(task, shape, self._settings.dtype)
        return by_number


def _known(samples: list[Patch]) -> Array:
    values = np.concatenate([patch.usable for patch in samples], axis=None)
    return values[~np.isnan(values)]


def _tiles_at_once() -> int:
    """The number of tiles that keeps every core of this machine, or of a Dask client, at work."""
    distributed = sys.modules.get("distributed")
    with suppress(ValueError):
        if distributed:
            return max(2 * sum(distributed.get_client().nthreads().values()), 1)
    return 2 * available_cores()
