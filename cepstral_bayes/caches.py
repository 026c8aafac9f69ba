"""Letting PyTensor work where its cache folder cannot be written, or holds damaged files."""

import atexit
import contextlib
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path


def ensure_writable() -> None:
    """Give PyTensor a temporary folder, unless it has a usable one or was told of another."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    usual = Path(os.path.expanduser("~/.pytensor"))
    told = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(f"{usual}rc")
    if told or "pytensor" in sys.modules or sys.platform == "win32":
        return
    try:
        usual.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        folder = tempfile.mkdtemp(prefix="cepstral_bayes_")
        owner = os.getpid()
        atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}".rstrip(",")


def discard_truncated(folder: Path) -> None:
    """Remove Numba's cache files that were cut short, for example by a loss of power."""
    for path in folder.rglob("*.nb[ci]"):
        with contextlib.suppress(OSError):
            if not path.read_bytes().endswith(pickle.STOP):
                path.unlink()
