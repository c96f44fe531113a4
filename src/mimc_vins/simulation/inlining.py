"""A variant of `jit.helper` for the renderer's inner loops."""

from typing import cast

from numba.extending import register_jitable

from mimc_vins.jit import _OPTIONS, Function


def inlined(function: Function) -> Function:
    """Let kernels call a function without a call. Passing arrays would take a quarter of an image's time."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
