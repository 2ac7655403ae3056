"""The normal law as any other family gives its own. `Gaussian` needs none, as the engines take its values directly."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from dhm.families.arguments import constant_guess, data_spread, location_prior, positive_prior
from dhm.families.base import IDENTITY, LOG, Family, Guess, Link, Values
from dhm.families.numerics import Crossing, positive
from dhm.priors import Prior, Setting
from dhm.runtime.jit import Array, Numbers


@dataclass(frozen=True, kw_only=True, repr=False)
class NormalLaw(Family):
    """Its second parameter is the variance if that is given, and otherwise the sd."""

    sd: Setting = None
    variance: Setting = None

    concave: ClassVar[bool] = True
    additive: ClassVar[bool] = True

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return {"mean": IDENTITY, "sd" if self.variance is None else "variance": LOG}

    def noise(self, values: Values) -> Array:
        """The sd."""
        return positive(values["sd"] if self.variance is None else values["variance"] / 2)

    def log_density(self, y: Array, values: Values) -> Array:
        sd = self.noise(values)
        with np.errstate(over="ignore"):
            return -0.5 * ((y - values["mean"]) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        z = (y - values["mean"]) / (sd := self.noise(values))
        return [z / sd if name == "mean" else (z * z - 1) / (1 if name == "sd" else 2) for name in names]

    def dispersion(self, values: Values) -> Numbers:
        return self.noise(values) ** 2

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        return special.ndtr((y - values["mean"]) / self.noise(values) * (-1 if above else 1))

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the mean rises."""
        return Crossing(y, self.noise(values))

    def stein_kernel(self, y: Array, values: Values) -> Array:
        """See `Censored.mean`."""
        return self.noise(values) ** 2

    def quantile(self, q: Array, values: Values) -> Array:
        return values["mean"] + self.noise(values) * special.ndtri(q)

    def moments(self, values: Values) -> tuple[Array, Array]:
        mean, sd = np.broadcast_arrays(values["mean"], self.noise(values))
        return mean, sd * sd

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        spread, power = data_spread(y), 1 if self.variance is None else 2
        noise = constant_guess(y, power * math.log(spread), 0.9 * power, 0.5 * power)
        return dict(zip(self.links, (Guess(y.astype(float), np.full(y.shape, spread), spread), noise), strict=True))

    def prior(self, name: str, guess: Guess) -> Prior:
        return location_prior(guess) if name == "mean" else positive_prior(guess)
