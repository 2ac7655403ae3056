"""Numbers written as text. A column has one decimal mark, which its own values usually show."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.runtime.jit import Array, Index

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_SYMBOL = r"(?:[A-Z]{1,3} ?\$|\$(?:US|CA|AU)|(?:CN|JP)¥|[$£¥฿֏﷼\u20a0-\u20c0])"
# A sign or accountants' brackets, a currency, the digits, a percent sign and footnote marks.
_DRESSED = (
    rf"(?P<open>\(?) ?(?P<lead>[+-]?) ?(?P<before>{_SYMBOL}?) *(?P<sign>[+-]?)(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)"
    rf"(?P<power>[eE][+-]?\d+)? ?(?P<after>(?:{_SYMBOL}|%)?) ?(?P<close>[)-]?) ?[*#†‡]*"
)
# Letters may as well belong to a label, so only a loose reading takes these: currencies, and statisticians' flags.
_CURRENCY = re.compile(
    r"(?<![^\W\d_]|[.,])(?:USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY|BRL"
    r"|MXN|ARS|CLP|COP|PEN|ZAR|NGN|KES|EGP|MAD|AED|SAR|ILS|KRW|HKD|SGD|TWD|THB|IDR|MYR|PHP|VND|PKR|[Ee]uros?|[SDN]?[Kk]r"
    r"|S?Fr|Rs|Rp|RM|TL|Ft|Kč|zł|lei|руб|грн|лв|[円元원]|R(?= ?\d[\d ]*[.,]\d))(?![^\W\d_])\.?"
)
_FLAG = re.compile(
    r"(?<=[\d%])(?: +(?:[bcdefnprsuz]{1,3}|[EFPR])| *\((?:[A-Za-z]{1,2})\)| *\[(?:[A-Za-z]{1,2}|[Nn]ote \d+|\d\d?)\]"
    r"|[ᵃᵇᶜᵈᵉᶠᵖʳ]+)$"
)
_WITHHELD = r": ?[a-z@]{1,3}|\[[A-Za-z]\]|\((?:[A-Z]|NA)\)"
_NIL = re.compile(rf"({_SYMBOL}) *[-–—]\?*|[-–—]\?* *({_SYMBOL})")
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


def is_withheld(text: str) -> bool:
    """Whether it is absent, or a flag with no number, such as ": c" or "[x]"."""
    return is_absent(text) or re.fullmatch(_WITHHELD, text.strip()) is not None


def is_code(text: str) -> bool:
    """Whether its digits would not survive as a number: a leading zero, or more than a double holds."""
    return re.fullmatch(_CODE, text.strip()) is not None


def read_numeral(text: str, loose: bool = False) -> tuple[float, float, str]:
    """Its value under a decimal point, and under a decimal comma (NaN if it has none), and its currency.

    A `loose` reading also takes a currency in letters, and drops a flag such as the p of "11.2 p".
    """
    text = text.strip()
    if len(text) > 400:
        return np.nan, np.nan, ""
    if _PLAIN.fullmatch(text) and text[-4:-3] != ".":
        return float(text), np.nan if "." in text else float(text), ""
    if loose and (letters := _CURRENCY.search(text := _FLAG.sub("", text))):
        point, comma, _ = read_numeral(f"{text[: letters.start()]}${text[letters.end() :]}")
        return point, comma, letters[0].rstrip(".")
    if not text.isascii():
        # Superscripts are footnotes or powers, and must not be folded into digits.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.translate(_TYPOGRAPHY)
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        value = -np.inf if text.startswith("-") else np.inf
        return value, value, ""
    if nil := _NIL.fullmatch(text):
        return 0.0, 0.0, nil[1] or nil[2]
    # Accountants put the currency outside the brackets, and some write 12,- for 12,00.
    text = re.sub(r"(?<=\d)([.,])--?(?= ?\D*$)", r"\g<1>00", re.sub(rf"^({_SYMBOL}) *\(", r"(\1", text))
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
    def of(cls, values: pd.Series, loose: bool = False) -> "Numerals":
        positions, distinct = pd.factorize(np.asarray(values, object))
        cells = [*distinct, ""]  # which position -1, a missing value, points at
        point, comma, currency = zip(*(_read_cell(cell, loose) for cell in cells), strict=True)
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


def _read_cell(cell: Any, loose: bool) -> tuple[float, float, str]:
    if isinstance(cell, str):
        return read_numeral(cell, loose)
    try:
        value = np.nan if isinstance(cell, complex | np.datetime64 | np.timedelta64) else float(cell)
    except (TypeError, ValueError, OverflowError):
        value = np.nan
    return value, value, ""
