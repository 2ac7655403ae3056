"""Polars and Arrow frames as pandas ones. They go column by column, since Polars' own conversion needs pyarrow."""

from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.boundary.kinds import ColumnType, FrameKind, column_classes, frame_classes
from dhm.errors import DataError


class Wanted(NamedTuple):
    """The only columns that a call will read."""

    needed: Collection[str]
    optional: Collection[str]


def read_frame(native: Any, wanted: Wanted | None = None) -> tuple[pd.DataFrame, FrameKind]:
    """A lazy frame is collected. If a needed column is missing all are kept, so that the error can suggest one."""
    import narwhals.stable.v2 as nw

    if type(native).__module__.startswith("pyarrow"):
        import pyarrow as pa

        native = native if isinstance(native, pa.Table) else pa.table(native)
        for name, count in Counter(native.column_names).items():
            if count > 1:
                raise DataError(f"There are {count} columns named {name!r}. Keep one.")
    frame = nw.from_native(native)
    if wanted is not None and {*wanted.needed} <= {*(names := frame.collect_schema().names())}:
        frame = frame.select(nw.nth(*(j for j, name in enumerate(names) if name in (*wanted.needed, *wanted.optional))))
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = {name: frame.get_column(name) for name in frame.columns}
    types = {name: found for name, column in columns.items() if (found := _type(column))}
    table = pd.DataFrame({name: _values(column) for name, column in columns.items()}, range(len(frame)), copy=False)
    return table, FrameKind(frame.implementation.value, types)


def as_pandas(value: Any) -> Any:
    """A Polars or Arrow frame as a pandas one, and a column as an array of numbers or a list. The rest is untouched."""
    if isinstance(value, frame_classes()):
        return read_frame(value)[0]
    if not isinstance(value, column_classes()):
        return value
    import narwhals.stable.v2 as nw

    if type(value).__module__.startswith("pyarrow") and not hasattr(value, "chunks"):
        import pyarrow as pa

        value = pa.chunked_array([value])
    column = nw.from_native(value, series_only=True)
    if column.dtype.is_integer() or column.dtype.is_float():
        return column.to_numpy()
    return pd.Index(_values(column)).tolist()


def _type(column: Any) -> ColumnType:
    name = column.dtype.base_type().__name__
    if name == "Unknown" and column.implementation.is_pyarrow() and str(column.to_native().type) == "date64[ms]":
        name = "Date"
    if name == "Enum":
        return name, *column.dtype.categories
    if not (name in ("Date", "Categorical", "String") or column.dtype.is_integer()):
        return ()
    if column.implementation.is_polars():
        return (name,)
    own = column.to_native().type
    return (name, str(own.index_type), str(own.value_type)) if name == "Categorical" else (name, str(own))


def _values(column: Any) -> Any:
    """Dates become timestamps in seconds, which is how `outgoing.py` knows them again."""
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if (dtype.is_integer() or dtype == nw.Boolean) and column.null_count():
        # As floats, long integers would lose their last digits.
        masked = pd.arrays.BooleanArray if dtype == nw.Boolean else pd.arrays.IntegerArray
        return masked(column.fill_null(False if dtype == nw.Boolean else 0).to_numpy(), column.is_null().to_numpy())
    if column.implementation.is_pyarrow():
        return _arrow_values(column.to_native())
    if dtype == nw.Date:
        return column.to_numpy().astype("M8[s]")
    if dtype == nw.Datetime and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(dtype.time_zone).array
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        return _labels(column)
    if dtype.is_integer() or dtype.is_float() or dtype in (nw.Boolean, nw.Datetime, nw.Duration):
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def _labels(column: Any) -> Any:
    """By way of codes, so that a Python string is made for each label and not for each row."""
    import narwhals.stable.v2 as nw

    coded = column.cast(nw.Categorical) if column.dtype == nw.String else column
    codes, distinct = pd.factorize(coded.to_native().to_physical().cast(int).fill_null(-1).to_numpy())
    examples = np.zeros(distinct.size, int)
    examples[codes] = np.arange(codes.size)
    labels = pd.Series(column[examples].to_list(), dtype="category" if column.dtype != nw.String else None)
    return labels.array.take(codes)


def _arrow_values(arrow: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_date(arrow.type):
        arrow = arrow.cast(pa.timestamp("s"))
    if (plain := plain_arrow(arrow)) is not None:
        return plain.__arrow_array__().to_pandas().array if isinstance(plain.dtype, pd.ArrowDtype) else plain
    return arrow.to_pandas().array


def plain_arrow(arrow: Any) -> Any:
    """For the Arrow types that pandas itself handles poorly, an array of the ordinary type that they stand for."""
    import pyarrow as pa

    kind, types = arrow.type, pa.types
    if types.is_dictionary(kind):
        whole = arrow.unify_dictionaries().combine_chunks()
        # A dictionary may repeat a value, or hold a null.
        codes, categories = pd.factorize(whole.dictionary.to_pandas())
        positions = whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(np.append(codes, -1)[positions], categories)
    if types.is_timestamp(kind) or types.is_duration(kind) or str(kind).startswith("extension<pandas."):
        return arrow.to_pandas().array
    if types.is_null(kind):
        return np.full(len(arrow), np.nan)
    if str(kind) == "string_view":
        return pd.arrays.ArrowExtensionArray(arrow.cast(pa.large_string()))
    return np.asarray(arrow.to_pandas(), float) if types.is_float16(kind) else None
