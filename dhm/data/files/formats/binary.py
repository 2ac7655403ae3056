"""Excel workbooks and Parquet files. Each is measured before its library unpacks it."""

import datetime
import html
import importlib
import io
import json
import re
from types import ModuleType

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import Sheet, is_value, tidy
from dhm.data.files.options import Options, key
from dhm.data.frames import suggestion
from dhm.errors import DataError


def _library(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f'Reading it needs an extra: pip install "dhm[{extra}]". Or save it as CSV.') from None


def measure_workbook(members: dict[str, bytes], options: Options) -> None:
    """Refuse a small file that stands for a huge table: a sheet is held as a full rectangle of whole strings."""
    shared = b"".join(xml for name, xml in members.items() if name.lower().endswith("sharedstrings.xml"))
    lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", shared)[1:]]
    for xml in members.values():
        filled = rb"""<(?:\w+:)?c\s[^<>]*?\br=["']%s["'][^<>]*+(?<!/)>"""
        if letters := set(re.findall(filled % rb"([A-Za-z]{1,7})\d+", xml)):
            width = max(map(_column_number, letters))
            options.require_cells(width * max(map(int, re.findall(filled % rb"[A-Za-z]+(\d{1,18})", xml)), default=0))
        uses = map(int, re.findall(rb"""\st=["']s["'][^<>]*+>\s*<(?:\w+:)?v>(\d{1,18})""", xml))
        options.require_bytes(sum(lengths[i] for i in uses if i < len(lengths)))


def read_workbook(data: bytes, members: dict[str, bytes], options: Options) -> Sheet:
    """The sheet asked for, or else the one visible sheet that holds a table."""
    calamine = _library("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [each.name for each in book.sheets_metadata if each.visible == calamine.SheetVisibleEnum.Visible]
        if options.sheet is not None:
            names = [_named_sheet(book.sheet_names, options.sheet)]
        sheets, cells = {}, 0
        for name in names:
            sheet = book.get_sheet_by_name(name)
            options.require_cells(cells := cells + (sheet.total_height + 1) * (sheet.total_width + 1))
            rows = [[_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)][
                : options.last_line
            ]
            _unmerge(rows, getattr(sheet, "merged_cell_ranges", None) or [])
            found = [(line, row) for line, row in enumerate(rows, 1) if any(cell != "" for cell in row)]
            sheets[name] = Sheet([row for _, row in found], [line for line, _ in found])
    except BaseException as error:
        # A panic in its Rust code is not an Exception, and its class cannot be imported.
        if not isinstance(error, calamine.CalamineError | OSError) and type(error).__name__ != "PanicException":
            raise
        raise DataError(f"The workbook is damaged or locked ({error}). Save it again, with no password.") from None
    scores = {name: _promise(sheet, options) for name, sheet in sheets.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][1]:
        raise DataError(f"Sheets {', '.join(map(repr, best))} each hold a table. Choose one with sheet=.")
    return sheets[best[0]]._replace(unsaved=_unsaved(members, best[0])) if best else Sheet([], [])


def _unmerge(rows: list[list[object]], ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """A label or a time that is merged down a column belongs to each of its rows. An amount does not."""
    for (top, left), (bottom, right) in ranges:
        if left == right and top < len(rows) and left < len(rows[top]):
            cell = rows[top][left]
            for row in rows[top + 1 : bottom + 1]:
                leads = isinstance(cell, int | float) and cell % 1 == 0 and any(map(is_value, row[left + 1 :]))
                if row[left] == "" and (leads or isinstance(cell, str)) and any(each != "" for each in row):
                    row[left] = cell


def _unsaved(members: dict[str, bytes], name: str) -> tuple[tuple[int, int], ...]:
    """The formulas of a sheet that no spreadsheet has worked out, as when a program wrote them."""

    def tags(member: str, tag: str) -> list[dict[str, str]]:
        found = re.findall(rf"<(?:\w+:)?{tag}\s[^<>]*+>", members.get(member, b"").decode(errors="replace"))
        return [{k: html.unescape(v) for k, _, v in re.findall(r"""\b(\w++)=(["'])(.*?)\2""", each)} for each in found]

    ids = [each.get("id") for each in tags("xl/workbook.xml", "sheet") if each.get("name") == name]
    links = [
        each.get("Target", "") for each in tags("xl/_rels/workbook.xml.rels", "Relationship") if each.get("Id") in ids
    ]
    xml = members.get("xl/" + links[0].removeprefix("/xl/"), b"") if links else b""
    # The saved value of a formula that gives empty text is empty too, but then the cell's type is "str".
    empty = (
        rb"""<c\s(?![^<>]*\bt=["']str)[^<>]*?\br=["']([A-Z]{1,3})(\d{1,7})["'][^<>]*+>\s*+"""
        rb"<f\b[^<>]*+>(?:[^<>]*+</f>)?\s*+(?:<v\s*+/>|<v></v>)?\s*+</c>"
    )
    return tuple((int(line), _column_number(letters) - 1) for letters, line in re.findall(empty, xml))


def _column_number(letters: bytes) -> int:
    return sum((letter % 32) * 26**i for i, letter in enumerate(reversed(letters)))


def _named_sheet(names: list[str], wanted: str | int) -> str:
    for name in names:
        if isinstance(wanted, str) and key(name) == key(wanted):
            return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(f"There is no sheet {wanted!r}. {suggestion(wanted, names)}")


def _promise(sheet: Sheet, options: Options) -> tuple[int, int]:
    """How many wanted names one row of a sheet has, and whether it has rows of data, not only notes."""
    wanted, top = set(map(key, options.wanted)), sheet.rows[:100]
    names = max((len(wanted & {key(cell) for cell in row if isinstance(cell, str)}) for row in top), default=0)
    values = [sum(map(is_value, row[:50])) for row in top]
    return names, 2 if max(values, default=0) > 1 else int(sum(values) > 2)


def _cell(cell: object) -> object:
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, datetime.datetime):
        # A workbook stores a time as a fraction of a day, which is a little off the second.
        nearest = pd.Timestamp(cell).round("s")
        return str(nearest if abs(nearest - cell) <= pd.Timedelta(5, "ms") else cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell) if isinstance(cell, bool | datetime.date | datetime.time) else cell


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    """Its columns in their own types, with text as the other readers give it."""
    arrow, parquet = _library("pyarrow", "parquet"), _library("pyarrow.parquet", "parquet")
    try:
        meta = parquet.read_metadata(arrow.BufferReader(data))
        options.require_cells(meta.num_rows * meta.num_columns, meta.num_columns)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        options.require_bytes(sum(group.total_byte_size for group in groups))
        options.require_cells(sum(group.column(j).num_values for group in groups for j in range(meta.num_columns)))
        # As a dictionary, a long text that is repeated is held once.
        kinds = {each.name: getattr(each.type, "storage_type", each.type) for each in meta.schema.to_arrow_schema()}
        flat = [name for name, kind in kinds.items() if not arrow.types.is_nested(kind)]
        file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=flat)
        table = file.read(flat, use_threads=False)
        if described := table.schema.pandas_metadata:
            # pandas would try to make the types of the columns that were left out.
            described["columns"] = [each for each in described["columns"] if each.get("field_name") in flat]
            indexes = described["index_columns"]
            described["index_columns"] = [each for each in indexes if not isinstance(each, str) or each in flat]
            table = table.replace_schema_metadata({"pandas": json.dumps(described)})
        frame = table.to_pandas(use_threads=False)
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"The Parquet file is damaged or cut short ({error}). Copy it again.") from None
    return cells_of_frame(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))


def cells_of_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with its named index as columns, and with text as the other readers give it."""
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame.attrs = {}
    for j in range(frame.shape[1]):
        if frame.dtypes.iloc[j].kind == "O" and not isinstance(frame.dtypes.iloc[j], pd.PeriodDtype):
            try:
                positions, distinct = pd.factorize(frame.iloc[:, j])
            except TypeError:  # lists, say, in a column that may well be unused
                positions, distinct = pd.factorize(frame.iloc[:, j].map(str))
            cells = [str(cell) if isinstance(cell, datetime.date | datetime.time) else cell for cell in distinct]
            column = np.fromiter([*cells, ""], object)[positions]
            frame.isetitem(j, pd.Series(column, frame.index, object))
    return frame.set_axis([str(name) for name in frame.columns], axis=1)
