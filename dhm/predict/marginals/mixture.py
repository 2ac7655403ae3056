"""Marginal distributions that are mixtures of normals, or of Student-t's, over a fit's particles.

F(y) = sum over particles i of w[i] T((y - location[i]) / scale[i]),     with T the standard normal's or t's
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dhm.runtime.jit import Array, Index, Numbers
from dhm.runtime.lazy import lazy

VALUES_AT_ONCE = 16_000  # their temporaries fit in the cache


@dataclass(frozen=True, eq=False)
class Mixture:
    """One distribution for each of n quantities. Points x are (n,), or (k, n)."""

    location: Array  # (particles, n)
    scale: Array  # (particles, n)
    df: Array | None  # (n,)
    weights: Array  # (particles,)

    def take(self, at: Index | slice) -> "Mixture":
        """Some of the quantities."""
        return Mixture(self.location[:, at], self.scale[:, at], None if self.df is None else self.df[at], self.weights)

    def _standardised(self, x: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The weights, z-scores and scales of a few particles at a time, which run along a new first axis."""
        count = max(1, VALUES_AT_ONCE // max(np.size(x), self.location.shape[1], 1))
        for start in range(0, self.weights.size, count):
            at = (slice(start, start + count), *[None] * (np.ndim(x) - 1))
            scale = self._positive_scale[at]
            yield self.weights[at][..., None], (x - self.location[at]) / scale, scale

    @lazy
    def _positive_scale(self) -> Array:
        return np.maximum(self.scale, 1e-15 * np.abs(self.location) + 1e-140)

    def _standard_quantile(self, q: float) -> Numbers:
        if self.df is None:
            return special.ndtri(q)
        distinct, positions = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct, q)[positions]

    def _standard_log_density(self, z: Array) -> Array:
        z = np.clip(z, -1e150, 1e150)
        if self.df is None:
            return -0.5 * (z * z + math.log(2 * math.pi))
        return -(self.df + 1) / 2 * np.log1p(z * z / self.df) - np.log(self.df) / 2 - special.betaln(0.5, self.df / 2)

    def _standard_cdf(self, z: Array) -> Array:
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def cdf(self, x: Array, above: bool = False) -> Array:
        """The probability below x or, to full precision in the upper tail, above it."""
        parts = (w * self._standard_cdf(-z if above else z) for w, z, _ in self._standardised(x))
        return np.minimum(sum(part.sum(axis=0) for part in parts), 1.0)

    def density(self, x: Array) -> Array:
        """At x."""
        parts = (w / s * np.exp(self._standard_log_density(z)) for w, z, s in self._standardised(x))
        return np.asarray(sum(part.sum(axis=0) for part in parts))

    def _expansion(self, x: Array, sign: int) -> Array:
        """The probability below x, or above it if the sign is negative; the density; and the density's slope."""
        total = np.zeros((3, x.size))
        for w, z, s in self._standardised(x):
            z = np.clip(z, -1e150, 1e150)
            density = w / s * np.exp(self._standard_log_density(z))
            pull = z if self.df is None else z * (self.df + 1) / (self.df + z * z)
            total[0] += (w * self._standard_cdf(sign * z)).sum(axis=0)
            total[1] += density.sum(axis=0)
            total[2] -= (density * pull / s).sum(axis=0)
        return total

    def log_density(self, x: Array) -> Array:
        """At x (n,), without underflow."""
        terms = self._standard_log_density((x - self.location) / self._positive_scale) - np.log(self._positive_scale)
        return special.logsumexp(terms + np.log(self.weights)[:, None], axis=0)

    def log_cdf(self, x: float) -> Array:
        """At one point, without underflow."""
        if self.df is not None:
            return np.log(np.maximum(self.cdf(np.full(self.df.size, x)), 1e-300))
        terms = special.log_ndtr((x - self.location) / self._positive_scale)
        return special.logsumexp(terms + np.log(self.weights)[:, None], axis=0)

    def extent(self, tail: float) -> tuple[Array, Array]:
        """An interval that leaves no more than `tail` on either side."""
        reach = -self.scale * self._standard_quantile(tail)
        return (self.location - reach).min(axis=0), (self.location + reach).max(axis=0)

    def bracket(self, q: float) -> tuple[Array, Array, Array]:
        """The least, the average and the greatest of the particles' quantiles."""
        each = self.location + self.scale * self._standard_quantile(q)
        return each.min(axis=0), self.weights @ each, each.max(axis=0)

    def quantile(self, q: float) -> Array:
        """By Halley's method, kept inside a shrinking bracket."""
        if not self.scale.any() and np.ptp(self.weights) == 0:
            return np.asarray(np.quantile(self.location, q, axis=0))
        low, x, high = self.bracket(q)
        active, sign, tail = np.flatnonzero(high > low), -1 if q > 0.5 else 1, min(q, 1 - q)
        if not active.size:
            return x
        centre, width, narrowest = self._outline
        x = np.clip(centre + width * self._standard_quantile(q), low, high)
        for _ in range(100):
            part, at = self if active.size == x.size else self.take(active), x[active]
            mass, density, slope = part._expansion(at, sign)
            excess, density = sign * (mass - tail), np.maximum(density, 1e-300)
            high[active], low[active] = np.where(excess > 0, at, high[active]), np.where(excess > 0, low[active], at)
            step = excess / (density - np.clip(excess * slope / density, -density, density) / 2)
            inside = (low[active] <= at - step) & (at - step <= high[active])
            x[active] = np.where(inside, at - step, (low + high)[active] / 2)
            # The error left by a step is about its cube, in units of the narrowest particle.
            close = inside & ((np.abs(step) < 1e-4 * narrowest[active]) | (np.abs(excess) < 1e-7 * tail))
            active = active[~close & (x[active] != at)]
            if not active.size:
                break
        return x

    @lazy
    def _outline(self) -> tuple[Array, Array, Array]:
        """The location and scale of one particle that resembles the whole, and the least of the particles' scales."""
        centre, variance = self.combine(self.location, self.scale**2)
        return centre, np.sqrt(variance), self._positive_scale.min(axis=0)

    def combine(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and variance of a mixture whose particles have these."""
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean) ** 2)

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance. The variance of a Student-t with 2 degrees of freedom or fewer is infinite."""
        if self.df is None:
            return self.combine(self.location, self.scale**2)
        mean, variance = self.combine(self.location, self.scale**2 * self.df / np.maximum(self.df - 2, 1e-100))
        return mean, np.where(self.df > 2, variance, np.inf)
