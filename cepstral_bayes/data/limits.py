"""Limits on what is accepted, set well above real use, and the check on memory."""

import contextlib
import sys
from pathlib import Path

import psutil

from ..errors import InputError

MAX_CELLS = 25_000_000  # in a grid held in memory; a streamed raster has no limit
# A chunked raster of more cells than this is streamed; a smaller one is simply loaded.
STREAM_ABOVE = 4_000_000
MAX_ORDER = 20
MAX_LEVELS = 5000
MAX_TERMS = 2000  # that a formula expands to
MAX_BASIS = 500  # the degree or df of a polynomial or a spline
MAX_DRAWS = 10_000_000  # in all chains, warm-up included
MAX_REPLICATES = 100_000  # of a study, for each shape
# A bounding box of more than SMALL_BOX cells must have one record for every SPARSEST cells.
SMALL_BOX = 20_000
SPARSEST = 50

# Where a container's limit on memory is written, under versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_STREAM_IT = (
    "Crop or coarsen it. A complete raster of any size can be streamed: pass FieldModel a "
    'chunked xarray object, such as xr.open_zarr(path, chunks="auto").'
)


def available_memory() -> int:
    """Bytes that this process may still take, given the machine, its container and its ulimits."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for limit in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path(limit).read_text()) - used.rss)
    if sys.platform == "linux":
        for kind, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (cap := process.rlimit(kind)[0]) > 0:
                room.append(cap - taken)
    return max(0, int(min(room)))


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse work that would not fit in memory, before it starts."""
    if n_bytes > 2**27 and n_bytes > (room := available_memory()):
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and {room / 1e9:.1f} GB is "
            f"free. {advice}"
        )


def require_cells(shape: tuple[int, ...], what: str, advice: str = _STREAM_IT) -> None:
    """Refuse a grid of too many cells. The usual advice is for a raster that the user gave."""
    cells = float(shape[0]) * shape[1]
    what = f"{what} of {shape[0]:,} x {shape[1]:,} cells"
    if cells > MAX_CELLS:
        raise InputError(
            f"{what} is over the limit of {MAX_CELLS:,}, and would need about "
            f"{cells * 400 / 1e9:,.0f} GB of memory. {advice}"
        )
    require_memory(cells * 100, what, advice)
