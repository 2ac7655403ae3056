"""The steps from a file to a frame: cells, table, names, layout, time and values."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dhm.data.files import binary, sources
from dhm.data.files.layout import find_table
from dhm.data.files.options import Options, key
from dhm.data.files.text import read_text
from dhm.data.files.times import combine, find_parts, guess_time, read_time
from dhm.data.files.values import note_respellings, read_labels, read_values
from dhm.data.files.wide import lengthen, without_future
from dhm.data.frames import Field, suggestion
from dhm.errors import DataError


def read_frame(source: Any, options: Options) -> pd.DataFrame:
    """The typed table. Until the last step its index is the file's lines, so that errors name them."""
    frame, separator = _cells(sources.read_bytes(source, options), options)
    frame = _named(frame, options)
    if options.wide:
        frame = lengthen(frame, options)
    _require(frame, options.parts)
    time = options.time
    if parts := find_parts(frame, options):
        time = time or "time"
        joined = combine(frame, parts, options)
        frame = frame.drop(
            columns=[name for name in frame if name == time or name in set(parts.values()) - set(options.wanted)]
        )
        frame.insert(0, time, joined)
    _require(frame, [name for name in options.wanted if name not in options.optional])
    if isinstance(options.missing, Mapping):
        _require(frame, [str(name) for name in options.missing if key(str(name)) not in map(key, frame.columns)])
    names = [name for name in options.wanted if name in frame] if options.columns else list(frame.columns)
    typed = {}
    for name in names:
        field = Field(frame, name)
        if name == time:
            typed[name] = read_time(field, options)
        elif name in options.labels:
            typed[name] = read_labels(field, options.codes(name))
            note_respellings(Field(typed[name].to_frame(name), name), options)
        elif name not in options.wanted and (times := guess_time(field, options)) is not None:
            typed[name] = times
    typed |= read_values(frame, [name for name in names if name not in typed], separator, options)
    frame = pd.DataFrame({name: typed[name].reset_index(drop=True) for name in names})
    return without_future(frame, options).reset_index(drop=True) if options.wide else frame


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
        return find_table(binary.read_workbook(data, options), options), None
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
