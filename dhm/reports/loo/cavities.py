"""Each value's law given all the others, at one value of the hyperparameters. Values run row by row, then by response.

With K the inverse covariance of normal values and e their departures from the prior mean, value i has the error
(K e)[i] / K[i, i] and the variance 1 / K[i, i]. If its predictor has the smoothed moments m and v, and its noise V,

    (K e)[i] = (y[i] - m) / V,     K[i, i] = (V - v) / V^2

Under any other family, the same step takes a value's site out of its predictors' posterior, which leaves the cavity.
"""

from copy import copy

import numpy as np

from dhm.design.history import History
from dhm.design.observation.approximated import FamilyValues
from dhm.design.observation.gaussian import GaussianValues
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.inference.propagation import ExpectationPropagation
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.mixture import Mixture
from dhm.runtime.jit import Array, Index
from dhm.statespace.kalman.noncentered import NonCenteredStates, predictors
from dhm.statespace.select import solver_engine
from dhm.statespace.system.equations import PredictionRows, Rows, System
from dhm.statespace.system.observations import ObservationSet

# V - v loses its digits where it is under this share of V, or where V is under the second share of the data's variance.
CANCELLED, NOISELESS = 1e-6, 1e-10
# Sites are revised this many times at each value of the hyperparameters, starting from the fit's own.
SWEEPS = 3
SMALL_MOVE = 0.5  # in sds


def departures(system: System, obs: ObservationSet) -> Array:
    """Of the rows from their prior mean."""
    plain = system._replace(blocks=tuple(block._replace(between=None) for block in system.blocks))
    states = NonCenteredStates(plain, obs.n_units, obs.end)
    return obs.rows.y - predictors(system, states.states([np.zeros(shape) for shape in states.shapes]), obs.rows)


def predictor_rows(history: History, parameter: int = 0) -> Rows:
    """For each value, the row that loads on one of its predictors."""
    design, (row, response) = history.design, np.nonzero(~np.isnan(history.seen.columns))
    rows = design.rows(history.schema, history.seen, history.first)._replace(y=np.full(history.seen.size, np.nan))
    k = len(design.fed)
    return design.mixed(rows, row, np.eye(design.width * k)[response * design.stacked * k + parameter])


def asking_about(obs: ObservationSet, rows: Rows) -> ObservationSet:
    """The observations, with each of some rows as a question."""
    count = rows.t.size
    asked = PredictionRows(rows._replace(y=np.full(count, np.nan)), np.arange(count, dtype=np.int32), count)
    return obs.asking(asked, obs.n_units, obs.end)


def just_below(y: Array) -> Array:
    """Where a distribution function has not yet jumped."""
    return np.asarray(y - 1e-12 * np.abs(y) - 1e-290)


def atoms(posterior: Posterior) -> Index:
    """Whether the family gives each value a probability, as it does a count, and not a density."""
    history, likelihood = posterior.history, posterior.space.likelihood
    if likelihood is None or likelihood.family.discrete:
        return np.full(np.count_nonzero(~np.isnan(history.seen.y)), likelihood is not None)
    observed = FamilyValues(likelihood, history.schema, history.seen)
    family, y, at = (
        observed.family,
        observed.y,
        observed.at(observed.given(posterior.modal.values()), observed.sites.mean.T),
    )
    with np.errstate(all="ignore"):
        lower, upper = (family.cdf(y, at, above) - family.cdf(just_below(y), at, above) for above in (False, True))
        jump = np.where(family.cdf(y, at) < 0.5, lower, -upper)
        return np.asarray((jump > 0) & (np.abs(np.log(jump) - family.log_density(y, at)) < 0.01))


class NormalCavities:
    """For a Gaussian family. A value's law is given the other responses of its own row too."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.history = posterior, posterior.history
        history, seen = self.history, self.history.seen
        self.columns = history.schema.spec.transform.forward(seen.columns)
        self.row, self.response = np.nonzero(~np.isnan(self.columns))
        self.y = self.columns[self.row, self.response]
        self._least = NOISELESS * np.nanvar(self.columns, axis=0) if self.y.size else np.zeros(1)
        self._rows = history.design.rows(history.schema, seen, history.first)
        self._asking = asking_about(history.obs, self._rows.take(self.row) if history.design.stacked else self._rows)

    def law(self, particle: Particle, scale: Array | None = None) -> Mixture:
        """On the model's scale. Any common scale is integrated out, unless its value is given."""
        history = self.history
        V = GaussianValues(history.design).of_rows(particle.values(history.classes), history.schema, history.seen)
        with np.errstate(divide="ignore", invalid="ignore"):
            score, precision = (self._stacked if self.history.design.stacked else self._separate)(particle, V)
        error, variance, df = score / precision, 1 / precision, None
        if scale is not None:
            error, variance = _given_the_rest(error, variance, np.linalg.inv(np.atleast_2d(scale))[None])
        elif (prior := self.posterior.scale) is not None:
            terms = particle.loglik_terms(self.history)
            own = error[:, :, None] * score[:, None, :]
            inverse, df = np.linalg.inv(np.atleast_2d(prior.squares + terms.squares) - own), prior.df + terms.n - 1
            # The row's other responses still teach the scale.
            whole = np.einsum("ni,nij,nj->n", error, inverse, error)[:, None]
            error, unit = _given_the_rest(error, np.ones(1), inverse)
            variance = (unit * (variance + whole) - error**2) / df
        location, sd = self.y - error.ravel(), np.sqrt(variance.ravel())
        return Mixture(location[None], sd[None], None if df is None else np.full(sd.size, df), np.ones(1))

    def _separate(self, particle: Particle, V: Array) -> tuple[Array, Array]:
        """K e and the diagonal of K, (rows, responses), for responses that share K."""
        (score, precision), several = np.empty((2, *self.columns.shape)), self.columns.shape[1] > 1
        for j, y in enumerate(self.columns.T):
            engine = particle.engine(self.history, column=j if several else None)
            # With several responses, variances are relative to the scale.
            hard = (NOISELESS if self.posterior.scale else self._least[j]) >= V
            if not hard.all():
                obs = self._asking.restated(y.copy()) if several else self._asking
                mean, variance, _ = engine.signal_moments(engine.start(), obs, "smoothed")
                score[:, j], precision[:, j] = (y - mean) / V, (V - variance) / V**2
                hard |= ~(precision[:, j] * V > CANCELLED)
            if hard.any():
                found = self._solved(engine.system, self._rows._replace(y=y.copy()), V)
                score[hard, j], precision[hard, j] = (part[hard] for part in found)
        return score, precision

    def _stacked(self, particle: Particle, V: Array) -> tuple[Array, Array]:
        """The same, (values,), where each response has its own states and a row's noise is V Sigma."""
        history, covariance, V = self.history, particle.values(self.history.classes)["scale"], V[self.row]
        seen, engine = ~np.isnan(self.columns), particle.engine(history)
        both = seen[:, :, None] & seen[:, None]
        mix = (np.linalg.inv(np.where(both, covariance, np.eye(len(covariance)))) * both)[self.row, self.response]
        own, noise = mix[np.arange(V.size), self.response], V * covariance.diagonal()[self.response]
        (score, precision), hard = np.empty((2, V.size)), noise <= self._least[self.response]
        if not hard.all():
            obs = asking_about(history.obs, history.design.mixed(self._rows, self.row, mix))
            mean, variance, _ = engine.signal_moments(engine.start(), obs, "smoothed")
            score = ((mix * np.nan_to_num(self.columns[self.row])).sum(axis=1) - mean) / V
            precision = (own * V - variance) / V**2
            hard |= ~(precision * V > CANCELLED * own)
        if hard.any():
            # The noise is negligible there, and so is its correlation.
            found = self._solved(engine.system, predictor_rows(history)._replace(y=self.y), noise)
            score[hard], precision[hard] = (part[hard] for part in found)
        return score, precision

    def _solved(self, system: System, rows: Rows, V: Array) -> tuple[Array, Array]:
        """With no division by V. The log-likelihood's slope by one row's own V is ((K e)[i]^2 - K[i, i]) / 2."""
        rows = rows._replace(noise=np.arange(V.size, dtype=np.int32))
        obs = ObservationSet(system.layout, rows, self.history.n_units, 0, self.history.periods)
        engine = solver_engine(obs)(system._replace(V=np.array(V)))
        score = engine.solver(obs).solve(e := departures(system, obs))
        # At the prior mean K e is zero, so nothing cancels.
        return score, -2 * engine.gradient(obs.restated(rows.y - e), None)[1].V


def _given_the_rest(error: Array, variance: Array, inverse: Array) -> tuple[Array, Array]:
    """Each response's error and variance given the others', if a row's errors have the precision inverse / variance."""
    diagonal = inverse.diagonal(axis1=1, axis2=2)
    return (inverse @ error[:, :, None])[:, :, 0] / diagonal, variance / diagonal


class SiteCavities:
    """For any other family."""

    def __init__(self, posterior: Posterior) -> None:
        history, self.seed = posterior.history, posterior.settings.seed
        self._propagation = ExpectationPropagation(
            posterior.space, history, history.records, 0, posterior.modal.values()
        )
        self.observed = self._propagation.observed
        self.y = self.observed.y

    def predictors(self, particle: Particle) -> tuple[Array, Array]:
        """Each cavity's mean (values, k), and a root (values, k, k) of its covariance."""
        propagation = copy(self._propagation)
        propagation.settle(particle.values(), sweeps=SWEEPS)
        z, M, mean, root, V = propagation.sites
        # In the coordinates where the posterior is standard, the cavity's precision is I - B' B.
        B, error = (
            M @ root / np.sqrt(V)[:, None, None],
            (z[:, :, None] - M @ mean[:, :, None]) / np.sqrt(V)[:, None, None],
        )
        taken, axes = np.linalg.eigh(B.swapaxes(1, 2) @ B)
        widened = axes / np.sqrt(np.maximum(1 - taken, 1e-8))[:, None]
        root = root @ widened
        return mean - (root @ (B @ widened).swapaxes(1, 2) @ error)[:, :, 0], root

    def rough(self, particle: Particle) -> Index:
        """Sites of several predictors match only a mean, so a cavity holds only for a small move in scale or shape."""
        mean, root = self.predictors(particle)
        moves = np.abs(mean - self.observed.sites.mean) > SMALL_MOVE * np.linalg.norm(root, axis=2)
        return np.asarray(moves[:, [j for at, _ in self.observed.summands() for j in at[1:]]].any(axis=1))

    def laws(self, particles: list[Particle], cavities: list[tuple[Array, Array]], at: Index) -> Compound:
        """Of some of the values on the model's scale, for each particle in turn."""
        observed, given = self.observed, [self.observed.given(particle.values()) for particle in particles]
        values = {
            name: np.concatenate([np.broadcast_to(own[name], self.y.size)[at] for own in given]) for name in given[0]
        }
        known = {name: values.pop(name) for name in observed.known}
        mean, root = (np.concatenate([part[at] for part in parts])[None] for parts in zip(*cavities, strict=True))
        constants = {name: value[None] for name, value in values.items()}
        return Compound(observed.family, list(observed.fed), mean, root, constants, known, np.ones(1), self.seed)

    def law(self, particle: Particle) -> Compound:
        """Of all the values."""
        return self.laws([particle], [self.predictors(particle)], np.arange(self.y.size))


def cavities_of(posterior: Posterior) -> NormalCavities | SiteCavities:
    """For its family."""
    return (NormalCavities if posterior.space.likelihood is None else SiteCavities)(posterior)
