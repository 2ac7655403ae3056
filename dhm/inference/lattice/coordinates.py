"""Coordinates in which a lattice's posterior is nearly normal, so that one step size suits all of it.

Data fix the sum of the VAR's variance and the noise's far better than rho, the VAR's share of it. They also fix the
covariances between neighbouring periods, which are about rho times the coefficients. So the moves are made in the sum,
the ratio, and those products. The own-lag field is measured from its conditional mean, in its conditional sds.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhm.inference.lattice.dynamics import DynamicsTarget, Setting
from dhm.inference.target import Point
from dhm.parameters import Known, Scalar
from dhm.runtime.jit import Array, Index
from dhm.space.mrf import Dependence, dependence_slopes, mode_sds
from dhm.statespace.system.loglik import LoglikTerms
from dhm.terms.lattice import OWN_INFORMATION

# With at least this many rows beyond one for each cell, the measurement error is known apart from the rest.
MANY_REPLICATES = 100


def is_log(parameter: Known | None) -> bool:
    """Whether its coordinate is the log of an sd."""
    return isinstance(parameter, Scalar) and parameter.bounds[0] >= 0 and parameter.bounds[1] == math.inf


class Pair(NamedTuple):
    """Two logs of sds. In their place go the log of the root of their summed squares, and the log of their ratio."""

    i: int
    j: int
    offset: float = 0.0  # the log of the second's weight

    def join(self, x: Array) -> None:
        """From the logs, in place. The Jacobian is 1."""
        a, b = x[..., self.i].copy(), x[..., self.j] + self.offset
        x[..., self.i], x[..., self.j] = np.logaddexp(2 * a, 2 * b) / 2, a - b

    def part(self, y: Array) -> float:
        """Back again. Returns the first's share of the variance."""
        log_share = -float(np.logaddexp(0.0, -2 * y[self.j]))
        y[self.i] += log_share / 2
        y[self.j] = y[self.i] - y[self.j] - self.offset
        return math.exp(log_share)

    def pull(self, gradient: Array, share: float) -> None:
        """A gradient by the logs, turned into one by the sum and the ratio."""
        gradient[self.i] += gradient[self.j]
        gradient[self.j] = gradient[self.i] * (1 - share) - gradient[self.j]


class CentredField(NamedTuple):
    """The own-lag field's normals z. Its modes are s z, and the data see each as `estimate`, with some information."""

    at: slice
    sd: int
    dependence: slice
    parameter: Dependence | Known
    shape: tuple[int, int]
    information: Array
    estimate: Array

    def sizes(self, y: Array) -> Array:
        """s."""
        return math.exp(y[self.sd]) * mode_sds(self.shape, self.parameter.value(y[self.dependence]))

    def law(self, s: Array) -> tuple[Array, Array]:
        """The conditional mean and sd of z."""
        variance = 1 / (1 + self.information * s * s)
        return variance * self.information * s * self.estimate, np.sqrt(variance)

    def refitted(self, y: Array, felt: Array) -> "CentredField":
        """With the information under which draws, whose field is still z, are likeliest."""
        s, z, found = np.array([self.sizes(row) for row in y]), y[:, self.at], []
        for strength in (1e-3, 0.1, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0, 50.0):
            information = strength / np.median(s) ** 2 * np.maximum(felt, 1e-3)
            estimate = (z * s).sum(axis=0) / (information * s * s / (1 + information * s * s)).sum(axis=0)
            field = self._replace(information=information, estimate=estimate)
            mean, sd = field.law(s)
            found.append((np.log(((z - mean) / sd).std(axis=0) + 1e-100).sum() + np.log(sd).mean(axis=0).sum(), field))
        return min(found, key=lambda each: each[0])[1]


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from y, where the moves are made, to the coordinates x of a setting's moved parameters."""

    pairs: list[Pair]  # the last has the VAR first, if anything is scaled
    scaled: Index  # the coefficients
    floors: Array  # for each, the square of the rho below which its prior says more than the data
    logs: Index  # the own-lag field's sd, if it has one
    field: CentredField | None

    @classmethod
    def of(cls, setting: Setting) -> "Coordinates":
        """With a first guess at what the data say of the field."""
        cells, label = setting.cells, setting.term.label
        where = {name: at.start for name, at in setting.places.items() if is_log(setting.moved[name])}
        noise, pairs, weight = where.get(setting.nugget), [], math.log(cells.typical_share or 1.0) / 2
        if "obs.sd" in where and cells.spare < MANY_REPLICATES:
            pairs += [] if noise is None else [Pair(noise, where["obs.sd"], weight)]
            noise, weight = (where["obs.sd"], weight) if noise is None else (noise, 0.0)
        else:
            weight = 0.0
        own, sides = setting.term.split(setting.coefficients)[:2]
        free = {
            n: p for n in (*own, *sides) if isinstance(p := setting.moved.get(n), Scalar) and p.bounds[0] == -math.inf
        }
        logs = [where[name] for name in own if name in where and name.endswith(".sd")]
        if noise is None or setting.sd not in where:
            free, logs = {}, []
        else:
            pairs.append(Pair(where[setting.sd], noise, weight))
        sds = np.array([p.quantile(0.84) - p.quantile(0.5) for p in free.values()])
        field, n = None, cells.grid.size
        if f"{label}.own.sd" in where:
            name = f"{label}.own.dependence"
            information = OWN_INFORMATION * cells.periods * cells.filled * np.maximum(setting.term.fields[0].felt, 0.0)
            places = (
                setting.places[f"{label}.own.field"],
                where[f"{label}.own.sd"],
                setting.places.get(name, slice(0)),
            )
            field = CentredField(*places, setting.space.parameters[name], cells.grid.shape, information, np.zeros(n))
        scaled = np.array([setting.places[name].start for name in free], int)
        return cls(pairs, scaled, 1 / (sds**2 * max(cells.seen.sum(), 1)), np.array(logs, int), field)

    def _stretch(self, ratio: Array | float) -> tuple[Array, Array]:
        """Each coefficient's, and the slope of its log in the last pair's ratio. The field's sd takes the first's."""
        rho = 1 / (1 + np.exp(-2 * np.clip(ratio, -100.0, 100.0)))
        return (rho * rho + self.floors) ** -0.5, -2 * rho * rho * (1 - rho) / (rho * rho + self.floors)

    def _joined(self, x: Array) -> Array:
        """y, but with the field's normals as they are."""
        y = x.copy()
        for pair in self.pairs:
            pair.join(y)
        if self.scaled.size:
            stretch = self._stretch(y[..., self.pairs[-1].j, None])[0]
            y[..., self.scaled] /= stretch
            y[..., self.logs] -= np.log(stretch[..., :1])
        return y

    def standardise(self, x: Array) -> Array:
        """y, from one x."""
        y = self._joined(x)
        if self.field is not None:
            mean, sd = self.field.law(self.field.sizes(y))
            y[self.field.at] = (y[self.field.at] - mean) / sd
        return y

    def refitted(self, x: Array, felt: Array) -> "Coordinates":
        """Adapted to some draws."""
        return self if self.field is None else replace(self, field=self.field.refitted(self._joined(x), felt))

    def through(self, y: Array, target: DynamicsTarget | None) -> tuple[Array, Point | None]:
        """x and, given a target over it, the density of y with its gradient."""
        x, field, jacobian = y.copy(), self.field, 0.0
        if field is not None:
            mean, sd = field.law(s := field.sizes(y))
            x[field.at], jacobian = mean + sd * y[field.at], np.log(sd).sum()
        if self.scaled.size:
            stretch, slope = self._stretch(y[self.pairs[-1].j])
            x[self.scaled] *= stretch
            x[self.logs] += math.log(stretch[0])
            jacobian += np.log(stretch).sum()
        shares = [pair.part(x) for pair in self.pairs[::-1]][::-1]
        if target is None:
            return x, None
        point = target.with_gradient(x)
        if (gradient := point.gradient) is None:
            return x, point._replace(x=y)
        for pair, share in zip(self.pairs, shares, strict=True):
            pair.pull(gradient, share)
        if self.scaled.size:
            by_stretch = slope @ (gradient[self.scaled] * x[self.scaled] + 1) + slope[0] * gradient[self.logs].sum()
            gradient[self.pairs[-1].j] += by_stretch
            gradient[self.scaled] *= stretch
        if field is not None:
            by_z, shrunk = gradient[field.at], 1 - sd * sd
            by_log_s = by_z * (mean * (1 - 2 * shrunk) - shrunk * sd * y[field.at]) - shrunk
            gradient[field.sd] += by_log_s.sum()
            if isinstance(field.parameter, Dependence):
                own, sds = y[field.dependence], s / math.exp(y[field.sd])
                by_value = dependence_slopes(field.shape, sds, field.parameter.value(own), by_log_s)
                gradient[field.dependence] += field.parameter.pulled(own, by_value)
            gradient[field.at] *= sd
        return x, point._replace(x=y, log_density=point.log_density + float(jacobian))


class Recentred(NamedTuple):
    """A `DynamicsTarget` over y."""

    target: DynamicsTarget
    coordinates: Coordinates

    def with_gradient(self, y: Array) -> Point:
        """The log density and its gradient."""
        try:
            with np.errstate(all="ignore"):
                point = self.coordinates.through(y, self.target)[1]
        except (ArithmeticError, ValueError):
            point = None
        return point or Point(y, -math.inf, LoglikTerms())
