"""How kernels and their helpers go through LLVM: together, and once.

Numba optimises a function three times and turns it into machine code, then does all that again
inside each of its callers. These classes apply to this package's functions alone. They override
private methods, and tests/test_private_uses.py names any that Numba no longer has.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import BuiltinFunctionType, SimpleNamespace
from typing import Any, ClassVar, override

import llvmlite.binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime.context import NRTContext

from ..progress import compiling


class _Library(JITCodeLibrary):
    @override
    def _optimize_functions(self, module: Any) -> None:
        """Only enough to pair off reference counts, which would keep loops from vectorising."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())


class _KernelLibrary(_Library):
    @override
    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = False  # it doubles the code, for no gain once loops are vectors
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _HelperLibrary(_Library):
    """Code that never runs by itself, so it waits to be optimised inside a kernel."""

    @override
    def _optimize_final_module(self) -> None:
        pass

    @override
    def _finalize_final_module(self) -> None:
        self._finalized = True

    @override
    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # Numba would write to a variable of the machine code, and there is none.
        return SimpleNamespace(set_env=lambda *_: None)


class _ReferenceCounts(NRTContext):
    @override
    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> Any:
        """Numba takes a whole array apart for each count, which makes a quarter of all its code."""
        if type(kind) is not types.Array:
            return super().get_meminfos(builder, kind, value)
        model = self._context.data_model_manager[kind]
        return [(model.get_type("meminfo"), model.get(builder, value, "meminfo"))]


class _RememberedTypes:
    """Numba's typing context, which would try dozens of overloads at every `a[i]` and `i + 1`."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        if kws or not isinstance(getattr(function, "typing_key", function), BuiltinFunctionType):
            return self._context.resolve_function_type(function, args, kws)
        key = (function, *args)
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, args, kws)
        return self._signatures[key]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes so many objects that the search for garbage takes a seventh of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Compiler(Compiler):
    library_class: type[_Library]

    @override
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx  # a copy, made for this function
        context.nrt = _ReferenceCounts(context, context.enable_nrt)
        self.state.typingctx = _RememberedTypes(self.state.typingctx)
        self.state.library = self.library_class(context.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class KernelCompiler(_Compiler):
    """Numba turns to it only for what its cache does not hold."""

    library_class = _KernelLibrary

    @override
    def compile_extra(self, function: Any) -> Any:
        with compiling(), _collector_paused():
            return super().compile_extra(function)


class HelperCompiler(_Compiler):
    library_class = _HelperLibrary


class HelperDispatcher(CPUDispatcher):
    @override
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile a helper again for each constant that it is given."""
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)
