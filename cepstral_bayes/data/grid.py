"""Placing records on a regular grid."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..errors import DataWarning, InputError, warn
from .axes import positions, tolerance
from .limits import MAX_CELLS, SMALL_BOX, SPARSEST, require_cells
from .names import MAP_NAMES, plain

# Records count as far from the rest if they are at most the share _FEW_RECORDS of all, and the
# empty stretch before them is wider than both _WIDEST_ALLEY and the span of the other records.
_FEW_RECORDS = 0.05
_WIDEST_ALLEY = 10
# Far records are refused if they multiply the cells by this much, to more than this many.
_INFLATION = 4
_COSTLY_CELLS = 4000


@dataclass(frozen=True)
class Grid:
    """The labels of a grid's rows and columns, and the cell of each record."""

    rows: NDArray[Any]
    cols: NDArray[Any]
    row_index: NDArray[np.int64]
    col_index: NDArray[np.int64]
    names: tuple[str, str] = ("row", "col")
    # Further labels, such as map coordinates: name -> ("row" or "col", labels).
    others: dict[str, tuple[str, NDArray[Any]]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def coords(self) -> dict[str, Any]:
        """Coordinates for xarray, over the dimensions "row" and "col"."""
        axes = {"row": self.rows, "col": self.cols}
        named = {n: pair for n, pair in zip(self.names, axes.items(), strict=True) if n not in axes}
        return {**axes, **named, **self.others}

    def scatter(self, values: ArrayLike) -> NDArray[np.float64]:
        """Lay out one value for each record on the grid, with NaN in the other cells."""
        laid = np.full(self.shape, np.nan)
        laid[self.row_index, self.col_index] = values
        return laid

    def extended(self, rows: tuple[int, int], cols: tuple[int, int]) -> "Grid":
        """The grid with lines added before and after, along each axis."""
        margins = {"row": rows, "col": cols}
        return replace(
            self,
            rows=_continued(self.rows, *rows),
            cols=_continued(self.cols, *cols),
            row_index=self.row_index + rows[0],
            col_index=self.col_index + cols[0],
            others={n: (a, _continued(v, *margins[a])) for n, (a, v) in self.others.items()},
        )


def _continued(labels: NDArray[Any], before: int, after: int) -> NDArray[Any]:
    """The labels, continued at their own spacing by `before` and `after` more lines."""
    step = (labels[-1] - labels[0]) / (len(labels) - 1) if len(labels) > 1 else 1
    head = labels[0] + step * np.arange(-before, 0)
    tail = labels[-1] + step * np.arange(1, after + 1)
    return np.concatenate([head, labels, tail]).astype(labels.dtype)


def _numbers(table: pd.DataFrame, name: str) -> NDArray[Any]:
    """A coordinate column as numbers, which are integers if all are whole."""
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "mM":
        raise InputError(
            f"The coordinate {name!r} holds times. Number them: days from the start, say."
        )
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        examples = ", ".join(f"{v!r} in record {i}" for i, v in column[bad].head(5).items())
        raise InputError(
            f"The coordinate {name!r} is missing or not a number in {bad.sum():,} records: "
            f"{examples}. Give every record its place, or drop those records."
        )
    whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
    return values.astype("int64") if whole else values


def _labels(index: NDArray[np.int64], values: NDArray[Any]) -> NDArray[Any]:
    """A label for every line, filling in those that have no record."""
    known = np.full(index.max() + 1, np.nan)
    known[index] = values
    labelled = np.flatnonzero(~np.isnan(known))
    labels = np.interp(np.arange(len(known)), labelled, known[labelled])
    return np.rint(labels).astype("int64") if values.dtype.kind == "i" else labels


def require_sensible_box(
    table: pd.DataFrame, names: tuple[str, str], indices: list[np.ndarray]
) -> None:
    """Refuse records whose bounding box is too large, or nearly empty."""
    shape = tuple(int(index.max()) + 1 for index in indices)
    cells = shape[0] * shape[1]
    if cells > max(SMALL_BOX, SPARSEST * len(table)) or cells > max(MAX_CELLS, 2 * len(table)):
        distances = [
            np.abs(i - np.median(i)) / (np.ptp(np.quantile(i, [0.1, 0.9])) + 1) for i in indices
        ]
        worst = int(np.argmax(np.maximum(*distances)))
        place = ", ".join(f"{name} {table[name].iloc[worst]}" for name in names)
        raise InputError(
            f"The {len(table):,} records span {shape[0]:,} x {shape[1]:,} cells, and the limit is "
            f"{SPARSEST} cells a record and {MAX_CELLS:,} in all. The farthest is record "
            f"{table.index[worst]} ({place}). Mend it if it is mistyped; give separate fields a "
            "site column."
        )
    require_cells(shape, "A grid", "Fit a part of it, or give separate fields a site column.")


def _far_records(index: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Mark the few records that a long empty stretch of an axis separates from the rest."""
    lines, counts = np.unique(index, return_counts=True)
    few = max(_FEW_RECORDS * len(index), 1)
    # The lines that are left when as many records as that are taken from each end.
    inner = lines[(np.cumsum(counts) > few) & (np.cumsum(counts[::-1])[::-1] > few)]
    if not len(inner):
        return np.zeros(len(index), bool)
    breaks = np.diff(lines) > max(_WIDEST_ALLEY, np.ptp(inner) + 1)
    stretch = np.r_[0, np.cumsum(breaks)][np.searchsorted(lines, index)]
    return stretch != stretch[np.argmax(index == inner[0])]


def doubt_far_records(table: pd.DataFrame, grid: Grid, site: str | None) -> None:
    """Warn of a coordinate that looks mistyped, or refuse it if it makes the grid costly."""
    far = _far_records(grid.row_index) | _far_records(grid.col_index)
    if not far.any() or far.all():
        return
    rows, cols = grid.shape
    near = [int(np.ptp(index[~far])) + 1 for index in (grid.row_index, grid.col_index)]
    places = [
        f"record {label} ({grid.names[0]} {row}, {grid.names[1]} {col})"
        for label, row, col in table.loc[far, list(grid.names)].head(3).itertuples()
    ]
    finding = (
        f"{'' if site is None else f'At site {site!r}: '}{far.sum():,} of {len(far):,} records lie "
        f"far from the rest, and stretch the grid from {near[0]:,} x {near[1]:,} to {rows:,} x "
        f"{cols:,} cells: {', '.join(places)}. Mend the coordinates if they are mistyped; give "
        "separate fields a site column."
    )
    if rows * cols > max(_COSTLY_CELLS, _INFLATION * near[0] * near[1]):
        raise InputError(f'{finding} To fit it as it is, pass solver="torus" (--solver torus).')
    warn(finding, DataWarning)


def locate(table: pd.DataFrame, row: str, col: str) -> Grid:
    """The smallest regular grid that holds the records. Refuses two records in one cell."""
    if not len(table):
        raise InputError("The table has no records.")
    names = (row, col)
    values = [_numbers(table, name) for name in names]
    indices = list(map(positions, values, names))
    require_sensible_box(table, names, indices)
    for axis, name in enumerate(names):
        if name in table.attrs.get("descending", ()):
            indices[axis] = indices[axis].max() - indices[axis]
    cells = indices[0] * (indices[1].max() + 1) + indices[1]
    if (repeated := np.bincount(cells)[cells] > 1).any():
        groups = table.loc[repeated, list(names)].head(2000).groupby(cells[repeated][:2000])
        examples = [
            f"({row} {part.iloc[0, 0]}, {col} {part.iloc[0, 1]}) in records "
            f"{part.index[:4].tolist()}"
            for _, (_, part) in zip(range(4), groups, strict=False)
        ]
        raise InputError(
            f"Duplicate cells: {len(np.unique(cells[repeated])):,} have more than one record, "
            f"such as {'; '.join(examples)}. Average or drop them, or name the site or year with "
            "site=."
        )
    others: dict[str, Any] = {}
    for name in table.columns:
        if name not in names and (
            plain(name) in MAP_NAMES or name in table.attrs.get("coordinates", ())
        ):
            others |= _along_an_axis(name, table[name], indices)
    attrs: dict[str, Any] = {"crs": str(table.attrs["crs"])} if table.attrs.get("crs") else {}
    if "transform" in table.attrs:
        attrs["transform"] = table.attrs["transform"]
    rows, cols = map(_labels, indices, values)
    return Grid(rows, cols, indices[0], indices[1], names, others, attrs)


def _along_an_axis(name: str, column: pd.Series, indices: list[np.ndarray]) -> dict[str, Any]:
    """An entry for `Grid.others`, if the column changes evenly along just one axis."""
    if not pd.api.types.is_numeric_dtype(column) or column.isna().any():
        return {}
    values = column.to_numpy(dtype=float)
    for axis, index in zip(("row", "col"), indices, strict=True):
        first = np.argmin(index)
        last = np.argmax(index)
        step = (values[last] - values[first]) / max(index[last], 1)
        if step and np.abs(values - values[first] - step * index).max() <= tolerance(values, step):
            return {name: (axis, _labels(index, values))}
    return {}
