"""Times that look like other times: weeks and financial years written as months, two-digit years, and mixtures."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import as_text
from dhm.data.files.options import FREQUENCIES, Options, key
from dhm.data.frames import Field
from dhm.data.time.spellings import are_financial, financial_year, in_years, spell, unbroken_years
from dhm.errors import DataError
from dhm.runtime.jit import Index

NUMBERED = ("week", "quarter", "financial")
_YEAR_AND_NUMBER = re.compile(r"((?:19|20)\d\d)[-/._ ]?(\d\d?)")
_NAMES = {
    "week": r"week|woche|semaine|semana|settimana|(?<![a-z])(wk|kw|yyyyww)",
    "quarter": r"quart|qtr|trimest|kwartaal",
}
# Data that seem to end more than this many years from now are a century older.
_AHEAD = 10


def period_form(name: str, texts: list[str], options: Options) -> str | None:
    """The `date_format` of times such as 202405 or 2011-12, where they are not months."""
    spec, history = options.purpose.spec, options.purpose.history
    found = [each for text in texts if (each := _YEAR_AND_NUMBER.fullmatch(text))]
    highest = max(int(each[2]) for each in found) if len(found) == len(texts) else None
    if history is not None:
        # The fit's own periods decide, since one day's file shows little.
        days = history.schema.calendar.days
        if days is None:
            return "financial" if are_financial(texts, 1) else "number" if highest and texts[0].isdecimal() else None
        if highest and days == 7:
            return "week"
        return "quarter" if highest and highest < 5 and 89 < days < 93 and _named(name, "quarter") else None
    if are_financial(texts, 2):
        return "financial"
    if not highest or highest > 53:
        return None
    weekly = spec is not None and str(spec.model.freq).startswith("W")
    if weekly or _named(name, "week") or (highest > 51 and len(texts) > 12 and len(found[0][2]) == 2):
        return "week"
    return "quarter" if highest < 5 and _named(name, "quarter") else None


def _named(name: str, part: str) -> bool:
    return re.search(_NAMES[part], key(name)) is not None


def numbered_periods(field: Field, texts: list[str], positions: Index, form: str) -> pd.Index:
    """The Mondays of ISO weeks, quarters, or the years in which financial years start."""
    times = [financial_year(text) if form == "financial" else _numbered(text, form) for text in texts]
    if (bad := np.array([time is None for time in times])).any():
        like = {"week": "an ISO week like 202405", "quarter": "a quarter like 20241"}.get(form, "a year like 2015-16")
        raise field.fault(bad[positions], f"which is not {like}. Correct it, or give another date_format=.")
    if form == "financial":
        return pd.Index(np.array(times, np.int64))
    starts = pd.DatetimeIndex(np.array(times, "M8[us]"))
    return starts if form == "week" else starts.to_period("Q")


def _numbered(text: str, form: str) -> datetime.date | None:
    if (found := _YEAR_AND_NUMBER.fullmatch(text)) is None:
        return None
    year, number = int(found[1]), int(found[2])
    try:
        return datetime.date.fromisocalendar(year, number, 1) if form == "week" else datetime.date(year, 3 * number, 1)
    except ValueError:
        return None


def in_century(times: Any, field: Field, positions: Index, options: Options) -> pd.Index:
    """Times with two-digit years: from `first_year`, or near the fit's last time, or else not far in the future."""
    years, first, history = np.asarray(times.year, np.int64), options.first_year, options.purpose.history
    if first is None and history is not None and history.schema.calendar.days is not None:
        first = pd.Timestamp(history.schema.calendar.axis(np.array([history.last]))[0]).year - 69
    if first is not None:
        return in_years(times, first + (years - first) % 100)
    years, latest = unbroken_years(years), datetime.date.today().year + _AHEAD
    if years.max() > latest:
        years = years - 100 * ((years > latest) | (years.min() >= 2000))
        problem = (
            f"whose two-digit year is read as {years[positions[0]]}, in a run from {years.min()} to {years.max()}."
        )
        options.notes.append(str(field.fault([True], f"{problem} Give first_year= to confirm or change that.")))
    return in_years(times, years)


def _frequency(text: str) -> str | None:
    # Some offices call the year's average its thirteenth month.
    if re.fullmatch(r"(1[6-9]|20)\d\d( ?M13)?", text):
        return "year"
    return next(({"Q": "quarter", "M": "month", "D": "day"}[each.kind] for each in spell(text)), None)


def mixture(field: Field, texts: list[str], positions: Index) -> DataError | None:
    """The error for a column with periods of several lengths, if that is all that is wrong with it."""
    kinds = np.array([_frequency(text) or "" for text in texts])[positions]
    found = [kind for kind in FREQUENCIES if kind in kinds]
    if len(found) < 2 or "" in kinds:
        return None
    firsts = [int((kinds == kind).argmax()) for kind in found]
    listed = [
        f"{kind}s, such as {texts[positions[i]]!r} (row {field.frame.index[i]})"
        for kind, i in zip(found, firsts, strict=True)
    ]
    remedy = f'Correct it, or choose the rows of one kind, as with frequency="{found[-1]}".'
    return DataError(f"column {field.name!r} mixes {', and '.join(listed)}. {remedy}")


def of_frequency(frame: pd.DataFrame, time: str, frequency: str) -> pd.DataFrame:
    """Without the rows whose periods have another length."""
    if frame[time].dtype != object:
        return frame
    positions, distinct = pd.factorize(frame[time], use_na_sentinel=False)
    texts = [as_text(cell).strip() for cell in distinct]
    kept = np.array([_frequency(text) in (frequency, None) for text in texts])[positions]
    if not kept.any():
        raise DataError(f"frequency is {frequency!r}, but column {time!r} has no such times. Choose another.")
    cells = np.array([re.sub(" ?M13$", "", text) for text in texts], object)[positions]
    return frame.assign(**{time: pd.Series(cells, frame.index, object)})[kept]
