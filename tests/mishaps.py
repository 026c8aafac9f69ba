"""What befalls files: a disk that fills, and damage."""

import resource
from contextlib import contextmanager

import numpy as np

KINDS_OF_DAMAGE = ("cut short", "zeroed", "one bit", "header", "end")


@contextmanager
def disk_full_after(size):
    """No file may grow past this many bytes. A write then fails as it does on a full disk."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


def damages(content, count=200):
    """Seeded damaged copies of a file's content. Each differs from it."""
    rng = np.random.default_rng(0)
    for number in range(count):
        kind = KINDS_OF_DAMAGE[number % len(KINDS_OF_DAMAGE)]
        damaged = bytearray(content)
        while damaged == content:
            at = int(
                rng.integers(min(len(content), 100) if kind in ("header", "end") else len(content))
            )
            if kind == "end":
                at = len(content) - 1 - at
            if kind == "cut short":
                del damaged[at:]
            elif kind == "zeroed":
                damaged[at : at + 512] = bytes(len(damaged[at : at + 512]))
            else:
                damaged[at] ^= 1 << int(rng.integers(8))
        yield bytes(damaged)


def contents(folder):
    """Every file under a folder, hidden ones too."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
