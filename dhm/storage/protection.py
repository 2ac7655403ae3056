"""An update that is about to replace a saved fit. There is no way back from it, so grave doubts stop it."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from dhm.data.files.options import HABITS
from dhm.data.files.origin import naming_lines, origin_of
from dhm.data.frames import require_frame
from dhm.data.hazards import KINDS, Hazard, vetted
from dhm.design.history import History
from dhm.errors import DataError, DataWarning, ModelError, held_warnings, warn
from dhm.online.guards import hazards, without_seen
from dhm.results.fit import Fit
from dhm.storage.repeats import already_taken

# A last number with no end of line is taken to have lost digits if its series' recent values are all this much larger.
_CUT_RATIO, _RECENT = 5, 10


@contextmanager
def vetted_rows(rows: pd.DataFrame, strict: bool, settled: Collection[str] = ()) -> Iterator[None]:
    """As `vetted`, with the errors and warnings about these rows naming their file and lines."""
    origin = origin_of(rows)
    with vetted(strict, settled) as held, naming_lines(rows):
        try:
            yield
        finally:
            for message in (each for each in held if isinstance(each, DataWarning) and origin.describes(rows)):
                message.args = (origin.in_lines(str(message)),)


def protected_update(
    fit: Fit, rows: pd.DataFrame, late: str, *, learn: bool, again: bool, allow: str | Collection[str], strict: bool
) -> Fit:
    """`Fit.update` as `dhm.storage.update` describes it. With nothing to take in, the result is `fit` itself."""
    allowed = {allow} if isinstance(allow, str) else allow
    if not isinstance(allowed, Collection) or not all(kind in KINDS for kind in allowed):
        raise ModelError(f'allow is {allow!r}. Give any of "jump", "cut" and "labels".')
    if late not in ("error", "add", "replace", "skip"):
        raise ModelError(f'late is {late!r}. Use "error", "add", "replace" or "skip".')
    history, origin, given = fit._history, origin_of(require_frame(rows, "rows")), rows
    _refuse([Hazard(origin.cut, "cut")] if origin.cut else [], allowed)
    with vetted_rows(rows, strict, KINDS):
        if strict and origin.notes and origin.describes(rows):
            warn(DataWarning(origin.notes[0]))
        if late == "skip" and len(rows):
            rows, late = without_seen(history, rows), "error"
        if not len(rows):
            return fit
        # The update itself reads the rows again, and says whatever there is to say of them.
        with held_warnings():
            if not again and already_taken(history, rows, late):
                remedy = " If they are new replicates with the same values, pass again=True."
                remedy = (
                    remedy if late == "add" and not fit._spec.series else ' To make that no error, pass late="skip".'
                )
                raise DataError(f"The fit has already taken in these rows, so it is unchanged.{remedy}")
            longer = history.extended(rows, late)[0]
            found = [*_cut_value(history, given), *hazards(history, longer)]
        _refuse(found, allowed, origin.name)
        new = fit.update(rows, late, learn=learn)
    # A first file of whole numbers, or of ISO dates, left some habits still to be seen.
    learned = {name: origin[name] for name in HABITS[:2] if name in origin and name not in fit._settings.reading}
    return new._with(reading=fit._settings.reading | learned) if learned else new


def _refuse(found: list[Hazard], allowed: Collection[str], name: str = "") -> None:
    if found := [hazard for hazard in found if hazard.kind not in allowed]:
        kinds = [hazard.kind for hazard in found]
        flag = f'allow="{kinds[0]}"' if len(kinds) == 1 else f"allow={kinds}".replace("'", '"')
        said = f"{name}: " * bool(name) + " ".join(map(str, found))
        raise DataError(f"{said} The fit is unchanged. If the rows are right, pass {flag}.")


def _cut_value(history: History, rows: pd.DataFrame) -> Iterator[Hazard]:
    """A file that stops inside its last number, or just before it, still has all its cells."""
    origin = origin_of(rows)
    if origin.cut or origin.lines is None or not origin.describes(rows) or origin.lines[-1] != origin.unended:
        return
    schema, last = history.schema.read(rows, (history.first, history.last))
    old, value = history.records, last.columns[-1, 0]
    recent = np.abs(old.columns[old.groups[:, 0] == last.groups[-1, 0], 0][-_RECENT:])
    if recent.size and recent.min() >= 10 and value != 0 and not _CUT_RATIO * abs(value) >= recent.min():
        yield Hazard(
            f"Line {origin.unended} has no end, and {'no value' if np.isnan(value) else f'only {value:g}'} for "
            f"{schema.describe(last, last.size - 1)} after {recent[-1]:g}, so the file seems cut short.",
            "cut",
        )
