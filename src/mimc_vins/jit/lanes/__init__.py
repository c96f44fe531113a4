"""Explicit SIMD vectors for kernels, so that hot loops do not depend on LLVM's automatic vectoriser.

A value of `Lanes` is one LLVM vector, which becomes as many registers as the machine needs for it. The operators
+ - * / & | << >> work lane by lane, and take a plain number on either side. Integers wrap around. Nothing here checks
an index, and nothing can be called from Python.
"""

from typing import TYPE_CHECKING, Any

from mimc_vins.jit.intrinsics import Intrinsic

if TYPE_CHECKING:
    from mimc_vins.jit.lanes.definitions import *  # noqa: F403

Lanes = Any


def __getattr__(name: str) -> Any:
    """Each operation of `definitions`, which is imported only if a kernel has to be compiled."""
    if name.startswith("_") or name == "definitions":
        raise AttributeError(name)
    return Intrinsic(f"{__name__}.definitions", name)
