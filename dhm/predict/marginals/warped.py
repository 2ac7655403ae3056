"""Any distribution of x, seen as that of y = g(x), where g is the inverse of the model's transform.

With S(x) the probability above x, E[y] = g(low) + the integral of S(x) g'(x) from low to high.
"""

import math

import numpy as np
from scipy import special

from dhm.predict.marginals.distributions import CUT, Marginals, latent, nodes_between
from dhm.runtime.jit import Array
from dhm.transforms import Transform

# The exponential of a Student-t has no mean. Its moments are those of the forecast held within this much of each tail.
EXPONENTIAL_CUT = 1e-3


class Warped:
    """See `Marginals`."""

    def __init__(self, inner: Marginals, transform: Transform, tail: float | None = None) -> None:
        self.inner, self.transform = inner, transform
        tail = tail or (EXPONENTIAL_CUT if math.isinf(transform.growth) else CUT)
        low, lower, upper, high = map(inner.quantile, (tail, special.ndtr(-1), special.ndtr(1), 1 - tail))
        self.low, self.high = np.maximum([low, high], transform.floor)
        self._bulk = (lower + upper) / 2, upper - lower

    def _grid(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """y at some nodes, their weights for an integral over y, and the probability above each."""
        x, weights = nodes_between(*self._bulk, low, high, 32)
        return self.transform.inverse(x), weights * self.transform.slope(x), np.array(list(map(self.inner.above, x)))

    def moments(self) -> tuple[Array, Array]:
        (y, dy, above), least = self._grid(self.low, self.high), self.transform.inverse(self.low)
        first, second = (above * dy).sum(axis=0), (2 * (y - least) * above * dy).sum(axis=0)
        return least + first, np.sqrt(np.maximum(second - first**2, 0.0))

    def quantile(self, q: float) -> Array:
        return self.transform.inverse(self.inner.quantile(q))

    def above(self, y: Array) -> Array:
        x = latent(self.transform, y)
        return np.where(x == -np.inf, 1.0, self.inner.above(np.where(x == -np.inf, 0.0, x)))

    def pit(self, y: Array) -> Array:
        return (1 - self.above(y)) * np.where(latent(self.transform, y) == self.transform.floor, 0.5, 1.0)

    def log_density(self, y: Array) -> Array:
        x, floor = latent(self.transform, y), self.transform.floor
        inside = np.where(x > floor, x, max(floor + 1, 1.0))
        with np.errstate(divide="ignore"):
            mass = np.log1p(-self.above(y)) if floor > -math.inf else -np.inf
        return np.where(x > floor, self.inner.log_density(inside) - np.log(self.transform.slope(inside)), mass) + 0 * y

    def crps(self, y: Array) -> Array:
        split = np.clip(np.nan_to_num(latent(self.transform, y)), self.low, self.high)
        (_, before, under), (_, after, over) = self._grid(self.low, split), self._grid(split, self.high)
        return np.abs(y - self.transform.inverse(split)) + np.vstack([(1 - under) ** 2 * before, over**2 * after]).sum(
            axis=0
        )
