"""The three sums from which every Gaussian likelihood here is made, with or without an unknown common scale."""

import math
from typing import NamedTuple

import numpy as np

from dhm.statespace.jit import Array


class Scale(NamedTuple):
    """The law of a common factor on every variance: inverse gamma, with shape `df` / 2 and scale `squares` / 2."""

    df: float
    squares: float

    @property
    def estimate(self) -> float:
        """The factor on a Student-t's scale matrix, d / n in the chapter."""
        return self.squares / self.df

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of the factor."""
        return self.squares / rng.chisquare(self.df, size)


class Evidence(NamedTuple):
    """The number of values seen, log |Q| and e' Q^-1 e, each summed over periods."""

    n: float = 0.0
    logdet: float = 0.0
    squares: float = 0.0

    def plus(self, other: tuple[float, float, float]) -> "Evidence":
        """The evidence of two stretches of data together."""
        return Evidence(self.n + other[0], self.logdet + other[1], self.squares + other[2])

    def revise(self, prior: Scale | None) -> Scale | None:
        """The scale's posterior."""
        return None if prior is None else Scale(prior.df + self.n, prior.squares + self.squares)

    def loglik(self, prior: Scale | None) -> float:
        """The log density of the data, with the scale integrated out if it has a prior."""
        if prior is None:
            return -0.5 * (self.n * math.log(2 * math.pi) + self.logdet + self.squares)
        df, squares = prior.df + self.n, prior.squares + self.squares
        return (
            math.lgamma(df / 2)
            - math.lgamma(prior.df / 2)
            + 0.5 * (prior.df * math.log(prior.squares) - df * math.log(squares))
            - 0.5 * (self.n * math.log(math.pi) + self.logdet)
        )
