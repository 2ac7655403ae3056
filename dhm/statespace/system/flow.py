"""A block's evolution in continuous time, where the periods are instants that may be any distance apart.

    x[t] = G(gap) x[t - 1] + N(0, W(gap)),     gap = clock[t] - clock[t - 1]

Two gaps in a row give the same law as their sum, so a unit can leap over the instants at which it has no row.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index

# It writes one term's G and W, for some gaps (n,), into arrays of zeros (n, p, p).
Transitions = Callable[[Array, Array, Array], None]


class Flow(NamedTuple):
    """The terms of a block, and the time of each period. Other periods are one unit apart."""

    clock: Array
    terms: tuple[tuple[slice, Transitions], ...]

    def time(self, periods: Index | int) -> Array:
        """Of some periods, from -1 on."""
        known = np.clip(periods, 0, self.clock.size - 1)
        return np.asarray(self.clock[known] + (periods - known))

    def between(self, begin: Index | int, end: Index | int) -> tuple[Array, Array]:
        """G and W, (n, p, p), from each of some periods to a later one."""
        gaps, p = np.atleast_1d(self.time(end) - self.time(begin)), self.terms[-1][0].stop
        G, W = np.zeros((2, gaps.size, p, p))
        for at, write in self.terms:
            write(gaps, G[:, at, at], W[:, at, at])
        return G, W

    def steps(self, begin: int, end: int) -> tuple[Array, Array]:
        """The same, going into each period from `begin` up to `end`."""
        periods = np.arange(begin, max(end, begin + 1))
        return self.between(periods - 1, periods)
