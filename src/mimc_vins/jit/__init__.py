"""The decorators for compiled code. A kernel is called from Python, and a helper is called from kernels."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

from numba.core import event

from mimc_vins.jit.fingerprints import fingerprint
from mimc_vins.jit.numba_internals import cached_dispatcher, register_helper

__all__ = ["fingerprint", "helper", "inlined", "kernel", "long_kernel", "on_first_compile"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS = {
    "nopython": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Function) -> Function:
    """Compile a function on first use, and cache it on disk.

    The kernel keeps the GIL while it runs, because releasing and retaking that costs more than a short call.
    """
    return _compiled(function, nogil=False)


def long_kernel(function: Function) -> Function:
    """Make a `kernel` that releases the GIL. Use it for calls that take a tenth of a millisecond or more."""
    return _compiled(function, nogil=True)


def _compiled(function: Function, nogil: bool) -> Function:
    source_stamp = fingerprint(Path(function.__code__.co_filename))
    return cast(Function, cached_dispatcher(function, _OPTIONS | {"nogil": nogil}, source_stamp))


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return _for_kernels(function, forceinline=False)


def inlined(function: Function) -> Function:
    """Make a `helper` that is always inlined. Use it where passing its arrays would cost more than its work."""
    return _for_kernels(function, forceinline=True)


def _for_kernels(function: Function, forceinline: bool) -> Function:
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": forceinline}
    # Numba holds only a weak reference to the dispatcher, so the function has to keep it alive.
    vars(function)["compiled"] = register_helper(function, options)
    return function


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
