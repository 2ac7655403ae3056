"""What inference and results ask of a linear Gaussian model, and the choice of who answers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from dhm.runtime.jit import Array
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.loglik import Evidence, Scale
from dhm.statespace.system.observations import Table


class Estimates(NamedTuple):
    """Normal moments, before any unknown scale."""

    mean: Array
    variance: Array
    sums: Array | None = None  # (periods, 3): each period's evidence, unless the moments are smoothed


class Solver(Protocol):
    """A table's covariance, factorised."""

    evidence: Evidence

    def solve(self, values: Array) -> Array:
        """Its inverse times a vector or a matrix, in the order of the table's rows."""


class Engine(Protocol):
    """A system with a way to filter it. A `state` is the engine's own summary of the periods before a table.

    Several responses may share `start`, `advance` and `evidence`. The rest take one, from `System.combined`.
    """

    system: System

    def start(self) -> Any:
        """The state before the first period."""

    def certain(self, last: list[Array], periods: int) -> Any:
        """The state after some periods, if each block's states (copies, states) were known."""

    def advance(self, state: Any, table: Table) -> Any:
        """The state after the table's periods. Its `evidence` includes theirs."""

    def evidence(self, table: Table) -> Evidence:
        """The evidence of a table that begins at the start."""

    def answer(self, state: Any, table: Table, kind: str) -> Estimates:
        """The "prior", "filtered" or "smoothed" moments of each target of the table's questions."""

    def draw(self, state: Any, table: Table, n: int, rng: np.random.Generator) -> Array:
        """(targets, 1 + n): each target's smoothed mean, then joint departures from it."""

    def last(self, state: Any, block: int, at: slice) -> Estimates:
        """The moments of some of a block's states in the last period taken in, (copies, states)."""

    def states(self, table: Table, block: int, at: slice, kind: str) -> Estimates:
        """The moments of some of a block's states, (periods, copies, states)."""


class Differentiable(Engine, Protocol):
    """The engines of models with groups."""

    def gradient(self, table: Table, scale: Scale | None) -> tuple[Evidence, Gradient]:
        """The evidence of a table that begins at the start, and its slopes."""
