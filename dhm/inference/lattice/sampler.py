"""A sweep over a lattice model: its dynamics, its path, and then its other states with their hyperparameters."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.lattice.constants import Conditional, StationEffects, StationTotals, Translation, draw_nugget
from dhm.inference.lattice.coordinates import Coordinates, Pair, Recentred, is_log
from dhm.inference.lattice.dynamics import DynamicsTarget, Setting, States
from dhm.inference.mcmc.hyperparameters import ACCEPTANCE, Walker, leap
from dhm.inference.proposal import Proposal
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index

# A random walk takes this many steps in a sweep for each of its coordinates.
STEPS, SEARCHES = 2, 15
# Phi ties each point to the last, which a move of over a quarter turn offsets. Its metric is dense up to this size.
LENGTH, MOST_DENSE = 2.3, 400
# With fewer stations than this beyond one for each cell, their spread and the cells' have little but a sum.
FEW_CONTRASTS = 10
UNSOLVED = (
    "Some solves for the VAR's path did not converge, so its draws may be poor. That happens when it is persistent and "
    "its sd is tiny beside the noise's. Give that sd a prior that stays away from zero."
)


class Walk(NamedTuple):
    """A random walk in the hyperparameters of some states, which are integrated out."""

    names: list[str]
    at: Index
    pairs: list[Pair]
    root: Array

    @classmethod
    def of(cls, setting: Setting, names: list[str], summed: bool = False) -> "Walk":
        """If `summed`, its two spreads move by their sum and ratio."""
        index, space = setting.coordinates(names), setting.space
        logs = [list(index).index(space.places[name].start) for name in names if is_log(space.parameters[name])]
        return cls(names, index, [Pair(*logs)] if summed and len(logs) == 2 else [], 0.3 * np.eye(index.size))

    def joined(self, x: Array) -> Array:
        """Its own coordinates."""
        y = x[..., self.at]
        for pair in self.pairs:
            pair.join(y)
        return y

    def offer(self, x: Array, reach: float, rng: np.random.Generator) -> Array:
        """One step."""
        offer, y = x.copy(), self.joined(x) + reach * self.root @ rng.standard_normal(self.at.size)
        for pair in self.pairs:
            pair.part(y)
        offer[self.at] = y
        return offer

    def refitted(self, x: Array) -> "Walk":
        """Shaped like some draws."""
        y = self.joined(x) - self.joined(x).mean(axis=0)
        return self._replace(root=np.linalg.cholesky(y.T @ y / len(y) + 1e-4 * np.eye(y.shape[1])))


def walks_of(setting: Setting) -> dict[str, Walk]:
    """One for each conditional law whose hyperparameters a sweep moves."""
    (_, mean, _, shock, stations, _), rows = setting.parts, setting.cells.stations
    parts = {"mean": mean, "held shock": shock, "shock": shock, "stations": stations}
    walks = {name: Walk.of(setting, setting.learned(part)) for name, part in parts.items()}
    summed = rows is not None and rows.contrasts < FEW_CONTRASTS
    return walks | {"totals": Walk.of(setting, setting.learned(mean, stations), summed)}


class LatticeState(NamedTuple):
    """One chain."""

    x: Array
    states: States
    smoothed: Array  # the VAR's last smoothed mean, from which the next solve starts
    phi: Array  # it comes with the path, and is independent of it
    step: float
    reach: dict[str, float]  # of each walk
    tuned: int = 0
    sweeps: int = 0
    solved: bool = True  # whether the solves behind its paths have all met their tolerance since the warmup


@dataclass(frozen=True, eq=False)
class LatticeSampler:
    """See `PathSampler`."""

    setting: Setting
    first: LatticeState
    coordinates: Coordinates
    proposal: Proposal  # standardises the Hamiltonian move in those
    walks: dict[str, Walk]
    warmup: int = 100

    @classmethod
    def of(cls, setting: Setting, x: Array, rng: np.random.Generator) -> "LatticeSampler":
        """Find the posterior by Newton steps in the dynamics, between draws of all else."""
        n, cells, walks = setting.scalars, setting.cells, walks_of(setting)
        states, blank, coordinates = States.zeros(cells), np.zeros(setting.index.size), Coordinates.of(setting)
        state = LatticeState(x.copy(), states, states.path, states.path, 0.25, dict.fromkeys(walks, 1.0))
        state.x[setting.index[n:]] += 0.3 * rng.standard_normal(blank.size - n)
        sampler = cls(setting, state, coordinates, Proposal(blank, blank + 1, blank, np.eye(n)), walks)
        state = sampler._draw_others(state, rng, True)
        for _ in range(SEARCHES):
            target, state = sampler._draw_path(state, rng)
            y, covariance = _newton_step(
                Recentred(target, coordinates), coordinates.standardise(state.x[setting.index]), n
            )
            state.x[setting.index] = coordinates.through(y, None)[0]
            state = sampler._draw_others(sampler._draw_path(state, rng, target)[1], rng, True)
        sd = np.sqrt(covariance.diagonal())
        proposal = Proposal(y, np.append(sd, blank[n:] + 1), blank, covariance / sd / sd[:, None])
        return replace(sampler, first=state._replace(tuned=0), proposal=proposal)

    @property
    def space(self) -> ParameterSpace:
        return self.setting.space

    @property
    def cost(self) -> float:
        return 1.2e8 + 1.2e4 * self.setting.cells.size

    def start(self, rng: np.random.Generator) -> LatticeState:
        x, index, n = self.first.x.copy(), self.setting.index, self.setting.scalars
        x[index[:n]] = self.coordinates.through(self.proposal.place(rng.standard_normal(index.size)), None)[0][:n]
        return self._draw_path(self.first._replace(x=x), rng)[1]

    def sweep(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        state = self._draw_others(self._move_dynamics(state, rng, tuning), rng, tuning)
        return state._replace(tuned=state.tuned + tuning, solved=state.solved or tuning)

    def _draw_path(
        self, state: LatticeState, rng: np.random.Generator, target: DynamicsTarget | None = None
    ) -> tuple[DynamicsTarget, LatticeState]:
        values = self.space.values(state.x)
        target = target or DynamicsTarget(self.setting, values, state.states, state.smoothed)
        states = state.states._replace(path=target.path(values, rng), mean=target.mean)
        return target, state._replace(
            states=states, smoothed=target.smoothed, phi=target.phi, solved=state.solved and target.solved
        )

    def _move_dynamics(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        """With the VAR integrated out, which is then drawn afresh."""
        setting, x, step = self.setting, state.x.copy(), state.step
        target = DynamicsTarget(setting, self.space.values(x), state.states, state.smoothed)
        if setting.index.size:
            target.phi = state.phi
            recentred: Any = Recentred(target, self.coordinates)
            chain = Walker(start := recentred.with_gradient(self.coordinates.standardise(x[setting.index])), rng, step)
            before = copy(target)
            chance = leap(chain, recentred, self.proposal, step, LENGTH)
            if chain.point is start:
                # A rejected trajectory may have diverged, and would be a ruinous start for the next solve.
                target = before
            else:
                x[setting.index] = self.coordinates.through(chain.point.x, None)[0]
            step = min(1.0, step * math.exp(tuning * 1.5 * (chance - ACCEPTANCE) / (state.tuned % 60 + 3) ** 0.7))
        return self._draw_path(state._replace(x=x, step=step), rng, target)[1]

    def _draw_others(self, state: LatticeState, rng: np.random.Generator, tuning: bool) -> LatticeState:
        setting, parts, values = self.setting, self.setting.parts, self.space.values(state.x)
        state = state._replace(x=state.x.copy(), reach=dict(state.reach), sweeps=state.sweeps + 1)

        def drawn(state: LatticeState, law: Conditional, walk: str) -> LatticeState:
            state, factors = (
                self._walked(state, law, values, walk, rng, tuning) if walk else (state, law.factorised(values)[1])
            )
            states, plane = law.draw(factors, rng)
            for name, value in plane.items():
                values[name] = value
                state.x[self.space.places[name]] = self.space.parameters[name].coordinate(value)  # type: ignore[attr-defined]
            return state._replace(states=states)

        # The means and the shocks take turns.
        shocks = bool(parts.shock and state.sweeps % 2)
        state = drawn(state, Translation(setting, values, state.states, False, shocks), "held shock" * shocks)
        state = drawn(state, Translation(setting, values, state.states, True, shocks), "shock" if shocks else "mean")
        if parts.stations:
            state = drawn(state, StationEffects(setting, values, state.states, rng), "stations")
            state = drawn(state, StationTotals(setting, values, state.states), "totals")
        return state

    def _walked(
        self, state: LatticeState, law: Conditional, values: Settled, name: str, rng: np.random.Generator, tuning: bool
    ) -> tuple[LatticeState, Any]:
        """After one walk, with the law's factors there. `values` follows in place."""
        walk, space, x = self.walks[name], self.space, state.x

        def density(x: Array) -> tuple[float, Any, Settled]:
            own = {name: (space.parameters[name], x[space.places[name]]) for name in walk.names}
            changed = {name: p.value(at) for name, (p, at) in own.items()}
            found, factors = law.factorised(values | changed)
            return found + sum(p.log_density(at) for p, at in own.values()), factors, changed

        current = density(x)
        for _ in range(STEPS * walk.at.size):
            found = density(offer := walk.offer(x, state.reach[name], rng))
            if accepted := bool(-rng.exponential() < found[0] - current[0]):
                x, current = offer, found
            state.reach[name] *= math.exp(tuning * (accepted - 0.33) / (state.tuned % 60 + 3))
        values.update(current[2])
        return state._replace(x=x), current[1]

    def watched(self, state: LatticeState) -> Array:
        return np.concatenate([state.x, state.states.beta])

    def keep(self, state: LatticeState, rng: np.random.Generator) -> list[Array]:
        return by_block(self.setting, self.space.values(state.x), state.states, rng)

    def doubt(self, state: LatticeState) -> str | None:
        return None if state.solved else UNSOLVED

    def refitted(self, x: Array, states: list[LatticeState]) -> "LatticeSampler":
        x, setting, n = x.reshape(-1, x.shape[2]), self.setting, self.setting.scalars
        walks = {name: walk.refitted(x) for name, walk in self.walks.items()}
        if not setting.index.size:
            return replace(self, walks=walks)
        coordinates = self.coordinates.refitted(x[:, setting.index], setting.term.fields[0].felt)
        y = np.array([coordinates.standardise(row) for row in x[:, setting.index]])
        proposal = replace(self.proposal, correlation=self.proposal.correlation[:n, :n]).refitted(
            y, np.full(len(y), 1 / len(y)), independent=0.5
        )
        sampler = replace(self, coordinates=coordinates, proposal=proposal, walks=walks)
        if y.shape[1] > MOST_DENSE:
            return sampler
        # The move is made given phi and the other states, so its metric is their curvature, not the draws' spread.
        plain = replace(sampler, proposal=replace(proposal, correlation=np.eye(y.shape[1])))
        if found := [each for each in map(plain._curvature, states) if each is not None]:
            values, vectors = np.linalg.eigh(np.mean(found, axis=0))
            proposal = replace(proposal, correlation=vectors / np.maximum(np.abs(values), 1.0) @ vectors.T)
        return replace(sampler, proposal=proposal)

    def _curvature(self, state: LatticeState) -> Array | None:
        """In the proposal's standardised coordinates."""
        target = DynamicsTarget(self.setting, self.space.values(state.x), state.states, state.smoothed)
        target.phi, u = state.phi, self.proposal.standardise(self.coordinates.standardise(state.x[self.setting.index]))
        forces = []
        for moved in u + 0.2 * np.eye(u.size + 1, u.size, -1):
            gradient = Recentred(copy(target), self.coordinates).with_gradient(self.proposal.place(moved)).gradient
            if gradient is None:
                return None
            forces.append(self.proposal.pull_back(moved, gradient)[1])
        curvature = (forces[0] - np.array(forces[1:])) / 0.2
        return np.asarray(curvature + curvature.T) / 2


def by_block(setting: Setting, values: Settled, states: States, rng: np.random.Generator) -> list[Array]:
    """The states as the engines hold them, with a draw of the nugget."""
    space, parts, cells = setting.space, setting.parts, setting.cells
    own = {
        parts.var: cells.unflat(states.path)[:, :, None],
        parts.mean: states.mean[None, :, None],
        parts.shock: np.append(0.0, states.shock)[:, None, None],
        parts.stations: states.stations[None, :, None],
    }
    ends = np.cumsum([len(d.components) for d in parts.shared], dtype=int)
    own |= {d: part[None, None] for d, part in zip(parts.shared, np.split(states.beta, ends), strict=False)}
    if setting.nugget:
        own[parts.nugget] = cells.unflat(draw_nugget(setting, values, states, rng))[:, :, None]
    return [np.concatenate([own[space.dynamics[i]] for i in terms], axis=2) for terms in space.design.terms]


def _newton_step(target: Recentred, x: Array, n: int) -> tuple[Array, Array]:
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
