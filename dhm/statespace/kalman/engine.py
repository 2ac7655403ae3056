"""The engine for a model with no groups: one state vector, on the array level's own recursion."""

import numpy as np

from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.kalman.recursion import SingleState, Smoother, kalman_filter
from dhm.statespace.system.engine import Engine, Estimates
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet


class SingleEngine(Engine[SingleState]):
    """See `Engine`."""

    name, differentiates, most_particles = "single", "nothing", 1.0

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        return 2e6 + (obs.rows.t.size + 2 * (obs.end - obs.begin)) * (300 + 25 * obs.layout.F[0].shape[1] ** 2)

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        return 32.0 * obs.sizes[0] ** 2

    def __init__(self, system: System) -> None:
        self.system, self._block = system, system.blocks[0]
        self._evolution = Evolution.of(self._block.G[None], self._block.W[None], inflate=self._block.inflate)

    def start(self) -> SingleState:
        return SingleState.initial(self._block.m0, self._block.C0)

    def from_known_state(self, last: list[Array], periods: int) -> SingleState:
        return SingleState.initial(last[0][0].copy(), np.zeros_like(self._block.C0))

    def filter(self, state: SingleState, obs: ObservationSet) -> SingleState:
        state = kalman_filter(state, *self._inputs(obs))
        if obs.spare_count.size or obs.logdet:
            return state._replace(loglik_terms=state.loglik_terms.plus(obs.spare_terms(self.system.V)))
        return state

    def signal_moments(self, state: SingleState, obs: ObservationSet, kind: str) -> Estimates:
        smoother = self._smoother(state, obs)
        (mean, root), (t, Z) = smoother.moments(kind), self._targets(obs)
        along = _combined(Z, root, t)
        return Estimates((Z * mean[t]).sum(axis=1), np.square(along).sum(axis=1), smoother.trace.sums)

    def draw(self, state: SingleState, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        smoother, (t, Z) = self._smoother(state, obs), self._targets(obs)
        paths = np.concatenate([smoother.mean[:, :, None], smoother.departures(n, rng)[0]], axis=2)
        return _combined(Z, paths, t)

    def last(self, state: SingleState, block: int, at: slice) -> Estimates:
        return Estimates(state.m[None, at], state.C.diagonal()[None, at])

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        smoother = self._smoother(self.start(), obs)
        mean, root = smoother.moments(kind)
        return Estimates(mean[:, None, at], (root[:, None, at] ** 2).sum(axis=3), smoother.trace.sums)

    def _inputs(self, obs: ObservationSet) -> tuple[Evolution, Observations]:
        starts, y, Z, noise = obs.in_time_order
        evolution, V = self._evolution, self.system.V
        if (flow := self._block.flow) is not None:
            G, W = flow.steps(obs.begin, obs.end)
            evolution = Evolution.of(G, W, np.arange(len(G)))
        if jumps := [jump for jump in self._block.jumps if obs.begin <= jump.period < obs.end]:
            periods = sorted({jump.period for jump in jumps})
            extra = [sum(jump.variance for jump in jumps if jump.period == t) for t in [None, *periods]]
            at = np.zeros(obs.end - obs.begin, np.int64)
            at[np.subtract(periods, obs.begin)] = 1 + np.arange(len(periods))
            evolution = evolution._replace(W=np.array([self._block.W + variance for variance in extra]), at=at)
        return evolution, Observations(starts, y, Z, V[noise] if V.size > 1 and noise.size else V)

    def _smoother(self, state: SingleState, obs: ObservationSet) -> Smoother:
        periods, p = obs.end - obs.begin, state.m.size
        require_memory(
            56.0 * periods * p**2, f"Smoothing {p:,} states over {periods:,} periods", "Use fewer harmonics."
        )
        return Smoother(state, *self._inputs(obs))

    def _targets(self, obs: ObservationSet) -> tuple[Array, Array]:
        """Each target's period and loading."""
        assert obs.asked is not None
        rows, target, count, _ = obs.asked
        t, Z = np.zeros(count, int), np.zeros((count, len(self._block.G)))
        t[target] = rows.t - obs.begin
        np.add.at(Z, target, rows.x @ self.system.layout.F[0])
        return t, Z


def _combined(Z: Array, stack: Array, t: Array) -> Array:
    """Z[i]' stack[t[i]] for each i, without a copy of a matrix for every row."""
    total = np.zeros((len(Z), stack.shape[2]))
    for j in range(Z.shape[1]):
        total += Z[:, j, None] * stack[t, j]
    return total
