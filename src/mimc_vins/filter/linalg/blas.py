"""SciPy's BLAS and LAPACK from inside kernels: in place, on slices of row-major arrays."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
import scipy
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper


def _link(module: str, names: tuple[str, ...]) -> None:
    """Kernels call by name, not by address, so that they can be cached on disk.

    The extension module is loaded without the rest of scipy.linalg, which would be a tenth of the time to a first pose.
    """
    folder = str(Path(scipy.__file__).with_name("linalg"))
    alone = None if module in sys.modules else PathFinder.find_spec(module, [folder])
    if alone and alone.loader:
        sys.modules[module] = module_from_spec(alone)
        alone.loader.exec_module(sys.modules[module])
    for name in names:
        llvmlite.binding.add_symbol(f"mimc_{name}", get_cython_function_address(module, name))
    if alone:
        del sys.modules[module]  # so that a later import binds it in its package


_link("scipy.linalg.cython_blas", ("dgemm", "dtrsm"))
_link("scipy.linalg.cython_lapack", ("dpotrf",))

_N, _T, _L, _R = (ord(letter) for letter in "NTLR")


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _fortran(_: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays, integers, letters and floats, all passed by reference."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                scalar = value if isinstance(kind, types.Float) else context.cast(builder, value, kind, types.int32)
                pointer = cgutils.alloca_once_value(builder, scalar)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"mimc_{name.literal_value}"), pointers)
        return context.get_dummy_value()

    return types.void(name, arguments), generate


@helper
def _stride(A: Array) -> int:
    return max(A.strides[0] // 8, A.shape[1], 1)


@helper
def product(A: Array, B: Array, out: Array) -> None:
    """out = A B."""
    m, n = out.shape
    _fortran("dgemm", (_N, _N, n, m, A.shape[1], 1.0, B, _stride(B), A, _stride(A), 0.0, out, _stride(out)))


@helper
def product_transposed(A: Array, B: Array, out: Array) -> None:
    """out = A B^T."""
    m, n = out.shape
    _fortran("dgemm", (_T, _N, n, m, A.shape[1], 1.0, B, _stride(B), A, _stride(A), 0.0, out, _stride(out)))


@helper
def cholesky(S: Array) -> bool:
    """Replace the upper triangle of S by U, where S = U^T U. False if S is not positive definite."""
    info = np.zeros(1, np.int32)
    _fortran("dpotrf", (_L, len(S), S, _stride(S), info))
    return info[0] == 0 and S[len(S) - 1, len(S) - 1] > 0.0


@helper
def solve_transposed(U: Array, B: Array) -> None:
    """Replace B by U^-T B, for an upper triangular U."""
    _fortran("dtrsm", (_R, _L, _T, _N, B.shape[1], B.shape[0], 1.0, U, _stride(U), B, _stride(B)))
