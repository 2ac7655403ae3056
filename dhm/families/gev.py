"""The largest value in a block of time.

    P(Y <= y) = exp(-(1 + xi z)^(-1 / xi)),     z = (y - location) / scale,     xi = shape

So and Wang let each of the three parameters vary over space and time.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families import tails
from dhm.families.arguments import check_constant, constant_guess, data_spread, location_prior, positive_prior
from dhm.families.base import IDENTITY, LOG, Family, Guess, Link, Values
from dhm.families.numerics import Crossing, exp, positive
from dhm.priors import Normal, Prior, Setting
from dhm.runtime.jit import Array, Numbers

# (log Gamma(1 - x) - euler_gamma x) / x^2 as a power series, highest power first.
_ORDERS = np.arange(9, 1, -1)
_SERIES = special.zeta(_ORDERS) / _ORDERS


@dataclass(frozen=True, kw_only=True, repr=False)
class GEV(Family):
    """The generalised extreme value law, exp(-(1 + shape z)^(-1 / shape)) with z = (y - location) / scale.

    Terms feed `location` unless their `on` names `scale` (through its log) or `shape`.

    Parameters
    ----------
    location, scale : float or prior, optional
        For a parameter that no term feeds. By default it is learned, under a weak prior scaled to the data.
    shape : float or prior, optional
        From -1 to 1. Above 0 the upper tail is heavy, and below 0 it ends: SciPy's `c` has the other sign. By default
        it is learned, under Normal(0, 0.25).

    Examples
    --------
    >>> family = dhm.families.GEV()
    >>> model = dhm.Model("peak", [dhm.Level(), dhm.Level(on="scale")], time="year", family=family)
    """

    location: Setting = None
    scale: Setting = None
    shape: Setting = None

    links: ClassVar[dict[str, Link]] = {"location": IDENTITY, "scale": LOG, "shape": IDENTITY}
    limits: ClassVar[dict[str, tuple[float, float]]] = {"shape": tails.SHAPE_LIMITS}

    def __post_init__(self) -> None:
        check_constant(self.location, "GEV's location", -math.inf)
        check_constant(self.scale, "GEV's scale")
        check_constant(self.shape, "GEV's shape", *tails.SHAPE_LIMITS)

    def log_density(self, y: Array, values: Values) -> Array:
        return tails.standard_log_density(*_standardised(y, values), True) - values["scale"]

    def relaxed(self, y: Array, values: Values) -> Array:
        return tails.standard_relaxed(*_standardised(y, values), True) - values["scale"]

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        z, xi = _standardised(y, values)
        by_z, by_xi = tails.standard_scores(z, xi, True, "shape" in names)
        found = {"location": by_z / -positive(values["scale"]), "scale": -1 - by_z * z, "shape": by_xi}
        return [found[name] for name in names]

    def dispersion(self, values: Values) -> Numbers:
        return np.exp(2 * values["scale"])

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        log_cdf = -exp(-tails.reduced(*_standardised(y, values)))
        return -np.expm1(log_cdf) if above else np.exp(log_cdf)

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the location rises. That is steepest at the mode."""
        scale, xi = positive(values["scale"]), tails.nonzero(values["shape"])
        mode = tails.expanded(-np.log1p(np.maximum(xi, -0.95)), xi)
        return Crossing(y - scale * mode, scale / (1 + np.abs(xi) + 3 * xi * xi))

    def quantile(self, q: Array, values: Values) -> Array:
        with np.errstate(divide="ignore"):
            L = -np.log(-np.log(q))
        return values["location"] + positive(values["scale"]) * tails.expanded(L, tails.nonzero(values["shape"]))

    def moments(self, values: Values) -> tuple[Array, Array]:
        scale, xi = positive(values["scale"]), tails.nonzero(values["shape"])
        # With g(j) = Gamma(1 - j xi): first is log g(1), and excess is log(g(2) / g(1)^2). Both cancel near xi = 0.
        near, x = np.abs(xi) < 0.01, np.clip(xi, -30.0, 1 - 1e-12)
        first = np.where(near, x * (np.euler_gamma + x * np.polyval(_SERIES, x)), special.gammaln(1 - x))
        excess = special.gammaln(np.maximum(1 - 2 * x, 1e-12)) - 2 * first
        excess = np.where(near, x * x * np.polyval(_SERIES * (2.0**_ORDERS - 2), x), excess)
        mean = values["location"] + scale * np.where(xi < 1, np.expm1(first) / x, np.inf)
        variance = scale * scale * np.where(xi < 0.5, np.exp(2 * first) * np.expm1(excess) / (x * x), np.inf)
        return mean, variance + np.zeros_like(mean)

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        spread = data_spread(y)
        scale = spread * math.sqrt(6) / math.pi
        return {
            "location": Guess(y - np.euler_gamma * scale, np.full(y.shape, scale), spread),
            "scale": constant_guess(y, math.log(scale), 0.75, 0.5),
            "shape": constant_guess(y, 0.0, 0.65, 0.125),
        }

    def prior(self, name: str, guess: Guess) -> Prior:
        if name == "shape":
            return Normal(0.0, 0.25)
        return location_prior(guess) if name == "location" else positive_prior(guess)


def _standardised(y: Array, values: Values) -> tuple[Array, Array]:
    return (y - values["location"]) / positive(values["scale"]), tails.nonzero(values["shape"])
