"""How a model reads a frame: its calendar, labels and categories, settled by the first fit and kept by updates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.columns import Column, Context, Derived
from dhm.data.calendar import Calendar
from dhm.data.frames import Field, shown
from dhm.data.labels import Groups, Labels
from dhm.errors import DataError
from dhm.statespace.jit import Array, Index
from dhm.statespace.table import sort_by

if TYPE_CHECKING:
    from dhm.model import Model

# No series counts as smaller than this share of the smallest that is not all zeros, so one at zero can still move.
LEAST_SIZE = 0.5


def cells_of(series: Index, periods: Index) -> Index:
    """One number for each pair of series and period."""
    return (series.astype(np.int64) << 32) + periods


class Records(NamedTuple):
    """Rows as numbers, in the user's order."""

    period: Index  # (n,)
    y: Array  # (n,), on the data's scale
    groups: Index  # (n, groupings). The first is the series
    values: Array  # (n, covariates): a number or a category's code; NaN if missing

    def take(self, at: Index) -> Records:
        """The rows at some positions, or where a mask holds."""
        at = np.flatnonzero(at) if at.dtype == bool else at
        return Records(*(part.take(at, axis=0) for part in self))

    def with_response(self) -> Records:
        """The rows whose response is not missing."""
        missing = np.isnan(self.y)
        return self.take(~missing) if missing.any() else self

    @classmethod
    def joined(cls, parts: list[Records]) -> Records:
        """Several batches, end to end."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def cells(self) -> Index:
        """Each row's cell."""
        return cells_of(self.groups[:, 0], self.period)


@dataclass(frozen=True, eq=False)
class Schema:
    """Everything remembered of the frames read so far."""

    model: Model
    calendar: Calendar
    labels: dict[str, Labels]
    groups: tuple[Groups, ...]  # one for each of the model's groupings
    categories: dict[str, Labels]  # for each covariate that is not numeric
    sizes: Array  # for each series that has had a value; NaN for the rest
    size_unit: float = 1.0
    least_size: float = 1.0

    @classmethod
    def of(cls, model: Model, frame: pd.DataFrame, response: bool = True) -> tuple[Schema, Records]:
        """Read the first frame."""
        if not len(frame):
            raise DataError("The frame has no rows. Give at least one.")
        calendar, periods = Calendar.of(Field(frame, model.time), model.freq)
        fields = [Field(frame, name) for name in model._covariates]
        for field in fields:
            if field.values.dtype.kind in "mMc":
                raise field.fault([True], "which is neither a number nor a label. Turn it into one or the other.")
        categories = {field.name: Labels().encode(field.values)[1] for field in fields if not field.is_numeric}
        groups = tuple(Groups(len(columns)) for columns in model._groupings)
        blank = cls(model, calendar, dict.fromkeys(model._keys, Labels()), groups, categories, np.zeros(0))
        return blank._read(frame, periods, response)

    def read(self, frame: pd.DataFrame, span: tuple[int, int] | None, response: bool = True) -> tuple[Schema, Records]:
        """Read a later frame. Without `response`, its rows are questions, and each needs all its covariates."""
        return self._read(frame, self.calendar.periods(Field(frame, self.model.time), span), response)

    def _read(self, frame: pd.DataFrame, periods: Index, response: bool) -> tuple[Schema, Records]:
        model, n, codes, labels = self.model, len(frame), {}, {}
        y = self.response(frame) if response else np.full(n, np.nan)
        for name, known in self.labels.items():
            codes[name], labels[name] = known.read(Field(frame, name))
        members, groups = np.empty((n, len(self.groups)), np.int32), list(self.groups)
        for j, columns in enumerate(model._groupings):
            members[:, j], groups[j] = groups[j].encode([codes[name] for name in columns], n)
        values = np.empty((n, len(model._covariates)))
        for j, name in enumerate(model._covariates):
            values[:, j] = self._covariate(Field(frame, name), ~np.isnan(y) | (not response))
        schema, records = replace(self, labels=labels, groups=tuple(groups)), Records(periods, y, members, values)
        if response and model.series and n > 1:
            schema._refuse_duplicates(frame, records)
        return schema._sized(records) if response and model._needs_size else schema, records

    def response(self, frame: pd.DataFrame) -> Array:
        """The response column, checked against the transform."""
        field, transform = Field(frame, self.model.response), self.model._transform
        y = field.numbers()
        if self.model.transform is not None and (bad := ~transform.allows(y) & ~np.isnan(y)).any():
            raise field.fault(bad, f"but under transform={self.model.transform!r} it must be {transform.requirement}.")
        return y

    def _covariate(self, field: Field, needed: Any) -> Array:
        if (known := self.categories.get(field.name)) is None:
            values = field.numbers()
        else:
            codes = known.encode(field.values)[0]
            if (unseen := codes >= len(known)).any():
                listed = ", ".join(map(shown, known.index[:8]))
                raise field.fault(unseen, f"a category that the fit has not seen. It knows {listed}. Refit to add one.")
            values = np.where(codes < 0, np.nan, codes)
        if (bad := np.isnan(values) & needed).any():
            raise field.fault(bad, "but a covariate is needed wherever a response is given or asked for. Fill it in.")
        return values

    def _refuse_duplicates(self, frame: pd.DataFrame, records: Records) -> None:
        # Rows that arrive by period, or by series, then need no sorting.
        keys = (records.groups[:, 0], records.period)
        order = sort_by(*(keys[::-1] if np.all(records.period[1:] >= records.period[:-1]) else keys))
        if (same := np.flatnonzero(np.diff(records.cells()[order]) == 0)).size:
            first, second = order[same[0]], order[same[0] + 1]
            raise DataError(
                f"Rows {frame.index[first]} and {frame.index[second]} are both {self.describe(records, first)}. "
                "Combine them, add the column that tells them apart to series=, or leave series= out for replicates."
            )

    def _sized(self, records: Records) -> Schema:
        """With sizes for the series that have their first values here."""
        seen, count = ~np.isnan(records.y), len(self.groups[0])
        series, magnitude = records.groups[seen, 0], np.abs(self.model._transform.forward(records.y[seen]))
        with np.errstate(invalid="ignore"):
            means = np.bincount(series, magnitude, count) / np.bincount(series, minlength=count)
        unit, least = self.size_unit, self.least_size
        if not self.sizes.size and (means > 0).any():
            unit = float(np.nanmean(means))
            least = LEAST_SIZE * float(means[means > 0].min()) / unit
        sizes = np.concatenate([self.sizes, np.full(count - self.sizes.size, np.nan)])
        sizes = np.where(np.isnan(sizes), np.maximum(means / unit, least), sizes)
        return replace(self, sizes=sizes, size_unit=unit, least_size=least)

    def expand(self, column: Column) -> list[str]:
        """The names of the numeric features that a column becomes."""
        if isinstance(column, Derived):
            return column.names
        if column not in self.categories:
            return [column]
        levels = self.categories[column].index
        baseline = len(levels) > 1 and (self.model._has_intercept or column != next(iter(self.categories)))
        return [f"{column}[{level}]" for level in levels[int(baseline) :]]

    def features(self, records: Records) -> dict[str, Array]:
        """Every feature's value in each row."""
        found: dict[str, Array] = {}
        size = None
        if self.model._needs_size:
            size = np.append(np.nan_to_num(self.sizes, nan=1.0), 1.0)[np.minimum(records.groups[:, 0], self.sizes.size)]
        for column in self.model._inputs:
            names = self.expand(column)
            if isinstance(column, Derived):
                values = column.values(Context(records.period, size))
            else:
                values = [records.values[:, self.model._covariates.index(column)]]
                if count := len(self.categories.get(column, ())):
                    values = [(values[0] == code) + 0 * values[0] for code in range(count - len(names), count)]
            found.update(zip(names, values, strict=True))
        return found

    def group_labels(self, grouping: int, codes: Index) -> dict[str, pd.Index]:
        """The labels of some groups, column by column."""
        members, columns = self.groups[grouping].members, self.model._groupings[grouping]
        return {name: self.labels[name].index.take(members[codes, j]) for j, name in enumerate(columns)}

    def keys(self, records: Records) -> pd.DataFrame:
        """Each row's time, series and `by` columns."""
        found: dict[str, pd.Index] = {}
        for j, columns in enumerate(self.model._groupings):
            if not found.keys() >= set(columns):
                found |= self.group_labels(j, records.groups[:, j])
        time = {self.model.time: self.calendar.times(records.period)}
        return pd.DataFrame(time | {name: found[name] for name in self.model._keys})

    def describe(self, records: Records, row: int) -> str:
        """One row's series and time, for a message."""
        labels = self.group_labels(0, records.groups[[row], 0])
        where = [f"{name} {shown(values[0])}" for name, values in labels.items()]
        return ", ".join([*where, f"{self.model.time} {self.calendar.name(records.period[row])}"])
