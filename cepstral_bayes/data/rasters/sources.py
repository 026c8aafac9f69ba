"""What a file tells GDAL, but rioxarray leaves out of the object that it opens."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataWarning, warn
from ..aliases import DataArray
from ..options import optional
from .gdal_names import is_stored_here

# Tags that give the stored numbers their meaning, and have rules of their own.
_DECODED = (
    *("_FillValue", "missing_value", "nodata", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
_OF_A_BAND = ("long_name", "units")
_SAMPLE_SIDE = 256
_FEWEST_MEASURED_VALUES = 10


class Source(NamedTuple):
    """What GDAL knows of a raster's file: its masks, no-data values and tags."""

    location: str  # a path, or GDAL's name for a member of an archive
    has_mask: bool  # a mask band or an alpha band
    alpha: list[int]  # the numbers of the bands that only mask the others
    no_data: tuple[float | None, ...]
    scaled: bool  # whether GDAL's own scales and offsets are set
    tags: list[dict[str, str]]  # for each band, the file's tags updated by the band's own
    file_tags: dict[str, str]
    colours: list[str]  # GDAL's colour interpretation of each band

    @property
    def name(self) -> str:
        return Path(self.location).name

    def tagged(self, key: str) -> list[str | None]:
        """The tag of each band that holds data."""
        return [tags.get(key) for band, tags in enumerate(self.tags, 1) if band not in self.alpha]


def source_of(variable: DataArray) -> Source | None:
    """Read what GDAL knows of the file behind a variable.

    The result is None unless rioxarray opened the variable, the variable remembers its file, and
    the file still exists.
    """
    location = str(variable.encoding.get("source", ""))
    if "rasterio_dtype" not in variable.encoding or not is_stored_here(location):
        return None
    rasterio = optional("rasterio", "raster", "Reading a raster's mask")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(location) as file:
            flags = {flag.name for band in file.mask_flag_enums for flag in band}
            alpha = [i for i, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha"]
            return Source(
                location=location,
                has_mask="per_dataset" in flags,
                alpha=alpha if "alpha" in flags else [],
                no_data=file.nodatavals,
                scaled=any(scale != 1 for scale in file.scales) or any(file.offsets),
                tags=[file.tags() | file.tags(band) for band in file.indexes],
                file_tags=file.tags(),
                colours=[colour.name for colour in file.colorinterp],
            )


def _warn_if_measured(alpha: DataArray, source: Source) -> None:
    """Warn if an alpha band seems to hold measurements.

    By default GDAL calls the last of four byte bands alpha, even if it is near-infrared.
    """
    block = {
        dim: slice(max(0, size - _SAMPLE_SIDE) // 2, (size + _SAMPLE_SIDE) // 2)
        for dim, size in alpha.sizes.items()
    }
    sample = np.asarray(alpha.isel(block), float)
    sample = sample[sample > 0]
    partial = sample[sample < sample.max(initial=0)]
    if 2 * len(partial) > len(sample) and len(np.unique(partial)) >= _FEWEST_MEASURED_VALUES:
        warn(
            f"Band {source.alpha[0]} of {source.name} is marked as alpha, so it is left out and "
            "its zeros are gaps, but its values look like measurements. To take it as data, give "
            'cb.fill ignore="mask_band" (--ignore mask_band), or mend its colour interpretation.',
            DataWarning,
        )


def without_alpha(data: Any, ignore: frozenset[str] = frozenset()) -> Any:
    """Drop the alpha band, unless it alone was selected or `ignore` holds "mask_band"."""
    if "mask_band" in ignore or "band" not in data.indexes or data.sizes["band"] == 1:
        return data
    for variable in data.values() if hasattr(data, "data_vars") else [data]:
        if (source := source_of(variable)) and source.alpha:
            is_alpha = data.indexes["band"].isin(source.alpha)
            if is_alpha.any():
                _warn_if_measured(variable.isel(band=is_alpha), source)
            return data.isel(band=~is_alpha)
    return data


def with_tags_by_band(variable: DataArray) -> tuple[DataArray, dict[str, Any]]:
    """Give the variable a tuple, with an entry for each band, for each tag that differs by band.

    Returns the variable and the file's own tags. This is needed because rioxarray gives all bands
    the first band's tags, and keeps the descriptions of bands that were dropped.
    """
    source = source_of(variable)
    if source is None or "band" not in variable.coords:
        return variable, {}
    numbers = np.ravel(variable["band"]).tolist()
    count = len(source.tags)
    if not set(numbers) <= set(range(1, count + 1)):
        return variable, {}
    attrs = dict(variable.attrs)
    for key, value in variable.attrs.items():
        each = tuple(tags.get(key) for tags in source.tags)
        if key in _OF_A_BAND and isinstance(value, tuple) and len(value) == count:
            each = value
        elif key in _DECODED or len(set(each)) == 1:
            continue
        of_bands = tuple(each[int(number) - 1] for number in numbers)
        attrs[key] = of_bands if len(of_bands) > 1 else of_bands[0]
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in attrs.items() if value is not None}
    shared = (set(source.file_tags) & set(attrs)) - {*_DECODED, *_OF_A_BAND}
    return variable, {key: value for key, value in source.file_tags.items() if key in shared}
