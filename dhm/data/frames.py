"""Columns of the user's frame: finding them, reading numbers, and naming the row at fault."""

import decimal
import difflib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.boundary.incoming import plain_arrow
from dhm.errors import DataError
from dhm.runtime.jit import Array


def require_frame(frame: object, what: str) -> pd.DataFrame:
    """The argument, if it is a DataFrame."""
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        kind = f"one from {type(frame).__module__.partition('.')[0]}" if kind == "DataFrame" else kind
        raise DataError(
            f"{what} must be a pandas DataFrame (or a Polars or Arrow one) with a row for each observation, not {kind}."
        )
    return frame


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether the frame has such a column or index level."""
    return name in frame.columns or name in frame.index.names


def suggestion(name: object, choices: list[str]) -> str:
    """A sentence that offers the nearest name, or lists them."""
    texts = {str(choice).strip().lower(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).strip().lower(), texts, 1, 0.7):
        return f"Did you mean {texts[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, choices[:12]))}{', ...' if len(choices) > 12 else ''}."


def shown(value: object) -> str:
    """A value as the user would write it."""
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(str(value)) if isinstance(value, str) else str(value)


def integers(values: Any) -> Array | None:
    """The array of a plain column of integers. For a few rows, pandas' wrappers cost more than any work on it."""
    plain = isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype) and values.dtype.kind == "i"
    return values.to_numpy() if plain else None


def _is_arrow_decimal(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.ArrowDtype) and values.dtype.type is decimal.Decimal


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
        if isinstance(self.values.dtype, pd.ArrowDtype):
            if (plain := plain_arrow(self.values.array.__arrow_array__())) is not None:
                self.values = pd.Series(plain, self.values.index, name=self.values.name)
        elif self.values.dtype.type is np.float16:  # which an Index cannot hold
            self.values = self.values.astype(float)

    def fault(self, bad: ArrayLike, problem: str) -> DataError:
        """An error that names the first row where `bad` holds."""
        first, count = int(np.argmax(bad)), int(np.count_nonzero(bad))
        others = f" and {count - 1:,} more" if count > 1 else ""
        value, row = shown(self.values.iloc[first]), self.frame.index[first]
        return DataError(f"column {self.name!r} has {value} (row {row}{others}), {problem}")

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, truth values or text that spells numbers. A Categorical, or 007, is a label."""
        from dhm.data.numerals import Numerals, is_absent, is_code

        if self.values.dtype != object and not pd.api.types.is_string_dtype(self.values.dtype):
            return self.values.dtype.kind in "biuf" or _is_arrow_decimal(self.values)
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        if pd.api.types.infer_dtype(self.values) in numeric:
            return True
        found = Numerals.of(self.values)
        readable = found.readable
        # An "n/a" among numbers is then reported, and does not turn every number into a category.
        words = ~readable & ~found.where(is_absent, ~readable)
        return bool(readable.any() and not words.any() and not found.where(is_code, readable).any())

    def numbers(self, blank: float = np.nan) -> Array:
        """A fresh array of floats, with `blank` for missing values. No other may be infinite."""
        values = self.values
        if values.dtype == object and pd.api.types.infer_dtype(values) in ("integer", "floating"):
            values = pd.to_numeric(values)
        if _is_arrow_decimal(values):
            # By way of text, since Arrow's own cast may miss the nearest double.
            values = values.astype("string[pyarrow]").astype("double[pyarrow]")
        if values.dtype.kind not in "biuf":
            result = self._spelt_numbers()
        else:
            plain = isinstance(values.dtype, np.dtype)
            result = np.array(values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan), float)
        if (infinite := np.isinf(result)).any() and (infinite := infinite & (result != blank)).any():
            raise self.fault(infinite, "which is infinite. Correct it, or use NaN for a missing response.")
        return result if np.isnan(blank) else np.where(np.isnan(result), blank, result)

    def flags(self) -> Array:
        """1 for true and 0 for false, as people spell them. A blank is false."""
        positions, distinct = pd.factorize(self.values)
        meanings = dict.fromkeys(("1", "1.0", "true", "yes"), 1.0) | dict.fromkeys(("0", "0.0", "false", "no", ""), 0.0)
        found = np.array([*(meanings.get(str(cell).strip().casefold(), np.nan) for cell in distinct), 0.0])[positions]
        if np.isnan(found).any():
            raise self.fault(np.isnan(found), "but it is a flag. Give 1, true or yes; or 0, false, no or a blank.")
        return np.asarray(found)

    def _spelt_numbers(self) -> Array:
        from dhm.data.numerals import AMBIGUOUS, Numerals

        found = Numerals.of(self.values.astype(object))
        values = found.under(found.mark or ".")
        bad = np.isnan(values) & ~found.where(lambda text: not text.strip(), np.isnan(values))
        if bad.any():
            problem = "which is not a number" + " with the other rows' decimal mark" * bool(found.readable[bad].all())
            raise self.fault(bad[found.positions], f"{problem}. Convert the column, with NaN where missing.")
        if found.mark is None and found.doubts_commas:
            remedy = 'Convert the column, or read the file with decimal="." or decimal=",".'
            raise self.fault(found.doubtful[found.positions], f"{AMBIGUOUS} {remedy}")
        return values[found.positions]
