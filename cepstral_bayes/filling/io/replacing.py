"""Keeping a fill from destroying what it reads. `overwrite` is meant for earlier results."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...data.output.sidecars import keep_a_copy
from ...data.rasters.conventions import without_bounds
from ...data.rasters.files import open_stack
from ...data.rasters.gdal_names import files_behind
from ...data.reading import RASTERS, damage_named, is_store, kind_of
from ...errors import DataWarning, InputError, warn


def is_a_fill(path: Path) -> bool:
    """Whether a file is the result of an earlier fill, which records its random seed."""
    kind = kind_of(path)
    if kind not in RASTERS:
        return False
    with damage_named(path, kind), open_stack(path, kind) as data:
        return any("random_seed" in holder.attrs for holder in (data, *data.values()))


def _is_same(source: object, out: Path) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    return path.exists() and out.exists() and path.samefile(out)


def require_unread(out: Path, sources: Iterable[object], argument: str = "output") -> None:
    """Refuse an output that is one of the sources, or a file that GDAL reads for one of them."""
    for source in sources if out.exists() else ():
        if not isinstance(source, str | os.PathLike):
            continue
        behind = files_behind(os.path.expanduser(source))
        if any(_is_same(part, out) for part in (source, *behind)):
            through = "" if _is_same(source, out) else f", through {source}"
            raise InputError(
                f"{out} is an input of this fill{through}, and would be lost. Choose another "
                f"{argument}."
            )


def _require_no_scene(out: Path, folder: object) -> None:
    """Refuse an output that is a raster in the input folder, unless it is an earlier fill.

    The stack of a folder leaves out the output, so a real scene would be skipped and then lost.
    """
    if not (out.exists() and _is_same(folder, out.parent)) or is_store(out.parent):
        return
    if kind_of(out) in RASTERS and not is_a_fill(out):
        raise InputError(
            f"{out} is one of the rasters in the folder {folder}, and would be lost. Choose "
            "another output; or, if it is no input, delete it first."
        )


def replaces_its_image(
    out: Path, data: object, files: list[Path] | None, others: Sequence[object]
) -> bool:
    """Whether the output is the one input image. An output that is any other input is refused."""
    require_unread(out, others)
    if files and len(files) == 1 and _is_same(files[0], out):
        return True
    if files:
        require_unread(out, files)
        _require_no_scene(out, data)
    elif _is_same(data, out):
        return True
    else:
        require_unread(out, [data])
    return False


def _has_groups(path: Path) -> bool:
    """Whether a netCDF file has groups below its root, which a fill does not read."""
    import h5py

    if not h5py.is_hdf5(path):
        return False
    with path.open("rb") as raw, h5py.File(raw) as file:
        return any(isinstance(member, h5py.Group) for member in file.values())


def _has_other_variables(path: Path) -> bool:
    kind = kind_of(path)
    if kind not in RASTERS:
        return True
    with damage_named(path, kind):
        with open_stack(path, kind) as data:
            count = sum(values.ndim > 0 for values in without_bounds(data).values())
        return count > 1 or (kind == "netCDF" and _has_groups(path))


def keep_what_a_fill_lacks(path: Path, is_partial: bool) -> None:
    """Before a file is replaced by its own fill, copy it if it holds more than the fill will."""
    if not (is_partial or _has_other_variables(path)):
        return
    kept = keep_a_copy(path)
    warn(
        f"The fill that replaces {path} may hold only a part of it, so the original is "
        f"kept as {kept.name}. Delete that if you do not need it.",
        DataWarning,
    )
