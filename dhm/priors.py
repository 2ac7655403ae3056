"""Prior distributions. Give one wherever a number would fix a quantity, and that quantity is learned."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import special

from dhm.errors import ModelError
from dhm.hierarchy.matrices import check_variance
from dhm.runtime.jit import Array, Numbers

__all__ = [
    "Beta",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "InverseWishart",
    "LogNormal",
    "Normal",
    "Uniform",
]

Points = TypeVar("Points", float, Array)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, repr=False)
class Prior:
    """A distribution on an interval. Subclasses give its log density, distribution function and quantiles."""

    _signed: ClassVar[tuple[str, ...]] = ()  # arguments that need not be positive

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, self._read(field.name, getattr(self, field.name)))

    def _read(self, name: str, value: Any) -> Any:
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number) or (number <= 0 and name not in self._signed):
            kind = "finite" if name in self._signed else "positive"
            raise ModelError(f"{type(self).__name__}'s {name} must be a {kind} number, not {value!r}.")
        return number

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the interval."""
        return 0.0, math.inf

    def logpdf(self, x: Points) -> Points:
        """The log density at points inside the support."""
        raise NotImplementedError

    def cdf(self, x: Points) -> Points:
        """The distribution function at points inside the support."""
        raise NotImplementedError

    def quantile(self, q: Points) -> Points:
        """The inverse of `cdf`."""
        raise NotImplementedError

    def as_squares(self) -> tuple[float, Numbers] | None:
        """As a prior on a variance: the degrees of freedom and sum of squares that it is worth, if it is conjugate."""
        return None

    def __repr__(self) -> str:
        def show(value: object) -> str:
            return f"[{', '.join(map(show, value))}]" if isinstance(value, tuple) else f"{value:.6g}"

        return f"{type(self).__name__}({', '.join(f'{f.name}={show(getattr(self, f.name))}' for f in fields(self))})"


# A number is known, a prior is learned, and None is learned under the default prior.
Setting = float | Prior | None


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """The normal distribution. As a term's `initial`, `mean` and `sd` may give one value for each component.

    Examples
    --------
    >>> round(float(dhm.priors.Normal(10, 2).quantile(0.975)), 2)
    13.92
    """

    mean: Any
    sd: Any
    _signed = ("mean", "sd")

    def _read(self, name: str, value: Any) -> Any:
        if isinstance(value, list | tuple) or np.ndim(value) == 1:
            return tuple(self._read_one(name, item) for item in value)
        return self._read_one(name, value)

    def _read_one(self, name: str, value: Any) -> float:
        number = super()._read(name, value)
        if name == "sd" and number < 0:
            raise ModelError(f"Normal's sd cannot be negative, but is {value!r}.")
        return number

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def logpdf(self, x: Points) -> Points:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - math.log(self.sd) - _LOG_ROOT_TWO_PI

    def cdf(self, x: Points) -> Points:
        return special.ndtr((x - self.mean) / self.sd)

    def quantile(self, q: Points) -> Points:
        return self.mean + self.sd * special.ndtri(q)


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The size of a zero-mean normal variable whose sd is `scale`.

    Examples
    --------
    >>> round(float(dhm.priors.HalfNormal(1).quantile(0.95)), 2)
    1.96
    """

    scale: float

    def logpdf(self, x: Points) -> Points:
        return -0.5 * (x / self.scale) ** 2 - math.log(self.scale / 2) - _LOG_ROOT_TWO_PI

    def cdf(self, x: Points) -> Points:
        return special.erf(x / self.scale / math.sqrt(2))

    def quantile(self, q: Points) -> Points:
        return self.scale * math.sqrt(2) * special.erfinv(q)


@dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """The exponential distribution with this mean.

    Examples
    --------
    >>> round(float(dhm.priors.Exponential(2).quantile(0.5)), 2)
    1.39
    """

    mean: float

    def logpdf(self, x: Points) -> Points:
        return -x / self.mean - math.log(self.mean)

    def cdf(self, x: Points) -> Points:
        return -np.expm1(-x / self.mean)

    def quantile(self, q: Points) -> Points:
        return -self.mean * np.log1p(-q)


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """A variable whose log is normal, with mean `mu` and sd `sigma`.

    Examples
    --------
    >>> round(float(dhm.priors.LogNormal(0, 1).quantile(0.5)), 2)
    1.0
    """

    mu: float
    sigma: float
    _signed = ("mu",)

    def logpdf(self, x: Points) -> Points:
        return -0.5 * ((np.log(x) - self.mu) / self.sigma) ** 2 - np.log(x * self.sigma) - _LOG_ROOT_TWO_PI

    def cdf(self, x: Points) -> Points:
        with np.errstate(divide="ignore"):
            return special.ndtr((np.log(x) - self.mu) / self.sigma)

    def quantile(self, q: Points) -> Points:
        return np.exp(self.mu + self.sigma * special.ndtri(q))


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """The gamma distribution, with mean `shape` / `rate`.

    Examples
    --------
    >>> round(float(dhm.priors.Gamma(2, 0.1).quantile(0.5)), 2)
    16.78
    """

    shape: float
    rate: float

    def logpdf(self, x: Points) -> Points:
        return (self.shape - 1) * np.log(x) - self.rate * x + self.shape * math.log(self.rate) - math.lgamma(self.shape)

    def cdf(self, x: Points) -> Points:
        return special.gammainc(self.shape, self.rate * x)

    def quantile(self, q: Points) -> Points:
        return special.gammaincinv(self.shape, q) / self.rate


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """The law of `scale` / Gamma(`shape`, 1), as in `scipy.stats.invgamma`.

    Examples
    --------
    >>> round(float(dhm.priors.InverseGamma(2, 1).quantile(0.5)), 2)
    0.6
    """

    shape: float
    scale: float

    def logpdf(self, x: Points) -> Points:
        constant = self.shape * math.log(self.scale) - math.lgamma(self.shape)
        return constant - (self.shape + 1) * np.log(x) - self.scale / x

    def cdf(self, x: Points) -> Points:
        with np.errstate(divide="ignore"):
            return special.gammaincc(self.shape, np.divide(self.scale, x))

    def quantile(self, q: Points) -> Points:
        with np.errstate(divide="ignore", over="ignore"):
            return self.scale / special.gammainccinv(self.shape, q)

    def as_squares(self) -> tuple[float, float]:
        return 2 * self.shape, 2 * self.scale


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """Equal density between `lower` and `upper`.

    Examples
    --------
    >>> round(float(dhm.priors.Uniform(0, 4).quantile(0.25)), 2)
    1.0
    """

    lower: float
    upper: float
    _signed = ("lower", "upper")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise ModelError(f"{self!r} is empty: lower must be below upper.")

    @property
    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def logpdf(self, x: Points) -> Points:
        return 0.0 * x - math.log(self.upper - self.lower)

    def cdf(self, x: Points) -> Points:
        return (x - self.lower) / (self.upper - self.lower)

    def quantile(self, q: Points) -> Points:
        return self.lower + q * (self.upper - self.lower)


@dataclass(frozen=True, repr=False)
class Beta(Prior):
    """The beta distribution on (0, 1), with mean a / (a + b).

    Examples
    --------
    >>> round(float(dhm.priors.Beta(8, 2).quantile(0.5)), 2)
    0.82
    """

    a: float
    b: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def logpdf(self, x: Points) -> Points:
        return special.xlogy(self.a - 1, x) + special.xlog1py(self.b - 1, -x) - special.betaln(self.a, self.b)

    def cdf(self, x: Points) -> Points:
        return special.betainc(self.a, self.b, x)

    def quantile(self, q: Points) -> Points:
        return special.betaincinv(self.a, self.b, q)


@dataclass(frozen=True, repr=False)
class InverseWishart(Prior):
    """A law on covariance matrices, as in `scipy.stats.invwishart`. Its mean is `scale` / (`df` - size - 1).

    Examples
    --------
    >>> term = dhm.Trend(variance=dhm.priors.InverseWishart(4, np.diag([1.0, 0.01])))
    """

    df: float
    scale: Any

    def _read(self, name: str, value: Any) -> Any:
        if name == "df":
            return super()._read(name, value)
        try:
            matrix = np.array(value, float, ndmin=2)
            if matrix.ndim != 2 or not np.isfinite(matrix).all():
                raise ValueError
            np.linalg.cholesky(matrix)
        except (TypeError, ValueError):
            raise ModelError("InverseWishart's scale must be a positive definite matrix.") from None
        if self.df <= len(matrix) - 1:
            raise ModelError(f"InverseWishart's df must exceed {len(matrix) - 1} at this size, but is {self.df:g}.")
        return tuple(map(tuple, check_variance(matrix[None], "InverseWishart's scale")[0].tolist()))

    def logpdf(self, x: Any) -> Any:
        scale, size = np.array(self.scale), len(self.scale)
        constant = self.df * np.linalg.slogdet(scale / 2)[1] / 2 - special.multigammaln(self.df / 2, size)
        return constant - ((self.df + size + 1) * np.linalg.slogdet(x)[1] + np.trace(np.linalg.solve(x, scale))) / 2

    def as_squares(self) -> tuple[float, Array]:
        return self.df, np.array(self.scale)
