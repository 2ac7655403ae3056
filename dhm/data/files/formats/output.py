"""A frame as CSV that is safe to open in a spreadsheet, or as Parquet that any reader understands."""

import datetime
import importlib.util
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import FORMULA, tidy
from dhm.data.frames import require_frame
from dhm.errors import DataError


def is_parquet(path: object) -> bool:
    """Whether a file's name asks for Parquet."""
    return str(path).lower().endswith((".parquet", ".pq"))


def require_parquet() -> None:
    """Refuse if it cannot be written."""
    if importlib.util.find_spec("pyarrow") is None:
        raise DataError('Writing Parquet needs an extra: pip install "dhm[parquet]". Or name a .csv file.')


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    """Labels are as they are, and a period is the time that it starts, since only pandas knows its own type for one."""
    frame = _flat(frame).rename(columns=str)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            frame[name] = column.dt.start_time
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer", "period"):
            frame[name] = column.map(str, na_action="ignore")
    return frame.to_parquet(engine="pyarrow", index=False)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in require_frame(frame, "frame").index.names if name is not None]
    return pd.DataFrame(frame.reset_index(levels, allow_duplicates=True) if levels else frame)


def csv_text(frame: pd.DataFrame) -> str:
    """The header and the rows, each ending in a line feed."""
    frame = _flat(frame)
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
