"""The joint distribution of some rows, mixed over a posterior's particles. Results run row by row, then by response.

p(rows | y) = sum over particles i of w[i] p(rows | y, theta[i])
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.observation.gaussian import GaussianValues, loading_variances
from dhm.design.observation.several import conditionals
from dhm.families import Multinomial
from dhm.families.base import Values
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.inference.propagation import covariance_mixes, covariance_roots
from dhm.inference.sample import systematic
from dhm.inference.settings import Settings
from dhm.parameters import Settled
from dhm.predict.cascade import Cascade, with_every_series
from dhm.predict.feedback import Feedback, with_ancestors
from dhm.predict.imputation import observed_beside, totals_of
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.signals import SignalPredictor, StudentMoments
from dhm.predict.states import mixed
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import serial_blas
from dhm.runtime.pickling import Pickled
from dhm.statespace.system.equations import Rows
from dhm.transforms import IDENTITY

# Draws are made in batches of at most this many numbers.
BATCH = 2e7


class Parameters(NamedTuple):
    """A family's parameters for each value, given each particle."""

    mean: Array  # (particles, values, k)
    root: Array  # (particles, values, k, k)
    constants: dict[str, Array]  # (particles, values or 1)
    known: dict[str, Array]
    weights: Array


@dataclass(frozen=True, eq=False)
class Predictive(Pickled):
    """Of each row's values, or of weighted sums of them where those are normal given a particle."""

    posterior: Posterior
    schema: Schema  # the fit's, with any groups that only these rows have
    records: Records
    noise: bool
    kind: str = "smoothed"
    sums: tuple[Index, Array] | None = None  # each value's target and weight
    baseline: Records | None = None  # other covariates for the same rows, whose predictors are taken off
    with_means: bool = False  # whether draws are followed by the means that they were drawn about

    def summed(self, target: Index, weights: Array) -> "Predictive":
        """Of the sums of the values that share a target."""
        return replace(self, sums=(target, weights))

    @property
    def history(self) -> History:
        """The fit's."""
        return self.posterior.history

    @property
    def settings(self) -> Settings:
        """The fit's."""
        return self.posterior.settings

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self.schema.spec.family.discrete

    @property
    def _q(self) -> int:
        return len(self.schema.spec.responses)

    @lazy
    def direct(self) -> Index:
        """Whether each row's law can be had without simulating earlier values."""
        later = self.records.period > self.history.last + 1
        return self.records.answerable & ~(later & self.schema.spec.releases)

    @property
    def normal(self) -> "Predictive | None":
        """Itself, if its values are normal given the hyperparameters."""
        spec = self.schema.spec
        return (
            self if spec.gaussian and spec.transform == IDENTITY and spec.drift is None and self.direct.all() else None
        )

    @property
    def _correlated(self) -> bool:
        """Whether the noise is among the states."""
        return not self.history.design.signal.all()

    def _predictor(
        self, rows: Rows, mixes: Array, sums: tuple[Index, Array] | None = None, records: Records | None = None
    ) -> SignalPredictor:
        """About the same sums of predictors, for each response of each row. Feedback has several for each record."""
        mix = np.tile(np.kron(np.eye(self._q), mixes), (rows.t.size, 1))
        target, weights = sums or (np.arange(len(mix)), np.ones(1))
        at = np.arange(rows.t.size).repeat(self._q * len(mixes))
        rows = rows if self.noise or records else rows._replace(x=rows.x * self.history.design.signal)
        afresh = (
            self._afresh(records or self.records, rows.t) if self._correlated and self.kind == "smoothed" else False
        )
        return SignalPredictor(self.posterior, self.schema, rows, at, mix * weights[:, None], target, self.kind, afresh)

    def _afresh(self, records: Records, t: Index) -> Index:
        """The past values whose noise is not that of the data: all but those missing from a fitted row."""
        history = self.history
        afresh = np.repeat(t[:, None] < history.periods, self._q, axis=1)
        if (beside := observed_beside(history, records)) is not None:
            imputed = np.isnan(beside) & ~np.isnan(beside).all(axis=1, keepdims=True)
            afresh &= ~imputed.repeat(t.size // records.size, axis=0)
        return afresh.ravel()

    @lazy
    def _rows(self) -> Rows:
        rows = partial(self.history.design.rows, self.schema, first=self.history.first)
        found = rows(self.records)
        return found if self.baseline is None else found._replace(x=found.x - rows(self.baseline).x)

    @lazy
    def _predictors(self) -> SignalPredictor:
        return self._predictor(self._rows, np.eye(len(self.schema.spec.fed)), self.sums)

    def across_responses(self, mixes: Array) -> SignalPredictor:
        """About the same sums, (sums, responses), of each row's predictors, for a family with one parameter."""
        at, mix = np.arange(self.records.size).repeat(len(mixes)), np.tile(mixes, (self.records.size, 1))
        return SignalPredictor(self.posterior, self.schema, self._rows, at, mix, np.arange(at.size), self.kind, False)

    def _beside(self, records: Records) -> Array | None:
        if isinstance(self.schema.spec.family, Multinomial):
            return totals_of(self.history, self.schema, records)
        imputes = self.noise and self.kind == "smoothed" and not self._correlated
        return observed_beside(self.history, records) if imputes else None

    def _values(self, particle: Particle) -> Settled:
        return particle.values(self.history.design.classes(self.schema))

    def _variances(self, values: Settled) -> Array:
        """Of each row's noise, for a Gaussian family. The doubt about any loadings is there even without noise."""
        if self.noise:
            return GaussianValues(self.history.design).of_rows(values, self.schema, self.records)
        return loading_variances(self.schema, self.records) * (self.baseline is None)

    def _added(self, values: Array, power: int) -> Array:
        return (
            values.ravel() if self.sums is None else np.bincount(self.sums[0], values.ravel() * self.sums[1] ** power)
        )

    @serial_blas()
    def mixture(self) -> Mixture:
        """Each target's marginal distribution on the model's scale, for a Gaussian family."""
        predictor, beside, q = self._predictors, self._beside(self.records), self._q

        def moments(particle: Particle) -> StudentMoments:
            V = self._variances(values := self._values(particle))
            covariance = values["scale"] if particle.space.design.stacked else np.eye(q)
            variance = V[:, None] * covariance.diagonal()
            if beside is None:
                return predictor.moments(particle, self._added(variance, 2))
            mix, offset = np.empty((len(beside), q, q)), np.zeros(beside.shape)
            for at, B, left in conditionals(covariance, beside):
                mix[at], offset[at] = np.eye(q) - B, np.nan_to_num(beside[at]) @ B.T
                variance[at] = V[at, None] * left.diagonal()
            mix = mix.reshape(-1, q) * (1.0 if self.sums is None else self.sums[1][:, None])
            found = predictor.moments(particle, self._added(variance, 2), mix)
            return found._replace(location=found.location + self._added(offset, 1))

        return mixed(self.posterior, predictor.count, self.kind, moments)[0]

    @serial_blas()
    def parameters(self) -> Parameters:
        """For any other family."""
        likelihood, k, n = self.posterior.space.likelihood, len(self.schema.spec.fed), self.records.size
        assert likelihood is not None
        predictor = self._predictor(self._rows, covariance_mixes(k))
        mixture, particles = mixed(self.posterior, predictor.count, self.kind, predictor.moments)
        shape, linked = (
            (len(particles), n * self._q, k * (k + 1) // 2),
            [likelihood.linked(m.values()) for m in particles],
        )
        constants = {name: np.tile([own[name] for own in linked], n if self._q > 1 else 1) for name in linked[0]}
        known = {name: values.ravel() for name, values in self.schema.known_each(self.records).items()}
        root = covariance_roots(mixture.scale.reshape(shape) ** 2, k)
        return Parameters(mixture.location.reshape(shape)[:, :, :k], root, constants, known, mixture.weights)

    @lazy
    def _draw(self) -> tuple[int, Callable[[Particle, int, np.random.Generator], Array]]:
        """How many numbers a draw takes, and the function that makes some."""
        history, records, width = self.history, self.records, self._q * len(self.schema.spec.fed)
        feedback: Any = None
        if self.schema.spec.releases and not self.direct.all():
            records = with_every_series(history, self.schema, records)
            feedback = Cascade(history, self.schema, records, history.periods)
        elif not records.answerable.all():
            records = with_ancestors(history, self.schema, records)
            feedback = Feedback(history.design, self.schema, records, history.first)
        predictor = (
            self._predictors
            if feedback is None
            else self._predictor(feedback.rows, np.eye(width // self._q), None, records)
        )
        beside = self._beside(records)

        def draw(particle: Particle, n: int, rng: np.random.Generator) -> Array:
            (eta, roots), values = predictor.draws(particle, n, rng), self._values(particle)
            if self.sums is not None:
                sd = np.sqrt(self._added(self._variances(values), 2))[:, None] * (
                    1.0 if roots is None else roots[:, 0, 0]
                )
                return np.asarray(eta + sd * rng.standard_normal(eta.shape))
            if self.schema.spec.factors and not self.noise and feedback is None:
                eta += np.sqrt(self._variances(values))[:, None] * rng.standard_normal(eta.shape)
            scatter = particle.space.observation.scatter(values, self.schema, records, beside)
            if feedback is not None:
                system = particle.engine(history).system
                eta, y = feedback.run(
                    system, eta.reshape(-1, width, n), lambda at, own: scatter.draw(at, own, roots, rng)
                )
            elif self.noise:
                y = scatter.draw(slice(None), eta.reshape(records.size, width, n), roots, rng)
            y = y if self.noise else scatter.mean(slice(None), eta.reshape(records.size, width, n))
            found = [y, scatter.mean(slice(None), eta.reshape(records.size, width, n))] if self.with_means else [y]
            found = [own[: self.records.size].reshape(-1, n) for own in found]
            return np.concatenate(found) if self.with_means else found[0]

        return predictor.count * self._q, draw

    def draws(self, n: int, rng: np.random.Generator, finish: Callable[[Array], Array]) -> Iterator[Array]:
        """Batches (values, some draws) on the data's scale, passed through `finish`. Their order is not random."""
        return self._in_batches(*self._draw, n, rng, finish)

    def parameter_draws(self, n: int, rng: np.random.Generator, function: Callable[[Values], Array]) -> Array:
        """(results, n), from a function of the family's parameters (values, some draws), drawn jointly."""
        likelihood, fed, size = self.posterior.space.likelihood, self.schema.spec.fed, self.records.size
        assert likelihood is not None
        known = {name: own.reshape(-1, 1) for name, own in self.schema.known_each(self.records).items()}

        def draw(particle: Particle, count: int, rng: np.random.Generator) -> Array:
            eta = self._predictors.draws(particle, count, rng)[0].reshape(size * self._q, len(fed), count)
            constants = {
                name: np.tile(own, size)[:, None] for name, own in likelihood.linked(particle.values()).items()
            }
            return function(constants | known | dict(zip(fed, eta.swapaxes(0, 1), strict=True)))

        batches = self._in_batches(self._predictors.count * self._q, draw, n, rng, np.asarray)
        return np.hstack(list(batches))[:, rng.permutation(n)]

    def _in_batches(
        self,
        size: int,
        draw: Callable[[Particle, int, np.random.Generator], Array],
        n: int,
        rng: np.random.Generator,
        finish: Callable[[Array], Array],
    ) -> Iterator[Array]:
        posterior, history = self.posterior, self.history
        particles, weights = posterior.subsample("smoothed")
        shares, layout = (
            np.bincount(systematic(weights, n, rng.random()), minlength=len(particles)),
            history.design.layout,
        )
        size += history.design.n_units(self.schema)[0] * layout.F[0].shape[1] + int(self._rows.t.max(initial=0))
        if layout.engine.couples_units and self._rows.t.min(initial=history.periods) < history.periods:
            size += history.obs.rows.t.size * self._q
        most = max(16, int(BATCH / size))
        batches = [
            (particle, min(most, share - done))
            for particle, share in zip(particles, shares, strict=True)
            for done in range(0, share, most)
        ]

        def work(task: tuple[tuple[Particle, int], np.random.Generator]) -> Any:
            return finish(draw(*task[0], task[1]))

        with serial_blas():
            yield from posterior.each(list(zip(batches, rng.spawn(len(batches)), strict=True)), work, "Drawing")
