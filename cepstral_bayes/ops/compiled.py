"""A density compiled by Numba, for work on long arrays.

Compiling takes up to a minute for each form of model. It fuses loops, and is then several times as
fast as a tape on a torus's thousands of frequencies.
"""

import pickle
from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import rewrite_graph

from ..caches import discard_truncated
from ..progress import compiling
from ..sampling import tape
from ..solvers.algebra import Array
from .base import Tensor
from .function import Differentiated, without_checks
from .numba_backend import compile_without_gil


class _Code:
    """Numba compiles it, or loads it, at the first call."""

    def __init__(self, run: Callable[..., Sequence[Array]]) -> None:
        self._run, self._ready = run, False

    def __call__(self, *arguments: Array) -> Sequence[Array]:
        if self._ready:
            return self._run(*arguments)
        with compiling():
            try:
                outputs = self._run(*arguments)
            except (EOFError, pickle.UnpicklingError):
                discard_truncated(pytensor.config.base_compiledir / "numba")
                outputs = self._run(*arguments)
        self._ready = True
        return outputs


class CompiledDensity(Differentiated):
    @staticmethod
    def _prepare(inputs: list[Tensor], outputs: Sequence[Tensor]) -> _Code:
        plain, graph = without_checks(inputs, outputs)
        value, *details = rewrite_graph(graph, include=["canonicalize", "stabilize"])
        gradient = pt.grad(value, plain[0], disconnected_inputs="ignore")
        return _Code(compile_without_gil(plain, [value, gradient, *details]))

    def _evaluate(self, point: Array) -> Sequence[Array]:
        return self._graph(point, *self._values)

    def taped(self, point: Array) -> tape.TapedDensity:
        """A tape of one call. Its memory holds the point, the value and the gradient."""
        size = len(point)
        code, memory = np.zeros((1, tape.WIDTH), np.int64), np.zeros(2 * size + 1)
        code[0, tape.OPERATION] = tape.CALL

        def call(_: int) -> None:
            memory[size], memory[size + 1 :], *_details = self._evaluate(memory[:size].copy())

        instructions = tape.Tape(code, np.zeros(0, np.int64), memory)
        return tape.TapedDensity(instructions, np.arange(size, len(memory)), call)
