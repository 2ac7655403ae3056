"""Engines whose rows depend on the hyperparameters: partly missing responses, rows' noise and other families."""

from collections.abc import Callable

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine, Estimates, State
from dhm.statespace.system.equations import Gradient
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet

# From the observations to the one that the engine should see. If the flag is set, its log-likelihood will be used too.
ObservationTransform = Callable[[ObservationSet, bool], ObservationSet]


class TransformedEngine(Engine[State]):
    """See `Engine`. It passes all observations through a reading, and may give each set its own variances."""

    def __init__(
        self,
        engine: Engine[State],
        read: ObservationTransform,
        variances: Callable[[ObservationSet], Array] | None = None,
    ) -> None:
        self._engine, self._read, self._variances, self.system = engine, read, variances, engine.system

    def _for(self, obs: ObservationSet) -> Engine[State]:
        return (
            self._engine
            if self._variances is None
            else type(self._engine)(self.system._replace(V=self._variances(obs)))
        )

    def keeping(self, state: State, n_units: tuple[int, ...], kept: list[Index | None]) -> State:
        return self._engine.keeping(state, n_units, kept)

    def start(self) -> State:
        return self._engine.start()

    def from_known_state(self, last: list[Array], periods: int) -> State:
        return self._engine.from_known_state(last, periods)

    def last(self, state: State, block: int, at: slice) -> Estimates:
        return self._engine.last(state, block, at)

    def filter(self, state: State, obs: ObservationSet) -> State:
        return self._for(obs).filter(state, self._read(obs, True))

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        return self._for(obs).loglik_terms(self._read(obs, True))

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        return self._for(obs).gradient(self._read(obs, True), scale)

    def signal_moments(self, state: State, obs: ObservationSet, kind: str) -> Estimates:
        return self._for(obs).signal_moments(state, self._read(obs, False), kind)

    def draw(self, state: State, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        return self._for(obs).draw(state, self._read(obs, False), n, rng)

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        return self._for(obs).states(self._read(obs, False), block, at, kind)
