"""A scene too large to fill at once: its census, its sample of tiles, and their seams."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import joblib
import numpy as np
from scipy import ndimage

from ...arrays import Array
from ...errors import ApproximationWarning, InputError, warn
from ..model.patches import Patch, Window, computed

MOST_AT_ONCE = 400_000  # cells that are fitted and filled as one image
# Lengths in cells.
TILE = 512  # a larger one wastes less on its overlap, and takes more memory
SAMPLE = 192  # the side of each part that the model is fitted to
BLOCK = 16  # the side of the blocks in which the census counts
_LEAST_OVERLAP = 16
_MOST_OVERLAP = 128  # more hides a seam in a wider cloud, and makes every tile dearer
LARGEST_SEAM_ERROR = 0.2


def windows(shape: tuple[int, int], side: int) -> list[Window]:
    """Nearly equal tiles, whose edges lie between the census's blocks."""
    edges = [np.linspace(0, -(-n // BLOCK), -(-n // side) + 1).astype(int) * BLOCK for n in shape]
    spans = (
        [slice(int(a), int(min(b, n))) for a, b in pairwise(e)]
        for e, n in zip(edges, shape, strict=True)
    )
    return list(product(*spans))


def widened(window: Window, by: int) -> Window:
    rows, cols = (slice(s.start - by, s.stop + by) for s in window)
    return rows, cols


def _intersection(first: Window, second: Window) -> Window | None:
    spans = zip(first, second, strict=True)
    rows, cols = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
    return (rows, cols) if rows.start < rows.stop and cols.start < cols.stop else None


def _in_blocks(combine: np.ufunc, values: Array) -> Array:
    """Reduce each block of BLOCK x BLOCK cells to one number."""
    for axis in (-2, -1):
        values = combine.reduceat(values, np.arange(0, values.shape[axis], BLOCK), axis)
    return values


def _survey(patch: Patch) -> tuple[Array, str]:
    """The census's arrays for one patch, and a digest of all that is in it."""
    inputs = patch.values, patch.covariates, patch.others
    if any(np.isinf(part).any() for part in inputs):
        raise InputError(
            "The raster has infinite values. To have them filled, set them to NaN; or, in the "
            'image, name them with no_data=["inf", "-inf"] (--no-data=inf --no-data=-inf).'
        )
    digest = joblib.hash([np.ascontiguousarray(part) for part in (*inputs, patch.excluded)], "sha1")
    gaps = np.isnan(patch.values) & ~patch.excluded
    lacking = np.isnan(patch.covariates).any(axis=0)
    usable = patch.usable
    counts = _in_blocks(np.add, np.array([~np.isnan(usable), gaps, gaps & lacking], float))
    ends = _in_blocks(np.fmin, usable), _in_blocks(np.fmax, usable)
    return np.array([*counts, *ends]), digest


def _blocks(window: Window) -> Window:
    """The blocks of the census that a window of cells touches."""
    rows, cols = (slice(s.start // BLOCK, -(-s.stop // BLOCK)) for s in window)
    return rows, cols


class Gap(NamedTuple):
    """The place of a gap in the scene, and its depth in cells."""

    depth: int  # about how far it is from any data
    row: int
    col: int


@dataclass(frozen=True)
class Census:
    """Counts of cells in each block of BLOCK x BLOCK, from one pass over a layer."""

    usable: Array
    gaps: Array
    lacking: Array  # gaps that lack a covariate
    lowest: Array  # of the usable values; NaN if there is none
    highest: Array
    digests: list[str]  # of each part's values, covariates, other layers and mask

    @classmethod
    def of(cls, scene: Patch) -> "Census":
        parts = windows(scene.values.shape, TILE if len(scene.others) else 2 * TILE)
        blocks = np.zeros((5, *(-(-n // BLOCK) for n in scene.values.shape)))
        digests = []
        surveys = computed(_survey, [(scene.within(window),) for window in parts])
        for window, (part, digest) in zip(parts, surveys, strict=True):
            blocks[:, *_blocks(window)] = part
            digests.append(digest)
        usable, gaps, lacking, lowest, highest = blocks
        return cls(usable, gaps, lacking, lowest, highest, digests)

    @property
    def only_value(self) -> float | None:
        """The value of the usable cells if they are all equal, and otherwise None."""
        lowest = np.fmin.reduce(self.lowest, None)
        highest = np.fmax.reduce(self.highest, None)
        return float(lowest) if lowest == highest else None

    def where_values_vary(self) -> "Census":
        """The census in which blocks of one constant value count as having no usable cells."""
        return replace(self, usable=np.where(self.highest > self.lowest, self.usable, 0.0))

    def samples(self, shape: tuple[int, int]) -> list[Window]:
        """Up to four windows to fit the model to: a clear one near the centre of each quarter."""
        sides = [min(SAMPLE, n) for n in shape]
        size = [-(-side // BLOCK) for side in sides]
        corners = list(
            product(*(range(0, n - side + 1, side) for n, side in zip(shape, sides, strict=True)))
        )
        counts = [
            self.usable[r // BLOCK :, c // BLOCK :][: size[0], : size[1]].sum() for r, c in corners
        ]
        centres = (np.array(corners) + np.array(sides) / 2) / shape
        shares = np.array(counts) / max(*counts, 1)
        chosen: list[int] = []
        for aim in product((0.25, 0.75), repeat=2):
            merit = np.where(
                shares > 0.02, np.minimum(shares, 0.7) - np.hypot(*(centres - aim).T), -np.inf
            )
            merit[chosen] = -np.inf
            if np.isfinite(merit.max()) or not chosen:
                chosen.append(int(np.argmax(merit)))
        height, width = sides
        return [
            (slice(top, top + height), slice(left, left + width))
            for top, left in (corners[i] for i in chosen)
        ]

    def deepest_gap(self) -> Gap:
        depth = np.where(self.gaps > 0, ndimage.distance_transform_edt(self.usable == 0), 0.0)
        row, col = np.unravel_index(np.argmax(depth), depth.shape)
        return Gap(int(depth.max() * BLOCK), int(row * BLOCK), int(col * BLOCK))


def overlap_for(reach: int, census: Census) -> int:
    """The overlap of the tiles, in cells. A cloud that is deeper than this draws a warning.

    No cell needs data beyond `reach`, the field's range, nor far beyond the edge of its own cloud.
    """
    depth, row, col = census.deepest_gap()
    overlap = int(np.clip(min(reach, 2 * depth + 2 * BLOCK), _LEAST_OVERLAP, _MOST_OVERLAP))
    if depth > overlap:
        warn(
            f"The cloud round row {row}, col {col} reaches {depth} cells from any data, and tiles "
            f"overlap by {overlap}. Deep inside it the mean is little more than the trend, and may "
            "step at a seam. Add covariates or other dates, or coarsen the raster.",
            ApproximationWarning,
        )
    return overlap


class Tile(NamedTuple):
    """One filled tile."""

    values: Array  # (2, rows, cols): the mean and the sd
    errors: dict[str, float]  # by their names in `attrs`


def errors_at_a_seam(
    scene: Patch, census: Census, tiles: list[Window], overlap: int, fill: Callable[..., Tile]
) -> dict[str, float]:
    """Measure how much the tiling changes the mean, at the cloudiest corner where tiles meet.

    One more tile is filled, centred on that corner. Over its gaps within a block of the seams,

        seam_error = √( Σ (tiled mean − centred mean)² / Σ centred sd² )

    The result also holds the centred tile's own `sd_error` and `solver_error`.
    """
    corners = {(rows.start, cols.start) for rows, cols in tiles} - {(0, 0)}

    def around(corner: tuple[int, int], by: int) -> Window:
        rows, cols = (
            slice(max(middle - by, 0), min(middle + by, n))
            for middle, n in zip(corner, scene.values.shape, strict=True)
        )
        return rows, cols

    corner = max(sorted(corners), key=lambda c: census.gaps[_blocks(around(c, 4 * BLOCK))].sum())
    radius = min(s.stop - s.start for s in tiles[0]) // 2 + overlap
    seam = around(corner, min(4 * BLOCK, radius - overlap))
    jobs = [(scene.within(around(corner, radius)), seam, 0)]
    commons = []
    for tile in tiles:
        if (common := _intersection(tile, seam)) is not None:
            jobs.append((scene.within(widened(tile, overlap)), common, 0))
            commons.append(common)
    centred, *tiled = computed(fill, jobs)
    (mean, sd) = centred.values
    errors = centred.errors
    differences = np.zeros(mean.shape)
    (rows, cols) = np.ogrid[seam]
    for common, part in zip(commons, tiled, strict=True):
        spans = zip(common, seam, strict=True)
        place = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in spans)
        tiled_mean, _ = part.values
        differences[place] = tiled_mean - mean[place]
    beside_seam = (abs(rows - corner[0] + 0.5) < BLOCK) | (abs(cols - corner[1] + 0.5) < BLOCK)
    gaps = (sd > 0) & beside_seam
    error = 0.0
    if gaps.any():
        error = float(np.sqrt(np.sum(differences[gaps] ** 2) / np.sum(sd[gaps] ** 2)))
    if error > LARGEST_SEAM_ERROR:
        warn(
            f"Where tiles meet, the mean is off by {error:.2f} of its sd: the clouds are large "
            f"beside the overlap of {overlap} cells. Coarsen the raster, or add covariates.",
            ApproximationWarning,
        )
    return errors | {"seam_error": error}
