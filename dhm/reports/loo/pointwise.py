"""Each value's log density under each of some draws, on the data's scale.

Given a drawn path, that is log p(y[i] | eta[i], theta). With the states integrated out, it is
log p(y[i] | the other values, theta). Either way, one over the density reweights the draws to leave the value out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from dhm.design.observation.approximated import FamilyValues
from dhm.design.observation.gaussian import GaussianValues
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.mixture import Mixture
from dhm.reports.loo.cavities import NormalCavities, SiteCavities, atoms, cavities_of, predictor_rows
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.sampling.convergence import GOOD_PARETO_K, pareto_smoothed
from dhm.statespace.kalman.noncentered import predictors
from dhm.statespace.system.equations import System

# Weights are sound whatever their Pareto k if none is this many times their mean.
EVEN = 4.0
# Drawn paths answer for a value only if its weights are this efficient. Otherwise its cavity is the more exact.
EFFICIENT = 0.6
# The arithmetic of one likelihood, above which a sampler's states are not integrated out.
TOO_DEAR = 2e10
# Quadrature takes about this many values at once, and smoothing this many weights.
VALUES_AT_ONCE, WEIGHTS_AT_ONCE = 4000, 200_000


class Densities(NamedTuple):
    """(draws, values) in logs. They differ at a transform's floor, which is exact to a fit but a mass to a forecast."""

    fitted: Array
    scored: Array


class Reweighted(NamedTuple):
    """For each value."""

    log_score: Array
    pareto_k: Array
    reliable: Index
    efficiency: Array  # the effective share of the draws


def reweighted(densities: Densities) -> Reweighted:
    """Importance sampling from equally weighted draws, with Pareto smoothing."""
    count, n = densities.fitted.shape
    (score, k, largest, efficiency), step = np.empty((4, n)), max(1, WEIGHTS_AT_ONCE // count)
    for at in (slice(start, start + step) for start in range(0, n, step)):
        ratios = np.clip(np.nan_to_num(-densities.fitted[:, at].T, nan=1e100), -1e100, 1e100)
        logs, k[at] = pareto_smoothed(ratios)
        logs = special.log_softmax(logs, axis=1)
        score[at] = special.logsumexp(logs + densities.scored[:, at].T, axis=1)
        raw = special.softmax(ratios, axis=1)
        largest[at], efficiency[at] = count * raw.max(axis=1), 1 / (count * np.square(raw).sum(axis=1))
    return Reweighted(score, k, ((k < GOOD_PARETO_K) | (largest < EVEN)) & np.isfinite(score), efficiency)


class Pointwise:
    """The values that a fit has learned from, row by row and then by response."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.history = posterior, posterior.history
        seen, transform = self.history.seen, self.history.schema.spec.transform
        self.y = transform.forward(seen.y[~np.isnan(seen.y)])
        self.all, own = np.arange(self.y.size), atoms(posterior)
        self._floor = (self.y <= transform.floor) & ~own
        self.masses = own | self._floor  # whether a value's score is a probability
        self._log_slope = np.zeros(self.y.size)
        self._log_slope[~self.masses] = np.log(transform.slope(self.y[~self.masses]))

    @lazy
    def _cavities(self) -> NormalCavities | SiteCavities:
        return cavities_of(self.posterior)

    @lazy
    def rough(self) -> Index:
        """Whether each value's cavity is itself in doubt."""
        if isinstance(self._cavities, SiteCavities) and len(self.history.design.fed) > 1:
            return self._cavities.rough(self.posterior.modal)
        return np.zeros(self.y.size, bool)

    def _gathered(self, parts: Sequence[Densities], at: Index) -> Densities:
        fitted = np.vstack([part.fitted for part in parts])
        fitted -= self._log_slope[at]
        if not (floor := self._floor[at]).any():
            return Densities(fitted, fitted)
        return Densities(fitted, np.where(floor, np.vstack([part.scored for part in parts]), fitted))

    def _normal(self, law: Mixture, at: Index) -> Densities:
        density = law.log_density(self.y[at])
        floor = self.history.schema.spec.transform.floor
        return Densities(density, law.log_cdf(floor) if self._floor[at].any() else density)

    def _require_room(self, draws: int, values: int) -> None:
        cause = f"The densities of {values:,} values under {draws:,} draws"
        require_memory(20.0 * draws * values, cause, 'Fit with fewer draws, or by "map".')

    def integrated(self, points: Array, at: Index, scales: Array | None = None) -> Densities:
        """Of some values, with the states integrated out at each point. So is any common scale, unless it is drawn."""
        self._require_room(len(points), at.size)
        posterior, cavities = self.posterior, self._cavities
        # Chains and resampled draws repeat their points.
        distinct, back = np.unique(points, axis=0, return_inverse=True) if scales is None else (points, slice(None))
        step = 1 if isinstance(cavities, NormalCavities) else max(1, VALUES_AT_ONCE // max(at.size, 1))

        def work(start: int) -> Densities:
            particles = [Particle(posterior.space, x, None) for x in distinct[start : start + step]]
            if isinstance(cavities, NormalCavities):
                return self._normal(cavities.law(particles[0], None if scales is None else scales[start]).take(at), at)
            law = cavities.laws(particles, list(map(cavities.predictors, particles)), at)
            y, shape = np.tile(self.y[at], len(particles)), (len(particles), at.size)
            density = law.log_density(y).reshape(shape)
            with np.errstate(divide="ignore"):
                return Densities(density, np.log(law.cdf(y)).reshape(shape) if self._floor[at].any() else density)

        parts = list(posterior.each(list(range(0, len(distinct), step)), work, "Leaving out each value"))
        fitted, scored = self._gathered(parts, at)
        back = back if isinstance(back, slice) else back.ravel()
        return Densities(whole := fitted[back], whole if scored is fitted else scored[back])

    def given_paths(self, particles: list[Particle]) -> Densities:
        """Of all the values, for particles that have drawn their states."""
        self._require_room(len(particles), self.y.size)
        history, likelihood, parts = self.history, self.posterior.space.likelihood, []
        rows = [predictor_rows(history, j) for j in range(len(history.design.fed))]
        observed = None if likelihood is None else FamilyValues(likelihood, history.schema, history.seen)
        loadings = System(history.design.layout, (), np.zeros(0))
        for particle in particles:
            assert particle.paths is not None
            eta, values = np.array([predictors(loadings, particle.paths, own) for own in rows]), particle.values()
            if observed is None:
                sd = np.sqrt(GaussianValues(history.design).of_rows(values, history.schema, history.seen))
                parts.append(self._normal(Mixture(eta, sd[None], None, np.ones(1)), self.all))
                continue
            given = observed.at(observed.given(values), eta)
            density = observed.family.log_density(self.y, given)
            with np.errstate(divide="ignore"):
                parts.append(
                    Densities(density, np.log(observed.family.cdf(self.y, given)) if self._floor.any() else density)
                )
        return self._gathered(parts, self.all)

    def beyond_paths(self, found: Reweighted) -> Index:
        """The values that are better served by integrating the states out, if that can be afforded."""
        poor = ~found.reliable | (found.efficiency < EFFICIENT) | (found.efficiency > 1 - 1e-12)
        return np.flatnonzero(poor & (self.history.workload[0] < TOO_DEAR))
