"""Filling one layer of any size: learn from it once, then fill it tile by tile."""

import hashlib
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import __version__
from ..errors import ApproximationWarning, DataWarning, InputError, warn
from ..inference.accuracy import LARGEST_WRAP
from ..progress import Bar, available_cores, waiting
from ..solvers.algebra import Array
from . import tiles
from .checkpoints import Checkpoints
from .filler import FEWEST_CELLS, ClimateFiller, Filler, Fit, FlatFiller
from .layers import Borrowing, Climate
from .patches import Patch, Window, computed, delayed

_FEWEST_ALONE = 5  # observed cells, for a layer with no others to borrow from


@dataclass(frozen=True)
class Settings:
    draws: int | None
    seed: int
    seeded: bool  # by the user
    shown: bool
    dtype: Any
    checkpoints: Checkpoints | None


def _fill_tile(
    filler: Any, dtype: Any, patch: Patch, core: Window, errors: int, seed: Any
) -> Array:
    """The mean and sd of the `core` of a patch. Observed cells stay, as do excluded gaps."""
    inside = tuple(
        slice(s.start - at, s.stop - at) for s, at in zip(core, patch.corner, strict=True)
    )
    values, gaps = patch.values[inside], (np.isnan(patch.values) & ~patch.excluded)[inside]
    mean, variance = (
        (a[inside] for a in filler(patch, errors, seed)) if gaps.any() else (values, values)
    )
    mean = np.where(gaps, mean, values)
    sd = np.where(np.isnan(mean), np.nan, np.sqrt(np.where(gaps, variance, 0.0)))
    return np.array([mean, sd], dtype)


def _loaded(patch: Patch) -> Patch:
    return patch


class Layer:
    """`offsets` are the places of the scene's other layers in their stack, from this one's."""

    def __init__(self, scene: Patch, offsets: np.ndarray, settings: Settings) -> None:
        self.scene, self.settings, self.shape = scene, settings, scene.values.shape
        self._whole = self.shape[0] * self.shape[1] <= tiles.MOST_AT_ONCE
        self.tiles = tiles.windows(self.shape, max(self.shape) if self._whole else tiles.TILE)
        with waiting("Counting the gaps", settings.shown):
            self.census = census = tiles.Census.of(scene)
        if lacking := int(census.lacking.sum()):
            warn(
                f"{lacking:,} gaps lack a covariate, and stay gaps. Fill the covariate first.",
                DataWarning,
            )
        # Only the same data and settings may take up an earlier run's work.
        seed = settings.seed if settings.seeded else None
        asked = __version__, self.tiles, settings.draws, seed, settings.dtype, offsets.tolist()
        self._key = hashlib.sha256(repr(asked).encode() + census.digest).hexdigest()[:32]
        store = settings.checkpoints
        fewest = FEWEST_CELLS if len(offsets) else _FEWEST_ALONE
        self.filler: Any
        if not census.gaps.any():
            self.filler, self.attrs = None, dict[str, Any]()
        elif census.only_value is not None and census.usable.sum() >= fewest:
            self.filler = FlatFiller(census.only_value)
            self.attrs = {"spectrum": "none: every observed cell is the same"}
        elif store and store.has(self._key):
            self.attrs, arrays = store.load(self._key)
            self.filler = _assembled(arrays)
        else:
            self.filler, self.attrs = self._learn(offsets)
            if store:
                store.save(self._key, self.attrs, **_arrays(self.filler))
        if len(scene.covariates) and isinstance(self.filler, ClimateFiller):
            warn(
                "A layer has too few observed cells to learn from the covariates, and is filled "
                "from the other layers alone.",
                DataWarning,
            )
        if (wrap := self.attrs.get("wrap_correlation", 0.0)) > LARGEST_WRAP:
            warn(
                f"The field's range is long beside the grid, whose opposite edges gain a "
                f"correlation of {wrap:.2f}. Gaps at an edge may be drawn towards the other.",
                ApproximationWarning,
            )

    def _learn(self, offsets: np.ndarray) -> tuple[Any, dict[str, Any]]:
        # The first choice of tiles may all lie on flat ground, such as the sea in a map of heights.
        for census in (self.census, self.census.where_values_vary()):
            windows = self.tiles if self._whole else census.samples(self.shape)
            samples = computed(_loaded, [(self.scene.within(window),) for window in windows])
            values = [patch.usable for patch in samples]
            known = np.concatenate([v[~np.isnan(v)] for v in values])
            if not len(known) or np.ptp(known):
                break
        if len(offsets) and (len(known) < FEWEST_CELLS or not np.ptp(known)):
            climate = Climate.learn(values, [patch.others for patch in samples], offsets)
            return ClimateFiller(climate), {"spectrum": "none: from the other layers alone"}
        if len(known) < _FEWEST_ALONE or not np.ptp(known):
            raise InputError(
                f"The raster has {len(known):,} observed values to learn from, and needs five or "
                "more that differ. Check its no-data value and the mask; or add other dates."
            )
        fit = Fit(samples, self.settings.seed, self.settings.shown)
        attrs = fit.attrs | {"sd_error": (2 * self._errors) ** -0.5}
        if self._whole:
            return fit.filler(self.shape), attrs
        overlap = tiles.overlap_for(fit.reach(), self.census)
        sides = np.max([[s.stop - s.start for s in tile] for tile in self.tiles], axis=0)
        filler = fit.filler(tuple(np.minimum(sides + 2 * overlap, self.shape).tolist()), True)
        with waiting("Measuring the error at the seams", self.settings.shown):
            error = tiles.seam_error(
                self.scene, self.census, self.tiles, overlap, partial(_fill_tile, filler, float)
            )
        sampled = "; ".join(f"rows {r.start}:{r.stop}, cols {c.start}:{c.stop}" for r, c in windows)
        return filler, attrs | {
            "tiles": len(self.tiles),
            "overlap": overlap,
            "seam_error": error,
            "sampled_tiles": sampled,
        }

    @property
    def _errors(self) -> int:
        return self.settings.draws or (64 if self._whole else 32)

    def _job(self, k: int) -> tuple[Any, ...]:
        patch = self.scene.within(tiles.widened(self.tiles[k], self.attrs.get("overlap", 0)))
        return patch, self.tiles[k], self._errors, [self.settings.seed, k]

    def filled(self) -> Any:
        """The mean and sd (2, rows, cols): lazy, if the scene is chunked and has several tiles."""
        work, store = (
            partial(_fill_tile, self.filler, self.settings.dtype),
            self.settings.checkpoints,
        )
        names, lazy = (
            [f"{self._key}-{k}" for k in range(len(self.tiles))],
            self.scene.chunked and not self._whole,
        )
        found: dict[int, Any] = {}
        join: Any = np.block
        if store or not lazy:
            left = [k for k, name in enumerate(names) if not (store and store.has(name))]
            step = _tiles_at_once()
            with Bar("Filling tiles", self.settings.shown) as bar:
                for start in range(0, len(left), step):
                    batch = left[start : start + step]
                    with waiting("Filling", self.settings.shown and self._whole):
                        results = computed(work, list(map(self._job, batch)))
                    for k, tile in zip(batch, results, strict=True):
                        if store:
                            store.save(names[k], tile=tile)
                        else:
                            found[k] = tile
                    bar.set(len(names) - len(left) + start + len(batch), len(names))
        if lazy:
            import dask
            import dask.array

            shared, join = dask.delayed(work, traverse=False), dask.array.block
            for k, (rows, cols) in enumerate(self.tiles):
                task = (
                    dask.delayed(store.tile)(names[k]) if store else delayed(shared, *self._job(k))
                )
                found[k] = dask.array.from_delayed(
                    task, (2, rows.stop - rows.start, cols.stop - cols.start), self.settings.dtype
                )
        elif store:
            found = dict(enumerate(map(store.tile, names)))
        across = len({cols.start for _, cols in self.tiles})
        return join([[found[k + j] for j in range(across)] for k in range(0, len(names), across)])


def _tiles_at_once() -> int:
    """Enough to keep every core of this machine, or of a Dask client, at work."""
    distributed = sys.modules.get("distributed")
    with suppress(ValueError):
        if distributed:
            return max(2 * sum(distributed.get_client().nthreads().values()), 1)
    return 2 * available_cores()


def _arrays(filler: Any) -> dict[str, Array]:
    if isinstance(filler, ClimateFiller):
        return filler.climate._asdict()
    return {
        **filler.borrowing._asdict(),
        **{n: v for n, v in vars(filler).items() if n != "borrowing"},
    }


def _assembled(arrays: dict[str, Any]) -> Any:
    if "level" in arrays:
        return ClimateFiller(Climate(**arrays))
    return Filler(Borrowing(*(arrays.pop(name) for name in Borrowing._fields)), **arrays)
