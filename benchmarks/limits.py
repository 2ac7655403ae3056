"""What one core of this machine can do at most: arithmetic, memory traffic, and one operation after another."""

import functools
import time
from typing import NamedTuple

import numba
import numpy as np
from scipy.linalg import blas

from benchmarks.harness import best
from dhm.runtime.lanes import LANES, plus, read, write

CHAINS = 12  # more than the FMA units times their latency, and few enough to stay in registers
STEPS = 200_000

_compiled = numba.njit(fastmath={"contract"}, error_model="numpy")


class Limits(NamedTuple):
    """Rates in flops or bytes a second, and latencies in seconds."""

    registers: float
    dgemm: float
    bandwidth: float
    fma: float
    divide: float

    @property
    def peak(self):
        return max(self.registers, self.dgemm)


class Stopwatch:
    """A function that adds up the processor time of its calls, which other jobs disturb less than they do the clock."""

    def __init__(self, function):
        self.function, self.laps, self.arguments = function, [], ()

    def __call__(self, *arguments):
        start = time.thread_time()
        result = self.function(*arguments)
        self.laps[-1] += time.thread_time() - start
        self.arguments = arguments
        return result

    def best(self, call, quick):
        """The least seconds that the function takes within a call, over a second or so of them, and the result."""

        def lap():
            self.laps.append(0.0)
            return call()

        _, result = best(lap, budget=0.0 if quick else 1.5)
        assert min(self.laps) > 0, f"the call does not reach {self.function.__name__} on this thread"
        return min(self.laps), result


@_compiled
def _independent_fmas(X, weight, steps):
    a, b, c, d, e, f = read(X, 0, 0), read(X, 1, 0), read(X, 2, 0), read(X, 3, 0), read(X, 4, 0), read(X, 5, 0)
    g, h, i, j, k, l = read(X, 6, 0), read(X, 7, 0), read(X, 8, 0), read(X, 9, 0), read(X, 10, 0), read(X, 11, 0)
    for _ in range(steps):
        a, b, c, d = plus(a, weight, a), plus(b, weight, b), plus(c, weight, c), plus(d, weight, d)
        e, f, g, h = plus(e, weight, e), plus(f, weight, f), plus(g, weight, g), plus(h, weight, h)
        i, j, k, l = plus(i, weight, i), plus(j, weight, j), plus(k, weight, k), plus(l, weight, l)
    for row, values in enumerate((a, b, c, d, e, f, g, h, i, j, k, l)):
        write(X, row, 0, values)


@_compiled
def _triad(a, weight, b):
    """In place, so that the 24 bytes counted are all that move. A third array would be fetched before each store."""
    for i in range(a.size):
        a[i] += weight * b[i]


@_compiled
def _dependent_fmas(x, weight, steps):
    for _ in range(steps):
        x = weight * x + 1.0
    return x


@_compiled
def _dependent_divides(x, numerator, steps):
    for _ in range(steps):
        x = numerator / x
    return x


@functools.cache
def measured(quick):
    """The limits, once for each process. The triad's two arrays hold 512 MB, far beyond any one core's cache."""
    n, size = (200, 2**20) if quick else (1500, 2**25)
    X, A, C = np.ones((CHAINS, LANES)), np.ones((n, n), order="F"), np.zeros((n, n), order="F")
    a, b = np.ones(size), np.ones(size)

    def seconds(function, *arguments):
        watch = Stopwatch(function)
        return watch.best(lambda: watch(*arguments), quick)[0]

    return Limits(
        2 * X.size * STEPS / seconds(_independent_fmas, X, 1e-12, STEPS),
        2 * n**3 / seconds(lambda: blas.dgemm(1.0, A, A, 1.0, C, overwrite_c=True)),
        24 * size / seconds(_triad, a, 0.5, b),
        seconds(_dependent_fmas, 1.0, 0.3, STEPS) / STEPS,
        seconds(_dependent_divides, 1.7, 2.3, STEPS) / STEPS,
    )
