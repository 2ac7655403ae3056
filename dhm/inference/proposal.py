"""An approximation to the posterior that can be drawn from: a multivariate t, skewed one coordinate at a time.

The log of an sd that could be zero has a long left tail and a sharp right one, which no ellipse fits. So each
coordinate is x = centre + slope z + bend (sqrt(z^2 + 1) - 1), a hyperbola with its own scale on either side, and z is
correlated. The coordinates of pooled noise levels follow, independent and unbent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dhm.inference.mode import Mode
from dhm.inference.settings import spread_out
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.sampling.convergence import effective_size

DF = 10.0
MOST_BEND = 0.75
# A coordinate is on a ridge if knowing the others leaves less than this share of its sd.
THIN = 0.25
# Below this share of an sd's value at the mode, a ridge is near its end.
TIP = 0.4


def weighted_quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """(levels, columns), from values (n, columns) and normalised weights."""
    order = np.argsort(values, axis=0)
    mass = np.cumsum(weights[order], axis=0) - weights[order] / 2
    found = [np.interp(levels, mass[:, j], values[order[:, j], j]) for j in range(values.shape[1])]
    return np.array(found).reshape(-1, len(levels)).T


def _hyperbola(below: Array, above: Array, z: float) -> tuple[Array, Array]:
    """The slope and bend that put these distances from the centre at -z and z."""
    slope = (below + above) / (2 * z)
    return slope, np.clip((above - below) / (2 * (math.hypot(z, 1) - 1)), -MOST_BEND * slope, MOST_BEND * slope)


@dataclass(frozen=True, eq=False)
class Proposal:
    """The map from standardised coordinates u to x. Methods take one point, or a stack of them."""

    centre: Array
    slope: Array
    bend: Array
    correlation: Array  # of the parameters' own coordinates
    ridge: "Ridge | None" = None  # a rival, if the curvature at the mode shows one

    @classmethod
    def around(cls, mode: Mode) -> "Proposal":
        """From the curvature at the mode, and how fast the density falls on either side of each coordinate."""
        x, covariance, target = mode.point.x, mode.covariance, mode.target
        sd, own = np.sqrt(covariance.diagonal()), len(covariance)

        def reach(task: tuple[int, int]) -> float:
            """How many of the normal approximation's sds it takes for the density to fall as it would at two."""
            direction, distance = np.pad(task[1] * covariance[task[0]] / sd[task[0]], (0, x.size - own)), 2.0
            for _ in range(2):
                fall = mode.point.log_density - target.at(x + distance * direction).log_density
                distance *= (change := min(max(math.sqrt(2 / max(fall, 1e-3)), 0.5), 2.0))
                if abs(change - 1) < 0.15:
                    break
            return distance

        reaches = spread_out(reach, [(j, sign) for sign in (-1, 1) for j in range(own)], target.obs.cost)
        below, above = np.array(list(reaches)).reshape(2, own) * sd
        slope, bend = _hyperbola(below, above, 2.0)
        pooled = np.zeros(x.size - own)
        found = cls(x, np.append(slope, pooled + 1), np.append(bend, pooled), covariance / sd / sd[:, None])
        return replace(found, ridge=Ridge.of(found, sd))

    def refitted(self, x: Array, weights: Array, independent: float = 1.0) -> "Proposal":
        """Moved toward weighted draws, as far as their number warrants. `independent` is each one's worth."""
        own, count = len(self.correlation), independent * effective_size(weights)
        share = count / (count + 30)
        low, middle, high = weighted_quantiles(x, weights, [0.05, 0.5, 0.95])
        slope, bend = _hyperbola(middle - low, high - middle, 1.645)
        bend[own:] = 0.0
        old, new = (self.centre, self.slope, self.bend), (middle, slope, bend)
        moved = Proposal(*(a + share * (b - a) for a, b in zip(old, new, strict=True)), self.correlation)  # type: ignore[call-arg]
        z = moved._unbent(x)[:, :own]
        z = z - weights @ z
        z /= np.sqrt(weights @ z**2) + 1e-100
        share = count / (count + 30 + 10 * own)
        correlation = (1 - share) * self.correlation + share * (z.T * weights) @ z
        return replace(
            moved, correlation=correlation, ridge=self.ridge and self.ridge.refitted(moved, x, weights, share)
        )

    @lazy
    def _root(self) -> Array:
        return np.linalg.cholesky(self.correlation + 1e-10 * np.eye(len(self.correlation)))

    @lazy
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self._root)

    def _mixed(self, u: Array, matrix: Array) -> Array:
        return np.concatenate([u[..., : len(matrix)] @ matrix.T, u[..., len(matrix) :]], axis=-1)

    def _unbent(self, x: Array) -> Array:
        y, a, b = x - self.centre + self.bend, self.slope, self.bend
        return (a * y - b * np.sqrt(y * y + a * a - b * b)) / (a * a - b * b)

    def place(self, u: Array) -> Array:
        """x, from u."""
        z = self._mixed(u, self._root)
        return self.centre + self.slope * z + self.bend * (np.hypot(z, 1) - 1)

    def standardise(self, x: Array) -> Array:
        """u, from x."""
        return self._mixed(self._unbent(x), self._inverse_root)

    def pull_back(self, u: Array, gradient: Array) -> tuple[float, Array]:
        """The log Jacobian at u, up to a constant, and the gradient by u of a density with this gradient by x."""
        z = self._mixed(u, self._root)
        stretch = self.slope + self.bend * z / np.hypot(z, 1)
        by_z = gradient * stretch + self.bend / np.hypot(z, 1) ** 3 / stretch
        return float(np.log(stretch).sum()), self._mixed(by_z, self._root.T)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(count, coordinates)."""
        return self.place(_draw_student(rng, count, self.centre.size))

    def log_density(self, x: Array) -> Array:
        """Of `draw`."""
        z = self._unbent(x)
        jacobian = np.log(self.slope + self.bend * z / np.hypot(z, 1)).sum(axis=-1)
        return _student_density(self._mixed(z, self._inverse_root)) - jacobian - np.log(self._root.diagonal()).sum()


@dataclass(frozen=True, eq=False)
class Student:
    """A multivariate t."""

    mean: Array
    root: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(count, coordinates)."""
        return np.asarray(self.mean + _draw_student(rng, count, self.mean.size) @ self.root.T)

    def log_density(self, x: Array) -> Array:
        """Of `draw`."""
        return _student_density(np.linalg.solve(self.root, (x - self.mean).T).T) - np.log(self.root.diagonal()).sum()


@dataclass(frozen=True, eq=False)
class VarianceProposal:
    """A multivariate t on exp(2 x).

    Where the data fix only a sum of variances, their logs lie on a thin curve, but they themselves lie on a line.
    """

    origin: Array
    law: Student

    @classmethod
    def fitted(cls, x: Array, weights: Array) -> "VarianceProposal":
        """To weighted draws."""
        origin = weights @ x
        variances = np.exp(2 * np.minimum(x - origin, 20.0))
        mean = weights @ variances
        covariance = ((variances - mean).T * weights) @ (variances - mean)
        covariance += 1e-9 * np.diag(covariance.diagonal() + 1e-12)
        return cls(origin, Student(mean, np.linalg.cholesky(covariance)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Those of `count` attempts that have no negative variance."""
        variances = self.law.draw(rng, count)
        return self.origin + np.log(variances[(variances > 0).all(axis=1)]) / 2

    def log_density(self, x: Array) -> Array:
        """Of one attempt, so it integrates to the chance that an attempt succeeds."""
        logs = 2 * np.minimum(x - self.origin, 100.0)
        return self.law.log_density(np.exp(logs)) + (logs + math.log(2)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Ridge:
    """A multivariate t on exp(2 x) for the coordinates that the others all but fix, and on a proposal's z for the rest.

    It starts from the curvature at the mode, so it spans a ridge of variances before any draw has been along it. Near
    zero it is on the sd instead, as priors are, which keeps the weights at the ridge's ends bounded.
    """

    base: Proposal
    along: Index
    origin: Array
    law: Student

    @classmethod
    def of(cls, base: Proposal, sd: Array) -> "Ridge | None":
        """`sd` is the normal approximation's."""
        along = np.flatnonzero((base._inverse_root**2).sum(axis=0) > THIN**-2)
        scale, root = np.ones(base.centre.size), np.eye(base.centre.size)
        scale[along], root[: sd.size, : sd.size] = sd[along], base._root
        mean = np.isin(np.arange(scale.size), along) * math.hypot(1, TIP) / 2
        return cls(base, along, base.centre[along], Student(mean, scale[:, None] * root)) if along.size > 1 else None

    def _straightened(self, x: Array) -> tuple[Array, Array]:
        """With the log Jacobian."""
        base, s = self.base, np.exp(np.clip(x[:, self.along] - self.origin, -100.0, 20.0))
        z = base._unbent(x)
        jacobian = -np.log(base.slope + base.bend * z / np.hypot(z, 1))
        z[:, self.along] = s * np.hypot(s, TIP) / 2
        jacobian[:, self.along] = np.log(s * (s * s + TIP**2 / 2) / np.hypot(s, TIP))
        return z, jacobian.sum(axis=1)

    def refitted(self, base: Proposal, x: Array, weights: Array, share: float) -> "Ridge":
        """Moved by some share toward weighted draws. Blending whole covariances keeps the ridge's direction."""
        z, old = replace(self, base=base)._straightened(x)[0], self.law
        mean = old.mean + share * (weights @ z - old.mean)
        covariance = (1 - share) * old.root @ old.root.T + share * ((z - mean).T * weights) @ (z - mean)
        return replace(self, base=base, law=Student(mean, np.linalg.cholesky(covariance)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Those of `count` attempts that have no negative variance."""
        z, base = self.law.draw(rng, count), self.base
        z = z[(z[:, self.along] > 0).all(axis=1)]
        x, y = base.centre + base.slope * z + base.bend * (np.hypot(z, 1) - 1), z[:, self.along]
        x[:, self.along] = self.origin + np.log(8 * y * y / (TIP**2 + np.hypot(TIP**2, 4 * y))) / 2
        return np.asarray(x)

    def log_density(self, x: Array) -> Array:
        """Of one attempt."""
        z, jacobian = self._straightened(x)
        return self.law.log_density(z) + jacobian


Component = Proposal | VarianceProposal | Ridge


def _draw_student(rng: np.random.Generator, count: int, size: int) -> Array:
    return rng.standard_normal((count, size)) * np.sqrt(DF / rng.chisquare(DF, (count, 1)))


def _student_density(u: Array) -> Array:
    size = u.shape[-1]
    constant = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
    return constant - (DF + size) / 2 * np.log1p((u * u).sum(axis=-1) / DF)
