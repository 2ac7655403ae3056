"""Linear questions about a fit's predictors, put to one member at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dhm.data.schema import Schema
from dhm.inference.particle import Member
from dhm.inference.posterior import Posterior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.statespace.dense.ahead import Ahead
from dhm.statespace.kalman.noncentered import predictors
from dhm.statespace.kriging import Outside, Remainder, split
from dhm.statespace.system.engine import Estimates
from dhm.statespace.system.equations import Questions, Rows
from dhm.statespace.system.loglik import Evidence
from dhm.statespace.system.observations import Table

# Questions about new places are answered this many at a time.
PIECE = 8000
# Above this many bytes for a dense state, drawn states are carried forward sparsely.
LARGE_STATE = 4e6


class Law(NamedTuple):
    """Normals or, with degrees of freedom, Student-t's."""

    location: Array
    variance: Array
    df: Any = None


def scaled(posterior: Posterior, member: Member, found: Estimates, kind: str, t: Index, j: int = 0) -> Law:
    """The law of response j's quantities in periods t, with any common scale integrated out."""
    mean, variance, prior = found.mean.ravel(), found.variance.ravel(), posterior.scale
    if prior is None:
        return Law(mean, variance)
    if kind == "smoothed" or found.sums is None:
        n, _, squares = member.evidence(posterior.history) if posterior.history.periods else Evidence()
        squares = np.atleast_2d(squares)[j, j] if n else 0.0
    else:
        n, _, squares = np.vstack([np.zeros(3), np.cumsum(found.sums, axis=0)])[t + (kind == "filtered")].T
    before = np.atleast_2d(prior.squares)
    df = prior.df + n - len(before) + 1
    return Law(mean, variance * (before[j, j] + squares) / df, df)


class _Part:
    """Some of the targets, all about one column of the data, and the table that asks for them."""

    def __init__(self, inquiry: "Inquiry", rows: Index, column: int | None) -> None:
        self.inquiry, self.rows, self.column, self.history = inquiry, rows, column, inquiry.posterior.history
        self.targets, target = inquiry.target[rows], np.arange(rows.size)
        if inquiry.count < inquiry.target.size:
            self.targets, target = np.unique(self.targets, return_inverse=True)
        self.asked = Questions(inquiry.rows.take(rows), target.astype(np.int32), self.targets.size)
        self.t = np.zeros(self.targets.size, int)
        self.t[target] = self.asked.rows.t
        self.outside: list[Outside] = []
        self.copies, self.copy = self.history.design.copies(inquiry.schema), self.asked.rows.copy
        if inquiry.drawn or (
            any(d.kernel for d in inquiry.posterior.space.dynamics) and not self.history.design.layout.sparse
        ):
            self.copies = self.history.copies
            places = inquiry.posterior.space.located(inquiry.schema)
            self.copy, self.outside = split(self.asked, self.copies, places, inquiry.afresh[rows])

    def _inside(self, asked: Questions) -> Questions:
        x, channels = asked.rows.x.copy() if self.outside else asked.rows.x, self.history.design.layout.channels
        for outside in self.outside:
            x[outside.rows, channels[outside.block] : channels[outside.block + 1]] = 0.0
        return asked._replace(rows=asked.rows._replace(x=x, copy=self.copy))

    @lazy
    def table(self) -> Table:
        """Rows that are all in the future need only the last state. Others need the history."""
        history, asked = self.history, self._inside(self.asked)
        end = int(self.t.max(initial=history.periods - 1)) + 1
        if self.t.min(initial=history.periods) >= history.periods:
            blank = asked.rows.take(slice(0))
            return Table(
                history.design.layout, blank, self.copies, history.periods, max(end, history.periods + 1), asked
            )
        table = (history.table if self.inquiry.kind == "smoothed" else history.rows).asking(asked, self.copies, end)
        return table if self.column is None else table.restated(table.rows.y[:, self.column].copy())

    def prepared(self, member: Member, x: Array | None = None) -> tuple[Any, Any, Table, list[Remainder]]:
        """A member's engine, the state to start from, the table, and what lies outside it."""
        history, table = self.history, self.table
        asked = self.asked if x is None else self.asked._replace(rows=self.asked.rows._replace(x=x[self.rows]))
        engine: Any = member.engine(history, history.design.classes(self.inquiry.schema), self.column)
        if history.design.layout.sparse:
            # The mesh reaches new places by itself, and the state is no more than the rows.
            values = member.values(history.design.classes(self.inquiry.schema))
            engine = member.space.engine(values, replace(history, schema=self.inquiry.schema))
            state = engine.start()._replace(rows=history.table.rows if table.begin and history.periods else None)
        elif member.paths is not None and history.design.layout.dense and history.table.state_bytes > LARGE_STATE:
            engine, state = Ahead(engine.system), [states[-1] for states in member.paths]
        else:
            state = member.state(history) if table.begin else engine.start()
        remainders = [Remainder(engine.system, outside, asked) for outside in self.outside]
        spreads = tuple(filter(None, (remainder.spread() for remainder in remainders)))
        if spreads or x is not None:
            table = table.restated(table.rows.y, asked=self._inside(asked)._replace(spreads=spreads))
        return (
            engine,
            state.column(self.column) if table.begin and self.column is not None else state,
            table,
            remainders,
        )

    def read_off(self, member: Member) -> tuple[Array, list[Remainder]]:
        """The past of a member that has drawn its states."""
        assert member.paths is not None
        system, inside = member.engine(self.history).system, self._drawn
        total = np.bincount(inside.target, predictors(system, member.paths, inside.rows), inside.targets)
        remainders = [Remainder(system, outside, self.asked) for outside in self.outside]
        return total + sum(remainder.explained(member.paths[remainder.b]) for remainder in remainders), remainders

    @lazy
    def _drawn(self) -> Questions:
        return self._inside(self.asked)

    @property
    def past(self) -> bool:
        """Whether it is read off a member's own paths."""
        return self.inquiry.drawn and bool(self.t.max(initial=0) < self.history.periods)


class Inquiry:
    """Weighted sums of predictors. Those with one `target` are added, and must share a period and a response.

    `mix` weights the predictors of the rows `at`: each response's, parameter by parameter. Where `afresh` holds, noise
    that is correlated between groups is drawn again, apart from the noise in the data.
    """

    def __init__(
        self,
        posterior: Posterior,
        schema: Schema,
        rows: Rows,
        at: Index,
        mix: Array,
        target: Index,
        kind: str,
        afresh: Any = False,
    ) -> None:
        self.afresh = np.broadcast_to(afresh, at.size)
        self.posterior, self.schema, self.target, self.kind = posterior, schema, target, kind
        self.count, self.drawn = int(target.max(initial=-1)) + 1, posterior.has_paths and kind == "smoothed"
        self._design, self._whole = posterior.history.design, rows.take(at)
        self._separate = len(schema.model._responses) > self._design.width
        self.column = np.abs(mix).argmax(axis=1) if self._separate else np.zeros(at.size, int)
        self.rows = self._whole._replace(x=self._loadings(mix), y=np.full(at.size, np.nan))

    def _loadings(self, mix: Array) -> Array:
        return np.asarray(
            self._whole.x * (mix.sum(axis=1)[:, None] if self._separate else mix[:, self._design.predictors])
        )

    def _parts(self, pieces: Index) -> list[_Part]:
        key = (self.drawn & (self.rows.t < self.posterior.history.periods)) + 2 * pieces
        if self._separate:
            # A question with no weight may be filed under any response, so it goes with its target.
            column = np.zeros(self.count, int)
            np.maximum.at(column, self.target, self.column)
            self.column = column[self.target]
        return [
            _Part(self, np.flatnonzero((key == own) & (self.column == j)), int(j) if self._separate else None)
            for own in np.unique(key)
            for j in np.unique(self.column[key == own])
        ]

    @lazy
    def _pieces(self) -> list[_Part]:
        pieces, copies = np.zeros(self.target.size, int), self.posterior.history.copies
        places = [b for b, own in enumerate(self.posterior.space.located(self.schema)) if own is not None]
        if places and self.count == self.target.size and not self._design.layout.sparse:
            order = np.argsort(self.rows.copy[:, places[0]], kind="stable")
            pieces[order] = np.cumsum(self.rows.copy[order, places[0]] >= copies[places[0]]) // PIECE
        return self._parts(pieces)

    def law(self, member: Member, noise: Any = 0.0, mix: Array | None = None) -> Law:
        """Each target's, with this much variance added. A member may bring its own `mix`."""
        (location, variance, df), x = np.zeros((3, self.count)), None if mix is None else self._loadings(mix)
        for part in self._pieces:
            if part.past:
                mean, remainders = part.read_off(member)
                found = Estimates(mean, np.zeros(mean.size))
            else:
                engine, state, table, remainders = part.prepared(member, x)
                found = engine.answer(state, table, self.kind)
            more = sum(remainder.variance() for remainder in remainders) + (
                noise[part.targets] if np.ndim(noise) else noise
            )
            own = scaled(
                self.posterior,
                member,
                found._replace(variance=found.variance + more),
                self.kind,
                part.t,
                part.column or 0,
            )
            location[part.targets], variance[part.targets], df[part.targets] = own.location, own.variance, own.df
        return Law(location, variance, None if self.posterior.scale is None else df)

    @lazy
    def _joint(self) -> tuple[_Part, list[_Part]]:
        whole = _Part(self, np.arange(self.target.size), 0 if self._separate else None)
        return whole, self._parts(np.zeros(self.target.size, int)) if self.drawn else [whole]

    def draws(self, member: Member, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """(targets, n) joint draws; and a root (n, q, q) of the common scale behind each, if it is integrated out."""
        posterior, (whole, parts) = self.posterior, self._joint
        scale = member.evidence(posterior.history).revise(posterior.scale) if posterior.scale else None
        roots = None if scale is None else scale.roots(rng, n)
        count = n * (1 if roots is None else roots.shape[1])
        remainders: list[Remainder] = []
        columns = np.zeros((self.count, 1 + count))
        for part in parts:
            if part.past:
                columns[part.targets, 0], remainders = part.read_off(member)
            else:
                engine, state, table, remainders = part.prepared(member)
                columns[part.targets] = engine.draw(state, table, count, rng)
        if len(parts) > 1:
            remainders = [
                Remainder(member.engine(posterior.history).system, each, whole.asked) for each in whole.outside
            ]
        mean, departures = columns[:, :1], columns[:, 1:]
        for remainder in remainders:
            departures[whole.targets] += remainder.draw(count, rng)
        if roots is not None and self._separate:
            mean, column = self.law(member).location[:, None], np.zeros(self.count, int)
            column[self.target] = self.column
            departures = np.einsum("tnj,ntj->tn", departures.reshape(self.count, n, -1), roots[:, column])
        elif roots is not None:
            departures *= roots[:, 0, 0]
        departures += mean
        return departures, roots
