"""A small system as a regression: the states of all periods are m + R z, with z standard normal.

With Z the rows' loadings on those states, in units of their noise, z has the posterior precision I + R' Z' Z R = L L'.
Z' Z is worked out once, so another value of the hyperparameters costs nothing for each row.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dhm.runtime.jit import Array, Index
from dhm.statespace.kalman.noncentered import smooth_root
from dhm.statespace.system.equations import Block, Rows, System
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.unit_covariance import kron


class Regressors:
    """Z, for observations that begin at the start. A block's states run over its units, then its periods."""

    def __init__(self, system: System, obs: ObservationSet) -> None:
        rows, self.layout, self.shapes = obs.rows, obs.layout, self._shapes(system, obs)
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.at, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        column, value = self.loadings(rows)
        where = np.nonzero(value)
        self.Z = sparse.csr_array((value[where], (where[0], column[where])), (rows.t.size, self.size))
        self.turned, self.y, self.noise = self.Z.T.tocsr(), rows.y, rows.noise
        own = [np.flatnonzero(rows.noise == j) for j in range(system.V.size)]
        self.squares = np.array([(self.Z[at].T @ self.Z[at]).toarray() for at in own])

    def loadings(self, rows: Rows) -> tuple[Index, Array]:
        """Each row's states, and its loadings on them."""
        (block, state, F), (_, periods, p) = self.layout.loaded, np.array(self.shapes).T
        first = [at.start for at in self.at] + p * (rows.unit * periods + np.minimum(rows.t[:, None] + 1, periods - 1))
        return first[:, block] + state, rows.x @ F

    @classmethod
    def if_cheaper(cls, system: System, obs: ObservationSet) -> "Regressors | None":
        """Unless the observations' own engine takes less than a few times as long."""
        cost = math.inf if obs.begin else 3 * cls.cost(system, obs)
        # The second price takes longer to work out.
        return cls(system, obs) if cost < obs.filter_cost and cost < obs.cost else None

    @staticmethod
    def _shapes(system: System, obs: ObservationSet) -> list[tuple[int, int, int]]:
        pairs = zip(system.blocks, obs.n_units, strict=True)
        return [(count, 1 if block.still else 1 + obs.end, len(block.G)) for block, count in pairs]

    @classmethod
    def cost(cls, system: System, obs: ObservationSet) -> float:
        """The arithmetic of one `WeightPosterior`. It is infinite for a system that this cannot take."""
        if obs.layout.timed or obs.layout.discounted or any(block.jumps or block.coupling for block in system.blocks):
            return math.inf
        sizes = np.prod(cls._shapes(system, obs), axis=1, dtype=float)
        return float(4e6 + sizes.sum() ** 3 / 3 + 4 * sizes.sum() * (sizes @ sizes) + 20 * sizes.sum() ** 2)


def _one_unit(block: Block, periods: int) -> tuple[Array, Array]:
    """The mean and the root of a unit's states in that many periods, counting the one before the first."""
    if periods == 1 or not block.G.size:
        return block.m0, smooth_root(block.C0)
    p, powers = len(block.G), np.array([np.eye(len(block.G)), block.G])
    while len(powers) < periods:
        powers = np.concatenate([powers, powers[1:] @ powers[-1]])
    lag = np.subtract.outer(np.arange(periods), np.arange(periods))
    root = np.concatenate([powers @ smooth_root(block.W), np.zeros((1, p, p))])[np.maximum(lag, -1)]
    root[:, 0] = powers[:periods] @ smooth_root(block.C0)
    return (powers[:periods] @ block.m0).ravel(), root.swapaxes(1, 2).reshape(periods * p, -1)


class WeightPosterior:
    """At one system. `u` is standard normal under the posterior, with a column for each of any number of draws."""

    def __init__(self, regressors: Regressors, system: System) -> None:
        self.regressors, self.roots, self.m = regressors, [], np.zeros(regressors.size)
        for block, (count, periods, p), at in zip(system.blocks, regressors.shapes, regressors.at, strict=True):
            if count * p:
                mean, root = _one_unit(block, periods)
                self.m[at].reshape(count, -1)[:] = mean
                between = np.eye(count) if block.between is None else block.between.root
                self.roots.append((at, root * between if min(count, len(root)) == 1 else kron(between, root)))
        V, squares = system.V[regressors.noise], regressors.squares
        H = squares[0] / system.V[0] if len(squares) == 1 else np.tensordot(1 / system.V, squares, 1)
        precision = self._times(self._times(H, True).T, True)
        precision.flat[:: len(H) + 1] += 1.0
        self.L, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError("the states' precision is not positive definite")
        error = regressors.y - regressors.Z @ self.m
        self._centre = self.pulled(error / V)
        logdet = float(2 * np.log(self.L.diagonal()).sum() + np.log(V).sum())
        self.loglik_terms = LoglikTerms(V.size, logdet, float(error @ (error / V) - self._centre @ self._centre))

    def _times(self, X: Array, transposed: bool) -> Array:
        """R X, or R' X.

        z is in reverse order, which lets R cancel against L. So u stands for nearly the same
        states whatever the hyperparameters, wherever the data outweigh the prior.
        """
        result, X = np.empty(X.shape), X if transposed else X[::-1].copy()
        for at, root in self.roots:
            np.matmul(root.T if transposed else root, X[at], out=result[at])
        return result[::-1].copy() if transposed else result

    def states(self, u: Array, mean: bool = True) -> Array:
        """All the states or, without `mean`, their departures from it."""
        z = lapack.dtrtrs(self.L, (u.T + self._centre).T if mean else u, lower=1, trans=1)[0]
        return np.asarray((self._times(z, False).T + mean * self.m).T)

    def pulled(self, values: Array) -> Array:
        """The derivative by u of values' (the rows' predictors)."""
        return np.asarray(lapack.dtrtrs(self.L, self._times(self.regressors.turned @ values, True), lower=1)[0])

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        """The means and variances of some rows' predictors."""
        (column, value), root = self.regressors.loadings(rows), self.states(np.eye(self.m.size), False)
        covariance, variance = root @ root.T, np.zeros(len(value))
        for j in range(column.shape[1]):
            variance += value[:, j] * np.einsum("ij,ij->i", covariance[column[:, j, None], column], value)
        return np.einsum("ij,ij->i", self.states(np.zeros(self.m.size))[column], value), variance

    def by_block(self, states: Array) -> list[Array]:
        """One draw, as (periods or 1, units, states) for each block."""
        pairs = zip(self.regressors.at, self.regressors.shapes, strict=True)
        return [np.ascontiguousarray(states[at].reshape(shape).swapaxes(0, 1)) for at, shape in pairs]
