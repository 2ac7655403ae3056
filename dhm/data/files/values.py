"""Columns of cells turned into labels or numbers, with the codes for missing values taken out."""

import re

import numpy as np
import pandas as pd

from dhm.data.files.cells import as_text
from dhm.data.files.options import Options, key
from dhm.data.frames import Field
from dhm.data.numerals import AMBIGUOUS, Numerals, is_absent, is_code, read_numeral
from dhm.runtime.jit import Array, Index

# A column with this share of numbers among its distinct cells is one of numbers, with mistakes.
MOSTLY = 0.8
# A label is taken for a slip if another spelling of it is this many times as common.
RARE = 5


def read_labels(field: Field, codes: list[str | float]) -> pd.Series:
    """Text as typed. Only an empty cell, or one of the codes, is missing."""
    positions, distinct = pd.factorize(field.values)
    blanks = {"", *map(as_text, codes)}
    texts = [np.nan if (text := as_text(cell)) in blanks else text for cell in distinct]
    return pd.Series(np.array([*texts, np.nan], object)[positions], field.frame.index).infer_objects()


def note_respellings(field: Field, options: Options) -> None:
    """A rare "North" beside a common "north" would quietly become a series of its own."""
    usual: dict[str, tuple[str, int]] = {}
    for label, count in field.values.value_counts().items():
        common, most = usual.setdefault(key(label).rstrip("."), (label, count))
        if most >= RARE * count and any(map(str.isalpha, label)):
            problem = f"which is kept apart from the usual {common!r}. Correct it if they are one."
            options.notes.append(str(field.fault((field.values == label).to_numpy(), problem)))
            return


def read_values(frame: pd.DataFrame, names: list[str], separator: str | None, options: Options) -> dict[str, pd.Series]:
    """These columns as numbers, or as labels where they are not numbers and need not be."""
    found, numerals = {}, {}
    for name in names:
        field, codes = Field(frame, name), options.codes(name)
        if field.values.dtype.kind in "iuf":
            found[name] = _finished(field, field.values.to_numpy(float, na_value=np.nan), ".", options)
        elif field.values.dtype != object:
            found[name] = field.values
        else:
            # Codes go first, so that one such as -999.9 says nothing of the decimal mark.
            cells = Numerals.of(field.values.mask(field.values.isin([str(code) for code in codes]), ""))
            words = ~(cells.readable | cells.where(is_absent, ~cells.readable))
            if name in options.numbers or _holds_numbers(field, cells, words, options):
                if words.any():
                    remedy = "Correct it, or list it in missing=." + " Or list the column in labels=." * (
                        name not in options.numbers
                    )
                    raise field.fault(words[cells.positions], f"which is not a number. {remedy}")
                numerals[name] = cells
            else:
                found[name] = read_labels(field, codes)
    marks = {cells.mark for cells in numerals.values()} - {None}
    for name, cells in numerals.items():
        field = Field(frame, name)
        mark = options.decimal or cells.mark or (min(map(str, marks)) if len(marks) == 1 else None)
        mark = mark or _usual_mark(field, cells, separator, options)
        values = cells.under(mark)
        if (bad := np.isnan(values) & cells.readable).any():
            problem = f'which is not a number when the decimal mark is "{mark}". Correct it, or give decimal=.'
            raise field.fault(bad[cells.positions], problem)
        found[name] = _finished(field, values[cells.positions], mark, options)
    return found


def _holds_numbers(field: Field, cells: Numerals, words: Index, options: Options) -> bool:
    count = int(cells.readable.sum())
    if not count:
        return not any(cells.cells)
    if cells.where(is_code, cells.readable).any() or count < MOSTLY * (count + words.sum()):
        return False
    if words.any() and field.name not in options.columns:
        remedy = "so the column is read as text. Correct it, or list it in missing=, or the column in labels=."
        options.notes.append(str(field.fault(words[cells.positions], remedy)))
        return False
    return True


def _usual_mark(field: Field, cells: Numerals, separator: str | None, options: Options) -> str:
    """The decimal mark where no number shows it. Semicolons go with decimal commas, and commas with points."""
    if not cells.doubtful.any() or (separator != ";" and not cells.doubts_commas):
        return "."
    if separator == ";" and cells.doubts_commas:
        return ","
    fault = field.fault(cells.doubtful[cells.positions], f'{AMBIGUOUS} Give decimal="." or decimal=",".')
    if separator != ",":
        raise fault
    # Beside a plain 980, the comma of 1,234 is not in doubt.
    if not (cells.readable & ~cells.doubtful & (cells.point != 0)).any():
        options.notes.append(f"{fault} It is taken to separate thousands.")
    return "."


def _finished(field: Field, values: Array, mark: str, options: Options) -> pd.Series:
    """Floats, with NaN for the missing codes."""
    if np.isinf(values).any() and field.name in options.wanted:
        raise field.fault(np.isinf(values), "which is infinite. Correct it, or leave the cell empty.")
    codes = [_code_value(code, mark) for code in options.codes(field.name)]
    if field.values.dtype == np.float32:
        codes = [float(np.float32(code)) for code in codes]
    values = np.where(np.isin(values, codes), np.nan, values)
    if not codes and (code := _suspicious(values)) is not None:
        remedy = f"which looks like a code for a missing value. If it is, give missing=[{code:.12g}]."
        options.notes.append(str(field.fault(values == code, remedy)))
    elif codes and (code := _suspicious(values, nines_only=True)) is not None:
        remedy = "which looks like another code for a missing value. If it is, add it to missing=."
        options.notes.append(str(field.fault(values == code, remedy)))
    return pd.Series(values, field.frame.index)


def _code_value(code: str | float, mark: str) -> float:
    if not isinstance(code, str):
        return float(code)
    point, comma, _ = read_numeral(code)
    return comma if np.isnan(point) or (mark == "," and not np.isnan(comma)) else point


def _suspicious(values: Array, nines_only: bool = False) -> float | None:
    """An extreme that stands apart from the rest, and is all nines or a negative whole number that recurs."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    for end, step in ((0, 1), (-1, -1)) if distinct.size else ():
        code, rest = float(distinct[end]), distinct[::step][1:]
        gap, spread = (abs(rest[0] - code), np.ptp(rest)) if rest.size else (np.inf, 0)
        alone = code < 0 and bool((rest >= 0).all())
        digits = f"{code:.7g}"
        if re.fullmatch(r"-9{3,}(\.9+)?|-99\.9+|9{4,}(\.9+)?|-9998|-8888|-32768", digits):
            if alone or gap > spread or (code < 0 and gap > abs(code) / 2):
                return code
        elif re.fullmatch(r"-99|999(\.9+)?", digits) and rest.size > 2 and gap > 2 * spread:
            return code
        elif not nines_only and code < 0 and code.is_integer() and counts[end] > 2 and rest.size > 9:
            stands_out = counts[end] > 3 * counts[1] or gap > 10 * np.median(np.diff(rest))
            if gap > spread or (alone and stands_out):
                return code
    return None
