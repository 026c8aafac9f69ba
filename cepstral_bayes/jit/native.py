"""Kernels that compile once, and call one another by symbol."""

import dis
import hashlib
import threading
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ..errors import InputError
from . import intrinsics, pipeline
from .kernel_cache import cache_on_disk
from .pipeline import HelperCompiler, HelperDispatcher, KernelCompiler

# Reordering sums lets loops vectorise; NaN and infinity must keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_COMPILE_LOCK = threading.RLock()


def read_only(ndim: int, dtype: Any = types.float64) -> Any:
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
    seen = {function}
    waiting = [function]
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
    files = {__file__, intrinsics.__file__, pipeline.__file__, function.__code__.co_filename}
    constants = set()
    for name, value in _globals_used(function):
        if isinstance(value, Dispatcher | Kernel):
            files.add(value.py_func.__code__.co_filename)
        elif isinstance(value, int | float | tuple):
            constants.add(f"{name}={value!r}")
    parts = [Path(file).read_bytes() for file in files] + [text.encode() for text in constants]
    return hashlib.sha256(b"".join(sorted(parts))).hexdigest()


class Kernel:
    """A Numba function of fixed argument types, compiled on first use and cached on disk.

    Kernels may call one another by name. Such a call is by symbol, so large code that several
    share is compiled only once if it is a kernel, and once for each of them if it is a helper.
    """

    def __init__(self, function: Callable[..., Any], argument_types: tuple[Any, ...]) -> None:
        self.argument_types = argument_types
        self.name = f"{function.__module__}.{function.__name__}"
        self.py_func = function
        self.__doc__ = function.__doc__

    @cached_property
    def _compiled(self) -> Any:
        with _COMPILE_LOCK:
            if "_compiled" not in vars(self):
                vars(self)["_compiled"] = self._load_or_compile()  # before the lock is let go
        return vars(self)["_compiled"]

    def _load_or_compile(self) -> Any:
        if numba.config.DISABLE_JIT:
            raise InputError(
                "NUMBA_DISABLE_JIT is set, but this package's kernels call BLAS and one another in "
                "ways that only compiled code can. Unset it, and start Python again."
            )
        for _name, value in _globals_used(self.py_func):
            if isinstance(value, Kernel):
                _ = value._by_symbol  # cached code needs these symbols as it loads
        dispatcher = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(self.py_func)
        cache_on_disk(dispatcher, source_digest(self.py_func))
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
