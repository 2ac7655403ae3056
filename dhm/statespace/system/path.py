"""The prior of one shared block over a window: its signals and its last state, given the state it starts from.

With x[t] = G x[t - 1] + root(W) u[t], the signals F x[t] are linear in the starting state and the standard normals u.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.linalg import lapack

from dhm.runtime.jit import Array, kernel, owned
from dhm.runtime.lazy import lazy
from dhm.statespace.system.equations import Block


@lru_cache(16)
def _lower(size: int) -> Array:
    return np.tri(size, dtype=bool)


class Root:
    """S with S S' = C and as few columns as C has rank, by pivoted Cholesky on the correlations."""

    def __init__(self, C: Array) -> None:
        sd = np.sqrt(np.maximum(C.diagonal(), 0.0))
        self._unit = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
        L, pivots, self.rank, _ = lapack.dpstrf(C * self._unit * self._unit[:, None], lower=1)
        self._L, self._pivots = L[:, : self.rank] * _lower(len(C))[:, : self.rank], pivots - 1
        self.S = np.empty((len(C), self.rank))
        self.S[self._pivots] = self._L
        self.S *= sd[:, None]

    def solve(self, X: Array) -> Array:
        """Y with S Y = X, for X in the span of S."""
        chosen = self._pivots[: self.rank]
        if not self.rank:
            return X[chosen]
        return lapack.dtrtrs(self._L[: self.rank], X[chosen] * self._unit[chosen, None], lower=1)[0]


@kernel
def _powers(G: Array, periods: int) -> Array:
    p = G.shape[0]
    powers = np.zeros((periods + 1, p, p))
    for i in range(p):
        powers[0, i, i] = 1.0
    for t in range(periods):
        for i in range(p):
            for k in range(p):
                for j in range(p if G[i, k] != 0.0 else 0):
                    powers[t + 1, i, j] += G[i, k] * powers[t, k, j]
    return powers


@kernel
def _accumulate(C: Array, channels: int, periods: int) -> None:
    """Sum along the diagonals of each pair of channels: a signal is its predecessor's law plus one innovation."""
    for a in range(channels):
        for t in range(1, periods):
            for b in range(channels):
                row, first = a * periods + t, np.uint64(b * periods)
                for s in range(periods - 1):
                    C[row, first + np.uint64(s + 1)] += C[row - 1, first + np.uint64(s)]


class SignalPrior:
    """One unit's signals over the first periods, channel by channel: their `mean` + S e, with e standard normal."""

    def __init__(self, F: Array, block: Block, periods: int) -> None:
        reach, p = (F @ _powers(owned(block.G), periods)).swapaxes(0, 1), len(block.G)
        self._shape, self._start, self._h = (len(F), periods), reach[:, 1:].reshape(-1, p), reach[:, :-1].reshape(-1, p)
        # The start has its own columns, since it may be so wide that a sum would lose the innovations.
        self.mean, self.S = self._start @ block.m0, self._start @ Root(block.C0).S
        if block.W.any():
            _accumulate(C := self._h @ block.W @ self._h.T, *self._shape)
            self.S = np.hstack([self.S, Root(C).S])

    def slopes(self, by_covariance: Array) -> tuple[Array, Array]:
        """A function's slopes in W and C0, from that in the signals' covariance."""
        _accumulate(later := by_covariance[::-1, ::-1].copy(), *self._shape)
        h = self._h[::-1].copy()
        return h.T @ later @ h, self._start.T @ by_covariance @ self._start


class Path:
    """One unit's signals (channel by channel, in time order) and then its last state: `start` x + S e.

    x is the state before the window and e is standard normal. It has no more entries than there are signals and
    states, however many innovations there are.
    """

    def __init__(self, F: Array, G: Array, W: Array, periods: int) -> None:
        self.F, self.G, self.W, self.periods = F, G, W, periods
        p, self.signals = len(G), len(F) * periods
        self.powers = _powers(owned(G), periods)
        self._reach = (F @ self.powers).swapaxes(0, 1)  # (channels, periods + 1, p): F G^t
        self.start = np.concatenate([self._reach[:, 1:].reshape(-1, p), self.powers[-1]])
        h, early, n = self._reach[:, :-1].reshape(-1, p), self.powers[:-1], self.signals
        hW, C = h @ W, np.empty((n + p, n + p))
        C[:n, :n] = hW @ h.T
        _accumulate(C, len(F), periods)
        with_state = np.cumsum(early @ hW.reshape(len(F), periods, p, 1), axis=1)
        C[:n, n:] = (early[::-1] @ with_state).reshape(n, p)
        C[n:, :n] = C[:n, n:].T
        self._variances = np.cumsum(early @ W @ early.swapaxes(1, 2), axis=0)
        C[n:, n:] = self._variances[-1]
        self.root = Root(C)

    def response(self, t: int) -> Array:
        """The effect on the signals and the last state of an innovation in period t of the window."""
        signals = np.zeros((len(self.F), self.periods, len(self.G)))
        signals[:, t:] = self._reach[:, : self.periods - t]
        return np.concatenate([signals.reshape(-1, len(self.G)), self.powers[self.periods - 1 - t]])

    @lazy
    def _by_innovation(self) -> Array:
        """The effect of each period's innovation on e, (rank, periods, p)."""
        p, lag = len(self.G), np.subtract.outer(np.arange(self.periods), np.arange(self.periods))
        signals = self._reach[:, np.maximum(lag, 0)] * (lag >= 0)[:, :, None]
        last = self.powers[-2::-1].swapaxes(0, 1)
        stacked = np.concatenate([signals.reshape(self.signals, self.periods * p), last.reshape(p, -1)])
        return self.root.solve(stacked).reshape(self.root.rank, self.periods, p)

    def slope(self, excess: Array) -> Array:
        """Twice the derivative of the log-likelihood by W, from the posterior's E[e e'] - I summed over units."""
        effects = self._by_innovation
        weighted = excess @ effects.reshape(len(excess), self.periods * len(self.G))
        return effects.reshape(-1, len(self.G)).T @ weighted.reshape(-1, len(self.G))

    def states(self) -> tuple[Array, Array]:
        """Each period's state, regressed on e: the coefficients (periods, p, rank) and the variance left."""
        on_e = self.W @ self._by_innovation.transpose(1, 2, 0)
        for t in range(1, self.periods):
            on_e[t] += self.G @ on_e[t - 1]
        return on_e, np.maximum(np.diagonal(self._variances, axis1=1, axis2=2) - (on_e**2).sum(axis=2), 0.0)


class TimedPath(Path):
    """The same, where each period of the window has its own G and W, (periods, p, p)."""

    def __init__(self, F: Array, G: Array, W: Array) -> None:
        self.F, self.G, self.W, self.periods = F, G, W, len(G)
        p, self.signals = G.shape[1], len(F) * len(G)
        self._effects, self.start = _timed_effects(owned(F), G)
        weighted = (self._effects.swapaxes(0, 1) @ W).swapaxes(0, 1).reshape(self.signals + p, -1)
        self.root = Root(weighted @ self._effects.reshape(len(weighted), -1).T)

    def states(self) -> tuple[Array, Array]:
        by_innovation = self.root.solve(self._effects.reshape(len(self._effects), -1))
        on_e, C = self.W @ by_innovation.reshape(-1, *self.G.shape[:2]).transpose(1, 2, 0), self.W.copy()
        for t in range(1, self.periods):
            on_e[t] += self.G[t] @ on_e[t - 1]
            C[t] += self.G[t] @ C[t - 1] @ self.G[t].T
        return on_e, np.maximum(np.diagonal(C, axis1=1, axis2=2) - (on_e**2).sum(axis=2), 0.0)

    @lazy
    def powers(self) -> Array:  # type: ignore[override]
        """The product of G up to each period, from none."""
        return np.array([*accumulate(self.G, lambda total, G: G @ total, initial=np.eye(self.G.shape[1]))])


@kernel
def _timed_effects(F: Array, G: Array) -> tuple[Array, Array]:
    """On each signal and last state: the effects of each period's innovation, and of the starting state."""
    (periods, p, _), signals = G.shape, len(F) * len(G)
    effects, start = np.zeros((signals + p, periods, p)), np.zeros((signals + p, p))
    for row in range(signals + p):
        last = row % periods if row < signals else periods - 1
        for j in range(p):
            start[row, j] = F[row // periods, j] if row < signals else 1.0 * (j == row - signals)
        for t in range(last, -1, -1):
            for j in range(p):
                effects[row, t, j], start[row, j] = start[row, j], 0.0
            for i in range(p):
                for j in range(p):
                    start[row, j] += effects[row, t, i] * G[t, i, j]
    return effects, start
