"""A file's time column: from text, from numbers that stand for dates, or from several columns."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import as_text, kind_of
from dhm.data.files.options import Options, key
from dhm.data.files.periods import NUMBERED, in_century, mixture, numbered_periods, period_form
from dhm.data.frames import Field
from dhm.data.numerals import Numerals
from dhm.data.time.spellings import MARKERS, are_financial, month_number, order_of, read_clock
from dhm.data.time.stamps import UNSETTLED, read_times
from dhm.errors import DataError
from dhm.runtime.jit import Index

_PARTS = {
    "year": "year|yr|yyyy|jahr|année|annee|año|ano|anno|jaar",
    "quarter": "quarter|qtr|q|quartal|trimestre",
    "month": "month|mon|mo|mm|mth|monat|mois|mes|mês|mese|maand",
    "week": "week|wk|ww|iso.?week|woche|kw|semaine|semana",
    "day": "day|dd|dy|tag|jour|día|dia|giorno|dag",
    "date": "date|datum|fecha",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute",
    "clock": "time|clock|zeit|uhrzeit|heure|hora",
}
_MOST = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 59}
_DATES = ({"date"}, {"year", "month", "day"}, {"year", "month"}, {"year", "quarter"}, {"year", "week"})
# A spreadsheet's count of days, from 1970 to 2050.
_SERIALS = 25_569, 55_000


def _distinct(field: Field) -> tuple[Index, list[str]]:
    positions, distinct = pd.factorize(field.values, use_na_sentinel=False)
    return positions, ["" if pd.isna(cell) else as_text(cell).strip() for cell in distinct]


def part_number(text: str, part: str) -> int | None:
    """A year, month, quarter and so on, written alone: 3, Mar, Q3 or W03."""
    marker = "|".join(MARKERS.get(part, ()))
    found = re.fullmatch(rf"(?i)(?:{marker})? ?([0-9]{{1,4}})(?:\.0+)?", text)
    number = int(found[1]) if found else month_number(text) if part == "month" else None
    least = {"year": 1000, "hour": 0, "minute": 0}.get(part, 1)
    return number if number is not None and least <= number <= _MOST[part] else None


def is_part(name: str, part: str) -> bool:
    """Whether it is a usual name for a column of years, say."""
    return re.fullmatch(_PARTS[part], key(name)) is not None


def part_of(field: Field) -> str | None:
    """Which part of a time a column holds, by its cells or else by its name."""
    texts = [text for text in _distinct(field)[1][:60] if text] or [""]

    def most(test: Callable[..., object]) -> bool:
        return 2 * sum(map(bool, map(test, texts))) > len(texts)

    if most(lambda text: (clock := read_clock(_with_colons(text))) and not clock[0]):
        return "clock"
    if most(lambda text: kind_of(text) == "time"):
        return "date"
    for part in ("month", "quarter", "week"):
        if most(lambda text, part=part: text[:1].isalpha() and part_number(text, part)):
            return part
    named = next((part for part, names in _PARTS.items() if re.fullmatch(names, key(field.name))), None)
    if named in _MOST and not most(lambda text: part_number(text, str(named)) is not None):
        named = None
    return named or ("year" if all(re.fullmatch(r"(1[6-9]|2[01])\d\d", text) for text in texts) else None)


def _with_colons(clock: str) -> str:
    return re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", clock)


def find_parts(frame: pd.DataFrame, options: Options) -> dict[str, str]:
    """The columns that make up the time, by part. There are none where one column holds it all."""
    if isinstance(options.time_from, Mapping) and options.time_from:
        return dict(options.time_from)
    if options.time_from:
        parts = {part_of(Field(frame, name)) or "?": name for name in options.parts}
        if "?" in parts and (unknown := parts["?"]) and len(parts) == len(options.parts):
            # Beside a year, numbers that pass 4 and stop at 12 are months.
            numbers = [part_number(text, "month") for text in _distinct(Field(frame, unknown))[1]]
            if "month" not in parts and None not in numbers and max(filter(None, numbers)) == 12:
                parts["month"] = parts.pop("?")
        return parts if len(parts) == len(options.parts) else dict.fromkeys("?", "")
    if options.time is None or options.date_format:
        return {}
    own = part_of(Field(frame, options.time)) if options.time in frame else "absent"
    if own in (None, "date", "year"):
        return {}
    parts = {own: options.time} if own != "absent" else {}
    for name in frame.columns:
        named = any(re.fullmatch(names, key(name)) for names in _PARTS.values())
        # Beside months across, the years' column may have any name.
        beside = options.wide == options.time and name not in options.wanted
        part = part_of(Field(frame, name)) if name != options.time and (named or beside) else None
        if part and (named or part == "year"):
            parts.setdefault(part, name)
    for date in _DATES:
        clock = [{"clock"}, {"hour", "minute"}, {"hour"}, set()] if date in _DATES[:2] else [set()]
        for chosen in (date | each for each in clock):
            if (
                len(chosen) > 1
                and chosen <= parts.keys()
                and own in (*chosen, "absent")
                and "date" not in parts.keys() - chosen
            ):
                return {part: parts[part] for part in chosen}
    return {}


def combine(frame: pd.DataFrame, parts: dict[str, str], options: Options) -> pd.Series:
    """Text that spells each row's time."""
    clock = parts.keys() & {"clock", "hour", "minute"}
    if parts.keys() - clock not in (_DATES[:2] if clock else _DATES) or clock not in (
        set(),
        {"clock"},
        {"hour"},
        {"hour", "minute"},
    ):
        raise DataError(
            f"time_from is {options.time_from!r}, which does not show a year with a month, quarter or week, or a date "
            'with a time of day. Say which is which, as in time_from={"year": "Y", "month": "M"}.'
        )
    texts = {}
    for part, name in parts.items():
        positions, cells = _distinct(field := Field(frame, name))
        if part in _MOST:
            numbers = [part_number(text, part) for text in cells]
            if (bad := np.array([number is None for number in numbers])).any():
                remedy = _once(name) if cells[positions[bad[positions].argmax()]] == "" else "Correct it."
                raise field.fault(bad[positions], f"which is not a valid {part}. {remedy}")
            cells = [f"{number:0{1 if part == 'quarter' else 2}}" for number in numbers]
        elif part == "date":
            cells = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text).removesuffix(" 00:00:00") for text in cells]
        texts[part] = np.array([_with_colons(text) for text in cells] if part == "clock" else cells, object)[positions]
    joints = {"date": "", "year": "", "quarter": "Q", "week": "-W", "month": "-", "day": "-", "clock": " ", "hour": " "}
    joined = np.full(len(frame), "", object)
    for part in filter(texts.__contains__, joints):
        joined = joined + joints[part] + texts[part]
    return pd.Series(joined + ":" + texts.get("minute", "00") if "hour" in texts else joined, frame.index, object)


def read_time(field: Field, options: Options, guessed: bool = False) -> pd.Series:
    """Integers, stamps or Periods. Dates that could be day or month first stay text, for a fit to settle."""
    if field.values.dtype.kind == "M" or isinstance(field.values.dtype, pd.PeriodDtype):
        return field.values
    positions, texts = _distinct(field)
    if "" in texts:
        problem = f"but every row needs a time. Fill it in, or drop the row. {_once(field.name)}"
        raise field.fault(positions == texts.index(""), problem)
    if not guessed and all(re.fullmatch(r"FY ?\d{4}", text) for text in texts):
        texts = [text[-4:] for text in texts]
    if options.date_format or (guessed and not are_financial(texts, 2)):
        return _read_as(options.date_format, field, texts, positions, options)
    if isinstance(habit := options.habit("date_format"), str):
        with suppress(DataError):
            return _read_as(habit, field, texts, positions, options)
    times = _read_as(form := period_form(field.name, texts, options), field, texts, positions, options)
    if form in NUMBERED:
        options.found.inferred["date_format"] = form
    return times


def _read_as(form: str | None, field: Field, texts: list[str], positions: Index, options: Options) -> pd.Series:
    if form in NUMBERED:
        times = numbered_periods(field, texts, positions, str(form))
    elif form not in (None, "excel", "unix", "number"):
        times = _formatted(field, texts, positions, str(form))
        times = in_century(times, field, positions, options) if "%y" in str(form) else times
    elif form or all(kind_of(text) == "number" for text in texts) and not _dotted_months(texts):
        times = _from_numbers(field, texts, positions, form, options)
    elif (times := _from_text(field, texts, positions, options)) is None:
        return pd.Series(np.array(texts, object)[positions], field.frame.index, object).infer_objects()
    return pd.Series(times.take(positions), field.frame.index)


def _from_text(field: Field, texts: list[str], positions: Index, options: Options) -> pd.Index | None:
    """The time of each text, or None if they are better left as text."""
    text = pd.Series(np.array(texts, object)[positions], field.frame.index, object)
    order = None if options.dayfirst is None else "day" if options.dayfirst else "month"
    try:
        times = read_times(Field(text.to_frame(field.name), field.name), UNSETTLED, order)
    except DataError as error:
        if mixed := mixture(field, texts, positions):
            raise mixed from None
        remedy = 'For another spelling, give date_format="%d/%m/%Y" or the like.'
        if all(re.fullmatch(r"\d{4}[-/][0-5]\d", text) for text in texts):
            remedy = 'If they are weeks, give date_format="week".'
        elif kind_of(texts[positions[0]]) == "text" and kind_of(texts[positions[-1]]) != "text":
            remedy = "If the table starts lower, give header=, the line above its first row."
        elif kind_of(texts[positions[0]]) != "text" and kind_of(texts[positions[-1]]) == "text":
            remedy += " If the table ends above it, give last_line=."
        raise DataError(f"{error} {remedy}") from None
    distinct, shown, usual = pd.Index(times.distinct), order_of(times.style), options.habit("dayfirst")
    if times.swapped is not None:
        if usual is None:
            return None
        distinct = distinct if usual else times.swapped
    elif shown and not order:
        options.found.inferred["dayfirst"] = shown == "day"
        if usual is not None and usual != (shown == "day"):
            options.notes.append(
                f"column {field.name!r} has the {shown} first, unlike the fit's first file. A date that could be "
                f"either is still read the old way, unless you give dayfirst={shown == 'day'}."
            )
    if options.sum_by is not None and times.style == "ISO8601" and distinct.tz is not None:
        return None  # a day is the local one, which only the text still shows
    own = np.empty(len(texts), int)
    own[positions] = times.positions
    return in_century(distinct[own], field, positions, options) if "%y" in (times.style or "") else distinct[own]


def _once(name: str) -> str:
    return f'If it is written only on the first of its rows, give fill_down="{name}".'


def _dotted_months(texts: list[str]) -> bool:
    """Whether they are all like 03.2024 or 2024.03."""
    return all(re.fullmatch(r"(0[1-9]|1[0-2])\.[12]\d{3}|[12]\d{3}\.(0[1-9]|1[0-2])", text) for text in texts)


def _formatted(field: Field, texts: list[str], positions: Index, form: str) -> pd.Index:
    try:
        stamps = pd.to_datetime(texts, format=form, errors="coerce", utc="%z" in form).as_unit("us")
    except (ValueError, re.error) as error:
        remedy = 'Give a format, "excel", "unix", "number", "week", "quarter" or "financial".'
        raise DataError(f"date_format is {form!r} ({error}). {remedy}") from None
    if stamps.hasnans:
        raise field.fault(stamps.isna()[positions], f"which does not match date_format={form!r}. Correct one of them.")
    return stamps.to_period("M") if re.search("%[mbB]", form) and not re.search("%[djH]", form) else stamps


def _from_numbers(field: Field, texts: list[str], positions: Index, form: str | None, options: Options) -> pd.Index:
    cells = Numerals.of(texts)
    numbers = cells.under(options.decimal or cells.mark or ".")[cells.positions]
    if (bad := ~(np.abs(numbers) < 2**53)).any():
        raise field.fault(bad[positions], "which is not a number that can count time. Correct it.")
    if form is None:
        for packed, digits in (("%Y%m", ""), ("%Y%m%d", r"[0-3]\d"), ("%Y%m%d%H%M", r"[0-3]\d{5}")):
            if all(re.fullmatch(rf"(1[6-9]|20)\d\d(0[1-9]|1[0-2]){digits}", text) for text in texts):
                return _formatted(field, texts, positions, packed)
        dated = re.search("date|datum|day|week|month|quarter|time", key(field.name))
        if dated and _SERIALS[0] <= numbers.min() <= numbers.max() <= _SERIALS[1]:
            form, remedy = "excel", 'Give date_format="excel" to confirm that, or "number" if it counts periods.'
            options.notes.append(str(field.fault([True], f"which is read as a spreadsheet's date. {remedy}")))
    if form in ("excel", "unix"):
        seconds = (numbers - _SERIALS[0]) * 86_400 if form == "excel" else numbers
        if (bad := np.abs(seconds) > 2e11).any():
            raise field.fault(bad[positions], f"which is too large for date_format={form!r}. Correct one of them.")
        return pd.DatetimeIndex(np.round(seconds).astype(np.int64).view("M8[s]").astype("M8[us]"))
    if (bad := numbers != np.round(numbers)).any():
        if form == "number" if options.purpose.spec is None else options.purpose.spec.irregular:
            return pd.Index(numbers)
        remedy = (
            'Give date_format="excel" if it counts days, "number" for irregular times, or time_from= for a year and a '
            "month in two columns."
        )
        raise field.fault(bad[positions], f"which is not a whole number. {remedy}")
    return pd.Index(numbers.astype(np.int64))


def guess_time(field: Field, options: Options) -> pd.Series | None:
    """A column that the caller did not name, as times, if every cell spells one."""
    if field.values.dtype != object or kind_of(field.values.iloc[0]) != "time" and not options.date_format:
        return None
    if options.date_format in ("excel", "unix", "number"):
        return None
    try:
        return read_time(field, options, guessed=True)
    except DataError:
        return None
