"""A quick and smooth stand-in for gaps, where kriging would be too dear or needs a start."""

from typing import Any

import numpy as np
from scipy import ndimage

_SWEEPS = 2


def _halved(values: Any) -> Any:
    values = np.pad(values, [(0, side % 2) for side in values.shape])
    return values[::2, ::2] + values[1::2, ::2] + values[::2, 1::2] + values[1::2, 1::2]


def _filled(sums: Any, counts: Any, mode: str) -> Any:
    means = sums / np.maximum(counts, 1)
    gaps = counts == 0
    if sums.size == 1 or not gaps.any():
        return means
    coarse = _filled(_halved(sums), _halved(counts), mode)
    smooth = coarse.repeat(2, axis=0).repeat(2, axis=1)[: sums.shape[0], : sums.shape[1]]
    for _ in range(_SWEEPS):
        smooth = ndimage.uniform_filter(np.where(gaps, smooth, means), 3, mode=mode)
    return np.where(gaps, smooth, means)


def smoothly_filled(values: Any, wraps: bool = False) -> Any:
    """Gaps take the local mean at the finest scale that has data; with none at all, zero."""
    known = ~np.isnan(values)
    sums = np.where(known, values, 0)
    return _filled(sums, known.astype(sums.dtype), "wrap" if wraps else "nearest")
