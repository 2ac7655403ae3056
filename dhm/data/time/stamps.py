"""Reading a time column as integers, Periods or timestamps, and writing times back the way they were given."""

import datetime
import decimal
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field, integers
from dhm.errors import DataError
from dhm.runtime.jit import Index

_ZONED = re.compile(r"(.*[T ](\d\d:\d\d(?::[\d.]+)?))(Z|[+-]\d\d:?\d\d)")
_NUMBERS = (decimal.Decimal, int, float)
# The style to read a first frame with.
UNSETTLED = "unsettled"


class Times(NamedTuple):
    """A column's distinct times, and which one each row has."""

    distinct: Any  # an array of integers, a PeriodIndex or a DatetimeIndex
    positions: Index
    style: str | None  # None for the type itself; "date", "digits", "local", or a text format
    swapped: Any = None  # the distinct times with the month first, if the text does not show that the day is

    def ambiguity(self, field: Field) -> DataError:
        """The error for text that has two readings."""
        return field.fault(
            (self.swapped != self.distinct)[self.positions],
            "which could be day or month first. Read the file with dayfirst=True or dayfirst=False, or convert the "
            "column with pd.to_datetime(..., format=...).",
        )


def read_times(field: Field, style: str | None = None, order: str | None = None) -> Times:
    """Parse a time column.

    Where text does not show whether the day or the month leads, the `style` of earlier text does. An `order`, "day" or
    "month", is binding.
    """
    if (numbers := integers(field.values)) is not None:
        positions, distinct = pd.factorize(numbers.astype(np.int64, copy=False))
        return Times(distinct, positions, None)
    positions, distinct = pd.factorize(field.values)
    if positions.min(initial=0) < 0:
        raise field.fault(positions < 0, "but every row needs a time. Fill it in, or drop the row.")
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    if distinct.dtype == object:
        distinct = pd.Index(distinct.tolist())
    if distinct.dtype.kind == "O" and len(distinct) and all(type(item) in _NUMBERS for item in distinct):
        distinct = pd.Index(np.array(distinct.tolist(), float))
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
    return _read_text([item.strip() for item in items], field, positions, style, order)


def _read_text(texts: list[str], field: Field, positions: Index, style: str | None, order: str | None) -> Times:
    from dhm.data.time.spellings import order_of, read_column

    if all(re.fullmatch(r"-?\d{1,15}", text) for text in texts):
        return Times(np.array([int(text) for text in texts], np.int64), positions, "digits")
    if style == "local" or (style == UNSETTLED and _keeps_local_time(texts)):
        parsed = _try_iso([_ZONED.sub(r"\1", text) for text in texts])
        if not parsed.hasnans:
            return Times(parsed, positions, "local")
    readings = read_column(texts, order)
    if readings[0].times is not None:
        readings = [each for each in readings if order_of(each.form) == order_of(style)] or readings
        return Times(readings[0].times, positions, readings[0].form, readings[1].times if readings[1:] else None)
    parsed = _try_iso(texts)
    # pandas would also take "now", and a bare year among months.
    bad = np.asarray(parsed.isna()) | [not re.match(r"\d{4}-?\d\d-?\d\d", text) for text in texts]
    if not bad.any():
        return Times(parsed, positions, "ISO8601")
    bad = min(readings[0].bad, bad, key=np.sum)
    problem = f"which cannot be read as a time{f' with the {order} first' if order else ''}."
    raise field.fault(bad[positions], f"{problem} Correct it, or write times like 2024-03-31.")


def _keeps_local_time(texts: list[str]) -> bool:
    """Whether text with UTC offsets is all at one time of day. As instants, a clock change would make it uneven."""
    found = [match for text in texts if (match := _ZONED.fullmatch(text))]
    offset = any(match[3].strip("Z+-:0") for match in found)
    return offset and len(found) == len(texts) > 1 and len({match[2] for match in found}) == 1


def _try_iso(texts: list[str]) -> pd.DatetimeIndex:
    # Text with UTC offsets is read as instants, since its offset may change with the season.
    zoned = all(map(_ZONED.fullmatch, texts))
    try:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=zoned)
    except ValueError:
        raise DataError(f"Some times have a zone and some do not, such as {texts[0]!r}. Write all one way.") from None


def write_times(times: pd.Index, style: str | None) -> pd.Index:
    """Times in the style that the user gave them."""
    if style is None:
        return pd.Index(times)
    if style == "date":
        return pd.Index(times.date)
    if style in ("digits", "ISO8601", "local"):
        return pd.Index([str(time) if style == "digits" else time.isoformat() for time in times])
    return pd.Index(times.strftime(style))
