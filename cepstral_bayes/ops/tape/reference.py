"""PyTensor's own evaluation of a graph, by which a tape is verified and which can replace it."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from ...arrays import Array
from ..base import Tensor

_TOLERANCE = 1e-6  # relative; a graph may have steps in single precision
# A point is moved by this much to learn how far rounding alone changes the results.
_NUDGE = 1e-12
_ROUNDING_MARGIN = 100


@node_rewriter([OpFromGraph])
def _inline(_: FunctionGraph, node: Apply) -> list[Tensor]:
    """Replace an Op that wraps a graph by that graph, which PyTensor would otherwise compile."""
    return inline_ofg_node(node)


class PyTensorFunction:
    """A graph as it stands, run by PyTensor's Python linker. Nothing is compiled."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        whole = FunctionGraph(list(inputs), list(outputs), clone=True)
        in2out(_inline).rewrite(whole)
        self._function = pytensor.function(
            whole.inputs,
            whole.outputs,
            mode=Mode("py", None),
            on_unused_input="ignore",
            accept_inplace=True,
            trust_input=True,
        )
        self._lock = Lock()  # the function has one store for its inputs

    def __call__(self, *arguments: Any) -> list[Any]:
        with self._lock, np.errstate(all="ignore"):
            return list(map(_copied, self._function(*arguments)))


def _copied(result: Any) -> Any:
    """Copy an array, because a result may be a view of an input or of a constant."""
    return np.array(result) if isinstance(result, np.ndarray | np.generic) else result


def agrees(found: Sequence[Any], evaluate: Callable[[Array], Sequence[Any]], point: Array) -> bool:
    """Test whether `found` equals the results of `evaluate` at the point, apart from rounding.

    A nearly singular covariance magnifies rounding without bound. So before a difference counts, it
    is compared with the change in the results when the point is moved in its last digits.
    """
    expected = evaluate(point)
    if all(_is_close(mine, theirs, 0.0) for mine, theirs in zip(found, expected, strict=True)):
        return True
    nearby = list(map(evaluate, _nudged(point)))
    for mine, theirs, *moved in zip(found, expected, *nearby, strict=True):
        if not _is_close(mine, theirs, _ROUNDING_MARGIN * _largest_change(theirs, moved)):
            return False
    return True


def is_steady(value: Array, evaluate: Callable[[Array], Array], point: Array) -> bool:
    """Test whether the value stays the same when the point is moved in its last digits.

    A value that comes from a singular matrix is mostly rounding error, and fails this test.
    """
    allowed = _TOLERANCE * (1 + abs(value))
    return all(abs(evaluate(near) - value) <= allowed for near in _nudged(point))


def _nudged(point: Array) -> list[Array]:
    """Return four points that differ from this one only in their last digits."""
    steps = _NUDGE * (1 + np.abs(point)) * np.random.default_rng(0).standard_normal((2, len(point)))
    return [point + step for step in (*steps, *-steps)]


def _is_numeric(result: object) -> bool:
    return np.asarray(result).dtype.kind in "biufc"


def _is_close(found: Any, expected: Any, slack: float) -> bool:
    if not _is_numeric(expected):
        return True  # only a call into Python, which is PyTensor's own, can have made it
    if np.shape(found) != np.shape(expected):
        return False
    if slack == np.inf:
        return True
    expected = np.asarray(expected) * 1.0
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    # An element that is small beside the others is often a difference of terms of their size.
    allowed = slack + _TOLERANCE**2 * (1 + size)
    with np.errstate(all="ignore"):
        return bool(np.allclose(found, expected, _TOLERANCE, allowed, equal_nan=True))


def _largest_change(result: Any, moved: Sequence[Any]) -> float:
    """Return the largest difference between a result and its values at the nudged points.

    It is infinite if a nudge changes the result's shape, or which of its elements are finite.
    """
    if not _is_numeric(result):
        return 0.0
    result = np.asarray(result) * 1.0
    finite = np.isfinite(result)
    largest = 0.0
    for other in moved:
        if np.shape(other) != result.shape or (np.isfinite(other) != finite).any():
            return np.inf
        largest = max(largest, np.abs(np.asarray(other)[finite] - result[finite]).max(initial=0.0))
    return largest
