"""Hashes of source code, which tell whether something that was compiled or computed earlier is still valid."""

import functools
import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *from mimc_vins((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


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
    """Maps each dotted module name, without the name of the package, to its file."""
    files = [file for depth in range(4) for file in package.glob("[!_]*/" * depth + "*.py")]
    names = ("." + ".".join(file.parts[len(package.parts) :])[:-3] for file in files)
    return {name.removesuffix(".__init__"): file for name, file in zip(names, files, strict=True)}
