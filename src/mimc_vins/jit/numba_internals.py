"""Compiles a kernel to an object file. With `numba_runtime`, it holds every use of Numba's private members.

They buy what the public API cannot: a shorter first compile, machine code that runs without Numba's import, and the
same digits from the compiler as from the cache. `tests/test_numba_internals.py` lists each member with its purpose,
and names the one that a new Numba has changed.
"""

import contextlib
import ctypes
import gc
import importlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import lookup_environment
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import infer_global
from numba.extending import typeof_impl

from mimc_vins.jit.cache import MachineCode
from mimc_vins.jit.intrinsics import Intrinsic
from mimc_vins.jit.linker import REPLACED

_ENVIRONMENT = "_ZN08NumbaEnv"
_NEVER_READ = ctypes.c_void_p()
_helpers: list[Any] = []  # Numba holds only weak references to them.
_operators: dict[Any, Any] = {}
_uncached = itertools.count()


def register_helper(function: Any, options: dict[str, Any]) -> None:
    """Let kernels call a plain function, or a `Kernel`.

    The public `register_jitable` does the same, but compiles the function again for each set of its callers' options.
    """
    options = options | {"no_cpython_wrapper": True, "nogil": False}
    dispatcher = _Dispatcher(getattr(function, "function", function), targetoptions=options, pipeline_class=_Compiler)
    _helpers.append((function, dispatcher))
    infer_global(function, types.Dispatcher(dispatcher))


def compile_kernel(
    function: Callable[..., Any], options: dict[str, Any], arguments: tuple[Any, ...], name: str
) -> tuple[MachineCode, bool]:
    """The machine code for such arguments, with symbols that begin with `name`, and whether it may be cached.

    It may not if it holds an address in this process, as that of a very large global array.
    """
    for module in sorted(Intrinsic.modules):
        importlib.import_module(module)
    dispatcher = _Dispatcher(function, targetoptions=options, pipeline_class=_KernelCompiler)
    signature = tuple(map(numba.typeof, arguments))
    with global_compiler_lock, _remembering_operators():
        dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    module = result.library._final_module
    may_be_kept = not any(one.name.startswith("numba.dynamic.globals") for one in module.global_variables)
    name = name if may_be_kept else f"{name}.{next(_uncached)}"
    constants, needs = _export(module, result.fndesc.llvm_cpython_wrapper_name, result.fndesc.env_name, name)
    return MachineCode(result.library._codegen._tm.emit_object(module), name, constants, needs), may_be_kept


def _export(module: Any, entry: str, environment: str, name: str) -> tuple[dict[str, list[Any]], list[str]]:
    """Hide all of a module's symbols but the entry, as `name`, and the environments that it reads.

    Returns the constants of each of those, and the symbols that the module needs.
    """
    values = [one for one in (*module.functions, *module.global_variables) if not one.name.startswith("llvm.")]
    for value in values:
        if value.name in REPLACED:
            value.name = REPLACED[value.name]
    needs = [value.name for value in values if value.is_declaration]
    read = [environment]
    if "numba_gil_ensure" in needs:  # Helpers read theirs only to call Python, as for `print`.
        read += [one.name for one in values if one.name.startswith(_ENVIRONMENT) and one.name != environment]
    symbols = {entry: name} | {own: f"{name}.environment{k}" for k, own in enumerate(read)}
    for value in values:
        if value.name in symbols:
            value.name = symbols[value.name]
        elif not (value.is_declaration or value.linkage == Linkage.private):
            value.linkage = Linkage.internal
    return {symbols[own]: list(getattr(lookup_environment(own), "consts", ())) for own in read}, needs


@contextlib.contextmanager
def _remembering_operators() -> Iterator[None]:
    """Work out the type of an operator's result once for each set of operands' types.

    Numba does that several times for every `a * b` and `A[i]`, by trying all that NumPy could mean by it.
    """
    usual = types.BaseFunction.get_call_type

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
            return usual(function, context, arguments, keywords)
        if (key := (function, tuple(arguments))) not in _operators:
            _operators[key] = usual(function, context, arguments, keywords)
        return _operators[key]

    types.BaseFunction.get_call_type = get_call_type
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = usual


@typeof_impl.register(Intrinsic)  # type: ignore[untyped-decorator]
def _type_of_intrinsic(value: Intrinsic, _: Any) -> Any:
    return CPUDispatcher.targetdescr.typing_context.resolve_value_type(value.definition())


class _Dispatcher(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Treat a constant argument as a variable. Numba would compile the function anew for each constant."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Skips a helper's linking, optimisation and machine code. It only runs inside kernels, which do all that."""

    def finalize(self) -> None:
        self._finalize_final_module()

    def _finalize_final_module(self) -> None:
        """Numba will store the address of the function's environment, so give it a place for that."""
        engine = self._codegen._engine
        for variable in self._final_module.global_variables:
            if variable.name.startswith(_ENVIRONMENT) and not engine.is_symbol_defined(variable.name):
                engine.add_global_mapping(variable, ctypes.addressof(_NEVER_READ))
        self._finalized = True


class _KernelLibrary(_Library):
    """Gives each kernel its own copies of its helpers, which the optimiser may then change or drop."""

    def finalize(self) -> None:
        self._linking_libraries = list(reversed(_callees_first(self, {})))[1:]  # LLVM links only what is used so far.
        JITCodeLibrary.finalize(self)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Add a library to `found`, after all that it needs. Numba's own hold what they need already."""
    if library not in found:
        for callee in library._linking_libraries if isinstance(library, _Library) else ():
            _callees_first(callee, found)
        found[library] = None
    return found


class _Compiler(Compiler):  # type: ignore[misc]
    """Numba's usual pipeline, which compiles into a library of our own class."""

    library_class: Any = _Library

    def define_pipelines(self) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        """Pause the garbage collector. Compiling makes millions of lasting objects, which it would search in vain."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class _KernelCompiler(_Compiler):
    library_class = _KernelLibrary
