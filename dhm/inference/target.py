"""The posterior density of the hyperparameters, with every state integrated out.

    log p(x | y) = log p(y | theta(x)) + log p(x) + a constant

x (size,) is unconstrained, and its prior includes the Jacobian of theta(x). An engine gives the likelihood.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.design.pooling import LEAST_OFFSET, OFFSETS
from dhm.parameters import Settled
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet

# What extreme hyperparameters can raise. Such a point has no density.
_FAILURES = (np.linalg.LinAlgError, OverflowError, ZeroDivisionError)
_IMPOSSIBLE = LoglikTerms(0.0, math.inf, 0.0)


class Point(NamedTuple):
    """Coordinates, with what is known of the density there."""

    x: Array
    log_density: float
    loglik_terms: LoglikTerms
    gradient: Array | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """A space of hyperparameters and the data that bear on it."""

    space: ParameterSpace
    obs: ObservationSet
    scale: Scale | None
    marginal: bool = False  # tilt it so that its mode is near the one with any fields of coefficients integrated out

    def flat(self, points: list[Point]) -> Array:
        """The points' log-likelihood, a row for each."""
        q = 1 if self.scale is None else len(np.atleast_2d(self.scale.squares))
        return np.array([point.loglik_terms.flat(q) for point in points] if q > 1 else [p.loglik_terms for p in points])

    def at(self, x: Array) -> Point:
        """The log density."""
        try:
            with np.errstate(all="ignore"):
                engine = self.space.engine(self.space.values(x), only=self.obs)
                return self._point(x, engine.loglik_terms(self.obs))
        except _FAILURES:
            return Point(x, -math.inf, _IMPOSSIBLE)

    def _log_prior(self, x: Array) -> float:
        return self.space.log_prior(x) + (self.space.tilt(x, self.obs.end) if self.marginal else 0.0)

    def _point(self, x: Array, loglik_terms: LoglikTerms) -> Point:
        if not loglik_terms.finite or np.trace(np.atleast_2d(loglik_terms.squares)) < -1e-3:
            return Point(x, -math.inf, _IMPOSSIBLE)
        density = loglik_terms.loglik(self.scale) + self._log_prior(x)
        return Point(x, density if math.isfinite(density) else -math.inf, loglik_terms)

    @lazy
    def _by_differences(self) -> set[int]:
        """The coordinates that the smoother's gradient does not cover: those of G or of the rows themselves.

        It covers none if W depends on the data.
        """
        layout, owners = self.obs.layout, self.space.owners
        if layout.engine.differentiates == "nothing" or layout.discounted:
            return set(range(self.space.size))
        coefficients = {c.name for d in self.space.dynamics for c in d.coefficients if not d.term.coupled}
        if layout.engine.differentiates == "field":
            coefficients = {name for d in self.space.dynamics if d.kernel is None for name in d.parameters}
        coefficients |= {"scale", *(p.name for p in self.space.noise if self.space.likelihood)}
        return {j for j, name in enumerate(owners) if name in coefficients}

    @property
    def gradient_cost(self) -> float:
        """About how many likelihoods a gradient costs."""
        return 4 + 2 * len(self._by_differences)

    def with_gradient(self, x: Array) -> Point:
        """The log density and its gradient."""
        try:
            with np.errstate(all="ignore"):
                point, gradient = self._differentiate(x)
        except _FAILURES:
            return Point(x, -math.inf, _IMPOSSIBLE)
        finite = math.isfinite(point.log_density) and np.isfinite(gradient).all()
        return point._replace(gradient=gradient) if finite else Point(x, -math.inf, _IMPOSSIBLE)

    def _differentiate(self, x: Array) -> tuple[Point, Array]:
        space, gradient, own = self.space, np.zeros(x.size), len(self.space.owners)
        for j in self._by_differences:
            gradient[j] = (self.at(_moved(x, j, 1e-4)).log_density - self.at(_moved(x, j, -1e-4)).log_density) / 2e-4
        if len(self._by_differences) == x.size:
            return self.at(x), gradient
        values = space.values(x)
        engine = space.engine(values, only=self.obs)
        system, (loglik_terms, slopes) = engine.system, engine.gradient(self.obs, self.scale)
        for j in set(range(own)) - self._by_differences:
            gradient[j] = self._through_matrices(x, j, values, system, slopes)
        if space.pool is not None:
            by_typical = gradient[space.places.get("obs.sd", slice(0))].sum()
            by_offset = 2 * system.V * slopes.V * (values[OFFSETS] > LEAST_OFFSET)
            gradient[own:] = space.pool.gradient(x[own:], values["obs.spread"], by_offset, by_typical)
        return self._point(x, loglik_terms), gradient

    def _through_matrices(self, x: Array, j: int, values: Settled, system: System, slopes: Gradient) -> float:
        """One coordinate's slope. The map to the matrices is differenced, so terms need not supply derivatives."""
        space, name = self.space, self.space.owners[j]
        if space.pool is None and not (self.marginal and space.tied) and slopes.expected is None:
            # It moves only its own parameter and prior, and the change is linear. That is far less work than below.
            parameter, at = space.parameters[name], space.places[name]
            up = _moved(x, j, 1e-7)[at]
            change = _change(slopes, space.system(values | {name: parameter.value(up)}), system)
            return (change + parameter.log_density(up) - parameter.log_density(x[at])) / 1e-7
        up, down = _moved(x, j, 1e-5), _moved(x, j, -1e-5)
        change = _change(slopes, space.system(space.values(up)), space.system(space.values(down)))
        return (change + self._log_prior(up) - self._log_prior(down)) / 2e-5


def _moved(x: Array, j: int, step: float) -> Array:
    return x + step * (np.arange(x.size) == j)


def _change(slopes: Gradient, new: System, old: System) -> float:
    """The first-order change in the log-likelihood between two systems."""
    total = slopes.V @ (new.V - old.V)
    if slopes.expected is not None:
        return float(total + slopes.expected(new) - slopes.expected(old))
    for W, C0, between, a, b in zip(slopes.W, slopes.C0, slopes.between, new.blocks, old.blocks, strict=True):
        total += np.vdot(W, a.W - b.W) + np.vdot(C0, a.C0 - b.C0)
        if a.between is not None and b.between is not None and not a.between.same(b.between):
            total += np.sum(between * (a.between.matrix - b.between.matrix))
    for index, (by_values, by_inputs) in (slopes.coupled or {}).items():
        for sign, coupling in ((1, new.blocks[index].coupling), (-1, old.blocks[index].coupling)):
            assert coupling is not None
            _, _, values, inputs = coupling.over(0, len(by_values))
            total += sign * (np.sum(by_values * values) + (0.0 if inputs is None else np.sum(by_inputs * inputs)))
    return float(total)
