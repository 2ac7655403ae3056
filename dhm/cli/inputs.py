"""What the commands read: a model's TOML, and tables with the options that flags, the TOML and the fit give."""

import json
import os
import re
import sys
import tomllib
from argparse import Namespace
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from dhm.cli.arguments import FITTING, READING
from dhm.columns import events
from dhm.data.files import read_table
from dhm.data.frames import suggestion
from dhm.errors import DataError, ModelError
from dhm.model import Model
from dhm.models.ensembles import EnsembleModel
from dhm.results.fit import Fit
from dhm.storage import build_model

MOST_TOML_BYTES = 20_000_000
# The parser's time and memory grow with the square of the number of parts in a key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_TABLES = {"fit": FITTING, "read": ("dayfirst", *READING)}


class Job(NamedTuple):
    """A model's TOML, with the flags laid over it."""

    model: Model | EnsembleModel
    fitting: dict[str, Any]
    reading: dict[str, Any]


def _toml(path: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(MOST_TOML_BYTES + 1)
    try:
        if len(data) > MOST_TOML_BYTES:
            raise ValueError("it is far too long")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if deep := _DEEP_KEY.search(text):
            line = text.count("\n", 0, deep.start()) + 1
            raise ValueError(f"line {line} has a key of more than 32 dotted parts")
        found = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is not UTF-8 text" if isinstance(error, UnicodeError) else error
        raise ModelError(f"{path} is not valid TOML: {cause}. See dhm fit --help for an example.") from None
    for name, known in _TABLES.items():
        if not isinstance(table := found.setdefault(name, {}), dict):
            raise ModelError(f"{path}: {name} must be a table, written as [{name}].")
        for key in (key for key in table if key not in known):
            raise ModelError(f"{path}: [{name}] has no key {key!r}. {suggestion(key, list(known))}")
    for key in found.keys() - _TABLES.keys():
        if key in (*FITTING, *_TABLES["read"]):
            raise ModelError(f"{path}: {key} belongs in the table [{'fit' if key in FITTING else 'read'}].")
        if (hint := suggestion(key, list(_TABLES))).startswith("Did") and isinstance(found[key], dict):
            raise ModelError(f"{path}: There is no table [{key}]. {hint}")
    return found


def read_events(path: str, dayfirst: bool | None) -> list[list[str]]:
    """Pairs of a date and a name, from a file with a column of each, or with only dates."""
    table = read_table(path, dayfirst=dayfirst)
    try:
        return [[str(day), name] for day, name in events(table).days(1, 9999)]
    except ModelError:
        raise DataError(
            f"{path}: Events need one column of dates and at most one of names, with no gaps. It has "
            f"{list(table.columns)}. If its dates could be read two ways, give --dayfirst or --monthfirst."
        ) from None


def _with_events(part: Any, given: Namespace, dayfirst: bool | None) -> Any:
    """With the `file` of any events read, from beside the TOML. The fit then holds the days, and needs no file."""
    if isinstance(part, list):
        return [_with_events(each, given, dayfirst) for each in part]
    if not isinstance(part, dict):
        return part
    if part.get("kind") != "events" or "file" not in part:
        return {key: _with_events(each, given, dayfirst) for key, each in part.items()}
    if "frame" in part or not isinstance(part["file"], str):
        raise ModelError('events takes either a file, such as file = "events.csv", or a frame of [date, name] pairs.')
    given.also_read.append(path := os.path.join(os.path.dirname(given.model), part["file"]))
    return {key: each for key, each in part.items() if key != "file"} | {"frame": read_events(path, dayfirst)}


def read_job(given: Namespace, path: str | None = None) -> Job:
    """For `fit` and `backtest`: of the command's own model, or of another."""
    given = given if path is None else Namespace(**vars(given) | {"model": path})
    found = _toml(given.model)
    fitting, reading = found.pop("fit"), found.pop("read")
    try:
        model = build_model(_with_events(found, given, reading_options(given, reading).get("dayfirst")))
    except ModelError as error:
        raise ModelError(f"{given.model}: {error}") from None
    fitting |= {name: getattr(given, name) for name in FITTING if getattr(given, name) is not None}
    return Job(model, fitting | {"progress": False if given.quiet else None}, reading_options(given, reading))


def _codes(text: str) -> list[str | float]:
    """As typed, and as the number that it may be, so that -99 also finds -99.0."""
    with suppress(ValueError):
        return [text, float(text)]
    with suppress(ValueError):
        if text.startswith("[") and text.endswith("]"):  # a list, as Python and TOML spell it
            return [text, *map(float, text[1:-1].split(","))]
    return [text]


def _missing(flags: list[str]) -> Any:
    parts = [flag.rpartition("=") for flag in flags]
    if len({bool(column) for column, _, _ in parts}) > 1:
        raise DataError("Give every --missing a column, as in --missing sales=-99, or give none of them one.")
    codes: dict[str, list[str | float]] = {}
    for column, _, code in parts:
        codes.setdefault(column, []).extend(_codes(code))
    return codes.get("", codes)


def _totals(flags: list[str]) -> Any:
    return flags[0] if flags in (["keep"], ["drop"]) else flags


def reading_options(given: Namespace, earlier: dict[str, Any]) -> dict[str, Any]:
    """The flags, over any --read file, over some earlier options."""
    flags = {name: getattr(given, name) for name in _TABLES["read"] if getattr(given, name) is not None}
    readers: dict[str, Any] = {"missing": _missing, "rename": dict, "read_as": dict, "totals": _totals}
    flags |= {name: read(flags[name]) for name, read in readers.items() if name in flags}
    options = earlier | (_toml(given.read)["read"] if given.read else {}) | flags
    # They are saved with the fit, as strict JSON.
    return dict(json.loads(json.dumps(options, default=str), parse_constant=str))


def read_rows(path: str, model: Model | EnsembleModel | Fit, options: dict[str, Any]) -> pd.DataFrame:
    """A file, or standard input."""
    return read_table(sys.stdin.buffer if path == "-" else path, model=model, **options)
