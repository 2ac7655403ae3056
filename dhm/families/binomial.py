"""Successes in a known number of trials.

P(y) = C(n, y) p^y (1 - p)^(n - y),     logit p = the predictor,     n = trials
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families.arguments import mean_guess
from dhm.families.base import LOGIT, Family, Guess, Link, Values
from dhm.families.counts import count_quantile, not_counts, whole
from dhm.families.numerics import Crossing, gamma_crossing, softplus
from dhm.priors import Beta, Prior
from dhm.runtime.jit import Array, Index


@dataclass(frozen=True, kw_only=True, repr=False)
class Binomial(Family):
    """The number of successes, where the predictor is the log odds of each.

    Parameters
    ----------
    trials : str or int, default 1
        A column, or one number. With 1, the response is 0 or 1. A row of the column may have 0 trials.

    Examples
    --------
    >>> family = dhm.families.Binomial(trials="visits")
    >>> model = dhm.Model("orders", [dhm.Level()], time="year", family=family)
    """

    trials: str | float = 1

    links: ClassVar[dict[str, Link]] = {"mean": LOGIT}
    discrete: ClassVar[bool] = True
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        trials = self.trials
        if not (isinstance(trials, str) or (is_number(trials) and trials >= 1 and trials % 1 == 0)):
            raise ModelError(f"Binomial's trials is {trials!r}. Give a column's name, or a whole number of at least 1.")

    @property
    def known(self) -> dict[str, str | float]:
        return {"trials": self.trials if isinstance(self.trials, str) else float(self.trials)}

    def log_density(self, y: Array, values: Values) -> Array:
        n, odds = values["trials"], values["mean"]
        k = np.minimum(whole(y), n)
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return k * odds - softplus(odds) * n + np.where(not_counts(y) | (y > n), -np.inf, ways)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        return [y - values["trials"] * special.expit(values["mean"]) for _ in names]

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        n, odds, k = values["trials"], values["mean"], whole(y)
        a, b = k + 1, np.maximum(n - k, 1.0)
        tail = special.betainc(a, b, special.expit(odds)) if above else special.betainc(b, a, special.expit(-odds))
        return np.where(y < 0, float(above), np.where(y >= n, float(not above), tail))

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log odds rise."""
        return gamma_crossing(0.0, whole(y) + 1, np.maximum(values["trials"] - whole(y), 1.0))

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        return (values["trials"] - y) * special.expit(values["mean"])

    def quantile(self, q: Array, values: Values) -> Array:
        mean, variance = self.moments(values)
        return count_quantile(self, q, values, mean, variance, values["trials"])

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(np.asarray(values["trials"], np.int64), special.expit(values["mean"])), float)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean = values["trials"] * special.expit(values["mean"])
        return mean, mean * special.expit(-values["mean"])

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        pooled = (y.sum() + 0.5) / (np.broadcast_to(known["trials"], y.shape).sum() + 1)
        # One more trial at the pooled rate keeps the guesses for rare events near that rate.
        rows = np.log((y + pooled) / (known["trials"] - y + 1 - pooled))
        return {"mean": mean_guess(rows, np.sqrt(1 / (y + 0.5) + 1 / (known["trials"] - y + 0.5)))}

    def prior(self, name: str, guess: Guess) -> Prior:
        return Beta(1.0, 1.0)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        n = np.broadcast_to(known["trials"], y.shape)
        return [
            ("trials", not_counts(n), "but a number of trials must be a whole number of at least 0. Correct it."),
            (
                None,
                not_counts(y),
                "but a binomial count must be a whole number of at least 0. Give successes, not shares.",
            ),
            (None, y > n, f"which is more than its trials ({self.trials!r}). Correct it, or set Binomial(trials=...)."),
        ]
