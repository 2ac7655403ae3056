"""Labels, their dtypes, time zones and calendar offsets as plain data, spelt alike under every pandas."""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from dhm.errors import ModelError
from dhm.storage.format.archive import Json

_STORAGES = ("python", "pyarrow")
_DTYPE = re.compile(
    r"object|bool|boolean|str|string|(u?int|U?Int)(8|16|32|64)|[fF]loat(32|64)|(datetime|timedelta)64\[(s|ms|us|ns)\]"
    r"|period\[[\w-]+\]|(u?int(8|16|32|64)|float|double|bool)\[pyarrow\]"
)
_ZONE = re.compile(r"[A-Za-z][\w+-]*(/[\w+-]+)*")
_OFFSETS = re.compile(
    r"DateOffset|Day|Hour|Minute|Second|Milli|Micro|Nano|Week|WeekOfMonth|LastWeekOfMonth|FY5253(Quarter)?|Easter"
    r"|(Custom)?Business(Day|Hour|Month(Begin|End))|(Semi)?Month(Begin|End)|B?(Quarter|HalfYear|Year)(Begin|End)"
)


def _write_zone(zone: datetime.tzinfo | None) -> str | int | None:
    """An IANA name, or seconds east of UTC."""
    if zone is None:
        return None
    path = str(getattr(zone, "_filename", "")).replace("\\", "/").rpartition("zoneinfo/")[2]
    if name := (path and f"dateutil/{path}") or getattr(zone, "key", None) or getattr(zone, "zone", None):
        if _ZONE.fullmatch(name):
            return str(name)
    elif (offset := zone.utcoffset(None)) is not None:
        return int(offset.total_seconds()) or "UTC"
    raise ModelError(f'The time zone {zone!r} has no name to save. Use .dt.tz_convert() to one like "Europe/Oslo".')


def read_zone(zone: Any) -> datetime.tzinfo | str | None:
    """A saved zone, as pandas takes it."""
    if isinstance(zone, int):
        return datetime.timezone(datetime.timedelta(seconds=zone))
    if not _ZONE.fullmatch(zone):
        raise ValueError(f"{zone!r} is not a time zone")
    return zone


def write_dtype(dtype: Any) -> dict[str, Json]:
    """One that has no saved form becomes "inferred": whatever pandas makes of the values."""
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"name": f"datetime64[{dtype.unit}]", "zone": _write_zone(dtype.tz)}
    if dtype.name == "string" and dtype.storage in _STORAGES:
        return {"name": "string", "zone": None, "storage": dtype.storage}
    return {"name": dtype.name if _DTYPE.fullmatch(dtype.name) else "inferred", "zone": None}


def read_dtype(saved: dict[str, Any]) -> Any:
    """The inverse of `write_dtype`."""
    if (name := saved["name"]) == "inferred":
        return None
    if not _DTYPE.fullmatch(name):
        raise ValueError(f"{name!r} is not a dtype")
    if saved["zone"] is not None:
        return pd.DatetimeTZDtype(np.datetime_data(name)[0], read_zone(saved["zone"]))
    try:
        stored = name == "string" and saved.get("storage") in _STORAGES
        dtype = pd.StringDtype(saved["storage"]) if stored else pd.api.types.pandas_dtype(name)
    except ImportError:  # the labels are the same without pyarrow
        return None
    # Before pandas 3, text is held as objects.
    return np.dtype(object) if dtype.kind == "U" else dtype


def write_label(label: Any) -> Json:
    """Text, finite numbers and truth values are themselves. Anything else is a table with a `kind`."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in (str, int, bool) or (type(label) is float and math.isfinite(label)):
        return label
    if isinstance(label, datetime.datetime):
        stamp = pd.Timestamp(label)
        text = (stamp.tz_convert(None) if stamp.tz else stamp).isoformat()
        return {"kind": "timestamp", "value": text, "zone": _write_zone(stamp.tz)}
    if isinstance(label, datetime.timedelta):
        return {"kind": "duration", "value": pd.Timedelta(label).value}
    if isinstance(label, pd.Period):
        return {"kind": "period", "value": label.ordinal, "freq": label.freqstr}
    if isinstance(label, pd.Interval):
        return {"kind": "interval", "value": list(map(write_label, (label.left, label.right))), "closed": label.closed}
    if isinstance(label, tuple):
        return {"kind": "tuple", "value": list(map(write_label, label))}
    if type(label) in (float, datetime.date, datetime.time, decimal.Decimal, uuid.UUID, bytes):
        return {"kind": type(label).__name__.lower(), "value": label.hex() if type(label) is bytes else str(label)}
    raise ModelError(f"The label {label!r} is a {type(label).__name__}, which cannot be saved. Use text or numbers.")


def _timestamp(saved: dict[str, Any]) -> pd.Timestamp:
    stamp = pd.Timestamp(saved["value"])
    return stamp if saved["zone"] is None else stamp.tz_localize("UTC").tz_convert(read_zone(saved["zone"]))


_LABELS: dict[str, Callable[[Any], Hashable]] = {
    "timestamp": _timestamp,
    "duration": lambda saved: pd.Timedelta(saved["value"], "ns"),
    "period": lambda saved: pd.Period(ordinal=saved["value"], freq=saved["freq"]),
    "interval": lambda saved: pd.Interval(*map(read_label, saved["value"]), closed=saved["closed"]),
    "tuple": lambda saved: tuple(map(read_label, saved["value"])),
    "float": lambda saved: float(saved["value"]),
    "date": lambda saved: datetime.date.fromisoformat(saved["value"]),
    "time": lambda saved: datetime.time.fromisoformat(saved["value"]),
    "decimal": lambda saved: decimal.Decimal(saved["value"]),
    "uuid": lambda saved: uuid.UUID(saved["value"]),
    "bytes": lambda saved: bytes.fromhex(saved["value"]),
}


def read_label(saved: Any) -> Hashable:
    """The inverse of `write_label`."""
    return _LABELS[saved["kind"]](saved) if isinstance(saved, dict) else saved


def write_index(index: pd.Index) -> dict[str, Json]:
    """Labels, in the order of their codes."""
    return {"dtype": write_dtype(index.dtype), "values": list(map(write_label, index.tolist()))}


def read_index(saved: dict[str, Any]) -> pd.Index:
    """The inverse of `write_index`."""
    return pd.Index(list(map(read_label, saved["values"])), dtype=read_dtype(saved["dtype"]), tupleize_cols=False)


def write_offset(offset: pd.offsets.BaseOffset) -> dict[str, Json]:
    """A pandas offset by its class's public name and arguments, which outlast the abbreviations."""
    options = {name: value for name, value in offset.kwds.items() if name != "calendar" and value is not None}
    if "holidays" in options:
        options["holidays"] = [str(np.datetime64(day, "D")) for day in options["holidays"]]
    saved = {"kind": "Offset", "name": type(offset).__name__, "n": offset.n, "normalize": offset.normalize}
    try:
        saved["options"] = {
            name: list(map(write_label, value)) if isinstance(value, list | tuple) else write_label(value)
            for name, value in options.items()
        }
        if read_offset(saved) == offset:
            return saved
    except (TypeError, ValueError):
        pass
    raise ModelError(f"The freq {offset!r} cannot be saved. Use one of pandas' own offsets, with plain arguments.")


def read_offset(saved: dict[str, Any]) -> pd.offsets.BaseOffset:
    """The inverse of `write_offset`."""
    if not _OFFSETS.fullmatch(saved["name"]):
        raise ValueError(f"{saved['name']!r} is not a pandas offset")
    options = {
        name: list(map(read_label, value)) if isinstance(value, list) else read_label(value)
        for name, value in saved.get("options", {}).items()
    }
    return getattr(pd.offsets, saved["name"])(n=saved.get("n", 1), normalize=saved.get("normalize", False), **options)
