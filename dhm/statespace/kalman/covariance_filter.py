"""The Kalman filter in covariance form: the fast path.

Rows are taken one at a time, so nothing is inverted, and G is stored by its nonzero entries. With p states:

    a = G m,  R = G C G' + W                      once a period
    Q = z' R z + v,  m = a + R z e / Q,  C = R - R z z' R / Q      for each row, where e = y - z' a

The last line subtracts nearly equal numbers when Q is far above v, as under a vague prior. The filter then stops, and
`dhm.statespace.kalman.sqrt_filter` takes over for a while.

With q responses, m and y have q columns, which share R, Q and C. Whether they do is settled when a kernel is compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, Numbers, inlined, kernel, owned
from dhm.runtime.lanes import LANES, padded, plus, read, write, zero

# The covariance form is used while a row shrinks its variance by less than this, which costs at most five digits.
SAFE_RATIO = 1e5

_ALWAYS_FIRST = np.zeros(0, np.int64)
_NO_DISCOUNT = np.zeros((0, 0))


class Evolution(NamedTuple):
    """G and W for a run of periods. Period t uses entry `at[t]` of each stack that has more than one."""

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
    y: Array  # (rows,) or (rows, q); a row is missing if its first entry is NaN
    Z: Array  # (rows or fewer, p)
    v: Array  # (rows or fewer,)


@inlined
def responses(m: Array) -> int:
    """q, for a mean (p,) or (p, q). For a vector it is a constant, so loops over the responses vanish."""
    return m.shape[-1] if m.ndim > 1 else 1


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
def _product(evolution: Evolution, g: int, X: Array, onto: Array, w: int, result: Array, p: int, width: int) -> None:
    """result = G X + onto[w : w + p], on padded rows."""
    starts, columns, G, _, _, _ = evolution
    for c in range(0, width, LANES):
        k = starts[0]
        for i in range(p):
            total = read(onto, w + i, c)
            while k < starts[i + 1]:
                total = plus(total, G[g, np.uint64(k)], read(X, columns[np.uint64(k)], c))
                k += 1
            write(result, i, c, total)


@kernel
def filter_covariance(
    evolution: Evolution,
    rows: Observations,
    begin: int,
    m: Array,
    C: Array,
    held: Array,
    fresh: bool,
    few: tuple[int, ...],
) -> tuple[int, bool, float, float, Numbers]:
    """Filter from period `begin`, changing m, C and `held` in place, for as long as it is safe.

    `held` is the discounted part of W. It is recomputed only while `fresh`, that is, after a period with data.
    Returns the first period not taken in, `fresh`, and the three `LoglikTerms`. If `few` is not empty it has an
    entry for each state, and the kernel is compiled for that many.
    """
    _, _, G, W, at, inflate = evolution
    first, y, Z, v = rows
    p, q = len(few) if len(few) else len(m), responses(m)
    means, values, width = m.reshape((p, q)), y.reshape((len(y), q)), padded(p + q)
    # Each covariance carries its means as more columns. `added` holds W, and beneath it zeros.
    last, moved, flipped, now = np.zeros((p, width)), np.zeros((p, width)), np.zeros((p, width)), np.zeros((p, width))
    # The sums of products of several responses' errors, in their columns: so far, and up to the last whole period.
    running = np.zeros((2 * q, width)) if m.ndim > 1 else last
    tail = p // LANES * LANES
    added, Rz, loaded = np.zeros((2 * p, width)), np.zeros((1, width)), -1
    for i in range(p):
        for r in range(q):
            last[i, p + r] = means[i, r]
        for j in range(p):
            last[i, j] = C[i, j]
    count = logdet = squares = 0.0
    z, k, reached = first[begin] % max(Z.shape[0], 1), first[begin] % max(v.size, 1), begin
    for t in range(begin, first.size - 1):
        g = at[t] if G.shape[0] > 1 else 0
        w = at[t] if W.shape[0] > 1 else 0
        for i in range(p if w != loaded else 0):
            for j in range(p):
                added[i, j] = W[w, i, j]
        loaded = w
        _product(evolution, g, last, added, p, moved, p, width)
        for i in range(p):
            for j in range(p):
                flipped[j, i] = moved[i, j]
        _product(evolution, g, flipped, added, 0 if inflate.size == 0 else p, now, p, padded(p))
        for i in range(inflate.shape[0]):
            for j in range(p):
                if fresh:
                    held[i, j] = inflate[i, j] * now[i, j]
                now[i, j] += held[i, j] + added[i, j]
        for i in range(p):
            for r in range(q):
                now[i, p + r] = moved[i, p + r]
            for j in range(i):
                now[j, i] = now[i, j]
        seen, logs, errors, safe = 0.0, 0.0, 0.0, True
        for row in range(first[t], first[t + 1]):
            if not math.isnan(values[row, 0]):
                for c in range(0, width, LANES):
                    total = zero()
                    for j in range(p):
                        total = plus(total, Z[z, j], read(now, j, c))
                    write(Rz, 0, c, total)
                Q, error = v[k], values[row, 0] - Rz[0, p]
                for i in range(p):
                    Q += Rz[0, i] * Z[z, i]
                safe = 0.0 < Q < SAFE_RATIO * v[k]
                if not safe:
                    break
                precision, Rz[0, p] = 1.0 / Q, -error
                for r in range(1, q):
                    Rz[0, p + r] -= values[row, r]
                for c in range(0, width, LANES):
                    change = read(Rz, 0, c)
                    for i in range(p):
                        write(now, i, c, plus(read(now, i, c), -precision * Rz[0, i], change))
                    for r in range(q if m.ndim > 1 and c >= tail else 0):
                        write(running, r, c, plus(read(running, r, c), precision * Rz[0, p + r], change))
                seen += 1.0
                logs += math.log(Q)
                errors += error * error * precision
            z = z + 1 if z + 1 < Z.shape[0] else 0
            k = k + 1 if k + 1 < v.size else 0
        if not safe:
            break
        for c in range(0, width, LANES):
            for i in range(p):
                write(last, i, c, read(now, i, c))
            for r in range(q if m.ndim > 1 and c >= tail else 0):
                write(running, q + r, c, read(running, r, c))
        reached, fresh = t + 1, seen > 0
        count, logdet, squares = count + seen, logdet + logs, squares + errors
    for i in range(p):
        for r in range(q):
            means[i, r] = last[i, p + r]
        for j in range(i + 1):
            C[i, j] = C[j, i] = last[i, j]
    if m.ndim > 1:
        products = np.empty((q, q))
        for i in range(q):
            for j in range(i + 1):
                products[i, j] = products[j, i] = running[q + i, p + j]
        return reached, fresh, count, logdet, products
    return reached, fresh, count, logdet, squares
