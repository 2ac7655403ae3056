"""The engine for a model with no groups: one state vector, on the array level's own recursion."""

import numpy as np

from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.kalman.recursion import Smoother, State, advance
from dhm.statespace.system.engine import Estimates
from dhm.statespace.system.equations import System
from dhm.statespace.system.loglik import Evidence
from dhm.statespace.system.observations import Table


class Single:
    """See `Engine`."""

    def __init__(self, system: System) -> None:
        self.system, self._block = system, system.blocks[0]
        self._evolution = Evolution.of(self._block.G[None], self._block.W[None], inflate=self._block.inflate)

    def start(self) -> State:
        return State.initial(self._block.m0, self._block.C0)

    def certain(self, last: list[Array], periods: int) -> State:
        return State.initial(last[0][0].copy(), np.zeros_like(self._block.C0))

    def advance(self, state: State, table: Table) -> State:
        state = advance(state, *self._inputs(table))
        if table.spare_count.size or table.logdet:
            return state._replace(evidence=state.evidence.plus(table.spare_evidence(self.system.V)))
        return state

    def evidence(self, table: Table) -> Evidence:
        return self.advance(self.start(), table).evidence

    def answer(self, state: State, table: Table, kind: str) -> Estimates:
        smoother = self._smoother(state, table)
        (mean, root), (t, Z) = smoother.moments(kind), self._targets(table)
        along = _combined(Z, root, t)
        return Estimates((Z * mean[t]).sum(axis=1), np.square(along).sum(axis=1), smoother.trace.sums)

    def draw(self, state: State, table: Table, n: int, rng: np.random.Generator) -> Array:
        smoother, (t, Z) = self._smoother(state, table), self._targets(table)
        paths = np.concatenate([smoother.moments("smoothed")[0][:, :, None], smoother.departures(n, rng)[0]], axis=2)
        return _combined(Z, paths, t)

    def last(self, state: State, block: int, at: slice) -> Estimates:
        return Estimates(state.m[None, at], state.C.diagonal()[None, at])

    def states(self, table: Table, block: int, at: slice, kind: str) -> Estimates:
        smoother = self._smoother(self.start(), table)
        mean, root = smoother.moments(kind)
        return Estimates(mean[:, None, at], (root[:, None, at] ** 2).sum(axis=3), smoother.trace.sums)

    def _inputs(self, table: Table) -> tuple[Evolution, Observations]:
        starts, y, Z, noise = table.in_time_order
        evolution, V = self._evolution, self.system.V
        if jumps := [jump for jump in self._block.jumps if table.begin <= jump.period < table.end]:
            periods = sorted({jump.period for jump in jumps})
            extra = [sum(jump.variance for jump in jumps if jump.period == t) for t in [None, *periods]]
            at = np.zeros(table.end - table.begin, np.int64)
            at[np.subtract(periods, table.begin)] = 1 + np.arange(len(periods))
            evolution = evolution._replace(W=np.array([self._block.W + variance for variance in extra]), at=at)
        return evolution, Observations(starts, y, Z, V[noise] if V.size > 1 and noise.size else V)

    def _smoother(self, state: State, table: Table) -> Smoother:
        periods, p = table.end - table.begin, state.m.size
        require_memory(
            56.0 * periods * p**2, f"Smoothing {p:,} states over {periods:,} periods", "Use fewer harmonics."
        )
        return Smoother(state, *self._inputs(table))

    def _targets(self, table: Table) -> tuple[Array, Array]:
        """Each target's period and loading."""
        assert table.asked is not None
        rows, target, count, _ = table.asked
        t, Z = np.zeros(count, int), np.zeros((count, len(self._block.G)))
        t[target] = rows.t - table.begin
        np.add.at(Z, target, rows.x @ self.system.layout.F[0])
        return t, Z


def _combined(Z: Array, stack: Array, t: Array) -> Array:
    """Z[i]' stack[t[i]] for each i, without a copy of a matrix for every row."""
    total = np.zeros((len(Z), stack.shape[2]))
    for j in range(Z.shape[1]):
        total += Z[:, j, None] * stack[t, j]
    return total
