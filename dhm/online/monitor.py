"""West and Harrison's monitor: cumulative Bayes factors of one-step errors against a biased alternative."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import is_number, whole_number
from dhm.data.records import Records
from dhm.data.tables import beside, each_response
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.inference.methods import Outcome, single_point
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.select import marginals
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.runtime.sequence import Journal

# The alternative says that errors are biased by this many of their sds, one way or the other.
BIAS = 2.0
# How many later values decide whether a surprise has lasted.
WITNESSES = 3
# From a mask over some values to the errors of all; and for those in it, what was expected and the normal score.
Errors = Callable[[Index], tuple[Array, Array, Array]]
Watcher = Callable[[Records, int], Iterator[tuple[int, Index, Errors]]]


def witnesses(recent: Records, t: Index, begin: int, end: int) -> Iterator[tuple[int, Index]]:
    """For each period: which of some rows, in order of series and time, are its own or each series' next few."""
    series, wanted = recent.groups[:, 0], np.full(recent.size, begin)
    wanted[WITNESSES:] = np.where(series[WITNESSES:] == series[:-WITNESSES], t[:-WITNESSES], begin)
    for period in range(begin, end):
        if not (ahead := np.flatnonzero((wanted <= period) & (period <= t))).size:
            return
        yield period, ahead


def modal_forecasts(posterior: Posterior, recent: Records, begin: int) -> Iterator[tuple[int, Index, Errors]]:
    """For each period from `begin`: its witnesses, and their errors as forecast before it, at the mode."""
    history, seen, t = posterior.history, posterior.history.seen, recent.period - posterior.history.first
    before = Journal([seen.take(seen.period - history.first < begin)])
    past = replace(history, batches=before, last=history.first + begin - 1)
    particle = Particle(posterior.space, posterior.modal.x, None)
    for period, ahead in witnesses(recent, t, begin, history.periods):
        outcome = Outcome("map", None, single_point(particle.x))
        drift = [] if posterior.drift is None else [posterior.drift.before(period)]
        then = Posterior(past, posterior.space, posterior.settings, outcome, _drift=drift, _particles={0: particle})
        yield period, ahead, partial(_errors, Predictive(then, history.schema, recent.take(ahead), True))
        now = recent.take(t == period)
        later = replace(past, batches=past.batches.then(now), last=past.last + 1)
        past, particle = later, particle.stepped(past, later, history.observations(now, period, period + 1))


def _errors(predictive: Predictive, now: Index) -> tuple[Array, Array, Array]:
    """See `Errors`. They are on the model's scale."""
    spec, y = predictive.schema.spec, predictive.records.y.ravel()
    if not spec.gaussian:
        law = marginals(predictive)
        z = special.ndtri(np.clip(law.pit(y), 1e-15, 1 - 1e-15))
        return z, law.quantile(0.5)[now], z[now]
    forecast = predictive.mixture()
    error, normal = spec.transform.forward(y) - forecast.location[0], forecast.take(now)
    z = error[now] / normal.scale[0]
    if normal.df is not None:
        z = -np.sign(z) * special.ndtri(np.maximum(special.stdtr(normal.df, -np.abs(z)), 1e-300))
    return error, spec.transform.inverse(normal.location[0]), z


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
def surprises(history: History, watch: Watcher, periods: int, odds: float) -> pd.DataFrame:
    """See `Fit.monitor`."""
    if not is_number(odds) or odds <= 1:
        raise ModelError(f"odds is {odds!r}. Give a Bayes factor above 1, such as 100.")
    threshold = math.log(odds)
    begin, q = max(0, history.periods - whole_number(periods, "periods")), len(history.schema.spec.responses)
    rows = history.seen.take(history.seen.period - history.first >= begin)
    rows = rows.take(np.argsort(rows.cells(), kind="stable"))
    # Each response of a series is watched on its own, so values are put in that order.
    long = rows.long()
    order = np.flatnonzero(long.present)[np.argsort(long.cells()[long.present], kind="stable")]
    records, position = long.take(order), np.full(long.size, -1)
    position[order], series, when = np.arange(order.size), records.groups[:, 0], records.period - history.first
    z, expected, errors = np.zeros(series.size), np.zeros(series.size), {}
    for t, asked, errors_of in watch(rows, begin):
        ahead = position[(asked[:, None] * q + np.arange(q)).ravel()]
        now = (ahead >= 0) & (when[ahead] == t)
        error, expected[ahead[now]], z[ahead[now]] = errors_of(now)
        errors[t] = dict(zip(ahead.tolist(), error.tolist(), strict=True))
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
            later = i + 1 + np.flatnonzero(when[i + 1 : end] > when[i])[:WITNESSES]
            if after := [errors[when[i]][k] for k in later if k in errors[when[i]]]:
                lasting = np.median(after) / errors[when[i]][i]
                verdict = "shift" if lasting > 0.5 else "outlier"
            else:
                verdict = "shift" if log_odds - BIAS * (abs(z[i]) - BIAS / 2) > threshold / 2 else "outlier or shift"
            found.append((i, log_odds, verdict))
    found.sort(key=lambda item: -item[1])
    at, schema = np.array([item[0] for item in found], int), history.schema
    results = {
        "actual": records.y[at],
        "expected": expected[at],
        "z": z[at],
        "log_odds": np.array([item[1] for item in found], float),
        "verdict": pd.array([item[2] for item in found], dtype="str"),
    }
    return beside(each_response(schema.keys(rows), schema.spec.responses).iloc[order[at]], results)
