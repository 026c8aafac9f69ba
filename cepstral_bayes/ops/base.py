"""The base of Ops that run compiled kernels, the same way from Python and from Numba."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numba
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from ..solvers.native import Kernel

Tensor = Any  # a PyTensor variable, or whatever converts to one
Link = Callable[[Kernel], Callable[[tuple[Any, ...]], Any]]


def as_float(value: Tensor) -> Tensor:
    """A double-precision tensor. PyTensor would store a literal such as 0.5 in single."""
    return pt.as_tensor_variable(value).astype("float64")


def is_used(cotangent: Tensor) -> bool:
    """Whether an output contributes to the quantity being differentiated."""
    return not isinstance(cotangent.type, DisconnectedType)


class KernelOp(Op):
    """An Op whose work is one function, valid both as Python and as Numba."""

    def implementation(self, link: Link) -> Callable[..., Any]:
        """The function. `link(kernel)` gives a callable that takes a tuple of arguments."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = self.implementation(lambda kernel: lambda given: kernel(*given))(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


@register_funcify_default_op_cache_key(KernelOp)
def _kernel_to_numba(op: KernelOp, **_: Any) -> tuple[Any, int]:
    salt = hashlib.sha256(inspect.getsource(op.implementation).encode())

    def link(kernel: Kernel) -> Any:
        call, symbol = kernel.linked()
        salt.update(symbol.encode())
        return call

    return numba_njit(op.implementation(link), fastmath=False), int(salt.hexdigest(), 16)


class FourierOp(Op):
    """An Op that spends its time in SciPy's FFT, which Numba reaches through Python."""

    function: Callable[..., Any]

    def perform(self, node: Any, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = type(self).function(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


@register_funcify_default_op_cache_key(FourierOp)
def _fourier_to_numba(op: FourierOp, node: Any, **_: Any) -> Any:
    function = type(op).function
    kinds = [numba.types.Array(numba.float64, output.ndim, "C") for output in node.outputs]
    kind = numba.types.Tuple(kinds) if len(kinds) > 1 else kinds[0]

    @numba_njit
    def through_python(acf: Any, fields: Any) -> Any:
        with numba.objmode(result=kind):
            result = function(acf, fields)
        return result

    return through_python


class _LoadJaxVersions(GraphRewriter):
    """Runs as a graph is compiled for JAX, so that nobody else waits for JAX to import."""

    def apply(self, fgraph: Any) -> None:
        import_module(f"{__package__}.jax_dispatch")


optdb.register("cepstral_bayes_jax", _LoadJaxVersions(), "jax", position=0)
