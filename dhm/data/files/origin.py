"""Where a frame came from. It travels in the frame's `attrs`, so that a fit can recall it and errors can name lines."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from dhm.data.totals import warn_of_totals
from dhm.errors import DataError

Result = TypeVar("Result")

_KEY = "dhm"
_ROWS = re.compile(r"(?P<word>\(row|\bRows?) (?P<first>\d+)(?: and (?P<second>\d+)(?= are))?")
_ADVICE = {
    "every row needs a label": " If it is written only on the first of its rows, name its column in fill_down=.",
    "has already reached": ' To leave such rows out, pass late="skip".',
    " are both ": ' If the rows are transactions, add them up with sum_by="D" or the like.',
}


class Origin(dict[str, Any]):
    """The options that a fit should recall, and what else is known of the file.

    pandas copies `attrs` at every step and writes them to Parquet as JSON, so this is a dict that is never copied.
    """

    name = ""
    index: pd.Index | None = None  # the frame's, as it was returned
    lines: Any = None  # each row's line in the file, or None if no row has one of its own
    notes: tuple[str, ...] = ()  # what was warned of
    left_out: tuple[str, ...] = ()
    totalled = False  # whether its series were searched for totals
    cut: str | None = None  # why the file seems cut off
    unended: int | None = None  # the last line, if the file stops in it

    def __deepcopy__(self, _: object) -> "Origin":
        return self

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)

    def mark(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, now with this origin."""
        frame.attrs[_KEY], self.index = self, frame.index
        return frame

    def describes(self, frame: pd.DataFrame) -> bool:
        """Whether the frame still has the rows that were read, in their order."""
        return self.index is not None and frame.index.is_(self.index)

    def in_lines(self, message: str) -> str:
        """A message about rows of the frame, as one about lines of the file."""
        if (
            self.lines is None
            or message.startswith(f"{self.name}: ")
            or not (_ROWS.search(message) or message.startswith("column "))
        ):
            return message

        def line(found: re.Match[str]) -> str:
            rows = [int(row) for row in found.group("first", "second") if row]
            if max(rows) >= len(self.lines):
                return found[0]
            word = found["word"].replace("row", "line").replace("Row", "Line")
            return f"{word} {' and '.join(str(self.lines[row]) for row in rows)}"

        advice = "".join(text for sign, text in _ADVICE.items() if sign in message)
        return f"{self.name}: {_ROWS.sub(line, message)}{advice}"


def origin_of(frame: object) -> Origin:
    """That of a frame from `read_table`, and an empty one for anything else."""
    found = frame.attrs.get(_KEY) if isinstance(frame, pd.DataFrame) else None
    return found if isinstance(found, Origin) else Origin()


@contextmanager
def naming_lines(frame: Any) -> Iterator[None]:
    """Make a `DataError` about rows of a frame that was read from a file name the file and its lines."""
    try:
        yield
    except DataError as error:
        if (origin := origin_of(frame)).describes(frame):
            error.args = (origin.in_lines(str(error)),)
        raise


def fit_as_read(fit: Callable[[Any, Any], Result], data: Any, settings: Any) -> Result:
    """`fit(data, settings)`, which then recalls how the data were read, and names their lines. It warns of totals."""
    origin = origin_of(data)
    with naming_lines(data):
        found: Any = fit(data, replace(settings, reading=dict(origin)))
    if origin.get("totals") != "keep" and not (origin.totalled and origin.describes(data)):
        warn_of_totals(found._history.schema, found._history.records)
    return found  # type: ignore[no-any-return]
