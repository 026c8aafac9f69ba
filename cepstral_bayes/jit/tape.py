"""A function as a list of instructions on one array of numbers, and the kernel that runs them.

The kernel is compiled once, so a new model costs no compilation. Each instruction works on a whole
run of numbers, so interpreting the instructions takes only a small share of the time.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numba import types

from ..arrays import Array, Cells
from ..log_density import Density, Evaluation
from .intrinsics import gemm_nn, gemm_nt, gemm_tn, reshaped
from .native import helper, kernel, read_only

# An instruction is a row: its operation, where its result starts, the result's length, and four
# arguments. For the elementwise operations, the arguments are where the operands start.
ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG = range(6)
SWITCH, LESS, LESS_EQUAL, EQUAL, MAXIMUM, POWER = range(6, 12)
ABS, SIGN, SQRT, LOG1P, EXPM1, SIN, COS, TANH, SIGMOID, SOFTPLUS = range(12, 22)
TO_SINGLE = 22  # rounds to single precision
GATHER = 23  # copies from the places that `indices` lists, from the first argument on
SUM = 24  # arguments: where the terms start, where their targets do in `indices`, and how many
MATRIX_VECTOR, VECTOR_MATRIX = 25, 26  # arguments: the matrix, the vector, the vector's length
PRODUCT_NN, PRODUCT_NT, PRODUCT_TN = 27, 28, 29  # left, right, the inner length, the result's rows
CALL = 30  # stops, so that Python can make the call whose number is the first argument
WIDTH = 7  # the number of columns of an instruction
OPERATION = 0  # the columns of an instruction that Python reads
FIRST_ARGUMENT = 3
_FOUR = np.uint64(4)  # unsigned, as the kernel's places are


class Tape(NamedTuple):
    """Instructions (count, `WIDTH`), the lists of places that they use, and their memory."""

    code: Cells
    indices: Cells
    memory: Array


class TapedDensity(NamedTuple):
    """A log-density whose point lies at the start of the tape's memory."""

    tape: Tape
    results: Cells  # the places of the value, then of the gradient
    call: Callable[[int], None]  # makes the call at which the tape has stopped
    # This takes one vector with a value and a gradient that are not all finite. It corrects them
    # in place, if PyTensor's own evaluation is finite.
    reconsider: Callable[[Array], None]


class Stage(IntEnum):
    """How a function is evaluated. Each way is used only after the one before has proved wrong."""

    TAPE = 0
    STABILISED_TAPE = 1  # a tape of the graph as PyTensor rewrites it, which overflows less
    PYTENSOR = 2


class Recordable(Protocol):
    """A `Density` that can also run without Python."""

    @property
    def stage(self) -> Stage: ...

    def __call__(self, point: Array) -> Evaluation: ...

    def advance_to(self, stage: Stage) -> None: ...

    def verify(self, points: Iterable[Array]) -> None:
        """Advance the `stage` if the tape is wrong at any of these points."""

    def taped(self, point: Array) -> TapedDensity:
        """Return a tape for the caller alone. It is recorded at this point if there is none yet."""


def tape_of_one_call(density: Density, size: int) -> TapedDensity:
    """Wrap a Python density as a tape with a single call.

    The tape's memory holds the point, the value and the gradient, in that order.
    """
    code = np.zeros((1, WIDTH), np.int64)
    code[0, OPERATION] = CALL
    memory = np.zeros(2 * size + 1)

    def call(_: int) -> None:
        evaluation = density(memory[:size].copy())
        memory[size] = evaluation.value
        memory[size + 1 :] = evaluation.gradient

    instructions = Tape(code, np.zeros(0, np.int64), memory)
    return TapedDensity(instructions, np.arange(size, len(memory)), call, lambda _: None)


TAPE_TYPES = read_only(2, types.int64), read_only(1, types.int64), types.float64[::1]


@helper
def _add_to_targets(memory: Array, out: int, terms: int, targets: Cells, count: int) -> None:
    """Add each of `count` terms to its target. A run with one target is summed in a register."""
    if count == 0:
        return
    target = targets[0]
    total = 0.0
    for i in range(count):
        if targets[i] != target:
            memory[out + np.uint64(target)] += total
            target = targets[i]
            total = 0.0
        total += memory[terms + i]
    memory[out + np.uint64(target)] += total


@helper
def _matrix_times_vector(matrix: Array, vector: Array, rows: int, cols: int, result: Array) -> None:
    """The matrix is flat, by rows. Four rows at a time share each load of the vector."""
    row = np.uint64(0)
    while row + _FOUR <= rows:
        start = row * cols
        first = second = third = fourth = 0.0
        for j in range(cols):
            first += matrix[start + j] * vector[j]
            second += matrix[start + cols + j] * vector[j]
            third += matrix[start + cols + cols + j] * vector[j]
            fourth += matrix[start + cols + cols + cols + j] * vector[j]
        results = result[row:]
        results[0] = first
        results[1] = second
        results[2] = third
        results[3] = fourth
        row += _FOUR
    for i in range(row, rows):
        total = 0.0
        for j in range(cols):
            total += matrix[i * cols + j] * vector[j]
        result[i] = total


@helper
def _vector_times_matrix(matrix: Array, vector: Array, rows: int, cols: int, result: Array) -> None:
    """The matrix is flat, by rows. Four rows at a time share each store of the result."""
    for j in range(cols):
        result[j] = 0.0
    row = np.uint64(0)
    while row + _FOUR <= rows:
        start = row * cols
        weights = vector[row:]
        first = weights[0]
        second = weights[1]
        third = weights[2]
        fourth = weights[3]
        for j in range(cols):
            result[j] += (
                first * matrix[start + j]
                + second * matrix[start + cols + j]
                + third * matrix[start + cols + cols + j]
                + fourth * matrix[start + cols + cols + cols + j]
            )
        row += _FOUR
    for i in range(row, rows):
        weight = vector[i]
        for j in range(cols):
            result[j] += weight * matrix[i * cols + j]


@kernel(*TAPE_TYPES, types.int64)
def execute(code: Cells, indices: Cells, memory: Array, start: int) -> int:
    """Run from instruction `start`. Returns the position of the next call, or of the end."""
    for position in range(start, len(code)):
        # The indices are unsigned, so that Numba does not test each one for being negative.
        operation = code[position, 0]
        out = np.uint64(code[position, 1])
        count = np.uint64(code[position, 2])
        a = np.uint64(code[position, 3])
        b = np.uint64(code[position, 4])
        c = np.uint64(code[position, 5])
        if operation == MULTIPLY:
            for i in range(count):
                memory[out + i] = memory[a + i] * memory[b + i]
        elif operation == GATHER:
            for i in range(count):
                memory[out + i] = memory[np.uint64(indices[a + i])]
        elif operation == ADD:
            for i in range(count):
                memory[out + i] = memory[a + i] + memory[b + i]
        elif operation == SUBTRACT:
            for i in range(count):
                memory[out + i] = memory[a + i] - memory[b + i]
        elif operation == DIVIDE:
            for i in range(count):
                memory[out + i] = memory[a + i] / memory[b + i]
        elif operation == EXP:
            for i in range(count):
                memory[out + i] = np.exp(memory[a + i])
        elif operation == LOG:
            for i in range(count):
                memory[out + i] = np.log(memory[a + i])
        elif operation == SUM:
            for i in range(count):
                memory[out + i] = 0.0
            _add_to_targets(memory, out, a, indices[b:], c)
        elif operation == MATRIX_VECTOR:
            _matrix_times_vector(memory[a:], memory[b:], count, c, memory[out:])
        elif operation == VECTOR_MATRIX:
            _vector_times_matrix(memory[a:], memory[b:], c, count, memory[out:])
        elif operation == CALL:
            return position
        elif operation >= PRODUCT_NN:
            inner = code[position, 5]
            rows = code[position, 6]
            cols = code[position, 2] // rows
            result = reshaped(memory[out:], rows, cols)
            if operation == PRODUCT_NN:
                left = reshaped(memory[a:], rows, inner)
                right = reshaped(memory[b:], inner, cols)
                gemm_nn(1.0, left, right, 0.0, result)
            elif operation == PRODUCT_NT:
                left = reshaped(memory[a:], rows, inner)
                right = reshaped(memory[b:], cols, inner)
                gemm_nt(1.0, left, right, 0.0, result)
            else:
                left = reshaped(memory[a:], inner, rows)
                right = reshaped(memory[b:], inner, cols)
                gemm_tn(1.0, left, right, 0.0, result)
        else:
            for i in range(count):
                x = memory[a + i]
                y = memory[b + i]
                if operation == SWITCH:
                    value = y if x != 0.0 else memory[c + i]
                elif operation == LESS:
                    value = 1.0 if x < y else 0.0
                elif operation == LESS_EQUAL:
                    value = 1.0 if x <= y else 0.0
                elif operation == EQUAL:
                    value = 1.0 if x == y else 0.0
                elif operation == MAXIMUM:
                    value = x if x >= y or x != x else y
                elif operation == POWER:
                    value = x**y
                elif operation == ABS:
                    value = abs(x)
                elif operation == SIGN:
                    value = np.sign(x)
                elif operation == SQRT:
                    value = np.sqrt(x)
                elif operation == LOG1P:
                    value = np.log1p(x)
                elif operation == EXPM1:
                    value = np.expm1(x)
                elif operation == SIN:
                    value = np.sin(x)
                elif operation == COS:
                    value = np.cos(x)
                elif operation == TANH:
                    value = np.tanh(x)
                elif operation == TO_SINGLE:
                    value = np.float64(np.float32(x))
                elif operation == SIGMOID:
                    value = 1.0 / (1.0 + np.exp(-x))
                else:
                    value = (x if x > 0.0 else 0.0) + np.log1p(np.exp(-abs(x)))
                memory[out + i] = value
    return len(code)
