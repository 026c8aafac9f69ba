"""Files for HDF5 and GDAL to write through.

Neither library copes with a write that fails. HDF5 crashes, and GDAL prints a line and carries on.
So they never see a failure: it is noted, they close the file in peace, and then it is raised.
"""

import io
import os
from collections.abc import Buffer
from typing import Self

# After a failure, what a library writes is kept in memory, as it may read it again. Past the first
# limit only small pieces are kept: those are its indices and headers.
_MOST_KEPT = 2**26
_SMALL_PIECE = 2**16


class Shield:
    """Opens files whose writes seem never to fail. On leaving, it raises the first that did."""

    def __init__(self) -> None:
        self.failure: OSError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.raise_failure()

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def open(self, path: str | os.PathLike[str], mode: str = "rb") -> io.FileIO:
        mode = mode.replace("t", "")
        if mode.startswith("r") and "+" not in mode:
            return io.FileIO(path)
        try:
            return _ShieldedFile(path, f"{mode[0]}+", self)
        except OSError as error:
            if mode.startswith("w"):
                self.failure = self.failure or error
            raise


class _ShieldedFile(io.FileIO):
    """A file that reports a failed write to its `Shield`, and then goes on in memory."""

    def __init__(self, path: str | os.PathLike[str], mode: str, shield: Shield) -> None:
        self._shield = shield
        self._unwritten: list[tuple[int, bytes]] = []  # (position, content) of each piece
        self._kept = 0
        super().__init__(path, mode)
        self._size = os.fstat(self.fileno()).st_size

    def write(self, content: Buffer, /) -> int:
        piece = memoryview(content).cast("B")
        start = self.tell()
        written = 0
        while self._shield.failure is None and written < len(piece):
            try:
                written += super().write(piece[written:])
            except OSError as error:
                self._shield.failure = error
        if written < len(piece) and (self._kept < _MOST_KEPT or len(piece) < _SMALL_PIECE):
            self._unwritten.append((start, piece.tobytes()))
            self._kept += len(piece)
        self._size = max(self._size, self.seek(start + len(piece)))
        return len(piece)

    def read(self, size: int | None = -1, /) -> bytes:
        if self._shield.failure is None:
            return super().read(size)
        start = self.tell()
        stop = self._size if size is None or size < 0 else min(self._size, start + size)
        stop = max(start, stop)
        content = bytearray(super().read(stop - start).ljust(stop - start, b"\0"))
        for position, piece in self._unwritten:
            first = max(start, position)
            last = min(stop, position + len(piece))
            if first < last:
                content[first - start : last - start] = piece[first - position : last - position]
        self.seek(stop)
        return bytes(content)

    def readinto(self, buffer: Buffer, /) -> int:
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_END:
            return super().seek(self._size + offset)
        return super().seek(offset, whence)

    def truncate(self, size: int | None = None, /) -> int:
        self._size = self.tell() if size is None else size
        try:
            super().truncate(self._size)
        except OSError as error:
            self._shield.failure = self._shield.failure or error
        return self._size

    def close(self) -> None:
        try:
            super().close()
        except OSError as error:
            self._shield.failure = self._shield.failure or error
