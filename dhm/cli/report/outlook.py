"""The numbers of a report: the forecast, its total, its largest series, and their sums over all the steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dhm.arguments import tails
from dhm.data.frames import Field, has_column
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.plots.contributions import has_usual
from dhm.plots.fans import LEVELS
from dhm.plots.panels import series_name
from dhm.predict.future import carried_values, latest_rows, match_rows
from dhm.predict.predictive import Predictive
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.results.sums import Sums
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory

# What is typical of a covariate now is judged from a series' last values: this many, or a quarter of a year's if more.
RECENT, QUARTER_DAYS = 13, 91
INTERVAL = 0.9


def _typical(history: History, j: int, name: str, live: Index) -> pd.Index:
    """Each series' middle value of late, or its commonest category. It is always one that has occurred."""
    records, categories = history.records, history.schema.categories.get(name)
    recent = max(RECENT, round(QUARTER_DAYS / (history.schema.calendar.days or np.inf)))
    rows = pd.DataFrame({"series": records.groups[:, 0], "period": records.period, "value": records.values[:, j]})
    rows = rows.dropna().sort_values("period", kind="stable").groupby("series").tail(recent)
    if categories is None:
        found = rows.groupby("series")["value"].quantile(0.5, interpolation="lower")
    else:
        common = rows[["series", "value"]].value_counts().reset_index()
        found = common.drop_duplicates("series").set_index("series")["value"]
    values = found.reindex(live).fillna(found.quantile(0.5, interpolation="lower")).to_numpy()
    return pd.Index(values) if categories is None else categories.index.take(values.astype(int))


def completed(history: History, steps: int, future: pd.DataFrame | None) -> tuple[pd.DataFrame | None, list[str]]:
    """A plan with every covariate that changes, and the names of those that had to be assumed."""
    schema, spec, latest = history.schema, history.schema.spec, latest_rows(history)
    live = latest.groups[:, 0]
    lagged = {name: min(lag.periods for lag in spec.lags if lag.column == name) for name in spec.only_lagged}
    lacking = {
        name: j
        for j, name in enumerate(spec.covariates)
        if name not in (*spec.keys, *spec.marks)
        and (future is None or not has_column(future, name))
        and lagged.get(name, 0) < steps
        and np.isnan(carried_values(history, j, live)).any()
    }
    if not lacking:
        return future, []
    h = steps - min((lead.periods for lead in spec.leads), default=0)
    require_memory(200.0 * live.size * h, f"Forecasting {live.size:,} series for {h:,} periods", "Ask for fewer.")
    periods = np.tile(history.last + 1 + np.arange(h, dtype=np.int32), live.size)
    rows = schema.keys(latest.take(np.arange(live.size).repeat(h))._replace(period=periods))
    if future is not None:
        keys = [name for name in (spec.time, *spec.groupings[0]) if has_column(future, name)]
        supplied = [name for name in spec.covariates if name not in keys and has_column(future, name)]
        source = match_rows(schema, rows, future, keys, supplied, "future")
        for name in supplied:
            rows[name] = Field(future, name).values.array.take(source, allow_fill=True)
    for name, j in lacking.items():
        rows[name] = _typical(history, j, name, live).repeat(h)
    return rows, list(lacking)


class Line(NamedTuple):
    """A series or a total, of one response."""

    name: str
    response: str
    forecast: Forecast
    rows: Index  # its own among that forecast's, in order of time
    quantiles: Array  # (LEVELS, rows)
    means: Array
    parts: dict[str, Array]  # none, if the fit cannot give them
    summed: Array  # over all the steps: the mean, and the two ends of its interval


class Outlook(NamedTuple):
    """What a report says of the periods ahead."""

    totals: list[Line]
    largest: list[Line]
    ranked: Index  # all the series that are forecast, from the largest down
    unexplained: str  # why there are no components

    @property
    def n_series(self) -> int:
        """How many are forecast."""
        return self.ranked.size

    @classmethod
    def of(cls, fit: Fit, forecast: Forecast, top: int) -> "Outlook":
        """The largest series are those with the largest sums of their means, in the first response."""
        spec, q, records = fit._spec, len(fit._spec.responses), forecast._records
        means, series, response = forecast._means, records.groups[:, 0] // q, np.arange(len(forecast)) % q
        live = np.unique(series)
        sizes = np.nan_to_num(np.abs(np.bincount(series, np.where(response, 0, means))))[live]
        ranked = live[np.argsort(-sizes, kind="stable")]
        chosen = ranked[: top if live.size > 1 else 0]
        members = [np.flatnonzero(response == j) for j in range(q)]
        members += [np.flatnonzero((series == own) & (response == j)) for own in chosen for j in range(q)]
        total = forecast.aggregate() if live.size > 1 else forecast
        summed, quantiles = _sums(forecast, members, total)
        try:
            parts, unexplained = forecast._components(has_usual(forecast)), ""
        except ModelError as error:
            parts, unexplained = {}, str(error)
        total_parts = {name: total._finished(own) for name, own in parts.items()}
        totals, largest = [], []
        for j, name in enumerate(spec.responses):
            rows = np.flatnonzero(total._keys["response"] == name) if q > 1 else np.arange(len(total))
            rows = rows[np.argsort(total._periods[rows], kind="stable")]
            own = {key: part[rows] for key, part in total_parts.items()}
            totals.append(Line("total", name, total, rows, quantiles[:, rows], total._means[rows], own, summed[:, j]))
        if chosen.size:
            quantiles, columns = _quantiles(forecast, np.isin(series, chosen)), list(spec.groupings[0])
            for k, rows in enumerate(members[q:], q):
                name = series_name(spec, columns, tuple(forecast._keys[key].iloc[rows[0]] for key in columns))
                own = {key: part[rows] for key, part in parts.items()}
                numbers = quantiles[:, rows], means[rows], own, summed[:, k]
                largest.append(Line(name, spec.responses[k % q], forecast, rows, *numbers))
        return cls(totals, largest, ranked, unexplained)


def _sums(forecast: Forecast, members: list[Index], total: Forecast) -> tuple[Array, Array]:
    """The mean and the interval of the sum of each of some sets of rows, and the total's quantiles at `LEVELS`.

    Simulation is most of a large report's time, so one serves them all.
    """
    ends, n, k = np.cumsum([0, *map(len, members)]), len(forecast), len(members)
    matrix = sparse.csr_array((np.ones(ends[-1]), np.concatenate(members), ends), (k, n))
    if simulated := total is not forecast and total._normal is None:
        matrix = sparse.csr_array(sparse.vstack([matrix, total._adder]))
    keys = pd.DataFrame(index=range(matrix.shape[0]))
    sums = Sums(forecast, np.zeros(n, int), np.ones(n), keys, np.zeros(len(keys), int), 0, matrix)
    found = Forecast(forecast._predictive, forecast._frame, sums)
    summed = np.vstack([found._means, found.quantile(tails(INTERVAL))])[:, :k]
    return summed, found.quantile(LEVELS)[:, k:] if simulated else total.quantile(LEVELS)


def _quantiles(forecast: Forecast, wanted: Index) -> Array:
    """Of the wanted rows, at least. A mixture's are slow, so the other series are left out where they play no part."""
    whole, spec = forecast._predictive, forecast._spec
    if not isinstance(whole, Predictive) or spec.lags or spec.releases:
        return forecast.quantile(LEVELS)
    kept, found = wanted[:: len(spec.responses)], np.full((len(LEVELS), len(forecast)), np.nan)
    records = whole.records.take(kept)
    found[:, wanted] = Forecast(replace(whole, records=records), forecast._given[kept]).quantile(LEVELS)
    return found
