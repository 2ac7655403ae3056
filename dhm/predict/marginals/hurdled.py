"""Forecasts under a hurdle: a point mass at zero, and the curve of the values above it.

With p the probability above zero, and c the CRPS of the law given that,

    CRPS(y) = (1 - p) |y| + p c(y) - p (1 - p) c(0).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from dhm.families.base import Family, Values
from dhm.families.composite.hurdle import Hurdle, Positive
from dhm.families.numerics import TINY
from dhm.predict.marginals.components import Components, triangular
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.curve import Curve
from dhm.predict.marginals.quadrature import hermite
from dhm.runtime.jit import Array, Numbers


class _AboveZero(Components):
    """Given a value above zero, which reweights each row's components by their own chance of one."""

    def cdf(self, y: Array, above: bool = False) -> Array:
        assert isinstance(self.family, Positive)
        whole = Components(Hurdle(self.family.inner), self.mean, self.sd, self.values, self.weights)
        chance = self.values["chance"][0]
        tail = np.minimum(np.divide(whole.cdf(y, True), chance, out=1.0 * (y < 1), where=chance > 0), 1.0)
        return tail if above else 1 - tail


class _HurdleCurve(Curve):
    def __init__(self, parts: Components) -> None:
        assert isinstance(parts.family, Hurdle)
        self.chance = parts.weights @ (parts.family.chance(parts.values) + 0 * parts.mean)
        values = parts.values | {"chance": self.chance[None]}
        self.positive = Curve(_AboveZero(parts.family.positive, parts.mean, parts.sd, values, parts.weights))

    def quantile(self, q: Numbers) -> Array:
        found, at = np.zeros(self.chance.size), 1 - self.chance < q
        if at.any():
            among = np.clip(1 - (1 - q) / self.chance[at], 1e-9, 1.0)
            found[at] = Curve(self.positive.parts.take(at)).quantile(among)
        return found

    def crps(self, y: Array, count: int) -> Array:
        p, (own, at_zero) = self.chance, (self.positive.crps(x, count) for x in (y, 0 * y))
        return (1 - p) * np.abs(y) + p * own - p * (1 - p) * at_zero

    def cut_moments(self) -> Array:
        p, (mean, variance) = self.chance, self.positive.cut_moments()
        return np.array([p * mean, p * (variance + (1 - p) * mean**2)])


class Hurdled(Compound):
    """See `Compound`."""

    def __init__(
        self,
        family: Family,
        names: list[str],
        mean: Array,
        root: Array,
        constants: Values,
        known: Values,
        weights: Array,
        seed: int | None,
    ) -> None:
        if "nonzero" in names[1:]:
            # The law is linear in the chance. Where that is independent of the amount, its mean does as well as a grid.
            sd, (nodes, shares) = np.linalg.norm(root, axis=-1), hermite(20)
            covariance = (root[..., :-1, :] * root[..., -1:, :]).sum(axis=-1)
            if np.all(np.abs(covariance) <= 1e-6 * sd[..., :-1] * sd[..., -1:]):
                odds = mean[..., -1:] + sd[..., -1:] * nodes
                above, zero = (np.maximum(special.expit(own) @ shares, TINY) for own in (odds, -odds))
                constants = constants | {"nonzero": np.log(above / zero)}
                names, mean, root = names[:-1], mean[..., :-1], triangular(root)[..., :-1, :-1]
        super().__init__(family, names, mean, root, constants, known, weights, seed)

    def _curve(self, parts: Components) -> Curve:
        return _HurdleCurve(parts)

    def _plain(self, parts: Components) -> Components:
        assert isinstance(self.family, Hurdle)
        return replace(parts, family=self.family.positive)

    def pit(self, y: Array) -> Array:
        """The probability below y, and a uniform share of any at y."""
        if self.family.discrete:
            return super().pit(y)
        return self.cdf(y) * np.where(y == 0, np.random.default_rng(self.seed).random(self.size), 1.0)
