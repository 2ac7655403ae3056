"""West and Harrison's monitor: cumulative Bayes factors of one-step errors against a biased alternative."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from dhm.data.history import History
from dhm.errors import ModelError
from dhm.inference.mixture import Mixture
from dhm.inference.posterior import Posterior
from dhm.parameters import is_number
from dhm.results.tables import beside
from dhm.statespace.jit import Array, Index
from dhm.statespace.machine import serial_blas
from dhm.statespace.run import whole_number
from dhm.statespace.system import Questions, Rows
from dhm.statespace.table import Table

# The alternative says that errors are biased by this many of their sds, one way or the other.
BIAS = 2.0
# How many later values decide whether a surprise has lasted.
WITNESSES = 3


def _table(history: History, rows: Rows, begin: int, end: int, asked: Rows | None = None) -> Table:
    within = rows.take(np.flatnonzero((begin <= rows.t) & (rows.t < end)))
    if asked is None:
        return Table(history.design.layout, within, history.copies, begin, end)
    n = asked.t.size
    questions = Questions(asked._replace(y=np.full(n, np.nan)), np.arange(n, dtype=np.int32), n)
    return Table(history.design.layout, within, history.copies, begin, end, questions)


def _forecasts(posterior: Posterior, recent: Rows, series: Index, begin: int) -> Iterator[tuple[int, Index, Mixture]]:
    """For each period from `begin`: the forecasts made before it, of its rows and each series' next few."""
    history, engine = posterior.history, posterior.modal.engine(posterior.history.classes)
    state = engine.start()
    if begin:
        state = engine.advance(state, _table(history, history.rows.rows, 0, begin).collapsed())
    # The first period for which each row can be a witness.
    wanted = np.full(series.size, begin)
    wanted[WITNESSES:] = np.where(series[WITNESSES:] == series[:-WITNESSES], recent.t[:-WITNESSES], begin)
    for t in range(begin, history.periods):
        ahead = np.flatnonzero((wanted <= t) & (t <= recent.t))
        if ahead.size:
            blank = _table(history, recent.take(slice(0)), t, int(recent.t[ahead].max()) + 1, recent.take(ahead))
            mean, variance, _ = engine.answer(state, blank, "smoothed")
            variance, scale = variance + engine.system.V[recent.noise[ahead]], state.evidence.revise(posterior.scale)
            sd = np.sqrt(variance * (1.0 if scale is None else scale.estimate))
            yield t, ahead, Mixture(mean[None], sd[None], scale and np.full(ahead.size, scale.df), np.ones(1))
            state = engine.advance(state, _table(history, recent, t, t + 1))


def _runs(z: Array, threshold: float) -> Iterator[tuple[int, float]]:
    """For each run of one series' errors that reaches the threshold: its largest error, and its peak log odds."""
    for sign in (1, -1):
        total, peak, start = 0.0, 0.0, 0
        for i, evidence in enumerate([*(BIAS * (sign * z - BIAS / 2)), -math.inf]):
            # Once it has spoken, the monitor starts afresh as soon as the errors stop adding to the case.
            if total + evidence <= 0 or (peak > threshold and evidence < 0):
                if peak > threshold:
                    yield start + int(np.argmax(sign * z[start:i])), peak
                total, peak, start = 0.0, 0.0, i + 1
            else:
                total += evidence
                peak = max(peak, total)


@serial_blas()
def surprises(posterior: Posterior, periods: int, odds: float) -> pd.DataFrame:
    """See `Fit.monitor`. It uses the modal hyperparameters."""
    if not is_number(odds) or odds <= 1:
        raise ModelError(f"odds is {odds!r}. Give a Bayes factor above 1, such as 100.")
    history, threshold = posterior.history, math.log(odds)
    begin, records = max(0, history.periods - whole_number(periods, "periods")), history.records
    records = records.take(~np.isnan(records.y) & (records.period - history.first >= begin))
    records = records.take(np.argsort(records.cells(), kind="stable"))
    recent, series = history.observed(records), records.groups[:, 0]
    z, expected, errors = np.zeros(series.size), np.zeros(series.size), {}
    for t, ahead, forecast in _forecasts(posterior, recent, series, begin):
        error = recent.y[ahead] - forecast.location[0]
        errors[t] = ahead, error
        now = recent.t[ahead] == t
        law, at = forecast.take(now), ahead[now]
        expected[at], z[at] = law.location[0], error[now] / law.scale[0]
        if law.df is not None:
            z[at] = -np.sign(z[at]) * special.ndtri(np.maximum(special.stdtr(law.df, -np.abs(z[at])), 1e-300))
    edges = np.flatnonzero(np.diff(series, prepend=-1, append=-1))
    possible = np.bincount(series, np.maximum(BIAS * (np.abs(z) - BIAS / 2), 0)) > threshold
    found: list[tuple[int, float, str]] = []
    for first, end in zip(edges, edges[1:], strict=False):
        for offset, log_odds in sorted(_runs(z[first:end], threshold)) if possible[series[first]] else ():
            i = int(first) + offset
            # An outlier drags the state after it, so the errors that follow it rebound.
            if (
                found
                and found[-1][2] == "outlier"
                and first <= found[-1][0] >= i - WITNESSES
                and z[i] * z[found[-1][0]] < 0
            ):
                continue
            later = i + 1 + np.flatnonzero(recent.t[i + 1 : end] > recent.t[i])[:WITNESSES]
            if later.size:
                ahead, error = errors[recent.t[i]]
                lasting = np.median(error[ahead.searchsorted(later)]) / error[ahead.searchsorted(i)]
                verdict = "shift" if lasting > 0.5 else "outlier"
            else:
                verdict = "shift" if log_odds - BIAS * (abs(z[i]) - BIAS / 2) > threshold / 2 else "outlier or shift"
            found.append((i, log_odds, verdict))
    found.sort(key=lambda item: -item[1])
    at, schema = np.array([item[0] for item in found], int), history.schema
    results = {
        "actual": records.y[at],
        "expected": schema.model._transform.inverse(expected[at]),
        "z": z[at],
        "log_odds": np.array([item[1] for item in found], float),
        "verdict": pd.array([item[2] for item in found], dtype="str"),
    }
    return beside(schema.keys(records.take(at)), results)
