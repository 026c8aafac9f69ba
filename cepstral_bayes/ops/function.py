"""Graphs as plain functions of one vector, with nothing to compile.

Data and prior settings are shared variables. So a second data set of the same shape, or another
prior scale, finds its graph already differentiated.
"""

import copy
import sys
from collections.abc import Hashable, Mapping, Sequence
from threading import Lock
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile import SharedVariable
from pytensor.graph import FunctionGraph, clone_replace, rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from ..sampling.density import Evaluation
from ..sampling.tape import TapedDensity
from ..solvers.algebra import Array
from .base import Tensor
from .recording import Graph, Program, record
from .series import skip_unused_slopes

_KEPT = 64  # graphs, each of which saves a later fit of its form from differentiating
_prepared: dict[Hashable, Any] = {}
_lock = Lock()


def split(vector: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Cut the last axis of an array or a tensor into pieces of these shapes."""
    pieces, start = [], 0
    for shape in shapes:
        size = int(np.prod(shape))
        piece = vector[..., start : start + size] if shape else vector[..., start]
        pieces.append(piece.reshape((*vector.shape[:-1], *shape)) if len(shape) > 1 else piece)
        start += size
    return pieces


def _structure(inputs: list[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """A key that two graphs share exactly when they compute the same function."""
    place: dict[Tensor, Hashable] = {value: i for i, value in enumerate(inputs)}

    def name(value: Tensor) -> Hashable:
        if not isinstance(value, Constant):
            return place[value]
        if isinstance(data := value.data, np.ndarray):
            return value.type, data.shape, data.tobytes()
        return value.type, repr(data)

    steps = []
    for step, node in enumerate(toposort(outputs)):
        steps.append((node.op, tuple(map(name, node.inputs))))
        place |= {value: (step, i) for i, value in enumerate(node.outputs)}
    return tuple(value.type for value in inputs), tuple(steps), tuple(map(name, outputs))


class _GraphFunction:
    """The first call records a tape, which takes some hundredths of a second. Later ones run it."""

    def __init__(self, argument: Tensor, outputs: Sequence[Tensor]) -> None:
        self.data = [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]
        self._values = [leaf.get_value(borrow=True) for leaf in self.data]
        inputs = [argument, *self.data]
        key = (_structure(inputs, outputs), type(self).__name__)
        with _lock:
            if key not in _prepared:
                if len(_prepared) >= _KEPT:
                    del _prepared[next(iter(_prepared))]
                _prepared[key] = self._prepare(inputs, outputs)
            self._graph = _prepared[key]
        # The data that `with_data` replaced, which no tape takes as known.
        self._varying: list[int] = []
        self._recorded: dict[Hashable, Program] = {}  # shared with those that `with_data` makes
        self._idle: list[Program] = []

    @staticmethod
    def _prepare(inputs: list[Tensor], outputs: Sequence[Tensor]) -> Any:
        raise NotImplementedError

    def _program(self, point: Array) -> Program:
        """A program of the caller's own, which has been run at this point."""
        inputs = [point, *(self._values[i] for i in self._varying)]
        key = (*self._varying, *map(np.shape, inputs))
        with np.errstate(all="ignore"):
            if key not in self._recorded:
                varying = [0, *(1 + i for i in self._varying)]
                self._recorded[key] = record(self._graph, [point, *self._values], varying)
                return self._recorded[key].copy()
            program = self._recorded[key].copy()
            for position, value in enumerate(inputs):
                program.load(position, value)
            program.run()
        return program

    def _evaluate(self, point: Array) -> Sequence[Array]:
        program = self._run(point)
        results = program.results()
        self._idle.append(program)
        return results

    def _run(self, point: Array) -> Program:
        try:
            program = self._idle.pop()  # so that no two threads share one
        except IndexError:
            return self._program(point)
        if program.inputs[0].shape != point.shape:
            return self._program(point)
        program.load(0, point)
        with np.errstate(all="ignore"):
            program.run()
        return program

    def with_data(self, data: Mapping[Tensor, Any]) -> Self:
        """The function with other values for some of its shared variables."""
        twin = copy.copy(self)
        twin._values = [data.get(leaf, v) for leaf, v in zip(self.data, self._values, strict=True)]
        twin._varying = [
            i for i, leaf in enumerate(self.data) if leaf in data or i in self._varying
        ]
        twin._idle = []
        return twin


class Function(_GraphFunction):
    """One tensor, or a list of them, as a function of the vector `argument`."""

    def __init__(self, argument: Tensor, outputs: Tensor | Sequence[Tensor]) -> None:
        self._single = not isinstance(outputs, Sequence)
        super().__init__(argument, [outputs] if self._single else outputs)

    @staticmethod
    def _prepare(inputs: list[Tensor], outputs: Sequence[Tensor]) -> Graph:
        plain, graph = without_checks(inputs, outputs)
        _rewrite(graph, skip_unused_slopes)
        return Graph(plain, graph, taped=0)

    def __call__(self, point: Array) -> Any:
        results = self._evaluate(np.asarray(point, dtype=float))
        return results[0] if self._single else results


class Differentiated(_GraphFunction):
    """A scalar and its gradient, as an `Evaluation`. A subclass of that takes the `details` too.

    Samplers and optimisers follow the gradient to wild points. Where the algebra fails at one,
    everything is NaN, which they reject.
    """

    def __init__(
        self,
        argument: Tensor,
        value: Tensor,
        evaluation: type[Evaluation] = Evaluation,
        **details: Tensor,
    ) -> None:
        super().__init__(argument, [value, *details.values()])
        self._evaluation = evaluation
        self._unknown_details = {
            name: np.full([side or 0 for side in tensor.type.shape], np.nan)
            for name, tensor in details.items()
        }

    @staticmethod
    def _prepare(inputs: list[Tensor], outputs: Sequence[Tensor]) -> Any:
        plain, (value, *details) = without_checks(inputs, outputs)
        graph = [value, pt.grad(value, plain[0], disconnected_inputs="ignore"), *details]
        # A switch's branch that was not taken may have a slope of NaN, which must not spread.
        _rewrite(graph, local_mul_switch_sink, local_div_switch_sink)
        return Graph(plain, graph, taped=2)

    def __call__(self, point: Array) -> Any:
        try:
            value, gradient, *results = self._evaluate(np.asarray(point, dtype=float))
        except (np.linalg.LinAlgError, ArithmeticError):
            unknown = np.full(len(point), np.nan)
            return self._evaluation(np.array(np.nan), unknown, **self._unknown_details)
        details = dict(zip(self._unknown_details, results, strict=True))
        return self._evaluation(value, gradient, **details)

    def taped(self, point: Array) -> TapedDensity:
        program = self._program(point)
        return TapedDensity(program.tape, program.places_of(self._graph.taped), program.call)


def _rewrite(outputs: list[Tensor], *rules: Any) -> None:
    whole = FunctionGraph(outputs=outputs, clone=False)
    in2out(*rules).rewrite(whole)
    outputs[:] = whole.outputs


def without_checks(
    inputs: list[Tensor], outputs: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """A copy of the graph, with plain inputs in place of shared ones."""
    plain = [value.type() for value in inputs]
    graph = clone_replace(list(outputs), dict(zip(inputs, plain, strict=True)))
    if "pytensor.xtensor" in sys.modules:  # a model may have named dimensions
        graph = rewrite_graph(graph, include=["lower_xtensor"])
    # Transforms keep parameters in range, and a NaN is refused like -inf: the checks only cost.
    _rewrite(graph, local_remove_check_parameter)
    return plain, graph
