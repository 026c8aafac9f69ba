"""A raster's values as they are meant: unpacked, and with NaN in every gap that is declared.

xarray and rioxarray move to `encoding` whatever they have applied, and leave the rest in `attrs`.
No-data values and valid ranges are in the stored units either way. `decoded` is lazy, so it
serves a stream as it does a raster in memory.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import DataWarning, InputError, warn, warn_of_no_effect
from ..aliases import DataArray, Variable
from ..tables.numbers import likely_no_data
from .overrides import NO_OVERRIDES, Overrides
from .sources import Source, source_of
from .truncation import require_whole_raster

_FILLS = ("_FillValue", "missing_value")
_NO_DATA = ("nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "scales", "offsets")
_NEUTRAL = {"scale_factor": 1.0, "add_offset": 0.0}
_VALIDITY = ("valid_range", "valid_min", "valid_max")
# What netCDF holds in a floating-point cell that was never written.
NEVER_WRITTEN = 9.969209968386869e36
_LARGEST_SINGLE = float(np.finfo("float32").max)
# HDF4's calibration attributes, beside which a scale and an offset may not mean what CF says.
_OF_HDF4 = ("calibrated_nt", "scale_factor_err", "add_offset_err")
# Where `decoded` leaves the valid range that it applied, in the values' own units: (low, high).
VALID_LIMITS = "valid_limits"


class _Packing(NamedTuple):
    """value = stored * scale + offset. Each is a number, or a Variable over the bands."""

    scale: Any
    offset: Any


def _numbers(value: object) -> list[float]:
    """Those entries of a value or a list that can be read as numbers."""
    numbers = []
    for entry in np.ravel(np.array(value, dtype=object)):
        try:
            numbers.append(float(entry))
        except (TypeError, ValueError):
            continue  # such as GDAL's None, for a band with no such value
    return numbers


def _listed(attribute: object) -> list[float]:
    """The numbers in an attribute. GDAL's tags are text, such as "7, 65535" or "[7 65535]"."""
    if isinstance(attribute, str):
        attribute = re.split(r"[\s,;(){}\[\]]+", attribute)
    return _numbers(attribute)


def _in_reals(attribute: object) -> bool:
    """Whether an attribute is written as floating-point numbers, and not as integers."""
    if isinstance(attribute, str):
        return "." in attribute
    return np.asarray(attribute).dtype.kind == "f"


def numeric_no_data(no_data: object) -> list[Any] | None:
    """The user's no-data values that can occur in a raster of numbers.

    A word other than "none" is dropped with a warning. It marks no cell, so it must not excuse a
    suspect -9999.
    """
    if no_data is None:
        return None
    asked = np.ravel(np.array(no_data, object)).tolist()
    words = [code for code in asked if not _numbers(code) and str(code).strip().lower() != "none"]
    for word in words:
        warn_of_no_effect(f"no_data={word!r} (--no-data)", "this raster holds only numbers")
    kept = [code for code in asked if code not in words]
    # The ends of single precision are typed as -3.4e38.
    rounded = [code for code in _numbers(kept) if abs(abs(code) / _LARGEST_SINGLE - 1) < 1e-3]
    kept += {float(np.sign(code)) * _LARGEST_SINGLE for code in rounded} - set(_numbers(kept))
    return None if words and not kept else kept


def _of_each_band(variable: DataArray, numbers: list[float], key: str) -> float | Variable:
    """The scales or offsets of the selected bands: one number, or a Variable over the bands.

    rioxarray lists a number for each of the file's bands, even after some have been dropped.
    """
    import xarray as xr

    if len(set(numbers)) == 1:
        return numbers[0]
    bands = variable.coords.get("band")
    if bands is not None and np.isin(bands, np.arange(len(numbers)) + 1).all():
        return xr.Variable(bands.dims, np.array(numbers)[bands.values.astype(int) - 1])
    raise InputError(
        f"The bands have {key} of their own, {numbers}, but have lost the numbers that say which "
        "is whose. Pass the file's path, or open it with mask_and_scale=True."
    )


def _packing(variable: DataArray, declared: Mapping[Any, Any]) -> _Packing | None:
    """The scale and offset in `declared`, the attrs or the encoding. None if they do nothing."""
    parts = []
    for single_key, band_key, neutral in [
        ("scale_factor", "scales", 1.0),
        ("add_offset", "offsets", 0.0),
    ]:
        numbers = _numbers(declared.get(band_key, declared.get(single_key, ()))) or [neutral]
        parts.append(_of_each_band(variable, numbers, band_key))
    packing = _Packing(*parts)
    return packing if np.any(packing.scale != 1) or np.any(packing.offset != 0) else None


def applied_packing(raster: DataArray) -> tuple[list[float], list[float]]:
    """The scales and offsets that were applied to a raster: one of each, or one for each band."""
    try:
        packing = _packing(raster, raster.encoding) or _Packing(1.0, 0.0)
    except InputError:  # Its bands were renamed.
        return _numbers(raster.encoding.get("scales", 1)), _numbers(
            raster.encoding.get("offsets", 0)
        )
    return np.ravel(packing.scale).tolist(), np.ravel(packing.offset).tolist()


def stored_type(variable: DataArray) -> np.dtype[Any] | None:
    """The type in the file, if the variable remembers one."""
    name = variable.encoding.get("rasterio_dtype", variable.encoding.get("dtype"))
    return None if name is None else np.dtype(name)


def stored_values(variable: DataArray, values: Any) -> Any:
    """The stored numbers, (values - offset) / scale, of a variable that is already unpacked."""
    try:
        packing = _packing(variable, variable.encoding)
    except InputError:
        return values  # its bands were renamed, which harms no value
    if packing is None:
        return values
    stored = (values - packing.offset) / packing.scale
    dtype = stored_type(variable)
    # Unpacking rounds, so a stored value is found again as the nearest whole number.
    return stored if dtype is not None and dtype.kind == "f" else stored.round()


def _decode_cf(values: Variable, **attrs: Any) -> Variable:
    """Decode a Variable as xarray would if it had just these attributes."""
    import xarray as xr

    alone = xr.Dataset({"_values": xr.Variable(values.dims, values.data, attrs)})
    return xr.decode_cf(alone)["_values"].variable.astype(float)


def _unpacked(stored: Any, packing: _Packing) -> Any:
    if np.ndim(packing.scale) or np.ndim(packing.offset):  # CF has no packing by band
        return stored * packing.scale + packing.offset
    return _decode_cf(stored, scale_factor=float(packing.scale), add_offset=float(packing.offset))


def central_sample(values: DataArray | Variable) -> Array:
    """The finite values of a central block, which is cheap to read even from a streamed raster."""
    block = {d: slice(max(0, n - 256) // 2, (n + 256) // 2) for d, n in values.sizes.items()}
    sample = np.asarray(values.isel(block), dtype=float)
    return sample[np.isfinite(sample)]


def _without(values: Variable, numbers: Sequence[float], among: Variable) -> Variable:
    """`values` with NaN wherever `among` is one of the numbers, in double or single precision."""
    import xarray as xr

    with np.errstate(over="ignore"):
        sought = [*numbers, *np.array(numbers, "float32").astype(float)]
    return values.where(~xr.DataArray(among).isin(sought).variable) if numbers else values


def _stored_numbers(variable: DataArray, key: str) -> list[float]:
    """The numbers of an attribute, in the stored units.

    In a variable that is marked `_Unsigned`, attributes are written as signed integers, as the
    values are, so they are converted too.
    """
    numbers = _listed(variable.attrs.get(key, ()))
    unsigned = variable.attrs.get("_Unsigned", variable.encoding.get("_Unsigned"))
    dtype = variable.dtype if variable.dtype.kind in "iu" else stored_type(variable)
    if str(unsigned).lower() != "true" or dtype is None or dtype.kind == "f":
        return numbers
    packed = any(name in variable.attrs or name in variable.encoding for name in _PACKING)
    if packed and key in _VALIDITY and _in_reals(variable.attrs.get(key)):
        return numbers  # reals may be in the unpacked units, where negative numbers are meant
    return [number + 256.0**dtype.itemsize if number < 0 else number for number in numbers]


def _missed_by_xarray(variable: DataArray) -> list[float]:
    """The numbers of `missing_value` that xarray failed to mask.

    xarray looks for that attribute just as it is written, so it misses one that is text, or that is
    negative in an unsigned variable.
    """
    dtype = stored_type(variable)
    written = variable.encoding.get("missing_value", ())
    numbers = _listed(written)
    as_text = numbers if isinstance(written, str) else []
    if str(variable.encoding.get("_Unsigned")).lower() != "true" or dtype is None:
        return as_text
    return as_text + [number + 256.0**dtype.itemsize for number in numbers if number < 0]


def _storage_is_known(variable: DataArray) -> bool:
    """Whether the variable still says how it was stored.

    `where`, `astype` and arithmetic drop the encoding, which says how it was packed.
    """
    packed = any(key in variable.attrs or key in variable.encoding for key in _PACKING)
    return packed or stored_type(variable) is not None


def _may_be_of_packed_values(variable: DataArray, key: str) -> bool:
    """Whether a valid limit seems meant for the file's integers, and not for the present values."""
    limit = variable.attrs[key]
    coordinates = variable.coords.values()
    if any(number % 1 for number in _listed(limit)):
        return False
    typed = isinstance(limit, np.ndarray | np.generic) and limit.dtype.kind in "iu"
    # Coordinates keep their encoding. Zarr's limits have no type, and GDAL's are text or doubles.
    by_xarray = any("dtype" in coordinate.encoding for coordinate in coordinates)
    by_gdal = any("GeoTransform" in coordinate.attrs for coordinate in coordinates)
    if variable.dtype.kind != "f":
        return typed and by_xarray and limit.dtype.itemsize != variable.dtype.itemsize
    if by_xarray:
        return not _in_reals(limit)
    return typed or by_gdal or isinstance(limit, str)


def _whole_and_within(values: Variable, low: float, high: float) -> bool:
    """Whether all values are whole numbers within the limits.

    The answer for a streamed raster is False, because it is not read to find out.
    """
    if values.chunks:
        return False
    finite = values.values[np.isfinite(values.values)]
    return bool(np.all((finite % 1 == 0) & (low <= finite) & (finite <= high)))


def _in_own_units(variable: DataArray, low: float, high: float) -> tuple[Any, Any]:
    """Convert limits of the stored numbers to limits of the values, by band if scales differ."""
    try:
        packing = _packing(variable, variable.attrs) or _packing(variable, variable.encoding)
    except InputError:  # its bands were renamed
        return -np.inf, np.inf
    scale, offset = map(np.asarray, packing or (1.0, 0.0))
    ends = low * scale + offset, high * scale + offset
    return np.minimum(*ends), np.maximum(*ends)


def _within_valid_range(variable: DataArray, values: Variable, stored: Variable) -> tuple[Any, Any]:
    """Make a gap of each value that lies outside the declared valid range.

    Returns the values, and the limits (low, high) in their units, or None if no range was applied.
    """
    keys = [key for key in _VALIDITY if key in variable.attrs]
    if not keys:
        return values, None
    both = _stored_numbers(variable, "valid_range")
    name = variable.name or "value"
    if "valid_range" in keys and len(both) != 2:
        warn(
            f"The valid_range of {name!r}, {variable.attrs['valid_range']!r}, is not two numbers, "
            "and is not applied. Mend that attribute, or delete it.",
            DataWarning,
        )
        keys.remove("valid_range")
    low, high = both if len(both) == 2 else (-np.inf, np.inf)
    low = next(iter(_stored_numbers(variable, "valid_min")), low)
    high = next(iter(_stored_numbers(variable, "valid_max")), high)

    def count_inside(candidate: Variable) -> int:
        sample = central_sample(candidate.where(values.notnull()))
        return int(np.sum((low <= sample) & (sample <= high)))

    judged = stored
    # A range of reals on packed integers may be in either units: take those that it fits.
    reals = all(_in_reals(variable.attrs[key]) for key in keys)
    if reals and count_inside(values) > count_inside(stored):
        judged = values
    mostly_outside = 2 * count_inside(judged) < len(central_sample(values))
    doubtful = mostly_outside or any(_may_be_of_packed_values(variable, key) for key in keys)
    if doubtful and not _storage_is_known(variable):
        if _whole_and_within(values, low, high):
            return values, (low, high)
        warn(
            f"The valid range of {name!r}, {low:g} to {high:g}, is not applied: it may be in "
            "other units than the values, as when where(), astype() or arithmetic has dropped "
            "their packing. If the units are unchanged, set masked.encoding = "
            "original.encoding. Otherwise mask with where(), and delete that attribute.",
            DataWarning,
        )
        return values, None
    if mostly_outside:
        warn(
            f"Most of {name!r} lies outside its valid range, {low:g} to "
            f"{high:g}, and becomes gaps. If its units were changed, delete that attribute.",
            DataWarning,
        )
    limits = (low, high) if judged is values else _in_own_units(variable, low, high)
    if variable.dtype == "float32":  # In single precision, 0.1 is above a limit of 0.1 in double.
        with np.errstate(over="ignore"):
            low = min(low, float(np.float32(low)))
            high = max(high, float(np.float32(high)))
    return values.where((judged >= low) & (judged <= high)), limits


def _require_no_lost_mask(variable: DataArray, source: Source, ignore: frozenset[str]) -> None:
    """Refuse a raster whose gaps were lost when it was opened.

    Unless it is told to mask, rioxarray leaves out a mask band, and all no-data values but one.
    """
    lost_mask = source.has_mask and "mask_band" not in ignore
    lost_values = len(set(map(str, source.no_data))) > 1 and "no_data" not in ignore
    if (lost_mask or lost_values) and "dtype" not in variable.encoding:
        raise InputError(
            f"{source.name} marks its gaps by a mask, an alpha band or each "
            "band's own no-data value, and they were not read. Pass the file's path, or open it "
            "with mask_and_scale=True."
        )


def _packing_in_tags(source: Source) -> dict[str, list[float]]:
    """Each band's scale and offset, if tags give them and GDAL's own do not."""
    scales, offsets = (
        [next(iter(_numbers(tags.get(key))), neutral) for tags in source.tags]
        for key, neutral in _NEUTRAL.items()
    )
    if source.scaled or (set(scales) == {1} and not any(offsets)):
        return {}
    return {"scales": scales, "offsets": offsets}


def with_its_tags(variable: DataArray) -> DataArray:
    """Restore the CF attributes that rioxarray drops or overwrites when it opens a file."""
    source = source_of(variable)
    dtype = stored_type(variable)
    if source is None:
        return variable
    attrs: dict[str, Any] = {}
    if dtype is not None and dtype.kind in "iu":  # reals may have kept the tags when unpacked
        attrs |= _packing_in_tags(source)
    for key in _FILLS if set(source.no_data) == {None} else ():
        if len(tags := set(source.tagged(key))) == 1 and None not in tags:
            attrs[key] = tags.pop()
    return variable.assign_attrs(attrs)


def _own_tags(variable: DataArray, source: Source, key: str) -> set[str | None]:
    """The values that the tag `key` has in the selected bands.

    They are read from the file, because rioxarray gives every band the first band's tags, or none.
    """
    band = variable.coords.get("band")
    numbers = [] if band is None else np.ravel(band).tolist()
    if not set(numbers) <= set(range(1, len(source.tags) + 1)):
        return set()
    return {source.tags[int(number) - 1].get(key) for number in numbers}


def _differing(source: Source, keys: Sequence[str]) -> list[str]:
    """The tags in which the bands differ. GDAL's own no-data value outdates one in a tag."""
    counted = [key for key in keys if key not in _FILLS or set(source.no_data) == {None}]
    return [key for key in counted if len(set(source.tagged(key))) > 1]


def _true_to_its_file(variable: DataArray, overrides: Overrides) -> DataArray:
    """Restore what rioxarray did not carry over from the file, or else refuse or warn."""
    if (source := source_of(variable)) is None:
        return variable
    require_whole_raster(source.location)
    _require_no_lost_mask(variable, source, overrides.ignore)
    packed_by_tags = _packing_in_tags(source) and not overrides.packing
    if packed_by_tags and _packing(variable, variable.attrs) is None:
        warn(
            f"{source.name} has a scale_factor or add_offset only as a tag, which is not applied. "
            "If the values are still packed, set it with .assign_attrs(scale_factor=..., "
            "add_offset=...); a file of integers may be passed by its path instead.",
            DataWarning,
        )
    differing = [] if "valid_range" in overrides.ignore else _differing(source, _VALIDITY)
    differing += [] if "no_data" in overrides.ignore else _differing(source, _FILLS)
    variable = variable.copy(deep=False)
    for key in differing:
        tags = _own_tags(variable, source, key)
        if key in _VALIDITY:
            variable.attrs.pop(key, None)
        if len(tags) != 1:
            warn(
                f"The bands of {source.name} differ in their {key}, which is not applied. Select "
                "one band, or mask each with where().",
                DataWarning,
            )
        elif key in _FILLS:  # This attribute is sought among the stored numbers.
            known = _listed(variable.attrs.get("nodatavals", ()))
            variable.attrs["nodatavals"] = known + _listed(tags.pop())
        elif None not in tags:
            variable.attrs[key] = tags.pop()
    return variable


def declared_no_data(variable: DataArray, source: Source | None) -> dict[float, str]:
    """Each no-data value, whether or not it has been applied, and the attribute that gives it."""
    declared: dict[float, str] = {}
    of_band = {}
    if source:
        for key in _differing(source, _FILLS):
            if len(tags := _own_tags(variable, source, key)) == 1:
                of_band[key] = tags.pop()
    for key in _FILLS + _NO_DATA:
        for holder in (variable.attrs, variable.encoding, of_band):
            for number in _listed(holder.get(key, ())):
                if not np.isnan(number):
                    declared.setdefault(number, key)
    return declared


def _overruled(variable: DataArray, overrides: Overrides) -> DataArray:
    """The variable with the user's scale and offset, and without the attributes to be ignored."""
    dropped: list[str] = []
    if "no_data" in overrides.ignore:
        dropped += [*_FILLS, *_NO_DATA]
    if "valid_range" in overrides.ignore:
        dropped += _VALIDITY
    variable = variable.copy(deep=False)
    if overrides.packing:
        dropped += _PACKING
        if _packing(variable, variable.attrs) is None:
            variable.data = stored_values(variable, variable.variable).data
    variable.attrs = {key: v for key, v in variable.attrs.items() if key not in dropped}
    variable.encoding = {key: v for key, v in variable.encoding.items() if key not in dropped}
    if overrides.packing:
        variable.attrs |= dict(zip(_NEUTRAL, overrides.packing, strict=True))
    return variable


def _warn_of_other_conventions(raster: DataArray) -> None:
    """Warn if the scale or offset may not mean what CF says, as in many MODIS products."""
    scales, offsets = applied_packing(raster)
    from_hdf4 = any(key in raster.attrs for key in _OF_HDF4)
    name = raster.name or "value"
    divisors = [s for s in scales if s >= (10 if from_hdf4 else 100) and np.log10(s) % 1 == 0]
    if divisors:
        warn(
            f"{name!r} is multiplied by its scale of {divisors[0]:g}, as CF and GDAL define it. "
            "Some products, such as MODIS vegetation indices, mean it as a divisor. If this one "
            f"does, give cb.fill scale={1 / divisors[0]:g} (--scale), or mend the attribute.",
            DataWarning,
        )
    elif from_hdf4 and abs(offsets[0]) > 1 and scales[0] != 1:
        warn(
            f"{name!r} is taken as stored * scale + offset, as CF and GDAL define it. HDF4 "
            "products often mean (stored - offset) * scale. If this one does, give cb.fill "
            f"scale=({scales[0]:g}, {-offsets[0] * scales[0]:g}) (--scale), or mend the attribute.",
            DataWarning,
        )


def _is_usual_no_data(number: float) -> bool:
    return likely_no_data(np.array([0.0, 1.0, number])) is not None


def decoded(
    variable: DataArray, no_data: Sequence[object] = (), overrides: Overrides = NO_OVERRIDES
) -> DataArray:
    """A DataArray in its own units, with NaN wherever it declares a gap, or `no_data` does."""
    if variable.dtype.kind == "c":
        raise InputError(
            f"{variable.name or 'value'!r} holds complex numbers. Take their real part or their "
            "modulus in xarray first."
        )
    if variable.dtype.kind not in "fiu":
        return variable
    variable = _overruled(_true_to_its_file(variable, overrides), overrides)
    attrs = variable.attrs
    asked = _numbers(list(no_data))
    keys = (*_FILLS, *_NO_DATA, *_PACKING, *_VALIDITY, "_Unsigned")
    if variable.dtype.kind != "f" and not (asked or any(key in attrs for key in keys)):
        return variable
    held = variable.variable.astype(float)
    if "_Unsigned" in attrs and variable.dtype.kind != "f":
        held = _decode_cf(variable.variable, _Unsigned=str(attrs["_Unsigned"]).lower())
    held = _without(held, [n for key in _FILLS for n in _stored_numbers(variable, key)], held)
    declared = [n for key in _NO_DATA for n in _stored_numbers(variable, key)]
    declared += _missed_by_xarray(variable)
    packing = _packing(variable, attrs)
    dtype = stored_type(variable)
    stored = held if packing else stored_values(variable, held)
    if "no_data" not in overrides.ignore:
        declared.append(NEVER_WRITTEN)
    held = _without(held, [*declared, *asked], stored)
    values = held
    applied = variable.encoding
    whole_when_stored = not overrides.packing and (dtype is None or dtype.kind != "f")
    if packing and whole_when_stored and (central_sample(held) % 1).any():
        warn(
            f"{variable.name or 'value'!r} has a scale_factor or add_offset, but its values are "
            "not whole numbers, so they are taken as unpacked already. If they are not, pass "
            "xr.decode_cf(data).",
            DataWarning,
        )
        stored = ((held - packing.offset) / packing.scale).round()
        applied = {}
    elif packing:
        values = _unpacked(held, packing)
        applied = attrs
    # A user may name a value as it was shown, but 0, say, may also be what a real one unpacks to.
    unpacked = [number for number in asked if number % 1 or _is_usual_no_data(number)]
    if unpacked:
        values = _without(values, unpacked, values.astype("float32").astype(float))
    values, limits = _within_valid_range(variable, values, stored)
    result = variable.copy(deep=False, data=values.transpose(*variable.dims).data)
    result.attrs = {key: value for key, value in attrs.items() if key not in keys}
    result.encoding = {key: applied[key] for key in _PACKING if key in applied}
    result.encoding |= {} if dtype is None else {"dtype": dtype}
    if limits is not None:
        result.encoding[VALID_LIMITS] = limits
    if "grid_mapping" in variable.encoding:
        result.encoding["grid_mapping"] = variable.encoding["grid_mapping"]
    if not overrides.packing:
        _warn_of_other_conventions(result)
    return result
