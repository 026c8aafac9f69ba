"""The options of a reader, and its notes on the decisions that it took."""

import importlib
import shlex
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import DataWarning, InputError, require_count, warn, warn_of_no_effect
from .tables.labels import site_columns

_CHOOSING = ("band", "variable", "row", "col", "site", "no_data")
CHOICES = {
    "layout": ("table", "matrix"),
    "labels": ("none", "rows", "cols", "both"),
    "decimal": (".", ","),
    "empty_rows": ("skip", "gaps"),
}


@dataclass
class Options:
    """The arguments of `read`, which describes them.

    `close_alleys` numbers the occupied rows and columns consecutively, whatever lies between them.
    `notes` collects the reader's decisions, which become `attrs["read_as"]`.
    """

    row: str | None = None
    col: str | None = None
    site: Any = None  # __post_init__ makes this a tuple of names.
    layout: str | None = None
    labels: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    no_data: Any = None
    empty_rows: str | None = None
    sheet: str | int | None = None
    band: int | None = None
    variable: str | None = None
    header: int | None = None
    keep: Any = None  # __post_init__ makes this a tuple of texts.
    close_alleys: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{name} must be one of {allowed}; got {getattr(self, name)!r}.")
        self.site = site_columns(self.site)
        if self.header is not None:
            require_count("header", self.header, 1)
        kept = [self.keep] if isinstance(self.keep, str) else self.keep or ()
        self.keep = tuple(str(text).strip() for text in kept)
        if self.no_data is not None:
            many = isinstance(self.no_data, list | tuple | set | np.ndarray)
            self.no_data = [
                str(value).strip() for value in (self.no_data if many else [self.no_data])
            ]
        if both := set(self.keep) & set(self.no_data or ()):
            raise InputError(f"{min(both)!r} is in both no_data and keep. Leave it out of one.")

    def refuse(self, unusable: Collection[str], what: str) -> None:
        """Object to any of the `unusable` options that was given for this kind of file.

        An option that chooses a part of the data, such as a band, is refused. An option that only
        says how another kind of file is written changes nothing, so it draws a warning.
        """
        for name in unusable:
            value = getattr(self, name)
            if value is None or value is False or value == ():
                continue
            argument = f"{name} (--{name.replace('_', '-')})"
            if name in _CHOOSING:
                raise InputError(f"{argument} does not apply to {what}. Leave it out.")
            warn_of_no_effect(argument, f"it does not apply to {what}")

    def refuse_all_but(self, usable: Collection[str], what: str) -> None:
        self.refuse(
            [option.name for option in fields(self) if option.name not in (*usable, "notes")], what
        )

    def note(self, decision: str) -> None:
        """Record a decision of the reader, once."""
        if decision not in self.notes:
            self.notes.append(decision)

    def warn(self, message: str) -> None:
        """Warn the user, and record the warning among the notes."""
        self.notes.append(message)
        warn(message, DataWarning)


def option(name: str, value: object) -> str:
    """Spell an option for a message, both as in Python and as on the command line."""
    # A hash begins a shell's comment only at the start of a word.
    quoted = value if value == "#" else shlex.quote(str(value))
    return f"{name}={value!r} (--{name.replace('_', '-')}={quoted})"


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library that only some users need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. Install it with: pip install "cepstral-bayes[{extra}]"'
        ) from None
