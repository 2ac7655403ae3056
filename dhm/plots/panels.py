"""Which rows of a forecast go in which panel, and what a reader should call them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.errors import DataError
from dhm.explain.scenarios import Difference
from dhm.plots.figures import MOST_PANELS, label_time, literal
from dhm.runtime.jit import Index
from dhm.spec import ModelSpec

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

MOST_NAMED_PERIODS = 7
_UNITS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4, "quarter": 91.3, "year": 365.25}


def unit_of_time(days: float) -> str | None:
    """The calendar's word for about this many days, if it has one."""
    return next((name for name, own in _UNITS.items() if abs(days / own - 1) < (0.09 if own == 30.4 else 0.03)), None)


def series_name(spec: ModelSpec, names: list[str], label: Hashable) -> str:
    """A series' labels. Coordinates mean nothing without their names."""
    labels = label if isinstance(label, tuple) else (label,)
    parts = zip(names if len(names) == len(labels) else [""] * len(labels), labels, strict=True)
    return ", ".join(f"{name} {part:g}" if name in spec.coordinates else str(part) for name, part in parts)


class Panels(NamedTuple):
    """The series, or sums, that a figure shows."""

    titles: list[str]
    rows: list[Index]  # in order of time
    left_out: int  # how many more there are, if the choice was not the user's

    @classmethod
    def of(cls, forecast: Forecast, series: Any) -> Panels:
        """For the argument `series` of `Forecast.plot`."""
        spec, keys, sums = forecast._spec, forecast._keys, forecast._sums
        if not len(keys):
            raise DataError("The forecast has no rows to plot.")
        names = (
            [*forecast._series, *forecast._several] if sums is None else list(keys.columns[1:].drop(forecast._marks))
        )
        groups: dict[Any, Index] = {"total" if sums else spec.model.response: np.arange(len(keys))}
        if names:
            groups = keys.groupby(names if len(names) > 1 else names[0], sort=False, observed=True).indices
        if forecast._several and len(names) > 1 and series is not None:
            # A series' own label stands for all its responses.
            found = (
                [key for key in groups if (key[:-1] if len(key) > 2 else key[0]) == label] or [label]
                for label in (series if isinstance(series, list) else [series])
            )
            series = [key for keys_of_one in found for key in keys_of_one]
        several = pd.api.types.is_list_like(series) and not (isinstance(series, tuple) and len(names) > 1)
        chosen = list(groups)[:MOST_PANELS] if series is None else list(series) if several else [series]
        if not chosen or any(not pd.api.types.is_hashable(label) or label not in groups for label in chosen):
            raise DataError(f"series is {series!r}. Give labels that the forecast has, such as {next(iter(groups))!r}.")
        rows = [groups[label][np.argsort(forecast._periods[groups[label]], kind="stable")] for label in chosen]
        titles = [series_name(spec, names, label) for label in chosen]
        return cls(titles, rows, (len(groups) - len(chosen)) * (series is None))

    def head(self, figure: Figure, forecast: Forecast) -> None:
        """Say over the panels what kind of forecast they show, and whether some are left out."""
        shown = len(self.rows)
        notes = [*_kind(forecast), *[f"the first {shown} of {shown + self.left_out:,} series"] * bool(self.left_out)]
        if text := "; ".join(notes):
            figure.suptitle(text[0].upper() + text[1:], wrap=True)


def _span(forecast: Forecast) -> str:
    """What one row covers, if that is more than a period."""
    if forecast._marks:
        starts = pd.DatetimeIndex(forecast._keys.iloc[:, 0].unique()).sort_values()
        unit = unit_of_time((starts[1:] - starts[:-1]).min() / pd.Timedelta(days=1)) if len(starts) > 1 else None
        return f"calendar {unit or 'period'}"
    if forecast._span <= 1:
        return ""
    return f"{forecast._span} {unit_of_time(forecast._schema.calendar.days or np.nan) or 'period'}s"


def _kind(forecast: Forecast) -> list[str]:
    sums, span = forecast._sums, _span(forecast)
    found = ["the plan less the baseline"] * isinstance(forecast._predictive, Difference)
    if sums is not None and sums.running is not None:
        first = forecast._schema.calendar.name(sums.rows._periods.min())
        found.append(f"running sums from {first}" + f", by {span}" * bool(span))
    elif span:
        found.append(f"sums over each {span}")
    if sums is not None and sums.parent is not None:
        several = np.unique(sums.parent).size > np.unique(sums.periods).size * len(forecast._spec.responses)
        found.append(f"shares of {'each parent group' if several else 'the total'}")
    return found


def quantity(forecast: Forecast, row: int) -> str:
    """The label of a panel's vertical axis."""
    sums, span = forecast._sums, _span(forecast)
    name = str(forecast._keys["response"].iloc[row] if forecast._several else forecast._spec.responses[0])
    name = f"change in {name}" if isinstance(forecast._predictive, Difference) else name
    if sums is not None and sums.running is not None:
        name = f"running sum of {name}"
    elif span:
        name = f"{name} per {span.removeprefix('calendar ') if span != 'calendar period' else span}"
    return literal(f"share of {name}" if sums is not None and sums.parent is not None else name)


def label_periods(axis: Axes, forecast: Forecast, rows: Index) -> None:
    """The axis of time. A few calendar sums are each named, with how much of any part-covered one they hold."""
    x, span = forecast._schema.calendar.axis(forecast._periods[rows]), _span(forecast)
    label_time(axis, forecast._spec.time, x)
    if not forecast._marks or rows.size > MOST_NAMED_PERIODS:
        return
    keys, unit = forecast._keys.iloc[rows], unit_of_time(forecast._schema.calendar.days or np.nan) or "period"
    form = {"calendar month": "%b %Y", "calendar year": "%Y"}.get(span, "%Y-%m-%d")
    names = (
        f"{start:{form}}" + f"\n{held} {unit}{'s' * (held > 1)} only" * (not whole)
        for start, held, whole in zip(keys.iloc[:, 0], keys["periods"], keys["complete"], strict=True)
    )
    axis.set_xticks(x, list(names), fontsize=9 if rows.size < 6 else 7)
    axis.margins(x=0.5 / rows.size)
