"""Wide layouts made long: series across, times across, or a row for each year and a column for each month."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import kind_of
from dhm.data.files.layout import TOTAL
from dhm.data.files.options import Options, key
from dhm.data.files.times import find_parts, part_number
from dhm.data.frames import suggestion
from dhm.errors import DataError


def lengthen(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A row for each cell of the columns that run across."""
    across = _across(frame, options)
    kept = [name for name in frame.columns if name not in across]
    for name in {options.wide, options.value} & set(kept):
        raise DataError(f"It already has a column {name!r}. Leave wide= out, or give the new column another name.")
    options.require_cells(len(frame) * len(across) * (len(kept) + 2))
    long = frame[kept].iloc[np.arange(len(frame)).repeat(len(across))].copy()
    long[options.wide] = pd.Series(np.tile(np.array(across, object), len(frame)), long.index, object)
    cells = frame[across].to_numpy().ravel()
    long[options.value] = pd.Series(cells, long.index, cells.dtype)
    return long


def _across(frame: pd.DataFrame, options: Options) -> list[str]:
    names = {key(name): name for name in frame.columns}
    for name in options.wide_columns:
        if key(name) not in names:
            raise DataError(f"There is no column {name!r}. {suggestion(name, list(frame.columns))}")
    if options.wide_columns:
        return list(dict.fromkeys(names[key(name)] for name in options.wide_columns))
    free = [name for name in frame.columns if name not in (*options.wanted, *options.parts)]
    if options.wide in (options.time, *options.parts):
        tests: list[Any] = [
            lambda name: kind_of(name) == "time",
            *(lambda name, part=part: part_number(name, part) for part in ("month", "quarter", "week")),
            lambda name: name.isdecimal(),
        ]
        found = max(([name for name in free if test(name)] for test in tests), key=len)
        if not found:
            raise DataError(f"wide is the time, but no header is one: {', '.join(free[:6])}. Give header=.")
        return found
    parts = find_parts(frame, options).values()
    found = []
    for name in (
        name for name in free if name not in parts and (options.totals == "keep" or not re.fullmatch(TOTAL, name))
    ):
        kinds = list(map(kind_of, frame[name].iloc[:200])) if frame[name].dtype.kind in "Oiuf" else ["time"]
        if kinds.count("number") >= kinds.count("text") + kinds.count("time"):
            found.append(name)
    if not found:
        raise DataError("wide is given, but no column of numbers is left to run across. List them in wide_columns.")
    return found
