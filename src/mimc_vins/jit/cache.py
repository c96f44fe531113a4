"""Compiled kernels on disk, with a file for each signature. Reading one needs no part of Numba."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from mimc_vins.jit.cache_folders import cache_folders
from mimc_vins.jit.claims import claimed
from mimc_vins.jit.extensions import package_folder
from mimc_vins.jit.fingerprints import fingerprint


class MachineCode(NamedTuple):
    object_file: bytes
    entry: str
    """The symbol of the function that Python calls."""
    constants: dict[str, list[Any]]
    """The Python objects that it needs, by the symbol of their Numba environment. The entry's comes first."""
    needs: list[str]
    """The symbols that it uses and does not define."""


class KernelCache:
    """A file is valid for as long as the kernel's module, and all that it imports of this package, stay the same."""

    def __init__(self, function: Callable[..., Any], releases_gil: bool) -> None:
        self._function, self._releases_gil, self._source = function, releases_gil, Path(function.__code__.co_filename)
        self._stamp = fingerprint(self._source)  # now, as the file may be edited before the first call

    def symbol(self, signature: str) -> str:
        """A name that no other machine code in the process has."""
        return f"{self._name(signature)}-{self._stamp[:12]}"

    def _name(self, signature: str) -> str:
        """It stays the same when the source changes elsewhere, so that a stale file is overwritten."""
        function = self._function
        enclosed = pickle.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        key = f"{function.__qualname__} {function.__code__.co_firstlineno} {enclosed!r} {self._releases_gil}"
        digest = hashlib.sha256(f"{key} {function.__code__.co_code!r} {signature} {_platform()}".encode())
        return f"{self._source.stem}.{function.__name__.strip('<>')}-{digest.hexdigest()[:24]}"

    def load(self, signature: str) -> MachineCode | None:
        """A file that is stale, damaged or unreadable counts as missing."""
        name = f"{self._name(signature)}.nbc"
        for folder in cache_folders(self._source.parent).read:
            with contextlib.suppress(OSError), (folder / name).open("rb") as file:
                header, content = file.readline(), file.read()
                if header == self._header(content):
                    return MachineCode(*pickle.loads(content))
        return None

    def save(self, signature: str, code: MachineCode) -> None:
        folder, content = cache_folders(self._source.parent).written, pickle.dumps(tuple(code))
        if not folder:
            return
        file = folder / f"{self._name(signature)}.nbc"
        draft = file.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        with contextlib.suppress(OSError):  # A full disk only makes the next start slow.
            folder.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(self._header(content) + content)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)

    def claimed(self, signature: str) -> contextlib.AbstractContextManager[None]:
        """Hold this while compiling."""
        folder = cache_folders(self._source.parent).written
        return claimed(folder / f"{self._name(signature)}.lock") if folder else contextlib.nullcontext()

    def _header(self, content: bytes) -> bytes:
        return f"{self._stamp} {zlib.crc32(content)}\n".encode()


@functools.cache
def _platform() -> str:
    """All but the source that machine code depends on: the versions, the processor, and Numba's settings."""
    harmless = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")
    settings = {key: value for key, value in os.environ.items() if key.startswith("NUMBA_") and key not in harmless}
    processor = settings.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = ""
    if processor.lower() != "generic" and "NUMBA_CPU_FEATURES" not in settings:
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell them on every system.
            features = llvm.get_host_cpu_features().flatten()
    numba = (package_folder("numba") / "_version.py").read_text(encoding="utf-8")
    versions = (sys.version_info[:2], getattr(sys, "abiflags", ""), numba, llvm.llvm_version_info, np.__version__[:2])
    return repr((versions, llvm.get_process_triple(), processor, features, sorted(settings.items())))
