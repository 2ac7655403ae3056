"""The rows of a forecast: every series in each of the next periods, with its covariates."""

import difflib

import numpy as np
import pandas as pd

from dhm.data.frames import Field, has_column, require_frame, shown
from dhm.data.labels import Labels
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.errors import DataError, DataWarning, held_warnings, warn
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory


def latest_rows(history: History) -> Records:
    """The newest row of each series that is not retired."""
    records, count = history.records, len(history.schema.groups[0])
    series, newest, last_row = records.groups[:, 0], np.full(count, history.first), np.zeros(count, int)
    np.maximum.at(newest, series, records.period)
    latest = np.flatnonzero(records.period == newest[series])
    last_row[series[latest]] = latest
    return records.take(last_row[~history.is_retired(history.schema)])


def future_rows(
    history: History, h: int, future: pd.DataFrame | None, argument: str = "future", censor: bool = True
) -> pd.DataFrame:
    """A frame for `predict`, series by series. It goes on for as many more periods as any lead reaches.

    An error about a missing covariate says to give it in the caller's `argument`.
    """
    schema, spec, count = history.schema, history.schema.spec, len(history.schema.groups[0])
    end, h = history.last + h, h - min((lead.periods for lead in spec.leads), default=0)
    require_memory(200.0 * count * h, f"Forecasting {count:,} series for {h:,} periods", "Ask for fewer periods.")
    history.require_room(history.last + h)
    live = (latest := latest_rows(history)).groups[:, 0]
    periods = np.tile(history.last + 1 + np.arange(h, dtype=np.int32), live.size)
    grid = latest.take(np.arange(live.size).repeat(h))._replace(period=periods)
    rows, wanted = schema.keys(grid), dict.fromkeys((*spec.covariates, *spec.keys), periods <= end)
    for name in (name for name in spec.covariates if any(lag.column == name for lag in spec.lags)):
        least = min(lag.periods for lag in spec.lags if lag.column == name)
        wanted[name] = periods + (least if name in spec.only_lagged else min(least, 0)) <= end
    wanted |= dict.fromkeys(spec.marks if censor else spec.blanks, np.zeros(periods.size, bool))
    if future is not None:
        keys = [name for name in (spec.time, *spec.groupings[0]) if has_column(require_frame(future, "future"), name)]
        if not keys:
            raise DataError(f"future has no column {spec.time!r}, so its rows cannot be matched to periods. Add it.")
        offered = dict.fromkeys([*future.columns, *filter(None, future.index.names)])
        supplied = [name for name in offered if name not in keys and name not in spec.responses]
        needed = [name for name in supplied if name in wanted and name not in spec.optional]
        _check_spelling(
            [name for name in supplied if name not in wanted], [name for name in wanted if name not in offered]
        )
        source = match_rows(schema, rows, future, keys, needed, "future")
        for name in supplied:
            rows[name] = Field(future, name).values.array.take(source, allow_fill=True)
            absent = source < 0 if name in spec.blanks else rows[name].isna().to_numpy()
            if name in needed and (absent := absent & wanted[name]).any():
                closed = ", or retire the series if it has closed" * bool(history.dormant[grid.groups[absent, 0][0]])
                raise DataError(
                    f"future has no {name!r} for {schema.describe(grid, int(absent.argmax()))}. Add it{closed}."
                )
            if name in needed and name not in (*spec.only_lagged, *spec.blanks) and spec.leads:
                rows[name] = rows[name].ffill()  # in the rows that are only there for a lead of another column
    for j, name in enumerate(spec.covariates):
        if name not in rows and wanted[name].any() and name not in spec.optional:
            rows[name] = _carried(history, j, name, live, argument).repeat(h)
    return rows


def _check_spelling(unused: list[str], omitted: list[str]) -> None:
    known = {name.casefold(): name for name in omitted}
    for name in unused:
        if close := difflib.get_close_matches(str(name).strip().casefold(), known, 1, 0.75):
            warn(
                DataWarning(
                    f"future has {name!r}, which is ignored, and not the model's {known[close[0]]!r}. Rename it."
                )
            )


def carried_values(history: History, j: int, series: Index) -> Array:
    """Some series' values of a covariate that has never varied within one. NaN where that does not tell."""
    records = history.records
    known, own = (
        ~np.isnan(records.values[:, j]),
        np.full(max(len(history.schema.groups[0]), series.max(initial=0) + 1), np.nan),
    )
    values, at = records.values[known, j], records.groups[known, 0]
    own[at] = values
    return np.where((own[at] != values).any(), np.nan, own[series])


def _carried(history: History, j: int, name: str, series: Index, argument: str) -> pd.Index:
    schema, own = history.schema, carried_values(history, j, series)
    if np.isnan(own).any():
        raise DataError(
            f"Covariate {name!r} changes over time, or is missing for a series, so its future values are needed. "
            f"Pass {argument}=, a frame with {schema.spec.time!r}, {name!r} and any series columns."
            + " For values with no bound, pass censor=False."
            * (name in schema.spec.blanks)
        )
    return schema.categories[name].index.take(own.astype(int)) if name in schema.categories else own


def match_rows(
    schema: Schema, wanted: pd.DataFrame, offered: pd.DataFrame, keys: list[str], values: list[str], what: str
) -> Index:
    """For each wanted row, the position of the offered row with the same keys, or -1."""

    def codes_of(name: str) -> tuple[Index, Index]:
        one, other = Field(wanted, name), Field(offered, name)
        if name == schema.spec.time:
            calendar = schema.calendar.including(one).including(other)
            return calendar.periods(one), calendar.periods(other)
        # Labels are matched as a fit matches them, so that 7 finds "7". Any doubts were raised when it read them.
        with held_warnings():
            own, labels = Labels().encode(one.values)
            return own, labels.encode(other.values)[0]

    ours, theirs = (pd.MultiIndex.from_arrays(list(side)) for side in zip(*map(codes_of, keys), strict=True))
    if ours.equals(theirs):
        return np.arange(len(wanted))
    first = np.flatnonzero(~theirs.duplicated())
    source = theirs[first].get_indexer(ours)
    if first.size < len(offered):
        twin = first[theirs[first].get_indexer(theirs)]
        for name in values:
            codes = pd.factorize(Field(offered, name).values)[0]
            if (clash := (codes != codes[twin]) & np.isin(twin, first[source[source >= 0]])).any():
                where = ", ".join(f"{key} {shown(Field(offered, key).values.iloc[clash.argmax()])}" for key in keys)
                raise DataError(f"{what} has rows for {where} that differ in {name!r}. Keep one, or use predict(rows).")
    return np.append(first, -1)[source]
