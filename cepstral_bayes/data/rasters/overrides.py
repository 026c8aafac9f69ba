"""What a user says about a raster, in place of what the raster declares or seems to show."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError

IGNORABLE = ("no_data", "valid_range", "mask_band", "units", "band_names", "directions")


class Overrides(NamedTuple):
    """The arguments `scale` and `ignore` of `fill`."""

    packing: tuple[float, float] | None = None  # the scale and the offset
    ignore: frozenset[str] = frozenset()


NO_OVERRIDES = Overrides()


def _checked_packing(scale: object) -> tuple[float, float]:
    try:
        numbers = np.ravel(np.array(scale, float)).tolist()
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in (1, 2) or not np.isfinite(numbers).all() or numbers[0] == 0:
        raise InputError(
            "scale (--scale) must be a number other than 0, or such a number and an offset, as "
            f"in scale=(0.0000275, -0.2); got {scale!r}."
        )
    return numbers[0], (numbers[1] if len(numbers) == 2 else 0.0)


def checked_overrides(scale: object, ignore: object) -> Overrides:
    if ignore is None:
        ignore = []
    words = ignore if isinstance(ignore, list | tuple | set | frozenset) else [ignore]
    ignored = frozenset(str(word).replace("-", "_") for word in words)
    if unknown := sorted(ignored - set(IGNORABLE)):
        raise InputError(f"ignore (--ignore) takes {', '.join(IGNORABLE)}; got {unknown[0]!r}.")
    return Overrides(None if scale is None else _checked_packing(scale), ignored)
