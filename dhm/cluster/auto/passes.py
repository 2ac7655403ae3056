"""The driver's side of a fit or an update: a fixed number of rounds, however many series and periods there are.

The source is read once. The forecaster then passes over the rows twice: without its banks for the indices, and in full.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import getitem
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dhm.cluster.auto import share
from dhm.cluster.auto.share import Report
from dhm.cluster.graph import Partitions, relay, task
from dhm.cluster.history import DistributedHistory, agreed, counted, first_agreed, require_late, surveyed
from dhm.cluster.part import Agreement, Tally
from dhm.cluster.routing import lazy_frame
from dhm.ensemble.auto.indices import SUMS, index_kinds
from dhm.ensemble.auto.measures import PanelMeasures
from dhm.ensemble.auto.plan import Plan
from dhm.ensemble.auto.pooling import bar_for
from dhm.runtime.executors import Workers
from dhm.runtime.machine import require_memory
from dhm.runtime.sequence import Journal

if TYPE_CHECKING:
    from dhm.models.ensembles import Auto


@dataclass(frozen=True, eq=False)
class Learned:
    """Shares that have taken in all their rows."""

    history: DistributedHistory
    plan: Plan
    closing: Delayed  # the sums that each share's forecaster has yet to be given
    report: Report

    @classmethod
    def of(cls, batch: Agreement, plan: Plan, shares: Partitions) -> Learned:
        """Wait for them, and raise their warnings."""
        both = shares.one(shares.each(task(share.report)).reduced(share.reported))
        report: Report = shares.fetch(task(getitem, 0)(both))
        relay(report.warnings)
        schema, tally = counted(batch.schema, report.series), Tally(report.series, report.values, 0.0, np.zeros(0))
        history = DistributedHistory(
            schema, batch.design, Journal(), batch.first, batch.last, parts=shares, tally=tally
        )
        return cls(history, plan, shares.one(task(getitem, 1)(both)), report)

    def longer(self, model: Auto, frame: Any, late: str) -> Learned:
        """With more rows, however they are partitioned. Itself, if there are none."""
        require_late(late)
        old, shares, bar = self.history, self.history.parts, self.plan.bar
        frames, found = surveyed(old.schema.spec, frame, len(shares), shares.executor, False)
        if not len(found.times):
            return self
        batch = agreed(found.labelled(old.schema), old.design, found, (old.first, old.last), late == "error")
        make = task(share.extended, batch, bar, late)
        shares = shares.each(make, frames, _voters(frames, bar), shares.places())
        if late == "error" or batch.earliest > old.last:
            return _absorbed(batch, self.plan, shares, self.closing, batch.last - old.last)
        # As on one machine, rows for periods already seen mean a new fit, which may have other voters.
        if len(shares) == 1:
            shares = shares.each(task(share.afresh)).kept()
            return _planned(model, batch, shares, shares.total(task(_series_count)))
        rows = shares.each(task(share.rows_of)).kept()
        frame = lazy_frame(rows, rows.fetch(task(_head)(rows.values[0])))
        frames, found = surveyed(old.schema.spec, frame, len(shares), shares.executor, False)
        return _started(model, agreed(batch.schema, batch.design, found, (batch.first, batch.last), False), frames)


def learned(model: Auto, frame: Any, executor: Workers) -> Learned:
    """A first fit, in as many partitions as the frame has."""
    frames, found = surveyed(model._spec, frame, frame.npartitions, executor, True)
    return _started(model, first_agreed(model._spec, found), frames)


def _voters(frames: Partitions, bar: int | None) -> Delayed:
    return frames.each(task(share.voting_rows, bar)).reduced(share.joined)


def _started(model: Auto, batch: Agreement, frames: Partitions) -> Learned:
    bar = bar_for(count := frames.total(task(share.series_count)))
    voters = _voters(frames, bar)
    # Where every series votes, every partition would be the whole panel, so one will do.
    frames = replace(frames, values=frames.values[: 1 if bar is None else None])
    return _planned(model, batch, frames.each(task(share.started, batch, bar), voters, frames.places()).kept(), count)


def _planned(model: Auto, batch: Agreement, shares: Partitions, count: int) -> Learned:
    measures = PanelMeasures.of(model._spec, lambda measure: shares.total(task(share.measured, measure)))
    make = task(share.plan_of, count, measures, model.periods, model.horizon)
    return _absorbed(batch, shares.fetch(make(shares.values[0])), shares, task(list)(), batch.last - batch.first + 1)


def _absorbed(batch: Agreement, plan: Plan, shares: Partitions, closing: Delayed, periods: int) -> Learned:
    indices = shares.given([None]).values[0]
    if len(shares) > 1:
        count = index_kinds(tuple(map(len, batch.schema.groups[1:]))).size
        cause = f"The sums for {count:,} indices over {periods:,} periods"
        require_memory(80.0 * SUMS * count * periods, cause, "Fit the first periods, and update with the rest.")
        indices = shares.one(shares.each(task(share.index_sums, plan), closing).reduced(share.added_in_turn))
    return Learned.of(batch, plan, shares.each(task(share.absorbed, plan), closing, indices).kept())


def _head(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:0].copy()


def _series_count(own: share.Share) -> int:
    return np.unique(own.hashes).size
