"""A list or a folder of files as one stack."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.packing import VALID_LIMITS
from ..data.placement import georeferenced
from ..data.reading import RASTERS, is_store, kind_of
from ..errors import DataWarning, InputError, warn
from .dates import as_dates, dates_of_files
from .inputs import FILE_ATTRS, aligned, as_raster, axes_of

# What lies beside a raster, and may look like one.
_SIDECARS = (".ovr", ".msk", ".aux", ".xml", ".hdr", ".rrd", ".sgrd", ".rdc", ".prj")
_PICTURES = ("PNG", "JPEG")


def files_of(data: Any, out: Path | None) -> list[Path] | None:
    """None unless `data` is a list of paths, or a folder of rasters."""
    if isinstance(data, list | tuple) and all(
        isinstance(entry, str | os.PathLike) for entry in data
    ):
        if not data:
            raise InputError("The list of files is empty. Check the pattern that made it.")
        return [Path(entry).expanduser() for entry in data]
    if not isinstance(data, str | os.PathLike):
        return None
    folder = Path(data).expanduser()
    if not folder.is_dir() or is_store(folder):
        return None
    kinds = {
        path: kind_of(path)
        for path in sorted(folder.iterdir())
        if not path.name.startswith(".") and path.suffix.lower() not in _SIDECARS
        if (path.is_file() or is_store(path)) and not (out and path.resolve() == out.resolve())
    }
    rasters = [path for path, kind in kinds.items() if kind in (*RASTERS, "npy")]
    # Beside other rasters, a picture is a preview.
    rasters = [path for path in rasters if kinds[path] not in _PICTURES] or rasters
    if not rasters:
        raise InputError(f"The folder {folder} holds no raster. Give the files themselves.")
    return rasters


def _one_band(raster: xr.DataArray, name: str, band: str | None) -> xr.DataArray:
    described = np.ravel(raster.attrs.get("long_name", [])).tolist()
    numbers = [str(number) for number in raster["band"].values]
    for labels in (described, numbers):
        if str(band) in labels:
            place = labels.index(str(band))
            band_attrs = {k: v[place] for k, v in raster.attrs.items() if isinstance(v, tuple)}
            band_raster = raster.isel(band=place, drop=True).assign_attrs(band_attrs)
            if limits := band_raster.encoding.get(VALID_LIMITS):
                band_raster.encoding[VALID_LIMITS] = np.broadcast_to(limits, (2, len(numbers)))[
                    :, place
                ]
            return band_raster
    raise InputError(
        f"{name} has the bands {described or numbers}. Choose one with variable= (--variable)."
    )


def _layers(path: Path, variable: str | None, no_data: Any) -> list[tuple[xr.DataArray, Any]]:
    """A file's images, each with the date that its coordinates give it, or None."""
    has_variables = kind_of(path) in ("netCDF", "Zarr")
    raster = as_raster(path, variable if has_variables else None, no_data=no_data)
    if "band" in raster.dims and not has_variables:
        if raster.sizes["band"] > 1 or variable is not None:
            raster = _one_band(raster, path.name, variable)
        else:
            raster = raster.isel(band=0, drop=True)
    dated = [
        name
        for name, coordinate in raster.coords.items()
        if coordinate.ndim < 2 and as_dates(coordinate)
    ]
    # A forecast also says when it was made.
    dated.sort(key=lambda name: (name not in raster.dims, name != "time"))
    if not dated:
        return [(raster, None)]
    times = raster[dated[0]]
    images = (
        [raster.isel({times.dims[0]: i}) for i in range(times.size)] if times.ndim else [raster]
    )
    if times.dtype.kind in "fiu":
        raise InputError(
            f"The dates of {path.name} cannot be decoded: {times.attrs.get('units')}. An unusual "
            "calendar needs cftime: pip install cftime."
        )
    return [(image.drop_vars(dated), image[dated[0]].values[()]) for image in images]


def stacked(paths: list[Path], layer: str, variable: str | None, no_data: Any) -> xr.DataArray:
    """In order of date, each file unpacked by its own scale and no-data value."""
    all_layers = [(path, *entry) for path in paths for entry in _layers(path, variable, no_data)]
    names = [path.name for path, _, _ in all_layers]
    images = [image for _, image, _ in all_layers]
    labels: Any = [date for _, _, date in all_layers]
    if any(label is None for label in labels):
        tags = [image.encoding.get(FILE_ATTRS, {}) | image.attrs for image in images]
        labels = dates_of_files(names, tags) or dates_of_files(
            [str(p) for p, *_ in all_layers], tags
        )
    if labels is None:
        warn(
            f"Not every file has a date in its metadata or its name ({', '.join(names[:3])}, ...), "
            "so their order is not used. Name them as in 2021-03-01.tif to use it.",
            DataWarning,
        )
    else:
        _check_repeated_dates(labels, names)
    order = np.arange(len(names)) if labels is None else np.argsort(labels, kind="stable")
    axes = axes_of(images[0], None)
    first = images[0].squeeze([dim for dim in images[0].dims if dim not in axes])
    first = georeferenced(first, axes, strict=False)
    arrays = []
    for place in order:
        _require_same_units(first, images[place], names[0], names[place])
        image = aligned(images[place], first, axes, None, names[place])
        arrays.append(image.transpose(*first.dims).data)
    index = pd.Index(names if labels is None else labels)[order]
    stack = xr.DataArray(np.stack(arrays), first.coords, (layer, *first.dims), first.name)
    stack = stack.assign_coords({layer: np.asarray(index)})
    stack.attrs = _shared([image.attrs for image in images])
    stack.encoding = first.encoding | {
        FILE_ATTRS: _shared([image.encoding.get(FILE_ATTRS, {}) for image in images])
    }
    limits = np.array(
        [np.ravel(entry.encoding.get(VALID_LIMITS, (-np.inf, np.inf))) for entry in images]
    )
    stack.encoding[VALID_LIMITS] = limits[:, 0].min(), limits[:, 1].max()
    return stack


def _check_repeated_dates(dates: list[Any], names: list[str]) -> None:
    """Two sensors may pass on one day. Two files for every date are two products."""
    repeated = pd.Index(dates).duplicated(keep=False)
    if not repeated.any():
        return
    date = dates[int(repeated.argmax())]
    pair = " and ".join(
        [name for name, its_date in zip(names, dates, strict=True) if its_date == date][:2]
    )
    if repeated.all():
        raise InputError(
            f"Every date has several files, such as {pair}, which seem to be different bands or "
            "products. List those of one: scenes/*_NDVI.tif, say."
        )
    warn(f"{pair} have the same date, and are taken to measure the same thing.", DataWarning)


def _require_same_units(first: xr.DataArray, other: xr.DataArray, *names: str) -> None:
    units = first.attrs.get("units"), other.attrs.get("units")
    if all(units) and units[0] != units[1]:
        raise InputError(
            f"{names[0]} is in {units[0]}, and {names[1]} in {units[1]}. Convert one of them."
        )


def _shared(attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Those that no file contradicts."""
    merged = {key: value for layer_attrs in attrs for key, value in layer_attrs.items()}
    return {
        key: value
        for key, value in merged.items()
        if all(np.array_equal(layer_attrs.get(key, value), value) for layer_attrs in attrs)
    }
