"""Normal draws that depend only on a seed, a name, a lead and the draw's number.

So each part of a panel can draw its own series, and the same shared factors as the other parts, without a word to them.
Those four numbers are scrambled by the finaliser of the SplitMix64 generator, whose top bits pick a normal quantile.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from dhm.runtime.jit import Array, Index, inlined, kernel, owned

# There are 2 to this power of quantiles, which reach 4.3 sds.
BITS = 16
_STEP, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@inlined
def _scrambled(x: np.uint64) -> np.uint64:
    x = (x ^ x >> np.uint64(30)) * _FIRST
    x = (x ^ x >> np.uint64(27)) * _SECOND
    return x ^ x >> np.uint64(31)


@kernel
def _normals(names: Index, seed: int, kind: int, leads: int, start: int, n: int, quantiles: Array) -> Array:
    found, salt = np.empty((names.size, leads, n), np.float32), _scrambled(np.uint64(seed) + np.uint64(kind) * _STEP)
    for i in range(names.size):
        for h in range(leads):
            first = _scrambled(_scrambled(salt + np.uint64(names[i]) * _STEP) + np.uint64(h) * _STEP)
            for d in range(n):
                found[i, h, d] = quantiles[_scrambled(first + np.uint64(start + d) * _STEP) >> np.uint64(64 - BITS)]
    return found


@cache
def _quantiles() -> Array:
    return owned(special.ndtri((np.arange(2**BITS) + 0.5) / 2**BITS), np.float32)


class Stream(NamedTuple):
    """It stands in for a generator."""

    seed: int
    start: int  # how many draws came before

    def normals(self, names: Index, kind: int, leads: int, n: int, sd: float) -> Array:
        """(names, leads, n). Names of different kinds have nothing to do with each other."""
        return _normals(owned(names, np.int64), self.seed, kind, leads, self.start, n, _quantiles() * np.float32(sd))
