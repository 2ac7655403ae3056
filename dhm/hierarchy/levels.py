"""The levels of a hierarchy beneath its evolving state, as dense matrices.

Given the top state, periods are independent, and level i is E[i] state + A[i] u for one standard normal vector u that
holds the noise of every level. So the observations can be turned into independent rows about the state, for the
filter, and afterwards any level can be read off from the state and the observations. Several responses
are columns that all of this treats alike, so their rows must be seen whole or not at all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dhm.runtime.jit import Array, kernel, owned
from dhm.runtime.lazy import lazy
from dhm.statespace.kalman.sqrt_filter import root_of
from dhm.statespace.system.loglik import LoglikTerms


class Reduction(NamedTuple):
    """Independent rows about the top state, as many for each period. Z and v may hold one period's for all."""

    y: Array  # (T, rows) or (T, rows, q)
    Z: Array  # (T or 1, rows, p)
    v: Array  # (T or 1, rows)
    rest: LoglikTerms  # what one period's data add beyond these rows


class LevelGivenState(NamedTuple):
    """A level given the top state: normal, with mean `offset` + `loading` state."""

    offset: Array  # (T, r, q), with q = 1 for one response
    loading: Array  # (T or 1, r, p)
    covariance: Callable[[], Array]  # (T or 1, r, r)
    variance: Callable[[], Array]  # (T or 1, r)
    draw: Callable[[Array], Array]  # standard normals (T, noises, n) -> departures (T, r, n)


class Levels(Protocol):
    """A run of periods whose matrices have the same shapes."""

    y: Array

    @property
    def noises(self) -> int:
        """The length of u."""

    def reduce(self) -> Reduction:
        """The observations as independent rows."""

    def given_state(self, level: int, observed: bool) -> LevelGivenState:
        """A level given the top state and, if `observed`, the period's data."""


@kernel
def decorrelate(V: Array, y: Array, X: Array, d: Array) -> None:
    """With V = L diag(d) L' on each period's observed rows, replace X (T, n, columns) by L^-1 X and fill d.

    L has a unit diagonal, so the density is unchanged. V may be singular, and then some of d is zero.
    """
    T, n = y.shape
    L, Ld = np.zeros((n, n)), np.zeros(n)
    for t in range(T):
        same = t > 0 and V.shape[0] == 1
        for i in range(n if same else 0):
            same = same and math.isnan(y[t, i]) == math.isnan(y[t - 1, i])
        k = t if V.shape[0] > 1 else 0
        for i in range(n):
            if same:
                d[t, i] = d[t - 1, i]
            elif math.isnan(y[t, i]):
                d[t, i] = 0.0
            else:
                left = V[k, i, i]
                for j in range(i):
                    total = V[k, i, j]
                    for c in range(j):
                        total -= Ld[c] * L[j, c]
                    Ld[j] = total if d[t, j] > 0.0 else 0.0
                    L[i, j] = total / d[t, j] if d[t, j] > 0.0 else 0.0
                    left -= Ld[j] * L[i, j]
                d[t, i] = left if left > 1e-13 * V[k, i, i] else 0.0
            for c in range(X.shape[2]):
                total, size = X[t, i, c], abs(X[t, i, c])
                for j in range(i):
                    total -= L[i, j] * X[t, j, c]
                    size += abs(L[i, j] * X[t, j, c])
                cancelled = d[t, i] == 0.0 and abs(total) < 1e-9 * size
                X[t, i, c] = 0.0 if cancelled or math.isnan(y[t, i]) else total


def _side_by_side(periods: int, *stacks: Array) -> Array:
    return owned(np.concatenate([np.broadcast_to(s, (periods, *s.shape[1:])) for s in stacks], axis=2))


class DenseLevels:
    """Levels held as stacks of dense matrices, each with a time axis of length T or 1."""

    def __init__(self, y: Array, designs: list[Array], variances: list[Array]) -> None:
        self.y, self.designs, self.variances = y, designs, variances
        self.columns = y if y.ndim == 3 else y[:, :, None]
        self.loadings = [designs[-1]]
        for X in reversed(designs[:-1]):
            self.loadings.insert(0, X @ self.loadings[0])

    @property
    def noises(self) -> int:
        """The length of u."""
        return sum(V.shape[1] for V in self.variances)

    @lazy
    def _total(self) -> Array:
        """V*, the variance of the observations given the top state."""
        total = self.variances[-1]
        for X, V in zip(self.designs[-2::-1], self.variances[-2::-1], strict=True):
            total = X @ total @ X.swapaxes(1, 2) + V
        return owned(total)

    @lazy
    def _noise_loadings(self) -> list[Array]:
        """A[i] for each level below the top."""
        found: list[Array] = []
        end = self.noises
        for X, V in zip(self.designs[::-1], self.variances[::-1], strict=True):
            size = V.shape[1]
            own = np.zeros((len(V), size, self.noises))
            own[:, :, end - size : end] = np.sqrt(V) if size == 1 else [root_of(owned(v)) for v in V]
            found.insert(0, own + X @ found[0] if found else own)
            end -= size
        return found

    def _decorrelated(self, *stacks: Array) -> tuple[Array, Array]:
        X, d = _side_by_side(len(self.y), self.columns, *stacks), np.empty(self.y.shape[:2])
        decorrelate(self._total, owned(self.columns[:, :, 0]), X, d)
        return X, d

    def reduce(self) -> Reduction:
        """The observations as independent rows."""
        diagonal = np.diagonal(self._total, axis1=1, axis2=2)
        if np.count_nonzero(self._total) == np.count_nonzero(diagonal):
            return Reduction(self.y, self.loadings[0], diagonal, LoglikTerms())
        X, d = self._decorrelated(self.loadings[0])
        q = self.columns.shape[2]
        y = np.where(np.isnan(self.columns), np.nan, X[:, :, :q])
        return Reduction(y.reshape(self.y.shape), X[:, :, q:], d, LoglikTerms())

    @lazy
    def _innovations(self) -> Array:
        """[y, E[0], A[0]], whitened so that the rows of A[0] are orthonormal or zero."""
        X, d = self._decorrelated(self.loadings[0], self._noise_loadings[0])
        return X * np.divide(1.0, np.sqrt(d), out=np.zeros_like(d), where=d > 0)[:, :, None]

    def given_state(self, level: int, observed: bool) -> LevelGivenState:
        """A level given the top state and, if `observed`, the period's data."""
        E, A = self.loadings[level], self._noise_loadings[level]
        p, q = E.shape[2], self.columns.shape[2]
        offset = np.zeros((len(self.y), E.shape[1], q))
        if observed:
            taught = A @ self._innovations[:, :, q + p :].swapaxes(1, 2) @ self._innovations
            offset, E, A = taught[:, :, :q], E - taught[:, :, q : q + p], A - taught[:, :, q + p :]
            if level == 0:
                seen = ~np.isnan(self.columns[:, :, 0])
                offset[seen], E[seen], A[seen] = self.columns[seen], 0.0, 0.0
        return LevelGivenState(offset, E, lambda: A @ A.swapaxes(1, 2), lambda: (A * A).sum(axis=2), lambda u: A @ u)
