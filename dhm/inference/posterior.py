"""A weighted set of hyperparameter values, each with its filter state, kept current as rows arrive."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from dhm.data.history import History
from dhm.errors import ModelError
from dhm.inference.methods import Outcome, infer, refresh, single_point
from dhm.inference.mode import NO_NOISE
from dhm.inference.settings import Settings, spread_out
from dhm.inference.space import OFFSETS, Space
from dhm.inference.target import Target
from dhm.statespace.convergence import effective_size
from dhm.statespace.engine import Engine, engine_for
from dhm.statespace.evidence import Evidence, Scale
from dhm.statespace.hierarchy import read_scale
from dhm.statespace.jit import Array
from dhm.statespace.lazy import lazy
from dhm.statespace.machine import memory_limit
from dhm.statespace.progress import Progress
from dhm.statespace.table import Table

Result = TypeVar("Result")

# The draws are refreshed when their effective number falls to this share of what it was.
DECAYED = 0.4


class Member:
    """One value of the hyperparameters. Its filter state is computed when first needed, and then stepped."""

    def __init__(self, space: Space, x: Array, seed: tuple[int, ...] | None) -> None:
        self.space, self.x, self.seed = space, x, seed
        self._engines: dict[int, Engine] = {}
        self._state: Any = None

    def values(self, classes: int) -> dict[str, Any]:
        """For this many classes of noise. A group new to the pool draws its own level, or has the typical one."""
        values = self.space.values(self.x)
        if OFFSETS in values and (new := classes - values[OFFSETS].size) > 0:
            normals = np.zeros(new) if self.seed is None else np.random.default_rng(self.seed).standard_normal(new)
            values[OFFSETS] = np.append(values[OFFSETS], values["obs.spread"] * normals)
        return values

    def coordinates(self, space: Space) -> Array:
        """The same values in a space whose pool has seen more rows, and perhaps more groups."""
        if space.pool is None:
            return self.x
        return space.converted(self.space, self.x, self.values(space.pool.counts.size)[OFFSETS])

    def engine(self, classes: int) -> Engine:
        """For this many classes of noise."""
        if classes not in self._engines:
            self._engines[classes] = engine_for(self.space.system(self.values(classes)))
        return self._engines[classes]

    def state(self, history: History) -> Any:
        """After all of the fit's history."""
        if self._state is None:
            engine = self.engine(history.classes)
            self._state = _checked(lambda: engine.advance(engine.start(), history.table))
        return self._state

    def evidence(self, history: History) -> Evidence:
        """Of all of the fit's history, which is cheaper than the state."""
        if self._state is not None:
            return self._state.evidence
        return _checked(lambda: self.engine(history.classes).evidence(history.table))

    def stepped(self, before: History, after: History, table: Table) -> Member:
        """The same values, with these new periods taken in."""
        member, engine = Member(self.space, self.x, self.seed), self.engine(after.classes)
        member._engines[after.classes] = engine
        member._state = _checked(lambda: engine.advance(self.state(before), table))
        return member


def _checked(compute: Callable[[], Any]) -> Any:
    try:
        result = compute()
    except np.linalg.LinAlgError:
        raise ModelError(NO_NOISE) from None
    evidence = getattr(result, "evidence", result)
    if not math.isfinite(evidence.logdet + evidence.squares):
        raise ModelError(NO_NOISE)
    return result


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything that a fit knows. "exact" and "map" have one member."""

    history: History
    space: Space
    settings: Settings
    outcome: Outcome
    scale: Scale | None
    carried: float | None = None  # the effective size of the draws that updates carry, when they were chosen
    refreshes: int = 0
    frozen: bool = False  # the weights are behind the data
    _members: dict[int, Member] = field(default_factory=dict)

    @classmethod
    def of(cls, history: History, settings: Settings) -> Posterior:
        """Fit."""
        space, scale = Space.of(history), read_scale(history.schema.model.scale)
        if space.size:
            outcome = infer(Target(space, history.table, scale), settings)
        else:
            outcome = Outcome("exact", None, single_point(np.zeros(0)))
        # An executor may be shut down, or not copyable, by the time of a later refresh.
        posterior = cls(history, space, replace(settings, executor=None), outcome, scale)
        if space.noise[0].given == 0:
            posterior.modal.evidence(history)
        return posterior

    @property
    def sampled(self) -> bool:
        """Whether there is more than the mode."""
        return self.outcome.method in ("laplace", "gibbs")

    def member(self, i: int) -> Member:
        """The member for one point of the sample."""
        if i not in self._members:
            seed = (self.settings.seed, self.refreshes, i) if self.sampled else None
            self._members[i] = Member(self.space, self.outcome.sample.x[i], seed)
        return self._members[i]

    @lazy
    def modal(self) -> Member:
        """The member at the known values or the last mode found."""
        mode = self.outcome.mode
        return Member(self.space, mode.point.x, None) if self.sampled and mode else self.member(0)

    def affordable(self, flops: float, least: int, most: int, bytes_each: float = 0.0) -> int:
        """How many members a computation may use: what `flops` likelihoods' worth buys, within bounds and memory."""
        table = self.history.table
        count = min(max(flops / table.cost, least), most if table.layout.single else most // 2)
        return max(2, int(min(count, memory_limit() / 4 / (bytes_each + table.state_bytes))))

    def over_members(self, count: int, work: Callable[[Member], Result], label: str) -> tuple[Iterator[Result], Array]:
        """The results of at most `count` members that stand for all, and their weights."""
        chosen, weights = self.outcome.sample.representatives(count)
        return self.each([self.member(i) for i in chosen], work, label), weights

    def each(self, tasks: list[Any], work: Callable[[Any], Result], label: str) -> Iterator[Result]:
        """Work on each of some members, side by side."""
        if len(tasks) == 1:
            yield work(tasks[0])
            return
        with Progress(label, len(tasks), self.settings.progress) as progress:
            for result in spread_out(work, tasks, self.cost):
                yield result
                progress.advance()

    @lazy
    def cost(self) -> float:
        """The arithmetic of one likelihood when the draws were made."""
        return 0.0 if self.outcome.mode is None else self.outcome.mode.target.table.cost

    def updated(self, history: History, table: Table | None, learn: bool, space: Space | None = None) -> Posterior:
        """Step every member through `table` or, without one, filter a revised history anew. Then reweight."""
        space = (
            self.space
            if table is not None
            else replace(space or self.space, design=history.design, first=history.first)
        )

        def renewed(member: Member) -> Member:
            if table is not None:
                return member.stepped(self.history, history, table)
            member = Member(space, member.x, member.seed)
            member.state(history)
            return member

        if not self.sampled:
            return replace(self, history=history, space=space, _members={0: renewed(self.member(0))})
        sample = self.outcome.sample
        chosen, weights = sample.representatives(len(sample.x) if self.carried else self.affordable(5e10, 100, 1000))
        members = list(self.each([self.member(i) for i in chosen], renewed, "Updating the draws"))
        sample, carried = sample.only(chosen, weights), self.carried or effective_size(weights)
        if learn:
            evidence = np.array([member.evidence(history) for member in members])
            news = [
                Evidence(*b).loglik(self.scale) - Evidence(*a).loglik(self.scale)
                for a, b in zip(sample.evidence, evidence, strict=True)
            ]
            log_weights = sample.log_weights + news
            log_evidence = sample.log_evidence + float(logsumexp(log_weights))
            sample = replace(sample, log_weights=log_weights, evidence=evidence, log_evidence=log_evidence)
        moved = replace(
            self, history=history, space=space, outcome=self.outcome._replace(sample=sample), carried=carried
        )
        moved = replace(moved, frozen=not learn, _members=dict(enumerate(members)))
        return moved._refreshed() if learn and effective_size(sample.weights) < DECAYED * carried else moved

    def _refreshed(self) -> Posterior:
        space, count = self.space.pooling(self.history), self.refreshes + 1
        target, rng = Target(space, self.history.table, self.scale), self.settings.generator(0, count)
        old = self.outcome.sample
        old = replace(old, x=np.array([self.member(i).coordinates(space) for i in range(len(old.x))]))
        outcome = refresh(target, old, self.modal.coordinates(space), self.settings, rng)
        return Posterior(self.history, space, self.settings, outcome, self.scale, refreshes=count)
