"""A pandas result as a frame of the user's kind, with the types that the user's own columns had."""

from contextlib import suppress
from datetime import timezone, tzinfo
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from dhm.boundary.kinds import ColumnType, FrameKind


def write_frame(table: pd.DataFrame, kind: FrameKind) -> Any:
    """The index becomes the first columns, and NaN null. Where the library is not installed, the table is as it was."""
    try:
        library = import_module(kind.library)
    except ImportError:
        return table
    import narwhals.stable.v2 as nw

    if any(table.index.names):
        table = table.reset_index()
    elif len(table) and table.index.inferred_type == "string":
        table = table.rename_axis("parameter").reset_index()
    dated = any(own[0] == "Date" for own in kind.types.values())
    columns = {}
    for name, values in table.items():
        # A key whose name a result has taken has a suffix.
        own = () if f"{name}_key" in table else kind.types.get(name) or kind.types.get(str(name).removesuffix("_key"))
        if not own and dated and values.dtype == "M8[s]":  # such as an origin, which is a time by another name
            own = next(each for each in kind.types.values() if each[0] == "Date")
        columns[str(name)] = _column(values, own or ("",), kind.library).to_native()
    return nw.from_dict(columns, backend=library).to_native()


def _column(values: pd.Series, own: ColumnType, library: Any) -> Any:
    import narwhals.stable.v2 as nw

    if own[0].startswith(("Int", "UInt")) and _holds(own[0], values):
        return _coded(values, library, getattr(nw, own[0]))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        column = nw.Series.from_numpy("", values.to_numpy(), backend=library)
        return column.fill_nan(None) if values.dtype.kind == "f" else column
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
        own = ("Date",)
    if values.dtype.kind in "mM":
        return _as_given(_times(values, own[0] == "Date", library), own)
    return _as_given(_coded(values, library, None), own)


def _holds(name: str, values: pd.Series) -> bool:
    """Whether an integer type can hold these values. Beside a missing one, pandas has made them floats."""
    if values.dtype.kind not in "iuf" or name.endswith("128"):
        return False
    known, limits = values.dropna(), np.iinfo(name.lower())
    return bool(known.between(limits.min, limits.max).all() and (known % 1 == 0).all())


def _coded(values: pd.Series, library: Any, dtype: Any) -> Any:
    """Each distinct value is converted once."""
    import narwhals.stable.v2 as nw

    try:
        codes, distinct = pd.factorize(values)
        items = distinct.tolist()
    except TypeError:  # lists and records, in columns that only pass through
        codes, items = np.arange(len(values)), [own.tolist() if isinstance(own, np.ndarray) else own for own in values]
    classes = {*map(type, items)}
    if dtype is not None:
        items = [int(item) for item in items]
    elif str in classes or (not items and values.dtype.kind == "O"):
        items, dtype = [str(item) for item in items], nw.String
    elif not items or pd.Timestamp in classes:
        plain = pd.Series(pd.array(items) if items else [], dtype=None if items else float)
        return _column(plain.reindex(codes), ("",), library)
    return nw.new_series("", [*items, None], dtype, backend=library)[np.where(codes < 0, len(items), codes)]


def _times(values: pd.Series, dates: bool, library: Any) -> Any:
    import narwhals.stable.v2 as nw

    zone = getattr(values.dtype, "tz", None)
    if dates and zone is None and values.dtype.kind == "M" and values.equals(values.dt.normalize()):
        counts, dtype = values.to_numpy("M8[D]").view(np.int64).astype(np.int32), nw.Date()
    else:
        unit: Any = "ms" if values.dt.unit == "s" and library == "polars" else values.dt.unit
        counts = values.dt.as_unit(unit).array.asi8
        name = None if zone is None else _zone_name(zone)
        dtype = nw.Datetime(unit, name) if values.dtype.kind == "M" else nw.Duration(unit)  # type: ignore[assignment]
    if not values.hasnans:
        return nw.Series.from_numpy("", counts, backend=library).cast(dtype)
    masked = pd.Series(pd.arrays.IntegerArray(counts, values.isna().to_numpy()))
    return _coded(masked, library, nw.Int32 if dtype == nw.Date else nw.Int64).cast(dtype)


def _zone_name(zone: tzinfo) -> str:
    """A fixed offset is written like +05:30."""
    if (offset := zone.utcoffset(None)) is None or "/" in str(zone):
        return str(zone)
    return str(timezone(offset)).removeprefix("UTC") or "UTC"


def _as_given(column: Any, own: ColumnType) -> Any:
    """Labels as categories again, and Arrow's own variant of a type, without which its joins fail."""
    import narwhals.stable.v2 as nw

    name, *details = own
    if column.implementation.is_polars():
        if column.dtype != nw.String or name not in ("Categorical", "Enum"):
            return column
        if name == "Categorical":
            return column.cast(nw.Categorical)
        return column.cast(nw.Enum(details)) if {*column.drop_nulls().unique().to_list()} <= {*details} else column
    import pyarrow as pa

    arrow = column.to_native()
    with suppress(ValueError, NotImplementedError):  # the type has no alias, or cannot hold the values
        if name == "Categorical":
            index, value = map(pa.type_for_alias, details)
            arrow = arrow.cast(value).dictionary_encode().cast(pa.dictionary(index, value))
        elif details and name == column.dtype.base_type().__name__:
            arrow = arrow.cast(pa.type_for_alias(details[0]))
    return nw.from_native(arrow, series_only=True)
