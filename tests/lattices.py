"""Oracles for lattices, from the definitions alone. Coordinates are in the columns "lon" and "lat"."""

import numpy as np
import pandas as pd
from scipy import linalg

import dhm
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.lattice.dynamics import Setting
from tests.fields import Fields

SIDES = ["north", "east", "south", "west"]


def grid_of(nx, ny):
    return dhm.Grid("lon", "lat", step=1, bounds=[(0, nx), (0, ny)])


def centres(grid):
    (_, nx), (_, ny) = grid.bounds
    return np.array([(i + 0.5, j + 0.5) for j in range(int(ny)) for i in range(int(nx))])


def cell_of(grid, rows):
    return np.linalg.norm(rows[["lon", "lat"]].to_numpy(float)[:, None] - centres(grid), axis=2).argmin(axis=1)


def toward(grid):
    """For each side, whether cell j is on that side of cell i."""
    apart = centres(grid) - centres(grid)[:, None]
    return np.array([(apart == move).all(axis=2) for move in [(0, 1), (1, 0), (0, -1), (-1, 0)]], float)


def field_covariance(grid, east_west, north_south):
    north, east, south, west = toward(grid)
    C = np.linalg.inv(np.eye(len(north)) - east_west * (east + west) - north_south * (north + south))
    return C / C.diagonal().mean()


def peaks(grid, data, first, periods):
    found, seen = np.full((periods, grid.size), -np.inf), data.dropna(subset="y")
    for t, cell, y in zip(seen.t - first, cell_of(grid, seen), seen.y, strict=True):
        found[t, cell] = max(found[t, cell], y)
    return found


def var_law(neighbours, own, growth, kept, sd, spread):
    """Of the path from the period before the first. `kept` is the share carried into each later period."""
    n, T = len(neighbours), len(kept)
    B = np.eye((T + 1) * n)
    for t in range(T):
        B[(t + 1) * n : (t + 2) * n, t * n : (t + 1) * n] = -neighbours - np.diag(own * kept[t])
    A = np.linalg.inv(B)
    return A[:, n:] @ (kept * growth).ravel(), A * np.repeat([spread**2] + [sd**2] * T, n) @ A.T


def kept_shares(peaks, threshold, rate):
    return np.vstack([np.ones(peaks.shape[1]), np.exp(-rate * np.maximum(peaks[:-1] - threshold, 0) ** 2)])


def stations(grid, times, seed=0, keep=0.8, missing=0.1):
    """Three stations in the first cell, none in the last of three or more, and one in each of the rest."""
    rng = np.random.default_rng([seed, times[0], len(times)])
    places = centres(grid)[[0, 0, *range(grid.size - (grid.size > 2))]]
    places = places + np.random.default_rng(0).uniform(-0.4, 0.4, places.shape)
    rows = pd.DataFrame(places, columns=["lon", "lat"]).reset_index(names="store")
    rows = rows.merge(pd.DataFrame({"t": times, "product": "p"}), how="cross")
    n, ends = len(rows), (rows.store == 0) & rows.t.isin([times[0], times[-1]])
    rows = rows.assign(x=rng.normal(size=n), y=np.where(rng.random(n) < missing, np.nan, rng.normal(1, 1.2, n)))
    return rows[(rng.random(n) < keep) | ends].sample(frac=1, random_state=rng).reset_index(drop=True)


def everywhere(grid, times):
    """A new station in every cell."""
    rows = pd.DataFrame(centres(grid) + 0.1, columns=["lon", "lat"]).assign(store=100 + np.arange(grid.size))
    return rows.merge(pd.DataFrame({"t": times, "product": "p", "x": 0.7}), how="cross")


class Lattices(Fields):
    """For models whose every parameter is a number."""

    def _definition(self, term, rows):
        return (np.eye(1), [1]) if isinstance(term, dhm.VAR) else super()._definition(term, rows)

    def _column(self, column, rows):
        if not hasattr(column, "degree"):
            return super()._column(column, rows)
        x, y = (2 * centres(column.grid) / np.array(column.grid.bounds)[:, 1] - 1)[cell_of(column.grid, rows)].T
        if column.along:
            return [x if column.along == "lon" else y]
        return [x, y, x * x, x * y, y * y][: 2 if column.degree == 1 else 5]

    def _between(self, by, rows):
        if isinstance(by, dhm.Grid):
            return cell_of(by, rows)[:, None] == cell_of(by, rows)
        if not isinstance(by, dhm.MRF):
            return super()._between(by, rows)
        if isinstance(by.on, dhm.Grid):
            return field_covariance(by.on, *by.dependence)[np.ix_(*[cell_of(by.on, rows)] * 2)]
        listed = sorted({label for pair in by.neighbors for label in pair})
        A = np.array([[(a, b) in by.neighbors or (b, a) in by.neighbors for a in listed] for b in listed], float)
        C, islands = np.linalg.inv(np.diag(A.sum(axis=1)) - by.dependence * A), sorted(set(rows[by.on]) - set(listed))
        at = [[*listed, *islands].index(label) for label in rows[by.on]]
        return linalg.block_diag(C / C.diagonal().mean(), np.eye(len(islands)))[np.ix_(at, at)]

    def _path(self, term, periods):
        return [part * (not isinstance(term, dhm.VAR)) for part in super()._path(term, periods)]

    def _joint(self, rows, seen, state=None):
        mean, K = super()._joint(rows, seen, state)
        for term in (term for term in self.model.terms if isinstance(term, dhm.VAR)):
            both, grid = pd.concat([rows, seen]), term.grid
            t, release = both.t.to_numpy(int) - self.first, term.release or dhm.Release(0, 0)
            largest = peaks(grid, self.data, self.first, max(t.max(), self.data.t.max() - self.first) + 1)
            neighbours = np.tensordot(np.broadcast_to(term.neighbors, 4), toward(grid), 1)
            kept = kept_shares(largest, release.threshold, release.rate)
            m, C = var_law(neighbours, term.own, term.growth or 0.0, kept, term.sd, term.spread)
            z = self.loadings(term, both)[:, 0]
            z[: len(rows)] = z[: len(rows)] if state is None else state is term
            at = (t + 1) * grid.size + cell_of(grid, both.fillna({"lon": 0, "lat": 0}))
            mean, K = mean + z * m[at], K + np.outer(z, z) * C[np.ix_(at, at)]
        return mean, K


def setting_of(model, data):
    history = History.of(*Schema.of(model._spec, data))
    space = ParameterSpace.of(history)
    parts = Parts.of(space)
    return Setting(space, parts, CellData(space, history, parts), history.peaks)


class Whole:
    """One normal over (an intercept and a slope on x, the cells' means, the VAR, the nugget), for any named values.

    The terms are named "shared", "mean", "var" and "nugget". Paths start in the period before the first, which is 0.
    """

    CENTRE, SD, THRESHOLD = np.array([0.5, -0.2]), np.array([0.8, 0.6]), 1.0

    def __init__(self, grid, data):
        seen, self.periods, n = data.dropna(subset="y"), data.t.max() + 1, grid.size
        self.grid, self.y, self.toward = grid, seen.y.to_numpy(), toward(grid)
        self.peaks, self.t, self.cell = peaks(grid, data, 0, self.periods), seen.t.to_numpy(), cell_of(grid, seen)
        path = np.eye((self.periods + 1) * n)[(self.t + 1) * n + self.cell]
        self.Z = np.column_stack([np.ones(len(seen)), seen.x, np.eye(n)[self.cell], path, path])
        ends = np.cumsum([0, 2, n, path.shape[1], path.shape[1]])
        self.beta, self.mean, self.var, self.nugget = map(slice, ends, ends[1:])

    def _cellwise(self, values, name):
        if f"{name}.field" not in values:
            return np.full(self.grid.size, values.get(name, 0.0))
        axes = 2 * centres(self.grid) / np.array(self.grid.bounds)[:, 1] - 1
        plane, (ny, nx) = np.column_stack([np.ones(len(axes)), axes]), self.grid.shape
        waves = np.kron(*(np.sin(np.pi * np.outer(*[np.arange(1, k + 1)] * 2) / (k + 1)) for k in (ny, nx)))
        waves /= np.linalg.norm(waves, axis=0)
        variances = (waves.T @ field_covariance(self.grid, *values[f"{name}.dependence"]) @ waves).diagonal()
        field = values[f"{name}.sd"] * waves @ (np.sqrt(variances) * values[f"{name}.field"])
        slopes = [values[f"{name}.{key}"] for key in ("mean", "slope[lon]", "slope[lat]")]
        return field + plane @ (slopes - np.linalg.lstsq(plane, field, rcond=None)[0])

    def dynamics(self, values):
        """The neighbours' matrix, and each cell's own lag and growth."""
        neighbours = np.tensordot([values[f"var.{side}"] for side in SIDES], self.toward, 1)
        return neighbours, self._cellwise(values, "var.own"), self._cellwise(values, "var.growth")

    def _between(self, values):
        north, east, south, west = self.toward
        a, b = values.get("mean.dependence", (0, 0))
        C = np.linalg.inv(np.eye(len(north)) - a * (east + west) - b * (north + south))
        return values["mean.spread"] ** 2 * C / C.diagonal().mean()

    def prior(self, values):
        kept = kept_shares(self.peaks, self.THRESHOLD, values.get("var.release", 0.0))
        m, C = np.zeros(self.Z.shape[1]), np.zeros((self.Z.shape[1],) * 2)
        m[self.var], C[self.var, self.var] = var_law(
            *self.dynamics(values), kept, values["var.sd"], values["var.spread"]
        )
        m[self.beta], C[self.beta, self.beta], C[self.mean, self.mean] = (
            self.CENTRE,
            np.diag(self.SD**2),
            self._between(values),
        )
        np.fill_diagonal(C[self.nugget, self.nugget], values["nugget.sd"] ** 2)
        return m, C

    def posterior(self, values):
        """The log-likelihood, and the states' means and variances."""
        m, C = self.prior(values)
        root = np.linalg.cholesky(self.Z @ C @ self.Z.T + values["obs.sd"] ** 2 * np.eye(len(self.y)))
        solved = linalg.solve_triangular(root, np.column_stack([self.y - self.Z @ m, self.Z @ C]), lower=True)
        error, gain = solved[:, 0], solved[:, 1:]
        loglik = -(error @ error + error.size * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()
        return loglik, m + error @ gain, C.diagonal() - (gain**2).sum(axis=0)

    def simulate(self, values, rng):
        """The states, and the values of the rows that were seen, by running the equations forward."""
        (neighbours, own, growth), n = self.dynamics(values), self.grid.size
        beta, mean = rng.normal(self.CENTRE, self.SD), np.linalg.cholesky(self._between(values)) @ rng.normal(size=n)
        path, kept = [rng.normal(0, values["var.spread"], n)], np.ones(n)
        nugget = rng.normal(0, values["nugget.sd"], (self.periods + 1, n))
        y = self.Z[:, :2] @ beta + mean[self.cell] + nugget[self.t + 1, self.cell]
        y += rng.normal(0, values["obs.sd"], y.size)
        for t in range(self.periods):
            path.append(kept * (own * path[-1] + growth) + neighbours @ path[-1] + rng.normal(0, values["var.sd"], n))
            y[self.t == t] += path[-1][self.cell[self.t == t]]
            top = [y[(self.t == t) & (self.cell == c)].max(initial=self.THRESHOLD) for c in range(n)]
            kept = np.exp(-values.get("var.release", 0.0) * (np.array(top) - self.THRESHOLD) ** 2)
        return np.concatenate([beta, mean, *path, *nugget]), y
