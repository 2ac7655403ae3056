"""Rows of cells, as text files and sheets give them, and what a cell looks like."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from dhm.data.numerals import is_withheld, read_numeral
from dhm.data.time.spellings import financial_year, read_clock, spell

# What a spreadsheet would run. Apostrophes count too, so that a label's own are told from the one that guards it.
FORMULA = r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])"


class Sheet(NamedTuple):
    """The rows that are not empty. A cell is text, or a workbook's number."""

    rows: list[list[Any]]
    lines: list[int]  # where each row starts in the file, from 1
    separator: str | None = None
    unended: bool = False  # whether the file stops in its last row, with no end of line
    unsaved: tuple[tuple[int, int], ...] = ()  # the line and column of each formula that has no value


def tidy(text: str) -> str:
    """Without the padding around it, and with each accent stored one way."""
    return unicodedata.normalize("NFC", text.strip().strip("\0"))


def as_text(cell: object) -> str:
    """A cell as a label: 12 and not 12.0, and without the apostrophe that keeps a formula from running."""
    if isinstance(cell, str):
        return cell[1:] if cell.startswith("'") and re.match(FORMULA, cell[1:]) else cell
    return str(int(cell)) if isinstance(cell, float | np.floating) and float(cell).is_integer() else str(cell)


def kind_of(cell: object) -> str:
    """One of "blank", "absent", "number", "time" and "text"."""
    if not isinstance(cell, str):
        return "number"
    if is_withheld(cell):
        return "absent" if cell.strip() else "blank"
    if not re.search(r"[-\d–—]", cell):
        return "text"
    point, comma, _ = read_numeral(cell, loose=True)
    if point == point or comma == comma:
        return "number"
    clock = read_clock(cell)
    stamped = re.fullmatch(r"\d{4}-?\d\d-?\d\d[T ]\d\d[\d:.]*(Z|[+-][\d:]+)?", cell)
    numbered = re.fullmatch(r"(19|20)\d\d[-/M][0-5]\d|FY ?(19|20)\d\d", cell) or financial_year(cell)
    return "time" if spell(cell) or stamped or numbered or (clock and not clock[0]) else "text"


def is_value(cell: object) -> bool:
    """Whether it is a number or a time."""
    return kind_of(cell) in ("number", "time")
