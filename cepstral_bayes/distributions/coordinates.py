"""The check that a field's rows and columns are neighbours, as far as their labels tell."""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from ..arrays import Array, Mask
from ..data.axes import tolerance
from ..errors import DataWarning, InputError, warn

# With the allowance for rounding, a step may differ from the usual one by a tenth, as months do.
_UNEVENNESS = 0.04
_DATE_FORMATS = ("ISO8601", "%Y%m")
_NUMBER = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_NUMBER_AFTER_TEXT = re.compile(r"(\D+)(\d+)(\D*)")  # in "row-1", the hyphen is no minus sign


class _Axis(NamedTuple):
    """The name and the labels of one axis. Either is None if it is not known."""

    name: Hashable | None
    labels: Any


def require_even_grid(
    name: str,
    dims: str | Sequence[str | None] | None,
    observed: object = None,
    **parameters: object,
) -> None:
    """Raise if a field's rows or columns are not evenly spaced, according to their labels.

    Also raise if its `dims`, its data and its parameters order their axes or labels differently.
    """
    sources = {"the model's coords": _axes_of_dims(dims), "the data": _axes_of(observed)}
    sources |= {key: _axes_of(value) for key, value in parameters.items()}
    for first, second in combinations(sources, 2):
        _require_aligned(f"For {name}, {first} and {second}", sources[first], sources[second])
    # The spacing of a parameter's labels is not checked, since they need not be positions. One
    # example is an effect for each row.
    # A field's own dims overrule those of a `pm.Data`.
    is_overruled = dims is not None and isinstance(observed, Variable)
    for axes in (_axes_of_dims(dims), [] if is_overruled else _axes_of(observed)):
        for axis, side in zip(axes[::-1], ("columns", "index"), strict=False):
            if axis.labels is not None:
                labels = pd.Index(list(axis.labels), tupleize_cols=False)
                _require_even(name, axis.name or side, labels)


def without_labels(value: Any) -> Any:
    """The numbers of a labelled or masked array, with NaN for a gap. Anything else is unchanged."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_numpy(float, na_value=np.nan)
    if isinstance(value, xr.DataArray | np.ma.MaskedArray):
        return np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    return value


def _axes_of_dims(dims: str | Sequence[str | None] | None) -> list[_Axis]:
    if dims is None or isinstance(dims, str):
        return []
    coords = pm.modelcontext(None).coords
    return [_Axis(dim, coords.get(dim)) for dim in dims]


def _axes_of(value: object) -> list[_Axis]:
    if isinstance(value, pd.DataFrame | pd.Series):
        return [_Axis(labels.name, labels) for labels in value.axes]
    if isinstance(value, xr.DataArray):
        # xarray calls an unnamed axis dim_0, dim_1 and so on, which says nothing of what it is.
        return [
            _Axis(None if dim == f"dim_{position}" else dim, value.indexes.get(dim))
            for position, dim in enumerate(value.dims)
        ]
    if isinstance(value, Variable):  # a `pm.Data`, or any named variable, may have its own dims
        return _axes_of_dims(pm.modelcontext(None).named_vars_to_dims.get(value.name))
    return []


def _require_aligned(subject: str, first: list[_Axis], second: list[_Axis]) -> None:
    """Object if two arrays order their axes, or the labels of an axis, differently.

    PyMC pairs values by position, from the last axis, so it would not notice these faults.
    """
    first_names = tuple(axis.name for axis in first)
    second_names = tuple(axis.name for axis in second)
    shared_names = (set(first_names) & set(second_names)) - {None}
    # Beside (row, col), the axes (range, row) may be the same ones under other names.
    has_other_names = all({*names} - shared_names - {None} for names in (first_names, second_names))
    for one, other in zip(first[::-1], second[::-1], strict=False):
        if one.name != other.name and shared_names & {one.name, other.name}:
            _object(
                f"{subject} have the axes {first_names} and {second_names}, and PyMC pairs axes "
                "by position, from the last. Transpose one of them, or add the axis that it lacks.",
                is_sure=not has_other_names,
            )
            return
        if one.labels is None or other.labels is None:
            continue
        if set(one.labels) == set(other.labels) and list(one.labels) != list(other.labels):
            axis = one.name or other.name
            lines = "their lines" if axis is None else repr(axis)
            is_one_axis = one.name == other.name or None in (one.name, other.name)
            _object(
                f"{subject} list {lines} in different orders, and PyMC pairs them by position. "
                "Reindex one like the other.",
                is_sure=is_one_axis and not (_is_unlabelled(one) or _is_unlabelled(other)),
            )


def _is_unlabelled(axis: _Axis) -> bool:
    """Test for pandas' default labels 0, 1, 2, ..., which say nothing of what the lines are."""
    is_counted = isinstance(axis.labels, pd.RangeIndex) and axis.labels.start == 0
    return is_counted and axis.name is None


def _object(message: str, is_sure: bool) -> None:
    """Raise an error if the fault is certain, or else warn."""
    if is_sure:
        raise InputError(message)
    warn(f"{message} If they are paired rightly, give them the same names and labels.", DataWarning)


def _require_even(name: str, axis: Hashable, labels: pd.Index) -> None:
    """Raise unless at least one reading of the labels is evenly spaced. Mere names pass."""
    readings = _readings(labels) if len(labels) > 2 else []
    odd_steps = [_odd_steps(places) for places in readings]
    if not readings or not all(odd.any() for odd in odd_steps):
        return
    first = int(odd_steps[0].argmax())
    shown = ", ".join(map(str, labels[max(first - 1, 0) : first + 3]))
    raise InputError(
        f"The coordinate {axis!r} of {name} is not evenly spaced: it runs {shown}. A field needs "
        "a regular grid, in which lines that follow one another are neighbours. Sort the lines, "
        "and add each absent one as NaN, with reindex. If they are neighbours as they stand, "
        f"label them with range({len(labels)})."
    )


def _odd_steps(places: Array) -> Mask:
    """Which steps from one line to the next differ from the usual one."""
    steps = np.diff(places)
    if np.isnan(steps).any():
        return np.isnan(steps)
    if places.min() >= -180.5 and places.max() <= 360.5:  # longitudes may cross their seam
        steps = np.where(np.abs(steps) > 180, steps - 360 * np.sign(steps), steps)
    if _differ_only_by_rounding(steps):
        return np.zeros(len(steps), bool)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    allowed = _UNEVENNESS * abs(usual) + 2 * tolerance(places, usual)
    return (np.abs(steps - usual) > allowed) | (steps == 0)


def _differ_only_by_rounding(steps: Array) -> bool:
    """Test whether the steps could be equal steps between rounded labels, as in 0, 0.3, 0.7, 1.

    They may differ by one unit in the last decimal, if each step is at least three such units.
    """
    for decimals in range(1, 7):
        units = steps * 10**decimals
        if np.allclose(units, np.rint(units), rtol=0, atol=1e-3):
            return bool(np.ptp(np.rint(units)) <= 1 and np.abs(np.rint(units)).min() >= 3)
    return False


def _readings(labels: pd.Index) -> list[Array]:
    """Return each way to read the labels as positions. There is none if they are only names."""
    if all(isinstance(label, tuple) for label in labels):  # as `unstack` leaves them
        varying = [level for level in zip(*labels, strict=False) if len(set(level)) > 1]
        return _readings(pd.Index(varying[0])) if len(varying) == 1 else []
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.mid
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return [np.asarray(labels.asi8 - labels.asi8[0], float)]
    if labels.dtype.kind == "f":
        return [labels.to_numpy(float)]
    texts = list(map(str, labels))
    readings = [_numbers_in(texts), *(_dates_in(texts, form) for form in _DATE_FORMATS)]
    return [places for places in readings if places is not None]


def _dates_in(labels: list[str], form: str) -> Array | None:
    """Read the labels as dates in this format, in seconds from the first, or return None."""
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    return None if dates.hasnans else np.asarray((dates - dates[0]).total_seconds())


def _numbers_in(labels: list[str]) -> Array | None:
    """Return the numbers in labels that are otherwise the same, or else None.

    This reveals the disorder of "R1", "R10" and "R2", which sorting as text leaves in that order.
    """
    for pattern in (_NUMBER_AFTER_TEXT, _NUMBER):
        matches = [match for label in labels if (match := pattern.fullmatch(label))]
        frames = {match.group(1, 3) for match in matches}
        if len(matches) == len(labels) and len(frames) == 1:
            return np.array([float(match[2]) for match in matches])
    return None
