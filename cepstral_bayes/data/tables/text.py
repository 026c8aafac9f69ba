"""From a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ..limits import require_memory
from ..names import usual_axes
from ..options import Options, option
from .numbers import is_number

_COMPRESSED = {
    b"\x1f\x8b": "gunzip",
    b"BZh91AY&SY": "bunzip2",
    b"\xfd7zXZ\0": "unxz",
    b"\x28\xb5\x2f\xfd": "unzstd",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "whitespace"}
_SAMPLED_LINES = 60
_FEWEST_SAMPLED = 8
_SAMPLED_CHARACTERS = 1_000_000
_LONGEST_CELL = 2**31 - 1  # the most that the csv module takes on every system
_DATE = re.compile(r"\d\d? [^\W\d]{3,}\.? \d{2,4}")


class Sheet(NamedTuple):
    """Rows of stripped text or of a spreadsheet's numbers, with the line that each came from."""

    rows: list[list[Any]]
    lines: list[int]
    delimiter: str | None


def decode(path: Path, options: Options, may_be_raster: bool = True) -> str:
    """The file's text, with plain line ends."""
    advice = "Leave out the lines or columns that you do not need."
    if may_be_raster:
        advice += " If it is a raster, save it as netCDF or GeoTIFF."
    require_memory(30 * path.stat().st_size, f"Reading {path.name}", advice)
    content = path.read_bytes()
    for signature, program in _COMPRESSED.items():
        if content.startswith(signature):
            raise InputError(f"{path.name} is compressed. Unpack it first, with {program}.")
    encoding = options.encoding or _encoding(content, options)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path.name} is not {encoding} text ({error}). Give its encoding, as in "
            f"{option('encoding', 'cp1250')}."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{path.name} is not text, nor Excel, .npy, netCDF or GeoTIFF. Save it as one of those."
        )
    # When a wrong delimiter is tried, a whole line is one cell, and a line of markers is far longer
    # than the csv module allows. Its limit is one for the whole process, so it is only raised.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), _LONGEST_CELL)))
    options.notes.append(f"{encoding} text")
    return re.sub("\r+\n?", "\n", text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a"))


def _encoding(content: bytes, options: Options) -> str:
    """Guess the encoding. A guess that is not a form of Unicode usually draws a warning."""
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    for start, name in [(1, "utf-16-le"), (0, "utf-16-be")]:
        if content[start:400:2].count(0) > 0.4 * len(content[:400]):
            return name
    try:
        content.decode()
    except UnicodeDecodeError:
        if b"\0" in content:
            return "latin-1"
    else:
        return "utf-8"
    guess = "cp1252"
    # Western accents come one or two at a time; other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        import charset_normalizer

        best = charset_normalizer.from_bytes(content).best()
        guess = best.encoding if best else "latin-1"
    example = re.search(r"\w*[^\x00-\x7f]\w*", content.decode(guess, "replace"))
    options.warn(
        f"The file is not UTF-8, so it is read as {guess}, which gives "
        f"{example[0] if example else ''!r}. If that is wrong, give the encoding, as in "
        f"{option('encoding', 'cp1250')}."
    )
    return guess


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str, options: Options) -> str:
    """Find the delimiter.

    The first choice is one that splits a header into names of coordinates. Failing that, it is the
    first that splits most lines alike, and leaves no numbers together in a cell.
    """
    first = (options.header or 1) - 1
    sampled = list(filter(str.strip, islice(io.StringIO(text), first, first + 4 * _SAMPLED_LINES)))
    lines = [line for line in sampled if line[0] != "#"]
    if len(lines) < 2:  # Every record may begin with a name such as #12.
        lines = sampled
    # A few lines tell enough if they are very long.
    lengths = accumulate(map(len, lines))
    lines = lines[: max(_FEWEST_SAMPLED, sum(total < _SAMPLED_CHARACTERS for total in lengths))]
    for delimiter in _DELIMITERS:
        rows = [[cell.strip() for cell in row] for row in _reader("".join(lines), delimiter)]
        for i, row in enumerate(rows[:-1]):
            axes = usual_axes(row, options.row, options.col) if len(row) < 1000 else None
            below = [len(other) - len(row) in (0, 1) for other in rows[i + 1 :]]
            if axes and set(axes) <= set(row) and 2 * sum(below) > len(below):
                return delimiter
            if sum(map(is_number, row[:20])) > 1 and i > 20:
                break
    sample = "".join(lines[-_SAMPLED_LINES:])
    for delimiter in _DELIMITERS:
        rows = [row for row in _reader(sample, delimiter) if row]
        split = [row for row in rows if len(row) > 1]
        if not split or (
            2 * len(split) < len(rows)
            and not any(is_number(c.strip()) for row in split for c in row)
        ):
            continue
        if (
            2 * len(split) < len(rows)
            and Counter(map(len, split)).most_common(1)[0][1] < len(rows) / 4
        ):
            continue
        if sum(any(map(_is_glued, row[:20])) for row in split) <= len(split) / 3:
            return delimiter
    return " "


def _is_glued(cell: str) -> bool:
    """Whether a cell holds several numbers, which shows that the delimiter is wrong."""
    parts = re.split(r"[\s;|]+|,(?=.*,)", cell.strip())
    return (
        not is_number(cell.strip())
        and len(parts) > 1
        and sum(map(is_number, parts)) >= 2
        and not _DATE.fullmatch(cell.strip())
        and is_number(parts[0])
    )


def split_text(text: str, options: Options) -> Sheet:
    """Split a text into rows of cells, leaving out comments and empty lines."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}.get(
        options.delimiter or "", options.delimiter
    )
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(
            f'The delimiter must be one character, "tab" or "space"; got {delimiter!r}.'
        )
    rows: list[list[Any]] = []
    lines = []
    comments: dict[int, int] = {}  # the number of cells in each comment, by its line
    ended = 0
    try:
        reader = _reader(text, delimiter := delimiter or _delimiter(text, options))
        for row in reader:
            cells = [cell.strip() for cell in row]
            if reader.line_num > ended + 2 and any(
                cell.count(delimiter) > len(cells) for cell in cells
            ):
                raise csv.Error("a quotation mark is never closed")
            if rows and _is_comment(cells, options):
                comments[ended + 1] = len(cells)
            elif len(cells) > 1 or any(cells):
                rows.append(cells)
                lines.append(ended + 1)
            ended = reader.line_num
    except csv.Error as error:
        raise InputError(f"Cannot read line {ended + 1}: {error}. Mend that line.") from None
    options.notes.append(f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    sheet = Sheet(rows, lines, delimiter)
    if comments:
        _show_comments(comments, sheet, options)
    return sheet


def _is_comment(cells: list[str], options: Options) -> bool:
    if not cells or "#" in options.keep:
        return False
    return cells[0].startswith("# ") and not any(map(is_number, cells[1:2]))


def _show_comments(comments: dict[int, int], sheet: Sheet, options: Options) -> None:
    """Tell the user which lines were skipped as comments.

    A comment with as many cells as a record draws a warning, because it may be a record: a variety
    can be called "# 12".
    """
    width = Counter(map(len, sheet.rows)).most_common(1)[0][0]
    doubtful = [line for line, cells in comments.items() if cells == width > 2]
    if doubtful and sheet.delimiter != " ":
        options.warn(
            f"Line {doubtful[0]} begins with #, and is skipped as a comment, although it has as "
            f"many cells as a record ({len(doubtful):,} in all). To read such lines, pass "
            f"{option('keep', '#')}."
        )
    else:
        options.note(f"comments skipped from line {min(comments)} ({len(comments):,} in all)")
