"""The exact sampler for families that are not Gaussian.

The posterior is that of the sites' Gaussian model, times w = (the values' density) / (the sites'). The states are
written as the simulation smoother's image of standard normals: those behind a draw from the prior, and behind its
noise. A sweep then has two moves.

1. The normals move by Hamiltonian dynamics. The Gaussian part is a rotation, solved exactly, so only log w is
   discretised. Each step costs one solve on a factorisation that is already made, and works at any number of rows.
2. The hyperparameters move with the normals held. The states follow them, so w changes little.

With Q the sites' covariance in units of their dispersion, y the sites and e the noise's normals, the sites' own
predictors are f = y - e - Q^-1 (y - prior draw - e). Their covariance is I - Q^-1.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhm.design.observation.approximated import FamilyValues
from dhm.design.parameter_space import ParameterSpace
from dhm.families.base import Values
from dhm.inference.propagation import inverses
from dhm.inference.proposal import DF, Proposal
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.kalman.noncentered import NonCenteredStates, predictors
from dhm.statespace.select import solver_engine, solver_for
from dhm.statespace.system.observations import ObservationSet

LEAP_ACCEPTANCE, MOVE_ACCEPTANCE, MOST_LEAPS, WATCHED = 0.75, 0.3, 50, 6


class StandardNormals(NamedTuple):
    """The standard normals behind one draw."""

    prior: list[Array]
    noise: Array


class Frame:
    """The sites' model at one value of the hyperparameters. Rows are in units of the dispersion's root."""

    def __init__(self, sampler: "LatentSampler", x: Array) -> None:
        space, obs = sampler.space, sampler.obs
        self.x, self.sampler, values = x, sampler, space.values(x)
        self.system, self.given = space.system(values), sampler.observed.given(values)
        self.solver, self.innovations = (
            solver_for(self.system, obs),
            NonCenteredStates(self.system, obs.n_units, obs.end),
        )
        self.unit = np.sqrt(self.system.V[obs.rows.noise])
        self.y = obs.rows.y / self.unit
        self.log_density = space.log_prior(x) + self.solver.loglik_terms.loglik(None) + float(np.log(self.unit).sum())

    def __reduce__(self) -> tuple[object, ...]:
        return Frame, (self.sampler, self.x)

    def solve(self, values: Array) -> Array:
        return self.unit * self.solver.solve(self.unit * values)

    def score(self, normals: StandardNormals, mean: bool = True) -> Array:
        """Q^-1 (y - prior draw - noise) or, without `mean`, the part that is linear in the normals."""
        drawn = predictors(self.system, self.innovations.states(normals.prior, mean), self.sampler.obs.rows)
        return self.solve(mean * self.y - drawn / self.unit - normals.noise)

    @lazy
    def centre(self) -> Array:
        return self.y - self.score(StandardNormals([np.zeros(shape) for shape in self.innovations.shapes], 0 * self.y))

    def pulled(self, score: Array) -> list[Array]:
        return self.innovations.transposed(self.sampler.obs.rows, score / self.unit)

    def _values(self, f: Array) -> Values:
        inverse = self.sampler.inverse
        eta = (
            inverse[0] * (f * self.unit)
            if len(inverse) == 1
            else np.einsum("ijn,nj->in", inverse, (f * self.unit).reshape(-1, len(inverse)))
        )
        return self.sampler.observed.at(self.given, eta)

    def log_weight(self, f: Array, relaxed: bool = False) -> float:
        family, y = self.sampler.observed.family, self.sampler.observed.y
        total = float((family.relaxed if relaxed else family.log_density)(y, self._values(f)).sum())
        return total + float((self.y - f) @ (self.y - f)) / 2 if total == total else -math.inf

    def force(self, f: Array) -> Array:
        observed, inverse = self.sampler.observed, self.sampler.inverse
        scores = observed.family.score(observed.y, self._values(f), list(observed.fed))
        by_f = inverse[0, 0] * scores[0] if len(inverse) == 1 else np.einsum("ijn,in->nj", inverse, scores).ravel()
        return np.asarray(by_f * self.unit + f - self.y)


class LatentState(NamedTuple):
    """One chain."""

    frame: Frame
    normals: StandardNormals
    f: Array
    log_weight: float
    step: float  # of the Hamiltonian move
    reach: float = 0.5  # of the hyperparameters' move: 1 is an independent jump
    tuned: int = 0

    @property
    def x(self) -> Array:
        return self.frame.x


@dataclass(frozen=True, eq=False)
class LatentSampler:
    """See `PathSampler`."""

    space: ParameterSpace
    obs: ObservationSet
    observed: FamilyValues
    proposal: Proposal | None
    warmup: int = 150
    budget: float = 4e9

    @lazy
    def inverse(self) -> Array:
        """(k, k, values): from the sites' rows to the predictors."""
        return np.ascontiguousarray(inverses(self.observed.sites.M).transpose(1, 2, 0))

    @lazy
    def watching(self) -> Array:
        """Some rows whose predictors are not fixed."""
        free = np.flatnonzero(self.obs.rows.x.any(axis=1))
        return np.asarray(free[np.unique(np.linspace(0, free.size - 1, min(free.size, WATCHED)).astype(int))])

    @property
    def moves(self) -> int:
        """Of the hyperparameters, in a sweep."""
        return (self.space.size + 2) // 3

    @property
    def cost(self) -> float:
        return (
            4e7 + self.moves * (self.obs.priced(solver_engine(self.obs).solver_cost) + 2e7) + 6e4 * self.obs.rows.t.size
        )

    def start(self, rng: np.random.Generator) -> LatentState:
        frame = Frame(
            self, self.proposal.place(0.7 * rng.standard_normal(self.space.size)) if self.proposal else np.zeros(0)
        )
        # Starting inside the approximation's spread keeps clear of the cliffs that a family's tails may have.
        prior, noise = frame.innovations.normals(rng), rng.standard_normal(frame.y.size)
        normals = StandardNormals([0.5 * each for each in prior], 0.5 * noise)
        f = frame.y - normals.noise - frame.score(normals)
        return LatentState(frame, normals, f, frame.log_weight(f), 0.3)

    def sweep(self, state: LatentState, rng: np.random.Generator, tuning: bool) -> LatentState:
        rate = 1.5 * tuning / (state.tuned + 1) ** 0.6
        with np.errstate(all="ignore"):
            state, chance = self._leap(state, rng)
            state = state._replace(step=min(1.6, state.step * math.exp(rate * (chance - LEAP_ACCEPTANCE))))
            # The first sweeps only bring the normals out to their usual size.
            for _ in range(self.moves if state.tuned >= 5 or not tuning else 0):
                state, chance = self._move(state, rng)
                state = state._replace(
                    reach=min(1.0, state.reach * math.exp(rate * (chance - MOVE_ACCEPTANCE) / self.moves**0.5))
                )
        return state._replace(tuned=state.tuned + tuning)

    def _leap(self, state: LatentState, rng: np.random.Generator) -> tuple[LatentState, float]:
        frame, angle = state.frame, rng.uniform(1.2, 2.0)
        count = min(MOST_LEAPS, math.ceil(angle / state.step - rng.random() / 2))
        step = min(angle / max(count, 1), 2 * state.step)
        cos, sin = math.cos(step), math.sin(step)
        fresh = StandardNormals(frame.innovations.normals(rng), rng.standard_normal(frame.y.size))
        position, velocity = state.f - frame.centre, -fresh.noise - frame.score(fresh, False)
        # The normals are a rotation of the old and the fresh ones, plus the image of these sums of forces.
        pushed, pushing, energy, count = np.zeros(frame.y.size), np.zeros(frame.y.size), 0.0, max(count, 1)
        for i in range(count + 1):
            force = frame.force(frame.centre + position) * (step if 0 < i < count else step / 2)
            kick = force - frame.solve(force)
            energy += float(force @ (velocity + kick / 2))
            if not abs(energy) < 1e12:
                return state, 0.0
            if i < count:
                velocity, pushing = velocity + kick, pushing + force
                position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
                pushed, pushing = cos * pushed + sin * pushing, cos * pushing - sin * pushed
        f = frame.centre + position
        log_weight = frame.log_weight(f)
        chance = _chance(self._gain(state, frame, f, log_weight) - energy)
        if rng.random() >= chance:
            return state, chance
        cos, sin, score = math.cos(count * step), math.sin(count * step), frame.solve(pushed)
        parts = zip(state.normals.prior, fresh.prior, frame.pulled(score), strict=True)
        prior = [cos * old + sin * new + more for old, new, more in parts]
        normals = StandardNormals(prior, cos * state.normals.noise + sin * fresh.noise + score - pushed)
        return state._replace(normals=normals, f=f, log_weight=log_weight), chance

    def _gain(self, state: LatentState, frame: Frame, f: Array, log_weight: float) -> float:
        """The rise in log w. A chain that starts outside the support finds its way in by the relaxed density."""
        if state.log_weight > -math.inf:
            return log_weight - state.log_weight
        return frame.log_weight(f, True) - state.frame.log_weight(state.f, True)

    def _move(self, state: LatentState, rng: np.random.Generator) -> tuple[LatentState, float]:
        """An autoregressive step that leaves the proposal's own law unchanged."""
        proposal = self.proposal
        assert proposal is not None
        u = proposal.standardise(state.x)
        width = state.reach * math.sqrt((DF + u @ u) / rng.chisquare(DF + u.size))
        x = proposal.place(math.sqrt(1 - state.reach**2) * u + width * rng.standard_normal(u.size))
        try:
            frame = Frame(self, x)
            f = frame.y - state.normals.noise - frame.score(state.normals)
        except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
            return state, 0.0
        log_weight, odds = frame.log_weight(f), float(proposal.log_density(state.x) - proposal.log_density(x))
        chance = _chance(frame.log_density - state.frame.log_density + odds + self._gain(state, frame, f, log_weight))
        return (state._replace(frame=frame, f=f, log_weight=log_weight) if rng.random() < chance else state), chance

    def watched(self, state: LatentState) -> Array:
        f = state.f * state.frame.unit
        return np.concatenate([state.x, f[self.watching], [f.sum()]])

    def keep(self, state: LatentState, rng: np.random.Generator) -> list[Array]:
        frame = state.frame
        pulled = frame.pulled(frame.y - state.normals.noise - state.f)
        return frame.innovations.states([a + b for a, b in zip(state.normals.prior, pulled, strict=True)])

    def refitted(self, x: Array) -> "LatentSampler":
        assert self.proposal is not None
        # Draws that have hardly moved would only shrink the proposal, so they count for as little as they are worth.
        worth = float(np.median(np.square(np.diff(x, axis=1)).mean(axis=(0, 1)) / (4 * x.var(axis=(0, 1)) + 1e-300)))
        x = x.reshape(-1, x.shape[2])
        return replace(self, proposal=self.proposal.refitted(x, np.full(len(x), 1 / len(x)), independent=worth))


def _chance(log_ratio: float) -> float:
    return math.exp(min(0.0, log_ratio)) if log_ratio == log_ratio else 0.0
