"""How some values vary, in all and within series. Parts of a panel can be measured apart, and added."""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index

# Single precision rounds by about this share. Large numbers, such as timestamps, may truly differ by less.
ROUNDING, LARGE = 2e-7, 1e5


def beyond_rounding(sd: Array | float, mean: Array | float) -> Array:
    """The sd of a covariate, or zero if its values differ only by rounding."""
    return np.where(sd > np.abs(mean) * np.where(np.abs(mean) < LARGE, ROUNDING, 1e-13), sd, 0.0)


class Variation(NamedTuple):
    """Sums of squares about the mean, and about each series' own."""

    n: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    within_squares: float = 0.0

    @classmethod
    def of(cls, values: Array, series: Index | None = None) -> "Variation":
        """Without `series`, they are all of one."""
        if not values.size:
            return cls()
        left = values - (mean := float(values.mean()))
        squares = float(left @ left)
        if series is not None and series.size == values.size:
            left -= (np.bincount(series, left) / np.maximum(np.bincount(series), 1))[series]
        return cls(values.size, mean, squares, float(left @ left))

    @classmethod
    def joined(cls, *parts: "Variation") -> "Variation":
        """Of parts that share no series."""
        n, mean, squares, within = np.transpose(parts)
        centre = float(n @ mean / max(n.sum(), 1))
        return cls(n.sum(), centre, squares.sum() + n @ (mean - centre) ** 2, within.sum())

    @property
    def sd(self) -> float:
        """Zero if the values differ only in their last digits."""
        sd = math.sqrt(self.squares / max(self.n, 1))
        return sd if sd > 1e-14 * abs(self.mean) else 0.0

    @property
    def rms(self) -> float:
        """The root mean square."""
        return math.hypot(self.mean, self.sd)

    @property
    def within(self) -> float:
        """The sd about each series' own mean."""
        return min(math.sqrt(self.within_squares / max(self.n, 1)), self.sd)
