"""Values that are zero for reasons of their own.

P(y = 0) = 1 - p,     p(y) = p f(y) / P_f(y > 0) for y > 0,     logit p = `nonzero`,     f = the inner family

The log density is one term in `nonzero` plus one in the inner family's parameters, to which a zero adds nothing.
"""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families.arguments import check_constant, mean_guess
from dhm.families.base import LOGIT, Family, Guess, Link, Values, mean_of
from dhm.families.composite.multinomial import Multinomial
from dhm.families.composite.wrapper import Wrapper, check_inner
from dhm.families.gaussian import Gaussian
from dhm.families.gev import GEV
from dhm.families.numerics import TINY, softplus
from dhm.families.student import StudentT
from dhm.priors import Beta, Prior, Setting
from dhm.runtime.jit import Array, Index, Numbers
from dhm.runtime.lazy import lazy

ZERO = np.zeros(1)


def _possible(values: Values) -> Numbers:
    """With no exposure or no trials, a zero is certain."""
    return np.asarray(values.get("exposure", values.get("trials", 1.0))) > 0


@dataclass(frozen=True, kw_only=True, repr=False)
class Nonzero(Family):
    """The part of a hurdle's log density that says whether a value is above zero."""

    links: ClassVar[dict[str, Link]] = {"nonzero": LOGIT}
    concave: ClassVar[bool] = True

    def log_density(self, y: Array, values: Values) -> Array:
        return ((y > 0) * values["nonzero"] - softplus(values["nonzero"])) * _possible(values)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        return [((y > 0) - special.expit(values["nonzero"])) * _possible(values) for _ in names]


@dataclass(frozen=True, kw_only=True, repr=False)
class Positive(Wrapper):
    """A family given that its value is above zero. As part of a hurdle, its log density at zero is zero."""

    family: Family

    @property
    def inner(self) -> Family:
        return self.family

    def _chance(self, values: Values) -> Numbers:
        """Of a value above zero, under the inner family."""
        return np.maximum(-np.expm1(self.inner.log_density(ZERO, values)), TINY) if self.discrete else 1.0

    def log_density(self, y: Array, values: Values) -> Array:
        found = self.inner.log_density(np.where(y == 0, 1.0, y), values) - np.log(self._chance(values))
        return np.where(y == 0, 0.0, found)

    def relaxed(self, y: Array, values: Values) -> Array:
        found = self.inner.relaxed(np.where(y == 0, 1.0, y), values) - np.log(self._chance(values))
        return np.where(y == 0, 0.0, found)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        found = self.inner.score(np.where(y == 0, 1.0, y), values, names)
        if self.discrete:
            odds = 1 / self._chance(values) - 1
            found = [own + odds * zero for own, zero in zip(found, self.inner.score(ZERO, values, names), strict=True)]
        return [np.where(y == 0, 0.0, own) for own in found]

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        if not self.discrete:
            return self.inner.cdf(y, values, above)
        tail = np.where(y < 1, 1.0, np.minimum(self.inner.cdf(y, values, True) / self._chance(values), 1.0))
        return tail if above else 1 - tail

    def quantile(self, q: Array, values: Values) -> Array:
        if not self.discrete:
            return self.inner.quantile(q, values)
        level = np.minimum(1 - (1 - q) * self._chance(values), 1 - 1e-15)
        return np.maximum(self.inner.quantile(np.where(q >= 1, 1.0, np.where(q <= 0, 0.0, level)), values), 1.0)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        found = np.array(self.inner.draw(values, rng), float)
        if self.discrete and (again := found == 0).any():
            own = {name: np.broadcast_to(value, found.shape)[again] for name, value in values.items()}
            found[again] = self.quantile(rng.random(again.sum()), own)
        return found

    def moments(self, values: Values) -> tuple[Array, Array] | None:
        if (found := self.inner.moments(values)) is None or not self.discrete:
            return found
        mean = np.maximum(found[0] / (chance := self._chance(values)), 1.0)
        return mean, np.maximum((found[1] + found[0] ** 2) / chance - mean**2, 0.0)


@dataclass(frozen=True, repr=False)
class Hurdle(Wrapper):
    """A value is above zero with the probability `nonzero`, and then follows a family, less any zeros of its own.

    Terms feed the family's first parameter, or the log odds of a value above zero if they have `on="nonzero"`.

    Parameters
    ----------
    family : Family
        Of counts, or of amounts above zero, such as `Gamma`.
    nonzero : float or prior, optional
        The probability, if no term feeds it. By default it is learned, under a uniform prior.

    Examples
    --------
    >>> data = pd.DataFrame({"day": range(12), "rain": [0, 0, 4.0, 0, 1.5, 0, 0, 0, 7.0, 0, 0, 0]})
    >>> terms = [dhm.Intercept(), dhm.Intercept(on="nonzero")]
    >>> model = dhm.Model("rain", terms, time="day", family=dhm.families.Hurdle(dhm.families.Gamma(shape=2)))
    >>> model.fit(data, "map").forecast(1).prob_above(0).round(2).tolist()
    [0.25]
    """

    family: Family
    _: KW_ONLY
    nonzero: Setting = None

    def __post_init__(self) -> None:
        remedy = "Give a family of counts, or of amounts above zero, such as Gamma(). Or use Censored(lower=0)."
        check_inner("Hurdle", self.family, (Gaussian, StudentT, GEV, Multinomial), remedy)
        check_constant(self.nonzero, "Hurdle's nonzero", 0.0, 1.0)

    @property
    def inner(self) -> Family:
        return self.family

    @lazy
    def positive(self) -> Positive:
        """The law of the values above zero."""
        return Positive(family=self.family)

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return self.inner.links | Nonzero.links

    @property
    def summands(self) -> tuple[Family, ...]:
        return self.positive, Nonzero()

    def chance(self, values: Values) -> Array:
        """Of a value above zero."""
        return special.expit(values["nonzero"]) * _possible(values)

    def log_density(self, y: Array, values: Values) -> Array:
        return self.positive.log_density(y, values) + Nonzero().log_density(y, values)

    def relaxed(self, y: Array, values: Values) -> Array:
        return self.positive.relaxed(y, values) + Nonzero().log_density(y, values)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        found: dict[str, Array] = {}
        for part in self.summands:
            if own := [name for name in names if name in part.links]:
                found.update(zip(own, part.score(y, values, own), strict=True))
        return list(np.broadcast_arrays(*(found[name] for name in names)))

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        chance = self.chance(values)
        tail = chance * self.positive.cdf(y, values, above)
        return np.where(y < 0, float(above), tail if above else 1 - chance + tail)

    def quantile(self, q: Array, values: Values) -> Array:
        among = 1 - (1 - q) / np.maximum(chance := self.chance(values), TINY)
        return np.where((among > 0) & (chance > 0), self.positive.quantile(np.maximum(among, 0.0), values), 0.0)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        found, at = np.zeros(shape), rng.random(shape) < self.chance(values)
        found[at] = self.positive.draw({name: np.broadcast_to(own, shape)[at] for name, own in values.items()}, rng)
        return found

    def moments(self, values: Values) -> tuple[Array, Array] | None:
        if (found := self.positive.moments(values)) is None:
            return None
        (mean, variance), chance = found, self.chance(values)
        return chance * mean, chance * (variance + (1 - chance) * mean**2)

    def mean(self, values: Values) -> Array:
        found = self.positive.moments(values)
        if found is None and self.discrete:
            return self.chance(values) * mean_of(self.inner, values) / self.positive._chance(values)
        return self.chance(values) * (mean_of(self.inner, values) if found is None else found[0])

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        above, found = y > 0, {}
        some = above if above.any() else np.ones(y.size, bool)
        own = {name: np.broadcast_to(value, y.shape)[some] for name, value in known.items()}
        for name, guess in self.inner.guess(np.where(above, y, 1.0)[some], own).items():
            # A zero says nothing of the amount, so it starts at the others' mean, loosely.
            rows, sd = np.full(y.shape, guess.rows.mean()), np.full(y.shape, 3 * max(guess.unit, guess.sd.max()))
            rows[some], sd[some] = guess.rows, guess.sd
            found[name] = Guess(rows, sd, guess.unit)
        pooled = (above.sum() + 0.5) / (y.size + 1)
        odds = np.log((above + pooled) / (2 - above - pooled))
        return found | {"nonzero": mean_guess(odds, np.full(y.shape, 1.6))}

    def prior(self, name: str, guess: Guess) -> Prior:
        return Beta(1.0, 1.0) if name == "nonzero" else self.inner.prior(name, guess)

    def doubt(self, y: Array, known: Values) -> str | None:
        return None if y.any() else "is always zero, so only the prior says how large another value would be"

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        negative = (None, y < 0, "but a Hurdle's value must be 0 or more. Correct it, or use NaN.")
        return [negative, *self.inner.faults(np.where(y == 0, np.nan, y), known)]
