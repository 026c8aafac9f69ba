"""Arguments and argument types that several commands share."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

READER_OPTIONS: dict[str, dict[str, Any]] = {
    "row": {"metavar": "NAME", "help": "the column of row coordinates (default: found by name)"},
    "col": {"metavar": "NAME", "help": "the column of column coordinates (default: found by name)"},
    "site": {
        "metavar": "NAME",
        "action": "append",
        "help": "a column that separates sites or years; may be repeated",
    },
    "layout": {"choices": ["table", "matrix"], "help": "a record a line, or the grid itself"},
    "labels": {"choices": ["none", "rows", "cols", "both"], "help": "which labels a matrix has"},
    "header": {"type": int, "metavar": "LINE", "help": "the line of the column names, from 1"},
    "delimiter": {"metavar": "CHAR", "help": "one character, tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "no_data": {
        "metavar": "VALUE",
        "action": "append",
        "help": "a value that means a gap, as in --no-data=-9999, or in one column of a "
        "table, as in --no-data yield=0; may be repeated",
    },
    "keep": {
        "metavar": "TEXT",
        "action": "append",
        "help": "a text that is a name and not a gap, as in --keep=NA; may be repeated",
    },
    "empty_rows": {"choices": ["skip", "gaps"], "help": "what an empty row inside a matrix is"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet"},
    "band": {"type": int, "metavar": "N", "help": "a raster's band or layer, from 1"},
    "variable": {"metavar": "NAME", "help": "a netCDF or Zarr variable"},
}
# The options that say how a table is written. They also apply to the covariates of a prediction.
SPELLING_OPTIONS = ("header", "delimiter", "decimal", "encoding", "no_data", "keep", "sheet")


def add_reader_arguments(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    group = parser.add_argument_group("reading (needed only where a file is ambiguous)")
    for name in names:
        group.add_argument(f"--{name.replace('_', '-')}", **READER_OPTIONS[name])


def whole_from(least: int) -> Callable[[str], int]:
    """The type of an argument that is a whole number of at least `least`."""

    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number
