"""The filter, smoother and backward sampler in square-root form: the careful path.

The state is written m + S x, with x standard normal. Evolving rotates x together with the period's innovations, and
observing a row shrinks it along one direction. Both are recorded as

    x[t - 1] = c[t] + A[t] x[t] + B[t] u,     u standard normal and independent of all later data.

Smoothing and FFBS run this line backwards. Nothing is inverted and no covariance is subtracted from another, so
singular matrices need no special care and every covariance is semidefinite by construction.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Numbers, inlined, kernel
from dhm.statespace.kalman.covariance_filter import Evolution, Observations, responses, sandwich


class FilterOutput(NamedTuple):
    """What the filter leaves behind for each period. With q responses, a, m and c have a last axis of q."""

    a: Array  # (T, p): prior mean
    Sa: Array  # (T, p, p): root of the prior covariance
    m: Array  # (T, p): posterior mean
    S: Array  # (T, p, p): root of the posterior covariance
    c: Array  # (T, p)
    A: Array  # (T, p, p)
    B: Array  # (T, p, p)
    sums: Array  # (T, 2 + q^2): the period's log-likelihood, flat

    @classmethod
    def empty(cls, T: int, p: int, *q: int) -> "FilterOutput":
        """Room for T periods. With T = 0 the filter records nothing."""
        vector, matrix, sums = (T, p, *q), (T, p, p), (T, 2 + math.prod(q) ** 2)
        return cls(*map(np.empty, (vector, matrix, vector, matrix, vector, matrix, matrix, sums)))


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
def _triangulate(M: Array, p: int, height: int, width: int, u: Array) -> None:
    """Rotate the columns of M until its first p rows are zero beyond column p (Householder)."""
    for i in range(p):
        norm = 0.0
        for j in range(width):
            u[j] = M[i, j] if j >= i else 0.0
            norm += u[j] * u[j]
        if norm < 1e-290:
            continue
        length = math.copysign(math.sqrt(norm), u[i])
        weight = 1.0 / (norm + length * u[i])
        u[i] += length
        for r in range(i + 1, height):
            total = 0.0
            for j in range(width):
                total += M[r, j] * u[j]
            for j in range(width):
                M[r, j] -= weight * total * u[j]
        for j in range(i, width):
            M[i, j] = 0.0
        M[i, i] = -length


@inlined
def _observe(
    M: Array, mean: Array, height: int, Z: Array, z: int, e: Array, q: int, v: float, f: Array, sums: Array
) -> None:
    """Potter's update of the root in the top of M, and of the link to the last period beneath it.

    `mean` has a row for each response. `e` comes in as their values and leaves as their errors.
    """
    p = f.size
    Q, reach = v, 0.0
    for j in range(p):
        f[j] = 0.0
    for i in range(p):
        for j in range(p):
            f[j] += Z[z, i] * M[i, j]
            reach += (Z[z, i] * M[i, j]) ** 2
    for j in range(p):
        Q += f[j] * f[j]
    known = v == 0.0 and 1e-22 * reach >= Q
    for r in range(q):
        error, size = e[r], abs(e[r])
        for i in range(p):
            error -= Z[z, i] * mean[r, i]
            size += abs(Z[z, i] * mean[r, i])
        e[r] = error
        # A row that was known in advance adds nothing, unless it contradicts the model.
        if known and abs(error) > 1e-7 * (size + math.sqrt(reach)):
            sums[1] = np.inf
    if known:
        return
    shrink = 1.0 / (Q + math.sqrt(v * Q))
    for i in range(height):
        gain = before = after = 0.0
        for j in range(p):
            gain += M[i, j] * f[j]
            before += M[i, j] ** 2
        for r in range(q):
            mean[r, i] += gain * e[r] / Q
        for j in range(p):
            M[i, j] -= shrink * gain * f[j]
            after += M[i, j] ** 2
        if v == 0.0 and after < 1e-26 * before:
            for j in range(p):
                M[i, j] = 0.0
    sums[0] += 1.0
    sums[1] += math.log(Q)
    for r in range(q):
        for s in range(q):
            sums[2 + r * q + s] += e[r] * e[s] / Q


@inlined
def _square(S: Array, C: Array) -> None:
    for i in range(S.shape[0]):
        for j in range(S.shape[0]):
            total = 0.0
            for k in range(S.shape[0]):
                total += S[i, k] * S[j, k]
            C[i, j] = total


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
    keep = T > 0
    height = 2 * p if keep else p
    M, mean, u, f = np.empty((2 * p, 2 * p)), np.empty((q, 2 * p)), np.empty(2 * p), np.empty(p)
    e, sums, totals = np.empty(q), np.empty(2 + q * q), np.zeros(2 + q * q)
    root, C, work = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    factored, rank = -1, 0
    for t in range(begin, end):
        g = at[t] if G.shape[0] > 1 else 0
        w = at[t] if W.shape[0] > 1 else 0
        if inflate.size > 0:
            _square(S, C)
            sandwich(starts, columns, G, g, C, C, work)
        if w != factored or inflate.size > 0:
            for i in range(p):
                for j in range(p):
                    if fresh and inflate.size > 0:
                        held[i, j] = inflate[i, j] * C[i, j]
                    C[i, j] = W[w, i, j] + (held[i, j] if inflate.size > 0 else 0.0)
            factored, rank = w, cholesky(C, root)
        for i in range(p):
            for r in range(q):
                total = 0.0
                for k in range(starts[i], starts[i + 1]):
                    total += G[g, k] * means[columns[k], r]
                mean[r, i], mean[r, p + i] = total, 0.0
            for j in range(p):
                total = 0.0
                for k in range(starts[i], starts[i + 1]):
                    total += G[g, k] * S[columns[k], j]
                M[i, j], M[i, p + j] = total, root[i, j]
                M[p + i, j], M[p + i, p + j] = 1.0 if i == j else 0.0, 0.0
        _triangulate(M, p, height, p + rank, u)
        for i in range(p if keep else 0):
            for r in range(q):
                prior[t, i, r] = mean[r, i]
            for j in range(p):
                trace.Sa[t, i, j] = M[i, j]
        for k in range(2 + q * q):
            sums[k] = 0.0
        fresh = False
        for row in range(first[t], first[t + 1]):
            if not math.isnan(values[row, 0]):
                for r in range(q):
                    e[r] = values[row, r]
                _observe(M, mean, height, Z, row % Z.shape[0], e, q, v[row % v.size], f, sums)
                fresh = True
        for k in range(2 + q * q):
            totals[k] += sums[k]
            if keep:
                trace.sums[t, k] = sums[k]
        for i in range(p):
            for r in range(q):
                means[i, r] = mean[r, i]
            for j in range(p):
                S[i, j] = M[i, j]
        for i in range(p if keep else 0):
            for r in range(q):
                posterior[t, i, r], link[t, i, r] = mean[r, i], mean[r, p + i]
            for j in range(p):
                trace.S[t, i, j], trace.A[t, i, j], trace.B[t, i, j] = M[i, j], M[p + i, j], M[p + i, p + j]
    if m.ndim > 1:
        return fresh, totals[0], totals[1], totals[2:].reshape((q, q))
    return fresh, totals[0], totals[1], totals[2]


@kernel
def smooth_roots(trace: FilterOutput, begin: int, end: int, mean: Array, root: Array) -> Array:
    """Fill the smoothed means, shaped as the trace's, and roots (T, p, p). Returns the mean of x before `begin`."""
    start = np.zeros(mean.shape[1:])
    T, p, q = len(trace.m), len(start), responses(start)
    means, posterior, link = mean.reshape((len(mean), p, q)), trace.m.reshape((T, p, q)), trace.c.reshape((T, p, q))
    x, last, U, M, u = start.reshape((p, q)), np.empty((p, q)), np.zeros((p, p)), np.empty((p, 2 * p)), np.empty(2 * p)
    for i in range(p):
        U[i, i] = 1.0
    for t in range(end - 1, begin - 1, -1):
        for i in range(p):
            for r in range(q):
                here, before = posterior[t, i, r], link[t, i, r]
                for j in range(p):
                    here += trace.S[t, i, j] * x[j, r]
                    before += trace.A[t, i, j] * x[j, r]
                means[t, i, r], last[i, r] = here, before
            for j in range(p):
                here = before = 0.0
                for k in range(j, p):
                    here += trace.S[t, i, k] * U[k, j]
                    before += trace.A[t, i, k] * U[k, j]
                root[t, i, j], M[i, j], M[i, p + j] = here, before, trace.B[t, i, j]
        _triangulate(M, p, p, 2 * p, u)
        for i in range(p):
            for r in range(q):
                x[i, r] = last[i, r]
            for j in range(p):
                U[i, j] = M[i, j]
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
                here, before = trace.S[t, i, j], trace.A[t, i, j]
                for d in range(n):
                    paths[t, i, d] += here * x[j, d]
                    last[i, d] += before * x[j, d]
        for j in range(p):
            drawn = False
            for i in range(p):
                weight = trace.B[t, i, j]
                if weight != 0.0:
                    for d in range(0 if drawn else n):
                        u[d] = rng.standard_normal()
                    drawn = True
                    for d in range(n):
                        last[i, d] += weight * u[d]
        x, last = last, x
    return x
