"""The one writer of every output. A kill or a full disk leaves earlier files whole.

An output is drafted in a hidden folder beside its target. It gets its name only after it is closed,
checked and flushed to the disk.
"""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from ...errors import InputError

# A lock is held only while a file is renamed. One that lasts this long has lost its owner.
_LOCK_SECONDS = 5.0
_BYTES_AT_ONCE = 2**22


class WriteError(OSError):
    """An output could not be written. The message names it, and gives the system's reason."""

    def __str__(self) -> str:
        return f"Could not write {self.filename} ({self.strerror})"


class _Draft(NamedTuple):
    """A finished file, and the name that it is waiting to be given."""

    path: Path
    target: Path  # with links followed
    shown: Path  # the target as the user named it
    overwrite: bool


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a name that is taken, or that lies where no folder can be made."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a device or a pipe, and not a file. Choose another name.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another name, or pass overwrite=True (--overwrite)."
        )
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {path} cannot be written. Choose another name.")


def require_same(whole: bool) -> None:
    """Raise an OSError unless `whole`, which says that a draft read back as it was written."""
    if not whole:
        raise OSError(errno.EIO, "it did not read back as it was written; the disk may be full")


class Drafts:
    """Outputs that belong together. None gets its name unless all of them are whole."""

    def __init__(self) -> None:
        self._drafts: list[_Draft] = []
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if kind is None:
                self._name_all()

    @contextmanager
    def draft(self, path: Path, overwrite: bool) -> Iterator[Path]:
        """Yield the path of a draft of `path`. The block writes, closes and checks it."""
        require_free(path, overwrite)
        target = Path(os.path.realpath(path))
        with _failure_named(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            remove_abandoned_drafts(target.parent)
            folder = target.with_name(f".{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.part")
            folder.mkdir()
            self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            draft = folder / target.name
            yield draft
            _flush(draft)
        self._drafts.append(_Draft(draft, target, path, overwrite))

    def write_bytes(self, path: Path, content: bytes, overwrite: bool) -> None:
        with self.draft(path, overwrite) as draft:
            draft.write_bytes(content)
            require_same(_holds(draft, content))

    def adopt(self, file: Path, path: Path) -> None:
        """Let a finished `file` replace `path` when the drafts get their names.

        If a draft fails, the file stays where it is.
        """
        self._drafts.append(_Draft(file, Path(os.path.realpath(path)), path, overwrite=True))

    def _name_all(self) -> None:
        # Locks are taken in one order, so that two writers never wait for each other.
        for draft in sorted(self._drafts, key=lambda draft: draft.target):
            with _failure_named(draft.shown):
                self._cleanup.enter_context(_locked(draft.target))
            require_free(draft.shown, draft.overwrite)
        for draft in self._drafts:
            with _failure_named(draft.shown):
                _rename(draft.path, draft.target)


def write_bytes(path: Path, content: bytes, overwrite: bool) -> None:
    """Write one file. Of two writers to one new name, one is refused, unless it may overwrite."""
    with Drafts() as drafts:
        drafts.write_bytes(path, content, overwrite)


@contextmanager
def _failure_named(path: Path) -> Iterator[None]:
    """Turn an OSError into a WriteError that names the output, and not its draft."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from error


def _holds(path: Path, content: bytes) -> bool:
    with path.open("rb") as file:
        for start in range(0, len(content), _BYTES_AT_ONCE):
            if file.read(_BYTES_AT_ONCE) != content[start : start + _BYTES_AT_ONCE]:
                return False
        return not file.read(1)


def _flush(draft: Path) -> None:
    """Force a draft onto the disk. A network disk or a quota may report being full only now."""
    for path in [draft, *draft.rglob("*")]:
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _machine() -> str:
    """The part of a draft's name that identifies this machine.

    The name also holds the id of the process. Together they tell when a draft is abandoned.
    """
    return f"cepstral-bayes-{zlib.crc32(socket.gethostname().encode()):08x}"


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts that killed processes have left in a folder."""
    pattern = re.compile(rf"\.{_machine()}-(\d+)-[0-9a-f]{{8}}\.part")
    # A folder may let us write in it, and not list it.
    with suppress(PermissionError, FileNotFoundError):
        for match in map(pattern.fullmatch, os.listdir(folder)):
            if match and not psutil.pid_exists(int(match[1])):
                shutil.rmtree(folder / match[0], ignore_errors=True)


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """Keep other writers from this name, without hard links or the system's file locks."""
    # The target's own name may be too long to add to.
    lock = target.with_name(f".cepstral-bayes-{zlib.crc32(os.fsencode(target.name)):08x}.lock")
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            time.sleep(0.01)
            if time.monotonic() > deadline:
                lock.unlink(missing_ok=True)
                deadline = time.monotonic() + _LOCK_SECONDS
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


def _rename(draft: Path, target: Path) -> None:
    """Give a draft its final name, in place of any earlier file or folder."""
    if draft.is_file() and target.is_file():
        with suppress(OSError):  # Some disks keep no permissions.
            shutil.copymode(target, draft)
    if not (draft.is_dir() and target.exists()):
        os.replace(draft, target)
        return
    # A folder cannot replace another in one step. A kill between the steps leaves the earlier one
    # whole, under a name that the user can see.
    earlier = target.with_name(f"{target.name}.{secrets.token_hex(4)}.old")
    os.replace(target, earlier)
    try:
        os.replace(draft, target)
    except BaseException:
        os.rename(earlier, target)
        raise
    os.rename(earlier, draft)  # It is removed with the draft's folder.
