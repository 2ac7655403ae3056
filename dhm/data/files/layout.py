"""Finding the table in a sheet: below its titles, header and units, and above its totals and notes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import Sheet, as_text, is_value, kind_of
from dhm.data.files.options import Options, key
from dhm.data.time.spellings import month_number
from dhm.data.totals import says_total
from dhm.errors import DataError
from dhm.runtime.jit import Array, Index

TOTAL = r"(?i)(grand |sub-?)?totals?:?|sum:?|summe|gesamt|totale|totaal|average|mean"
_UNIT = (
    r"(?i)[(\[].*[)\]]|.*[%°$€£µ²³].*|\w{1,4}/\w{1,4}|[-–—]+|deg ?[cfk]|[kmc]?[gml]|[kmg]wh?|hpa|pp[mb]|eur|usd|gbp|chf"
    r"|units?|pcs|days|hours|utc|yyyy\W?mm.*|dd\W.*|thousands|millions|'?000s?"
)
_HEADING = r"(?i)#|\*|(source|(foot)?note|legend|key)s?\b"
_MARK = r"[(\[]?\d\d?[)\].]?"
_TOP = 200
_VALUES = ("number", "time")


def find_table(sheet: Sheet, options: Options) -> pd.DataFrame:
    """The cells under their headers, indexed by their lines in the file. An unnamed column has an empty name."""
    rows, lines = sheet.rows, sheet.lines
    if not rows:
        raise DataError("It is empty. Save the table again.")
    width = max(map(len, rows))
    options.require_cells(len(rows) * width, width)
    kinds = np.array([[*map(kind_of, row[:100]), *["blank"] * (min(width, 100) - len(row))] for row in rows[:_TOP]])
    used, valued = _profile(kinds)
    start = _first_data(kinds, valued)
    if options.header is None:
        at = _find_header(rows, kinds, used, start, options)
    elif options.header and options.header not in lines:
        raise DataError(f"header is {options.header:d}, but that line is empty. Give the line with the names, from 1.")
    else:
        at = lines.index(options.header) if options.header else None
    header = [] if at is None else rows[at]
    first = start if at is None else at + 1
    # Units have no numbers. Any other odd row stays, to be reported.
    while first < min(start, len(kinds)) and not np.isin(kinds[first], _VALUES).any():
        if first > (at or 0) + 2 or not (kinds[first][valued] != "blank").any():
            break
        first += 1
    own = [*options.names, *(_renamed(as_text(cell), options) for cell in header[len(options.names) :])]
    clock = next((j for j, name in enumerate(own) if options.time and key(name) == key(options.time)), None)
    first = first if clock is None else _below_details(rows, first, clock)
    last = _above_cut(sheet, first, own, options)
    last = _above_notes(sheet, first, last, valued, clock) if used.sum() > 1 else last
    while last > first and used.sum() > 1 and _is_footer(rows[last - 1], valued, last - first, options):
        last -= 1
    kept = [i for i in range(first, last) if rows[i] != header and not _is_comment(rows[i], width)]
    if not kept:
        raise DataError("It has a header but no rows of data.")
    if sheet.separator:
        _check_lengths(sheet, kept, len(header) or len(rows[kept[0]]), options)
    _note_formulas(sheet, {lines[i] for i in kept}, own, options)
    cells = np.array([rows[i] + [""] * (width - len(rows[i])) for i in kept], object)
    names = [as_text(cell).strip() for cell in header] + [""] * (width - len(header))
    filled = np.flatnonzero((cells != "").any(axis=0) | [bool(name) for name in names])
    if at is None:
        # Names go by position, so an empty column between others must keep its place.
        filled = np.arange(filled[0], filled[-1] + 1)
    return pd.DataFrame(cells[:, filled], [lines[i] for i in kept], [names[j] for j in filled], object)


def _profile(kinds: Array) -> tuple[Index, Index]:
    """Which columns the data use, and which of them hold numbers or times."""
    values = np.isin(kinds, _VALUES)
    body = np.flatnonzero(values.any(axis=1))
    body = body[(len(body) - 1) // 2 :] if body.size else np.arange(len(kinds))
    fill = (kinds[body] != "blank").sum(axis=1)
    body = body[2 * fill > fill.max()]
    counts = values[body].sum(axis=0)
    return (kinds[body] != "blank").any(axis=0), (counts > 0) & (counts >= (kinds[body] == "text").sum(axis=0))


def _first_data(kinds: Array, valued: Index) -> int:
    """The first row that looks like data, with no row of names soon after it."""
    if not valued.any():
        return len(kinds)
    own = kinds[:, valued]
    values, words = np.isin(own, _VALUES).sum(axis=1), (own == "text").sum(axis=1)
    # Numbered years or stores across follow a name, where data would have a value or a date of their own.
    dated = (own == "time")[:, (own == "time").sum(axis=0) > 1].any(axis=1)
    data = (values > 0) & (values >= words) & ((own[:, 0] != "text") | dated)
    fill = (kinds != "blank").sum(axis=1)
    names = (words == own.shape[1]) & (fill >= (np.median(fill[data]) if data.any() else 0))
    for i in np.flatnonzero(data):
        later = i + np.flatnonzero(names[i : i + 6])
        if names[:i].any() or not later.size or not data[later[0] :].any():
            return int(i)
    return len(kinds)


def _find_header(rows: list[list[object]], kinds: Array, used: Index, start: int, options: Options) -> int | None:
    """Of the rows above the data, the one with most wanted names, and then with most names."""
    wanted = {key(name) for name in (*options.wanted, *options.parts, *options.rename, *options.wide_columns)}
    scores: dict[int, tuple[int, ...]] = {}
    for i, row in enumerate(rows[: min(start + 1, len(kinds))]):
        names = [key(as_text(cell)) for cell in row]
        hits = len(wanted & set(names))
        fill = sum(bool(name) for name, use in zip(names, used, strict=False) if use)
        if (hits or i < start) and (2 * fill > used.sum() or (fill and not names[used.argmax()]) or hits > 1):
            units = 2 * sum(bool(re.fullmatch(_UNIT, name)) for name in names) >= sum(map(bool, names))
            worded = bool(options.wide) or not np.isin(kinds[i], _VALUES).any()
            above = i < start or hits > 1 or not scores
            # Of equal rows the last is the header, below its titles. But units follow it, as do data that are all text.
            place = -i if units or start == len(kinds) else i
            scores[i] = (above, hits, worded and 2 * fill > used.sum(), fill, not units, place)
    if not scores:
        # A wide table's headers may be years or numbered stores.
        return start if options.wide and not options.names and start < len(kinds) else None
    return max(scores, key=scores.__getitem__)


def _renamed(name: str, options: Options) -> str:
    return next((new for old, new in options.rename.items() if key(old) == key(name)), name)


def _at(row: list[Any], j: int) -> Any:
    return row[j] if j < len(row) else ""


def _below_details(rows: list[list[Any]], first: int, clock: int) -> int:
    """The first row with a time, if those before it describe the columns or total them."""
    top = range(first, min(first + _TOP, len(rows)))
    start = next((i for i in top if re.search(r"\d", as_text(_at(rows[i], clock)))), first)
    if start == first or not is_value(_at(rows[start], clock)):
        return first
    numeric = [j for j, cell in enumerate(rows[start]) if j != clock and kind_of(cell) == "number"]
    above = rows[first:start]
    # A row of numbers that only lacks its time is data, and is reported.
    worded = any(kind_of(_at(row, j)) in ("text", "time") for row in above for j in numeric)
    if worded and all(_at(row, clock) != "" or not any(map(is_value, row)) for row in above):
        return start
    return start if all(_at(row, clock) == "" and says_total(row).any() for row in above) else first


def _above_cut(sheet: Sheet, first: int, names: list[str], options: Options) -> int:
    """The end of the rows, less one that the file stops in the middle of."""
    rows, last = sheet.rows, len(sheet.rows)
    if not sheet.unended or last <= first:
        return last
    row, before, line = rows[-1], rows[max(first, last - _TOP) : -1], sheet.lines[-1]
    width = len(names) or max(map(len, before), default=0)
    if options.wide or (names and key(names[-1]) in map(key, options.numbers[:1])):
        options.found.unended = line
    if len(row) >= width or any(len(each) < width for each in before[-3:]):
        return last
    if not any(map(is_value, row)):
        # A note is short too. But the start of a row looks like the start of another, or of a label that is known.
        schema, shape = getattr(options.purpose.history, "schema", None), re.compile(r"\d")
        known = (
            [labels.index for name, labels in schema.labels.items() if key(name) == key(names[0])]
            if schema and names
            else []
        )
        starts = {
            shape.sub("0", as_text(cell)) for cell in (*(each[0] for each in before), *(known[0] if known else ()))
        }
        if not any(each.startswith(shape.sub("0", row[0])) for each in starts):
            return last
    elif before and kind_of(row[0]) != kind_of(before[-1][0]) and len(row) > 1 or says_total(row[:1]).any():
        return last
    lost = {key(name) for name in names[len(row) :]}
    dropped = bool(options.wide or lost & set(map(key, options.wanted))) or not any(map(is_value, row))
    options.found.cut = (
        f"Line {line} has only {len(row)} of {width} cells and no end, so the file seems cut short."
        + " The line is left out." * (dropped and bool(before))
    )
    return last - (dropped and bool(before))


def _above_notes(sheet: Sheet, first: int, last: int, valued: Index, clock: int | None) -> int:
    """The end of the data, where a legend or footnotes follow: after a blank line or a heading, no row is like data."""
    end, columns = last, np.flatnonzero(valued).tolist()
    counted = first < last and re.fullmatch(_MARK, as_text(sheet.rows[first][0]))
    for i in range(last - 1, max(first, last - _TOP), -1):
        row = sheet.rows[i]
        filled = [cell for cell in row if cell != ""]
        time = "" if clock is None else as_text(_at(row, clock))
        # A footnote may start with its number, but then it has words where data have none.
        numbered = len(filled) > 1 and bool(re.fullmatch(_MARK, as_text(filled[0]))) and kind_of(filled[1]) == "text"
        # So may a detail such as "Last update" have a value, but it has no time.
        detail = (
            bool(time)
            and not re.search(r"\d", time)
            and not month_number(time)
            and is_value(_at(sheet.rows[first], clock or 0))
        )
        if not detail and (any(map(is_value, filled[numbered:])) or (numbered and counted and " " not in filled[1])):
            break
        if len(filled) > 1 and not time and not any(kind_of(_at(row, j)) == "text" for j in columns):
            break
        if len(filled) == 1 or sheet.lines[i] > sheet.lines[i - 1] + 1 or re.match(_HEADING, as_text(filled[0])):
            end = i
    return end


def _note_formulas(sheet: Sheet, lines: set[int], names: list[str], options: Options) -> None:
    wanted = set(map(key, (*options.wanted, *options.parts)))
    for line, j in sheet.unsaved:
        if line in lines and (options.wide or not options.columns or key(_at(names, j)) in wanted):
            options.notes.append(
                f"Line {line} has a formula with no saved value under {_at(names, j)!r}, which is taken as missing. "
                "Open the workbook in a spreadsheet, and save it."
            )
            return


def _is_footer(row: list[Any], valued: Index, remaining: int, options: Options) -> bool:
    """A note, or a total that has no time of its own."""
    filled = [cell for cell in row if cell != ""]
    if not any(map(is_value, filled)):
        return len(filled) == 1 or len(row) < len(valued) and bool(re.match(r"(?i)#|(source|note)s?\b", filled[0]))
    if remaining < 2 or not isinstance(filled[0], str) or not re.fullmatch(TOTAL, filled[0].strip()):
        return False
    return (bool(options.wide) and options.totals != "keep") or not any(map(is_value, row[valued.argmax() :][:1]))


def _is_comment(row: list[Any], width: int) -> bool:
    return len(row) == 1 < width and row[0].startswith("#")


def _check_lengths(sheet: Sheet, kept: list[int], width: int, options: Options) -> None:
    """A row of another length may have every later cell under the wrong name."""
    odd = [i for i in kept if len(sheet.rows[i]) != width]
    for i in odd:
        if any(sheet.rows[i][width:]):
            raise DataError(
                f"Line {sheet.lines[i]} has {len(sheet.rows[i])} cells, but the table has {width} columns. Put quotes "
                f"around a cell that holds {sheet.separator!r}, or give separator=, header= or last_line=."
            )
    full = max(len(sheet.rows[i]) for i in kept)
    cut = len(sheet.rows) - 1 if options.found.cut else None
    if short := [i for i in odd if len(sheet.rows[i]) < min(width, full) and i != cut]:
        options.notes.append(
            f"Line {sheet.lines[short[0]]} has only {len(sheet.rows[short[0]])} of {width} cells, and the rest are "
            "taken as missing. Check that the file is not cut short."
        )
