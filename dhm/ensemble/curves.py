"""Distributions given by their quantiles: y = c(z) for a standard normal z, where c is linear between `KNOTS`.

Members are combined by averaging their curves, which keeps a forecast as sharp as they are. Any normal z that is
correlated across rows then gives a joint draw. A curve is held above its floor, and rounded if its values are whole.
"""

import math

import numpy as np
from scipy import special

from dhm.runtime.jit import Array, Index, inlined, kernel, owned

REACH, STEP = 3.5, 0.25
KNOTS = np.arange(-REACH, REACH + STEP / 2, STEP)
# Moments and the CRPS are sums over these normal scores.
_GRID = np.arange(-5.0, 5.0, 0.04) + 0.02
_MASS, _LEVELS = special.softmax(-(_GRID**2) / 2), special.ndtr(_GRID)


@inlined
def _value(values: Array, i: int, z: float, floor: float, whole: bool) -> float:
    place = (z + REACH) / STEP
    j = min(max(int(place), 0), values.shape[1] - 2)
    y = max(values[i, j] + (place - j) * (values[i, j + 1] - values[i, j]), floor)
    return np.floor(y + 0.5) if whole else y


@kernel
def _read(values: Array, floor: Array, whole: Index, z: Array, cell: Index, found: Array) -> None:
    """Fill (rows, n) with each row's curve at the n scores of its cell."""
    for i in range(cell.size):
        for d in range(z.shape[1]):
            found[i, d] = _value(values, i, z[cell[i], d], floor[i], whole[i])


@kernel
def _integrals(
    values: Array, floor: Array, whole: Index, y: Array, z: Array, mass: Array, levels: Array, found: Array
) -> None:
    """For each row: the mean and the mean square of its draws less y, and twice their mean pinball loss."""
    for i in range(y.size):
        first = second = loss = 0.0
        for d in range(z.size):
            excess = _value(values, i, z[d], floor[i], whole[i]) - y[i]
            first += mass[d] * excess
            second += mass[d] * excess * excess
            loss += mass[d] * excess * ((excess > 0) - levels[d])
        found[0, i], found[1, i], found[2, i] = first, second, 2 * loss


class Curves:
    """See `Marginals`. `values` is (rows, knots), and rises along each row."""

    def __init__(self, values: Array, floor: Array, whole: Index, seed: int) -> None:
        self.values, self.floor, self.whole, self._seed = owned(values), owned(floor), owned(whole, bool), seed

    def at(self, z: Array, cell: Index) -> Array:
        """(rows, n) values, from normal scores (cells, n) and each row's cell."""
        found = np.empty((len(cell), z.shape[1]))
        _read(self.values, self.floor, self.whole, owned(z), owned(cell, np.int64), found)
        return found

    def _integrated(self, y: Array) -> Array:
        _integrals(self.values, self.floor, self.whole, owned(y), _GRID, _MASS, _LEVELS, found := np.empty((3, y.size)))
        return found

    def moments(self) -> tuple[Array, Array]:
        first, second, _ = self._integrated(median := self.quantile(0.5))
        return np.maximum(median + first, self.floor), np.sqrt(np.maximum(second - first**2, 0.0))

    def quantile(self, q: float) -> Array:
        return self.at(np.full((1, 1), special.ndtri(q)), np.zeros(len(self.values), int))[:, 0]

    def _inverse(self, y: Array, side: np.ufunc = np.less_equal) -> tuple[Array, Array]:
        """The last normal score at which the unrounded curve is at most y, or under it; and the slope there."""
        j = np.clip(side(self.values, y[:, None]).sum(axis=1) - 1, 0, KNOTS.size - 2)
        low, high = (self.values[np.arange(y.size), j + k] for k in (0, 1))
        flat = np.where(side(low, y), np.inf, -np.inf)
        z = KNOTS[j] + STEP * np.divide(y - low, high - low, out=flat, where=high > low)
        return np.where(np.isnan(y), np.nan, np.where(side(self.floor, y), z, -np.inf)), (high - low) / STEP

    def _scores(self, y: Array) -> tuple[Array, Array]:
        """The normal scores between which a draw equals y."""
        under, over = np.where(self.whole, np.ceil(y) - 0.5, y), np.where(self.whole, np.floor(y) + 0.5, y)
        return self._inverse(under, np.less)[0], self._inverse(over)[0]

    def above(self, y: Array) -> Array:
        return special.ndtr(-self._scores(y)[1])

    def pit(self, y: Array) -> Array:
        low, high = special.ndtr(self._scores(y))
        return low + (high - low) * np.where(self.whole, np.random.default_rng(self._seed).random(y.size), 0.5)

    def log_density(self, y: Array) -> Array:
        (low, high), slope = self._scores(y), self._inverse(y)[1]
        with np.errstate(all="ignore"):
            # The mass is taken from the nearer tail, which keeps its digits.
            near, far = special.log_ndtr(np.where(low > 0, [-low, -high], [high, low]))
            mass = near + np.log1p(-np.exp(far - near))
            density = -(high**2) / 2 - np.log(slope * math.sqrt(2 * math.pi))
        possible = np.isfinite(high) & ~self.whole
        return np.where(high > low + 1e-9, mass, np.where(possible, density, np.where(np.isnan(y), np.nan, -np.inf)))

    def crps(self, y: Array) -> Array:
        return self._integrated(y)[2]
