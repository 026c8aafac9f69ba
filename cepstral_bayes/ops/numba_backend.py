"""Every use of PyTensor's Numba back end, parts of which are private.

If an upgrade breaks one of those parts, tests/test_private_uses.py says which.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, override

import numba
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.link.numba.linker import NumbaLinker

from ..arrays import Array
from ..jit.native import Kernel


class _ThreadedLinker(NumbaLinker):
    """PyTensor's Numba linker, changed so that the compiled function releases the GIL."""

    @override
    def jit_compile(self, function_and_key: tuple[Any, str | None]) -> Callable[..., Any]:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


def compile_without_gil(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., Any]:
    """Compile a graph to a bare Numba function, which does not check its arguments.

    The function releases the GIL, so that chains in several threads can run at the same time.
    """
    mode = Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore").vm.jit_fn


def register_ops(kernel_op: type, fourier_op: type) -> None:
    """Tell PyTensor how to compile the subclasses of `KernelOp` and `FourierOp` with Numba."""
    register_funcify_default_op_cache_key(kernel_op)(_kernel_to_numba)
    register_funcify_default_op_cache_key(fourier_op)(_fourier_to_numba)


def _kernel_to_numba(op: Op, **_: object) -> tuple[Callable[..., Any], int]:
    """Return a `KernelOp`'s Numba function, and a cache key that changes with its source."""
    salt = hashlib.sha256(inspect.getsource(op.implementation).encode())

    def link(kernel: Kernel) -> Callable[..., Any]:
        call, symbol = kernel.linked()
        salt.update(symbol.encode())
        return call

    return numba_njit(op.implementation(link), fastmath=False), int(salt.hexdigest(), 16)


def _fourier_to_numba(op: Op, node: Apply, **_: object) -> Callable[..., Any]:
    """Return a Numba function that calls a `FourierOp`'s function in Python."""
    function = type(op).function
    kinds = [numba.types.Array(numba.float64, output.ndim, "C") for output in node.outputs]
    kind = numba.types.Tuple(kinds) if len(kinds) > 1 else kinds[0]

    @numba_njit
    def through_python(acf: Array, fields: Array) -> Array | tuple[Array, ...]:
        with numba.objmode(result=kind):
            result = function(acf, fields)
        return result

    return through_python
