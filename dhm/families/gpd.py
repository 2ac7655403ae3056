"""Values that exceed a high threshold.

P(Y > y) = (1 + xi z)^(-1 / xi),     z = (y - threshold) / scale >= 0,     xi = shape
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families import tails
from dhm.families.arguments import check_constant, constant_guess, positive_prior
from dhm.families.base import IDENTITY, LOG, Family, Guess, Link, Values
from dhm.families.numerics import Crossing, log, positive
from dhm.priors import Normal, Prior, Setting
from dhm.runtime.jit import Array, Index


@dataclass(frozen=True, kw_only=True, repr=False)
class GPD(Family):
    """The generalised Pareto law, 1 - (1 + shape z)^(-1 / shape) with z = (y - threshold) / scale.

    Terms feed the log of `scale` unless their `on` names `shape`.

    Parameters
    ----------
    threshold : float or str, default 0
        One number, or a column. The response is the value itself, not its excess, and may not be below this.
    scale : float or prior, optional
        If no term feeds it. By default it is learned, under a weak prior scaled to the data.
    shape : float or prior, optional
        From -1 to 1. Above 0 the tail is heavy, and below 0 it ends. By default it is learned, under Normal(0, 0.25).

    Examples
    --------
    >>> family = dhm.families.GPD(threshold=20.0)
    >>> model = dhm.Model("peak", [dhm.Level()], time="year", family=family)
    """

    threshold: str | float = 0.0
    scale: Setting = None
    shape: Setting = None

    links: ClassVar[dict[str, Link]] = {"scale": LOG, "shape": IDENTITY}
    limits: ClassVar[dict[str, tuple[float, float]]] = {"shape": tails.SHAPE_LIMITS}
    # In the log scale, for any shape above -1.
    concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.threshold, str) or is_number(self.threshold)):
            raise ModelError(f"GPD's threshold is {self.threshold!r}. Give a number, or a column's name.")
        check_constant(self.scale, "GPD's scale")
        check_constant(self.shape, "GPD's shape", *tails.SHAPE_LIMITS)

    @property
    def known(self) -> dict[str, str | float]:
        return {"threshold": self.threshold if isinstance(self.threshold, str) else float(self.threshold)}

    def log_density(self, y: Array, values: Values) -> Array:
        constant = np.where(y < values["threshold"], -np.inf, 0.0)
        return tails.standard_log_density(*_standardised(y, values), False) - values["scale"] + constant

    def relaxed(self, y: Array, values: Values) -> Array:
        return tails.standard_relaxed(*_standardised(y, values), False) - values["scale"]

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        z, xi = _standardised(y, values)
        by_z, by_xi = tails.standard_scores(z, xi, False, "shape" in names)
        return [-1 - by_z * z if name == "scale" else by_xi for name in names]

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        L = tails.reduced(*_standardised(y, values))
        return np.exp(-L) if above else -np.expm1(-L)

    def crossing(self, y: Array, values: Values) -> Crossing:
        """Where `cdf` falls as the log scale rises. A negative shape sharpens that towards a corner."""
        return Crossing(log(y - values["threshold"]), np.clip(1 + values["shape"], 0.3, 1.0) ** 2)

    def quantile(self, q: Array, values: Values) -> Array:
        with np.errstate(divide="ignore"):
            L = -np.log1p(-q)
        return values["threshold"] + positive(values["scale"]) * tails.expanded(L, tails.nonzero(values["shape"]))

    def moments(self, values: Values) -> tuple[Array, Array]:
        xi = values["shape"]
        excess = positive(values["scale"]) / np.maximum(1 - xi, 1e-16)
        mean = values["threshold"] + np.where(xi < 1, excess, np.inf)
        return mean, np.where(xi < 0.5, excess * excess / np.maximum(1 - 2 * xi, 1e-16), np.inf) + np.zeros_like(mean)

    def mean(self, values: Values) -> Array:
        """The scale, since the expected value may be infinite."""
        return np.exp(values["scale"])

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        excess = y - known["threshold"]
        typical = (float(excess.mean()) if y.size else 0.0) or 1.0
        # Halfway to the pooled scale, since an excess may be zero.
        rows = np.log1p(excess / typical) + math.log(typical / 2)
        return {"scale": Guess(rows, np.ones(y.shape), 0.5), "shape": constant_guess(y, 0.0, 0.7, 0.125)}

    def prior(self, name: str, guess: Guess) -> Prior:
        return Normal(0.0, 0.25) if name == "shape" else positive_prior(guess)

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        problem = f"which is under the threshold ({self.threshold!r}). Keep only the values at or above it"
        return [(None, y < known["threshold"], f"{problem}, as dhm.extremes.exceedances does.")]


def _standardised(y: Array, values: Values) -> tuple[Array, Array]:
    return np.maximum(y - values["threshold"], 0.0) / positive(values["scale"]), tails.nonzero(values["shape"])
