"""Evaluating a graph once, and recording on a tape what it would do with other inputs.

A value that depends on no input is computed during the recording, and is called known. Arithmetic
on small arrays becomes instructions. Anything else, such as a solver or an operation on a large
array, becomes a call to Python.
"""

import copy
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.link.c.op import COp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from ...arrays import Cells
from ...jit import tape
from ..base import Tensor
from .assembler import Assembler, Operand, Slots, is_run

# On longer arrays NumPy's vectorised functions make up for the cost of calling them.
_LONGEST = 6000
_FOREIGN_TYPES = ("float16", "complex64", "complex128")  # a tape has no arithmetic for them
_DIRECT = {
    **{ps.Add: tape.ADD, ps.Sub: tape.SUBTRACT, ps.Mul: tape.MULTIPLY, ps.TrueDiv: tape.DIVIDE},
    **{ps.Exp: tape.EXP, ps.Log: tape.LOG, ps.Log1p: tape.LOG1P, ps.Expm1: tape.EXPM1},
    **{ps.Pow: tape.POWER, ps.Sqrt: tape.SQRT, ps.Abs: tape.ABS, ps.Sign: tape.SIGN},
    **{ps.Sin: tape.SIN, ps.Cos: tape.COS, ps.Tanh: tape.TANH, ps.Switch: tape.SWITCH},
    **{ps.Sigmoid: tape.SIGMOID, ps.Softplus: tape.SOFTPLUS, ps.Maximum: tape.MAXIMUM},
    **{ps.LT: tape.LESS, ps.LE: tape.LESS_EQUAL, ps.EQ: tape.EQUAL},
}


def _negated(do: Callable[..., Operand], x: Operand) -> Operand:
    return do(tape.MULTIPLY, x, -1.0)


# These operations are composed of those in `_DIRECT`. The function `do` writes one instruction.
_COMPOSED: dict[type, Callable[..., Operand]] = {
    ps.Neg: _negated,
    ps.Sqr: lambda do, x: do(tape.MULTIPLY, x, x),
    ps.Reciprocal: lambda do, x: do(tape.DIVIDE, 1.0, x),
    ps.GT: lambda do, x, y: do(tape.LESS, y, x),
    ps.GE: lambda do, x, y: do(tape.LESS_EQUAL, y, x),
    ps.NEQ: lambda do, x, y: do(tape.SUBTRACT, 1.0, do(tape.EQUAL, x, y)),
    ps.Minimum: lambda do, x, y: _negated(do, do(tape.MAXIMUM, _negated(do, x), _negated(do, y))),
    ps.IsNan: lambda do, x: do(tape.SUBTRACT, 1.0, do(tape.EQUAL, x, x)),
    ps.IsInf: lambda do, x: do(tape.EQUAL, do(tape.ABS, x), np.inf),
}
_LOGICAL: dict[type, Callable[..., Operand]] = {
    ps.AND: lambda do, x, y: do(tape.MULTIPLY, x, y),
    ps.OR: lambda do, x, y: do(tape.MAXIMUM, x, y),
    ps.Invert: lambda do, x: do(tape.SUBTRACT, 1.0, x),
}
# Ops that only move the elements of their first input.
_MOVING = (
    *(DimShuffle, Reshape, SpecifyShape, subtensor.Subtensor, TypeCastingOp),
    *(subtensor.AdvancedSubtensor, basic.Alloc, basic.Split, basic.ExtractDiag, CheckAndRaise),
)


@dataclass(frozen=True)
class Held:
    """A result of a call, which stays in Python. Its `shape` is None if that may change."""

    number: int
    shape: tuple[int, ...] | None


class _MemoryView(NamedTuple):
    """An array in a tape's memory, as Python reads it."""

    where: slice | Cells
    shape: tuple[int, ...]
    dtype: str


class _PythonCall(NamedTuple):
    """A step that Python does for the tape: it applies `work` to the values of `sources`.

    The results are held in Python under the numbers in `results`. If `into` is given, the single
    result is written to that part of the tape's memory instead.
    """

    work: Callable[..., Sequence[Any]]
    sources: list[Any]
    results: list[int]
    into: slice | None = None
    spent: Collection[int] = ()  # results that nothing needs after this call


class _Counter:
    """A counter that can be pickled, which `itertools.count` cannot."""

    count = 0

    def __next__(self) -> int:
        self.count += 1
        return self.count


class Program:
    """A tape with its calls. It has one memory, so each thread needs a `copy`."""

    def __init__(self, instructions: tape.Tape, calls: list[_PythonCall]) -> None:
        self.tape = instructions
        self._calls = calls
        self.inputs: list[Slots | Held] = []
        self.outputs: list[Any] = []
        self._held: dict[int, Any] = {}
        self.runs = _Counter()  # shared with its copies

    def copy(self) -> "Program":
        twin = copy.copy(self)
        twin.tape = self.tape._replace(memory=self.tape.memory.copy())
        twin._held = dict(self._held)
        return twin

    def load(self, position: int, value: Any) -> None:
        """Give one input its value."""
        if isinstance(target := self.inputs[position], Held):
            self._held[target.number] = value
        elif target.places.size:
            start = target.places.flat[0]
            self.tape.memory[start : start + target.places.size] = np.ravel(value)

    def read(self, source: Any) -> Any:
        """Fetch a value from the tape's memory or the held results. A constant is returned."""
        if isinstance(source, _MemoryView):
            return self.tape.memory[source.where].astype(source.dtype).reshape(source.shape)
        return self._held[source.number] if isinstance(source, Held) else source

    def call(self, position: int) -> None:
        """Make the call at which the tape has stopped."""
        call = self._calls[self.tape.code[position, tape.FIRST_ARGUMENT]]
        values = call.work(*map(self.read, call.sources))
        if call.into is None:
            self._held.update(zip(call.results, values, strict=True))
        else:
            (value,) = values
            self.tape.memory[call.into] = np.ravel(value)
        for number in call.spent:
            del self._held[number]

    def run(self, position: int = 0) -> None:
        code = self.tape.code
        while position < len(code):
            if code[position, tape.OPERATION] == tape.CALL:
                self.call(position)
                position += 1
            else:
                position = tape.execute(*self.tape, position)

    def results(self) -> list[Any]:
        """Return copies of the outputs, which the next run will not overwrite."""
        return [
            self.read(source) if isinstance(source, _MemoryView) else np.array(self.read(source))
            for source in self.outputs
        ]

    def places_of(self, outputs: int) -> Cells:
        """Return the places in memory of the first `outputs` outputs, end to end."""
        places = np.arange(len(self.tape.memory))
        return np.concatenate([places[source.where] for source in self.outputs[:outputs]])

    def keep_only(self, numbers: set[int]) -> None:
        """Forget every held result whose number is not listed."""
        self._held = {number: self._held[number] for number in numbers}


class Graph(NamedTuple):
    """The inputs and outputs of a graph that is to be recorded."""

    inputs: list[Tensor]
    outputs: list[Tensor]
    taped: int  # this many leading outputs are put in the tape's memory, even if Python made them


def record(graph: Graph, values: Sequence[Any], varying: Sequence[int]) -> Program:
    """Record a graph at these values of its inputs, and return the program after that run.

    The program's inputs are those at the `varying` positions. The others become constants.
    """
    recorder = _Recorder()
    known = dict(zip(graph.inputs, values, strict=True))
    for position in varying:
        known[graph.inputs[position]] = recorder.add_input(values[position])
    results = recorder.evaluate(graph.outputs, known)
    results[: graph.taped] = [Slots(recorder.places(value)) for value in results[: graph.taped]]
    return recorder.finish(graph.outputs, results)


def _is_known(value: object) -> bool:
    return not isinstance(value, Slots | Held)


def _shape_of(value: Any) -> tuple[int, ...] | None:
    return np.shape(value) if _is_known(value) else value.shape


def _python_version(node: Apply) -> Callable[..., Sequence[Any]]:
    """Return a Python function from a node's input values to the list of its output values."""
    op = node.op
    if type(op).make_thunk not in (Op.make_thunk, COp.make_thunk):  # such as a loop
        inputs = [value.type() for value in node.inputs]
        lock = Lock()
        outputs = op.make_node(*inputs).outputs
        function = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")

        def locked(*arguments: Any) -> Sequence[Any]:
            with lock:
                return function(*arguments)

        return locked
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Cast | ps.Identity | ps.Second):
        dtype = node.outputs[0].dtype  # PyTensor's own versions loop in Python
        return lambda *arguments: [np.broadcast_arrays(*arguments)[-1].astype(dtype)]
    op.prepare_node(node, None, None, "py")

    def perform(*arguments: Any) -> Sequence[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, list(arguments), storage)
        return [cell[0] for cell in storage]

    return perform


class _Recorder:
    """Walks through a graph and writes its program.

    Each value is of one of three kinds: `Slots` in the tape's memory, `Held` in Python, or a known
    constant. A method that returns None cannot put its operation on the tape, and the operation
    then becomes a call to Python.
    """

    def __init__(self) -> None:
        self.assembler = Assembler()
        self.calls = list[_PythonCall]()
        empty = tape.Tape(np.zeros((0, tape.WIDTH), np.int64), np.zeros(0, np.int64), np.zeros(0))
        self.program = Program(empty, self.calls)
        self._loaded: dict[int, Slots] = {}
        self._made: dict[Any, list[Any]] = {}
        self._held_count = 0

    def _new_held(self) -> int:
        self._held_count += 1
        return self._held_count

    def add_input(self, value: Any) -> Slots | Held:
        target: Slots | Held = Held(self._new_held(), np.shape(value))
        if np.asarray(value).dtype.kind == "f":
            target = self.assembler.reserve(np.shape(value))
        self.program.inputs.append(target)
        self._catch_up()
        self.program.load(-1, value)
        return target

    def _catch_up(self) -> None:
        """Run the instructions that were written since the last time."""
        assembler = self.assembler
        done = self.program.tape.code
        fresh = np.array(assembler.code[len(done) :], np.int64).reshape(-1, tape.WIDTH)
        code = np.concatenate([done, fresh])
        self.program.tape = tape.Tape(code, assembler.indices, assembler.memory)
        self.program.run(len(done))

    def evaluate(self, outputs: Sequence[Tensor], values: dict[Tensor, Any]) -> list[Any]:
        def value_of(variable: Tensor) -> Any:
            return variable.data if isinstance(variable, Constant) else values[variable]

        for node in toposort(outputs):
            results = self._apply(node, list(map(value_of, node.inputs)))
            values.update(zip(node.outputs, results, strict=True))
        return list(map(value_of, outputs))

    def _apply(self, node: Apply, operands: list[Any]) -> Sequence[Any]:
        """Record one node, and return the values of its outputs."""
        op = node.op
        if isinstance(op, OpFromGraph):
            return self.evaluate(
                op.inner_outputs, dict(zip(op.inner_inputs, operands, strict=True))
            )
        if all(map(_is_known, operands)):
            return _python_version(node)(*operands)
        if any(not _is_known(value) and value.shape is None for value in operands):
            return self._called(node, operands)
        if isinstance(op, Shape | Shape_i):
            return _python_version(node)(np.broadcast_to(0.0, operands[0].shape))
        if any(getattr(v.type, "dtype", "") in _FOREIGN_TYPES for v in node.inputs + node.outputs):
            return self._called(node, operands)
        if isinstance(op, Elemwise):
            result = self._elementwise(node, operands)
        elif isinstance(op, _MOVING):
            return self._moved(node, operands) or self._called(node, operands)
        elif any(isinstance(value, Held) and _is_long(value.shape) for value in operands):
            result = None
        elif isinstance(op, basic.Join | basic.MakeVector):
            result = self._joined(node, operands)
        elif isinstance(op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor):
            result = self._updated(op, *operands)
        elif isinstance(op, Sum):
            result = self._summed(op.axis, operands[0])
        elif isinstance(op, All) and node.inputs[0].dtype == "bool":
            do = self.assembler.elementwise
            failures = self._summed(op.axis, do(tape.SUBTRACT, 1.0, self._operand(operands[0])))
            result = None if failures is None else do(tape.EQUAL, failures, 0.0)
        elif isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            result = self._product(*operands)
        else:
            result = None
        if result is None:
            return self._called(node, operands)
        dtype = node.outputs[0].dtype
        if not isinstance(result, Slots):
            return [np.asarray(result, dtype)]
        if dtype == "float32":
            result = self.assembler.elementwise(tape.TO_SINGLE, result)
        return [result]

    def _operand(self, value: Any) -> Operand:
        """Return a value as the assembler takes it. A held array is copied into tape memory."""
        if not isinstance(value, Held):
            return value if isinstance(value, Slots) else np.asarray(value)
        if value.number not in self._loaded:
            start = self.assembler.used
            self._loaded[value.number] = self.assembler.reserve(np.shape(self.program.read(value)))
            into = slice(start, self.assembler.used)
            self._add_call(_PythonCall(lambda held: [held], [value], [], into), [])
        return self._loaded[value.number]

    def places(self, value: Any) -> Cells:
        return self.assembler.slots(self._operand(value)).places

    def _elementwise(self, node: Apply, operands: list[Any]) -> Operand | None:
        kind = type(node.op.scalar_op)
        dtype = np.dtype(node.outputs[0].dtype)
        whole = np.broadcast_shapes(*map(_shape_of, operands))  # type: ignore[arg-type]
        is_copy = kind in (ps.Second, ps.Identity) or (kind is ps.Cast and dtype.kind == "f")
        if is_copy and not (isinstance(operands[-1], Held) and _is_long(whole)):
            return self.assembler.broadcast(self._operand(operands[-1]), whole)
        if _is_long(whole):
            return None
        do = self.assembler.elementwise
        if kind in (ps.Add, ps.Mul) and dtype.kind != "b":
            return reduce(lambda x, y: do(_DIRECT[kind], x, y), map(self._operand, operands))
        if kind in _DIRECT and kind not in (ps.Add, ps.Mul):
            return do(_DIRECT[kind], *map(self._operand, operands))
        rules = _COMPOSED | _LOGICAL if dtype.kind == "b" else _COMPOSED
        return rules[kind](do, *map(self._operand, operands)) if kind in rules else None

    def _moved(self, node: Apply, operands: list[Any]) -> list[Slots] | None:
        """Record an Op that only moves elements, by applying it to their places in memory."""
        moved, *settings = operands
        if not all(map(_is_known, settings)) or (isinstance(moved, Held) and _is_long(moved.shape)):
            return None
        results = _python_version(node)(self.places(moved), *settings)
        return [Slots(np.asarray(places, np.int64)) for places in results]

    def _joined(self, node: Apply, operands: list[Any]) -> Slots:
        places = list(map(self.places, operands))
        if isinstance(node.op, basic.MakeVector):
            return Slots(np.array(places))
        return Slots(np.concatenate(places, axis=node.op.axis))

    def _updated(self, op: Op, old: Any, change: Any, *index: Any) -> Slots | None:
        """Record old[index] = change, or old[index] += change, as a new array."""
        whole = _shape_of(old) or ()
        if not all(map(_is_known, index)) or _is_long(whole):
            return None
        chosen = tuple(subtensor.unflatten_index_variables(index, op.idx_list))
        targets = np.asarray(np.arange(int(np.prod(whole))).reshape(whole)[chosen])
        assembler = self.assembler
        old = self._operand(old)
        change = assembler.broadcast(self._operand(change), targets.shape)
        if not op.set_instead_of_inc:
            repeats = len(np.unique(targets)) < targets.size
            if repeats and not getattr(op, "ignore_duplicates", False):
                total = assembler.sum_into(change, targets, whole)
                return assembler.elementwise(tape.ADD, old, total)
            before = (
                Slots(np.asarray(old.places[chosen])) if isinstance(old, Slots) else old[chosen]
            )
            change = assembler.elementwise(tape.ADD, before, change)
        places = self.places(old).copy()
        places[chosen] = self.places(change)
        return Slots(places)

    def _summed(self, axes: tuple[int, ...] | None, terms: Any) -> Slots | None:
        axes = tuple(range(len(terms.shape))) if axes is None else axes
        if _is_long(terms.shape):
            return None
        kept = tuple(n for axis, n in enumerate(terms.shape) if axis not in axes)
        if all(terms.shape[axis] == 1 for axis in axes):
            return Slots(self.places(terms).reshape(kept))
        targets = np.expand_dims(np.arange(int(np.prod(kept))).reshape(kept), axes)
        targets = np.broadcast_to(targets, terms.shape)
        return self.assembler.sum_into(self._operand(terms), targets, kept)

    def _product(self, left: Any, right: Any) -> Operand | None:
        first = _shape_of(left) or ()
        second = _shape_of(right) or ()
        if (len(first), len(second)) != (2, 2) or _is_long((first[0], second[1])):
            return None
        if first[1] != second[0]:
            return None  # NumPy has a message for it
        if not first[1]:
            return np.zeros((first[0], second[1]))
        return self.assembler.product(self._operand(left), self._operand(right))

    def _source(self, variable: Tensor, value: Any) -> Any:
        """Describe a value in the form that `Program.read` takes."""
        if not isinstance(value, Slots):
            return value
        where: Any = value.places.ravel()
        if where.size and is_run(where):
            where = slice(where[0], where[0] + where.size)
        return _MemoryView(where, value.shape, variable.type.dtype)

    def _add_call(self, call: _PythonCall, reads: list[Cells]) -> None:
        self.assembler.emit([tape.CALL, 0, 0, len(self.calls)], reads)
        self.calls.append(call)

    def _called(self, node: Apply, operands: list[Any]) -> list[Held]:
        """Record a node as a call to Python, and make the call to learn its results' shapes."""
        key = (node.op, *(v.type for v in node.inputs), *map(_identity, operands))
        if key in self._made:
            return self._made[key]
        numbers = [self._new_held() for _ in node.outputs]
        sources = list(map(self._source, node.inputs, operands))
        reads = [value.places for value in operands if isinstance(value, Slots)]
        self._add_call(_PythonCall(_python_version(node), sources, numbers), reads)
        self._catch_up()
        results = []
        for number, output in zip(numbers, node.outputs, strict=True):
            shape = np.shape(self.program.read(Held(number, None)))
            results.append(Held(number, shape if _keeps_its_shape(output, operands) else None))
        self._made[key] = results
        return results

    def finish(self, outputs: Sequence[Tensor], values: list[Any]) -> Program:
        """Return the program, without the steps that no output needs.

        One example of such a step is work that only gave another array its shape.
        """
        self._catch_up()
        assembler = self.assembler
        program = self.program
        kept = []
        needed = np.zeros(assembler.used, bool)
        needed_held = set()
        for value in values:
            if isinstance(value, Slots):
                needed[value.places] = True
            elif isinstance(value, Held):
                needed_held.add(value.number)
        inputs = {source.number for source in program.inputs if isinstance(source, Held)}
        program.keep_only(needed_held := needed_held | inputs)
        for position in reversed(range(len(assembler.code))):
            operation, start, count, number = assembler.code[position][:4]
            if operation == tape.CALL:
                call = self.calls[number]
                if needed_held.isdisjoint(call.results) and not needed[call.into or slice(0)].any():
                    continue
                used = {source.number for source in call.sources if isinstance(source, Held)}
                spent = used.union(call.results) - needed_held
                self.calls[number] = call._replace(spent=spent)
                needed_held = needed_held | used
            elif not needed[start : start + count].any():
                continue
            kept.append(position)
            for places in assembler.reads[position]:
                needed[places] = True
        code = program.tape.code[kept[::-1]]
        program.tape = tape.Tape(code, assembler.indices, assembler.memory[: assembler.used].copy())
        program.outputs = list(map(self._source, outputs, values))
        return program


def _is_long(sides: Any) -> bool:
    return bool(np.prod(sides) > _LONGEST)


def _identity(value: object) -> Hashable:
    """Return a key that two inputs of calls share only if they are equal."""
    if isinstance(value, Slots):
        return value.shape, value.places.tobytes()
    if isinstance(value, np.ndarray) and value.size <= _LONGEST:
        return value.shape, value.dtype, value.tobytes()
    return value if isinstance(value, Held) else id(value)


def _keeps_its_shape(output: Tensor, operands: list[Any]) -> bool:
    """Test whether the output's shape is the same for all inputs. Integers could change it."""
    node = output.owner
    if None not in getattr(output.type, "shape", [None]):
        return True
    changing = [v for v, value in zip(node.inputs, operands, strict=True) if not _is_known(value)]
    if any(_shape_of(value) is None for value in operands if not _is_known(value)):
        return False
    if isinstance(node.op, Elemwise | CAReduce | DimShuffle):
        return True
    if isinstance(node.op, basic.ARange | Unique):
        return False
    return all(getattr(v.type, "dtype", "").startswith("float") for v in (*changing, output))
