"""A weighted set of hyperparameter values, each with its filter state.

p(states, theta | y) = sum over particles i of w[i] p(states | y, theta[i]), with theta at theta[i]
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import warn
from dhm.inference.drift import Drift
from dhm.inference.factors import with_loadings
from dhm.inference.methods import Outcome, by_curvature, drawn, infer
from dhm.inference.particle import Particle
from dhm.inference.settings import Settings, spread_out
from dhm.inference.target import Target
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import memory_limit, serial_blas
from dhm.runtime.progress import Progress
from dhm.statespace.system.loglik import Scale

Task = TypeVar("Task")
Result = TypeVar("Result")

CURVATURE_ONLY = (
    "This slim fit was saved at its mode, and has no rows to correct its draws by. They come from the curvature there, "
    'and may be poor. Use a fit saved in full, or fit by method="laplace".'
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything that a fit knows. "exact" and "map" have one particle."""

    history: History
    space: ParameterSpace
    settings: Settings
    outcome: Outcome
    carried: float | None = None  # the effective size of the draws that updates carry, when they were chosen
    refreshes: int = 0
    frozen: bool = False  # the weights are behind the data
    revised: int = 0  # the periods that had passed when all the sites were last revised
    learned: int = 0  # and when the mode was last sought
    _drift: list[Drift] = field(default_factory=list)  # once it has been worked out
    _particles: dict[int, Particle] = field(default_factory=dict)  # by point of the sample; -1 is the mode

    @classmethod
    def of(
        cls,
        history: History,
        settings: Settings,
        space: ParameterSpace | None = None,
        start: Array | None = None,
        refreshes: int = 0,
    ) -> Posterior:
        """Fit, with default priors scaled to the history unless a space is given."""
        space = space or ParameterSpace.of(history)
        if history.schema.spec.factors:
            history, start = with_loadings(space, history, start, settings)
            space = replace(space, history=history)
        history, outcome = infer(space, history, settings, start, refreshes)
        # An executor may be shut down, or not copyable, by the time of a later refresh.
        posterior = cls(
            history,
            space,
            replace(settings, executor=None),
            outcome,
            refreshes=refreshes,
            revised=history.periods,
            learned=history.periods,
        )
        if space.likelihood is None and not (space.noise and space.noise[0].given):
            posterior.modal.loglik_terms(history)
        return posterior

    @property
    def sampled(self) -> bool:
        """Whether there is more than the mode."""
        return self.outcome.method in ("laplace", "gibbs")

    @property
    def deferred(self) -> bool:
        """Whether the default method stopped at the mode, and left its draws until they are asked for."""
        return self.settings.method == "auto" and self.outcome.method == "map" and self.outcome.mode is not None

    @lazy
    @serial_blas()
    def whole(self) -> Posterior:
        """For questions about the hyperparameters themselves: with the draws, if they were deferred."""
        if not self.deferred:
            return self
        space = self.space.pooling(self.history)
        if self.history.dropped is None:
            target = Target(space, self.history.obs, self.scale)
            outcome = drawn(target, self.modal.coordinates(space), self.settings, self.refreshes)
        else:
            warn(CURVATURE_ONLY)
            space, outcome = (
                self.space,
                by_curvature(self.outcome, self.modal.loglik_terms(self.history), self.settings),
            )
        return Posterior(self.history, space, self.settings, outcome, refreshes=self.refreshes)

    def particle(self, i: int) -> Particle:
        """The particle for one point of the sample."""
        if i not in self._particles:
            seed = (self.settings.seed, self.refreshes, i) if self.sampled else None
            self._particles[i] = Particle(self.space, self.outcome.sample.x[i], seed)
        return self._particles[i]

    @property
    def modal(self) -> Particle:
        """The particle at the known values or the last mode found."""
        if not self.sampled:
            return self.particle(0)
        mode = self.outcome.mode
        return self._particles.setdefault(-1, Particle(self.space, mode.point.x if mode else np.zeros(0), None))

    @property
    def scale(self) -> Scale | None:
        """The prior of the common factor on all variances, if it is integrated out."""
        return self.space.integrated

    @property
    def drift(self) -> Drift | None:
        """That of the noise's variance, if it has a discount. All particles share the modal one's."""
        if self.history.schema.spec.drift is not None and not self._drift:
            self._drift.append(Drift.of(self.modal, self.history))
        return self._drift[0] if self._drift else None

    @property
    def has_paths(self) -> bool:
        """Whether the states were sampled, so that smoothed results are read off their draws."""
        return self.outcome.sample.paths is not None

    def affordable(self, flops: float, least: int, most: int, bytes_each: float = 0.0) -> int:
        """How many particles a computation may use: what `flops` likelihoods' worth buys, within bounds and memory."""
        cost, state_bytes = self.history.workload
        count = min(max(flops / max(cost, 1), least), int(most * self.history.design.engine.most_particles))
        return max(2, int(min(count, memory_limit() / 4 / max(bytes_each + state_bytes, 1))))

    def to_carry(self) -> tuple[Index, Array]:
        """The points that updates step forward, and their weights."""
        sample = self.outcome.sample
        return sample.representatives(len(sample.x) if self.carried else self.affordable(3e10, 100, 1000))

    def subsample(self, kind: str, bytes_each: float = 0.0) -> tuple[list[Particle], Array]:
        """As many particles as a result of this kind can afford, chosen to stand for all; and their weights."""
        sample, engine = self.outcome.sample, self.history.design.engine
        if sample.paths is not None and kind == "smoothed":
            at, states = sample.paths
            most = min(max(8e9 / (bytes_each + 1e6), 400), memory_limit() / 4 / (bytes_each + 1))
            chosen = np.unique(np.linspace(0, at.size - 1, max(2, int(min(at.size, most)))).astype(int))
            return [Particle(self.space, sample.x[at[i]], None, states[i]) for i in chosen], np.full(
                chosen.size, 1 / chosen.size
            )
        flops = 3e10 if kind == "smoothed" or not engine.windowed else 3e10 / self.history.periods
        count = self.affordable(flops, 24 if kind == "smoothed" else 8, 500, bytes_each) if self.sampled else 1
        chosen, weights = sample.representatives(count) if self.space.size else (np.zeros(1, int), np.ones(1))
        if chosen.size > (fewer := self.affordable(flops / 4, 24, 500, bytes_each)):
            chosen, weights = sample.balanced(fewer) or (chosen, weights)
        return [self.particle(i) for i in chosen], weights

    def each(self, tasks: list[Task], work: Callable[[Task], Result], label: str) -> Iterator[Result]:
        """Work on each of some particles, side by side."""
        if len(tasks) == 1:
            yield work(tasks[0])
            return
        expected = self.space.expecting(task.x for task in tasks if isinstance(task, Particle))
        with expected, Progress(label, len(tasks), self.settings.progress) as progress:
            # A mesh's factorisation may take much of the memory allowed, so only one is made at a time.
            for result in spread_out(work, tasks, self.cost * self.space.design.engine.recursive):
                yield result
                progress.advance()

    @lazy
    def cost(self) -> float:
        """The arithmetic of one likelihood when the draws were made."""
        return 0.0 if self.outcome.mode is None else self.outcome.mode.cost
