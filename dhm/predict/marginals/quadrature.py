"""Integrals of a family's law over one normal predictor, for many entries at once.

The predictor is mean + sd z. What makes an integral hard is the ratio of sd to the width over which the law itself
changes. When that is small, a few Gauss-Hermite nodes do. When it is large, the integrand is a step or a spike, and
gets Gauss-Legendre panels that close in on it.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhm.families.base import Family, Values
from dhm.families.numerics import Crossing
from dhm.runtime.jit import Array, Index, Numbers

# Gauss-Hermite nodes that hold a distribution function to a few parts in 10,000, up to each ratio.
RATIOS, COUNTS = np.array([0.02, 0.16, 0.36, 0.55, 0.8, 1.1, 1.5]), (1, 2, 3, 5, 8, 12, 20)
_ACROSS_NORMAL = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])[:, None]
_ACROSS_STEP = np.array([-20.0, -6.0, -2.0, 0.0, 2.0, 6.0, 20.0])[:, None]
_ACROSS_SPIKE = np.array([-300.0, -60.0, -15.0, -5.0, -1.5, 0.0, 1.5, 5.0, 15.0, 60.0, 300.0])[:, None]
_FROM_MODE = np.array([0.06, 0.2, 0.5, 1.0])[:, None]
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
ENTRIES_AT_ONCE = 4096  # so that nodes by entries stays in the cache


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


@cache
def legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights from 0 to 1."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def log_sum(terms: Array) -> Array:
    """`logsumexp` over the first axis, several times quicker than SciPy's."""
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(terms - top).sum(axis=0)) + top


def crossing(family: Family, y: Array, values: Values) -> Crossing | None:
    """The family's own, if it offers one."""
    return family.crossing(y, values) if hasattr(family, "crossing") else None


class Entries(NamedTuple):
    """Arrays that broadcast together. `values` has all but the family's first parameter."""

    family: Family
    y: Array
    mean: Array
    sd: Array
    values: Values

    def at(self, z: Array) -> Values:
        """All the values, with the predictor z sds from its mean."""
        return self.values | {next(iter(self.family.links)): self.mean + self.sd * z}

    def batches(self, mask: Index) -> Iterator[tuple[Index, "Entries"]]:
        """The flat positions where the mask holds, and their entries, a few at a time."""
        positions = np.flatnonzero(mask)
        if not positions.size:
            return
        y, mean, sd, *rest = (
            np.broadcast_to(x, mask.shape)[mask] for x in (self.y, self.mean, self.sd, *self.values.values())
        )
        for start in range(0, positions.size, ENTRIES_AT_ONCE):
            at = slice(start, start + ENTRIES_AT_ONCE)
            values = {name: value[at] for name, value in zip(self.values, rest, strict=True)}
            yield positions[at], Entries(self.family, y[at], mean[at], sd[at], values)

    def breaks(self, pattern: Array) -> Array:
        """Values of z across the normal, and in this pattern about the crossing."""
        found = crossing(self.family, self.y, self.values)
        if found is None:
            return np.linspace(-7, 7, 57)[:, None] + np.zeros_like(self.mean)
        near = (found.centre - self.mean + found.width * pattern) / np.maximum(self.sd, 1e-100)
        return np.concatenate([_ACROSS_NORMAL + np.zeros_like(self.mean), near])


def _panels(breaks: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights (nodes, entries), `count` of them between each pair of neighbouring breaks."""
    breaks, (nodes, weights) = np.sort(breaks, axis=0), legendre(count)
    lengths, shape = np.diff(breaks, axis=0), (-1, breaks.shape[1])
    z = breaks[:-1] + nodes[:, None, None] * lengths
    return z.reshape(shape), (weights[:, None, None] * lengths).reshape(shape)


def _ratio(entries: Entries, found: Crossing | None) -> Array:
    if found is None:
        return np.where(entries.sd > 0, np.inf, 0.0)
    # If the crossing is beyond the normal's reach, the law is flat or changes only over the distance left.
    return entries.sd / np.maximum(found.width, (np.abs(found.centre - entries.mean) - 6 * entries.sd) / 2)


def tail(entries: Entries, above: bool) -> Array:
    """The probability of y or less, or of more. y is finite."""
    family, found = entries.family, crossing(entries.family, entries.y, entries.values)
    tiers = np.searchsorted(RATIOS, _ratio(entries, found))
    result = np.empty(tiers.shape)
    if found is not None and found.gammas is not None and tiers.any():
        result, good = _edgeworth(entries, found.gammas, above)
        # Outside the support the crossing means nothing, and the law is the same at any predictor.
        outside = _outside(entries, found)
        tiers = np.where(outside, 0, np.where(good, -1, tiers))
    if hasattr(family, "blurred_cdf"):
        for at, part in entries.batches(tiers > 3):
            result.flat[at], good = family.blurred_cdf(part.y, part.at(np.zeros(1)), part.sd, above)
            tiers.flat[at[good]] = -1
    for tier, count in enumerate(COUNTS):
        z, weights = hermite(count)
        for at, part in entries.batches(tiers == tier):
            result.flat[at] = weights @ family.cdf(part.y, part.at(z[:, None]), above)
    for at, part in entries.batches(tiers == len(COUNTS)):
        z, weights = _panels(np.clip(part.breaks(_ACROSS_STEP), -7.0, 7.0), 3)
        weights *= np.exp(-0.5 * z * z)
        result.flat[at] = (weights * family.cdf(part.y, part.at(z), above)).sum(axis=0) / weights.sum(axis=0)
    return result


def _outside(entries: Entries, found: Crossing) -> Index:
    """Whether y is beyond an end of the support, judged by the first particle at its own crossing."""
    values = entries.values | {next(iter(entries.family.links)): found.centre}
    level = entries.family.cdf(entries.y, {name: np.atleast_2d(value)[0] for name, value in values.items()})
    return (level == 0) | (level == 1)


def _cumulants(shape: Numbers | None, sign: int) -> list[Numbers]:
    """The first four of sign * log Gamma(shape), by three steps of recurrence and an asymptotic series."""
    if shape is None:
        return [0.0] * 4
    shape = np.maximum(shape, 1e-20)
    steps, u = [1 / (shape + j) for j in range(3)], 1 / (shape + 3)
    squares, v = [step * step for step in steps], u * u
    second = sum(squares) + u + v / 2 + u * v * (1 / 6 - v / 30)
    third = 2 * sum(a * b for a, b in zip(steps, squares, strict=True)) + v * (1 + u + v / 2)
    fourth = 6 * sum(a * a for a in squares) + u * v * (2 + 3 * u + 2 * v)
    return [sign * special.digamma(shape), second, -sign * third, fourth]


def _edgeworth(entries: Entries, gammas: tuple[Any, Any, Any], above: bool) -> tuple[Array, Index]:
    """The probability that shift + log Gamma(a) - log Gamma(b) exceeds the predictor, and where that can be trusted.

    The difference has known cumulants, and is near normal if the shapes or the predictor's sd are large.
    """
    shift, a, b = gammas
    first, second, third, fourth = (x + y for x, y in zip(_cumulants(a, 1), _cumulants(b, -1), strict=True))
    variance = second + entries.sd**2
    sd = np.sqrt(variance) * (-1 if above else 1)
    z = np.clip((shift + first - entries.mean) / sd, -40.0, 40.0)
    skew, kurtosis, zz = -third / (variance * sd), fourth / (variance * variance), z * z
    terms = skew * (zz - 1) / 6 + z * (kurtosis * (zz - 3) / 24 + skew * skew * (15 + zz * (zz - 10)) / 72)
    # The bounds tighten with z, where a small probability needs its relative error held down.
    good = (np.abs(skew) * np.maximum(zz * np.abs(z), 12.0) < 4) & (kurtosis * np.maximum(zz * zz, 64.0) < 10)
    return np.clip(special.ndtr(z) - np.exp(-0.5 * zz - _LOG_ROOT_TWO_PI) * terms, 0.0, 1.0), good


def log_density(entries: Entries) -> Array:
    """The log density or probability of y, which is finite."""
    family, ratio = entries.family, _ratio(entries, crossing(entries.family, entries.y, entries.values))
    result, hard = np.empty(ratio.shape), np.ones(ratio.shape, bool)
    # Two short rules that agree are right. In a far tail they do not, because the integrand is steep.
    for counts, highest in (((3, 4), 0.2), ((7, 10), 0.9)):
        for at, part in entries.batches(hard & (ratio < highest)):
            rough, fine = (
                log_sum(family.log_density(part.y, part.at(z[:, None])) + np.log(weights)[:, None])
                for z, weights in map(hermite, counts)
            )
            result.flat[at] = fine
            hard.flat[at] = (part.sd > 0) & ~((rough < fine + 3e-4) & (fine < rough + 3e-4))
    for at, part in entries.batches(hard):
        breaks = _about_mode(part)
        if not getattr(family, "concave", False):  # there may be a second mode, at the normal's peak or the law's
            breaks = np.concatenate([breaks, np.clip(part.breaks(_ACROSS_SPIKE), -1e6, 1e6)])
        z, weights = _panels(breaks, 4)
        with np.errstate(divide="ignore"):
            terms = family.log_density(part.y, part.at(z)) - 0.5 * z * z + np.log(weights)
        result.flat[at] = log_sum(terms) - _LOG_ROOT_TWO_PI
    return result


def _about_mode(entries: Entries) -> Array:
    """Values of z from a mode of the integrand out to where its log has fallen by 14, on either side."""
    family, y, sd = entries.family, entries.y, entries.sd
    names, u = [next(iter(family.links))], np.zeros_like(sd)
    # Bisection on asinh(z), to a small part of the narrowest spike's width.
    found = crossing(family, y, entries.values)
    sharpest = 1e4 if found is None else max(float(np.max(sd / found.width)), 1.0)
    for j in range(min(12 + int(math.log2(sharpest)), 50)):
        z = np.sinh(u)
        u += np.where(sd * family.score(y, entries.at(z), names)[0] > z, 6.0, -6.0) / 2**j
    mode, sides = np.sinh(u), np.array([[-1.0], [1.0]])
    floor = np.maximum(family.relaxed(y, entries.at(mode)), -1e300) - 0.5 * mode * mode - 14
    log_reach = np.full((2, sd.size), -13.0)
    for j in range(9):
        z = mode + sides * np.exp(log_reach)
        log_reach += np.where(family.relaxed(y, entries.at(z)) - 0.5 * z * z > floor, 8.0, -8.0) / 2**j
    left, right = np.exp(log_reach)
    return np.concatenate([mode - left * _FROM_MODE, mode[None], mode + right * _FROM_MODE])
