"""How the rows of a forecast are added up: over series, over runs or calendar periods, cumulatively, and as shares."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from dhm.arguments import ColumnNames, read_names, whole_number
from dhm.data.frames import Field, has_column, suggestion
from dhm.data.labels import Groups, Labels
from dhm.data.tables import beside
from dhm.data.time.calendar import Calendar
from dhm.errors import DataError, ModelError
from dhm.reports.lives import check_summed
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

# Columns of a calendar sum: how many of the data's periods it holds, and whether that is all of them.
MARKS = ("periods", "complete")


class Sums(NamedTuple):
    """Each row, times its weight, goes to one target."""

    rows: Forecast
    target: Index
    weights: Array
    keys: pd.DataFrame
    periods: Index  # the first of each sum
    span: int  # how many periods each covers, or 0 if that varies
    running: sparse.csr_array | None = None  # from the rows to sums that overlap, in place of `target` and `weights`
    parent: Index | None = None  # for shares, the total that each sum is divided by

    @property
    def matrix(self) -> sparse.csr_array:
        """(sums, rows)."""
        if self.running is not None:
            return self.running
        return sparse.csr_array(
            (self.weights, (self.target, np.arange(self.target.size))), (len(self.keys), self.target.size)
        )

    def after(self, inner: Sums) -> Sums:
        """As sums of the rows that `inner` adds up."""
        overlap = self.running is not None or inner.running is not None
        return self._replace(
            rows=inner.rows,
            target=self.target[inner.target],
            weights=self.weights[inner.target] * inner.weights,
            running=self.matrix @ inner.matrix if overlap else None,
        )

    def accumulated(self, group: Index) -> Sums:
        """Each with the earlier ones of its `group` added. They are in order of group, and then of time."""
        count = np.arange(group.size) + 1 - np.searchsorted(group, group)
        ends = np.cumsum(count)
        earlier = np.arange(count.sum()) - (ends - np.arange(group.size) - 1).repeat(count)
        triangle = sparse.csr_array((np.ones(earlier.size), earlier, np.append(0, ends)), (group.size, group.size))
        return self._replace(running=triangle @ self.matrix, span=0)

    def shared(self, values: Array) -> Array:
        """Sums, (sums, ...), as shares of their parents' if they have any. A total of zero is shared equally."""
        if self.parent is None:
            return values
        totals = (sparse.csc_array((np.ones(self.parent.size), self.parent, np.arange(self.parent.size + 1))) @ values)[
            self.parent
        ]
        equal = (0 * values.T + 1 / np.bincount(self.parent)[self.parent]).T
        return np.asarray(np.divide(values, totals, out=equal, where=totals != 0))


def summed(
    forecast: Forecast, by: ColumnNames | None, weights: str | ArrayLike | None, periods: int | str, cumulative: bool
) -> Sums:
    """See `Forecast.aggregate`."""
    if forecast._sums is not None and forecast._sums.parent is not None:
        raise ModelError("Shares cannot be added up. Aggregate first, and then take the shares.")
    time, calendar, marks = forecast._spec.time, forecast._schema.calendar, forecast._marks
    names = [
        *(name for name in read_names(by, "by") if name not in (time, *forecast._several, *marks)),
        *forecast._several,
    ]
    for name in (name for name in names if forecast._sums is None and not has_column(forecast._frame, name)):
        raise DataError(
            f"The forecast has no column {name!r}. {suggestion(name, list(forecast._frame))} A fit keeps only the "
            "columns that its model uses: bring another in forecast's future=, beside the series columns."
        )
    codes = [Labels().read(Field(forecast._frame, name))[0] for name in names]
    if (periods != 1 and not forecast._span) or (isinstance(periods, str) and forecast._span > 1):
        raise ModelError("These are already sums over periods. Aggregate the forecast that they came from.")
    if isinstance(periods, str):
        span, (starts, labels, sizes) = 0, _calendar_bins(calendar, forecast._periods, periods)
    else:
        starts = _run_starts(
            forecast._periods, span := forecast._span * whole_number(periods, "periods"), forecast._span
        )
    target, groups = Groups(len(codes) + 1).encode([*codes, Labels().encode(starts)[0]], len(forecast))
    first = np.zeros(len(groups), int)
    first[target] = np.arange(len(forecast))
    keys = {
        time: labels.take(first)
        if isinstance(periods, str)
        else forecast._keys[time].array.take(first)
        if marks
        else calendar.times(starts[first])
    }
    keys |= {name: Field(forecast._frame, name).values.array.take(first) for name in names}
    keys |= {name: forecast._frame[name].groupby(target).min().to_numpy() for name in marks}
    if isinstance(periods, str):
        held = pd.Series(forecast._periods).groupby(target).nunique().to_numpy()
        keys = dict(beside(pd.DataFrame(keys), dict(zip(MARKS, (held, held == sizes[first]), strict=True))).items())
    sums = Sums(forecast, target, _weights(forecast, weights), pd.DataFrame(keys), starts[first], span)
    if cumulative:
        sums = sums.accumulated(Groups(len(codes)).encode([own[first] for own in codes], first.size)[0])
    if forecast._sums is None and not set(names) >= set(forecast._spec.groupings[0]):
        counted, q = sums.weights != 0, len(forecast._spec.responses)
        check_summed(
            forecast._predictive.history, forecast._records.groups[counted, 0] // q, forecast._records.period[counted]
        )
    return sums if forecast._sums is None else sums.after(forecast._sums)


def _run_starts(periods: Index, span: int, inner: int) -> Index:
    """For each row, which covers `inner` periods, the first period of its run of `span`."""
    if span == inner or not periods.size:
        return periods
    since = periods - periods.min()
    if (length := since.max() + inner) % span:
        raise ModelError(
            f"The forecast covers {length} periods, so its last run of {span} would be short. "
            f"Forecast {length + -length % span}."
        )
    return np.asarray(periods - since % span)


def _calendar_bins(calendar: Calendar, periods: Index, freq: str) -> tuple[Index, pd.Index, Index]:
    """For each row: the first period of its month or the like, that month's label, and how many periods it has."""
    if calendar.days is None:
        raise ModelError(f"periods is {freq!r}, but the times are not dates. Give a whole number of periods.")
    try:
        offset = pd.tseries.frequencies.to_offset({"M": "ME", "Q": "QE", "Y": "YE"}.get(freq, freq))
    except ValueError:
        raise ModelError(
            f'periods is {freq!r}. Give a whole number, or a frequency such as "W", "MS" or "QS".'
        ) from None
    days = (pd.Timestamp("2001") + 9 * offset - (pd.Timestamp("2001") + offset)) / pd.Timedelta(days=8)
    if days < 0.95 * calendar.days or (offset.n > 1 and days > 1):
        raise ModelError(
            f"periods is {freq!r}. Give one unit of the calendar, no finer than the data's, or a whole number."
        )
    reach, first = int(1.5 * days / calendar.days) + 2, int(periods.min()) if periods.size else 0
    every = pd.Series(np.arange(first - reach, periods.max(initial=first) + reach))
    bins = (
        every.set_axis(pd.DatetimeIndex(calendar.axis(every.to_numpy())))
        .sort_index(kind="stable")
        .groupby(pd.Grouper(freq=offset))
    )
    table = bins.agg(["min", "size"]).query("size > 0")
    at = table["min"].to_numpy().searchsorted(periods, "right") - 1
    labels, zone = table.index.take(at), getattr(calendar.dtype, "tz", None)
    labels = (
        labels
        if zone is None
        else labels.tz_localize(zone, ambiguous=np.ones(at.size, bool), nonexistent="shift_forward")
    )
    return table["min"].to_numpy(int)[at], labels, table["size"].to_numpy()[at]


def _weights(forecast: Forecast, weights: str | ArrayLike | None) -> Array:
    if isinstance(weights, str):
        values = Field(forecast._frame, weights).numbers()
    elif isinstance(weights, Mapping) or (isinstance(weights, pd.Series) and not _positional(weights, len(forecast))):
        given = pd.Series(weights)
        default = (
            forecast._series
            if forecast._sums is None
            else [name for name in forecast._keys.columns[1:] if name not in (*forecast._several, *forecast._marks)]
        )
        names = list(given.index.names if all(given.index.names) else default)
        if len(names) != given.index.nlevels or not given.index.is_unique:
            raise DataError(f"weights must have one entry for each value of {', '.join(names) or 'a column'}.")
        labels = [Field(forecast._frame, name).values for name in names]
        index = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]
        values = Field(given.reindex(index).to_frame("weights"), "weights").numbers()
    else:
        values = forecast._for_each_row(1.0 if weights is None else weights, "weights")
    if not np.isfinite(values).all():
        raise DataError(f"weights has no number for {forecast._keys.iloc[np.argmin(np.isfinite(values))].to_dict()}.")
    return values


def _positional(weights: pd.Series, rows: int) -> bool:
    """Whether a Series is a column beside `to_frame()`, and not a mapping from labels."""
    return isinstance(weights.index, pd.RangeIndex) and weights.index.name is None and len(weights) == rows
