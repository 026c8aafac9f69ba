"""A raster's bands by their names: choosing one, and pairing two rasters' layers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.rasters.file_dates import dates_in
from ...errors import InputError


def band_names(raster: xr.DataArray) -> list[str]:
    """Each band's description, or "" if it has none. rioxarray holds them as long names."""
    count = raster.sizes.get("band", 0)
    described = raster.attrs.get("long_name")
    if count and raster["band"].dtype.kind in "OU":
        return list(map(str, raster["band"].values))
    if isinstance(described, tuple | list) and len(described) == count:
        return [str(name or "") for name in described]
    if isinstance(described, str) and count == 1:
        return [described]
    return [""] * count


def band_place(raster: xr.DataArray, label: object) -> int | None:
    """The index of the band with this description, in any case, or else with this number."""
    names = band_names(raster)
    numbers = list(map(str, raster["band"].values))
    folded = [name.casefold() for name in names]
    for labels, wanted in ((names, str(label)), (folded, str(label).casefold())):
        if labels.count(wanted) > 1 and wanted not in numbers:
            raise InputError(f"Several bands are called {label!r}: {names}. Give its number.")
        if labels.count(wanted) == 1:
            return labels.index(wanted)
    return numbers.index(str(label)) if str(label) in numbers else None


def listed_bands(raster: xr.DataArray) -> list[str]:
    pairs = zip(band_names(raster), raster["band"].values, strict=True)
    return [name or str(number) for name, number in pairs]


def of_layers(image: xr.DataArray, layer: str, chosen: list[int], single: bool) -> xr.DataArray:
    """Select layers, and cut each attribute that has an entry for every band down to theirs.

    With `single`, the one chosen layer loses its dimension.
    """
    part = image.isel({layer: chosen[0] if single else chosen})
    for key, value in image.attrs.items():
        if layer == "band" and isinstance(value, tuple) and len(value) == image.sizes[layer]:
            of_chosen = tuple(value[i] for i in chosen)
            part = part.assign_attrs({key: of_chosen if len(of_chosen) > 1 else of_chosen[0]})
    return part


def one_band(raster: xr.DataArray, label: object, name: str) -> xr.DataArray:
    """The band that `label` names. `label` may be None if there is only one band."""
    place = 0 if label is None and raster.sizes["band"] == 1 else band_place(raster, label)
    if place is None and label is not None:
        raise InputError(
            f"{name} has no band {label!r}: its bands are {listed_bands(raster)}. Give one of "
            "those as variable= (--variable)."
        )
    if place is None:
        raise InputError(
            f"{name} has the bands {listed_bands(raster)}. Choose one with variable= (--variable)."
        )
    return of_layers(raster, "band", [place], single=True)


def _places_by_name(ours: list[str], theirs: list[str], what: str) -> list[int] | None:
    """For each of our bands, the index of their band of that name. None if names do not help."""
    ours = [name.casefold() for name in ours]
    theirs = [name.casefold() for name in theirs]
    shared = set(ours) & set(theirs) - {""}
    if ours == theirs or not shared:
        return None
    if all(name and theirs.count(name) == 1 for name in ours):
        return [theirs.index(name) for name in ours]
    pairs = zip(ours, theirs, strict=False)
    if all(our == their for our, their in pairs if our in shared or their in shared):
        return None
    raise InputError(
        f"{what} has the bands {theirs}, and the image {ours}, so they can be paired neither by "
        "name nor in order. Give it the image's bands, or pair them in order with "
        'ignore="band_names" (--ignore band_names).'
    )


def _places_by_label(image: xr.DataArray, other: xr.DataArray, layer: str, what: str) -> list[int]:
    """For each layer of `image`, the index of the layer of `other` that has the same label."""
    # NumPy gives zoned times in UTC, so they can be compared with times that have no zone.
    ours = pd.Index(image[layer].values, tupleize_cols=False)
    theirs = pd.Index(other[layer].values, tupleize_cols=False)
    if ours.equals(theirs):
        return list(range(len(ours)))
    places = theirs.get_indexer(ours) if theirs.is_unique else np.full(len(ours), -1)
    if (places < 0).any():
        raise InputError(
            f"{what} has no single layer at the image's {layer} {ours[places.argmin()]}: its own "
            f"run from {theirs[0]} to {theirs[-1]}. If they are the same occasions, give it the "
            f"image's, as with other.assign_coords({layer}=image[{layer!r}]). Otherwise choose "
            "among them, with reindex or interp."
        )
    return list(places)


def _has_labels_of(other: xr.DataArray, image: xr.DataArray, layer: str) -> bool:
    return set(image.indexes[layer]) <= set(other.indexes[layer])


def along_layer(other: xr.DataArray, image: xr.DataArray, layer: str | None) -> xr.DataArray:
    """Put the dated layers of `other` along the image's dimension of time.

    They may be bands whose descriptions are dates, or lie along a dimension of another name.
    """
    if layer is None or layer in other.dims or image[layer].dtype.kind != "M":
        return other
    for dim, size in other.sizes.items():
        dates: Any = None
        if size > 1 and other[dim].dtype.kind == "M":
            dates = other[dim].values
        elif size > 1 and dim == "band":
            dating = dates_in(band_names(other))
            dates = None if dating.doubt else dating.dates
        if dates is not None:
            other = other.drop_vars(layer, errors="ignore")
            return other.assign_coords({dim: dates}).rename({dim: layer})
    return other


def paired_layers(
    other: xr.DataArray, image: xr.DataArray, layer: str, what: str, by_name: bool
) -> tuple[xr.DataArray, str]:
    """`other` with one layer for each of the image's, and a text that says how they were paired."""
    places = None
    how = "in order"
    if layer == "band" and by_name:
        places = _places_by_name(band_names(image), band_names(other), what)
        if places is not None or (
            any(band_names(image)) and band_names(image) == band_names(other)
        ):
            how = "by name"
    labelled = layer in image.indexes and layer in other.indexes
    # Bands' numbers only count them, and text labels were their names.
    if labelled and (layer != "band" or image[layer].dtype.kind == other[layer].dtype.kind == "M"):
        places = _places_by_label(image, other, layer, what)
        how = f"by {layer}"
    elif labelled and how == "in order" and by_name and _has_labels_of(other, image, layer):
        places = _places_by_label(image, other, layer, what)
        how = "by number"
    if places is None:
        if other.sizes[layer] != image.sizes[layer]:
            raise InputError(
                f"{what} has {other.sizes[layer]} layers along {layer}, and the image has "
                f"{image.sizes[layer]}. Give it one for each of the image's, or one for all."
            )
        places = list(range(image.sizes[layer]))
    taken = ", ".join(str(place + 1) for place in places)
    words = f"{what}: its layers {taken} go with the image's, paired {how}"
    in_order = places == list(range(other.sizes[layer]))
    return (other if in_order else other.isel({layer: places})), words
