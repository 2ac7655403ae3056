"""How the series of a panel come to share what they learn, so that parts of a large one can be fitted apart.

Anything that is pooled over series is of one of three kinds.

1. What feeds back into the next period, such as the settings' weights, is pooled over the `Voters`. In a small panel
   they are all the series. In a large one they are a sample, which every part runs beside its own series.
2. The indices are sums over all the series, which the banks then take in. Those sums depend on nothing but the values
   and the first kind, so a short pass with no banks finds them.
3. The copula and the panel's effects are sums over all the series that only forecasts use. They are added up last.

One machine has all the series, so it does all three as it goes. A part of a panel has an `Exchange` for the last two.
Code that pools in any other way would make a fit depend on how its series are divided.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dhm.data.hashing import HASHES, hashed
from dhm.data.schema import Schema
from dhm.runtime.jit import Array, Index

# A panel with more series than this has about this many voters.
VOTERS = 2000


def bar_for(series: int) -> int | None:
    """The hash under which a series votes, in a panel of this many. None if they all do."""
    return None if series <= VOTERS else HASHES * VOTERS // series


def series_hashes(schema: Schema, known: Index | None = None) -> Index:
    """Of all a schema's series, given those of the first few."""
    known = np.zeros(0, np.int64) if known is None else known
    new = np.arange(known.size, len(schema.groups[0]))
    return np.append(known, hashed(schema.group_labels(0, new).values())) if new.size else known


class Voters(NamedTuple):
    """They are in the order of their hashes, so that their sums are rounded alike in every part."""

    at: Index | slice
    order: Index  # all the series, with the voters first
    size: int
    hashes: Index | None  # of all the series, if only a sample votes

    @classmethod
    def everyone(cls, series: int) -> Voters:
        """Of a small panel."""
        return cls(slice(None), np.arange(series), series, None)

    @classmethod
    def under(cls, bar: int, hashes: Index) -> Voters:
        """Of a large panel, or a part of one."""
        at = np.flatnonzero(hashes < bar)
        at = at[np.argsort(hashes[at], kind="stable")]
        return cls(at, np.append(at, np.flatnonzero(hashes >= bar)), at.size, hashes)

    @property
    def sampled(self) -> bool:
        """Whether a series may have no vote."""
        return self.hashes is not None

    def few(self, most: int) -> Index | slice:
        """No more than this many of them."""
        return slice(None, None, 1 + self.size // most) if isinstance(self.at, slice) else self.at[:most]


class Exchange(NamedTuple):
    """What passes between one part of a panel and the rest, while it takes in some periods."""

    counted: Index  # whether each series adds to the sums. A voter does so in only one part
    indices: Iterator[Array]  # for each stretch of periods, the whole panel's sums
    closing: list[tuple[str, Array]]  # this part's sums of the third kind, in order
