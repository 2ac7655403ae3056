"""One partition's share of a panel, as a worker holds it, and the tasks that make it learn. None changes its inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.cluster import part
from dhm.cluster.graph import added
from dhm.cluster.part import Agreement
from dhm.cluster.routing import HASH
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.forecaster import AutoForecaster, planned
from dhm.ensemble.auto.measures import PanelMeasures
from dhm.ensemble.auto.plan import Plan
from dhm.ensemble.auto.pooling import Exchange, series_hashes
from dhm.ensemble.combination import frame_of
from dhm.errors import held_warnings
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas

Closing = list[tuple[str, Array]]


@dataclass(frozen=True, eq=False)
class Share:
    """The series that were routed here, and all the voters. A voter counts as the first partition's."""

    history: History
    hashes: Index
    counted: Index
    forecaster: AutoForecaster | None = None
    new: Records | None = None  # the rows that the forecaster has yet to take in
    closing: Sequence[tuple[str, Array]] = ()
    warnings: Sequence[Warning] = ()

    @classmethod
    def of(cls, history: History, place: int, bar: int | None, known: Index | None = None) -> Share:
        """That of the partition in some place, given any hashes that are known."""
        hashes = series_hashes(history.schema, known)
        return cls(history, hashes, np.ones(hashes.size, bool) if place == 0 or bar is None else hashes >= bar)

    def learned(self, closing: Closing) -> AutoForecaster:
        """Its forecaster, given the whole panel's closing sums. Dask would count a closed copy as twice the memory."""
        assert self.forecaster is not None
        return self.forecaster.closed(closing)

    def own(self, records: Records) -> Records:
        """The rows that count here."""
        return records if self.counted.all() else records.take(self.counted[records.groups[:, 0]])

    def __sizeof__(self) -> int:
        learned = () if self.forecaster is None else self.forecaster.arrays()
        rows = (array for batch in self.history.batches for array in batch)
        return sum(array.nbytes for _, array in (*learned, *self.closing)) + sum(array.nbytes for array in rows)


def series_count(frame: pd.DataFrame) -> int:
    """In some routed rows."""
    return int(frame[HASH].nunique())


def voting_rows(frame: pd.DataFrame, bar: int | None) -> pd.DataFrame:
    """Those of the voters."""
    return frame if bar is None else frame[frame[HASH].to_numpy() < bar]


def joined(*frames: pd.DataFrame) -> pd.DataFrame:
    """End to end."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def _with_voters(frame: pd.DataFrame, voters: pd.DataFrame, bar: int | None) -> pd.DataFrame:
    return voters if bar is None else joined(frame[frame[HASH].to_numpy() >= bar], voters)


def started(frame: pd.DataFrame, voters: pd.DataFrame, place: int, batch: Agreement, bar: int | None) -> Share:
    """With its first rows read."""
    with held_warnings() as warnings:
        history = part.started(_with_voters(frame, voters, bar), batch)
    return replace(Share.of(history, place, bar), warnings=warnings)


def extended(
    old: Share, frame: pd.DataFrame, voters: pd.DataFrame, place: int, batch: Agreement, bar: int | None, late: str
) -> Share:
    """With more rows read, of which there may be none here."""
    with held_warnings() as warnings:
        history = part.extended(old.history, rows := _with_voters(frame, voters, bar), batch, late)
    warnings += part.suspicions(history, old.history, rows)
    new = history.batches.newest if len(rows) else history.batches.newest.take(np.zeros(0, int))
    return replace(Share.of(history, place, bar, old.hashes), forecaster=old.forecaster, new=new, warnings=warnings)


def afresh(share: Share) -> Share:
    """With all its rows to be taken in again."""
    return replace(share, forecaster=None, new=None)


def rows_of(share: Share) -> pd.DataFrame:
    """Those that count here, as a frame."""
    return frame_of(share.history.schema, share.own(share.history.records))


def measured(share: Share, measure: Callable[[Schema, Records], Array]) -> list[Array]:
    """See `PanelMeasures.of`."""
    return [measure(share.history.schema, share.own(share.history.seen))]


@serial_blas()
def plan_of(
    share: Share, count: int, measures: PanelMeasures, periods: tuple[float, ...] | None, horizon: int | None
) -> Plan:
    """Any share will do, since each has the voters."""
    return planned(share.history, share.hashes, count, measures, periods, horizon)


def _ready(share: Share, closing: Closing, plan: Plan) -> tuple[AutoForecaster, Records]:
    if share.new is None:
        return AutoForecaster(plan, share.history.schema, share.hashes), share.history.seen
    return AutoForecaster(plan, share.history.schema, share.hashes).carrying(
        share.learned(closing)
    ), share.new.with_response()


@serial_blas()
def index_sums(share: Share, closing: Closing, plan: Plan) -> list[Array]:
    """The short pass."""
    forecaster, seen = _ready(share, closing, plan)
    return forecaster.index_sums(share.history, seen, share.counted)


def added_in_turn(*shares: list[Array]) -> list[Array]:
    """Several shares' `index_sums`."""
    return [added(*each) for each in zip(*shares, strict=True)]


@serial_blas()
def absorbed(share: Share, closing: Closing, indices: list[Array] | None, plan: Plan) -> Share:
    """The long pass. Without `indices`, this share is the whole panel."""
    forecaster, seen = _ready(share, closing, plan)
    exchange = None if indices is None else Exchange(share.counted, iter(indices), [])
    forecaster.absorb(share.history, seen, exchange)
    # A copy of the history has none of the rows that it gathered on the way.
    history, sums = replace(share.history), () if exchange is None else exchange.closing
    return replace(share, history=history, forecaster=forecaster, new=None, closing=sums)


class Report(NamedTuple):
    """What the driver knows of some series that have learned."""

    series: int
    values: int
    valueless: int  # series
    weights: Array  # each member's, summed
    kinds: list[str]  # see `Profiles.kinds`
    warnings: list[Warning]


def report(share: Share) -> tuple[Report, Closing]:
    """Of one share, with its closing sums."""
    forecaster, counted = share.learned([]), share.counted
    values = sum(int(share.own(batch).present.sum()) for batch in share.history.batches)
    valueless, weights = int((forecaster.newest[counted] == 0).sum()), forecaster.weights()[counted].sum(axis=0)
    found = Report(int(counted.sum()), values, valueless, weights, forecaster.profiles.kinds(), list(share.warnings))
    return found, list(share.closing)


def reported(*shares: tuple[Report, Closing]) -> tuple[Report, Closing]:
    """Of several."""
    reports, closings = zip(*shares, strict=True)
    *summed, kinds, warnings = zip(*reports, strict=True)
    common = [kind for kind in kinds[0] if all(kind in own for own in kinds)]
    closing = [(each[0][0], added(*(sums for _, sums in each))) for each in zip(*closings, strict=True)]
    return Report._make([*map(sum, summed), common, sum(warnings, [])]), closing
