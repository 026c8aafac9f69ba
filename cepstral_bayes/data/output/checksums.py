"""A checksum at the end of a file. HDF5 and zip readers ignore what follows their own content."""

import hashlib
import os
from typing import BinaryIO

_MARKER = b"\ncepstral_bayes sha256 "
LENGTH = len(_MARKER) + 64
_BYTES_AT_ONCE = 2**22


def _checksum_of(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _BYTES_AT_ONCE):
        digest.update(file.read(min(_BYTES_AT_ONCE, length - start)))
    return _MARKER + digest.hexdigest().encode()


def append_checksum(file: BinaryIO) -> None:
    checksum = _checksum_of(file, file.seek(0, os.SEEK_END))
    file.write(checksum)


def is_intact(file: BinaryIO) -> bool:
    """Whether the file ends in the checksum of all that comes before."""
    length = file.seek(0, os.SEEK_END) - LENGTH
    return length >= 0 and _checksum_of(file, length) == file.read()


def ends_in_checksum(file: BinaryIO) -> bool:
    """Whether the file has a checksum, be it right or wrong."""
    file.seek(max(file.seek(0, os.SEEK_END) - LENGTH, 0))
    return file.read().startswith(_MARKER)
