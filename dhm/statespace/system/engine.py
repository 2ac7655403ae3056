"""What inference and results ask of a linear Gaussian model, and the choice of who answers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from dhm.runtime.jit import Array
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet


class Estimates(NamedTuple):
    """Normal moments, before any unknown scale."""

    mean: Array
    variance: Array
    sums: Array | None = None  # (periods, 3): each period's log-likelihood, unless the moments are smoothed


class Solver(Protocol):
    """The observations' covariance, factorised."""

    loglik_terms: LoglikTerms

    def solve(self, values: Array) -> Array:
        """Its inverse times a vector or a matrix, in the order of the observations' rows."""


class Engine(Protocol):
    """A system with a way to filter it. A `state` is the engine's own summary of the periods before the observations.

    Several responses may share `start`, `filter` and `loglik_terms`. The rest take one, from `System.combined`.
    """

    system: System

    def start(self) -> Any:
        """The state before the first period."""

    def from_known_state(self, last: list[Array], periods: int) -> Any:
        """The state after some periods, if each block's states (units, states) were known."""

    def filter(self, state: Any, obs: ObservationSet) -> Any:
        """The state after the observations' periods. Its `loglik_terms` includes theirs."""

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        """The log-likelihood of observations that begin at the start."""

    def signal_moments(self, state: Any, obs: ObservationSet, kind: str) -> Estimates:
        """The "prior", "filtered" or "smoothed" moments of each target of the observations' questions."""

    def draw(self, state: Any, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        """(targets, 1 + n): each target's smoothed mean, then joint departures from it."""

    def last(self, state: Any, block: int, at: slice) -> Estimates:
        """The moments of some of a block's states in the last period taken in, (units, states)."""

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        """The moments of some of a block's states, (periods, units, states)."""


class Differentiable(Engine, Protocol):
    """The engines of models with groups."""

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        """The log-likelihood of observations that begin at the start, and its slopes."""
