"""Forecasts on the data's scale for a family whose parameters are uncertain."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dhm.families.base import IDENTITY, LOG, Family, Values
from dhm.predict.marginals.components import Components, columns, triangular
from dhm.predict.marginals.curve import MOST_KNOTS, Curve, Sketch
from dhm.predict.marginals.distributions import CUT
from dhm.predict.marginals.quadrature import COUNTS, RATIOS
from dhm.runtime.jit import Array

# Components times rows: the most in memory at once, and the most over which extra nodes are spent.
AT_ONCE, BUDGET = 65_536, 130_000
# How far one particle's variance on a log scale may exceed the average before it dominates the moments.
UNSURE = 3.0


class Compound:
    """n distributions, each a family's law mixed over particles and over normal predictors.

    Parameters
    ----------
    family : Family
    names : list of str
        The k parameters that terms feed.
    mean, root : arrays (particles, n, k) and (particles, n, k, k)
        Given a particle, a row's predictors are normal with this mean and covariance root @ root.T, possibly singular.
    constants : dict of arrays (particles, n) or (particles, 1)
        The other parameters, on their links' scales.
    known : dict of arrays (n,)
        The family's known columns.
    weights : array (particles,)
        They add up to 1.
    seed : int, optional
        For the randomised `pit` of counts. Nothing else is random.
    """

    def __init__(
        self,
        family: Family,
        names: list[str],
        mean: Array,
        root: Array,
        constants: Values,
        known: Values,
        weights: Array,
        seed: int | None,
    ) -> None:
        kept = slice(None) if weights.all() else weights > 0
        self.family, self.names, self.mean, self.root = family, list(names), mean[kept], root[kept]
        self.weights, self.size = weights[kept], mean.shape[1]
        self.values = {name: _narrowed(value[kept]) for name, value in constants.items()}
        self.values |= {name: _narrowed(np.array(value, float, ndmin=2)) for name, value in known.items()}
        self._uniform = np.random.default_rng(seed).random(self.size) if family.discrete else None
        self.seed, self._first = seed, next(iter(family.links))
        self._others = [name for name in self.names if name != self._first]
        # The most nodes for each predictor besides the first. Three are exact for polynomials of degree five.
        entries = max(self.weights.size * self.size, 1)
        affordable = int((BUDGET / entries) ** (1 / max(len(self._others), 1)))
        self._most = min(max(affordable, 3 if entries < BUDGET else 2), 48)

    def _curve(self, parts: Components) -> Curve:
        return Curve(parts)

    def _plain(self, parts: Components) -> Components:
        """The part of the law that has a width."""
        return parts

    def _normal(self, at: slice) -> tuple[Array, Array, Values]:
        """Some rows' means and triangular roots, with the first parameter last, and their other values."""
        mean, root, values = self.mean[:, at], self.root[:, at], columns(self.values, at)
        order = [self.names.index(name) for name in (*self._others, self._first) if name in self.names]
        mean, L = mean[..., order], triangular(root[..., order, :])
        if self._first in self.names:
            return mean, L, values
        first = np.broadcast_to(values.pop(self._first), mean.shape[:2])[..., None]
        return np.concatenate([mean, first], axis=-1), np.pad(L, [(0, 0), (0, 0), (0, 1), (0, 1)]), values

    def _components(self, at: slice, counts: list[int] | None = None) -> Components:
        mean, L, values = self._normal(at)

        def on_grid(counts: list[int]) -> Components:
            return Components.on_grid(self.family, self._others, mean, L, values, self.weights, counts)

        if counts is not None or not self._others:
            return on_grid(counts or [])
        # How far each axis of the grid moves each parameter, against the distance over which the law changes with it.
        width = Sketch.of(self._plain(on_grid([1] * len(self._others)))).width
        units = np.empty(mean.shape)
        units[..., :-1] = [0.25 if self.family.links[name] is IDENTITY else 0.5 for name in self._others]
        units[..., -1] = np.maximum(np.hypot(L[..., -1, -1], width), 1e-100)
        ratios = (np.abs(L[..., :-1]) / units[..., None]).max(axis=(0, 1, 2))
        needed = np.array([*COUNTS, self._most])[np.searchsorted(RATIOS, ratios)]
        return on_grid(np.minimum(np.where(ratios > 0, needed + 2, 1), self._most).tolist())

    def _in_pieces(self, compute: Callable[[slice], Array], cost: int = 0, results: tuple[int, ...] = ()) -> Array:
        """Join the results of a few rows at a time. `cost` is the least memory a row needs, counted in components."""
        step = max(AT_ONCE // max(self.weights.size * self._most ** len(self._others), cost), 1)
        pieces = [compute(slice(start, start + step)) for start in range(0, self.size, step)]
        return np.concatenate(pieces, axis=-1) if pieces else np.empty((*results, 0))

    def moments(self) -> tuple[Array, Array]:
        """The mean and sd. Where either does not exist, both are those of the forecast cut at its 1e-6 tails."""
        mean, variance = self._in_pieces(self._moments, results=(2,))
        return mean, np.sqrt(variance)

    def _moments(self, at: slice) -> Array:
        found = self._components(at, [min(self._most, 9)] * len(self._others)).moments()
        missing = ~np.isfinite(found).all(axis=0)
        # A normal predictor reaches every shape. Only shapes more likely than the cut itself count against a moment.
        centre = columns(self.values, at) | {name: self.mean[:, at, j] for j, name in enumerate(self.names)}
        for name in self._others:
            reach = special.ndtri(CUT) * np.linalg.norm(self.root[:, at, self.names.index(name)], axis=-1)
            for end in (centre[name] - reach, centre[name] + reach):
                if (there := self.family.moments(centre | {name: end})) is not None:
                    missing |= np.isinf(there[1]).any(axis=0)
        if self._first in self.names and self.family.links[self._first] is LOG and self.weights.size > 1:
            # The exponential of a normal whose variance is itself unsure has no moments: its widest draw sets them.
            variances = np.square(self.root[:, at, self.names.index(self._first)]).sum(axis=-1)
            missing |= variances.max(axis=0) - self.weights @ variances > UNSURE
        if missing.any():
            found[:, missing] = self._curve(self._components(at).take(missing)).cut_moments()
        return found

    def quantile(self, q: float) -> Array:
        """The least value at which the distribution function reaches q."""
        return self._in_pieces(lambda at: self._curve(self._components(at)).quantile(q))

    def cdf(self, y: Array) -> Array:
        """The probability of y or less."""
        return self._in_pieces(lambda at: self._components(at).cdf(y[at]))

    def above(self, y: Array) -> Array:
        """The probability of exceeding y."""
        return self._in_pieces(lambda at: self._components(at).cdf(y[at], above=True))

    def pit(self, y: Array) -> Array:
        """The probability below y and, for a count, a uniform share of that at y."""
        if self._uniform is None:
            return self.cdf(y)
        below = self.cdf(np.ceil(y) - 1)
        return below + self._uniform * (self.cdf(y) - below)

    def log_density(self, y: Array) -> Array:
        """The log density or, for a count, the log probability."""
        return self._in_pieces(lambda at: self._components(at).log_density(y[at]))

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score."""
        knots = int(np.clip(BUDGET / max(self.weights.size * self.size, 1), 13, 61))
        return self._in_pieces(lambda at: self._curve(self._components(at)).crps(y[at], knots), MOST_KNOTS)

    def level(self, q: float | Array, interval: float) -> tuple[Array, Array, Array, Array, Array]:
        """The posterior of the family's own q-quantile, such as a return level.

        Parameters
        ----------
        q : float or array (n,)
            NaN gives NaN.
        interval : float
            The probability between the lower and upper limits.

        Returns
        -------
        mean, sd, median, lower, upper : arrays (n,)
            From a fixed, evenly spread set of 256 to 16,384 points, which is smaller for more rows.
        """
        (count, drawn), limits = self._level_draws(q), [0.5, (1 - interval) / 2, (1 + interval) / 2]

        def summarise(at: slice) -> Array:
            found = drawn(at)
            found.sort(axis=1)
            positions = np.clip(np.array(limits) * count - 0.5, 0, count - 1)
            below, beyond = found[:, np.floor(positions).astype(int)], found[:, np.ceil(positions).astype(int)]
            with np.errstate(invalid="ignore", over="ignore"):
                ends = np.where(below == beyond, below, below + positions % 1 * (beyond - below))
                return np.vstack(
                    [found.mean(axis=1), found.std(axis=1), (np.round(ends) if self.family.discrete else ends).T]
                )

        mean, sd, median, lower, upper = self._in_pieces(summarise, count // 4, (5,))
        return mean, sd, median, lower, upper

    def level_above(self, q: float | Array, x: float) -> Array:
        """The posterior probability that the family's own q-quantile exceeds x, from the points of `level`."""
        count, drawn = self._level_draws(q)
        return self._in_pieces(lambda at: (drawn(at) > x).mean(axis=1), count // 4)

    def _level_draws(self, q: float | Array) -> tuple[int, Callable[[slice], Array]]:
        """The number of points, and a function from some rows to their quantiles (rows, points)."""
        budget = (3e5 if self.family.discrete else 4e6) / max(self.size, 1)  # a count's quantile needs a search
        count = 2 ** int(np.clip(math.log2(budget), 8, 14))
        (particles, z), levels = self._points(count), np.broadcast_to(np.asarray(q, float), self.size)

        def drawn(at: slice) -> Array:
            values = {name: x if len(x) == 1 else x[particles] for name, x in columns(self.values, at).items()}
            L = triangular(self.root[:, at])
            for i, name in enumerate(self.names):
                values[name] = self.mean[:, at, i][particles] + sum(
                    L[..., i, j][particles] * z[j] for j in range(i + 1)
                )
            return np.ascontiguousarray(self.family.quantile(levels[at], values).T)

        return count, drawn

    def _points(self, count: int) -> tuple[Array, Array]:
        """Equally weighted particles (count,) and standard normal values (k, count, 1), stratified on every axis."""
        from scipy.stats import qmc  # slow to import

        points = qmc.Sobol(len(self.names) + 1, seed=0).random(count)
        even = (points.argsort(axis=0).argsort(axis=0).T + 0.5) / count
        particles = np.minimum(np.searchsorted(np.cumsum(self.weights), even[-1]), self.weights.size - 1)
        return particles, special.ndtri(even[:-1])[..., None]


def _narrowed(value: Array) -> Array:
    """One column if all are alike, so that special functions of it are taken once."""
    return value[:, :1] if value.shape[1] and (value == value[:, :1]).all() else value
