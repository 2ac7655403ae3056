"""One state vector filtered through time, by the fast path where that is safe and the careful one where not."""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array
from dhm.runtime.lanes import LANES
from dhm.runtime.lazy import lazy
from dhm.statespace.kalman.covariance_filter import Evolution, Observations, filter_covariance
from dhm.statespace.kalman.sqrt_filter import (
    FilterOutput,
    draw_backwards,
    filter_roots,
    matrices,
    root_of,
    smooth_roots,
)
from dhm.statespace.system.loglik import LoglikTerms

# A long run of a few states is worth a kernel compiled for just that many.
FEW_STATES, MANY_PERIODS = 16, 1000

_NO_TRACE = FilterOutput.empty(0, 0)


class SingleState(NamedTuple):
    """All that the past says about the future."""

    m: Array  # (p,), or (p, q) for q responses that share C
    C: Array
    S: Array | None  # the root of C, kept while C alone would lose digits
    held: Array  # the discounted part of W
    fresh: bool  # whether the last period had data, so that `held` is due to be recomputed
    loglik_terms: LoglikTerms

    @classmethod
    def initial(cls, m0: Array, C0: Array) -> "SingleState":
        """The state one period before the first row."""
        loglik_terms = LoglikTerms() if m0.ndim == 1 else LoglikTerms(squares=np.zeros((m0.shape[1], m0.shape[1])))
        return cls(m0, C0, None, np.zeros_like(C0), True, loglik_terms)

    def column(self, j: int) -> "SingleState":
        """For one of several responses."""
        return self._replace(m=self.m[:, j].copy(), loglik_terms=LoglikTerms())

    def root(self) -> Array:
        """A fresh copy of the root of C."""
        return root_of(self.C) if self.S is None else self.S.copy()


def kalman_filter(state: SingleState, evolution: Evolution, rows: Observations) -> SingleState:
    """The state after these periods. With m (p, q), y is (rows, q) and the log-likelihood's squares are (q, q)."""
    m, C, S, held, fresh, loglik_terms = state
    m, C, held = m.copy(), C.copy(), held.copy()
    t, T, stretch = 0, rows.starts.size - 1, len(m) + 1
    few = (0,) * len(m) if len(m) <= FEW_STATES and T >= MANY_PERIODS else ()
    while t < T:
        # A root still in hand means that the last rows were delicate, and C may not hold what they taught.
        if S is None or _settled(C, S):
            reached, fresh, n, logdet, squares = filter_covariance(evolution, rows, t, m, C, held, fresh, few)
            loglik_terms = loglik_terms.plus((n, logdet, squares))
            if reached > t:
                t, S = reached, None
        if t < T:
            S = root_of(C) if S is None else S.copy()
            end = min(T, t + stretch)
            fresh, n, logdet, squares = filter_roots(evolution, rows, t, end, m, S, held, fresh, _NO_TRACE)
            t, C, stretch, loglik_terms = end, S @ S.T, 2 * stretch, loglik_terms.plus((n, logdet, squares))
    return SingleState(m, C, S, held, fresh, loglik_terms)


def _settled(C: Array, S: Array) -> bool:
    """Whether no state is so nearly fixed by the others that C would round the difference away."""
    left = np.diagonal(np.linalg.qr(S.T, mode="r")) ** 2
    return bool(np.all(left >= 1e-7 * np.diagonal(C)))


class Smoother:
    """The moments of every period, and joint draws, from one careful pass."""

    def __init__(self, state: SingleState, evolution: Evolution, rows: Observations) -> None:
        self.start, self.periods = state, rows.starts.size - 1
        self.trace = FilterOutput.empty(self.periods, *state.m.shape)
        m, S, held = state.m.copy(), state.root(), state.held.copy()
        filter_roots(evolution, rows, 0, self.periods, m, S, held, state.fresh, self.trace)

    def _smoothed(self, roots: bool) -> tuple[Array, Array, Array]:
        mean, p = np.empty_like(self.trace.m), len(self.start.m)
        columns = np.empty((self.periods * roots, p * p + LANES))
        return mean, matrices(columns, p, p), smooth_roots(self.trace, 0, self.periods, mean, columns)

    @lazy
    def _means(self) -> tuple[Array, Array]:
        return self._smoothed(False)[::2]

    @lazy
    def _moments(self) -> tuple[Array, Array]:
        return self._smoothed(True)[:2]

    @property
    def mean(self) -> Array:
        """The smoothed means alone."""
        return self._means[0]

    @property
    def start_mean(self) -> Array:
        """The smoothed mean of the state before the first period."""
        return self.start.m + self.start.root() @ self._means[1]

    def moments(self, kind: str) -> tuple[Array, Array]:
        """Means (T, p) or (T, p, q), and covariance roots (T, p, p): "prior", "filtered" or "smoothed"."""
        if kind == "smoothed":
            return self._moments
        return self.trace.a if kind == "prior" else self.trace.m, self.trace.roots(kind == "prior")

    def departures(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Joint draws of the state less its smoothed mean: (T, p, n), and (p, n) before the first period.

        They are those of one response of unit scale, so q responses need q times as many.
        """
        paths = np.empty((*self.trace.m.shape[:2], n))
        return paths, self.start.root() @ draw_backwards(self.trace, 0, self.periods, rng, paths)
