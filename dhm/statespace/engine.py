"""What inference and results ask of a linear Gaussian model, and the choice of who answers."""

from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from dhm.statespace.evidence import Evidence, Scale
from dhm.statespace.jit import Array
from dhm.statespace.system import Gradient, System
from dhm.statespace.table import Table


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


def solver_for(system: System, table: Table) -> Solver:
    """By whichever way is cheaper, for a table that begins at the start."""
    from dhm.statespace.dense import Dense
    from dhm.statespace.grouped import Grouped

    if system.layout.sparse:
        return cast(Any, engine_for(system)).solver(table)
    return (Dense if table.solver_cost == table.dense_cost else Grouped)(system).solver(table)


def engine_for(system: System, only: Table | None = None) -> Engine:
    """The engine that suits a system's structure.

    With `only`, no state is kept beyond that table, so several responses may go to the dense engine if it is cheaper.
    """
    from dhm.statespace.grouped import Grouped
    from dhm.statespace.single import Single

    if system.layout.sparse:
        from dhm.statespace.meshed import Meshed

        return Meshed(system)
    several = only is not None and only.rows.y.ndim > 1 and not system.layout.single and only.dense_cost < only.cost
    if system.layout.dense or several:
        from dhm.statespace.dense import Dense

        return Dense(system)
    return Single(system) if system.layout.single else Grouped(system)
