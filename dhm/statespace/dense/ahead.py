"""The future of a large lattice from known states. A cell depends only on those near it, so all stays sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array
from dhm.statespace.dense.stacking import Stack
from dhm.statespace.system.engine import Estimates
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.path import Root


class LatticeForecaster:
    """`Engine.signal_moments` and `Engine.draw` for future rows, from each block's known (units, states)."""

    def __init__(self, system: System) -> None:
        self.system = system

    def _step(self, b: int, n_units: int, period: int) -> tuple[Any, Any, Any]:
        """G, the known input, and a root of the innovations' covariance."""
        block, each = self.system.blocks[b], sparse.eye_array(n_units)
        S = Root(block.W).S
        root = (
            sparse.kron(each if block.between is None or not S.size else block.between.root, S, "csr")
            if S.size
            else sparse.csr_array((n_units * len(S), 0))
        )
        for jump in (jump for jump in block.jumps if jump.period == period):
            root = sparse.hstack([root, sparse.kron(each.tocsr()[:, jump.units], Root(jump.variance).S)], "csr")
        if block.coupling is None:
            return sparse.kron(each, block.G, "csr"), 0.0, root
        i, j, values, inputs = block.coupling.over(period, period + 1)
        shift = 0.0 if inputs is None else np.kron(inputs.T, np.eye(len(block.G), 1))
        return sparse.csr_array((values[0], (i, j)), (root.shape[0],) * 2), shift, root

    def _loadings(self, obs: ObservationSet) -> list[list[sparse.csr_array]]:
        """For each block and period, every target's."""
        assert obs.asked is not None
        (rows, target, count, kriged), stack, found = obs.asked, Stack(self.system, obs.n_units), []
        for period in range(obs.begin, obs.end):
            at = np.flatnonzero(rows.t == period)
            whole = stack.matrix(rows.take(at), target[at], count).tocsc()
            found.append([whole[:, own] for own in stack.at])
            for spread in kriged:
                F, now = self.system.layout.F[spread.block], np.isin(np.arange(count), target[at])[:, None]
                more = (spread.loadings(np.arange(count)).reshape(-1, len(F)) @ F).reshape(count, -1)
                found[-1][spread.block] += sparse.csc_array(more * now)
        return [list(each) for each in zip(*found, strict=True)]

    def signal_moments(self, state: list[Array], obs: ObservationSet, kind: str) -> Estimates:
        total: Any = 0.0
        for b, (last, loadings) in enumerate(zip(state, self._loadings(obs), strict=True)):
            mean, root = last.reshape(-1, 1), sparse.csr_array((last.size, 0))
            for period, z in enumerate(loadings, obs.begin):
                G, shift, fresh = self._step(b, len(last), period)
                mean, root = G @ mean + shift, sparse.hstack([G @ root, fresh], "csr")
                total = total + np.array([(z @ mean)[:, 0], (z @ root).power(2).sum(axis=1)])
        return Estimates(*total)

    def draw(self, state: list[Array], obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        total: Any = 0.0
        for b, (last, loadings) in enumerate(zip(state, self._loadings(obs), strict=True)):
            columns = np.pad(last.reshape(-1, 1), ((0, 0), (0, n)))
            for period, z in enumerate(loadings, obs.begin):
                G, shift, fresh = self._step(b, len(last), period)
                columns = G @ columns
                columns[:, :1] += shift
                columns[:, 1:] += fresh @ rng.standard_normal((fresh.shape[1], n))
                total = total + z @ columns
        return np.asarray(total)
