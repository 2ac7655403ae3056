"""All the rows that a fit has taken in."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field
from dhm.data.lags import find, with_lags
from dhm.data.records import NEVER, Records
from dhm.data.schema import Schema
from dhm.data.time.instants import Instants
from dhm.design.blocks import Design
from dhm.design.experience import Experience
from dhm.design.lives import Lives
from dhm.design.observation.select import kind_of
from dhm.errors import DataError, DataWarning, ModelError, warn
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import memory_limit, require_memory
from dhm.runtime.sequence import Journal
from dhm.space.grid import Grid
from dhm.statespace.system.observations import ObservationSet
from dhm.support import SLIM


class Dropped(NamedTuple):
    """What a slim fit remembers of the rows that it let go."""

    before: int  # it has every row from this period on, and only a few of each series before it
    periods: Index  # their share of `History.tallies`
    values: Index
    cost: float  # and its `workload`, when it was last whole
    state_bytes: float
    experience: Experience | None  # theirs; None in a fit saved in format 1, which also lacks its first rows


@dataclass(frozen=True, eq=False)
class History:
    """Batches of records over the periods from `first` to `last`. The engines count periods from `first`."""

    schema: Schema
    design: Design
    batches: Journal[Records]
    first: int
    last: int
    tail: Records | None = None  # the last rows, as far back as any lag reaches
    dropped: Dropped | None = None
    retired: Lives | None = None  # some may still be in the schema

    @classmethod
    def of(cls, schema: Schema, records: Records) -> "History":
        """The history of a first fit."""
        last = int(records.period.max())
        records = with_lags(schema, records)
        design = Design(schema, last + 1, stacked=_must_stack(schema, records))
        history = cls(schema, design, Journal([records]), 0, last, _tail(schema, records, last))
        history.require_room(last)
        return history

    def __sizeof__(self) -> int:
        # Dask moves what it takes to be small to any idle worker. Most of this is the engine's observations.
        return 7 * sum(array.nbytes for batch in self.batches for array in batch)

    def revised(self, records: Records) -> "History":
        """The same span with other rows, whose lags are looked up anew."""
        records = with_lags(self.schema, records)
        return replace(self._able(records), batches=Journal([records]), tail=_tail(self.schema, records, self.last))

    def leading_to(self, later: Records) -> "History":
        """With the leads of its last rows taken from rows that are yet to come."""
        records = with_lags(self.schema, self.records, later)
        return replace(self._able(records), batches=Journal([records]))

    def sited(self, records: Records) -> "History":
        """The same rows, with these sites."""
        self.require_whole("Revising the approximation to old rows")
        return replace(self, batches=Journal([records]))

    def _able(self, records: Records) -> "History":
        """With a design that can take these rows."""
        if self.design.stacked or not _must_stack(self.schema, records):
            return self
        return replace(self, design=Design(self.schema, self.periods, self.design.broken, True))

    @property
    def periods(self) -> int:
        """How many periods have passed, with data or without."""
        return self.last - self.first + 1

    @lazy
    def n_units(self) -> tuple[int, ...]:
        """How many units each block has."""
        return self.design.n_units(self.schema)

    @lazy
    def classes(self) -> int:
        """How many levels of noise there are."""
        return self.design.classes(self.schema)

    @lazy
    def records(self) -> Records:
        """Every row, in the order given."""
        return Records.joined(list(self.batches))

    @lazy
    def seen(self) -> Records:
        """The rows that enter the likelihood."""
        self.require_whole("What was asked")
        return self.records.with_response()

    @lazy
    def clock(self) -> Array:
        """With irregular times, that of each period that the calendar lists, from `first` on."""
        calendar = self.schema.calendar
        assert isinstance(calendar, Instants)
        return calendar.elapsed(np.arange(self.first, calendar.grid.instants.size - calendar.origin))

    def aligned(self, frame: pd.DataFrame) -> "History":
        """With a period for each of a frame's instants that falls among its own. That renumbers the later ones."""
        old = self.schema.calendar
        if not isinstance(old, Instants) or (new := old.including(Field(frame, self.schema.spec.time))) is old:
            return self
        first, last = old.renumbered(np.array([self.first, self.last]), new).tolist()
        if (first, last) == (self.first, self.last):
            return self
        self.require_whole("A new instant among those already seen")
        records, retired = self.records._replace(period=old.renumbered(self.records.period, new)), self.retired
        if retired is not None:
            born, ended = (
                np.where(own == NEVER, own, old.renumbered(np.maximum(own, self.first), new)) for own in retired[1:3]
            )
            retired = retired._replace(first=born, last=ended)
        schema = replace(self.schema, calendar=new)
        return replace(self, schema=schema, batches=Journal([records]), first=first, last=last, retired=retired)

    def since(self, begin: int) -> Records:
        """The rows from one of the engines' periods on."""
        recent = [batch for batch in self.batches if batch.size and batch.period.max() >= self.first + begin]
        records = Records.joined(recent) if begin and recent else self.records
        return records.take(records.period >= self.first + begin) if begin else records

    def require_whole(self, what: str) -> None:
        """Refuse something that a slim fit cannot do."""
        if self.dropped is not None:
            raise SLIM.error(what)

    @property
    def workload(self) -> tuple[float, float]:
        """The arithmetic of one pass of the filter, and the bytes of its state."""
        if self.dropped:
            return self.dropped.cost, self.dropped.state_bytes
        return self.obs.filter_cost, self.obs.state_bytes

    def tallies(self) -> tuple[Index, Index]:
        """For each series, the periods in which it has a row, and its number of values of each response."""
        records, count = self.records, len(self.schema.groups[0])
        series = records.groups[:, 0]
        periods = np.bincount(series[np.unique(records.cells(), return_index=True)[1]], minlength=count)
        values = np.column_stack([np.bincount(series[~np.isnan(y)], minlength=count) for y in records.columns.T])
        if self.dropped is not None:
            periods[: len(self.dropped.periods)] += self.dropped.periods
            values[: len(self.dropped.values)] += self.dropped.values
        return periods, values

    @lazy
    def lives(self) -> Lives:
        """Of the schema's series."""
        found = Lives.of(self.schema, self.records, self.tallies()[1].sum(axis=1))
        if self.dropped is not None and self.dropped.experience is None:
            found.first[: len(self.dropped.values)][self.dropped.values.any(axis=1)] = NEVER
        return found

    def is_retired(self, schema: Schema) -> Index:
        """For each series of this schema or a later one."""
        members = schema.groups[0].members
        return np.zeros(len(members), bool) if self.retired is None else self.retired.has(members)

    @lazy
    def dormant(self) -> Index:
        """Whether each series seems to have stopped, and has not been retired."""
        return np.asarray(self.lives.dormant(self.schema.calendar, self.first) & ~self.is_retired(self.schema))

    @lazy
    def experience(self) -> Experience | None:
        """What its rows have shown, if that is known."""
        found = Experience.of(self.schema, self.records.with_response())
        return found if self.dropped is None else self.dropped.experience and self.dropped.experience.plus(found)

    def peaks(self, grid: Grid) -> Array:
        """(periods, cells): the largest response, or minus infinity."""
        if grid not in self._peaks:
            records, found = self.records, np.full((self.periods, grid.size), -np.inf)
            np.fmax.at(
                found,
                (records.period - self.first, records.groups[:, self.schema.spec.grouping_of(grid) or 0]),
                records.y,
            )
            self._peaks[grid] = found
        return self._peaks[grid]

    @lazy
    def _peaks(self) -> dict[Grid, Array]:
        return {}

    def observations(self, records: Records, begin: int, end: int) -> ObservationSet:
        """Those among some records, which are all in the periods from `begin` up to `end`."""
        kind = kind_of(self.schema.spec, self.design)
        return kind.observations(self.schema, self.design, records.with_response(), self.first, begin, end)

    @lazy
    def rows(self) -> ObservationSet:
        """Every observation, one by one."""
        return self.observations(self.seen, 0, self.periods)

    @lazy
    def obs(self) -> ObservationSet:
        """Every observation, with replicates collapsed."""
        return self.reduced(self.rows)

    def reduced(self, obs: ObservationSet) -> ObservationSet:
        """Observations collapsed, unless their rows are known to be one for each group and period."""
        spec = self.schema.spec
        apart = (spec.series and self.design.groupings[0] == 0) or not self.design.engine.recursive
        return obs if apart or spec.row_noise or not spec.gaussian else obs.collapsed()

    def require_room(self, last: int) -> None:
        """Refuse a span of time that could not be held."""
        periods, states = last - self.first + 1, self.design.layout.F[0].shape[1]
        size = 16.0 * periods * (self.n_units[0] * (not self.design.layout.timed) + 4 * states**2)
        if size > memory_limit() and states**2 > periods:
            term = max(self.design.terms[0], key=lambda i: len(self.design.components[i]))
            cause = f"{self.schema.spec.all_terms[term]!r} has {len(self.design.components[term]):,} states, which"
            require_memory(
                size, f"{cause} over {periods:,} periods", "Give it fewer harmonics, or a shorter period or order."
            )
        if size > memory_limit():
            name = self.schema.calendar.name
            cause = f"Column {self.schema.spec.time!r} runs from {name(self.first)} to {name(last)}, which"
            require_memory(size, cause, "Correct a mistyped time, or use a coarser freq.", DataError)

    def _reopened(self, records: Records) -> "History":
        """Without the retirement of any series that has a value here."""
        if self.retired is None:
            return self
        back = np.flatnonzero(self.is_retired(self.schema)[records.groups[:, 0]] & records.present)
        if not back.size:
            return self
        where = self.schema.describe(records, int(back[0]))
        warn(DataWarning(f"There is a value for {where}, whose series was retired. It is forecast again from now on."))
        still = ~self.retired._replace(members=self.schema.groups[0].members[records.groups[back, 0]]).has(
            self.retired.members
        )
        return replace(self, retired=self.retired.take(still) if still.any() else None)

    def keeping(self, series: Index) -> "History":
        """With these series alone, numbered afresh. They are in order."""
        code, schema, dropped = np.full(len(self.schema.groups[0]), -1, np.int32), self.schema, self.dropped
        code[series] = np.arange(series.size)
        records = self.records.take(code[self.records.groups[:, 0]] >= 0)
        records.groups[:, 0] = code[records.groups[:, 0]]
        own = (column for column in schema.spec.factors.values() if not schema.spec.grouping_of(column.by))
        loadings: Any = {column: schema.settled[column].take(series) for column in own}
        sizes = schema.sizes.take(series[series < schema.sizes.series.mean.size])
        schema = replace(
            schema,
            groups=(schema.groups[0].only(series), *schema.groups[1:]),
            sizes=sizes,
            coverage=schema.coverage.renumbered(code),
            settled=schema.settled | loadings,
        )
        if dropped is not None:
            old = series[series < len(dropped.periods)]
            dropped = dropped._replace(periods=dropped.periods[old], values=dropped.values[old])
        tail = _tail(schema, records, self.last)
        return replace(self, schema=schema, batches=Journal([records]), tail=tail, dropped=dropped)

    def extended(self, frame: pd.DataFrame, late: str) -> tuple["History", Records | None]:
        """The history with these rows, and their records; or None for those, if all must be filtered again."""
        if late not in ("error", "add", "replace"):
            raise ModelError(f'late is {late!r}. Use "error", "add", "replace" or "skip".')
        schema, records = self.schema.read(frame, (self.first, self.last), onward=late == "error")
        earliest, latest = int(records.period.min()), int(records.period.max())
        longer = replace(self, schema=schema, first=min(self.first, earliest), last=max(self.last, latest))
        longer.require_room(longer.last)
        longer = longer._reopened(records)
        if earliest > self.last and schema.spec.leads:
            # These rows bring the leads of the ones before them.
            return longer.revised(Records.joined([self.records, records])), None
        if earliest > self.last:
            tail = self.tail
            if tail is not None:
                records = with_lags(schema, records, tail)
                tail = _tail(schema, Records.joined([tail, records]), latest)
            longer = replace(longer._able(records), batches=self.batches.then(records), tail=tail)
            if longer.design is not self.design:
                self.require_whole("Taking in a first row with only some of its responses")
            return longer, records if longer.design is self.design else None
        if late == "error":
            row, name = int(np.argmax(records.period <= self.last)), schema.calendar.name
            raise DataError(
                f"Row {frame.index[row]} is for {schema.describe(records, row)}, but the fit has already reached "
                f'{name(self.last)} and expects {name(self.last + 1)} or later. Pass late="add" for rows that arrived '
                'late, or late="replace" for corrections.'
            )
        self.require_whole(f"late={late!r}")
        old, unique = self.records, bool(schema.spec.series or schema.spec.lags)
        superseded = np.isin(old.cells(), records.cells()) & (late == "replace" or unique)
        if late == "add" and schema.coverage.cells.size:
            coverage = schema.coverage.added_to(self.schema.coverage, np.intersect1d(old.cells(), records.cells()))
            longer = replace(longer, schema=replace(schema, coverage=coverage))
        if late == "add" and superseded.any():
            # What is added to a row fills its gaps.
            at, had = find(records.cells(), old.cells()[superseded]), old.take(superseded)
            if (
                clash := (~np.isnan(had.columns) & (~np.isnan(records.columns[at]) | (had.y.ndim == 1))).any(axis=1)
            ).any():
                where = schema.describe(had, int(clash.argmax()))
                raise DataError(f'The fit already has a value for {where}. Pass late="replace" to overwrite it.')
            records.y[at] = np.where(np.isnan(had.y), records.y[at], had.y)
        return longer.revised(Records.joined([old.take(~superseded), records])), None


def _must_stack(schema: Schema, records: Records) -> bool:
    """Whether several responses cannot share one covariance recursion."""
    return records.y.ndim > 1 and bool(not schema.spec.gaussian or np.isnan(records.with_response().y).any())


def _tail(schema: Schema, records: Records, last: int) -> Records | None:
    lags = schema.spec.lags
    return records.take(records.period > last - max(lag.periods for lag in lags)) if lags else None
