"""When each layer of a stack was seen, by its labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...arrays import Array
from ...data.names import plain
from ...data.rasters.file_dates import dates_in
from ...data.rasters.written_dates import Precision
from ...errors import DataWarning, InputError, warn

_YEAR = 365.2425
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_DAYS_IN = {"second": 1 / 86400, "sec": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0}
# Layers along these have no order that means anything, though they are numbered.
_UNORDERED = ("band", "bands", "channel", "variable", "member", "ensemble", "realization", "number")


class Times(NamedTuple):
    """Each layer's place in time, or along whatever else orders the layers."""

    places: Array
    year: float | None = None  # the length of a year in the units of `places`, if they are dates
    ordered: bool = True

    def of(self, layers: np.ndarray | slice) -> "Times":
        """The times of the selected layers."""
        return self._replace(places=self.places[layers])


def _days(dates: Any) -> Times:
    index = pd.to_datetime(dates, utc=True)
    return Times(np.asarray((index - index.min()) / pd.Timedelta(days=1), float), _YEAR)


def as_dates(coordinate: xr.DataArray) -> Times | None:
    """The labels as times in days, if they are dates in any calendar, decoded or not; else None."""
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
    if labels.inferred_type == "string" and (dates := dates_in(list(labels)).dates):
        return _days(dates)
    return None


def _rank_as_time(coordinate: xr.DataArray, usual_name: str) -> tuple[bool, ...]:
    """A key that sorts first the coordinate most likely to be the time of the values.

    A forecast says when it was made, as well as when it is valid, and the second is wanted.
    """
    standard_name = coordinate.attrs.get("standard_name")
    return (
        standard_name == "forecast_reference_time",
        coordinate.name != "valid_time",
        coordinate.name not in coordinate.dims,
        standard_name != "time",
        coordinate.name != usual_name,
    )


def time_coordinates(coordinates: list[xr.DataArray], usual_name: str) -> list[xr.DataArray]:
    """The coordinates that hold dates, with the likeliest to be the time of the values first."""
    dated = [coordinate for coordinate in coordinates if as_dates(coordinate)]
    return sorted(dated, key=lambda coordinate: _rank_as_time(coordinate, usual_name))


def _spelled_times(texts: list[str], source: str, least: Precision) -> tuple[Times, str] | None:
    """The times that labels or descriptions spell, and their source in words; or None.

    Dates less precise than `least` are not used. A doubtful reading draws a warning.
    """
    dating = dates_in(texts, source)
    if dating.doubt and (dating.dates or least is Precision.YEAR or "day" in dating.doubt):
        outcome = "They are used" if dating.dates else "They are not used"
        warn(
            f"The dates in {source} are in doubt: {dating.doubt}. {outcome}. Give them with "
            "dates= (--dates).",
            DataWarning,
        )
    if dating.dates is None or dating.precision < least:
        return None
    pairs = zip(dating.dates, texts, strict=True)
    lines = [f"{date.isoformat(' ').removesuffix(' 00:00:00')} {text}" for date, text in pairs]
    return _days(dating.dates), "\n".join([f"from {source}", *lines])


def _places(stack: xr.DataArray, layer: str) -> tuple[Times, str]:
    """Find the layers' times in a coordinate, in labels or in the bands' descriptions."""
    along = [stack[layer]]
    along += [c for name, c in stack.coords.items() if c.dims == (layer,) and name != layer]
    worded = [c for c in along if all(isinstance(label, str) for label in c.values)]
    names_in_words = [coordinate.name for coordinate in worded]
    for coordinate in time_coordinates([c for c in along if c.name not in names_in_words], layer):
        if times := as_dates(coordinate):
            ends = coordinate.values[[times.places.argmin(), times.places.argmax()]]
            first, last = (str(end).partition("T00:00:00")[0] for end in ends)
            return times, f"from the coordinate {coordinate.name}, {first} to {last}"
    for coordinate in worded:
        source = f"the labels of {coordinate.name}"
        if spelled := _spelled_times(list(map(str, coordinate.values)), source, Precision.YEAR):
            return spelled
    names = stack.attrs.get("long_name")
    if isinstance(names, tuple) and len(names) == stack.sizes[layer]:
        # A band that is called "2201" is more likely a wavelength than a year.
        texts = list(map(str, names))
        if spelled := _spelled_times(texts, "the bands' descriptions", Precision.MONTH):
            return spelled
    labels = np.asarray(stack[layer].values)
    by_labels = f"none, but the values of {layer} order the layers"
    if labels.dtype.kind == "m":
        return Times(labels / np.timedelta64(1, "D"), _YEAR), by_labels
    if labels.dtype.kind in "fiu" and plain(layer) not in _UNORDERED:
        return Times(labels.astype(float)), by_labels
    return unordered(len(labels)), "none, so the layers have no order"


def unordered(count: int) -> Times:
    """Times for layers that have no meaningful order, such as bands."""
    return Times(np.arange(count, dtype=float), ordered=False)


def times_of(stack: xr.DataArray, layer: str) -> tuple[Times, str]:
    """The layers' times, and where they came from in words."""
    times, source = _places(stack, layer)
    if not np.isfinite(times.places).all():
        raise InputError(
            f"Layer {np.argmin(np.isfinite(times.places)) + 1}, counting from 1, has no {layer}. "
            "Give it one, or drop it."
        )
    return times, source
