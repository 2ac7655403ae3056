"""The same compiled code, on a BLAS with 32-bit integers and on the one with 64-bit integers in NumPy's wheel."""

import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding
from threadpoolctl import threadpool_info

import dhm
from dhm.runtime import lapack


def check():
    rng, work = np.random.default_rng(0), lapack.workspace()
    U = rng.normal(size=(9, 6))
    L, close = (A := U.T @ U).copy(), np.testing.assert_allclose
    assert not lapack.factor(-A, work) and lapack.factor(L, work)
    close(np.tril(L), np.linalg.cholesky(A))
    for columns in (2, 7):
        lapack.solve(L, X := (B := rng.normal(size=(6, columns))).copy(), True, work)
        close(np.tril(L).T @ X, B)
    lapack.add_product(C := np.ones((9, 7)), 2.0, U, False, B, False, work)
    close(C, 1 + 2 * U @ B)
    lapack.subtract_square(P := 3 * A, U, work)
    close(P, 2 * A)
    close(lapack.dot(U[0], U[1]), U[0] @ U[1])
    lapack.invert(L, work)
    close(L, np.linalg.inv(A))


def wide_library():
    libraries = (ctypes.CDLL(found["filepath"]) for found in threadpool_info())
    return next((library for library in libraries if hasattr(library, "scipy_dpotrf_64_")), None)


def test_the_routines_match_numpy_with_integers_of_either_width():
    check()
    if wide_library() is None:
        pytest.skip("needs a BLAS with 64-bit integers")
    subprocess.run([sys.executable, "-m", "tests.runtime.test_lapack"], cwd=Path(dhm.__file__).parents[1], check=True)


if __name__ == "__main__":
    for name in ("dpotrf", "dpotri", "dtrsm", "dsyrk", "dgemm", "dtrsv", "ddot"):
        binding.add_symbol(f"dhm_{name}", ctypes.cast(wide_library()[f"scipy_{name}_64_"], ctypes.c_void_p).value)
    check()
