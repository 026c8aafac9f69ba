"""Sorting the values of cells that are observed more than once into layers, such as years."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.basic import Join

from ...arrays import Cells
from ...distributions.gaussian import current_value
from .selections import IndexedArray, Selections

# An index with many more levels than any cell has visits is a factor such as the variety.
_MOST_LEVELS_PER_VISIT = 3
# An unrelated index separates this many pairs of visits for each of its levels in under 5% of data.
_FEWEST_PAIRS_PER_LEVEL = 3


class VisitAxis(NamedTuple):
    length: int
    places: Cells  # each element's position on it


class Key(NamedTuple):
    """Axes that, with the cell, tell the elements apart."""

    axes: tuple[VisitAxis, ...]
    description: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def levels(self) -> int:
        return int(np.prod(self.shape))

    @property
    def codes(self) -> Cells:
        return np.ravel_multi_index([axis.places for axis in self.axes], self.shape)


class Visit(NamedTuple):
    elements: Cells  # at most one in each cell
    level: tuple[int, ...]  # on each axis of the key
    labels: dict[str, Any]  # the model's coordinates of that level


class Layering(NamedTuple):
    layers: list[Visit]
    key: Key | None  # None if there is one layer, or if the layers go by the order of the records


def layering(selections: Selections) -> Layering:
    """The layers that the graph shows. If it shows none, a cell's kth value is in the kth layer."""
    cells = selections.term.cells
    placed = np.flatnonzero(cells >= 0)
    key = _leading_axes(selections) or _separating_index(selections)
    codes = np.zeros(len(placed), int) if key is None else key.codes[placed]
    turns = pd.Series(codes).groupby([codes, cells[placed]]).cumcount().to_numpy()
    coords = {} if key is None else _coords(selections, key)
    layers = []
    for code, level in enumerate(np.ndindex(() if key is None else key.shape)):
        labels = {dim: values[level[axis]] for dim, (axis, values) in coords.items()}
        for turn in range(turns[codes == code].max(initial=0) + 1):
            layers.append(Visit(placed[(codes == code) & (turns == turn)], level, labels))
    return Layering(layers, key)


def _visits(cells: Cells) -> np.ndarray:
    return np.bincount(cells[cells >= 0])


def _axes(source: IndexedArray) -> dict[int, VisitAxis]:
    """Those on which each element has one position. It has all of an axis of categories."""
    return {
        axis: VisitAxis(length, index[:, 0])
        for axis, (length, index) in enumerate(zip(source.shape, source.indices, strict=True))
        if length > 1 and (index == index[:, :1]).all()
    }


def _leading_axes(selections: Selections) -> Key | None:
    """The other axes of an array of whole grids that the elements are selected from."""
    revisited = _visits(selections.term.cells).max() > 1
    for selection, sources in selections.sources:
        for source in filter(selections.holds_field, sources):
            on_grid = selections.grid_axes(source)
            ways = set(on_grid.values())
            if ways <= {"row", "col"} and len(ways) < 2:
                continue
            others = [axis for number, axis in _axes(source).items() if number not in on_grid]
            # With one value in each cell, an integer index only picks a formula for that cell.
            if others and (revisited or selection.by_mask):
                return Key(tuple(others), f"the other axes of the array of shape {source.shape}")
            break
    return None


def _own_elements(selections: Selections) -> IndexedArray:
    term = selections.term
    return IndexedArray(term.variable, term.element_shape, np.arange(len(term.cells))[:, None])


def _own_axes(selections: Selections) -> Iterator[Key]:
    axes = _axes(_own_elements(selections))
    for count in range(1, len(axes)):
        for numbers in combinations(axes, count):
            description = f"axes {list(numbers)} of {selections.term.variable.name}"
            yield Key(tuple(axes[number] for number in numbers), description)


def _indices(selections: Selections) -> list[Key]:
    return [
        Key((axis,), f"the index into {source.array.name or f'an array of shape {source.shape}'}")
        for _, sources in selections.sources
        for source in sources[::-1]
        for axis in _axes(source).values()
    ]


def _covariates(selections: Selections, most_levels: int) -> Iterator[Key]:
    shape = selections.term.element_shape
    for leaf in graph_inputs([selections.term.graph]):
        values = current_value(leaf) if getattr(leaf, "ndim", 0) else None
        if values is not None and values.shape[: len(shape)] == shape:
            rows = values.reshape(len(selections.term.cells), -1)
            factors = [column for column in rows.T if len(np.unique(column)) <= most_levels]
            if not factors:
                continue
            # The last column sorts first, which puts indicators in the order of their columns.
            levels, codes = np.unique(np.transpose(factors[::-1]), axis=0, return_inverse=True)
            description = f"the values of {leaf.name or 'a covariate'}, in rising order"
            yield Key((VisitAxis(len(levels), codes.ravel()),), description)


def _pieces(selections: Selections) -> Iterator[Key]:
    """Those of a vector that is joined from one for each year."""
    count = len(selections.term.cells)
    for array in ancestors([selections.term.graph]):
        is_joined = array.owner is not None and isinstance(array.owner.op, Join)
        if is_joined and selections.shape_of(array) == (count,):
            lengths = [selections.shape_of(part)[0] for part in array.owner.inputs if part.ndim]
            codes = np.repeat(np.arange(len(lengths)), lengths)
            yield Key((VisitAxis(len(lengths), codes),), "the pieces that are concatenated")


def _separating_index(selections: Selections) -> Key | None:
    """The index, such as a long table's year, that differs between any two visits of a cell."""
    cells = selections.term.cells
    placed = cells >= 0
    visits = _visits(cells)
    if visits.max() == 1:
        return None
    most_levels = _MOST_LEVELS_PER_VISIT * visits.max()

    def separates(key: Key) -> bool:
        pairs = cells[placed] * key.levels + key.codes[placed]
        return len(np.unique(pairs)) == len(pairs)

    def beyond_chance(key: Key) -> bool:
        pairs = np.sum(visits * (visits - 1) / 2)
        return key.levels <= min(most_levels, pairs / _FEWEST_PAIRS_PER_LEVEL)

    if own := [
        key for key in _own_axes(selections) if key.levels <= most_levels and separates(key)
    ]:
        return min(own, key=lambda key: key.levels)
    indices = [key for key in _indices(selections) if beyond_chance(key)]
    crossed = [
        Key(first.axes + second.axes, f"{first.description}, and {second.description}")
        for first, second in combinations(indices, 2)
    ]
    for candidates in (indices, _pieces(selections), crossed, _covariates(selections, most_levels)):
        if keys := [key for key in candidates if beyond_chance(key) and separates(key)]:
            fewest = min(key.levels for key in keys)
            best, *rivals = (key for key in keys if key.levels == fewest)
            return best if all(_same_groups(best, rival) for rival in rivals) else None
    return None


def _same_groups(first: Key, second: Key) -> bool:
    return np.array_equal(pd.factorize(first.codes)[0], pd.factorize(second.codes)[0])


def _coords(selections: Selections, key: Key) -> dict[str, tuple[int, Any]]:
    """By name, the model's dimensions that are axes of the key: which axis, and their labels."""
    model = selections.term.model
    coords = {}
    traced = [source for _, sources in selections.sources for source in sources]
    for source in (_own_elements(selections), *traced):
        dims = model.named_vars_to_dims.get(source.array.name) or ()
        for number, axis in _axes(source).items():
            dim = dims[number] if len(dims) == len(source.shape) else None
            if dim in ("site", "row", "col") or model.coords.get(dim) is None:
                continue
            for place, other in enumerate(key.axes):
                if axis.length == other.length and np.array_equal(axis.places, other.places):
                    coords[str(dim)] = place, model.coords[dim]
    return coords
