"""Some rows' forecasts as mixtures whose components each have one normal predictor: the family's first parameter.

Other predictors are integrated on a Gauss-Hermite grid, so a component is a particle at one node of that grid.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhm.families.base import IDENTITY, Family, Values
from dhm.predict.marginals import quadrature
from dhm.predict.marginals.quadrature import Entries, hermite
from dhm.runtime.jit import Array, Index


def columns(values: Values, at: Index | slice) -> Values:
    """Some rows of arrays whose last axis is over rows, or has length 1."""
    return {name: value if value.shape[-1] == 1 else value[..., at] for name, value in values.items()}


def triangular(root: Array) -> Array:
    """The lower-triangular root of the same covariance. A variable that earlier ones fix gets a zero column."""
    rest, result = np.array(root, float), np.zeros(root.shape)
    for j in range(root.shape[-1]):
        size = np.linalg.norm(rest[..., j, :], axis=-1, keepdims=True)
        free = size > 1e-9 * np.linalg.norm(root[..., j, :], axis=-1, keepdims=True)
        direction = (rest[..., j, :] / np.where(free, size, np.inf))[..., None, :]
        result[..., j:, j] = (rest[..., j:, :] * direction).sum(axis=-1)
        rest -= result[..., j, None] * direction
    return result


@dataclass(frozen=True, eq=False)
class Components:
    """n mixtures, with the same weights."""

    family: Family
    mean: Array  # (components, n)
    sd: Array  # (components, n)
    values: Values  # the other parameters and the known columns; either axis may have length 1
    weights: Array  # (components,)

    @classmethod
    def on_grid(
        cls, family: Family, others: list[str], mean: Array, L: Array, values: Values, weights: Array, counts: list[int]
    ) -> "Components":
        """From particles' means and triangular roots over `others` and then the first parameter."""
        if not others:
            return cls(family, mean[..., 0], L[..., 0, 0], values, weights)
        rules = [hermite(count) for count in counts]
        nodes, shares = (np.array(list(itertools.product(*parts))) for parts in zip(*rules, strict=True))
        size, n = len(nodes), mean.shape[1]
        moved = np.moveaxis(mean[..., None] + L[..., :-1] @ nodes.T, (2, 3), (0, 1)).reshape(len(others) + 1, -1, n)
        values = {name: value if len(value) == 1 else np.tile(value, (size, 1)) for name, value in values.items()}
        values |= dict(zip(others, moved[:-1], strict=True))
        sd = np.tile(L[..., -1, -1], (size, 1))
        return cls(family, moved[-1], sd, values, np.outer(shares.prod(axis=1), weights).ravel())

    @property
    def first(self) -> str:
        """The name of the parameter that `mean` and `sd` describe."""
        return next(iter(self.family.links))

    def take(self, at: Any) -> "Components":
        """Some of the rows."""
        return replace(self, mean=self.mean[:, at], sd=self.sd[:, at], values=columns(self.values, at))

    def _entries(self, y: Array) -> Entries:
        return Entries(self.family, np.clip(np.nan_to_num(y), -1e150, 1e150), self.mean, self.sd, self.values)

    def cdf(self, y: Array, above: bool = False) -> Array:
        """The probability of y (n,) or less, or of more."""
        found = np.minimum(self.weights @ quadrature.tail(self._entries(y), above), 1.0)
        return np.where(np.isnan(y), np.nan, np.where(np.isinf(y), (y > 0) != above, found))

    def log_density(self, y: Array) -> Array:
        """At y (n,)."""
        found = quadrature.log_sum(quadrature.log_density(self._entries(y)) + np.log(self.weights)[:, None])
        return np.where(np.isnan(y), np.nan, np.where(np.isinf(y), -np.inf, found))

    def moments(self) -> Array:
        """The mean and variance (2, n), which are not finite where the family does not give them."""
        widest = float(self.sd.max())
        # A location's moments are quadratic in it. exp(2 sd z) has its mass near z = 2 sd, which the nodes must pass.
        linear = self.family.links[self.first] is IDENTITY
        nodes, shares = hermite(3 if linear else min(4 + int(10 * widest + 2 * widest**2), 150))
        centre: Any = None
        total = squares = 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            for j in np.argsort(np.abs(nodes)):
                found = self.family.moments(self.values | {self.first: self.mean + self.sd * nodes[j]})
                if found is None:
                    return np.full((2, self.mean.shape[1]), np.nan)
                # Sums about a central value do not cancel.
                centre = self.weights @ found[0] if centre is None else centre
                total = total + shares[j] * (self.weights @ (found[0] - centre))
                squares = squares + shares[j] * (self.weights @ (found[1] + (found[0] - centre) ** 2))
            return np.array([centre + total, np.maximum(squares - total * total, 0.0)])
