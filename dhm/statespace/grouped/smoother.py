"""Smoothing the groups, once the signals' posterior is known.

That posterior comes as *columns*: its mean, then either the columns of a root of its covariance, or random departures
from the mean. A group's smoothed state is linear in the signals, so each column is passed through the group's smoother
as if it were data. What is left is each group's own uncertainty given the signals, which is independent of the rest.

Groups that are alike differ only in the first column. So after the first of them, only the first lane is worked again.
"""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.lanes import LANES, aligned, padded, plus, read, summed, write, zero
from dhm.statespace.grouped.filter import (
    Gains,
    Local,
    absorb,
    alike,
    copy_corner,
    entry,
    entry_of_W,
    evolve_columns,
    evolve_square,
    exchange,
    filter_group,
    leaps,
    load,
    new_gains,
    same_entries,
    signal_column,
    sizes,
)
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.kalman.sqrt_filter import FilterOutput, cholesky, draw_backwards, filter_roots, smooth_roots
from dhm.statespace.system.observations import Window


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
    rows: Array = np.zeros((0, 0))  # once the derivatives by each row's shared coefficients, in the window's order


@inlined
def _dot(X: Array, j: int, k: int, begin: int, end: int) -> float:
    total = zero()
    for c in range(begin, end, LANES):
        total = plus(total, read(X, j, c), read(X, k, c))
    return summed(total)


@inlined
def _tally(r: Array, N: Array, count: int, pattern: Array, slope: Array) -> None:
    """slope += E[r r'] - N, wherever the pattern is not zero. All but the first lane is counted for `count` groups."""
    for j in range(slope.shape[0]):
        for k in range(slope.shape[0] if pattern[j, j] != 0.0 else 0):
            if pattern[j, k] != 0.0:
                slope[j, k] += _dot(r, j, k, 0, LANES)
                if count:
                    slope[j, k] += count * (_dot(r, j, k, LANES, r.shape[1]) - N[j, k])


@inlined
def _fill(X: Array, given: Array, width: int) -> None:
    for j in range(X.shape[0]):
        for c in range(width):
            X[j, c] = given[j, c] if c < given.shape[1] else 0.0


@inlined
def _forward(
    local: Local,
    window: Window,
    g: int,
    gains: Gains,
    u: Array,
    weight: float,
    width: int,
    X: Array,
    E: Array,
    work: Array,
) -> None:
    """Filter some columns. E gets each observation's error, and minus each question's prior mean."""
    own, first, t = sizes(local)[1], window.starts[g], -1
    for row in range(first, window.starts[g + 1]):
        while t < window.t[row] and local.moving.size:
            t = window.t[row] if leaps(local) else t + 1
            evolve_columns(local.forward, entry(local, g, row), local.moving, X, 0, width, work)
        i, observed = row - first, window.target[row] < 0
        for c in range(0, width, LANES):
            write(E, i, c, zero())
        E[i, 0] = weight * window.y[row] if observed else 0.0
        for channel in range(window.slot.shape[1] if window.noise[row] >= 0 else 0):
            x, source = window.x[row, own + channel], signal_column(window, g, row, channel)
            for c in range(0, width, LANES):
                write(E, i, c, plus(read(E, i, c), -x, read(u, source, c)))
        exchange(gains.Z, gains.K, i, 1.0, observed, X, E, i, width)


@inlined
def _run_of_alike(local: Local, window: Window, groups: Index, at: int, V: Array, columns: Columns) -> int:
    """How many groups, from this position on, differ only in their first column."""
    g = groups[at]
    for end in range(at + 1, groups.size):
        other = groups[end]
        same = same_entries(columns.N, g, other, 0) and same_entries(columns.start, g, other, 1)
        if not (same and same_entries(columns.r, g, other, 1) and alike(local, window, g, other, V, columns.P)):
            return end - at
    return groups.size - at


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
    p, whole = sizes(local)[0], columns.u.shape[1]
    gains, done = new_gains(window.starts, p), 0
    X, work, E, N = aligned(p, whole), aligned(p, whole), aligned(gains.precision.size, whole), gains.square
    beyond = np.empty(gains.precision.size)  # each row's sum of squares after the first lane, less any D
    for at in range(groups.size):
        g, count = groups[at], _run_of_alike(local, window, groups, at, V, columns) if at == done else 0
        first, width, done = window.starts[g], whole if count else LANES, done + count
        if count:
            filter_group(local, window, g, V, columns.P[g], gains)
            copy_corner(columns.N[g], N, p, p)
        _fill(X, columns.start[g], width)
        _forward(local, window, g, gains, columns.u, weight, width, X, E, work)
        _fill(X, columns.r[g], width)
        t = window.periods - 1
        for row in range(window.starts[g + 1] - 1, first - 2, -1):
            until = window.t[row] if row >= first else -1
            while t > until:
                _tally(X, N, count, local.forward.W[0], slopes.W)
                t = until if leaps(local) else t - 1
                if local.moving.size:
                    evolve_columns(local.backward, entry(local, g, row + 1), local.moving, X, 0, width, work)
                    if count:
                        evolve_square(local, local.backward, entry(local, g, row + 1), gains)
            if row < first:
                break
            i, target = row - first, window.target[row]
            exchange(gains.K, gains.Z, i, gains.precision[i] if target < 0 else 1.0, target < 0, X, E, i, width)
            if count:
                beyond[i] = _dot(E, i, i, LANES, whole) - (absorb(local, gains, i) if target < 0 else 0.0)
            if target < 0:
                if slopes.V.size:
                    slopes.V[window.noise[row]] += _dot(E, i, i, 0, LANES) + beyond[i]
                for channel in range(slopes.rows.shape[1]):
                    source, total = signal_column(window, g, row, channel), zero()
                    for c in range(0, whole, LANES):
                        total = plus(total, read(E, i, c), read(columns.u, source, c))
                    slopes.rows[row, channel] = summed(total)
            elif squash:
                answers[target, 0], E[i, 0] = -E[i, 0], 0.0
                answers[target, 1] = _dot(E, i, i, 0, LANES) + beyond[i]
            else:
                for c in range(answers.shape[1]):
                    answers[target, c] -= E[i, c]
        _tally(X, N, count, columns.P[g], slopes.C0)
        copy_corner(N, columns.N[g], p, p)
        if columns.earlier.size:
            copy_corner(X, columns.earlier[g], p, columns.earlier.shape[2])


@kernel
def _trace_group(local: Local, window: Window, g: int, V: Array, P: Array, trace: FilterOutput) -> tuple[int, int]:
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
    at, row, z = np.empty(end, np.int64), first, aligned(1, padded(p))
    for t in range(begin, end):
        rows.starts[t], at[t] = row - first, t if local.timed else entry_of_W(local, g, window.begin + t)
        while row < last and window.t[row] == t:
            load(local, window, row, z, 0)
            copy_corner(z, rows.Z[row - first :], 1, p)
            rows.y[row - first] = 0.0 if window.target[row] < 0 else np.nan
            rows.v[row - first] = V[window.noise[row]] if window.target[row] < 0 else 0.0
            row += 1
    rows.starts[end] = last - first
    starts, columns, G, W, _, inflate = local.steps
    S = np.empty((p, p))
    cholesky(P, S)
    evolution = Evolution(starts, columns, G, W, at, inflate)
    filter_roots(evolution, rows, begin, end, np.zeros(p), S, inflate, asked, trace)
    return begin, end


@kernel
def own_roots(
    local: Local, window: Window, groups: Index, V: Array, P: Array, trace: FilterOutput, total: Array
) -> None:
    """Add to each target the variance that its groups would keep even if the signals were known."""
    p, traced = sizes(local)[0], -1
    mean, root = np.empty(trace.m.shape), np.empty((len(trace.m), p * p + LANES))
    z, Z = np.zeros(p), aligned(1, padded(p))
    for g in groups:
        if traced < 0 or not alike(local, window, traced, g, V, P):
            traced, (begin, end) = g, _trace_group(local, window, g, V, P[g], trace)
            smooth_roots(trace, begin, end, mean, root)
        for row in range(window.starts[g], window.starts[g + 1]):
            if window.target[row] >= 0:
                load(local, window, row, Z, 0)
                for j in range(p):
                    z[j] += Z[0, j]
            if _ends_target(window, g, row):
                for k in range(p):
                    along = 0.0
                    for j in range(p):
                        along += z[j] * root[window.t[row], k * p + j]
                    total[window.target[row]] += along * along
                for j in range(p):
                    z[j] = 0.0


@inlined
def _ends_target(window: Window, g: int, row: int) -> bool:
    target = window.target[row]
    return target >= 0 and (row + 1 == window.starts[g + 1] or window.target[row + 1] != target)


@kernel
def own_variances(local: Local, window: Window, groups: Index, V: Array, P: Array, total: Array) -> None:
    """The same with nothing observed, as in a forecast. No variance shrinks, so the covariance form loses no digits."""
    p, traced = sizes(local)[0], -1
    gains = new_gains(window.starts, p)
    for g in groups:
        if traced < 0 or not alike(local, window, traced, g, V, P):
            traced = g
            filter_group(local, window, g, V, P[g], gains)
        since = first = window.starts[g]
        for row in range(first, window.starts[g + 1]):
            if _ends_target(window, g, row):
                for j in range(p):
                    z = Pz = 0.0
                    for i in range(since - first, row + 1 - first):
                        z, Pz = z + gains.Z[i, j], Pz + gains.K[i, j]
                    total[window.target[row]] += z * Pz
                since = row + 1


@kernel
def own_departures(
    local: Local,
    window: Window,
    groups: Index,
    V: Array,
    P: Array,
    trace: FilterOutput,
    rng: np.random.Generator,
    total: Array,
) -> None:
    """Add to each target's draws (targets, 1 + n) those of its groups given the signals, by FFBS."""
    p, n, traced, begin, end = sizes(local)[0], total.shape[1] - 1, -1, 0, 0
    paths, Z = np.empty((window.periods, p, n)), aligned(1, padded(p))
    for g in groups:
        if traced < 0 or not alike(local, window, traced, g, V, P):
            traced, (begin, end) = g, _trace_group(local, window, g, V, P[g], trace)
        if end == 0:
            continue
        draw_backwards(trace, begin, end, rng, paths)
        for row in range(window.starts[g], window.starts[g + 1]):
            target, t = window.target[row], window.t[row]
            load(local, window, row, Z, 0)
            for j in range(p if target >= 0 else 0):
                for d in range(n):
                    total[target, 1 + d] += Z[0, j] * paths[t, j, d]
