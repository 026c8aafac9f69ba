"""A list or a folder of files as one stack."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.rasters.overrides import Overrides
from ...data.rasters.packing import VALID_LIMITS
from ...data.rasters.placement import georeferenced
from ...data.reading import RASTERS, is_store, kind_of
from ...data.tables.numbers import keeps_suspects
from ...errors import DataWarning, InputError, warn
from .agreement import FileLayer, check_agreement, with_shared_no_data
from .bands import one_band
from .companions import aligned
from .dates import time_coordinates
from .dating import dates_of_layers, dates_text, single_word
from .inputs import FILE_ATTRS, as_raster, axes_of
from .readings import joined, record_of, some_of

# What lies beside a raster, and may look like one.
_SIDECARS = (".ovr", ".msk", ".aux", ".xml", ".hdr", ".rrd", ".sgrd", ".rdc", ".prj")
_RASTER_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".jp2", ".img", ".bil", ".asc", ".hdf", ".h5")
_SET_ASIDE = re.compile(r"\.old\d*")
_PICTURES = ("PNG", "JPEG")


def files_of(data: object, out: Path | None) -> list[Path] | None:
    """The files of a stack, if `data` is a list of paths or a folder of rasters; else None."""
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
        if not _SET_ASIDE.fullmatch(path.suffix)
        if (path.is_file() or is_store(path)) and not (out and path.resolve() == out.resolve())
    }
    rasters = [path for path, kind in kinds.items() if kind in (*RASTERS, "npy")]
    unread = [p.name for p in kinds if p not in rasters and p.suffix.lower() in _RASTER_SUFFIXES]
    if unread:
        warn(
            f"The stack leaves out {some_of(unread)}, which cannot be read as a raster. If that is "
            "a failed download, fetch it again.",
            DataWarning,
        )
    # Beside other rasters, a picture is a preview.
    rasters = [path for path in rasters if kinds[path] not in _PICTURES] or rasters
    if not rasters:
        raise InputError(f"The folder {folder} holds no raster. Give the files themselves.")
    return rasters


def _layers(
    path: Path,
    name: str,
    variable: str | None,
    no_data: object,
    overrides: Overrides,
    dates: object,
) -> list[FileLayer]:
    """A file's images, each with the date that its coordinates give it."""
    raster = as_raster(path, variable, no_data=no_data, overrides=overrides)
    if "band" in raster.dims and kind_of(path) not in ("netCDF", "Zarr"):
        raster = one_band(raster, None, name)
    dated = time_coordinates([c for c in raster.coords.values() if c.ndim < 2], "time")
    dated.sort(key=lambda coordinate: coordinate.name != single_word(dates))
    if not dated:
        return [FileLayer(name, raster)]
    times = dated[0]
    if times.dtype.kind in "fiu" and dates is None:
        raise InputError(
            f"The dates of {name} cannot be decoded: {times.attrs.get('units')}. An unusual "
            "calendar needs cftime: pip install cftime. Or give them with dates= (--dates)."
        )
    images = [raster]
    if times.ndim:
        images = [raster.isel({times.dims[0]: i}) for i in range(times.size)]
    unwanted = [coordinate.name for coordinate in dated]
    return [
        FileLayer(name, image.drop_vars(unwanted), image[times.name].values[()], str(times.name))
        for image in images
    ]


def _names(paths: list[Path]) -> list[str]:
    """A name for each file. It includes folders if the files' own names do not tell them apart."""
    names = [path.name for path in paths]
    if len(set(names)) == len(set(paths)):
        return names
    shared = os.path.commonpath([path.absolute() for path in paths])
    return [path.absolute().relative_to(shared).as_posix() for path in paths]


def stacked(
    paths: list[Path],
    layer: str,
    variable: str | None,
    no_data: object,
    overrides: Overrides,
    dates: object,
) -> tuple[xr.DataArray, bool, dict[str, str]]:
    """Read files as one stack, in order of date.

    Returns the stack, whether it has dates, and the record of how it was read. Each file is
    unpacked by its own scale and no-data value.
    """
    layers: list[FileLayer] = []
    layer_paths = []
    for path, name in zip(paths, _names(paths), strict=True):
        of_file = _layers(path, name, variable, no_data, overrides, dates)
        layers += of_file
        layer_paths += [path] * len(of_file)
    names = [entry.name for entry in layers]
    dating = dates_of_layers(layers, layer_paths, dates)
    if dating.dates is not None:
        _check_repeated_dates(dating.dates, names)
    if not keeps_suspects(no_data):
        layers = with_shared_no_data(layers)
    check_agreement(layers, overrides.ignore)
    record = record_of(names, [entry.reading for entry in layers])
    record = joined(record, {"input_dates": dates_text(dating, names)})
    return _stack(layers, layer, dating.dates), dating.dates is not None, record


def _stack(layers: list[FileLayer], layer: str, labels: list[Any] | None) -> xr.DataArray:
    """Join the layers on the first one's grid, sorted by their `labels` if they have any."""
    names = [entry.name for entry in layers]
    images = [entry.image for entry in layers]
    order = np.arange(len(names)) if labels is None else np.argsort(labels, kind="stable")
    axes = axes_of(images[0], None)
    first = images[0].squeeze([dim for dim in images[0].dims if dim not in axes])
    # A band's number or a forecast's step may be true of the first file alone.
    own = [
        name
        for name, coordinate in first.coords.items()
        if name == "band"
        or (coordinate.ndim == 0 and coordinate.dtype.kind == "m")
        or name == "step"
    ]
    first = georeferenced(first.drop_vars(own), axes, strict=False)
    arrays = []
    for place in order:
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
    """Warn of a repeated date, and refuse the files if every date is repeated.

    Two sensors may pass on one day, but two files for every date are two different products.
    """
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
            "products. List those of one: scenes/*_NDVI.tif, say. If their dates were misread, "
            "give them with dates= (--dates)."
        )
    warn(f"{pair} have the same date, and are taken to measure the same thing.", DataWarning)


def _shared(attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """The attributes that no file contradicts."""
    merged = {key: value for layer_attrs in attrs for key, value in layer_attrs.items()}
    return {
        key: value
        for key, value in merged.items()
        if all(np.array_equal(layer_attrs.get(key, value), value) for layer_attrs in attrs)
    }
