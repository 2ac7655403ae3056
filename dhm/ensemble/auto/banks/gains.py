"""The part of a bank's Kalman filters that does not depend on the data, and so is shared by all series.

After n values: R = G C G' + W, Q = F' R F + 1, the gain is A = R F / Q, and C = R - A A' Q. The gain is held once it
has had time to settle. With psi[j] = F' G^j A, the variance of a forecast h leads on is Q (1 + psi[1]^2 + ... +
psi[h-1]^2), which is exact once it has.
"""

import numpy as np

from dhm.ensemble.auto.banks.recursions import forecasts
from dhm.ensemble.auto.banks.settings import BankSettings
from dhm.runtime.jit import Array, Index, kernel
from dhm.runtime.lazy import lazy
from dhm.runtime.vectors import DOUBLES, filled, load, store

CYCLES_TO_SETTLE, LEAST_STEPS, MOST_STEPS = 8, 256, 1400
# A young series' forecast is at most this many times as wide as a settled one's. Most settings' priors are wider.
MOST_INFLATION = 3.0


@kernel
def _gains(G: Array, W: Array, C0: Array, steps: int) -> tuple[Array, Array]:
    """A (steps, B, 2, K) and Q (steps, K). R is kept by blocks, on and under the diagonal, for a vector of settings."""
    B, _, K = G.shape
    A, Q = np.empty((steps, B, 2, K), np.float32), np.empty((steps, K), np.float32)
    R, RF, F_RF = np.empty((B * (B + 1) // 2, 4, DOUBLES)), np.empty((2, B, 2, DOUBLES)), np.empty(DOUBLES)
    for k in range(0, K, DOUBLES):
        R.fill(0.0)
        RF.fill(0.0)
        q = filled(R, 1)
        for a in range(B):
            for j in range(4):
                store(R, (a * (a + 3) // 2, j, 0), load(C0, (a, j, k)))
        for n in range(steps):
            new, old, at, forecast = n % 2, 1 - n % 2, 0, filled(R, 1)
            for a in range(B):
                a0, a1, a2, a3 = load(G, (a, 0, k)), load(G, (a, 1, k)), load(G, (a, 2, k)), load(G, (a, 3, k))
                u0, u1 = load(RF, (old, a, 0, 0)) / q, load(RF, (old, a, 1, 0)) / q
                first = second = filled(R, 0)
                for b in range(a + 1):
                    v0, v1 = load(RF, (old, b, 0, 0)), load(RF, (old, b, 1, 0))
                    c0, c1 = load(R, (at, 0, 0)) - u0 * v0, load(R, (at, 1, 0)) - u0 * v1
                    c2, c3 = load(R, (at, 2, 0)) - u1 * v0, load(R, (at, 3, 0)) - u1 * v1
                    c0, c1, c2, c3 = a0 * c0 + a1 * c2, a0 * c1 + a1 * c3, a2 * c0 + a3 * c2, a2 * c1 + a3 * c3
                    b0, b1, b2, b3 = load(G, (b, 0, k)), load(G, (b, 1, k)), load(G, (b, 2, k)), load(G, (b, 3, k))
                    c0, c1, c2, c3 = c0 * b0 + c1 * b1, c0 * b2 + c1 * b3, c2 * b0 + c3 * b1, c2 * b2 + c3 * b3
                    if b == a:
                        c0, c3 = c0 + load(W, (a, 0, k)), c3 + load(W, (a, 3, k))
                        c1 = c2 = (c1 + c2) / 2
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
            for a in range(B):
                forecast = forecast + load(RF, (new, a, 0, 0))
            store(F_RF, (0,), q := forecast)
            for j in range(DOUBLES):
                Q[n, k + j] = F_RF[j]
                for a in range(B):
                    A[n, a, 0, k + j], A[n, a, 1, k + j] = RF[new, a, 0, j] / F_RF[j], RF[new, a, 1, j] / F_RF[j]
    return A, Q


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
    def _usual(self) -> tuple[Array, Array]:
        return self._ahead(self._horizon, np.arange(len(self.Q)))

    def _ahead(self, leads: int, ages: Index) -> tuple[Array, Array]:
        G, FG = self._G, np.zeros((leads, *self.A.shape[1:]), np.float32)
        first, second = np.ones_like(G[:, 0]), np.zeros_like(G[:, 0])
        for row in FG:
            row[:, 0], row[:, 1] = first, second = (
                first * G[:, 0] + second * G[:, 2],
                first * G[:, 1] + second * G[:, 3],
            )
        ages = np.append(ages, len(self.Q) - 1)
        squares = np.square(forecasts(self.A[ages], FG))
        sd = np.sqrt(self.Q[ages, None] * (1 + np.cumsum(squares, axis=1) - squares))
        return FG, np.minimum(sd[:-1], MOST_INFLATION * sd[-1])

    def ahead(self, leads: int, counts: Index) -> tuple[Array, Array, Index]:
        """F' G^h, (leads, B, 2, K); a table of forecasts' sds, (rows, leads or more, K); and each series' row of it."""
        ages = np.clip(counts, 1, len(self.Q) - 1)
        if leads <= self._horizon:
            return self._usual[0][:leads], self._usual[1], ages
        ages, row = np.unique(ages, return_inverse=True)
        return *self._ahead(leads, ages), row
