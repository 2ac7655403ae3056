"""Transforms of the response. The family applies after one, and forecasts come back in the data's units."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index

__all__ = ["BoxCox", "Rainfall"]


@dataclass(frozen=True)
class Transform:
    """An increasing map from the data's scale to the model's. This base class is the identity."""

    @property
    def floor(self) -> float:
        """Latent values below this all map to the least value that the data can take."""
        return -math.inf

    @property
    def growth(self) -> float:
        """The power at which the inverse grows, which decides what moments a Student-t forecast has."""
        return 1.0

    @property
    def requirement(self) -> str:
        """What `allows` asks of a value, in words."""
        return "finite"

    def allows(self, y: Array) -> Index:
        """Whether each value can be transformed."""
        return np.isfinite(y)

    def forward(self, y: Array) -> Array:
        """From the data's scale to the model's."""
        return y

    def inverse(self, x: Array) -> Array:
        """From the model's scale to the data's."""
        return x

    def slope(self, x: Array) -> Array:
        """The derivative of the inverse, above the floor."""
        return np.ones_like(x)

    def normal_moments(self, mean: Array, sd: Array) -> tuple[Array, Array] | None:
        """The mean and variance of the inverse of a normal variable, if they have a closed form."""
        return mean, sd**2


IDENTITY = Transform()


@dataclass(frozen=True)
class Log(Transform):
    """The logarithm."""

    @property
    def growth(self) -> float:
        return math.inf

    @property
    def requirement(self) -> str:
        return 'positive (for data with zeros, use "sqrt" or "log1p")'

    def allows(self, y: Array) -> Index:
        return y > 0

    def forward(self, y: Array) -> Array:
        return np.log(y)

    def inverse(self, x: Array) -> Array:
        return np.exp(np.minimum(x, 300.0))

    def slope(self, x: Array) -> Array:
        return np.exp(np.clip(x, -300.0, 300.0))

    def normal_moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        centre = np.exp(np.minimum(mean + sd**2 / 2, 150.0))
        return centre, centre**2 * np.expm1(np.minimum(sd**2, 300.0))


@dataclass(frozen=True)
class Log1p(Log):
    """log(1 + y)."""

    @property
    def requirement(self) -> str:
        return "above -1"

    def allows(self, y: Array) -> Index:
        return y > -1

    def forward(self, y: Array) -> Array:
        return np.log1p(y)

    def inverse(self, x: Array) -> Array:
        return np.expm1(np.minimum(x, 300.0))

    def normal_moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        return self.inverse(mean + sd**2 / 2), super().normal_moments(mean, sd)[1]


@dataclass(frozen=True)
class Sqrt(Transform):
    """The square root. Latent values below zero become a point mass at zero."""

    @property
    def floor(self) -> float:
        return 0.0

    @property
    def growth(self) -> float:
        return 2.0

    @property
    def requirement(self) -> str:
        return "zero or more"

    def allows(self, y: Array) -> Index:
        return y >= 0

    def forward(self, y: Array) -> Array:
        return np.sqrt(y)

    def inverse(self, x: Array) -> Array:
        return np.maximum(x, 0.0) ** 2

    def slope(self, x: Array) -> Array:
        return 2 * x

    def normal_moments(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        m2, v, z = mean**2, sd**2, np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
        above, below, edge = special.ndtr(z), special.ndtr(-z), mean * sd * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        first = (m2 + v) * above + edge
        # Written as the uncut variance less corrections, which keeps its digits when the mean is large.
        variance = (4 * m2 * v + 2 * v * v) * above + (m2 + v) ** 2 * above * below
        variance += edge * (m2 + 5 * v - 2 * (m2 + v) * above - edge)
        return np.maximum(first, 0.0), np.maximum(variance, 0.0)


@dataclass(frozen=True)
class BoxCox(Transform):
    """(y^power - 1) / power. Latent values below -1 / power become a point mass at zero.

    Parameters
    ----------
    power : float
        Zero or more. Zero is the logarithm.

    Examples
    --------
    >>> dhm.transforms.BoxCox(0.5).forward(np.array([1.0, 4.0, 9.0])).round(3).tolist()
    [0.0, 2.0, 4.0]
    """

    power: float

    def __post_init__(self) -> None:
        if not isinstance(self.power, int | float | np.number) or not 0 <= float(self.power) < math.inf:
            raise ModelError(f"BoxCox's power is {self.power!r}. Use 0 or more: below 0, forecasts can be infinite.")

    @property
    def floor(self) -> float:
        return -1 / self.power if self.power else -math.inf

    @property
    def growth(self) -> float:
        return 1 / self.power if self.power else math.inf

    @property
    def requirement(self) -> str:
        return "zero or more"

    def allows(self, y: Array) -> Index:
        return y >= 0

    def forward(self, y: Array) -> Array:
        return special.boxcox(y, self.power)

    def inverse(self, x: Array) -> Array:
        return np.where(x > self.floor, special.inv_boxcox(np.maximum(x, self.floor), self.power), 0.0)

    def slope(self, x: Array) -> Array:
        return np.maximum(self.inverse(x), 1e-100) ** (1 - self.power)

    def normal_moments(self, mean: Array, sd: Array) -> None:
        return None


_METRES = {"mm": 0.001, "cm": 0.01, "m": 1.0, "in": 0.0254}
_BEND = 0.13
_PEAK = 1 / (4 * _BEND)  # the most that u (1 - 0.13 u) reaches


@dataclass(frozen=True)
class Rainfall(Transform):
    """p^(1/3) (1 - 0.13 p^(1/3)) for precipitation p in metres, as in Lindström and Lindgren (2008).

    Latent values below zero become a point mass at zero. The curve turns down at 56.9 m, so data must lie below that,
    and forecasts never exceed it.

    Parameters
    ----------
    unit : {"mm", "cm", "m", "in"}
        The unit of the data, and so of the forecasts.

    Examples
    --------
    >>> dhm.transforms.Rainfall("mm").forward(np.array([0.0, 1000.0])).round(3).tolist()
    [0.0, 0.87]
    """

    unit: str = "mm"

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in _METRES:
            raise ModelError(f'Rainfall has the unit {self.unit!r}. Use "mm", "cm", "m" or "in".')

    @property
    def _most(self) -> float:
        return (2 * _BEND) ** -3 / _METRES[self.unit]

    @property
    def floor(self) -> float:
        return 0.0

    @property
    def growth(self) -> float:
        return 0.0

    @property
    def requirement(self) -> str:
        return f"zero or more, and under {self._most:g} {self.unit} (check the unit, and any code for a missing value)"

    def allows(self, y: Array) -> Index:
        return (y >= 0) & (y < self._most)

    def forward(self, y: Array) -> Array:
        # Scores and exceedances may ask about any amount, and one beyond the turn must not pass for a smaller one.
        root = np.cbrt(y * _METRES[self.unit])
        return np.where(y >= self._most, np.inf, root * (1 - _BEND * root))

    def _root(self, x: Array) -> Array:
        """The cube root of the metres, from the form of the quadratic's solution that keeps its digits near zero."""
        x = np.clip(x, 0.0, _PEAK)
        return 2 * x / (1 + np.sqrt(1 - x / _PEAK))

    def inverse(self, x: Array) -> Array:
        return self._root(x) ** 3 / _METRES[self.unit]

    def slope(self, x: Array) -> Array:
        rate = 3 * self._root(x) ** 2 / np.sqrt(np.maximum(1 - x / _PEAK, 1e-16)) / _METRES[self.unit]
        # Flat above the peak, but not quite zero, since densities take its logarithm.
        return np.where(x >= _PEAK, 1e-100, rate)

    def normal_moments(self, mean: Array, sd: Array) -> None:
        return None


def read_transform(value: object) -> Transform:
    """The transform that a model's argument names."""
    named = {None: IDENTITY, "log": Log(), "log1p": Log1p(), "sqrt": Sqrt(), BoxCox(0): Log()}
    if isinstance(value, str | Transform | None) and value in named:
        return named[value]
    if isinstance(value, Transform):
        return value
    raise ModelError(
        f'transform is {value!r}. Use "log", "log1p", "sqrt", dhm.transforms.BoxCox(power) or Rainfall(unit).'
    )
