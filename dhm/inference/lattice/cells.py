"""A lattice model's terms sorted into their parts, and its rows reduced to each cell's mean in each period."""

from typing import NamedTuple

import numpy as np

from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.runtime.jit import Array
from dhm.terms import VAR, Intercept, Noise
from dhm.terms.dynamics import Dynamics


class Parts(NamedTuple):
    """The terms that the sampler can take."""

    var: Dynamics
    mean: Dynamics | None  # a constant for each cell, independent or an MRF
    nugget: Dynamics | None  # a passing shock in each cell
    shared: list[Dynamics]  # constants that all rows share

    @classmethod
    def of(cls, space: ParameterSpace) -> "Parts | None":
        """None if the model has anything else."""
        var = next((d for d in space.dynamics if isinstance(d.term, VAR)), None)
        if var is None or space.likelihood or space.scale or space.pool or space.breaks or not space.noise:
            return None
        grid = var.term.by
        cellwise = [
            d
            for d in space.dynamics
            if getattr(d.term.by, "lattice", None) == grid
            and d.term.times is None
            and not d.term.inputs
            and not (d.term.has_matrix or d.term._correlated_start)
        ]
        mean = next((d for d in cellwise if isinstance(d.term, Intercept)), None)
        nugget = next((d for d in cellwise if isinstance(d.term, Noise) and d.kernel is None), None)
        shared = [d for d in space.dynamics if d.term.constant and not d.term.by]
        sizes = [p.given for d in (var, mean) if d for name, p in d.parameters.items() if name in (*d.sds, *d.spreads)]
        if (
            var not in cellwise
            or 0 in (*sizes, space.noise[0].given)
            or any(0 in np.ravel(d.initial.sd) for d in shared if d.initial)
        ):
            return None
        return (
            cls(var, mean, nugget, shared)
            if 1 + len(shared) + bool(mean) + bool(nugget) == len(space.dynamics)
            else None
        )


class CellData:
    """Arrays are flat, as `dhm.statespace.sparse.stencil` has them."""

    def __init__(self, space: ParameterSpace, history: History, parts: Parts) -> None:
        design, rows, self.grid = history.design, history.rows.rows, parts.var.term.by
        (ny, nx), self.periods = self.grid.shape, history.periods
        self.width, self.offsets = (ny + 2) * (nx + 1), np.array([nx + 1, 1, -nx - 1, -1])
        self.at = ((1 + np.arange(ny))[:, None] * (nx + 1) + np.arange(nx)).ravel()
        self.size, self.cell = (
            (self.periods + 2) * self.width,
            rows.unit[:, design.places[space.dynamics.index(parts.var)].block],
        )
        self.inside, self.later = self.flat(np.ones(self.grid.size)), self.flat(np.ones(self.grid.size), 1)
        columns = [rows.y[:, None]]
        for dynamics in parts.shared:
            b, at = design.places[space.dynamics.index(dynamics)]
            columns.append(rows.x[:, slice(*design.layout.channels[b : b + 2])] @ design.layout.F[b][:, at])
        data, where = np.hstack(columns).T, (rows.t + 1) * self.width + self.at[self.cell]
        counts = np.bincount(where, minlength=self.size)
        self.seen, self.share = 1.0 * (counts > 0), np.divide(1.0, counts, out=np.zeros(self.size), where=counts > 0)
        means = np.array([np.bincount(where, column, self.size) * self.share for column in data])
        # What is left within cells bears only on the measurement error, and on covariates that vary within them.
        data = data - means[:, where]
        self.within, self.spare = data @ data.T, rows.t.size - self.seen.sum()
        self.y, self.X = means[0], self._filled(means[1:])

    def flat(self, values: Array, first: int = 0) -> Array:
        """From (cells,) or (periods from `first`, cells), where 0 is the period before the first row."""
        flat = np.zeros((self.periods + 2, self.width))
        if values.ndim == 1:
            flat[first, self.at] = values
            flat[first + 1 : -1] = flat[first]
        else:
            flat[first:-1, self.at] = values
        return flat.ravel()

    def by_cell(self, flat: Array) -> Array:
        """Sums over the periods."""
        return np.asarray(flat.reshape(*flat.shape[:-1], self.periods + 2, self.width).sum(axis=-2)[..., self.at])

    def _filled(self, X: Array) -> Array:
        """Covariates carried into empty cells as period plus cell effects. Any values are valid; these mix well."""
        X, seen = X.reshape(len(X), self.periods + 2, self.width), self.seen.reshape(-1, self.width)
        cell = X.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)
        cell += ~seen.any(axis=0) * X.sum(axis=(1, 2), keepdims=True) / max(seen.sum(), 1)
        period = ((X - cell) * seen).sum(axis=2, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        return np.asarray(np.where(seen, X, cell + period).reshape(len(X), self.size) * self.inside)
