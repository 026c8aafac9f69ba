"""Marker calls, however a laboratory writes them, as copies of one allele."""

import re
import shlex
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..data.tables.numbers import is_gap
from ..errors import DataWarning, InputError, warn
from .labels import label_of, some

NOTES = "notes on markers"  # the key in a table's `attrs` for notes on how it was read
_NO_CALL = {"N", "NC", "NOCALL", "NO CALL", "FAIL", "FAILED", "UNCALLABLE", "UNKNOWN"}
_NO_ALLELE = "N-.?0"
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_LETTERS = re.compile(r"([ACGTBIDN.?0-])[/|:_ ]?([ACGTBIDN.?0-])")
# Case is ignored, so Mendel's heterozygote Aa would be read as a homozygote.
_TOLD_BY_CASE = re.compile(r"(?=.*[a-z])(?=.*[A-Z])(?i:([ACGTBID])[/|:_ ]?\1)")
# As in a VCF file, where a call's depth and quality may follow it.
_NUMBERED_ALLELES = re.compile(r"([0-9.])[/|]([0-9.])(?::.*)?")
_POLYPLOID = re.compile(r"[0-9.]([/|][0-9.]){2,}(:.*)?|[AB]{3,8}|[ACGT]{4}")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(E[-+]?[0-9]+)?")
# An imputed dosage may pass its limit by this much.
_ROUNDING = 0.01
# A panel may have a few markers with a third allele. More mean that the table was misread.
_MOST_MULTIALLELIC = 0.2


class MarkerCall(NamedTuple):
    """One cell of a table of markers. A missing call has neither a number nor alleles.

    `alleles` holds two characters, or "H" for a heterozygote of whichever alleles the marker has.
    """

    number: float = np.nan
    alleles: str = ""
    readable: bool = True


def _call(cell: object) -> MarkerCall:
    if isinstance(cell, int | float | np.number | np.bool_):
        return MarkerCall(float(cell))
    text = str(cell).strip().upper().replace("−", "-")
    if is_gap(str(cell).strip()) or text in _NO_CALL:
        return MarkerCall()
    if _NUMBER.fullmatch(text):
        return MarkerCall(float(text.replace(",", ".")))
    if text.startswith(".:"):  # a VCF file's missing call, with its depth
        return MarkerCall()
    if numbered := _NUMBERED_ALLELES.fullmatch(text):
        return (
            MarkerCall()
            if "." in numbered.groups()
            else MarkerCall(alleles="".join(numbered.groups()))
        )
    if _TOLD_BY_CASE.fullmatch(str(cell).strip()):
        return MarkerCall(readable=False)
    if text == "H":
        return MarkerCall(alleles="H")
    if pair := _LETTERS.fullmatch(_IUPAC.get(text, text * 2) if len(text) == 1 else text):
        half_called = any(allele in _NO_ALLELE for allele in pair.groups())
        return MarkerCall() if half_called else MarkerCall(alleles="".join(pair.groups()))
    return MarkerCall(readable=False)


class Calls:
    """A table of calls, in which each distinct text is read only once.

    `distinct` lists the readings, and `codes` gives each cell's position in that list.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        cells = table.to_numpy()
        codes, distinct = pd.factorize(cells.ravel())
        self.codes = codes.reshape(cells.shape)
        self.distinct = [*map(_call, distinct), MarkerCall()]  # NaN has the code -1
        self.texts = np.array([*map(label_of, distinct), ""])

    def each(self, values: Sequence[object]) -> np.ndarray:
        """Spread `values`, one for each distinct call, over the cells of the table."""
        return np.array(values)[self.codes]

    @property
    def lettered(self) -> bool:
        """Whether more cells are written as alleles than as numbers other than 0."""
        letters = self.each([bool(call.alleles) for call in self.distinct]).sum()
        # Among letters, 0 is PLINK's missing call.
        return bool(letters > self.each([abs(call.number) > 0 for call in self.distinct]).sum())

    @property
    def alleles(self) -> list[str]:
        return sorted(set("".join(call.alleles for call in self.distinct)) - {"H"})

    def copies(self, allele: str) -> np.ndarray:
        """How many copies of this allele each cell has."""
        return self.each([np.int8(call.alleles.count(allele)) for call in self.distinct])

    def multiallelic(self, lines_axis: int = 0) -> np.ndarray:
        """Whether each marker has more than two alleles, if the lines lie along this axis."""
        count = np.zeros(self.codes.shape[1 - lines_axis], int)
        for allele in self.alleles:
            count += self.copies(allele).any(axis=lines_axis)
        return count > 2

    def first(self, chosen: np.ndarray) -> "_QuotedCell":
        """The first of the `chosen` cells, for a message."""
        line, marker = np.argwhere(chosen)[0]
        text = label_of(self.table.iat[line, marker])
        return _QuotedCell(
            text, f"{self.table.index[line]} has {text} at {self.table.columns[marker]}"
        )


class _QuotedCell(NamedTuple):
    """A cell of the table, as a message quotes it."""

    text: str
    phrase: str  # says what it holds, and where


def noted(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """The table, with more notes on how it was read. They end in its relationship's `attrs`."""
    table = table.copy(deep=False)
    table.attrs = {NOTES: [*table.attrs.get(NOTES, ()), *filter(None, notes)]}
    return table


class Dosages(NamedTuple):
    """Marker calls as numbers."""

    copies: Array  # (lines, markers): from 0 to 2 of an allele, or NaN
    coding: str  # how the calls were read, in words


def dosages(table: pd.DataFrame) -> Dosages:
    """Read a table of calls (lines, markers) in any one coding. Mixed codings are refused."""
    if all(dtype.kind in "fiub" for dtype in table.dtypes):
        return _from_numbers(table.to_numpy(float, na_value=np.nan), table)
    calls = Calls(table)
    if (unread := calls.each([not call.readable for call in calls.distinct])).any():
        text, where = calls.first(unread)
        if _POLYPLOID.fullmatch(text):
            raise InputError(
                f"In the markers, {where}, which is no call of a diploid. For a polyploid, give "
                "dosages from 0 to 2: twice the share of the copies that are one allele."
            )
        raise InputError(
            f"In the markers, {where}, which is no call. Calls are numbers from 0 to 2 or from -1 "
            "to 1; AA, AB and BB; or nucleotides, such as AG, A/G or R. Delete any row or column "
            f"that holds something else. {_if_missing(text)}"
        )
    lettered = calls.lettered
    strays = [abs(call.number) > 0 if lettered else bool(call.alleles) for call in calls.distinct]
    if any(strays):
        text, where = calls.first(calls.each(strays))
        raise InputError(
            f"The markers mix letters and numbers: {where}. Write all calls in one way, and delete "
            f"any row or column that holds something else. {_if_missing(text)}"
        )
    if lettered:
        return Dosages(_from_letters(calls), f"calls of the alleles {', '.join(calls.alleles)}")
    return _from_numbers(calls.each([call.number for call in calls.distinct]), table)


def _if_missing(text: str) -> str:
    return f"If {text} means a missing call, make it NaN, or pass --no-data={shlex.quote(text)}."


def _from_numbers(values: Array, table: pd.DataFrame) -> Dosages:
    def refusal(chosen: np.ndarray, more: str) -> InputError:
        line, marker = np.argwhere(chosen)[0]
        text = f"{values[line, marker]:.15g}"
        return InputError(
            f"Markers must lie from 0 to 2, or from -1 to 1, but {table.index[line]} has {text} at "
            f"{table.columns[marker]}{more} {_if_missing(text)}"
        )

    if (outside := (values < -1 - _ROUNDING) | (values > 2 + _ROUNDING)).any():
        raise refusal(outside, ". Rescale other codings, such as a polyploid's, to 0 to 2.")
    negative = values < -_ROUNDING
    above_one = values > 1 + _ROUNDING
    if negative.any() and above_one.any():
        raise refusal(negative, ", and other calls are above 1.")
    if negative.any():
        return Dosages(values + 1, "calls from -1 to 1")
    if not above_one.any() and (values > 0).any():
        warn(
            "No marker call is above 1, and 1 is taken for a heterozygote. If it is a homozygote, "
            "double the calls: that changes the relationship's scale, and so the genetic sd.",
            DataWarning,
        )
        return Dosages(values, "calls from 0 to 1, with 1 as a heterozygote")
    return Dosages(values, "calls from 0 to 2")


def _from_letters(calls: Calls) -> Array:
    """The copies (lines, markers) of one allele of each marker, or NaN where there is no call.

    A marker with more than two alleles is NaN throughout.
    """
    alleles = set(calls.alleles)
    if "B" in alleles and alleles - {"A", "B"}:
        other = min(alleles - {"A", "B"})
        with_b, with_other = (calls.first(calls.copies(allele)).phrase for allele in ("B", other))
        raise InputError(
            f"The markers mix the alleles A and B with others: {with_b}, and {with_other}. Write "
            "all as A and B, or all as nucleotides, and blank the calls that are uncertain."
        )
    multiallelic = calls.multiallelic()
    names = calls.table.columns[multiallelic]
    if multiallelic.mean() > _MOST_MULTIALLELIC:
        raise InputError(
            f"{len(names):,} of {len(multiallelic):,} markers have more than two alleles: "
            f"{some(names)}. If those are lines, transpose the table; otherwise give a column of "
            "0, 1 or 2 copies for each allele."
        )
    if multiallelic.any():
        warn(f"{some(names)} have more than two alleles, and are left out.", DataWarning)
    # The relationship is the same whichever allele is counted.
    counts = np.zeros(calls.codes.shape)
    for allele in calls.alleles:
        copies = calls.copies(allele)
        counts = np.where(copies.any(axis=0), copies, counts)
    counts[calls.copies("H") > 0] = 1
    called = calls.each([bool(call.alleles) for call in calls.distinct])
    return np.where(called & ~multiallelic, counts, np.nan)


def blanked(table: pd.DataFrame, codes: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """The table with the no-data `codes` blanked, and a list of the codes that were blanked.

    The same codes serve the field book, where 0 may mean a lost plot. So a code that is also a
    valid call stays a call here.
    """
    if not codes:
        return table, []
    calls = Calls(table)
    used_codes = []
    numbers = np.array([call.number for call in calls.distinct])
    least_call = 0 if ((numbers > 1 + _ROUNDING) & (numbers <= 2)).any() else -1
    lettered = calls.lettered
    gaps = np.zeros(len(numbers), bool)
    for code in codes:
        number = _call(code).number
        matches = (calls.texts == code) | (numbers == number)
        if matches.any() and least_call <= number <= 2 and not lettered:
            warn(
                f"{code} is a call among markers from {least_call} to {least_call + 2}, so "
                f"--no-data={code} serves only the field book. Blank any calls that are missing.",
                DataWarning,
            )
        elif matches.any():
            gaps |= matches
            used_codes.append(code)
    cells = np.where(gaps[calls.codes], None, table.to_numpy())
    without_codes = pd.DataFrame(cells, table.index, table.columns, dtype=object)
    without_codes.attrs = table.attrs
    return without_codes, used_codes
