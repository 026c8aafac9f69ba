"""A spreadsheet's lines of totals and means, which are not plots.

A word is not enough to tell them: a variety may be called Max, and a treatment "average". So a
line that has such a word is still a plot if it has a place of its own in the field.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

# These words may be only a part of a cell, as in "Rep 1 total".
_WORDS = (
    "(sub|grand)?totals?|sum|means?|average|avg|median|overall|"
    "summe|gesamt|mittel(wert)?|somme|moyenne|totale|m[eé]dia|promedio|suma|soma|totaal|gemiddelde"
)
# These words must be the whole cell, because they also begin names of varieties, such as "SD 104".
_WHOLE_CELLS = r"min(imum)?|max(imum)?|count|sd|std|std?\W*dev|se|sem|sed|cv|lsd|var(iance)?"
_SUMMARY = re.compile(rf"(?<![^\W_])({_WORDS})(?![^\W_])|^({_WHOLE_CELLS})\W*$", re.IGNORECASE)
# Among fewer records than this, one place may be the sum of the others by chance.
_FEWEST_RECORDS = 6


def summary_lines(table: pd.DataFrame, axes: Sequence[str], site: Sequence[str]) -> np.ndarray:
    """Whether each record is a summary of others. Cells may be numbers, or still text."""
    texts = [values for _, values in table.items() if values.dtype.kind == "O"]
    places = np.column_stack([_numbers(table[name]) for name in axes])
    suspect = np.zeros(len(table), bool)
    for values in [*texts, *([table.index] if table.index.dtype.kind == "O" else [])]:
        codes, distinct = pd.factorize(values)
        worded = [
            i
            for i, cell in enumerate(distinct.tolist())
            if isinstance(cell, str) and not _is_number(cell) and _SUMMARY.search(cell)
        ]
        counts = np.bincount(codes[codes >= 0])
        fields = [i for i in worded if counts[i] > 1 and _is_a_field(places[codes == i])]
        suspect |= np.isin(codes, np.setdiff1d(worded, fields))
    if len(table) > _FEWEST_RECORDS:
        # A line of totals may have no label, or one in any language.
        for others in (places[:-1], places[:-1][~suspect[:-1]]):
            suspect[-1] |= np.allclose(places[-1], np.nansum(others, axis=0), rtol=1e-9, atol=0)
    placed = np.isfinite(places).all(axis=1)
    plots = placed & ~suspect
    if not (suspect.any() and plots.any()):
        return np.zeros(len(table), bool)
    misplaced = ~placed
    for coordinate in places.T:
        misplaced |= ~_on_the_axis(coordinate, coordinate[plots])
    keys = table[[name for name in site if name in table]].astype(str).to_numpy().T
    cells = pd.MultiIndex.from_arrays([*places.T, *keys])
    if cells[plots].is_unique:
        misplaced |= cells.isin(cells[plots])
    # Where plots share places, as at several sites, a summary still lacks what they all have.
    shares_a_place = pd.MultiIndex.from_arrays(list(places.T)).duplicated(keep=False)
    for values in texts:
        blank = (values.isna() | (values == "")).to_numpy()
        if not blank[plots].any() and np.isnan(_numbers(values[plots])).all():
            misplaced |= blank & shares_a_place
    return suspect & misplaced


def _is_a_field(places: np.ndarray) -> bool:
    """Whether these places fill a block, as those of a site called "Max Planck" would."""
    cells = np.unique(places[np.isfinite(places).all(axis=1)], axis=0)
    rows, cols = (len(np.unique(coordinate)) for coordinate in cells.T)
    return min(rows, cols) > 1 and len(cells) >= max(_FEWEST_RECORDS, rows * cols / 2)


def _is_number(text: str) -> bool:
    """A rough test for a number. It must be quick, because a large file has millions of cells."""
    return text[-1:].isdigit() and text[0] in "-.0123456789"


def _numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in "fiu":
        return values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    texts = pd.Series([*map(str, distinct), ""]).str.replace(",", ".")
    return pd.to_numeric(texts, errors="coerce").to_numpy(float)[codes]


def _on_the_axis(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Whether each value is on a line of the `known` ones, or on one that continues them."""
    lines, lengths = np.unique(known, return_counts=True)
    # A variety called Max may fill a line of its own, which must not hide the lines' spacing.
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    filled = np.union1d(lines, distinct[counts >= max(2, np.median(lengths))])
    step = np.quantile(np.diff(filled), 0.5, method="lower") if len(filled) > 1 else 1.0
    with np.errstate(invalid="ignore"):
        steps = (values - lines[0]) / step
        even = np.abs(steps - np.rint(steps)) < 0.1
    taken = set(np.rint(steps[even]).tolist())
    low = 0.0
    high = float(np.rint((lines[-1] - lines[0]) / step))
    while low - 1 in taken:
        low -= 1
    while high + 1 in taken:
        high += 1
    return np.isin(values, lines) | (even & (low - 0.5 < steps) & (steps < high + 0.5))
