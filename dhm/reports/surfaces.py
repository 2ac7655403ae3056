"""The numbers of a map, and the words that go with them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.arguments import tails
from dhm.columns import Fourier
from dhm.data.frames import Field, has_column, shown
from dhm.data.tables import beside, each_response, unit_of
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.reports import effects
from dhm.reports.places import Coordinates, located, map_rows, period_of
from dhm.reports.return_levels import Rate, return_levels
from dhm.reports.summary import COLUMNS, describe
from dhm.runtime.jit import Array
from dhm.terms.base import Term

if TYPE_CHECKING:
    from dhm.results.fit import Fit
    from dhm.results.forecast import Forecast

TermNames = str | Term | Sequence[str | Term] | None


class MapData(NamedTuple):
    """Some quantities at each of some places. The title and the units may name the {response}."""

    history: History
    keys: pd.DataFrame
    places: pd.DataFrame
    values: dict[str, Array]
    title: str
    unit: str | dict[str, str]  # one, or one for each component
    period: int | None
    colours: str = "sequential"  # or "diverging", about zero, or "cyclic"
    cycle: tuple[float, float, bool] | None = None  # a cyclic scale's ends, and whether it counts months
    interval: float | None = None  # show the median and this interval's width, and not the mean and sd

    def to_frame(self) -> pd.DataFrame:
        """See `Fit.map_frame`."""
        places = {name: values.to_numpy() for name, values in self.places.items() if name not in self.keys}
        return beside(self.keys.assign(**places), self.values)


def of_forecast(forecast: Forecast, time: Hashable, coords: Coordinates, interval: float = 0.9) -> MapData:
    """See `Forecast.map`."""
    history, spec, periods = forecast._predictive.history, forecast._spec, forecast._periods
    if not len(forecast):
        raise DataError("The forecast has no rows to map.")
    period, name = period_of(history, time, int(periods.max())), forecast._schema.calendar.name
    if not (at := periods == period).any():
        raise DataError(
            f"time is {shown(time)}, but the forecast is of {name(periods.min())} to {name(periods.max())}."
        )
    keys = forecast._keys[at]
    places = located(history, keys, coords, forecast._frame[at])
    values = {column: each[at] for column, each in forecast._description(interval).items()}
    first = next(iter(spec.family.links))
    centre = "expected" if spec.gaussian or first == "mean" else f"{first} of"
    title = "{response}" if forecast._predictive.noise else centre + " {response}"
    return MapData(history, keys, places, values, title, "{response}", period)


def of_fit(
    fit: Fit,
    term: Any,
    time: Hashable,
    size: int,
    rows: pd.DataFrame | str | None,
    covariates: Mapping[str, object] | None,
    coords: Coordinates,
    return_period: float | None,
    rate: Rate,
    interval: float,
) -> MapData:
    """See `Fit.map`."""
    history, spec = fit._history, fit._spec
    tails(interval)
    if return_period is None and rate is not None:
        raise ModelError("rate is for return levels. Give return_period too, or leave it out.")
    if return_period is not None and (term is not None or pd.api.types.is_list_like(return_period)):
        raise ModelError("A map of return levels takes one return_period, and no term.")

    def asked(terms: list[int] | None = None) -> pd.DataFrame:
        return map_rows(history, time, size, rows, covariates, effects.columns_of(spec, terms) if terms else None)

    if term is None:
        if spec.lags and rows is None and len(spec.coordinates) > 1:
            raise ModelError('The model has lags, which are not known between the stations. Pass rows="stations".')
        forecast = fit.predict(asked(), noise=return_period is not None)
        if return_period is None:
            return of_forecast(forecast, None, coords, interval)
        return _levels(forecast, coords, return_period, rate, interval)
    labels = [each.label for each in spec.terms]
    if isinstance(term, list | tuple):
        if not (terms := sorted(set(map(fit._find, term)))):
            raise ModelError("term is an empty list. Name the terms to add up.")
        return _sum(fit, terms, asked(terms), coords, interval)
    name, _, part = term.rpartition(".") if isinstance(term, str) and term not in labels else ("", "", "")
    if part in ("amplitude", "phase"):
        terms, wave = effects.cycle_terms(spec, name)
        return _cycle(fit, terms, wave, name, part, asked(terms), coords, interval)
    cellwise = part in ("own", "growth") and name in labels and spec.terms[labels.index(name)].coupled
    i = labels.index(name) if cellwise else fit._find(term)
    if not spec.terms[i].by or spec.terms[i].cycle:
        return _sum(fit, [i], asked([i]), coords, interval)
    if isinstance(rows, pd.DataFrame) or covariates:
        remedy = "" if cellwise else f" For what it adds at other rows, pass term=[{labels[i]!r}]."
        raise ModelError(
            f"A term's own states are mapped where the fit has them, so need no rows or covariates.{remedy}"
        )
    return _coefficients(fit, term, i, part, interval) if cellwise else _states(fit, i, time, coords, interval)


def _levels(forecast: Forecast, coords: Coordinates, return_period: float, rate: Rate, interval: float) -> MapData:
    history, table = forecast._predictive.history, return_levels(forecast, return_period, rate, interval)
    values = {name: table[name].to_numpy() for name in table.columns[-6:]}
    places = located(history, forecast._keys, coords, forecast._frame)
    title, period = f"{return_period:g}-period return level of {{response}}", int(forecast._periods[0])
    return MapData(history, forecast._keys, places, values, title, "{response}", period, interval=interval)


def _at_rows(
    fit: Fit, terms: list[int], rows: pd.DataFrame, coords: Coordinates, values: dict[str, Array], title: str, unit: str
) -> MapData:
    history, spec = fit._history, fit._spec
    period = period_of(history, Field(rows, spec.time).values.iloc[0], 0)
    used = {*effects.columns_of(spec, terms), *spec.series, *spec.coordinates[:2]}
    rows = each_response(rows, spec.responses)
    names = [spec.time, *(name for name in spec.keys if name in used), *["response"] * (len(spec.responses) > 1)]
    keys = pd.DataFrame({name: Field(rows, name).values.array for name in names if has_column(rows, name)})
    return MapData(history, keys, located(history, keys, coords, rows), values, title, unit, period)


def _sum(fit: Fit, terms: list[int], rows: pd.DataFrame, coords: Coordinates, interval: float) -> MapData:
    spec = fit._spec
    values, fed = describe(effects.effect(fit._posterior, terms, rows), interval), effects.fed_by(spec, terms)
    title = " + ".join(spec.terms[i].label for i in terms)
    found = _at_rows(fit, terms, rows, coords, values, title, unit_of(spec, "{response}", fed))
    inputs = [column for i in terms for column in spec.terms[i].inputs]
    timeless = all(fit._history.design.still[i] for i in terms) and not any(isinstance(c, Fourier) for c in inputs)
    return found._replace(
        period=None if timeless else found.period,
        colours="diverging" if all(spec.terms[i].by for i in terms) else "sequential",
    )


def _cycle(
    fit: Fit,
    terms: list[int],
    wave: Fourier,
    name: str,
    part: str,
    rows: pd.DataFrame,
    coords: Coordinates,
    interval: float,
) -> MapData:
    spec, calendar, cycle = fit._spec, fit._history.schema.calendar, None
    draws, fed = effects.harmonic(fit._posterior, terms, wave, rows), effects.fed_by(spec, terms)
    start = calendar.axis(np.arange(13))
    if part == "amplitude":
        values, unit = effects.amplitude(draws, interval), unit_of(spec, "{response}", fed)
    elif wave.period == 12 and calendar.season == 12 and np.ptp(start) > np.timedelta64(360, "D"):
        cycle, unit = (0.5, 12.5, True), "month of the peak (Jan = 1)"
        values = effects.phase(draws, 12, pd.Timestamp(start[0]).month, 0.5, interval)
    else:
        cycle, unit = (0.0, wave.period, False), f"peak, in periods after {calendar.name(0)}"
        values = effects.phase(draws, wave.period, 0, 0, interval)
    found = _at_rows(fit, terms, rows, coords, values, f"{name} {part}", unit)
    return found._replace(
        period=None if all(fit._history.design.still[i] for i in terms) else found.period,
        colours="cyclic" if cycle else "sequential",
        cycle=cycle,
    )


def _split(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Array]]:
    return table.drop(columns=COLUMNS), {name: table[name].to_numpy() for name in COLUMNS}


def _coefficients(fit: Fit, name: str, i: int, part: str, interval: float) -> MapData:
    spec, (keys, values) = fit._spec, _split(fit.states(name, interval=interval))
    fed = spec.feeds(spec.terms[i])[0]
    unit = "coefficient" if part == "own" else f"{unit_of(spec, spec.responses[0], fed)} per period"
    return MapData(fit._history, keys, spec.terms[i].by.cells(), values, name, unit, None)


def _states(fit: Fit, i: int, time: Hashable, coords: Coordinates, interval: float) -> MapData:
    history, spec, term = fit._history, fit._spec, fit._spec.terms[i]
    period, name = period_of(history, time, history.last), history.schema.calendar.name
    if not history.first <= period <= history.last:
        raise DataError(
            f"time is {shown(time)}, but the fit has states from {name(history.first)} to {name(history.last)}. "
            f"For a later time, pass term=[{term.label!r}]."
        )
    parts = {part.name: part for part in history.design.components[i] if part.noisy}
    table = fit.states(term.label, interval=interval)
    table = table[np.arange(len(table)) // (len(table) // history.periods) == period - history.first]
    keys, values = _split(table[table["component"].isin(list(parts))])
    unit = {
        name: "coefficient"
        if part.feature or term.times is not None
        else unit_of(spec, "{response}", part.feeds) + " per period" * (name == "slope")
        for name, part in parts.items()
    }
    places, when = located(history, keys, coords), None if history.design.still[i] else period
    return MapData(history, keys, places, values, term.label, unit, when, "diverging")
