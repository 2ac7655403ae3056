"""The picture of `Fit.effects`: an interval for each effect and group, by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.arguments import ColumnNames, tails
from dhm.columns import Column, Fourier, Occasions
from dhm.data.tables import unit_of
from dhm.errors import ModelError
from dhm.explain.automatic import automatic, automatic_effects
from dhm.explain.effects import EffectTable
from dhm.plots.figures import COLOURS, DARK, MOST_PANELS, fit_labels, literal, new_panels
from dhm.plots.panels import series_name, unit_of_time
from dhm.runtime.jit import Array

if TYPE_CHECKING:
    from dhm.results.ensemble_fit import EnsembleFit
    from dhm.results.fit import Fit

MOST_ROWS, ROW_INCHES = 24, 0.24


def effect_columns(fit: Fit) -> list[Column]:
    """The columns whose effects mean something one by one, as the waves of a season do not."""
    return [column for column in fit._history.schema.spec.effects if not isinstance(column, Fourier)]


class Intervals(NamedTuple):
    """One panel."""

    name: str
    by: str
    note: str  # on the rows that are left out
    interval: float
    unit: str
    names: list[str]
    values: Array  # (3, names): the mean, and the two ends
    relative: bool

    @classmethod
    def of(cls, fit: Fit, column: Column, by: ColumnNames | None, interval: float, most: int = MOST_ROWS) -> Intervals:
        """All the rows of `Fit.effects`, or the lowest and the highest of many."""
        tails(interval)
        spec, table = fit._spec, EffectTable.of(fit._history, column, by)
        found, unit, relative = _measured(fit, table, interval)
        name = column if isinstance(column, str) else column._title if isinstance(column, Occasions) else column.label
        groups = [series_name(spec, list(table.keys), row) for row in table.keys.itertuples(False, None)] or [""]
        effects = [_day(fit, own) for own in table.contrasts] if len(table.contrasts) > 1 else [""]
        responses = spec.responses if len(spec.responses) > 1 else [""]
        names = [", ".join(filter(None, (e, g, r))) for e in effects for g in groups for r in responses]
        names = names if any(names) else ["all series" if table.series.size > 1 else name]
        values, notes = np.array([found[end] for end in ("mean", "lower", "upper")]), ""
        order = np.argsort(-values[0], kind="stable")
        if order.size > most:
            notes = f"the {most // 2} highest and lowest of {order.size:,}"
            order = np.append(order[: most // 2], order[-most // 2 :])
        kept = [names[i] for i in order]
        return cls(name, " and ".join(table.keys), notes, interval, unit, kept, values[:, order], relative)

    def under(self, whole: Intervals) -> Intervals:
        """With the same effect over all the series as its first row."""
        return self._replace(names=whole.names + self.names, values=np.hstack([whole.values, self.values]))

    def paint(self, axis: Axes) -> None:
        """With each mean written on the right."""
        at, (mean, lower, upper) = np.arange(len(self.names)), self.values
        axis.axvline(0, color="0.4", lw=0.8)
        axis.hlines(at, lower, upper, color=COLOURS[0], alpha=0.4, lw=6)
        axis.plot(mean, at, "o", color=DARK, ms=4)
        axis.set_yticks(at, list(map(literal, self.names)), fontsize=9)
        for y, value in enumerate(mean):
            size = 100 * value if self.relative else value
            text = (
                format(
                    size,
                    "+z,.0f" if 100 <= abs(size) < 1e9 else "+z.1f" if self.relative and abs(size) < 100 else "+.3g",
                )
                + "%" * self.relative
            )
            axis.text(1.01, y, text, transform=axis.get_yaxis_transform(), va="center", fontsize=9)
        if self.relative:
            axis.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        axis.set(ylim=(at.size - 0.5, -0.5), xlabel=literal(self.unit))
        axis.grid(axis="y", color="0.92")
        axis.set_axisbelow(True)


def _day(fit: Fit, effect: str) -> str:
    """A day of a holiday's window, in words."""
    name, _, offset = effect.rpartition(" ")
    schema = fit._history.schema
    occasions = (schema.settled[own].names for own in fit._spec.inputs if isinstance(own, Occasions))
    if not (offset[:1] in ("+", "-") and offset[1:].isdecimal() and any(name in names for names in occasions)):
        return effect
    unit, count = unit_of_time(max(schema.calendar.days or 1.0, 1.0)) or "period", abs(int(offset))
    return f"{unit if count == 1 else f'{count} {unit}s'} {'after' if int(offset) > 0 else 'before'} {name}"


def _measured(fit: Fit, table: EffectTable, interval: float) -> tuple[dict[str, Array], str, bool]:
    """The effects, what they are measured in, and whether that is a share."""
    spec, schema, features = fit._spec, fit._history.schema, [n for own in table.contrasts.values() for n in own]
    response = spec.responses[0] if len(spec.responses) == 1 else "the response"
    flags = {
        name
        for own in spec.inputs
        if own in schema.categories or getattr(own, "flags", False)
        for name in schema.expand(own)
    }
    rise = "" if flags >= set(features) else " for a rise of {:g}"
    if fit.method != "ensemble":
        terms = (term for term in spec.terms for own in term.inputs if set(schema.expand(own)) & set(features))
        fed = min((name for term in terms for name in spec.feeds(term)), key=spec.fed.index, default=spec.fed[0])
        named = spec.model.transform if isinstance(spec.model.transform, str) else "transformed"
        unit = unit_of(spec, response, fed).replace("transformed", named, spec.model.transform is not None)
        return fit._coefficients(table, interval), f"change in {unit}{rise.format(1)}", False
    forecaster = automatic(cast("EnsembleFit", fit)._forecaster, "effects")
    # A whole unit of a price that moves by cents would take away 100%, so the step is a round one of its own size.
    plan, step = forecaster.plan, 1.0
    scales = dict(zip(plan.features(schema), plan.scales, strict=False))
    if len(features) == 1 and (scale := scales.get(features[0])):
        step = 10.0 ** round(np.log10(scale))
    found = automatic_effects(forecaster, schema, table._replace(per=step), interval)
    return found, f"change in {response}{rise.format(step)}", not plan.signed


def figure_of(panels: list[Intervals], titled: bool = True) -> Figure:
    """One under another, each as tall as its rows need."""
    heights = [ROW_INCHES * (len(panel.names) + 0.5) for panel in panels]
    figure, axes = new_panels(len(panels), 1, (8.0, max(heights) + 1.0))
    for axis, panel in zip(axes, panels, strict=True):
        panel.paint(axis)
        notes = ", ".join(filter(None, (panel.note, f"{panel.interval:.0%} intervals")))
        title = panel.name + f", by {panel.by}" * bool(panel.by) + f" ({notes})"
        axis.set_title(literal(title) * titled, loc="left")
        axis.set_ylabel(literal(panel.by) * titled)
    figure.set_figheight(len(panels) * (max(heights) + 0.85))
    fit_labels(figure)
    axes[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
    figure.set_figheight(sum(heights) + sum(0.7 + 0.2 * len(axis.get_title("left").splitlines()) for axis in axes))
    return figure


def draw(fit: Fit, column: Column | None = None, by: ColumnNames | None = None, interval: float = 0.9) -> Figure:
    """See `Fit.plot`."""
    columns = effect_columns(fit) if column is None else [column]
    if not columns:
        raise ModelError("The model has no covariates or holidays, so it has no effects to plot.")
    figure = figure_of([Intervals.of(fit, own, by, interval) for own in columns[:MOST_PANELS]])
    if len(columns) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(columns):,} columns")
    return figure
