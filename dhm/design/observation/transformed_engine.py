"""Engines whose rows depend on the hyperparameters: partly missing responses, and families that are not Gaussian."""

from collections.abc import Callable

import numpy as np

from dhm.runtime.jit import Array
from dhm.statespace.system.engine import Engine, Estimates, State
from dhm.statespace.system.equations import Gradient
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet

# From the observations to the one that the engine should see. If the flag is set, its log-likelihood will be used too.
ObservationTransform = Callable[[ObservationSet, bool], ObservationSet]


class TransformedEngine(Engine[State]):
    """See `Engine`. It passes all observations through a reading."""

    def __init__(self, engine: Engine[State], read: ObservationTransform) -> None:
        self._engine, self._read, self.system = engine, read, engine.system

    def start(self) -> State:
        return self._engine.start()

    def from_known_state(self, last: list[Array], periods: int) -> State:
        return self._engine.from_known_state(last, periods)

    def last(self, state: State, block: int, at: slice) -> Estimates:
        return self._engine.last(state, block, at)

    def filter(self, state: State, obs: ObservationSet) -> State:
        return self._engine.filter(state, self._read(obs, True))

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        return self._engine.loglik_terms(self._read(obs, True))

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        return self._engine.gradient(self._read(obs, True), scale)

    def signal_moments(self, state: State, obs: ObservationSet, kind: str) -> Estimates:
        return self._engine.signal_moments(state, self._read(obs, False), kind)

    def draw(self, state: State, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        return self._engine.draw(state, self._read(obs, False), n, rng)

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        return self._engine.states(self._read(obs, False), block, at, kind)
