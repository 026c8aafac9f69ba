"""How a command's files are written."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any

from ..data.atomic import replacing
from ..errors import InputError

_LONGEST_NAME = 100  # bytes: two such must fit in a file's name
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def require_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to replace earlier results or to write where no folder can be."""
    for path in paths:
        if path.is_dir() or (path.exists() and not overwrite):
            mend = "Choose another --out"
            if path.is_file():
                mend += ", or pass --overwrite"
            raise InputError(f"{path} exists already. {mend}.")
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise InputError(
                f"{nearest} is a file, so {path} cannot be written. Choose another --out."
            )


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with a number after any that repeats another, even in another case."""
    wanted, used, unique = list(names), {_folded(name) for name in taken}, []
    reserved = set(map(_folded, wanted))
    for name in wanted:
        if _folded(name) in used:
            numbered = (f"{name}-{number}" for number in count(2))
            name = next(new for new in numbered if _folded(new) not in used | reserved)
        used.add(_folded(name))
        unique.append(name)
    return unique


def _folded(name: str) -> str:
    """As macOS and Windows compare the names of files."""
    return unicodedata.normalize("NFC", name).casefold()


def safe_name(name: str) -> str:
    """A name that any system allows for a file or a folder."""
    name = re.sub(r"[^\w.-]+|^\.+|\.+$", "_", name).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return f"_{name}" if _DEVICE.fullmatch(name) else name


def write(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def write_csv(path: Path, table: Any) -> None:
    text = {name: table[name].map(_inert) for name in table if table[name].dtype.kind not in "fiub"}
    # Quoted, so that no delimiter in users' text can start a cell of its own.
    table = table.assign(**text).rename(columns=_inert)
    write(path, table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC))
