"""When each layer of a stack was seen: from its labels, or from a file's tags or name."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..data.names import plain
from ..errors import InputError
from .arrays import Array

_YEAR = 365.2425
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_DAYS_IN = {"second": 1 / 86400, "sec": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0}
# Layers along these have no order that means anything, though they are numbered.
_UNORDERED = ("band", "bands", "channel", "variable", "member", "ensemble", "realization", "number")
# Tags that hold the time of a scene, as against that of its processing.
_SCENE_TAGS = (
    *("acquisitiondatetime", "acquisitiondate", "dateacquired", "sensingtime", "datetime"),
    *("productstarttime", "timecoveragestart", "rangebeginningdate", "date", "time"),
)
_YEAR_DIGITS = r"(?<!\d)(1[89]\d\d|2\d\d\d)"
_MONTH_DIGITS = r"[-_./]?(0[1-9]|1[012])"
_DAY_DIGITS = r"[-_./]?(0[1-9]|[12]\d|3[01])"
_CLOCK = r"(?:[T_ -]?([01]\d|2[0-3])[:_-]?([0-5]\d)(?:[:_-]?([0-5]\d))?|[T_]?([01]\d|2[0-3]))?"
# A Landsat scene's path and row, as in 201012_20200105, must not start a date.
_DATE = re.compile(rf"{_YEAR_DIGITS}(?!\d\d[-_.]){_MONTH_DIGITS}{_DAY_DIGITS}{_CLOCK}(?!\d)")
_DAY_OF_YEAR = re.compile(rf"{_YEAR_DIGITS}[-_.]?([0-3]\d\d)(?!\d)")
_MONTH = re.compile(rf"{_YEAR_DIGITS}{_MONTH_DIGITS}(?!\d)")
# Nothing tells the day from the month here, and the year alone would mislead.
_YEAR_LAST = re.compile(rf"(?<![\d.])[0-3]?\d([-_./])[0-3]?\d\1{_YEAR_DIGITS}(?![-_.]?\d)")
_YEAR_ALONE = re.compile(rf"{_YEAR_DIGITS}(?!\d)")


class Times(NamedTuple):
    """Each layer's place in time, or along whatever else orders the layers."""

    places: Array
    year: float | None = None  # its length in those units, if they are dates
    ordered: bool = True

    def of(self, layers: Any) -> "Times":
        return self._replace(places=self.places[layers])


def _all_dates(text: str, pattern: re.Pattern[str]) -> list[datetime]:
    dates = []
    for match in pattern.finditer(text):
        year, *rest = (int(part) for part in match.groups() if part)
        if pattern is _DAY_OF_YEAR:
            dates.append(datetime(year, 1, 1) + timedelta(rest[0] - 1))
            continue
        with suppress(ValueError):  # the 30th of February
            dates.append(datetime(year, *rest, *[1, 1][len(rest) :]))  # type: ignore[arg-type]
    return dates


def dates_in(texts: Sequence[Any]) -> list[datetime] | None:
    """Written year first: the first that differs between the texts, in the fullest form."""
    for pattern in (_DATE, _DAY_OF_YEAR, _MONTH, _YEAR_ALONE):
        if pattern is not _DATE and any(_YEAR_LAST.search(str(text)) for text in texts):
            return None
        for dates in zip(*(_all_dates(str(text), pattern) for text in texts), strict=False):
            if len(set(dates)) >= min(len(dates), 2):
                return list(dates)
    return None


def dates_of_files(names: Sequence[str], tags: Sequence[Mapping[str, Any]]) -> list[Any] | None:
    """By a scene's own tags, else by name. A TIFF's date comes last: often it is of writing."""
    by_tag = [{plain(str(key)): value for key, value in file_tags.items()} for file_tags in tags]
    sources: list[Sequence[Any]] = [
        [file_tags.get(key) for file_tags in by_tag] for key in _SCENE_TAGS
    ]
    written = [str(file_tags.get("tifftagdatetime")).replace(":", "-", 2) for file_tags in by_tag]
    for texts in [*sources, names]:
        if dates := dates_in(texts):
            return dates
    dates = dates_in(written)
    return dates if dates and len({date.date() for date in dates}) > 1 else None


def _days(dates: Any) -> Times:
    index = pd.to_datetime(dates, utc=True)
    return Times(np.asarray((index - index.min()) / pd.Timedelta(days=1), float), _YEAR)


def as_dates(coordinate: xr.DataArray) -> Times | None:
    """None unless the labels are dates, in any calendar, decoded or not."""
    labels = pd.Index(np.ravel(coordinate.values), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        return _days(labels.to_timestamp())
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        return _days(labels)
    if calendar := getattr(labels[0], "calendar", None):
        days = [(label - labels[0]).total_seconds() / 86400 for label in labels]
        return Times(np.array(days), _YEARS.get(calendar, _YEAR))
    unit, since, _ = str(coordinate.attrs.get("units")).lower().partition(" since ")
    if since and labels.dtype.kind in "fiu":
        year = _YEARS.get(str(coordinate.attrs.get("calendar")).lower(), _YEAR)
        days_in = _DAYS_IN | {"month": year / 12, "year": year}
        if size := days_in.get(unit.strip().removesuffix("s")):
            return Times(size * np.asarray(labels, float), year)
    if labels.inferred_type == "string" and (dates := dates_in(list(labels))):
        return _days(dates)
    return None


def _places(stack: xr.DataArray, layer: str) -> Times:
    beside = [
        candidate
        for name, candidate in stack.coords.items()
        if candidate.dims == (layer,) and name != layer
    ]
    names = stack.attrs.get("long_name")
    described = list(map(str, names)) if isinstance(names, tuple) else []
    # A band that is called "2201 nm" is not a year.
    spelled = [text for text in described if _DATE.search(text) or _MONTH.search(text)]
    if len(spelled) == len(described) == stack.sizes[layer]:
        beside.append(xr.DataArray(described))
    for coordinate in (stack[layer], *beside):
        if times := as_dates(coordinate):
            return times
    labels = np.asarray(stack[layer].values)
    if labels.dtype.kind == "m":
        return Times(labels / np.timedelta64(1, "D"), _YEAR)
    if labels.dtype.kind in "fiu" and plain(layer) not in _UNORDERED:
        return Times(labels.astype(float))
    return Times(np.arange(len(labels), dtype=float), ordered=False)


def times_of(stack: xr.DataArray, layer: str) -> Times:
    times = _places(stack, layer)
    if not np.isfinite(times.places).all():
        raise InputError(
            f"Layer {np.argmin(np.isfinite(times.places)) + 1}, counting from 1, has no {layer}. "
            "Give it one, or drop it."
        )
    return times
