"""The decorators for compiled code. A kernel is called from Python, and a helper is called from kernels.

Numba is imported only if a kernel has to be compiled. A kernel from the cache is linked and called without it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from mimc_vins.jit.fingerprints import fingerprint
from mimc_vins.jit.kernels import Kernel, add_helper, on_first_compile

__all__ = ["fingerprint", "helper", "inlined", "kernel", "long_kernel", "on_first_compile"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning. The exception is
# `math.isfinite`, which Numba computes from x - x, so that it is optimised away. Use `abs(x) < math.inf`.
_OPTIONS = {
    "nopython": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Function) -> Function:
    """Compile a function on first use, and cache it on disk. It takes arrays, records, numbers, None and their tuples.

    The kernel keeps the GIL while it runs, because releasing and retaking that costs more than a short call.
    """
    return cast(Function, Kernel(function, _OPTIONS | {"nogil": False}))


def long_kernel(function: Function) -> Function:
    """Make a `kernel` that releases the GIL. Use it for calls that take a tenth of a millisecond or more."""
    return cast(Function, Kernel(function, _OPTIONS | {"nogil": True}))


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    add_helper(function, _OPTIONS)
    return function


def inlined(function: Function) -> Function:
    """Make a `helper` that is always inlined. Use it where passing its arrays would cost more than its work."""
    add_helper(function, _OPTIONS | {"forceinline": True})
    return function
