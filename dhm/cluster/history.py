"""The driver's view of a panel whose rows are on the workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dhm.cluster import part
from dhm.cluster.engine import DistributedEngine, DistributedObservations, Outline
from dhm.cluster.graph import Partitions, relay, task
from dhm.cluster.part import Agreement, Tally
from dhm.cluster.routing import routed
from dhm.cluster.survey import Counted, Survey, merged, survey
from dhm.data.frames import Field
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.sizes import Panel
from dhm.design.blocks import Design
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.runtime.executors import Workers
from dhm.runtime.lazy import lazy
from dhm.runtime.sequence import Journal
from dhm.spec import ModelSpec
from dhm.support import DISTRIBUTED

# A design keeps local the grouping with the most states. Here that must be the series, however few they are.
COUNTLESS = 10**15


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedHistory(History):
    """It has the calendar, the categories and the coarser groups, and nothing about any one series."""

    parts: Partitions
    tally: Tally

    @classmethod
    def read(cls, spec: ModelSpec, frame: Any, executor: Workers) -> DistributedHistory:
        """The history of a first fit, in as many partitions as the frame has."""
        frames, found = surveyed(spec, frame, frame.npartitions, executor, True)
        batch = _with_room(first_agreed(spec, found))
        parts = frames.each(task(part.started, batch)).kept()
        return cls.holding(batch, _sized(spec, parts, True))

    @classmethod
    def holding(cls, batch: Agreement, parts: Partitions) -> DistributedHistory:
        """That of some parts."""
        tally = parts.total(task(part.tally), part.tallied)
        schema = counted(batch.schema, tally.series)
        return cls(schema, batch.design, Journal(), batch.first, batch.last, parts=parts, tally=tally)

    def longer(self, frame: Any, late: str) -> DistributedHistory:
        """With more rows, however they are partitioned. Itself, if there are none."""
        require_late(late)
        frames, found = surveyed(self.schema.spec, frame, len(self.parts), self.parts.executor, False)
        if not len(found.times):
            return self
        batch = _with_room(
            agreed(found.labelled(self.schema), self.design, found, (self.first, self.last), late == "error")
        )
        parts = self.parts.each(task(part.extended, batch, late), frames).kept()
        relay(parts.fetch(parts.each(task(part.suspicions), self.parts, frames).reduced()))
        corrected = late == "replace" and batch.earliest <= self.last
        return self.holding(batch, _sized(self.schema.spec, parts, False) if corrected else parts)

    @lazy
    def obs(self) -> DistributedObservations:
        """What the engine is given in place of the observations."""
        return DistributedObservations(self.design.layout, self.n_units, self.periods, self.tally.values, self.parts)

    @lazy
    def records(self) -> Records:
        """They are never gathered."""
        raise DISTRIBUTED.error("results that need all the rows in one place")


def _sized(spec: ModelSpec, parts: Partitions, first: bool) -> Partitions:
    if not spec.needs_size:
        return parts
    parts = parts.each(task(part.remeasured, first)).kept()
    return parts.each(task(part.resized, Panel.of(spec, parts.total(task(part.tally), part.tallied).sizes))).kept()


def _with_room(batch: Agreement) -> Agreement:
    """This refuses a shared side that is too large, before any worker builds on it."""
    Outline(batch.design.layout, batch.design.n_units(batch.schema)[1:], batch.last - batch.first + 1)
    return batch


def require_late(late: str) -> None:
    """Refuse any other rule for late rows."""
    if late == "skip":
        raise DISTRIBUTED.error('late="skip"', "Leave out the rows for periods already seen.")
    if late not in ("error", "add", "replace"):
        raise ModelError(f'late is {late!r}. Use "error", "add" or "replace".')


def counted(schema: Schema, series: int) -> Schema:
    """As the driver has it."""
    return replace(schema, groups=(Counted(len(schema.spec.series), series), *schema.groups[1:]))


def surveyed(spec: ModelSpec, frame: Any, count: int, executor: Workers, first: bool) -> tuple[Partitions, Survey]:
    """A frame's rows in their series' partitions, and what is in them. This alone reads the source."""
    columns = (spec.time, *spec.keys, *spec.responses, *spec.covariates)
    frames = routed(frame, spec.series, columns, count, executor).kept()
    return frames, frames.total(task(survey, spec, first), merged)


def _design(schema: Schema, periods: int) -> Design:
    design = Design(counted(schema, COUNTLESS), periods)
    design.layout = replace(design.layout, engine=DistributedEngine)
    return design


def first_agreed(spec: ModelSpec, found: Survey) -> Agreement:
    """About the rows of a first fit."""
    schema = found.labelled(found.schema(spec))
    last = int(schema.calendar.periods(Field(found.times, spec.time)).max())
    return agreed(schema, _design(schema, last + 1), found, (0, last))


def agreed(schema: Schema, design: Design, found: Survey, span: tuple[int, int], onward: bool = True) -> Agreement:
    """About some rows, for a history that has this span."""
    field = Field(found.times, schema.spec.time)
    periods = schema.calendar.periods(field, span, onward)
    first, last = min(span[0], int(periods.min())), max(span[1], int(periods.max()))
    return Agreement(schema, design, pd.Index(field.values), pd.Index(schema.calendar._native(periods)), first, last)


def recalled(schema: Schema, first: int, last: int) -> Agreement:
    """About the rows of a saved fit, which have all been read before."""
    return Agreement(schema, _design(schema, last - first + 1), pd.Index([]), pd.Index([]), first, last)
