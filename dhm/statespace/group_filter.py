"""Eliminating the groups: what each one's data say about the shared signals.

Given the signals u and a shift d in its starting state, a group is a small Kalman filter whose gains depend on neither.
Its log-likelihood is then a quadratic in (d, u). The smoother's backward recursion yields that quadratic in
O(rows x signals x p), without forming the group's covariance matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.statespace.jit import Array, Index, inlined, kernel
from dhm.statespace.kalman import Evolution, evolve_mean, observe, sandwich
from dhm.statespace.lanes import LANES, aligned, assume, padded, plus, read, write, zero
from dhm.statespace.system import Block
from dhm.statespace.table import Window


class Local(NamedTuple):
    """The local block, in the forms that the kernels read."""

    F: Array
    forward: Evolution  # W[0] is the usual one; later entries include jumps
    backward: Evolution  # of G'
    moving: Index  # the states whose row or column of G is not the identity's
    forgets: bool
    jump_starts: Index  # (groups with jumps + 1,)
    jumps: Index  # (jumps, 2): period, entry of W
    scalar: tuple[int, ...]  # not empty if there is one state. Its type then selects kernels compiled for that case

    @classmethod
    def of(cls, F: Array, block: Block, forgets: bool) -> "Local":
        """Rearrange a block."""
        causes: dict[tuple[int, int], tuple[int, ...]] = {}
        for i, jump in enumerate(block.jumps):
            for key in ((group, jump.period) for group in jump.copies.tolist()):
                causes[key] = (*causes.get(key, ()), i)
        entries = {cause: i for i, cause in enumerate(dict.fromkeys([(), *causes.values()]))}
        W = np.array([block.W + sum(block.jumps[i].variance for i in cause) for cause in entries])
        table = np.array([(*key, entries[causes[key]]) for key in sorted(causes)], np.int64).reshape(-1, 3)
        starts = table[:, 0].searchsorted(np.arange(table[-1, 0] + 2 if causes else 1))
        differs = np.eye(len(block.G)) != block.G
        moving = np.flatnonzero((differs | differs.T).any(axis=1))
        forward = Evolution.of(block.G[None], W)
        backward = Evolution.of(block.G.T[None], W) if moving.size else forward
        return cls(
            F, forward, backward, moving, forgets, starts, table[:, 1:].copy(), (1,) if F.shape == (1, 1) else ()
        )


class Gains(NamedTuple):
    """One group's filter, row by row, and scratch space."""

    Z: Array  # (rows, p): the row's loading on the group's state
    K: Array  # (rows, p): P z / Q for an observation, P z for a question
    precision: Array  # (rows,): 1 / Q, or 0 for a question
    error: Array  # (rows,)
    vector: Array  # (p,)
    matrix: Array  # (p, p)


class Elimination(NamedTuple):
    """What is kept of each group. Arrays that are not wanted are empty."""

    m: Array  # (groups, p): the mean, moved from the window's start to its end, with d = 0 and u at its prior mean
    P: Array  # (groups, p, p): likewise the covariance
    r: Array  # (groups, p): the score of d
    N: Array  # (groups, p, p): the information on d
    cross: Array  # (groups, p, signals): the information between d and u
    by_start: Array  # (groups, p, p): the derivative of the last mean by d
    by_signal: Array  # (groups, p, signals): and by u
    Z: Array  # (rows, p), and the next two: every group's `Gains`, for more columns of data
    K: Array
    precision: Array


@kernel
def new_gains(window: Window, p: int) -> Gains:
    """Room for the longest group."""
    n = 0
    for g in range(window.starts.size - 1):
        n = max(n, window.starts[g + 1] - window.starts[g])
    return Gains(np.empty((n, p)), np.empty((n, p)), np.empty(n), np.empty(n), np.empty(p), np.empty((p, p)))


@inlined
def specialise(local: Local, gains: Gains, a: int, b: int, c: int, d: int) -> None:
    """If groups have one state, tell the compiler that these sizes are 1, so that it drops the loops over them."""
    if len(local.scalar):
        assume((local.F.shape[0] == 1) & (local.F.shape[1] == 1) & (gains.Z.shape[1] == 1) & (gains.K.shape[1] == 1))
        assume((a == 1) & (b == 1) & (c == 1) & (d == 1))


@inlined
def entry_of_W(local: Local, g: int, period: int) -> int:
    """Which W takes group g into this period."""
    if g + 1 < local.jump_starts.size:
        for j in range(local.jump_starts[g], local.jump_starts[g + 1]):
            if local.jumps[j, 0] == period:
                return local.jumps[j, 1]
    return 0


@inlined
def load(F: Array, window: Window, row: int, Z: Array, i: int) -> None:
    """Z[i] = the row's loading on its group's state."""
    for j in range(F.shape[1]):
        total = 1.0 if window.noise[row] == -1 - j else 0.0
        for c in range(F.shape[0]):
            total += window.x[row, c] * F[c, j]
        Z[i, j] = total


@inlined
def signal_column(window: Window, g: int, row: int, c: int) -> int:
    """Where the row's shared channel c is in the vector of all signals."""
    return window.signals[window.signal_starts[g] + window.slot[row, c]] + (
        window.t[row] if c >= window.constant else 0
    )


@inlined
def filter_group(
    local: Local, window: Window, g: int, V: Array, u: Array, m: Array, P: Array, gains: Gains, sums: Array
) -> None:
    """Run group g's filter over the window, given the signals u, changing m and P and adding to the evidence."""
    Z, K, precision, errors, vector, matrix = gains
    starts, columns, G, W, _, _ = local.forward
    p, own, first, last = m.size, local.F.shape[0], window.starts[g], window.starts[g + 1]
    t, count, logdet, squares = -1, 0.0, 0.0, 0.0
    for row in range(first, last + 1):
        until = window.t[row] if row < last else window.periods - 1
        while t < until:
            t = until if local.forgets else t + 1
            if local.moving.size:
                evolve_mean(starts, columns, G, 0, m, vector)
                sandwich(starts, columns, G, 0, P, P, matrix)
                for j in range(p):
                    m[j] = vector[j]
            w = entry_of_W(local, g, window.begin + t)
            for j in range(p):
                for k in range(p):
                    P[j, k] += W[w, j, k]
        if row == last:
            break
        i, Q, error = row - first, 0.0, window.y[row]
        load(local.F, window, row, Z, i)
        for j in range(p):
            total = 0.0
            for k in range(p):
                total += P[j, k] * Z[i, k]
            vector[j] = K[i, j] = total
            Q += total * Z[i, j]
            error -= m[j] * Z[i, j]
        precision[i] = 0.0
        if window.target[row] < 0:
            for c in range(window.slot.shape[1]):
                error -= window.x[row, own + c] * u[signal_column(window, g, row, c)]
            Q += V[window.noise[row]]
            precision[i], errors[i] = 1.0 / Q, error
            observe(m, P, vector, error, 1.0 / Q)
            for j in range(p):
                K[i, j] *= precision[i]
            count, logdet, squares = count + 1.0, logdet + math.log(Q), squares + error * error * precision[i]
    sums[0] += count
    sums[1] += logdet
    sums[2] += squares


@inlined
def absorb(gains: Gains, i: int, N: Array) -> float:
    """Take row i into N, the information that later rows hold. Returns its diagonal entry of the inverse covariance.

    Leaves N K, from before the change, in the scratch vector.
    """
    Z, K, precision, _, NK, _ = gains
    p, D = N.shape[0], precision[i]
    for j in range(p):
        total = 0.0
        for k in range(p):
            total += N[j, k] * K[i, k]
        NK[j] = total
        D += total * K[i, j]
    for j in range(p):
        for k in range(p):
            N[j, k] += (D * Z[i, j] - NK[j]) * Z[i, k] - Z[i, j] * NK[k]
    return D


@inlined
def evolve_columns(evolution: Evolution, moving: Index, X: Array, begin: int, end: int, work: Array) -> None:
    """X = G X on some whole lanes, touching only the rows in `moving`."""
    starts, columns, G, _, _, _ = evolution
    for j in moving:
        first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for c in range(begin, end, LANES):
            total = zero()
            for k in range(first, last):
                total = plus(total, G[0, k], read(X, columns[k], c))
            write(work, j, c, total)
    for j in moving:
        for c in range(begin, end, LANES):
            write(X, j, c, read(work, j, c))


@inlined
def _backward(local: Local, window: Window, g: int, gains: Gains, r: Array, N: Array, w: Array, D: Array) -> None:
    """The smoother's recursion. Each error becomes its row of (inverse covariance) x (residuals)."""
    Z, K, precision, errors, vector, matrix = gains
    starts, columns, G, _, _, _ = local.backward
    p, first, t = r.size, window.starts[g], window.periods - 1
    for j in range(p):
        r[j] = 0.0
        for k in range(p):
            N[j, k] = 0.0
    for row in range(window.starts[g + 1] - 1, first - 2, -1):
        until = window.t[row] if row >= first else -1
        while t > until and local.moving.size:
            t = until if local.forgets else t - 1
            evolve_mean(starts, columns, G, 0, r, vector)
            sandwich(starts, columns, G, 0, N, N, matrix)
            for j in range(p):
                r[j] = vector[j]
        i = row - first
        if row >= first and precision[i] > 0.0:
            D[i], score = absorb(gains, i, N), errors[i] * precision[i]
            for j in range(p):
                score -= K[i, j] * r[j]
            for j in range(p):
                w[i, j] = D[i] * Z[i, j] - vector[j]
                r[j] += score * Z[i, j]
            errors[i] = score


@inlined
def _own_columns(window: Window, g: int, p: int, where: Index) -> int:
    """Number the group's columns: d, its constant signals, then the others period by period. Returns how many."""
    first, fixed = window.signal_starts[g], window.constants[g]
    count = window.signal_starts[g + 1] - first
    for s in range(count):
        for t in range(1 if s < fixed else window.periods):
            where[p + s + t * (count - fixed)] = window.signals[first + s] + t
    return p + fixed + (count - fixed) * window.periods


@inlined
def _same_signals(window: Window, g: int, other: int) -> bool:
    a, b = window.signal_starts[g], window.signal_starts[other]
    same = window.signal_starts[g + 1] - a == window.signal_starts[other + 1] - b
    for s in range(window.signal_starts[g + 1] - a if same else 0):
        same = same and window.signals[a + s] == window.signals[b + s]
    return same


@inlined
def _flush(own: Array, where: Index, p: int, width: int, H: Array) -> None:
    for a in range(p, width):
        for b in range(p, width):
            if own[a, b] != 0.0:
                H[where[a], where[b]] += own[a, b]
                own[a, b] = 0.0


@inlined
def _sweep(gains: Gains, w: Array, i: int, X: Array, begin: int, end: int, h: Array) -> None:
    """h = w' X, and then X = (I - K z') X, on some whole lanes."""
    p = X.shape[0]
    for c in range(begin, end, LANES):
        seen, weighted = zero(), zero()
        for j in range(p):
            values = read(X, j, c)
            seen, weighted = plus(seen, gains.Z[i, j], values), plus(weighted, w[i, j], values)
        write(h, 0, c, weighted)
        for j in range(p):
            write(X, j, c, plus(read(X, j, c), -gains.K[i, j], seen))


@inlined
def _add_multiple(H: Array, row: int, weight: float, h: Array, begin: int, end: int) -> None:
    for c in range(begin, end, LANES):
        write(H, row, c, plus(read(H, row, c), weight, read(h, 0, c)))


@kernel
def eliminate(
    local: Local, window: Window, groups: Index, V: Array, u: Array, kept: Elimination
) -> tuple[Array, Array, Array]:
    """The signals' information matrix (as H, to be added to its transpose), their score, and the evidence at u."""
    p, own, shared = local.F.shape[1], local.F.shape[0], window.slot.shape[1]
    gains, most = new_gains(window, p), p
    specialise(local, gains, kept.m.shape[1], kept.P.shape[1], kept.N.shape[1], kept.r.shape[1])
    for g in groups:
        count, fixed = window.signal_starts[g + 1] - window.signal_starts[g], window.constants[g]
        most = max(most, p + fixed + (count - fixed) * window.periods)
    H, score, sums = np.zeros((u.size, u.size)), np.zeros(u.size), np.zeros(3)
    most = padded(most)
    H_own, where, at = aligned(most, most), np.empty(most, np.int64), np.empty(shared, np.int64)
    X, work, h = aligned(p, most), aligned(p, most), aligned(1, most)
    w, D = np.empty(gains.Z.shape), np.empty(gains.error.size)
    listed, width = -1, p
    for g in groups:
        first, last = window.starts[g], window.starts[g + 1]
        filter_group(local, window, g, V, u, kept.m[g], kept.P[g], gains, sums)
        for i in range(last - first if kept.precision.size else 0):
            kept.precision[first + i] = gains.precision[i]
            for j in range(p):
                kept.Z[first + i, j], kept.K[first + i, j] = gains.Z[i, j], gains.K[i, j]
        _backward(local, window, g, gains, kept.r[g], kept.N[g], w, D)
        if last > first and (listed < 0 or not _same_signals(window, g, listed)):
            _flush(H_own, where, p, width, H)
            listed, width = g, _own_columns(window, g, p, where)
        # X is the derivative of the group's mean by its columns. Later periods' columns are still zero.
        fixed = p + window.constants[g]
        stride = window.signal_starts[g + 1] - window.signal_starts[g] - window.constants[g]
        for j in range(p):
            for c in range(0, width, LANES):
                write(X, j, c, zero())
            X[j, j] = 1.0
        # A group that forgets has only its fixed columns, up to `early`, and the current period's, from `since`.
        t, early = -1, padded(fixed) if local.forgets else 0
        since = early
        for row in range(first, last + 1):
            until = window.t[row] if row < last else window.periods - 1
            while t < until and local.moving.size:
                evolve_columns(local.forward, local.moving, X, since, fixed + (t + 1) * stride, work)
                t = until if local.forgets else t + 1
                if local.forgets:
                    evolve_columns(local.forward, local.moving, X, 0, early, work)
                    since = max(early, (fixed + t * stride) // LANES * LANES)
            i = row - first
            if row == last or gains.precision[i] == 0.0:
                continue
            live = fixed + (until + 1) * stride if p else 0
            _sweep(gains, w, i, X, 0, early, h)
            _sweep(gains, w, i, X, since, live, h)
            for c in range(shared):
                at[c] = p + window.slot[row, c] + (until * stride if c >= window.constant else 0)
            for c in range(shared):
                x, column = window.x[row, own + c], at[c]
                _add_multiple(H_own, column, x, h, 0, early)
                _add_multiple(H_own, column, x, h, since, live)
                score[where[column]] += x * gains.error[i]
                for j in range(p):
                    X[j, column] -= x * gains.K[i, j]
                for j in range(p if kept.cross.size else 0):
                    kept.cross[g, j, where[column]] += x * h[0, j]
                for other in range(shared):
                    H_own[column, at[other]] += 0.5 * D[i] * x * window.x[row, own + other]
        for j in range(p if kept.by_start.size else 0):
            for c in range(p):
                kept.by_start[g, j, c] = X[j, c]
            for c in range(p, width if last > first else p):
                kept.by_signal[g, j, where[c]] = X[j, c]
    _flush(H_own, where, p, width, H)
    return H, score, sums
