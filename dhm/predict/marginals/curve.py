"""Quantiles, CRPS and cut moments from a distribution function that is costly to evaluate.

On a suitable axis, the normal score of that function is nearly a straight line. So the secant method finds a quantile
in a few steps, and a cubic through a few knots stands in for the whole curve.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dhm.families.base import IDENTITY, Family, Values
from dhm.predict.marginals.components import Components
from dhm.predict.marginals.distributions import CUT
from dhm.predict.marginals.quadrature import crossing, legendre
from dhm.runtime.jit import Array, Numbers

FARTHEST, MOST_KNOTS = 1e150, 250


class Sketch(NamedTuple):
    """One particle that stands for each row's whole mixture, to say roughly where it lies."""

    family: Family
    values: Values  # each (n,)
    sd: Array  # of the first parameter
    width: Array  # of the family's own noise, on that parameter's scale

    @classmethod
    def of(cls, parts: Components) -> "Sketch":
        """The average of the components."""
        mean = parts.weights @ parts.mean
        sd = np.sqrt(parts.weights @ (parts.sd**2 + (parts.mean - mean) ** 2))
        values = {name: (x[0] if len(x) == 1 else parts.weights @ x) + 0 * mean for name, x in parts.values.items()}
        values[parts.first] = mean
        return cls(parts.family, values, sd, sd).measured()

    def measured(self) -> "Sketch":
        """With the width at the family's median."""
        found = crossing(self.family, self.family.quantile(np.array(0.5), self.values), self.values)
        return self if found is None else self._replace(width=found.width + 0 * self.sd)

    def shifted(self, q: ArrayLike, shift: Numbers) -> Array:
        """The family's own quantile, with its first parameter moved."""
        first = next(iter(self.family.links))
        return self.family.quantile(np.asarray(q), self.values | {first: self.values[first] + shift})

    def quantile(self, z: Numbers) -> Array:
        """At a normal score. It would be exact if the family were normal about its predictor."""
        angle = np.arctan2(self.sd, self.width)
        q = special.ndtr(np.clip(z * np.cos(angle), -8.0, 8.0))
        return np.clip(self.shifted(q, z * self.sd * np.sin(angle)), -FARTHEST, FARTHEST)


class Curve:
    """The distribution functions of some rows, on an axis x that stretches each support over the whole line."""

    def __init__(self, parts: Components) -> None:
        self.parts, self.sketch, self.discrete = parts, Sketch.of(parts), parts.family.discrete
        sketch = self.sketch
        # An end of the support counts only if the predictor cannot move it.
        ends, moved = (sketch.shifted([[0.0], [1.0]], shift) for shift in (0.0, 1 + sketch.sd + sketch.width))
        fixed = (ends == moved) & (parts.family.links[parts.first] is not IDENTITY)
        self.lowest, self.highest = np.where(fixed, ends, [[-np.inf], [np.inf]])
        self.floored = bool(np.isfinite(self.lowest).all())
        if not self.floored:
            low, self.centre, high = sketch.quantile(np.array([[-1.0], [0.0], [1.0]]))
            self.unit = np.maximum(high - low, 1e-15 * np.abs(self.centre) + 1e-140)

    def to_axis(self, y: Array) -> Array:
        """x, from y."""
        if not self.floored:
            return np.arcsinh((y - self.centre) / self.unit)
        if not self.discrete:
            return np.log(np.maximum(y - self.lowest, 1e-300))
        room = np.where(np.isinf(self.highest), 1.0, np.maximum(self.highest - y, 0.5))
        return np.log(np.maximum(y - self.lowest + 1, 0.5) / room)

    def from_axis(self, x: Array) -> Array:
        """y, from x. It need not be whole."""
        if not self.floored:
            return self.centre + self.unit * np.sinh(np.clip(x, -345.0, 345.0))
        ratio = np.exp(np.minimum(x, 345.0))
        if not self.discrete:
            return self.lowest + ratio
        span = np.where(np.isinf(self.highest), 0.0, self.highest - self.lowest + 1)
        return self.lowest - 1 + np.where(span > 0, span * special.expit(x), ratio)

    def quantile(self, q: Numbers) -> Array:
        """By the secant method, kept inside a shrinking bracket. A count's bracket closes on neighbours."""
        if np.max(q) <= 0 or np.min(q) >= 1:
            return self.lowest if np.max(q) <= 0 else self.highest
        above, q = bool(np.median(q) > 0.5), np.broadcast_to(q, self.lowest.shape)
        target = special.ndtri(q)
        before, y, after = self.sketch.quantile(target + np.array([[-0.5], [0.0], [0.5]]))
        x = self.to_axis(y)
        slope = np.maximum(self.to_axis(after + self.discrete) - self.to_axis(before), 1e-14)  # of x by the score
        low, high = self.lowest - self.discrete, self.highest.copy()
        active, miss, last_x, last_miss = np.arange(y.size), np.zeros(y.size), x, np.zeros(y.size)
        for step in range(200):
            parts = self.parts if active.size == y.size else self.parts.take(active)
            tail, at = parts.cdf(y[active], above), y[active]
            reached = tail <= 1 - q[active] if above else tail >= q[active]
            low[active], high[active] = np.where(reached, low[active], at), np.where(reached, at, high[active])
            miss[active] = np.clip(special.ndtri(tail) * (-1 if above else 1), -9.0, 9.0) - target[active]
            rise, run = miss - last_miss, x - last_x
            if step:
                slope = np.where(rise * run > 0, np.minimum(run / np.where(rise == 0, 1.0, rise), 8 * slope), 4 * slope)
            last_x, last_miss = x, miss.copy()
            proposal = self.from_axis(x - miss * slope)
            bounded = np.isfinite(low) & np.isfinite(high)
            ends = np.where(bounded, [low, high], y)
            middle = self.from_axis(self.to_axis(ends).mean(axis=0))
            # The secant can creep along a flat stretch, so late steps alternate with bisection.
            bisect = bounded & (
                (step > 5 and step % 2 == 1) | (proposal < low - 1.0 * self.discrete) | (proposal > high)
            )
            proposal = np.where(bisect, middle, proposal)
            if self.discrete:
                done = high - low <= np.maximum(1.0, 1e-12 * low)
                proposal = np.where(done, high, np.clip(np.ceil(proposal), low + 1, high - 1))
            else:
                # The last step is taken unchecked, since it cuts the miss by a further factor of ten or more.
                close = np.abs(miss) < 1e-3
                done, proposal = close | (proposal == y), np.where(close & bisect, y, proposal)
            y[active] = proposal[active]
            active, x = active[~done[active]], self.to_axis(y)
            if not active.size:
                break
        return y

    def _knots(self, count: int) -> tuple[Array, Array]:
        """Rising values (count, n) that cover each distribution, and the normal scores there."""
        y = self.sketch.quantile(np.sinh(np.linspace(-1.55, 1.65, count))[:, None] * 2.2)
        if self.discrete:
            steps = np.arange(count)[:, None]
            y[0] = np.maximum(y[0] - 1, self.lowest)
            y = np.maximum(np.minimum(np.maximum.accumulate(y - steps), self.highest - count + 1) + steps, self.lowest)
        levels, active = np.ones(y.shape), np.arange(y.shape[1])
        for j in range(count):
            levels[j, active] = (self.parts if active.size == y.shape[1] else self.parts.take(active)).cdf(y[j, active])
            if not (active := active[levels[j, active] < 1 - 1e-7]).size:
                break
        # Particles with more noise than the sketch's may reach further.
        for _ in range(8):
            short = np.array([(levels[0] > 1e-4) & (y[0] > self.lowest), levels[-1] < 1 - 1e-4])
            if not short.any():
                break
            x = self.to_axis(y)
            ends = self.from_axis(x[[0, -1]] + np.array([[-0.15], [0.15]]) * (x[-1] - x[0]))
            ends = np.clip([np.floor(ends[0]), np.ceil(ends[1])] if self.discrete else ends, self.lowest, self.highest)
            ends, found = np.where(short, ends, y[[0, -1]]), levels[[0, -1]]
            for side in np.flatnonzero(short.any(axis=1)):
                found[side, short[side]] = self.parts.take(short[side]).cdf(ends[side, short[side]])
            y, levels = np.vstack([ends[0], y, ends[1]]), np.vstack([found[0], levels, found[1]])
        return y, np.maximum.accumulate(np.clip(special.ndtri(levels), -6.0, 6.0))

    def crps(self, y: Array, count: int) -> Array:
        """The integral of F^2 below y and of (1 - F)^2 above, from at least `count` knots."""
        # Particles that are far apart for their own spread make a staircase, which needs more.
        sketch, own = self.sketch, self.parts.weights @ self.parts.sd
        roughness = float(np.max(np.hypot(sketch.sd, sketch.width) / np.maximum(np.hypot(own, sketch.width), 1e-100)))
        knots, scores = self._knots(max(count, int(min(20 * roughness - 10, MOST_KNOTS))))
        x = self.to_axis(knots)
        run, rise = np.maximum(np.diff(x, axis=0), 1e-100), np.diff(scores, axis=0)
        slopes = _monotone_slopes(run, rise, (run > 1e-100) & (knots[1:] < self.highest))
        start, end = slopes[:-1] * run, slopes[1:] * run

        def cdf(points: Array) -> Array:
            t = np.clip((self.to_axis(points) - x[:-1]) / run, 0.0, 1.0)
            return special.ndtr(
                scores[:-1] + t * (start + t * (3 * rise - 2 * start - end + t * (start + end - 2 * rise)))
            )

        # Each stretch between knots is cut finely: at whole numbers for counts, whose function steps there.
        fine = self.from_axis(x[:-1] + np.linspace(0, 1, 25)[:, None, None] * run)
        fine = np.clip(np.round(fine) if self.discrete else fine, knots[:-1], knots[1:])
        split = np.clip(y, knots[0], knots[-1])
        total, cut = np.abs(y - split), np.floor(split) if self.discrete else split
        for points, side in ((np.minimum(fine, cut), 0.0), (np.maximum(fine, cut), 1.0)):
            squares = (cdf(points) - side) ** 2
            lengths, left, right = np.diff(points, axis=0), squares[:-1], squares[1:]
            areas = lengths * (left + right) + (np.minimum(lengths, 1.0) * (left - right) if self.discrete else 0.0)
            total += areas.sum(axis=(0, 1)) / 2
        if (fraction := np.nan_to_num(split - cut)).any():
            total += fraction * (2 * self.parts.cdf(cut) - 1)
        return total

    def cut_moments(self) -> Array:
        """The mean and variance (2, n) between the CUT quantiles, as integrals of the tails about a central value."""
        ends = self.quantile(CUT), self.quantile(1 - CUT)
        inner = np.clip(self.sketch.quantile(np.array([[-0.6], [0.0], [0.6]])), *ends)
        centre, unit = inner[1], np.maximum(inner[2] - inner[0], 1e-15 * np.abs(inner[1]) + 1e-140) / 2
        first, second = np.zeros_like(centre), np.zeros_like(centre)
        for end, above in zip(ends, (False, True), strict=True):
            reach = np.arcsinh((end - centre) / unit)
            for node, weight in zip(*legendre(12), strict=True):
                gap = unit * np.sinh(reach * node)
                mass = (self.parts.cdf(centre + gap, above) - CUT) / (1 - 2 * CUT)
                mass *= weight * reach * unit * np.cosh(reach * node)
                first, second = first + mass, second + 2 * gap * mass
        return np.array([centre + first, np.maximum(second - first * first, 0.0)])


def _monotone_slopes(run: Array, rise: Array, real: Array) -> Array:
    """At each knot: that of the parabola through its neighbours, limited so that the cubics never turn back.

    Stretches that are not `real` are empty, or end in the jump to certainty, and say nothing of the slope.
    """
    chords = rise / run
    left, right = np.where(real[:-1], chords[:-1], chords[1:]), np.where(real[1:], chords[1:], chords[:-1])
    inner = np.minimum((left * run[1:] + right * run[:-1]) / (run[:-1] + run[1:]), 3 * np.minimum(left, right))
    first, last = (np.clip(2 * chords[j] - inner[j], 0.0, 3 * chords[j]) for j in (0, -1))
    return np.vstack([first, inner, last])
