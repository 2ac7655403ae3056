"""A weighted set of hyperparameter values, each with its filter state, kept current as rows arrive."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from dhm.data.history import History
from dhm.data.records import Records
from dhm.errors import warn
from dhm.inference.member import Member
from dhm.inference.methods import Outcome, infer, refresh, single_point
from dhm.inference.propagation import UNSETTLED, Propagation
from dhm.inference.sample import Sample
from dhm.inference.settings import Settings, spread_out
from dhm.inference.space import Space
from dhm.inference.target import Target
from dhm.statespace.convergence import effective_size
from dhm.statespace.evidence import Evidence, Scale
from dhm.statespace.jit import Array, Index
from dhm.statespace.lazy import lazy
from dhm.statespace.machine import memory_limit
from dhm.statespace.progress import Progress

Result = TypeVar("Result")

# The draws are refreshed when their effective number falls to this share of what it was.
DECAYED = 0.4
# An update fits its new sites given the old. All are revised together when the history has grown by this share.
GROWN = 0.1
STALE = (
    "The weights of this slim fit's draws have decayed, to {:.0f} effective draws from {:.0f}, and without the history "
    "it cannot refresh them. Its intervals may be too narrow. Fit again."
)
UNREVISED = (
    "These rows moved the states so far that the approximation to earlier rows needs revising, which a slim fit cannot "
    "do. Its forecasts may be poor. Fit again."
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything that a fit knows. "exact" and "map" have one member."""

    history: History
    space: Space
    settings: Settings
    outcome: Outcome
    carried: float | None = None  # the effective size of the draws that updates carry, when they were chosen
    refreshes: int = 0
    frozen: bool = False  # the weights are behind the data
    revised: int = 0  # the periods that had passed when all the sites were last revised
    _members: dict[int, Member] = field(default_factory=dict)  # by point of the sample; -1 is the mode

    @classmethod
    def of(
        cls,
        history: History,
        settings: Settings,
        space: Space | None = None,
        start: Array | None = None,
        refreshes: int = 0,
    ) -> Posterior:
        """Fit, with default priors scaled to the history unless a space is given."""
        space = space or Space.of(history)
        history, outcome = infer(space, history, settings, start, refreshes)
        # An executor may be shut down, or not copyable, by the time of a later refresh.
        posterior = cls(
            history, space, replace(settings, executor=None), outcome, refreshes=refreshes, revised=history.periods
        )
        if space.likelihood is None and not (space.noise and space.noise[0].given):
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

    @property
    def modal(self) -> Member:
        """The member at the known values or the last mode found."""
        if not self.sampled:
            return self.member(0)
        mode = self.outcome.mode
        return self._members.setdefault(-1, Member(self.space, mode.point.x if mode else np.zeros(0), None))

    @property
    def scale(self) -> Scale | None:
        """The prior of the common factor on all variances, if it is integrated out."""
        return self.space.integrated

    @property
    def has_paths(self) -> bool:
        """Whether the states were sampled, so that smoothed results are read off their draws."""
        return self.outcome.sample.paths is not None

    def affordable(self, flops: float, least: int, most: int, bytes_each: float = 0.0) -> int:
        """How many members a computation may use: what `flops` likelihoods' worth buys, within bounds and memory."""
        cost, state_bytes = self.history.workload
        count = min(max(flops / cost, least), most if self.history.design.layout.single else most // 2)
        return max(2, int(min(count, memory_limit() / 4 / (bytes_each + state_bytes))))

    def to_carry(self) -> tuple[Index, Array]:
        """The points that updates step forward, and their weights."""
        sample = self.outcome.sample
        return sample.representatives(len(sample.x) if self.carried else self.affordable(5e10, 100, 1000))

    def standing(self, kind: str, bytes_each: float = 0.0) -> tuple[list[Member], Array]:
        """As many members as a result of this kind can afford, chosen to stand for all; and their weights."""
        sample, layout = self.outcome.sample, self.history.design.layout
        if sample.paths is not None and kind == "smoothed":
            at, states = sample.paths
            most = min(max(8e9 / (bytes_each + 1e6), 400), memory_limit() / 4 / (bytes_each + 1))
            chosen = np.unique(np.linspace(0, at.size - 1, max(2, int(min(at.size, most)))).astype(int))
            return [Member(self.space, sample.x[at[i]], None, states[i]) for i in chosen], np.full(
                chosen.size, 1 / chosen.size
            )
        flops = 3e10 if kind == "smoothed" or layout.single or layout.dense else 3e10 / self.history.periods
        count = self.affordable(flops, 24 if kind == "smoothed" else 8, 500, bytes_each) if self.sampled else 1
        chosen, weights = sample.representatives(count) if self.space.size else (np.zeros(1, int), np.ones(1))
        return [self.member(i) for i in chosen], weights

    def each(self, tasks: list[Any], work: Callable[[Any], Result], label: str) -> Iterator[Result]:
        """Work on each of some members, side by side."""
        if len(tasks) == 1:
            yield work(tasks[0])
            return
        with Progress(label, len(tasks), self.settings.progress) as progress:
            # A mesh's factorisation may take much of the memory allowed, so only one is made at a time.
            for result in spread_out(work, tasks, 0.0 if self.space.design.layout.sparse else self.cost):
                yield result
                progress.advance()

    @lazy
    def cost(self) -> float:
        """The arithmetic of one likelihood when the draws were made."""
        return 0.0 if self.outcome.mode is None else self.outcome.mode.cost

    def updated(self, history: History, new: Records | None, learn: bool, space: Space | None = None) -> Posterior:
        """Step every member through the `new` rows or, without them, filter a revised history anew. Then reweight."""
        if history.design.stacked != self.space.design.stacked:
            # The responses' covariance is no longer integrated out, so the old draws lack it.
            return Posterior.of(
                history, self.settings, (space or self.space).pooling(history), None, self.refreshes + 1
            )
        revised, slim = self.revised, history.dropped is not None
        if self.space.likelihood is not None and history.periods > (1 + GROWN) * revised and not slim:
            new = None
        if self.space.likelihood is not None and new is not None:
            history, new = self._sited(self.space, history, new)
        space = self.space if new is not None else replace(space or self.space, history=history)
        if space.likelihood is not None and new is None:
            history, revised = self._sited(space, history, None)[0], history.periods
        table = None if new is None else history.reduced(history.tabled(new, self.history.periods, history.periods))

        def renewed(member: Member) -> Member:
            if table is not None:
                return member.stepped(self.history, history, table)
            member = Member(space, member.x, member.seed)
            member.state(history)
            return member

        moved = replace(self, history=history, space=space, revised=revised)
        if not (self.sampled and space.size):
            outcome = Outcome("map", None, single_point(np.zeros(0))) if self.sampled else self.outcome
            return replace(moved, outcome=outcome, _members={0: renewed(self.modal)})
        sample = self.outcome.sample
        chosen, weights = self.to_carry()
        old = {i: self.member(point) for i, point in enumerate(chosen)}
        old |= {-1: self.modal} if space.likelihood or slim else {}
        members = dict(zip(old, self.each(list(old.values()), renewed, "Updating the draws"), strict=True))
        sample, carried = sample.only(chosen, weights), self.carried or effective_size(weights)
        if np.isnan(sample.evidence).any():
            sample = replace(sample, evidence=np.array([old[i].evidence(self.history) for i in range(chosen.size)]))
        if learn:
            sample = self._reweighted(sample, [members[i].evidence(history) for i in range(chosen.size)])
        moved = replace(
            moved, outcome=self.outcome._replace(sample=sample), carried=carried, frozen=not learn, _members=members
        )
        decayed = learn and effective_size(sample.weights) < DECAYED * carried
        if decayed and slim:
            warn(STALE.format(effective_size(sample.weights), carried))
        return moved._refreshed() if decayed and not slim else moved

    def _sited(self, space: Space, history: History, new: Records | None) -> tuple[History, Records | None]:
        """With sites for the new rows or, without any, with all the sites revised. Both are at the modal values.

        The new rows come back too, unless they moved the states so far that the old sites need revising.
        """
        values, begin = self.modal.values(), 0 if new is None else self.history.periods
        propagation = Propagation(space, history, history.records if new is None else new, begin, values)
        state = None if new is None else self.modal.state(self.history)
        if not propagation.settle(values, state):
            warn(UNSETTLED)
        if new is None:
            return history.sited(propagation.result()), None
        history = replace(history, batches=self.history.batches.then(new := propagation.result()))
        if not propagation.surprised(state):
            return history, new
        if history.dropped is not None:
            warn(UNREVISED)
        return history, None if history.dropped is None else new

    def _reweighted(self, sample: Sample, after: list[Evidence]) -> Sample:
        news = [
            b.loglik(self.scale) - Evidence.of(a).loglik(self.scale)
            for a, b in zip(sample.evidence, after, strict=True)
        ]
        log_weights, q = sample.log_weights + news, math.isqrt(sample.evidence.shape[1] - 2)
        evidence, log_evidence = (
            np.array([each.flat(q) for each in after]),
            sample.log_evidence + float(logsumexp(log_weights)),
        )
        return replace(sample, log_weights=log_weights, evidence=evidence, log_evidence=log_evidence)

    def _refreshed(self) -> Posterior:
        space, count = self.space.pooling(self.history), self.refreshes + 1
        if space.likelihood is not None or any(dynamics.term.coupled for dynamics in space.dynamics):
            return Posterior.of(self.history, self.settings, space, self.modal.coordinates(space), count)
        target, rng = Target(space, self.history.table, self.scale), self.settings.generator(0, count)
        old = self.outcome.sample
        old = replace(old, x=np.array([self.member(i).coordinates(space) for i in range(len(old.x))]))
        outcome = refresh(target, old, self.modal.coordinates(space), self.settings, rng)
        return type(self)(self.history, space, self.settings, outcome, refreshes=count)
