"""A noise level for each group: log sd[g] = log sd + offset[g], with offsets normal about zero.

Moving the offsets directly gives a funnel when their spread is small, and its joint mode has no spread at all. So each
offset is written as a multiple of about its own posterior sd. The Jacobian of that makes the joint mode close to the
marginal one, and leaves a posterior near a standard normal for the sampler. The coordinates' mean trades the typical
sd against all offsets at once, which the data cannot tell apart.
"""

import math
from dataclasses import dataclass

import numpy as np

from dhm.parameters import Settled
from dhm.runtime.jit import Array

# About what one observation says of a log sd: 2 if the states were known, and a little less as they are not.
INFORMATION = 1.6
OFFSETS = "obs.offsets"
# A constant group's own noise stops at this log of the typical group's, before the filter loses its digits.
LEAST_OFFSET = -7.0


def group_variances(values: Settled) -> Array:
    """The noise's variance in each group, or in all alike."""
    return values["obs.sd"] ** 2 * np.exp(2 * np.maximum(values.get(OFFSETS, np.zeros(1)), LEAST_OFFSET))


@dataclass(frozen=True, eq=False)
class GroupScales:
    """The map from coordinates, one for each group, to offsets."""

    counts: Array  # each group's observations
    trades: bool  # whether the typical sd is learned

    def _widths(self, spread: float) -> Array:
        return spread / np.sqrt(1 + INFORMATION * self.counts * spread**2)

    def shift(self, x: Array, spread: float) -> float:
        """How far the typical sd's own coordinate is lowered."""
        return spread * float(x.mean()) if self.trades else 0.0

    def offsets(self, x: Array, spread: float) -> Array:
        """Each group's log sd, less the typical one's."""
        widths = self._widths(spread)
        return widths * x + (1 - widths / spread) * self.shift(x, spread)

    def coordinates(self, offsets: Array, spread: float) -> Array:
        """The inverse of `offsets`."""
        widths = self._widths(spread)
        shift = spread * np.mean(offsets / widths) / np.mean(spread / widths) if self.trades else 0.0
        return (offsets - (1 - widths / spread) * shift) / widths

    def log_density(self, x: Array, spread: float) -> float:
        """The log prior density of the coordinates."""
        ratios, scaled = self._widths(spread) / spread, self.offsets(x, spread) / spread
        jacobian = np.log(ratios).sum() + (math.log(np.mean(1 / ratios)) if self.trades else 0.0)
        return float(jacobian - (scaled @ scaled + x.size * math.log(2 * math.pi)) / 2)

    def gradient(self, x: Array, spread: float, by_offset: Array, by_typical: float) -> Array:
        """The log posterior's slope in the coordinates, from the likelihood's in the offsets."""
        widths, slope = self._widths(spread), by_offset - self.offsets(x, spread) / spread**2
        return widths * slope + self.trades * ((spread - widths) @ slope - spread * by_typical) / x.size
