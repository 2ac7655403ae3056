"""The usual inference, with every likelihood taken from the workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dhm.cluster.engine import DistributedEngine, expecting
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.inference.posterior import Posterior
from dhm.online.updating import updated
from dhm.runtime.jit import Array
from dhm.sampling.convergence import effective_size
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet

Result = TypeVar("Result")


class DistributedSpace(ParameterSpace):
    """The same hyperparameters, with another engine."""

    def engine(
        self, values: dict[str, Any], history: History | None = None, only: ObservationSet | None = None
    ) -> Engine:
        return DistributedEngine(self.system(values, history))

    def expecting(self, points: Iterable[Array]) -> AbstractContextManager[None]:
        systems = []
        for x in points:
            # A point with no system fails again when its turn comes, and is dealt with there.
            with suppress(np.linalg.LinAlgError, ArithmeticError), np.errstate(all="ignore"):
                systems.append(self.system(self.values(x)))
        return expecting(systems)


class DistributedPosterior(Posterior):
    """Its particles hold the shared states alone, so new rows are taken in by filtering from the start."""

    def each(self, tasks: list[Any], work: Callable[[Any], Result], label: str) -> Iterator[Result]:
        """Work on some particles, whose sums are fetched several at a time."""
        with self.space.expecting(particle.x for particle in tasks):
            return iter(list(super().each(tasks, work, label)))

    def extended(self, history: History, learn: bool) -> Posterior:
        """With a longer history. Unless draws are to be reweighted, nothing is filtered until a result is asked for."""
        if learn and self.sampled:
            return updated(self, history, None, True)
        moved = replace(self, history=history, space=replace(self.space, history=history), _particles={})
        if not self.sampled:
            return moved
        chosen, weights = self.to_carry()
        outcome = self.outcome._replace(sample=self.outcome.sample.only(chosen, weights))
        return replace(moved, outcome=outcome, carried=self.carried or effective_size(weights), frozen=True)
