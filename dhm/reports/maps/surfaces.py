"""The numbers of a map, and the words that go with them."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from dhm.columns import Fourier
from dhm.data.frames import Field, has_column, shown
from dhm.data.tables import beside, each_response, unit_of
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.states import states
from dhm.reports import effects
from dhm.reports.maps import residuals
from dhm.reports.maps.outlines import MapOutline
from dhm.reports.maps.places import Coordinates, clipped, located, map_rows, outline_of, period_of
from dhm.reports.maps.request import MapRequest
from dhm.reports.maps.slopes import Slope
from dhm.reports.return_levels import levels_of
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
    outline: MapOutline | None = None

    def within(self, outline: MapOutline | None) -> MapData:
        """Only the places in an outline."""
        at = clipped(self.places, outline)
        values = {name: each[at] for name, each in self.values.items()}
        return self._replace(keys=self.keys[at], places=self.places[at], values=values, outline=outline)

    def to_frame(self) -> pd.DataFrame:
        """See `Fit.map_frame`."""
        places = {name: values.to_numpy() for name, values in self.places.items() if name not in self.keys}
        return beside(self.keys.assign(**places), self.values)


def _described(law: Mixture, request: MapRequest) -> dict[str, Array]:
    found = describe(law, request.interval)
    return found if request.above is None else found | _chances(law, request.above)


def _chances(law: Mixture, above: float) -> dict[str, Array]:
    return {"prob_above": law.cdf(np.full(law.location.shape[1], float(above)), above=True)}


def of_forecast(
    forecast: Forecast, time: Hashable, coords: Coordinates, interval: float = 0.9, above: float | None = None
) -> MapData:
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
    values |= {} if above is None else {"prob_above": forecast.prob_above(above)[at]}
    first = next(iter(spec.family.links))
    centre = "expected" if spec.gaussian or first == "mean" else f"{first} of"
    title = "{response}" if forecast._predictive.noise else centre + " {response}"
    return MapData(history, keys, places, values, title, "{response}", period)


def of_fit(fit: Fit, request: MapRequest) -> MapData:
    """See `Fit.map`."""
    request.check()
    outline = outline_of(fit._spec, request.within)
    return _unclipped(fit, request, outline).within(outline)


def _unclipped(fit: Fit, request: MapRequest, outline: MapOutline | None) -> MapData:
    history, spec, term = fit._history, fit._spec, request.term

    def asked(used: set[str] | None = None) -> pd.DataFrame:
        return map_rows(history, request.time, request.size, request.rows, request.covariates, used, outline)

    if request.residuals is not False:
        return _residuals(fit, request)
    if request.effect is not None:
        slope = Slope(history, request.effect)
        return _slopes(fit, slope, asked(slope.needs), request)
    if term is None:
        if spec.lags and request.rows is None and len(spec.coordinates) > 1:
            raise ModelError('The model has lags, which are not known between the stations. Pass rows="stations".')
        forecast = fit.predict(asked(), noise=request.noise or request.return_period is not None)
        if request.return_period is None:
            return of_forecast(forecast, None, request.coords, request.interval, request.above)
        return _levels(forecast, request)
    labels = [each.label for each in spec.terms]
    if isinstance(term, list | tuple):
        if not (terms := sorted(set(map(fit._find, term)))):
            raise ModelError("term is an empty list. Name the terms to add up.")
        return _sum(fit, terms, asked(effects.columns_of(spec, terms)), request)
    name, _, part = term.rpartition(".") if isinstance(term, str) and term not in labels else ("", "", "")
    cellwise = part in ("own", "growth") and name in labels and spec.terms[labels.index(name)].coupled
    if request.above is not None and (cellwise or part == "phase"):
        raise ModelError(f"A map of {term!r} takes no above. Its map_frame has each place's interval.")
    if part in ("amplitude", "phase"):
        terms, wave = effects.cycle_terms(spec, name)
        return _cycle(fit, terms, wave, name, part, asked(effects.columns_of(spec, terms)), request)
    i = labels.index(name) if cellwise else fit._find(term)
    if not spec.terms[i].by or spec.terms[i].cycle:
        return _sum(fit, [i], asked(effects.columns_of(spec, [i])), request)
    if isinstance(request.rows, pd.DataFrame) or (request.covariates is not None and len(request.covariates)):
        remedy = "" if cellwise else f" For what it adds at other rows, pass term=[{labels[i]!r}]."
        raise ModelError(
            f"A term's own states are mapped where the fit has them, so need no rows or covariates.{remedy}"
        )
    return _coefficients(fit, term, i, part, request.interval) if cellwise else _states(fit, i, request)


def _levels(forecast: Forecast, request: MapRequest) -> MapData:
    history, levels = forecast._predictive.history, levels_of(forecast, request.return_period, request.rate)
    table = levels.to_frame(request.interval)
    values = {name: table[name].to_numpy() for name in table.columns[-6:]}
    values |= {} if request.above is None else {"prob_above": levels.above(request.above)}
    places = located(history, forecast._keys, request.coords, forecast._frame)
    title, period = f"{request.return_period:g}-period return level of {{response}}", int(forecast._periods[0])
    return MapData(history, forecast._keys, places, values, title, "{response}", period, interval=request.interval)


def _residuals(fit: Fit, request: MapRequest) -> MapData:
    kind = "fitted" if request.residuals is True else cast(str, request.residuals)
    keys, values, period = residuals.residuals_by_series(fit, kind, request.time)
    places, title = located(fit._history, keys, request.coords), f"{residuals.KINDS[kind]} of {{response}}"
    return MapData(fit._history, keys, places, values, title, "{response}", period, "diverging")


def _slopes(fit: Fit, slope: Slope, rows: pd.DataFrame, request: MapRequest) -> MapData:
    column, units, each = request.effect, {}, []
    name = column if isinstance(column, str) else cast(Any, column).label
    for contrast, fed in itertools.product(slope.contrasts, slope.fed):
        label = ", ".join([contrast] * (len(slope.contrasts) > 1) + [fed] * (len(slope.fed) > 1))
        units[label] = f"{unit_of(fit._spec, '{response}', fed)} per unit"
        each.append(_described(slope.at(fit._posterior, rows, contrast, fed), request))
    values = {result: np.concatenate([own[result] for own in each]) for result in each[0]}
    found = _at_rows(fit, slope.terms, rows, request.coords, values, f"effect of {name}", next(iter(units.values())))
    if len(units) > 1:
        which, row = np.indices((len(units), len(found.keys))).reshape(2, -1)
        keys = found.keys.iloc[row].assign(component=np.array(list(units))[which])
        found = found._replace(keys=keys, places=found.places.iloc[row], unit=units)
    return found._replace(
        period=None if all(fit._history.design.still[i] for i in slope.terms) else found.period,
        colours="diverging" if values["mean"].min() < 0 < values["mean"].max() else "sequential",
    )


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


def _sum(fit: Fit, terms: list[int], rows: pd.DataFrame, request: MapRequest) -> MapData:
    spec, coords = fit._spec, request.coords
    values, fed = _described(effects.effect(fit._posterior, terms, rows), request), effects.fed_by(spec, terms)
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
    request: MapRequest,
) -> MapData:
    coords, interval = request.coords, request.interval
    spec, calendar, cycle = fit._spec, fit._history.schema.calendar, None
    draws, fed = effects.harmonic(fit._posterior, terms, wave, rows), effects.fed_by(spec, terms)
    start = calendar.axis(np.arange(13))
    if part == "amplitude":
        values, unit = effects.amplitude(draws, interval), unit_of(spec, "{response}", fed)
        values |= {} if request.above is None else {"prob_above": (np.abs(draws) > request.above).mean(axis=0)}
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
    names = [*COLUMNS, *["prob_above"] * (table.columns[-1] == "prob_above")]
    return table.drop(columns=names), {name: table[name].to_numpy() for name in names}


def _coefficients(fit: Fit, name: str, i: int, part: str, interval: float) -> MapData:
    spec, (keys, values) = fit._spec, _split(fit.states(name, interval=interval))
    fed = spec.feeds(spec.terms[i])[0]
    unit = "coefficient" if part == "own" else f"{unit_of(spec, spec.responses[0], fed)} per period"
    return MapData(fit._history, keys, spec.terms[i].by.cells(), values, name, unit, None)


def _states(fit: Fit, i: int, request: MapRequest) -> MapData:
    time, coords, interval = request.time, request.coords, request.interval
    history, spec, term = fit._history, fit._spec, fit._spec.terms[i]
    period, name = period_of(history, time, history.last), history.schema.calendar.name
    if not history.first <= period <= history.last:
        raise DataError(
            f"time is {shown(time)}, but the fit has states from {name(history.first)} to {name(history.last)}. "
            f"For a later time, pass term=[{term.label!r}]."
        )
    parts = {part.name: part for part in history.design.components[i] if part.noisy}
    table = fit.states(term.label, interval=interval)
    if request.above is not None:
        table = table.assign(**_chances(states(fit._posterior, i, "smoothed"), request.above))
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
