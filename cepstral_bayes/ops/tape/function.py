"""Graphs as plain functions of one vector, with nothing to compile.

Data and prior settings are shared variables. So a second data set of the same shape, or another
prior scale, finds its graph already differentiated.

A function runs on a tape. Some of its calls are compared with PyTensor's own evaluation, which
takes the tape's place if they differ.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from ...arrays import Array
from ...jit.tape import Stage, TapedDensity, tape_of_one_call
from ...log_density import Evaluation
from ..base import Tensor, require_double_precision
from ..user_graphs import is_random
from .prepared import Prepared, PreparedDensity, PreparedOutputs, prepared
from .recording import Program
from .reference import agrees, is_steady
from .tapes import Tapes

# A point whose log-density is this far below the highest is refused whatever its gradient.
_NEGLIGIBLE = 1000.0
# A hard bound gives -inf very often. PyTensor checks this many such points at first, and after that
# only one in this many.
_CONFIRMATIONS = 20
_FAILURES_OF_ALGEBRA = (np.linalg.LinAlgError, ArithmeticError)


def split(vector: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Cut the last axis of an array or a tensor into pieces of these shapes."""
    pieces = []
    start = 0
    for shape in shapes:
        size = int(np.prod(shape))
        piece = vector[..., start : start + size] if shape else vector[..., start]
        pieces.append(piece.reshape((*vector.shape[:-1], *shape)) if len(shape) > 1 else piece)
        start += size
    return pieces


class _GraphFunction:
    """The base of functions that evaluate a graph on a tape.

    The first call records the tape, which takes some hundredths of a second. Later calls run it.
    """

    _kind: type[Prepared]
    _compared_calls: tuple[int, ...]  # which of a tape's runs are compared with PyTensor

    def __init__(self, argument: Tensor, outputs: Sequence[Tensor]) -> None:
        require_double_precision(argument.dtype)
        self.data = [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]
        self._values = [leaf.get_value(borrow=True) for leaf in self.data]
        self._prepared = prepared(self._kind, [argument, *self.data], outputs)
        # The positions of the data that `with_data` replaced. A tape treats these as inputs.
        self._varying: list[int] = []
        self._tapes = Tapes(self._prepared)  # shared with the functions that `with_data` makes
        self._idle: list[tuple[Stage, Program]] = []

    @property
    def stage(self) -> Stage:
        """How the function is evaluated. It changes only when the tape has been found wrong."""
        return self._tapes.stage

    def advance_to(self, stage: Stage) -> None:
        """Give up the ways of evaluation before this stage, with a warning."""
        self._tapes.advance_to(stage)

    def verify(self, points: Iterable[Array]) -> None:
        """Compare the tape with PyTensor at these points, and give it up if they differ."""
        for point in points:
            self._evaluate(np.asarray(point, dtype=float), compare=True)

    def _evaluate(self, point: Array, compare: bool = False) -> Sequence[Array]:
        if self.stage is Stage.PYTENSOR:
            return self._by_pytensor(point)
        stage, program = self._run(point)
        results = program.results()
        self._idle.append((stage, program))
        is_due = next(program.runs) in self._compared_calls
        if (compare or is_due) and not self._is_confirmed(results, point, stage):
            self.advance_to(Stage.PYTENSOR)
            return self._by_pytensor(point)
        return results

    def _is_confirmed(self, results: Sequence[Array], point: Array, stage: Stage) -> bool:
        """Test whether PyTensor gives the same results as the tape did at this point."""
        reference = self._prepared.reference(stabilised=stage is Stage.STABILISED_TAPE)
        try:
            return agrees(results, lambda moved: reference(moved, *self._values), point)
        except _FAILURES_OF_ALGEBRA:
            return True  # only rounding decides whether a matrix this poor can be factorised

    def _by_pytensor(self, point: Array) -> Sequence[Array]:
        return self._prepared.reference(stabilised=True)(point, *self._values)

    def _run(self, point: Array) -> tuple[Stage, Program]:
        """Run a program at this point and return it. No other thread holds that program."""
        try:
            stage, program = self._idle.pop()  # so that no two threads share one
        except IndexError:
            return self._tapes.program(point, self._values, self._varying)
        if stage is not self.stage or program.inputs[0].shape != point.shape:
            return self._tapes.program(point, self._values, self._varying)
        program.load(0, point)
        with np.errstate(all="ignore"):
            program.run()
        return stage, program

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
    """One tensor, or a list of them, as a function of the vector `argument`.

    A graph that draws random numbers is never taped. Each call takes new ones from `rng`.
    """

    _kind = PreparedOutputs
    _compared_calls = (1, 2, 100, 1000)

    def __init__(
        self,
        argument: Tensor,
        outputs: Tensor | Sequence[Tensor],
        rng: np.random.Generator | None = None,
    ) -> None:
        self._single = not isinstance(outputs, Sequence)
        tensors = [outputs] if self._single else outputs
        super().__init__(argument, tensors)
        self._rng = np.random.default_rng(rng) if is_random(tensors) else None

    def __call__(self, point: Array) -> Any:
        results = self._evaluate(np.asarray(point, dtype=float))
        return results[0] if self._single else results

    def _evaluate(self, point: Array, compare: bool = False) -> Sequence[Array]:
        if self._rng is None:
            return super()._evaluate(point, compare)
        values = list(self._values)
        for position, leaf in enumerate(self.data):
            # A generator that `with_data` gave is kept, so that a caller can seed each call.
            if isinstance(leaf.type, RandomType) and position not in self._varying:
                values[position] = self._rng.spawn(1)[0]
        return self._prepared.reference(stabilised=False)(point, *values)


class Differentiated(_GraphFunction):
    """A function that returns a log-density and its gradient, as an `Evaluation`.

    `details` names further tensors to evaluate, which become members of the subclass `evaluation`.

    Samplers and optimisers follow the gradient to extreme points. If the algebra fails at such a
    point, every result is NaN, and they reject the point.
    """

    _kind: type[Prepared] = PreparedDensity
    _compared_calls = (1, 10, 1000)

    def __init__(
        self,
        argument: Tensor,
        value: Tensor,
        evaluation: type[Evaluation] = Evaluation,
        **details: Tensor,
    ) -> None:
        if is_random([value, *details.values()]):
            raise ValueError("A density that draws random numbers cannot be sampled or maximised.")
        super().__init__(argument, [value, *details.values()])
        self._evaluation = evaluation
        self._unknown_details = {
            name: np.full([side or 0 for side in tensor.type.shape], np.nan)
            for name, tensor in details.items()
        }
        self._highest = -np.inf
        self._impossible_points = 0

    def __call__(self, point: Array) -> Any:
        point = np.asarray(point, dtype=float)
        try:
            value, gradient, *results = self._evaluate(point)
            if not _is_finite(value, gradient):
                value, gradient, *results = self._reconsidered(point, [value, gradient, *results])
        except _FAILURES_OF_ALGEBRA:
            unknown = np.full(len(point), np.nan)
            return self._evaluation(np.array(np.nan), unknown, **self._unknown_details)
        if self._highest < value < np.inf:
            self._highest = float(value)
        details = dict(zip(self._unknown_details, results, strict=True))
        return self._evaluation(value, gradient, **details)

    def _reconsidered(self, point: Array, taped: Sequence[Array]) -> Sequence[Array]:
        """Ask PyTensor about a point where the tape's value or gradient is not finite.

        Return PyTensor's results if they are finite and not mere rounding, or else the tape's. If
        PyTensor's density is not negligible there, the function also moves to the next stage.

        PyTensor rewrites a graph so that it overflows less, and so that a branch which was not
        taken cannot spoil the gradient. The rewriting takes a while, so it is done only when it is
        needed.
        """
        value = taped[0]
        stage = self.stage
        if stage is Stage.PYTENSOR or -np.inf < value < self._highest - _NEGLIGIBLE:
            return taped
        if value == -np.inf:
            self._impossible_points += 1
            count = self._impossible_points
            if count > _CONFIRMATIONS and count % _CONFIRMATIONS:
                return taped
        results = self._by_pytensor(point)
        if not _is_finite(*results[:2]):
            return taped
        if not is_steady(results[0], lambda near: self._by_pytensor(near)[0], point):
            return taped
        if results[0] > self._highest - _NEGLIGIBLE:
            self.advance_to(Stage(stage + 1))
        return results

    def verify(self, points: Iterable[Array]) -> None:
        for point in points:
            try:
                super().verify([point])
            except _FAILURES_OF_ALGEBRA:
                continue
            self(point)  # this asks PyTensor about a NaN

    def with_data(self, data: Mapping[Tensor, Any]) -> Self:
        twin = super().with_data(data)
        twin._highest = -np.inf
        return twin

    def taped(self, point: Array) -> TapedDensity:
        """Return a tape for the caller alone, which a compiled sampler can run."""
        if self.stage is Stage.PYTENSOR:
            return tape_of_one_call(self, len(point))
        _, program = self._tapes.program(point, self._values, self._varying)

        def reconsider(answer: Array) -> None:
            at = program.tape.memory[: len(point)].copy()
            answer[0], answer[1:], *_ = self._reconsidered(at, [answer[0], answer[1:].copy()])

        places = program.places_of(self._prepared.graph.taped)
        return TapedDensity(program.tape, places, program.call, reconsider)


def _is_finite(value: Array | float, gradient: Array) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())
