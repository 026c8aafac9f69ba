"""Telling numbers from text, in whichever way the numbers were written."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ...arrays import Array, Mask
from ...errors import InputError
from ..limits import MAX_LEVELS
from ..names import names_varieties
from ..options import Options, option

MISSING = {"", "NA", ".", "*", "-", "–", "—", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL"}
# These are gaps among numbers, but may be names among text.
_MISSING_NUMBER = {
    "na",
    "n.a.",
    "nan",
    "n/a",
    "null",
    "none",
    "missing",
    "?",
    "--",
    "#div/0!",
    "#value!",
}
_SENTINELS = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    -32768,
    -32767,
    999.9,
    9999,
    99999,
    32767,
    65535,
)
# These are also real values often enough that they draw a warning, and are not refused.
_WEAK_SENTINELS = (-9, 999)
_SPACERS = " '’\u00a0\u202f\u2009"


def _pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and any thousands separators."""
    grouping = ("," if decimal == "." else ".") + _SPACERS
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{2,3}})*[{grouping}][0-9]{{3}})"
    return (
        rf"[-+−]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf)"
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_number(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def is_gap(text: str) -> bool:
    """Whether this is a usual way to write that a number is missing."""
    return text in MISSING or text.lower() in _MISSING_NUMBER


def is_missing(cell: object, options: Options) -> bool:
    """Whether a cell is a gap, in a usual spelling or in one that the user declared."""
    return isinstance(cell, str) and (is_gap(cell) or cell in (options.no_data or ()))


class _Spellings(NamedTuple):
    """How the numbers of one column were written. Each key is the `repr` of a number."""

    texts: dict[str, str]  # the text of each number that was not written in the plainest way
    moved: dict[str, float]  # the true value of each number that was moved apart from its equal
    merged: list[str]  # the pairs of texts that were taken for one number


class _SpellingsByColumn(dict[str, dict[str, Any]]):
    """The spellings of each column. They never change, so all copies of a table share them.

    pandas copies a table's `attrs` whenever a column is taken. With many columns, copying every
    column's spellings each time would take minutes.
    """

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


class _Column:
    """A column's distinct cells, and the numbers that they spell with each decimal mark.

    `codes` gives the index of each record's cell among the distinct ones. The other arrays have one
    entry for each distinct cell. `absent` marks the cells that are gaps in any column, and `gap`
    adds those that are gaps only among numbers. `fits[mark]` marks the cells that are numbers with
    that decimal mark, and `odd[mark]` those that are neither numbers nor gaps. `marks` lists the
    decimal marks with which the whole column can be read.
    """

    def __init__(self, cells: Any, options: Options) -> None:
        self.codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        # A spreadsheet's own numbers need no reading.
        self.typed = np.array([not isinstance(cell, str) for cell in distinct], dtype=bool)
        self.known = np.where(self.typed, distinct, np.nan).astype(float)
        self.text = (
            pd.Series(distinct)
            .map(lambda v: v if isinstance(v, str) else f"{v:.15g}")
            .astype("string[pyarrow]")
        )
        # Beside a plus, a dash is its opposite: a treatment that was not given, say.
        signs = ["-"] if (self.text == "+").any() else []
        kept = self.text.isin([*options.keep, *signs]).to_numpy()
        declared = self.text.isin(options.no_data or ()).to_numpy()
        self.absent = declared | (self.text.isin(MISSING).to_numpy() & ~kept)
        gap = self.absent | (self.text.str.lower().isin(_MISSING_NUMBER).to_numpy() & ~kept)
        self.gap = gap
        fits = {
            d: self.text.str.fullmatch(p).to_numpy(dtype=bool) | self.typed
            for d, p in _PATTERNS.items()
        }
        self.fits = {d: fit & ~gap for d, fit in fits.items()}
        self.odd = {d: ~fit & ~gap for d, fit in fits.items()}
        self.marks = [d for d in _PATTERNS if not self.odd[d].any()]

    def read(self, decimal: str) -> Array:
        """The number that each distinct cell spells with this decimal mark, or NaN."""
        chosen = self.fits[decimal] & ~self.typed
        values = np.where(self.absent, np.nan, self.known)
        plain = self.text[chosen].str.replace(
            f"[{',' if decimal == '.' else '.'}{_SPACERS}]", "", regex=True
        )
        values[chosen] = (
            plain.str.replace(",", ".").str.replace("−", "-").to_numpy(dtype=object).astype(float)
        )
        return values

    def spellings(self, values: Array) -> _Spellings:
        """Record how the numbers were written, and move apart those written in two ways.

        The labels 1.1 and 1.10 are one number. So the second is changed, in `values`, to the next
        number that a double can hold: as a measurement it is the same, and as a label it stays
        apart. Only pairs such as 2 and 2.0 stay equal, because programs differ in how they write a
        count.
        """
        spellings = _Spellings({}, {}, [])
        if len(values) > MAX_LEVELS:
            return spellings
        texts = self.text.tolist()
        taken = set()
        placed = dict[tuple[float, str], int]()
        for i in sorted(
            np.flatnonzero(np.isfinite(values)), key=lambda i: (len(texts[i]), texts[i])
        ):
            exact = float(values[i])
            is_count = exact.is_integer() and not re.search("[eE]|^0[0-9]", texts[i])
            name = exact, "" if is_count else texts[i]
            if name in placed:
                values[i] = values[placed[name]]
                if texts[i] != texts[placed[name]]:
                    spellings.merged.append(f"{texts[placed[name]]} and {texts[i]}")
                continue
            while values[i] in taken:
                values[i] = np.nextafter(values[i], np.inf)
            taken.add(values[i])
            placed[name] = int(i)
            if values[i] != exact:
                spellings.moved[repr(float(values[i]))] = exact
            if texts[i] != f"{values[i]:.15g}":
                spellings.texts[repr(float(values[i]))] = texts[i]
        return spellings

    @property
    def is_code(self) -> bool:
        """Whether the column holds identifiers, and not measurements.

        The signs are a leading zero, or a number that a double cannot hold.
        """
        padded = self.text.str.fullmatch(r"0[0-9]+|[0-9]{16,}").any()
        if padded and not self.text.str.contains(r"[.,]").any():
            return True
        crosses = self.text[self.text.str.fullmatch(r"[0-9]+[eE][0-9]{3,}")]
        return any(np.isinf(float(name)) for name in crosses)

    def whole_numbers_alike(self) -> list[str]:
        """The texts, such as 7 and 7.0, of a whole number that is written in two ways."""
        texts = self.text[~self.absent].drop_duplicates()
        return texts[texts.str.removesuffix(".0").duplicated(keep=False)].tolist()

    def counts(self, chosen: Mask) -> Counter[str]:
        """How many records hold each of the `chosen` distinct cells."""
        records = np.bincount(self.codes, minlength=len(chosen))
        return Counter(dict(zip(self.text[chosen], records[chosen].tolist(), strict=True)))

    def first(self, chosen: Mask) -> tuple[int, str]:
        """The position and text of the first record whose cell is among `chosen`."""
        position = int(np.argmax(chosen[self.codes]))
        return position, self.text[self.codes[position]]


def _options_by_column(
    cells: Mapping[str, Any], coordinates: Collection[str], options: Options
) -> dict[str, Options]:
    """The options for each column, with only the no-data codes that apply to that column.

    A code such as "yield=0" applies to one column alone.
    """
    if not options.no_data:
        return dict.fromkeys(cells, options)
    codes: dict[str, list[str]] = {name: [] for name in cells}
    for code in options.no_data:
        column, _, value = (part.strip() for part in code.rpartition("="))
        if column in cells:
            codes[column].append(value)
        elif re.search(r"\w", column) and is_number(value):
            raise InputError(
                f"no_data (--no-data) names the column {column!r}, and the file has "
                f"{list(cells)[:30]}. Mend the name."
            )
        else:
            for name in cells:
                if name in coordinates and _is_a_line_of_the_grid(code, cells[name]):
                    options.note(f"{code} in {name!r} as a place, and not a gap")
                else:
                    codes[name].append(code)
    return {name: replace(options, no_data=own or None) for name, own in codes.items()}


def _is_a_line_of_the_grid(code: str, cells: Any) -> bool:
    """Whether a no-data code is also a real coordinate, as 0 is among 0, 1, 2.

    It is if it lies about one step from another line, and has not many more records than the other
    lines.
    """
    number = pd.to_numeric(code, errors="coerce")
    counts = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").value_counts()
    if number not in counts.index or len(counts) < 2:
        return False
    others = counts.drop(number).sort_index()
    lines = others.index.to_numpy(float)
    step = np.diff(lines).max() if len(lines) > 1 else 1
    return bool(np.abs(lines - number).min() <= 1.5 * step and counts[number] <= 2 * others.max())


def convert(
    cells: Mapping[str, Any],
    numeric: Collection[str],
    where: Callable[[int], str],
    comma_is_likely: bool,
    options: Options,
    coordinates: Collection[str] = (),
) -> pd.DataFrame:
    """Convert each column of cells to numbers or to text.

    The columns named in `numeric` must be numbers. `where` describes the place of a record, for
    messages.

    `attrs["spellings"]` lets a column of numbers become labels again: see `labels.as_typed`.
    """
    by_column = _options_by_column(cells, coordinates, options)
    columns = {name: _Column(values, by_column[name]) for name, values in cells.items()}
    # One column that can be read in only one way settles the others.
    evident = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    converted = {}
    spellings = _SpellingsByColumn()
    gaps = Counter[str]()
    declared = Counter[str]()
    for name, column in columns.items():
        codes = by_column[name].no_data
        marks = [mark for mark in column.marks if options.decimal in (None, mark)]
        labels = name not in numeric and (names_varieties(name) or name in options.site)
        code = name not in numeric and column.is_code
        counted = (column.text.str.fullmatch(r"-?[0-9]+(\.0)?") | column.absent).all()
        if labels and counted and names_varieties(name) and (alike := column.whole_numbers_alike()):
            options.warn(
                f"{name!r} has {', '.join(sorted(alike)[:6])}, which are equal as numbers and are "
                "kept apart as names. If they are one, spell them alike."
            )
            counted = False
        if not marks or code or (labels and not counted):
            converted[name] = _as_text(name, column, name in numeric, labels, where, options)
            _show_gaps_among_names(name, column, by_column[name])
            if column.marks and not labels:
                options.note(f"{name!r} as text, although it looks like numbers")
            continue
        mark = (
            marks[0]
            if len(marks) == 1
            else _choose_mark(name, column, evident, where, comma_is_likely, options)
        )
        values = column.read(mark)
        _show_marks(name, column, mark, values, options)
        gaps += column.counts(column.gap)
        if name not in numeric and any(written := column.spellings(values)):
            spellings[name] = written._asdict()
        values = values[column.codes]
        if not labels or codes is not None:
            others = column.gap & ~column.text.isin(codes or ()).to_numpy()
            # A variety may well be numbered 9999.
            own = replace(options, no_data=[*(codes or ()), "none"]) if labels else by_column[name]
            values = without_no_data(values, name, where, own)
            declared[name] = int((np.isnan(values) & ~others[column.codes]).sum()) if codes else 0
        whole = np.all(np.abs(values) < 2**53) and np.all(values == np.rint(values))
        converted[name] = values.astype("int64") if whole else values
    if listed := _listed(gaps):
        options.note(f"gaps among numbers written as {listed}")
    if listed := _listed(+declared):
        options.note(f"no_data made gaps in {listed}")
    table = pd.DataFrame(converted)
    table.attrs = {"spellings": spellings} if spellings else {}
    return table


def _listed(gaps: Counter[str]) -> str:
    """Each way of writing a gap, with its count. An empty cell needs no mention."""
    return ", ".join(f"{text!r} ({count:,})" for text, count in gaps.most_common() if text)


def _show_gaps_among_names(name: str, column: _Column, options: Options) -> None:
    """Among names, NA may be North America. So the user is shown what was taken for a gap."""
    gaps = column.counts(column.absent)
    guessed = Counter({text: n for text, n in gaps.items() if text not in (options.no_data or ())})
    if "-" not in (*gaps, *options.keep) and (column.text == "-").any():
        options.note(f"'-' in {name!r} as a level, since '+' is one")
    if listed := _listed(guessed):
        options.note(f"gaps in {name!r} written as {listed}, which keep (--keep) would make names")


def _show_marks(name: str, column: _Column, mark: str, values: Array, options: Options) -> None:
    """Note any decimal commas and thousands separators that were read."""
    written = column.fits[mark] & ~column.typed
    if mark == ",":
        options.note("decimal commas")
    other = "." if mark == "," else ","
    grouped = written & column.text.str.contains(f"[{other}{_SPACERS}]").to_numpy(dtype=bool)
    if grouped.any():
        first = int(np.argmax(grouped))
        options.note(
            f"thousands separators in {name!r}, so {column.text[first]!r} is {values[first]:.15g}"
        )


def _choose_mark(
    name: str,
    column: _Column,
    evident: set[str],
    where: Callable[[int], str],
    comma_is_likely: bool,
    options: Options,
) -> str:
    """Choose the decimal mark of a column that can be read with either, or refuse the column.

    `evident` holds the marks of the columns that can be read in only one way.
    """
    dots, commas = (
        (
            column.text.str.contains(m, regex=False).to_numpy(dtype=bool)
            & column.fits[m]
            & ~column.typed
        )
        for m in ".,"
    )
    if not (dots | commas).any():
        return "."
    if len(evident) == 1:
        return next(iter(evident))
    # 1.234 is a plain decimal, unless the file looks continental or 987 stands beside it.
    beside_hundreds = column.text.str.fullmatch(r"-?[0-9]{3}").any()
    if not commas.any() and not comma_is_likely and not beside_hundreds:
        options.note(
            f"{column.first(dots)[1]!r} in {name!r} as a decimal, which {option('decimal', ',')} "
            "would make thousands"
        )
        return "."
    position, text = column.first(dots | commas)
    raise InputError(
        f"{text!r} in {name!r} ({where(position)}) is ambiguous: the mark may be a decimal mark "
        f"or a thousands separator. Say which is the decimal mark, with {option('decimal', '.')} "
        f"or {option('decimal', ',')}."
    )


def _as_text(
    name: str,
    column: _Column,
    must_be_numeric: bool,
    labels: bool,
    where: Callable[[int], str],
    options: Options,
) -> np.ndarray:
    """The column as text, with None in its gaps. It is refused if it must be numeric."""
    mark = options.decimal or min(column.odd, key=lambda d: column.odd[d].sum())
    if column.odd[mark].any() and not labels:
        position, text = column.first(column.odd[mark])
        fault = f"{text!r} in {name!r} ({where(position)}) is not a number"
        fault += f" with the decimal mark {mark!r}" * is_number(text)
        mend = f"Mend it, or make it a gap with {option('no_data', text)}."
        if must_be_numeric and not column.fits[mark].any():
            mend = (
                "No cell there is one. Write numbers in their place, such as 1, 2, 3 for A, B, C."
            )
        if must_be_numeric:
            raise InputError(f"{fault}. {mend}")
        if column.fits[mark][column.codes].sum() > 2 * column.odd[mark][column.codes].sum():
            options.warn(f"{fault}, so the whole column is read as text. {mend}")
    return np.where(column.absent, None, column.text.to_numpy(dtype=object))[column.codes]


def keeps_suspects(no_data: Any, column: str | None = None) -> bool:
    """Whether the user has said "none": that every value which is not declared a gap is data."""
    if no_data is None:
        return False
    for code in np.ravel(np.array(no_data, object)):
        name, _, value = (part.strip() for part in str(code).rpartition("="))
        if value.lower() == "none" and (not name or column in (None, name)):
            return True
    return False


def without_no_data(
    values: np.ndarray, name: str, where: Callable[[int], str], options: Options
) -> np.ndarray:
    """Replace the declared no-data values by NaN.

    A usual code such as -9999 that was not declared is refused. If the user declared other codes,
    it only draws a warning.
    """
    if options.no_data is not None:
        declared = (
            pd.to_numeric(pd.Series(options.no_data, dtype=object), errors="coerce")
            .dropna()
            .to_numpy(dtype=float)
        )
        # A raster in single precision holds the nearest value that it can.
        values = np.where(
            np.isin(values, np.r_[declared, declared.astype("float32")]), np.nan, values
        )
    if keeps_suspects(options.no_data) or not (suspect := usual_no_data(values)).any():
        return values
    position = int(np.argmax(suspect))
    value = f"{values[position]:.9g}"
    doubt = (
        f"({where(position)}; {suspect.sum():,} in all), far from its other values, and that "
        f"often means no data. Make it a gap with {option('no_data', value)}, or keep it with "
        f"{option('no_data', 'none')}."
    )
    if options.no_data is None:
        raise InputError(f"{name!r} holds {value} {doubt}")
    options.warn(f"{name!r} is {value} {doubt}")
    return values


def usual_no_data(values: np.ndarray) -> Mask:
    """Which values are a usual code, such as -9999, and lie far from the others."""
    suspect = np.isin(values, np.r_[_SENTINELS, np.array(_SENTINELS, "float32")]) | (
        (np.abs(values) > 9e29) & np.isfinite(values)
    )
    others = values[~suspect & np.isfinite(values)]
    if not (suspect.any() and len(others)):
        return np.zeros(len(values), bool)
    low = others.min()
    high = others.max()
    apart = np.maximum(low - values, values - high) > high - low
    return suspect & (apart | ((values < 0) & (low >= 0)))


def likely_no_data(values: np.ndarray) -> tuple[float, int] | None:
    """A value that probably means no data, and its count; or None.

    It is a usual code, or any value that many cells share and that lies far from all others.
    """
    values = values[np.isfinite(values)]
    if (suspect := usual_no_data(values)).any():
        return float(values[suspect][0]), int(suspect.sum())
    for end in (values.min(), values.max()) if len(values) else ():
        others = values[values != end]
        is_a_code = len(values) - len(others) >= 5 or end in _WEAK_SENTINELS
        is_measured = len(np.unique(others[:10_000])) >= 10
        if is_a_code and is_measured and np.abs(others - end).min() > np.ptp(others):
            return float(end), len(values) - len(others)
    return None
