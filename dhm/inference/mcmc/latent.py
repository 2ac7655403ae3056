"""The exact sampler for families that are not Gaussian.

The posterior is that of the sites' Gaussian model, times w = (the values' density) / (the sites'). The states are
written as the image of standard normals under a `Frame`. A sweep then has two moves.

1. The normals move by Hamiltonian dynamics. The Gaussian part is a rotation, solved exactly, so only log w is
   discretised. Each step costs one solve on a factorisation that is already made, and works at any number of rows.
2. The hyperparameters move with the normals held. The states follow them, so w changes little.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.mcmc.frames import Frame, Normals, SitedModel
from dhm.inference.proposal import DF, Proposal
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy

LEAP_ACCEPTANCE, MOVE_ACCEPTANCE, MOST_LEAPS, WATCHED = 0.75, 0.3, 50, 6
# A trial of this many sweeps shows how far the hyperparameters can move.
TRIAL_SWEEPS = 40


class LatentState(NamedTuple):
    """One chain."""

    frame: Frame
    normals: Normals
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

    model: SitedModel
    proposal: Proposal | None
    warmup: int = 150

    @property
    def space(self) -> ParameterSpace:
        return self.model.space

    @lazy
    def watching(self) -> Array:
        """Some rows whose predictors are not fixed."""
        free = np.flatnonzero(self.model.obs.rows.x.any(axis=1))
        return np.asarray(free[np.unique(np.linspace(0, free.size - 1, min(free.size, WATCHED)).astype(int))])

    @property
    def moves(self) -> int:
        """Of the hyperparameters, in a sweep."""
        return (self.space.size + 2) // 3

    @property
    def cost(self) -> float:
        rows = self.model.obs.rows.t.size
        return 2e7 + self.moves * self.model.cost + (1e4 if self.model.by_weights else 4e4) * rows

    def need(self, reach: float = 1.0) -> float:
        """About the arithmetic that it takes to converge, where the hyperparameters' moves have this reach."""
        forgetting = MOVE_ACCEPTANCE * (1 - math.sqrt(1 - reach**2)) * self.moves if self.moves else 1.0
        return self.cost * (4 * self.warmup + 800 * max(2.0, 3 / forgetting if reach < 0.95 else 0.0))

    def trial(self, rng: np.random.Generator) -> float:
        """The reach that one short chain settles on."""
        state = self.start(rng)
        for _ in range(TRIAL_SWEEPS if self.moves else 0):
            state = self.sweep(state, rng, True)
        return state.reach

    def start(self, rng: np.random.Generator) -> LatentState:
        x = self.proposal.place(0.7 * rng.standard_normal(self.space.size)) if self.proposal else np.zeros(0)
        # Starting inside the approximation's spread keeps clear of the cliffs that a family's tails may have.
        frame = self.model.frame(x)
        f = frame.image(normals := [0.5 * each for each in frame.normals(rng)])
        return LatentState(frame, normals, f, float(frame.log_weights(f)), 0.3)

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
        fresh = frame.normals(rng)
        position, velocity = state.f - frame.centre, frame.image(fresh, False)
        # The normals are a rotation of the old and the fresh ones, plus the image of these sums of forces.
        pushed, pushing, energy, count = np.zeros(frame.y.size), np.zeros(frame.y.size), 0.0, max(count, 1)
        for i in range(count + 1):
            force = frame.force(frame.centre + position) * (step if 0 < i < count else step / 2)
            kick = frame.covariance_times(force)
            energy += float(force @ (velocity + kick / 2))
            if not abs(energy) < 1e12:
                return state, 0.0
            if i < count:
                velocity, pushing = velocity + kick, pushing + force
                position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
                pushed, pushing = cos * pushed + sin * pushing, cos * pushing - sin * pushed
        f = frame.centre + position
        log_weight = float(frame.log_weights(f))
        chance = _chance(self._gain(state, frame, f, log_weight) - energy)
        if rng.random() >= chance:
            return state, chance
        cos, sin = math.cos(count * step), math.sin(count * step)
        parts = zip(state.normals, fresh, frame.pulled(pushed), strict=True)
        normals = [cos * old + sin * new + more for old, new, more in parts]
        return state._replace(normals=normals, f=f, log_weight=log_weight), chance

    def _gain(self, state: LatentState, frame: Frame, f: Array, log_weight: float) -> float:
        """The rise in log w. A chain that starts outside the support finds its way in by the relaxed density."""
        if state.log_weight > -math.inf:
            return log_weight - state.log_weight
        return float(frame.log_weights(f, True) - state.frame.log_weights(state.f, True))

    def _move(self, state: LatentState, rng: np.random.Generator) -> tuple[LatentState, float]:
        """An autoregressive step that leaves the proposal's own law unchanged."""
        proposal = self.proposal
        assert proposal is not None
        u = proposal.standardise(state.x)
        width = state.reach * math.sqrt((DF + u @ u) / rng.chisquare(DF + u.size))
        x = proposal.place(math.sqrt(1 - state.reach**2) * u + width * rng.standard_normal(u.size))
        try:
            f = (frame := self.model.frame(x)).image(state.normals)
        except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
            return state, 0.0
        log_weight, odds = float(frame.log_weights(f)), -float(np.diff(proposal.log_density(np.array([state.x, x])))[0])
        chance = _chance(frame.log_density - state.frame.log_density + odds + self._gain(state, frame, f, log_weight))
        return (state._replace(frame=frame, f=f, log_weight=log_weight) if rng.random() < chance else state), chance

    def watched(self, state: LatentState) -> Array:
        f = state.f * state.frame.unit
        return np.concatenate([state.x, f[self.watching], [f.sum()]])

    def keep(self, state: LatentState, rng: np.random.Generator) -> list[Array]:
        return state.frame.states(state.normals, state.f)

    def doubt(self, state: LatentState) -> None:
        return None

    def refitted(self, x: Array, states: list[LatentState]) -> "LatentSampler":
        assert self.proposal is not None
        # Draws that have hardly moved would only shrink the proposal, so they count for as little as they are worth.
        worth = float(np.median(np.square(np.diff(x, axis=1)).mean(axis=(0, 1)) / (4 * x.var(axis=(0, 1)) + 1e-300)))
        x = x.reshape(-1, x.shape[2])
        return replace(self, proposal=self.proposal.refitted(x, np.full(len(x), 1 / len(x)), independent=worth))


def _chance(log_ratio: float) -> float:
    return math.exp(min(0.0, log_ratio)) if log_ratio == log_ratio else 0.0
