"""The density of a lattice's variances and coefficients, given its constants, with the VAR integrated out.

|Q|^(-1/2) is the integral of exp(-phi' Q phi / 2) over phi, so an auxiliary phi ~ N(0, Q^-1) stands in for the
determinant (Ellam and others, 2017). Given phi, the density and its gradient need one solve. That costs only half of
the information, where conditioning on the states would cost nearly all of it.
"""

import math

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.target import Point
from dhm.parameters import Settled
from dhm.runtime.jit import Array
from dhm.space.cellwise import Normals
from dhm.statespace.sparse import stencil
from dhm.statespace.system.loglik import LoglikTerms
from dhm.terms import VAR
from dhm.terms.base import Peaks

# Solves stop when the log density is about this near its limit.
TOLERANCE = 1e-4


def _smooth(lattice: stencil.Lattice, r: Array, u: Array, x: Array) -> bool:
    """The solver weighs its error by the innovations' precision, which hides slow modes that only the data fix.

    So the tolerance shrinks with the ratio of the data's precision to the innovations', and gets longer to be met.
    """
    share = min(1.0, 1e-8 + 30 * lattice.D.sum() / lattice.precision[lattice.width :].sum())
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
        self.of_mean = [name for name in space.places if parts.mean and name in parts.mean.parameters]
        # The Hamiltonian move takes the rest, with the fields' normals last.
        moved = sorted(
            (name for name in space.places if name not in self.of_mean),
            key=lambda name: isinstance(space.parameters[name], Normals),
        )
        self.moved = {name: space.parameters[name] for name in moved}
        self.index, self.mean_index = (
            np.array([j for name in names for j in range(space.size)[space.places[name]]], int)
            for names in (moved, self.of_mean)
        )
        self.scalars = sum(p.size for p in self.moved.values() if not isinstance(p, Normals))
        self.excess = np.zeros(0)
        if self.term.release:
            excess = self.term.release.excess(peaks(cells.grid))
            self.excess = cells.flat(np.vstack([np.zeros(cells.grid.size), excess[:-1]]), 1)

    def lattice(self, values: Settled) -> tuple[stencil.Lattice, Array, Array, Array]:
        """The system, its input, the noise's variance, and the share that is not released."""
        cells, coupling = self.cells, self.term.coupling([values[name] for name in self.coefficients], None)
        own, growth = cells.flat(coupling.own, 1), cells.flat(coupling.growth, 1)
        kept = np.exp(-coupling.rate * self.excess) if self.excess.size else cells.later
        if self.excess.size:
            own, growth = own * kept, growth * kept
        precision = cells.inside / values[self.sd] ** 2
        precision[: cells.width] = cells.inside[: cells.width] / values[self.spread] ** 2
        noise = values["obs.sd"] ** 2 * cells.share + (values[self.nugget] ** 2 + 1e-300 if self.nugget else 1e-300)
        return (
            stencil.Lattice(
                own, coupling.sides, cells.offsets, cells.width, cells.inside, precision, cells.seen / noise
            ),
            growth,
            noise,
            kept,
        )


class DynamicsTarget:
    """A `Target` over the moved coordinates."""

    def __init__(self, setting: Setting, x: Array, beta: Array, mean: Array, smoothed: Array) -> None:
        cells, weights = setting.cells, np.append(1.0, -beta)
        self.setting, self.values, self.smoothed = setting, setting.space.values(x), smoothed.copy()
        self.r, self.squares = cells.y - beta @ cells.X - cells.flat(mean), float(weights @ cells.within @ weights)
        self.phi = np.zeros(cells.size)

    def refresh(self, rng: np.random.Generator) -> Array:
        """Draw phi. The same simulation gives the VAR's departure from its smoothed mean, which is returned."""
        (lattice, _, noise, _), cells = self.setting.lattice(self.values), self.setting.cells
        shocks, errors = rng.standard_normal((2, cells.size))
        path = stencil.accumulated(lattice, cells.inside * shocks / np.sqrt(lattice.precision + 1e-300), False)
        data, smoothed = path + errors * np.sqrt(noise), np.zeros(cells.size)
        _smooth(lattice, data, np.zeros(cells.size), smoothed)
        self.phi = lattice.D * (data - smoothed)
        return np.asarray(path - smoothed)

    def path(self, values: Settled, rng: np.random.Generator) -> Array:
        """A draw of the VAR at these values."""
        self.values, (lattice, growth, _, _) = values, self.setting.lattice(values)
        _smooth(lattice, self.r, growth, self.smoothed)
        return np.asarray(self.smoothed + self.refresh(rng))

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
        setting, cells, values, end, own = self.setting, self.setting.cells, dict(self.values), 0, {}
        for name, parameter in setting.moved.items():
            own[name] = x[end : (end := end + parameter.size)]
            values[name] = parameter.value(own[name])
        (lattice, growth, noise, kept), smoothed = setting.lattice(values), self.smoothed.copy()
        if not _smooth(lattice, self.r, growth, smoothed):
            return math.nan, x
        self.smoothed = smoothed
        density, by_own, by_sides, by_input, by_W, by_noise = stencil.slopes(
            lattice, self.r, growth, smoothed, self.phi, noise
        )
        sd, term = values["obs.sd"], setting.term
        density -= cells.spare * math.log(sd) + self.squares / (2 * sd * sd)
        slopes = {"obs.sd": 2 * sd * (by_noise @ cells.share) + (self.squares / sd**2 - cells.spare) / sd}
        for name, by_variance in ((setting.spread, by_W[0]), (setting.sd, by_W[1]), (setting.nugget, by_noise.sum())):
            slopes[name] = 2 * values.get(name, 0.0) * by_variance
        of_own, _, of_growth, rate = term.split([values[name] for name in setting.coefficients])
        kept = kept * cells.later if rate else kept
        found = [*term.fields[0].slopes(of_own, cells.by_cell(by_own * kept)), *by_sides]
        found += term.fields[1].slopes(of_growth, cells.by_cell(by_input * kept)) if of_growth else []
        found += [-(by_own * lattice.own + by_input * growth) @ setting.excess] if rate else []
        slopes.update(zip(setting.coefficients, found, strict=True))
        gradient = []
        for name, parameter in setting.moved.items():
            value, prior = values[name], parameter.log_density(own[name])
            density += prior
            if isinstance(parameter, Normals):
                gradient += list(parameter.gradient(value, slopes[name]))
                continue
            for moved in own[name] + 1e-7 * np.eye(parameter.size):
                gradient.append(
                    (np.dot(slopes[name], parameter.value(moved) - value) + parameter.log_density(moved) - prior) * 1e7
                )
        return density, np.array(gradient)
