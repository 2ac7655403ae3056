"""Linear questions about a fit's predictors, put to one particle at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.statespace.dense.ahead import LatticeForecaster
from dhm.statespace.kalman.noncentered import predictors
from dhm.statespace.kriging import KrigingResidual, NewUnits, split
from dhm.statespace.system.engine import Engine, Estimates, FilterState
from dhm.statespace.system.equations import PredictionRows, Rows
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet

# Questions about new places are answered this many at a time.
PIECE = 8000
# Above this many bytes for a dense state, drawn states are carried forward sparsely.
LARGE_STATE = 4e6
# Smoothing costs about this many likelihoods. It is not worth saving less arithmetic than this.
SMOOTHING, DEAR_STATE = 2, 1e8


class StudentMoments(NamedTuple):
    """Normals or, with degrees of freedom, Student-t's."""

    location: Array
    variance: Array
    df: Any = None


def scaled(
    posterior: Posterior,
    particle: Particle,
    found: Estimates,
    kind: str,
    t: Index,
    j: int = 0,
    classes: Index | None = None,
) -> StudentMoments:
    """The law of response j's quantities in periods t, with any common scale integrated out."""
    mean, variance, prior = found.mean.ravel(), found.variance.ravel(), posterior.scale
    if posterior.drift is not None:
        estimate, freedom = posterior.drift.law(
            kind, t if t.size else np.full(mean.size, posterior.history.periods - 1), classes
        )
        return StudentMoments(mean, variance * estimate, freedom)
    if prior is None:
        return StudentMoments(mean, variance)
    if kind == "smoothed" or found.sums is None:
        n, _, squares = particle.loglik_terms(posterior.history) if posterior.history.periods else LoglikTerms()
        squares = np.atleast_2d(squares)[j, j] if n else 0.0
    else:
        n, _, squares = np.vstack([np.zeros(3), np.cumsum(found.sums, axis=0)])[t + (kind == "filtered")].T
    before = np.atleast_2d(prior.squares)
    df = prior.df + n - len(before) + 1
    return StudentMoments(mean, variance * (before[j, j] + squares) / df, df)


class _Part:
    """Some of the targets, all about one column of the data, and the observations that ask for them."""

    def __init__(self, predictor: "SignalPredictor", rows: Index, column: int | None) -> None:
        self.predictor, self.rows, self.column, self.history = predictor, rows, column, predictor.posterior.history
        self.targets, target = predictor.target[rows], np.arange(rows.size)
        if predictor.count < predictor.target.size:
            self.targets, target = np.unique(self.targets, return_inverse=True)
        self.asked = PredictionRows(predictor.rows.take(rows), target.astype(np.int32), self.targets.size)
        self.t = np.zeros(self.targets.size, int)
        self.classes = np.zeros(self.targets.size, int)
        self.t[target], self.classes[target] = self.asked.rows.t, self.asked.rows.noise
        self.new_units: list[NewUnits] = []
        self.n_units, self.unit = self.history.design.n_units(predictor.schema), self.asked.rows.unit
        if predictor.drawn or (
            any(d.kernel for d in predictor.posterior.space.dynamics)
            and not self.history.design.engine.reaches_new_places
        ):
            self.n_units = self.history.n_units
            places = predictor.posterior.space.located(predictor.schema)
            self.unit, self.new_units = split(self.asked, self.n_units, places, predictor.afresh[rows])

    def _inside(self, asked: PredictionRows) -> PredictionRows:
        x, channels = asked.rows.x.copy() if self.new_units else asked.rows.x, self.history.design.layout.channels
        for new_units in self.new_units:
            x[new_units.rows, channels[new_units.block] : channels[new_units.block + 1]] = 0.0
        return asked._replace(rows=asked.rows._replace(x=x, unit=self.unit))

    @lazy
    def obs(self) -> ObservationSet:
        """Rows that are all in the future need only the last state. Others need the history."""
        history, asked = self.history, self._inside(self.asked)
        end = int(self.t.max(initial=history.periods - 1)) + 1
        if self.t.min(initial=history.periods) >= history.periods:
            blank = asked.rows.take(slice(0))
            return ObservationSet(
                history.design.layout, blank, self.n_units, history.periods, max(end, history.periods + 1), asked
            )
        return self._with_history(asked, end)

    def _with_history(self, asked: PredictionRows | None, end: int) -> ObservationSet:
        history = self.history
        obs = (history.obs if self.predictor.kind == "smoothed" else history.rows).asking(asked, self.n_units, end)
        return obs if self.column is None else obs.restated(obs.rows.y[:, self.column].copy())

    @lazy
    def for_moments(self) -> ObservationSet:
        """Until an update has made the last state, it may be quicker to smooth the past and the future as one."""
        history, obs = self.history, self.obs
        fresh = history.dropped is None and self.predictor.posterior.learned == history.periods
        if obs.begin and fresh and self.predictor.kind == "smoothed" and not self.predictor.drawn:
            budget = history.obs.filter_cost / SMOOTHING
            if max(history.obs.cost, DEAR_STATE) < budget:
                return whole if (whole := self._with_history(obs.asked, obs.end)).cost < budget else obs
        return obs

    def prepared(
        self, particle: Particle, obs: ObservationSet, x: Array | None = None
    ) -> tuple[Engine, FilterState, ObservationSet, list[KrigingResidual]]:
        """A particle's engine, the state to start from, the observations, and what lies outside it."""
        history = self.history
        asked = self.asked if x is None else self.asked._replace(rows=self.asked.rows._replace(x=x[self.rows]))
        engine: Any = particle.engine(self.predictor.timed, history.design.classes(self.predictor.schema), self.column)
        if history.design.engine.reaches_new_places:
            # The mesh reaches new places by itself, and the state is no more than the rows.
            values = particle.values(history.design.classes(self.predictor.schema))
            engine = particle.space.engine(values, replace(history, schema=self.predictor.schema))
            state = engine.start()._replace(rows=history.obs.rows if obs.begin and history.periods else None)
        elif (
            particle.paths is not None and history.design.engine.couples_units and history.obs.state_bytes > LARGE_STATE
        ):
            engine, state = LatticeForecaster(engine.system), [states[-1] for states in particle.paths]
        else:
            state = particle.state(history) if obs.begin else engine.start()
        residuals = [KrigingResidual(engine.system, new_units, asked) for new_units in self.new_units]
        kriged = tuple(filter(None, (residual.loadings() for residual in residuals)))
        if kriged or x is not None:
            obs = obs.restated(obs.rows.y, asked=self._inside(asked)._replace(kriged=kriged))
        return (
            engine,
            state.column(self.column) if obs.begin and self.column is not None else state,
            obs,
            residuals,
        )

    def read_off(self, particle: Particle) -> tuple[Array, list[KrigingResidual]]:
        """The past of a particle that has drawn its states."""
        assert particle.paths is not None
        system, inside = particle.engine(self.history).system, self._drawn
        total = np.bincount(inside.target, predictors(system, particle.paths, inside.rows), inside.targets)
        residuals = [KrigingResidual(system, new_units, self.asked) for new_units in self.new_units]
        return total + sum(residual.explained(particle.paths[residual.b]) for residual in residuals), residuals

    @lazy
    def _drawn(self) -> PredictionRows:
        return self._inside(self.asked)

    @property
    def past(self) -> bool:
        """Whether it is read off a particle's own paths."""
        return self.predictor.drawn and bool(self.t.max(initial=0) < self.history.periods)


class SignalPredictor:
    """Weighted sums of predictors. Those with one `target` are added, and must share a period and a response.

    `mix` weights the predictors of the rows `at`: each response's, parameter by parameter. Where `afresh` holds, noise
    that is correlated between groups is drawn again, apart from the noise in the data.
    """

    def __init__(
        self,
        posterior: Posterior,
        schema: Schema,
        rows: Rows,
        at: Index,
        mix: Array,
        target: Index,
        kind: str,
        afresh: Index | bool = False,
    ) -> None:
        self.afresh = np.broadcast_to(afresh, at.size)
        self.posterior, self.schema, self.target, self.kind = posterior, schema, target, kind
        self.count, self.drawn = int(target.max(initial=-1)) + 1, posterior.has_paths and kind == "smoothed"
        self._design, self._whole = posterior.history.design, rows.take(at)
        self._separate = len(schema.spec.responses) > self._design.width
        self.column = np.abs(mix).argmax(axis=1) if self._separate else np.zeros(at.size, int)
        self.rows = self._whole._replace(x=self._loadings(mix), y=np.full(at.size, np.nan))

    @lazy
    def timed(self) -> History:
        """The history, with any later instants that the rows bring."""
        history, calendar = self.posterior.history, self.schema.calendar
        return (
            replace(history, schema=replace(history.schema, calendar=calendar))
            if self._design.layout.timed
            else history
        )

    def _loadings(self, mix: Array) -> Array:
        return np.asarray(
            self._whole.x * (mix.sum(axis=1)[:, None] if self._separate else mix[:, self._design.predictors])
        )

    def _parts(self, pieces: Index) -> list[_Part]:
        key = (self.drawn & (self.rows.t < self.posterior.history.periods)) + 2 * pieces
        if self._separate:
            # A question with no weight may be filed under any response, so it goes with its target.
            column = np.zeros(self.count, int)
            np.maximum.at(column, self.target, self.column)
            self.column = column[self.target]
        return [
            _Part(self, np.flatnonzero((key == own) & (self.column == j)), int(j) if self._separate else None)
            for own in np.unique(key)
            for j in np.unique(self.column[key == own])
        ]

    @lazy
    def _pieces(self) -> list[_Part]:
        pieces, n_units = np.zeros(self.target.size, int), self.posterior.history.n_units
        places = [b for b, own in enumerate(self.posterior.space.located(self.schema)) if own is not None]
        if places and self.count == self.target.size and not self._design.engine.reaches_new_places:
            order = np.argsort(self.rows.unit[:, places[0]], kind="stable")
            pieces[order] = np.cumsum(self.rows.unit[order, places[0]] >= n_units[places[0]]) // PIECE
        return self._parts(pieces)

    def moments(self, particle: Particle, noise: Any = 0.0, mix: Array | None = None) -> StudentMoments:
        """Each target's, with this much variance added. A particle may bring its own `mix`."""
        (location, variance, df), x = np.zeros((3, self.count)), None if mix is None else self._loadings(mix)
        for part in self._pieces:
            if part.past:
                mean, residuals = part.read_off(particle)
                found = Estimates(mean, np.zeros(mean.size))
            else:
                engine, state, obs, residuals = part.prepared(particle, part.for_moments, x)
                found = engine.signal_moments(state, obs, self.kind)
            more = sum(residual.variance() for residual in residuals) + (
                noise[part.targets] if np.ndim(noise) else noise
            )
            own = scaled(
                self.posterior,
                particle,
                found._replace(variance=found.variance + more),
                self.kind,
                part.t,
                part.column or 0,
                part.classes,
            )
            location[part.targets], variance[part.targets], df[part.targets] = own.location, own.variance, own.df
        return StudentMoments(location, variance, df if self.posterior.scale or self.posterior.drift else None)

    @lazy
    def _joint(self) -> tuple[_Part, list[_Part]]:
        whole = _Part(self, np.arange(self.target.size), 0 if self._separate else None)
        return whole, self._parts(np.zeros(self.target.size, int)) if self.drawn else [whole]

    def draws(self, particle: Particle, n: int, rng: np.random.Generator) -> tuple[Array, Any]:
        """(targets, n) joint draws; and a root (n, q, q) of the common scale behind each, if it is integrated out."""
        posterior, (whole, parts) = self.posterior, self._joint
        scale = particle.loglik_terms(posterior.history).revise(posterior.scale) if posterior.scale else None
        scale = None if posterior.drift else scale
        roots = None if scale is None else scale.roots(rng, n)
        count = n * (1 if roots is None else roots.shape[1])
        residuals: list[KrigingResidual] = []
        columns = np.zeros((self.count, 1 + count))
        for part in parts:
            if part.past:
                columns[part.targets, 0], residuals = part.read_off(particle)
            else:
                engine, state, obs, residuals = part.prepared(particle, part.obs)
                columns[part.targets] = engine.draw(state, obs, count, rng)
        if len(parts) > 1:
            residuals = [
                KrigingResidual(particle.engine(self.timed).system, each, whole.asked) for each in whole.new_units
            ]
        mean, departures = columns[:, :1], columns[:, 1:]
        for residual in residuals:
            departures[whole.targets] += residual.draw(count, rng)
        if roots is not None and self._separate:
            mean, column = self.moments(particle).location[:, None], np.zeros(self.count, int)
            column[self.target] = self.column
            departures = np.einsum("tnj,ntj->tn", departures.reshape(self.count, n, -1), roots[:, column])
        elif roots is not None:
            departures *= roots[:, 0, 0]
        elif posterior.drift is not None:
            roots = posterior.drift.roots(posterior.history.first, n, rng)  # type: ignore[assignment]
            departures[whole.targets] *= roots(whole.t + posterior.history.first, whole.classes)  # type: ignore[misc]
        departures += mean
        return departures, roots
