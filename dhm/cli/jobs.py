"""What the commands share: opening, locking and saving a fit, reading rows, and writing a result."""

import os
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pandas as pd

from dhm.cli.inputs import read_rows
from dhm.cli.streams import tell
from dhm.data.files import write_table
from dhm.data.files.formats.output import is_parquet, parquet_bytes, require_parquet
from dhm.data.files.origin import origin_of
from dhm.data.hazards import vetted
from dhm.errors import DataError
from dhm.results.fit import Fit
from dhm.spec import ModelSpec
from dhm.storage import load, locked
from dhm.storage.folders import require_one_file
from dhm.storage.format.disk import replacing, writable


def say(given: Namespace, text: str) -> None:
    """Report progress."""
    if not given.quiet:
        tell(text)


def opened(given: Namespace) -> Fit:
    """The saved fit that a command names."""
    require_one_file(given.fit, "the command line")
    try:
        return load(given.fit)._with(progress=False if given.quiet else None)
    except DataError as error:
        if given.command in ("forecast", "report") and "not a saved fit" in str(error):
            raise DataError(f"{error} To forecast a file of data, give --response and --time.") from None
        raise


def live_count(fit: Fit) -> int:
    """How many of its series are not retired."""
    history = fit._history
    return len(history.schema.groups[0]) - (int(history.is_retired(history.schema).sum()) if history.retired else 0)


def state_of(fit: Fit) -> str:
    """For the log."""
    history = fit._history
    return f"{live_count(fit):,} series up to {history.schema.calendar.name(history.last)}, by {fit.method}"


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        return (found := os.stat(path)).st_ino, found.st_mtime_ns
    return None


def save(given: Namespace, fit: Fit, path: str, **settings: object) -> None:
    """And note whether the file was replaced, which settles the exit status."""
    before = _identity(path)
    try:
        fit._with(progress=None, **settings).save(path, slim=given.slim)
    finally:
        # An interrupt may come just after the new file has taken the old one's place.
        given.saved = _identity(path) != before
    say(given, f"saved {path}: {state_of(fit)}.")


def read(
    given: Namespace, path: str, model: Any, options: dict[str, Any], settled: Collection[str] = ()
) -> pd.DataFrame:
    """A file's rows, with a word on any that were left out."""
    with vetted(given.strict, settled):
        rows = read_rows(path, model, options)
    for what in origin_of(rows).left_out:
        say(given, f"{path}: left out {what}.")
    return rows


def recall(rows: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given and those that were inferred, less any that hold only for this one file."""
    return {
        name: value for name, value in (options | origin_of(rows)).items() if name not in ("last_line", "first_year")
    }


def check_output(given: Namespace, *inputs: str | None) -> None:
    """Before any long work."""
    if is_parquet(given.output) and given.command not in ("fit", "update", "retire"):
        require_parquet()
    if given.output is not None and writable(given.output).exists():
        for path in filter(None, (*inputs, getattr(given, "read", None), *given.also_read)):
            if os.path.exists(path) and os.path.samefile(path, given.output):
                raise DataError(f"The output would overwrite {path}, which is an input. Give -o another name.")


def emit(given: Namespace, text: str) -> None:
    """As UTF-8 with line feeds, whatever the locale."""
    data = memoryview(text.encode(errors="backslashreplace"))
    if given.output is not None:
        with replacing(given.output) as file:
            file.write(data)
    elif not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
    else:
        while data:  # an unbuffered stream may take only a part
            data = data[sys.stdout.buffer.write(data) :]


def emit_table(given: Namespace, frame: pd.DataFrame) -> None:
    """As Parquet if the output's suffix says so, and otherwise as CSV."""
    if is_parquet(given.output):
        with replacing(given.output) as file:
            file.write(parquet_bytes(frame))
    else:
        emit(given, write_table(frame))


@contextmanager
def turn(given: Namespace, path: str, wait: float | None = None) -> Iterator[None]:
    """Hold a fit's lock, and say so if that means waiting."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path, 0))
        except TimeoutError:
            say(given, f"waiting for another job to finish with {path}.")
            stack.enter_context(locked(path, wait))
        yield


def summed_by(spec: ModelSpec, by: list[str]) -> list[str]:
    """The columns of a --by that a file must have. Several responses make a column "response" of their own."""
    return [name for name in by if name != spec.time and not (name == "response" and len(spec.responses) > 1)]
