"""Each series' size and noise, measured from its values, for the columns `size` and `excess`.

With x the transformed response, a series' size is its mean |x|, and its noise's variance v is half the mean square of
its changes. The usual v for a size is a line through the panel's logs. Zeros that pad a series before its launch are
left out of both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dhm.columns import Excess, Size
from dhm.data.records import NEVER, Records
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec
from dhm.statespace.system.observations import sort_by

# No series counts as smaller than this share of the smallest that is not all zeros, so one at zero can still move.
LEAST_SIZE = 0.5
# Noise is in excess beyond this many times the usual variance.
USUAL = 4.0
# Leading zeros are padding if the later share of zeros would give so long a run less often than this.
UNLIKELY, PADDING_SD = 1e-3, 3.0
# A series can be judged from this many values, and is young until it has had that many.
ENOUGH, MATURE = 6, 24
# A size or a noise sd is off when it is out by this factor. A young series' size is held closer.
OFF = 2.0


class SeriesMeasures(NamedTuple):
    """One number for each series, on the model's scale."""

    n: Array
    mean: Array  # of |x|; NaN with no value
    variance: Array  # of the noise; 0 where it is unknown
    launch: Array  # the first period after any padding
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, spec: ModelSpec, records: Records, count: int) -> SeriesMeasures:
        """Of the series 0 to `count`."""
        seen = np.flatnonzero(~np.isnan(records.y))
        series, t, y = records.groups[seen, 0], records.period[seen], records.y[seen]
        launch = _launches(series, t, y == 0, count)
        kept = t >= launch[series]
        series, t, x = series[kept], t[kept], spec.transform.forward(y[kept])
        counts, (lowest, highest) = np.bincount(series, minlength=count), np.full((2, count), np.nan)
        mean = np.divide(np.bincount(series, np.abs(x), count), counts, out=lowest.copy(), where=counts > 0)
        np.fmin.at(lowest, series, x)
        np.fmax.at(highest, series, x)
        lags = {lag for column in spec.inputs if isinstance(column, Excess) for lag in (1, column.period)}
        variance = np.fmin.reduce([np.nan * mean, *(_changes(series, t, x, lag, count) for lag in lags)])
        return cls(counts * 1.0, mean, np.nan_to_num(variance), launch, lowest, highest)


def _launches(series: Index, t: Index, zero: Index, count: int) -> Array:
    if not zero.any():
        return np.full(count, float(NEVER))
    first = np.full(count, np.inf)
    np.minimum.at(first, series[~zero], t[~zero].astype(float))
    after = t >= first[series]
    run, later, zeros = (np.bincount(series, own, count) for own in (~after, after, after & zero))
    return np.where(run * np.log((zeros + 1) / (later + 2)) * (later > 0) < np.log(UNLIKELY), first, NEVER)


def _changes(series: Index, t: Index, x: Array, lag: int, count: int) -> Array:
    """Half the mean square of the changes over `lag` periods. NaN with too few."""
    if not x.size:
        return np.full(count, np.nan)
    order = sort_by(series, t % lag, t)
    own = series[order]
    pair = (np.diff(own) == 0) & (np.diff(t[order] % lag) == 0)
    squares, pairs = (np.bincount(own[1:], values * pair, count) for values in (np.diff(x[order]) ** 2, 1))
    return np.where(pairs >= (3 if lag == 1 else ENOUGH), squares / np.maximum(2 * pairs, 1), np.nan)


class Panel(NamedTuple):
    """What sizes and noise are relative to."""

    unit: float = 1.0
    least: float = 1.0  # size
    height: float = np.inf  # the log of the usual variance at a size of 1
    slope: float = 0.0

    @classmethod
    def of(cls, spec: ModelSpec, sums: Array) -> Panel:
        """From `Sizes.sums`. The slope is shrunk to 1, and is 0 unless the model has `size` too."""
        known, total, n, x, v, xx, xv, least = sums
        if np.isinf(least):
            return cls()
        unit = total / known
        if not n:
            return cls(unit, LEAST_SIZE * least / unit)
        sized = any(isinstance(column, Size) for column in spec.inputs)
        slope = sized * float(np.clip((xv - x * v / n + 1) / (xx - x * x / n + 1), 0, 2))
        return cls(unit, LEAST_SIZE * least / unit, v / n + slope * (np.log(unit) - x / n), slope)


class Sizes(NamedTuple):
    """The measures in use. A series is measured by the batch in which it first has a value, and by `again`."""

    series: SeriesMeasures = SeriesMeasures(*np.zeros((6, 0)))
    panel: Panel = Panel()
    founders: int = 0  # how many series set the unit; none in a fit saved in format 1, whose sizes stay as they are
    checked: int = NEVER  # the last period when they were last compared with the whole history

    def meeting(self, spec: ModelSpec, records: Records, count: int) -> Sizes:
        """With the series that have their first values here."""
        old = self.series
        if old.mean.size == count and not np.isnan(old.mean).any():
            return self
        if self.checked == NEVER:
            return self._replace(founders=count).again(spec, records, count)
        found, known = SeriesMeasures.of(spec, records, count), np.flatnonzero(~np.isnan(old.mean))
        for ours, theirs in zip(found, old, strict=True):
            ours[known] = theirs[known]
        return self._replace(series=found)

    def again(self, spec: ModelSpec, records: Records, count: int) -> Sizes:
        """From a whole history."""
        found = self._replace(series=SeriesMeasures.of(spec, records, count))
        return found._replace(panel=Panel.of(spec, found.sums()), checked=int(records.period.max(initial=0)))

    def sums(self) -> Array:
        """What the panel's unit and line need. All add up over parts of a panel, but for the last, which is a least."""
        (_, mean, variance, *_), founding = self.series, self.series.mean[: self.founders]
        x, v, founding = np.log(mean[variance > 0]), np.log(variance[variance > 0]), founding[~np.isnan(founding)]
        least = founding[founding > 0].min(initial=np.inf)
        return np.array([founding.size, founding.sum(), x.size, x.sum(), v.sum(), x @ x, x @ v, least])

    def take(self, at: Index) -> Sizes:
        """Of some series."""
        return self._replace(series=SeriesMeasures(*(own[at] for own in self.series)))

    def _levels(self) -> tuple[Array, Array]:
        """Each series' size, and the usual variance at it."""
        size = np.nan_to_num(np.maximum(self.series.mean / self.panel.unit, self.panel.least), nan=1.0)
        return size, np.exp(self.panel.height) * size**self.panel.slope

    def of_rows(self, records: Records) -> tuple[Array, Array]:
        """The columns `size` and `excess`."""
        (size, usual), own = self._levels(), self.series
        at, excess = np.minimum(records.groups[:, 0], size.size), np.sqrt(np.maximum(own.variance - USUAL * usual, 0))
        padding = records.period < np.append(own.launch, NEVER)[at]
        return np.append(size, 1.0)[at], np.where(
            padding, PADDING_SD * np.append(own.mean, 0)[at], np.append(excess, 0)[at]
        )

    def strays(self, spec: ModelSpec, new: Records) -> Index:
        """The new rows whose values are far outside all that their series were measured by."""
        own, series, x = self.series, new.groups[:, 0], spec.transform.forward(new.y)
        lowest, highest = own.lowest[series], own.highest[series]
        far = np.maximum(x - highest, lowest - x) > OFF * (highest - lowest)
        return np.flatnonzero(far & (own.n[series] >= ENOUGH))

    def widened(self, spec: ModelSpec, new: Records, strays: Index) -> Sizes:
        """With ranges that take in the new values that are not strays, so that steady growth makes none."""
        series, x = (np.delete(own, strays) for own in (new.groups[:, 0], spec.transform.forward(new.y)))
        lowest, highest = self.series.lowest.copy(), self.series.highest.copy()
        np.fmin.at(lowest, series, x)
        np.fmax.at(highest, series, x)
        return self._replace(series=self.series._replace(lowest=lowest, highest=highest))

    def is_off(self, better: Sizes) -> bool:
        """Whether better measures of any series differ enough to be worth filtering the history again."""
        (size, usual), (new_size, _) = self._levels(), better._levels()
        usual = np.where(np.isinf(usual), better._levels()[1], usual)
        with np.errstate(invalid="ignore"):
            noise = np.sqrt(
                np.maximum(better.series.variance, USUAL * usual) / np.maximum(self.series.variance, USUAL * usual)
            )
        off = np.fmax(np.abs(np.log(new_size / size)), 2 * np.abs(np.log(noise))) > np.log(OFF)
        off |= (
            (self.series.n < MATURE)
            & (better.series.n >= MATURE / 2)
            & (np.abs(np.log(new_size / size)) > np.log(OFF) / 4)
        )
        return bool(np.any((off & (better.series.n >= ENOUGH)) | (better.series.launch != self.series.launch)))
