"""A bank's inner loops, in single precision with the K settings last, which run `SINGLES` at a time.

For each series and setting, with m its (B, 2) state: m <- G m, e = z - F' m, and m <- m + A e. Three things depart from
the Kalman filter. An error is cut to `bound` of its sds. If `run` errors in a row are cut on one side, the level jumps
by the least that was cut off. And a gap adds variance to the level alone, where the filter would change every gain.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.ensemble.auto.banks.schedule import Due
from dhm.runtime.jit import Array, Index, kernel
from dhm.runtime.vectors import SINGLES, filled, if_less, load, root, store, total

# The rows of a series' running statistics: its noise's variance, recent and lasting; the least excess in the current
# run of cut errors, and that run's length; and its mean absolute one-step error.
RECENT, LASTING, EXCESS, RUN, ERROR = range(5)
LASTING_SHARE, LEAST_RATE, MOST_SQUARE = 0.3, 0.004, 6.0
LEADS = 4  # are forecast together, from one reading of the state


@kernel
def filter_means(
    Z: Array,
    m: Array,
    running: Array,
    counts: Index,
    gaps: Index,
    G: Array,
    A: Array,
    Q: Array,
    robust: Array,
    rate: float,
) -> None:
    """Take in values Z, (series, periods). `rate` is the weight of a new one in the mean absolute error."""
    B, _, K = G.shape
    for i in range(Z.shape[0]):
        for t in range(Z.shape[1]):
            z, n = Z[i, t], counts[i]
            if n == 0 and z != z:
                continue
            # While the scale is hardly known, the bounds are loose.
            age, slack, slow = min(n, len(Q) - 1), 1 + 8 / (n * n + 1e-3), max(1 / (n + 2), LEAST_RATE) * (n > 0)
            for k in range(0, K, SINGLES):
                error = filled(m, z)
                for b in range(B):
                    x0, x1 = load(m, (i, b, 0, k)), load(m, (i, b, 1, k))
                    first = load(G, (b, 0, k)) * x0 + load(G, (b, 1, k)) * x1
                    store(m, (i, b, 0, k), first)
                    store(m, (i, b, 1, k), load(G, (b, 2, k)) * x0 + load(G, (b, 3, k)) * x1)
                    error = error - first
                if z != z:
                    continue
                recent, lasting = load(running, (i, RECENT, k)), load(running, (i, LASTING, k))
                missed, scale = load(robust, (3, k)) * gaps[i], recent + LASTING_SHARE * (lasting - recent)
                q, size = load(Q, (age, k)) + missed, if_less(error, 0, 0 - error, error)
                square, most, fast = (
                    error * error / q,
                    MOST_SQUARE * slack * scale,
                    load(robust, (2, k)) * (1.0 * (n > 0)),
                )
                square, mean_error = if_less(square, most, square, most) + 1e-16, load(running, (i, ERROR, k))
                store(running, (i, RECENT, k), recent + if_less(fast, slow, slow, fast) * (square - recent))
                store(running, (i, LASTING, k), lasting + slow * (square - lasting))
                store(running, (i, ERROR, k), mean_error + rate * (size + 1e-20 - mean_error))
                bound = load(robust, (0, k)) * slack * root(q * scale)
                cut = if_less(size, bound, error, if_less(error, 0, 0 - bound, bound))
                excess, before = error - cut, load(running, (i, EXCESS, k))
                run = if_less(0, excess * before, load(running, (i, RUN, k)) + 1, 1)
                least = if_less(1, run, if_less(before * before, excess * excess, before, excess), excess)
                jump, step = if_less(run, load(robust, (1, k)), 0, least), cut * load(Q, (age, k)) / q
                store(running, (i, EXCESS, k), least - jump)
                store(running, (i, RUN, k), run)
                store(m, (i, 0, 0, k), load(m, (i, 0, 0, k)) + jump + (cut - step))
                for b in range(B):
                    for j in range(2):
                        # The small constant keeps states that only decay clear of subnormal numbers, which are slow.
                        store(m, (i, b, j, k), load(m, (i, b, j, k)) + 1e-20 + load(A, (age, b, j, k)) * step)
            counts[i], gaps[i] = (n, gaps[i] + 1) if z != z else (n + 1, 0)


class Reach(NamedTuple):
    """F' G^h, for a whole number of `LEADS`."""

    leads: int
    each: Array  # (leads or more, B, 2, K)
    same: Index  # (B,): whether all the settings have one G there, as they do for a harmonic
    common: Array  # (B, 2, leads or more): the first setting's


def forecasts(m: Array, reach: Reach) -> Array:
    """F' G^h m, (series, leads, K)."""
    _forecasts(m, *reach[1:], found := np.empty((len(m), reach.leads, m.shape[3]), np.float32))
    return found


@kernel
def _forecasts(m: Array, each: Array, same: Index, common: Array, found: Array) -> None:
    last = found.shape[1] - 1
    for i in range(len(m)):
        for k in range(0, m.shape[3], SINGLES):
            for h in range(0, last + 1, LEADS):
                f0 = f1 = f2 = f3 = filled(m, 0)
                for b in range(m.shape[1]):
                    for j in range(2):
                        x = load(m, (i, b, j, k))
                        if same[b]:
                            f0, f1 = f0 + x * common[b, j, h], f1 + x * common[b, j, h + 1]
                            f2, f3 = f2 + x * common[b, j, h + 2], f3 + x * common[b, j, h + 3]
                        else:
                            f0, f1 = f0 + x * load(each, (h, b, j, k)), f1 + x * load(each, (h + 1, b, j, k))
                            f2, f3 = f2 + x * load(each, (h + 2, b, j, k)), f3 + x * load(each, (h + 3, b, j, k))
                # Leads that are only padding are written first, and then written over.
                store(found, (i, min(h + 3, last), k), f3)
                store(found, (i, min(h + 2, last), k), f2)
                store(found, (i, min(h + 1, last), k), f1)
                store(found, (i, h, k), f0)


@kernel
def add_losses(
    Z: Array, kept: Array, means: Array, slot: Index, lead: Index, column: Index, loss: Array, count: Array
) -> None:
    """The absolute errors of the kept forecasts, (series, slots, leads, K), that are due. `means` is NaN for none."""
    for i in range(len(Z)):
        for d in range(slot.size):
            z = Z[i, column[d]]
            if z == z and not np.isnan(means[i, slot[d], lead[d]]):
                count[i] += 1
                for k in range(0, loss.shape[1], SINGLES):
                    error = z - load(kept, (i, slot[d], lead[d], k))
                    store(loss, (i, k), load(loss, (i, k)) + if_less(error, 0, 0 - error, error))


@kernel
def stack_rows(Z: Array, kept: Array, naive: Array, means: Array, sds: Array, due: Due, some: Index, X: Array) -> int:
    """Fill X with the stack's regressors and then its response, for some series. Returns the number of rows.

    Each is weighted as for least absolute errors, with a bound on what one value can do.
    """
    K, n = kept.shape[3], 0
    for at in range(some.size):
        for d in range(due.slot.size):
            i, slot, lead = some[at], due.slot[d], due.lead[d]
            mean, unit, square = means[i, slot, lead], 1 / sds[i, slot, lead], filled(X, 0)
            error = (Z[i, due.column[d]] - mean) * unit
            if error == error:
                for k in range(0, K, SINGLES):
                    departure = (load(kept, (i, slot, lead, k)) - mean) * unit
                    square = square + departure * departure
                weight = 1 / math.sqrt(max(abs(error), 0.7) * max(total(square) / K, 1.0))
                for k in range(0, K, SINGLES):
                    store(X, (n, k), (load(kept, (i, slot, lead, k)) - mean) * (unit * weight))
                for k in range(naive.shape[3]):
                    X[n, K + k] = naive[i, slot, lead, k] * weight
                X[n, K + naive.shape[3]], n = error * weight, n + 1
    return n


@kernel
def mixed(
    f: Array,
    weights: Array,
    near: Array,
    nearness: Array,
    stack: Array,
    scaled: Array,
    sds: Array,
    row: Index,
    found: Array,
) -> None:
    """Fill (series, leads, 3): the settings' weighted mean; its sd, with their disagreement; the stack's correction.

    The mean at a lead is under the weights `near` by that lead's `nearness`. `scaled` is the weights times the scales.
    """
    K = f.shape[2]
    for i in range(f.shape[0]):
        for h in range(f.shape[1]):
            means = sd = square = stacked = filled(f, 0)
            for k in range(0, K, SINGLES):
                far = load(weights, (i, k))
                means = means + (far + nearness[h] * (load(near, (i, k)) - far)) * load(f, (i, h, k))
            mean = total(means)
            for k in range(0, K, SINGLES):
                departure = load(f, (i, h, k)) - mean
                square = square + load(weights, (i, k)) * departure * departure
                sd = sd + load(scaled, (i, k)) * load(sds, (row[i], h, k))
                stacked = stacked + load(stack, (k,)) * departure
            width = total(sd)
            found[i, h, 0], found[i, h, 2] = mean, total(stacked)
            found[i, h, 1] = max(math.sqrt(width * width + total(square)), 1e-9)
