"""Expectation propagation: normal sites that stand in for a family's values, so that the Gaussian engines apply.

    cavity = posterior / site,     new site = (the normal with the moments of cavity x p(y | eta)) / cavity

A site is a normal pseudo-observation of one value's predictors eta (k,).

Each site is revised until the posterior of its predictors has the moments that it would have under the value's own
density. Matching moments, and not the mode, is what keeps sparse counts unbiased. A value with several predictors has
an indefinite curvature, so its site takes the expected information as its precision, and matches only the mean.
Where the log density is a sum over the parameters (`Family.summands`), each part has a site of its own.
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhm.data.pseudo_observations import PseudoObservations
from dhm.data.records import Records
from dhm.design.history import History
from dhm.design.observation.approximated import FamilyValues, Tilted, normal_nodes
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import ModelError
from dhm.inference.mode import CHEAP, Mode, find_mode
from dhm.inference.settings import spread_out
from dhm.inference.target import Target
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Numbers
from dhm.runtime.progress import Progress
from dhm.statespace.dense.weights import Regressors, WeightPosterior
from dhm.statespace.select import engine_for
from dhm.statespace.system.engine import Engine, FilterState
from dhm.statespace.system.equations import PredictionRows
from dhm.statespace.system.observations import ObservationSet

MOST_SWEEPS, MOST_ROUNDS = 200, 80
# The sites have settled when no predictor's mean or sd moves by more than this share of its sd.
SETTLED = 0.005
# Quadrature is not trusted to find moments further than this many sds from the centre of its nodes.
FAR = 3.0
# The most that any hyperparameter's coordinate may move before the sites catch up.
TRUSTED = 2.0
# If two sds of a hyperparameter should move the predictors by this many of their own, theirs are a tenth too small.
MOST_SHIFT = 1.0


class Natural(NamedTuple):
    """Sites as exp(h' eta - eta' precision eta / 2)."""

    precision: Array  # (n, k, k)
    h: Array  # (n, k)


def _times(A: Array, v: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", A, v))


def _root(C: Array) -> Array:
    return np.sqrt(C) if C.shape[1] == 1 else np.linalg.cholesky(C)


def inverses(A: Array) -> Array:
    """Of a stack of small matrices."""
    return 1 / A if A.shape[1] == 1 else np.linalg.inv(A)


def covariance_mixes(k: int) -> Array:
    """Sums of k predictors whose variances give their covariance: each one, then each pair."""
    each = np.eye(k)
    return np.vstack([each, *(each[i] + each[j] for i, j in zip(*np.tril_indices(k, -1), strict=True))])


def covariance_roots(variance: Array, k: int, floor: Numbers = 0.0) -> Array:
    """Roots (..., k, k), from the variances (..., sums) of `covariance_mixes`."""
    own, (i, j) = np.maximum(variance[..., :k], 0.0), np.tril_indices(k, -1)
    sd = np.sqrt(own + floor)
    if k == 1:
        return np.asarray(sd[..., None])
    correlation = np.zeros((*own.shape, k)) + np.eye(k)
    correlation[..., i, j] = (variance[..., k:] - own[..., i] - own[..., j]) / (2 * sd[..., i] * sd[..., j] + 1e-300)
    try:
        return np.asarray(sd[..., None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(k)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return np.asarray(sd[..., None] * vectors * np.sqrt(np.clip(values, 1e-9, k))[..., None, :])


def _information(observed: FamilyValues, given: Any, mean: Array) -> Array:
    """The expected information of each value, at these predictors. One whose density is flat in them has none."""
    z, log_weights = normal_nodes(1, 12)
    at = observed.at(given, mean.T)
    scores = np.array(observed.family.score(observed.family.quantile(special.ndtr(z), at), at, list(observed.fed)))
    information = np.einsum("isn,jsn,s->nij", scores, scores, np.exp(log_weights), optimize=True)
    silent = ~np.any(observed.family.score(observed.y, at, list(observed.fed)), axis=0)
    return np.where(silent[:, None, None], 0.0, information)


def _newton(observed: FamilyValues, sites: PseudoObservations, rough: Array, values: Settled) -> tuple[Array, Array]:
    """Slopes and precisions (values, 1) at the mean of one predictor, for sites that are far from rest."""
    (alone, sd), mean = rough, sites.mean
    given, step = observed.given(values), 1e-2 * np.minimum(sites.root[:, 0], sd)
    below, slope, above = (
        observed.family.score(observed.y, observed.at(given, (mean + j * step).T), list(observed.fed))[0][:, None]
        for j in (-1, 0, 1)
    )
    # Where the density is flat or convex, the secant stops a site from aiming past what its value suggests.
    secant = np.abs(slope) / np.maximum(np.abs(alone - mean), 1e-3 * sd)
    precision = np.maximum((below - above) / (2 * step), np.where(slope * (alone - mean) > 0, secant, 0.0))
    # Beyond the support is a cliff. A site that outweighs all others does as well, and cannot overflow.
    share = 1 / np.maximum(np.maximum(precision * sd**2, np.abs(slope) * sd) / 1e8, 1.0)
    return slope * share, precision * share


def _matched(observed: FamilyValues, sites: PseudoObservations, old: Natural, rough: Array, values: Settled) -> Natural:
    """The sites of one summand, revised."""
    (precision, h), k = old, len(observed.fed)
    tilted = Tilted(observed, sites)
    weights, whiten = tilted.weights(values), inverses(sites.root)
    shift = weights.T @ tilted.z
    mean = sites.mean + _times(sites.root, shift)
    slope = _times(whiten.swapaxes(1, 2), shift) + h - _times(precision, mean)
    if k == 1:
        variance = np.maximum(weights.T @ tilted.z**2 - shift**2, 0.05)
        precision = precision + (1 / variance[:, :, None] - 1) * whiten**2
        if (far := ~(np.abs(shift[:, 0]) < FAR)).any():
            mean[far], slope[far], precision[far, 0] = (
                part[far] for part in (sites.mean, *_newton(observed, sites, rough, values))
            )
        # The floor keeps a site's centre within reach, without outweighing the curvature of a steep density.
        least = 1e-3 * np.minimum(slope**2, np.abs(slope) / rough[1]) + 1e-10 / rough[1] ** 2
        precision = np.maximum(precision, least[:, :, None])
    else:
        precision = _information(observed, observed.given(values), mean)
        precision += 1e-3 * slope[:, :, None] * slope[:, None] + 1e-6 * np.eye(k) * precision
        precision += 1e-10 * np.eye(k) / rough[1][:, None] ** 2
    return Natural(precision, _times(precision, mean) + slope)


class ExpectationPropagation:
    """The sites of some records, which follow the state before period `begin`."""

    def __init__(self, space: ParameterSpace, history: History, records: Records, begin: int, values: Settled) -> None:
        assert space.likelihood is not None
        self.space, self.history, self.all = space, history, records
        self.records, self.begin, design = records.with_response(), begin, history.design
        self.observed = observed = FamilyValues(space.likelihood, history.schema, self.records)
        self.k, n, self.step = len(observed.fed), observed.y.size, 1.0
        mixes = covariance_mixes(self.k)
        mix = np.zeros((n, len(mixes), design.width, self.k))
        mix[np.arange(n), :, observed.response] = mixes
        rows = design.rows(history.schema, self.records, history.first)._replace(y=np.full(self.records.size, np.nan))
        rows = design.mixed(rows, observed.row.repeat(len(mixes)), mix.reshape(n * len(mixes), design.width * self.k))
        self.rough, self._rows = self._rough(), rows
        self._usual = np.minimum(self.rough[1], np.median(self.rough[1], axis=0) if n else 1.0)
        asked = PredictionRows(rows, np.arange(rows.t.size, dtype=np.int32), rows.t.size)
        self._asking = history.observations(self.records, begin, history.periods).asking(asked, history.n_units, begin)
        old, fresh = observed.sites, observed.sites.dispersion == 0
        turned = old.M.swapaxes(1, 2) / space.likelihood.variances(values)[observed.response, None, None]
        self.natural = Natural(turned @ old.M, _times(turned, old.y))
        self.natural.precision[fresh] = (np.eye(self.k) / self.rough[1][:, None] ** 2)[fresh]
        self.natural.h[fresh] = (self.rough[0] / self.rough[1] ** 2)[fresh]
        self.sites, self.values = old, values

    def _rough(self) -> Array:
        """(2, values, k): what each value alone suggests, and how far off that may be."""
        observed, known = self.observed, self.history.schema.known_each
        both, found = (
            Records.joined([self.records, observed.likelihood.reference]),
            np.ones((2, observed.y.size, self.k)),
        )
        for j, y in enumerate(self.history.schema.spec.transform.forward(both.columns.T)):
            if count := np.count_nonzero(own := observed.response == j):
                seen = ~np.isnan(y)
                guess = observed.family.guess(y[seen], {name: x[seen, j] for name, x in known(both).items()})
                found[:, own] = np.stack([[part[:count] for part in guess[name][:2]] for name in observed.fed], axis=2)  # type: ignore[index]
        return found

    def _with(self, sites: PseudoObservations) -> Records:
        packed = np.zeros_like(self.records.sites)
        packed[self.observed.row, self.observed.response] = sites.packed()
        return self.records._replace(sites=packed)

    def result(self) -> Records:
        """All the records, with their sites."""
        packed = np.zeros_like(self.all.sites)
        packed[self.all.present & self.all.answerable] = self._with(self.sites).sites
        return self.all._replace(sites=packed)

    def obs(self) -> ObservationSet:
        """Of the sites."""
        return self.history.observations(self._with(self.sites), self.begin, self.history.periods)

    def _marginals(self, natural: Natural, engine: Engine, state: FilterState) -> PseudoObservations:
        V = engine.system.V[self.observed.response]
        M = _root(natural.precision * V[:, None, None]).swapaxes(1, 2)
        sites = PseudoObservations(_times(inverses(M.swapaxes(1, 2)), natural.h) * V[:, None], M, natural.h, M, V)
        obs = self.history.observations(self._with(sites), self.begin, self.history.periods)
        if regressors := Regressors.if_cheaper(engine.system, obs):
            mean, variance = WeightPosterior(regressors, engine.system).moments(self._rows)
        else:
            mean, variance, _ = engine.signal_moments(state, self._asking.restated(obs.rows.y, obs.rows.x), "smoothed")
        shape = (V.size, self.k * (self.k + 1) // 2)
        floor = 1e-8 / (self._usual**-2 + natural.precision.diagonal(axis1=1, axis2=2))
        root = covariance_roots(variance.reshape(shape), self.k, floor)
        return sites._replace(mean=mean.reshape(shape)[:, : self.k], root=root)

    def _revised(self, values: Settled) -> Natural:
        found = Natural(*map(np.zeros_like, self.natural))
        for at, part in self.observed.summands():
            block = np.s_[:, np.array(at)[:, None], np.array(at)]
            old, sites = Natural(self.natural.precision[block], self.natural.h[:, at]), self.sites.of_predictors(at)
            found.precision[block], found.h[:, at] = _matched(part, sites, old, self.rough[:, :, at], values)
        return found

    def _fit(self, sites: PseudoObservations, values: Settled) -> float:
        observed = self.observed
        return float(observed.family.relaxed(observed.y, observed.at(observed.given(values), sites.mean.T)).sum())

    def _prior_gain(self, natural: Natural, sites: PseudoObservations) -> float:
        """The rise in the log prior on moving to these means. At a posterior's mean, its slope cancels the sites'."""
        slopes = sum(n.h - _times(n.precision, s.mean) for n, s in ((self.natural, self.sites), (natural, sites)))
        return float(np.sum((self.sites.mean - sites.mean) * slopes)) / 2

    def settle(self, values: Settled, state: FilterState | None = None, sweeps: int = MOST_SWEEPS) -> bool:
        """Revise the sites at these hyperparameters. Returns whether they came to rest."""
        engine, dispersion = engine_for(self.space.system(values, self.history)), self.observed.likelihood.variances
        state = engine.start() if state is None else state
        ratio = (dispersion(self.values) / dispersion(values))[self.observed.response, None]
        self.natural, self.values = Natural(self.natural.precision * ratio[:, None], self.natural.h * ratio), values
        self.sites, last = self._marginals(self.natural, engine, state), None
        for _ in range(sweeps if ratio.size else 0):
            with np.errstate(all="ignore"):
                wanted, floor = self._revised(values), self._fit(self.sites, values)
                # A step that overshoots, as Newton's can, is cut until the posterior is nearly as high as it was.
                for _ in range(30):
                    natural = Natural(*(a + self.step * (b - a) for a, b in zip(self.natural, wanted, strict=True)))
                    sites = self._marginals(natural, engine, state)
                    if self._fit(sites, values) + self._prior_gain(natural, sites) > floor - 20 - ratio.size / 2:
                        break
                    self.step /= 2
                else:
                    self.step = 1.0
                    return False
            old, new = (np.linalg.norm(each.root, axis=2) for each in (self.sites, sites))
            move = np.concatenate([(sites.mean - self.sites.mean) / new, old / new - 1]).ravel() / self.step
            self.natural, self.sites = natural, sites
            if np.abs(move).max() < SETTLED:
                return True
            swinging = last is not None and move @ last < -0.3 * (last @ last)
            self.step, last = max(self.step * 0.6, 0.05) if swinging else min(self.step * 1.25, 1.0), move
        return not ratio.size

    def surprised(self, state: FilterState | None) -> bool:
        """Whether the settled sites moved some predictor from its law under `state` by more than chance explains."""
        if not (n := self.observed.y.size):
            return False
        engine, rows = engine_for(self.space.system(self.values, self.history)), self.obs().rows
        found = engine.signal_moments(state, self._asking.restated(0 * rows.y, 0 * rows.x), "smoothed")
        mean, variance = (part.reshape(n, -1)[:, : self.k] for part in found[:2])
        # The largest of n standard normals is about sqrt(2 log n).
        limit = max(2.0, np.sqrt(2 * np.log(n)) + 1)
        return bool(np.any((self.sites.mean - mean) ** 2 > limit**2 * (variance + 1e-8 * self._usual**2)))


UNSETTLED = 'The normal approximation to the data did not settle, so results may be poor. Use method="mcmc".'


def _nearby(target: Target, x: Array, steps: int | None, before: Mode | None, radius: float) -> Mode:
    """Toward the mode with the sites held, until some coordinate has moved by `radius`.

    Sites that are nearly flat reward a larger variance without end, so the search may run away. It then gains more than
    its first slope promised, and only one step uphill is taken.
    """
    mode = find_mode(target, x, False, steps, before, radius)
    if np.abs(move := mode.point.x - x).max() < radius:
        return mode
    slope = target.with_gradient(x).gradient
    trusted = steps is not None and slope is not None and mode.gained < slope @ move
    return mode if trusted else replace(find_mode(target, x, False, 1), trouble=None, memory=None)


def approximate(
    space: ParameterSpace, history: History, start: Array, show: bool | None
) -> tuple[History, Mode | None, str | None]:
    """Alternate the sites and the hyperparameters' mode. Returns the history with sites, the mode, and any trouble."""
    x, mode, reach, last = start, None, TRUSTED, 0 * start
    propagation = ExpectationPropagation(space, history, history.records, 0, space.values(x))
    with Progress("Matching the family", None, show) as progress:
        try:
            for round_ in range(MOST_ROUNDS if space.size else 0):
                propagation.settle(space.values(x), sweeps=2 if round_ else 10)
                target = Target(space, propagation.obs(), None)
                # Under a concave family there is no second mode to stray into, so a long move need only be cut short.
                # The search also keeps its memory there, and more steps would only overshoot as the sites go stale.
                steps, radius = (3, np.inf) if propagation.observed.family.concave else (8, TRUSTED / 4)
                mode = _nearby(target, x, steps, mode, radius)
                move = mode.point.x - x
                if move @ last < -0.5 * (last @ last):
                    reach = max(np.abs(last).max() / 2, 1e-3)
                else:
                    reach = min(1.5 * reach, TRUSTED)
                last = np.clip(move, -reach, reach)
                x = x + last
                progress.advance()
                if mode.gained < (5e-4 if target.obs.cost < CHEAP else 1e-2):
                    break
            settled = propagation.settle(space.values(x))
        except np.linalg.LinAlgError:
            kind = type(propagation.observed.family).__name__
            raise ModelError(
                f"No normal approximation to the {kind} could be found. Give the terms firmer priors."
            ) from None
    history = history.sited(propagation.result())
    if mode is None:
        return history, None, None if settled else UNSETTLED
    resting, mode = mode.gained < 0.02, _nearby(Target(space, history.obs, None), x, None, mode, TRUSTED)
    return history, replace(mode, trouble=None), mode.trouble or (None if settled and resting else UNSETTLED)


def doubt(history: History, mode: Mode) -> str | None:
    """Whether holding the sites fixed misjudges the posterior, two sds from the mode along any hyperparameter.

    It may misjudge the density there, or miss how the predictors move with one of the family's constants.
    """
    space, covariance = mode.target.space, mode.covariance
    start = ExpectationPropagation(space, history, history.records, 0, space.values(mode.point.x))

    def misjudged(j: int) -> bool:
        x, propagation = mode.point.x + 2 * covariance[j] / np.sqrt(covariance[j, j]), copy(start)
        propagation.settle(space.values(x), sweeps=0)
        held = propagation.sites
        propagation.settle(space.values(x), sweeps=3)
        shift = (propagation.sites.mean - held.mean) / np.linalg.norm(held.root, axis=2)
        error = Target(space, propagation.obs(), None).at(x).log_density - mode.target.at(x).log_density
        return bool(abs(error) > 1 or np.sqrt(np.mean(shift**2)) > MOST_SHIFT)

    found = spread_out(misjudged, range(len(space.owners)), mode.cost)
    name = next((name for name, poor in zip(space.owners, found, strict=True) if poor), None)
    return name and f'The normal approximation misjudges the uncertainty of {name}. Use method="mcmc".'
