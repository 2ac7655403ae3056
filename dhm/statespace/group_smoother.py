"""Smoothing the groups, once the signals' posterior is known.

That posterior comes as *columns*: its mean, then either the columns of a root of its covariance, or random departures
from the mean. A group's smoothed state is linear in the signals, so each column is passed through the group's smoother
as if it were data. What is left is each group's own uncertainty given the signals, which is independent of the rest.
"""

from typing import NamedTuple

import numpy as np

from dhm.statespace.group_filter import (
    Gains,
    Local,
    absorb,
    entry_of_W,
    evolve_columns,
    filter_group,
    load,
    new_gains,
    signal_column,
    specialise,
)
from dhm.statespace.jit import Array, Index, inlined, kernel
from dhm.statespace.kalman import Evolution, Observations, sandwich
from dhm.statespace.lanes import LANES, aligned, plus, read, summed, write, zero
from dhm.statespace.roots import Trace, cholesky, draw_backwards, filter_roots, smooth_roots
from dhm.statespace.table import Window


class Columns(NamedTuple):
    """What goes into a window's smoothing. An array with too few columns is zero in the rest."""

    u: Array  # (signals, columns padded to whole lanes)
    start: Array  # (groups, p, columns): the mean before the window
    P: Array  # (groups, p, p)
    r: Array  # (groups, p, columns): the score that later windows give the last state
    N: Array  # (groups, p, p): their information. Changed in place to that on the state before this window
    earlier: Array  # (groups, p, columns): filled with the score of that state, unless empty


class Slopes(NamedTuple):
    """Twice the log-likelihood's derivatives, summed in place. Empty if they are not wanted."""

    W: Array
    C0: Array
    V: Array


@inlined
def _exchange(into: Array, back: Array, i: int, factor: float, observed: bool, X: Array, E: Array) -> float:
    """E[i] = factor E[i] - into[i]' X and then, for an observation, X += back[i] E[i]'. Returns |E[i]|^2."""
    p, squares = X.shape[0], zero()
    for c in range(0, X.shape[1], LANES):
        values = plus(zero(), factor, read(E, i, c))
        for j in range(p):
            values = plus(values, -into[i, j], read(X, j, c))
        write(E, i, c, values)
        squares = plus(squares, values, values)
        for j in range(p if observed else 0):
            write(X, j, c, plus(read(X, j, c), back[i, j], values))
    return summed(squares)


@inlined
def _dot(X: Array, j: int, k: int) -> float:
    total = zero()
    for c in range(0, X.shape[1], LANES):
        total = plus(total, read(X, j, c), read(X, k, c))
    return summed(total)


@inlined
def _tally(r: Array, N: Array, pattern: Array, slope: Array) -> None:
    """slope += E[r r'] - N, wherever the pattern is not zero."""
    for j in range(slope.shape[0]):
        for k in range(slope.shape[0] if pattern[j, j] != 0.0 else 0):
            if pattern[j, k] != 0.0:
                slope[j, k] += _dot(r, j, k) - N[j, k]


@inlined
def _forward(
    local: Local, window: Window, g: int, gains: Gains, u: Array, weight: float, X: Array, E: Array, work: Array
) -> None:
    """Filter every column. E gets each observation's error, and minus each question's prior mean."""
    width, own, first, t = u.shape[1], local.F.shape[0], window.starts[g], -1
    for row in range(first, window.starts[g + 1]):
        while t < window.t[row] and local.moving.size:
            t = window.t[row] if local.forgets else t + 1
            evolve_columns(local.forward, local.moving, X, 0, width, work)
        i, observed = row - first, window.target[row] < 0
        for c in range(0, width, LANES):
            write(E, i, c, zero())
        E[i, 0] = weight * window.y[row] if observed else 0.0
        for channel in range(window.slot.shape[1] if window.noise[row] >= 0 else 0):
            x, source = window.x[row, own + channel], signal_column(window, g, row, channel)
            for c in range(0, width, LANES):
                write(E, i, c, plus(read(E, i, c), -x, read(u, source, c)))
        _exchange(gains.Z, gains.K, i, 1.0, observed, X, E)


@kernel
def smooth_columns(
    local: Local,
    window: Window,
    groups: Index,
    V: Array,
    columns: Columns,
    weight: float,
    squash: bool,
    answers: Array,
    slopes: Slopes,
) -> None:
    """Add each question's columns to `answers` or, if `squash`, only its mean and sum of squares.

    The data and the mean column are multiplied by `weight`, which is how an unknown scale enters the slopes.
    """
    p, width = local.F.shape[1], columns.u.shape[1]
    starts, places, G, _, _, _ = local.backward
    gains = new_gains(window, p)
    specialise(local, gains, p, columns.P.shape[1], columns.N.shape[1], columns.N.shape[2])
    X, work, E = aligned(p, width), aligned(p, width), aligned(gains.error.size, width)
    m, P, sums, zeros = np.zeros(p), np.empty((p, p)), np.zeros(3), np.zeros(columns.u.shape[0])
    for g in groups:
        N, first = columns.N[g], window.starts[g]
        for j in range(p):
            m[j] = 0.0
            for k in range(p):
                P[j, k] = columns.P[g, j, k]
            for c in range(width):
                X[j, c] = columns.start[g, j, c] if c < columns.start.shape[2] else 0.0
        filter_group(local, window, g, V, zeros, m, P, gains, sums)
        _forward(local, window, g, gains, columns.u, weight, X, E, work)
        for j in range(p):
            for c in range(width):
                X[j, c] = columns.r[g, j, c] if c < columns.r.shape[2] else 0.0
        t = window.periods - 1
        for row in range(window.starts[g + 1] - 1, first - 2, -1):
            until = window.t[row] if row >= first else -1
            while t > until:
                _tally(X, N, local.forward.W[0], slopes.W)
                t = until if local.forgets else t - 1
                if local.moving.size:
                    evolve_columns(local.backward, local.moving, X, 0, width, work)
                    sandwich(starts, places, G, 0, N, N, gains.matrix)
            if row < first:
                break
            i, target = row - first, window.target[row]
            squares = _exchange(gains.K, gains.Z, i, gains.precision[i] if target < 0 else 1.0, target < 0, X, E)
            if target < 0:
                D = absorb(gains, i, N)
                if slopes.V.size:
                    slopes.V[window.noise[row]] += squares - D
            elif squash:
                answers[target, 0], E[i, 0] = -E[i, 0], 0.0
                answers[target, 1] = _dot(E, i, i)
            else:
                for c in range(answers.shape[1]):
                    answers[target, c] -= E[i, c]
        _tally(X, N, columns.P[g], slopes.C0)
        for j in range(p if columns.earlier.size else 0):
            for c in range(columns.earlier.shape[2]):
                columns.earlier[g, j, c] = X[j, c]


@kernel
def _trace_group(local: Local, window: Window, g: int, V: Array, P: Array, trace: Trace) -> tuple[int, int]:
    """The careful filter of one group given the signals. Returns the periods traced: none if it has no question."""
    first, last, p = window.starts[g], window.starts[g + 1], P.shape[0]
    asked = False
    for row in range(first, last):
        asked = asked or window.target[row] >= 0
    if not asked:
        return 0, 0
    begin, end = window.t[first] if local.forgets else 0, window.t[last - 1] + 1
    rows = Observations(
        np.empty(end + 1, np.int64), np.empty(last - first), np.empty((last - first, p)), np.empty(last - first)
    )
    at, row = np.empty(end, np.int64), first
    for t in range(begin, end):
        rows.starts[t], at[t] = row - first, entry_of_W(local, g, window.begin + t)
        while row < last and window.t[row] == t:
            load(local.F, window, row, rows.Z, row - first)
            rows.y[row - first] = 0.0 if window.target[row] < 0 else np.nan
            rows.v[row - first] = V[window.noise[row]] if window.target[row] < 0 else 0.0
            row += 1
    rows.starts[end] = last - first
    starts, columns, G, W, _, inflate = local.forward
    S = np.empty((p, p))
    cholesky(P, S)
    evolution = Evolution(starts, columns, G, W, at, inflate)
    filter_roots(evolution, rows, begin, end, np.zeros(p), S, inflate, asked, trace)
    return begin, end


@kernel
def own_variances(local: Local, window: Window, groups: Index, V: Array, P: Array, trace: Trace, total: Array) -> None:
    """Add to each target the variance that its groups would keep even if the signals were known."""
    p = local.F.shape[1]
    mean, root, Z, z = np.empty(trace.m.shape), np.empty(trace.S.shape), np.empty((1, p)), np.zeros(p)
    for g in groups:
        begin, end = _trace_group(local, window, g, V, P[g], trace)
        if end == 0:
            continue
        smooth_roots(trace, begin, end, mean, root)
        for row in range(window.starts[g], window.starts[g + 1]):
            target = window.target[row]
            if target < 0:
                continue
            load(local.F, window, row, Z, 0)
            for j in range(p):
                z[j] += Z[0, j]
            if row + 1 == window.starts[g + 1] or window.target[row + 1] != target:
                for k in range(p):
                    along = 0.0
                    for j in range(p):
                        along += z[j] * root[window.t[row], j, k]
                    total[target] += along * along
                z[:] = 0.0


@kernel
def own_departures(
    local: Local,
    window: Window,
    groups: Index,
    V: Array,
    P: Array,
    trace: Trace,
    rng: np.random.Generator,
    total: Array,
) -> None:
    """Add to each target's draws (targets, 1 + n) those of its groups given the signals, by FFBS."""
    p, n = local.F.shape[1], total.shape[1] - 1
    paths, Z = np.empty((window.periods, p, n)), np.empty((1, p))
    for g in groups:
        begin, end = _trace_group(local, window, g, V, P[g], trace)
        if end == 0:
            continue
        draw_backwards(trace, begin, end, rng, paths)
        for row in range(window.starts[g], window.starts[g + 1]):
            target, t = window.target[row], window.t[row]
            load(local.F, window, row, Z, 0)
            for j in range(p if target >= 0 else 0):
                for d in range(n):
                    total[target, 1 + d] += Z[0, j] * paths[t, j, d]
