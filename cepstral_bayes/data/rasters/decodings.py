"""How a raster's stored numbers became its values, in the words that every reader shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..aliases import DataArray
from .no_data import spelled_code
from .overrides import NO_OVERRIDES, Overrides
from .packing import NEVER_WRITTEN, VALID_LIMITS, applied_packing, declared_no_data, stored_type
from .sources import Source


class Storage(NamedTuple):
    """How values were held in a file: value = stored * scale + offset."""

    dtype: np.dtype[Any]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]

    @property
    def packed(self) -> bool:
        return set(self.scales) != {1} or any(self.offsets)

    def __str__(self) -> str:
        if not self.packed:
            return f"{self.dtype} with no scale or offset"
        scales = ", ".join(f"{scale:.7g}" for scale in self.scales)
        offsets = ", ".join(f"{offset:.7g}" for offset in self.offsets)
        return f"{self.dtype} with scale {scales} and offset {offsets}"


class Decoding(NamedTuple):
    """How a raster was decoded. Each text tells the user what was applied, and its source."""

    storage: Storage
    codes: tuple[float, ...]  # the no-data values that the raster declares, as stored
    no_data: str
    scale: str
    mask: str


def _no_data_text(
    declared: dict[float, str],
    asked: Sequence[object],
    given: DataArray,
    raster: DataArray,
    ignore: frozenset[str],
) -> str:
    parts = [f"{spelled_code(code)}, from {origin}" for code, origin in declared.items()]
    if "no_data" in ignore:
        parts = [f"not {part}, by ignore=" for part in parts]
    elif given.dtype.kind == "f" and NEVER_WRITTEN not in declared:
        unwritten = f"{spelled_code(NEVER_WRITTEN)}, netCDF's mark of a cell that was never written"
        if given.chunks:  # A stream is not read to find out.
            parts.append(f"any {unwritten}")
        elif (given.values == np.float64(NEVER_WRITTEN)).any():
            parts.append(unwritten)
    parts += [f"{code}, from no_data=" for code in asked]
    if limits := raster.encoding.get(VALID_LIMITS):
        low = np.min(limits[0])
        high = np.max(limits[1])
        parts.append(f"values outside {low:g} to {high:g}, from the valid range")
    if "valid_range" in ignore:
        parts.append("no valid range, by ignore=")
    return "; ".join(parts) or "none is declared, so only NaN is a gap"


def _scale_text(storage: Storage, source: Source | None, overrides: Overrides) -> str:
    if overrides.packing:
        return f"{storage}, from scale="
    if not storage.packed:
        return str(storage)
    if source and source.scaled:
        return f"{storage}, from GDAL's band scale and offset"
    return f"{storage}, from scale_factor and add_offset"


def _mask_text(source: Source | None, ignore: frozenset[str]) -> str:
    if not (source and source.has_mask):
        return "no mask band"
    kind = "alpha band" if source.alpha else "mask band"
    if "mask_band" in ignore:
        return f"the file's {kind} is {'data' if source.alpha else 'not used'}, by ignore="
    return f"the file's {kind} marks gaps"


def decoding_of(
    given: DataArray,
    raster: DataArray,
    source: Source | None,
    no_data: Sequence[object],
    overrides: Overrides = NO_OVERRIDES,
) -> Decoding:
    """Describe how the DataArray `given` was decoded into `raster`."""
    scales, offsets = applied_packing(raster)
    storage = Storage(stored_type(given) or given.dtype, tuple(scales), tuple(offsets))
    declared = declared_no_data(given, source)
    for code in source.no_data if source else ():
        if code is not None and not np.isnan(code):
            declared[code] = "the file's no-data value"
    return Decoding(
        storage=storage,
        codes=() if "no_data" in overrides.ignore else tuple(declared),
        no_data=_no_data_text(declared, no_data, given, raster, overrides.ignore),
        scale=_scale_text(storage, source, overrides),
        mask=_mask_text(source, overrides.ignore),
    )
