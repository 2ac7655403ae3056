"""The Kalman filter in covariance form: the fast path.

Rows are taken one at a time, so nothing is inverted, and G is stored by its nonzero entries. With p states:

    a = G m,  R = G C G' + W                      once a period
    Q = z' R z + v,  m = a + R z e / Q,  C = R - R z z' R / Q      for each row, where e = y - z' a

The last line subtracts nearly equal numbers when Q is far above v, as under a vague prior. The filter then stops, and
`dhm.statespace.roots` takes over for a while.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.statespace.jit import Array, Index, inlined, kernel, owned

# The covariance form is used while a row shrinks its variance by less than this, which costs at most five digits.
SAFE_RATIO = 1e5

_ALWAYS_FIRST = np.zeros(0, np.int64)
_NO_DISCOUNT = np.zeros((0, 0))


class Evolution(NamedTuple):
    """G and W for a run of periods. Period t uses entry `at[t]` of each table that has more than one."""

    starts: Index  # (p + 1,): where each row of G starts in `columns`
    columns: Index  # (nonzeros,)
    G: Array  # (entries, nonzeros)
    W: Array  # (entries, p, p)
    at: Index  # (periods,), or empty if nothing varies
    inflate: Array  # (p, p): 1 / discount - 1 on each discounted block, or empty

    @classmethod
    def of(cls, G: Array, W: Array, at: Index = _ALWAYS_FIRST, inflate: Array | None = None) -> "Evolution":
        """From stacks of dense matrices, each (entries, p, p)."""
        rows, columns = np.nonzero(G.any(axis=0))
        starts = np.searchsorted(rows, np.arange(G.shape[1] + 1))
        inflate = _NO_DISCOUNT if inflate is None else inflate
        return cls(starts, owned(columns, np.int64), owned(G[:, rows, columns]), owned(W), at, inflate)


class Observations(NamedTuple):
    """Independent rows y = z' state + N(0, v), in time order. Z and v repeat if they are shorter than y."""

    starts: Index  # (periods + 1,): where each period starts in y
    y: Array  # (rows,), NaN if missing
    Z: Array  # (rows or fewer, p)
    v: Array  # (rows or fewer,)


@inlined
def evolve_mean(starts: Index, columns: Index, G: Array, g: int, m: Array, a: Array) -> None:
    """a = G m, for entry g of the table."""
    for i in range(m.size):
        total = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += G[g, k] * m[np.uint64(columns[k])]
        a[i] = total


@inlined
def sandwich(starts: Index, columns: Index, G: Array, g: int, C: Array, R: Array, work: Array) -> None:
    """R = G C G', exactly symmetric. R may be C."""
    p = C.shape[0]
    for i in range(p):
        for j in range(p):
            work[i, j] = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            weight, source = G[g, k], np.uint64(columns[k])
            for j in range(p):
                work[i, j] += weight * C[source, j]
    for i in range(p):
        for j in range(i + 1):
            R[i, j] = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            weight, source = G[g, k], np.uint64(columns[k])
            for j in range(i + 1):
                R[i, j] += weight * work[j, source]
        for j in range(i):
            R[j, i] = R[i, j]


@inlined
def observe(a: Array, R: Array, Rz: Array, error: float, precision: float) -> None:
    """Condition a and R, in place, on one row with this error and 1 / Q."""
    for i in range(a.size):
        gain = Rz[i] * precision
        a[i] += gain * error
        for j in range(i + 1):
            R[i, j] -= gain * Rz[j]
            R[j, i] = R[i, j]


@kernel
def filter_covariance(
    evolution: Evolution, rows: Observations, begin: int, m: Array, C: Array, held: Array, fresh: bool
) -> tuple[int, bool, float, float, float]:
    """Filter from period `begin`, changing m, C and `held` in place, for as long as it is safe.

    `held` is the discounted part of W. It is recomputed only while `fresh`, that is, after a period with data.
    Returns the first period not taken in, `fresh`, and the three sums of the evidence.
    """
    starts, columns, G, W, at, inflate = evolution
    first, y, Z, v = rows
    p = m.size
    a, Rz, R, work = np.empty(p), np.empty(p), np.empty((p, p)), np.empty((p, p))
    flat_R, flat_C, flat_W = R.reshape(p * p), C.reshape(p * p), W.reshape((W.shape[0], p * p))
    count = logdet = squares = 0.0
    z, k = first[begin] % max(Z.shape[0], 1), first[begin] % max(v.size, 1)
    for t in range(begin, first.size - 1):
        g = at[t] if G.shape[0] > 1 else 0
        w = at[t] if W.shape[0] > 1 else 0
        evolve_mean(starts, columns, G, g, m, a)
        sandwich(starts, columns, G, g, C, R, work)
        for i in range(inflate.shape[0]):
            for j in range(p):
                if fresh:
                    held[i, j] = inflate[i, j] * R[i, j]
                R[i, j] += held[i, j]
        for i in range(p * p):
            flat_R[i] += flat_W[w, i]
        seen = logs = errors = 0.0
        for row in range(first[t], first[t + 1]):
            if not math.isnan(y[row]):
                error, Q = y[row], v[k]
                for i in range(p):
                    Rz[i] = 0.0
                for j in range(p):
                    if Z[z, j] != 0.0:
                        error -= a[j] * Z[z, j]
                        for i in range(p):
                            Rz[i] += R[j, i] * Z[z, j]
                for i in range(p):
                    Q += Rz[i] * Z[z, i]
                if not 0.0 < Q < SAFE_RATIO * v[k]:
                    return t, fresh, count, logdet, squares
                precision = 1.0 / Q
                observe(a, R, Rz, error, precision)
                seen += 1.0
                logs += math.log(Q)
                errors += error * error * precision
            z = z + 1 if z + 1 < Z.shape[0] else 0
            k = k + 1 if k + 1 < v.size else 0
        for i in range(p):
            m[i] = a[i]
        for i in range(p * p):
            flat_C[i] = flat_R[i]
        fresh = seen > 0
        count, logdet, squares = count + seen, logdet + logs, squares + errors
    return first.size - 1, fresh, count, logdet, squares
