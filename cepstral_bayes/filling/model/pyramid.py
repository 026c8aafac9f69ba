"""A quick and smooth stand-in for gaps, where kriging would be too dear or needs a start."""

import numpy as np
from scipy import ndimage

from ...arrays import Image

_SWEEPS = 2


def _halved(values: Image) -> Image:
    """The sums over blocks of 2 x 2 cells."""
    values = np.pad(values, [(0, side % 2) for side in values.shape])
    return values[::2, ::2] + values[1::2, ::2] + values[::2, 1::2] + values[1::2, 1::2]


def _filled(sums: Image, counts: Image, mode: str) -> Image:
    """The means `sums / counts`, where empty cells take a smoothed fill from a coarser grid."""
    means = sums / np.maximum(counts, 1)
    gaps = counts == 0
    if sums.size == 1 or not gaps.any():
        return means
    coarse = _filled(_halved(sums), _halved(counts), mode)
    smooth = coarse.repeat(2, axis=0).repeat(2, axis=1)[: sums.shape[0], : sums.shape[1]]
    for _ in range(_SWEEPS):
        smooth = ndimage.uniform_filter(np.where(gaps, smooth, means), 3, mode=mode)
    return np.where(gaps, smooth, means)


def smoothly_filled(values: Image, wraps: bool = False) -> Image:
    """Give each gap the local mean at the finest scale that has data, or 0 if there are no data."""
    known = ~np.isnan(values)
    sums = np.where(known, values, 0)
    return _filled(sums, known.astype(sums.dtype), "wrap" if wraps else "nearest")
