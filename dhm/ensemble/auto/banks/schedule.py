"""When past forecasts were made, and which of them some new periods settle.

Periods are counted from the first. Every `stride` periods is an origin, at which each learner forecasts `horizon` leads
and keeps them in one of a ring of slots. Discounts and shared quantities change only at origins, so periods may be
taken in one at a time or all at once, with the same result.
"""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Index


class Due(NamedTuple):
    """The kept forecasts that some periods settle: each one's slot, lead (from 0), and column among those periods."""

    slot: Index
    lead: Index
    column: Index


class Schedule(NamedTuple):
    """It is the same for all the learners of a fit."""

    horizon: int
    stride: int
    cycles: tuple[int, ...] = ()  # those whose last few rounds are recalled

    @property
    def slots(self) -> int:
        """How many origins can have leads still to come."""
        return -(-self.horizon // self.stride)

    @property
    def overlap(self) -> float:
        """How many times each value is forecast."""
        return self.horizon / self.stride

    def slot(self, passed: int) -> int:
        """That of the origin after this many periods."""
        return passed // self.stride % self.slots

    def due(self, passed: int, count: int) -> Due:
        """For `count` periods that follow the first `passed`, and cross no origin."""
        origin = passed // self.stride - np.arange(self.slots)
        lead = passed - origin[:, None] * self.stride + np.arange(count)
        j, column = np.nonzero((lead < self.horizon) & (origin[:, None] > 0))
        return Due(origin[j] % self.slots, lead[j, column], column.copy())

    def kept(self, horizons: float, least: float = 30.0) -> float:
        """The discount at each origin for a half-life of this many horizons, but at least `least` periods."""
        return float(0.5 ** (self.stride / max(horizons * self.horizon, least)))
