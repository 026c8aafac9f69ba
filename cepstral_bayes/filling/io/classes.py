"""Telling class codes, such as those of land cover, from measurements."""

import numpy as np
import xarray as xr

from ...arrays import Array
from ...errors import DataWarning, InputError, warn
from .resampling import without_repeated_lines

_FEW_CODES = 16  # So few distinct whole numbers are suspect, whatever their pattern.
_MOST_CODES = 256
_CELLS_A_CODE = 20
_FEWEST_CELLS = 200  # cells that are needed to show whether values lie in patches
_MEND = (
    "Fill a layer of 0 and 1 for each class, with bounds=(0, 1), and take the largest; or give "
    "each gap its nearest cell's class."
)


def refuse_declared_classes(image: xr.DataArray) -> None:
    """Refuse a raster whose CF flags declare it to hold classes.

    A measurement may flag a few special values too, but then it has units.
    """
    declared = [key for key in ("flag_values", "flag_masks", "flag_meanings") if key in image.attrs]
    if declared and str(image.attrs.get("units", "1")).lower() in ("1", "", "none"):
        raise InputError(
            f"The raster holds class codes, as its {declared[0]} say, and a mean of codes means "
            f"nothing. {_MEND} If they are measurements, delete those attributes."
        )


def _looks_like_classes(values: Array) -> bool:
    known = ~np.isnan(values)
    if (values[known] % 1).any():
        return False
    codes, inverse, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if not 2 <= len(codes) <= min(_MOST_CODES, known.sum() / _CELLS_A_CODE):
        return False
    if len(codes) <= _FEW_CODES:
        return True
    ranks = np.full(values.shape, np.nan)
    ranks[known] = inverse
    # A measurement that was resampled to a finer grid lies in patches too.
    if (coarse := without_repeated_lines(ranks)).size >= _FEWEST_CELLS:
        ranks = coarse
    # The commonest value may be a dry day's zero, or the sea's.
    ranks[ranks == counts.argmax()] = np.nan
    steps = np.abs(np.concatenate([np.diff(ranks, axis=axis) for axis in (0, 1)], axis=None))
    alike = np.sum(steps == 0)
    adjacent = np.sum(steps == 1)
    apart = np.sum(steps > 1)
    # Classes lie in patches, and any may border any other. A measurement passes through its values.
    return bool(alike > adjacent + apart and apart > adjacent)


def warn_of_classes(samples: list[Array], bounds: tuple[float, float]) -> bool:
    """Warn if the values look like class codes, and return whether they do."""
    values = max(samples, key=lambda sample: np.isfinite(sample).sum())
    suspect = bounds != (0, 1) and _looks_like_classes(values)
    if suspect:
        codes = np.unique(values[~np.isnan(values)])
        listed = ", ".join(f"{code:g}" for code in codes[:6])
        warn(
            f"The raster holds only {len(codes)} whole numbers ({listed}, ...), which look like "
            f"class codes, such as land cover. They are averaged, which suits only a measurement. "
            f"{_MEND}",
            DataWarning,
        )
    return suspect
