"""The part of a bank's Kalman filters that does not depend on the data, and so is shared by all series.

After n values: R = G C G' + W, Q = F' R F + 1, the gain is A = R F / Q, and C = R - A A' Q. The gain is held once it
has had time to settle. With psi[j] = F' G^j A, the variance of a forecast h leads on is Q (1 + psi[1]^2 + ... +
psi[h-1]^2), which is exact once it has.
"""

from typing import Any

import numpy as np

from dhm.ensemble.auto.banks.recursions import LEADS, Reach, forecasts
from dhm.ensemble.auto.banks.settings import BankSettings
from dhm.runtime.jit import Array, Index, inlined, kernel
from dhm.runtime.lazy import lazy
from dhm.runtime.vectors import DOUBLES, filled, load, store

CYCLES_TO_SETTLE, LEAST_STEPS, MOST_STEPS = 8, 256, 1400
# A young series' forecast is at most this many times as wide as a settled one's. Most settings' priors are wider.
MOST_INFLATION = 3.0


def _gains(G: Array, W: Array, C0: Array, steps: int) -> tuple[Array, Array]:
    """A (steps, B, 2, K) and Q (steps, K)."""
    (B, _, K), every = G.shape, np.arange(len(G))
    A, Q = np.empty((steps, B, 2, K), np.float32), np.empty((steps, K), np.float32)
    for k in range(0, K, DOUBLES):
        at, R, RF = slice(k, k + DOUBLES), np.zeros((B * (B + 1) // 2, 4, DOUBLES)), np.zeros((3, B, 2, DOUBLES))
        R[every * (every + 3) // 2] = C0[:, :, at]
        _riccati(G[:, :, at].copy(), W[:, :, at].copy(), R, RF, k, A, Q)
    return A, Q


@inlined
def _block(M: Array, i: int) -> tuple[Any, Any, Any, Any]:
    return load(M, (i, 0, 0)), load(M, (i, 1, 0)), load(M, (i, 2, 0)), load(M, (i, 3, 0))


@kernel
def _riccati(G: Array, W: Array, R: Array, RF: Array, k: int, A: Array, Q: Array) -> None:
    """Fill in A and Q for the vector of settings from k on.

    R is kept by blocks, on and under the diagonal. RF has R F for two steps in turn, and then room for Q.
    """
    q = filled(R, 1)
    for n in range(len(Q)):
        new, old, at, inverse = n % 2, 1 - n % 2, 0, 1 / q
        for a in range(len(G)):
            a0, a1, a2, a3 = _block(G, a)
            u0, u1 = load(RF, (old, a, 0, 0)) * inverse, load(RF, (old, a, 1, 0)) * inverse
            first = second = filled(R, 0)
            for b in range(a + 1):
                v0, v1, (c0, c1, c2, c3) = load(RF, (old, b, 0, 0)), load(RF, (old, b, 1, 0)), _block(R, at)
                c0, c1, c2, c3 = c0 - u0 * v0, c1 - u0 * v1, c2 - u1 * v0, c3 - u1 * v1
                c0, c1, c2, c3 = a0 * c0 + a1 * c2, a0 * c1 + a1 * c3, a2 * c0 + a3 * c2, a2 * c1 + a3 * c3
                b0, b1, b2, b3 = _block(G, b)
                c0, c1, c2, c3 = c0 * b0 + c1 * b1, c0 * b2 + c1 * b3, c2 * b0 + c3 * b1, c2 * b2 + c3 * b3
                if b == a:
                    c0, c3 = c0 + load(W, (a, 0, 0)), c3 + load(W, (a, 3, 0))
                    c1 = c2 = (c1 + c2) * 0.5
                else:
                    store(RF, (new, b, 0, 0), load(RF, (new, b, 0, 0)) + c0)
                    store(RF, (new, b, 1, 0), load(RF, (new, b, 1, 0)) + c1)
                store(R, (at, 0, 0), c0)
                store(R, (at, 1, 0), c1)
                store(R, (at, 2, 0), c2)
                store(R, (at, 3, 0), c3)
                first, second, at = first + c0, second + c2, at + 1
            store(RF, (new, a, 0, 0), first)
            store(RF, (new, a, 1, 0), second)
        q = filled(R, 1)
        for a in range(len(G)):
            q = q + load(RF, (new, a, 0, 0))
        store(RF, (2, 0, 0, 0), q)
        for j in range(DOUBLES):
            Q[n, k + j], unit = RF[2, 0, 0, j], 1 / RF[2, 0, 0, j]
            for a in range(len(G)):
                A[n, a, 0, k + j], A[n, a, 1, k + j] = RF[new, a, 0, j] * unit, RF[new, a, 1, j] * unit


class BankGains:
    """Of a whole number of vectors of settings, by the number of values that a series has had."""

    def __init__(self, settings: BankSettings, periods: tuple[float, ...], horizon: int) -> None:
        self._G, W, C0 = settings.matrices(periods)
        longest = max(periods, default=0.0)
        steps = max(LEAST_STEPS, min(CYCLES_TO_SETTLE * longest, MOST_STEPS), min(2 * longest, 4 * MOST_STEPS))
        self.G, (self.A, self.Q) = self._G.astype(np.float32), _gains(self._G, W, C0, int(steps))
        self.robustness = np.array([settings.bound, settings.run, settings.forgetting, settings.level], np.float32)
        self._horizon = horizon

    @lazy
    def _usual(self) -> tuple[Reach, Array]:
        return self._ahead(self._horizon, np.arange(len(self.Q)))

    def _ahead(self, leads: int, ages: Index) -> tuple[Reach, Array]:
        G, FG = self._G, np.zeros((-(-leads // LEADS) * LEADS, *self.A.shape[1:]), np.float32)
        first, second = np.ones_like(G[:, 0]), np.zeros_like(G[:, 0])
        for row in FG:
            row[:, 0], row[:, 1] = first, second = (
                first * G[:, 0] + second * G[:, 2],
                first * G[:, 1] + second * G[:, 3],
            )
        reach = Reach(leads, FG, (G[..., :1] == G).all(axis=(1, 2)), FG[..., 0].transpose(1, 2, 0).copy())
        ages = np.append(ages, len(self.Q) - 1)
        sd, Q = forecasts(self.A[ages], reach), self.Q[ages]
        total = Q.copy()
        for lead in sd.swapaxes(0, 1):
            step = Q * lead * lead
            np.sqrt(total, out=lead)
            total += step
        return reach, np.minimum(sd[:-1], MOST_INFLATION * sd[-1], out=sd[:-1])

    def ahead(self, leads: int, counts: Index) -> tuple[Reach, Array, Index]:
        """F' G^h; a table of forecasts' sds, (rows, leads or more, K); and each series' row of it."""
        ages = np.minimum(np.maximum(counts, 1), len(self.Q) - 1)
        if leads <= self._horizon:
            return self._usual[0]._replace(leads=leads), self._usual[1], ages
        ages, row = np.unique(ages, return_inverse=True)
        return *self._ahead(leads, ages), row
