"""The QQ plot of extremes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from dhm.arguments import tails
from dhm.errors import ModelError
from dhm.families import GEV
from dhm.plots.figures import COLOURS, DARK, add_legend, fit_labels, literal, new_panels
from dhm.plots.panels import series_name
from dhm.plots.return_levels import chosen_series
from dhm.reports.quantiles import quantile_table, standardised

if TYPE_CHECKING:
    from dhm.results.fit import Fit


def draw(fit: Fit, series: Any = None, interval: float = 0.9) -> Figure:
    """One panel for all the values of a response, or one for each series named."""
    tails(interval)
    history, spec = fit._history, fit._spec
    codes, names, maxima = history.seen.groups[:, 0], list(spec.groupings[0]), isinstance(spec.family, GEV)
    groups = {"all series" if np.ptp(codes) else "": np.ones(codes.size, bool)}
    if series is not None:
        if not names:
            raise ModelError(f"series is {series!r}, but the model has only one. Leave it out.")
        keys = history.schema.keys(history.seen)[names].itertuples(False, None)
        labels = dict(zip((key if len(key) > 1 else key[0] for key in keys), codes.tolist(), strict=True))
        chosen = chosen_series(labels, series, len(names) > 1)
        groups = {series_name(spec, names, label): codes == labels[label] for label in chosen}
    draws, law = standardised(fit._posterior), "Gumbel" if maxima else "exponential"
    panels = [(title, at, j) for title, at in groups.items() for j in range(len(spec.responses))]
    figure, axes = new_panels(
        len(panels), 2 if len(panels) in (2, 4) else 3, (5.5, 4.6) if len(panels) == 1 else (4.0, 3.4)
    )
    for axis, (title, at, j) in zip(axes, panels, strict=True):
        table = quantile_table(draws[at, j], maxima, interval)
        x, label = table["expected"], f"{interval:.0%} band for each point"
        axis.fill_between(x, table["lower"], table["upper"], color=COLOURS[0], alpha=0.25, lw=0, label=label)
        axis.plot(x, x, color=DARK, lw=1, label="model")
        axis.plot(x, table["observed"], "o", color=COLOURS[1], ms=3, label="observed", rasterized=len(x) > 5000)
        axis.set(xlabel=f"standard {law} quantile", ylabel=literal(f"{spec.responses[j]} on the {law} scale"))
        axis.set_title(literal(title), loc="left")
    fit_labels(figure)
    add_legend(figure)
    return figure
