"""Text cut into cells: by a separator, which is found by trial, or by alignment."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dhm.data.files.formats.cells import Sheet, is_value, kind_of, tidy
from dhm.data.files.options import MOST_COLUMNS, Options
from dhm.errors import DataError

# One end of line. Text that was converted to Windows twice has two returns before each line feed.
_END = r"\r\r\n|\r\n|\n|\r"
_WORD = r'"[^"]*"(?!\S)|\S+'
_TWO_NUMBERS = r"[-\d.]+( [-\d.]+)+"
_SAMPLE_LINES, _SAMPLE_SIZE = 150, 200_000


def read_text(text: str, options: Options) -> Sheet:
    """The rows of a text file."""
    separator = options.separator
    if hint := re.match(r'(?i)"?sep=(.)"?[ \t,;]*(?=[\r\n])', text):
        separator, text = separator or hint[1], text[hint.end() :]
    if options.last_line and (end := next(islice(re.finditer(_END, text), options.last_line - 1, None), None)):
        text = text[: end.end()]
    lines = max(text.count("\n"), text.count("\r"))
    options.require_cells(lines)
    separator = separator or _find_separator(text)
    if separator == " ":
        return _aligned(text, options)
    options.require_cells(lines + text.count(separator))
    found = [(line, row) for line, row in _split(text, separator) if any(row)]
    unended = bool(re.split(_END, text[-200:])[-1].strip(separator + " \t"))
    return Sheet([row for _, row in found], [line for line, _ in found], separator, unended)


def _split(text: str, separator: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each row and its line. The csv module would not tell a quoted cell, which is verbatim, from a padded one."""
    if '"' not in text:
        clean = str.strip if text.isascii() and "\0" not in text else tidy
        for line, row_text in enumerate(re.split(_END, text), 1):
            yield line, list(map(clean, row_text.split(separator)))
        return
    mark, line, row, inside = re.escape(separator), 1, [], 0
    # Some writers leave the quotes inside a cell as they are. Those come in pairs, on one line, and end no cell.
    inner = rf'"(?! *+(?:{mark}|[\r\n]|\Z))'
    careless = rf'[^"\r\n]*+(?:{inner}[^"\r\n]*+"[^"\r\n]*+)++'
    pattern = rf'(?: *+"((?:[^"]++|"")*+|{careless})" *+|([^{mark}\r\n]*+))(?:({mark})|{_END}|\Z)'
    for cell in re.finditer(pattern, text):
        quoted, bare, more = cell.groups()
        if quoted is None:
            row.append(bare := tidy(bare))
            if strict and bare.startswith('"') and bare.count('"') % 2:
                remedy = "Close it, check that the file is not cut short, or give last_line= if it is a note."
                raise DataError(f"Line {line + inside} opens a quote that is not closed, at {bare[:30]!r}. {remedy}")
        else:
            row.append(quoted.replace('""', '"'))
            inside += quoted.count("\n")
        if more is None:
            yield line, row
            line, row, inside = line + inside + 1, [], 0


def _find_separator(text: str) -> str:
    """The separator that leaves the most digits in whole numbers and times. A decimal comma cuts them in two."""
    lines = [line for line in re.split(_END, text[:_SAMPLE_SIZE]) if line.strip()]
    # Comments are prose, with numbers between spaces whatever the table has.
    lines = ([line for line in lines if not line.startswith("#")] or lines)[:_SAMPLE_LINES]
    sample, scores = "\n".join(lines), {}

    def digits(rows: list[list[str]]) -> int:
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row[:50] if is_value(cell))

    for separator in "\t;|,":
        rows = [row for _, row in _split(sample, separator, strict=False) if len(row) > 1]
        if rows:
            scores[separator] = digits(rows), Counter(map(len, rows)).most_common(1)[0][1]
    best = max(scores, key=scores.__getitem__, default=None)
    words = [re.findall(_WORD, line) for line in lines if kind_of(line) != "time"]
    spaced = digits([row for row in words if len(row) > 1])
    if best is None:
        return " " if spaced else ","
    # Labels and dates have spaces too, so spaces must do far better than a separator that most lines have.
    common = 2 * scores[best][1] > len(lines)
    nearly_all = spaced >= 0.9 * sum(map(str.isdigit, sample))
    return " " if spaced > scores[best][0] and (nearly_all or not common) else best


def _aligned(text: str, options: Options) -> Sheet:
    """Words between runs of spaces. Where rows differ in length, a word's place on the line says which column."""
    options.require_bytes(len(text) + 7 * text.count("\t"))
    numbered = [(i, re.sub(r"^#", " ", line).expandtabs()) for i, line in enumerate(re.split(_END, text), 1)]
    numbered = [(i, line) for i, line in numbered if line.strip().strip(" -=")]
    lines, numbers = [line for _, line in numbered], [i for i, _ in numbered]
    rows, cells = [], 0
    for line in lines:
        rows.append([word[0] for word in islice(re.finditer(_WORD, line), MOST_COLUMNS + 1)])
        options.require_cells(cells := cells + len(rows[-1]), len(rows[-1]))
    first, last = _extent(rows)
    # Whatever follows the data is a note, however many words it has.
    rows[last + 1 :] = [[line] for line in lines[last + 1 :]]
    if len({len(row) for row in rows[max(first - 1, 0) : last + 1]}) > 1:
        spans = _spans(lines[first : last + 1], lines[max(first - 2, 0) : first], options)
        placed = [_place(line, spans) for line in lines[: last + 1]] if len(spans) > 1 else []
        if placed and not any(re.fullmatch(_TWO_NUMBERS, cell) for row in placed[first:] for cell in row):
            titles = {i: [lines[i]] for i in range(first) if len(rows[i]) > len(spans) + 2}
            rows[: last + 1] = [titles.get(i, row) for i, row in enumerate(placed)]
        elif odd := [i for i in range(first, last + 1) if len(rows[i]) != len(rows[first])]:
            raise DataError(
                f"Line {numbers[odd[0]]} has {len(rows[odd[0]])} cells and line {numbers[first]} has "
                f"{len(rows[first])}, and they are not aligned. Write NA in empty cells, or give separator=."
            )
    rows = [list(map(_unquoted, row)) for row in rows]
    return Sheet(list(filter(any, rows)), [i for i, row in zip(numbers, rows, strict=True) if any(row)], " ")


def _extent(rows: list[list[str]]) -> tuple[int, int]:
    """The first and last rows of data. Titles and notes have numbers too, but data end in one or have many."""

    def is_data(i: int) -> bool:
        shape = [kind_of(cell) != "text" for cell in rows[i][:50]]
        return any(map(is_value, rows[i][:50])) and (shape[-1] or 2 * sum(shape) >= len(shape))

    data = list(filter(is_data, range(min(len(rows), _SAMPLE_LINES))))
    if not data:
        return len(rows), len(rows) - 1
    first = next((i for i in data if i + 1 in data and len(rows[i]) > 1), data[-1])
    return first, next(i for i in reversed(range(len(rows))) if is_data(i) or is_value(rows[i][0]))


def _unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else tidy(cell)


def _spans(body: list[str], above: list[str], options: Options) -> list[tuple[int, int]]:
    """The stretches of the line that some row writes in."""
    width = max(map(len, body))
    options.require_bytes(width * len(body))
    used = np.zeros(width + 2, bool)
    for line in body:
        used[1 : len(line) + 1] |= np.frombuffer(line.encode("ascii", "replace"), np.uint8) != ord(" ")
    edges = np.flatnonzero(np.diff(used)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    named = [any(cells) for cells in zip(*(_place(line, spans) for line in above), strict=True)] or [True] * len(spans)
    merged = spans[:1]
    for j, (start, end) in enumerate(spans[1:], 1):
        # One space under one name is inside a cell, as between a date and its time.
        if start - merged[-1][1] == 1 and not (named[j] and named[j - 1]):
            merged[-1], named[j] = (merged[-1][0], end), named[j] or named[j - 1]
        else:
            merged.append((start, end))
    return merged


def _place(line: str, spans: list[tuple[int, int]]) -> list[str]:
    """Each word under the span that it overlaps most, or is nearest to."""
    cells, j = [""] * len(spans), 0
    for word in re.finditer(_WORD, line):
        start, end = word.span()
        while j + 1 < len(spans):
            here, there = (min(end, right) - max(start, left) for left, right in spans[j : j + 2])
            if there < here or (there == here and not cells[j]):
                break
            j += 1
        cells[j] = f"{cells[j]} {word[0]}".lstrip()
    return cells
