"""A frame as CSV that is safe to open in a spreadsheet."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.cells import FORMULA, tidy
from dhm.data.frames import require_frame


def csv_text(frame: pd.DataFrame) -> str:
    """The header and the rows, each ending in a line feed."""
    if levels := [name for name in require_frame(frame, "frame").index.names if name is not None]:
        frame = frame.reset_index(levels, allow_duplicates=True)
    columns = [_column(frame.iloc[:, j]) for j in range(frame.shape[1])]
    rows = [[_label(str(name)) for name in frame.columns], *zip(*columns, strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)


def _column(values: pd.Series) -> Any:
    positions, distinct = pd.factorize(values)
    cells = [cell.start_time if _needs_date(cell) else cell for cell in distinct]
    stamps = [cell for cell in cells if isinstance(cell, pd.Timestamp)]
    if all(stamp.tz is None and stamp == stamp.normalize() for stamp in stamps):
        cells = [cell.isoformat().partition("T")[0] if isinstance(cell, pd.Timestamp) else cell for cell in cells]
    return np.array([*map(_cell, cells), ""], object)[positions]


def _needs_date(cell: object) -> bool:
    """Whether it is a Period with no plain name: a week, an hour, or part of a financial year."""
    return isinstance(cell, pd.Period) and not re.fullmatch(r"\d*(M|[QY]-DEC)", cell.freqstr)


def _cell(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell) if isinstance(cell, numbers.Number) else _label(str(cell))


def _label(text: str) -> str:
    text = "'" + text if re.match(FORMULA, text) else text
    # A quoted cell is read verbatim, and none of its characters can pass for the separator.
    if re.search(r'[",;|\t\r\n\x1a\ufeff]', text) or tidy(text) != text:
        return '"' + text.replace('"', '""') + '"'
    return text
