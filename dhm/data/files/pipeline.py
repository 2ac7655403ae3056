"""The steps from a file to a frame: cells, table, names, layout, time, values, and the rows that are no data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.bounds import at_their_values, with_bounds
from dhm.data.files.formats import binary, sources
from dhm.data.files.formats.text import read_text
from dhm.data.files.layout import find_table
from dhm.data.files.options import Options, key
from dhm.data.files.periods import of_frequency
from dhm.data.files.summaries import without_future, without_hidden_totals, without_series_totals, without_time_totals
from dhm.data.files.sums import summed
from dhm.data.files.times import combine, find_parts, guess_time, read_time
from dhm.data.files.values import note_respellings, read_labels, read_values, with_blank_labels
from dhm.data.files.wide import lengthen
from dhm.data.frames import Field, suggestion
from dhm.errors import DataError


def read_frame(source: Any, options: Options) -> pd.DataFrame:
    """The typed table. Unless it is summed, its index is the file's lines, so that errors name them."""
    if in_memory := isinstance(source, pd.DataFrame):
        if source.empty:
            raise DataError("It has no rows of data.")
        frame, separator = binary.cells_of_frame(source), None
        frame.index = frame.index if any(source.index.names) else source.index
    else:
        frame, separator = _cells(sources.read_bytes(source, options), options)
    frame = _named(frame, options)
    _require(frame, [name for name in options.parts if name != options.wide])
    frame = without_time_totals(_filled_down(frame, options), options)
    if options.wide:
        frame = lengthen(frame, options)
    frame, time = _with_time(with_bounds(frame, options), options)
    _require(frame, [name for name in options.wanted if name not in options.optional])
    if isinstance(options.missing, Mapping) and options.missing != options.habit("missing"):
        _require(frame, [str(name) for name in options.missing if key(str(name)) not in map(key, frame.columns)])
    if options.frequency and time in frame:
        frame = of_frequency(frame, str(time), options.frequency)
    cells, frame = frame, at_their_values(_typed(frame, time, separator, in_memory, options), options)
    if time is None and options.sum_by is not None:
        raise DataError("sum_by is given, but not the column of times. Give time= or model=.")
    if time is None or time not in frame or options.is_future and options.sum_by is None:
        return with_blank_labels(frame, options)
    frame = with_blank_labels(without_hidden_totals(frame, cells, time, options), options)
    frame = without_future(frame, time, options)
    frame = frame if options.sum_by is None else summed(frame, time, options)
    return without_series_totals(frame, time, options)


def _filled_down(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With each blank of some columns taking the value above it."""
    names = {key(name): name for name in frame.columns}
    if list(options.fill_down) != options.habit("fill_down"):
        _require(frame, [name for name in options.fill_down if key(name) not in names])
    for name in (names[key(name)] for name in options.fill_down if key(name) in names):
        filled = (frame[name].notna() & (frame[name] != "")).to_numpy()
        above = np.maximum.accumulate(np.arange(len(frame)) * filled)
        frame = frame.assign(**{name: frame[name].iloc[above].set_axis(frame.index)})
    return frame


def _with_time(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, str | None]:
    """With the time in one column, and its name."""
    if not (parts := find_parts(frame, options)):
        return frame, options.time
    time, joined = options.time or "time", combine(frame, parts, options)
    spent = [name for name in frame if name == time or name in set(parts.values()) - set(options.wanted)]
    frame = frame.drop(columns=spent)
    frame.insert(0, time, joined)
    return frame, time


def _typed(
    frame: pd.DataFrame, time: str | None, separator: str | None, in_memory: bool, options: Options
) -> pd.DataFrame:
    """The columns to return, as times, labels and numbers."""
    names = [name for name in options.wanted if name in frame] if options.columns else list(frame.columns)
    typed, history = {}, options.purpose.history
    for name in names:
        field = Field(frame, name)
        if name == time:
            typed[name] = read_time(field, options)
        elif name in options.labels and in_memory and pd.api.types.infer_dtype(field.values) == "integer":
            typed[name] = field.values.infer_objects()
        elif name in options.labels:
            typed[name] = read_labels(field, options.codes(name))
            note_respellings(Field(typed[name].to_frame(name), name), options)
        elif name not in options.wanted and (times := guess_time(field, options)) is not None:
            typed[name] = times
    typed |= read_values(frame, [name for name in names if name not in typed], separator, options)
    for name, labels in history.schema.labels.items() if history is not None else ():
        # A file's numbers are floats, and one new label would turn all the whole ones of a fit made in Python.
        numeric = name in typed and labels.index.dtype.kind in "iu" and typed[name].dtype.kind == "f"
        if numeric and (typed[name] % 1 == 0).all():
            typed[name] = typed[name].astype("int64")
    return pd.DataFrame({name: typed[name].reset_index(drop=True) for name in names}).set_axis(frame.index)


def _cells(data: bytes, options: Options) -> tuple[pd.DataFrame, str | None]:
    """The table of any kind of file, and its separator if it is text."""
    members = sources.unzip(data, options) if data.startswith(sources.ZIP) else None
    if members is not None and len(members) == 1:
        data, members = members.popitem()[1], None
    if members is not None:
        if "xl/workbook.xml" not in members:
            raise DataError("It is a zip file, but neither an .xlsx workbook nor one table. Save it as .xlsx or CSV.")
        binary.measure_workbook(members, options)
    if members is not None or data.startswith(sources.OLD_EXCEL):
        return find_table(binary.read_workbook(data, members or {}, options), options), None
    if options.sheet is not None:
        raise DataError(f"sheet is {options.sheet!r}, but it is not a workbook. Leave sheet out.")
    if data.startswith(sources.PARQUET) and (data.endswith(sources.PARQUET) or data[4:5] == b"\x15"):
        if (frame := binary.read_parquet(data, options)).empty:
            raise DataError("It has no rows of data.")
        return frame, None
    sheet = read_text(sources.decode(data, options), options)
    return find_table(sheet, options), sheet.separator


def _named(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Every column under a name of its own, in the caller's spelling."""
    names = [" ".join(name.split()) for name in frame.columns]
    if len(options.names) > len(names):
        raise DataError(f"names has {len(options.names)} names, but the table has {len(names)} columns.")
    names[: len(options.names)] = options.names
    names = [name or f"column{j}" for j, name in enumerate(names, 1)]
    renamed = {key(old): new for old, new in options.rename.items()}
    for old in options.rename:
        if not {key(old), key(options.rename[old])} & set(map(key, names)):
            raise DataError(f"There is no column {old!r} to rename. {suggestion(old, names)}")
    names = [renamed.get(key(name), name) for name in names]
    keys, wanted = [key(name) for name in names], [*options.wanted, *options.parts]
    for name in dict.fromkeys(wanted):
        # An exact match wins, since T and t may both be columns.
        found = [j for j, own in enumerate(names) if own == name]
        found = found or [j for j, own in enumerate(keys) if own == key(name) and names[j] not in wanted]
        if len(found) > 1:
            raise DataError(f"There are {len(found)} columns named {name!r}. Keep one, or name them all with names=.")
        for j in found:
            names[j] = name
    taken: set[str] = set()
    for j, name in enumerate(names):
        if name in taken and options.wide:
            raise DataError(f"There are two columns named {name!r}. Keep one, or name them all with names=.")
        while names[j] in taken:
            names[j] += f".{j + 1}"
        taken.add(names[j])
    return frame.set_axis(names, axis=1)


def _require(frame: pd.DataFrame, names: list[str]) -> None:
    for name in (name for name in names if name not in frame):
        headless = all(own.startswith("column") for own in frame.columns)
        remedy = "It seems to have no header: give names=." if headless else "If it has another name, give rename=."
        raise DataError(f"There is no column {name!r}. {suggestion(name, list(frame.columns))} {remedy}")
