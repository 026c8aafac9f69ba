"""Files beside a raster that GDAL trusts over it: overviews, a mask, statistics and placement."""

import os
import shutil
from itertools import count
from pathlib import Path

from ...errors import DataWarning, warn
from .atomic import Drafts

_SUFFIXES = (".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux.xml", ".aux")
_TIFF = (".tif", ".tiff")


def _named_after(path: Path) -> list[Path]:
    spellings = [spelling for suffix in _SUFFIXES for spelling in (suffix, suffix.upper())]
    return [path.with_name(path.name + spelling) for spelling in spellings]


def _world_files(path: Path) -> list[Path]:
    """The world files that may place this TIFF.

    They share only its stem, so none is returned if another TIFF has that stem and may own them.
    """
    if path.suffix.lower() not in _TIFF:
        return []
    others = [path.with_suffix(suffix) for suffix in (*_TIFF, ".TIF", ".TIFF")]
    if any(other.exists() and not other.samefile(path) for other in others):
        return []
    return [path.with_suffix(suffix) for suffix in (".tfw", f"{path.suffix}w")]


def _erdas_overviews(path: Path) -> list[Path]:
    """The Erdas file of overviews, if one has this raster's stem and names this raster inside."""
    erdas = path.with_suffix(".aux")
    if not erdas.is_file():
        return []
    with erdas.open("rb") as file:
        start = file.read(2**20)
    is_ours = start.startswith(b"EHFA_HEADER_TAG") and os.fsencode(path.name) in start
    return [erdas] if is_ours else []


def spare_name(path: Path) -> Path:
    """The first of name.old, name.old2 and so on that is free."""
    names = (f"{path.name}.old{number if number > 1 else ''}" for number in count(1))
    return next(new for new in map(path.with_name, names) if not new.exists())


def set_sidecars_aside(path: Path, own_notes: bytes | None) -> None:
    """Keep GDAL from applying an earlier raster's sidecars to the new one at `path`.

    They may be a person's work, so they are renamed and never removed. One that holds just the new
    raster's `own_notes` stays.
    """
    renamed = []
    for sidecar in [*_named_after(path), *_erdas_overviews(path), *_world_files(path)]:
        if not os.path.isfile(sidecar):
            continue
        if sidecar.name == f"{path.name}.aux.xml" and sidecar.read_bytes() == own_notes:
            continue
        kept = spare_name(sidecar)
        sidecar.rename(kept)
        renamed.append(f"{sidecar.name} is now {kept.name}")
    if renamed:
        warn(
            f"GDAL would apply an earlier raster's files to the new {path}, so they were renamed: "
            f"{', '.join(renamed)}. Delete those that you do not need.",
            DataWarning,
        )


def keep_a_copy(path: Path) -> Path:
    """Copy a file or a store that is about to be replaced to a spare name, and return that name."""
    kept = spare_name(path)
    with Drafts() as drafts, drafts.draft(kept, overwrite=False) as draft:
        if path.is_dir():
            shutil.copytree(path, draft)
        else:
            shutil.copyfile(path, draft)
    return kept
