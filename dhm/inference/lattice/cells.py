"""A lattice model's terms sorted into their parts, and its rows reduced to each cell's mean in each period."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.equations import Rows
from dhm.terms import VAR, Intercept, Noise
from dhm.terms.dynamics import Dynamics


class Parts(NamedTuple):
    """The terms that the sampler can take."""

    var: Dynamics
    mean: Dynamics | None  # a constant for each cell, independent or an MRF
    nugget: Dynamics | None  # a passing shock in each cell
    shock: Dynamics | None  # one that all cells share
    stations: Dynamics | None  # a constant for each group of rows, where no group is in two cells
    shared: list[Dynamics]  # constants that all rows share

    @classmethod
    def of(cls, space: ParameterSpace) -> "Parts | None":
        """None if the model has anything else."""
        var = next((d for d in space.dynamics if isinstance(d.term, VAR) and d.term.plain), None)
        if var is None or space.likelihood or space.scale or space.pool or space.breaks or not space.noise:
            return None
        plain = [
            d
            for d in space.dynamics
            if d.term.times is None and not (d.term.inputs or d.term.has_matrix or d.term._correlated_start)
        ]
        cellwise = [d for d in plain if getattr(d.term.by, "lattice", None) == var.term.by]
        mean = next((d for d in cellwise if isinstance(d.term, Intercept)), None)
        nugget = next((d for d in cellwise if isinstance(d.term, Noise) and d.kernel is None), None)
        shock = next((d for d in plain if isinstance(d.term, Noise) and not d.term.by), None)
        labelled = (d for d in plain if isinstance(d.term, Intercept) and isinstance(d.term.by, tuple))
        stations = next((d for d in labelled if _nested(space, d, var)), None)
        shared = [d for d in space.dynamics if d.term.constant and not d.term.by]
        varying = [d for d in (var, mean, shock, stations) if d]
        sizes = [p.given for d in varying for name, p in d.parameters.items() if name in (*d.sds, *d.spreads)]
        if (
            var not in cellwise
            or 0 in (*sizes, space.noise[0].given)
            or any(0 in np.ravel(d.initial.sd) for d in shared if d.initial)
            or len(varying) + len(shared) + bool(nugget) != len(space.dynamics)
        ):
            return None
        return cls(var, mean, nugget, shock, stations, shared)


def _units(space: ParameterSpace, rows: Rows, dynamics: Dynamics) -> Index:
    return rows.unit[:, space.design.places[space.dynamics.index(dynamics)].block]


def _nested(space: ParameterSpace, inner: Dynamics, outer: Dynamics) -> bool:
    """Whether each unit of one term lies in a single unit of the other."""
    own, other = (_units(space, space.history.rows.rows, dynamics) for dynamics in (inner, outer))
    home = np.zeros(own.max(initial=0) + 1, int)
    home[own] = other
    return bool((home[own] == other).all())


class CellData:
    """Arrays are flat, as `dhm.statespace.sparse.stencil` has them. They cover the periods from `begin` on."""

    def __init__(self, space: ParameterSpace, history: History, parts: Parts, begin: int = 0) -> None:
        design, self.grid, self.begin = history.design, parts.var.term.by, begin
        rows = history.observations(history.since(begin), begin, history.periods).rows
        (ny, nx), self.periods = self.grid.shape, history.periods - begin
        self.width, self.offsets = (ny + 2) * (nx + 1), np.array([nx + 1, 1, -nx - 1, -1])
        self.at = ((1 + np.arange(ny))[:, None] * (nx + 1) + np.arange(nx)).ravel()
        self.size, cell = (self.periods + 2) * self.width, _units(space, rows, parts.var)
        self.inside, self.later = self.flat(np.ones(self.grid.size)), self.flat(np.ones(self.grid.size), 1)
        columns = [rows.y[:, None]]
        for dynamics in parts.shared:
            b, at = design.places[space.dynamics.index(dynamics)]
            columns.append(rows.x[:, slice(*design.layout.channels[b : b + 2])] @ design.layout.F[b][:, at])
        data, where = np.hstack(columns).T, (rows.t - begin + 1) * self.width + self.at[cell]
        counts = np.bincount(where, minlength=self.size)
        self.seen, self.share = 1.0 * (counts > 0), (counts > 0) / np.maximum(counts, 1)
        self.filled = self.seen.sum() / self.later.sum()
        self.typical_share = self.seen.sum() / max(where.size, 1)
        means = np.array([np.bincount(where, column, self.size) * self.share for column in data])
        # What is left within cells bears only on the measurement error, and on covariates that vary within them.
        left = data - means[:, where]
        self.within, self.spare = left @ left.T, rows.t.size - self.seen.sum()
        self.y, self.X, self.stations = means[0], self._filled(means[1:]), None
        self._last: Any = (None, None)  # the last call of `less`
        if parts.stations is not None:
            count = history.n_units[design.places[space.dynamics.index(parts.stations)].block]
            self.stations = Stations(_units(space, rows, parts.stations), count, cell, where, self.size, data, left)

    def less(self, effects: Array) -> "CellData":
        """With each station's effect taken from its values."""
        if (stations := self.stations) is None:
            return self
        if (last := self._last)[0] is effects:
            return last[1]
        cells, sums = copy(self), stations.rows_at @ effects
        cells.y, cells.within, cross = self.y - sums * self.share, self.within.copy(), effects @ stations.left
        cells.within[0] -= cross
        cells.within[:, 0] -= cross
        cells.within[0, 0] += stations.counts @ effects**2 - sums**2 @ self.share
        cells._last, self._last = (None, None), (effects, cells)
        return cells

    def slice_of(self, values: Array) -> Array:
        """One period, from (cells,)."""
        flat = np.zeros(self.width)
        flat[self.at] = values
        return flat

    def flat(self, values: Array, first: int = 0) -> Array:
        """From (cells,) or (periods from `first`, cells), where 0 is the period before the first row."""
        flat = np.zeros((self.periods + 2, self.width))
        if values.ndim == 1:
            flat[first:-1] = self.slice_of(values)
        else:
            flat[first:-1, self.at] = values
        return flat.ravel()

    def unflat(self, flat: Array) -> Array:
        """(1 + periods, cells)."""
        return flat.reshape(-1, self.width)[:-1, self.at]

    def by_cell(self, flat: Array) -> Array:
        """Sums over the periods."""
        return np.asarray(flat.reshape(*flat.shape[:-1], self.periods + 2, self.width).sum(axis=-2)[..., self.at])

    def by_period(self, flat: Array) -> Array:
        """Sums over the cells."""
        return np.asarray(flat.reshape(-1, self.width)[1:-1] @ self.inside[: self.width])

    def in_every_cell(self, values: Array) -> Array:
        """From (periods,)."""
        return np.outer(np.concatenate([[0.0], values, [0.0]]), self.inside[: self.width]).ravel()

    def _filled(self, X: Array) -> Array:
        """Covariates carried into empty cells as period plus cell effects. Any values are valid; these mix well."""
        X, seen = X.reshape(len(X), self.periods + 2, self.width), self.seen.reshape(-1, self.width)
        cell = X.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)
        cell += ~seen.any(axis=0) * X.sum(axis=(1, 2), keepdims=True) / max(seen.sum(), 1)
        period = ((X - cell) * seen).sum(axis=2, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.where(seen, X, cell + period).reshape(len(X), self.size) * self.inside)


class Stations:
    """What each station's rows add up to. `data` is y and then the covariates, and `left` is that less cells' means."""

    def __init__(self, unit: Index, count: int, cell: Index, where: Index, size: int, data: Array, left: Array) -> None:
        own = sparse.csr_array((np.ones(unit.size), (unit, np.arange(unit.size))), (count, unit.size))
        self.rows_in = sparse.csr_array((np.ones(unit.size), (unit, where)), (count, size))
        self.rows_at = self.rows_in.T
        self.counts, self.sums, self.left = np.bincount(unit, minlength=count), own @ data.T, own @ left.T
        self.cell, self.seen = np.zeros(count, int), self.counts > 0
        self.cell[unit] = cell
        # The covariates that never change at a station, as its elevation. Other columns are zero.
        means = self.sums[:, 1:] / np.maximum(self.counts, 1)[:, None]
        self.X = means * (np.abs(means[unit].T - data[1:]) <= 1e-12 * np.abs(data[1:])).all(axis=1)
        self.contrasts = int(self.seen.sum()) - np.unique(cell).size
