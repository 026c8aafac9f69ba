"""All that reaches into PyTensor's Numba back end, parts of which are private.

tests/test_private_uses.py says which part has changed, if an upgrade breaks one.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, override

import numba
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.link.numba.linker import NumbaLinker

from ..jit.native import Kernel


class _ThreadedLinker(NumbaLinker):
    @override
    def jit_compile(self, function_and_key: Any) -> Any:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


def compile_without_gil(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """Numba's bare function, which checks no argument, and lets chains in threads run together."""
    mode = Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore").vm.jit_fn


def register_ops(kernel_op: type, fourier_op: type) -> None:
    register_funcify_default_op_cache_key(kernel_op)(_kernel_to_numba)
    register_funcify_default_op_cache_key(fourier_op)(_fourier_to_numba)


def _kernel_to_numba(op: Any, **_: Any) -> tuple[Any, int]:
    """The function, and a key for the cache that changes with its source."""
    salt = hashlib.sha256(inspect.getsource(op.implementation).encode())

    def link(kernel: Kernel) -> Any:
        call, symbol = kernel.linked()
        salt.update(symbol.encode())
        return call

    return numba_njit(op.implementation(link), fastmath=False), int(salt.hexdigest(), 16)


def _fourier_to_numba(op: Any, node: Any, **_: Any) -> Any:
    function = type(op).function
    kinds = [numba.types.Array(numba.float64, output.ndim, "C") for output in node.outputs]
    kind = numba.types.Tuple(kinds) if len(kinds) > 1 else kinds[0]

    @numba_njit
    def through_python(acf: Any, fields: Any) -> Any:
        with numba.objmode(result=kind):
            result = function(acf, fields)
        return result

    return through_python
