"""The choice of an engine for a system."""

from typing import Any, cast

from dhm.statespace.system.engine import Engine, Solver
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet


def solver_for(system: System, obs: ObservationSet) -> Solver:
    """By whichever way is cheaper, for observations that begin at the start."""
    from dhm.statespace.dense.engine import DenseEngine
    from dhm.statespace.grouped.engine import GroupedEngine

    if system.layout.sparse:
        return cast(Any, engine_for(system)).solver(obs)
    return (DenseEngine if obs.solver_cost == obs.dense_cost else GroupedEngine)(system).solver(obs)


def engine_for(system: System, only: ObservationSet | None = None) -> Engine:
    """The engine that suits a system's structure.

    With `only`, no state is kept beyond those rows, so several responses may go to the dense engine if it is cheaper.
    """
    from dhm.statespace.grouped.engine import GroupedEngine
    from dhm.statespace.kalman.engine import SingleEngine

    if system.layout.sparse:
        from dhm.statespace.sparse.engine import MeshEngine

        return MeshEngine(system)
    several = only is not None and only.rows.y.ndim > 1 and not system.layout.single and only.dense_cost < only.cost
    if system.layout.dense or several:
        from dhm.statespace.dense.engine import DenseEngine

        return DenseEngine(system)
    return SingleEngine(system) if system.layout.single else GroupedEngine(system)
