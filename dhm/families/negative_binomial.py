"""Counts that vary more than a Poisson's do.

y ~ Poisson(mu g),     g ~ Gamma(shape, rate = shape),     mu = exposure exp(the predictor)
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families.arguments import check_constant, constant_guess, positive_prior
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
from dhm.families.numerics import CAP, Crossing, exp, gamma_crossing, log, softplus
from dhm.priors import LogNormal, Prior, Setting
from dhm.runtime.jit import Array, Index, Numbers

# Past this log shape the law is a Poisson, and its own formulas would only lose digits.
POISSON_LIMIT = 27.0
# Up to this count, adding the probabilities is quicker than the incomplete beta function.
SUMMED = 100
# Past these log odds, a probability keeps too few digits of its distance from 1.
ROUNDED = 5.0


@dataclass(frozen=True, kw_only=True, repr=False)
class NegativeBinomial(Family):
    """Counts with mean mu = `exposure` * exp(predictor) and variance mu + mu^2 / `shape`.

    Parameters
    ----------
    shape : float or prior, optional
        The smaller it is, the more the counts vary. By default it is learned, under LogNormal(1.5, 2).
    exposure : str or float, optional
        A column, or one number, that multiplies the mean. It may be 0 only where the count is 0 or missing.

    Examples
    --------
    >>> family = dhm.families.NegativeBinomial(exposure="population")
    >>> model = dhm.Model("cases", [dhm.Level()], time="year", family=family)
    """

    shape: Setting = None
    exposure: str | float | None = None

    links: ClassVar[dict[str, Link]] = {"mean": LOG, "shape": LOG}
    discrete: ClassVar[bool] = True
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_constant(self.shape, "NegativeBinomial's shape")
        check_exposure(self.exposure, "NegativeBinomial")

    @property
    def known(self) -> dict[str, str | float]:
        return {"exposure": 1.0 if self.exposure is None else self.exposure}

    def log_density(self, y: Array, values: Values) -> Array:
        k, (r, odds) = whole(y), _shape_and_odds(values)
        if np.any(r > 1e5):  # a difference of log gammas would cancel
            ways = -special.betaln(r, k + 1) - np.log(k + r)
        else:
            ways = special.gammaln(k + r) - special.gammaln(r) - special.gammaln(k + 1)
        impossible = not_counts(y) | ((y > 0) & (values["exposure"] == 0))
        return k * odds - softplus(odds) * (k + r) + np.where(impossible, -np.inf, ways)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        r, odds = _shape_and_odds(values)
        ratio = exp(odds)
        found = {"mean": (y - r * ratio) / (1 + ratio)}
        if "shape" in names:
            rise = special.digamma(y + r) - special.digamma(r)
            if np.any(r > 1e5):
                rise = np.where(r > 1e5, np.log1p(y / r) + y / (2 * r * (y + r)), rise)
            found["shape"] = r * (rise - softplus(odds)) - found["mean"]
        return [found[name] for name in names]

    def dispersion(self, values: Values) -> Numbers:
        exposure = np.where(values["exposure"] > 0, values["exposure"], 1.0)
        return 1 / (exp(values["mean"]) * exposure) + np.exp(-_log_shape(values))

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        k, (r, odds) = whole(y), _shape_and_odds(values)
        k, r, odds = np.broadcast_arrays(k, r, odds)
        tail, hard = np.empty(k.shape), np.array(~((k <= SUMMED) & (r < 1e3)))  # a larger shape would overflow the sum
        if (few := ~hard).any():
            below = _summed_cdf(k[few], r[few], odds[few])
            tail[few] = 1 - below if above else below
            hard[few] = above & (below > 1 - 1e-7)  # the subtraction has too few digits left
        tail[hard] = _beta_tail(k[hard], r[hard], odds[hard], above)
        return np.where(y < 0, float(above), tail)

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log mean rises."""
        log_shape = _log_shape(values)
        return gamma_crossing(log_shape - log(values["exposure"]), whole(y) + 1, np.exp(log_shape))

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        return exp(values["mean"]) * values["exposure"] * (1 + y * np.exp(-_log_shape(values)))

    def quantile(self, q: Array, values: Values) -> Array:
        return count_quantile(self, q, values, *self.moments(values))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        mean, r = np.broadcast_arrays(exp(values["mean"]) * values["exposure"], np.exp(_log_shape(values)))
        return draw_poisson(rng.standard_gamma(r) / r * mean, rng)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean = exp(values["mean"]) * values["exposure"]
        variance = mean + mean * mean * np.exp(-_log_shape(values))
        return mean + np.zeros_like(variance), variance

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        return {"mean": rate_guess(y, known["exposure"], 1 / 3), "shape": constant_guess(y, np.log(3.0), 3.0, 1.0)}

    def prior(self, name: str, guess: Guess) -> Prior:
        return LogNormal(1.5, 2.0) if name == "shape" else positive_prior(guess)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        return exposure_faults(y, known["exposure"], "negative binomial")


def _log_shape(values: Values) -> Array:
    return np.minimum(np.maximum(values["shape"], -CAP), POISSON_LIMIT)


def _shape_and_odds(values: Values) -> tuple[Array, Array]:
    """The shape r, and log(mu / r)."""
    log_shape = _log_shape(values)
    return np.exp(log_shape), values["mean"] + (log(values["exposure"]) - log_shape)


def _beta_tail(k: Array, r: Array, odds: Array, above: bool) -> Array:
    """P(y <= k) = I(1 - p; r, k + 1) and P(y > k) = I(p; k + 1, r), with p = expit(odds).

    Where the argument of one would round towards 1, the complement of the other is used, which is slower.
    """
    odds = np.minimum(odds, 700.0)  # 1 - p must not underflow, since a tiny r raises it to nearly 1
    a, b, logit = (k + 1, r, odds) if above else (r, k + 1, -odds)
    tail, near = np.empty(k.shape), (logit > ROUNDED) & (above | (r > 1e7))
    tail[~near] = special.betainc(a[~near], b[~near], special.expit(logit[~near]))
    tail[near] = special.betaincc(b[near], a[near], special.expit(-logit[near]))
    return tail


def _summed_cdf(k: Array, r: Array, odds: Array) -> Array:
    """The sum of the first k + 1 probabilities, by Horner's rule. Sorting lets each step skip the smaller counts."""
    order = np.argsort(k.astype(np.uint8), kind="stable")
    k, r, odds = k[order], r[order], odds[order]
    zero = softplus(odds)
    share, total, result = np.exp(odds - zero), np.ones(k.size), np.empty(k.size)
    for j in range(int(k[-1]), 0, -1):
        at = slice(np.searchsorted(k, j), None)
        total[at] *= (r[at] + (j - 1)) * share[at] * (1 / j)
        total[at] += 1
    result[order] = np.minimum(np.exp(np.log(total) - r * zero), 1.0)
    return result
