"""Placing further covariates on a model's grid, by the coordinates that their own file gave."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data import Grid
from ..data.names import COL_NAMES, LONGITUDES, ROW_NAMES, plain, usual_axes
from ..data.tables.labels import as_typed
from ..errors import DataWarning, InputError, warn
from .formula import require_column
from .labels import label_of, some


def where(table: pd.DataFrame, names: Sequence[str], bad: ArrayLike) -> str:
    """The coordinates `names` of the first few records where `bad` is true, for a message."""
    chosen = table.loc[np.asarray(bad), list(names)]
    first = []
    for record in chosen.head(5).itertuples(index=False):
        parts = [f"{name} {value}" for name, value in zip(names, record, strict=True)]
        first.append(f"({', '.join(parts)})")
    return ", ".join(first) + (f" and {len(chosen) - 5:,} more" if len(chosen) > 5 else "")


def _shared_axis(grid: Grid, axis: int, more: pd.DataFrame) -> tuple[str, np.ndarray]:
    """The column that places `more` along one axis, and the grid's labels in the same units.

    A reader numbers each file's rows and columns afresh, so those numbers may not be compared.
    """
    coordinate = grid.names[axis]
    word = ("row", "col")[axis]
    labels = {name: v for name, (along, v) in grid.others.items() if along == word}
    numbers = (grid.rows, grid.cols)[axis]
    if shared := [name for name in labels if name in more]:
        return shared[0], labels[shared[0]]
    if "read_as" not in more.attrs or (coordinate != word and coordinate in more):
        require_column(coordinate, more.columns)
        return coordinate, numbers
    kept = [name.removesuffix("_coordinate") for name in more.attrs.get("coordinates", ())]
    name = (usual_axes(kept) or usual_axes(more.columns) or ("row", "col"))[axis]
    column = f"{name}_coordinate" if f"{name}_coordinate" in more else name
    require_column(column, more.columns)
    counts = (ROW_NAMES, COL_NAMES)[axis]
    for other, values in (*labels.items(), (coordinate, numbers)):
        pair = {plain(other.removesuffix("_coordinate")), plain(name)}
        if len(pair) == 1 or pair <= set(counts):
            return column, values
    raise InputError(
        f"covariates is placed by {name!r}, but the model's data by "
        f"{some([*labels, coordinate])}. Give it one of those."
    )


def _contradicted(known: pd.Series, supplied: pd.Series) -> pd.Series:
    """Whether the two values differ, for each cell that has both."""
    both = known.notna() & supplied.notna()
    known = known[both]
    supplied = supplied[both]
    if pd.api.types.is_numeric_dtype(known):
        numbers = pd.to_numeric(supplied, errors="coerce").astype(float)
        return pd.Series(~np.isclose(known.astype(float), numbers, rtol=1e-5, atol=0))
    return known.map(label_of).astype(str) != supplied.map(label_of).astype(str)


def filled(
    cells: pd.DataFrame, grid: Grid, fixed: dict[str, Any], more: pd.DataFrame
) -> pd.DataFrame:
    """The cells, with their unknown covariates taken from the records of `more`.

    `fixed` holds this site's value in each site column, and selects its records from `more`.
    """
    more = as_typed(more, [n for n in cells if not pd.api.types.is_numeric_dtype(cells[n])])
    for name, value in fixed.items():
        require_column(name, more.columns)
        more = more[(more[name] == value) | (more[name].astype(str) == str(value))]
    axes = [_shared_axis(grid, axis, more) for axis in (0, 1)]
    places = []
    names = [name for name, _ in axes]
    for name, labels in axes:
        tolerance = 0.05 * abs(labels[-1] - labels[0]) / max(len(labels) - 1, 1)
        wanted = pd.to_numeric(more[name], errors="coerce").to_numpy(float, na_value=np.nan)
        if plain(name) in LONGITUDES and np.ptp(labels) < 360:
            wanted = (wanted - labels.min() + tolerance) % 360 + labels.min() - tolerance
        nearest = pd.Index(labels.astype(float)).get_indexer(wanted, "nearest", tolerance=tolerance)
        places.append(np.where(np.isnan(wanted), -1, nearest))
    if (outside := np.minimum(*places) < 0).any():
        raise InputError(
            f"covariates has records off the grid, at {where(more, names, outside)}. Raise extend=."
        )
    more = more.set_axis(pd.Index(places[0] * grid.shape[1] + places[1]))
    if (repeated := more.index.duplicated()).any():
        raise InputError(f"covariates has two records at {where(more, names, repeated)}. Drop one.")
    supplied = more.reindex(cells.index)
    known = {}
    for name in cells.columns.intersection(more.columns):
        new = supplied[name].astype(object)
        if more[name].dtype.kind in "fi" and not pd.api.types.is_numeric_dtype(cells[name]):
            # Labels that are all numbers in the one file may stand beside words in the other.
            levels = set(cells[name].dropna())
            new = new.map(lambda v, seen=levels: v if v in seen else f"{v:.15g}", "ignore")
        if name not in names and (differ := _contradicted(cells[name], new)).any():
            warn(
                f"covariates gives {name!r} another value than the model has in {differ.sum():,} "
                "cells. It fills only what is unknown, so the model's are kept there.",
                DataWarning,
            )
        known[name] = cells[name].astype(object).fillna(new).infer_objects()
    return cells.assign(**known)
