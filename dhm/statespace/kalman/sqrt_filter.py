"""The filter, smoother and backward sampler in square-root form: the careful path.

The state is written m + S x, with x standard normal. Evolving rotates x together with the period's innovations, and
observing a row shrinks it along one direction. Both are recorded as

    x[t - 1] = c[t] + A[t] x[t] + B[t] u,     u standard normal and independent of all later data.

Smoothing and FFBS run this line backwards. Nothing is inverted and no covariance is subtracted from another, so
singular matrices need no special care and every covariance is semidefinite by construction.

The kernels hold each column of [S; A] as a row, so that rotating columns is arithmetic on whole vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Numbers, inlined, kernel
from dhm.runtime.lanes import LANES, aligned, padded
from dhm.runtime.vectors import filled, if_less, load, store, total
from dhm.statespace.kalman.covariance_filter import Evolution, Observations, responses, sandwich


class FilterOutput(NamedTuple):
    """What the filter leaves behind for each period. With q responses, a, m and c have a last axis of q."""

    a: Array  # (T, p): prior mean
    m: Array  # (T, p): posterior mean
    c: Array  # (T, p)
    columns: Array  # (T, 4 p^2 + 8): those of the prior's root, of [S; A] and of B, and room for a vector to overrun
    sums: Array  # (T, 2 + q^2): the period's log-likelihood, flat

    @classmethod
    def empty(cls, T: int, p: int, *q: int) -> "FilterOutput":
        """Room for T periods. With T = 0 the filter records nothing."""
        vector = (T, p, *q)
        return cls(*map(np.empty, (vector, vector, vector, (T, 4 * p * p + LANES), (T, 2 + math.prod(q) ** 2))))

    def roots(self, prior: bool) -> Array:
        """(T, p, p): of the prior or the posterior covariances."""
        p = self.m.shape[1]
        return matrices(self.columns, p, p) if prior else matrices(self.columns[:, p * p :], p, 2 * p)


def matrices(columns: Array, p: int, stride: int) -> Array:
    """(T, p, p), from each period's columns, which start so far apart."""
    return columns[:, : p * stride].reshape(len(columns), p, stride)[:, :, :p].swapaxes(1, 2)


@kernel
def cholesky(C: Array, S: Array) -> int:
    """Fill S so that S S' = C, for semidefinite C. The nonzero columns come first; returns how many there are."""
    p, rank = C.shape[0], 0
    left = np.empty(p)
    for i in range(p):
        left[i] = C[i, i]
        for j in range(p):
            S[i, j] = 0.0
    while True:
        pivot, share = -1, 4e-16 * p
        for i in range(p):
            if C[i, i] > 0.0 and left[i] > share * C[i, i]:
                pivot, share = i, left[i] / C[i, i]
        if pivot < 0:
            return rank
        root = math.sqrt(left[pivot])
        for i in range(p):
            if left[i] > 0.0:
                total = C[i, pivot]
                for k in range(rank):
                    total -= S[i, k] * S[pivot, k]
                S[i, rank] = total / root
                left[i] -= S[i, rank] ** 2
        S[pivot, rank], left[pivot] = root, 0.0
        rank += 1


def root_of(C: Array) -> Array:
    """A square S with S S' = C."""
    S = np.empty_like(C)
    cholesky(C, S)
    return S


@inlined
def _copy(source: Array, row: int, start: int, count: int, target: Array, to: int, at: int) -> None:
    """target[to, at:] = source[row, start : start + count], and on to the end of a vector."""
    for c in range(0, count, LANES):
        store(target, (to, at + c), load(source, (row, start + c)))


@inlined
def _reflect(M: Array, i: int, end: int, height: int, places: Array) -> None:
    """Rotate columns i up to `end` until only the first has anything in row i (Householder). Earlier rows are zero."""
    norm, first, row = 0.0, np.uint64(i), np.uint64(i)
    for j in range(first, np.uint64(end)):
        norm += M[j, row] ** 2
    if norm < 1e-290:
        return
    length = math.copysign(math.sqrt(norm), M[row, row])
    weight = 1.0 / (norm + length * M[row, row])
    # Row i defines the reflection, so its own vector comes last.
    for c in range((height - 1) // LANES * LANES, i // LANES * LANES - 1, -LANES):
        along = filled(M, 0.0)
        for j in range(first, np.uint64(end)):
            along = along + M[j, row] * load(M, (j, c))
        offset = load(places, (0, c)) - i
        along = if_less(offset * offset, 0.5, 1.0, weight * (along + length * load(M, (i, c))))
        store(M, (i, c), load(M, (i, c)) - (M[row, row] + length) * along)
        for j in range(first + np.uint64(1), np.uint64(end)):
            store(M, (j, c), load(M, (j, c)) - M[j, row] * along)


@inlined
def _dot(M: Array, j: int, z: Array, p: int) -> float:
    products = filled(M, 0.0)
    for c in range(0, p, LANES):
        products = products + load(M, (j, c)) * load(z, (0, c))
    return total(products)


@inlined
def _observe(M: Array, height: int, z: Array, e: Array, q: int, v: float, f: Array, sums: Array) -> None:
    """Potter's update of the first columns of M, and of each response's mean, which follow the innovations' columns.

    `e` comes in as the responses' values and leaves as their errors.
    """
    p, Q, reach = f.size, v, 0.0
    for j in range(p):
        f[j] = _dot(M, j, z, p)
        Q += f[j] * f[j]
        for i in range(p if v == 0.0 else 0):
            reach += (z[0, i] * M[j, i]) ** 2
    known = v == 0.0 and 1e-22 * reach >= Q
    for r in range(q):
        size = abs(e[r]) + math.sqrt(reach)
        e[r] -= _dot(M, 2 * p + r, z, p)
        for i in range(p if known else 0):
            size += abs(z[0, i] * M[2 * p + r, i])
        # A row that was known in advance adds nothing, unless it contradicts the model.
        if known and abs(e[r]) > 1e-7 * size:
            sums[1] = np.inf
    if known:
        return
    shrink = 1.0 / (Q + math.sqrt(v * Q))
    for c in range(0, height, LANES):
        gain = before = after = filled(M, 0.0)
        for j in range(p):
            column = load(M, (j, c))
            gain, before = gain + f[j] * column, before + column * column
        for r in range(q):
            store(M, (2 * p + r, c), load(M, (2 * p + r, c)) + gain * (e[r] / Q))
        for j in range(p):
            column = load(M, (j, c)) - shrink * f[j] * gain
            after = after + column * column
            store(M, (j, c), column)
        for j in range(p if v == 0.0 else 0):
            store(M, (j, c), if_less(after, 1e-26 * before, 0.0, load(M, (j, c))))
    sums[0] += 1.0
    sums[1] += math.log(Q)
    for r in range(q):
        for s in range(q):
            sums[2 + r * q + s] += e[r] * e[s] / Q


@inlined
def _square(M: Array, C: Array) -> None:
    for i in range(len(C)):
        for j in range(len(C)):
            product = 0.0
            for k in range(len(C)):
                product += M[k, i] * M[k, j]
            C[i, j] = product


@kernel
def _places(width: int) -> Array:
    places = aligned(1, width)
    for c in range(width):
        places[0, c] = c
    return places


@kernel
def filter_roots(
    evolution: Evolution,
    rows: Observations,
    begin: int,
    end: int,
    m: Array,
    S: Array,
    held: Array,
    fresh: bool,
    trace: FilterOutput,
) -> tuple[bool, float, float, Numbers]:
    """Filter periods `begin` to `end`, changing m, S and `held` in place. Returns `fresh` and the log-likelihood."""
    starts, columns, G, W, at, inflate = evolution
    first, y, Z, v = rows
    p, q, T = len(m), responses(m), len(trace.a)
    means, values = m.reshape((p, q)), y.reshape((len(y), q))
    prior, posterior, link = trace.a.reshape((T, p, q)), trace.m.reshape((T, p, q)), trace.c.reshape((T, p, q))
    height, width = 2 * p if T else p, padded(2 * p) + LANES
    # M has the state's columns, the innovations', and then the means. `start` is their part that G does not give.
    M, start, moves, last = aligned(2 * p + q, width), aligned(2 * p + q, width), aligned(p, width), aligned(1, width)
    z, places, f, ends = aligned(1, width), _places(width), np.empty(p), np.empty(p, np.int64)
    e, sums, totals = np.empty(q), np.empty(2 + q * q), np.zeros(2 + q * q)
    root, C, work = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    factored, spread, loaded = -1, -1, -1
    for i in range(p):
        start[i, p + i] = 1.0
        for j in range(p + q):
            M[j if j < p else p + j, i] = S[i, j] if j < p else means[i, j - p]
    for t in range(begin, end):
        g = at[t] if G.shape[0] > 1 else 0
        w = at[t] if W.shape[0] > 1 else 0
        if inflate.size > 0:
            _square(M, C)
            sandwich(starts, columns, G, g, C, C, work)
        if w != factored or inflate.size > 0:
            for i in range(p):
                for j in range(p):
                    if fresh and inflate.size > 0:
                        held[i, j] = inflate[i, j] * C[i, j]
                    C[i, j] = W[w, i, j] + (held[i, j] if inflate.size > 0 else 0.0)
            factored, reached = w, p
            cholesky(C, root)
            # An innovation joins the rotations at the first state that it moves.
            for i in range(p):
                for j in range(p):
                    start[p + j, i], reached = root[i, j], max(reached, (p + j + 1) * (root[i, j] != 0.0))
                ends[i] = reached
        for i in range(p if g != spread else 0):
            for k in range(starts[i], starts[i + 1]):
                moves[columns[k], i] = G[g, k]
        spread = g
        for j in range(2 * p + q):
            _copy(M, j, 0, p, last, 0, 0)
            for c in range(0, height, LANES):
                column = load(start, (j, c))
                for k in range(np.uint64(0 if c >= p or p <= j < 2 * p else p)):
                    column = column + last[0, k] * load(moves, (k, c))
                store(M, (j, c), column)
        for i in range(p):
            _reflect(M, i, ends[i], height, places)
        for i in range(p if T else 0):
            _copy(M, i, 0, p, trace.columns, t, i * p)
            for r in range(q):
                prior[t, i, r] = M[2 * p + r, i]
        for k in range(2 + q * q):
            sums[k] = 0.0
        fresh = False
        for row in range(first[t], first[t + 1]):
            if not math.isnan(values[row, 0]):
                for r in range(q):
                    e[r] = values[row, r]
                for i in range(p if row % len(Z) != loaded else 0):
                    z[0, i] = Z[row % len(Z), i]
                _observe(M, height, z, e, q, v[row % v.size], f, sums)
                fresh, loaded = True, row % len(Z)
        for k in range(2 + q * q):
            totals[k] += sums[k]
            if T:
                trace.sums[t, k] = sums[k]
        for i in range(p if T else 0):
            _copy(M, i, 0, 2 * p, trace.columns, t, (p + 2 * i) * p)
            for r in range(q):
                posterior[t, i, r], link[t, i, r] = M[2 * p + r, i], M[2 * p + r, p + i]
        for i in range(p if T else 0):
            _copy(M, p + i, p, p, trace.columns, t, (3 * p + i) * p)
    for i in range(p):
        for r in range(q):
            means[i, r] = M[2 * p + r, i]
        for j in range(p):
            S[i, j] = M[j, i]
    if m.ndim > 1:
        return fresh, totals[0], totals[1], totals[2:].reshape((q, q))
    return fresh, totals[0], totals[1], totals[2]


@kernel
def smooth_roots(trace: FilterOutput, begin: int, end: int, mean: Array, root: Array) -> Array:
    """Fill the smoothed means, shaped as the trace's, and unless it is empty the roots' columns (T, p^2 + 8).

    Returns the mean of x before `begin`.
    """
    start, kept = np.zeros(mean.shape[1:]), trace.columns
    T, p, q = len(trace.m), len(start), responses(start)
    means, posterior, link = mean.reshape((len(mean), p, q)), trace.m.reshape((T, p, q)), trace.c.reshape((T, p, q))
    x, width = start.reshape((p, q)), padded(2 * p)
    M, last, moved, places = aligned(2 * p, width), aligned(1, width), aligned(1, width), _places(width)
    for i in range(p):
        M[i, i] = 1.0
    for t in range(end - 1, begin - 1, -1):
        for r in range(q):
            for c in range(0, 2 * p, LANES):
                column = filled(M, 0.0)
                for k in range(p):
                    column = column + x[k, r] * load(kept, (t, (p + 2 * k) * p + c))
                store(moved, (0, c), column)
            for i in range(p):
                means[t, i, r], x[i, r] = posterior[t, i, r] + moved[0, i], link[t, i, r] + moved[0, p + i]
        count = p
        for j in range(p if len(root) else 0):
            _copy(M, j, 0, p, last, 0, 0)
            for c in range(0, p, LANES):
                here = before = filled(M, 0.0)
                for k in range(j, p):
                    at, weight = (p + 2 * k) * p + c, last[0, np.uint64(k)]
                    here, before = here + weight * load(kept, (t, at)), before + weight * load(kept, (t, at + p))
                store(root, (t, j * p + c), here)
                # A vector may run past its column, into numbers that are not to be rotated.
                store(M, (j, c), if_less(load(places, (0, c)), p, before, 0.0))
                column = if_less(load(places, (0, c)), p, load(kept, (t, (3 * p + j) * p + c)), 0.0)
                store(M, (p + j, c), column)
                count = p + j + 1 if total(column * column) else count
        for i in range(p if len(root) else 0):
            _reflect(M, i, count, p, places)
    return start


@kernel
def draw_backwards(trace: FilterOutput, begin: int, end: int, rng: np.random.Generator, paths: Array) -> Array:
    """FFBS: fill `paths` (T, p, draws) with joint departures from the smoothed mean. Returns x before `begin`."""
    _, p, n = paths.shape
    x, last, u = np.empty((p, n)), np.empty((p, n)), np.empty(n)
    for i in range(p):
        for d in range(n):
            x[i, d] = rng.standard_normal()
    for t in range(end - 1, begin - 1, -1):
        for i in range(p):
            for d in range(n):
                paths[t, i, d] = last[i, d] = 0.0
            for j in range(p):
                here, before = trace.columns[t, (p + 2 * j) * p + i], trace.columns[t, (p + 2 * j + 1) * p + i]
                for d in range(n):
                    paths[t, i, d] += here * x[j, d]
                    last[i, d] += before * x[j, d]
        for j in range(p):
            drawn = False
            for i in range(p):
                weight = trace.columns[t, (3 * p + j) * p + i]
                if weight != 0.0:
                    for d in range(0 if drawn else n):
                        u[d] = rng.standard_normal()
                    drawn = True
                    for d in range(n):
                        last[i, d] += weight * u[d]
        x, last = last, x
    return x
