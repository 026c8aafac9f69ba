"""What was taken from each input, and from where: the record that `attrs` keep."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..data.no_data import spelled_code
from ..data.overrides import Overrides
from ..data.packing import VALID_LIMITS, applied_packing, declared_no_data, stored_type
from ..data.sources import Source

READING = "reading"  # the key of a raster's Reading, in its encoding
# The attributes of the record, in the order in which they are told.
INPUT_ATTRS = (
    *("input_dates", "input_no_data", "input_scale", "input_mask", "input_bands", "input_grid"),
    "input_directions",
)
_MOST_NAMED = 3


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


class Reading(NamedTuple):
    """Of one file or object. Each text says what was taken, and from where."""

    storage: Storage
    codes: tuple[float, ...]  # the no-data values that it declares, as stored
    band_names: tuple[str, ...]  # of all its bands, with "" for one that has no name
    no_data: str
    scale: str
    mask: str
    bands: str


def _no_data_text(
    declared: dict[float, str], asked: Sequence[Any], raster: xr.DataArray, ignore: frozenset[str]
) -> str:
    parts = [f"{spelled_code(code)}, from {origin}" for code, origin in declared.items()]
    if "no_data" in ignore:
        parts = [f"not {part}, by ignore=" for part in parts]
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
        return f"the file's {kind} is not used, by ignore="
    return f"the file's {kind} marks gaps"


def _bands_text(raster: xr.DataArray, names: Sequence[str]) -> str:
    if "band" not in raster.coords:
        return "a single array" if raster.name is None else f"the variable {raster.name}"
    labels = np.ravel(raster["band"]).tolist()
    if raster["band"].ndim == 0:
        names = [str(raster.attrs.get("long_name", ""))] if any(names) else []
    if len(names) == len(labels):
        labels = [f"{n} ({name})" if name else n for n, name in zip(labels, names, strict=True)]
    listed = ", ".join(map(str, labels))
    return f"band {listed}" if len(labels) == 1 else f"bands {listed}, in the input's order"


def reading_of(
    given: xr.DataArray,
    raster: xr.DataArray,
    source: Source | None,
    band_names: Sequence[str],
    no_data: Sequence[Any],
    overrides: Overrides,
) -> Reading:
    """From a raster as it was given, and as it was decoded."""
    scales, offsets = applied_packing(raster)
    storage = Storage(stored_type(given) or given.dtype, tuple(scales), tuple(offsets))
    declared = declared_no_data(given)
    for code in source.no_data if source else ():
        if code is not None and not np.isnan(code):
            declared[code] = "the file's no-data value"
    return Reading(
        storage=storage,
        codes=() if "no_data" in overrides.ignore else tuple(declared),
        band_names=tuple(band_names),
        no_data=_no_data_text(declared, no_data, raster, overrides.ignore),
        scale=_scale_text(storage, source, overrides),
        mask=_mask_text(source, overrides.ignore),
        bands=_bands_text(raster, band_names),
    )


def some_of(names: Sequence[str]) -> str:
    """A few of a list of files, for a message."""
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _by_file(names: Sequence[str], statements: Sequence[str]) -> str:
    files: dict[str, list[str]] = {}
    for name, statement in dict(zip(names, statements, strict=True)).items():
        files.setdefault(statement, []).append(name)
    if len(files) == 1:
        return statements[0] if len(set(names)) == 1 else f"{statements[0]} (every file)"
    lines = [f"{statement} ({', '.join(group)})" for statement, group in files.items()]
    return "\n".join(["the files differ", *lines])


def record_of(names: Sequence[str], readings: Sequence[Reading]) -> dict[str, str]:
    """As `attrs`. Files that were read alike share a line."""
    return {
        "input_no_data": _by_file(names, [reading.no_data for reading in readings]),
        "input_scale": _by_file(names, [reading.scale for reading in readings]),
        "input_mask": _by_file(names, [reading.mask for reading in readings]),
        "input_bands": _by_file(names, [reading.bands for reading in readings]),
    }


def joined(*records: dict[str, str]) -> dict[str, str]:
    """With each attribute's lines together, in text that any file can hold."""
    lines = {key: [record[key] for record in records if record.get(key)] for key in INPUT_ATTRS}
    return {
        key: "\n".join(texts).encode("utf-8", "backslashreplace").decode()
        for key, texts in lines.items()
        if texts
    }
