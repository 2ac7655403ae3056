"""Markov chains that carry the states themselves, for models in which they cannot be integrated out."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.inference.laplace import TASK_FLOPS
from dhm.inference.sample import Paths, Sample
from dhm.inference.settings import Settings
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import memory_limit, serial_blas
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import Convergence, of_chains

# A chain stops, converged or not, at this many sweeps for each draw asked for, or at its sampler's budget.
MOST_SWEEPS = 8
# Where sweeps are cheap, this many paths are kept, since every result about the states is an average over them.
MOST_PATHS, CHEAP_FLOPS = 4000, 2e11


class Sampler(Protocol):
    """The moves. A `state` is one chain's, with whatever it has tuned."""

    @property
    def space(self) -> ParameterSpace:
        """The hyperparameters."""

    @property
    def warmup(self) -> int:
        """The sweeps that it needs to adapt."""

    @property
    def cost(self) -> float:
        """The arithmetic of a sweep."""

    @property
    def budget(self) -> float:
        """The most arithmetic that a chain may spend, for each draw asked for."""

    def start(self, rng: np.random.Generator) -> Any:
        """A state away from the other chains'."""

    def sweep(self, state: Any, rng: np.random.Generator, tuning: bool) -> Any:
        """The next state. It has `x`, the hyperparameters, and `watched`, some summaries of the paths."""

    def paths(self, state: Any, rng: np.random.Generator) -> list[Array]:
        """Each block's states."""

    def refitted(self, x: Array) -> "Sampler":
        """Adapted to some early draws."""


@dataclass
class _Chain:
    state: Any
    rng: np.random.Generator
    sweeps: int = 0
    visited: list[Array] = field(default_factory=list)
    paths: dict[int, list[Array]] = field(default_factory=dict)


@serial_blas()
def _sweeps(task: tuple[_Chain, Sampler, int, int]) -> _Chain:
    """With a stride of 0, they tune and keep no paths."""
    chain, sampler, count, stride = task
    chain = replace(chain, visited=[], paths={})
    for _ in range(count):
        chain.state = sampler.sweep(chain.state, chain.rng, not stride)
        chain.visited.append(np.concatenate([chain.state.x, chain.state.watched]))
        if stride and chain.sweeps % stride == 0:
            chain.paths[chain.sweeps] = sampler.paths(chain.state, chain.rng)
        chain.sweeps += 1
    return chain


class _PathRun:
    def __init__(self, chains: list[_Chain], settings: Settings, progress: Progress) -> None:
        self.chains, self.settings, self.progress = chains, settings, progress
        self.restart(0)

    def restart(self, room: int) -> None:
        """Forget the draws so far. From now on, keep at most `room` paths of each chain."""
        self.chains, self.room, self.stride = [replace(chain, sweeps=0) for chain in self.chains], room, min(room, 1)
        self.kept = [_Chain(None, chain.rng) for chain in self.chains]

    def extend(self, sampler: Sampler, length: int) -> Array:
        self.progress.total = self.progress.done + len(self.chains) * (length - self.chains[0].sweeps)
        while self.room and length > self.room * self.stride:
            self.stride *= 2
            for kept in self.kept:
                kept.paths = {i: paths for i, paths in kept.paths.items() if i % self.stride == 0}
        while (left := length - self.chains[0].sweeps) > 0:
            count = min(left, max(1, int(4 * TASK_FLOPS / sampler.cost)))
            tasks = [(chain, sampler, count, self.stride) for chain in self.chains]
            self.chains = list(self.settings.run(_sweeps, tasks, sampler.cost / 4))
            for chain, kept in zip(self.chains, self.kept, strict=True):
                kept.visited += chain.visited
                kept.paths |= chain.paths
            self.progress.advance(count * len(self.chains))
        return np.array([kept.visited for kept in self.kept])


def sample_paths(sampler: Sampler, settings: Settings, rng: np.random.Generator) -> tuple[Sample, Convergence]:
    """Warm up, then sample until the chains converge or the budget is spent. The paths' summaries are judged too."""
    chains = [_Chain(sampler.start(own), own) for own in rng.spawn(settings.chains)]
    size, warmup = chains[0].state.x.size, sampler.warmup if settings.warmup is None else settings.warmup
    each = sum(states.nbytes for states in sampler.paths(chains[0].state, rng))
    with Progress("Markov chain sweeps", None, settings.progress) as progress:
        run = _PathRun(chains, settings, progress)
        for share in (0.4, 0.8) if warmup >= 20 and size else ():
            sampler = sampler.refitted(run.extend(sampler, int(warmup * share))[:, int(warmup * share / 3) :, :size])
        run.extend(sampler, warmup)
        wanted = max(settings.draws, settings.ess, min(MOST_PATHS, CHEAP_FLOPS / sampler.cost) * (not settings.sized))
        run.restart(max(1, int(min(max(MOST_PATHS, wanted), memory_limit() / 16 / each) / settings.chains)))
        length = math.ceil(wanted / settings.chains)
        most = max(length, int(settings.draws * min(MOST_SWEEPS, sampler.budget / sampler.cost)))
        while True:
            x = run.extend(sampler, length)
            convergence = of_chains(x)
            if length >= most or (
                convergence.reached(settings.ess) and sampler.space.agrees(x[:, :, :size], of_chains)
            ):
                break
            length = min(most, math.ceil(length * min(max(1.2, 1.05 * settings.ess / convergence.ess.min()), 2)))
    at: Index = np.array([c * length + i for c, kept in enumerate(run.kept) for i in kept.paths])
    paths = Paths(at, [paths for kept in run.kept for paths in kept.paths.values()])
    x, own = x.reshape(-1, x.shape[2])[:, :size], Convergence(*(part[:size] for part in convergence))
    return Sample(x, np.zeros(len(x)), np.full((len(x), 3), np.nan), own, chained=True, paths=paths), convergence
