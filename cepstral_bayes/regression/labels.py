"""The levels of group terms, as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def some(labels: Sequence[object] | np.ndarray | pd.Index, most: int = 5) -> str:
    """The first few of many labels, for a message."""
    listed = [str(label) for label in list(labels[:most])]
    return ", ".join(listed) + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def label_of(value: object) -> str:
    """A value as text. Gaps turn a column of integers into floats, so 1.0 is written as 1."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def level_labels(factors: tuple[str, ...], table: pd.DataFrame) -> pd.Series:
    """Each record's combination of the factors, as text such as "a:b", or NaN if one is missing."""
    used = table[list(factors)]
    first, *rest = (v.map(label_of).astype(str) for _, v in used[used.notna().all(axis=1)].items())
    return (first.str.cat(rest, sep=":") if rest else first).reindex(table.index)


def levels_in(factors: tuple[str, ...], table: pd.DataFrame) -> list[str]:
    """The labels of the distinct combinations of the factors, sorted by the factors' values."""
    distinct = table[list(factors)].dropna().drop_duplicates()
    ordered = distinct.sort_values(
        list(factors), key=lambda v: v.astype(str) if v.dtype == object else v
    )
    return list(dict.fromkeys(level_labels(factors, ordered)))
