"""A file whose first row and first column are names: markers, or a relationship matrix."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ..options import Options
from ..reading import damage_named, kind_of
from .text import Sheet, decode, split_text
from .workbooks import read_pages, sheet_of

_USUAL_SHEET = re.compile("marker|geno|snp|kinship|relationship|grm", re.IGNORECASE)
_SAMPLED_LINES = 5


def read_cells(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Read the cells as they were written. The top left cell gives the index its name.

    `attrs["read_as"]` says which sheet of a workbook they are from.
    """
    path = path.expanduser()
    kind = kind_of(path)
    if kind not in ("text", "xls", "xlsx"):
        raise InputError(f"{path.name} is a {kind} file, which has no names. Save it as CSV.")
    options = Options()
    with damage_named(path, kind):
        sheet = _text(path, encoding) if kind == "text" else _workbook(path, kind, options)
    # Titles and notes have a cell or two; a line with no call still has its name.
    filled = [len(row) - row.count("") for row in sheet.rows]
    start = next((i for i, count in enumerate(filled) if count > max(1, max(filled) / 2)), None)
    if start is None:
        raise InputError(f"{path.name} must have a header, then lines that each begin with a name.")
    header = sheet.rows[start]
    body = [i for i in range(start + 1, len(filled)) if filled[i] > 1 and sheet.rows[i] != header]
    if not body:
        raise InputError(f"{path.name} has nothing under its header on line {sheet.lines[start]}.")
    if all(len(sheet.rows[i]) == len(header) + 1 for i in body):
        # R leaves out the cell above the names. Other programs end each line with a delimiter.
        ended = all(sheet.rows[i][-1] == "" for i in body)
        header = [*header, ""] if ended else ["", *header]
    for i in body:
        if len(sheet.rows[i]) != len(header):
            raise InputError(
                f"Line {sheet.lines[i]} of {path.name} has {len(sheet.rows[i])} cells, and its "
                f"header has {len(header)}. Write NA in an empty cell, and put quotes round a name "
                "that holds the delimiter."
            )
    cells = np.array([header, *(sheet.rows[i] for i in body)], dtype=object)
    cells = cells[:, (cells != "").any(axis=0)]
    names = pd.Index(list(map(str, cells[1:, 0])), name=str(cells[0, 0]))
    table = pd.DataFrame(cells[1:, 1:], names, list(map(str, cells[0, 1:])), dtype=object)
    table.attrs["read_as"] = options.notes
    return table


def read_matrix(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Read a labelled matrix of numbers. A comma in a cell is taken for a decimal mark."""
    table = read_cells(path, encoding)
    texts = pd.Series(table.to_numpy().ravel()).astype(str)
    numbers = pd.to_numeric(texts.str.replace(",", ".").str.replace("−", "-"), errors="coerce")
    values = numbers.to_numpy(float).reshape(table.shape)
    if np.isnan(values).any():
        row, col = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"{path.name} has {table.iat[row, col]!r} at {table.index[row]} and "
            f"{table.columns[col]}. A relationship has a number for every pair, in both of its "
            "triangles. Marker calls go to --markers."
        )
    matrix = pd.DataFrame(values, table.index.rename(None), table.columns)
    matrix.attrs = table.attrs
    return matrix


def _text(path: Path, encoding: str | None) -> Sheet:
    """Split a text file into cells.

    `encoding` is the one given for the field book. It is used for this file too, unless this file
    is plainly Unicode.
    """
    if encoding and _is_unicode(path.read_bytes()):
        encoding = None
    text = decode(path, Options(encoding=encoding), may_be_raster=False)
    declared = re.match(r'"?sep=', text)
    return split_text(text, Options(delimiter=None if declared else _delimiter(text)))


def _is_unicode(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return True


def _delimiter(text: str) -> str:
    """The first delimiter that splits most lines.

    Marker calls may hold bars and spaces, so those two are tried last.
    """
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    sample = lines[:: max(1, len(lines) // _SAMPLED_LINES)]
    for delimiter in "\t;, |":
        split = [len(row) > 2 for row in csv.reader(sample, delimiter=delimiter)]
        if 2 * sum(split) > len(split):
            return delimiter
    return next((delimiter for delimiter in "\t;," if delimiter in text), " ")


def _workbook(path: Path, kind: str, options: Options) -> Sheet:
    """The only filled sheet, or the only one whose name suggests markers or a relationship."""
    pages = read_pages(path, kind == "xls")
    filled = [name for name, page in pages.items() if any(map(any, page.rows))] or list(pages)
    likely = list(filter(_USUAL_SHEET.search, filled)) or filled
    if len(likely) > 1:
        raise InputError(
            f'{path.name} has several sheets: {filled}. Call only one of them "markers" or '
            '"relationship", or save it as a file of its own.'
        )
    return sheet_of(pages, likely[0], options)
