"""Numbers written as text. A column has one decimal mark, which its own values usually show."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.runtime.jit import Array, Index

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
# A sign or accountants' brackets, a currency, the digits, a percent sign and footnote marks.
_DRESSED = (
    r"(?P<open>\(?) ?(?P<lead>[+-]?) ?(?P<before>[$€£¥₹]?) ?(?P<sign>[+-]?)(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)"
    r"(?P<power>[eE][+-]?\d+)? ?(?P<after>[$€£¥₹%]?) ?(?P<close>[)-]?) ?[*#†‡]*"
)
# Thousands come in threes, or in twos before the last three as in India.
_DIGITS = {
    ".": r"(?:\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?",
    ",": r"(?:\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*)(?:,\d*)?",
}
_ABSENT = r"(?i)|n[./]?a\.?|nan|null|none|nil|missing|<na>|[-–—*.?:…]+|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?|null!)"
_CODE = r"0\d+|\d{16,}"
_TYPOGRAPHY = str.maketrans("−–’\u2009", "--' ")
AMBIGUOUS = "whose mark could be a decimal one or separate thousands."


def is_absent(text: str) -> bool:
    """Whether it is blank, or a usual way to write that a number is missing."""
    return re.fullmatch(_ABSENT, text.strip()) is not None


def is_code(text: str) -> bool:
    """Whether its digits would not survive as a number: a leading zero, or more than a double holds."""
    return re.fullmatch(_CODE, text.strip()) is not None


def read_numeral(text: str) -> tuple[float, float, str]:
    """Its value under a decimal point, and under a decimal comma (NaN if it has none), and its currency."""
    text = text.strip()
    if len(text) > 400:
        return np.nan, np.nan, ""
    if _PLAIN.fullmatch(text) and text[-4:-3] != ".":
        return float(text), np.nan if "." in text else float(text), ""
    if not text.isascii():
        # Superscripts are footnotes or powers, and must not be folded into digits.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.translate(_TYPOGRAPHY)
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        value = -np.inf if text.startswith("-") else np.inf
        return value, value, ""
    found = re.fullmatch(_DRESSED, text)
    if found is None or bool(found["open"]) != (found["close"] == ")"):
        return np.nan, np.nan, ""
    signs, digits = found["lead"] + found["sign"] + found["close"], found["digits"]
    if len(signs) > 1 or not digits.strip(".,' "):
        return np.nan, np.nan, ""
    values = []
    for mark in ".,":
        whole, _, fraction = digits.partition(mark)
        bare = re.sub(r"\D", "", whole) + "." + fraction + (found["power"] or "")
        value = float(bare) if re.fullmatch(_DIGITS[mark], digits) else np.nan
        values.append(value / (100 if found["after"] == "%" else 1) * (-1 if signs in ("-", ")") else 1))
    return values[0], values[1], found["before"] + found["after"].strip("%")


class Numerals(NamedTuple):
    """A column's distinct cells, read under both decimal marks. Cells that are numbers already are kept."""

    cells: list[Any]
    positions: Index  # each row's cell
    point: Array
    comma: Array

    @classmethod
    def of(cls, values: pd.Series) -> "Numerals":
        positions, distinct = pd.factorize(np.asarray(values, object))
        cells = [*distinct, ""]  # which position -1, a missing value, points at
        point, comma, currency = zip(*map(_read_cell, cells), strict=True)
        first = next(filter(None, currency), "")
        foreign = np.where([symbol not in ("", first) for symbol in currency], np.nan, 1.0)
        return cls(cells, positions, np.array(point) * foreign, np.array(comma) * foreign)

    @property
    def readable(self) -> Index:
        """Which cells are numbers under either mark."""
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def mark(self) -> str | None:
        """The decimal mark under which more cells can be read, if there is one."""
        points, commas = (int((np.isnan(other) & self.readable).sum()) for other in (self.comma, self.point))
        return None if not points and not commas else "." if points >= commas else ","

    @property
    def doubtful(self) -> Index:
        """Which cells, such as 1,234, have a different value under each mark."""
        return ~np.isnan(self.point) & ~np.isnan(self.comma) & (self.point != self.comma)

    @property
    def doubts_commas(self) -> bool:
        """Whether any doubtful cell is like 1,234, and not like 1.234."""
        return any("," in self.cells[i] for i in np.flatnonzero(self.doubtful))

    def under(self, mark: str) -> Array:
        """Each cell's value."""
        return self.point if mark == "." else self.comma

    def where(self, test: Callable[[Any], object], among: Index) -> Index:
        """Which cells, of those in a mask, are text that passes a test."""
        found = np.zeros(len(self.cells), bool)
        found[among] = [isinstance(self.cells[i], str) and test(self.cells[i]) for i in np.flatnonzero(among)]
        return found


def _read_cell(cell: Any) -> tuple[float, float, str]:
    if isinstance(cell, str):
        return read_numeral(cell)
    try:
        value = np.nan if isinstance(cell, complex | np.datetime64 | np.timedelta64) else float(cell)
    except (TypeError, ValueError, OverflowError):
        value = np.nan
    return value, value, ""
