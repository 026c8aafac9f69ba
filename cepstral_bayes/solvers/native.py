"""Numba plumbing: kernels that compile once, and BLAS calls on strided views."""

import contextlib
import dis
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property, reduce
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.imputils import impl_ret_borrowed
from numba.core.registry import cpu_target
from numba.extending import get_cython_function_address, intrinsic
from numba.np.arrayobj import populate_array

from . import pipeline
from .kernel_cache import CheckedFiles
from .pipeline import HelperCompiler, HelperDispatcher, KernelCompiler

# Reordering sums lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_COMPILE_LOCK = threading.RLock()
_CACHE_LINE = 64


def given(ndim: int, dtype: Any = types.float64) -> Any:
    """The Numba type of an array that a kernel only reads."""
    return types.Array(dtype, ndim, "C", readonly=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    options = {"nopython": True, "no_cpython_wrapper": True, **_OPTIONS}
    return HelperDispatcher(function, targetoptions=options, pipeline_class=HelperCompiler)


@cache
def _dotted_names(code: CodeType) -> list[list[str]]:
    """Each global that the code loads, and the attributes that it then takes."""
    names: list[list[str]] = []
    current: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            current = [instruction.argval]
            names.append(current)
        elif instruction.opname == "LOAD_ATTR":
            current.append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            current = []
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return names + [name for constant in inner for name in _dotted_names(constant)]


def _globals_used(function: Any) -> Iterator[tuple[str, Any]]:
    """The globals that a function names, and those of the helpers and kernels that it calls."""
    seen, waiting = {function}, [function]
    while waiting:
        caller = waiting.pop()
        for name, *attributes in _dotted_names(caller.__code__):
            value = caller.__globals__.get(name)
            while attributes and isinstance(value, ModuleType):
                name = attributes.pop(0)
                value = getattr(value, name, None)
            yield name, value
            if isinstance(value, Dispatcher | Kernel) and value.py_func not in seen:
                seen.add(value.py_func)
                waiting.append(value.py_func)


def source_digest(function: Any) -> str:
    """Of the files that hold a function and all that it calls, and of the constants they use."""
    files, constants = {__file__, pipeline.__file__, function.__code__.co_filename}, set()
    for name, value in _globals_used(function):
        if isinstance(value, Dispatcher | Kernel):
            files.add(value.py_func.__code__.co_filename)
        elif isinstance(value, int | float | tuple):
            constants.add(f"{name}={value!r}")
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


class Kernel:
    """A Numba function of fixed argument types, compiled on first use and cached on disk.

    Kernels may call one another by name. Such a call is by symbol, so large code that several
    share is compiled only once if it is a kernel, and once for each of them if it is a helper.
    """

    def __init__(self, function: Callable[..., Any], argument_types: tuple[Any, ...]) -> None:
        self.argument_types = argument_types
        self.name = f"{function.__module__}.{function.__name__}"
        self.py_func, self.__doc__ = function, function.__doc__

    @cached_property
    def _compiled(self) -> Any:
        with _COMPILE_LOCK:
            if "_compiled" not in vars(self):
                vars(self)["_compiled"] = self._load_or_compile()  # before the lock is let go
        return vars(self)["_compiled"]

    def _load_or_compile(self) -> Any:
        for _name, value in _globals_used(self.py_func):
            if isinstance(value, Kernel):
                _ = value._by_symbol  # cached code needs these symbols as it loads
        dispatcher = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(self.py_func)
        with contextlib.suppress(RuntimeError):  # no folder can be written: compile each time
            dispatcher._cache = _SourceCache(self.py_func)
        dispatcher.compile(self.argument_types)
        dispatcher.disable_compile()
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def linked(self) -> tuple[Any, str]:
        """A stand-in that compiled code calls with a tuple of arguments, and its symbol.

        Numba optimises a callee's code anew inside every caller, which costs seconds for each
        model. A call by symbol costs nothing, and lets a cached graph pick up a changed kernel.
        """
        signature, symbol, generate = self._by_symbol

        @intrinsic
        def call(_: Any, arguments: Any) -> Any:
            return signature.return_type(arguments), generate

        return call, symbol

    @cached_property
    def _numba_type_(self) -> Any:
        """What other kernels see: as `linked`, but with the arguments written out."""
        signature, _, generate = self._by_symbol

        @intrinsic
        def call(_: Any, *arguments: Any) -> Any:
            return signature.return_type(types.StarArgTuple.from_types(arguments)), generate

        self._intrinsic = call  # Numba holds it only weakly
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(call)

    @cached_property
    def _by_symbol(self) -> tuple[Any, str, Callable[..., Any]]:
        """The signature, the symbol, and what writes a call to it."""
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

        return signature, symbol, generate


def kernel(*argument_types: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a function as a `Kernel`."""
    return lambda function: Kernel(function, argument_types)


def _contiguous_layout(context: Any, builder: Any, item: Any, kinds: Any, lengths: Any) -> Any:
    """The shape, strides and bytes of an array. A negative or vast shape gets too many to hold."""
    shape = [
        context.cast(builder, length, kind, types.intp)
        for length, kind in zip(cgutils.unpack_tuple(builder, lengths), kinds, strict=True)
    ]
    strides: list[Any] = []
    size, invalid = cgutils.intp_t(item.bitwidth // 8), cgutils.false_bit
    for length in reversed(shape):
        strides.insert(0, size)
        product = builder.umul_with_overflow(size, length)
        size = builder.extract_value(product, 0)
        invalid = builder.or_(invalid, builder.extract_value(product, 1))
    invalid = builder.or_(invalid, cgutils.is_neg_int(builder, reduce(builder.or_, shape, size)))
    return shape, strides, builder.select(invalid, size.type(sys.maxsize), size)


def _allocator(item: Any, cleared: bool) -> Any:
    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        shape, strides, size = _contiguous_layout(context, builder, item, called.args[0], values[0])
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _CACHE_LINE)
        data = context.nrt.meminfo_data(builder, memory)
        if cleared:
            cgutils.memset(builder, data, size, 0)
        array = context.make_array(called.return_type)(context, builder)
        data = builder.bitcast(data, array.data.type)
        populate_array(array, data, shape, strides, strides[-1], memory)
        return array._getvalue()

    @intrinsic
    def allocate(_: Any, *shape: Any) -> Any:
        kind = types.Array(item, len(shape), "C")
        return kind(types.StarArgTuple.from_types(shape)), generate

    return allocate


# As in `zeros(rows, cols)`. NumPy's own compile several functions for each type of shape.
empty = _allocator(types.float64, cleared=False)
zeros = _allocator(types.float64, cleared=True)
integer_zeros = _allocator(types.int64, cleared=True)


def _reshaped(_: Any, array: Any, *shape: Any) -> Any:
    """A view of the first numbers of a contiguous array, in another shape."""

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        old = context.make_array(called.args[0])(context, builder, values[0])
        layout = _contiguous_layout(context, builder, array.dtype, called.args[1], values[1])
        lengths, strides, size = layout
        too_large = builder.icmp_signed(">", size, builder.mul(old.nitems, old.itemsize))
        with cgutils.if_unlikely(builder, too_large):
            context.call_conv.return_user_exc(builder, ValueError, ("The array is too small.",))
        new = context.make_array(called.return_type)(context, builder)
        populate_array(new, old.data, lengths, strides, old.itemsize, old.meminfo)
        return impl_ret_borrowed(context, builder, called.return_type, new._getvalue())

    if array.layout != "C":
        return None
    return array.copy(ndim=len(shape))(array, types.StarArgTuple.from_types(shape)), generate


def _move(_: Any, source: Any, target: Any) -> Any:
    """Fill `target` from the start of `source`. Both are contiguous, and they may overlap."""

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        old, new = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(called.args, values, strict=True)
        )
        cgutils.raw_memmove(builder, new.data, old.data, new.nitems, new.itemsize)
        return context.get_dummy_value()

    if source.layout == target.layout == "C" and source.dtype == target.dtype and target.mutable:
        return types.none(source, target), generate
    return None


reshaped = intrinsic(_reshaped)
move = intrinsic(_move)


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


@intrinsic
def call_back(_: Any, address: Any, number: Any) -> Any:
    """Call the C function at this address, which takes and returns a 64-bit integer."""

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), generate
