"""What a file tells GDAL, but rioxarray leaves out of the object that it opens."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .options import optional

# Tags that give the stored numbers their meaning, and have rules of their own.
_DECODED = (
    *("_FillValue", "missing_value", "nodata", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
_OF_A_BAND = ("long_name", "units")


class Source(NamedTuple):
    path: Path
    has_mask: bool  # a mask band or an alpha band
    alpha: list[int]  # the numbers of the bands that only mask the others
    no_data: tuple[float | None, ...]
    scaled: bool  # by GDAL's own scales and offsets
    tags: list[dict[str, str]]  # each band's, over the file's
    file_tags: dict[str, str]

    @property
    def name(self) -> str:
        return self.path.name

    def tagged(self, key: str) -> list[str | None]:
        """The tag of each band that holds data."""
        return [tags.get(key) for band, tags in enumerate(self.tags, 1) if band not in self.alpha]


def source_of(variable: Any) -> Source | None:
    """None unless rioxarray opened the variable, it remembers the file, and that is still there."""
    path = Path(variable.encoding.get("source", ""))
    if "rasterio_dtype" not in variable.encoding or not path.is_file():
        return None
    rasterio = optional("rasterio", "raster", "Reading a raster's mask")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            flags = {flag.name for band in file.mask_flag_enums for flag in band}
            alpha = [i for i, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha"]
            return Source(
                path=path,
                has_mask="per_dataset" in flags,
                alpha=alpha if "alpha" in flags else [],
                no_data=file.nodatavals,
                scaled=any(scale != 1 for scale in file.scales) or any(file.offsets),
                tags=[file.tags() | file.tags(band) for band in file.indexes],
                file_tags=file.tags(),
            )


def without_alpha(data: Any) -> Any:
    """An alpha band is no layer, unless it alone was selected."""
    if "band" not in data.indexes or data.sizes["band"] == 1:
        return data
    for variable in data.values() if hasattr(data, "data_vars") else [data]:
        if (source := source_of(variable)) and source.alpha:
            return data.isel(band=~data.indexes["band"].isin(source.alpha))
    return data


def with_tags_by_band(variable: Any) -> tuple[Any, dict[str, Any]]:
    """With a tuple for each tag in which its bands differ; and the file's own tags.

    rioxarray gives all bands the first one's tags, and keeps the descriptions of those dropped.
    """
    source = source_of(variable)
    if source is None or "band" not in variable.coords:
        return variable, {}
    numbers, count = np.ravel(variable["band"]).tolist(), len(source.tags)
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
