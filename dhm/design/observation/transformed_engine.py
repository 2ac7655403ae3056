"""Engines whose rows depend on the hyperparameters: partly missing responses, and families that are not Gaussian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhm.runtime.jit import Array
from dhm.statespace.select import solver_for
from dhm.statespace.system.engine import Estimates, Solver
from dhm.statespace.system.equations import Gradient
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet

# From the observations to the one that the engine should see. If the flag is set, its log-likelihood will be used too.
ObservationTransform = Callable[[ObservationSet, bool], ObservationSet]


def decorrelating(covariance: Array, predictors: list[int]) -> ObservationTransform:
    """Take each response less its regression on those observed before it in its row, at unit variance."""

    def read(obs: ObservationSet, _: bool) -> ObservationSet:
        if "patterns" not in obs.notes:
            absent = np.isnan(obs.rows.y).reshape(-1, len(covariance))
            obs.notes["patterns"] = (*np.unique(~absent, axis=0, return_inverse=True), np.nan_to_num(obs.rows.y))
        patterns, at, y = obs.notes["patterns"]
        weights, logs, at = np.zeros(patterns.shape), np.zeros(len(patterns)), at.ravel()
        for i, seen in enumerate(patterns):
            root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
            weights[i, seen], logs[i] = np.linalg.inv(root)[-1], 2 * np.log(root[-1, -1])
        y = np.einsum("ij,ij->i", y.reshape(-1, len(covariance)), weights[at])
        restated = obs.restated(y, obs.rows.x * weights[:, predictors][at])
        restated.logdet = float(logs[at].sum())
        return restated

    return read


class TransformedEngine:
    """See `Engine`. It passes all observations through a reading."""

    def __init__(self, engine: Any, read: ObservationTransform) -> None:
        self._engine, self._read, self.system = engine, read, engine.system
        self.start, self.last, self.from_known_state = engine.start, engine.last, engine.from_known_state

    def filter(self, state: Any, obs: ObservationSet) -> Any:
        return self._engine.filter(state, self._read(obs, True))

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        return self._engine.loglik_terms(self._read(obs, True))

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        return self._engine.gradient(self._read(obs, True), scale)

    def solver(self, obs: ObservationSet) -> Solver:
        return solver_for(self.system, self._read(obs, False))

    def signal_moments(self, state: Any, obs: ObservationSet, kind: str) -> Estimates:
        return self._engine.signal_moments(state, self._read(obs, False), kind)

    def draw(self, state: Any, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        return self._engine.draw(state, self._read(obs, False), n, rng)

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        return self._engine.states(self._read(obs, False), block, at, kind)
