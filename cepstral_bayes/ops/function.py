"""Graphs as plain functions of one vector, compiled once for each structure.

Data and prior settings are shared variables, and become arguments. So a second data set of the
same shape, or another prior scale, finds its function already compiled.
"""

import copy
import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

from ..caches import discard_truncated
from ..solvers.algebra import Array
from .base import Tensor

_KEPT = 64
_compiled: dict[Hashable, Callable[..., Any]] = {}
_compile_lock = Lock()


class _ThreadedLinker(NumbaLinker):
    """Releases the GIL, so that chains in threads run side by side."""

    def jit_compile(self, function_and_key: Any) -> Any:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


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


class Function:
    """`outputs` as a function of the vector `argument`.

    With `gradient`, the first output's gradient comes second. A function that is not `native`
    runs its graph from Python: slower by a millisecond a call, but ready at once.

    Samplers and optimisers follow the gradient to wild points. Where the algebra fails at one,
    every output is NaN, which they reject.
    """

    def __init__(
        self,
        argument: Tensor,
        outputs: Sequence[Tensor],
        *,
        gradient: bool = False,
        native: bool = False,
    ) -> None:
        self.data = [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]
        self._values = [leaf.get_value(borrow=True) for leaf in self.data]
        self._failed: list[Array] | None = None
        if gradient:
            shapes = [tensor.type.shape for tensor in outputs]
            self._failed = [np.full([n or 0 for n in shape], np.nan) for shape in shapes]
        inputs = [argument, *self.data]
        key = (_structure(inputs, outputs), gradient, native)
        with _compile_lock:
            if key not in _compiled:
                if len(_compiled) >= _KEPT:
                    del _compiled[next(iter(_compiled))]
                _compiled[key] = _compile(inputs, outputs, gradient, native)
            self._run = _compiled[key]

    def __call__(self, point: Array) -> Sequence[Array]:
        try:
            return self._run(point, *self._values)
        except (EOFError, pickle.UnpicklingError):  # the first call loads the cached code
            discard_truncated(pytensor.config.base_compiledir / "numba")
            return self._run(point, *self._values)
        except (np.linalg.LinAlgError, ArithmeticError):
            if self._failed is None:
                raise
            value, *others = self._failed
            return [value, np.full(len(point), np.nan), *others]

    def given(self, data: Mapping[Tensor, Array]) -> "Function":
        """The function with other values for some of its shared variables."""
        twin = copy.copy(self)
        twin._values = [data.get(leaf, v) for leaf, v in zip(self.data, self._values, strict=True)]
        return twin


def _compile(
    inputs: list[Tensor], outputs: Sequence[Tensor], gradient: bool, native: bool
) -> Callable[..., Any]:
    plain = [value.type() for value in inputs]
    graph = clone_replace(list(outputs), dict(zip(inputs, plain, strict=True)))
    # Transforms keep parameters in range, and a NaN is refused like -inf: the checks only cost.
    graph = rewrite_graph(graph, include=[], custom_rewrite=in2out(local_remove_check_parameter))
    if native:
        graph = rewrite_graph(graph, include=["canonicalize", "stabilize"])
    if gradient:
        graph.insert(1, pt.grad(graph[0], plain[0], disconnected_inputs="ignore"))
    if native:
        mode = Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer)
        return pytensor.function(plain, graph, mode=mode, on_unused_input="ignore").vm.jit_fn
    function = pytensor.function(
        plain, graph, mode="FAST_COMPILE", on_unused_input="ignore", trust_input=True
    )
    lock = Lock()

    def run(*arguments: Array) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*arguments)

    return run
