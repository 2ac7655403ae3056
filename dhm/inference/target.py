"""The posterior density of the hyperparameters, with every state integrated out.

    log p(x | y) = log p(y | theta(x)) + log p(x) + a constant

x (size,) is unconstrained, and its prior includes the Jacobian of theta(x). An engine gives the likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dhm.design.chain_rule import posterior_gradient
from dhm.design.parameter_space import ParameterSpace
from dhm.parameters import differences
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.dense.weights import Regressors, WeightPosterior
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet

# What extreme hyperparameters can raise. Such a point has no density.
FAILURES = (np.linalg.LinAlgError, OverflowError, ZeroDivisionError)
_IMPOSSIBLE = LoglikTerms(0.0, math.inf, 0.0)


class Point(NamedTuple):
    """Coordinates, with what is known of the density there."""

    x: Array
    log_density: float
    loglik_terms: LoglikTerms
    gradient: Array | None = None
    by_rows: Array | None = None  # the slopes in the rows' shared coefficients, if the observations ask for them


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
                values, likelihood = self.space.values(x), self.space.likelihood
                if likelihood is None or self._regressors is None:
                    return self._point(x, self.space.engine(values, only=self.obs).loglik_terms(self.obs))
                found = WeightPosterior(self._regressors, self.space.system(values)).loglik_terms
                return self._point(x, found.plus((0.0, -2 * likelihood.correction(self.obs, values), 0.0)))
        except FAILURES:
            return Point(x, -math.inf, _IMPOSSIBLE)

    @lazy
    def _regressors(self) -> Regressors | None:
        """Sites have several rows for each value, so a model with few states is cheaper as a regression."""
        return Regressors.if_cheaper(self.space.system(self.space.values(self.space.start())), self.obs)

    def _log_prior(self, x: Array) -> float:
        values = self.space.values(x) if self._tilts else {}
        return self.space.log_prior(x) + sum(tilt(values[name]) for name, tilt in self._tilts.items())

    @property
    def _tilts(self) -> dict[str, Callable[[Any], float]]:
        return self.space.tilts(self.obs.end) if self.marginal else {}

    def _point(self, x: Array, loglik_terms: LoglikTerms) -> Point:
        if not loglik_terms.finite or np.trace(np.atleast_2d(loglik_terms.squares)) < -1e-3:
            return Point(x, -math.inf, _IMPOSSIBLE)
        density = loglik_terms.loglik(self.scale) + self._log_prior(x)
        return Point(x, density if math.isfinite(density) else -math.inf, loglik_terms)

    @lazy
    def _by_differences(self) -> set[int]:
        """The coordinates that the smoother's gradient does not cover: those of G, and the responses' covariance.

        It covers none if W depends on the data, or on the gaps between instants.
        """
        layout, owners = self.obs.layout, self.space.owners
        if layout.engine.differentiates == "nothing" or layout.discounted or layout.timed:
            return set(range(self.space.size))
        coefficients = {c.name for d in self.space.dynamics for c in d.coefficients if not d.term.coupled}
        if layout.engine.differentiates == "field":
            coefficients = {name for d in self.space.dynamics if d.kernel is None for name in d.parameters}
        coefficients.add("scale")
        return {j for j, name in enumerate(owners) if name in coefficients}

    @property
    def gradient_cost(self) -> float:
        """About how many likelihoods a gradient costs."""
        return 3 + len(self._by_differences) * (1 + (len(self._by_differences) == self.space.size))

    def with_gradient(self, x: Array) -> Point:
        """The log density and its gradient."""
        try:
            with np.errstate(all="ignore"):
                point, gradient = self._differentiate(x)
        except FAILURES:
            return Point(x, -math.inf, _IMPOSSIBLE)
        finite = math.isfinite(point.log_density) and np.isfinite(gradient).all()
        return point._replace(gradient=gradient) if finite else Point(x, -math.inf, _IMPOSSIBLE)

    def _differentiate(self, x: Array) -> tuple[Point, Array]:
        space, obs = self.space, self.obs
        if len(self._by_differences) == x.size and not obs.wants_row_slopes:
            return self.at(x), differences(lambda x: self.at(x).log_density, x, 1e-4)
        values = space.values(x)
        engine = space.engine(values, only=obs)
        (loglik_terms, slopes), curves = engine.gradient(obs, self.scale), list(self._tilts.items())
        if (likelihood := space.likelihood) is not None:
            curves += [(p.name, lambda v, n=p.name: likelihood.correction(obs, values | {n: v})) for p in space.noise]  # type: ignore[misc]
        point = self._point(x, loglik_terms)
        gradient = posterior_gradient(space, obs, x, values, engine.system, slopes, curves)
        # One side is enough, with a step that balances its bias against the rounding of the density.
        step = 2e-8 * math.sqrt(1 + abs(point.log_density))
        # Both sides must come by one route, whose rounding then cancels.
        here = self.at(x) if self._by_differences and likelihood is not None and self._regressors is not None else point
        for j in self._by_differences:
            gradient[j] = (self.at(x + step * (np.arange(x.size) == j)).log_density - here.log_density) / step
        return point._replace(by_rows=slopes.rows), gradient
