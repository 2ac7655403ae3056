"""The Kalman filter and the disturbance smoother for eight groups at a time, on columns of data.

With P the state's covariance before a row, z the row's loading and Q = z' P z + v, a column e of data goes

    forward:   e -= z' a,        a += P z e / Q,       a = G a between periods
    backward:  e -= (P z)' r,    r += z e / Q,         r = G' r

and then e / Q is the inverse covariance of the group's rows times that column (Durbin and Koopman, §4.5 and §6.4). The
two directions are one loop. A place with no observation has v = infinity, so it changes nothing, and ends with minus
the column's smoothed signal there.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.vectors import (
    COLUMNS,
    DOUBLES,
    TILE,
    across_columns,
    as_tile,
    blank_tile,
    by_column,
    filled,
    if_less,
    load,
    load_columns,
    load_tile,
    store,
    total,
)
from dhm.statespace.nested.tiles import EMPTY, Tiles
from dhm.statespace.system.equations import Block

FORWARD, BACKWARD, STAY = range(3)
PRECISION, OWN, EXPLAINED, BEYOND = range(4)


class LocalStates(NamedTuple):
    """The local block. States that last for one row only come last, and count as part of the row's noise."""

    order: Index  # where each is in the block
    lasting: int
    F: Array
    W: Array
    C0: Array
    starts: Index  # (3, lasting + 1): G, G' and the identity, by their rows' nonzeros
    columns: Index
    G: Array
    pairs: Index  # (n, 2): the nonzeros of the lasting states' W

    @classmethod
    def of(cls, F: Array, block: Block, layers: int) -> "LocalStates":
        """Rearrange a block."""
        tied = (block.G != 0) | ((block.W != 0) & ~np.eye(len(block.W), dtype=bool))
        lasts = tied.any(axis=0) | tied.any(axis=1) | (layers > 1)
        order, p = np.argsort(~lasts, kind="stable"), int(lasts.sum())
        G, W, C0 = (M.take(order, 0).take(order, 1) for M in (block.G, block.W, block.C0))
        stacked = np.concatenate([G[:p, :p], G[:p, :p].T, np.eye(p)])
        rows, columns = stacked.nonzero()
        starts = rows.searchsorted(np.arange(p + 1) + p * np.arange(3)[:, None]).astype(np.uint64)
        pairs = np.argwhere(W[:p, :p]).copy()
        return cls(order, p, F.take(order, 1), W, C0, starts, columns.copy(), stacked[rows, columns], pairs)


class Work(NamedTuple):
    """Room for one octet. A first axis of two is the direction."""

    period: Index  # (steps,)
    moves: Index  # (2, steps): which matrix takes a state to each step
    into: Array  # (2, steps, p, 8): G' z and G P z, which read a prediction off the last step's state
    back: Array  # (2, steps, states, 8): P z and z
    row: Array  # (4, steps, 8): 1 / Q, z' P z, (P z)' N P z, and the squares of the columns that alike octets share
    square: Array  # (2, p, p, 8): P or N, and scratch
    X: Array  # (2, p, tile): a or r, before and after a step
    E: Array  # (steps, tile)
    vector: Array  # (p + 1, 8)

    @classmethod
    def of(cls, local: LocalStates, tiles: Tiles) -> "Work":
        """Axes of states are padded to whole tiles, and no vector straddles two cache lines."""
        n, p = tiles.x.shape[2], local.lasting
        (period, layer), wide, widest = np.divmod(np.arange(n), tiles.layers), in_tiles(p), in_tiles(len(local.W))
        moves = np.array([np.where(layer, STAY, FORWARD), np.where(layer + 1 < tiles.layers, STAY, BACKWARD)])
        shapes = (2, n, p), (2, n, widest), (4, n), (2, p, wide), (2, p, COLUMNS), (n, COLUMNS), (wide + 1,)
        room = np.zeros(DOUBLES * (1 + sum(map(math.prod, shapes))))
        start, parts = -room.ctypes.data // 8 % DOUBLES, []
        for shape in shapes:
            parts.append(room[start : (start := start + DOUBLES * math.prod(shape))].reshape(*shape, DOUBLES))
        into, back, row, square, X, E, vector = parts
        return cls(period, moves, into, back, row, square, X.reshape(2, p, TILE), E.reshape(n, TILE), vector)


class SweepSums(NamedTuple):
    """What a sweep adds to. Those that are not wanted are empty."""

    totals: Array  # the rows seen, their log determinant, and the questions whose variance lost its digits
    H: Array  # (cells, coordinates, columns): the lower triangle of the information
    W: Array  # (states, states, 8): this and the next two are twice the log-likelihood's slopes
    first: Array  # (p, p, 8): in the covariance of the first period's state
    V: Array
    answers: Array  # (targets, 2): means and variances


def in_tiles(count: int) -> int:
    """The least number of columns, in whole tiles, that holds these."""
    return -(-count // COLUMNS) * COLUMNS


@inlined
def _evolve(local: LocalStates, which: int, noise: float, square: Array) -> None:
    """square[0] = G square[0] G' + noise W, exactly symmetric."""
    for j in range(local.lasting):
        for c in range(0, local.lasting, COLUMNS):
            tile = blank_tile()
            for k in range(local.starts[which, j], local.starts[which, j + 1]):
                tile = tile + local.G[k] * load_tile(square, (0, local.columns[k], c, 0))
            store(square, (1, j, c, 0), tile)
    for j in range(local.lasting):
        for i in range(j + 1):
            value = filled(square, noise * local.W[j, i])
            for k in range(local.starts[which, j], local.starts[which, j + 1]):
                value = value + local.G[k] * load(square, (1, i, local.columns[k], 0))
            store(square, (0, i, j, 0), value)
            store(square, (0, j, i, 0), value)


@inlined
def _form(p: int, square: Array, back: Array, side: int, i: int, vector: Array, into: int, row: Array) -> None:
    """With b = back[side, i]: vector = square b, and row[into, i] = b' vector."""
    for c in range(0, p, COLUMNS):
        tile = blank_tile()
        for j in range(p):
            tile = tile + load(back, (side, i, j, 0)) * load_tile(square, (0, j, c, 0))
        store(vector, (c, 0), tile)
    value = filled(row, 0.0)
    for j in range(p):
        value = value + load(back, (side, i, j, 0)) * load(vector, (j, 0))
    store(row, (into, i, 0), value)


@inlined
def _gains(local: LocalStates, tiles: Tiles, o: int, V: Array, work: Work) -> tuple[int, float]:
    """Filter the covariances. Returns the number of observations, and the sum of their log Q."""
    p, back, row, P, vector = local.lasting, work.back, work.row, work.square, work.vector
    count, logdet, product, spare = 0, 0.0, filled(row, 1.0), len(vector) - 1
    for j in range(p):
        for k in range(P.shape[2]):
            store(P, (0, j, k, 0), filled(P, local.C0[j, k] if k < p else 0.0))
    for i in range(row.shape[1]):
        if work.moves[FORWARD, i] != STAY:
            _evolve(local, FORWARD, 1.0, P)
        passing = filled(row, 0.0)
        for j in range(len(local.W)):
            z = filled(row, 0.0)
            for c in range(len(local.F)):
                z = z + local.F[c, j] * load(tiles.x, (tiles.own[c], o, i, 0))
            store(back, (BACKWARD, i, j, 0), z)
            passing = passing + (0.0 if j < p else local.W[j, j]) * z * z
        _form(p, P, back, BACKWARD, i, vector, OWN, row)
        for lane in range(DOUBLES):
            seen = tiles.code[o, i, lane] >= 0
            vector[spare, lane], count = V[tiles.code[o, i, lane]] if seen else math.inf, count + seen
        own, v = load(row, (OWN, i, 0)) + passing, load(vector, (spare, 0))
        precision, product = 1.0 / (own + v), product * if_less(v, math.inf, own + v, 1.0)
        store(row, (OWN, i, 0), own)
        store(row, (PRECISION, i, 0), precision)
        store(row, (BEYOND, i, 0), filled(row, 0.0))
        # One logarithm serves many rows.
        if total(if_less(product, 1e30, 0.0, 1.0) + if_less(1e-30, product, 0.0, 1.0)) or i + 1 == row.shape[1]:
            store(vector, (spare, 0), product)
            product = filled(row, 1.0)
            for lane in range(DOUBLES):
                logdet += math.log(vector[spare, lane])
        for j in range(p):
            store(back, (FORWARD, i, j, 0), load(vector, (j, 0)))
            gain = load(vector, (j, 0)) * precision
            for c in range(0, p, COLUMNS):
                store(P, (0, j, c, 0), load_tile(P, (0, j, c, 0)) - gain * load_tile(vector, (c, 0)))
        for side in range(2):
            which = STAY if work.moves[side, i] == STAY else 1 - side
            for j in range(p):
                value = filled(row, 0.0)
                for k in range(local.starts[which, j], local.starts[which, j + 1]):
                    value = value + local.G[k] * load(back, (1 - side, i, local.columns[k], 0))
                store(work.into, (side, i, j, 0), value)
    return count, logdet


@inlined
def _information(local: LocalStates, work: Work, count: int, sums: SweepSums) -> None:
    """Go back for N, what later rows say of the state. Its share of the slopes is counted for `count` octets."""
    p, back, row, N, vector = local.lasting, work.back, work.row, work.square, work.vector
    for j in range(p):
        for c in range(0, p, COLUMNS):
            store(N, (0, j, c, 0), blank_tile())
    for i in range(row.shape[1] - 1, -1, -1):
        if work.moves[BACKWARD, i] != STAY:
            _evolve(local, BACKWARD, 0.0, N)
        _form(p, N, back, FORWARD, i, vector, EXPLAINED, row)
        precision = load(row, (PRECISION, i, 0))
        half = 0.5 * precision * (1.0 + precision * load(row, (EXPLAINED, i, 0)))
        for j in range(p):
            store(vector, (j, 0), half * load(back, (BACKWARD, i, j, 0)) - precision * load(vector, (j, 0)))
        for j in range(p):
            z, other = load(back, (BACKWARD, i, j, 0)), load(vector, (j, 0))
            for c in range(0, p, COLUMNS):
                tile = load_tile(N, (0, j, c, 0)) + z * load_tile(vector, (c, 0))
                store(N, (0, j, c, 0), tile + other * load_tile(back, (BACKWARD, i, c, 0)))
        for n in range(len(local.pairs) if sums.V.size and work.moves[FORWARD, i] != STAY else 0):
            j, k = local.pairs[n, 0], local.pairs[n, 1]
            store(sums.W, (j, k, 0), load(sums.W, (j, k, 0)) - count * load(N, (0, j, k, 0)))
    for j in range(p if sums.V.size else 0):
        for k in range(p):
            store(sums.first, (j, k, 0), load(sums.first, (j, k, 0)) - count * load(N, (0, j, k, 0)))


@inlined
def _pass(local: LocalStates, work: Work, side: int, first: int, weight: float, sums: SweepSums) -> None:
    """Take the columns in E through the steps from `first` on, in one direction."""
    p, X, E, last, now = local.lasting, work.X, work.E, len(work.E) - 1, 0
    predicted, tally = blank_tile(), side == BACKWARD and sums.V.size > 0
    for j in range(p):
        store(X, (now, j, 0), predicted)
    for step in range(first, last + 1):
        i = step if side == FORWARD else last + first - step
        following, which = min(i + 1, last) if side == FORWARD else max(i - 1, 0), work.moves[side, i]
        error = load_tile(E, (i, 0)) - predicted
        store(E, (i, 0), error)
        error, predicted = error * load(work.row, (PRECISION, i, 0)), blank_tile()
        for j in range(p):
            tile = blank_tile()
            for k in range(local.starts[which, j], local.starts[which, j + 1]):
                tile = tile + local.G[k] * load_tile(X, (now, local.columns[k], 0))
            tile = tile + load(work.back, (side, i, j, 0)) * error
            store(X, (1 - now, j, 0), tile)
            predicted = predicted + load(work.into, (side, following, j, 0)) * tile
        now = 1 - now
        for n in range(len(local.pairs) if tally and work.moves[FORWARD, i] != STAY else 0):
            j, k = local.pairs[n, 0], local.pairs[n, 1]
            products = across_columns(load_tile(X, (now, j, 0)) * load_tile(X, (now, k, 0)))
            store(sums.W, (j, k, 0), load(sums.W, (j, k, 0)) + weight * products)
    for j in range(p if tally else 0):
        for k in range(p):
            products = across_columns(load_tile(X, (now, j, 0)) * load_tile(X, (now, k, 0)))
            store(sums.first, (j, k, 0), load(sums.first, (j, k, 0)) + weight * products)


@inlined
def _finish(local: LocalStates, tiles: Tiles, o: int, work: Work, sums: SweepSums) -> None:
    """Each row's answer, or its share of the slopes, from a tile whose first column is the mean."""
    row, E, vector = work.row, work.E, work.vector
    for i in range(len(E)):
        mean, precision = load(E, (i, 0)), load(row, (PRECISION, i, 0))
        store(E, (i, 0), filled(E, 0.0))
        shared = across_columns(load_tile(E, (i, 0)) * load_tile(E, (i, 0))) + load(row, (BEYOND, i, 0))
        slope = precision * (precision * (mean * mean + shared - load(row, (EXPLAINED, i, 0))) - 1.0)
        store(vector, (0, 0), slope if sums.V.size else shared)
        store(E, (i, 0), mean)
        for lane in range(DOUBLES):
            code = tiles.code[o, i, lane]
            if code >= 0 and sums.V.size:
                sums.V[code] += vector[0, lane]
            elif code < EMPTY:
                variance = row[OWN, i, lane] - row[EXPLAINED, i, lane] + vector[0, lane]
                sums.answers[EMPTY - 1 - code, 0], sums.answers[EMPTY - 1 - code, 1] = -E[i, lane], variance
                sums.totals[2] += not variance >= 1e-4 * row[OWN, i, lane]
        for j in range(local.lasting, len(sums.W)):
            z = load(work.back, (BACKWARD, i, j, 0))
            store(sums.W, (j, j, 0), load(sums.W, (j, j, 0)) + z * z * slope)


@kernel
def sweep(
    local: LocalStates,
    tiles: Tiles,
    begin: int,
    end: int,
    V: Array,
    U: Array,
    lower: Index,
    work: Work,
    sums: SweepSums,
) -> None:
    """Pass some columns U (cells, coordinates, columns) through some octets, as if they were data.

    If there is an H to fill, all cells have one U: the identity, but for the responses' own columns. If not, U holds a
    cell's posterior mean, and then a root of its covariance. `lower` says whether each U is triangular.
    """
    x, inputs, constant, E, row = tiles.x, tiles.inputs, tiles.constant, work.E, work.row
    smoothing, moving, o = sums.H.size == 0, inputs.size - constant, begin
    own = (tiles.responses + COLUMNS - 1) // COLUMNS
    common = U.shape[2] // COLUMNS - own
    while o < end:
        count, cell = 1, tiles.cell[o] - tiles.cell[begin]
        while o + count < end and tiles.alike[o + count]:
            count += 1
        seen, logdet = _gains(local, tiles, o, V, work)
        sums.totals[0] += count * seen
        sums.totals[1] += count * logdet
        if smoothing:
            _information(local, work, count, sums)
        # Octets that are alike differ only in the tiles that hold responses. The others come first, and are done once.
        for task in range(-common, count * own):
            at, weight = o + max(task, 0) // own, 1.0 * count if task < 0 else 1.0
            c, u = COLUMNS * (own + common + task if task < 0 else task % own), cell if smoothing else 0
            first = (c - constant) // moving * tiles.layers if lower[u] and c > constant else 0
            least = min(c, constant) if lower[u] else 0
            for i in range(0 if smoothing else first, len(E)):
                tile = blank_tile()
                for k in range(least, inputs.size if i >= first else 0):
                    j = k + work.period[i] * moving * (k >= constant)
                    tile = tile + load(x, (inputs[k], at, i, 0)) * as_tile(U, (u, j, c))
                store(E, (i, 0), tile)
            for side in range(2):
                _pass(local, work, side, 0 if smoothing and side == BACKWARD else first, weight, sums)
            if smoothing and task >= 0:
                _finish(local, tiles, at, work, sums)
                continue
            for i in range(0 if smoothing else first, len(E)):
                tile = load_tile(E, (i, 0))
                if smoothing:
                    store(row, (BEYOND, i, 0), load(row, (BEYOND, i, 0)) + across_columns(tile * tile))
                for k in range(least, 0 if smoothing else inputs.size):
                    j = k + work.period[i] * moving * (k >= constant)
                    factor = weight * load(row, (PRECISION, i, 0)) * load(x, (inputs[k], at, i, 0))
                    store(sums.H, (cell, j, c), load_columns(sums.H, (cell, j, c)) + by_column(factor * tile))
        o += count
