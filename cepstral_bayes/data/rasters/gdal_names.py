"""GDAL's names for a raster inside a local archive or file, and the files that lie behind them."""

import gzip
import re
import tarfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, NamedTuple, cast

_WITHIN_A_FILE = re.compile(r"/vsi(zip|gzip|tar)/|(NETCDF|HDF\w+|GPKG|GTIFF_DIR):", re.IGNORECASE)
_REMOTE = re.compile(r"(https?|ftp|s3|gs)://|/vsi(?!zip|gzip|tar)", re.IGNORECASE)
_ARCHIVED = re.compile(r"/vsi(?P<kind>zip|gzip|tar)/(?P<inner>.+)")


class _Member(NamedTuple):
    """A file inside a local zip, gzip or tar archive."""

    kind: str
    archive: Path
    name: str  # empty if the archive holds only this one


def is_within_a_file(name: str) -> bool:
    """Whether this is GDAL's name for a raster inside a local archive or file."""
    return bool(_WITHIN_A_FILE.match(name)) and not _REMOTE.search(name)


def _member(name: str) -> _Member | None:
    if not (match := _ARCHIVED.match(name)):
        return None
    inner = Path(re.sub(r"^\{(.*?)\}", r"\1", match["inner"]))
    for archive in (inner, *inner.parents):
        if archive.is_file():
            within = "" if archive == inner else inner.relative_to(archive).as_posix()
            return _Member(match["kind"], archive, within)
    return None


def is_stored_here(name: str) -> bool:
    """Whether it names a local file, or a member of a local archive."""
    return Path(name).is_file() or _member(name) is not None


@contextmanager
def bytes_of(name: str) -> Iterator[IO[bytes]]:
    """Open a local file, or a member of a local archive, to read its bytes."""
    member = _member(name)
    if member is None:
        with Path(name).open("rb") as file:
            yield file
    elif member.kind == "gzip":
        with gzip.open(member.archive) as unpacked:
            yield cast(IO[bytes], unpacked)
    elif member.kind == "zip":
        with zipfile.ZipFile(member.archive) as zipped:
            entries = {_tidy(e.filename): e for e in zipped.infolist() if not e.is_dir()}
            with zipped.open(entries[member.name or next(iter(entries))]) as stream:
                yield stream
    else:
        with tarfile.open(member.archive) as tar:
            parts = {_tidy(part.name): part for part in tar if part.isfile()}
            yield cast(IO[bytes], tar.extractfile(parts[member.name or next(iter(parts))]))


def _tidy(member: str) -> str:
    """A member's name as GDAL spells it, without a leading "./" or Windows's backslashes."""
    return Path(member.replace("\\", "/")).as_posix()


def listed_files(name: str) -> list[str] | None:
    """The files that GDAL reads for a local raster, the main one first. None if it is not one."""
    if _REMOTE.search(name) or not find_spec("rasterio"):
        return None
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(name) as file:
                return list(file.files)
        except rasterio.errors.RasterioIOError:
            return None


def files_behind(name: str) -> set[Path]:
    """Every file that is read for a raster, through any number of virtual rasters."""
    seen = {name}
    waiting = [name]
    while waiting:
        found = set(listed_files(waiting.pop()) or ()) - seen
        seen |= found
        waiting += [part for part in found if part.lower().endswith(".vrt") or ":" in part]
    return {Path(part) for part in seen if Path(part).exists()}
