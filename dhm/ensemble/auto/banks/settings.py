"""The dynamic linear models of a bank. Each is a damped trend, an AR(1), all the seasons, and noise of variance 1.

They differ in their variances, which are spread over wide ranges by a Latin hypercube, and in how they treat a large
error. Nothing is optimised: the data choose among them by weights. `BankSettings.terms` writes one out for a `Model`.

The state is B blocks of two, of which the first is observed. For K settings, G, W and C0 are (B, 4, K), with each
block's matrix row by row.
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.priors import Normal
from dhm.runtime.jit import Array
from dhm.terms import AR, Dynamic, Term, Trend

# Settings are drawn this many at a time, so that the first 16, 32 or 48 cover the ranges too.
BLOCK, SEED = 16, 2
BOUNDS, RUNS = (1.2, 1.8, 2.5, 4, 6), (2, 3, 3, 5, 12)
DIFFUSE = 1e4
# A cycle has at most this many harmonics, or more if it is a whole number of a shorter one, as a week is of days.
MOST_HARMONICS, MOST_NESTED_HARMONICS = 26, 84
# Where a cycle lies within another, this many of its harmonics also have a passing swing, as in a spell of weather.
SWINGING = 3


class Wave(NamedTuple):
    """One harmonic."""

    period: float
    harmonic: int
    kind: int  # of its cycle: the shortest, one that nests it, or a long one
    passing: bool = False


def waves_of(periods: tuple[float, ...]) -> list[Wave]:
    """Each frequency of some cycles, once."""
    found: dict[float, Wave] = {}
    for j, period in enumerate(periods):
        kind = 1 if j and period % periods[0] == 0 else 2 if period > 50 and (j or period % 1) else min(j, 1)
        for k in range(1, min(int(period // 2), MOST_NESTED_HARMONICS if kind == 1 else MOST_HARMONICS) + 1):
            found.setdefault(round(k / period, 9), Wave(period, k, kind))
    nested = any(wave.kind == 1 for wave in found.values())
    return [*found.values(), *(wave._replace(passing=True) for wave in [*found.values()][: SWINGING * nested])]


class BankSettings(NamedTuple):
    """Each field is (K,), or (3, K) for the kinds of cycle. Seasons' variances are relative to all the noise."""

    level: Array
    damping: Array
    slope: Array
    first_slope: Array
    ar: Array
    ar_coef: Array
    season: Array  # at the start
    drift: Array  # over one cycle
    smoothness: Array  # the power at which both fall with the harmonic
    swing: Array
    swing_life: Array  # in cycles
    bound: Array  # an error moves the states by at most this many of its sds
    run: Array  # this many errors in a row beyond the bound are a shift in the level
    forgetting: Array  # the weight of a new error in the series' scale

    @classmethod
    def spread(cls, count: int) -> "BankSettings":
        """The first `count` of a fixed sequence."""
        rng, shape = np.random.default_rng(SEED), (20, BLOCK)
        cubes = [(rng.random(shape).argsort(axis=1) + rng.random(shape)) / BLOCK for _ in range(-(-count // BLOCK))]
        axes = iter(np.hstack(cubes)[:, :count])

        def powers(least: float, most: float) -> Array:
            return np.asarray(10 ** (least + next(axes) * (most - least)))

        def among(*choices: float) -> Array:
            return np.array(choices, float)[(next(axes) * len(choices)).astype(int)]

        level, ar, lasting = powers(-4, 1.5), powers(-2, 2), powers(0.4, -2.7)
        trend = level + 0.01 * (1 + level + ar)
        return cls(
            level=level,
            damping=np.where(lasting > 0.3, 0.0, 1 - lasting),
            slope=trend * powers(-4.5, 0),
            first_slope=trend * powers(-2.5, 0.3),
            ar=ar,
            ar_coef=np.exp(-1 / powers(-0.3, 1.5)),
            season=np.array([powers(-3.5, 2), powers(-4, 1), powers(-4, 1)]),
            drift=3 * np.array([powers(-4, 0.7), powers(-4, 0.7), powers(-4, 0.5)]),
            smoothness=np.array([most * next(axes) for most in (3, 2, 3)]),
            swing=powers(-3, 1),
            swing_life=powers(-0.3, 0.9),
            bound=among(*BOUNDS),
            run=among(*RUNS),
            forgetting=among(0.1, 0.02),
        )

    def take(self, chosen: Array | list[int]) -> "BankSettings":
        """Some of them."""
        return BankSettings(*(np.ascontiguousarray(field[..., chosen]) for field in self))

    def _wave(self, wave: Wave) -> Array:
        """(6, K): its block of G, then the variance of its innovations and of its start."""
        (period, k, kind, passing), noise = wave, 1 + self.level + self.ar
        size, kept = noise * float(k) ** -self.smoothness[kind], np.ones_like(noise)
        W, C0 = size * self.drift[kind] / period**2, size * self.season[kind]
        if passing:
            kept, W = np.exp(-1 / (period * self.swing_life)), noise * self.swing / period / k**2
            C0 = W / (1 - kept**2)
        cos, sin = kept * math.cos(2 * math.pi * k / period), kept * math.sin(2 * math.pi * k / period)
        return np.array([cos, sin, -sin, cos, W, C0])

    def matrices(self, periods: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """G, W and C0."""
        zero, start = np.zeros_like(self.level), DIFFUSE * (1 + self.level + self.ar)
        waves = [self._wave(wave) for wave in waves_of(periods)]
        G = [[zero + 1, self.damping, zero, self.damping], [self.ar_coef, zero, zero, zero], *(w[:4] for w in waves)]
        W = [(self.level, self.slope), (self.ar, zero), *((w[4], w[4]) for w in waves)]
        C0 = [(start, self.first_slope), (self.ar / (1 - self.ar_coef**2), zero), *((w[5], w[5]) for w in waves)]
        full = np.array([[(first, zero, zero, second) for first, second in diagonals] for diagonals in (W, C0)])
        return np.array(G), full[0], full[1]

    def terms(self, k: int, periods: tuple[float, ...]) -> list[Term]:
        """Setting k, for a `Model` of one series less its first value, under `Gaussian(sd=1)`."""
        G, W, C0 = (matrix[:, :, k] for matrix in self.matrices(periods))
        start = [Normal(0.0, tuple(np.sqrt(block[::3]).tolist())) for block in np.delete(C0, 1, axis=0)]
        return [
            Trend(float(self.damping[k]), variance=W[0, ::3].tolist(), initial=start[0]),
            AR(coef=float(self.ar_coef[k]), variance=float(self.ar[k])),
            *(
                Dynamic([1, 0], G[b].reshape(2, 2), variance=float(W[b, 0]), initial=start[b - 1], name=f"wave{b - 1}")
                for b in range(2, len(G))
            ),
        ]
