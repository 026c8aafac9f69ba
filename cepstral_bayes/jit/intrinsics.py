"""What kernels call in place of NumPy: plain allocation, and BLAS on strided views."""

import sys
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


def _contiguous_layout(context: Any, builder: Any, item: Any, kinds: Any, lengths: Any) -> Any:
    """The shape, strides and bytes of an array. A negative or vast shape gets too many to hold."""
    shape = [
        context.cast(builder, length, kind, types.intp)
        for length, kind in zip(cgutils.unpack_tuple(builder, lengths), kinds, strict=True)
    ]
    strides: list[Any] = []
    size = cgutils.intp_t(item.bitwidth // 8)
    invalid = cgutils.false_bit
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


_LIBRARIES = {"dgemm": "blas", "dpotrf": "lapack", "dtrtri": "lapack", "dlauum": "lapack"}
for _routine, _library in _LIBRARIES.items():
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


class _Matrix(NamedTuple):
    """As BLAS takes one whose rows are contiguous."""

    data: Any
    rows: Any
    cols: Any
    stride: Any


def _describe(context: Any, builder: Any, kind: Any, value: Any) -> _Matrix:
    array = context.make_array(kind)(context, builder, value)
    rows, cols = (builder.trunc(n, _INT) for n in cgutils.unpack_tuple(builder, array.shape))
    in_bytes = builder.extract_value(array.strides, 0)
    stride = builder.trunc(builder.sdiv(in_bytes, in_bytes.type(8)), _INT)
    # NumPy may report any stride for a single row, but BLAS insists on a sound one.
    for floor in (cols, _INT(1)):
        stride = builder.select(builder.icmp_signed("<", stride, floor), floor, stride)
    return _Matrix(array.data, rows, cols, stride)


def _product(transpose_left: bool, transpose_right: bool) -> Any:
    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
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
