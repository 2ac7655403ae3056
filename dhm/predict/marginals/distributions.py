"""Each forecast's own distribution on the data's scale, and proper scores for it."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dhm.arguments import tails
from dhm.predict.marginals.mixture import Mixture
from dhm.runtime.jit import Array
from dhm.transforms import IDENTITY, Transform

# Moments that do not exist are those of the forecast without this much of each tail.
CUT = 1e-6
ROWS_AT_ONCE = 20_000


class Marginals(Protocol):
    """n distributions. Values y are (n,), and NaN gives NaN."""

    def moments(self) -> tuple[Array, Array]:
        """The mean and sd."""

    def quantile(self, q: float) -> Array:
        """At one level."""

    def above(self, y: Array) -> Array:
        """The probability of exceeding y."""

    def pit(self, y: Array) -> Array:
        """The probability below y, and half of any at y."""

    def log_density(self, y: Array) -> Array:
        """The log density or, at a point mass, the log probability."""

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score."""


def latent(transform: Transform, y: Array) -> Array:
    """y on the model's scale, and minus infinity if it is below all that the model can give."""
    with np.errstate(all="ignore"):
        return np.where(transform.allows(y) | ~(y <= 0), transform.forward(y), -np.inf)


def _nodes(mixture: Mixture, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    return nodes_between(mixture.weights @ mixture.location, 2 * (mixture.weights @ mixture.scale), low, high, count)


def nodes_between(centre: Array, width: Array, low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights (count, n) from low to high, crowded within a width of the centre."""
    width = np.maximum(width, 1e-100)
    a, b = np.arcsinh((low - centre) / width), np.arcsinh((np.maximum(high, low) - centre) / width)
    points, weights = special.roots_legendre(count)
    u = a + (b - a) * (points[:, None] + 1) / 2
    return centre + width * np.sinh(u), weights[:, None] * (b - a) / 2 * width * np.cosh(u)


class Transformed:
    """A mixture on the model's scale, seen through the inverse of the transform."""

    def __init__(self, mixture: Mixture, transform: Transform) -> None:
        self.mixture, self.transform = mixture, transform

    def _in_pieces(self, compute: Callable[[Mixture, slice], Array]) -> Array:
        starts = range(0, max(self.mixture.location.shape[1], 1), ROWS_AT_ONCE)
        pieces = (slice(start, start + ROWS_AT_ONCE) for start in starts)
        return np.concatenate([compute(self.mixture.take(at), at) for at in pieces], axis=-1)

    def moments(self) -> tuple[Array, Array]:
        mixture, transform = self.mixture, self.transform
        closed = transform.normal_moments(mixture.location, mixture.scale) if mixture.df is None else None
        if closed is not None:
            mean, variance = mixture.combine(*closed)
        elif transform == IDENTITY and mixture.df is not None and np.all(mixture.df > 2):
            mean, variance = mixture.moments()
        else:
            mean, variance = self._in_pieces(lambda part, _: self._integrated_moments(part))
        return mean, np.sqrt(variance)

    def _integrated_moments(self, mixture: Mixture) -> Array:
        transform = self.transform
        exist = True if mixture.df is None else mixture.df > 2 * transform.growth
        # A Student-t's moments can owe much to its very far tails.
        tail, count = (1e-15, 128) if mixture.df is None else (1e-30, 256)
        low, high = mixture.extent(tail)
        if not np.all(exist):
            low, high = np.where(exist, low, mixture.quantile(CUT)), np.where(exist, high, mixture.quantile(1 - CUT))
        x, weights = _nodes(mixture, np.maximum(low, transform.floor), high, count)
        weights *= mixture.density(x)
        floored = np.maximum(mixture.cdf(np.full(low.size, transform.floor)) - np.where(exist, 0.0, CUT), 0.0)
        # A point mass at the floor is always at zero.
        y, total = transform.inverse(x), weights.sum(axis=0) + floored
        certain, total = total == 0, np.where(total == 0, 1.0, total)
        mean = np.where(certain, y[0], (weights * y).sum(axis=0) / total)
        return np.array([mean, ((weights * (y - mean) ** 2).sum(axis=0) + floored * mean**2) / total])

    def quantile(self, q: float) -> Array:
        return self.transform.inverse(self.mixture.quantile(q))

    def above(self, y: Array) -> Array:
        return self.mixture.cdf(latent(self.transform, y), above=True)

    def pit(self, y: Array) -> Array:
        x = latent(self.transform, y)
        return self.mixture.cdf(x) * np.where(x == self.transform.floor, 0.5, 1.0)

    def log_density(self, y: Array) -> Array:
        x, floor = latent(self.transform, y), self.transform.floor
        inside = np.where(x > floor, x, max(floor + 1, 1.0))
        result = self.mixture.log_density(inside) - np.log(self.transform.slope(inside))
        if floor > -math.inf:
            result = np.where(x == floor, self.mixture.log_cdf(floor), result)
        return np.where(np.isnan(y), np.nan, np.where(x == -math.inf, -np.inf, result))

    def crps(self, y: Array) -> Array:
        return self._in_pieces(lambda part, at: self._integrated_crps(part, y[at]))

    def _integrated_crps(self, mixture: Mixture, y: Array) -> Array:
        """The integral of F^2 below y and of (1 - F)^2 above, done on the model's scale."""
        transform, tail = self.transform, 1e-10 if mixture.df is None else CUT
        low, high = np.maximum(mixture.extent(tail), transform.floor)
        split = np.clip(latent(self.transform, y), low, high)
        total = np.abs(y - transform.inverse(split))
        for start, end, above in ((low, split, False), (split, high, True)):
            x, weights = _nodes(mixture, start, end, 32 if mixture.df is None else 64)
            total += (weights * mixture.cdf(x, above) ** 2 * transform.slope(x)).sum(axis=0)
        return total


class Empirical:
    """Distributions known only by draws (n, count), such as sums of transformed series.

    Whole numbers come with a `uniform` draw for each, which randomises the PIT.
    """

    def __init__(self, draws: Array, mean: Array, uniform: Array | None = None) -> None:
        draws.sort(axis=1)
        self.draws, self.mean, self.uniform = draws, mean, uniform

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.draws.std(axis=1, ddof=1)

    def quantile(self, q: float) -> Array:
        if self.uniform is not None:
            return self.draws[:, math.ceil(q * self.draws.shape[1]) - 1].copy()
        position = q * (self.draws.shape[1] - 1)
        below = int(position)
        return self.draws[:, below] + (position - below) * (self.draws[:, below + 1] - self.draws[:, below])

    def above(self, y: Array) -> Array:
        return np.where(np.isnan(y), np.nan, (self.draws > y[:, None]).mean(axis=1))

    def pit(self, y: Array) -> Array:
        return (
            1
            - self.above(y)
            - (self.draws == y[:, None]).mean(axis=1) * (0.5 if self.uniform is None else self.uniform)
        )

    def log_density(self, y: Array) -> Array:
        """A kernel estimate with Silverman's bandwidth, which is rough in the far tails."""
        count = self.draws.shape[1]
        sd, middle = self.draws.std(axis=1), (self.quantile(0.75) - self.quantile(0.25)) / 1.34
        width = np.maximum(0.9 * np.where(middle > 0, np.minimum(sd, middle), sd) * count**-0.2, 1e-100)
        if self.uniform is not None:
            # A two-sided geometric kernel, folded at zero, keeps the mass on the counts.
            rate, at = math.sqrt(2) / np.maximum(width, 0.25)[:, None], np.nan_to_num(y)[:, None]
            folded = np.logaddexp(-rate * np.abs(self.draws - at), -rate * np.abs(self.draws + at + 1))
            return special.logsumexp(folded, axis=1) + np.log(np.tanh(rate[:, 0] / 2) / count) + 0 * y
        kernels = special.logsumexp(-0.5 * ((self.draws - np.nan_to_num(y)[:, None]) / width[:, None]) ** 2, axis=1)
        return kernels - np.log(count * width * math.sqrt(2 * math.pi)) + 0 * y

    def crps(self, y: Array) -> Array:
        count = self.draws.shape[1]
        half_spread = self.draws @ (2 * np.arange(count) - count + 1) / (count * (count - 1))
        return np.abs(self.draws - y[:, None]).mean(axis=1) - half_spread


class Spliced:
    """One set of distributions where a mask holds, and another elsewhere."""

    def __init__(self, mask: Array, first: Marginals, second: Marginals) -> None:
        self._parts = ((mask, first), (~mask, second))

    def _joined(self, compute: Callable[[Marginals, Array], ArrayLike]) -> Array:
        found = [np.asarray(compute(part, mask)) for mask, part in self._parts]
        result = np.empty((*found[0].shape[:-1], self._parts[0][0].size))
        for (mask, _), values in zip(self._parts, found, strict=True):
            result[..., mask] = values
        return result

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self._joined(lambda part, _: part.moments())
        return mean, sd

    def quantile(self, q: float) -> Array:
        return self._joined(lambda part, _: part.quantile(q))

    def above(self, y: Array) -> Array:
        return self._joined(lambda part, mask: part.above(y[mask]))

    def pit(self, y: Array) -> Array:
        return self._joined(lambda part, mask: part.pit(y[mask]))

    def log_density(self, y: Array) -> Array:
        return self._joined(lambda part, mask: part.log_density(y[mask]))

    def crps(self, y: Array) -> Array:
        return self._joined(lambda part, mask: part.crps(y[mask]))


def description(law: Marginals, interval: float, moments: tuple[Array, Array] | None = None) -> dict[str, Array]:
    """The columns that describe forecasts."""
    (lower, upper), (mean, sd) = map(law.quantile, tails(interval)), moments or law.moments()
    return {"mean": mean, "sd": sd, "median": law.quantile(0.5), "lower": lower, "upper": upper}


def scores(
    law: Marginals, y: Array, interval: float, moments: tuple[Array, Array] | None = None, crps: bool = True
) -> dict[str, Array]:
    """Those, and the columns that compare them with what happened."""
    found = description(law, interval, moments)
    found |= {"actual": y, "error": y - found["mean"]} | ({"crps": law.crps(y)} if crps else {})
    covered = ((found["lower"] <= y) & (y <= found["upper"])) + 0 * y
    return found | {"log_score": law.log_density(y), "pit": law.pit(y), "covered": covered}
