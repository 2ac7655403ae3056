"""The grouped engine on a driver that holds no groups: their sums come from the workers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from dhm.cluster.graph import Partitions, task
from dhm.cluster.sums import Information, eliminated, local_of, local_slopes, unstarted
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.statespace.grouped.engine import GroupedEngine
from dhm.statespace.grouped.state import GroupedState
from dhm.statespace.grouped.step import SharedPrior, Step
from dhm.statespace.system.equations import Gradient, Layout, Rows, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet, Window
from dhm.statespace.system.windows import cheapest_length, window_cost

# One round carries the sums of as many systems as make about this many bytes for each partition, up to a limit.
ROUND_BYTES, MOST_IN_A_ROUND = 1.6e7, 64


class Outline(ObservationSet):
    """The shared blocks over some periods, with no groups and no rows."""

    def __init__(self, layout: Layout, shared: tuple[int, ...], periods: int) -> None:
        none, unit = np.zeros(0, np.int32), np.zeros((0, len(layout.F)), np.int32)
        rows = Rows(none, np.zeros(0), unit, np.zeros((0, layout.channels[-1])), none)
        super().__init__(layout, rows, (0, *shared), 0, periods)
        self.signals = layout.signal_columns(self.n_units, periods)[-1]
        self.states = sum(count * F.shape[1] for count, F in zip(shared, layout.F[1:], strict=True))
        self.per_round = int(np.clip(ROUND_BYTES / 8 / Information.length(self.signals), 1, MOST_IN_A_ROUND))
        require_memory(
            48.0 * (self.signals + self.states) ** 2,
            f"{self.signals:,} shared signals, one for each coarser group in each of {periods:,} periods,",
            "Use fewer coarser groups, or fewer periods.",
        )

    @lazy
    def windows(self) -> list[Window]:
        """Always one. Between windows, every series would hand on its loadings on the shared states."""
        return [self.whole]


class SummedStep(Step):
    """The step over all periods, from sums that were formed elsewhere."""

    def __init__(self, system: System, outline: Outline, flat: Array, onward: bool) -> None:
        self.before = GroupedState.empty(system.blocks).grown(system.blocks, outline.n_units)
        self.window, self.onward, self.observed = outline.whole, onward, True
        self.local = local_of(system)
        self.prior = SharedPrior(system, self.before, self.window, {})
        sums, kept = Information.of(flat, outline.signals), unstarted(system, 0, outline.signals)
        self.loglik_terms, self.mean, self.factor = (
            LoglikTerms(*sums.loglik_terms.tolist()),
            np.zeros(self.prior.size),
            None,
        )
        if self.prior.size:
            self._solve(kept, sums.H, sums.score)
        if onward:
            self.after = self._hand_on(kept)

    @property
    def signals(self) -> Array:
        """Their posterior mean, then the columns of a root of their covariance."""
        return self.prior.push(np.column_stack([self.mean, self.root]))


@dataclass
class _Expected:
    systems: dict[bytes, System]
    fetched: dict[tuple[ObservationSet, bytes], Array] = field(default_factory=dict)


_expected: ContextVar[_Expected | None] = ContextVar("expected", default=None)


def _key(system: System) -> bytes:
    return b"".join([system.V.tobytes(), *(matrix.tobytes() for block in system.blocks for matrix in block[:4])])


class DistributedObservations(Outline):
    """Stands for the rows of all partitions."""

    def __init__(self, layout: Layout, n_units: tuple[int, ...], periods: int, values: int, parts: Partitions) -> None:
        super().__init__(layout, n_units[1:], periods)
        self.parts, self.extent = parts, (layout, n_units, values, periods)

    @property
    def count(self) -> int:
        return self.extent[2]

    def sums(self, system: System) -> Array:
        """Over all partitions, flat."""
        expected, key = _expected.get(), _key(system)
        if expected is None or key not in expected.systems:
            return np.asarray(self.parts.total(task(eliminated, [system]))[0])
        if (self, key) not in expected.fetched:
            keys = list(expected.systems)
            keys = keys[keys.index(key) :][: self.per_round]
            found = self.parts.total(task(eliminated, [expected.systems[each] for each in keys]))
            expected.fetched = {(self, each): sums for each, sums in zip(keys, found, strict=True)}
        return expected.fetched[self, key]


class DistributedEngine(GroupedEngine):
    """See `Engine`. It answers for the shared blocks alone, and always from the start."""

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        """What it would be on one machine, so that tolerances and budgets are the same as there."""
        assert isinstance(obs, DistributedObservations)
        return window_cost(*obs.extent, cheapest_length(*obs.extent))[0]

    @classmethod
    def filter_cost(cls, obs: ObservationSet) -> float:
        return cls.cost(obs)

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        assert isinstance(obs, Outline)
        return 16.0 * obs.states * (obs.states + obs.signals)

    @staticmethod
    @contextmanager
    def expecting(systems: Iterable[System]) -> Iterator[None]:
        """One round can then fetch the sums of several."""
        token = _expected.set(_Expected({_key(system): system for system in systems}))
        try:
            yield
        finally:
            _expected.reset(token)

    def __init__(self, system: System, step: SummedStep | None = None) -> None:
        super().__init__(system)
        self._step = step

    def _forward(
        self, state: GroupedState, obs: ObservationSet, windows: list[Window], onward: bool, reusable: bool = False
    ) -> Iterator[tuple[Step, Array | None]]:
        assert isinstance(obs, DistributedObservations) and not state.periods
        yield self._step or SummedStep(self.system, obs, obs.sums(self.system), onward), None

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        """The shared blocks' slopes are found here. Those of the series take a second round."""
        assert isinstance(obs, DistributedObservations)
        step = SummedStep(self.system, obs, obs.sums(self.system), False)
        loglik_terms, slopes = GroupedEngine.gradient(DistributedEngine(self.system, step), obs, scale)
        posterior = loglik_terms.revise(scale)
        weight = 1.0 if posterior is None else 1 / np.sqrt(posterior.estimate)
        flat, shape = obs.parts.total(task(local_slopes, self.system, step.signals, weight)) / 2, slopes.W[0].shape
        W, C0, V = np.split(flat, [math.prod(shape), 2 * math.prod(shape)])
        slopes.W[0], slopes.C0[0] = W.reshape(shape), C0.reshape(shape)
        return loglik_terms, slopes._replace(V=V)
