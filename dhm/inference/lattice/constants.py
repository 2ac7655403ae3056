"""Draws of a lattice's other states, given its VAR: shared coefficients, cells' means, shocks and stations' effects.

With the VAR held they can hardly move, since it could take their place. So they are drawn twice: once with the VAR
held, and once with their sum held. Each draw is of one kind of effect and the coefficients, which is a normal with a
banded precision and a small dense border. Its integral is the density of that effect's own hyperparameters.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from dhm.inference.lattice.dynamics import Setting, States
from dhm.parameters import Settled
from dhm.priors import Normal
from dhm.runtime.jit import Array
from dhm.statespace.sparse import stencil


class BorderedBand(NamedTuple):
    """The log density of an effect e and a change d in the border, up to a constant.

    -e' bands e / 2 - d' H d / 2 - e' cross[:, :-1] d + e' cross[:, -1] + d' score
    """

    bands: Array
    cross: Array
    H: Array
    score: Array

    def factorised(self, prior: Array, logdet: float) -> tuple[float, Any]:
        """Its log integral under a prior for e, given by its precision's bands and log determinant; and the factors."""
        band, cross, logs = None, self.cross, logdet / 2
        if cross.size:
            band, failed = lapack.dpbtrf(self.bands + prior, lower=1, overwrite_ab=1)
            if failed:
                return -math.inf, None
            cross = lapack.dtbtrs(band, cross, uplo="L")[0]
            logs -= np.log(band[0]).sum()
        gram = cross.T @ cross
        root, pulled = self.H - gram[:-1, :-1], self.score - gram[:-1, -1]
        if root.size:
            root, failed = lapack.dpotrf(root, lower=1)
            if failed:
                return -math.inf, None
            pulled = lapack.dtrtrs(root, pulled, lower=1)[0]
        logs += (gram[-1, -1] + pulled @ pulled) / 2 - np.log(root.diagonal()).sum()
        return float(logs), (band, cross, root, pulled)


def _drawn(factors: Any, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """d, and any e."""
    band, cross, root, pulled = factors
    change = np.linalg.solve(root.T, pulled + rng.standard_normal(pulled.size))
    if band is None:
        return change, None
    effect = cross[:, -1] - cross[:, :-1] @ change + rng.standard_normal(len(cross))
    return change, lapack.dtbtrs(band, effect, uplo="L", trans="T")[0].ravel()


class Conditional(Protocol):
    """The law of some states, given the rest."""

    def factorised(self, values: Settled) -> tuple[float, Any]:
        """The log marginal density of their hyperparameters, and what a draw needs."""

    def draw(self, factors: Any, rng: np.random.Generator) -> tuple[States, dict[str, float]]:
        """New states, and new values for any hyperparameters that were drawn with them."""


def _coefficient_prior(setting: Setting, values: Settled) -> tuple[Array, Array]:
    """Means and variances."""
    starts = [d.block(values) for d in setting.parts.shared]
    means, variances = [block.m0 for block in starts], [block.C0.diagonal() for block in starts]
    return np.concatenate([np.zeros(0), *means]), np.concatenate([np.zeros(0), *variances])


def _mean_bands(setting: Setting, values: Settled, count: int) -> tuple[Array, float]:
    """The prior precision of the cells' means, and its log determinant."""
    (ny, nx), (a, b, spectrum, size) = setting.cells.grid.shape, setting.mean_prior(values)
    bands = np.zeros((count, nx * ny))
    bands[0] = size
    bands[min(1, count - 1)].reshape(ny, nx)[:, :-1] -= size * a
    bands[min(nx, count - 1), :-nx] -= size * b
    return bands, float(np.log(spectrum * size).sum())


def _independent(sd: float, shape: tuple[int, ...]) -> tuple[Array, float]:
    """The same for effects that are alike and independent."""
    bands = np.zeros(shape)
    bands[0] = sd**-2
    return bands, -2 * shape[1] * math.log(sd)


class Translation:
    """The coefficients with the cells' means or, if `shocks`, with the shocks. See `Conditional`.

    If the VAR is `carried`, growth's plane joins the border, as it mimics the mean.
    """

    def __init__(self, setting: Setting, values: Settled, now: States, carried: bool, shocks: bool = False) -> None:
        self.setting, self.now, self.carried, self.shocks = setting, now, carried, shocks
        cells = setting.cells.less(now.stations)
        (lattice, growth, _, kept), k = setting.lattice(values), now.beta.size
        self.plane, self.X = self._growth() if carried else {}, cells.X
        self.border = np.append(now.beta, [values[name] for name in self.plane])
        priors = [setting.space.parameters[name].given for name in self.plane]
        centre, variance = _coefficient_prior(setting, values)
        centre, variance = np.append(centre, [p.mean for p in priors]), np.append(variance, [p.sd**2 for p in priors])
        summed, effect = cells.by_period if shocks else cells.by_cell, self._flat(now.shock if shocks else now.mean)
        # The error is the one with the effect at zero, so that its prior can be changed.
        if carried:
            weights, columns = lattice.precision, np.zeros((self.border.size + 1, cells.size))
            for column, X in zip(columns, self.X, strict=False):
                stencil.differenced(lattice, X, cells.inside, column)
            for column, shape in zip(columns[k:], self.plane.values(), strict=False):
                column[:] = kept * cells.flat(shape, 1)
            stencil.differenced(lattice, now.path + effect, cells.inside, columns[-1])
            columns[-1] -= growth
            weighted, back, cross = columns * weights, np.zeros(cells.size), []
            for column in weighted:
                stencil.differenced_back(lattice, column, back)
                cross.append(summed(back))
            bands = self._shock_bands(lattice) if shocks else self._cell_bands(lattice)
            bands /= values[setting.sd] ** 2
            bands[0] += 0.0 if shocks else values[setting.spread] ** -2
        else:
            columns = np.vstack([self.X, now.residual(cells) - now.path + effect])
            weighted = columns * lattice.D
            cross, bands = list(map(summed, weighted)), summed(lattice.D)[None]
            bands = bands if shocks else np.pad(bands, ((0, min(cells.grid.shape[1], cells.grid.size - 1)), (0, 0)))
        gram, noise = weighted @ columns.T, values["obs.sd"] ** 2
        H, score = gram[:-1, :-1] + np.diag(1 / variance), gram[:-1, -1] + (centre - self.border) / variance
        H[:k, :k] += cells.within[1:, 1:] / noise
        score[:k] += (cells.within[1:, 0] - cells.within[1:, 1:] @ now.beta) / noise
        self.law = BorderedBand(bands, np.array(cross).T[: None if shocks or setting.parts.mean else 0], H, score)

    def _flat(self, effect: Array) -> Array:
        return self.setting.cells.in_every_cell(effect) if self.shocks else self.setting.cells.flat(effect)

    def _growth(self) -> dict[str, Array]:
        setting = self.setting
        names = setting.term.split(setting.coefficients)[2]
        shapes = zip(names, setting.term.fields[1].plane, strict=False)
        return {name: shape for name, shape in shapes if isinstance(setting.space.parameters[name].given, Normal)}

    def _cell_bands(self, lattice: stencil.Lattice) -> Array:
        """The sum over periods of (I - G)' (I - G)."""
        cells = self.setting.cells
        (ny, nx), n, own = cells.grid.shape, cells.grid.size, cells.by_cell(lattice.own) / cells.periods
        (row, column), count = np.divmod(np.arange(n), nx), min(2 * nx + 1, n)
        reach, inside = [0, nx, 1, -nx, -1], [1.0, row < ny - 1, column < nx - 1, row > 0, column > 0]
        entries, bands = [a * b for a, b in zip([own - 1, *lattice.sides], inside, strict=True)], np.zeros((count, n))
        for a, left in zip(reach, entries, strict=True):
            for b, right in zip(reach, entries, strict=True):
                if 0 <= a - b < count:
                    bands[a - b, max(b, 0) : n + min(b, 0)] += (left * right)[max(-b, 0) : n - max(b, 0)]
        bands[0] += cells.by_cell(lattice.own**2) / cells.periods - own**2
        return bands * cells.periods

    def _shock_bands(self, lattice: stencil.Lattice) -> Array:
        """The same for a change in all cells in each period."""
        cells, carried = self.setting.cells, np.zeros(self.setting.cells.size)
        stencil.differenced(lattice, cells.inside, cells.inside, carried)
        carried -= cells.inside
        bands = np.zeros((2, cells.periods))
        bands[:, :-1] = cells.by_period(carried**2)[1:], cells.by_period(carried)[1:]
        bands[0] += cells.grid.size
        return bands[: cells.periods]

    def factorised(self, values: Settled) -> tuple[float, Any]:
        parts, shape = self.setting.parts, self.law.bands.shape
        if self.shocks and parts.shock:
            return self.law.factorised(*_independent(values[parts.shock.sds[0] or ""], shape))
        return self.law.factorised(*(_mean_bands(self.setting, values, shape[0]) if parts.mean else (np.zeros(0), 0.0)))

    def draw(self, factors: Any, rng: np.random.Generator) -> tuple[States, dict[str, float]]:
        (change, effect), now, k = _drawn(factors, rng), self.now, len(self.X)
        old = now.shock if self.shocks else now.mean
        effect, border = old if effect is None else effect, self.border + change
        path = now.path - change[:k] @ self.X - self._flat(effect - old) if self.carried else now.path
        new = now._replace(beta=border[:k], path=path)
        new = new._replace(shock=effect) if self.shocks else new._replace(mean=effect)
        return new, dict(zip(self.plane, border[k:], strict=True))


def draw_nugget(setting: Setting, values: Settled, now: States, rng: np.random.Generator) -> Array:
    """Given all else."""
    cells, variance = setting.cells.less(now.stations), values[setting.nugget] ** 2
    share = variance * cells.seen / (variance + values["obs.sd"] ** 2 * cells.share + 1e-300)
    left = np.sqrt(variance * (1 - share)) * rng.standard_normal(cells.size)
    return np.asarray(share * (now.residual(cells) - now.path) + left)


class StationEffects:
    """Those given all else, the nugget included. See `Conditional`."""

    def __init__(self, setting: Setting, values: Settled, now: States, rng: np.random.Generator) -> None:
        stations, level, noise = setting.cells.stations, now.level(setting.cells) + now.path, values["obs.sd"] ** 2
        assert stations is not None and setting.parts.stations is not None
        level += draw_nugget(setting, values, now, rng) if setting.nugget else 0.0
        sums = stations.sums @ np.append(1.0, -now.beta) - stations.rows_in @ level
        self.now, self.spread = now, setting.parts.stations.spreads[0] or ""
        self.law = BorderedBand(stations.counts[None] / noise, sums[:, None] / noise, np.zeros((0, 0)), np.zeros(0))

    def factorised(self, values: Settled) -> tuple[float, Any]:
        return self.law.factorised(*_independent(values[self.spread], self.law.bands.shape))

    def draw(self, factors: Any, rng: np.random.Generator) -> tuple[States, dict[str, float]]:
        return self.now._replace(stations=np.asarray(_drawn(factors, rng)[1])), {}


class StationTotals:
    """How each station's lasting level is split between it, its cell and its covariates. See `Conditional`."""

    def __init__(self, setting: Setting, values: Settled, now: States) -> None:
        stations, n = setting.cells.stations, setting.cells.grid.size
        assert stations is not None and setting.parts.stations is not None
        self.setting, self.now, self.stations, self.spread = setting, now, stations, setting.parts.stations.spreads[0]
        self.totals, cell = now.stations + now.mean[stations.cell], stations.cell[stations.seen]
        self.steady = stations.X.any(axis=0)
        columns = np.column_stack([stations.X[:, self.steady], self.totals])[stations.seen]
        self.bands = np.zeros((min(setting.cells.grid.shape[1] + 1, n), n))
        self.bands[0], self.gram = np.bincount(cell, minlength=n), columns.T @ columns
        self.cross = np.array([np.bincount(cell, column, n) for column in columns.T]).T[: n * bool(setting.parts.mean)]
        centre, variance = (part[self.steady] for part in _coefficient_prior(setting, values))
        self.H, self.score = np.diag(1 / variance), (centre - now.beta[self.steady]) / variance

    def factorised(self, values: Settled) -> tuple[float, Any]:
        weight, setting = values[self.spread or ""] ** -2, self.setting
        gram, prior = self.gram * weight, (np.zeros(0), 0.0)
        law = BorderedBand(
            self.bands * weight, self.cross * weight, self.H + gram[:-1, :-1], self.score + gram[:-1, -1]
        )
        found, factors = law.factorised(
            *(_mean_bands(setting, values, len(self.bands)) if setting.parts.mean else prior)
        )
        return found + (self.stations.seen.sum() * math.log(weight) - gram[-1, -1]) / 2, (factors, weight**-0.5)

    def draw(self, factors: Any, rng: np.random.Generator) -> tuple[States, dict[str, float]]:
        (change, mean), now, stations = _drawn(factors[0], rng), self.now, self.stations
        mean, beta = now.mean if mean is None else mean, now.beta.copy()
        beta[self.steady] += change
        own = self.totals - mean[stations.cell] - stations.X[:, self.steady] @ change
        own = np.where(stations.seen, own, factors[1] * rng.standard_normal(own.size))
        return now._replace(beta=beta, mean=mean, stations=own), {}
