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
from dhm.data.records import Records
from dhm.data.schema import LEAST_SIZE, Schema
from dhm.design.blocks import Design
from dhm.design.history import History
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


def started(frame: pd.DataFrame, batch: Agreement) -> History:
    """The first rows. Sizes are left in the data's units, until their average over all partitions is known."""
    schema, spec = replace(batch.schema, size_unit=1.0, least_size=0.0), batch.schema.spec
    groups, values = np.zeros((0, len(schema.groups)), np.int32), np.zeros((0, len(spec.covariates)))
    blank = Records(np.zeros(0, np.int32), np.zeros(0), groups, values, np.zeros((0, 1, 0)))
    return extended(History(schema, batch.design, Journal([blank]), 0, -1), frame, batch, "error")


def extended(part: History, frame: pd.DataFrame, batch: Agreement, late: str) -> History:
    """With more rows, of which there may be none here."""
    own, spec = part.schema, part.schema.spec
    labels = own.labels | {name: batch.schema.labels[name] for name in shared_keys(spec)}
    schema = replace(own, labels=labels, groups=(own.groups[0], *batch.schema.groups[1:]))
    history: History = replace(part, schema=schema)
    if len(frame):
        if spec.needs_size and not schema.sizes.size:
            # A schema with no sizes at all would choose a unit of its own.
            history = replace(part, schema=replace(schema, sizes=np.full(1, np.nan)))
        codes, given = pd.factorize(Field(frame, spec.time).values)
        times = batch.times.take(batch.given.get_indexer(given.tolist())[codes])
        history = history.extended(frame.assign(**{spec.time: times.array}), late)[0]
    return History(history.schema, history.design, history.batches, batch.first, batch.last)


class Tally(NamedTuple):
    """Totals over some series."""

    series: int
    values: int
    log_slope: float  # of the transform, over all values; NaN if any is at its floor
    sized: int  # how many series have a size
    size: float  # the sum of those
    least: float  # the smallest above zero

    @property
    def size_units(self) -> tuple[float, float]:
        """The average size, and the least share of it that any series counts as."""
        if math.isinf(self.least):
            return 1.0, 1.0
        return self.size / self.sized, LEAST_SIZE * self.least / (self.size / self.sized)


def tally(part: History) -> Tally:
    """Of one partition."""
    transform, sizes = part.schema.spec.transform, part.schema.sizes[~np.isnan(part.schema.sizes)]
    x: Array = transform.forward(part.seen.y)
    log_slope = float(np.log(transform.slope(x)).sum()) if np.all(x > transform.floor) else math.nan
    least = float(sizes[sizes > 0].min(initial=math.inf))
    return Tally(len(part.schema.groups[0]), x.size, log_slope, sizes.size, float(sizes.sum()), least)


def tallied(*tallies: Tally) -> Tally:
    """Of several."""
    *summed, least = zip(*tallies, strict=True)
    return Tally._make([*map(sum, summed), min(least)])


def resized(part: History, unit: float, least: float) -> History:
    """With sizes relative to the whole panel's."""
    sizes = np.maximum(part.schema.sizes / unit, least)
    return replace(part, schema=replace(part.schema, sizes=sizes, size_unit=unit, least_size=least))
