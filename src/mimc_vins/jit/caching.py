"""Changes to Numba's cache that keep it from going stale, and load it sooner."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite.binding import parse_assembly, parse_bitcode
from numba.core import caching
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *from mimc_vins((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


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
        (name, kind, (machine_code, bitcode)), *rest, environments = super().reduce(result)
        # Loading an environment imports its module, and Numba's own bring in much of SciPy. Theirs hold nothing.
        rest.append([one for one in environments if one.consts or not one.globals["__name__"].startswith("numba.")])
        module = result.library._get_module_for_linking()
        symbols = {value.name for value in (*module.functions, *module.global_variables) if not value.is_declaration}
        return symbols, bitcode, ((name, kind, (machine_code, parse_assembly("").as_bitcode())), *rest)

    def rebuild(self, context: Any, entry: Any) -> Any:
        symbols, bitcode, payload = entry
        context.codegen()._engine._defined_symbols |= symbols
        result = super().rebuild(context, payload)
        result.library._get_module_for_linking = functools.cache(lambda: parse_bitcode(bitcode))
        return result


class Cache(caching.FunctionCache):  # type: ignore[misc]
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
    files = [file for depth in range(4) for file in package.glob("[!_]*/" * depth + "*.py")]
    names = ("." + ".".join(file.parts[len(package.parts) :])[:-3] for file in files)
    return {name.removesuffix(".__init__"): file for name, file in zip(names, files, strict=True)}
