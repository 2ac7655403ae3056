"""Pictures of what a fit has learned: draws, priors and weights. Each function returns a Matplotlib figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.plots.figures import (
    COLOURS,
    DARK,
    MOST_PARAMETERS,
    add_legend,
    fit_labels,
    literal,
    new_panels,
)
from dhm.reports.summary import prior_draws, require_draws, scale_draws
from dhm.runtime.jit import Array

if TYPE_CHECKING:
    from dhm.results.fit import Fit


def _draws(fit: Fit) -> pd.DataFrame:
    require_draws(fit._draws, fit.method)
    # Beside a mode, only the common scale is drawn.
    return fit._draws if fit._posterior.whole.sampled else fit._draws.filter(regex="^scale")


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
            xlabel="draw" if fit._posterior.whole.outcome.sample.chained else "draw, in random order",
            ylabel=literal(name),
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
