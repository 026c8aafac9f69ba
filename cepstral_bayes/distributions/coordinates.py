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
from ..solvers.algebra import Array

# With the allowance for rounding, a step may differ from the usual one by a tenth, as months do.
_UNEVENNESS = 0.04
_NUMBER = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_NUMBER_AFTER_TEXT = re.compile(r"(\D+)(\d+)(\D*)")  # in "row-1", the hyphen is no minus sign


def require_even_grid(name: str, dims: Any, observed: Any = None) -> None:
    """Refuse a field whose last two `dims`, or whose labelled data, skip or shuffle lines."""
    model = pm.modelcontext(None)
    if dims is None:  # a `pm.Data` has its own
        dims = model.named_vars_to_dims.get(getattr(observed, "name", None))
    dims = [] if dims is None or isinstance(dims, str) else list(dims)[-2:]
    _require_same_order(name, dims, observed)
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


def _require_even(name: str, axis: Hashable, labels: pd.Index) -> None:
    places = _places(labels) if len(labels) > 2 else None
    if places is None:
        return
    steps = np.diff(places)
    if places.min() >= -180.5 and places.max() <= 360.5:  # longitudes may cross their seam
        steps = np.where(np.abs(steps) > 180, steps - 360 * np.sign(steps), steps)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    allowed = _UNEVENNESS * abs(usual) + 2 * tolerance(places, usual)
    odd = (np.abs(steps - usual) > allowed) | (steps == 0)
    if not odd.any():
        return
    first = int(odd.argmax())
    shown = ", ".join(map(str, labels[max(first - 1, 0) : first + 3]))
    raise InputError(
        f"The coordinate {axis!r} of {name} is not evenly spaced: it runs {shown}. A field needs "
        "a regular grid, in which lines that follow one another are neighbours. Sort the lines, "
        "and add each absent one as NaN, with reindex. If they are neighbours as they stand, "
        f"label them with range({len(labels)})."
    )


def _places(labels: pd.Index) -> Array | None:
    """Where the labels put their lines, or None if they are only names."""
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.mid
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return np.asarray(labels.asi8 - labels.asi8[0], float)
    if labels.dtype.kind in "iuf":
        return None if labels.hasnans else labels.to_numpy(float)
    if not all(isinstance(label, str) for label in labels):
        return None
    return _numbers_in(list(labels))


def _numbers_in(labels: list[str]) -> Array | None:
    """Of labels such as "R1", "R10" and "R2", which sorting as text leaves in that order."""
    for pattern in (_NUMBER_AFTER_TEXT, _NUMBER):
        matches = [match for label in labels if (match := pattern.fullmatch(label))]
        frames = {match.group(1, 3) for match in matches}
        if len(matches) == len(labels) and len(frames) == 1:
            return np.array([float(match[2]) for match in matches])
    return None
