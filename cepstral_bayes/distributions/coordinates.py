"""The check that a field's rows and columns are neighbours, as far as their labels tell."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..data.axes import tolerance
from ..errors import InputError
from ..solvers.algebra import Array, Mask

# With the allowance for rounding, a step may differ from the usual one by a tenth, as months do.
_UNEVENNESS = 0.04
_DATE_FORMATS = ("ISO8601", "%Y%m")
_NUMBER = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_NUMBER_AFTER_TEXT = re.compile(r"(\D+)(\d+)(\D*)")  # in "row-1", the hyphen is no minus sign


def require_even_grid(name: str, dims: Any, observed: Any = None) -> None:
    """Refuse a field whose last two `dims`, or whose labelled data, skip or shuffle lines."""
    model = pm.modelcontext(None)
    if dims is None:  # a `pm.Data` has its own
        dims = model.named_vars_to_dims.get(getattr(observed, "name", None))
    dims = [] if dims is None or isinstance(dims, str) else list(dims)[-2:]
    _require_same_order(name, dims, observed)
    for dim, (_, labels) in zip(dims, _labels_of(observed), strict=False):
        _require_same_lines(name, dim, labels, model.coords.get(dim))
    axes = [(dim, model.coords.get(dim)) for dim in dims] + _labels_of(observed)
    for axis, labels in axes:
        if labels is not None:
            _require_even(name, axis, pd.Index(list(labels), tupleize_cols=False))


def _labels_of(observed: Any) -> list[tuple[Hashable, Any]]:
    if isinstance(observed, pd.DataFrame):
        return [
            (observed.index.name or "index", observed.index),
            (observed.columns.name or "columns", observed.columns),
        ]
    if isinstance(observed, xr.DataArray):
        return [(dim, observed.indexes.get(dim)) for dim in observed.dims[-2:]]
    return []


def _require_same_order(name: str, dims: Sequence[Hashable], observed: Any) -> None:
    """PyMC takes labelled data by position, so on a square grid this would pass unseen."""
    own = [axis for axis, _ in _labels_of(observed)]
    if len(set(own)) == 2 and own == list(dims)[::-1]:
        raise InputError(
            f"The data of {name} have the axes {tuple(own)}, but its dims are {tuple(dims)}. "
            "Transpose the data, or reverse dims."
        )


def _require_same_lines(name: str, dim: Hashable, of_data: Any, of_model: Any) -> None:
    """The same labels in another order would put each value under another's label."""
    if of_data is None or of_model is None:
        return
    if set(of_data) == set(of_model) and list(of_data) != list(of_model):
        raise InputError(
            f"The data of {name} and the model's coords list {dim!r} in different orders, and "
            "PyMC pairs them by position. Take the coords from the data, or reindex the data."
        )


def _require_even(name: str, axis: Hashable, labels: pd.Index) -> None:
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
    """As those of 0, 0.3, 0.7 and 1 do: by one in the last decimal, of which each has several."""
    for decimals in range(1, 7):
        units = steps * 10**decimals
        if np.allclose(units, np.rint(units), rtol=0, atol=1e-3):
            return bool(np.ptp(np.rint(units)) <= 1 and np.abs(np.rint(units)).min() >= 3)
    return False


def _readings(labels: pd.Index) -> list[Array]:
    """Each way in which the labels may place their lines. There is none if they are only names."""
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
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    return None if dates.hasnans else np.asarray((dates - dates[0]).total_seconds())


def _numbers_in(labels: list[str]) -> Array | None:
    """Of labels such as "R1", "R10" and "R2", which sorting as text leaves in that order."""
    for pattern in (_NUMBER_AFTER_TEXT, _NUMBER):
        matches = [match for label in labels if (match := pattern.fullmatch(label))]
        frames = {match.group(1, 3) for match in matches}
        if len(matches) == len(labels) and len(frames) == 1:
            return np.array([float(match[2]) for match in matches])
    return None
