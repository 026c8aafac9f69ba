"""The levels of group terms, as text."""

from typing import Any

import pandas as pd


def some(labels: Any, most: int = 5) -> str:
    """The first few of many labels, for a message."""
    listed = [str(label) for label in list(labels[:most])]
    return ", ".join(listed) + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def label_of(value: Any) -> str:
    """Gaps turn a column of integers into floats; the levels are still 1, 2, 3."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def level_labels(factors: tuple[str, ...], table: pd.DataFrame) -> pd.Series:
    """Each record's combination of the factors, or NaN."""
    used = table[list(factors)]
    first, *rest = (v.map(label_of).astype(str) for _, v in used[used.notna().all(axis=1)].items())
    return (first.str.cat(rest, sep=":") if rest else first).reindex(table.index)


def levels_in(factors: tuple[str, ...], table: pd.DataFrame) -> list[str]:
    """The distinct combinations, in order."""
    distinct = table[list(factors)].dropna().drop_duplicates()
    ordered = distinct.sort_values(
        list(factors), key=lambda v: v.astype(str) if v.dtype == object else v
    )
    return list(dict.fromkeys(level_labels(factors, ordered)))
