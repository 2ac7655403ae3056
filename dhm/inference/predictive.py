"""The posterior's answers about rows and states, on the model's own scale, mixed over its members."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhm.data.schema import Records, Schema
from dhm.inference.mixture import Mixture
from dhm.inference.posterior import Member, Posterior
from dhm.inference.sample import systematic
from dhm.statespace.engine import Engine, Estimates
from dhm.statespace.jit import Array, Index
from dhm.statespace.lazy import lazy
from dhm.statespace.machine import require_memory, serial_blas
from dhm.statespace.system import Questions
from dhm.statespace.table import Table

# Draws are made in batches of at most this many numbers.
BATCH = 2e7


def _mixed(posterior: Posterior, size: int, kind: str, t: Index, work: Callable[[Member], Estimates]) -> Mixture:
    """Each member's normal or Student-t for `size` quantities, of periods `t`, as one mixture."""
    require_memory(60.0 * size, f"{size:,} results", "Ask for fewer at a time.")
    prior = posterior.scale

    def law(member: Member) -> tuple[Array, Array, Any]:
        mean, variance, sums = work(member)
        if prior is None:
            return mean.ravel(), variance.ravel(), None
        if kind == "smoothed" or sums is None:
            n, _, squares = member.evidence(posterior.history)
        else:
            n, _, squares = np.vstack([np.zeros(3), np.cumsum(sums, axis=0)])[t + (kind == "filtered")].T
        return mean.ravel(), variance.ravel() * (prior.squares + squares) / (prior.df + n), prior.df + n

    flops = 3e10 if kind == "smoothed" or posterior.history.design.layout.single else 3e10 / posterior.history.periods
    count = posterior.affordable(flops, 24 if kind == "smoothed" else 8, 500, 64.0 * size) if posterior.sampled else 1
    results, weights = posterior.over_members(count, law, "Mixing over the draws")
    mean, variance, df = np.empty((weights.size, size)), np.empty((weights.size, size)), None
    for i, result in enumerate(results):
        mean[i], variance[i], df = result
    sd = np.sqrt(np.maximum(variance, 0.0, out=variance), out=variance)
    return Mixture(mean, sd, None if df is None else np.broadcast_to(df, size), weights)


@serial_blas()
def states(posterior: Posterior, term: int, kind: str) -> Mixture:
    """A term's states, by period, then copy, then component."""
    history = posterior.history
    (block, at), table = history.design.places[term], history.table if kind == "smoothed" else history.rows
    each = history.copies[block] * (at.stop - at.start)
    require_memory(150.0 * each * history.periods, f"{each * history.periods:,} states", "Use predict for fewer rows.")
    t = np.arange(history.periods).repeat(each)
    return _mixed(
        posterior, t.size, kind, t, lambda member: member.engine(history.classes).states(table, block, at, kind)
    )


@serial_blas()
def constants(posterior: Posterior, term: int) -> Mixture:
    """The coefficients of a shared constant term, read from the last state without smoothing."""
    history = posterior.history
    block, at = history.design.places[term]

    def last(member: Member) -> Estimates:
        return member.engine(history.classes).last(member.state(history), block, at)

    return _mixed(posterior, at.stop - at.start, "smoothed", np.zeros(0, int), last)


@dataclass(frozen=True, eq=False)
class Predictive:
    """The joint distribution of some rows, or of weighted sums of them."""

    posterior: Posterior
    schema: Schema  # the fit's, with any groups that only these rows have
    asked: Questions
    noise: Array  # for each row, the factor on its noise: 0 for none
    kind: str = "smoothed"

    @classmethod
    def of(
        cls, posterior: Posterior, schema: Schema, records: Records, noise: bool, kind: str = "smoothed"
    ) -> "Predictive":
        """Of each row."""
        history, n = posterior.history, records.y.size
        rows = history.design.rows(schema, records._replace(y=np.full(n, np.nan)), history.first)
        return cls(posterior, schema, Questions(rows, np.arange(n, dtype=np.int32), n), np.full(n, float(noise)), kind)

    def summed(self, target: Index, weights: Array) -> "Predictive":
        """Of the sums of the rows that share a target."""
        rows = self.asked.rows._replace(x=self.asked.rows.x * weights[:, None])
        asked = Questions(rows, target.astype(np.int32), int(target.max(initial=-1)) + 1)
        return replace(self, asked=asked, noise=self.noise * weights)

    @lazy
    def _table(self) -> Table:
        """Rows that are all in the future need only the last state. Others need the history."""
        history, rows = self.posterior.history, self.asked.rows
        copies, end = history.design.copies(self.schema), int(rows.t.max(initial=history.periods - 1)) + 1
        if rows.t.min(initial=history.periods) >= history.periods:
            blank = rows.take(slice(0))
            return Table(
                history.design.layout, blank, copies, history.periods, max(end, history.periods + 1), self.asked
            )
        return (history.table if self.kind == "smoothed" else history.rows).asking(self.asked, copies, end)

    def _prepare(self, member: Member) -> tuple[Engine, Any, Array]:
        """A member's engine, the state to start from, and each target's noise variance."""
        history, (rows, target, count) = self.posterior.history, self.asked
        engine = member.engine(history.design.classes(self.schema))
        variance = np.bincount(target, self.noise**2 * engine.system.V[rows.noise], count)
        return engine, member.state(history) if self._table.begin else engine.start(), variance

    @serial_blas()
    def mixture(self) -> Mixture:
        """Each target's marginal distribution."""

        def moments(member: Member) -> Estimates:
            engine, state, noise = self._prepare(member)
            found = engine.answer(state, self._table, self.kind)
            return found._replace(variance=found.variance + noise)

        return _mixed(self.posterior, self.asked.targets, self.kind, self.asked.rows.t, moments)

    def draws(self, n: int, rng: np.random.Generator, finish: Callable[[Array], Array]) -> Iterator[Array]:
        """Batches (targets, some draws), each passed through `finish`. They make n in all, but not in random order."""
        posterior, table = self.posterior, self._table
        count = posterior.affordable(3e10, 24, 500) if posterior.sampled else 1
        chosen, weights = posterior.outcome.sample.representatives(count)
        shares = np.bincount(systematic(weights, n, rng.random()), minlength=chosen.size)
        most = max(16, int(BATCH / (self.asked.targets + table.copies[0] * table.layout.F[0].shape[1] + table.end)))
        batches = [
            (i, min(most, share - done))
            for i, share in zip(chosen, shares, strict=True)
            for done in range(0, share, most)
        ]

        def draw(task: tuple[tuple[int, int], np.random.Generator]) -> Array:
            (i, size), own = task
            member = posterior.member(i)
            engine, state, noise = self._prepare(member)
            columns = engine.draw(state, table, size, own)
            values = own.standard_normal((noise.size, size))
            values *= np.sqrt(noise)[:, None]
            values += columns[:, 1:]
            if posterior.scale is not None:
                values *= np.sqrt(member.evidence(posterior.history).revise(posterior.scale).draw(own, size))  # type: ignore[union-attr]
            values += columns[:, :1]
            return finish(values)

        tasks = list(zip(batches, rng.spawn(len(batches)), strict=True))
        with serial_blas():
            yield from posterior.each(tasks, draw, "Drawing")
