"""What the caller says of a file, checked. Every option is a plain value, so TOML and flags can spell it."""

import codecs
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from dhm.data.frames import suggestion
from dhm.errors import DataError
from dhm.spec import ModelSpec

CELLS_PER_MB, MOST_COLUMNS = 100_000, 20_000
_NAME_LISTS = ("labels", "numbers", "columns", "optional", "names", "wide_columns", "fill_down", "censored")
FREQUENCIES = ("year", "quarter", "month", "day")
# What a fit recalls of its first file, wherever it is read. Habits only settle what a later file leaves in doubt.
HABITS = ("decimal", "dayfirst", "date_format")
MEANINGS = ("missing", "read_as", "fill_down", "frequency", "totals", "sum_by", "censored")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


def key(name: str) -> str:
    """A column's name without regard to case or stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())


class Purpose(NamedTuple):
    """What a table is read for."""

    spec: ModelSpec | None = None
    history: Any = None  # a fit's
    recalled: Mapping[str, Any] = {}


@dataclass
class Findings:
    """What is gathered while reading."""

    inferred: dict[str, Any] = field(default_factory=dict)  # as the options that would say so
    left_out: list[str] = field(default_factory=list)  # what was rightly left out, and needs no warning
    totalled: bool = False  # whether the series were searched for totals
    cut: str | None = None  # why the file seems cut off
    unended: int | None = None  # the last line, if the file stops in a response with no end of line


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_table`, which documents them, and the warnings gathered while reading."""

    time: str | None = None
    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    time_from: Any = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    wide: str | None = None
    wide_columns: tuple[str, ...] = ()
    value: str | None = None
    missing: Any = ()
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    names: tuple[str, ...] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    read_as: Mapping[str, float] = field(default_factory=dict)
    censored: tuple[str, ...] = ()
    fill_down: tuple[str, ...] = ()
    frequency: str | None = None
    first_year: int | None = None
    last_line: int | None = None
    totals: Any = "drop"
    sum_by: str | int | None = None
    max_mb: float = 256
    purpose: Purpose = field(default=Purpose(), init=False)
    notes: list[str] = field(default_factory=list, init=False)
    found: Findings = field(default_factory=Findings, init=False)

    @classmethod
    def read(cls, given: dict[str, Any], model: Any) -> "Options":
        """The options given, with the columns that a model or a fit needs."""
        known = [each.name for each in fields(cls) if each.init]
        for name in given.keys() - known:
            raise DataError(f"There is no option {name!r} for reading a table. {suggestion(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        if (recalled := _recalled(model)) and not set(_listed(given.get("optional", []))) & set(model._spec.responses):
            given = {name: recalled[name] for name in MEANINGS if name in recalled} | given
        given |= {name: _names(given[name], name) for name in _NAME_LISTS if name in given}
        if not isinstance(given.get("time_from", {}), Mapping):
            given["time_from"] = _names(given["time_from"], "time_from")
        if isinstance(separator := given.get("separator"), str):
            given["separator"] = _SEPARATORS.get(separator, separator)
        options = cls(**given)
        options._check()
        if model is not None:
            options = options._for_model(model)
        options = options._with_value() if options.wide else options
        if options.censored:
            bounds = [f"{name}_{side}" for name in options.censored for side in ("lower", "upper")]
            # A table of covariates to come has no values to take bounds from.
            given_later = [name for name in bounds if name.rpartition("_")[0] in options.optional]
            numbers = (*options.numbers, *options.censored, *bounds)
            options = replace(options, numbers=numbers, optional=(*options.optional, *given_later))
        if model is not None:
            object.__setattr__(options, "purpose", Purpose(model._spec, getattr(model, "_history", None), recalled))
        return options

    def _with_value(self) -> "Options":
        """With the cells' column of a wide table named, and both new columns given their roles."""
        assert self.wide is not None
        value = self.value or next(iter(self.numbers), "value")
        if key(value) == key(self.wide):
            raise DataError(f"wide and value are both {value!r}. wide names what the headers are, and value the cells.")
        time = self.wide if self.time is None and self.time_from else self.time
        labels = self.labels if self.wide in (time, *self.parts, *self.numbers) else (*self.labels, self.wide)
        return replace(self, value=value, time=time, labels=labels, numbers=(*self.numbers, value))

    def _check(self) -> None:
        def texts(mapping: object) -> bool:
            return isinstance(mapping, Mapping) and all(isinstance(x, str) for pair in mapping.items() for x in pair)

        named = ("time", "wide", "value", "date_format", "encoding")
        rules = {name: (isinstance(getattr(self, name), str | None), "one string") for name in named}
        groups = self.missing.values() if isinstance(self.missing, Mapping) else [self.missing]
        separator = "," if self.separator is None else self.separator
        rules |= {
            "dayfirst": (isinstance(self.dayfirst, bool | None), "True or False"),
            "decimal": (self.decimal in (None, ".", ","), '"." or ","'),
            "separator": (
                isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n',
                'one character, "tab" or "whitespace"',
            ),
            "sheet": (isinstance(self.sheet, str | int | None), "a name, or a number from 1"),
            "header": (
                self.header is None or (isinstance(self.header, int) and self.header >= 0),
                "the number of the line with the names, from 1, or 0 if there is none",
            ),
            "rename": (texts(self.rename), "a mapping from the file's names to yours"),
            "time_from": (isinstance(self.time_from, tuple) or texts(self.time_from), "a list of columns"),
            "missing": (
                all(isinstance(code, str | int | float) for group in groups for code in _listed(group)),
                "a list of codes, or a mapping from columns to lists",
            ),
            "read_as": (
                isinstance(self.read_as, Mapping)
                and all(isinstance(text, str) and isinstance(x, int | float) for text, x in self.read_as.items()),
                'a mapping from text to numbers, such as read_as={"<1": 0.5}',
            ),
            "frequency": (self.frequency in (None, *FREQUENCIES), '"year", "quarter", "month" or "day"'),
            "first_year": (self.first_year is None or self.first_year in range(1000, 9000), "a year, such as 1950"),
            "last_line": (self.last_line is None or self.last_line in range(1, 2**31), "a line's number, from 1"),
            "totals": (
                isinstance(self.totals, list | tuple) or self.totals in ("drop", "keep"),
                '"drop", "keep" or a list of the labels to leave out',
            ),
            "sum_by": (isinstance(self.sum_by, str | int | None), 'a frequency, such as "D", "W" or "MS"'),
            "max_mb": (isinstance(self.max_mb, int | float) and 0 < self.max_mb < 1e9, "a positive number"),
        }
        for name, (valid, wanted) in rules.items():
            if not valid:
                raise DataError(f"{name} is {getattr(self, name)!r}. Give {wanted}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise DataError(f'encoding is {self.encoding!r}. Give a name such as "utf-8" or "cp1251".') from None
        if self.censored and self.sum_by is not None:
            raise DataError("censored and sum_by are both given, but a sum of bounds is no bound. Leave one out.")
        if self.wide is None and (self.wide_columns or self.value):
            raise DataError("value and wide_columns describe a wide layout. Give wide= too: what the headers are.")

    def _for_model(self, given: Any) -> "Options":
        schema = given._history.schema if hasattr(given, "_history") else None
        if not isinstance(spec := getattr(given, "_spec", None), ModelSpec):
            raise DataError(f"model is {given!r}. Give a dhm.Model or a dhm.Fit.")
        responses = spec.responses
        labels = [name for name in spec.keys if name not in spec.coordinates]
        guessed = list(spec.covariates)
        if schema is not None:
            # One period's file may not show what a column is, but the fit knows.
            known = schema.labels | schema.categories
            labels = [name for name in (*labels, *schema.categories) if known[name].index.dtype.kind not in "iuf"]
            guessed = list(spec.marks)
        numbers = [name for name in (*responses, *spec.keys, *spec.covariates) if name not in (*labels, *guessed)]
        counted = isinstance(spec.model.freq, int)
        return replace(
            self,
            time=self.time or spec.time,
            labels=(*labels, *self.labels),
            numbers=(*numbers, *self.numbers),
            columns=(*spec.keys, *responses, *spec.covariates, *self.columns),
            date_format=self.date_format or ("number" if counted else None),
        )

    @property
    def wanted(self) -> list[str]:
        """Every column that the caller names, in the caller's spelling."""
        return list(dict.fromkeys([*filter(None, [self.time]), *self.columns, *self.labels, *self.numbers]))

    @property
    def parts(self) -> list[str]:
        """The columns that the time is made from."""
        return list(self.time_from.values() if isinstance(self.time_from, Mapping) else self.time_from)

    @property
    def is_future(self) -> bool:
        """Whether it is a table of covariates to come, which need have no response."""
        return self.purpose.spec is not None and bool(set(self.purpose.spec.responses) & set(self.optional))

    def habit(self, name: str) -> Any:
        """How the fit's first file settled something, if it did."""
        return self.purpose.recalled.get(name)

    def codes(self, column: str) -> list[str | float]:
        """What stands for a missing value in a column."""
        if not isinstance(self.missing, Mapping):
            return [] if column in self.labels else _listed(self.missing)
        return [
            code for name, codes in self.missing.items() if key(str(name)) == key(column) for code in _listed(codes)
        ]

    @property
    def most_bytes(self) -> int:
        return int(self.max_mb * 1e6)

    def require_bytes(self, size: int) -> None:
        """Refuse a file that is, or unpacks to, more than the limit."""
        if size > self.most_bytes:
            raise DataError(f"It holds more than {self.max_mb:g} MB, unpacked. Split it, or raise max_mb.")

    def require_cells(self, cells: int, columns: int = 0) -> None:
        """Refuse a table that is too large to hold."""
        if columns > MOST_COLUMNS:
            raise DataError(f"It has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Save it in long form.")
        if cells > (most := int(self.max_mb * CELLS_PER_MB)):
            raise DataError(f"It has {cells:,} cells, empty ones included, and the limit is {most:,}. Raise max_mb.")


def _recalled(model: Any) -> dict[str, Any]:
    return dict(getattr(getattr(model, "_settings", None), "reading", {}))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _names(value: object, option: str) -> tuple[str, ...]:
    if not all(isinstance(name, str) for name in _listed(value)):
        raise DataError(f"{option} is {value!r}. Give a column's name, or a list of names.")
    return tuple(_listed(value))
