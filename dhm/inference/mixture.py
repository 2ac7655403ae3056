"""Marginal distributions that are mixtures of normals, or of Student-t's, over a fit's members."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dhm.statespace.jit import Array
from dhm.statespace.lazy import lazy


@dataclass(frozen=True, eq=False)
class Mixture:
    """One distribution for each of n quantities. Points x are (n,), or (k, n)."""

    location: Array  # (members, n)
    scale: Array  # (members, n)
    df: Array | None  # (n,)
    weights: Array  # (members,)

    def take(self, at: Any) -> "Mixture":
        """Some of the quantities."""
        return Mixture(self.location[:, at], self.scale[:, at], None if self.df is None else self.df[at], self.weights)

    def _standardised(self, x: Array) -> Iterator[tuple[float, Array, Array]]:
        for weight, location, scale in zip(self.weights, self.location, self._positive_scale, strict=True):
            yield weight, (x - location) / scale, scale

    @lazy
    def _positive_scale(self) -> Array:
        return np.maximum(self.scale, 1e-15 * np.abs(self.location) + 1e-140)

    def _standard_quantile(self, q: float) -> Any:
        if self.df is None:
            return special.ndtri(q)
        distinct, positions = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct, q)[positions]

    def _standard_log_density(self, z: Array) -> Array:
        z = np.clip(z, -1e150, 1e150)
        if self.df is None:
            return -0.5 * (z * z + math.log(2 * math.pi))
        return -(self.df + 1) / 2 * np.log1p(z * z / self.df) - np.log(self.df) / 2 - special.betaln(0.5, self.df / 2)

    def cdf(self, x: Array, above: bool = False) -> Array:
        """The probability below x or, to full precision in the upper tail, above it."""
        tail = special.ndtr if self.df is None else lambda z: special.stdtr(self.df, z)
        return np.minimum(sum(weight * tail(-z if above else z) for weight, z, _ in self._standardised(x)), 1.0)

    def density(self, x: Array) -> Array:
        """At x."""
        return np.asarray(sum(w * np.exp(self._standard_log_density(z)) / s for w, z, s in self._standardised(x)))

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
        """The least, the average and the greatest of the members' quantiles."""
        each = self.location + self.scale * self._standard_quantile(q)
        return each.min(axis=0), self.weights @ each, each.max(axis=0)

    def quantile(self, q: float) -> Array:
        """By Newton's method, kept inside a shrinking bracket."""
        if not self.scale.any() and np.ptp(self.weights) == 0:
            return np.asarray(np.quantile(self.location, q, axis=0))
        low, x, high = self.bracket(q)
        active, sign, tail = np.flatnonzero(high > low), -1 if q > 0.5 else 1, min(q, 1 - q)
        for _ in range(100):
            if not active.size:
                break
            part, at = self if active.size == x.size else self.take(active), x[active]
            excess = sign * (part.cdf(at, above=sign < 0) - tail)
            high[active], low[active] = np.where(excess > 0, at, high[active]), np.where(excess > 0, low[active], at)
            guess = at - excess / np.maximum(part.density(at), 1e-300)
            x[active] = np.where((low[active] <= guess) & (guess <= high[active]), guess, (low + high)[active] / 2)
            active = active[(np.abs(excess) > 1e-7 * tail) & (x[active] != at)]
        return x

    def combine(self, means: Array, variances: Array) -> tuple[Array, Array]:
        """The mean and variance of a mixture whose members have these."""
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean) ** 2)

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance. The variance of a Student-t with 2 degrees of freedom or fewer is infinite."""
        if self.df is None:
            return self.combine(self.location, self.scale**2)
        mean, variance = self.combine(self.location, self.scale**2 * self.df / np.maximum(self.df - 2, 1e-100))
        return mean, np.where(self.df > 2, variance, np.inf)
