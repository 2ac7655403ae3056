"""How the user asked for a fit to be made."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhm.arguments import Seed, whole_number
from dhm.boundary.kinds import FrameKind
from dhm.errors import ModelError
from dhm.runtime.executors import Result, Task, Workers, mapped, read_executor
from dhm.runtime.machine import in_parallel
from dhm.sampling.convergence import GOOD_ESS

METHODS = ("auto", "exact", "map", "laplace", "mcmc", "gibbs")  # the last two are one
# Below this many flops a task is mostly Python, and threads would only queue for the interpreter.
WORTH_A_THREAD = 6e7
# A sampler stops, converged or not, after this much arithmetic for the default draws: some six minutes of one core.
# Fewer values than these get less, down to a share of it. Nor does a chain make over so many sweeps for each draw.
BUDGET, AMPLE_VALUES, LEAST_SHARE, MOST_SWEEPS = 1e13, 3000, 0.1, 8


def spread_out(function: Callable[[Task], Result], tasks: Iterable[Task], cost: float) -> Iterator[Result]:
    """`map`, over threads if each likelihood costs enough to gain by them."""
    return in_parallel(function, tasks) if cost > WORTH_A_THREAD else map(function, tasks)


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `Model.fit`."""

    method: str
    seed: int
    progress: bool | None
    executor: Workers  # a concurrent.futures.Executor, a Dask client or None
    draws: int
    warmup: int | None
    chains: int
    sized: bool = False  # whether the user chose the number of draws
    reading: dict[str, Any] = field(default_factory=dict, compare=False)  # the command line's options for its files
    frames: FrameKind | None = field(default=None, compare=False)  # what results are given as, if not pandas

    @classmethod
    def read(
        cls,
        method: str,
        seed: Seed,
        progress: bool | None,
        executor: Workers,
        draws: int | None,
        warmup: int | None,
        chains: int,
    ) -> "Settings":
        """Check them, and turn any kind of seed into one integer."""
        if method not in METHODS:
            raise ModelError(f"method is {method!r}. Use one of {', '.join(map(repr, METHODS[:-1]))}.")
        read_executor(executor)
        sized, draws = (
            draws is not None,
            1000 if draws is None else whole_number(draws, "draws", whole_number(chains, "chains")),
        )
        warmup = None if warmup is None else whole_number(warmup, "warmup", 0)
        try:
            seed = int(np.random.default_rng(seed).integers(2**63))
        except (TypeError, ValueError):
            raise ModelError(f"seed is {seed!r}. Give a whole number of at least 0.") from None
        return cls(method, seed, progress, executor, draws, warmup, whole_number(chains, "chains"), sized)

    @property
    def chained(self) -> bool:
        """Whether Markov chains were asked for, by either name."""
        return self.method in ("mcmc", "gibbs")

    @property
    def ess(self) -> float:
        """The effective draws to reach."""
        return max(GOOD_ESS, 0.4 * self.draws)

    def budget(self, values: int) -> float:
        """The most arithmetic that a sampler may spend on this many values."""
        return BUDGET * self.draws / 1000 * min(max(math.sqrt(values / AMPLE_VALUES), LEAST_SHARE), 1.0)

    def sweeps(self, cost: float, values: int, warmup: int) -> tuple[int, int]:
        """For each chain: its warmup, given the sampler's usual one, and the most sweeps after that."""
        affordable = int(min(self.budget(values) / cost / self.chains, MOST_SWEEPS * self.draws))
        warmup = min(warmup, max(affordable // 3, 20)) if self.warmup is None else self.warmup
        return warmup, max(affordable, math.ceil(self.draws / self.chains))

    def generator(self, *purpose: int) -> np.random.Generator:
        """The random numbers for one purpose. They depend on nothing but it and the seed."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=purpose))

    def run(self, function: Callable[[Task], Result], tasks: Iterable[Task], cost: float) -> Iterator[Result]:
        """`map` on the user's executor, if there is one."""
        return spread_out(function, tasks, cost) if self.executor is None else mapped(self.executor, function, tasks)
