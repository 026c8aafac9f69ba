"""From an Excel workbook to rows of cells."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ..aliases import SheetCell
from ..limits import require_memory
from ..options import Options, option
from .numbers import is_number
from .text import Sheet


class _Page(NamedTuple):
    """One sheet of a workbook, before its merged and broken cells are dealt with."""

    rows: list[list[Any]]
    merged: list[tuple[int, int, int]]  # the first row, the row after the last, and the column
    broken: dict[tuple[int, int], str]  # what is wrong with a cell


def _cell(value: object) -> SheetCell:
    """A workbook's value as a number, or else as stripped text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return int(value) if float(value).is_integer() and abs(value) < 2**53 else value
    return "" if value is None else str(value).strip()


def _xlsx(path: Path) -> Iterator[tuple[str, _Page]]:
    import openpyxl

    content = path.read_bytes()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It warns of styles that it drops.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), data_only=only) for only in (True, False)
        )
    for sheet in values.worksheets:
        page = _Page(
            [], [(m.min_row - 1, m.max_row, m.min_col - 1) for m in sheet.merged_cells], {}
        )
        for i, row in enumerate(sheet.iter_rows()):
            page.rows.append([_cell(cell.value) for cell in row])
            for j, cell in enumerate(row):
                blank = cell.value is None and cell.data_type == "n"
                if cell.data_type == "e":
                    page.broken[i, j] = f"holds {cell.value}"
                elif blank and formulas[sheet.title].cell(i + 1, j + 1).data_type == "f":
                    page.broken[i, j] = "holds a formula that was never computed"
        yield sheet.title, page


def _xls(path: Path) -> Iterator[tuple[str, _Page]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes(), formatting_info=True)
    for sheet in book.sheets():
        page = _Page([], [(top, end, left) for top, end, left, _ in sheet.merged_cells], {})
        for i in range(sheet.nrows):
            page.rows.append([])
            for j, cell in enumerate(sheet.row(i)):
                value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
                if cell.ctype == xlrd.XL_CELL_DATE:
                    value = xlrd.xldate_as_datetime(value, book.datemode)
                elif cell.ctype == xlrd.XL_CELL_ERROR:
                    page.broken[i, j] = f"holds {xlrd.error_text_from_code[value]}"
                page.rows[-1].append(_cell(value))
        yield sheet.name, page


def _choose(pages: dict[str, _Page], path: Path, options: Options) -> str:
    """The name of the sheet that the user asked for, or else of the only sheet with data."""
    names = list(pages)
    wanted = str(options.sheet)
    if options.sheet is not None:
        if wanted in names or (wanted.isdigit() and int(wanted) < len(names)):
            return wanted if wanted in names else names[int(wanted)]
        raise InputError(f"{path.name} has no sheet {options.sheet!r}; it has {names}.")
    filled = [n for n in names if any(c != "" for row in pages[n].rows for c in row)] or names[:1]
    # A sheet of notes beside the data leaves no choice to make.
    filled = [n for n in filled if any(sum(map(is_number, r)) > 1 for r in pages[n].rows)] or filled
    if len(filled) > 1:
        raise InputError(
            f"{path.name} has several sheets: {filled}. Choose one, as in "
            f"{option('sheet', filled[0])}."
        )
    return filled[0]


def read_pages(path: Path, old: bool) -> dict[str, _Page]:
    """Every sheet of a workbook, by name. `old` means the .xls format."""
    require_memory(200 * path.stat().st_size, f"Reading {path.name}", "Save it as CSV.")
    return dict((_xls if old else _xlsx)(path))


def read_workbook(path: Path, old: bool, options: Options) -> Sheet:
    """The sheet that holds the data. `old` means the .xls format."""
    pages = read_pages(path, old)
    name = _choose(pages, path, options)
    return sheet_of(pages, name, options)


def sheet_of(pages: dict[str, _Page], name: str, options: Options) -> Sheet:
    """The cells of one sheet. Broken cells become gaps, and merged cells repeat in each row."""
    from openpyxl.utils import get_column_letter

    others = [other for other in pages if other != name]
    options.note(f"Excel sheet {name!r}" + (f", and not {others}" if others else ""))
    rows, merged, broken = pages[name]
    for i, j in broken:
        rows[i][j] = ""
    faults = [
        f"{get_column_letter(j + 1)}{i + 1} {fault}"
        for (i, j), fault in broken.items()
        if not fault.endswith("#N/A")
    ]
    if faults:
        options.warn(
            f"Cell {'; '.join(faults[:5])}. Such cells ({len(faults):,} in all) are read as gaps: "
            "mend them, or open and save the workbook so that it is computed."
        )
    whole_numbers = []
    for top, end, j in merged:
        if top < len(rows) and j < len(rows[top]) and end - top > 1:
            if isinstance(rows[top][j], float):
                options.warn(
                    f"{get_column_letter(j + 1)}{top + 1} is one number merged over {end - top} "
                    "rows, and is read in each. Unmerge it if it was measured once."
                )
            elif isinstance(rows[top][j], int):  # A block's number is often merged on purpose.
                letter = get_column_letter(j + 1)
                whole_numbers.append(f"{letter}{top + 1}:{letter}{end}")
            for row in rows[top + 1 : end]:
                row[j] = rows[top][j]
    if whole_numbers:
        options.note(
            f"a whole number in each row of the merged cells {', '.join(whole_numbers[:3])} "
            f"({len(whole_numbers):,} in all)"
        )
    # Formatting alone can stretch a sheet beyond its data.
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell != ""), default=0)
    return Sheet([row[:width] for row in rows], list(range(1, len(rows) + 1)), None)
