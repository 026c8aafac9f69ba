"""Numba's files of compiled code, made safe against damage, a full disk and other processes."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, override

from numba.core.caching import FunctionCache, IndexDataCacheFile

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CheckedFiles(IndexDataCacheFile):
    """Cache files that each hold a checksum and their own key.

    If either does not match, the function is compiled again. Numba writes its index before the
    data, and reuses the data files' names. So after a failed write, or a race, its index can point
    to the code of another release.
    """

    @override
    def save(self, key: Hashable, data: object) -> None:
        super().save(key, (key, data))

    @override
    def load(self, key: Hashable) -> object:
        entry = super().load(key)
        if entry is None:
            return None
        stored_key, data = entry
        return data if stored_key == key else None

    @override
    def _load_index(self) -> dict[Hashable, str]:
        try:
            return super()._load_index()
        except Exception:  # a damaged pickle can raise anything
            return {}

    @override
    def _save_data(self, name: str, data: object) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(content).digest() + content)

    @override
    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == checksum else None


class _SourceCache(FunctionCache):
    """A cache whose keys include a digest of all the source that a function depends on.

    Numba's own cache watches only the function's own file. It would keep old code after a change to
    a helper in another file.
    """

    def __init__(self, function: Callable[..., object], digest: str) -> None:
        super().__init__(function)
        self._digest = digest
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    @override
    def _index_key(self, signature: Hashable, codegen: Any) -> Hashable:
        return (*super()._index_key(signature, codegen), self._digest)

    @override
    def save_overload(self, signature: Hashable, data: object) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only another compilation
            super().save_overload(signature, data)


def cache_on_disk(dispatcher: Any, digest: str) -> None:
    """Keep a dispatcher's compiled code on disk, until the `digest` of its source changes."""
    with contextlib.suppress(RuntimeError):  # no folder can be written: compile each time
        dispatcher._cache = _SourceCache(dispatcher.py_func, digest)
