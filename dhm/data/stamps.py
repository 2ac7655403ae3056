"""Reading a time column as integers, Periods or timestamps, and writing times back the way they were given."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field
from dhm.errors import DataError
from dhm.statespace.jit import Index

_DAY_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d %b %Y",
    "%d %B %Y",
)
_FORMATS = (
    *(day + clock for clock in ("", " %H:%M:%S", " %H:%M", "T%H:%M:%S", "T%H:%M") for day in _DAY_FORMATS),
    *("%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%Y %b", "%b-%Y", "%YM%m", "%b %d, %Y", "%B %d, %Y", "ISO8601"),
)
_QUARTER = re.compile(r"(\d{4})([ -]?Q)([1-4])")
_ZONED = re.compile(r"(.*[T ](\d\d:\d\d(?::[\d.]+)?))(Z|[+-]\d\d:?\d\d)")
# The style to read a first frame with.
UNSETTLED = "unsettled"


class Times(NamedTuple):
    """A column's distinct times, and which one each row has."""

    distinct: Any  # an array of integers, a PeriodIndex or a DatetimeIndex
    positions: Index
    style: str | None  # None for the type itself; "date", "digits", "local", or a text format


def read_times(field: Field, style: str | None = None) -> Times:
    """Parse a time column. `style` is tried first on text, which settles whether the day or the month leads."""
    positions, distinct = pd.factorize(field.values)
    if positions.min(initial=0) < 0:
        raise field.fault(positions < 0, "but every row needs a time. Fill it in, or drop the row.")
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    if distinct.dtype == object:
        distinct = pd.Index(distinct.tolist())
    if isinstance(distinct, pd.DatetimeIndex | pd.PeriodIndex):
        return Times(distinct, positions, None)
    if distinct.dtype.kind in "iu":
        return Times(distinct.to_numpy(np.int64), positions, None)
    if distinct.dtype.kind == "f":
        values = distinct.to_numpy(float)
        if (bad := (values != np.round(values)) | (np.abs(values) > 2**53)).any():
            raise field.fault(bad[positions], "which is not a whole number. Number the periods, or use dates.")
        return Times(values.astype(np.int64), positions, None)
    items = distinct.tolist()
    if all(type(item) is datetime.date for item in items):
        return Times(pd.DatetimeIndex(np.array(items, "datetime64[s]")), positions, "date")
    if not all(isinstance(item, str) for item in items):
        bad = np.array([type(item) is not type(items[0]) for item in items])
        problem = "but times must be all integers, all dates of one zone, all Periods or all text. Convert the column."
        raise field.fault(bad[positions] | ~bad.any(), problem)
    parsed, style = _read_text([item.strip() for item in items], field, positions, style)
    return Times(parsed, positions, style)


def _read_text(texts: list[str], field: Field, positions: Index, style: str | None) -> tuple[Any, str]:
    if all(re.fullmatch(r"-?\d{1,15}", text) for text in texts):
        return np.array([int(text) for text in texts], np.int64), "digits"
    quarters = [match for text in texts if (match := _QUARTER.fullmatch(text))]
    if len(quarters) == len(texts):
        return pd.PeriodIndex([f"{match[1]}Q{match[3]}" for match in quarters], freq="Q"), f"%Y{quarters[0][2]}%q"
    if style == "local" or (style == UNSETTLED and _keeps_local_time(texts)):
        parsed = _try_format([_ZONED.sub(r"\1", text) for text in texts], "ISO8601")
        if not parsed.hasnans:
            return parsed, "local"
    best = np.array([not _QUARTER.fullmatch(text) for text in texts])
    for form in (*([style] if style in _FORMATS else []), *_FORMATS):
        parsed = _try_format(texts, form)
        bad = np.asarray(parsed.isna())
        if not bad.any():
            swapped = form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m")
            if form != style and swapped != form and swapped in _FORMATS:
                other = _try_format(texts, swapped)
                if not other.hasnans and (other != parsed).any():
                    problem = "which could be day or month first. Convert it with pd.to_datetime(..., format=...)."
                    raise field.fault((other != parsed)[positions], problem)
            return (parsed.to_period("M") if "%d" not in form and "%" in form else parsed), form
        best = bad if bad.sum() < best.sum() else best
    raise field.fault(best[positions], "which cannot be read as a time. Correct it, or write times like 2024-03-31.")


def _keeps_local_time(texts: list[str]) -> bool:
    """Whether text with UTC offsets is all at one time of day. As instants, a clock change would make it uneven."""
    found = [match for text in texts if (match := _ZONED.fullmatch(text))]
    offset = any(match[3].strip("Z+-:0") for match in found)
    return offset and len(found) == len(texts) > 1 and len({match[2] for match in found}) == 1


def _try_format(texts: list[str], form: str) -> pd.DatetimeIndex:
    # Text with UTC offsets is read as instants, since its offset may change with the season.
    zoned = form == "ISO8601" and all(map(_ZONED.fullmatch, texts))
    try:
        return pd.to_datetime(texts, format=form, errors="coerce", utc=zoned)
    except ValueError:
        raise DataError(f"Some times have a zone and some do not, such as {texts[0]!r}. Write all one way.") from None


def write_times(times: Any, style: str | None) -> pd.Index:
    """Times in the style that the user gave them."""
    if style is None:
        return pd.Index(times)
    if style == "date":
        return pd.Index(times.date)
    if style in ("digits", "ISO8601", "local"):
        return pd.Index([str(time) if style == "digits" else time.isoformat() for time in times])
    return pd.Index(times.strftime(style))
