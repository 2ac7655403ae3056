"""SciPy's BLAS and LAPACK, callable from kernels, on contiguous row-major matrices.

Fortran reads such a matrix as its transpose, so a lower triangle here is an upper one there. The routines are linked by
name, which keeps the kernels that call them cacheable.

SciPy may be built with 32-bit or 64-bit integers. Each integer here has 64 bits, and on a little-endian processor its
address is also that of its low 32 bits, or of a letter. So the same compiled code suits both builds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from dhm.runtime.jit import Array, Index, kernel


def _routine(library: str, name: str, arguments: int, result: types.Type = types.void) -> Callable[..., Any]:
    binding.add_symbol(f"dhm_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"dhm_{name}", result(*[types.uintp] * arguments))


_potrf, _potri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dpotri", 5)
_trsm, _syrk = _routine("blas", "dtrsm", 11), _routine("blas", "dsyrk", 10)
_gemm, _trsv = _routine("blas", "dgemm", 13), _routine("blas", "dtrsv", 8)
_dot = _routine("blas", "ddot", 5, types.float64)
_U, _N, _T, _R = map(ord, "UNTR")
_FEW_COLUMNS = 4


@kernel
def workspace() -> Index:
    """Room for one call's scalar arguments, which Fortran takes by address."""
    return np.zeros(10, np.int64)


@kernel
def _integer(work: Index, i: int, value: int) -> np.uintp:
    work[i] = value
    return np.uintp(work.ctypes.data + np.uintp(8 * i))


@kernel
def _real(work: Index, i: int, value: float) -> np.uintp:
    work[8:].view(np.float64)[i] = value
    return np.uintp(work.ctypes.data + np.uintp(64 + 8 * i))


@kernel
def dot(x: Array, y: Array) -> float:
    """x' y, for contiguous doubles. `np.dot` in a kernel takes the integers that numba, not SciPy, was built with."""
    work = workspace()
    one = _integer(work, 1, 1)
    product = _dot(_integer(work, 0, x.size), x.ctypes.data, one, y.ctypes.data, one)
    # numba frees an array after its last use by name, which must come after the call that has its address.
    return float(product * work[1])


@kernel
def mirror(A: Array) -> None:
    """Copy the lower triangle onto the upper, a tile at a time."""
    for top in range(0, len(A), 32):
        for left in range(0, top + 1, 32):
            for j in range(left, min(left + 32, len(A))):
                for i in range(max(top, j + 1), min(top + 32, len(A))):
                    A[j, i] = A[i, j]


@kernel
def factor(A: Array, work: Index) -> bool:
    """Replace A's lower triangle by its Cholesky factor L. Returns whether A is positive definite."""
    n = _integer(work, 1, len(A))
    _potrf(_integer(work, 0, _U), n, A.ctypes.data, n, _integer(work, 2, 0))
    return bool(work[2] == 0)


@kernel
def invert(L: Array, work: Index) -> None:
    """Replace a factor by the inverse of its matrix."""
    n = _integer(work, 1, len(L))
    _potri(_integer(work, 0, _U), n, L.ctypes.data, n, _integer(work, 2, 0))
    mirror(L)


@kernel
def solve(L: Array, B: Array, transposed: bool, work: Index) -> None:
    """B = L^-1 B, or L'^-1 B."""
    if B.size:
        upper, plain = _integer(work, 0, _U), _integer(work, 1, _N)
        n, m, at = _integer(work, 2, len(L)), _integer(work, 3, B.shape[1]), L.ctypes.data
        if B.shape[1] <= _FEW_COLUMNS:
            for c in range(B.shape[1]):
                column = np.uintp(B.ctypes.data + np.uintp(8 * c))
                _trsv(upper, _integer(work, 4, _N if transposed else _T), plain, n, at, n, column, m)
        else:
            side, how = _integer(work, 4, _R), _integer(work, 5, _T if transposed else _N)
            _trsm(side, upper, how, plain, m, n, _real(work, 0, 1.0), at, n, B.ctypes.data, m)


@kernel
def subtract_square(P: Array, U: Array, work: Index) -> None:
    """P -= U' U, exactly symmetric."""
    if U.size:
        d, n, weight, one = _integer(work, 2, len(P)), _integer(work, 3, len(U)), _real(work, 0, -1), _real(work, 1, 1)
        _syrk(_integer(work, 0, _U), _integer(work, 1, _N), d, n, weight, U.ctypes.data, d, one, P.ctypes.data, d)
        mirror(P)


@kernel
def add_product(C: Array, weight: float, A: Array, flip_a: bool, B: Array, flip_b: bool, work: Index) -> None:
    """C += weight A B, where either may be transposed first."""
    if A.size and B.size:
        a, b = _integer(work, 0, _T if flip_a else _N), _integer(work, 1, _T if flip_b else _N)
        m, n = _integer(work, 2, C.shape[1]), _integer(work, 3, len(C))
        k = _integer(work, 4, len(A) if flip_a else A.shape[1])
        lda, ldb, one = _integer(work, 5, A.shape[1]), _integer(work, 6, B.shape[1]), _real(work, 1, 1.0)
        _gemm(b, a, m, n, k, _real(work, 0, weight), B.ctypes.data, ldb, A.ctypes.data, lda, one, C.ctypes.data, m)
