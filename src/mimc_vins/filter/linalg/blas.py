"""SciPy's BLAS and LAPACK from inside kernels: in place, on slices of row-major arrays."""

import numpy as np

from mimc_vins.geometry.small import Array
from mimc_vins.jit import helper
from mimc_vins.jit.intrinsics import Intrinsic
from mimc_vins.jit.linker import link_cython_functions

link_cython_functions("scipy.linalg.cython_blas", ("dgemm", "dtrsm"))
link_cython_functions("scipy.linalg.cython_lapack", ("dpotrf",))

_N, _T, _L, _R = (ord(letter) for letter in "NTLR")
_fortran = Intrinsic("mimc_vins.jit.fortran", "call")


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
