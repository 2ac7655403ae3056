"""Counts that split a total, as a chain of binomials.

y[j] ~ Binomial(total - y[1] - ... - y[j - 1], p[j]),     logit p[j] = response j's predictor

Their product is exactly the multinomial with the shares p[j] (1 - p[1]) ... (1 - p[j - 1]). The last response takes
what is left, so its predictor is not used. The methods of one value give its law given the earlier ones of its row.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families.base import LOGIT, Family, Guess, Link, Values
from dhm.families.binomial import Binomial
from dhm.families.counts import not_counts
from dhm.families.numerics import Crossing, softplus
from dhm.priors import Prior
from dhm.runtime.jit import Array, Index
from dhm.transforms import Transform

STEP = Binomial()


@dataclass(frozen=True, kw_only=True, repr=False)
class Multinomial(Family):
    """Several count responses that split a total, such as the sales of each brand.

    A response's predictor is its log odds against all the later ones together, so their order matters.

    Parameters
    ----------
    total : str or int, optional
        A column, or one number, that the responses add up to. Without it, a forecast splits its series' latest total.

    Examples
    --------
    >>> data = pd.DataFrame({"week": range(4), "ours": [50, 52, 48, 50], "theirs": [30, 29, 31, 30]})
    >>> data["other"] = 100 - data.ours - data.theirs
    >>> family = dhm.families.Multinomial()
    >>> model = dhm.Model(["ours", "theirs", "other"], [dhm.Intercept()], time="week", family=family)
    >>> model.fit(data, "map").forecast(1).shares("response").to_frame()[["response", "mean"]].round(1)
      response  mean
    0    other   0.2
    1     ours   0.5
    2   theirs   0.3
    """

    total: str | float | None = None

    links: ClassVar[dict[str, Link]] = {"mean": LOGIT}
    discrete: ClassVar[bool] = True
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        total = self.total
        if not (total is None or isinstance(total, str) or (is_number(total) and total >= 1 and total % 1 == 0)):
            raise ModelError(
                f"Multinomial's total is {total!r}. Give a column's name, or a whole number of at least 1."
            )

    @property
    def known(self) -> dict[str, str | float]:
        return {} if self.total is None else {"total": self.total}

    def prepared(self, known: Values, y: Array, transform: Transform) -> Values:
        """Each value is its `rest` plus a binomial. The last has only a rest, and the others none."""
        left, last = np.cumsum(np.nan_to_num(y)[:, ::-1], axis=1)[:, ::-1], np.arange(y.shape[1]) == y.shape[1] - 1
        return known | {"trials": left * ~last, "rest": left * last}

    @staticmethod
    def log_shares(odds: Array) -> Array:
        """From predictors with the responses on the second axis."""
        passed, found = -softplus(odds[:, :-1]), np.zeros(odds.shape)
        found[:, :-1] = odds[:, :-1] + passed
        found[:, 1:] += np.cumsum(passed, axis=1)
        return found

    @staticmethod
    def split(total: Array, odds: Array, rng: np.random.Generator) -> Array:
        """Draws (rows, responses, n) that add up to totals (rows,), from predictors of that shape."""
        found, left = np.empty(odds.shape), np.broadcast_to(total[:, None], odds[:, 0].shape)
        for j in range(odds.shape[1] - 1):
            found[:, j] = rng.binomial(left.astype(np.int64), special.expit(odds[:, j]))
            left = left - found[:, j]
        found[:, -1] = left
        return found

    def log_density(self, y: Array, values: Values) -> Array:
        return STEP.log_density(y - values["rest"], values)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        return STEP.score(y - values["rest"], values, names)

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        return STEP.cdf(y - values["rest"], values, above)

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log odds rise."""
        return STEP.crossing(y - values["rest"], values)

    def quantile(self, q: Array, values: Values) -> Array:
        return values["rest"] + STEP.quantile(q, values)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean, variance = STEP.moments(values)
        return mean + values["rest"], variance

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        return STEP.guess(y - known["rest"], known)

    def prior(self, name: str, guess: Guess) -> Prior:
        return STEP.prior(name, guess)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        found: list[tuple[str | None, Index, str]] = [
            (
                None,
                not_counts(y),
                "but a multinomial count must be a whole number of at least 0. Give counts, not shares.",
            )
        ]
        if self.total is not None:
            found.append(("total", not_counts(known["total"]), "but a total must be a whole number of at least 0."))
            found.append((None, y > known["total"], f"which is more than its total ({self.total!r}). Correct one."))
        return found

    def row_faults(self, y: Array, known: Values) -> list[tuple[int, Index, str]]:
        partial = np.isnan(y) & ~np.isnan(y).all(axis=1, keepdims=True)
        problem = "but a Multinomial needs all of a row's counts or none. Fill it in, or blank the others."
        found = [(j, own, problem) for j, own in enumerate(partial.T)]
        if self.total is not None:
            problem = f"and that row's counts do not add up to its total ({self.total!r}). Add a response for the rest."
            found.append((y.shape[1] - 1, np.abs(y.sum(axis=1) - known["total"]) > 0, problem))
        return found
