"""The density of a lattice's variances and coefficients, given its constants, with the VAR integrated out.

|Q|^(-1/2) is the integral of exp(-phi' Q phi / 2) over phi, so an auxiliary phi ~ N(0, Q^-1) stands in for the
determinant (Ellam and others, 2017). Given phi, the density and its gradient need one solve. That costs only half of
the information, where conditioning on the states would cost nearly all of it.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.target import Point
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index
from dhm.space.cellwise import Normals
from dhm.space.mrf import eigenvalues, transformed
from dhm.statespace.sparse import stencil
from dhm.statespace.system.loglik import LoglikTerms
from dhm.terms import VAR
from dhm.terms.base import Peaks
from dhm.terms.dynamics import Dynamics
from dhm.terms.lattice import Stencil

# Solves stop when the log density is about this near its limit.
TOLERANCE = 1e-4


class States(NamedTuple):
    """All of a lattice's states but the nugget's. Those of a part that the model lacks are zero."""

    beta: Array
    mean: Array  # (cells,)
    shock: Array  # (periods,)
    stations: Array
    path: Array  # the VAR's, flat

    @classmethod
    def zeros(cls, cells: CellData) -> "States":
        """For these cells."""
        stations = 0 if cells.stations is None else cells.stations.counts.size
        return cls(*map(np.zeros, (len(cells.X), cells.grid.size, cells.periods, stations, cells.size)))

    def level(self, cells: CellData) -> Array:
        """What the cells' means and the shocks add to each cell."""
        return cells.flat(self.mean) + cells.in_every_cell(self.shock)

    def residual(self, cells: CellData) -> Array:
        """The data that are left to the VAR and the noise, in cells that have lost the stations' effects."""
        return np.asarray(cells.y - self.beta @ cells.X - self.level(cells))


def _smooth(lattice: stencil.Lattice, r: Array, u: Array, x: Array, share: float) -> bool:
    return any(stencil.smooth(lattice, r, u, x, TOLERANCE * share) for _ in range(1 if share > 0.1 else 4))


class Setting:
    """What the moves of one fit share."""

    def __init__(self, space: ParameterSpace, parts: Parts, cells: CellData, peaks: Peaks) -> None:
        self.space, self.parts, self.cells = space, parts, cells
        assert isinstance(parts.var.term, VAR)
        self.term = parts.var.term
        self.coefficients = [c.name for c in parts.var.coefficients]
        self.sd, self.spread = parts.var.sds[0] or "", parts.var.spreads[0] or ""
        self.nugget = (parts.nugget and parts.nugget.sds[0]) or ""
        # The Hamiltonian move takes all that no other does, with the fields' normals last.
        others = self.learned(parts.mean, parts.shock, parts.stations)
        moved = sorted(
            (name for name in space.places if name not in others),
            key=lambda name: isinstance(space.parameters[name], Normals),
        )
        self.moved, self.index = {name: space.parameters[name] for name in moved}, self.coordinates(moved)
        ends = np.cumsum([0, *(p.size for p in self.moved.values())]).tolist()
        self.places = dict(zip(moved, map(slice, ends, ends[1:]), strict=True))
        self.scalars = sum(p.size for p in self.moved.values() if not isinstance(p, Normals))
        excess = np.zeros(cells.size)
        if self.term.release:
            before = np.vstack([np.full(cells.grid.size, -np.inf), peaks(cells.grid)[:-1]])
            excess = cells.flat(self.term.release.excess(before[cells.begin :]), 1)
        self.pattern = stencil.Pattern(cells.offsets, cells.width, cells.inside, cells.share, excess)
        self.known: Array | None = None  # the VAR in the period before the first, if that is held

    def learned(self, *parts: Dynamics | None) -> list[str]:
        """The hyperparameters of some terms."""
        return [name for name in self.space.places if any(d and name in d.parameters for d in parts)]

    def coordinates(self, names: list[str]) -> Index:
        """Theirs, in the space."""
        return np.array([j for name in names for j in range(self.space.size)[self.space.places[name]]], int)

    def lattice(self, values: Settled) -> tuple[stencil.Lattice, Array, Array, Array]:
        """The system, its input, the noise's variance, and the share that is not released."""
        cells, coupling = self.cells, self.term.coupling([values[name] for name in self.coefficients], None)
        sds = [values[self.spread], values[self.sd], values["obs.sd"], values.get(self.nugget, 0.0)]
        sds[0] = sds[0] if self.known is None else 1e-6 * sds[1]
        own, growth = cells.slice_of(coupling.own), cells.slice_of(coupling.growth)
        sides, rate = coupling.sides.astype(float), float(coupling.rate)
        found = stencil.assembled(self.pattern, own, growth, sides, rate, np.square(sds, dtype=float))
        if self.known is not None:
            found[1][cells.at] = self.known
        return found

    def strictness(self, values: Settled) -> float:
        """The solver weighs its error by the innovations' precision, which hides slow modes that only the data fix.

        So the tolerance shrinks with the ratio of the data's precision to the innovations', and gets longer to be met.
        """
        cells, noise = self.cells, values["obs.sd"] ** 2 * self.cells.typical_share + values.get(self.nugget, 0.0) ** 2
        return float(min(1.0, 1e-8 + 30 * cells.filled * values[self.sd] ** 2 / (noise + 1e-300)))

    def mean_prior(self, values: Settled) -> tuple[float, float, Array, float]:
        """The precision of the cells' means: its dependence each way, and its eigenvalues as multiples of a size."""
        mean = self.parts.mean
        assert mean is not None
        a, b = mean.structure(values)[0] if mean.kernel else (0.0, 0.0)
        spectrum, size = eigenvalues(self.cells.grid.shape, (a, b))
        return a, b, spectrum, size / values[mean.spreads[0] or ""] ** 2


class DynamicsTarget:
    """A `Target` over the moved coordinates.

    Growth raises a cell's usual level, as its mean does. So the mean follows, and their sum is what is held.
    """

    def __init__(self, setting: Setting, values: Settled, states: States, smoothed: Array) -> None:
        cells, weights = setting.cells.less(states.stations), np.append(1.0, -states.beta)
        self.setting, self.values, self.smoothed, self.mean = setting, values, smoothed.copy(), states.mean
        self.r, self.squares = states.residual(cells), float(weights @ cells.within @ weights)
        self.phi, self.solved = np.zeros(cells.size), True
        self._prior: Array | None = None
        if setting.term.growth is not None and setting.parts.mean is not None and setting.known is None:
            _, _, spectrum, size = setting.mean_prior(values)
            self._prior, self._grown = spectrum * size, self._growth(*setting.lattice(values)[:2])

    def _growth(self, lattice: stencil.Lattice, u: Array) -> tuple[Array, Array]:
        """The VAR's prior mean, and each cell's average of it."""
        cells, grown = self.setting.cells, stencil.accumulated(lattice, u, False)
        return grown, stencil.over_periods(grown, cells.inside, cells.width)[cells.at] / cells.periods

    def _followed(self, lattice: stencil.Lattice, u: Array) -> tuple[Array, Array, Array, tuple[Array, Array] | None]:
        """The cells' means, the residual and a start for the solve, under this system's growth."""
        if self._prior is None:
            return self.mean, self.r, self.smoothed.copy(), None
        grown = self._growth(lattice, u)
        rise = grown[1] - self._grown[1]
        return (
            self.mean - rise,
            self.r + self.setting.cells.flat(rise),
            self.smoothed + grown[0] - self._grown[0],
            grown,
        )

    def refresh(self, rng: np.random.Generator) -> Array:
        """Draw phi. The same simulation gives the VAR's departure from its smoothed mean, which is returned."""
        (lattice, _, noise, _), cells = self.setting.lattice(self.values), self.setting.cells
        shocks, errors = rng.standard_normal((2, cells.size))
        path = stencil.accumulated(lattice, cells.inside * shocks / np.sqrt(lattice.precision + 1e-300), False)
        data, smoothed = path + errors * np.sqrt(noise), np.zeros(cells.size)
        self.solved &= _smooth(lattice, data, np.zeros(cells.size), smoothed, self.setting.strictness(self.values))
        self.phi = lattice.D * (data - smoothed)
        return np.asarray(path - smoothed)

    def path(self, values: Settled, rng: np.random.Generator) -> Array:
        """A draw of the VAR at these values. `mean` is then the one that goes with them."""
        self.values, (lattice, u, _, _) = values, self.setting.lattice(values)
        self.mean, self.r, self.smoothed, grown = self._followed(lattice, u)
        self._grown = grown or (u, u)
        if self.setting.known is not None:
            self.smoothed[self.setting.cells.at] = self.setting.known
        self.solved &= _smooth(lattice, self.r, u, self.smoothed, self.setting.strictness(values))
        return np.asarray(self.smoothed + self.refresh(rng))

    def shocks(self, sd: float, rng: np.random.Generator) -> Array:
        """A draw of the shared shocks that are still in the residual, with the VAR integrated out by a solve each."""
        (lattice, u, _, _), cells = self.setting.lattice(self.values), self.setting.cells

        def solved(r: Array, u: Array) -> Array:
            smoothed = np.where(np.arange(u.size) < cells.width, u, 0.0)
            self.solved &= _smooth(lattice, r, u, smoothed, self.setting.strictness(self.values))
            return cells.by_period(lattice.D * (r - smoothed))

        precision = np.array([solved(cells.in_every_cell(shock), 0 * u) for shock in sd * np.eye(cells.periods)]) * sd
        root = np.linalg.cholesky((precision + precision.T) / 2 + np.eye(cells.periods))
        pulled = np.linalg.solve(root, sd * solved(self.r, u))
        return np.asarray(sd * np.linalg.solve(root.T, pulled + rng.standard_normal(cells.periods)))

    def with_gradient(self, x: Array) -> Point:
        """The log density and its gradient."""
        try:
            with np.errstate(all="ignore"):
                density, gradient = self._differentiate(x)
        except (OverflowError, ZeroDivisionError):
            density = math.nan
        return (
            Point(x, density, LoglikTerms(), gradient) if math.isfinite(density) else Point(x, -math.inf, LoglikTerms())
        )

    def _differentiate(self, x: Array) -> tuple[float, Array]:
        setting, cells, term = self.setting, self.setting.cells, self.setting.term
        values = self.values | {name: p.value(x[setting.places[name]]) for name, p in setting.moved.items()}
        lattice, u, noise, kept = setting.lattice(values)
        mean, r, smoothed, grown = self._followed(lattice, u)
        if not _smooth(lattice, r, u, smoothed, setting.strictness(values)):
            return math.nan, x
        density, by_own, by_sides, by_input, by_variances = stencil.slopes(
            lattice, r, u, smoothed, self.phi, noise, cells.share
        )
        self.smoothed = smoothed
        if grown is not None:
            self.mean, self.r, self._grown, shape = mean, r, grown, cells.grid.shape
            restoring = transformed(shape, self._prior * transformed(shape, mean))
            by_mean = stencil.over_periods(r - smoothed, lattice.D, cells.width)[cells.at] - restoring
            back = stencil.accumulated(lattice, cells.flat(by_mean / cells.periods), True)
            stencil.add_slopes(lattice, back, grown[0], -1.0, by_own, by_sides)
            density, by_input = density - mean @ restoring / 2, by_input - back
        names, sd = (setting.spread, setting.sd, "obs.sd", setting.nugget), values["obs.sd"]
        slopes = {name: 2 * values.get(name, 0.0) * slope for name, slope in zip(names, by_variances, strict=True)}
        density -= cells.spare * math.log(sd) + self.squares / (2 * sd * sd)
        slopes["obs.sd"] += (self.squares / sd**2 - cells.spare) / sd
        own, growth = (stencil.over_periods(by, kept, cells.width)[cells.at] for by in (by_own, by_input))
        by_rate = -(by_own * lattice.own + by_input * u) @ setting.pattern.excess if term.release else 0.0
        pulled = Stencil(cells.grid.shape, own, by_sides, growth, by_rate, None)
        found = term._slopes([values[name] for name in setting.coefficients], pulled)
        slopes.update(zip(setting.coefficients, found, strict=True))
        gradient = np.empty(x.size)
        for name, at in setting.places.items():
            gradient[at] = setting.moved[name].gradient(x[at], slopes[name])
            density += setting.moved[name].log_density(x[at])
        return density, gradient
