"""The Kalman filter on one vector of all units' states, a period's rows at a time.

The vector holds the states that move, then those that never change, then those drawn anew each period. The first two
kinds are *kept*, with covariance P. The last only add to a period's own covariance. With Z the rows' sparse loadings:

    Q = Z P Z' + V = L L',   U = L^-1 Z P,   e = L^-1 (y - Z m),   m += U' e,   P -= U' U

and going back, with r and N the score and information that later periods give the kept states:

    alpha = L'^-1 (e - U r),   r += Z' alpha
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.lapack import add_product, factor, invert, solve, subtract_square, workspace


class Sparse(NamedTuple):
    """G over the moving states, by rows. It has one set of values, or one for each period."""

    starts: Index
    columns: Index
    values: Array  # (periods or 1, nonzeros)


class Motion(NamedTuple):
    """How the vector evolves over the observations' periods."""

    G: Sparse
    transposed: Sparse
    W: Array  # of the moving states
    transient: Array  # the covariance of the states drawn anew
    shift: Array  # (periods or 0, moving states): known input
    jumps: Array  # (entries, 4): period, row, column, variance
    soft: Index  # the discounted states
    inflate: Array  # on those


class Sorted(NamedTuple):
    """Rows in time order, each with the same number of loadings."""

    starts: Index  # (periods + 1,)
    columns: Index  # (n, width), or (n, 0) if each loads on every state in turn
    Z: Array  # (n, width)
    V: Array  # (n,)


class Factors(NamedTuple):
    """What a pass keeps for going back. Each may be empty, if it is not wanted."""

    L: Array  # every period's, end to end
    ends: Index  # (periods + 1,): where each starts in L
    U: Array  # (n, kept)
    slot: Index  # (periods,): a period's place in P, or -1
    P: Array  # (slots, kept, kept): the covariance before the period's rows
    held: Array  # (periods, soft, soft): the discounted part of W
    logdet: Array  # (periods,)


@inlined
def _add_row(target: Array, i: int, weight: float, source: Array, k: int, count: int) -> None:
    for j in range(count):
        target[i, j] += weight * source[k, j]


@kernel
def evolve(G: Sparse, t: int, X: Array) -> None:
    """X = G X, on the rows of the moving states."""
    moving, values = G.starts.size - 1, G.values[t if len(G.values) > 1 else 0]
    moved = np.zeros((moving, X.shape[1]))
    for i in range(moving):
        for k in range(G.starts[i], G.starts[i + 1]):
            _add_row(moved, i, values[k], X, G.columns[k], X.shape[1])
    for i in range(moving):
        for j in range(X.shape[1]):
            X[i, j] = moved[i, j]


@kernel
def _sandwich(G: Sparse, t: int, P: Array) -> None:
    """P = G P G'."""
    moving, values = G.starts.size - 1, G.values[t if len(G.values) > 1 else 0]
    walks = values.size == moving
    for i in range(moving if walks else 0):
        walks &= G.starts[i] == i and G.columns[i] == i and values[i] == 1.0
    if walks:
        return
    evolve(G, t, P)
    row = np.empty(moving)
    for i in range(len(P)):
        for j in range(moving):
            total = 0.0
            for k in range(np.uint64(G.starts[j]), np.uint64(G.starts[j + 1])):
                total += values[k] * P[i, np.uint64(G.columns[k])]
            row[j] = total
        for j in range(moving):
            P[i, j] = row[j]


@kernel
def _part(rows: Sorted, first: int, n: int, offset: int, states: int) -> Array:
    whole = rows.Z[first : first + n]
    return whole if states == whole.shape[1] else whole[:, offset : offset + states].copy()


@kernel
def gather(rows: Sorted, first: int, offset: int, weight: float, X: Array, result: Array) -> None:
    """result += weight Z X, for the rows from `first` on, and the states that X holds from `offset` on."""
    if not rows.columns.size:
        add_product(result, weight, _part(rows, first, len(result), offset, len(X)), False, X, False, workspace())
        return
    for i in range(len(result)):
        for c in range(rows.Z.shape[1]):
            state = rows.columns[first + i, c] - offset
            if 0 <= state < len(X) and rows.Z[first + i, c] != 0.0:
                _add_row(result, i, weight * rows.Z[first + i, c], X, state, X.shape[1])


@kernel
def scatter(rows: Sorted, first: int, offset: int, weight: float, X: Array, result: Array) -> None:
    """result += weight Z' X, likewise."""
    if not rows.columns.size:
        add_product(result, weight, _part(rows, first, len(X), offset, len(result)), True, X, False, workspace())
        return
    for i in range(len(X)):
        for c in range(rows.Z.shape[1]):
            state = rows.columns[first + i, c] - offset
            if 0 <= state < len(result) and rows.Z[first + i, c] != 0.0:
                _add_row(result, state, weight * rows.Z[first + i, c], X, i, X.shape[1])


@kernel
def _turned(X: Array) -> Array:
    result = np.empty((X.shape[1], len(X)))
    for top in range(0, len(X), 16):
        for j in range(X.shape[1]):
            for i in range(top, min(top + 16, len(X))):
                result[j, i] = X[i, j]
    return result


@kernel
def _factor_of(kept: Factors, t: int, n: int) -> Array:
    return kept.L[kept.ends[t] : kept.ends[t + 1]].reshape(n, n)


@kernel
def _between_rows(rows: Sorted, first: int, U: Array, transient: Array, Q: Array) -> None:
    """Q = the covariance of a period's predictors, given U = Z P. Each row's with all states stays in the cache."""
    (n, size), width = U.shape, rows.Z.shape[1]
    if not rows.columns.size:
        carried, work = np.zeros((n, len(transient))), workspace()
        gather(rows, first, size, 1.0, transient, carried)
        add_product(Q, 1.0, U, False, _part(rows, first, n, 0, size), True, work)
        add_product(Q, 1.0, carried, False, _part(rows, first, n, size, len(transient)), True, work)
        return
    whole, Z, columns = np.empty(size + len(transient)), rows.Z[first:], rows.columns[first:]
    passing = whole[size:]
    for i in range(n):
        for k in range(size):
            whole[k] = U[i, k]
        for k in range(passing.size):
            passing[k] = 0.0
        for c in range(width):
            weight, state = Z[i, c], np.uint64(columns[i, c] - size)
            for k in range(passing.size if columns[i, c] >= size and weight != 0.0 else 0):
                passing[k] += weight * transient[state, k]
        for j in range(np.uint64(i + 1)):
            total = 0.0
            for c in range(np.uint64(width)):
                total += Z[j, c] * whole[np.uint64(columns[j, c])]
            Q[i, j] = Q[j, i] = total


@kernel
def filter_rows(motion: Motion, rows: Sorted, P: Array, held: Array, fresh: bool, kept: Factors) -> tuple[bool, bool]:
    """The covariance recursion, changing P and `held` in place. Returns whether it held, and the new `fresh`."""
    work, size, moving, soft = workspace(), len(P), len(motion.W), motion.soft
    for t in range(rows.starts.size - 1):
        _sandwich(motion.G, t, P)
        for a in range(soft.size):
            for b in range(soft.size):
                held[a, b] = motion.inflate[a, b] * P[soft[a], soft[b]] if fresh else held[a, b]
                kept.held[t, a, b] = held[a, b]
                P[soft[a], soft[b]] += held[a, b]
        for i in range(moving):
            _add_row(P, i, 1.0, motion.W, i, moving)
        for jump in motion.jumps:
            if jump[0] == t:
                P[int(jump[1]), int(jump[2])] += jump[3]
        if kept.slot[t] >= 0:
            for i in range(size):
                _add_row(kept.P[kept.slot[t]], i, 1.0, P, i, size)
        first, n = rows.starts[t], rows.starts[t + 1] - rows.starts[t]
        fresh = n > 0
        if not fresh:
            continue
        Q, U = _factor_of(kept, t, n), kept.U[first : first + n]
        gather(rows, first, 0, 1.0, P, U)
        _between_rows(rows, first, U, motion.transient, Q)
        before = np.empty(n)
        for i in range(n):
            Q[i, i] += rows.V[first + i]
            before[i] = Q[i, i]
        if not factor(Q, work):
            return False, fresh
        for i in range(n):
            if not Q[i, i] ** 2 > 1e-14 * before[i]:
                return False, fresh
            kept.logdet[t] += 2 * math.log(Q[i, i])
        solve(Q, U, False, work)
        subtract_square(P, U, work)
    return True, fresh


@kernel
def filter_period(rows: Sorted, kept: Factors, t: int, m: Array, e: Array, work: Index) -> None:
    """Take in one period, for any number of columns: e goes from values to whitened errors, and m follows."""
    first, last = rows.starts[t], rows.starts[t + 1]
    gather(rows, first, 0, -1.0, m, e)
    solve(_factor_of(kept, t, last - first), e, False, work)
    add_product(m, 1.0, kept.U[first:last], True, e, False, work)


@kernel
def smooth_period(rows: Sorted, kept: Factors, t: int, r: Array, e: Array, work: Index) -> None:
    """Go back over one period: e goes from whitened errors to alpha, and r follows."""
    first, last = rows.starts[t], rows.starts[t + 1]
    add_product(e, -1.0, kept.U[first:last], False, r, False, work)
    solve(_factor_of(kept, t, last - first), e, True, work)
    scatter(rows, first, 0, 1.0, e, r)


@kernel
def filter_means(motion: Motion, rows: Sorted, kept: Factors, m: Array, e: Array, priors: Array) -> None:
    """All periods. `priors`, unless it is empty, gets the mean before each period's rows."""
    work = workspace()
    for t in range(rows.starts.size - 1):
        evolve(motion.G, t, m)
        for i in range(motion.shift.shape[1] if len(motion.shift) else 0):
            m[i, 0] += motion.shift[t, i]
        for i in range(len(m) if len(priors) else 0):
            _add_row(priors[t], i, 1.0, m, i, m.shape[1])
        filter_period(rows, kept, t, m, e[rows.starts[t] : rows.starts[t + 1]], work)


@kernel
def smooth_means(motion: Motion, rows: Sorted, kept: Factors, e: Array, scores: Array) -> None:
    """All periods, backwards. `scores`, unless it is empty, gets r with each period's rows in it."""
    work, r = workspace(), np.zeros((kept.U.shape[1], e.shape[1]))
    for t in range(rows.starts.size - 2, -1, -1):
        smooth_period(rows, kept, t, r, e[rows.starts[t] : rows.starts[t + 1]], work)
        for i in range(len(r) if len(scores) else 0):
            _add_row(scores[t], i, 1.0, r, i, r.shape[1])
        evolve(motion.transposed, t, r)


@kernel
def inform(rows: Sorted, kept: Factors, t: int, N: Array, work: Index) -> Array:
    """Take one period's rows into N. Returns their block of the inverse covariance of all rows."""
    first, n = rows.starts[t], rows.starts[t + 1] - rows.starts[t]
    D, gain, carried = _factor_of(kept, t, n).copy(), kept.U[first : first + n].copy(), np.zeros((n, len(N)))
    if n:
        solve(D, gain, True, work)
        invert(D, work)
        add_product(carried, 1.0, gain, False, N, False, work)
        add_product(D, 1.0, carried, False, gain, True, work)
        # N += Z' D Z - Z' K' N - N K Z, as a half and its transpose.
        loaded, half = _turned(carried), np.zeros(N.shape)
        scatter(rows, first, 0, -0.5, D, loaded)
        scatter(rows, first, 0, -1.0, _turned(loaded), half)
        turned = _turned(half)
        for i in range(len(N)):
            for j in range(len(N)):
                N[i, j] += half[i, j] + turned[i, j]
    return D


@kernel
def step_back(motion: Motion, t: int, N: Array) -> None:
    """N = G' N G."""
    _sandwich(motion.transposed, t, N)


@kernel
def trace_slopes(motion: Motion, rows: Sorted, kept: Factors) -> tuple[Array, Array, Array, Array]:
    """The derivatives of the log-determinant by W, the starting covariance, the transient one and each row's V."""
    work, size, moving = workspace(), kept.U.shape[1], len(motion.W)
    N, W, transient = np.zeros((size, size)), np.zeros((moving, moving)), np.zeros(motion.transient.shape)
    V = np.zeros(rows.V.size)
    for t in range(rows.starts.size - 2, -1, -1):
        D, first = inform(rows, kept, t, N, work), rows.starts[t]
        loaded = np.zeros((len(transient), len(D)))
        scatter(rows, first, size, 1.0, D, loaded)
        scatter(rows, first, size, 1.0, _turned(loaded), transient)
        for i in range(len(D)):
            V[first + i] = D[i, i]
        for i in range(moving):
            _add_row(W, i, 1.0, N, i, moving)
        step_back(motion, t, N)
    return W, N, transient, V
