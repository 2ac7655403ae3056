"""Checks of an update's rows against the history: a jump in time, and new labels that look like known ones.

An ordinary update pays for the distinct periods of its own rows. Labels are compared only when some are new.
"""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from dhm.data.files.origin import naming_lines
from dhm.data.frames import Field, require_frame
from dhm.data.hazards import Hazard
from dhm.data.records import Records
from dhm.design.history import History
from dhm.errors import DataWarning, warn

# A slip of one letter is looked for in words this long, and among this many pairs of labels.
_WORD, _PAIRS = 5, 200_000
_SHOWN = 10


def hazards(old: History, new: History) -> list[Hazard]:
    """What is suspect in the rows that made `new` of `old`."""
    rows = new.batches.newest
    return [*_jump(old, rows), *_lookalikes(old, new, rows)]


def guarded(history: History, rows: pd.DataFrame, late: str) -> tuple[History, Records | None] | None:
    """`History.extended`, with `late="skip"` too and a warning for each hazard. None if no row is left to take in."""
    with naming_lines(require_frame(rows, "rows")):
        history = history.aligned(rows)
        if late == "skip" and len(rows):
            rows, late = without_seen(history, rows), "error"
        if not len(rows):
            return None
        longer, new = history.extended(rows, late)
    for hazard in hazards(history, longer):
        warn(hazard)
    return longer, new


def _jump(old: History, rows: Records) -> Iterator[Hazard]:
    """A run of empty periods that is longer than the whole history, or that a mistyped year would leave."""
    times = np.union1d(pd.unique(rows.period), [old.first, old.last])
    gaps = (np.diff(times) - 1) * ((times[1:] > old.last) | (times[:-1] < old.first))
    if gaps.max(initial=0) <= 5:
        return
    k, calendar = int(gaps.argmax()), old.schema.calendar
    gap, days, forward = int(gaps[k]), calendar.days, times[k] >= old.last
    pause = 10 if days is None else 5 if days > 300 else 12 if days >= 7 else 31 / days  # such as a holiday
    # Among months, a year's gap is suspect only if other rows of the batch follow on.
    yearlong = days is not None and gap * days > 300 and (gap > 40 or (gap > 9 and times[k] > old.last))
    if gap <= max(old.periods, pause) and not yearlong:
        return
    if old.dropped is None and gap <= 1.5 * np.diff(np.unique(old.records.period)).max(initial=0):
        return
    far, near = (times[k + 1], times[k]) if forward else (times[k], times[k + 1])
    where = old.schema.spec.time, calendar.name(far), "after" if forward else "before", calendar.name(near)
    yield Hazard(
        "Column {!r} jumps to {}, {} {}".format(*where)
        + f", leaving {gap:,} empty periods beside a history of {old.periods:,}. Correct the time if it is mistyped.",
        "jump",
    )


def _lookalikes(old: History, new: History, rows: Records) -> Iterator[Hazard]:
    found = []
    for name, labels in new.schema.labels.items():
        count = len(old.schema.labels[name])
        if 0 < count < len(labels) and labels.index.dtype.kind == "O":
            texts = [str(label) for label in labels.index.tolist()]
            pairs = _alike(texts, count, _gone(new, name, count, rows))
            found += [f"{name} {texts[i]!r} is new, but looks like the known {texts[j]!r}" for i, j in pairs]
    if found:
        more = f"; and {len(found) - _SHOWN:,} more" * (len(found) > _SHOWN)
        yield Hazard(
            f"The {'; '.join(found[:_SHOWN])}{more}. A new label starts a new series, so correct any slip.", "labels"
        )


def _gone(new: History, name: str, count: int, rows: Records) -> list[int]:
    """The known labels of a column that are absent from some period in which a new one appears."""
    j, columns = next((j, columns) for j, columns in enumerate(new.schema.spec.groupings) if name in columns)
    codes = new.schema.groups[j].members[rows.groups[:, j], list(columns).index(name)]
    periods = np.unique(rows.period[codes >= count])
    among = np.isin(rows.period, periods) & (codes < count)
    cells = pd.unique(codes[among].astype(np.int64) * periods.size + periods.searchsorted(rows.period[among]))
    return np.flatnonzero(np.bincount(cells // max(periods.size, 1), minlength=count) < periods.size).tolist()


def _plain(labels: list[str]) -> list[str]:
    """Labels without case, accents, spacing, punctuation or leading zeros. All go at once, which is much quicker."""
    text = "\0".join(label.replace("\0", "") for label in labels)
    if not text.isascii():
        text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"\.0+(?=\0|$)", "", text.casefold().replace("&", "and"))
    # A mark between digits, or a sign at either end, tells labels apart: 1-11 from 11-1, and A- from A.
    text = re.sub(r"[-\s_.,'’\"*/()](?<=\d.)[-\s_.,/]*(?=\d)", "|", text)
    text = re.sub(r"[\s_.,'’\"*/()†]|-(?<=[^\0]-)(?=[^\0])", "", text)
    return re.sub(r"0(?<!\d0)0*(?=\d)", "", text).split("\0")


def _repaired(label: str) -> str:
    """As it was before UTF-8 was read as a Windows code page, if it was."""
    with suppress(UnicodeError):
        return label.encode("cp1252").decode()
    return label


def _alike(labels: list[str], count: int, gone: list[int]) -> Iterator[tuple[int, int]]:
    """Each new label that looks like one of the first `count`, and that one."""
    plain = _plain([*labels[:count], *map(_repaired, labels[count:])])
    known = dict(zip(plain[:count], range(count), strict=True))
    # Where many known labels differ only in case, say, such a difference is meant.
    exact, budget = len(known) < 0.9 * count and count - len(known) > 1, _PAIRS
    for i in range(count, len(labels)):
        if plain[i] in known and not exact:
            yield i, known[plain[i]]
        elif (budget := budget - len(gone)) >= 0:
            # A slip takes the place of the label that was meant. One of a family, as storeC is, has several neighbours.
            near = [j for j in gone if _is_slip(plain[i], plain[j], labels[j])]
            if (
                len(near) == 1
                and sum(_is_slip(plain[i], plain[j], labels[j]) for j in range(min(count, 2000)) if j != near[0]) == 0
            ):
                yield i, near[0]


def _is_slip(new: str, known: str, label: str) -> bool:
    """Whether one is the other cut short, or with one letter of a long word added, lost, changed or moved."""
    if abs(len(new) - len(known)) > 1 and not known.startswith(new):
        return False
    same = next((k for k, (a, b) in enumerate(zip(new, known, strict=False)) if a != b), min(len(new), len(known)))
    a, b = new[same:], known[same:]
    if not a and len(b) > 1:
        return same > 2 and b[0].isalpha() and not any(word.casefold() == new for word in re.findall(r"\w+", label))
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    changed = (
        a[:2] if swapped else a[:1] + b[:1] if a[1:] == b[1:] else a[:1] if a[1:] == b else b[:1] if a == b[1:] else ""
    )
    if not changed.isalpha():
        return False
    # The letter must be in a word, and not be a code of its own as in "Line B", "lineB" or "SKU-AB".
    position = 0
    for word in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", unicodedata.normalize("NFC", label)):
        position = known.find(own := _plain([word])[0], position)
        if position <= same < position + len(own) + (not b and not a[1:]):
            return len(own) >= _WORD and (bool(b) and (len(b) > 1 or not a) or new[-1] == new[-2])
        position += len(own)
    return False


def without_seen(history: History, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows for periods after the history's last, for `late="skip"`. It warns of others that the fit lacks."""
    schema, span = history.schema, (history.first, history.last)
    time = Field(rows, schema.spec.time)
    seen = schema.calendar.including(time).periods(time, span, False) <= history.last
    if seen.any():
        schema, skipped = schema.read(rows[seen], span, onward=False)
        # A slim fit can speak only of the rows that it has kept.
        since = history.first if history.dropped is None else history.dropped.before
        old = history.records.take(history.records.period >= skipped.period.min())
        had, given = (
            pd.MultiIndex.from_arrays([each.cells(), *np.nan_to_num(each.columns, nan=np.inf).T])
            for each in (old, skipped)
        )
        if (lost := ~given.isin(had) & skipped.present & (skipped.period >= since)).any():
            count, where = int(lost.sum()), schema.describe(skipped, int(lost.argmax()))
            warn(
                DataWarning(
                    f"Row {rows.index[seen][lost.argmax()]} is for {where}, and is skipped though the fit has another "
                    f"value there, or none{f' (as for {count - 1:,} more)' * (count > 1)}. To take it in, pass "
                    'late="replace" to a fit that has its history.'
                )
            )
    return rows[~seen]
