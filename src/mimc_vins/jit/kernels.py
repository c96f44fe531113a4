"""A kernel picks its machine code by its arguments' types. It takes that from the cache, or else has it compiled."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mimc_vins.jit.cache import KernelCache, MachineCode
from mimc_vins.jit.linker import hash_of_types, link
from mimc_vins.jit.signatures import describe

_compiling = threading.Lock()
_listeners: list[Callable[[], None]] = []
_new_helpers: list[tuple[Callable[..., Any], dict[str, Any]]] = []


class Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function, self._options = function, options
        self.signatures: dict[str, Callable[..., Any]] = {}
        """The machine code that is linked, by the description of its arguments' types."""
        self._by_hash: dict[int, Callable[..., Any]] = {}
        self._cache = KernelCache(function, options["nogil"])
        add_helper(self, options)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            return self._call_in_full(*arguments, **keywords)
        return (self._by_hash.get(hash_of_types(*arguments)) or self.machine_code(arguments))(*arguments)

    def _call_in_full(self, *arguments: Any, **keywords: Any) -> Any:
        """Machine code takes all the arguments, by position."""
        bound = inspect.signature(self.function).bind(*arguments, **keywords)
        bound.apply_defaults()
        return self(*bound.args)

    def machine_code(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """What is called for arguments of these types. It is loaded or compiled, but not run."""
        if len(arguments) != self.function.__code__.co_argcount:
            return self._call_in_full
        signature = describe(arguments)
        if signature not in self.signatures:
            code = self._cache.load(signature) or self._compiled(signature, arguments)
            self.signatures[signature] = link(code, self.function)
        return self._by_hash.setdefault(hash_of_types(*arguments), self.signatures[signature])

    def _compiled(self, signature: str, arguments: tuple[Any, ...]) -> MachineCode:
        with _compiling, self._cache.claimed(signature):
            if code := self._cache.load(signature):  # Another thread or process has compiled it in the meantime.
                return code
            for listener in _listeners:
                listener()
            from mimc_vins.jit.numba_internals import compile_kernel, register_helper

            while _new_helpers:
                register_helper(*_new_helpers.pop())
            code, may_be_kept = compile_kernel(self.function, self._options, arguments, self._cache.symbol(signature))
            if may_be_kept:
                self._cache.save(signature, code)
            return code


def add_helper(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let kernels call a function, or another kernel. The compiler is told only once it is needed."""
    _new_helpers.append((function, options))


@contextlib.contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if a kernel has to be compiled, rather than loaded from the cache, inside the block."""
    _listeners.append(once := functools.cache(callback))
    try:
        yield
    finally:
        _listeners.remove(once)
