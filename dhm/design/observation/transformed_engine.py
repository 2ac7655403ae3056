"""Engines whose rows depend on the hyperparameters: partly missing responses, and families that are not Gaussian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhm.runtime.jit import Array
from dhm.statespace.select import solver_for
from dhm.statespace.system.engine import Estimates, Solver
from dhm.statespace.system.equations import Gradient
from dhm.statespace.system.loglik import Evidence, Scale
from dhm.statespace.system.observations import Table

# From a table to the one that the engine should see. If the flag is set, its evidence will be used too.
Reading = Callable[[Table, bool], Table]


def decorrelating(covariance: Array, predictors: list[int]) -> Reading:
    """Take each response less its regression on those observed before it in its row, at unit variance."""

    def read(table: Table, _: bool) -> Table:
        if "patterns" not in table.notes:
            absent = np.isnan(table.rows.y).reshape(-1, len(covariance))
            table.notes["patterns"] = (*np.unique(~absent, axis=0, return_inverse=True), np.nan_to_num(table.rows.y))
        patterns, at, y = table.notes["patterns"]
        weights, logs, at = np.zeros(patterns.shape), np.zeros(len(patterns)), at.ravel()
        for i, seen in enumerate(patterns):
            root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
            weights[i, seen], logs[i] = np.linalg.inv(root)[-1], 2 * np.log(root[-1, -1])
        y = np.einsum("ij,ij->i", y.reshape(-1, len(covariance)), weights[at])
        restated = table.restated(y, table.rows.x * weights[:, predictors][at])
        restated.logdet = float(logs[at].sum())
        return restated

    return read


class Observed:
    """See `Engine`. It passes every table through a reading."""

    def __init__(self, engine: Any, read: Reading) -> None:
        self._engine, self._read, self.system = engine, read, engine.system
        self.start, self.last, self.certain = engine.start, engine.last, engine.certain

    def advance(self, state: Any, table: Table) -> Any:
        return self._engine.advance(state, self._read(table, True))

    def evidence(self, table: Table) -> Evidence:
        return self._engine.evidence(self._read(table, True))

    def gradient(self, table: Table, scale: Scale | None) -> tuple[Evidence, Gradient]:
        return self._engine.gradient(self._read(table, True), scale)

    def solver(self, table: Table) -> Solver:
        return solver_for(self.system, self._read(table, False))

    def answer(self, state: Any, table: Table, kind: str) -> Estimates:
        return self._engine.answer(state, self._read(table, False), kind)

    def draw(self, state: Any, table: Table, n: int, rng: np.random.Generator) -> Array:
        return self._engine.draw(state, self._read(table, False), n, rng)

    def states(self, table: Table, block: int, at: slice, kind: str) -> Estimates:
        return self._engine.states(self._read(table, False), block, at, kind)
