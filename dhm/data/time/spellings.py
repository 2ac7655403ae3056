"""Days, weeks, months and quarters written as text. A column has one order of day and month."""

import datetime
import re
import unicodedata
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.data.time.grids import DAY
from dhm.runtime.jit import Index

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = r"(?i)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,6})0*)?)? ?(?:([ap])\.?m\.?)?$"
_FILLER = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(?:st|nd|rd|th|er)\b| (?:of|de)(?= )"
# A letter for each part: Y has four digits, n one or two, b is a month's name, Q, W and M mark what follows.
_LAYOUTS = {
    "Ynn": ["Ymd"], "Ybn": ["Ybd"], "nbY": ["dbY"], "bnY": ["bdY"], "nbn": ["dby"],
    "nnY": ["dmY", "mdY"], "nnn": ["dmy", "mdy"],
    "Yn": ["Ym"], "nY": ["mY"], "Yb": ["Yb"], "bY": ["bY"], "bn": ["by"], "YMn": ["Y-m"],
    "YQn": ["Y-q"], "QnY": ["-qY"], "nQY": ["q-Y"], "YnQ": ["Yq-"], "Qnn": ["-qy"], "nQn": ["q-y"],
    "YWn": ["G-V"], "WnY": ["-VG"], "YWnn": ["G-Vu"],
}  # fmt: skip
MARKERS = {"quarter": ("q", "qtr", "quarter", "t"), "week": ("w", "wk", "week", "kw"), "month": ("m",)}
_FINANCIAL = re.compile(r"(?i)(?:FY ?)?((?:1[6-9]|20)\d\d) ?[-–/] ?(\d\d|\d{4})")
_LETTERS = {word: part[0].upper() for part, words in MARKERS.items() for word in words}


class Spelling(NamedTuple):
    """One way to read one text."""

    kind: str  # "D" for a stamp, "M" or "Q"
    value: int  # microseconds, months or quarters since 1970
    form: str  # writes it again


class Reading(NamedTuple):
    """One way to read a column."""

    times: Any  # None if some cannot be read
    form: str
    bad: Index


def order_of(form: str | None) -> str | None:
    """Whether a format starts with the "day" or the "month" as a number, where either could lead."""
    found = re.match(r"%d\W+%m|%m\W+%d", form or "")
    return None if found is None else "day" if found[0].startswith("%d") else "month"


@cache
def _month_names() -> dict[str, int]:
    found: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTHS, 1):
        for name in names.split():
            for short in (name, name[:3], name[:4]):
                found.setdefault(short, set()).add(month)
    return {name: min(months) for name, months in found.items() if len(months) == 1}


def month_number(word: str) -> int | None:
    """The month that a name or an abbreviation stands for."""
    return _month_names().get(re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", word)).lower().strip(". "))


def read_clock(text: str) -> tuple[str, int, str] | None:
    """What comes before a time of day, its microseconds and its format. None if it ends in no valid one."""
    found = re.search(_CLOCK, text)
    if found is None:
        return None
    hour, minute, second = int(found[1]), int(found[2]), int(found[3] or 0)
    if minute > 59 or second > 59 or (hour, minute, second) > ((12, 59, 59) if found[5] else (24, 0, 0)):
        return None
    hour = hour % 12 + 12 * (found[5] in "pP") if found[5] else hour
    form = ("%I:%M" if found[5] else "%H:%M") + ":%S" * bool(found[3]) + ".%f" * bool(found[4]) + " %p" * bool(found[5])
    fraction = int((found[4] or "").ljust(6, "0"))
    return text[: found.start()], ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction, form


def spell(text: str) -> tuple[Spelling, ...]:
    """Every way to read a text as a time. There are two where the day and the month could change places."""
    if len(text) > 60:
        return ()
    text = " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).split())
    if ":" not in text or (clock := read_clock(text)) is None:
        return _spell_date(text)
    date = clock[0].rstrip("T, ")
    if not (joint := clock[0][len(date) :]):
        return ()
    days = (day for day in _spell_date(date) if day.kind == "D")
    return tuple(Spelling("D", day.value + clock[1], day.form + joint + clock[2]) for day in days)


@lru_cache(4096)
def _spell_date(text: str) -> tuple[Spelling, ...]:
    pieces = re.split(r"([0-9]+|[^\W\d_]+)", re.sub(_FILLER, "", text))
    parts, gaps = pieces[1::2], pieces[::2]
    if gaps[0] or gaps[-1] not in ("", ".") or not all(re.fullmatch(r"[-/.,' _]{0,2}", gap) for gap in gaps):
        return ()
    shape = "".join(map(_letter, parts))
    # "Jan 24" is as likely a day with no year, and 2024.1 or 3,2024 a number.
    if shape == "bn" and (" " in gaps[1] and "'" not in gaps[1] or len(parts[1]) < 2):
        return ()
    if "b" not in shape and ("," in text or (shape == "Yn" and gaps[1] == "." and len(parts[1]) < 2)):
        return ()
    found = (_assemble(layout, parts, gaps) for layout in _LAYOUTS.get(shape, ()))
    return tuple(spelling for spelling in found if spelling is not None)


def _letter(part: str) -> str:
    if part.isascii() and part.isdigit():
        return {1: "n", 2: "n", 4: "Y"}.get(len(part), "?")
    return _LETTERS.get(part.lower()) or ("b" if month_number(part) else "?")


def _assemble(layout: str, parts: list[str], gaps: list[str]) -> Spelling | None:
    form, number = "", {}
    for role, part, gap in zip(layout, parts, gaps[1:], strict=True):
        form += (part if role == "-" else "%B" if role == "b" and len(part) > 4 else f"%{role}") + gap
        if role == "y" and len(part) != 2:
            return None
        if role != "-":
            number["m" if role == "b" else role] = month_number(part) or int(part)
    year = 1969 + (number["y"] - 69) % 100 if "y" in number else number.get("Y", number.get("G", 0))
    try:
        if "q" in number:
            return Spelling("Q", (datetime.date(year, 3 * number["q"], 1).year - 1970) * 4 + number["q"] - 1, form)
        if "V" in number:
            date = datetime.date.fromisocalendar(year, number["V"], number.get("u", 1))
        else:
            date = datetime.date(year, number["m"], number.get("d", 1))
    except ValueError:
        return None
    if "d" in number or "V" in number:
        return Spelling("D", (date - datetime.date(1970, 1, 1)).days * DAY, form)
    return Spelling("M", (year - 1970) * 12 + date.month - 1, form)


def financial_year(text: str) -> int | None:
    """The first year of one written as 2015-16, 2015/2016 or FY 2015-16. Up to 2011-12, it may also be a month."""
    found = _FINANCIAL.fullmatch(text)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def are_financial(texts: list[str], enough: int) -> bool:
    """Whether all are financial years, and either one is no month or there are `enough` to rule out chance."""
    return bool(texts) and all(map(financial_year, texts)) and (len(set(texts)) >= enough or not all(map(spell, texts)))


def in_years(times: Any, years: Index) -> Any:
    """Stamps or Periods moved to these years."""
    shift = years - np.asarray(times.year)
    if isinstance(times, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(
            times.asi8 + shift * (4 if times.freqstr[0] == "Q" else 12), freq=times.freq
        )
    for step in np.unique(shift[shift != 0]):
        times = times.where(shift != step, times + pd.DateOffset(years=int(step)))
    return times


def unbroken_years(years: Index) -> Index:
    """Two-digit years were taken for 1969-2068. A run that this cuts in two, such as 62 to 77, starts before 1969."""
    distinct = np.unique(years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    if distinct.size < 2 or gaps.max() <= 2 * np.sort(gaps)[-2]:
        return years
    return np.where(years > distinct[gaps.argmax()], years - 100, years)


def read_column(texts: list[str], order: str | None = None) -> list[Reading]:
    """The different readings of all these texts: one, or two if ambiguous. With none, the one that came nearest."""
    if are_financial(texts, 3):
        starts = np.array([f"{financial_year(text)}-01-01" for text in texts], "M8[us]")
        return [Reading(pd.DatetimeIndex(starts), "%Y-%m-%d", np.zeros(len(texts), bool))]
    spelt = [spell(text) for text in texts]
    orders = {form: order_of(form) for form in {each.form for ways in spelt for each in ways}}
    readings = [
        _reading([next((each for each in ways if orders[each.form] in (None, first)), None) for ways in spelt])
        for first in ((order,) if order else ("day", "month") if any(orders.values()) else ("day",))
    ]
    whole = [reading for reading in readings if reading.times is not None]
    if len(whole) == 2 and whole[0].times.equals(whole[1].times):
        if whole[0].times.normalize().nunique() > 1:
            return whole[:1]
        # One day such as 05/05/2024 says nothing of the order, so its format must not bind the days that follow.
        return [whole[0]._replace(form="%Y-%m-%d %H:%M:%S" if ":" in whole[0].form else "%Y-%m-%d")]
    return whole or [min(readings, key=lambda reading: reading.bad.sum())]


def _reading(chosen: list[Spelling | None]) -> Reading:
    kinds = [each.kind if each else "" for each in chosen]
    kind = max("DMQ", key=kinds.count)
    bad = np.array(kinds, str) != kind
    if bad.any() or not chosen:
        return Reading(None, "", bad)
    values = np.array([each.value for each in chosen if each], np.int64)
    forms = dict.fromkeys(each.form for each in chosen if each)
    # The fullest format loses nothing, and one that shows the order of day and month is worth remembering.
    form = max(forms, key=lambda form: (form.count("%"), order_of(form) is not None, "%B" in form))
    times = pd.DatetimeIndex(values.view("M8[us]")) if kind == "D" else pd.PeriodIndex.from_ordinals(values, freq=kind)
    if all("%y" in each for each in forms):
        times = in_years(times, unbroken_years(np.asarray(times.year)))
    return Reading(times, form, bad)
