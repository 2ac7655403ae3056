"""One group's Kalman filter, given the shared signals: the steps that elimination and smoothing are made of.

With x the group's state (p,), u the signals, and z and s a row's loadings on them:

    x[t] = G x[t - 1] + N(0, W),     y = z' x[t] + s' u[t] + N(0, v)

Its gains depend on which rows the group has, but not on their values. So the covariances are filtered apart from the
means, and once for all groups that are `alike`, as those of a balanced panel are.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.lanes import LANES, aligned, in_lanes, padded, plus, read, write, zero
from dhm.statespace.kalman.covariance_filter import Evolution
from dhm.statespace.system.equations import Block
from dhm.statespace.system.flow import Flow
from dhm.statespace.system.observations import Window


class Local(NamedTuple):
    """The local block, in the forms that the kernels read."""

    F: Array  # padded to whole lanes
    W: Array  # likewise the entries of `forward.W`, one beneath another
    forward: Evolution  # W[0] is the usual one; later entries include jumps
    backward: Evolution  # of G'
    moving: Index  # the states whose row or column of G is not the identity's
    forgets: bool
    jump_starts: Index  # (groups with jumps + 1,)
    jumps: Index  # (jumps, 2): period, entry of W
    scalar: tuple[int, ...]  # not empty if there is one state. Its type then selects kernels compiled for that case
    steps: Evolution  # from each period to the next
    timed: bool = False  # `forward` and `backward` have an entry for each of a window's rows: see `entry`

    @classmethod
    def of(cls, F: Array, block: Block, forgets: bool) -> "Local":
        """Rearrange a block."""
        causes: dict[tuple[int, int], tuple[int, ...]] = {}
        for i, jump in enumerate(block.jumps):
            for key in ((group, jump.period) for group in jump.units.tolist()):
                causes[key] = (*causes.get(key, ()), i)
        entries = {cause: i for i, cause in enumerate(dict.fromkeys([(), *causes.values()]))}
        W = np.array([block.W + sum(block.jumps[i].variance for i in cause) for cause in entries])
        table = np.array([(*key, entries[causes[key]]) for key in sorted(causes)], np.int64).reshape(-1, 3)
        starts = table[:, 0].searchsorted(np.arange(table[-1, 0] + 2 if causes else 1))
        differs = np.eye(len(block.G)) != block.G
        moving = np.flatnonzero((differs | differs.T).any(axis=1))
        forward = Evolution.of(block.G[None], W)
        backward = Evolution.of(block.G.T[None], W) if moving.size else forward
        wide, scalar = (in_lanes(F), in_lanes(np.concatenate(W))), (1,) if F.shape == (1, 1) else ()
        return cls(*wide, forward, backward, moving, forgets, starts, table[:, 1:].copy(), scalar, forward)

    def within(self, flow: Flow, window: Window) -> "Local":
        """In continuous time, for one window. A group leaps from each of its rows to the next, and then to the end."""
        groups, p = window.starts.size - 1, self.forward.W.shape[1]
        until = np.insert(window.t, window.starts[1:], window.periods - 1) + window.begin
        since = np.roll(until, 1)
        since[window.starts[:-1] + np.arange(groups)] = window.begin - 1
        G, W = flow.between(since, until)
        forward, steps = Evolution.of(G, W), self.steps
        if (window.target >= 0).any():
            steps = Evolution.of(*flow.steps(window.begin, window.begin + window.periods))
        tables = {"forward": forward, "backward": Evolution.of(G.swapaxes(1, 2), W), "W": in_lanes(W.reshape(-1, p))}
        return self._replace(**tables, moving=np.arange(p), steps=steps, timed=True)  # type: ignore[arg-type]


class Gains(NamedTuple):
    """One group's filter, row by row, and scratch space. The states are padded to whole lanes."""

    Z: Array  # (rows, p): the row's loading on the group's state
    K: Array  # (rows, p): P z / Q for an observation, P z for a question
    precision: Array  # (rows,): 1 / Q, or 0 for a question
    square: Array  # (p, p): the covariance P on the way forward, and the information N on the way back
    vector: Array  # (1, p)
    work: Array  # (p, p)


@inlined
def sizes(local: Local) -> tuple[int, int]:
    """A group's states, and its channels. For one state both are constants, so the loops over them vanish."""
    return (1, 1) if len(local.scalar) else (local.forward.W.shape[1], local.F.shape[0])


@kernel
def new_gains(starts: Index, p: int) -> Gains:
    """Room for the longest group."""
    n, width = 0, padded(p)
    for g in range(starts.size - 1):
        n = max(n, starts[g + 1] - starts[g])
    return Gains(
        aligned(n, width), aligned(n, width), np.empty(n), aligned(p, width), aligned(1, width), aligned(p, width)
    )


@inlined
def copy_corner(source: Array, target: Array, rows: int, columns: int) -> None:
    """Between arrays that may be padded differently."""
    for j in range(rows):
        for k in range(columns):
            target[j, k] = source[j, k]


@inlined
def entry(local: Local, g: int, row: int) -> int:
    """Which G takes group g to one of its rows or, from just past its last, to the window's end."""
    return row + g if local.timed else 0


@inlined
def leaps(local: Local) -> bool:
    """Whether one step covers any number of periods."""
    return local.forgets or local.timed


@inlined
def entry_of_W(local: Local, g: int, period: int) -> int:
    """Which W takes group g into this period."""
    if g + 1 < local.jump_starts.size:
        for j in range(local.jump_starts[g], local.jump_starts[g + 1]):
            if local.jumps[j, 0] == period:
                return local.jumps[j, 1]
    return 0


@inlined
def load(local: Local, window: Window, row: int, Z: Array, i: int) -> None:
    """Z[i] = the row's loading on its group's state."""
    p, own = sizes(local)
    for c in range(0, p, LANES):
        total = zero()
        for channel in range(own):
            total = plus(total, window.x[row, channel], read(local.F, channel, c))
        write(Z, i, c, total)
    if window.noise[row] < 0:
        Z[i, -1 - window.noise[row]] += 1.0


@inlined
def signal_column(window: Window, g: int, row: int, c: int) -> int:
    """Where the row's shared channel c is in the vector of all signals."""
    return window.signals[window.signal_starts[g] + window.slot[row, c]] + (
        window.t[row] if c >= window.constant else 0
    )


@inlined
def same_signals(window: Window, g: int, other: int) -> bool:
    """Whether two groups list the same signals."""
    a, b = window.signal_starts[g], window.signal_starts[other]
    same = window.signal_starts[g + 1] - a == window.signal_starts[other + 1] - b
    for s in range(window.signal_starts[g + 1] - a if same else 0):
        same = same and window.signals[a + s] == window.signals[b + s]
    return same


@inlined
def same_entries(stack: Array, g: int, other: int, first: int) -> bool:
    """Whether two groups' matrices are equal, from some column on."""
    for j in range(stack.shape[1]):
        for c in range(first, stack.shape[2]):
            if stack[g, j, c] != stack[other, j, c]:
                return False
    return True


@inlined
def _has_jumps(local: Local, g: int) -> bool:
    return g + 1 < local.jump_starts.size and local.jump_starts[g] < local.jump_starts[g + 1]


@inlined
def alike(local: Local, window: Window, g: int, other: int, V: Array, P: Array) -> bool:
    """Whether two groups differ in nothing but their values and their starting means."""
    first, shift = window.starts[g], window.starts[other] - window.starts[g]
    if window.starts[other + 1] - window.starts[g + 1] != shift or _has_jumps(local, g) or _has_jumps(local, other):
        return False
    if not (same_entries(P, g, other, 0) and same_signals(window, g, other)):
        return False
    for i in range(first, window.starts[g + 1]):
        a, b = np.uint64(i), np.uint64(i + shift)
        same = window.t[a] == window.t[b] and (window.target[a] < 0) == (window.target[b] < 0)
        if window.noise[a] != window.noise[b]:
            same &= min(window.noise[a], window.noise[b]) >= 0 and V[window.noise[a]] == V[window.noise[b]]
        for c in range(window.x.shape[1]):
            same &= window.x[a, c] == window.x[b, c]
        for c in range(window.slot.shape[1]):
            same &= window.slot[a, c] == window.slot[b, c]
        if not same:
            return False
    return True


@inlined
def evolve_columns(evolution: Evolution, e: int, moving: Index, X: Array, begin: int, end: int, work: Array) -> None:
    """X = G X on some whole lanes, touching only the rows in `moving`."""
    starts, columns, G, _, _, _ = evolution
    for j in moving:
        first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
        if last - first == 2:  # as in a rotation or a trend
            second = first + np.uint64(1)
            a, b, by_a, by_b = columns[first], columns[second], G[e, first], G[e, second]
            for c in range(begin, end, LANES):
                write(work, j, c, plus(plus(zero(), by_a, read(X, a, c)), by_b, read(X, b, c)))
            continue
        for c in range(begin, end, LANES):
            total = zero()
            for k in range(first, last):
                total = plus(total, G[e, k], read(X, columns[k], c))
            write(work, j, c, total)
    for j in moving:
        for c in range(begin, end, LANES):
            write(X, j, c, read(work, j, c))


@inlined
def exchange(
    into: Array, back: Array, row: int, factor: float, observed: bool, X: Array, E: Array, i: int, width: int
) -> None:
    """E[i] = factor E[i] - into[row]' X and then, for an observation, X += back[row] E[i]'. On the first columns.

    With (Z, K) this filters columns of means, and with (K, Z) it takes their scores back.
    """
    for c in range(0, width, LANES):
        values = plus(zero(), factor, read(E, i, c))
        for j in range(X.shape[0]):
            values = plus(values, -into[row, j], read(X, j, c))
        write(E, i, c, values)
        for j in range(X.shape[0] if observed else 0):
            write(X, j, c, plus(read(X, j, c), back[row, j], values))


@inlined
def _mirror(C: Array, p: int) -> None:
    for j in range(np.uint64(p)):
        for k in range(j):
            C[k, j] = C[j, k]


@inlined
def evolve_square(local: Local, evolution: Evolution, e: int, gains: Gains) -> None:
    """square = G square G', exactly symmetric."""
    C, p = gains.square, sizes(local)[0]
    evolve_columns(evolution, e, local.moving, C, 0, p, gains.work)
    for j in range(np.uint64(p)):
        for k in range(j):
            C[j, k], C[k, j] = C[k, j], C[j, k]
    evolve_columns(evolution, e, local.moving, C, 0, p, gains.work)
    _mirror(C, p)


@inlined
def _times_square(gains: Gains, rows: Array, i: int, p: int) -> float:
    """vector = square rows[i]. Returns the product of that with rows[i]."""
    for c in range(0, p, LANES):
        total = zero()
        for j in range(p):
            total = plus(total, rows[i, j], read(gains.square, j, c))
        write(gains.vector, 0, c, total)
    product = 0.0
    for j in range(p):
        product += gains.vector[0, j] * rows[i, j]
    return product


@inlined
def filter_group(local: Local, window: Window, g: int, V: Array, start: Array, gains: Gains) -> tuple[int, float]:
    """Fill group g's gains, and leave its last covariance in `square`. Returns its count and log determinant."""
    Z, K, precision, P, Pz, _ = gains
    p, first, last = sizes(local)[0], window.starts[g], window.starts[g + 1]
    t, count, logdet, product = -1, 0, 0.0, 1.0
    copy_corner(start, P, p, p)
    for row in range(first, last + 1):
        until = window.t[row] if row < last else window.periods - 1
        while t < until:
            t = until if leaps(local) else t + 1
            if local.moving.size:
                evolve_square(local, local.forward, entry(local, g, row), gains)
            w = p * (entry(local, g, row) + entry_of_W(local, g, window.begin + t))
            for c in range(0, p, LANES):
                for j in range(p):
                    write(P, j, c, plus(read(P, j, c), 1.0, read(local.W, w + j, c)))
        if row == last:
            break
        i, observed = row - first, window.target[row] < 0
        load(local, window, row, Z, i)
        Q = _times_square(gains, Z, i, p) + V[window.noise[row] if observed else 0]
        precision[i] = 1.0 / Q if observed else 0.0
        for c in range(0, p, LANES):
            gain = plus(zero(), precision[i] if observed else 1.0, read(Pz, 0, c))
            write(K, i, c, gain)
            for j in range(p if observed else 0):
                write(P, j, c, plus(read(P, j, c), -Pz[0, j], gain))
        if observed:
            # One logarithm serves many rows.
            count, product = count + 1, product * Q
            if not 1e-30 < product < 1e30:
                logdet, product = logdet + math.log(product), 1.0
    _mirror(P, p)
    return count, logdet + math.log(product)


@inlined
def absorb(local: Local, gains: Gains, i: int) -> float:
    """Take row i into N, the information that later rows hold. Returns its diagonal entry of the inverse covariance.

    Leaves N K, from before the change, in the scratch vector.
    """
    Z, K, precision, N, NK, _ = gains
    p = sizes(local)[0]
    D = precision[i] + _times_square(gains, K, i, p)
    for c in range(0, p, LANES):
        z, nk = read(Z, i, c), read(NK, 0, c)
        for j in range(p):
            write(N, j, c, plus(plus(read(N, j, c), -Z[i, j], nk), D * Z[i, j] - NK[0, j], z))
    return D
