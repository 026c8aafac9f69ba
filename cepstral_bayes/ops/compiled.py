"""A density compiled by Numba, for work on long arrays.

Compiling takes up to a minute for each form of model. It fuses loops, and is then several times as
fast as a tape on a torus's thousands of frequencies.
"""

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import rewrite_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

from ..caches import discard_truncated
from ..progress import compiling
from ..sampling import tape
from ..solvers.algebra import Array
from .base import Tensor
from .function import Function, without_checks


class _ThreadedLinker(NumbaLinker):
    """Releases the GIL, so that chains in threads run side by side."""

    def jit_compile(self, function_and_key: Any) -> Any:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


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


class CompiledDensity(Function):
    """A `Function` that must have its `gradient`."""

    @staticmethod
    def _prepare(inputs: list[Tensor], outputs: Sequence[Tensor], gradient: bool) -> _Code:
        plain, graph = without_checks(inputs, outputs)
        graph = rewrite_graph(graph, include=["canonicalize", "stabilize"])
        graph.insert(1, pt.grad(graph[0], plain[0], disconnected_inputs="ignore"))
        mode = Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer)
        return _Code(pytensor.function(plain, graph, mode=mode, on_unused_input="ignore").vm.jit_fn)

    def _evaluate(self, point: Array) -> Sequence[Array]:
        return self._graph(point, *self._values)

    def taped(self, point: Array) -> tape.TapedDensity:
        """A tape of one call. Its memory holds the point, the value and the gradient."""
        size = len(point)
        code, memory = np.zeros((1, tape.WIDTH), np.int64), np.zeros(2 * size + 1)
        code[0, 0] = tape.CALL

        def call(_: int) -> None:
            memory[size], memory[size + 1 :] = self._evaluate(memory[:size].copy())[:2]

        instructions = tape.Tape(code, np.zeros(0, np.int64), memory)
        return tape.TapedDensity(instructions, np.arange(size, len(memory)), call)
