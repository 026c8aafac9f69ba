"""Files beside a raster that GDAL trusts over it: overviews, a mask, statistics and placement."""

import os
import re
from itertools import count
from pathlib import Path

from ..errors import DataWarning, warn

_OVERVIEWS = (".ovr", ".ovr.aux.xml", ".msk.ovr")
_OTHERS = (".aux.xml", ".msk", ".aux")
_TIFF = (".tif", ".tiff")
# What GDAL notes of a raster by itself: its statistics, and a CRS that the tags cannot hold.
_GDALS_OWN_NOTES = re.compile(
    r'<MDI key="STATISTICS_\w+">[^<]*</MDI>|<Histograms>.*?</Histograms>|<SRS[^>]*>[^<]*</SRS>'
    r"|</?(PAMDataset|PAMRasterBand|Metadata)\b[^>]*>|\s",
    re.DOTALL,
)


def _named_after(path: Path, suffixes: tuple[str, ...]) -> list[Path]:
    spellings = [spelling for suffix in suffixes for spelling in (suffix, suffix.upper())]
    return [path.with_name(path.name + spelling) for spelling in spellings]


def _world_files(path: Path) -> list[Path]:
    """They go by the stem, so another TIFF of that stem may be their owner."""
    if path.suffix.lower() not in _TIFF:
        return []
    others = [path.with_suffix(suffix) for suffix in (*_TIFF, ".TIF", ".TIFF")]
    if any(other.exists() and not other.samefile(path) for other in others):
        return []
    return [path.with_suffix(suffix) for suffix in (".tfw", f"{path.suffix}w")]


def _erdas_overviews(path: Path) -> list[Path]:
    """They go by the stem too, but they name their raster."""
    erdas = path.with_suffix(".aux")
    if not erdas.is_file():
        return []
    with erdas.open("rb") as file:
        start = file.read(2**20)
    is_ours = start.startswith(b"EHFA_HEADER_TAG") and os.fsencode(path.name) in start
    return [erdas] if is_ours else []


def _holds_only_gdals_notes(sidecar: Path) -> bool:
    is_notes = sidecar.name.lower().endswith(".aux.xml")
    return is_notes and not _GDALS_OWN_NOTES.sub("", sidecar.read_text(errors="replace"))


def clear_sidecars(path: Path, replaced: bool) -> None:
    """Keep GDAL from applying an earlier raster's sidecars to the new one at `path`.

    What GDAL derived from a raster that was replaced goes with it. Anything else may be a person's
    work, so it is renamed.
    """
    overviews = [*_named_after(path, _OVERVIEWS), *_erdas_overviews(path)]
    for sidecar in [*overviews, *_named_after(path, _OTHERS), *_world_files(path)]:
        if not os.path.isfile(sidecar):
            continue
        if replaced and (sidecar in overviews or _holds_only_gdals_notes(sidecar)):
            sidecar.unlink()
            continue
        names = (f"{sidecar.name}.old{number if number > 1 else ''}" for number in count(1))
        kept = next(new for new in map(sidecar.with_name, names) if not new.exists())
        sidecar.rename(kept)
        warn(
            f"{sidecar} is of an earlier raster, and GDAL would apply it to the new {path.name}. "
            f"It is kept as {kept.name}.",
            DataWarning,
        )
