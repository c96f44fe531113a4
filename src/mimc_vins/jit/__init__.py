"""The decorators that make kernels, and the functions that those call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from numba.core import event, types
from numba.core.typing.templates import infer_global

from mimc_vins.jit.caching import Cache, fingerprint
from mimc_vins.jit.compiling import Dispatcher, HelperCompiler, KernelCompiler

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
    """Compile a function on first use, and cache it on disk. It keeps the GIL: handing that over takes longer."""
    return _compiled(function, nogil=False)


def long_kernel(function: Function) -> Function:
    """A `kernel` that runs for a tenth of a millisecond or more, and lets other threads run meanwhile."""
    return _compiled(function, nogil=True)


def _compiled(function: Function, nogil: bool) -> Function:
    dispatcher = Dispatcher(function, targetoptions=_OPTIONS | {"nogil": nogil}, pipeline_class=KernelCompiler)
    with contextlib.suppress(RuntimeError):  # No folder is writable, so each process compiles.
        dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return _for_kernels(function, forceinline=False)


def inlined(function: Function) -> Function:
    """A `helper` for inner loops, where passing its arrays would cost more than its work."""
    return _for_kernels(function, forceinline=True)


def _for_kernels(function: Function, forceinline: bool) -> Function:
    """Numba's register_jitable would compile it once more for each kind of caller."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": forceinline}
    dispatcher = vars(function)["compiled"] = Dispatcher(function, targetoptions=options, pipeline_class=HelperCompiler)
    infer_global(function, types.Dispatcher(dispatcher))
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
