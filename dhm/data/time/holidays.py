"""Public holidays as columns, from the `holidays` package."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from dhm.data.time.calendar import Calendar
from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index

# A day off in lieu counts as the holiday itself.
_IN_LIEU = re.compile(r" \((observed|estimated|observed, estimated)\)$")
SIDES = {-1: "the day before ", 0: "", 1: "the day after "}


@lru_cache(256)
def named_days(country: str, year: int) -> tuple[tuple[np.datetime64, str], ...]:
    """One year's holidays. A region follows its country after a hyphen, as in "DE-BY"."""
    import holidays

    code, _, region = country.partition("-")
    try:
        # Names would otherwise follow the machine's locale, and a fit must read the same everywhere.
        known = holidays.country_holidays(code, subdiv=region or None)
        language = "en_US" if "en_US" in known.supported_languages else known.default_language
        found = holidays.country_holidays(code, subdiv=region or None, years=year, language=language)
    except (NotImplementedError, TypeError) as error:
        raise ModelError(
            f'holidays is {country!r}: {error}. Give a country\'s code, such as "US" or "DE-BY".'
        ) from None
    return tuple((np.datetime64(day), _IN_LIEU.sub("", name)) for day in sorted(found) for name in found.get_list(day))


def _spans(calendar: Calendar, periods: Index) -> tuple[Index, Index]:
    """The first day of each period, and the day after its last."""
    if calendar.days is None:
        raise ModelError("holidays needs dates, but the times are whole numbers. Give dates, or leave it out.")
    start, end = (np.asarray(calendar.axis(periods + step)).astype("M8[D]") for step in (0, 1))
    if calendar.days > 20:
        # A month, quarter or year may be dated by any day of its last month.
        months, late = round(calendar.days / 30.44), (start + 7).astype("M8[M]") > start.astype("M8[M]")
        first = start.astype("M8[M]") - late * (months - 1)
        return first.astype("M8[D]"), (first + months).astype("M8[D]")
    return start, start + 1 if calendar.days < 1.9 else end


def holiday_names(country: str, calendar: Calendar, first: int, last: int) -> tuple[str, ...]:
    """Those of these periods' years, and of the two after."""
    years = pd.DatetimeIndex(_spans(calendar, np.array([first, last]))[0]).year
    found = (name for year in range(years[0], years[1] + 3) for _, name in named_days(country, year))
    return tuple(dict.fromkeys(found))


def holiday_columns(names: tuple[str, ...]) -> list[str]:
    """What each column of `holiday_flags` is. Those for any holiday carry what the named ones have in common."""
    return [side + name for side in SIDES.values() for name in ("any holiday", "any holiday, at a weekend", *names)]


def holiday_flags(country: str, names: tuple[str, ...], calendar: Calendar, periods: Index) -> Array:
    """(periods, columns): whether each period holds each holiday, or a day next to it."""
    start, end = _spans(calendar, periods)
    years = np.unique(np.concatenate([start - 1, end + 1]).astype("M8[Y]").astype(int) + 1970)
    days = [each for year in years.tolist() for each in named_days(country, year)]
    found, dates = np.zeros((periods.size, len(SIDES), 2 + len(names))), {day for day, _ in days}
    for j, side in enumerate(SIDES):
        for day, name in days:
            if not side or day + side not in dates:
                inside = (start <= day + side) & (day + side < end)
                found[inside, j, : 1 if np.is_busday(day + side) else 2] = 1.0
                if name in names:
                    found[inside, j, 2 + names.index(name)] = 1.0
    return found.reshape(periods.size, -1)
