"""Hashes of source code, which tell whether something that was compiled or computed earlier is still valid."""

import functools
import hashlib
import os
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"from mimc_vins((?:\.\w+)*) import (\([^)]*\)|.*)")
_MODULE_NAME = re.compile(rb'"mimc_vins((?:\.\w+)+)"()')  # as for an `Intrinsic`


@functools.cache
def fingerprint(source: Path, package: Path = _PACKAGE) -> str:
    """A hash of a source file and of all the package's modules that it imports or names, however indirectly."""
    found, waiting, digests = {str(source)}, [str(source)], []
    while waiting:
        digest, imported = _read(waiting.pop(), str(package))
        digests.append(digest)
        waiting.extend(imported - found)
        found |= imported
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


@functools.cache
def _read(source: str, package: str) -> tuple[bytes, frozenset[str]]:
    """A file's hash, and the files that it imports. Paths are strings, since this is part of every start."""
    with open(source, "rb") as file:  # noqa: PTH123
        text = file.read()
    imported = []
    for module, names in _IMPORT.findall(text) + _MODULE_NAME.findall(text):
        path = package + module.decode().replace(".", os.sep)
        imported.append(own := _file_of(path))
        if not own or own.endswith("__init__.py"):
            imported += [_file_of(f"{path}{os.sep}{name}") for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(text).digest(), frozenset(filter(None, imported))


@functools.cache
def _file_of(module_path: str) -> str | None:
    return next(filter(os.path.isfile, (f"{module_path}.py", f"{module_path}{os.sep}__init__.py")), None)
