"""One value of a fit's hyperparameters, with its filter state."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.design.pooling import OFFSETS
from dhm.errors import ModelError
from dhm.inference.mode import NO_NOISE
from dhm.parameters import Settled
from dhm.runtime.jit import Array
from dhm.statespace.select import engine_for
from dhm.statespace.system.engine import Engine, FilterState
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet


class Particle:
    """Its filter state is computed when first needed, and then stepped. With `paths`, it has drawn its states too."""

    def __init__(
        self, space: ParameterSpace, x: Array, seed: tuple[int, ...] | None, paths: list[Array] | None = None
    ) -> None:
        self.space, self.x, self.seed, self.paths = space, x, seed, paths
        self._engines: dict[tuple[Hashable, ...], Engine] = {}
        self._state: FilterState | None = None

    def values(self, classes: int = 1) -> Settled:
        """For this many classes of noise. A group new to the pool draws its own level, or has the typical one."""
        values = self.space.values(self.x)
        if OFFSETS in values and (new := classes - values[OFFSETS].size) > 0:
            normals = np.zeros(new) if self.seed is None else np.random.default_rng(self.seed).standard_normal(new)
            values[OFFSETS] = np.append(values[OFFSETS], values["obs.spread"] * normals)
        return values

    def coordinates(self, space: ParameterSpace) -> Array:
        """The same values in a space whose pool has seen more rows, and perhaps more groups."""
        if space.pool is None:
            return self.x
        return space.converted(self.space, self.x, self.values(space.pool.counts.size)[OFFSETS])

    def _key(self, history: History, classes: int | None) -> tuple[Any, ...]:
        tied = self.space.tied and (history.n_units, history.periods * self.space.coupled)
        return classes or history.classes, tied, history.design.layout.timed and hash(history.clock.tobytes())

    def engine(self, history: History, classes: int | None = None, column: int | None = None) -> Engine:
        """For the history's places, and its classes of noise or more; for all responses, or for one `column`."""
        if (key := self._key(history, classes)) not in self._engines:
            self._engines[key] = self.space.engine(self.values(key[0]), history)
        engine = self._engines[key]
        return engine if column is None else engine_for(engine.system.combined(np.eye(engine.system.responses)[column]))

    def state(self, history: History) -> Any:
        """After all of the fit's history."""
        if self._state is None:
            engine = self.engine(history)
            if self.paths is not None:
                return engine.from_known_state([states[-1] for states in self.paths], history.periods)
            start = engine.start()
            self._state = _checked(lambda: engine.filter(start, history.obs)) if history.periods else start
        return self._state

    def loglik_terms(self, history: History) -> LoglikTerms:
        """Of all of the fit's history, which is cheaper than the state."""
        if self._state is not None:
            return self._state.loglik_terms
        return _checked(lambda: self.engine(history).loglik_terms(history.obs))

    def stepped(self, before: History, after: History, obs: ObservationSet) -> Particle:
        """The same values, with these new periods taken in."""
        particle, key = Particle(self.space, self.x, self.seed), self._key(after, None)
        if key in self._engines:
            particle._engines[key] = self._engines[key]
        particle._state = _checked(lambda: particle.engine(after).filter(self.state(before), obs))
        return particle


def _checked(compute: Callable[[], Any]) -> Any:
    try:
        result = compute()
    except np.linalg.LinAlgError:
        raise ModelError(NO_NOISE) from None
    if not getattr(result, "loglik_terms", result).finite:
        raise ModelError(NO_NOISE)
    return result
