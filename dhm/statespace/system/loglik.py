"""The three sums from which every Gaussian likelihood here is made, with or without an unknown common scale.

    log p(y) = -(n log 2 pi + sum of log |Q| + sum of e' Q^-1 e) / 2,     if the scale is 1

Here e is a period's one-step error and Q its covariance. An unknown scale is integrated out (Paez and Gamerman, §3.2).

With q responses that share one covariance recursion, the sum of squares and the scale are q x q matrices.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhm.runtime.jit import Array, Numbers


class Scale(NamedTuple):
    """The law of a common factor on every variance.

    It is inverse gamma, with shape `df` / 2 and scale `squares` / 2, or inverse Wishart if `squares` is a matrix.
    """

    df: float
    squares: Any

    @property
    def estimate(self) -> Any:
        """The inverse of the expected precision: d / n in the chapter."""
        return self.squares / self.df

    def roots(self, rng: np.random.Generator, size: int) -> Array:
        """(size, q, q): each times its transpose is a draw of the factor, by Bartlett's decomposition."""
        root = np.linalg.cholesky(np.atleast_2d(self.squares))
        q = len(root)
        if q == 1:
            return root / np.sqrt(rng.chisquare(self.df, (size, 1, 1)))
        bartlett = np.tril(rng.standard_normal((size, q, q)), -1)
        bartlett[:, range(q), range(q)] = np.sqrt(rng.chisquare(self.df - np.arange(q), (size, q)))
        return root @ np.linalg.inv(bartlett).swapaxes(1, 2)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of the factor: (size,), or (size, q, q)."""
        if not np.ndim(self.squares):
            return self.squares / rng.chisquare(self.df, size)
        roots = self.roots(rng, size)
        return roots @ roots.swapaxes(1, 2)


class LoglikTerms(NamedTuple):
    """The number of rows seen, log |Q| and e' Q^-1 e, each summed over periods."""

    n: float = 0.0
    logdet: float = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, flat: Array) -> "LoglikTerms":
        """The inverse of `flat`."""
        q = math.isqrt(len(flat) - 2)
        return cls(float(flat[0]), float(flat[1]), float(flat[2]) if q == 1 else np.reshape(flat[2:], (q, q)))

    def flat(self, q: int = 1) -> Array:
        """As 2 + q^2 numbers."""
        flat = np.empty(2 + q * q)
        flat[0], flat[1], flat[2:] = self.n, self.logdet, np.ravel(self.squares)
        return flat

    @property
    def finite(self) -> bool:
        """Whether the data have a density."""
        squares = self.squares
        return math.isfinite(self.logdet + (squares if isinstance(squares, float) else np.sum(squares)))

    def plus(self, other: tuple[float, float, Numbers]) -> "LoglikTerms":
        """The log-likelihood of two segments of data together."""
        return LoglikTerms(self.n + other[0], self.logdet + other[1], self.squares + other[2])

    def revise(self, prior: Scale | None) -> Scale | None:
        """The scale's posterior."""
        return None if prior is None else Scale(prior.df + self.n, prior.squares + self.squares)

    def loglik(self, prior: Scale | None) -> float:
        """The log density of the data, with the scale integrated out if it has a prior."""
        if prior is None:
            return -0.5 * (self.n * math.log(2 * math.pi) + self.logdet + self.squares)
        df, squares = prior.df + self.n, prior.squares + self.squares
        if np.ndim(squares):
            q, (before, after) = len(squares), np.linalg.slogdet([prior.squares, squares])[1]
            halves = np.arange(q) / 2
            gammas = np.sum(special.gammaln(df / 2 - halves) - special.gammaln(prior.df / 2 - halves))
        else:
            q, before, after = 1, math.log(prior.squares), math.log(squares)
            gammas = math.lgamma(df / 2) - math.lgamma(prior.df / 2)
        return float(gammas + (prior.df * before - df * after - q * (self.n * math.log(math.pi) + self.logdet)) / 2)
