"""The base of Ops that run compiled kernels, the same way from Python and from Numba."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter

from ..arrays import Array
from ..errors import InputError
from ..jit.native import Kernel
from .numba_backend import register_ops

Tensor = Any  # a PyTensor variable, or whatever converts to one
Link = Callable[[Kernel], Callable[[tuple[Any, ...]], Any]]


def as_float(value: Tensor) -> Tensor:
    """Convert to a tensor in double precision. PyTensor would store a literal 0.5 in single."""
    return pt.as_tensor_variable(value).astype("float64")


def require_double_precision(dtype: str) -> None:
    """Raise unless the dtype is float64. A model's parameters take it from PyTensor's floatX."""
    if dtype != "float64":
        raise InputError(
            f"PyTensor's floatX is {dtype}, which is too coarse for a field's covariance. Set "
            'pytensor.config.floatX = "float64" before you build the model, or take floatX out of '
            "PYTENSOR_FLAGS and .pytensorrc."
        )


def is_used(cotangent: Tensor) -> bool:
    """Whether an output contributes to the quantity being differentiated."""
    return not isinstance(cotangent.type, DisconnectedType)


def store(storage: list[list[Any]], results: Array | Sequence[Array]) -> None:
    """Hand an Op's result, or its several results, to PyTensor."""
    for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
        cell[0] = result


class KernelOp(Op):
    """An Op whose work is one function, valid both as Python and as Numba."""

    def implementation(self, link: Link) -> Callable[..., Any]:
        """Return the function that computes the Op's outputs from its inputs.

        It must call a kernel through `link(kernel)`, which takes the arguments as one tuple.
        """
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        function = self.implementation(lambda kernel: lambda arguments: kernel(*arguments))
        store(storage, function(*inputs))


class FourierOp(Op):
    """An Op that spends its time in SciPy's FFT, which Numba reaches through Python."""

    function: Callable[..., Any]

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        store(storage, type(self).function(*inputs))


register_ops(KernelOp, FourierOp)


class _LoadJaxVersions(GraphRewriter):
    """Imports the Ops' JAX versions when a graph is compiled for JAX, since JAX loads slowly."""

    def apply(self, fgraph: FunctionGraph) -> None:
        import_module(f"{__package__}.jax_dispatch")


optdb.register("cepstral_bayes_jax", _LoadJaxVersions(), "jax", position=0)
