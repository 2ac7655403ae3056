"""Columns of cells turned into labels or numbers, with the codes for missing values taken out."""

import re

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import as_text
from dhm.data.files.options import Options, key
from dhm.data.frames import Field
from dhm.data.numerals import AMBIGUOUS, Numerals, is_code, is_withheld, read_numeral
from dhm.errors import DataError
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


def with_blank_labels(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With "" for a label that some series do without, such as the region of a country that has none."""
    spec, history = options.purpose.spec, options.purpose.history
    series = [name for name in spec.series if name in frame and name in options.labels] if spec else []
    for name in series if len(series) > 1 else ():
        blank, others = frame[name].isna().to_numpy(), [other for other in series if other != name]
        if not blank.any() or frame[others][blank].isna().all(axis=1).any():
            continue
        if _is_optional(frame, name, others, options) if history is None else "" in history.schema.labels[name].index:
            frame = frame.assign(**{name: frame[name].astype(object).fillna("").infer_objects()})
    return frame


def _is_optional(frame: pd.DataFrame, name: str, others: list[str], options: Options) -> bool:
    """A cell left empty by mistake makes a series of a row or two, beside the one that it belongs to."""
    blank, family = frame[name].isna().to_numpy(), frame.groupby(others, dropna=False).ngroup().to_numpy()
    sizes, blanks = np.bincount(family), np.bincount(family, blank)
    periods = frame[options.time].nunique() if options.time in frame else 1
    if ((blanks > 0) & (blanks < sizes) & ((blanks > periods) | (blanks < max(2, 0.8 * periods)))).any():
        return False
    cells = frame[name][~frame.index.duplicated()].to_numpy(object)
    if not blank[0] and not (cells[1:] == cells[:-1]).any() and (options.wide or blank[1]):
        remedy = f'If it is written only on the first of its rows, give fill_down="{name}".'
        options.notes.append(str(Field(frame, name).fault(blank, f"which is kept as a blank label. {remedy}")))
    return True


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
            cells = _numerals(field, codes, options)
            words = ~(cells.readable | cells.where(is_withheld, ~cells.readable))
            if name in options.numbers or _holds_numbers(field, cells, words, options):
                if words.any():
                    raise _not_a_number(field, words[cells.positions], options)
                numerals[name] = cells
                _note_dashes(field, cells, options)
            else:
                found[name] = read_labels(field, codes)
    marks = {cells.mark for cells in numerals.values()} - {None}
    for name, cells in numerals.items():
        field = Field(frame, name)
        mark = options.decimal or cells.mark or (min(map(str, marks)) if len(marks) == 1 else None)
        mark = mark or _usual_mark(field, cells, separator, options)
        if cells.mark or cells.doubtful.any():
            options.found.inferred.setdefault("decimal", mark)
        values = cells.under(mark)
        if (bad := np.isnan(values) & cells.readable).any():
            problem = f'which is not a number when the decimal mark is "{mark}". Correct it, or give decimal=.'
            raise field.fault(bad[cells.positions], problem)
        found[name] = _finished(field, values[cells.positions], mark, options)
    return found


def _numerals(field: Field, codes: list[str | float], options: Options) -> Numerals:
    positions, distinct = pd.factorize(field.values, use_na_sentinel=False)
    meant: dict[str, object] = {text.strip(): float(value) for text, value in options.read_as.items()}
    meant |= {str(code).strip(): "" for code in codes}
    cells = [meant.get(cell.strip(), cell) if isinstance(cell, str) else cell for cell in distinct]
    # Where the column could be one of labels, as with "EUR 1" and "12 b", only fractions speak for numbers.
    loose = field.name in options.numbers or any(re.search(r"\d[.,']\d", str(cell)) for cell in cells[:200])
    found = Numerals.of(pd.Series(cells, dtype=object), loose)
    return found._replace(positions=found.positions[positions])


def _not_a_number(field: Field, bad: Index, options: Options) -> DataError:
    text = str(field.values.iloc[int(bad.argmax())]).strip()
    if bound := re.fullmatch(r"([<≤>≥])=? ?(\d+(?:\.\d+)?)|(\d+)\+", text):
        value = float(bound[2] or bound[3]) / (2 if bound[1] in ("<", "≤") else 1)
        return field.fault(
            bad,
            f'which is not a number but a bound. Give it a value, as in read_as={{"{text}": {value:g}}}. '
            f'Or keep it as a bound, with censored="{field.name}".',
        )
    remedy = "Correct it, list it in missing=, or give it a value with read_as=."
    remedy += " Or list the column in labels=." * (field.name not in options.numbers)
    remedy += " If the table ends above it, give last_line=." * bool(bad[-1] and " " in text)
    return field.fault(bad, f"which is not a number. {remedy}")


def _note_dashes(field: Field, cells: Numerals, options: Options) -> None:
    """Accountants write zero as a dash, and others a missing value. A column that has a zero means the latter."""
    dashes = cells.where(lambda text: text.strip() in ("-", "–", "—"), ~cells.readable)
    if dashes.any() and cells.readable.any() and not (cells.point == 0).any():
        dash = cells.cells[dashes.argmax()].strip()
        remedy = f'If it means zero, as in accounts, give read_as={{"{dash}": 0}}. If not, give missing=["{dash}"].'
        options.notes.append(str(field.fault(dashes[cells.positions], f"which is taken as missing. {remedy}")))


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
    if not cells.doubtful.any():
        return "."
    if options.habit("decimal") in (".", ","):
        return str(options.habit("decimal"))
    if separator != ";" and not cells.doubts_commas:
        return _mark_by_size(field, cells, options)
    if separator == ";" and cells.doubts_commas:
        return ","
    fault = field.fault(cells.doubtful[cells.positions], f'{AMBIGUOUS} Give decimal="." or decimal=",".')
    if separator != ",":
        raise fault
    # Beside a plain 980, the comma of 1,234 is not in doubt.
    if not (cells.readable & ~cells.doubtful & (cells.point != 0)).any():
        options.notes.append(f"{fault} It is taken to separate thousands.")
    return "."


def _mark_by_size(field: Field, cells: Numerals, options: Options) -> str:
    """The point of 1.020 is a decimal one, unless the column's other numbers, or the fit's, are a thousand times it."""
    others = np.abs(cells.point[cells.readable & ~cells.doubtful])
    spec, history = options.purpose.spec, options.purpose.history
    if spec is not None and history is not None and field.name in spec.responses:
        records = history.records
        others = np.append(others, np.abs(records.columns[-200:, spec.responses.index(field.name)]))
    others, sizes = others[others > 0], np.abs(cells.point[cells.doubtful])
    if not others.size or np.median(others) < 30 * np.median(sizes):
        return "."
    # Whoever writes 1.020 for 1.02 would also write 980.000.
    padded = any(re.search(r"\.\d\d0", cells.cells[i]) for i in np.flatnonzero(cells.doubtful))
    thousands = others.min() > sizes.max() and (padded or others.size > 2)
    taken = "to separate thousands, to match" if thousands else "as a decimal one, despite"
    problem = f'{AMBIGUOUS} It is taken {taken} values such as {np.median(others):g}. Give decimal="." or decimal=",".'
    options.notes.append(str(field.fault(cells.doubtful[cells.positions], problem)))
    return "," if thousands else "."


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
