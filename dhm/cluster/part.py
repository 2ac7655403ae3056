"""One partition's series, as a worker holds them: an ordinary `History`, with codes of its own for its series.

Its span and its coarser groups are the whole panel's.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.cluster.survey import shared_keys
from dhm.data.frames import Field
from dhm.data.hazards import Hazard
from dhm.data.labels import Groups
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.sizes import Panel, Sizes
from dhm.design.blocks import Design
from dhm.design.history import History
from dhm.online.guards import hazards
from dhm.runtime.jit import Array
from dhm.runtime.sequence import Journal


class Agreement(NamedTuple):
    """What the driver has settled about some new rows."""

    schema: Schema
    design: Design
    given: pd.Index  # their distinct times
    times: pd.Index  # the same as the calendar has them, since one partition's text might be read in two ways
    first: int
    last: int

    @property
    def earliest(self) -> int:
        """The first period that they have."""
        return int(self.schema.calendar.periods(Field(self.times.to_frame(name="time"), "time")).min())


def started(frame: pd.DataFrame, batch: Agreement) -> History:
    """The first rows. Sizes have no unit until their average over all partitions is known."""
    spec = batch.schema.spec
    schema = replace(batch.schema, groups=(Groups(len(spec.series)), *batch.schema.groups[1:]), sizes=Sizes(checked=0))
    groups, values = np.zeros((0, len(schema.groups)), np.int32), np.zeros((0, len(spec.covariates) + len(spec.lags)))
    blank = Records(np.zeros(0, np.int32), np.zeros(0), groups, values, np.zeros((0, 1, 0)))
    empty = History(schema, batch.design, Journal([blank]), batch.first, batch.first - 1, blank if spec.lags else None)
    return extended(empty, frame, batch, "error")


def extended(part: History, frame: pd.DataFrame, batch: Agreement, late: str) -> History:
    """With more rows, of which there may be none here."""
    own, spec = part.schema, part.schema.spec
    labels = own.labels | {name: batch.schema.labels[name] for name in shared_keys(spec)}
    schema = replace(own, labels=labels, groups=(own.groups[0], *batch.schema.groups[1:]))
    history: History = replace(part, schema=schema)
    if len(frame):
        codes, given = pd.factorize(Field(frame, spec.time).values)
        times = batch.times.take(batch.given.get_indexer(given.tolist())[codes])
        history = history.extended(frame.assign(**{spec.time: times.array}), late)[0]
    return History(history.schema, history.design, history.batches, batch.first, batch.last, history.tail)


def suspicions(new: History, old: History, frame: pd.DataFrame) -> list[Hazard]:
    """The `hazards` of the rows that made one history of another, if any came here."""
    return hazards(old, new) if len(frame) else []


class Tally(NamedTuple):
    """Totals over some series."""

    series: int
    values: int
    log_slope: float  # of the transform, over all values; NaN if any is at its floor
    sizes: Array  # `Sizes.sums`


def tally(part: History) -> Tally:
    """Of one partition."""
    transform = part.schema.spec.transform
    x: Array = transform.forward(part.seen.y)
    log_slope = float(np.log(transform.slope(x)).sum()) if np.all(x > transform.floor) else math.nan
    return Tally(len(part.schema.groups[0]), x.size, log_slope, part.schema.sizes.sums())


def tallied(*tallies: Tally) -> Tally:
    """Of several."""
    *summed, sizes = zip(*tallies, strict=True)
    return Tally._make([*map(sum, summed), np.append(np.sum(sizes, axis=0)[:-1], np.min(sizes, axis=0)[-1])])


def remeasured(part: History, first: bool) -> History:
    """With each series' own measures from all its rows. Those of the `first` rows set the unit."""
    schema, count = part.schema, len(part.schema.groups[0])
    sizes = schema.sizes._replace(founders=count) if first else schema.sizes.again(schema.spec, part.records, count)
    return replace(part, schema=replace(schema, sizes=sizes))


def resized(part: History, panel: Panel) -> History:
    """With sizes relative to the whole panel's."""
    return replace(part, schema=replace(part.schema, sizes=part.schema.sizes._replace(panel=panel)))
