"""Forecasts of a lattice whose values release its strain: each period is simulated, and sets the next one's dynamics.

The states are first drawn as if nothing more were released. What release changes then follows a recursion of its own.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from dhm.data.lags import find
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.predict.feedback import fill_covariates
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.equations import Rows, System


def with_every_series(history: History, schema: Schema, records: Records) -> Records:
    """The records, then a row for every other series in each future period before their last."""
    old, periods = history.records, np.arange(history.last + 1, records.period.max(), dtype=np.int32)
    latest = old.size - 1 - np.unique(old.groups[::-1, 0], return_index=True)[1]
    new = old.take(latest.repeat(periods.size))._replace(period=np.tile(periods, latest.size))
    new = new.take(find(records.cells(), new.cells()) < 0)
    fill_covariates(history, schema, new, "The release")
    return Records.joined([records, new._replace(y=np.full(new.y.shape, np.nan))])


class Cascade:
    """For rows whose values are unknown from period `begin` on. It asks for their predictors and for the VAR."""

    def __init__(self, history: History, schema: Schema, records: Records, begin: int) -> None:
        design, spec = history.design, schema.spec
        i = next(i for i, term in enumerate(spec.terms) if term._releases)
        self.term = cast(Any, spec.terms[i])
        self.block, self.own, self.begin = design.places[i].block, design.rows(schema, records, history.first), begin
        self.channel, cells = design.layout.channels[self.block], self.term.grid.size
        self.predictor = design.predictors[self.channel]
        t, cell = np.indices((max(int(self.own.t.max()) - begin, 0), cells), np.int32).reshape(2, -1)
        states = self.own.take(np.zeros(t.size, int))._replace(t=t + np.int32(begin))
        states.x[:], states.unit[:] = 0.0, 0
        states.x[:, self.channel], states.unit[:, self.block] = 1.0, cell
        self.rows: Rows = self.own.join(states)

    def run(self, system: System, found: Array, draw: Callable[[Index, Array], Array]) -> tuple[Array, Array]:
        """The predictors and the values, from draws (rows, predictors, draws) made with nothing released."""
        (t, _, unit, x, _), count = self.own, found.shape[2]
        coupling: Any = system.blocks[self.block].coupling
        eta, y = found[: t.size].copy(), np.zeros((t.size, 1, count))
        nominal, G = found[t.size :, self.predictor].reshape(-1, coupling.own.size, count), coupling.matrix()
        change, cell = np.zeros((coupling.own.size, count)), unit[:, self.block]
        for period in range(self.begin, max(int(t.max()), self.begin) + 1):
            rows = np.flatnonzero(t == period if period > self.begin else t <= period)
            eta[rows, self.predictor] += x[rows, self.channel, None] * change[cell[rows]]
            y[rows] = draw(rows, eta[rows])
            if period - self.begin < len(nominal):
                rows, peaks = rows[t[rows] == period], np.full(change.shape, -np.inf)
                np.maximum.at(peaks, cell[rows], y[rows, 0])
                carried = coupling.own[:, None] * (nominal[period - self.begin] + change) + coupling.growth[:, None]
                change = G @ change + np.expm1(-coupling.rate * self.term.release.excess(peaks)) * carried
        return eta, y
