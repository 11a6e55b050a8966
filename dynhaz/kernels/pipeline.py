"""Optimise a kernel once, with all that it calls.

numba optimises each function and writes its machine code, and then does both again inside each
caller. Here a function that is called stays as it was written, until it is part of a kernel.
And one that makes no array counts no references, which are much of the code that numba writes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import IRLegalization

from dynhaz.kernels.progress import compiling

_ALWAYS = {"nopython": True, "no_cfunc_wrapper": True}
# These give a view of an array that exists, or pass it along.
_BORROWING = {"getitem", "static_getitem", "getattr", "build_tuple", "exhaust_iter", "cast"}


@register_pass(mutates_CFG=False, analysis_only=True)
class _SkipReferenceCounts(AnalysisPass):
    """The caller keeps a function's arguments alive, so only new arrays need their counts."""

    _name = "dynhaz_skip_reference_counts"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        def is_counted(kind: Any) -> bool:
            return bool(state.targetctx.data_model_manager[kind].contains_nrt_meminfo())

        made = (
            state.typemap[line.target.name]
            for block in state.func_ir.blocks.values()
            for line in block.find_insts(ir.Assign)
            if isinstance(line.value, ir.Expr) and line.value.op not in _BORROWING
        )
        # Indexing by an array copies. Kernels never do that, but it must not leak if one does.
        copies = any(
            is_counted(state.typemap[index.name])
            for block in state.func_ir.blocks.values()
            for index in (each.index for each in block.find_exprs("getitem"))
        )
        if not copies and not any(map(is_counted, (state.return_type, *made))):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class _EntryLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        # The passes over the whole module do all this again. But reference counts must be pruned
        # before those, or they would keep loops from being vectorised.
        if any(function.name == "NRT_decref" for function in module.functions):
            super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout


class EntryCompiler(Compiler):
    library_class = _EntryLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = self.library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (passes,) = super().define_pipelines()
        passes.add_pass_after(_SkipReferenceCounts, IRLegalization)
        passes.finalize()
        return [passes]


class _CalleeLibrary(_EntryLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _CalleeCompiler(EntryCompiler):
    library_class = _CalleeLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # A caller finds the code by its entry point, which need only be unique.
        key = object()
        self.state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class Callee(CPUDispatcher):
    """A function that only compiled code can call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = _ALWAYS | options | {"no_cpython_wrapper": True, "nogil": False}
        super().__init__(function, targetoptions=options, pipeline_class=_CalleeCompiler)

    def compile(self, signature: Any) -> Any:
        with compiling():
            return super().compile(signature)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def _compile_for_args(self, *args: Any, **keywords: Any) -> Any:
        raise TypeError(f"Only compiled code can call {self.py_func.__qualname__}.")


class Entry(CPUDispatcher):
    """A function that Python can call. Compiled code that calls it gets a `Callee` instead."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=_ALWAYS | options, pipeline_class=EntryCompiler)

    def compile(self, signature: Any) -> Any:
        with compiling():
            return super().compile(signature)

    def __reduce__(self) -> str:
        """Pickle it by name, as a plain function is."""
        return str(self.__qualname__)

    def _compilation_chain_init_hook(self) -> None:
        """Skip numba's slow search for extensions. A compile still makes it; a load need not."""

    @cached_property
    def _callee(self) -> Callee:
        return Callee(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)
