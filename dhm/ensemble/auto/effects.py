"""The effects of covariates and holidays: c for each series, shrunk to the panel's.

    z[i, t] = x[i, t]' b[i] + a dynamic linear model,    b[i] ~ N(b0, 1 / R),    b0 ~ N(0, 1 / R0)

The covariates pass through the same filter as z. Regressing z's one-step errors on theirs is then generalised least
squares (de Jong's augmented filter). With S[i] and s[i] a series' weighted sums of those, and P[i] = (S[i] + R)^-1,

    b[i] = P[i] (s[i] + R b0),    (R0 + sum of (R - R P[i] R)) b0 = sum of R P[i] s[i].

Each value changes these by rank one. Weights are the inverse of each series' running variance, and fall for outliers.
"""

import numpy as np

from dhm.ensemble.auto.bank import USUAL_CHANGE
from dhm.ensemble.auto.gains import BankGains
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index, inlined, kernel, owned

# Prior sds of an effect, on the log scale, for a flag or a covariate's sd: the panel's, and a series' about that.
SHARED_SD, OWN_SD = 0.5, 0.25
OUTLIER, BOUND, MOST_EFFECT = 1.5, 3.0, 4.0


@inlined
def _solve(matrix: Array, vector: Array, L: Array, x: Array) -> None:
    """x = matrix^-1 vector, by Cholesky's method."""
    for a in range(x.size):
        for b in range(a + 1):
            total = matrix[a, b]
            for j in range(b):
                total -= L[a, j] * L[b, j]
            L[a, b] = total / L[b, b] if b < a else np.sqrt(max(total, 1e-12))
        x[a] = vector[a]
        for j in range(a):
            x[a] -= L[a, j] * x[j]
        x[a] /= L[a, a]
    for a in range(x.size - 1, -1, -1):
        for j in range(a + 1, x.size):
            x[a] -= L[j, a] * x[j]
        x[a] /= L[a, a]


@kernel
def _regress(
    Z: Array,
    X: Array,
    gains: tuple[Array, Array, Array],
    own: tuple[Array, Array, Array, Array],
    counts: Index,
    shared: tuple[Array, Array],
) -> Array:
    """Take in Z (series, periods) and X (series, periods, c). Returns x' b, with b as it stands after each value."""
    (G, A, Q), (m, P, Ps, variance), (precision, moment), c, R = gains, own, shared, X.shape[2], 1 / OWN_SD**2
    found, e, v, b0, L = np.zeros(Z.shape), np.zeros(c + 1), np.zeros(c), np.zeros(c), np.zeros((c, c))
    for t in range(Z.shape[1]):
        _solve(precision, moment, L, b0)
        for i in range(len(Z)):
            n, seen = counts[i], Z[i, t] == Z[i, t]
            for k in range(c + 1):
                e[k] = X[i, t, k] if k < c else Z[i, t]
            for b in range(len(G)):
                x = m[i, b]
                for k in range(c + 1):
                    first = G[b, 0] * x[0, k] + G[b, 1] * x[1, k]
                    x[0, k], x[1, k] = first, G[b, 2] * x[0, k] + G[b, 3] * x[1, k]
                    e[k] -= first
            if not seen:
                continue
            v.fill(0.0)
            for a in range(c):
                for k in range(c):
                    v[k] += P[i, a, k] * e[a]
            age, alone, pulled, own_doubt, shared_doubt = min(n, len(Q) - 1), e[c], 0.0, 0.0, 0.0
            for k in range(c):
                alone, pulled = alone - e[k] * Ps[i, k], pulled + R * v[k] * b0[k]
                own_doubt, shared_doubt = own_doubt + e[k] * v[k], shared_doubt + (R * v[k]) ** 2 / precision[k, k]
            noise = Q[age] * variance[i]
            sd = np.sqrt(noise + own_doubt + shared_doubt)
            u, counts[i] = abs(alone - pulled) / sd, n + 1
            # The first values say more about the level than about any effect.
            step = 1 / (noise * max(1.0, u / OUTLIER, (u / BOUND) ** 2) + own_doubt) if n > 1 else 0.0
            for a in range(c):
                Ps[i, a] += step * alone * v[a]
                moment[a] += step * alone * R * v[a]
                for k in range(c):
                    P[i, a, k] -= step * v[a] * v[k]
                    precision[a, k] += step * R * R * v[a] * v[k]
            if n:
                variance[i] = max(variance[i] * (1 + max(0.02, 1 / (n + 1)) * (min(u * u, 6.0) - 1)), 1e-10)
            left, bound = (alone - pulled) * (1 - step * own_doubt), BOUND * sd * (1 + 8 / (n * n + 1e-3))
            e[c] -= left - min(max(left, -bound), bound)
            for b in range(len(G)):
                for j in range(2):
                    for k in range(c + 1):
                        m[i, b, j, k] += A[age, b, j] * e[k] + 1e-100
            for a in range(c):
                if X[i, t, a]:
                    effect = Ps[i, a]
                    for k in range(c):
                        effect += R * P[i, a, k] * b0[k]
                    found[i, t] += X[i, t, a] * effect
    return found


class Effects(Learner):
    """`gains` are those of the one setting that stands for the rest of the series."""

    def __init__(self, series: int, columns: int, gains: BankGains) -> None:
        self._gains = owned(gains.G[..., 0]), owned(gains.A[..., 0]), owned(gains.Q[:, 0])
        self.m, self.counts = np.zeros((series, len(gains.G), 2, columns + 1)), np.zeros(series, np.int64)
        self.P, self.Ps = np.tile(OWN_SD**2 * np.eye(columns), (series, 1, 1)), np.zeros((series, columns))
        self.variance, self.precision, self.moment = np.ones(series), np.eye(columns) / SHARED_SD**2, np.zeros(columns)

    def expect(self, change: Array) -> None:
        """See `Bank.expect`."""
        waiting, settled = self.counts == 0, self._gains[2][-1]
        usual = USUAL_CHANGE / settled if waiting.all() else np.median(self.variance[~waiting])
        self.variance[waiting] = np.where(change > 0, change / settled, usual)[waiting]

    def absorb(self, Z: Array, X: Array) -> Array:
        """Values (series, periods) and their regressors. Returns the effects in them."""
        own, shared = (self.m, self.P, self.Ps, self.variance), (self.precision, self.moment)
        return np.clip(_regress(owned(Z), owned(X), self._gains, own, self.counts, shared), -MOST_EFFECT, MOST_EFFECT)

    def shared(self) -> tuple[Array, Array]:
        """The mean and covariance of b0."""
        covariance = np.linalg.inv(self.precision)
        return covariance @ self.moment, covariance

    def forecast(self, series: Index, X: Array) -> tuple[Array, Array]:
        """The mean and sd of x' b for some rows, (rows, c), of known series."""
        (b0, covariance), found = self.shared(), np.empty((2, series.size))
        step = 1 + 2**21 // b0.size**2
        for at in (slice(start, start + step) for start in range(0, series.size, step)):
            x, Px = X[at], (self.P[series[at]] @ X[at, :, None])[..., 0]
            pull = Px / OWN_SD**2
            found[0, at] = (x * self.Ps[series[at]]).sum(axis=1) + pull @ b0
            found[1, at] = (x * Px + pull @ covariance * pull).sum(axis=1)
        return np.clip(found[0], -MOST_EFFECT, MOST_EFFECT), np.sqrt(np.maximum(found[1], 0.0))
