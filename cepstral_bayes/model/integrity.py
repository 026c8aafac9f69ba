"""Checking a saved fit before HDF5 reads it, since damage can make HDF5 crash or loop for ever."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO

import psutil
import xarray as xr

from ..data.output.checksums import ends_in_checksum, is_intact
from ..errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# For each version of HDF5's superblock: the byte that gives an address's size, and the byte where
# the addresses start. The third address is that of the file's end.
_SUPERBLOCKS = {0: (13, 24), 1: (13, 28), 2: (9, 12), 3: (9, 12)}

# A trial reading that takes more processor time than this is in a loop.
_TRIAL_SECONDS = 4.0
_TRIAL_BYTES_A_SECOND = 2e7
_TRIAL = """
import sys
import h5py

def read(name, item):
    dict(item.attrs)
    if isinstance(item, h5py.Dataset) and (item.chunks or item.dtype.hasobject):
        item[()]

print("started", flush=True)
with h5py.File(sys.argv[1], locking=False) as file:
    read("/", file)
    file.visititems(read)
"""


def read_verified(path: Path) -> tuple[xr.DataTree, bool]:
    """The file's content, and whether a checksum vouches for it. A damaged file is refused."""
    with path.open("rb") as file:
        verified = is_intact(file)
        if not verified:
            _require_no_checksum(file, path)
            _require_readable(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            return opened.load(), verified
    except MemoryError:
        raise
    except Exception as error:  # The libraries raise errors of every kind on a damaged file.
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, sign: str) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not netCDF ({sign}). Restore it from a copy, or fit "
        "again."
    )


def _require_no_checksum(file: BinaryIO, path: Path) -> None:
    """Refuse a file that failed verification, unless it plainly never had a checksum.

    A file without a checksum ends exactly where its header says. So a damaged checksum cannot be
    mistaken for an absent one.
    """
    if ends_in_checksum(file):
        raise _damaged(path, "its checksum does not match its content")
    file.seek(0)
    header = file.read(64)
    if len(header) < 64 or not header.startswith(_SIGNATURE) or header[8] not in _SUPERBLOCKS:
        raise _damaged(path, "it does not start as a netCDF-4 file does")
    size_at, addresses_at = _SUPERBLOCKS[header[8]]
    width = header[size_at]
    start = addresses_at + 2 * width
    declared = int.from_bytes(header[start : start + width], "little")
    actual = file.seek(0, os.SEEK_END)
    if actual < declared:
        raise _damaged(path, f"it has {actual:,} bytes of {declared:,}")
    if actual > declared:
        raise _damaged(path, "its checksum is broken")


def _require_readable(path: Path) -> None:
    """Read the file's structure in a process of its own, which may crash or be stopped."""
    allowed = _TRIAL_SECONDS + path.stat().st_size / _TRIAL_BYTES_A_SECOND
    command = [sys.executable, "-P", "-c", _TRIAL, str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as trial:
        try:
            if not (trial.stdout and trial.stdout.readline()):
                return  # A second Python cannot import h5py here. That says nothing of the file.
            allowed += _processor_seconds(trial.pid)
            while trial.poll() is None and _processor_seconds(trial.pid) < allowed:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    trial.wait(0.1)
            code = trial.poll()
        finally:
            trial.kill()
    if code != 0:
        raise _damaged(path, "HDF5 cannot read it" if code else "HDF5 never ends reading it")


def _processor_seconds(pid: int) -> float:
    """The processor time that a process and its children have used.

    Children count because on Windows a virtual environment's Python is only a launcher.
    """
    try:
        process = psutil.Process(pid)
        return sum(sum(one.cpu_times()[:2]) for one in (process, *process.children()))
    except psutil.NoSuchProcess:
        return 0.0
