"""The choice of an engine for a system."""

from typing import Any, cast

from dhm.statespace.system.engine import Engine, Solver
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import Table


def solver_for(system: System, table: Table) -> Solver:
    """By whichever way is cheaper, for a table that begins at the start."""
    from dhm.statespace.dense.engine import Dense
    from dhm.statespace.grouped.engine import Grouped

    if system.layout.sparse:
        return cast(Any, engine_for(system)).solver(table)
    return (Dense if table.solver_cost == table.dense_cost else Grouped)(system).solver(table)


def engine_for(system: System, only: Table | None = None) -> Engine:
    """The engine that suits a system's structure.

    With `only`, no state is kept beyond that table, so several responses may go to the dense engine if it is cheaper.
    """
    from dhm.statespace.grouped.engine import Grouped
    from dhm.statespace.kalman.engine import Single

    if system.layout.sparse:
        from dhm.statespace.sparse.engine import Meshed

        return Meshed(system)
    several = only is not None and only.rows.y.ndim > 1 and not system.layout.single and only.dense_cost < only.cost
    if system.layout.dense or several:
        from dhm.statespace.dense.engine import Dense

        return Dense(system)
    return Single(system) if system.layout.single else Grouped(system)
