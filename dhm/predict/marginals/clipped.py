"""Forecasts of censored values: the latent law, held between each row's bounds, with a point mass at each.

Moments and the CRPS are integrals of the latent law's tail between the bounds, or for counts its sums.
"""

import numpy as np

from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.distributions import Marginals, latent, nodes_between
from dhm.predict.marginals.warped import Warped
from dhm.runtime.jit import Array
from dhm.transforms import Transform

# A sum over more counts than this is taken as an integral, of the line through neighbouring terms.
MOST_TERMS = 48


class Clipped(Warped):
    """See `Marginals`. The latent law `inner`, the censored `law` and the bounds are on the model's scale."""

    def __init__(
        self,
        inner: Marginals,
        law: Compound,
        bounds: tuple[Array, Array],
        transform: Transform,
        tail: float | None,
        seed: int,
    ) -> None:
        super().__init__(inner, transform, tail)
        self.law, self.discrete = law, law.family.discrete
        self.lower, self.upper = (np.broadcast_to(np.maximum(own, transform.floor), law.size) for own in bounds)
        # A cap below all that the transform can give is at its least value.
        self.upper = np.maximum(self.upper, -1e100)
        self.low, self.high = np.clip([self.low, self.high], self.lower, self.upper)
        self._uniform = np.random.default_rng(seed).random(law.size)

    def _grid(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        if not self.discrete:
            return super()._grid(low, high)
        steps = np.arange(int(np.clip((high - low).max(initial=0), 1, MOST_TERMS)))[:, None]
        k, weights = low + steps, 1.0 * (steps < high - low)
        if (wide := high - low > MOST_TERMS).any():
            x, own = nodes_between(self._bulk[0], self._bulk[1] + 1, low - 0.5, high - 0.5, MOST_TERMS // 2)
            k = np.where(wide, np.vstack([np.floor(x), np.floor(x) + 1]), k)
            weights = np.where(wide, np.vstack([own * (1 - x % 1), own * (x % 1)]), weights)
        return k + 0.5, weights, np.array(list(map(self.inner.above, k)))

    def _latent(self, y: Array) -> Array:
        """A bound keeps its place exactly, though it has been through the transform and back."""
        x = latent(self.transform, y)
        for bound in (self.lower, self.upper):
            x = np.where(y == self.transform.inverse(bound), bound, x)
        return x

    def _tail(self, x: Array) -> Array:
        return self.inner.above(np.clip(x, -1e100, 1e100))

    def quantile(self, q: float) -> Array:
        return self.transform.inverse(np.clip(self.inner.quantile(q), self.lower, self.upper))

    def above(self, y: Array) -> Array:
        x = self._latent(y)
        return np.where(x >= self.upper, 0.0, np.where(x < self.lower, 1.0, self._tail(x)))

    def pit(self, y: Array) -> Array:
        """The probability below y, and a uniform share of any at y."""
        x, after = self._latent(y), self.above(y)
        before = self._tail(np.ceil(x) - 1 if self.discrete else x)
        before = np.where(x <= self.lower, 1.0, np.where(x > self.upper, 0.0, before))
        return 1 - before + self._uniform * (before - after)

    def log_density(self, y: Array) -> Array:
        x, floor = self._latent(y), self.transform.floor
        found = self.law.log_density(x)
        inside = (x > self.lower) & (x < self.upper)
        found[inside] -= np.log(self.transform.slope(x[inside]))
        if (least := (x == floor) & np.isfinite(x)).any():
            with np.errstate(divide="ignore"):
                found = np.where(least, np.log(self.law.cdf(x)), found)
        return found

    def crps(self, y: Array) -> Array:
        if not self.discrete:
            return super().crps(y)
        found, fraction = super().crps(np.floor(y)), np.nan_to_num(y % 1)
        return found + fraction * (1 - 2 * self.above(y)) if fraction.any() else found
