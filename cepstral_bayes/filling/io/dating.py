"""Giving a stack's layers their dates: those that the user states, or those that files hold."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.rasters.file_dates import (
    Dating,
    conflict_with_names,
    dates_in,
    dates_in_tag,
    dates_of_files,
    odd_names_out,
)
from ...data.rasters.written_dates import date_in_format
from ...errors import DataWarning, InputError, warn
from .agreement import FileLayer
from .bands import band_names
from .dates import Times, times_of, unordered
from .inputs import FILE_ATTRS
from .readings import some_of

_HOW_TO_STATE = (
    "Give the dates with dates= (--dates): one for each layer, or a format such as ndvi_%d-%m-%Y, "
    "or a tag's name, or none."
)


def _as_date(value: Any) -> Any:
    """The value as a date, if it is one or spells one with the year first; else None."""
    if hasattr(value, "calendar"):  # a date of cftime's
        return value
    if isinstance(value, pd.Period):
        value = value.to_timestamp()
    if not isinstance(value, date | np.datetime64):
        value = str(value)
    stamp = pd.to_datetime(value, format="ISO8601", errors="coerce", utc=True)
    return None if pd.isna(stamp) else stamp.tz_localize(None).to_pydatetime(warn=False)


def single_word(dates: object) -> str | None:
    """The argument `dates` if it is one format or name, and None if it gives the dates."""
    if isinstance(dates, list | tuple) and len(dates) == 1:
        dates = dates[0]
    return dates if isinstance(dates, str) and _as_date(dates) is None else None


def _listed(dates: Any, names: Sequence[str]) -> list[Any]:
    """One date for each name, from the list or the mapping that the user gave."""
    if isinstance(dates, Mapping | pd.Series) and set(names) & set(map(_name_of, dates.keys())):
        by_name = {_name_of(key): value for key, value in dates.items()}
        if lacking := [name for name in names if name not in by_name]:
            raise InputError(f"dates= has no date for {some_of(lacking)}.")
        dates = [by_name[name] for name in names]
    elif isinstance(dates, Mapping):
        raise InputError(f"The keys of dates= must be the layers' names: {some_of(names)}.")
    values = list(dates) if isinstance(dates, list | tuple | pd.Index) else list(np.ravel(dates))
    if len(values) != len(names):
        raise InputError(
            f"dates= (--dates) gives {len(values)} dates, and there are {len(names)} layers "
            f"({some_of(names)}). Give one for each, in that order."
        )
    stated = list(map(_as_date, values))
    if None in stated:
        raise InputError(
            f"{values[stated.index(None)]!r} in dates= (--dates) is not a date. Write it with the "
            "year first, as in 2021-03-01 or 2021-03-01T10:30."
        )
    return stated


def _name_of(key: object) -> str:
    return Path(str(key)).name


def stated_dates(
    dates: Any, texts: Sequence[str], tags: Sequence[Mapping[str, Any]] = ()
) -> Dating:
    """The dating that the argument `dates` asks for. `texts` are the layers' paths or labels."""
    names = list(map(_name_of, texts))
    word = single_word(dates)
    if word is None:
        return Dating(_listed(dates, names), "dates=")
    if word.lower() == "none":
        return Dating(None, "dates=")
    if "%" in word:
        found = [date_in_format(text, word) for text in (texts if "/" in word else names)]
        if None in found:
            raise InputError(
                f"{names[found.index(None)]} has no date in the format {word!r} (--dates)."
            )
        return Dating(found, f"the names, by the format {word} of dates=")
    tagged = dates_in_tag(tags, word) if tags else Dating(None)
    if not tagged.dates:
        raise InputError(
            f"Not every layer has a date of its own in a tag called {word!r}. {_HOW_TO_STATE}"
        )
    return tagged._replace(source=f"{tagged.source}, by dates=", doubt="")


def _by_coordinates(layers: Sequence[FileLayer]) -> Dating:
    """The dating that the files' own time coordinates give."""
    dates = [layer.date for layer in layers]
    names = [layer.name for layer in layers]
    if len({getattr(label, "calendar", None) for label in dates}) > 1:
        raise InputError(f"The files differ in their calendar. {_HOW_TO_STATE}")
    source = f"the coordinate {some_of([layer.dated_by for layer in layers])}"
    comparable = all(isinstance(label, np.datetime64) for label in dates)
    if len(set(names)) < len(names) or not comparable:
        return Dating(dates, source)
    if np.isnat(dates).any():
        raise InputError(
            f"The time of {names[np.isnat(dates).argmax()]} is missing. {_HOW_TO_STATE}"
        )
    in_files = Dating(list(map(_as_date, dates)), source)
    return Dating(dates, source, conflict_with_names(names, in_files, dates_in(names)))


def _by_its_numbers(name: str) -> list[str | int]:
    """A key that sorts img2 before img10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _warn_of_numbered_names(names: list[str], dates: list[Any]) -> None:
    """Warn if a list of dates may have been paired with numbered files in the wrong order.

    A folder and a shell both list img10 before img2, which a list of dates seldom means.
    """
    counted = sorted(names, key=_by_its_numbers)
    if names == sorted(names) != counted and dates == sorted(dates):
        place = next(i for i, name in enumerate(names) if name != counted[i])
        warn(
            f"The dates are paired with the files in the order of their names' characters, so "
            f"{names[place]} gets {spelled_date(dates[place])} and comes before {counted[place]}. "
            "If that is wrong, list the files in the order of the dates, or give dates= as a dict "
            "by name.",
            DataWarning,
        )


def dates_of_layers(layers: Sequence[FileLayer], paths: Sequence[Path], dates: object) -> Dating:
    """Date the layers as the user states, or else by the files' coordinates, tags or names.

    Any doubt draws a warning.
    """
    texts = [path.as_posix() for path in paths]
    names = [layer.name for layer in layers]
    tags = [layer.image.encoding.get(FILE_ATTRS, {}) | layer.image.attrs for layer in layers]
    word = single_word(dates)
    if word and all(layer.dated_by == word for layer in layers):
        return _by_coordinates(layers)._replace(doubt="")
    if dates is not None:
        dating = stated_dates(dates, texts, tags)
        if word is None and not isinstance(dates, Mapping | pd.Series):
            _warn_of_numbered_names(names, dating.dates or [])
        return dating
    undated = [layer.name for layer in layers if layer.date is None]
    if undated and len(set(paths)) < len(paths):
        raise InputError(
            f"Some files hold several dates, but there is no time coordinate in "
            f"{some_of(undated)}. {_HOW_TO_STATE}"
        )
    dating = dates_of_files(texts, tags) if undated else _by_coordinates(layers)
    if dating.dates is None and not dating.doubt and (odd := odd_names_out(names)):
        dating = Dating(None, doubt=f"the other names hold a date, but not {some_of(odd)}")
    if dating.dates is None:
        reason = dating.doubt or f"none was found that tells apart {some_of(names)}"
        warn(
            f"Not every file has a date that is sure, in its metadata or its name: {reason}. So "
            f"their order is not used. {_HOW_TO_STATE}",
            DataWarning,
        )
    elif dating.doubt:
        warn(
            f"The dates are taken from {dating.source}, but {dating.doubt}. {_HOW_TO_STATE}",
            DataWarning,
        )
    return dating


def spelled_date(label: object) -> str:
    if isinstance(label, np.datetime64 | datetime):
        label = pd.Timestamp(label).isoformat(" ", "seconds")
    return str(label).removesuffix(" 00:00:00")


def dates_text(dating: Dating, names: Sequence[str]) -> str:
    """The text of `attrs["input_dates"]`: where the dates came from, and then each layer's date."""
    if dating.dates is None:
        reason = f"by {dating.source}" if dating.source else dating.doubt or "as none was found"
        return f"none, so the layers have no order ({reason})"
    pairs = sorted(zip(dating.dates, names, strict=True))
    heading = f"from {dating.source}" + (f", but {dating.doubt}" if dating.doubt else "")
    return "\n".join([heading, *(f"{spelled_date(label)} {name}" for label, name in pairs)])


def dated_stack(image: xr.DataArray, layer: str, dates: object) -> tuple[xr.DataArray, Times, str]:
    """Date a stack that came as one object.

    Returns the stack, its layers' times, and a text that says where they came from.
    """
    if dates is None:
        return image, *times_of(image, layer)
    word = single_word(dates)
    if word and word in image.coords and image[word].dims == (layer,):
        return image, *times_of(image[word].reset_coords(drop=True).swap_dims({layer: word}), word)
    texts = list(map(str, image[layer].values))
    if layer == "band" and all(band_names(image)):
        texts = band_names(image)
    dating = stated_dates(dates, texts)
    if dating.dates is None:
        return image, unordered(len(texts)), dates_text(dating, texts)
    image = image.assign_coords({layer: dating.dates})
    times, _ = times_of(image[layer].reset_coords(drop=True), layer)
    return image, times, dates_text(dating, texts)
