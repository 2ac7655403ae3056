"""Holidays and other named days, as derived columns.

For each day of the window there is a column for any such day, one for any at a weekend, and one for each name. All have
priors about zero, so a name's effect is shrunk to the common one, and is just that if the history never saw it.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.boundary.calls import framed
from dhm.columns.base import Context, Derived, Spans
from dhm.errors import ModelError
from dhm.runtime.jit import Array

Days = tuple[tuple[np.datetime64, str], ...]
# A day off in lieu counts as the holiday itself, and has a further effect of its own.
_NOTE, IN_LIEU = re.compile(r" \((observed|estimated|observed, estimated)\)$"), " (in lieu)"
MOST_COLUMNS, YEARS_AHEAD = 1000, 2


class Named(NamedTuple):
    """What the first fit settles."""

    names: tuple[str, ...]
    offsets: tuple[int, ...]  # in days or, where periods are longer, in periods
    daily: bool
    others: bool  # whether a day of another name counts


class Occasions(Derived):
    """The columns come offset by offset: the common ones, and then the names."""

    flags = True
    window: tuple[int, int]
    _title: str

    def days(self, first: int, last: int) -> Days:
        """Those of some years, at least."""
        raise NotImplementedError

    def settle_dates(self, spans: Spans, last: int) -> Named:
        start, end = spans(np.array([0, last]))
        years, length = start.astype("M8[Y]").astype(int) + 1970, int((end - start).astype(int).min())
        names = tuple(dict.fromkeys(name for _, name in self.days(int(years[0]), int(years[1]) + YEARS_AHEAD)))
        names = tuple(
            name for name in names if (length == 1 or not name.endswith(IN_LIEU)) and (length < 28 or self._moves(name))
        )
        # A window is rounded out to whole weeks, but is lost in a month that it does not half fill.
        before, after = (round(days / length + 0.49 * np.sign(days) * (length < 28)) for days in self.window)
        if (2 + len(names)) * (after - before + 1) > MOST_COLUMNS:
            raise ModelError(f"{self!r} has over {MOST_COLUMNS:,} effects. Use fewer names, or a shorter window.")
        return Named(names, tuple(range(before, after + 1)), length == 1, length < 28)

    def _moves(self, name: str) -> bool:
        """Whether it may fall in different months. If not, monthly data cannot tell it from the season."""
        return True

    def within(self, spans: Spans, first: int, last: int) -> bool:
        """Whether any of its days is in the periods from one to another."""
        start, end = (days[k] for k, days in enumerate(spans(np.array([first, last]))))
        years = (int(day.astype("M8[Y]").astype(int)) + 1970 for day in (start, end))
        return any(start <= day < end for day, _ in self.days(*years))

    def _kinds(self, settled: Named) -> list[str]:
        return ["any", *["any, at a weekend"] * settled.daily, *settled.names]

    def named(self, settled: Named) -> list[str]:
        return [
            f"{self._title}: {_beside(kind, offset)}" for offset in settled.offsets for kind in self._kinds(settled)
        ]

    def contrasts(self, settled: Named) -> dict[str, list[str]]:
        pairs = ((name, offset) for name in settled.names for offset in settled.offsets)
        return {
            _beside(n, o): [
                f"{self._title}: {_beside(own, o)}" for own in dict.fromkeys(("any", n.removesuffix(IN_LIEU), n))
            ]
            for n, o in pairs
        }

    def values(self, context: Context) -> list[Array]:
        settled, (at, periods) = context.settled, pd.factorize(context.period)
        kinds = {name: j for j, name in enumerate(self._kinds(settled))}
        found = np.zeros((len(settled.offsets), len(kinds), periods.size))
        for flags, offset in zip(found, settled.offsets if periods.size else (), strict=False):
            own, other = context.spans(periods), context.spans(periods - offset * (not settled.daily))
            start, end = (day - offset * settled.daily for day in other)
            years = np.array([min(start.min(), own[0].min()), max(end.max(), own[1].max())]).astype("M8[Y]").astype(int)
            days = self.days(int(years[0]) + 1970, int(years[1]) + 1970)
            days = tuple(own for own in days if own[1] in kinds or (settled.others and not own[1].endswith(IN_LIEU)))
            dates = np.array([day for day, _ in days], "M8[D]")
            # A day that is itself an occasion is in no other's window.
            free = ~np.isin(own[0], dates) if offset and settled.daily else True
            for i in np.flatnonzero((dates >= start.min()) & (dates < end.max())):
                inside = (start <= dates[i]) & (dates[i] < end) & free
                weekend = settled.daily and not np.is_busday(dates[i] + offset)
                flags[np.ix_([0, int(weekend), kinds.get(days[i][1], 0)], inside)] = 1.0
        return list(found.reshape(len(settled.offsets) * len(kinds), periods.size)[:, at])

    def attributed(self, settled: Named, values: Array, contributions: Array) -> dict[str, Array]:
        shape, common = (len(settled.offsets), len(self._kinds(settled)), values.shape[1]), 1 + settled.daily
        flags, parts = values.reshape(shape)[:, common:], contributions.reshape(shape)
        shared, count = parts[:, :common].sum(axis=1, keepdims=True), flags.sum(axis=1, keepdims=True)
        each = (parts[:, common:] + shared * flags / np.maximum(count, 1)).sum(axis=0)
        found = {f"other {self._title}": (shared * (count == 0)).sum(axis=(0, 1))}
        for name, own in zip(settled.names, each, strict=True):
            whole = name.removesuffix(IN_LIEU)
            found[whole] = found.get(whole, 0.0) + own
        return {name: own for name, own in found.items() if own.any()}

    def _options(self) -> str:
        return f", window={self.window}" * any(self.window)


def _beside(name: str, offset: int) -> str:
    return f"{name} {offset:+}" if offset else name


@dataclass(frozen=True, repr=False)
class Holidays(Occasions):
    country: str
    subdivision: str | None
    window: tuple[int, int]

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{'-'.join(filter(None, (self.country, self.subdivision)))} holidays"

    def days(self, first: int, last: int) -> Days:
        return tuple(day for year in range(first, last + 1) for day in _public(self.country, self.subdivision, year))

    def _moves(self, name: str) -> bool:
        days = self.days(2000, 2040)
        in_lieu = {day for day, own in days if own.endswith(IN_LIEU)}
        return len({str(day)[5:7] for day, own in days if own == name and day not in in_lieu}) > 1

    def __repr__(self) -> str:
        return f"holidays({self.country!r}{f', {self.subdivision!r}' * bool(self.subdivision)}{self._options()})"


@lru_cache(1024)
def _public(country: str, subdivision: str | None, year: int) -> Days:
    from holidays import country_holidays

    try:
        # Names would otherwise follow the machine's locale, and a fit must read the same everywhere.
        known = country_holidays(country, subdiv=subdivision)
        language = "en_US" if "en_US" in known.supported_languages else known.default_language
        found = country_holidays(country, subdiv=subdivision, years=year, language=language)
    except (NotImplementedError, TypeError) as error:
        given = "-".join(map(str, filter(None, (country, subdivision))))
        raise ModelError(f'holidays is {given!r}: {error}. Give a country\'s code, such as "US" or "DE-BY".') from None
    days = [(np.datetime64(day), name) for day in sorted(found) for name in found.get_list(day)]
    in_lieu = ((day, _NOTE.sub(IN_LIEU, name)) for day, name in days if " (observed" in name)
    return (*((day, _NOTE.sub("", name)) for day, name in days), *in_lieu)


@dataclass(frozen=True, repr=False)
class Events(Occasions):
    frame: tuple[tuple[str, str], ...]  # each date and its name
    window: tuple[int, int]
    _title = "events"

    def days(self, first: int, last: int) -> Days:
        return tuple((np.datetime64(day), name) for day, name in self.frame)

    def __repr__(self) -> str:
        return f"events(<{len(self.frame)} days>{self._options()})"


def _window(window: Any) -> tuple[int, int]:
    pair = tuple(window) if isinstance(window, list | tuple) else (window, window)
    if len(pair) != 2 or not all(isinstance(days, int | np.integer) for days in pair) or pair[1] < -abs(pair[0]):
        raise ModelError(f"window is {window!r}. Give the days before and after, such as (-2, 1).")
    return -abs(int(pair[0])), int(pair[1])


def holidays(country: str, subdivision: str | None = None, window: tuple[int, int] = (0, 0)) -> Occasions:
    """A country's public holidays, with moving feasts and observed days. They need no `future`.

    Each named day, and each day of its window, has its own effect, shrunk towards a common one.

    Parameters
    ----------
    country : str
        Its code, such as "US". A subdivision may follow a hyphen, as in "DE-BY".
    subdivision : str, optional
    window : pair of int
        How many days before and after also count: (-2, 1) and (2, 1) both mean two before and one after. For weekly
        data it is rounded out to whole weeks.

    Examples
    --------
    >>> dhm.Regression(dhm.holidays("DE", "BY", window=(-1, 0)))
    Regression(holidays('DE', 'BY', window=(-1, 0)))
    """
    if not isinstance(country, str) or not isinstance(subdivision, str | None):
        raise ModelError(f'holidays is {country!r}. Give a country\'s code, such as "US" or "DE-BY".')
    code, _, region = country.partition("-")
    _public(code, subdivision or region or None, 2020)
    return Holidays(code, subdivision or region or None, _window(window))


@framed
def events(frame: pd.DataFrame | Iterable[tuple[Any, str]], window: tuple[int, int] = (0, 0)) -> Occasions:
    """Your own named days, past and future, treated as `holidays` treats a country's.

    Parameters
    ----------
    frame : DataFrame
        A column of dates and, unless all are of one kind, a column of names. Pairs of date and name will also do.
    window : pair of int
        As for `holidays`.

    Examples
    --------
    >>> dhm.events(pd.DataFrame({"date": ["2025-06-14", "2026-06-13"], "name": "fair"}), window=(-1, 1))
    events(<2 days>, window=(-1, 1))
    """
    try:
        table = pd.DataFrame(frame)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    table = table.reset_index() if isinstance(table.index, pd.DatetimeIndex) else table
    dated = {name: days for name, column in table.items() if (days := _dates(column)) is not None}
    if len(dated) != 1 or table.shape[1] > 2 or table.isna().any(axis=None):
        raise ModelError(
            f"events needs one column of dates, such as 2025-06-14, and one of names, with no gaps. It has "
            f"{list(table.columns)}. Give a window with window=, and make a covariate of events that differ by series."
        )
    ((column, days),) = dated.items()
    names = table.drop(columns=column).iloc[:, 0].astype(str) if table.shape[1] > 1 else ["event"] * len(table)
    return Events(tuple(sorted(set(zip(days, names, strict=True)))), _window(window))


def _dates(column: pd.Series) -> list[str] | None:
    days = column.astype(str).str[:10]
    return (
        days.tolist()
        if len(days)
        and pd.to_datetime(days, format="%Y-%m-%d", errors="coerce").notna().all()
        and days.str.len().eq(10).all()
        else None
    )


def read_holidays(given: object) -> tuple[Occasions, ...]:
    """A recipe's argument. A country's code alone takes in the day before each holiday, and the day after."""
    each = () if given is None else given if isinstance(given, list | tuple) else (given,)
    return tuple(own if isinstance(own, Occasions) else holidays(own, window=(-1, 1)) for own in each)
