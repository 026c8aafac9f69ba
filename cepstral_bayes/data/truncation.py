"""Refusing a raster file that was cut short, where its reader would make up the lost cells."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .options import optional

# GDAL's quick ways of reading a whole image do not notice that the file has ended.
_CAREFUL_READING = {"GDAL_ONE_BIG_READ": "NO", "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}
_PCRASTER_HEADER_BYTES = 256
_PCIDSK_BLOCK_BYTES = 512
# These formats report a short file themselves, and one of their blocks may be slow to read.
_SELF_CHECKING = ("GTiff", "JP2OpenJPEG", "GRIB", "netCDF", "HDF5Image")


def _cut_short(path: Path, evidence: str) -> InputError:
    return InputError(f"{path.name} is truncated: {evidence}. Copy or download it again.")


def _declared_bytes(file: Any, path: Path) -> int:
    """The least size that the header allows, in the formats that GDAL pads. Otherwise 0."""
    if file.driver not in ("ENVI", "PCRaster", "PCIDSK", "GPKG"):
        return 0
    cell_bytes = file.height * file.width * sum(np.dtype(kind).itemsize for kind in file.dtypes)
    if file.driver == "PCRaster":
        return int(_PCRASTER_HEADER_BYTES + cell_bytes)
    if file.driver == "ENVI":
        header = {key.lower(): value for key, value in file.tags(ns="ENVI").items()}
        compressed = int(header.get("file_compression", 0))
        return 0 if compressed else int(header.get("header_offset", 0)) + int(cell_bytes)
    with path.open("rb") as stream:
        start = stream.read(32)
    if file.driver == "PCIDSK":
        return int(start[16:32]) * _PCIDSK_BLOCK_BYTES
    page_bytes = int.from_bytes(start[16:18])  # A GeoPackage is an SQLite database.
    return page_bytes * int.from_bytes(start[28:32])


def _require_corners(file: Any, path: Path) -> None:
    """Whatever the order of its rows and bands, a file ends with one of these cells."""
    rasterio = optional("rasterio", "raster", "Reading a raster")
    try:
        for band in {1, file.count}:
            for row in (0, file.height - 1):
                file.read(band, window=((row, row + 1), (file.width - 1, file.width)))
    except rasterio.errors.RasterioIOError:
        raise _cut_short(path, "its last cells cannot be read") from None


def require_whole_raster(path: Path, checked: frozenset[Path] = frozenset()) -> None:
    """For a file that GDAL opens. The files behind a virtual raster are checked too."""
    rasterio = optional("rasterio", "raster", "Reading a raster")
    with warnings.catch_warnings(), rasterio.Env(**_CAREFUL_READING):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            if file.driver in _SELF_CHECKING or not file.count:
                return
            if file.driver == "VRT":
                for part in set(map(Path, file.files)) - checked - {path}:
                    if part.is_file() and _is_raster(part):
                        require_whole_raster(part, checked | {path})
                return
            size = path.stat().st_size
            if size < (declared := _declared_bytes(file, path)):
                raise _cut_short(path, f"it has {size:,} bytes, and its header needs {declared:,}")
            _require_corners(file, path)


def _is_raster(path: Path) -> bool:
    """A virtual raster may also list bare numbers that only it describes."""
    rasterio = optional("rasterio", "raster", "Reading a raster")
    try:
        rasterio.open(path).close()
    except rasterio.errors.RasterioIOError:
        return False
    return True


def require_whole_netcdf(path: Path) -> None:
    """The netCDF library reads zeros past the end of a file in the classic format."""
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        stream.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # It warns that its map is still open.
            try:
                netcdf_file(stream, mmap=True).close()
                return
            except (ValueError, IndexError, TypeError):
                pass
    raise _cut_short(path, "it holds less than its header describes")
