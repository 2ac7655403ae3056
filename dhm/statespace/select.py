"""The choice of an engine. A design makes it once, from the model's structure, and keeps it in its `Layout`."""

from dhm.statespace.dense.engine import DenseEngine
from dhm.statespace.grouped.engine import GroupedEngine
from dhm.statespace.kalman.engine import SingleEngine
from dhm.statespace.system.engine import Engine, Solver
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet


def choose_engine(single: bool, dense: bool = False, meshed: bool = False) -> type[Engine]:
    """For a model with one state vector; with units that are tied and change; or with a field at many stations."""
    if meshed:
        from dhm.statespace.sparse.engine import MeshEngine

        return MeshEngine
    return DenseEngine if dense else SingleEngine if single else GroupedEngine


def engine_for(system: System, only: ObservationSet | None = None) -> Engine:
    """The layout's. With `only`, no state is kept beyond those rows, so several responses may take the dense one."""
    own = system.layout.engine
    several = own is GroupedEngine and only is not None and only.rows.y.ndim > 1
    return (DenseEngine if several and only and only.priced(DenseEngine.cost) < only.cost else own)(system)


def solver_engine(obs: ObservationSet) -> type[Engine]:
    """The one that factorises these observations' covariance most cheaply. The dense one can stand in for a filter."""
    own = obs.layout.engine
    return DenseEngine if own.recursive and obs.priced(DenseEngine.cost) <= obs.priced(own.solver_cost) else own


def solver_for(system: System, obs: ObservationSet) -> Solver:
    """For observations that begin at the start."""
    return solver_engine(obs)(system).solver(obs)
