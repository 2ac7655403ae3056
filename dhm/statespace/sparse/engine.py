"""The engine for one field on a mesh with thousands of stations, beside shared terms. It works with the precision.

Block 0 is the field, with one state. There is no filter: the state is the rows seen, and all are factorised together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.statespace.sparse.dissection import Inverse, SparseFactor
from dhm.statespace.system.engine import Engine, Estimates
from dhm.statespace.system.equations import Block, Gradient, Rows, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.path import Root
from dhm.support import MESH

SUMS_AT_ONCE = 200


class MeshState(NamedTuple):
    """The rows so far."""

    rows: Rows | None
    periods: int
    loglik_terms: LoglikTerms
    shift: float = 0.0  # the part of its log determinant that the observations brought with them


def _over_time(block: Block, periods: int) -> tuple[Array, float]:
    """The precision of one place's path, and its log determinant. A constant has one period."""
    g, w, start = float(block.G[0, 0]), float(block.W[0, 0]), float(block.C0[0, 0])
    variances = np.append(g * g * start + w, np.full((periods - 1) * bool(w), w))
    B = np.eye(variances.size) - g * np.eye(variances.size, k=-1)
    return B.T / variances @ B, -float(np.log(variances).sum())


def _shared_path(block: Block, periods: int) -> Array:
    """(periods, states, 1 + normals): a shared block's mean, then its loadings on standard normals."""
    now, path = np.column_stack([block.m0, Root(block.C0).S]), []
    for t in range(periods):
        now = np.hstack([block.G @ now, Root(block.W + sum(j.variance for j in block.jumps if j.period == t)).S])
        path.append(now)
    return np.array([np.pad(each, ((0, 0), (0, now.shape[1] - each.shape[1]))) for each in path])


class MeshPosterior:
    """The posterior of the field at the nodes in every period, and of the shared terms' normals."""

    def __init__(self, system: System, rows: Rows, periods: int) -> None:
        field = system.blocks[0]
        assert field.between is not None
        self.system, self.rows, self.between, self.mesh = system, rows, field.between, field.between.kernel.dissection
        Qt, logdet = _over_time(field, periods)
        self.periods, self.T, self.paths = (
            periods,
            len(Qt),
            [_shared_path(block, periods) for block in system.blocks[1:]],
        )
        mesh, kernel, T = self.mesh, self.between.kernel, self.T
        require_memory(
            mesh.cost(T)[1],
            f"A field of {mesh.nodes:,} nodes over {T:,} periods",
            "Use a coarser mesh, or fewer periods.",
        )
        self.loadings = (Z, X, offset) = self.design(rows)
        self.weights, self.error = 1 / system.V[rows.noise], rows.y - offset
        self.cells, products = self._pairs(rows)
        H = np.bincount(self.cells.ravel(), (products * self.weights[:, None]).ravel(), mesh.i.size * T).reshape(-1, T)
        weighted, Qs = X * self.weights[:, None], self._values(field)
        self.factor = SparseFactor(
            mesh, Qs, Qt, H, (Z.T @ weighted).reshape(mesh.nodes, T, X.shape[1]), np.eye(X.shape[1]) + X.T @ weighted
        )
        self.mean = self._posterior(self.error)
        self.residual = self.error - self._read(self.loadings, self.mean)
        logdet = self.factor.logdet - T * kernel.log_determinant(self.between.values) - mesh.nodes * logdet
        squares = float(self.residual @ (self.weights * self.error))
        self.loglik_terms = LoglikTerms(rows.t.size, logdet - float(np.log(self.weights).sum()), squares)

    def _values(self, field: Block) -> Array:
        assert field.between is not None
        return np.asarray(field.between.kernel.precision(field.between.values).tocsr()[self.mesh.i, self.mesh.j])

    def _corners(self, rows: Rows) -> tuple[Index, Array, Index]:
        places = self.between.places[rows.unit[:, 0]]
        return (
            places[:, :3].astype(int),
            places[:, 3:] * rows.x[:, :1] * self.system.layout.F[0][0, 0],
            np.minimum(rows.t, self.T - 1),
        )

    def _pairs(self, rows: Rows) -> tuple[Index, Array]:
        """For the nine pairs of each row's corners: their place among entries x periods, and their weight."""
        _, weights, t = self._corners(rows)
        corners = self.between.places[:, :3].astype(int)
        entries = self.mesh.entries(corners.repeat(3, axis=1), np.tile(corners, 3))[rows.unit[:, 0]]
        return entries * self.T + t[:, None], weights.repeat(3, axis=1) * np.tile(weights, 3)

    def design(self, rows: Rows) -> tuple[sparse.csr_array, Array, Array]:
        """Rows' loadings on the field and on the normals, and their prior means."""
        (nodes, weights, t), layout, n = self._corners(rows), self.system.layout, rows.t.size
        Z = sparse.csr_array(
            (weights.ravel(), (nodes * self.T + t[:, None]).ravel(), 3 * np.arange(n + 1)),
            (n, self.mesh.nodes * self.T),
        )
        parts = [np.zeros((n, path.shape[2])) for path in self.paths]
        for period in np.unique(rows.t):
            at = np.flatnonzero(rows.t == period)
            for b, (part, path) in enumerate(zip(parts, self.paths, strict=True), 1):
                part[at] = rows.x[at, layout.channels[b] : layout.channels[b + 1]] @ (layout.F[b] @ path[period])
        return (
            Z,
            np.hstack([np.zeros((n, 0)), *(part[:, 1:] for part in parts)]),
            sum((part[:, 0] for part in parts), np.zeros(n)),
        )

    def _read(self, loadings: tuple[Array, ...], vector: Array) -> Array:
        Z, X = loadings[:2]
        return np.asarray(Z @ vector[: Z.shape[1]] + X @ vector[Z.shape[1] :])

    def _posterior(self, values: Array) -> Array:
        (Z, X, _), weighted = self.loadings, (values.T * self.weights).T
        pulled = np.concatenate([Z.T @ weighted, X.T @ weighted])
        return self.factor.backward(self.factor.forward(pulled.reshape(len(pulled), -1).copy())).reshape(pulled.shape)

    def solve(self, values: Array) -> Array:
        """See `Solver`."""
        return np.asarray(((values - self._read(self.loadings, self._posterior(values))).T * self.weights).T)

    @lazy
    def inverse(self) -> Inverse:
        return self.factor.inverse()

    def estimates(self, rows: Rows, target: Index, count: int) -> tuple[Array, Array]:
        """Of sums of rows."""
        Z, X, offset = self.design(rows)
        mean = np.bincount(target, offset + self._read((Z, X), self.mean), count)
        if count == target.size:
            (cells, products), cross = self._pairs(rows), self.inverse.cross.reshape(Z.shape[1], X.shape[1])
            own = (self.inverse.same.ravel()[cells] * products).sum(axis=1)
            return mean, np.bincount(target, own + ((2 * (Z @ cross) + X @ self.inverse.corner) * X).sum(axis=1))
        adder, found = (
            sparse.csr_array((np.ones(target.size), (target, np.arange(target.size))), (count, target.size)),
            [],
        )
        for some in (adder[start : start + SUMS_AT_ONCE] for start in range(0, count, SUMS_AT_ONCE)):
            found.append(
                np.square(self.factor.forward(np.vstack([(some @ Z).T.toarray(), (some @ X).T]).copy())).sum(axis=0)
            )
        return mean, np.concatenate(found)

    def draws(self, rows: Rows, target: Index, count: int, n: int, rng: np.random.Generator) -> Array:
        """See `Engine.draw`."""
        loadings, found = self.design(rows), np.zeros((count, 1 + n))
        found[:, 0] = np.bincount(target, loadings[2] + self._read(loadings, self.mean), count)
        for at in np.array_split(np.arange(n), 1 + n // SUMS_AT_ONCE):
            values = self._read(loadings, self.factor.backward(rng.standard_normal((self.mean.size, at.size))))
            np.add.at(found[:, 1 + at[0] : 2 + at[-1]], target, values)
        return found

    def shared(self, block: int, at: slice) -> tuple[Array, Array]:
        """Some of a shared block's states, (periods, 1, states)."""
        first = sum(path.shape[2] - 1 for path in self.paths[: block - 1])
        path, root = self.paths[block - 1][:, None, at], np.linalg.inv(self.factor.corner).T
        own = slice(first, first + path.shape[3] - 1)
        return path[..., 0] + path[..., 1:] @ self.mean[self.mean.size - len(root) :][own], np.square(
            path[..., 1:] @ root[own]
        ).sum(axis=3)

    def slopes(self) -> Gradient:
        """By V; and the field's expected log density, whose slopes in its parameters are the likelihood's."""
        mesh, V, blank = self.mesh, self.system.V, [np.zeros_like(block.W) for block in self.system.blocks]
        variance = self.estimates(self.rows, np.arange(self.rows.t.size), self.rows.t.size)[1]
        by_V = (
            np.bincount(self.rows.noise, ((self.residual**2 + variance) * self.weights - 1) * self.weights, V.size) / 2
        )
        x = self.mean[: mesh.nodes * self.T].reshape(mesh.nodes, self.T)
        a, b = x[mesh.i], x[mesh.j]
        same, next_to = (
            self.inverse.same + a * b,
            self.inverse.next_to[:, :-1] + a[:, 1:] * b[:, :-1] + a[:, :-1] * b[:, 1:],
        )

        def expected(system: System) -> float:
            field: Any = system.blocks[0]
            (Qt, logdet), Qs = _over_time(field, self.periods), self._values(field)
            logdet = self.T * field.between.kernel.log_determinant(field.between.values) + mesh.nodes * logdet
            return float(logdet - Qs @ same @ Qt.diagonal() - Qs @ next_to @ Qt.diagonal(1)) / 2

        return Gradient(blank, blank, by_V, [None] * len(blank), expected=expected)


class MeshEngine(Engine[MeshState]):
    """See `Engine`. Block 0 is the field, and the other blocks have one unit each."""

    name, differentiates, limit = "sparse", "field", MESH
    recursive, couples_units, reaches_new_places = False, True, True

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        return float(100 * (obs.n_units[0] + 2500.0) ** 1.5 * (obs.end - obs.begin) ** 3 + 2e4 * obs.rows.t.size)

    solver_cost = cost

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        return 8.0 * obs.rows.x.size

    def start(self) -> MeshState:
        return MeshState(None, 0, LoglikTerms())

    def _batch(self, state: MeshState, obs: ObservationSet, end: int | None = None) -> MeshPosterior:
        rows = obs.rows if state.rows is None else state.rows.join(obs.rows)
        return MeshPosterior(self.system, rows if end is None else rows.take(np.flatnonzero(rows.t < end)), obs.end)

    def filter(self, state: MeshState, obs: ObservationSet) -> MeshState:
        batch = self._batch(state, obs)
        own = batch.loglik_terms.plus(obs.spare_terms(self.system.V))
        return MeshState(batch.rows, obs.end, own._replace(logdet=own.logdet + state.shift), state.shift + obs.logdet)

    def solver(self, obs: ObservationSet) -> MeshPosterior:
        return self._batch(self.start(), obs)

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        batch = self.solver(obs)
        return batch.loglik_terms.plus(obs.spare_terms(self.system.V)), batch.slopes()

    def _moments(
        self,
        state: MeshState,
        obs: ObservationSet,
        kind: str,
        t: Index,
        read: Callable[[MeshPosterior, Index], Sequence[Array]],
    ) -> Estimates:
        """`read` gives a batch's moments for the quantities where a mask holds. Filtering takes a batch a period."""
        found = np.zeros((2, t.size))
        for period in [None] if kind == "smoothed" else np.unique(t):
            batch = self._batch(state, obs, None if period is None else period + (kind == "filtered"))
            found[:, (t == period) | (period is None)] = read(batch, (t == period) | (period is None))
        return Estimates(*found)

    def signal_moments(self, state: MeshState, obs: ObservationSet, kind: str) -> Estimates:
        assert obs.asked is not None
        (rows, target, _, _), t = obs.asked, np.zeros(obs.asked.targets, int)
        t[target] = rows.t

        def read(batch: MeshPosterior, wanted: Index) -> tuple[Array, Array]:
            at = np.flatnonzero(wanted[target])
            return batch.estimates(rows.take(at), (np.cumsum(wanted) - 1)[target[at]], int(wanted.sum()))

        return self._moments(state, obs, kind, t, read)

    def draw(self, state: MeshState, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        assert obs.asked is not None
        return self._batch(state, obs).draws(*obs.asked[:3], n, rng)

    def last(self, state: MeshState, block: int, at: slice) -> Estimates:
        assert state.rows is not None
        n_units = (len(self.system.blocks[0].between.places), *[1] * (len(self.system.blocks) - 1))  # type: ignore[union-attr]
        mean, variance, _ = self.states(
            ObservationSet(self.system.layout, state.rows, n_units, 0, state.periods), block, at, "smoothed"
        )
        return Estimates(mean[-1], variance[-1])

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        shape = (obs.end, obs.n_units[block], at.stop - at.start)
        t, unit, _ = np.indices(shape, np.int32).reshape(3, -1)

        def read(batch: MeshPosterior, wanted: Index) -> Sequence[Array]:
            if block:
                return [part.ravel()[wanted] for part in batch.shared(block, at)]
            n = int(wanted.sum())
            x = np.eye(1, obs.layout.channels[-1]).repeat(n, axis=0) / obs.layout.F[0][0, 0]
            return batch.estimates(
                Rows(t[wanted], np.zeros(n), unit[wanted, None], x, np.zeros(n, int)), np.arange(n), n
            )

        mean, variance, _ = self._moments(self.start(), obs, kind, t, read)
        return Estimates(mean.reshape(shape), variance.reshape(shape))
