"""An approximation to the posterior that can be drawn from: a multivariate t, skewed one coordinate at a time.

The log of an sd that could be zero has a long left tail and a sharp right one, which no ellipse fits. So each
coordinate is x = centre + slope z + bend (sqrt(z^2 + 1) - 1), a hyperbola with its own scale on either side, and z is
correlated. The coordinates of pooled noise levels follow, independent and unbent.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from dhm.inference.mode import Mode
from dhm.inference.settings import spread_out
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.sampling.convergence import effective_size

DF = 10.0
MOST_BEND = 0.75
EM_STEPS = 15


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

        found = spread_out(reach, [(j, sign) for sign in (-1, 1) for j in range(own)], target.obs.cost)
        below, above = np.array(list(found)).reshape(2, own) * sd
        slope, bend = _hyperbola(below, above, 2.0)
        pooled = np.zeros(x.size - own)
        return cls(x, np.append(slope, pooled + 1), np.append(bend, pooled), covariance / sd / sd[:, None])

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
        return replace(moved, correlation=(1 - share) * self.correlation + share * (z.T * weights) @ z)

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
class VarianceProposal:
    """A multivariate t on exp(2 x).

    Where the data fix only a sum of variances, their logs lie on a thin curve, but they themselves lie on a line.
    """

    origin: Array
    mean: Array
    root: Array

    @classmethod
    def fitted(cls, x: Array, weights: Array) -> "VarianceProposal":
        """To weighted draws."""
        origin = weights @ x
        variances = np.exp(2 * np.minimum(x - origin, 20.0))
        mean = weights @ variances
        covariance = ((variances - mean).T * weights) @ (variances - mean)
        return cls(origin, mean, np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal() + 1e-12)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Those of `count` attempts that have no negative variance."""
        variances = self.mean + _draw_student(rng, count, self.mean.size) @ self.root.T
        return self.origin + np.log(variances[(variances > 0).all(axis=1)]) / 2

    def log_density(self, x: Array) -> Array:
        """Of one attempt, so it integrates to the chance that an attempt succeeds."""
        logs = 2 * np.minimum(x - self.origin, 100.0)
        u = np.linalg.solve(self.root, (np.exp(logs) - self.mean).T).T
        return _student_density(u) + logs.sum(axis=-1) - np.log(self.root.diagonal() / 2).sum()


@dataclass(frozen=True, eq=False)
class Patch:
    """A multivariate t that covers one stretch of a curved posterior."""

    mean: Array
    root: Array

    @classmethod
    def covering(cls, x: Array, weights: Array, count: int) -> list[tuple["Patch", float]]:
        """A mixture fitted to weighted draws by EM, with each one's share. It starts from slices along their length."""
        # A few large weights would each get a patch to themselves.
        weights = np.minimum(weights, 1 / math.sqrt(weights.size * effective_size(weights)))
        weights, size = weights / weights.sum(), x.shape[1]
        z = (x - weights @ x) / np.sqrt(weights @ (x - weights @ x) ** 2)
        along = z @ np.linalg.eigh((z.T * weights) @ z)[1][:, -1]
        edges = weighted_quantiles(along[:, None], weights, list(np.arange(1, count) / count))[:, 0]
        owned = np.eye(count)[edges.searchsorted(along)].T
        for _ in range(EM_STEPS):
            shares = (parts := owned * weights + 1e-300).sum(axis=1)
            means = parts @ x / shares[:, None]
            squares = np.array([((x - m).T * w) @ (x - m) for m, w in zip(means, parts, strict=True)])
            # Each is shrunk toward what they have in common, as if by a draw for each coordinate.
            pull = size / effective_size(weights) / 2
            covariances = (squares + pull * squares.sum(axis=0)) / (shares + pull)[:, None, None]
            patches = [
                cls(m, np.linalg.cholesky(C + 1e-9 * np.diag(C.diagonal())))
                for m, C in zip(means, covariances, strict=True)
            ]
            owned = softmax([patch.log_density(x) for patch in patches] + np.log(shares)[:, None], axis=0)
        return list(zip(patches, shares, strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(count, coordinates)."""
        return np.asarray(self.mean + _draw_student(rng, count, self.mean.size) @ self.root.T)

    def log_density(self, x: Array) -> Array:
        """Of `draw`."""
        return _student_density(np.linalg.solve(self.root, (x - self.mean).T).T) - np.log(self.root.diagonal()).sum()


def _draw_student(rng: np.random.Generator, count: int, size: int) -> Array:
    return rng.standard_normal((count, size)) * np.sqrt(DF / rng.chisquare(DF, (count, 1)))


def _student_density(u: Array) -> Array:
    size = u.shape[-1]
    constant = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
    return constant - (DF + size) / 2 * np.log1p((u * u).sum(axis=-1) / DF)
