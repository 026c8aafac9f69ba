"""Writing a `Tape`. An array on the tape is known by its `Slots`: each element's place in memory.

Slicing, stacking and broadcasting therefore only rearrange the places, while the tape is written.
They cost nothing when it runs.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Cells
from ...jit import tape


@dataclass(frozen=True)
class Slots:
    """An array on the tape. `places` has its shape, and holds each element's index in memory."""

    places: Cells

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


Operand = Any  # `Slots`, or an array of known numbers


def is_run(places: Cells) -> bool:
    """Whether the places follow one another in memory."""
    flat = places.ravel()
    return len(flat) < 2 or bool((flat[1:] - flat[:-1] == 1).all())


def _is_all(operand: Operand, number: float) -> bool:
    return not isinstance(operand, Slots) and bool((operand == number).all())


class Assembler:
    """Writes a tape's instructions and lays out its memory. Repeated work is written only once."""

    def __init__(self) -> None:
        self.memory = np.zeros(4096)
        self.used = 0
        self.code: list[list[int]] = []
        self.reads: list[list[Cells]] = []  # the places that each instruction reads
        self._indices: list[Cells] = [np.zeros(0, np.int64)]
        self._index_count = 0
        self._done: dict[Hashable, int] = {}

    @property
    def indices(self) -> Cells:
        self._indices = [np.concatenate(self._indices)]
        return self._indices[0]

    def reserve(self, shape: tuple[int, ...]) -> Slots:
        """Set aside new memory for an array of this shape."""
        size = int(np.prod(shape))
        start = self.used
        self.used = self.used + size
        if self.used > len(self.memory):
            self.memory = np.concatenate([self.memory, np.zeros(self.used)])
        return Slots(np.arange(start, self.used).reshape(shape))

    def slots(self, operand: Operand) -> Slots:
        """Return an operand's places. Known numbers are first stored in memory, once."""
        if isinstance(operand, Slots):
            return operand
        values = np.asarray(operand, dtype=float)
        if values.ndim == 2 and values.flags.f_contiguous and not values.flags.c_contiguous:
            # A gradient uses a matrix's transpose, which can share the matrix's memory.
            return Slots(self.slots(values.T).places.T)
        if (key := values.tobytes()) not in self._done:
            self._done[key] = start = self.used
            self.reserve(values.shape)
            self.memory[start : self.used] = values.ravel()
        return Slots(self._done[key] + np.arange(values.size).reshape(values.shape))

    def emit(self, row: list[int], reads: list[Cells]) -> None:
        """Append one instruction, and note the places that it reads."""
        self.code.append(row + [0] * (tape.WIDTH - len(row)))
        self.reads.append(reads)

    def _result(
        self, operation: int, shape: tuple[int, ...], arguments: list[int], reads: list[Cells]
    ) -> Slots:
        """Return the places of an operation's result, and write its instruction if it is new."""
        size = int(np.prod(shape))
        if (key := (operation, size, *arguments)) not in self._done:
            self._done[key] = start = self.used
            self.reserve(shape)
            if size:
                self.emit([operation, start, size, *arguments], reads)
        return Slots(self._done[key] + np.arange(size).reshape(shape))

    def _listed(self, numbers: Cells) -> int:
        """Store these numbers in `indices`, once, and return where they start."""
        if (key := ("indices", numbers.tobytes())) not in self._done:
            self._done[key] = self._index_count
            self._indices.append(numbers.ravel())
            self._index_count += numbers.size
        return self._done[key]

    def _run_of(self, operand: Operand) -> tuple[int, Cells]:
        """Return the operand's start and places, after gathering it into one run if necessary."""
        places = self.slots(operand).places
        if not is_run(places):
            places = self._result(
                tape.GATHER, places.shape, [self._listed(places)], [places]
            ).places
        return int(places.flat[0]) if places.size else 0, places

    def broadcast(self, operand: Operand, shape: tuple[int, ...]) -> Operand:
        if operand.shape == shape:
            return operand
        if isinstance(operand, Slots):
            return Slots(np.broadcast_to(operand.places, shape))
        return np.broadcast_to(operand, shape)

    def elementwise(self, operation: int, *operands: Operand) -> Operand:
        operands = tuple(x if isinstance(x, Slots) else np.asarray(x, float) for x in operands)
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        if (simpler := self._simpler(operation, *operands)) is not None:
            return self.broadcast(simpler, shape)
        runs = [self._run_of(self.broadcast(x, shape)) for x in operands]
        return self._result(operation, shape, [start for start, _ in runs], [p for _, p in runs])

    def _simpler(self, operation: int, *operands: Operand) -> Operand | None:
        """Simplify a case such as x + 0, x * 1 or x ** 2. Return None for any other case."""
        first = operands[0]
        last = operands[-1]
        if operation in (tape.ADD, tape.SUBTRACT) and _is_all(last, 0.0):
            return first
        if operation in (tape.MULTIPLY, tape.DIVIDE, tape.POWER) and _is_all(last, 1.0):
            return first
        if operation == tape.ADD and _is_all(first, 0.0):
            return last
        if operation == tape.MULTIPLY and _is_all(first, 1.0):
            return last
        if operation == tape.POWER and _is_all(last, 2.0):
            return self.elementwise(tape.MULTIPLY, first, first)
        if operation == tape.SWITCH and not isinstance(first, Slots):
            return Slots(np.where(first, *(self.slots(x).places for x in operands[1:])))
        return None

    def sum_into(self, terms: Operand, targets: Cells, shape: tuple[int, ...]) -> Slots:
        """Return an array of this shape, whose flat element j sums the terms with target j."""
        start, places = self._run_of(terms)
        return self._result(tape.SUM, shape, [start, self._listed(targets), places.size], [places])

    def product(self, left: Operand, right: Operand) -> Slots:
        """Write the matrix product left @ right.

        If an operand's transpose is one run in memory, a transposed product avoids copying it.
        """
        left = self.slots(left).places
        right = self.slots(right).places
        (rows, inner) = left.shape
        cols = right.shape[1]
        if rows == 1 and cols > 1:
            return Slots(self.product(Slots(right.T), Slots(left.T)).places.T)
        left_turned = not is_run(left) and is_run(left.T)
        right_turned = not is_run(right) and is_run(right.T) and not left_turned
        first, first_places = self._run_of(Slots(left.T if left_turned else left))
        second, second_places = self._run_of(Slots(right.T if right_turned else right))
        if cols == 1:
            operation = tape.VECTOR_MATRIX if left_turned else tape.MATRIX_VECTOR
        elif left_turned:
            operation = tape.PRODUCT_TN
        else:
            operation = tape.PRODUCT_NT if right_turned else tape.PRODUCT_NN
        reads = [first_places, second_places]
        return self._result(operation, (rows, cols), [first, second, inner, rows], reads)
