"""More columns of data through a window whose covariances are known: other responses, or any vector to solve.

Each column runs only the filter's mean recursion, a = G m and m = a + k (y - z' a), with the stored gains k (p,).
"""

import numpy as np
from scipy.linalg import lapack

from dhm.runtime.jit import Array, inlined, kernel
from dhm.runtime.lanes import LANES, aligned, plus, read, write, zero
from dhm.statespace.grouped.elimination import Elimination
from dhm.statespace.grouped.filter import Local, entry, evolve_columns, exchange, leaps, signal_column, sizes
from dhm.statespace.grouped.state import times
from dhm.statespace.grouped.step import Step
from dhm.statespace.kalman.covariance_filter import evolve_mean
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import Window


@kernel
def _filter_columns(
    local: Local, window: Window, kept: Elimination, y: Array, u: Array, m: Array, r: Array
) -> tuple[Array, Array]:
    """Given the signals u: move m to the end and fill r. Returns the squares, and the score of the signals."""
    (groups, p, q), own, width = m.shape, local.F.shape[0], u.shape[1]
    X, work, E = aligned(p, width), aligned(p, width), aligned(np.diff(window.starts).max() if groups else 0, width)
    squares, score = aligned(q, width), aligned(u.shape[0], width)
    for g in range(groups):
        first, last, t = window.starts[g], window.starts[g + 1], -1
        for j in range(p):
            for c in range(q):
                X[j, c] = m[g, j, c]
        for row in range(first, last + 1):
            until = window.t[row] if row < last else window.periods - 1
            while t < until and local.moving.size:
                t = until if leaps(local) else t + 1
                evolve_columns(local.forward, entry(local, g, row), local.moving, X, 0, width, work)
            if row == last:
                break
            i = row - first
            for c in range(0, width, LANES):
                total = zero()
                for channel in range(window.slot.shape[1]):
                    total = plus(
                        total, -window.x[row, own + channel], read(u, signal_column(window, g, row, channel), c)
                    )
                write(E, i, c, plus(total, 1.0, read(y, row, c)))
            exchange(kept.Z, kept.K, row, 1.0, True, X, E, i, width)
            for a in range(q):
                for c in range(0, width, LANES):
                    write(squares, a, c, plus(read(squares, a, c), kept.precision[row] * E[i, a], read(E, i, c)))
        for j in range(p):
            for c in range(q):
                m[g, j, c], X[j, c] = X[j, c], 0.0
        t = window.periods - 1
        for row in range(last - 1, first - 2, -1):
            until = window.t[row] if row >= first else -1
            while t > until and local.moving.size:
                t = until if leaps(local) else t - 1
                evolve_columns(local.backward, entry(local, g, row + 1), local.moving, X, 0, width, work)
            if row >= first:
                exchange(kept.K, kept.Z, row, kept.precision[row], True, X, E, row - first, width)
                for channel in range(window.slot.shape[1]):
                    at, x = signal_column(window, g, row, channel), window.x[row, own + channel]
                    for c in range(0, width, LANES):
                        write(score, at, c, plus(read(score, at, c), x, read(E, row - first, c)))
        for j in range(p):
            for c in range(q):
                r[g, j, c], X[j, c] = X[j, c], 0.0
    return squares[:, :q].copy(), score[:, :q].copy()


@inlined
def _solve_scalars(
    local: Local, window: Window, kept: Elimination, columns: Array, u: Array, e: Array, score: Array
) -> None:
    """The same for groups of one state, which stays in a register."""
    G, t, x = local.forward.G[0, 0] if local.forward.G.size else 0.0, window.t, window.x
    Z, K, precision = kept.Z, kept.K, kept.precision
    for g in range(window.starts.size - 1):
        first, count, state = np.uint64(window.starts[g]), window.starts[g + 1] - window.starts[g], 0.0
        for k in range(count):
            row = first + np.uint64(k)
            value, gap = e[row], t[row] - t[row - np.uint64(1)] if k else 0
            for c in range(columns.shape[1]):
                value -= x[row, 1 + c] * u[columns[row, c]]
            state *= G if gap == 1 else G**gap
            e[row] = value - Z[row, 0] * state
            state = K[row, 0] * value + (1 - K[row, 0] * Z[row, 0]) * state
        state = 0.0
        for k in range(count):
            row = first + np.uint64(count - 1 - k)
            value, gap = e[row] * precision[row], t[row + np.uint64(1)] - t[row] if k else 0
            state *= G if gap == 1 else G**gap
            e[row] = found = value - K[row, 0] * state
            state = Z[row, 0] * value + (1 - K[row, 0] * Z[row, 0]) * state
            for c in range(columns.shape[1]):
                score[columns[row, c]] += x[row, 1 + c] * found


@kernel
def _solve_groups(local: Local, window: Window, kept: Elimination, columns: Array, u: Array, e: Array) -> Array:
    """Replace e by each group's own inverse covariance times (e less the signals u). Returns the signals' score."""
    (p, own), score = sizes(local), np.zeros(u.size)
    x, moved, Z, K = np.zeros(p), np.zeros(p), kept.Z, kept.K
    if len(local.scalar) and not local.timed:
        _solve_scalars(local, window, kept, columns, u, e, score)
        return score
    for g in range(window.starts.size - 1):
        first, last = window.starts[g], window.starts[g + 1]
        for sign in (1, -1):
            starts, places, G, _, _, _ = local.forward if sign > 0 else local.backward
            x[:] = 0.0
            for k in range(last - first):
                row = np.uint64(first + k if sign > 0 else last - 1 - k)
                gap = abs(window.t[row] - window.t[np.int64(row) - sign]) if k and local.moving.size else 0
                for _ in range(min(gap, 1) if leaps(local) else gap):
                    evolve_mean(starts, places, G, entry(local, g, first + k if sign > 0 else last - k), x, moved)
                    for j in range(p):
                        x[j] = moved[j]
                if sign > 0:
                    value = e[row]
                    for c in range(columns.shape[1]):
                        value -= window.x[row, own + c] * u[columns[row, c]]
                    for j in range(p):
                        value -= Z[row, j] * x[j]
                    for j in range(p):
                        x[j] += K[row, j] * value
                else:
                    value = e[row] * kept.precision[row]
                    for j in range(p):
                        value -= K[row, j] * x[j]
                    for j in range(p):
                        x[j] += Z[row, j] * value
                    for c in range(columns.shape[1]):
                        score[columns[row, c]] += window.x[row, own + c] * value
                e[row] = value
    return score


def carry(step: Step, y: Array, means: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
    """The window's sums of squares and products for y (rows, q padded), and each block's means after it."""
    prior, L, q = step.prior, step.before.L, means[0].shape[2]
    moved = [path.start @ mean for path, mean in zip(prior.paths, means[1:], strict=True)]
    u, m, r = np.zeros((prior.count, y.shape[1])), means[0].copy(), np.empty_like(means[0])
    for path, x, at in zip(prior.paths, moved, prior.signals_at, strict=True):
        u[at, :q] = x[:, : path.signals].reshape(-1, q)
    squares, score = _filter_columns(step.local, step.window, step.kept, y, u, m, r)
    pulled = prior.pull(score)
    if L.size:
        pulled[: L.shape[2]] += L.reshape(-1, L.shape[2]).T @ r.reshape(-1, q)
    z = pulled if step.factor is None else lapack.dtrtrs(step.factor, pulled, lower=1)[0]
    if not step.onward:
        return squares - z.T @ z, ()
    shared = zip(prior.paths, moved, step.after.shared, strict=True)
    after = (m + times(step.after.L, z), *(x[:, path.signals :] + times(S[:, :, 1:], z) for path, x, S in shared))
    return squares - z.T @ z, after


class GroupSolver:
    """One window over all periods, ready to multiply vectors by the rows' inverse covariance."""

    def __init__(self, step: Step, columns: Array) -> None:
        self._step, self._columns = step, columns
        self.loglik_terms: LoglikTerms = step.loglik_terms

    def solve(self, values: Array) -> Array:
        """For a vector in the order of the observations' rows."""
        if values.ndim > 1:
            return np.column_stack([self.solve(column) for column in values.T])
        step, prior, source = self._step, self._step.prior, self._step.window.source
        given, e = (step.local, step.window, step.kept, self._columns), values[source]
        if step.factor is None:
            _solve_groups(*given, np.zeros(prior.count), e)
        else:
            score = _solve_groups(*given, np.zeros(prior.count), e.copy())
            vector = lapack.dpotrs(step.factor, prior.pull(score[:, None]), lower=1)[0]
            _solve_groups(*given, prior.push(vector)[:, 0] - prior.head[:, 0], e)
        result = np.empty(values.size)
        result[source] = e
        return result
