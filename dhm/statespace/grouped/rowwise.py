"""The likelihood one row at a time, for groups that each have their own instants.

A window pays for each of its periods, and here there are as many periods as rows. So all states share one covariance,
of which a row moves only its own units: each leaps from the instant of its last row. That is quadratic in the groups.
"""

import math

import numpy as np

from dhm.runtime.jit import Array, Index, kernel, owned
from dhm.statespace.system.equations import System
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet

# A one-step variance this far below the largest has lost half its digits to cancellation.
LEAST_RATIO = 1e-8


def rowwise_cost(obs: ObservationSet) -> float:
    """In the flops that a matrix product would do in that time."""
    return obs.rows.t.size * (4000 + 12.0 * sum(obs.sizes) ** 2)


@kernel
def _leap(m: Array, P: Array, at: int, G: Array, W: Array, work: Array) -> None:
    """Move the states from `at` on, in the mean and in their rows and columns of the covariance."""
    p, size = len(G), m.size
    for a in range(p):
        work[a] = 0.0
        for b in range(p):
            if G[a, b] != 0.0:
                work[a, size] += G[a, b] * m[at + b]
                for j in range(size):
                    work[a, j] += G[a, b] * P[at + b, j]
    for a in range(p):
        m[at + a] = work[a, size]
        for j in range(size):
            P[at + a, j] = P[j, at + a] = work[a, j]
    for a in range(p):
        for b in range(a + 1):
            total = W[a, b]
            for c in range(p):
                total += work[a, at + c] * G[b, c]
            P[at + a, at + b] = P[at + b, at + a] = total


@kernel
def _filter(
    m: Array, P: Array, y: Array, V: Array, F: Array, widths: Index, first: Index, leap: Index, G: Array, W: Array
) -> tuple[float, float]:
    """By row and block, `first` is where its unit's states start, and `leap` where its G and W do, or -1."""
    size, logdet, squares, largest = m.size, 0.0, 0.0, 0.0
    gain, work, loaded = np.empty(size), np.empty((F.shape[1], size + 1)), np.empty(F.shape[1], np.int64)
    for i in range(y.size):
        count = 0
        for b in range(widths.size):
            p, at = widths[b], leap[i, b]
            if at >= 0:
                _leap(m, P, first[i, b], G[at : at + p * p].reshape((p, p)), W[at : at + p * p].reshape((p, p)), work)
            for k in range(p):
                loaded[count + k] = first[i, b] + k
            count += p
        gain[:] = 0.0
        error = y[i]
        for c in range(count):
            if F[i, c] != 0.0:
                error -= F[i, c] * m[loaded[c]]
                row, own = P[loaded[c]], F[i, c]
                for j in range(size):
                    gain[j] += own * row[j]
        variance = V[i]
        for c in range(count):
            variance += F[i, c] * gain[loaded[c]]
        largest = max(largest, variance)
        if not variance > LEAST_RATIO * largest:
            return math.nan, math.nan
        logdet += math.log(variance)
        squares += error**2 / variance
        scale = 1 / math.sqrt(variance)
        for j in range(size):
            gain[j] *= scale
            m[j] += gain[j] * error * scale
        for k in range(size):
            row, own = P[k], gain[k]
            for j in range(size):
                row[j] -= own * gain[j]
    return logdet, squares


def _last_seen(t: Index, unit: Index, before: int) -> Index:
    """For rows in time order, the period of the same unit's row before."""
    order, last = unit.argsort(kind="stable"), np.full(t.size, before)
    again = unit[order[1:]] == unit[order[:-1]]
    last[order[1:][again]] = t[order[:-1][again]]
    return last


def rowwise_terms(system: System, obs: ObservationSet) -> LoglikTerms | None:
    """From the prior. None if too many digits are lost, as when the noise is tiny beside the prior."""
    rows, layout, starts = obs.by_period[2], system.layout, np.cumsum([0, *obs.sizes])
    m, P, widths = np.empty(starts[-1]), np.zeros((starts[-1],) * 2), np.array([F.shape[1] for F in layout.F])
    leap, steps, used = np.full(rows.unit.shape, -1), [np.zeros((2, 0))], 0
    for b, (block, n_units) in enumerate(zip(system.blocks, obs.n_units, strict=True)):
        at = slice(starts[b], starts[b + 1])
        between = np.eye(n_units) if block.between is None else block.between.matrix
        m[at], P[at, at] = np.tile(block.m0, n_units), np.kron(between, block.C0)
        if block.flow is not None:
            last = _last_seen(rows.t, rows.unit[:, b], obs.begin - 1)
            moves = last < rows.t
            steps.append(np.reshape(block.flow.between(last[moves], rows.t[moves]), (2, -1)))
            leap[moves, b] = used + block.G.size * np.arange(moves.sum())
            used += steps[-1].shape[1]
    F = np.hstack([x @ F for x, F in zip(np.split(rows.x, layout.channels[1:-1], axis=1), layout.F, strict=True)])
    G, W = np.hstack(steps)
    first = owned(starts[:-1] + rows.unit * widths, np.int64)
    logdet, squares = _filter(m, P, owned(rows.y), system.V[rows.noise], owned(F), widths, first, leap, G, W)
    return LoglikTerms(float(rows.t.size), logdet, squares) if math.isfinite(logdet + squares) else None
