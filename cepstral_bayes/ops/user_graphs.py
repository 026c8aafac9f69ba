"""Preparing the graph of a user's model so that a `Function` can evaluate it."""

from collections.abc import Sequence

from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import FunctionGraph, clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Second
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.xtensor.type import XTensorType, as_xtensor

from .base import Tensor


def is_random(tensors: Sequence[Tensor]) -> bool:
    """Test whether the tensors' values depend on random draws. A draw's shape does not count."""
    waiting = list(tensors)
    seen = set(tensors)
    while waiting:
        variable = waiting.pop()
        if isinstance(variable.type, RandomType):
            return True
        if (node := variable.owner) is None or isinstance(node.op, Shape | Shape_i):
            continue
        # This is how `zeros_like` is written: the first input only gives the shape.
        is_fill = isinstance(getattr(node.op, "scalar_op", None), Second)
        used = node.inputs[1:] if is_fill else node.inputs
        waiting += [operand for operand in used if operand not in seen]
        seen.update(used)
    return False


def like(variable: Tensor, values: Tensor) -> Tensor:
    """Give plain values the dtype of a variable, and its named dimensions from `pymc.dims`."""
    values = values.astype(variable.dtype)
    if isinstance(variable.type, XTensorType):
        return as_xtensor(values, dims=variable.type.dims)
    return values


def plain(tensor: Tensor) -> Tensor:
    """Return the tensor without its named dimensions, if it has any."""
    return tensor.values if isinstance(tensor.type, XTensorType) else tensor


def lowered(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Rewrite a graph without named dimensions, since a graph with them cannot be vectorised."""
    if any(isinstance(variable.type, XTensorType) for variable in ancestors(tensors)):
        return rewrite_graph(list(map(plain, tensors)), include=["lower_xtensor"])
    return list(tensors)


def as_pymc_compiles(outputs: Sequence[Tensor], stabilise: bool = True) -> list[Tensor]:
    """Rewrite a log-density as PyMC does before it compiles one.

    A parameter that is out of range then gives -inf, whereas a `Function` would drop its check.
    With `stabilise`, expressions such as log(sum(exp(x))) are rewritten so that they do not
    overflow.
    """
    whole = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(whole)
    graph = list(whole.outputs)
    return rewrite_graph(graph, include=["canonicalize", "stabilize"]) if stabilise else graph
