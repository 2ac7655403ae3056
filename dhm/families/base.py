"""What every family is: a law for one value, whose parameters are fed by terms or are constants.

y ~ p(y | theta, known),     link(theta[j]) = the predictor of the terms that feed parameter j, or a constant
"""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import ismethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from dhm.priors import Prior
from dhm.runtime.jit import Array, Index, Numbers
from dhm.terms.base import describe
from dhm.transforms import Transform

# Each parameter on its link's scale, and each of the family's known columns. They broadcast with each other and with y.
Values = dict[str, Any]
# A mean with no formula is a sum of at most this many tail probabilities or quantiles.
MOST_TERMS = 121


class Link(NamedTuple):
    """From a parameter's own scale to the whole line, and back."""

    forward: Callable[[Numbers], Array]
    inverse: Callable[[Numbers], Array]
    lowest: float
    highest: float


IDENTITY = Link(np.positive, np.positive, -np.inf, np.inf)
LOG = Link(np.log, np.exp, 0.0, np.inf)
LOGIT = Link(special.logit, special.expit, 0.0, 1.0)


class Guess(NamedTuple):
    """Rough values of one parameter on its link's scale, under which every row is in the support."""

    rows: Array  # what each row alone suggests
    sd: Array  # about how far off that may be
    unit: float  # the most that the parameter could plausibly vary between rows. It scales default priors


@dataclass(frozen=True, kw_only=True, repr=False)
class Family:
    """The base of the families. A subclass gives `links`, `log_density`, `cdf`, `quantile` and `guess`.

    Terms feed the first parameter unless they say otherwise. Any other that no term feeds is a constant: the number or
    prior in the field of its name, or else learned under `prior`.
    """

    links: ClassVar[dict[str, Link]] = {}
    limits: ClassVar[dict[str, tuple[float, float]]] = {}  # where a constant must stay, on its own scale
    discrete: ClassVar[bool] = False
    concave: ClassVar[bool] = False  # whether the log density is, in the first parameter
    additive: ClassVar[bool] = False  # a value is the predictor plus noise, so a transform and size() make sense

    @property
    def known(self) -> dict[str, str | float]:
        """What else the law needs of each row, such as an exposure: a column's name, or one number."""
        return {}

    @property
    def blanks(self) -> dict[str, float]:
        """For the keys of `known` whose column may be blank: the value that a blank stands for."""
        return {}

    @property
    def summands(self) -> tuple["Family", ...]:
        """Families with no parameter in common, whose log densities add up to this one's. Each gets its own sites."""
        return (self,)

    def prepared(self, known: Values, y: Array, transform: Transform) -> Values:
        """What the law reads, from the known columns (rows, 1) and the values (rows, responses) in the data's units."""
        return known

    def log_density(self, y: Array, values: Values) -> Array:
        """The log density or probability. It is minus infinity outside the support, and never warns."""
        raise NotImplementedError

    def relaxed(self, y: Array, values: Values) -> Array:
        """`log_density`, but finite and steeply falling where the parameters leave y outside the support."""
        return self.log_density(y, values)

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        """The derivatives of `relaxed` by some parameters, on their links' scales."""
        steps = {name: 1e-6 * (1 + np.abs(values[name])) for name in names}
        return [
            (self.relaxed(y, values | {name: values[name] + h}) - self.relaxed(y, values | {name: values[name] - h}))
            / (2 * h)
            for name, h in steps.items()
        ]

    def dispersion(self, values: Values) -> Numbers:
        """How the variance of a typical row's first parameter depends on the others, up to a factor.

        Normal approximations follow it as the constants move, which makes inference quicker but changes no answer.
        """
        return 1.0

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        """The probability of y or less or, to full precision, of more. y is any real number."""
        raise NotImplementedError

    def quantile(self, q: Array, values: Values) -> Array:
        """The least y at which `cdf` reaches q."""
        raise NotImplementedError

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        """One value for each entry."""
        return self.quantile(rng.random(np.broadcast_shapes(*map(np.shape, values.values()))), values)

    def moments(self, values: Values) -> tuple[Array, Array] | None:
        """The mean and variance, infinite where they do not exist; or None, to have them integrated numerically."""
        return None

    def mean(self, values: Values) -> Array:
        """What `predict(noise=False)` gives: the expected value, unless a family has a better centre."""
        name, link = next(iter(self.links.items()))
        if name in ("mean", "location") and not self.known:
            return np.asarray(link.inverse(values[name]))
        if (found := self.moments(values)) is not None:
            return found[0]
        if self.discrete and (most := np.max(self.quantile(np.array(1 - 1e-9), values), initial=0)) < MOST_TERMS:
            return np.asarray(sum(self.cdf(np.array(count), values, True) for count in np.arange(most + 1.0)))
        z = np.linspace(-6, 6, MOST_TERMS)
        weights = special.softmax(-z * z / 2)
        return np.asarray(sum(w * self.quantile(q, values) for q, w in zip(special.ndtr(z), weights, strict=True)))

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        """Where to start for each parameter, from all the observed rows. It must move with the data's units."""
        raise NotImplementedError

    def prior(self, name: str, guess: Guess) -> Prior:
        """The default prior of a parameter that no term feeds, on its own scale."""
        raise NotImplementedError

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        """Checks of the rows: a key of `known` or None for the response, a mask of bad rows, and the requirement.

        y is NaN where it is missing or is being forecast, and no check may count that as a fault.
        """
        return []

    def row_faults(self, y: Array, known: Values) -> list[tuple[int, Index, str]]:
        """As `faults`, but of each row's responses together. Each check gives the place of the response to blame."""
        return []

    def doubt(self, y: Array, known: Values) -> str | None:
        """Why all of a first fit's values together leave some parameter to its prior, if they do."""
        return None

    def _constant(self, name: str) -> float | Prior | None:
        return None if ismethod(given := getattr(self, name, None)) else given

    def __repr__(self) -> str:
        return describe(self)


def constant_of(family: Family, name: str) -> float | Prior | None:
    """What the user gave for a parameter, in the field of its name."""
    return family._constant(name)


def mean_of(family: Family, values: Values) -> Array:
    """`Family.mean`, even where a subclass has a field of that name."""
    return family.mean(values) if ismethod(family.mean) else Family.mean(family, values)
