"""Writing maps as GeoTIFF, netCDF or Zarr, so that GDAL puts them where they belong."""

import contextlib
import os
import shutil
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .conventions import crs_of, rotation_of, transform_of
from .names import LONGITUDES, plain
from .options import optional

_ROWS_AT_ONCE = 512


def _transform(data: Any, axes: tuple[str, str]) -> list[float] | None:
    """GDAL's six numbers. Coordinates come before a stored transform, which a crop outdates."""
    if rotation_of(data) or not all(
        axis in data.coords and data[axis].dtype.kind in "fiu" for axis in axes
    ):
        return transform_of(data)
    stored, found = transform_of(data) or [0, 1, 0, 0, 0, -1], []
    for axis, usual in zip(axes, (stored[5], stored[1]), strict=True):
        values = data[axis].values.astype(float)
        values = np.unwrap(values, period=360) if plain(axis) in LONGITUDES else values
        step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else usual
        if (abs(np.diff(values) - step) > 0.5 * abs(step)).any():
            return None
        found.append((values[0] - step / 2, step))
    (y, down), (x, across) = found
    return [x, across, 0.0, y, 0.0, down]


def _wkt(crs: str) -> str:
    """GDAL reads only this form from netCDF and Zarr."""
    if "[" in crs or not find_spec("rasterio"):
        return crs
    try:
        return (
            optional("rasterio.crs", "raster", f"The CRS {crs!r}").CRS.from_user_input(crs).to_wkt()
        )
    except ValueError as error:
        raise InputError(
            f"Cannot read the CRS {crs!r} ({error}). Give one such as EPSG:32630."
        ) from None


def georeferenced(data: Any, axes: tuple[str, str], crs: str | None = None) -> Any:
    """The Dataset with its CRS and transform where the CF conventions and GDAL look for them."""
    crs, transform = crs or crs_of(data), _transform(data, axes)
    if not (crs or transform_of(data)):
        return data
    name = next(
        (n for n, v in data.coords.items() if not v.ndim and crs_of(v.reset_coords(drop=True))),
        "spatial_ref",
    )
    placing = dict.fromkeys(("crs_wkt", "spatial_ref"), _wkt(crs)) if crs else {}
    placing |= {"GeoTransform": " ".join(map(str, transform))} if transform else {}
    data = data.assign_coords(
        {name: ((), 0, (data[name].attrs if name in data.coords else {}) | placing)}
    )
    for values in data.data_vars.values():
        values.encoding["grid_mapping"] = name
    return data


def _described(data: Any, axes: tuple[str, str]) -> Any:
    """With the grid's axes last, and marked as such."""
    data = georeferenced(data.transpose(..., *axes).copy(), axes)
    degrees = plain(axes[1]) in LONGITUDES or (crs_of(data) or "").startswith("GEOG")
    marks = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
    for axis, letter, (standard, units) in zip(axes, "YX", marks, strict=True):
        if axis in data.coords and axis not in ("row", "col"):
            usual = (
                {"standard_name": standard, "units": units}
                if degrees
                else {"standard_name": f"projection_{letter.lower()}_coordinate"}
            )
            data[axis].attrs = {"axis": letter, **usual, **data[axis].attrs}
    for variable in data.variables.values():
        variable.encoding = {
            k: v for k, v in variable.encoding.items() if k in ("grid_mapping", "units", "calendar")
        }
    return data


def _netcdf(data: Any, axes: tuple[str, str], path: Path) -> None:
    data = _described(data, axes)
    if transform := transform_of(data):
        # GDAL turns the rows over unless their coordinate falls, and a transform then misleads.
        if axes[0] not in data.coords:
            data = data.assign_coords(
                {axes[0]: (axes[0], -np.arange(data.sizes[axes[0]]), {"axis": "Y"})}
            )
            data = data.assign_coords(
                {axes[1]: (axes[1], np.arange(data.sizes[axes[1]]), {"axis": "X"})}
            )
        elif transform[5] > 0 and not rotation_of(data):
            for coordinate in data.coords.values():
                coordinate.attrs.pop("GeoTransform", None)
    data.to_netcdf(path, engine="h5netcdf")


def _zarr(data: Any, axes: tuple[str, str], path: Path) -> None:
    data, zlib = _described(data, axes), optional("numcodecs", "zarr", "Writing Zarr").Zlib(1)
    data = (
        data.chunk({dim: _ROWS_AT_ONCE if dim in axes else 1 for dim in data.dims})
        if data.chunks
        else data
    )
    for values in data.data_vars.values():
        values.attrs |= {"_CRS": {"wkt": crs}} if (crs := crs_of(data)) else {}
    # GDAL is often built to read neither Zarr 3 nor its default compression.
    encoding = {name: v.encoding | {"compressors": zlib} for name, v in data.variables.items()}
    data.to_zarr(path, zarr_format=2, consolidated=True, encoding=encoding)


def _geotiff(data: Any, axes: tuple[str, str], path: Path) -> None:
    """A band for each variable; with layers, for each of its layers in turn."""
    rasterio, bands = optional("rasterio", "raster", "Writing GeoTIFF"), dict[int, Any]()
    for name, values in data.transpose(..., *axes).items():
        for at in product(*map(range, values.shape[:-2])):
            labels = (
                str(values[dim].values[i]).partition("T00:00:00")[0]
                for dim, i in zip(values.dims, at, strict=False)
            )
            bands[len(bands) + 1] = (
                " ".join([name, *labels] if np.prod(values.shape[:-2]) > 1 else [name]),
                values[at],
            )
    (rows, cols), transform = (data.sizes[axis] for axis in axes), _transform(data, axes)
    if transform is None and all(axis in data.coords for axis in axes):
        raise InputError("GeoTIFF needs evenly spaced coordinates, in order. Write .nc or .zarr.")
    options = {
        "crs": crs_of(data),
        "transform": transform and rasterio.Affine.from_gdal(*transform),
    }
    options |= {
        "dtype": np.result_type(*data.dtypes.values()).name,
        "nodata": np.nan,
        "count": len(bands),
    }
    layout = {"tiled": True, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", "GTiff", cols, rows, **options, **layout) as file:
            file.update_tags(**{key: value for key, value in data.attrs.items() if key != "crs"})
            for band, (label, values) in bands.items():
                file.set_band_description(band, label)
                for row, col in product(
                    range(0, rows, _ROWS_AT_ONCE), range(0, cols, 8 * _ROWS_AT_ONCE)
                ):
                    part = values[row : row + _ROWS_AT_ONCE, col : col + 8 * _ROWS_AT_ONCE].values
                    file.write(
                        part, band, window=rasterio.windows.Window(col, row, *part.shape[::-1])
                    )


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
    is_store = kind == ".zarr" and any((path / name).exists() for name in (".zgroup", "zarr.json"))
    if path.is_dir() and not is_store:
        raise InputError(f"{path} is a folder. Choose another name.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass overwrite=True (--overwrite)."
        )
    path.parent.mkdir(parents=True, exist_ok=True)


def write_raster(data: Any, axes: tuple[str, str], path: Path) -> None:
    """Written beside its destination and then renamed, so that it is never there in part."""
    folder = path.with_name(f".{path.name}.part")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    here: Any = (
        optional("dask", "dask", "A chunked raster").config.set(scheduler="synchronous")
        if data.chunks
        else contextlib.nullcontext()
    )
    try:
        with here:
            _WRITERS[path.suffix.lower()](data, axes, folder / path.name)
        if path.is_dir():
            os.replace(path, folder / "replaced")
        os.replace(folder / path.name, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
