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
# Draws with more repeated values than this lie on a lattice, as weighted counts do, and have no point masses.
MOST_ATOMS = 3
FEWEST_DRAWS = 30  # to which a shape is fitted
PRIOR_DRAWS = 20  # what a smooth estimate of a probability is worth, beside the draws of that very value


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


class _SmoothedDraws:
    """A density from sorted draws without ties: a kernel estimate in the body, which fades into a fitted tail.

    A kernel alone falls off beyond the last draw as a normal whose sd is the bandwidth, so one surprise costs hundreds.
    Here the quantile t at the normal score z has log dt/dz = a + g z in each tail. That is exact for a normal (g = 0)
    and for a lognormal, and is fitted to the gaps between quantiles. Positive, skewed draws first get a power.
    """

    def __init__(self, draws: Array) -> None:
        low, middle, high = draws[(np.array([0.03, 0.5, 0.97]) * draws.size).astype(int)]
        self.power, self.unit, self.least = 1.0, 1.0, -math.inf
        if draws[0] > 0 and (high + low - 2 * middle) > 2 / math.sqrt(draws.size) * (high - low):
            powers = np.linspace(0, 1, 13)
            below, above = special.boxcox(low / middle, powers), special.boxcox(high / middle, powers)
            self.power, self.unit = powers[np.abs((above + below) / (above - below)).argmin()], middle
            self.least = 0.1 * draws[0] / middle
        self.t = special.boxcox(draws / self.unit, self.power) if self.power < 1 else draws / self.unit

    def _scaled(self, y: float) -> tuple[float, float]:
        """y on the power's scale, and the log slope. Near zero the scale goes on straight, so nothing is impossible."""
        if self.power == 1:
            return y / self.unit, -math.log(self.unit)
        x = max(y / self.unit, self.least)
        slope = x ** (self.power - 1)
        return special.boxcox(x, self.power) + slope * (y / self.unit - x), math.log(slope / self.unit)

    def _tail(self, t: float, side: int) -> tuple[float, float]:
        """The normal score of t, counted outwards on one side, and log dz/dt."""
        outwards, n = self.t if side > 0 else -self.t[::-1], self.t.size
        at = np.unique(n - np.geomspace(0.3 * n, 3, 9).round().astype(int))
        z, counts = special.ndtri((at + 1) / (n + 1)), np.diff(at)
        gaps = np.maximum(np.diff(outwards[at]), 1e-9 * (outwards[-1] - outwards[0]))
        # A gap that spans m draws is nearly gamma with shape m.
        slopes = np.log(gaps / np.diff(z)) + np.log(counts) - special.digamma(counts)
        middles = (z[1:] + z[:-1]) / 2
        centre, level = counts @ middles / counts.sum(), counts @ slopes / counts.sum()
        precision = counts @ (middles - centre) ** 2
        g = counts @ ((middles - centre) * slopes) / precision
        # A bend within its own noise is dropped. It takes more to believe in a light tail, which punishes the harder.
        g *= g * g / (g * g + (1 if g > 0 else 9) / precision)
        anchor = int(special.ndtr(centre) * n)
        start = special.ndtri((anchor + 1) / (n + 1))
        u = (side * t - outwards[anchor]) / math.exp(level)
        if g * u > 0 < u:
            return start + math.log1p(g * u) / g, -level - math.log1p(g * u)
        if g * u < 0 < u:
            # The same to first order, but the slope at most doubles, so that the support has no end.
            return start + 2 * u + math.log1p(-g * u) / g, -level + math.log(2 - 1 / (1 - g * u))
        return start + u, -level

    def _kernel(self, t: float) -> float:
        draws, n = self.t, self.t.size
        width = 0.9 * min(draws.std(), (draws[3 * n // 4] - draws[n // 4]) / 1.34 or math.inf) * n**-0.2
        # One draw's worth of a wide kernel floors the gap between two modes.
        near, wide = np.exp(-0.5 * ((draws - t) / width) ** 2).sum() / width, 1 / (draws[-1] - draws[0])
        return math.log((near / math.sqrt(2 * math.pi) + wide) / (n + 1))

    def log_density(self, y: float) -> float:
        t, slope = self._scaled(y)
        rank = special.ndtri((np.searchsorted(self.t, t) + 0.5) / (self.t.size + 1))
        share = min(max((abs(rank) - 1.3) / 0.5, 0.0), 1.0)
        found = (1 - share) * self._kernel(t) if share < 1 else 0.0
        if share:
            z, steepness = self._tail(t, 1 if rank > 0 else -1)
            found += share * (steepness - 0.5 * z * z - 0.5 * math.log(2 * math.pi))
        return float(found + slope)

    def log_mass(self, low: float, high: float) -> float:
        """Between two close values."""
        (a, _), (b, _), n = self._scaled(low), self._scaled(high), self.t.size
        side = 1 if a > self.t[int(0.95 * n)] else -1 if b < self.t[int(0.05 * n)] else 0
        if side:
            far, near = sorted(special.log_ndtr(-self._tail(t, side)[0]) for t in (a, b))
            if far < near:
                return float(near + math.log(-math.expm1(far - near)))
        return self.log_density((low + high) / 2) + math.log(high - low)


def _spread(draws: Array, width: float) -> Array:
    """Sorted draws, with each run of equal ones spread evenly over a cell about their value."""
    first, last = np.searchsorted(draws, draws), np.searchsorted(draws, draws, "right")
    return np.sort(draws + width * ((np.arange(draws.size) - first + 0.5) / (last - first) - 0.5))


def _log_density(draws: Array, y: float) -> float:
    """Of sorted draws at y. At a point mass, such as a sum of zeros, it is the log probability."""
    n, atoms = draws.size, np.unique(draws[1:][draws[1:] == draws[:-1]])
    if atoms.size > MOST_ATOMS:
        return _SmoothedDraws(_spread(draws, float(np.median(np.diff(np.unique(draws)))))).log_density(y)
    if y in atoms:
        return math.log((draws == y).mean())
    rest = draws[~np.isin(draws, atoms)] if atoms.size else draws
    if rest.size >= FEWEST_DRAWS:
        return _SmoothedDraws(rest).log_density(y) + math.log(rest.size / n)
    # Too few to show a shape: an exponential away from the median, whose scale y helps to set.
    apart = np.abs(np.append(rest, y) - draws[n // 2])
    scale = max(apart.mean(), 1e-100)
    return float(math.log(max(rest.size, 0.5) / n / scale) - apart[-1] / scale)


def _log_probability(draws: Array, y: float) -> float:
    """Of sorted whole draws at y: a smooth estimate, which gives way to y's own frequency where that is well known."""
    n, zeros = draws.size, int(np.searchsorted(draws, 0.5)) if draws[0] == 0 else 0
    if zeros and y >= 0 and (n - zeros < FEWEST_DRAWS or draws[(zeros + n) // 2] <= 4):
        # Small counts have too few distinct values to show a tail, so they get a negative binomial's.
        mean = max(draws.mean(), 0.5 / n)
        size = mean**2 / max(draws.var() - mean, mean**2 * (1.0 if n - zeros < FEWEST_DRAWS else 1e-4))
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        smooth = ways - size * math.log1p(mean / size) - y * math.log1p(size / mean)
    elif zeros > 2 and y == 0:
        return math.log(zeros / n)
    else:
        rest = draws[zeros:] if zeros > 2 and y > 0 else draws
        smooth = _SmoothedDraws(_spread(rest, 1.0) + 0.5).log_mass(y, y + 1) + math.log(rest.size / n)
    return float(smooth + math.log(((draws == y).sum() + PRIOR_DRAWS) / (n * math.exp(smooth) + PRIOR_DRAWS)))


class Empirical:
    """Distributions known only by draws (n, count), such as sums of transformed series.

    Whole numbers come with a `uniform` draw for each, which randomises the PIT.
    """

    def __init__(self, draws: Array, mean: Array, uniform: Array | None = None, sd: Array | None = None) -> None:
        draws.sort(axis=1)
        self.draws, self.mean, self.uniform, self.sd = draws, mean, uniform, sd

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.draws.std(axis=1, ddof=1) if self.sd is None else self.sd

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
        """A kernel estimate where draws are many, and fitted tails where they are few."""
        estimate = _log_density if self.uniform is None else _log_probability
        found = np.where(np.isinf(y), -np.inf, np.nan)
        for i in np.flatnonzero(np.isfinite(y) & np.isfinite(self.draws[:, [0, -1]]).all(axis=1)):
            found[i] = estimate(self.draws[i], float(y[i]))
        return found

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
