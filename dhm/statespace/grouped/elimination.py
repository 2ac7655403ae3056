"""Eliminating the groups: what each one's data say about the shared signals.

Given the signals u and a shift d in its starting state, a group is a small Kalman filter whose gains depend on neither.
Its log-likelihood is then a quadratic in (d, u). The smoother's backward recursion yields that quadratic in
O(rows x signals x p), without forming the group's covariance matrix. Groups that are alike share all but its linear
part, which takes O(rows x p).
"""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.lanes import LANES, aligned, padded, plus, read, write, zero
from dhm.statespace.grouped.filter import (
    Gains,
    Local,
    absorb,
    alike,
    copy_corner,
    entry,
    evolve_columns,
    evolve_square,
    filter_group,
    leaps,
    new_gains,
    same_signals,
    signal_column,
    sizes,
)
from dhm.statespace.kalman.covariance_filter import Evolution, evolve_mean
from dhm.statespace.system.observations import Window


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


class Quadratic(NamedTuple):
    """The information on one list of signals, and room to work. Its columns are d, then those of `_own_columns`."""

    H: Array  # (columns, columns)
    where: Index  # (columns,): the place of each among all the signals
    X: Array  # (p, columns): the derivative of a group's mean by them
    work: Array
    h: Array  # (1, columns)
    at: Index  # (shared channels,): one row's columns
    w: Array  # (rows, p): D z - N K
    D: Array  # (rows,): the diagonal of the inverse covariance


@inlined
def _evolve(local: Local, evolution: Evolution, e: int, gap: int, x: Array, spare: Array) -> None:
    """Move a mean or a score over some periods."""
    for _ in range(0 if local.moving.size == 0 else min(gap, 1) if leaps(local) else gap):
        evolve_mean(evolution.starts, evolution.columns, evolution.G, e, x, spare)
        for j in range(sizes(local)[0]):
            x[j] = spare[j]


@inlined
def _linear_part(
    local: Local, window: Window, g: int, gains: Gains, u: Array, kept: Elimination, errors: Array, score: Array
) -> float:
    """Move group g's mean to the end, and add its scores of d and of the signals. Returns its sum of squares."""
    (p, own), first, last, m, r = sizes(local), window.starts[g], window.starts[g + 1], kept.m[g], kept.r[g]
    Z, K, precision, _, vector, _ = gains
    t, squares = -1, 0.0
    for row in range(first, last):
        _evolve(local, local.forward, entry(local, g, row), window.t[row] - t, m, vector[0])
        t, i, error = window.t[row], row - first, window.y[row]
        if window.target[row] < 0:
            for c in range(window.slot.shape[1]):
                error -= window.x[row, own + c] * u[signal_column(window, g, row, c)]
            for j in range(p):
                error -= m[j] * Z[i, j]
            for j in range(p):
                m[j] += K[i, j] * error
            errors[i] = error * precision[i]
            squares += error * errors[i]
    _evolve(local, local.forward, entry(local, g, last), window.periods - 1 - t, m, vector[0])
    for j in range(p):
        r[j] = 0.0
    for row in range(last - 1, first - 1, -1):
        _evolve(local, local.backward, entry(local, g, row + 1), t - window.t[row], r, vector[0])
        t, i = window.t[row], row - first
        if window.target[row] < 0:
            value = errors[i]
            for j in range(p):
                value -= K[i, j] * r[j]
            for j in range(p):
                r[j] += value * Z[i, j]
            for c in range(window.slot.shape[1]):
                score[signal_column(window, g, row, c)] += window.x[row, own + c] * value
    _evolve(local, local.backward, entry(local, g, first), t + 1, r, vector[0])
    return squares


@inlined
def _backward(local: Local, window: Window, g: int, gains: Gains, own: Quadratic) -> None:
    """The smoother's recursion for the information. It fills w and D, and leaves that on d in `square`."""
    p, first, t = sizes(local)[0], window.starts[g], window.periods - 1
    for c in range(0, p, LANES):
        for j in range(p):
            write(gains.square, j, c, zero())
    for row in range(window.starts[g + 1] - 1, first - 2, -1):
        until = window.t[row] if row >= first else -1
        while t > until and local.moving.size:
            t = until if leaps(local) else t - 1
            evolve_square(local, local.backward, entry(local, g, row + 1), gains)
        i = row - first
        if row >= first and window.target[row] < 0:
            own.D[i] = absorb(local, gains, i)
            for c in range(0, p, LANES):
                write(own.w, i, c, plus(plus(zero(), -1.0, read(gains.vector, 0, c)), own.D[i], read(gains.Z, i, c)))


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
def _flush(own: Quadratic, p: int, width: int, H: Array) -> None:
    for a in range(p, width):
        for b in range(p, width):
            if own.H[a, b] != 0.0:
                H[own.where[a], own.where[b]] += own.H[a, b]
                own.H[a, b] = 0.0


@inlined
def _sweep(gains: Gains, own: Quadratic, p: int, i: int, begin: int, end: int) -> None:
    """h = w' X, and then X = (I - K z') X, on some whole lanes."""
    X = own.X
    for c in range(begin, end, LANES):
        seen, weighted = zero(), zero()
        for j in range(p):
            values = read(X, j, c)
            seen, weighted = plus(seen, gains.Z[i, j], values), plus(weighted, own.w[i, j], values)
        write(own.h, 0, c, weighted)
        for j in range(p):
            write(X, j, c, plus(read(X, j, c), -gains.K[i, j], seen))


@inlined
def _add_multiple(own: Quadratic, row: int, weight: float, begin: int, end: int) -> None:
    for c in range(begin, end, LANES):
        write(own.H, row, c, plus(read(own.H, row, c), weight, read(own.h, 0, c)))


@inlined
def _quadratic_part(
    local: Local, window: Window, g: int, gains: Gains, own: Quadratic, width: int, count: int, cross: Array
) -> None:
    """Add the information of `count` groups like g, and leave the derivatives of its last mean in X."""
    (p, channels), shared, first, last = sizes(local), window.slot.shape[1], window.starts[g], window.starts[g + 1]
    X, at, fixed = own.X, own.at, p + window.constants[g]
    stride = window.signal_starts[g + 1] - window.signal_starts[g] - window.constants[g]
    for j in range(p):
        for c in range(0, width, LANES):
            write(X, j, c, zero())
        X[j, j] = 1.0
    # Later periods' columns are still zero. A group that forgets has only its fixed columns, up to `early`, and the
    # current period's, from `since`.
    t, early = -1, padded(fixed) if local.forgets else 0
    since = early
    for row in range(first, last + 1):
        until = window.t[row] if row < last else window.periods - 1
        while t < until and local.moving.size:
            evolve_columns(
                local.forward, entry(local, g, row), local.moving, X, since, fixed + (t + 1) * stride, own.work
            )
            t = until if leaps(local) else t + 1
            if local.forgets:
                evolve_columns(local.forward, entry(local, g, row), local.moving, X, 0, early, own.work)
                since = max(early, (fixed + t * stride) // LANES * LANES)
        if row == last or window.target[row] >= 0:
            continue
        i, live = row - first, fixed + (until + 1) * stride if p else 0
        _sweep(gains, own, p, i, 0, early)
        _sweep(gains, own, p, i, since, live)
        for c in range(shared):
            at[c] = p + window.slot[row, c] + (until * stride if c >= window.constant else 0)
        for c in range(shared):
            x, column = window.x[row, channels + c], at[c]
            _add_multiple(own, column, count * x, 0, early)
            _add_multiple(own, column, count * x, since, live)
            for j in range(p):
                X[j, column] -= x * gains.K[i, j]
            for j in range(p if cross.size else 0):
                cross[g, j, own.where[column]] += x * own.h[0, j]
            for other in range(shared):
                own.H[column, at[other]] += 0.5 * count * own.D[i] * x * window.x[row, channels + other]


@inlined
def _keep(window: Window, g: int, model: int, gains: Gains, own: Quadratic, width: int, kept: Elimination) -> None:
    """Store for group g what was worked out for `model`, which is itself or is like it."""
    p, first, rows = kept.m.shape[1], window.starts[g], window.starts[g + 1] - window.starts[g]
    copy_corner(kept.P[model], kept.P[g], p, p)
    copy_corner(gains.square, kept.N[g], p, p)
    if kept.cross.size and g != model:
        copy_corner(kept.cross[model], kept.cross[g], p, kept.cross.shape[2])
    for j in range(p if kept.by_start.size else 0):
        for c in range(p):
            kept.by_start[g, j, c] = own.X[j, c]
        for c in range(p, width if rows else p):
            kept.by_signal[g, j, own.where[c]] = own.X[j, c]
    for i in range(rows if kept.precision.size else 0):
        kept.precision[first + i] = gains.precision[i]
        for j in range(p):
            kept.Z[first + i, j], kept.K[first + i, j] = gains.Z[i, j], gains.K[i, j]


@kernel
def eliminate(
    local: Local, window: Window, groups: Index, V: Array, u: Array, kept: Elimination
) -> tuple[Array, Array, Array]:
    """The signals' information matrix (as H, to be added to its transpose), their score, and the likelihood at u."""
    p = most = sizes(local)[0]
    for g in groups:
        count, fixed = window.signal_starts[g + 1] - window.signal_starts[g], window.constants[g]
        most = max(most, p + fixed + (count - fixed) * window.periods)
    gains, most = new_gains(window.starts, p), padded(most)
    rows, at = gains.precision.size, np.empty(window.slot.shape[1], np.int64)
    X, work, h, w = aligned(p, most), aligned(p, most), aligned(1, most), aligned(rows, padded(p))
    own, errors = (
        Quadratic(aligned(most, most), np.empty(most, np.int64), X, work, h, at, w, np.empty(rows)),
        np.empty(rows),
    )
    H, score, sums = np.zeros((u.size, u.size)), np.zeros(u.size), np.zeros(3)
    listed, width, end = -1, p, 0
    while end < groups.size:
        g, begin, end = groups[end], end, end + 1
        while end < groups.size and alike(local, window, g, groups[end], V, kept.P):
            end += 1
        if window.starts[g + 1] > window.starts[g] and (listed < 0 or not same_signals(window, g, listed)):
            _flush(own, p, width, H)
            listed, width = g, _own_columns(window, g, p, own.where)
        count, logdet = filter_group(local, window, g, V, kept.P[g], gains)
        copy_corner(gains.square, kept.P[g], p, p)
        _backward(local, window, g, gains, own)
        _quadratic_part(local, window, g, gains, own, width, end - begin, kept.cross)
        for i in range(begin, end):
            sums[0] += count
            sums[1] += logdet
            sums[2] += _linear_part(local, window, groups[i], gains, u, kept, errors, score)
            _keep(window, groups[i], g, gains, own, width, kept)
    _flush(own, p, width, H)
    return H, score, sums
