"""What was taken from each input, and from where: the record that `attrs` keep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data.names import plain
from ...data.rasters.decodings import Storage, decoding_of
from ...data.rasters.overrides import Overrides
from ...data.rasters.sources import Source

READING = "reading"  # the key of a raster's Reading, in its encoding
# The attributes of the record, in the order in which they are told.
INPUT_ATTRS = (
    *("input_dates", "input_no_data", "input_scale", "input_mask", "input_bands", "input_grid"),
    "input_directions",
)
_MOST_NAMED = 3
# Tags that say what a band measures, in the spelling of `plain`.
_BAND_TAGS = (
    *("wavelength", "centralwavelength", "centralwavelengthum", "centerwavelength"),
    *("bandname", "commonname", "gribelement", "gribshortname"),
)


class BandMark(NamedTuple):
    """Something besides its description that says what a band is, such as its wavelength."""

    taken: str  # the mark of the band that was taken
    of_all: tuple[str, ...]  # the marks of all the file's bands


class Reading(NamedTuple):
    """How one file or object was read. Each text says what was taken, and from where."""

    storage: Storage
    codes: tuple[float, ...]  # the no-data values that it declares, as stored
    band_names: tuple[str, ...]  # of all its bands, with "" for one that has no name
    band_marks: dict[str, BandMark]
    no_data: str
    scale: str
    mask: str
    bands: str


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


def _band_marks(raster: xr.DataArray, source: Source | None) -> dict[str, BandMark]:
    """The marks of a raster that is one band of a file, by their kind. Otherwise it is empty."""
    numbers = np.ravel(raster["band"]).tolist() if "band" in raster.coords else []
    if source is None or len(numbers) != 1 or numbers[0] not in range(1, len(source.tags) + 1):
        return {}
    tags = [{plain(key): text for key, text in band.items()} for band in source.tags]
    marks = {key: [band.get(key, "").casefold() for band in tags] for key in _BAND_TAGS}
    marks["colour"] = ["" if name in ("gray", "undefined") else name for name in source.colours]
    place = int(numbers[0]) - 1
    return {key: BandMark(each[place], tuple(each)) for key, each in marks.items() if each[place]}


def reading_of(
    given: xr.DataArray,
    raster: xr.DataArray,
    source: Source | None,
    band_names: Sequence[str],
    no_data: Sequence[object],
    overrides: Overrides,
) -> Reading:
    """Describe how the raster `given` was read and decoded into `raster`."""
    decoding = decoding_of(given, raster, source, no_data, overrides)
    return Reading(
        storage=decoding.storage,
        codes=decoding.codes,
        band_names=tuple(band_names),
        band_marks=_band_marks(raster, source),
        no_data=decoding.no_data,
        scale=decoding.scale,
        mask=decoding.mask,
        bands=_bands_text(raster, band_names),
    )


def some_of(names: Sequence[str]) -> str:
    """A few of a list of files, for a message."""
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _by_file(names: Sequence[str], statements: Sequence[str]) -> str:
    """One statement if it is true of all the files, or else a line for each group of files."""
    files: dict[str, list[str]] = {}
    for name, statement in dict(zip(names, statements, strict=True)).items():
        files.setdefault(statement, []).append(name)
    if len(files) == 1:
        return statements[0] if len(set(names)) == 1 else f"{statements[0]} (every file)"
    lines = [f"{statement} ({', '.join(group)})" for statement, group in files.items()]
    return "\n".join(["the files differ", *lines])


def record_of(names: Sequence[str], readings: Sequence[Reading]) -> dict[str, str]:
    """The `attrs` that say how the files were read. Files that were read alike share a line."""
    return {
        "input_no_data": _by_file(names, [reading.no_data for reading in readings]),
        "input_scale": _by_file(names, [reading.scale for reading in readings]),
        "input_mask": _by_file(names, [reading.mask for reading in readings]),
        "input_bands": _by_file(names, [reading.bands for reading in readings]),
    }


def joined(*records: dict[str, str]) -> dict[str, str]:
    """Merge records, with each attribute's lines together, in text that any file can hold."""
    lines = {key: [record[key] for record in records if record.get(key)] for key in INPUT_ATTRS}
    return {
        key: "\n".join(texts).encode("utf-8", "backslashreplace").decode()
        for key, texts in lines.items()
        if texts
    }
