"""How a command's files are written."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import pandas as pd

from ..data.output.atomic import require_free
from ..errors import InputError

_LONGEST_NAME = 100  # bytes: two such must fit in a file's name
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def require_free_files(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to replace earlier results or to write where no file can be."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} exists already, and is a folder. Choose another --out.")
        require_free(path, overwrite)


def require_apart(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Refuse to write over what the command reads. --overwrite is meant for earlier results."""
    read = [path for path in inputs if path is not None and path.exists()]
    for output in outputs:
        if output.exists() and any(map(output.samefile, read)):
            raise InputError(f"{output} is an input of this command. Choose another --out.")


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with a number after any that repeats another, even in another case."""
    wanted = list(names)
    used = {_folded(name) for name in taken}
    unique = []
    reserved = set(map(_folded, wanted))
    for name in wanted:
        if _folded(name) in used:
            numbered = (f"{name}-{number}" for number in count(2))
            name = next(new for new in numbered if _folded(new) not in used | reserved)
        used.add(_folded(name))
        unique.append(name)
    return unique


def _folded(name: str) -> str:
    """Normalise a name in the way that macOS and Windows do when they compare file names."""
    return unicodedata.normalize("NFC", name).casefold()


def safe_name(name: str) -> str:
    """A name that any system allows for a file or a folder."""
    name = re.sub(r"[^\w.-]+|^\.+|\.+$", "_", name).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return f"_{name}" if _DEVICE.fullmatch(name) else name


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def as_csv(table: pd.DataFrame) -> bytes:
    """Encode a table as CSV in which no user's text can act as a spreadsheet formula."""
    text = {name: table[name].map(_inert) for name in table if table[name].dtype.kind not in "fiub"}
    # Quoted, so that no delimiter in users' text can start a cell of its own.
    table = table.assign(**text).rename(columns=_inert)
    return table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode(errors="replace")
