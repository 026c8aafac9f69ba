"""Which layers of a stack are to be filled, and which each borrows from."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...arrays import Mask
from ...errors import InputError
from .bands import band_names, band_place, listed_bands
from .dates import Times

_MOST_OTHERS = 40


def _like_the_labels(label: object, labels: pd.Index) -> object:
    """Convert a label to the type of the layers' labels.

    The command line gives numbers as text, and NumPy gives zoned times in UTC without their zone.
    """
    if isinstance(label, str) and labels.dtype.kind in "fiu":
        return float(label)
    if isinstance(label, np.datetime64) and getattr(labels, "tz", None):
        return pd.Timestamp(label, tz="UTC")
    return label


def _why_not_found(label: object, coordinate: xr.DataArray, labels: pd.Index) -> str:
    layer = coordinate.name
    units = str(coordinate.attrs.get("units"))
    if isinstance(label, slice) and not labels.is_monotonic_increasing:
        return (
            f"The labels of {layer} do not rise, so {label!r} selects none. Sort them with "
            f"sortby({layer!r}), or give a list."
        )
    try:
        first, last = coordinate.values[[labels.argmin(), labels.argmax()]]
    except (TypeError, ValueError):  # labels of mixed kinds have no order
        first, last = coordinate.values[[0, -1]]
    missing = f"There is no {layer} {label!r}: they run from {first} to {last}"
    if labels.dtype.kind in "fiu" and " since " in units:
        calendar = coordinate.attrs.get("calendar", "standard")
        return (
            f"{missing} {units}, in the {calendar} calendar, and were not read as dates. Give one "
            "of those numbers, or let xarray decode them; an unusual calendar needs cftime."
        )
    return f"{missing}."


def chosen_layers(image: xr.DataArray, layer: str, at: Any) -> tuple[list[int], bool]:
    """The places of the layers that `at` names, and whether it is a single label."""
    labels = image.get_index(layer).to_flat_index()
    places = xr.DataArray(np.arange(len(labels)), {layer: labels}, layer)
    if at is None:
        return places.values.tolist(), False
    many = not isinstance(at, str | slice) and np.ndim(at) > 0
    selections = []
    described = layer == "band" and any(band_names(image))
    for label in at if many else [at]:
        if described and isinstance(label, str) and (place := band_place(image, label)) is not None:
            selections.append(places[place])
            continue
        try:
            selections.append(places.sel({layer: _like_the_labels(label, labels)}))
        except (KeyError, TypeError, ValueError):
            selections.append(places[:0])
        if not selections[-1].size and described:
            raise InputError(f"There is no band {label!r}: the bands are {listed_bands(image)}.")
        if not selections[-1].size:
            raise InputError(_why_not_found(label, image[layer], labels))
    chosen = list(
        dict.fromkeys(int(i) for selection in selections for i in selection.values.ravel())
    )
    if not chosen:
        raise InputError("at names no layer. Leave it out to fill them all.")
    return chosen, not (many or isinstance(at, slice)) and len(chosen) == 1


def nearest_others(layer: int, times: Times, useful: Mask) -> np.ndarray:
    """The indices of the useful layers nearest in time to `layer`, in order of time."""
    others = np.flatnonzero(useful & (np.arange(len(useful)) != layer))
    others = others[np.argsort(times.places[others], kind="stable")]
    nearest = np.argsort(abs(times.places[others] - times.places[layer]), kind="stable")
    return others[np.sort(nearest[:_MOST_OTHERS])]
