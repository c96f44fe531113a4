"""Changes to Numba's compiler that make it quicker, and its results repeatable."""

import gc
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core import codegen, compiler, registry
from numba.core.types.misc import unliteral


class _PrivateLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Each kernel calls its own copies of its helpers.

    Numba would have all share whichever copy was loaded first. Copies are optimised apart and round differently, so
    results would depend on what ran before, and on whether it was compiled or read from the cache.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _HelperLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that only ever runs as part of a kernel, and is optimised and turned into machine code there alone."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba will store the address of the function's environment, so that variable must exist."""
        names = [one.name for one in self._final_module.global_variables if one.name.startswith("_ZN08NumbaEnv")]
        self._codegen._add_module(parse_assembly("".join(f'@"{name}" = common global ptr null\n' for name in names)))
        self._finalized = True


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    library_class: Any = _PrivateLibrary

    def define_pipelines(self) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects that stay, and searching them for garbage would only slow it."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class HelperCompiler(KernelCompiler):
    library_class = _HelperLibrary


class Dispatcher(registry.CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile a function anew for each constant that it is called with."""
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)
