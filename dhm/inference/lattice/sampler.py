"""A sweep over a lattice model: its dynamics, its path, and then its constants."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.lattice.constants import Constants, Translation
from dhm.inference.lattice.dynamics import DynamicsTarget, Setting
from dhm.inference.mcmc.hyperparameters import ACCEPTANCE, Walker, leap
from dhm.inference.proposal import Proposal
from dhm.runtime.jit import Array

MEAN_MOVES, SEARCHES = 6, 15


class LatticeState(NamedTuple):
    """One chain."""

    x: Array
    constants: Constants
    smoothed: Array  # the VAR's last smoothed mean, from which the next solve starts
    step: float
    reach: float = 1.0
    tuned: int = 0


@dataclass(frozen=True, eq=False)
class LatticeSampler:
    """See `PathSampler`."""

    setting: Setting
    first: LatticeState
    proposal: Proposal  # standardises the Hamiltonian move
    mean_root: Array  # of the random walk in the hyperparameters of the cells' means
    warmup: int = 200
    budget: float = 1e9

    @classmethod
    def of(cls, setting: Setting, x: Array, rng: np.random.Generator) -> "LatticeSampler":
        """Find the posterior by Newton steps in the dynamics, between draws of all else."""
        cells, n = setting.cells, setting.scalars
        constants = Constants(np.zeros(len(cells.X)), np.zeros(cells.grid.size), np.zeros(cells.size))
        state, blank = LatticeState(x.copy(), constants, constants.path, 0.25), np.zeros(setting.index.size)
        state.x[setting.index[n:]] += rng.standard_normal(blank.size - n)
        sampler = cls(
            setting, state, Proposal(blank, blank + 1, blank, np.eye(n)), 0.3 * np.eye(setting.mean_index.size)
        )
        state = sampler._draw_constants(state, rng, True)
        for _ in range(SEARCHES):
            target, state = sampler._draw_path(state, rng)
            state.x[setting.index], covariance = _newton_step(target, state.x[setting.index], n)
            state = sampler._draw_constants(sampler._draw_path(state, rng)[1], rng, True)
        sd = np.sqrt(covariance.diagonal())
        proposal = Proposal(
            state.x[setting.index], np.append(sd, blank[n:] + 0.8), blank, covariance / sd / sd[:, None]
        )
        return replace(sampler, first=state._replace(tuned=0), proposal=proposal)

    @property
    def space(self) -> ParameterSpace:
        return self.setting.space

    @property
    def cost(self) -> float:
        return 2e8 + 3e4 * self.setting.cells.size

    def start(self, rng: np.random.Generator) -> LatticeState:
        x = self.first.x.copy()
        x[self.setting.index[: self.setting.scalars]] = self.proposal.place(
            rng.standard_normal(self.setting.index.size)
        )[: self.setting.scalars]
        return self.first._replace(x=x)

    def sweep(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        state = self._move_dynamics(state, rng, tuning)
        return self._draw_constants(state, rng, tuning)._replace(tuned=state.tuned + tuning)

    def _draw_path(self, state: LatticeState, rng: np.random.Generator) -> tuple[DynamicsTarget, LatticeState]:
        target = DynamicsTarget(self.setting, state.x, *state.constants[:2], state.smoothed)
        path = target.path(target.values, rng)
        return target, state._replace(constants=state.constants._replace(path=path), smoothed=target.smoothed)

    def _move_dynamics(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        """With the VAR integrated out, which is then drawn afresh."""
        setting, x, step = self.setting, state.x.copy(), state.step
        target: Any = DynamicsTarget(setting, x, *state.constants[:2], state.smoothed)
        if setting.index.size:
            target.refresh(rng)
            chain = Walker(target.with_gradient(x[setting.index]), rng, step)
            chance = leap(chain, target, self.proposal, step)
            if np.array_equal(x[setting.index], chain.point.x):
                # A rejected trajectory may have diverged, and would be a ruinous start for the next solve.
                target.smoothed = state.smoothed.copy()
            x[setting.index] = chain.point.x
            step = min(1.0, step * math.exp(tuning * 1.5 * (chance - ACCEPTANCE) / (state.tuned % 80 + 3) ** 0.7))
        path = target.path(setting.space.values(x), rng)
        return state._replace(x=x, constants=state.constants._replace(path=path), smoothed=target.smoothed, step=step)

    def _draw_constants(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        setting, space, x, reach = self.setting, self.setting.space, state.x.copy(), state.reach
        values = space.values(x)
        held = Translation(setting, values, state.constants, False)
        carried = Translation(setting, values, held.draw(held.factorised(values)[1], rng)[0], True)

        def density(x: Array) -> tuple[float, Any]:
            own = {name: (space.parameters[name], x[space.places[name]]) for name in setting.of_mean}
            found, factors = carried.factorised(values | {name: p.value(at) for name, (p, at) in own.items()})
            return found + sum(p.log_density(at) for p, at in own.values()), factors

        current, factors = density(x)
        for _ in range(MEAN_MOVES * bool(setting.of_mean)):
            offer = x.copy()
            offer[setting.mean_index] += reach * self.mean_root @ rng.standard_normal(setting.mean_index.size)
            found = density(offer)
            if accepted := bool(-rng.exponential() < found[0] - current):
                x, (current, factors) = offer, found
            reach *= math.exp(tuning * (accepted - 0.3) / (state.tuned % 80 + 3))
        constants, plane = carried.draw(factors, rng)
        for name, value in plane.items():
            x[space.places[name]] = space.parameters[name].coordinate(value)  # type: ignore[attr-defined]
        return state._replace(x=x, constants=constants, reach=reach)

    def watched(self, state: LatticeState) -> Array:
        return np.concatenate([state.x, state.constants.beta])

    def keep(self, state: LatticeState, rng: np.random.Generator) -> list[Array]:
        setting, cells, (beta, mean, path) = self.setting, self.setting.cells, state.constants
        space, parts = setting.space, setting.parts

        def shaped(flat: Array) -> Array:
            return flat.reshape(-1, cells.width)[:-1, cells.at, None]

        own = {parts.var: shaped(path), parts.mean: mean[None, :, None]}
        ends = np.cumsum([len(d.components) for d in parts.shared], dtype=int)
        own |= {d: part[None, None] for d, part in zip(parts.shared, np.split(beta, ends), strict=False)}
        if setting.nugget:
            values = space.values(state.x)
            variance = values[setting.nugget] ** 2
            share = variance * cells.seen / (variance + values["obs.sd"] ** 2 * cells.share + 1e-300)
            error = cells.y - beta @ cells.X - cells.flat(mean) - path
            own[parts.nugget] = shaped(
                share * error + np.sqrt(variance * (1 - share)) * rng.standard_normal(cells.size)
            )
        return [np.concatenate([own[space.dynamics[i]] for i in terms], axis=2) for terms in space.design.terms]

    def refitted(self, x: Array) -> "LatticeSampler":
        x, setting = x.reshape(-1, x.shape[2]), self.setting
        proposal, own = self.proposal, x[:, setting.mean_index] - x[:, setting.mean_index].mean(axis=0)
        if setting.index.size:
            proposal = proposal.refitted(x[:, setting.index], np.full(len(x), 1 / len(x)), independent=0.5)
        return replace(
            self, proposal=proposal, mean_root=np.linalg.cholesky(own.T @ own / len(x) + 1e-4 * np.eye(own.shape[1]))
        )


def _newton_step(target: DynamicsTarget, x: Array, n: int) -> tuple[Array, Array]:
    """In the first n coordinates. Returns the new point, and the inverse of the curvature."""
    point = target.with_gradient(x)
    moved = [target.with_gradient(x + 1e-2 * (np.arange(x.size) == j)).gradient for j in range(n)]
    if not n or point.gradient is None or any(gradient is None for gradient in moved):
        return x, 1e-4 * np.eye(n)
    curvature = (point.gradient - np.array(moved))[:, :n] / 1e-2
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    covariance = vectors / np.maximum(np.abs(values), 1.0) @ vectors.T
    step = np.pad(covariance @ point.gradient[:n], (0, x.size - n))
    step /= max(1.0, np.abs(step).max())
    for _ in range(8):
        if target.with_gradient(x + step).log_density > point.log_density:
            return x + step, covariance
        step /= 2
    return x, covariance
