"""The commands that ask a fit for a table: `forecast`, `effects`, `series` and `summary`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.cli.arguments import READING
from dhm.cli.inputs import read_events, reading_options
from dhm.cli.jobs import check_output, emit, emit_table, opened, read, recall, say, summed_by
from dhm.columns import events
from dhm.data.files.formats.output import is_parquet
from dhm.data.hazards import vetted
from dhm.data.records import NEVER
from dhm.data.tables import beside
from dhm.errors import DataError, held_warnings, warn
from dhm.models import auto
from dhm.predict.future import future_rows
from dhm.reports.lives import all_lives
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Index
from dhm.storage.protection import vetted_rows


def _for_future(given: Namespace) -> Namespace:
    """In the one-step command, the flags for reading describe the data, and not this file."""
    return given if given.response is None else Namespace(**vars(given) | dict.fromkeys((*READING, "read")))


def read_plan(given: Namespace, saved: Fit, path: str | None) -> pd.DataFrame | None:
    """A file of covariates to come."""
    if path is None:
        return None
    # Its layout is not that of the history, but it writes its dates and numbers the same way.
    spec, options = saved._spec, reading_options(_for_future(given), {})
    optional = [*spec.responses, *spec.keys, *spec.covariates]
    sums = summed_by(spec, [*(given.by or ()), *(given.of or ())]) if path == given.future else []
    return read(given, path, saved, options | {"optional": optional, "columns": sums})


def _automatic(given: Namespace) -> Fit:
    """`models.auto`, fitted to the file. What is summed over is also a group to borrow from."""
    known, summed = [given.time, *(given.series or ())], (*(given.by or ()), *(given.of or ()))
    groups = list(dict.fromkeys([*(given.groups or ()), *(name for name in summed if name not in known)]))
    freq = int(given.freq) if given.freq and given.freq.isdecimal() else given.freq
    columns = {"series": given.series, "groups": groups, "covariates": given.covariates or (), "freq": freq}
    options, days = reading_options(given, {}), given.holidays
    if given.events is not None:
        days = [*filter(None, [days]), events(read_events(given.events, options.get("dayfirst")))]  # type: ignore[arg-type]
    model = auto(
        given.response, time=given.time, holidays=days, horizon=given.steps, stockouts=given.stockouts, **columns
    )
    rows = read(given, given.fit, model, options)
    with vetted_rows(rows, given.strict):
        found = model.fit(rows, seed=0)._with(reading=recall(rows, options))
    for line in found._overview()[0]:
        say(given, line)
    return found


def source(given: Namespace) -> Fit:
    """The saved fit or, in the one-step form, a new one."""
    check_output(given, given.fit, given.future, given.events, getattr(given, "baseline", None))
    return opened(given) if given.response is None else _automatic(given)


def _iso_times(saved: Fit, periods: Index) -> pd.Index:
    """A fit made in Python would give times back as they were spelt."""
    times = replace(saved._history.schema.calendar, style=None).times(periods)
    if saved._settings.reading.get("date_format") == "financial" and times.dtype.kind == "i":
        return times.map(lambda year: f"{year}-{(year + 1) % 100:02}")
    return times


def _scenario(given: Namespace, saved: Fit, plan: pd.DataFrame | None) -> Forecast:
    sides, baseline = [], read_plan(given, saved, given.baseline)
    for path, frame in ((given.future, plan), (given.baseline, baseline)):
        try:
            sides.append(future_rows(saved._history, given.steps, frame))
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
    with held_warnings() as held:
        found = saved.scenario(*sides)
    # Rows beyond the last step are there only for a lead, as was meant.
    for message in (message for message in held if "only give it to the rows before" not in str(message)):
        warn(message)
    return found


def _summed(given: Namespace, found: Forecast) -> Forecast:
    """Unless --by or --total says otherwise, sums over periods and shares keep the series apart."""
    by = [] if given.total else given.by or list(found._spec.keys)
    if given.by or given.total or given.cumulative or given.periods != 1:
        names = list(dict.fromkeys([*(given.of or ()), *by]))
        found = found.aggregate(names, periods=given.periods, cumulative=given.cumulative)
    return found.shares(by, given.of) if given.shares else found


def forecast(given: Namespace) -> None:
    """`dhm forecast`."""
    saved = source(given)
    future = read_plan(given, saved, given.future)
    with vetted(given.strict):
        if given.baseline is None:
            found = saved.forecast(given.steps, future, censor=not given.uncensored)
        elif given.uncensored:
            raise DataError("--baseline compares recorded values, so it cannot go with --uncensored. Leave one out.")
        else:
            found = _scenario(given, saved, future)
        found = _summed(given, found)
        if given.components:
            frame = found.components(usual=given.usual)
        else:
            frame = found.to_frame(given.interval, quantiles=given.quantiles)
    if not found._marks:  # a calendar sum goes by its own date
        frame[frame.columns[0]] = _iso_times(saved, found._periods.repeat(len(frame) // max(len(found), 1)))
    if given.origin:
        frame = beside(frame, {"origin": _iso_times(saved, np.full(len(frame), saved._history.last))})
    emit_table(given, frame)


def effects(given: Namespace) -> None:
    """`dhm effects`."""
    check_output(given, given.fit)
    emit_table(given, opened(given).effects(given.column, given.by, given.interval, per=given.per))


def series(given: Namespace) -> None:
    """`dhm series`."""
    check_output(given, given.fit)
    saved = opened(given)
    frame, history = saved.series(), saved._history
    lives = all_lives(history)
    for name, periods in (("first", lives.first), ("last", lives.last)):
        times = pd.Series(_iso_times(saved, np.where(known := periods != NEVER, periods, history.last)))
        frame[name] = (times.astype("Int64") if times.dtype.kind == "i" else times).where(known)
    emit_table(given, frame[frame["status"].isin(given.status)] if given.status else frame)


def summary(given: Namespace) -> None:
    """`dhm summary`."""
    check_output(given, given.fit)
    saved = opened(given)
    table = saved.summary(given.interval)
    if given.csv or is_parquet(given.output):
        emit_table(given, table.rename_axis("parameter"))
    else:
        emit(given, "\n".join([*saved._overview()[0], "", table.to_string(float_format="{:.4g}".format), ""]))
