"""Observations with outliers.

y = the predictor + sd t,     where t is a Student-t variable with df degrees of freedom
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm import priors
from dhm.families.arguments import check_constant, constant_guess, data_spread, location_prior, positive_prior
from dhm.families.base import IDENTITY, LOG, Family, Guess, Link, Values
from dhm.families.numerics import Crossing, positive
from dhm.priors import Setting
from dhm.runtime.jit import Array, Index, Numbers


@dataclass(frozen=True, kw_only=True, repr=False)
class StudentT(Family):
    """The predictor plus `sd` times a Student-t variable. Like the Gaussian, it takes a `transform` and `size()`.

    Parameters
    ----------
    df : float or prior, optional
        The degrees of freedom. By default they are learned, under Gamma(2, 0.1).
    sd : float or prior, optional
        The t's scale: the noise has variance sd^2 df / (df - 2). By default it is learned.

    Examples
    --------
    >>> family = dhm.families.StudentT(df=4)
    >>> model = dhm.Model("sales", [dhm.Level()], time="year", family=family, transform="log")
    """

    df: Setting = None
    sd: Setting = None

    links: ClassVar[dict[str, Link]] = {"mean": IDENTITY, "sd": LOG, "df": LOG}
    additive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_constant(self.df, "StudentT's df")
        check_constant(self.sd, "StudentT's sd")

    def log_density(self, y: Array, values: Values) -> Array:
        df = positive(values["df"])
        width = positive(values["sd"]) * np.sqrt(df)
        constant = -special.betaln(0.5, df / 2) - np.log(width)
        with np.errstate(over="ignore"):
            return np.log1p(((y - values["mean"]) / width) ** 2) * (-(df + 1) / 2) + constant

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        df, sd = positive(values["df"]), positive(values["sd"])
        z = (y - values["mean"]) / sd
        pull = (df + 1) * z / (df + z * z)
        found = {"mean": pull / sd}
        if names != ["mean"]:
            found["sd"] = pull * z - 1
        if "df" in names:
            rise = np.where(df > 1e5, 1 + 0.5 / df, df * (special.digamma((df + 1) / 2) - special.digamma(df / 2)))
            found["df"] = (rise - df * np.log1p(z * z / df) + found["sd"]) / 2
        return [found[name] for name in names]

    def dispersion(self, values: Values) -> Numbers:
        return np.exp(2 * values["sd"])

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        z = (y - values["mean"]) / positive(values["sd"])
        return special.stdtr(positive(values["df"]), -z if above else z)

    def blurred_cdf(self, y: Array, values: Values, sd: Array, above: bool) -> tuple[Array, Index]:
        """`cdf` with normal noise of this sd added, and where that is accurate. All arrays are (n,).

        A t is a normal with a gamma precision, so this is a smooth integral over that precision's log, whatever the sd.
        """
        a = positive(np.minimum(values["df"], 20.0)) / 2
        low, high = -np.minimum(18 / a + 5 / np.sqrt(a), 40.0), np.log1p(5 / np.sqrt(a) + 12 / a)
        u = low + np.linspace(0, 1, 32)[:, None] * (high - low)
        precision = np.exp(u)
        weights = np.exp(a * (1 + u - precision))
        z = (y - values["mean"]) / np.sqrt(sd * sd + positive(values["sd"]) ** 2 / precision)
        return (weights * special.ndtr(-z if above else z)).sum(axis=0) / weights.sum(axis=0), a > 0.7

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the mean rises."""
        return Crossing(y, positive(values["sd"]) / np.sqrt(1 + 2 / positive(values["df"])))

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        df = positive(values["df"])
        return (df * positive(values["sd"]) ** 2 + (y - values["mean"]) ** 2) / np.where(
            abs(df - 1) < 1e-6, 1e-6, df - 1
        )

    def quantile(self, q: Array, values: Values) -> Array:
        z = np.where(q <= 0, -np.inf, np.where(q >= 1, np.inf, special.stdtrit(positive(values["df"]), q)))
        return values["mean"] + positive(values["sd"]) * z

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        mean, sd, df = np.broadcast_arrays(values["mean"], positive(values["sd"]), positive(values["df"]))
        return mean + sd * rng.standard_t(df)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean, sd, df = np.broadcast_arrays(values["mean"], positive(values["sd"]), positive(values["df"]))
        # The margin is for a df of exactly 1 or 2 that has been through its logarithm.
        variance = np.where(df > 2 + 1e-12, sd * sd * df / np.maximum(df - 2, 1e-12), np.inf)
        return np.where(df > 1 + 1e-12, mean, np.inf), variance

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        spread = data_spread(y)
        # Outliers are expected here, so the noise is sized by the median deviation.
        away = np.abs(y - np.median(y)) if y.size else y
        noise = (1.3 * float(np.median(away)) if y.size else 0.0) or spread
        # A far row starts as an outlier. Trusted, it would lead to a lesser mode at which the states leap to meet it.
        sd = np.where(away > 5 * noise, away, 1.15 * noise)
        return {
            "mean": Guess(y.astype(float), sd, spread),
            "sd": constant_guess(y, math.log(noise), 0.9, 0.5),
            "df": constant_guess(y, math.log(6.0), 4.0, 0.5),
        }

    def prior(self, name: str, guess: Guess) -> priors.Prior:
        if name == "df":
            return priors.Gamma(2.0, 0.1)
        return location_prior(guess) if name == "mean" else positive_prior(guess)
