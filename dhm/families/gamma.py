"""Positive amounts whose sd is proportional to their mean.

y ~ Gamma(shape, rate = shape / mu),     log mu = the predictor,     var y = mu^2 / shape
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families.arguments import check_constant, constant_guess, mean_guess, positive_prior
from dhm.families.base import LOG, Family, Guess, Link, Values
from dhm.families.numerics import CAP, TINY, Crossing, exp, gamma_crossing, gamma_tail, log, positive
from dhm.priors import LogNormal, Prior, Setting
from dhm.runtime.jit import Array, Index, Numbers


@dataclass(frozen=True, kw_only=True, repr=False)
class Gamma(Family):
    """Amounts with mean mu = exp(predictor) and variance mu^2 / `shape`.

    Parameters
    ----------
    shape : float or prior, optional
        One over the squared coefficient of variation. By default it is learned, under LogNormal(2, 2.5).

    Examples
    --------
    >>> family = dhm.families.Gamma(shape=30)
    >>> model = dhm.Model("rain", [dhm.Level()], time="year", family=family)
    """

    shape: Setting = None

    links: ClassVar[dict[str, Link]] = {"mean": LOG, "shape": LOG}
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_constant(self.shape, "Gamma's shape")

    def log_density(self, y: Array, values: Values) -> Array:
        a, log_y = positive(values["shape"]), log(y)
        # a log a - a - log Gamma(a), whose terms cancel for a large shape
        constant = np.where(a > 1e5, np.log(a / (2 * np.pi)) / 2 - 1 / (12 * a), a * np.log(a) - a - special.gammaln(a))
        d = log_y - values["mean"]
        return np.minimum(d - np.expm1(np.minimum(d, CAP)), 0.0) * a + np.where(y <= 0, -np.inf, constant - log_y)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        a, d = positive(values["shape"]), log(y) - values["mean"]
        found = {"mean": (exp(d) - 1) * a}
        if "shape" in names:
            constant = np.where(a > 1e5, 0.5 + 1 / (12 * a), a * (np.log(a) - special.digamma(a)))
            found["shape"] = a * d - found["mean"] + constant
        return [found[name] for name in names]

    def dispersion(self, values: Values) -> Numbers:
        return np.exp(-values["shape"])

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        a = positive(values["shape"])
        return gamma_tail(a, np.clip(y, 0.0, 1e150) * a / positive(values["mean"]), above)

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log mean rises."""
        return gamma_crossing(log(y) + values["shape"], None, positive(values["shape"]))

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        return y * exp(values["mean"]) / positive(values["shape"])

    def quantile(self, q: Array, values: Values) -> Array:
        a = positive(values["shape"])
        return special.gammaincinv(a, q) / a * positive(values["mean"])

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        mean, a = np.broadcast_arrays(exp(values["mean"]), positive(values["shape"]))
        return np.maximum(rng.standard_gamma(a) / a * mean, TINY)  # a small shape can underflow out of the support

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean = exp(values["mean"])
        variance = mean * mean / positive(values["shape"])
        return mean + np.zeros_like(variance), variance

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        rows = np.log(y)
        # The shape that would explain all the variation, by Minka's approximation to its maximum likelihood.
        gap = max(float(np.log(y.mean()) - rows.mean()), 1e-4) if y.size else 0.5
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return {
            "mean": mean_guess(rows, np.full(y.shape, shape**-0.5)),
            "shape": constant_guess(y, np.log(shape), 1.4, 1.0),
        }

    def prior(self, name: str, guess: Guess) -> Prior:
        return LogNormal(2.0, 2.5) if name == "shape" else positive_prior(guess)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        return [(None, y <= 0, 'but a Gamma amount must be above 0. Use NaN, or a Gaussian with transform="sqrt".')]
