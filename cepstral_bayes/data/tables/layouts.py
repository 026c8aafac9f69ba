"""Finding a long table or a matrix among rows of cells."""

import re
from collections import Counter
from itertools import compress
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, warn_of_no_effect
from ..aliases import SheetCell
from ..axes import choose_axes, positions, require_axes
from ..limits import require_cells
from ..names import axis_pairs, names_sites, usual_axes
from ..options import Options, option
from .labels import split_sites
from .numbers import convert, is_missing, is_number
from .records import matrix_table
from .summaries import summary_lines
from .text import Sheet

_MOST_TITLE_LINES = 100
_MOST_NAMED = 5
_SUMMARY = re.compile(
    r"((grand|row|col|column) )?(totals?|sum|means?|average|avg|median|sd|min|max):?", re.IGNORECASE
)


def _filled(row: list[SheetCell]) -> int:
    return len(row) - row.count("")


def interpret(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Read a sheet as a long table with its own column names, or as a matrix.

    A matrix becomes a table with the columns row, col and value.
    """
    if not any(map(_filled, sheet.rows)):
        raise InputError("The file is empty.")
    if options.header is not None:
        if options.header not in sheet.lines:
            raise InputError(
                f"header (--header) is {options.header}, but that line is empty or past the end of "
                "the file. Count the lines from 1."
            )
        return _table(sheet, sheet.lines.index(options.header), options)
    top = (
        sheet.rows[:_MOST_TITLE_LINES]
        if options.layout != "matrix" and options.labels is None
        else []
    )
    headers = []
    for i, row in enumerate(top):
        names = [str(cell).lstrip("# ") for cell in row]
        axes = usual_axes(names, options.row, options.col)
        if axes and set(axes) <= set(names):
            headers.append(i)
        elif headers and any(map(is_number, row)):
            break
    if headers:
        _warn_of_records_above(sheet, headers[-1], options)
        return _table(sheet, headers[-1], options)
    if top and (options.layout == "table" or options.row or options.col):
        require_axes(max(top, key=_filled), options.row, options.col)
    return _matrix(sheet, options)


def _warn_of_records_above(sheet: Sheet, start: int, options: Options) -> None:
    """Warn of records above the header, where sorting a sheet can put them.

    Such lines are otherwise taken for titles, and skipped.
    """
    names = [str(cell).lstrip("# ") for cell in sheet.rows[start]]
    places = [names.index(name) for name in require_axes(names, options.row, options.col)]
    records = [
        line
        for line, row in zip(sheet.lines[:start], sheet.rows, strict=False)
        if len(row) == len(names) and all(is_number(row[place]) for place in places)
    ]
    if records:
        options.warn(
            f"Line {records[0]} looks like a record, but is above the header on line "
            f"{sheet.lines[start]}, and is skipped ({len(records):,} in all). Move the header to "
            f"the top, or confirm it with {option('header', sheet.lines[start])}."
        )


def _table(sheet: Sheet, start: int, options: Options) -> pd.DataFrame:
    """Read the long table whose header is `sheet.rows[start]`."""
    header = [str(cell) for cell in sheet.rows[start]]
    header = header[1:] if header[0] == "#" else [header[0].lstrip("# "), *header[1:]]
    body = [
        (line, row)
        for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True)
        if _filled(row) and row != sheet.rows[start]
    ]
    # R's write.table gives each record a name, and that column no header.
    if (
        len(body) > 1
        and all(len(row) == len(header) + 1 for _, row in body)
        and len({row[0] for _, row in body}) == len(body)
        and any(row[-1] != "" for _, row in body)
        and sheet.delimiter != ","
    ) or (
        body
        and sheet.delimiter == ","
        and all(
            len(row) == len(header) + 1 and row[0] == str(i) for i, (_, row) in enumerate(body, 1)
        )
    ):
        header = ["", *header]
    require_axes(header, options.row, options.col)
    pairs = list(axis_pairs(header, options.row, options.col))
    places = [header.index(name) for name in {name for pair in pairs for name in pair}]
    site = options.site or tuple(filter(names_sites, header))[:1]
    site_places = [header.index(name) for name in site if name in header]

    def is_record(row: list[SheetCell]) -> bool:
        # A variety may be called #12, but a comment has no place in the field.
        if str(row[0]).startswith("#") and "#" not in options.keep:
            whole = len(row) == len(header) and row[0] != "#"
            return whole and all(is_number(row[header.index(name)]) for name in pairs[0])
        # An export lists the plots of a trial that has no map, too.
        unmapped = site_places and len(row) == len(header) and any(map(is_number, row))
        if unmapped and all(is_missing(row[header.index(name)], options) for name in pairs[0]):
            return all(
                row[column_place] != "" and not _SUMMARY.match(str(row[column_place]))
                for column_place in site_places
            )
        return any(
            column_place < len(row) and is_number(row[column_place]) for column_place in places
        )

    # A line of units may follow the header, and totals or notes may follow the table.
    for end in (0, -1):
        while body and not is_record(body[end][1]) and any(is_record(row) for _, row in body[:20]):
            line, row = body.pop(end)
            options.warn(
                f"Line {line} has no coordinates and is skipped: "
                f"{' '.join(map(str, row)).strip()[:60]!r}."
            )
    if not body:
        raise InputError(f"There are no records under the header on line {sheet.lines[start]}.")
    lines = [line for line, _ in body]
    rows = [_fitted(row, line, len(header), sheet, options) for line, row in body]
    cells = {}
    for position, (name, values) in enumerate(zip(header, zip(*rows, strict=True), strict=True)):
        if name in cells:
            raise InputError(
                f"Two columns are called {name!r} on line {sheet.lines[start]}. Rename one."
            )
        if name:
            cells[name] = values
        elif position == 0 and all(map(is_number, values)):
            options.note("a first column of numbers without a name, skipped as record numbers")
        elif any(value != "" for value in values):
            cells[f"column_{position + 1}"] = values
    placing = [header[place] for place in sorted({*places, *site_places})]
    texts = pd.DataFrame({name: cells[name][:20_000] for name in placing})
    axes = choose_axes(texts.replace(",", ".", regex=True), options.row, options.col, site)
    summaries = summary_lines(pd.DataFrame(cells, dtype=object), axes, site)
    if summaries.any():
        for i in np.flatnonzero(summaries)[:_MOST_NAMED]:
            excerpt = " ".join(map(str, rows[i])).strip()[:60]
            options.warn(f"Line {lines[i]} is a summary, not a plot, and is skipped: {excerpt!r}.")
        if summaries.sum() > _MOST_NAMED:
            options.warn(f"{summaries.sum():,} lines in all are summaries, and are skipped.")
        cells = {name: tuple(compress(values, ~summaries)) for name, values in cells.items()}
        lines = list(compress(lines, ~summaries))
    table = convert(
        cells, axes, lambda i: f"line {lines[i]}", sheet.delimiter == ";", options, axes
    )
    options.row, options.col = axes
    placed = table[list(axes)].notna().all(axis=1).to_numpy(copy=True)
    sites = split_sites(table, site) if site and not placed.all() else {}
    if unmapped := [name for name, members in sites.items() if not placed[members].any()]:
        options.site = site  # so that those sites are named, and left out
        placed[np.concatenate([sites[name] for name in unmapped])] = True
    for name in axes:
        if (gap := table[name].isna() & ~placed).any():
            raise InputError(
                f"{name!r} is missing on line {lines[int(np.argmax(gap))]}. Give every record its "
                "place, or delete the line."
            )
        if (beyond := table[name].abs() > 2**53).any():
            first = int(np.argmax(beyond))
            raise InputError(
                f"{name!r} is {table[name].iloc[first]:g} on line {lines[first]}, which is no "
                "place. Mend that coordinate, or delete the line."
            )
    options.notes.append(f"a long table with its header on line {sheet.lines[start]}")
    return table


def _fitted(
    row: list[SheetCell],
    line: int,
    width: int,
    sheet: Sheet,
    options: Options,
    strict: bool = False,
) -> list[SheetCell]:
    """The row, padded or cut to `width` cells.

    A row is refused if cutting would lose a value. A short row is refused if `strict`, or if
    whitespace is the delimiter, since any of its cells may then be the missing one.
    """
    if len(row) == width:
        return row
    if _filled(row[width:]) or (len(row) < width and (strict or sheet.delimiter == " ")):
        raise InputError(
            f"Line {line} has {len(row)} cells where {width} are expected. Write NA in an empty "
            "cell, put quotes round one that holds the delimiter, or give the delimiter, as in "
            f"{option('delimiter', ';')}."
        )
    if len(row) < width and not any("too few cells" in note for note in options.notes):
        options.warn(
            f"Line {line} has too few cells. On such lines the last columns are read as missing."
        )
    return row[:width] + [""] * (width - len(row))


def _matrix(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Read a matrix, with or without labels, as a table of row, col and value."""

    def is_data(row: list[SheetCell]) -> bool:
        cells = [cell for cell in row[:50] if cell != ""]
        if not cells:
            return False
        is_value = [is_number(cell) or is_missing(cell, options) for cell in cells]
        if not is_value[0]:  # the row's label
            del is_value[0]
        return is_value.count(False) < is_value.count(True)

    data = [i for i, row in enumerate(sheet.rows) if is_data(row)]
    if not data:
        require_axes(max(sheet.rows[:_MOST_TITLE_LINES], key=_filled), options.row, options.col)
        raise InputError("The file holds no numbers.")
    usual = Counter(len(sheet.rows[i]) for i in data).most_common(1)[0][0]
    # A title such as "Trial 2019" is short, and begins with a word.
    titles = {
        i
        for i in data[:5]
        if not is_number(sheet.rows[i][0])
        and sheet.rows[i][0] != ""
        and not is_missing(sheet.rows[i][0], options)
        and _filled(sheet.rows[i]) < min(usual - 1, 4)
        and is_number(sheet.rows[data[-1]][0])
    }
    first = min(set(data) - titles)
    last = data[-1]
    above = [i for i in range(first) if _filled(sheet.rows[i])]
    if (
        above
        and _filled(sheet.rows[above[-1]]) >= max(2, _filled(sheet.rows[first]) - 1)
        and abs(len(sheet.rows[above[-1]]) - usual) <= 1
    ):
        first = above[-1]
    for i in range(last + 1, len(sheet.rows)):
        if _filled(sheet.rows[i]):
            options.warn(f"Line {sheet.lines[i]} holds no numbers and is skipped.")
    lines = sheet.lines[first : last + 1]
    rows = sheet.rows[first : last + 1]
    if len(rows) > 1 and len(rows[0]) == usual - 1:
        rows[0] = ["", *rows[0]]
    cells = np.array(
        [
            _fitted(row, line, usual, sheet, options, bool(_filled(row)))
            for line, row in zip(lines, rows, strict=True)
        ],
        dtype=object,
    )
    used = np.flatnonzero((cells != "").any(axis=0))
    cells = cells[:, used[0] : used[-1] + 1]
    cells = _without_summaries(_without_summaries(cells, "row", options).T, "column", options).T
    lines = lines[: len(cells)]
    has_rows, has_cols = _find_labels(cells, options)
    if used[0] and not has_rows and sheet.delimiter:
        options.warn(f"The first {used[0]} of the matrix's columns are empty, and are skipped.")
    empty = (cells == "").all(axis=1)
    if empty.any() and not has_rows and options.empty_rows is None:
        raise InputError(
            f"Line {lines[int(np.argmax(empty))]} is empty, inside a matrix with no row labels. "
            f"Say if it is a row of gaps, with {option('empty_rows', 'gaps')}, or only space, "
            f"with {option('empty_rows', 'skip')}."
        )
    if has_rows and options.empty_rows:
        warn_of_no_effect("empty_rows", "the rows' labels say where the gaps are")
    if has_rows or options.empty_rows == "skip":
        cells = cells[~empty]
        lines = np.array(lines)[~empty].tolist()
    body = cells[int(has_cols) :, int(has_rows) :]
    require_cells(body.shape, "A matrix")
    if not body.size:
        raise InputError("The matrix has labels and no values.")

    def where(i: int) -> str:
        return (
            f"line {lines[i // body.shape[1] + has_cols]}, cell "
            f"{i % body.shape[1] + has_rows + used[0] + 1}"
        )

    columns = convert({"value": body.ravel()}, ["value"], where, sheet.delimiter == ";", options)
    values = columns["value"].to_numpy().reshape(body.shape)
    if options.layout is None and options.labels is None and not has_rows:
        _refuse_headless_table(values)
    table = matrix_table(values)
    for axis, name, labels in [
        ("row", "y", cells[int(has_cols) :, 0] if has_rows else None),
        ("col", "x", cells[0, int(has_rows) :] if has_cols else None),
    ]:
        if labels is not None:
            _refuse_odd_last_label(labels, axis)
            _warn_of_skipped_letters(labels, axis, options)
        if labels is not None and (numbers := _label_numbers(labels)) is not None:
            places = positions(numbers, f"{axis} labels")
            if len(set(places)) < len(places):
                raise InputError(
                    f"The matrix repeats one of its {axis} labels. Mend them, or if they are data "
                    f"pass {option('labels', 'none')}."
                )
            counted = numbers.min() in (0, 1) and np.array_equal(places, numbers - numbers.min())
            if not counted and is_number(labels[0]):
                table[name] = numbers[table[axis]]
                places = places.max() - places if numbers[0] > numbers[-1] else places
            table[axis] = places[table[axis]]
    kind = {
        (True, True): "row and column",
        (True, False): "row",
        (False, True): "column",
        (False, False): "no",
    }[has_rows, has_cols]
    options.notes.append(f"a matrix from line {lines[0]} with {kind} labels")
    return table


def _without_summaries(cells: np.ndarray, what: str, options: Options) -> np.ndarray:
    """The rows, less the last ones if they have labels such as Total."""
    while len(cells) > 1 and _SUMMARY.fullmatch(str(cells[-1, 0])):
        options.warn(f"The {what} labelled {cells[-1, 0]!r} is a summary, and is skipped.")
        cells = cells[:-1]
    return cells


def _refuse_odd_last_label(labels: np.ndarray, what: str) -> None:
    if len(labels) > 3 and _is_sequence(labels[:-1]) and _label_numbers(labels) is None:
        raise InputError(
            f"The last {what} label, {labels[-1]!r}, is unlike those before it. Delete that {what} "
            "if it is a summary, or label it as the others are."
        )


def _warn_of_skipped_letters(labels: np.ndarray, what: str, options: Options) -> None:
    """Warn if lines that are labelled by letters skip a letter.

    No gap is put in, because many plans leave out I or O although the field lacks no line.
    """
    if not all(re.fullmatch("[A-Za-z]", str(label)) for label in labels):
        return
    jumps = np.flatnonzero(np.abs(np.diff([ord(label.upper()) for label in labels])) != 1)
    if len(jumps):
        options.warn(
            f"The {what} labels go from {labels[jumps[0]]} to {labels[jumps[0] + 1]}, and those "
            "lines are taken as neighbours. Label the lines with numbers to say where they lie."
        )


def _label_numbers(labels: np.ndarray) -> Any:
    """The numbers in labels such as "3", "2,5" or "V3". None unless all share one prefix."""
    parts = [
        re.fullmatch(
            r"(?P<prefix>.*?)(?P<sign>(?<![^\W\d_])-)?(?P<digits>\d+(?:[.,]\d+)?)",
            f"{label:.15g}" if not isinstance(label, str) else label,
        )
        for label in labels
    ]
    if not all(parts) or len({part["prefix"] for part in parts if part}) > 1:
        return None
    numbers = np.array(
        [float((part["sign"] or "") + part["digits"].replace(",", ".")) for part in parts if part]
    )
    return numbers.astype("int64") if (numbers == np.rint(numbers)).all() else numbers


def _is_sequence(labels: np.ndarray, from_zero_or_one: bool = False) -> bool:
    """Whether the numbers in the labels are evenly spaced.

    With `from_zero_or_one`, they must also be consecutive, and the least must be 0 or 1.
    """
    numbers = _label_numbers(labels) if len(labels) else None
    if numbers is None:
        return False
    if from_zero_or_one:
        return bool(
            len(numbers) > 1
            and numbers.min() in (0, 1)
            and abs(np.diff(numbers).sum()) == len(numbers) - 1
            and (np.abs(np.diff(numbers)) == 1).all()
        )
    steps = np.diff(numbers)
    return bool(not len(steps) or (steps[0] and np.allclose(steps, steps[0], rtol=0.05, atol=0)))


def _find_labels(cells: np.ndarray, options: Options) -> tuple[bool, bool]:
    """Whether the first column and the first row are labels."""
    if options.labels is not None:
        return options.labels in ("rows", "both"), options.labels in ("cols", "both")
    cells = cells[(cells != "").any(axis=1)]

    def is_word(cell: SheetCell) -> bool:
        return not (is_number(cell) or is_missing(cell, options))

    def ambiguous(what: str) -> InputError:
        return InputError(
            f"The {what} may be labels or data. Say which are labels, with "
            f"{option('labels', 'both')}, 'rows', 'cols' or 'none'."
        )

    def counts(line: np.ndarray, rest: np.ndarray, what: str) -> bool:
        """Whether a line of numbers is 1, 2, 3 and so on, which data could be only by chance."""
        if not _is_sequence(line, True):
            return False
        if (
            len(line) < 5
            and _label_numbers(rest.ravel()[:200]) is not None
            and _label_numbers(rest.ravel()[:200]).dtype.kind == "i"
        ):
            raise ambiguous(what)
        return True

    corner = cells[0, 0]
    top = cells[0, 1:]
    side = cells[1:, 0]
    if not len(top) or not len(side):
        return bool(len(top) and is_word(corner)), bool(len(side) and is_word(corner))
    worded_top = all(map(is_word, top))
    worded_side = all(map(is_word, side))
    if (
        worded_top
        and options.layout is None
        and _label_numbers(top) is None
        and "".join(top).upper() not in ascii_uppercase
    ):
        require_axes(cells[0], None, None)
    if worded_top:
        alike = _label_numbers(cells[0]) is not None or "".join(cells[0]).upper() in ascii_uppercase
        return bool(corner == "" or worded_side or (not alike and _is_sequence(side))), True
    # One mistyped value in the corner must not turn a row and a column of data into labels.
    if is_word(corner) and not worded_side and not _is_sequence(top[: max(3, len(top) - 2)]):
        raise ambiguous(f"first row and column, which meet at {corner!r},")
    if is_word(corner) and not (worded_side and not _is_sequence(top)):
        return True, (worded_side and _label_numbers(cells[:, 0]) is None) or not worded_side
    if corner == "" and (
        worded_side
        or (_is_sequence(top) and _is_sequence(side))
        or (_is_sequence(top, True) and len(top) > 2)
        or (_is_sequence(side, True) and len(side) > 2)
    ):
        return True, True
    if is_word(corner):
        return True, False
    has_cols = counts(cells[0], cells[1:], "first row")
    has_rows = counts(cells[:, 0], cells[:, 1:], "first column")
    if (has_rows and has_cols) or (
        not has_rows
        and not has_cols
        and min(len(top), len(side)) > 2
        and _is_sequence(top)
        and _is_sequence(side)
    ):
        raise ambiguous("first row and column")
    return has_rows, has_cols


def _refuse_headless_table(values: np.ndarray) -> None:
    """Refuse a matrix that seems to be a long table without a header.

    The sign of that is two adjacent columns whose pairs of values fill a grid.
    """
    if not 3 <= values.shape[1] <= 12 or len(values) < 6:
        return
    distinct = [len(np.unique(values[:, k])) for k in range(values.shape[1])]
    for k in range(values.shape[1] - 1):
        if min(distinct[k : k + 2]) > 1 and distinct[k] * distinct[k + 1] <= 1.5 * len(
            values
        ) == 1.5 * len(np.unique(values[:, k : k + 2], axis=0)):
            raise InputError(
                f"Columns {k + 1} and {k + 2} look like coordinates, but there is no header to "
                'name them. Add a line such as "row,col,yield", or if this is a matrix pass '
                f"{option('layout', 'matrix')}."
            )
