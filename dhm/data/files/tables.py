"""Reading and writing a table. The readers load on first use, so importing dhm does not pay for them."""

import json
import os
from typing import Any

import pandas as pd

from dhm.boundary.calls import framed
from dhm.data.files.origin import Origin
from dhm.data.hazards import Hazard
from dhm.errors import DataError, DataWarning, warn


@framed
def read_table(path: Any, *, model: Any = None, **options: object) -> pd.DataFrame:
    """Read a table from CSV, TSV, aligned text, gzip, zip, Excel or Parquet, as people save them.

    The kind of file, encoding, separator, decimal mark, header and spelling of dates are found from the content.
    Columns are matched without regard to case or stray spaces, and come back in the caller's spelling.

    Parameters
    ----------
    path : str, path, open file or DataFrame
    model : Model or Fit, optional
        Return the columns that it needs, each in its role. A fit also knows which covariates are categories, and
        recalls how the values of its first file were read.
    time : str, optional
        The time column. If the file has a year and a month (quarter, week) or a date and a time instead, they make it.
    labels, numbers : str or list of str, optional
        Columns that are text as typed, and columns that must be numbers. The rest are guessed.
    columns : str or list of str, optional
        Return only these, and those named by `model`, `time`, `labels` and `numbers`.
    optional : str or list of str, optional
        Named columns that the file may lack, such as the response in a file of future covariates.
    time_from : list of str or mapping, optional
        The columns that make up the time, or a mapping to them from "year", "quarter", "month", "week", "day",
        "date", "clock", "hour" and "minute".
    dayfirst : bool, optional
        Whether 03/04/2025 is in April. Dates that do not show it stay text, for `Fit.update` to settle.
    date_format : str, optional
        A `strptime` format, or what numbers stand for: "excel" (days), "unix" (seconds), "number" (periods), "week"
        (202405), "quarter" (20241) or "financial" (2011-12).
    first_year : int, optional
        The earliest year that two digits can stand for.
    frequency : {"year", "quarter", "month", "day"}, optional
        The rows to keep, where the time column mixes these.
    sum_by : str or int, optional
        Add up transactions to periods of this length, such as "D", "W" or "MS". From a series' first transaction on, a
        period with none is zero.
    totals : "drop", "keep" or list, default "drop"
        Whether to leave out series that are sums of others; or the labels of some more to leave out.
    wide : str, optional
        What the headers of a wide layout are: a label column, or the time.
    value : str, optional
        What its cells are. By default the model's response, the first of `numbers`, or "value".
    wide_columns : list of str, optional
        The columns that run across, if not all that could.
    missing : list, or mapping from column to list, optional
        Codes for missing values, such as -9999.
    read_as : mapping, optional
        Numbers for texts, such as {"<1": 0.5, "-": 0}.
    censored : str or list of str, optional
        Columns in which "<1" or ">100" is a bound. It is read as that number, which also goes in the new column
        `<name>_lower` or `<name>_upper`, for `families.Censored`.
    fill_down : str or list of str, optional
        Columns whose value is written only on the first of its rows.
    decimal : {".", ","}, optional
    separator : str, optional
        One character, "tab" or "whitespace".
    encoding : str, optional
        For text with no byte-order mark that is neither UTF-8 nor cp1252.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1.
    header : int, optional
        The line with the names, counted from 1, or 0 if there is none.
    last_line : int, optional
        The line that the table ends on.
    names : list of str, optional
        Names for the first columns, in order. Columns with no name are "column1" and so on.
    rename : mapping, optional
        From the file's names to the caller's.
    max_mb : float, default 256
        The most that the file may hold when unpacked. It may have 100,000 cells for each MB of this.

    Returns
    -------
    DataFrame
        Long, in the file's order. Numbers are floats, months and quarters Periods, and dates timestamps.

    Raises
    ------
    DataError
        Naming the file, the line, the cause and the option that settles it.

    Warns
    -----
    DataWarning
        For a likely missing-value code, a short row, or a guess that could change the numbers.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("month;sales\\n2024-01;1,5\\n2024-02;2,25\\n")
    >>> dhm.read_table("sales.csv", time="month")["sales"].tolist()
    [1.5, 2.25]
    >>> orders = pd.DataFrame({"at": ["2024-03-01 9:12", "2024-03-01 14:40", "2024-03-03 9:03"], "sales": [10, 30, 5]})
    >>> dhm.read_table(orders, time="at", sum_by="D")["sales"].tolist()
    [40.0, 0.0, 5.0]
    """
    from dhm.data.files.options import HABITS, MEANINGS, Options
    from dhm.data.files.pipeline import read_frame

    settings, in_memory = Options.read(options, model), isinstance(path, pd.DataFrame)
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else getattr(path, "name", "the table")
    name, found = "the table" if in_memory else str(name), settings.found
    try:
        frame = read_frame(path, settings)
    except DataError as error:
        raise DataError(f"{name}: {error}{f' {found.cut}' if found.cut else ''}") from None
    given = {option: options[option] for option in (*HABITS, *MEANINGS) if options.get(option) is not None}
    given |= {"fill_down": settings.fill_down} if settings.fill_down else {}
    # A fit saves them as strict JSON.
    origin = Origin(json.loads(json.dumps(given | found.inferred, default=list), parse_constant=str))
    origin.name, origin.left_out, origin.unended = name, tuple(found.left_out), found.unended
    origin.totalled = found.totalled
    origin.lines = None if in_memory or settings.sum_by is not None else frame.index.to_numpy()
    origin.notes, origin.cut = tuple(f"{name}: {note}" for note in settings.notes), found.cut and f"{name}: {found.cut}"
    if origin.cut:
        warn(Hazard(origin.cut, "cut"))
    for note in origin.notes:
        warn(DataWarning(note))
    return origin.mark(frame.reset_index(drop=True))


@framed
def write_table(frame: pd.DataFrame, path: Any = None) -> str:
    """Write a frame's columns as CSV in UTF-8, with ISO dates and every digit of its numbers.

    A label or header that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` takes off.

    Parameters
    ----------
    frame : DataFrame
        Named levels of its index are written as the first columns.
    path : str, path or open text file, optional

    Returns
    -------
    str
        The CSV, whether or not it was written anywhere.
    """
    from dhm.data.files.formats.output import csv_text

    text = csv_text(frame)
    if hasattr(path, "write"):
        path.write(text)
    elif path is not None:
        with open(path, "w", encoding="utf-8", newline="") as file:
            file.write(text)
    return text
