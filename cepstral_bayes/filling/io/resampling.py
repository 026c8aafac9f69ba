"""Noticing a raster that was resampled from a coarser one, whose sds would be too small."""

import numpy as np

from ...arrays import Array, Mask
from ...errors import DataWarning, warn

_FEWEST_VALUES = 30
_FEWEST_PAIRS = 100
_LEAST_SHARE = 0.3  # of neighbours that repeat each other; splitting cells in two gives a half
_WHOLLY = 0.98


def _repeats_last_row(values: Array) -> Mask:
    """Mark each row that equals the row before it wherever both are known."""
    steps = np.diff(values, axis=0)
    return np.r_[False, (steps == 0).any(axis=1) & ~(np.abs(steps) > 0).any(axis=1)]


def without_repeated_lines(values: Array) -> Array:
    return values[~_repeats_last_row(values)][:, ~_repeats_last_row(values.T)]


def _repeated_share(values: Array, quantum: float) -> float:
    """The share of rows that repeat the row before, or 0 if rounding explains the repeats."""
    steps = np.abs(np.diff(values, axis=0))
    known = np.isfinite(steps)
    if known.sum() < _FEWEST_PAIRS or not (steps > 0).any():
        return 0.0
    share = float(np.mean(steps[known] == 0))
    pairs = known.sum(axis=1)
    is_copy = ((steps == 0).sum(axis=1) >= _WHOLLY * pairs)[pairs >= 5]
    in_lines = len(is_copy) > 0 and is_copy.mean() >= _LEAST_SHARE
    # Rounded measurements repeat too, but then their other steps are mostly of one unit.
    in_leaps = np.median(steps[steps > 0]) > 3 * quantum
    return share if share >= _LEAST_SHARE and (in_lines or in_leaps) else 0.0


def _is_interpolated(values: Array, quantum: float) -> bool:
    """Whether many cells lie exactly midway between the cells above and below, but not all."""
    steps = np.diff(values, axis=0)
    bends = np.abs(np.diff(steps, axis=0))
    # Small steps of rounded measurements are often equal by chance.
    telling = np.isfinite(bends) & (np.abs(steps[1:]) > 10 * quantum)
    if telling.sum() < _FEWEST_PAIRS:
        return False
    is_straight = bends[telling] < 1e-3 * np.abs(steps[1:][telling])
    return bool(_LEAST_SHARE <= is_straight.mean() < _WHOLLY)


def warn_of_resampling(samples: list[Array]) -> None:
    values = max(samples, key=lambda sample: np.isfinite(sample).sum())
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < _FEWEST_VALUES:
        return
    # Dry ground, the sea and a saturated sensor are flat for reasons of their own.
    flat = [distinct[0], distinct[-1], distinct[counts.argmax()]]
    values = np.where(np.isin(values, flat), np.nan, values)
    quantum = float(np.median(np.diff(distinct)))
    shares = [_repeated_share(lines, quantum) for lines in (values, values.T)]
    if min(shares) > 0:
        down, across = (f"{1 / (1 - share):.2g}" for share in shares)
        sign = f"Each value is repeated over about {down} x {across} cells"
    elif all(_is_interpolated(lines, quantum) for lines in (values, values.T)):
        sign = "Many cells lie exactly midway between their neighbours"
    else:
        return
    warn(
        f"{sign}, as in a band that was resampled to a finer grid. The model takes that for a "
        "smooth field, so the sds may be too small. Fill the band at its own resolution, and "
        "resample the result.",
        DataWarning,
    )
