"""Whether the files of one stack measure the same thing, and say so in the same way."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...data.rasters.no_data import spelled_code
from ...data.rasters.packing import central_sample, stored_values
from ...data.rasters.projections import crs_of, vertical_datum
from ...data.rasters.units import plain_units
from ...data.rasters.written_dates import written_dates
from ...errors import DataWarning, InputError, warn
from .readings import READING, Reading, some_of

# How many times larger one file's values must be than another's to draw a warning.
_APART_IF_STORED_DIFFERENTLY = 4.0
_APART_IF_STORED_ALIKE = 30.0
_ZERO_CELSIUS = 273.15
_EARTHLY_CELSIUS = (-90.0, 70.0)
_WEATHER = 35.0  # in degrees: how much temperatures may differ within a scene, or between two
_SAME_WAVELENGTH = 0.1  # Two sensors' bands of one colour differ by less than this share.
_SAME_BANDS = 'ignore="band_names" (--ignore band_names)'
_SENTINEL_BASELINE = re.compile(r"S2[A-D]_MSIL\w+?_N(\d{4})_")
_FIRST_BASELINE_WITH_OFFSET = 400


class FileLayer(NamedTuple):
    """One image of a file, and the date that the file's coordinates give it, or None."""

    name: str
    image: xr.DataArray
    date: Any = None
    dated_by: str = ""

    @property
    def reading(self) -> Reading:
        return self.image.encoding[READING]


def _require_same_units(layers: Sequence[FileLayer]) -> None:
    examples: dict[str, FileLayer] = {}
    for layer in layers:
        if units := layer.image.attrs.get("units"):
            examples.setdefault(plain_units(str(units)), layer)
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise InputError(
            f"{first.name} is in {first.image.units}, and {second.name} in {second.image.units}. "
            'Convert one of them. If these are the same units, give ignore="units" (--ignore '
            "units)."
        )


def _measured(layer: FileLayer) -> str:
    """The name of the layer's variable or band. It is "" if a band's name is a number or a date."""
    if not layer.reading.band_names:
        return str(layer.image.name or "")
    text = str(layer.image.attrs.get("long_name") or "")
    # GDAL numbers the bands that have no name, and a scene's identifier names no quantity.
    if re.fullmatch(r"(?i)(band|layer)[ _]?\d+", text) or written_dates(text):
        return ""
    return text.casefold()


def _check_bands(layers: Sequence[FileLayer]) -> None:
    """Refuse files whose bands are in different orders, and warn if the bands may differ."""
    examples = {_measured(layer): layer for layer in reversed(layers)}
    examples.pop("", None)
    for (name, layer), (other_name, other) in combinations(examples.items(), 2):
        if name in map(str.casefold, other.reading.band_names):
            raise InputError(
                f"The files have their bands in different orders: {layer.name} has "
                f"{list(layer.reading.band_names)}, and {other.name} has "
                f"{list(other.reading.band_names)}. Choose the band by its name, as in "
                f"variable={other_name!r}; or give {_SAME_BANDS}."
            )
    counts = {len(layer.reading.band_names): layer for layer in layers if layer.reading.band_names}
    if len(examples) > 1:
        (name, layer), (other_name, other), *_ = examples.items()
        warn(
            f"{layer.name} holds {name!r} and {other.name} holds {other_name!r}, but these bands "
            f"or variables are taken to measure the same thing. If they do, give {_SAME_BANDS}.",
            DataWarning,
        )
    elif len(counts) > 1 and not all(map(_measured, layers)):
        (count, layer), (other_count, other), *_ = counts.items()
        warn(
            f"{layer.name} has {count} bands and {other.name} has {other_count}, so the same "
            f"number may not be the same band. If it is, give {_SAME_BANDS}.",
            DataWarning,
        )


def _same_mark(ours: str, theirs: str) -> bool:
    """Whether two marks may mean the same band: they are equal, close as numbers, or dates."""
    try:
        return math.isclose(float(ours), float(theirs), rel_tol=_SAME_WAVELENGTH)
    except ValueError:
        return ours == theirs or bool(written_dates(ours))


def _check_band_marks(layers: Sequence[FileLayer]) -> None:
    """Compare the bands by their colours and tags, if their descriptions do not identify them."""
    if all(map(_measured, layers)):
        return
    first_with: dict[str, FileLayer] = {}
    for layer in layers:
        for key, ours in layer.reading.band_marks.items():
            first = first_with.setdefault(key, layer)
            theirs = first.reading.band_marks[key]
            if ours.taken == theirs.taken:
                continue
            contrast = (
                f"the band that is taken has the {key} {theirs.taken} in {first.name}, and "
                f"{ours.taken} in {layer.name}"
            )
            if ours.taken in theirs.of_all or theirs.taken in ours.of_all:
                raise InputError(
                    f"The files have their bands in different orders: {contrast}. Put them in one "
                    f"order, as with gdal_translate -b; or give {_SAME_BANDS}."
                )
            if not _same_mark(ours.taken, theirs.taken):
                warn(
                    f"The files may hold different bands: {contrast}. If they measure the same "
                    f"thing, give {_SAME_BANDS}.",
                    DataWarning,
                )
                return


class _Size(NamedTuple):
    """The 10%, 50% and 90% quantiles of a layer's absolute values, leaving out zeros."""

    layer: FileLayer
    small: float
    usual: float
    large: float


def _sizes(layers: Sequence[FileLayer]) -> list[_Size]:
    sizes = []
    for layer in layers:
        sample = np.abs(central_sample(layer.image))
        if np.count_nonzero(sample):
            sizes.append(_Size(layer, *np.quantile(sample[sample > 0], [0.1, 0.5, 0.9])))
    return sizes


def _how_held(layer: FileLayer) -> str:
    units = layer.image.attrs.get("units")
    return f"{layer.reading.storage}, {f'in {units}' if units else 'and no units'}"


def _warn_of_scales(layers: Sequence[FileLayer]) -> None:
    """Warn if a file seems to lack its scale, or to be in other units.

    Scales that merely differ are no fault, since each file is unpacked by its own.
    """
    mend = 'Give them all one with scale= (--scale); or, if they are right, ignore="units".'
    whole = [layer for layer in layers if layer.reading.storage.dtype.kind in "iu"]
    packed = [layer for layer in whole if layer.reading.storage.packed]
    bare = [layer.name for layer in whole if not layer.reading.storage.packed]
    if packed and bare:
        warn(
            f"The files disagree in their scale: {packed[0].name} is {packed[0].reading.storage}, "
            f"but there is none in {some_of(bare)}, whose integers are taken as they are. {mend}",
            DataWarning,
        )
        return
    sizes = sorted(_sizes(layers), key=lambda size: size.usual)
    if len(sizes) < 2:
        return
    least = sizes[0]
    most = sizes[-1]
    alike = _how_held(least.layer) == _how_held(most.layer)
    if alike:
        apart = most.small > _APART_IF_STORED_ALIKE * least.large
    else:
        apart = most.usual > _APART_IF_STORED_DIFFERENTLY * least.usual and most.small > least.large
    if apart:
        warn(
            f"The files may differ in their scale or units: the values are near {least.usual:.3g} "
            f"in {least.layer.name} ({_how_held(least.layer)}), and near {most.usual:.3g} in "
            f"{most.layer.name} ({_how_held(most.layer)}). They are taken as they are. If they "
            'are right, give ignore="units" (--ignore units); if not, convert the files.',
            DataWarning,
        )


def _warn_of_offsets(layers: Sequence[FileLayer]) -> None:
    """Warn if only some files have an offset, and the others would agree better with it too."""
    by_scale: dict[tuple[float, ...], list[FileLayer]] = {}
    for layer in layers:
        if layer.reading.storage.packed:
            by_scale.setdefault(layer.reading.storage.scales, []).append(layer)
    for alike in by_scale.values():
        shifted = [layer for layer in alike if any(layer.reading.storage.offsets)]
        bare = [layer for layer in alike if not any(layer.reading.storage.offsets)]
        if not (shifted and bare):
            continue
        storage = shifted[0].reading.storage
        apart = _middle(shifted) - _middle(bare)
        if abs(apart - storage.offsets[0]) < abs(apart):
            warn(
                f"The files disagree in their offset: {shifted[0].name} is {storage}, but there "
                f"is no offset in {some_of([layer.name for layer in bare])}, whose values would "
                "agree better with it. Give them all one with scale=(scale, offset) (--scale); "
                'or, if they are right, ignore="units".',
                DataWarning,
            )


def _middle(layers: Sequence[FileLayer]) -> float:
    """The median of the layers' medians, or NaN if they have no data."""
    samples = (central_sample(layer.image) for layer in layers)
    medians = [np.median(sample) for sample in samples if len(sample)]
    return float(np.median(medians)) if medians else np.nan


def _warn_of_kelvin(layers: Sequence[FileLayer]) -> None:
    """Warn if the files seem to mix Celsius and kelvin, a shift that no ratio of sizes shows."""
    coldest, hottest = _EARTHLY_CELSIUS
    celsius = []
    kelvin = []
    for layer in layers:
        sample = central_sample(layer.image)
        if len(sample) == 0 or np.ptp(sample) == 0:
            continue
        low, high = np.quantile(sample, [0.1, 0.9])
        if high - low > _WEATHER:
            return
        if coldest < low and high < hottest:
            celsius.append(layer)
        elif coldest < low - _ZERO_CELSIUS and high - _ZERO_CELSIUS < hottest:
            kelvin.append(layer)
        else:
            return
    if celsius and kelvin and abs(_middle(kelvin) - _middle(celsius) - _ZERO_CELSIUS) < _WEATHER:
        warn(
            f"The files may mix Celsius and kelvin: the values are near {_middle(celsius):.3g} "
            f"in {some_of([layer.name for layer in celsius])}, and near {_middle(kelvin):.3g} in "
            f"{some_of([layer.name for layer in kelvin])}. They are taken as they are. If they "
            'are right, give ignore="units" (--ignore units); if not, convert the files.',
            DataWarning,
        )


def _warn_of_baselines(layers: Sequence[FileLayer]) -> None:
    """Warn if Sentinel-2 files from before and after processing baseline 04.00 are read alike.

    Since that baseline, 1000 has been added to the stored integers.
    """
    examples = {}
    for layer in layers:
        if baseline := _SENTINEL_BASELINE.search(layer.name):
            examples[int(baseline[1]) >= _FIRST_BASELINE_WITH_OFFSET] = layer
    if len(examples) == 2 and examples[False].reading.storage == examples[True].reading.storage:
        warn(
            f"{examples[True].name} is of Sentinel-2's baseline 04.00 or later, which adds an "
            f"offset of 1000, and {examples[False].name} is earlier, but they are read alike. "
            'Take the offset off. If that has been done, give ignore="units" (--ignore units).',
            DataWarning,
        )


def _warn_of_datums(layers: Sequence[FileLayer]) -> None:
    examples = {vertical_datum(crs_of(layer.image)): layer.name for layer in layers}
    examples.pop(None, None)
    if len(examples) > 1:
        (datum, name), (other_datum, other), *_ = examples.items()
        warn(
            f"{name} has the vertical datum {datum}, and {other} has {other_datum}. If their "
            'values are heights, convert one; if not, give ignore="units" (--ignore units).',
            DataWarning,
        )


def check_agreement(layers: Sequence[FileLayer], ignore: frozenset[str]) -> None:
    """Refuse files that surely differ in their units or bands, and warn where they may differ."""
    if "band_names" not in ignore:
        _check_bands(layers)
        _check_band_marks(layers)
    if "units" not in ignore:
        _require_same_units(layers)
        # The layers of one file were stored alike, and are for its maker to compare.
        one_of_each = list({layer.name: layer for layer in layers}.values())
        _warn_of_scales(one_of_each)
        _warn_of_offsets(one_of_each)
        _warn_of_kelvin(one_of_each)
        _warn_of_baselines(one_of_each)
        _warn_of_datums(one_of_each)


def _holding(image: xr.DataArray, code: float) -> xr.Variable:
    """Mark the cells whose stored number is `code`."""
    with np.errstate(over="ignore"):
        nearest_single = float(np.float32(code))
    stored = stored_values(image, image.variable.astype(float))
    return (stored == code) | (stored == nearest_single)


def _with_gaps(layer: FileLayer, marked: xr.Variable, words: str) -> FileLayer:
    image = layer.image.copy(deep=False, data=layer.image.variable.where(~marked).data)
    image.encoding[READING] = layer.reading._replace(no_data=words)
    return layer._replace(image=image)


def with_shared_no_data(layers: Sequence[FileLayer]) -> list[FileLayer]:
    """Apply the no-data values of the other files to each file that declares none of its own."""
    declared_by = {code: layer.name for layer in reversed(layers) for code in layer.reading.codes}
    result = list(layers)
    for code, declaring in declared_by.items():
        number = spelled_code(code)
        emptied = []
        kept = []
        for place, layer in enumerate(result):
            if code in layer.reading.codes or not (marked := _holding(layer.image, code)).any():
                continue
            if layer.reading.codes:
                kept.append(layer.name)
            else:
                emptied.append(layer.name)
                words = f"{number}, from {declaring}, as the file declares no value of its own"
                result[place] = _with_gaps(layer, marked, words)
        disagree = f"The files disagree in their no-data value: {declaring} declares {number}"
        if emptied:
            warn(
                f"{disagree}, and there is none in {some_of(emptied)}. Cells that hold {number} "
                'are gaps there too. To keep them as data, give no_data="none" (--no-data=none).',
                DataWarning,
            )
        if kept:
            warn(
                f"{disagree}, and there is another in {some_of(kept)}. Cells that hold {number} "
                f"are data there. To make them gaps, give no_data={number} (--no-data={number}).",
                DataWarning,
            )
    return result
