"""Refusing a raster file that was cut short, where its reader would make up the lost cells."""

import os
import re
import struct
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ..options import optional
from .gdal_names import bytes_of, is_stored_here, is_within_a_file, listed_files

# GDAL's quick ways of reading a whole image do not notice that the file has ended.
_CAREFUL_READING = {"GDAL_ONE_BIG_READ": "NO", "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO"}
_PCRASTER_HEADER_BYTES = 256
_PCIDSK_BLOCK_BYTES = 512
# These formats report lost cells themselves, and one of their blocks may be slow to read.
_SELF_CHECKING = ("GTiff", "JP2OpenJPEG", "GRIB", "netCDF", "HDF5Image")
_ERDAS_SIGNATURE = b"EHFA_HEADER_TAG\0"
_ERDAS_HEADER = struct.Struct("<8xI")  # where the first entry is
_ERDAS_ENTRY = struct.Struct("<I8xIII96x")  # where its sibling, child and data are; the data's size
_BYTE_ORDERS = {b"II*\0": "<", b"MM\0*": ">", b"II+\0": "<", b"MM\0+": ">"}
# The bytes of one value, by the number of its type in TIFF 6.0 and BigTIFF.
_TIFF_TYPE_BYTES = {
    **dict.fromkeys((1, 2, 6, 7), 1),
    **dict.fromkeys((3, 8), 2),
    **dict.fromkeys((4, 9, 11, 13), 4),
    **dict.fromkeys((5, 10, 12, 16, 17, 18), 8),
}


def _cut_short(name: str, evidence: str) -> InputError:
    return InputError(f"{Path(name).name} is truncated: {evidence}. Copy or download it again.")


def _tiff_holds_its_tags(stream: IO[bytes]) -> bool:
    """False for a TIFF with a directory or a tag past its end. GDAL would read on without them."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    signature = stream.read(4)
    if (order := _BYTE_ORDERS.get(signature)) is None:
        return True
    is_big = b"+" in signature
    pointer = struct.Struct(order + ("Q" if is_big else "I"))
    counter = struct.Struct(order + ("Q" if is_big else "H"))
    entry = struct.Struct(order + ("HHQQ" if is_big else "HHII"))
    stream.seek(pointer.size)
    visited = {0}  # The last directory points to 0.
    try:
        while (start := pointer.unpack(stream.read(pointer.size))[0]) not in visited:
            visited.add(start)
            stream.seek(min(start, size))
            (count,) = counter.unpack(stream.read(counter.size))
            for _, kind, length, place in entry.iter_unpack(
                stream.read(min(count * entry.size, size))
            ):
                value_bytes = length * _TIFF_TYPE_BYTES.get(kind, 0)
                # A short value stands in the entry itself.
                if value_bytes > pointer.size and place + value_bytes > size:
                    return False
    except struct.error:
        return False
    return True


def _erdas_holds_its_tags(stream: IO[bytes]) -> bool:
    """False for an Erdas Imagine file with an entry of its tree of tags past its end."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if stream.read(len(_ERDAS_SIGNATURE)) != _ERDAS_SIGNATURE:
        return True
    visited = {0}
    try:
        stream.seek(*struct.unpack("<I", stream.read(4)))
        waiting = list(_ERDAS_HEADER.unpack(stream.read(_ERDAS_HEADER.size)))
        while waiting:
            if (start := waiting.pop()) in visited:
                continue
            visited.add(start)
            stream.seek(start)
            sibling, child, place, length = _ERDAS_ENTRY.unpack(stream.read(_ERDAS_ENTRY.size))
            if place and place + length > size:
                return False
            waiting += [sibling, child]
    except struct.error:
        return False
    return True


def _require_whole_tags(name: str) -> None:
    """Refuse a file that has lost tags.

    A raster's scale, CRS and mask may be stored after its cells, or in files beside it.
    """
    for part in (name, f"{name}.msk") if Path(f"{name}.msk").is_file() else (name,):
        with bytes_of(part) as stream:
            if not (_tiff_holds_its_tags(stream) and _erdas_holds_its_tags(stream)):
                raise _cut_short(part, "it has lost tags, which may hold its scale, CRS or mask")
    described = Path(f"{name}.aux.xml")
    if described.is_file():
        text = described.read_bytes()
        if b"<PAMDataset" in text and not re.search(rb"</PAMDataset>|<PAMDataset\s*/>", text):
            raise _cut_short(described.name, "it has lost tags, which may hold a scale or a CRS")


def _declared_bytes(file: Any, name: str) -> int:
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
    with bytes_of(name) as stream:
        start = stream.read(32)
    if file.driver == "PCIDSK":
        return int(start[16:32]) * _PCIDSK_BLOCK_BYTES
    page_bytes = int.from_bytes(start[16:18])  # A GeoPackage is an SQLite database.
    if page_bytes == 1:  # SQLite's code for its largest pages
        page_bytes = 2**16
    return page_bytes * int.from_bytes(start[28:32])


def _require_corners(file: Any, name: str) -> None:
    """Refuse a file whose last cells cannot be read.

    Whatever the order of its rows and bands, a file ends with one of the cells that are tried.
    """
    rasterio = optional("rasterio", "raster", "Reading a raster")
    try:
        for band in {1, file.count}:
            for row in (0, file.height - 1):
                file.read(band, window=((row, row + 1), (file.width - 1, file.width)))
    except rasterio.errors.RasterioIOError:
        raise _cut_short(name, "its last cells cannot be read") from None


def require_whole_raster(name: str, checked: frozenset[str] = frozenset()) -> None:
    """Refuse a truncated raster, given its path or another name that GDAL opens.

    The files behind a virtual raster are checked too, except those already `checked`.
    """
    rasterio = optional("rasterio", "raster", "Reading a raster")
    with warnings.catch_warnings(), rasterio.Env(**_CAREFUL_READING):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(name) as file:
            if file.driver == "VRT":
                for part in set(file.files[1:]) - checked - {name}:
                    # It may also list bare numbers that only it describes.
                    if (Path(part).is_file() or is_within_a_file(part)) and listed_files(part):
                        require_whole_raster(part, checked | {name})
                return
            # A name such as NETCDF:sea.nc:land is that of a part of the file.
            stored = next(filter(is_stored_here, [*file.files[:1], name]), None)
            if stored is None:
                return
            _require_whole_tags(stored)
            if file.driver == "netCDF":
                require_whole_netcdf(stored)
            if file.driver in _SELF_CHECKING or not file.count:
                return
            with bytes_of(stored) as stream:
                size = stream.seek(0, os.SEEK_END)
            if size < (declared := _declared_bytes(file, stored)):
                raise _cut_short(
                    stored, f"it has {size:,} bytes, and its header needs {declared:,}"
                )
            _require_corners(file, stored)


def require_whole_netcdf(name: str) -> None:
    """Refuse a truncated netCDF file of the classic format, whose lost part would read as zeros."""
    from scipy.io import netcdf_file

    with bytes_of(name) as stream:
        if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        stream.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # It warns that its map is still open.
            try:
                netcdf_file(stream, mmap=Path(name).is_file()).close()
                return
            except (ValueError, IndexError, TypeError):
                pass
    raise _cut_short(name, "it holds less than its header describes")
