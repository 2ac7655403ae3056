"""The table of a fit's series, and what is said of those that have stopped."""

import numpy as np
import pandas as pd

from dhm.data.frames import shown
from dhm.data.records import NEVER
from dhm.data.tables import beside
from dhm.design.history import History
from dhm.design.lives import Lives
from dhm.errors import DataWarning, warn
from dhm.runtime.jit import Index


def all_lives(history: History) -> Lives:
    """The lives of the fit's series, and then of the retired ones that it no longer holds."""
    lives, retired = history.lives, history.retired
    return lives if retired is None else lives.plus(retired.take(~lives.has(retired.members)))


def series_frame(history: History) -> pd.DataFrame:
    """See `Fit.series`."""
    schema, lives, calendar = history.schema, all_lives(history), history.schema.calendar
    kinds = [history.is_retired(schema), history.dormant, history.lives.new(calendar, history.first)]
    status = np.select(kinds, ["retired", "dormant", "new"], "active").tolist()
    columns = zip(schema.spec.groupings[0], lives.members.T, strict=True)
    keys = pd.DataFrame(
        {name: schema.labels[name].index.take(codes) for name, codes in columns}, range(lives.last.size)
    )

    def times(periods: Index) -> pd.Series:
        found = pd.Series(calendar.times(np.where(known := periods != NEVER, periods, history.last)))
        return found if known.all() else (found.astype("Int64") if found.dtype.kind == "i" else found).where(known)

    status += ["retired"] * (len(keys) - len(status))
    return beside(
        keys, {"first": times(lives.first), "last": times(lives.last), "values": lives.values, "status": status}
    )


def dormancy(history: History, series: Index) -> str:
    """Some dormant series, in words."""
    return f"{series.size:,} dormant series, {such_as(history, series)}"


def such_as(history: History, series: Index) -> str:
    """The first of them, and when it stopped."""
    labels = history.schema.group_labels(0, series[:1])
    named = ", ".join(f"{name} {shown(values[0])}" for name, values in labels.items())
    last = history.schema.calendar.name(history.lives.last[series[0]])
    return f"such as {named}, whose last value was for {last}"


def check_summed(history: History, series: Index, periods: Index) -> None:
    """Warn if the rows in some sums are of series that had stopped by then."""
    known = series < history.dormant.size
    series, periods = series[known], periods[known]
    if (stopped := np.unique(series[history.dormant[series] & (periods > history.lives.last[series])])).size:
        advice = "Leave out any that have closed: fit.retire(fit.series().query(\"status == 'dormant'\"))."
        warn(DataWarning(f"The sums count {dormancy(history, stopped)}. {advice}"))
