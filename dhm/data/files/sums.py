"""Transactions summed to periods. A series lives from its first transaction on, and a period with none is zero."""

from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.options import Options
from dhm.data.files.summaries import roles
from dhm.data.frames import Field, shown
from dhm.data.time.bins import Ruler, binned
from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Index

# A run of periods with no rows at all is no run of zeros if it is longer than this and than all the other periods.
_LONG_RUN = 31
_DAY = pd.Timedelta(1, "D")


def summed(frame: pd.DataFrame, time: str, options: Options) -> pd.DataFrame:
    """A row for each series and period. Responses and exposures are added up, and other numbers averaged."""
    keys, amounts = roles(frame, time, options)
    spec, history = options.purpose.spec, options.purpose.history
    if not amounts:
        raise DataError("sum_by is given, but there is no column of numbers to add up. Name one in numbers=.")
    exposures = [name for name in spec.family.known.values() if isinstance(name, str)] if spec else []
    others = [name for name in frame if name in options.wanted and name not in (time, *keys, *amounts, *exposures)]
    _check(frame, keys, amounts, options)
    period, starts, reached = _periods(Field(frame, time), options)
    rows = frame.drop(columns=time).reset_index(drop=True).assign(**{time: period})
    groups = rows.groupby([time, *keys], sort=False, observed=True)
    ways = {name: "mean" if frame[name].dtype.kind in "iuf" else "first" for name in others}
    sums = groups[[*amounts, *exposures]].sum(min_count=1)
    sums = (sums.join(groups.agg(ways)) if ways else sums).reset_index()
    # The fit's own series are alive, so one that sold nothing today has a zero.
    living = [] if reached is None else [_last_rows(history, [*keys, *others]).assign(**{time: reached})]
    every = pd.concat([sums, *living], ignore_index=True)
    series = every.groupby(keys, sort=False, observed=True).ngroup().to_numpy() if keys else np.zeros(len(every), int)
    first = np.full(series.max() + 1, len(starts))
    np.minimum.at(first, series, every[time].to_numpy() + (np.arange(len(every)) >= len(sums)))
    kept = np.flatnonzero(_open_periods(period, starts, reached, options))
    kept = kept[kept >= min(period.min(), len(starts) if reached is None else reached + 1)]
    options.require_cells(int((kept.size - kept.searchsorted(first)).sum()) * frame.shape[1])
    t, unit = np.nonzero(kept[:, None] >= first)
    at = pd.Index(series[: len(sums)] * len(starts) + sums[time].to_numpy()).get_indexer(unit * len(starts) + kept[t])
    result = every[keys].iloc[np.unique(series, return_index=True)[1][unit]].reset_index(drop=True)
    result[time] = starts.take(kept[t])
    for name in (*amounts, *exposures):
        # With no exposure, nothing was observed.
        result[name] = np.where(at >= 0, sums[name].to_numpy(float)[at], np.nan if exposures else 0.0)
    for name in others:
        own = sums[name].reindex(at).reset_index(drop=True)
        if (own.groupby(t).nunique() < 2).all() and own.groupby(t).count().max() > 1:
            own = own.fillna(own.groupby(t).transform("first"))  # it goes by the date, as a holiday does
        latest = every[name].groupby(series).last().reindex(unit).reset_index(drop=True)
        result[name] = own.groupby(unit).ffill().fillna(latest)
    if isinstance(starts, pd.DatetimeIndex):
        _note_part_periods(frame[time], starts, period, options)
    return result[[name for name in frame if name in result]]


def _check(frame: pd.DataFrame, keys: list[str], amounts: list[str], options: Options) -> None:
    for name in keys:
        if (blank := frame[name].isna().to_numpy()).any():
            remedy = f'Fill it in, or give fill_down="{name}" if it is written only on the first of its rows.'
            raise Field(frame, name).fault(blank, f"but every row needs a label. {remedy}")
    for name in amounts:
        if (blank := frame[name].isna().to_numpy()).any() and not options.wide:
            problem = "so the sum for its period is missing, or leaves it out. Fill it in, or drop the row."
            options.notes.append(str(Field(frame, name).fault(blank, problem)))


def _periods(field: Field, options: Options) -> tuple[Index, pd.Index, int | None]:
    """Each row's period, each period's start, and the period that the fit has reached."""
    history, freq = options.purpose.history, "D" if options.sum_by == "B" else options.sum_by
    try:
        period, starts = binned(field, freq, None, None)
        if history is None:
            return period, starts, None
        # Counting from the fit's first period keeps periods of several days or weeks in step with it.
        first, last = (
            _as_time(each, starts) for each in history.schema.calendar.axis(np.array([history.first, history.last]))
        )
        if first <= starts[0]:
            period, starts = binned(field, freq, first, None)
    except ModelError as error:
        raise DataError(str(error).replace("freq is", "sum_by is")) from None
    return period, starts, int(starts.searchsorted(last, "right")) - 1 if starts[-1] > last >= starts[0] else None


def _as_time(time: Any, like: pd.Index) -> Any:
    if not isinstance(like, pd.DatetimeIndex):
        return time
    return pd.Timestamp(time).tz_localize(like.tz, ambiguous=True, nonexistent="shift_forward")


def _last_rows(history: Any, names: list[str]) -> pd.DataFrame:
    """The labels and covariates of the series that have a row in the fit's last period."""
    schema, records = history.schema, history.records
    records = records.take((records.period == history.last) & ~history.is_retired(schema)[records.groups[:, 0]])
    rows = schema.keys(records)
    for name, values in zip(schema.spec.covariates, records.values.T, strict=False):
        known = schema.categories.get(name)
        rows[name] = values if known is None else pd.Series(known.index).reindex(values).to_numpy()
    return rows[[name for name in names if name in rows]]


def _open_periods(period: Index, starts: pd.Index, reached: int | None, options: Options) -> Index:
    """The periods in which no transaction means zero. A very long silence is more likely a mistyped time."""
    used = np.union1d(period, np.array([] if reached is None else [reached], int))
    runs, kept = np.diff(used) - 1, np.ones(len(starts), bool)
    if options.sum_by == "B":
        kept = np.asarray(starts.day_of_week < 5) | np.isin(np.arange(len(starts)), period)
    if not runs.size:
        return kept
    k, second = int(runs.argmax()), np.sort(np.append(runs, 0))[-2]
    yearlong = isinstance(starts, pd.DatetimeIndex) and starts[used[k + 1]] - starts[used[k]] > 300 * _DAY
    if runs[k] > max(_LONG_RUN, 4 * second) and (yearlong or 2 * runs[k] > len(starts)):
        kept[used[k] + 1 : used[k + 1]] = False
        options.notes.append(
            f"There are no rows between {shown(starts[used[k]])} and {shown(starts[used[k + 1]])}. So long a gap is "
            "taken as missing, and not as zeros. Check for a mistyped time."
        )
    elif reached is not None and (skipped := int(kept[reached + 1 : period.min()].sum())):
        span = f"The fit ends at {shown(starts[reached])} and these rows start at {shown(starts[period.min()])}"
        if skipped > _longest_silence(options.purpose.history):
            options.notes.append(f"{span}, so the periods between are zero. Check that no file was missed.")
    return kept


def _longest_silence(history: Any) -> int:
    """The most periods in a row that had no transactions. A slim fit cannot tell, and allows a weekend."""
    if history.dropped is not None:
        return 2
    records = history.records
    return int(np.diff(np.unique(records.period[records.columns[:, 0] != 0])).max(initial=1)) - 1


def _note_part_periods(times: pd.Series, starts: pd.DatetimeIndex, period: Index, options: Options) -> None:
    """A week or a month that the rows only partly cover has too small a sum."""
    if isinstance(times.dtype, pd.PeriodDtype):
        begins, ends = times.dt.start_time, times.dt.end_time.dt.normalize()
    elif times.dtype.kind == "M":
        begins = ends = times.dt.tz_localize(None).dt.normalize()
    else:
        return
    days, starts = pd.DatetimeIndex(begins.unique()).sort_values(), starts.tz_localize(None).normalize()
    ruler = Ruler.of("D" if options.sum_by == "B" else options.sum_by, True)
    length = pd.DateOffset(months=ruler.step) if ruler.unit == "M" else pd.Timedelta(ruler.step, "us")
    if len(days) < 3 or (end := starts[-1] + length - _DAY) <= starts[-1]:
        return
    # The days that usually pass with no rows, such as a weekend, are not lacking. One period alone does not show them.
    weekend = 2 * _DAY * int(np.ptp(period) == 0)
    usual = 0 * _DAY if begins is not ends else max((days[1:] - days[:-1]).max() - _DAY, weekend)
    first = starts[period.min()]
    for which, start, lacking in (("last", starts[-1], end - ends.max()), ("first", first, days[0] - first)):
        if lacking > usual:
            options.notes.append(
                f"The rows lack {lacking.days} days of the {which} period, from {shown(start)}, so its sums may be too "
                "small. Leave its rows out unless it is complete."
            )
