"""Bit counting for kernels, which Numba does not offer. They import it from `jit.intrinsics`."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _popcount(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


popcount: Any = intrinsic(_popcount)
"""The number of set bits in a uint64. It cannot be called from Python."""
