"""Columns of the user's frame: finding them, reading numbers, and naming the row at fault."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from dhm.errors import DataError
from dhm.statespace.jit import Array


def require_frame(frame: Any, what: str) -> pd.DataFrame:
    """The argument, if it is a DataFrame."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{what} must be a pandas DataFrame with a row for each observation, not {type(frame).__name__}."
        )
    return frame


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether the frame has such a column or index level."""
    return name in frame.columns or name in frame.index.names


def suggestion(name: Any, choices: list[Any]) -> str:
    """A sentence that offers the nearest name, or lists them."""
    texts = {str(choice).strip().lower(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).strip().lower(), texts, 1, 0.7):
        return f"Did you mean {texts[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, choices[:12]))}{', ...' if len(choices) > 12 else ''}."


def shown(value: Any) -> str:
    """A value as the user would write it."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(str(value)) if isinstance(value, str) else str(value)


class Field:
    """One column, or one level of the index."""

    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        self.frame, self.name = frame, name
        if name in frame.columns:
            self.values: Any = frame[name]
            if isinstance(self.values, pd.DataFrame):
                raise DataError(f"There are {self.values.shape[1]} columns named {name!r}. Keep one.")
        elif name in frame.index.names:
            self.values = pd.Series(frame.index.get_level_values(name))
        else:
            names = [*frame.columns, *filter(None, frame.index.names)]
            raise DataError(f"There is no column {name!r}. {suggestion(name, names)}")

    def fault(self, bad: Any, problem: str) -> DataError:
        """An error that names the first row where `bad` holds."""
        first, count = int(np.argmax(bad)), int(np.count_nonzero(bad))
        others = f" and {count - 1:,} more" if count > 1 else ""
        value, row = shown(self.values.iloc[first]), self.frame.index[first]
        return DataError(f"column {self.name!r} has {value} (row {row}{others}), {problem}")

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers or truth values, and not labels."""
        if self.values.dtype != object:
            return self.values.dtype.kind in "biuf"
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return pd.api.types.infer_dtype(self.values) in numeric

    def numbers(self) -> Array:
        """A fresh array of floats, with NaN for missing values."""
        values = self.values
        if values.dtype.kind not in "biuf":
            numbers = pd.to_numeric(values.astype(object), errors="coerce")
            if (bad := (numbers.isna() | (values.dtype.kind in "mMc")) & values.notna()).any():
                raise self.fault(bad.to_numpy(), "which is not a number. Convert the column, with NaN where missing.")
            values = numbers
        plain = isinstance(values.dtype, np.dtype)
        result = np.array(values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan), float)
        if np.isinf(result).any():
            raise self.fault(np.isinf(result), "which is infinite. Correct it, or use NaN for a missing response.")
        return result
