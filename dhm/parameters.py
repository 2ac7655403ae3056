"""Hyperparameters, and the maps to them from the unconstrained numbers that optimisers and samplers move."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.priors import InverseWishart, Normal, Points, Prior
from dhm.runtime.jit import Array, Index, Numbers
from dhm.runtime.lazy import lazy
from dhm.statespace.system.loglik import Scale

# Every hyperparameter's value, by name: a number or an array.
Settled = dict[str, Any]


def differences(function: Callable[[Array], float], x: Array, step: float = 1e-5) -> Array:
    """A cheap function's gradient."""
    return np.array([function(x + move) - function(x - move) for move in step * np.eye(x.size)]) / (2 * step)


@dataclass(frozen=True, eq=False)
class Known:
    """A quantity that the user fixed. Learned ones extend this with coordinates and a prior."""

    name: str
    given: Any
    size = 0  # unconstrained coordinates

    def start(self) -> list[float]:
        """Coordinates to search from."""
        return []

    def value(self, x: Array) -> Any:
        """The quantity at these coordinates."""
        return self.given

    def log_density(self, x: Array) -> float:
        """The log prior density of the coordinates."""
        return 0.0

    def gradient(self, x: Array, slope: Any) -> Array:
        """Of `log_density` plus a function of the value, which has this slope there."""
        return differences(lambda x: self.log_density(x) + float(np.vdot(slope, self.value(x))), x)

    def draw(self, rng: np.random.Generator) -> Any:
        """A value from the prior."""
        return self.given

    def report(self, value: Any) -> dict[str, float]:
        """The rows of a summary."""
        return {self.name: value} if np.ndim(value) == 0 else {}


@dataclass(frozen=True, eq=False)
class Scalar(Known):
    """A number with a prior, which is cut to the interval where the number makes sense."""

    lowest: float = 0.0
    highest: float = math.inf
    guess: float | None = None
    squared: bool = False  # the prior is on the variance, but the value is the sd
    size = 1

    def __post_init__(self) -> None:
        prior = self.given
        if isinstance(prior, Normal) and (np.ndim(prior.mean) or np.ndim(prior.sd) or prior.sd == 0):
            raise ModelError(f"{self.name} is one number, so its prior needs one mean and a positive sd: {prior!r}.")
        if isinstance(prior, InverseWishart):
            raise ModelError(f"{self.name} is one number, and InverseWishart is for a matrix. Try InverseGamma.")
        if self.bounds[0] >= self.bounds[1] or self._mass[1] <= self._mass[0]:
            raise ModelError(f"{self.name} must be from {self.lowest:g} to {self.highest:g}, where {prior!r} is zero.")

    @lazy
    def bounds(self) -> tuple[float, float]:
        return max(self.lowest, self.given.support[0]), min(self.highest, self.given.support[1])

    @lazy
    def _mass(self) -> tuple[float, float]:
        (low, high), (least, most) = self.bounds, self.given.support
        return 0.0 if low == least else self.given.cdf(low), 1.0 if high == most else self.given.cdf(high)

    def quantile(self, q: Points) -> Points:
        """Of the cut prior, on the scale that it was given on."""
        return self.given.quantile(self._mass[0] + q * (self._mass[1] - self._mass[0]))

    def start(self) -> list[float]:
        (low, high), least, most = self.bounds, self.quantile(0.002), self.quantile(0.95)
        guess = self.quantile(0.5) if self.guess is None else min(max(self.guess ** (1 + self.squared), least), most)
        if low == -math.inf:
            return [self.coordinate(guess)]
        if high < math.inf:
            return [math.log((guess - low) / (high - guess))]
        return [math.log(min(max(guess - low, 1e-200), 1e200)) / (1 + self.squared)]

    @lazy
    def _line(self) -> tuple[float, float]:
        """The origin and unit of an unbounded quantity's coordinate."""
        return float(self.quantile(0.5)), float(self.quantile(0.6) - self.quantile(0.5))

    def coordinate(self, value: float) -> float:
        """The inverse of `value`, for an unbounded quantity."""
        return (value - self._line[0]) / self._line[1]

    def _quantity(self, x: float) -> tuple[float, float]:
        """What the prior is on, and the log of its derivative by x."""
        low, high = self.bounds
        if low == -math.inf:
            return self._line[0] + self._line[1] * x, math.log(self._line[1])
        if high == math.inf:
            power = 1 + self.squared
            return low + math.exp(power * x), power * x + math.log(power)
        share = 1 / (1 + math.exp(-x))
        return low + (high - low) * share, math.log(high - low) - abs(x) - 2 * math.log1p(math.exp(-abs(x)))

    def value(self, x: Array) -> float:
        quantity = self._quantity(float(x[0]))[0]
        return math.sqrt(quantity) if self.squared else quantity

    def log_density(self, x: Array) -> float:
        quantity, jacobian = self._quantity(float(x[0]))
        return float(self.given.logpdf(quantity)) + jacobian - math.log(self._mass[1] - self._mass[0])

    def gradient(self, x: Array, slope: Any) -> Array:
        (low, high), (quantity, jacobian) = self.bounds, self._quantity(at := float(x[0]))
        bend = 0.0 if low == -math.inf else 1.0 + self.squared if high == math.inf else -math.tanh(at / 2)
        step = 1e-5 * math.exp(jacobian)
        change = self.given.logpdf(quantity + step) - self.given.logpdf(quantity - step)
        return np.array([change / 2e-5 + bend + slope * 1e5 * step / (2 * math.sqrt(quantity) if self.squared else 1)])

    def draw(self, rng: np.random.Generator) -> float:
        return float(self.quantile(rng.random()) ** (0.5 if self.squared else 1))


@dataclass(frozen=True, eq=False)
class Covariance(Known):
    """A matrix with an inverse-Wishart prior, as L L'. The coordinates are log L[i, i] and L[i, j] / L[i, i]."""

    labels: tuple[str, ...] = ()
    guess: float | None = None  # the multiple of the prior's scale to search from

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.labels) * (len(self.labels) + 1) // 2

    @lazy
    def _below(self) -> tuple[Index, Index]:
        return np.tril_indices(len(self.labels), -1)

    def start(self) -> list[float]:
        L = np.linalg.cholesky(np.array(self.given.scale) * (self.guess or 1 / self.given.df))
        return [*np.log(L.diagonal()), *(L / L.diagonal()[:, None])[self._below]]

    def _root(self, x: Array) -> Array:
        p = len(self.labels)
        L = np.eye(p)
        L[self._below] = x[p:]
        return L * np.exp(x[:p, None])

    def value(self, x: Array) -> Array:
        L = self._root(x)
        return L @ L.T

    @lazy
    def _prior(self) -> tuple[Array, float]:
        """The root of the prior's scale, and the constant of the coordinates' log density."""
        p, (df, squares) = len(self.labels), self.given.as_squares()
        constant = df * np.linalg.slogdet(squares / 2)[1] / 2 - special.multigammaln(df / 2, p) + p * math.log(2)
        return np.linalg.cholesky(squares), float(constant)

    def _trace(self, x: Array) -> float:
        """Of the prior's scale over the matrix."""
        whitened = lapack.dtrtrs(self._root(x), self._prior[0], lower=1)[0]
        return float(np.vdot(whitened, whitened))

    def log_density(self, x: Array) -> float:
        return float(self._prior[1] - self.given.df * x[: len(self.labels)].sum() - self._trace(x) / 2)

    def gradient(self, x: Array, slope: Any) -> Array:
        return self._pulled(x, slope, 1.0)

    def _pulled(self, x: Array, slope: Array, weight: float) -> Array:
        """The gradient, where the log density falls by `weight` times half of `_trace`."""
        L = self._root(x)
        whitened = lapack.dtrtrs(L, self._prior[0], lower=1)[0]
        by_L = (slope + slope.T) @ L + weight * lapack.dtrtrs(L, whitened @ whitened.T, lower=1, trans=1)[0]
        return np.concatenate([(by_L * L).sum(axis=1) - self.given.df, (by_L * L.diagonal()[:, None])[self._below]])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.asarray(Scale(*self.given.as_squares()).draw(rng, 1)[0])

    def report(self, value: Array) -> dict[str, float]:
        return matrix_rows(self.name, self.labels, value)


@dataclass(frozen=True, eq=False)
class Shape(Covariance):
    """An inverse-Wishart matrix divided by its mean diagonal, for where something else carries the overall size.

    The coordinates are those of the multiple whose first entry is 1. `units` then stretch its rows and columns.
    """

    units: Numbers = 1.0

    @property
    def size(self) -> int:  # type: ignore[override]
        return super().size - 1

    def start(self) -> list[float]:
        x = np.array(super().start())
        x[: len(self.labels)] -= x[0]
        return list(x[1:])

    def _normalised(self, matrix: Array) -> Array:
        return np.asarray(matrix / matrix.diagonal().mean() * np.multiply.outer(self.units, self.units))

    def value(self, x: Array) -> Array:
        return self._normalised(super().value(np.append(0.0, x[: self.size])))

    def log_density(self, x: Array) -> float:
        p, df, x = len(self.labels), self.given.df, np.append(0.0, x)
        # The overall size is integrated out.
        integral = math.lgamma(p * df / 2) - p * df / 2 * math.log(self._trace(x) / 2) - math.log(2)
        return float(self._prior[1] - df * x[:p].sum() + integral)

    def gradient(self, x: Array, slope: Any) -> Array:
        p, x = len(self.labels), np.append(0.0, x)
        matrix, slope = super().value(x), slope * np.multiply.outer(self.units, self.units)
        slope = (slope - np.eye(p) * np.vdot(slope, matrix) / matrix.trace()) * p / matrix.trace()
        return self._pulled(x, slope, p * self.given.df / self._trace(x))[1:]

    def draw(self, rng: np.random.Generator) -> Array:
        return self._normalised(super().draw(rng))


def matrix_rows(name: str, labels: Sequence[str], value: Array) -> dict[str, float]:
    """A covariance as the rows of a summary: its sds, and the correlations of whatever varies."""
    term, sd = name.removesuffix(".variance"), np.sqrt(value.diagonal())
    size, corr = (name, f"{name}_corr") if name.endswith(".spread") else (f"{term}.sd", f"{term}.corr")
    if len(labels) == 1:
        return {size: sd[0]}
    pairs = ((i, j) for i in range(len(labels)) for j in range(i) if sd[i] and sd[j])
    correlations = {f"{corr}[{labels[j]},{labels[i]}]": value[i, j] / sd[i] / sd[j] for i, j in pairs}
    return {f"{size}[{label}]": s for label, s in zip(labels, sd, strict=True)} | correlations


def check_size(value: object, what: str) -> None:
    """Refuse an sd, variance or spread that is neither a number of at least zero nor a prior."""
    if isinstance(value, Prior):
        Scalar(what, value)
    elif value is not None and not (is_number(value) and value >= 0):
        raise ModelError(f"{what} is {value!r}. Give a number of at least 0, or a prior from dhm.priors.")


def size_parameter(name: str, given: float | Prior, guess: float, *, squared: bool = False) -> Known:
    """An sd, from a number or a prior on it or, if `squared`, on its variance."""
    if isinstance(given, Prior):
        return Scalar(name, given, guess=guess, squared=squared)
    return Known(name, math.sqrt(given) if squared else float(given))
