"""Whole numbers that spell dates, such as 202152, 20214 or 20210131.

Counted as integers, 202152 and 202201 would be 49 periods apart. So they are unpacked, and counted on a grid of dates.
"""

import re
from dataclasses import dataclass

import numpy as np

from dhm.data.frames import Field
from dhm.data.time.grids import DAY, HOUR, WEEK, YEAR, Fixed, Monthly, TimeGrid, commonest, first_days, months_of
from dhm.data.time.stamps import Times
from dhm.runtime.jit import Index

# The ordinals of Periods are such numbers too.
ORDINALS = {"D": DAY, "h": HOUR}
# A year and its part: what the year is multiplied by, and how many parts it has.
_PARTS = {
    "YYYYMM": (100, 12), "YYYYQ": (10, 4), "YYYYQQ": (100, 4), "YYYYH": (10, 2), "YYYY13": (100, 13),
    "YYYY52": (100, 52),
}  # fmt: skip
# A date, and the unit of each pair of digits after it.
_CLOCKS = {"YYYYMMDD" + "hhmmss"[: 2 * n]: (HOUR, HOUR // 60, HOUR // 3600)[:n] for n in range(4)}
FORMS = (*ORDINALS, *_PARTS, "YYYYWW", "YYYYDDD", *_CLOCKS)
_NAMES = {
    "YYYYWW": r"week|wk|(?<![a-z])(kw|ww?)(?![a-z])|woche|semaine|semana",
    "YYYYMM": r"month|mth|yyyymm|(?<![a-z])(ym|mes|mese)(?![a-z])|monat|mois|maand",
    "YYYYQQ": r"quart|qtr|trimest",
}


def _first_mondays(years: Index) -> Index:
    """ISO week 1 is the one with 4 January."""
    fourth = first_days(12 * (years - 1970)) + 3
    return fourth - (fourth + 3) % 7


def unpacked(numbers: Index, form: str) -> Index:
    """Microseconds. A number that spells no date gives one that `packed` spells differently."""
    if form in ORDINALS:
        return numbers * ORDINALS[form]
    if form in _PARTS:
        base, parts = _PARTS[form]
        counts = (np.clip(numbers // base, 0, 99_999) - 1970) * parts + numbers % base - 1
        # Parts that are not whole months are spread evenly over the year.
        return counts * (YEAR // parts) if 12 % parts else first_days(counts * (12 // parts)) * DAY
    if form == "YYYYWW":
        return _first_mondays(np.clip(numbers // 100, 0, 99_999)) * DAY + (numbers % 100 - 1) * WEEK
    if form == "YYYYDDD":
        return (first_days(12 * (np.clip(numbers // 1000, 0, 99_999) - 1970)) + numbers % 1000 - 1) * DAY
    clock = 0
    for unit in reversed(_CLOCKS[form]):
        numbers, clock = numbers // 100, clock + numbers % 100 * unit
    return unpacked(numbers // 100, "YYYYMM") + (numbers % 100 - 1) * DAY + clock


def packed(times: Index, form: str) -> Index:
    """The inverse of `unpacked`."""
    if form in ORDINALS:
        return times // ORDINALS[form]
    if form in _PARTS:
        base, parts = _PARTS[form]
        counts = times // (YEAR // parts) if 12 % parts else months_of(times) // (12 // parts)
        return (counts // parts + 1970) * base + counts % parts + 1
    days, months = times // DAY, months_of(times)
    if form == "YYYYWW":
        years = months_of((days - (days + 3) % 7 + 3) * DAY) // 12 + 1970  # that of the week's Thursday
        return 100 * years + (days - _first_mondays(years)) // 7 + 1
    if form == "YYYYDDD":
        return 1000 * (months // 12 + 1970) + days - first_days(months - months % 12) + 1
    numbers, clock = 100 * packed(times, "YYYYMM") + days - first_days(months) + 1, times % DAY
    for unit in _CLOCKS[form]:
        numbers, clock = 100 * numbers + clock // unit, clock % unit
    return numbers


@dataclass(frozen=True)
class Packed:
    """A grid of dates that takes and gives them as numbers of one of the `FORMS`."""

    grid: TimeGrid
    form: str

    @property
    def has_dates(self) -> bool:
        """Whether its dates are real ones, and not only spread over the year."""
        return self.form not in ("YYYY13", "YYYY52")

    @property
    def name(self) -> str:
        return self.grid.name if self.has_dates else f"{self.season}-period"

    @property
    def season(self) -> int:
        return self.grid.season if self.has_dates else _PARTS[self.form][1]

    def count(self, times: Index) -> Index:
        return self.grid.count(unpacked(times, self.form))

    def times(self, counts: Index) -> Index:
        return packed(self.grid.times(counts), self.form)


def spells_date(numbers: Index, form: str) -> Index:
    """Whether each number is a date of this form."""
    return packed(unpacked(numbers, form), form) == numbers


def _part_of_year(numbers: Index, name: str, unit: TimeGrid | None) -> str | None:
    """The form of sorted numbers with two digits after the year, unless they could be months or weeks alike."""
    years, parts = np.divmod(numbers, 100)
    named = [form for form, words in _NAMES.items() if re.search(words, name.lower())]
    if unit is not None:
        named = ["YYYYMM"] if isinstance(unit, Monthly) else ["YYYYWW"]
    turns = np.flatnonzero(np.diff(years))
    last = commonest(parts[turns]) if turns.size else 0
    if parts.max() <= 4 and (named == ["YYYYQQ"] or (last == 4 and parts.min() == 1 and "YYYYMM" not in named)):
        return "YYYYQQ"
    if last == parts.max() == 13 and named != ["YYYYWW"]:
        return "YYYY13"
    if named != ["YYYYWW"] and (0 < last <= 12 or named == ["YYYYMM"]) and np.mean(parts <= 12) >= 0.8:
        return "YYYYMM"
    if parts.max() <= 12 and named != ["YYYYWW"]:
        return None
    # Some calendars have no week 53, even in the years in which the ISO one does.
    skips = (parts[turns] == 52) & (parts[turns + 1] == 1) & spells_date(numbers[turns] + 1, "YYYYWW")
    return "YYYY52" if skips.any() and parts.max() == 52 else "YYYYWW"


def packed_form(times: Times, field: Field, unit: TimeGrid | None) -> str | None:
    """How a column of integers spells dates, if it does. `unit` is a grid of the model's `freq`, if it has one."""
    numbers = np.unique(times.distinct)
    digits = len(str(numbers[numbers.size // 2]))
    forms = {5: "YYYYQ", 6: "YYYYWW", 7: "YYYYDDD"} | {len(form): form for form in _CLOCKS}
    if (form := forms.get(digits)) is None:
        return None
    years = numbers // 10 ** (digits - 4)
    valid = (numbers % 100 >= 1) & (numbers % 100 <= 53) if digits == 6 else spells_date(numbers, form)
    # A count of periods runs through every ending, and a calendar jumps when the year turns.
    if years[0] == years[-1]:
        dated = 1900 <= years[0] < 2100 and np.mean(valid) >= (0.8 if digits > 7 else 1)
    else:
        dated = np.mean(valid & (years >= 1600) & (years < 2200)) >= 0.8 and (digits > 5 or np.ptp(numbers % 10) > 0)
    if not dated:
        return None
    if digits == 5 and years[0] < years[-1] and set(numbers % 10) == {1, 2}:
        form = "YYYYH"
    if digits == 6 and (form := _part_of_year(numbers, str(field.name), unit)) is None:
        remedy = 'Pass freq="MS" or freq="W" to say which, or freq=1 if it counts periods.'
        raise field.fault([True], f"which looks like a date written as a number, of a month or of a week. {remedy}")
    if (bad := ~spells_date(times.distinct, form)).any():
        remedy = "Correct it, convert the column to dates, or pass freq=1 if it counts periods."
        raise field.fault(bad[times.positions], f"which is no {described(form)}, as the other rows are. {remedy}")
    return form


def described(form: str) -> str:
    """For a message."""
    words = {"YYYYWW": "ISO year and week", "YYYY52": "year and week up to 52", "YYYY13": "year and period up to 13"}
    return words.get(form, f"date written as {form}")


def own_grid(form: str) -> TimeGrid | None:
    """The grid of every number of a form that names a part of a year."""
    if form == "YYYYWW":
        return Fixed(WEEK, 4 * DAY)
    if form not in _PARTS:
        return None
    parts = _PARTS[form][1]
    return Fixed(YEAR // parts, 0) if 12 % parts else Monthly(12 // parts, 0, 1, 0)
