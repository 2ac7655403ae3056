"""Pictures of forecasts and fits. Each function returns a Matplotlib figure."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.arguments import whole_number
from dhm.errors import DataError
from dhm.explain.scenarios import Difference
from dhm.plots.figures import (
    COLOURS,
    DARK,
    MOST_PANELS,
    MOST_PARAMETERS,
    add_legend,
    fit_labels,
    label_time,
    literal,
    new_panels,
)
from dhm.reports.summary import prior_draws, require_draws, scale_draws
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec

if TYPE_CHECKING:
    from dhm.results.fit import Fit
    from dhm.results.forecast import Forecast


def _series_title(spec: ModelSpec, names: list[str], label: Hashable) -> str:
    """A series' labels. Coordinates mean nothing without their names."""
    labels = label if isinstance(label, tuple) else (label,)
    parts = zip(names if len(names) == len(labels) else [""] * len(labels), labels, strict=True)
    return literal(", ".join(f"{name} {part:g}" if name in spec.coordinates else str(part) for name, part in parts))


def _past(forecast: Forecast, rows: Index, since: int) -> pd.Series:
    """The history of one panel: a series' values, or the sums of the periods in which all its series were seen."""
    records, sums = forecast._predictive.history.records.long(), forecast._sums
    if isinstance(forecast._predictive, Difference) or (
        sums is not None and (not sums.span or sums.parent is not None)
    ):
        return pd.Series(dtype=float)
    members = rows if sums is None else np.flatnonzero(np.isin(sums.target, rows))
    factors = np.ones(members.size) if sums is None else sums.weights[members]
    each = pd.Series(factors).groupby([forecast._records.period[members], forecast._records.groups[members, 0]])
    by_period = (each.mean() if sums is None else each.sum()).unstack(fill_value=0.0)
    weights = by_period.iloc[0]
    records = records.take(np.isin(records.groups[:, 0], weights.index) & (records.period >= since))
    # A sum whose weights change from period to period has no past to compare with.
    if not records.y.size or not np.allclose(by_period, weights, atol=0):
        return pd.Series(dtype=float)
    table = pd.Series(records.y).groupby([records.period, records.groups[:, 0]]).mean().unstack()
    values = (table.reindex(columns=weights.index) * weights).sum(axis=1, skipna=False)
    values, span = values.reindex(range(values.index.min(), values.index.max() + 1)), forecast._span
    return values.groupby(values.index - (values.index - forecast._periods.min()) % span).sum(min_count=span)


def fan_chart(forecast: Forecast, series: Any, history: int | None, actual: Array | None) -> Figure:
    """See `Forecast.plot`."""
    spec, calendar, keys, periods = forecast._spec, forecast._schema.calendar, forecast._keys, forecast._periods
    if not len(keys):
        raise DataError("The forecast has no rows to plot.")
    names = (
        [*forecast._series, *forecast._several]
        if forecast._sums is None
        else list(keys.columns[1:].drop(forecast._marks))
    )
    groups: dict[Any, Index] = {"total" if forecast._sums else spec.model.response: np.arange(len(keys))}
    if names:
        groups = keys.groupby(names if len(names) > 1 else names[0], sort=False, observed=True).indices
    if forecast._several and len(names) > 1 and series is not None:
        # A series' own label stands for all its responses.
        listed = series if isinstance(series, list) else [series]
        found = (
            [key for key in groups if (key[:-1] if len(key) > 2 else key[0]) == label] or [label] for label in listed
        )
        series = [key for keys_of_one in found for key in keys_of_one]
    several = pd.api.types.is_list_like(series) and not (isinstance(series, tuple) and len(names) > 1)
    chosen = list(groups)[:MOST_PANELS] if series is None else list(series) if several else [series]
    if not chosen or any(not pd.api.types.is_hashable(label) or label not in groups for label in chosen):
        raise DataError(f"series is {series!r}. Give labels that the forecast has, such as {next(iter(groups))!r}.")
    shown = max(24, 4 * np.unique(periods).size) if history is None else whole_number(history, "history", 0)
    levels = (0.95, 0.8, 0.5)
    median, bands = forecast.quantile(0.5), [forecast.quantile([(1 - p) / 2, (1 + p) / 2]) for p in levels]
    since = min(int(periods.min()), forecast._predictive.history.last + 1) - shown * forecast._span
    if dropped := forecast._predictive.history.dropped:
        since = max(since, dropped.before)
    figure, axes = new_panels(len(chosen), 2, (8.0, 3.6) if len(chosen) == 1 else (5.5, 2.6))
    for axis, label in zip(axes, chosen, strict=True):
        rows = groups[label][np.argsort(periods[groups[label]], kind="stable")]
        past, x = _past(forecast, rows, since), calendar.axis(periods[rows])
        # Where periods crowd, marks of the usual size would merge and hide the bands.
        fine = float(np.clip(120 / (len(past) + rows.size), 0.4, 1.0))
        if len(past):
            when = calendar.axis(past.index.to_numpy())
            axis.plot(when, past.to_numpy(), ".-", color="0.25", lw=max(fine, 0.6), ms=3 * fine, label="observed")
        for level, (lower, upper), shade in zip(levels, bands, (0.15, 0.25, 0.4), strict=True):
            style: dict[str, Any] = {"color": COLOURS[0], "alpha": shade, "label": f"{level:.0%} interval"}
            if np.ptp(periods[rows]):
                axis.fill_between(x, lower[rows], upper[rows], lw=0, **style)
            else:
                axis.vlines(x, lower[rows], upper[rows], lw=8, **style)
        line, size = (".-", 3 * fine) if np.ptp(periods[rows]) else ("o", 5)
        axis.plot(x, median[rows], line, color=DARK, lw=1.5 * max(fine, 0.6), ms=size, label="median")
        if actual is not None:
            axis.plot(x, actual[rows], "o", color=COLOURS[1], ms=3.5 * fine, label="actual")
        axis.set_title(_series_title(spec, names, label), loc="left")
        if forecast._predictive.discrete and forecast._predictive.noise and np.all(median[rows] % 1 == 0):
            axis.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        axis.set_ylabel(literal(keys["response"].iloc[rows[0]] if forecast._several else spec.model.response))
        label_time(axis, spec.time, x)
    if series is None and len(groups) > len(chosen):
        figure.suptitle(f"The first {len(chosen)} of {len(groups):,} series")
    fit_labels(figure)
    add_legend(figure)
    return figure


def _draws(fit: Fit) -> pd.DataFrame:
    require_draws(fit._draws, fit.method)
    # Beside a mode, only the common scale is drawn.
    return fit._draws if fit._posterior.sampled else fit._draws.filter(regex="^scale")


def _parameter_panels(names: list[str], columns: int, size: tuple[float, float]) -> tuple[Figure, dict[str, Axes]]:
    figure, axes = new_panels(min(len(names), MOST_PARAMETERS), columns, size)
    if len(axes) < len(names):
        figure.suptitle(f"The first {len(axes)} of {len(names):,} parameters")
    return figure, dict(zip(names, axes, strict=False))


def traces(fit: Fit) -> Figure:
    """Each chain's draws, in order."""
    draws = _draws(fit)
    figure, axes = _parameter_panels(list(draws.columns), 2, (5.5, 1.9))
    for name, axis in axes.items():
        for i, (chain, values) in enumerate(draws[name].groupby("chain")):
            axis.plot(values.to_numpy(), lw=0.6, color=COLOURS[i % len(COLOURS)], label=f"chain {chain}")
        axis.set(
            xlabel="draw" if fit._posterior.outcome.sample.chained else "draw, in random order", ylabel=literal(name)
        )
    fit_labels(figure)
    add_legend(figure)
    return figure


def priors(fit: Fit) -> Figure:
    """Each posterior, with its prior over the same range."""
    draws, prior = _draws(fit), prior_draws(fit._posterior, 20_000)
    if fit._posterior.scale is not None:
        scale = scale_draws(fit._posterior, [fit._posterior.scale], np.zeros(20_000, int), np.random.default_rng(0))
        prior = prior.reindex(scale.index).join(scale.clip(upper=1e100))
    names = [name for name in draws.columns if name in prior]
    figure, axes = _parameter_panels(names, 3, (3.7, 2.4))
    for name, axis in axes.items():
        low, high = draws[name].quantile([0.002, 0.998])
        edges = np.linspace(max(low - (high - low) / 2, min(prior[name].min(), low)), high + (high - low) / 2, 41)
        for values, style in (
            (draws[name], {"fill": True, "alpha": 0.6, "label": "posterior"}),
            (prior[name], {"baseline": None, "label": "prior"}),
        ):
            density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
            axis.stairs(density, edges, color=COLOURS["fill" not in style], lw=1.5, **style)
        axis.set(xlabel=literal(name), ylabel="density")
    fit_labels(figure)
    add_legend(figure)
    return figure


def weights(names: list[str], found: Array) -> Figure:
    """An ensemble's weights, (series, members): their mean, and a dot for each of some series."""
    figure, (axis,) = new_panels(1, 1, (7.0, 1.2 + 0.5 * len(names)))
    some, places = found[:: -(-len(found) // 300)], np.arange(len(names))
    axis.barh(places, found.mean(axis=0), color=COLOURS[0], alpha=0.4, label="mean")
    heights = places + np.linspace(-0.3, 0.3, len(some) + 2)[1:-1, None]
    axis.plot(some.ravel(), heights.ravel(), ".", color=DARK, ms=3, label="a series")
    axis.set_yticks(places, list(map(literal, names)))
    axis.set(xlabel="weight", ylabel="member", xlim=(-0.01, 1.01), ylim=(len(names) - 0.5, -0.5))
    fit_labels(figure)
    add_legend(figure)
    return figure
