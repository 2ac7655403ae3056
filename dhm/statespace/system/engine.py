"""What inference and results ask of a linear Gaussian model."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet
from dhm.support import Limit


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


class FilterState(Protocol):
    """What every engine's state has."""

    @property
    def loglik_terms(self) -> LoglikTerms:
        """Of the observations so far."""


State = TypeVar("State", bound=FilterState)


class Engine(Generic[State]):
    """A system with a way to filter it. A `state` is the engine's own summary of the periods before some observations.

    The class states what the engine costs and what it can do, so that no caller need ask which one it has. Costs are
    in matrix-multiply flops: they decide budgets, which no clock may. Several responses may share `start`, `filter`
    and `loglik_terms`. The other methods take one, from `System.combined`.
    """

    name: ClassVar[str]  # in a saved fit
    # Which hyperparameters `gradient` covers: none, those of the variances, or those of the field and the noise.
    differentiates: ClassVar[Literal["nothing", "variances", "field"]] = "variances"
    # It steps from period to period. If not, its state is the rows themselves, and it is cubic in the periods.
    recursive: ClassVar[bool] = True
    windowed: ClassVar[bool] = False  # it takes many periods at once, which makes a state for each period dear
    couples_units: ClassVar[bool] = False  # it holds the covariance between all units, so smoothing is dear
    reaches_new_places: ClassVar[bool] = False  # without the help of `kriging`
    drops_units: ClassVar[bool] = False  # it has `keeping`
    most_particles: ClassVar[float] = 0.5  # as a share of what a result would like
    limit: ClassVar[Limit | None] = None

    def __init__(self, system: System) -> None:
        self.system = system

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        """The rough arithmetic of one likelihood."""
        raise NotImplementedError

    @classmethod
    def filter_cost(cls, obs: ObservationSet) -> float:
        """The same for `filter`, and for the other methods that step through the periods."""
        return cls.cost(obs)

    @staticmethod
    def solver_cost(obs: ObservationSet) -> float:
        """The same for `solver`. It is infinite if there is none."""
        return math.inf

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        """The rough size of the state after these observations."""
        raise NotImplementedError

    @staticmethod
    def expecting(systems: Iterable[System]) -> AbstractContextManager[None]:
        """A context in which these systems will be tried in turn. An engine whose rows are far away gains by it."""
        return nullcontext()

    def start(self) -> State:
        """The state before the first period."""
        raise NotImplementedError

    def from_known_state(self, last: list[Array], periods: int) -> State:
        """The state after some periods, if each block's states (units, states) were known."""
        raise NotImplementedError

    def keeping(self, state: State, n_units: tuple[int, ...], kept: list[Index | None]) -> State:
        """The state of only some of each block's units, or with None of all."""
        raise NotImplementedError

    def filter(self, state: State, obs: ObservationSet) -> State:
        """The state after the observations' periods. Its `loglik_terms` includes theirs."""
        raise NotImplementedError

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        """The log-likelihood of observations that begin at the start."""
        return self.filter(self.start(), obs).loglik_terms

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        """The same, and its slopes."""
        raise NotImplementedError

    def solver(self, obs: ObservationSet) -> Solver:
        """Their covariance, factorised."""
        raise NotImplementedError

    def signal_moments(self, state: State, obs: ObservationSet, kind: str) -> Estimates:
        """The "prior", "filtered" or "smoothed" moments of each target of the prediction rows."""
        raise NotImplementedError

    def draw(self, state: State, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        """(targets, 1 + n): each target's smoothed mean, then joint departures from it."""
        raise NotImplementedError

    def last(self, state: State, block: int, at: slice) -> Estimates:
        """The moments of some of a block's states in the last period taken in, (units, states)."""
        raise NotImplementedError

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        """The moments of some of a block's states, (periods, units, states)."""
        raise NotImplementedError
