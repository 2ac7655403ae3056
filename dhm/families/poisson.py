"""Counts whose variance equals their mean.

P(y) = mu^y exp(-mu) / y!,     mu = exposure exp(the predictor)
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families.arguments import positive_prior
from dhm.families.base import LOG, Family, Guess, Link, Values
from dhm.families.counts import (
    check_exposure,
    count_quantile,
    draw_poisson,
    exposure_faults,
    not_counts,
    rate_guess,
    whole,
)
from dhm.families.numerics import Crossing, exp, gamma_crossing, gamma_tail, log
from dhm.priors import Prior
from dhm.runtime.jit import Array, Index


@dataclass(frozen=True, kw_only=True, repr=False)
class Poisson(Family):
    """Counts with mean `exposure` * exp(predictor).

    Parameters
    ----------
    exposure : str or float, optional
        A column, or one number, that multiplies the mean: a population, or a length of time. It may be 0 only where
        the count is 0 or missing.

    Examples
    --------
    >>> family = dhm.families.Poisson(exposure="population")
    >>> model = dhm.Model("cases", [dhm.Level()], time="year", family=family)
    """

    exposure: str | float | None = None

    links: ClassVar[dict[str, Link]] = {"mean": LOG}
    discrete: ClassVar[bool] = True
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_exposure(self.exposure, "Poisson")

    @property
    def known(self) -> dict[str, str | float]:
        return {"exposure": 1.0 if self.exposure is None else self.exposure}

    def log_density(self, y: Array, values: Values) -> Array:
        k = whole(y)
        constant = np.where(not_counts(y), -np.inf, special.xlogy(k, values["exposure"]) - special.gammaln(k + 1))
        return k * values["mean"] - _mean(values) + constant

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        return [y - _mean(values) for _ in names]

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        return np.where(y < 0, float(above), gamma_tail(whole(y) + 1, _mean(values), not above))

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log mean rises."""
        return gamma_crossing(-log(values["exposure"]), whole(y) + 1, None)

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        return _mean(values)

    def quantile(self, q: Array, values: Values) -> Array:
        return count_quantile(self, q, values, *self.moments(values))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return draw_poisson(_mean(values), rng)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean = _mean(values)
        return mean, mean.copy()

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        return {"mean": rate_guess(y, known["exposure"], 0.0)}

    def prior(self, name: str, guess: Guess) -> Prior:
        return positive_prior(guess)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        return exposure_faults(y, known["exposure"], "Poisson")


def _mean(values: Values) -> Array:
    return exp(values["mean"]) * values["exposure"]
