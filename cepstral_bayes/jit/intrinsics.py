"""What kernels call in place of NumPy: plain allocation, and BLAS on strided views.

Each function is a Numba intrinsic, which has two parts. The outer part receives the types of the
arguments and returns a signature. The inner part, `generate`, writes the LLVM instructions.
"""

import sys
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import get_cython_function_address, intrinsic
from numba.np.arrayobj import populate_array

_CACHE_LINE = 64

# What an intrinsic returns: its signature, and the function that writes its instructions.
_Definition = tuple[Any, Callable[..., ir.Value]]


def _contiguous_layout(
    context: Any,
    builder: ir.IRBuilder,
    item: types.Number,
    kinds: Sequence[types.Type],
    lengths: ir.Value,
) -> tuple[list[ir.Value], list[ir.Value], ir.Value]:
    """Return the shape, the strides and the size in bytes of a C-ordered array.

    If a length is negative, or the size overflows, the size is the largest integer. Allocating such
    an array then fails.
    """
    shape = [
        context.cast(builder, length, kind, types.intp)
        for length, kind in zip(cgutils.unpack_tuple(builder, lengths), kinds, strict=True)
    ]
    strides: list[ir.Value] = []
    size = cgutils.intp_t(item.bitwidth // 8)
    invalid = cgutils.false_bit
    for length in reversed(shape):
        strides.insert(0, size)
        product = builder.umul_with_overflow(size, length)
        size = builder.extract_value(product, 0)
        invalid = builder.or_(invalid, builder.extract_value(product, 1))
    invalid = builder.or_(invalid, cgutils.is_neg_int(builder, reduce(builder.or_, shape, size)))
    return shape, strides, builder.select(invalid, size.type(sys.maxsize), size)


def _allocator(item: types.Number, cleared: bool) -> Callable[..., Any]:
    """Make an intrinsic that allocates an aligned array, filled with zeros if `cleared`."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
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
    def allocate(_: object, *shape: types.Integer) -> _Definition:
        kind = types.Array(item, len(shape), "C")
        return kind(types.StarArgTuple.from_types(shape)), generate

    return allocate


# Call these as in `zeros(rows, cols)`. With NumPy's own versions, Numba would compile several
# functions for each type of shape.
empty = _allocator(types.float64, cleared=False)
zeros = _allocator(types.float64, cleared=True)
integer_zeros = _allocator(types.int64, cleared=True)


def _reshaped(_: object, array: types.Array, *shape: types.Integer) -> _Definition | None:
    """A view of the first numbers of a contiguous array, in another shape."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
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


def _move(_: object, source: types.Array, target: types.Array) -> _Definition | None:
    """Fill `target` from the start of `source`. Both are contiguous, and they may overlap."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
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


_LIBRARIES = {"dgemm": "blas", "dpotrf": "lapack", "dtrtri": "lapack", "dlauum": "lapack"}
for _routine, _library in _LIBRARIES.items():
    llvm.add_symbol(
        f"cepstral_bayes_{_routine}",
        get_cython_function_address(f"scipy.linalg.cython_{_library}", _routine),
    )

_INT = ir.IntType(32)
_POINTER = ir.IntType(8).as_pointer()


def _call_fortran(builder: ir.IRBuilder, routine: str, arguments: list[ir.Value]) -> list[ir.Value]:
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


class _Matrix(NamedTuple):
    """A matrix with contiguous rows, as BLAS takes it. `stride` counts elements between rows."""

    data: ir.Value
    rows: ir.Value
    cols: ir.Value
    stride: ir.Value


def _describe(context: Any, builder: ir.IRBuilder, kind: types.Array, value: ir.Value) -> _Matrix:
    array = context.make_array(kind)(context, builder, value)
    rows, cols = (builder.trunc(n, _INT) for n in cgutils.unpack_tuple(builder, array.shape))
    in_bytes = builder.extract_value(array.strides, 0)
    stride = builder.trunc(builder.sdiv(in_bytes, in_bytes.type(8)), _INT)
    # NumPy may report any stride for a single row, but BLAS insists on a sound one.
    for floor in (cols, _INT(1)):
        stride = builder.select(builder.icmp_signed("<", stride, floor), floor, stride)
    return _Matrix(array.data, rows, cols, stride)


def _product(transpose_left: bool, transpose_right: bool) -> Callable[..., Any]:
    """Make an intrinsic that calls BLAS's matrix product, dgemm."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
        scale, left, right, keep, out = (
            _describe(context, builder, kind, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(called.args, values, strict=True)
        )
        left_flag, right_flag = (
            ir.IntType(8)(ord("T" if flag else "N")) for flag in (transpose_left, transpose_right)
        )
        inner = left.rows if transpose_left else left.cols
        # Fortran sees each matrix transposed, so the operands swap.
        sizes = [right_flag, left_flag, out.cols, out.rows, inner]
        operands = [scale, right.data, right.stride, left.data, left.stride]
        _call_fortran(builder, "dgemm", [*sizes, *operands, keep, out.data, out.stride])
        return context.get_dummy_value()

    @intrinsic
    def product(
        _: object,
        scale: types.Number,
        left: types.Array,
        right: types.Array,
        keep: types.Number,
        out: types.Array,
    ) -> _Definition:
        return types.none(types.float64, left, right, types.float64, out), generate

    return product


# out = scale * left @ right + keep * out, with "t" marking a transposed operand.
gemm_nn = _product(False, False)
gemm_nt = _product(False, True)
gemm_tn = _product(True, False)


def _in_place(routine: str, flags: str = "L") -> Callable[..., Any]:
    """Make an intrinsic that calls a LAPACK routine, which overwrites one square matrix."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
        data, size, _, stride = _describe(context, builder, called.args[0], values[0])
        arguments = [*(ir.IntType(8)(ord(flag)) for flag in flags), size, data, stride, _INT(0)]
        status = builder.load(_call_fortran(builder, routine, arguments)[-1])
        return builder.icmp_signed("==", status, _INT(0))

    @intrinsic
    def routine_succeeded(_: object, matrix: types.Array) -> _Definition:
        return types.boolean(matrix), generate

    return routine_succeeded


# All work on the upper triangle of a C-ordered matrix and say whether they succeeded.
# `potrf` turns M into U with M = U' U, `trtri` turns U into U^-1, and `lauum` turns U into U U'.
potrf = _in_place("dpotrf")
trtri = _in_place("dtrtri", "LN")
lauum = _in_place("dlauum")


@intrinsic
def call_back(_: object, address: types.Integer, number: types.Integer) -> _Definition:
    """Call the C function at this address, which takes and returns a 64-bit integer."""

    def generate(
        context: Any, builder: ir.IRBuilder, called: Any, values: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])

    return types.int64(types.int64, types.int64), generate
