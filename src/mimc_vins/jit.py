"""How kernels are compiled and cached."""

import contextlib
import functools
import gc
import hashlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage, parse_assembly, parse_bitcode
from numba.core import caching, codegen, compiler, event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^ *from mimc_vins((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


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


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _PrivateLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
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


class _CacheFile(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Numba numbers the files of a function's signatures, so two processes that compile at once could swap them."""

    def save(self, key: Any, data: Any) -> None:
        self._digest = hashlib.sha256(f"{key} {self._source_stamp}".encode()).hexdigest()[:12]
        super().save(key, data)

    def _data_name(self, number: int) -> str:
        return super()._data_name(int(self._digest, 16) + number)


class _CacheEntries(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """A kernel's bitcode is parsed only if another kernel is compiled against it. Its machine code needs just names."""

    def reduce(self, result: Any) -> Any:
        (name, kind, (machine_code, bitcode)), *rest = super().reduce(result)
        module = result.library._get_module_for_linking()
        symbols = {value.name for value in (*module.functions, *module.global_variables) if not value.is_declaration}
        return symbols, bitcode, ((name, kind, (machine_code, parse_assembly("").as_bitcode())), *rest)

    def rebuild(self, context: Any, entry: Any) -> Any:
        symbols, bitcode, payload = entry
        context.codegen()._engine._defined_symbols |= symbols
        result = super().rebuild(context, payload)
        result.library._get_module_for_linking = functools.cache(lambda: parse_bitcode(bitcode))
        return result


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheEntries

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only the kernel's own file, and would miss a change in a helper or constant.
        stamp = fingerprint(Path(function.__code__.co_filename))
        self._cache_file = _CacheFile(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it needs to compile, which takes as long as loading every kernel."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile a function on first use, and cache it on disk. It keeps the GIL: handing that over takes longer."""
    return _compiled(function, nogil=False)


def long_kernel(function: Function) -> Function:
    """A `kernel` that runs for a tenth of a millisecond or more, and lets other threads run meanwhile."""
    return _compiled(function, nogil=True)


def _compiled(function: Function, nogil: bool) -> Function:
    dispatcher = numba.njit(nogil=nogil, no_cfunc_wrapper=True, pipeline_class=_Compiler, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        with contextlib.suppress(RuntimeError):  # No folder is writable, so each process compiles.
            dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `helper` for inner loops, where passing its arrays would cost more than its work."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


@functools.cache
def fingerprint(source: Path, package: Path = _PACKAGE) -> str:
    """A hash of a source file and of all the package's modules that it imports, however indirectly."""
    found, waiting = {source}, [source]
    while waiting:
        fresh = _imported_files(waiting.pop(), package) - found
        found |= fresh
        waiting.extend(fresh)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(found))).hexdigest()


@functools.cache
def _imported_files(source: Path, package: Path) -> frozenset[Path]:
    found, modules = set(), _modules(package)
    for module, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        found |= modules.keys() & {module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))}
    return frozenset(modules[name] for name in found)


@functools.cache
def _modules(package: Path) -> dict[str, Path]:
    """Each file by its dotted name, less the package's."""
    files = [*package.glob("*.py"), *package.glob("[!_]*/*.py"), *package.glob("[!_]*/[!_]*/*.py")]
    return {"." + ".".join(file.parts[len(package.parts) :])[:-3]: file for file in files}


@contextlib.contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if a kernel has to be compiled, rather than loaded from the cache, inside the block."""
    once = functools.cache(callback)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            once()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
