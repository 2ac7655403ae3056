"""Markov chains that carry the states themselves, for models in which they cannot be integrated out."""

import math
from functools import partial
from typing import Protocol

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.errors import warn
from dhm.inference.sample import Paths, Sample
from dhm.inference.settings import Settings
from dhm.runtime.jit import Array
from dhm.runtime.machine import memory_limit
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import Convergence
from dhm.sampling.driver import Chains, Moves, State

# Where sweeps are cheap, this many paths are kept, since every result about the states is an average over them.
MOST_PATHS, CHEAP_FLOPS = 4000, 2e11


class PathSampler(Moves[State, list[Array]], Protocol[State]):
    """It watches the hyperparameters and then some summaries of the paths, and keeps each block's states."""

    @property
    def space(self) -> ParameterSpace:
        """The hyperparameters."""

    @property
    def warmup(self) -> int:
        """The sweeps that it needs to adapt."""

    def doubt(self, state: State) -> str | None:
        """A warning about a chain that has finished."""

    def start(self, rng: np.random.Generator) -> State:
        """A state away from the other chains'."""

    def refitted(self, x: Array, states: list[State]) -> "PathSampler[State]":
        """Adapted to some early draws, and to where the chains are now."""


def sample_paths(
    sampler: PathSampler[State], settings: Settings, rng: np.random.Generator
) -> tuple[Sample, Convergence]:
    """Warm up, then sample until the chains converge or the budget is spent. The paths' summaries are judged too."""
    starts, space = [(sampler.start(own), own) for own in rng.spawn(settings.chains)], sampler.space
    size, (warmup, most) = space.size, settings.sweeps(sampler.cost, space.history.obs.count, sampler.warmup)
    each = sum(states.nbytes for states in sampler.keep(starts[0][0], rng))
    wanted = max(settings.draws, settings.ess, min(MOST_PATHS, CHEAP_FLOPS / sampler.cost) * (not settings.sized))
    room = max(1, int(min(max(MOST_PATHS, wanted), memory_limit() / 16 / each) / settings.chains))
    length = math.ceil(wanted / settings.chains)
    with Progress("Markov chain sweeps", None, settings.progress) as progress:
        chains: Chains[State, list[Array]] = Chains(starts, progress, partial(settings.run, cost=sampler.cost / 4))
        planned = warmup + min(2 * length, most)
        for share in (0.4, 0.8) if warmup >= 20 and size else ():
            early = chains.extend(sampler, int(warmup * share), planned)
            sampler = sampler.refitted(
                early[:, int(warmup * share / 3) :, :size], [piece.state for piece in chains.pieces]
            )
        chains.extend(sampler, warmup, planned)
        x, found, kept = chains.sample(sampler, length, most, settings.ess, lambda x: space.agrees(x[..., :size]), room)
    for doubt in {sampler.doubt(piece.state) for piece in chains.pieces} - {None}:
        warn(str(doubt))
    x, own = x.reshape(-1, x.shape[2])[:, :size], Convergence(*(part[:size] for part in found))
    paths = Paths(np.array(list(kept)), list(kept.values()))
    return Sample(x, np.zeros(len(x)), np.full((len(x), 3), np.nan), own, chained=True, paths=paths), found
