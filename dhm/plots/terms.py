"""The picture of a fit's terms: paths over time for those that change, and intervals for those that do not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.arguments import is_number
from dhm.data.tables import unit_of
from dhm.plots.figures import COLOURS, DARK, fit_labels, label_time, label_weekdays, literal, new_panels, shortened
from dhm.plots.panels import series_name
from dhm.predict.states import states
from dhm.reports.summary import describe
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.results.fit import Fit

MOST_LINES, MOST_COEFFICIENTS, MOST_RANKED = 30, 9, 200
# A season that rises and falls more often than this in one panel is shown by its last cycles.
MOST_SWINGS, LAST_CYCLES = 20, 2
LETTERS = 20
_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "frameon": False}
_BESIDE |= {"fontsize": 8, "title_fontsize": 8, "handlelength": 1, "labelspacing": 0.25, "alignment": "left"}
_COLUMNS = ("mean", "lower", "upper")


def _group_names(fit: Fit, i: int, units: Index) -> list[str]:
    spec, term = fit._spec, fit._spec.terms[i]
    if (grouping := spec.grouping_of(term.by)) is None:
        return []
    labels = fit._history.schema.group_labels(grouping, units)
    return [series_name(spec, list(term.groups), own) for own in zip(*map(labels.get, term.groups), strict=True)]  # type: ignore[arg-type]


def _name_extremes(axis: Axes, names: list[str], values: Array, mark: Callable[[int, str], Artist]) -> None:
    """A legend, from the top down, of all of a few groups, or of the highest and the lowest of many."""
    order, few = np.argsort(-values, kind="stable"), len(names) <= len(COLOURS)
    order = order if few else np.append(order[: len(COLOURS) // 2], order[-len(COLOURS) // 2 :])
    # Few groups keep their colours from panel to panel.
    marks = [mark(j, COLOURS[j if few else k]) for k, j in enumerate(order)]
    axis.legend(
        marks,
        [" " * names[j].startswith("_") + literal(shortened(names[j], LETTERS)) for j in order],
        title=None if few else "highest and lowest",
        **_BESIDE,
    )


def _paths(axis: Axes, fit: Fit, unit: str, mean: Array, band: Array | None, names: list[str]) -> None:
    history, alone = fit._history, mean.shape[1] == 1
    x = history.schema.calendar.axis(history.first + np.arange(history.periods)[-len(mean) :])
    lines = axis.plot(x, mean, color=COLOURS[0] if alone else "0.75", lw=1.3 if alone else 0.6)

    def mark(j: int, colour: str) -> Artist:
        lines[j].set(color=colour, lw=1.1, zorder=3)
        return lines[j]

    if names:
        _name_extremes(axis, names, mean[-1], mark)
    if band is not None:
        axis.fill_between(x, band[0], band[1], color=COLOURS[0], alpha=0.2, lw=0)
    axis.set_ylabel(literal(unit))
    label_time(axis, fit._spec.time, x)


def _last_cycles(
    axis: Axes, fit: Fit, unit: str, mean: Array, band: Array | None, names: list[str], cycle: float
) -> None:
    _paths(axis, fit, unit, mean, band, names)
    x = np.asarray(axis.lines[0].get_xdata())
    if mean.shape[1] == 1 and cycle <= 31:
        axis.lines[0].set(marker="o", ms=3)
    if x.dtype.kind == "M" and abs((x[round(cycle)] - x[0]) / np.timedelta64(1, "D") - 7) < 0.1:
        label_weekdays(axis)


def _season(fit: Fit, unit: str, effect: Array, cycle: float, drifts: bool) -> tuple[list[str], Callable[..., None]]:
    """Notes for the title, and what draws an effect of shape (periods, groups): all of it, or its last cycles."""
    periods, shown = len(effect), math.ceil(LAST_CYCLES * cycle)
    # A long cycle may hold shorter ones, as a week of hours holds days. Many lines crowd a panel sooner than one.
    swings = np.abs(np.diff(effect, axis=0)).sum() / max(2 * np.ptp(effect, axis=0).sum(), 1e-300)
    if periods <= shown or max(swings, periods / cycle) <= MOST_SWINGS / (1 if effect.shape[1] <= 3 else 3):
        return [], partial(_paths, fit=fit, unit=unit, mean=effect, band=None)
    notes, band = [f"last {LAST_CYCLES} of {periods / cycle:,.0f} cycles"], None
    if drifts and effect.shape[1] == 1:
        # The same point of every earlier cycle, which falls between two periods if the cycle is fractional.
        earlier = np.arange(periods - shown, periods) - cycle * np.arange(-LAST_CYCLES, periods / cycle)[:, None]
        values = np.interp(earlier, np.arange(periods), effect[:, 0], left=np.nan, right=np.nan)
        band = np.array([np.nanmin(values, axis=0), np.nanmax(values, axis=0)])
        notes.append("range of all")
    return notes, partial(_last_cycles, fit=fit, unit=unit, mean=effect[-shown:], band=band, cycle=cycle)


def _coefficients(axis: Axes, names: list[str], unit: str, found: Array) -> None:
    at = np.arange(len(names))
    axis.hlines(at, found[1], found[2], color=COLOURS[0], alpha=0.4, lw=5)
    axis.plot(found[0], at, "o", color=DARK, ms=4)
    # Coefficients in different units share the axis, so the small ones can be read only as numbers.
    axis.set_yticks(
        at, [literal(f"{name} = {mean:.3g}") for name, mean in zip(names, found[0], strict=True)], fontsize=9
    )
    axis.set(ylim=(len(names) - 0.5, -0.5), xlabel=literal(unit))
    axis.locator_params("x", nbins=5)  # a narrow interval has long numbers


def _ranked(axis: Axes, unit: str, found: Array, names: list[str]) -> None:
    order = np.argsort(found[0])
    at = np.unique(np.linspace(0, order.size - 1, MOST_RANKED).round().astype(int))
    mean, lower, upper = found[:, order[at]]
    axis.vlines(at + 1, lower, upper, color=COLOURS[0], alpha=0.4, lw=min(5, 200 / at.size))
    axis.plot(at + 1, mean, "o", color=DARK, ms=4 if at.size < 50 else 2)
    axis.set(xlabel="groups, from lowest to highest", ylabel=literal(unit))
    if len(names) <= MOST_LINES:
        turned = len(names) * min(max(map(len, names)) + 2, LETTERS) > 60
        ticks = [literal(shortened(names[j], 14 if turned else LETTERS)) for j in order]
        axis.set_xticks(at + 1, ticks, fontsize=7 if turned else 8, rotation=90 * turned)
        return
    axis.locator_params(axis="x", integer=True)
    rank = np.argsort(order) + 1
    _name_extremes(axis, names, found[0], lambda j, colour: axis.plot(rank[j], found[0, j], "o", color=colour, ms=4)[0])


def _term_panels(fit: Fit, i: int) -> Iterator[tuple[str, Callable[[Axes], None]]]:
    """Each panel's title, and what draws it."""
    history, spec, term = fit._history, fit._spec, fit._spec.terms[i]
    parts, n_units = history.design.components[i], history.n_units[history.design.places[i].block]
    mixture, still = states(fit._posterior, i, "smoothed"), history.design.still[i]
    everything = np.arange(mixture.location.shape[1]).reshape(history.periods, n_units, len(spec.responses), -1)
    units = np.arange(n_units) if still else np.unique(np.linspace(0, n_units - 1, MOST_LINES).astype(int))
    shown, labels = everything[-1:] if still else everything[:, units], _group_names(fit, i, units)
    groups = f"{MOST_LINES} of " * (n_units > MOST_LINES and not still) + f"{n_units:,} groups"
    for (j, response), fed in itertools.product(enumerate(spec.responses), spec.feeds(term)):
        own = [k for k, part in enumerate(parts) if part.feeds == fed]
        at, label = shown[:, :, j][:, :, own], term.label + f", {response}" * (len(spec.responses) > 1)
        unit = unit_of(spec, response, fed) if term.times is None else "coefficient"
        if term.cycle:
            # A cycle's own states mean little one by one. Their sum is the seasonal effect.
            effect = (mixture.weights @ mixture.location)[at] @ np.array([parts[k].weight for k in own])
            fixed = any(is_number(size) and size == 0 for size in (term.sd, term.variance))
            notes, paint = _season(fit, unit, effect, term.cycle, not fixed)
            note = ", ".join([groups] * (n_units > 1) + notes)
            yield label + f" ({note})" * bool(note), partial(paint, names=labels)
            continue
        described = describe(mixture.take(at.ravel()), 0.9)
        found = np.array([described[name].reshape(at.shape) for name in _COLUMNS])
        if still and n_units == 1:
            names, unit = [parts[k].name for k in own], "coefficient" if term.inputs else unit
            for some in np.array_split(np.arange(len(own)), -(-len(own) // MOST_COEFFICIENTS)):
                chosen = [names[k] for k in some]
                yield (
                    f"{label} (90% interval)",
                    partial(_coefficients, names=chosen, unit=unit, found=found[:, 0, 0, some]),
                )
            continue
        for k, part in ((k, parts[whole]) for k, whole in enumerate(own) if parts[whole].noisy):
            title = label if len(parts) == 1 and part.feature is None else f"{label}: {part.name}"
            scale = "coefficient" if part.feature else f"{unit} per period" if part.name == "slope" else unit
            if still:
                yield (
                    f"{title} ({groups}, 90% intervals)",
                    partial(_ranked, unit=scale, found=found[:, 0, :, k], names=labels),
                )
            else:
                note, band = ("90% interval", found[1:, :, 0, k]) if n_units == 1 else (groups, None)
                yield (
                    f"{title} ({note})",
                    partial(_paths, fit=fit, unit=scale, mean=found[0, :, :, k], band=band, names=labels),
                )


def components(fit: Fit) -> Figure:
    """Each term's smoothed states: a band for a shared term, and a line for each of some groups otherwise."""
    panels = [panel for i in range(len(fit._spec.terms)) for panel in _term_panels(fit, i)]
    figure, axes = new_panels(len(panels), 1 if len(panels) < 5 else 2, (8.0 if len(panels) < 5 else 5.5, 2.1))
    for axis, (title, paint) in zip(axes, panels, strict=True):
        paint(axis)
        axis.set_title(literal(title), loc="left")
    fit_labels(figure)
    return figure
