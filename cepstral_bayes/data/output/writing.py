"""Writing maps as GeoTIFF, netCDF or Zarr, so that GDAL puts them where they belong."""

import contextlib
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataWarning, InputError, warn
from ..aliases import Dataset, Variable, XarrayObject
from ..axes import compass_of, is_longitude, line_places, rounded_places, tolerance
from ..options import optional
from ..rasters.placement import (
    Axes,
    Transform,
    georeferenced,
    has_control_points,
    has_coordinates,
    in_crs_units,
    is_chunked,
    joined_across_seam,
    over_map_coordinates,
    stored_transform,
    transform_of,
)
from ..rasters.projections import crs_of, in_degrees, mapping_name, parsed
from .atomic import Drafts, require_free, require_same
from .netcdf import ROWS_AT_ONCE, blocks, require_same_maps, write_maps
from .shielded import Shield
from .sidecars import keep_a_copy, set_sidecars_aside
from .storable import storable_maps, with_storable_names

# The files of a Zarr store: its metadata, and chunks that are named by their numbers.
_ZARR_FILE = re.compile(
    r"\.z(group|array|attrs|metadata)|zarr\.json|\.DS_Store|c|(c\.)?\d+(\.\d+)*"
)
# GDAL does not place a grid whose steps differ by about 1%. The errors of four coordinates add up
# in the difference of two steps, so each is allowed a quarter of that.
_GDAL_MISFIT = 0.0025


class Layout(NamedTuple):
    """A Dataset as it goes into a file."""

    data: Dataset
    axes: Axes
    crs: str | None
    transform: Transform | None
    places: dict[str, Any]  # for each of the Dataset's own axes, where its lines are in the file


def _is_curved(data: XarrayObject, axes: Axes) -> bool:
    """Whether the raster has map coordinates that vary along both axes."""
    return any(set(v.dims) == set(axes) and compass_of(v) for v in data.coords.values())


def _unrounded(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Even coordinates in place of coarsely rounded ones, which GDAL would not place."""
    ends = [places.argmin(), places.argmax()]
    even = np.interp(places, places[ends], values[ends]).astype(values.dtype)
    allowed = tolerance(values, np.ptp(even) / places.max())
    return values if np.abs(even - values).max() <= allowed else even


def _in_double_precision(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Even coordinates in place of ones whose steps single precision makes uneven for GDAL."""
    if values.dtype != "float32" or len(values) < 3:
        return values
    ends = [places.argmin(), places.argmax()]
    even = np.interp(places, places[ends], values[ends])
    misfit = np.abs(even - values).max()
    step = np.ptp(even) / places.max()
    only_rounded = misfit <= 2 * np.spacing(np.abs(values).max())
    return even if only_rounded and misfit > _GDAL_MISFIT * step else values


def _in_map_order(data: Dataset, axes: Axes) -> tuple[Dataset, list[slice | np.ndarray]]:
    """Sort the raster's lines, and join it across the date line.

    Returns the raster and, for each axis, the new index of each of its original lines.
    """
    moved: list[Any] = [slice(None), slice(None)]
    if axes == ("row", "col") and not crs_of(data):
        return data, moved
    for i, axis in enumerate(axes if has_coordinates(data, axes) else ()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # a global grid had its warning when read
            values = joined_across_seam(data, axis, eastward=i == 1)
        attrs = data[axis].attrs
        places = line_places(values, axis)
        if rounded_places(values) is not None:
            values = _unrounded(values, places)
        values = _in_double_precision(values, places)
        if _is_curved(data, axes):  # A missing line would have no coordinates, so none is added.
            places = np.argsort(np.argsort(places))
        lines = np.arange(places.max() + 1)
        order = np.argsort(places)
        if not np.array_equal(places, lines):
            # GDAL takes lines to be evenly spaced, so one that is missing is written as gaps.
            data = data.assign_coords({axis: places}).reindex({axis: lines})
            values = np.interp(lines, places[order], values[order]).astype(values.dtype)
            moved[i] = places
        data = data.assign_coords({axis: (axis, values, attrs)})
    return data, moved


def _require_placeable(layout: Layout, kind: str) -> None:
    """Refuse a raster that a file with the suffix `kind` could not put in its place on the map."""
    data, axes, crs, transform, _ = layout
    curved = _is_curved(data, axes)
    numbered = axes == ("row", "col") and all(data[axis].dtype.kind in "iu" for axis in axes)
    on_axes = has_coordinates(data, axes) and not numbered
    rotated = transform is not None and transform.rotated
    if has_control_points(data):
        raise InputError(
            "The raster is placed by ground control points or RPCs, which are not written. Warp it "
            "to a grid first, with gdalwarp or rio.reproject; or leave out out=, and write the "
            "result with rio.to_raster."
        )
    if kind == ".zarr" and rotated:
        raise InputError("GDAL cannot place a rotated grid in Zarr. Write .tif or .nc.")
    if kind == ".zarr" and crs and min(data.sizes[axis] for axis in axes) == 1:
        raise InputError("GDAL cannot place a single row or column in Zarr. Write .tif or .nc.")
    if kind == ".zarr" and stored_transform(data) and min(data.sizes[axis] for axis in axes) == 1:
        warn(
            "GDAL cannot place a single row or column in Zarr, though xarray can. For GDAL, write "
            ".tif or .nc.",
            DataWarning,
        )
    if crs and not (on_axes or curved or rotated):
        raise InputError(
            "The raster has a CRS, but no map coordinates along both of its axes, so it has no "
            "place on the map. Give it x and y coordinates, or no CRS."
        )
    if kind in (".tif", ".tiff") and not rotated:
        # Beside two-dimensional latitudes, axes without a CRS may only count the lines.
        counted = not on_axes or all(data[axis].dtype.kind in "iu" for axis in axes)
        if curved and (transform is None or (counted and not crs)):
            raise InputError(
                "GeoTIFF cannot hold a curvilinear grid, whose coordinates vary along both axes. "
                "Write .nc or .zarr."
            )
        if transform is None and all(axis in data.coords for axis in axes):
            raise InputError("GeoTIFF needs evenly spaced coordinates. Write .nc or .zarr.")


def laid_out(data: Dataset, axes: Axes, path: Path) -> Layout:
    """Arrange the maps for a file, and refuse them if that kind of file cannot place them.

    This computes none of the maps' values, so it can be called before the work is done.
    """
    dims = {str(name): data[name].dims for name in data.coords} | {a: (a,) for a in axes}
    data, axes = over_map_coordinates(data, axes)
    data, moved = _in_map_order(data, axes)
    data = in_crs_units(georeferenced(data, axes), axes).transpose(..., *axes)
    places = {str(dims[axis][0]): lines for axis, lines in zip(axes, moved, strict=True)}
    layout = Layout(data, axes, crs_of(data), transform_of(data, axes), places)
    _require_placeable(layout, path.suffix.lower())
    return layout


def _with_marked_axes(layout: Layout) -> Dataset:
    """The maps with CF's attributes on their axes, without which GDAL does not know the axes."""
    data, axes, crs, transform, _ = layout
    if transform and transform.rotated:
        # GDAL turns the rows over unless their coordinate falls.
        rows, cols = (np.arange(data.sizes[axis]) for axis in axes)
        return data.assign_coords(
            {axes[0]: (axes[0], -rows, {"axis": "Y"}), axes[1]: (axes[1], cols, {"axis": "X"})}
        )
    if not has_coordinates(data, axes) or (axes == ("row", "col") and not crs):
        return data
    if in_degrees(crs) and parsed(crs).is_derived:  # a rotated pole
        marks = [{"standard_name": f"grid_{name}"} for name in ("latitude", "longitude")]
    elif in_degrees(crs) or (not crs and is_longitude(data[axes[1]])):
        marks = [
            {"standard_name": "latitude", "units": "degrees_north"},
            {"standard_name": "longitude", "units": "degrees_east"},
        ]
    else:
        marks = [{"standard_name": f"projection_{name}_coordinate"} for name in "yx"]
    for axis, letter, usual in zip(axes, "YX", marks, strict=True):
        # Old attributes survive a change of CRS, so if there is a CRS the new marks replace them.
        attrs = data[axis].attrs | usual if crs else usual | data[axis].attrs
        data = data.assign_coords({axis: (axis, data[axis].values, attrs | {"axis": letter})})
    return data


def _netcdf(layout: Layout, path: Path) -> None:
    data = _with_marked_axes(layout)
    transform = layout.transform
    name = mapping_name(data)
    if name and transform and not transform.rotated and transform.y_per_row > 0:
        # GDAL turns such rows over. It then needs the transform only if a line stands alone.
        rows, cols = (np.arange(data.sizes[axis]) for axis in layout.axes)
        data[name].attrs["GeoTransform"] = str(transform.of_lines(rows[::-1], cols))
        if min(len(rows), len(cols)) > 1:
            del data[name].attrs["GeoTransform"]
    if name and not layout.crs and "GeoTransform" in data[name].attrs:
        data[name].attrs["spatial_ref"] = ""  # GDAL looks for a transform only beside this
    write_maps(with_storable_names(data), path)


def _store_without_links(path: Path) -> Any:
    """A Zarr store that makes no hard links, which FAT and some network disks lack.

    Zarr uses them to guard against other writers, but a draft has no other writer.
    """
    from zarr.storage import LocalStore

    class DraftStore(LocalStore):
        async def set_if_not_exists(self, key: str, value: Any) -> None:
            if not await self.exists(key):
                await self.set(key, value)

    return DraftStore(path)


def _zarr(layout: Layout, path: Path) -> None:
    data = _with_marked_axes(layout)
    zlib = optional("numcodecs", "zarr", "Writing Zarr").Zlib(1)
    if is_chunked(data):
        data = data.chunk({dim: ROWS_AT_ONCE if dim in layout.axes else 1 for dim in data.dims})
    for values in data.data_vars.values():
        values.attrs |= {"_CRS": {"wkt": layout.crs}} if layout.crs else {}
    data = with_storable_names(data)
    # GDAL is often built to read neither Zarr 3 nor its default compression.
    encoding = {name: v.encoding | {"compressors": zlib} for name, v in data.variables.items()}
    data.to_zarr(_store_without_links(path), zarr_format=2, consolidated=True, encoding=encoding)
    require_same_maps(data, optional("zarr", "zarr", "Writing Zarr").open_group(path, mode="r"))


class _Band(NamedTuple):
    """One band of a GeoTIFF."""

    description: str
    tags: dict[str, Any]
    values: Variable


def _bands(data: Any) -> list[_Band]:
    """The bands of a GeoTIFF: one for each layer of each variable in turn."""
    bands = []
    for name, values in data.items():
        places = list(product(*map(range, values.shape[:-2])))
        for number, place in enumerate(places):
            tags = dict(values.attrs)
            for key, value in values.attrs.items():
                if "band" in values.dims and isinstance(value, list) and len(value) == len(places):
                    tags[key] = value[number]
            labels = [
                str(values[dim].values[i]).partition("T00:00:00")[0]
                for dim, i in zip(values.dims, place, strict=False)
            ]
            description = " ".join([name, *labels]) if len(places) > 1 else name
            # rioxarray holds bands' descriptions as long names.
            each_named = len(places) == 1 or isinstance(values.attrs.get("long_name"), list)
            if "band" in data.coords and each_named:
                description = tags.pop("long_name", None) or description
            bands.append(_Band(description, tags, values.variable[place]))
    return bands


def _geotiff(layout: Layout, path: Path) -> None:
    rasterio = optional("rasterio", "raster", "Writing GeoTIFF")
    data, axes, crs, transform, _ = layout
    bands = _bands(data)
    (rows, cols) = (data.sizes[axis] for axis in axes)
    profile = {
        "crs": crs,
        "transform": transform and rasterio.Affine.from_gdal(*transform),
        "dtype": np.result_type(*data.dtypes.values()).name,
        "nodata": np.nan,
        "count": len(bands),
    }
    storage = {"tiled": True, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with (
            Shield() as shield,
            rasterio.open(
                path, "w", "GTiff", cols, rows, opener=shield.open, **profile, **storage
            ) as file,
        ):
            file.update_tags(**_tags(data.attrs))
            for band, (description, tags, values) in enumerate(bands, 1):
                file.set_band_description(band, description)
                file.set_band_unit(band, str(tags.get("units", "")))
                own_tags = {key: value for key, value in tags.items() if key not in data.attrs}
                file.update_tags(band, **_tags(own_tags))
                for block in blocks(values.shape):
                    shield.raise_failure()
                    window = rasterio.windows.Window.from_slices(*block)
                    file.write(values[block].values, band, window=window)
        with rasterio.open(path) as file:
            for band, (_, _, values) in enumerate(bands, 1):
                for block in blocks(values.shape):
                    stored = file.read(band, window=rasterio.windows.Window.from_slices(*block))
                    require_same(np.array_equal(stored, values[block], equal_nan=True))


def _tags(attrs: dict[str, Any]) -> dict[str, Any]:
    """Attributes as a GeoTIFF's tags, with some names changed.

    GDAL ends a tag's name at = or :, and rasterio takes two names for its own arguments.
    """
    tags = {}
    for key, value in attrs.items():
        name = f"{key}_" if key in ("bidx", "ns") else re.sub("[=:]", "_", key)
        tags[name] = value.tolist() if isinstance(value, np.ndarray) else value
    return tags


_WRITERS: dict[str, Callable[..., None]] = {
    ".tif": _geotiff,
    ".tiff": _geotiff,
    ".nc": _netcdf,
    ".zarr": _zarr,
}


def require_writable(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, what could not be written."""
    if (kind := path.suffix.lower()) not in _WRITERS:
        raise InputError(f"The output must end in .tif, .nc or .zarr; got {path}.")
    if kind != ".nc":
        optional(
            *(("zarr", "zarr") if kind == ".zarr" else ("rasterio", "raster")), f"Writing {kind}"
        )
    if path.is_dir() and not (kind == ".zarr" and _is_zarr_store(path)):
        raise InputError(f"{path} is a folder. Choose another name.")
    require_free(path, overwrite)
    for file in path.rglob("*"):
        if file.is_file() and not _ZARR_FILE.fullmatch(file.name):
            raise InputError(
                f"{file} is no part of the Zarr store, and would be lost with it. Move it out, or "
                "choose another name."
            )


def _is_zarr_store(folder: Path) -> bool:
    return any((folder / name).exists() for name in (".zgroup", "zarr.json"))


def _added_to_store(path: Path, data: Dataset) -> list[str]:
    """The names of what a store holds that writing `data` over it would lose.

    These are its groups, and the variables of an earlier result that `data` lacks.
    """
    import xarray as xr

    members = sorted(member for member in path.glob("*") if member.is_dir())
    if not members:
        return []
    try:
        with xr.open_dataset(path, engine="zarr", consolidated=False, decode_cf=False) as raw:
            stored = xr.decode_cf(raw, decode_times=False, decode_coords="all")
            arrays = set(stored.variables)
            variables = set(stored.data_vars)
    except Exception:  # Each part of a damaged store has errors of its own.
        return []
    lacking = variables - set(data.variables) if {"mean", "sd"} <= variables else set()
    return [m.name for m in members if m.name in lacking or m.name not in arrays]


def _keep_what_was_added(path: Path, data: Dataset) -> None:
    """Keep a copy of a Zarr store if the user has added to it, since all of it will be replaced."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of each member that is in another format.
        added = _added_to_store(path, data)
    if added:
        warn(
            f"{path} holds {', '.join(added)}, which the new result lacks, so the earlier store "
            f"is kept as {keep_a_copy(path).name}. Delete that if you do not need it.",
            DataWarning,
        )


def write_raster(data: Dataset, axes: Axes, path: Path, overwrite: bool = True) -> Layout:
    """Write the maps, read them back, and only then give the file its name."""
    layout = laid_out(data, axes, path)
    layout = layout._replace(data=storable_maps(layout.data))
    scheduler: AbstractContextManager[object] = contextlib.nullcontext()
    if is_chunked(layout.data):
        scheduler = optional("dask", "dask", "A chunked raster").config.set(scheduler="synchronous")
    require_writable(path, overwrite)
    notes = None
    # A new sidecar gets its name last, when the earlier ones are out of the way.
    with Drafts() as sidecars:
        with Drafts() as drafts, drafts.draft(path, overwrite) as draft, scheduler:
            _WRITERS[path.suffix.lower()](layout, draft)
            # GDAL keeps beside a GeoTIFF any CRS that its tags cannot hold, such as a rotated pole.
            for file in draft.parent.glob("*.aux.xml"):
                notes = file.read_bytes()
                sidecars.write_bytes(path.with_name(f"{path.name}.aux.xml"), notes, overwrite=True)
            if overwrite:
                _keep_what_was_added(path, layout.data)
        set_sidecars_aside(path, notes)
    return layout
