"""Following a term's elements back through its indexing, to the arrays that they came from."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from ...arrays import Cells
from ...distributions.gaussian import current_value
from ...ops.base import Tensor
from .cell_terms import CellTerm, broadcasts_to, is_total


class IndexedArray(NamedTuple):
    """An array, and the flat positions (element, k) in it that each element of a term uses."""

    array: Tensor
    shape: tuple[int, ...]
    positions: Cells

    @property
    def indices(self) -> tuple[Cells, ...]:
        """The positions along each axis."""
        return np.unravel_index(self.positions, self.shape) if self.shape else ()


class Indexing(NamedTuple):
    """An indexing such as `rate[seen]` or `level[year]`, with one result for each element."""

    result: IndexedArray
    origin: IndexedArray  # the array that is indexed, before any reshaping or earlier indexing
    by_mask: bool


def is_held(variable: Tensor) -> bool:
    """Whether it describes a whole array, and so belongs to no single element."""
    node = variable.owner
    return node is not None and (is_total(variable) or isinstance(node.op, Shape | Shape_i))


def cell_indices(cells: Cells, shape: tuple[int, int]) -> dict[str, tuple[int, Cells]]:
    """The ways in which an axis can run over a grid: its length, and these cells' places on it."""
    rows, cols = np.divmod(cells, shape[1])
    size = shape[0] * shape[1]
    return {
        "row": (shape[0], rows),
        "col": (shape[1], cols),
        "by rows": (size, cells),
        "by columns": (size, cols * shape[0] + rows),
    }


class Selections:
    """Those of a term, as far as they are by data and not by random variables."""

    def __init__(self, term: CellTerm) -> None:
        self.term = term
        self.shape_of = cache(self._find_shape)

    def _find_shape(self, array: Tensor) -> tuple[int, ...]:
        if None not in array.type.shape:
            return array.type.shape
        return tuple(self.term.value_at_point(array.shape).astype(int).tolist())

    @cached_property
    def outermost(self) -> list[Indexing]:
        found = []
        visited = set()
        waiting = [self.term.graph]
        while waiting:
            variable = waiting.pop()
            if variable in visited or variable.owner is None or is_held(variable):
                continue
            visited.add(variable)
            if (selection := self._selection(variable)) is None:
                waiting.extend(variable.owner.inputs)
            else:
                found.append(selection)
        return found

    def _selection(self, variable: Tensor) -> Indexing | None:
        if not isinstance(variable.owner.op, AdvancedSubtensor):
            return None
        shape = self.shape_of(variable)
        elements = self.term.element_shape
        positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        if shape[: len(elements)] != elements:
            if not broadcasts_to(shape, elements):
                return None
            positions = np.broadcast_to(positions, elements)
        result = origin = IndexedArray(variable, shape, positions.reshape(len(self.term.cells), -1))
        while (earlier := self._moved_from(origin)) is not None:
            origin = earlier
        if origin is result:
            return None
        # An array that is computed from a flattened one has that one's axes.
        for source in self._behind(origin, set()):
            same_size = np.prod(source.shape) == np.prod(origin.shape)
            more_axes = len(source.shape) > len(origin.shape)
            if same_size and more_axes and np.array_equal(source.positions, origin.positions):
                origin = origin._replace(shape=source.shape)
                break
        by_mask = any(getattr(index, "dtype", "") == "bool" for index in variable.owner.inputs[1:])
        return Indexing(result, origin, by_mask)

    def _moved_from(self, source: IndexedArray) -> IndexedArray | None:
        """The array that this one only rearranges or takes a part of, if there is one."""
        node = source.array.owner
        if node is None:
            return None
        if isinstance(node.op, Reshape | SpecifyShape | TypeCastingOp):
            return IndexedArray(node.inputs[0], self.shape_of(node.inputs[0]), source.positions)
        if not isinstance(node.op, DimShuffle | Subtensor | AdvancedSubtensor):
            return None
        earlier, *index = node.inputs
        shape = self.shape_of(earlier)
        numbers = pt.constant(np.arange(np.prod(shape, dtype=int)).reshape(shape))
        if (moved := current_value(node.op(numbers, *index))) is None:
            return None
        return IndexedArray(earlier, shape, np.ravel(moved)[source.positions])

    def _broadcast_from(self, source: IndexedArray, earlier: Tensor) -> IndexedArray:
        shape = self.shape_of(earlier)
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return IndexedArray(
            earlier, shape, np.broadcast_to(numbers, source.shape).flat[source.positions]
        )

    def _behind(self, source: IndexedArray, visited: set[Tensor]) -> Iterator[IndexedArray]:
        node = source.array.owner
        if node is None:
            return
        if isinstance(node.op, Elemwise | Alloc):
            inputs = node.inputs if isinstance(node.op, Elemwise) else node.inputs[:1]
            arrays = [array for array in inputs if not all(array.type.broadcastable)]
            earlier = [self._broadcast_from(source, array) for array in arrays]
        else:
            moved = self._moved_from(source)
            earlier = [] if moved is None else [moved]
        for each in earlier:
            if each.array not in visited:
                visited.add(each.array)
                yield each
                yield from self._behind(each, visited)

    @cached_property
    def sources(self) -> list[tuple[Indexing, list[IndexedArray]]]:
        """For each selection, the arrays that it is computed from, the nearest first."""
        return [(s, list(self._behind(s.result, set()))) for s in self.outermost]

    def holds_field(self, source: IndexedArray) -> bool:
        return self.term.signal in ancestors([source.array])

    def grid_axes(self, source: IndexedArray) -> dict[int, str]:
        """The axes on which every element's position is its own cell's, and in which way."""
        placed = self.term.cells >= 0
        ways = cell_indices(self.term.cells[placed], self.term.shape)
        axes: dict[int, str] = {}
        for axis, index in enumerate(source.indices):
            for way, (length, places) in ways.items():
                matches = source.shape[axis] == length and (index[placed] == places[:, None]).all()
                if matches and way not in axes.values():
                    axes[axis] = way
                    break
        return axes
