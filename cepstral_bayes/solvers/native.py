"""Numba plumbing: kernels that compile once, and BLAS calls on strided views."""

import contextlib
import hashlib
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.extending import get_cython_function_address, intrinsic

from .kernel_cache import CheckedFiles

# Reordering sums lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_COMPILE_LOCK = threading.RLock()


def given(ndim: int, dtype: Any = types.float64) -> Any:
    """The Numba type of an array that a kernel only reads."""
    return types.Array(dtype, ndim, "C", readonly=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def source_digest(function: Any) -> str:
    """Of the files that hold a function and all that it calls, and of the constants they use."""
    files, constants, seen, waiting = {__file__}, set(), set(), [function]
    while waiting:
        if (one := waiting.pop()) in seen:
            continue
        seen.add(one)
        files.add(one.__code__.co_filename)
        for name in one.__code__.co_names:
            found = one.__globals__.get(name)
            waiting += [found.py_func] if isinstance(found, Dispatcher) else []
            constants |= {f"{name}={found!r}"} if isinstance(found, int | float | tuple) else set()
    parts = [Path(file).read_bytes() for file in files] + [text.encode() for text in constants]
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()


class _SourceCache(FunctionCache):
    """Numba's own cache watches only a function's own file, and would keep a stale helper."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), source_digest(self._py_func))

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only another compilation
            super().save_overload(signature, data)


def _with_links(function: Any) -> Any:
    """The function, with each kernel that it names made callable: on a tuple of arguments."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    links = {name: one.linked()[0] for name, one in named.items() if isinstance(one, Kernel)}
    return FunctionType(function.__code__, function.__globals__ | links) if links else function


class Kernel:
    """A Numba function of fixed argument types, compiled on first use and cached on disk."""

    def __init__(self, function: Callable[..., Any], argument_types: tuple[Any, ...]) -> None:
        self.argument_types = argument_types
        self.name = f"{function.__module__}.{function.__name__}"
        self._function, self.__doc__ = function, function.__doc__

    @cached_property
    def _compiled(self) -> Any:
        with _COMPILE_LOCK:
            if "_compiled" not in vars(self):
                dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(
                    _with_links(self._function)
                )
                with contextlib.suppress(
                    RuntimeError
                ):  # no folder can be written: compile each time
                    dispatcher._cache = _SourceCache(self._function)
                dispatcher.compile(self.argument_types)
                dispatcher.disable_compile()
                vars(self)["_compiled"] = dispatcher  # before the lock is let go
        return vars(self)["_compiled"]

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def linked(self) -> tuple[Any, str]:
        """A stand-in that compiled code calls with a tuple of arguments, and its symbol.

        Numba optimises a callee's code anew inside every caller, which costs seconds for each
        model. A call by symbol costs nothing, and lets a cached graph pick up a changed kernel.
        """
        compiled = self._compiled.overloads[self.argument_types]
        signature = compiled.signature
        digest = hashlib.sha256(str(signature).encode()).hexdigest()[:12]
        symbol = f"{self.name}.{digest}".replace(".", "_")
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        llvm.add_symbol(symbol, address)

        def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
            convention = context.call_conv
            function = cgutils.get_or_insert_function(
                builder.module,
                convention.get_function_type(signature.return_type, signature.args),
                symbol,
            )
            unpacked = cgutils.unpack_tuple(builder, values[0])
            arguments = [
                context.cast(builder, value, have, want)
                for value, have, want in zip(unpacked, called.args[0], signature.args, strict=True)
            ]
            status, result = convention.call_function(
                builder, function, signature.return_type, signature.args, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        @intrinsic
        def call(_: Any, arguments: Any) -> Any:
            return signature.return_type(arguments), generate

        return call, symbol


def kernel(*argument_types: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a function as a `Kernel`."""
    return lambda function: Kernel(function, argument_types)


@intrinsic
def call_back(_: Any, address: Any, number: Any) -> Any:
    """Call the C function at this address, which takes and returns a 64-bit integer."""

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), generate


for _library, _routine in [
    ("blas", "dgemm"),
    *(("lapack", r) for r in ("dpotrf", "dtrtri", "dlauum")),
]:
    llvm.add_symbol(
        f"cepstral_bayes_{_routine}",
        get_cython_function_address(f"scipy.linalg.cython_{_library}", _routine),
    )

_INT = ir.IntType(32)
_POINTER = ir.IntType(8).as_pointer()


def _call_fortran(builder: Any, routine: str, arguments: list[Any]) -> list[Any]:
    """Pass every argument by reference, and return the references."""
    slots = [
        value if value.type.is_pointer else cgutils.alloca_once_value(builder, value)
        for value in arguments
    ]
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(ir.VoidType(), [_POINTER] * len(slots)),
        f"cepstral_bayes_{routine}",
    )
    builder.call(function, [builder.bitcast(slot, _POINTER) for slot in slots])
    return slots


def _describe(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any, Any, Any]:
    """Data pointer, rows, columns and row stride of a matrix whose rows are contiguous."""
    array = context.make_array(kind)(context, builder, value)
    rows, cols = (builder.trunc(n, _INT) for n in cgutils.unpack_tuple(builder, array.shape))
    in_bytes = builder.extract_value(array.strides, 0)
    stride = builder.trunc(builder.sdiv(in_bytes, in_bytes.type(8)), _INT)
    # NumPy may report any stride for a single row, but BLAS insists on a sound one.
    for floor in (cols, _INT(1)):
        stride = builder.select(builder.icmp_signed("<", stride, floor), floor, stride)
    return array.data, rows, cols, stride


def _product(transpose_left: bool, transpose_right: bool) -> Any:
    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        left, right, out = (
            _describe(context, builder, called.args[i], values[i]) for i in (1, 2, 4)
        )
        left_flag, right_flag = (
            ir.IntType(8)(ord("T" if flag else "N")) for flag in (transpose_left, transpose_right)
        )
        inner = left[1] if transpose_left else left[2]
        # Fortran sees each matrix transposed, so the operands swap.
        sizes = [right_flag, left_flag, out[2], out[1], inner]
        operands = [values[0], right[0], right[3], left[0], left[3], values[3], out[0], out[3]]
        _call_fortran(builder, "dgemm", sizes + operands)
        return context.get_dummy_value()

    @intrinsic
    def product(_: Any, scale: Any, left: Any, right: Any, keep: Any, out: Any) -> Any:
        return types.none(types.float64, left, right, types.float64, out), generate

    return product


# out = scale * left @ right + keep * out, with "t" marking a transposed operand.
gemm_nn = _product(False, False)
gemm_nt = _product(False, True)
gemm_tn = _product(True, False)


def _in_place(routine: str, flags: str = "L") -> Any:
    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        data, size, _, stride = _describe(context, builder, called.args[0], values[0])
        arguments = [*(ir.IntType(8)(ord(flag)) for flag in flags), size, data, stride, _INT(0)]
        status = builder.load(_call_fortran(builder, routine, arguments)[-1])
        return builder.icmp_signed("==", status, _INT(0))

    @intrinsic
    def routine_succeeded(_: Any, matrix: Any) -> Any:
        return types.boolean(matrix), generate

    return routine_succeeded


# All work on the upper triangle of a C-ordered matrix and say whether they succeeded.
potrf = _in_place("dpotrf")
trtri = _in_place("dtrtri", "LN")
lauum = _in_place("dlauum")
