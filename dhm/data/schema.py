"""How a model reads a frame: its calendar, labels and categories, settled by the first fit and kept by updates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dhm.columns import Column, Context, Derived
from dhm.data.frames import Field, has_column, shown, suggestion
from dhm.data.labels import Groups, Labels
from dhm.data.pseudo_observations import PseudoObservations
from dhm.data.records import Records, cells_of
from dhm.data.sizes import Sizes
from dhm.data.time.calendar import Calendar
from dhm.data.time.clock import clock_shift, clock_shifts, follows_the_clock
from dhm.data.time.coverage import Coverage
from dhm.data.time.instants import Instants
from dhm.errors import DataError
from dhm.families import GPD
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.space.base import Kernel, Structure
from dhm.space.grid import Cells
from dhm.spec import ModelSpec
from dhm.statespace.system.observations import sort_by

# Stands in a forecast's row for a covariate that was not given, and that the row itself does not use.
NOT_GIVEN = np.inf


def _two_rows(frame: pd.DataFrame, first: int, second: int) -> str:
    """By their index or, where that does not tell them apart, by position."""
    a, b = frame.index[first], frame.index[second]
    return f"The rows at positions {first} and {second}" if a == b else f"Rows {a} and {b}"


@dataclass(frozen=True, eq=False)
class Schema:
    """Everything remembered of the frames read so far."""

    spec: ModelSpec
    calendar: Calendar
    labels: dict[str, Labels]
    groups: tuple[Groups, ...]  # one for each of the model's groupings
    categories: dict[str, Labels]  # for each covariate that is not numeric
    sizes: Sizes = Sizes()
    settled: dict[Derived, Any] = field(default_factory=dict)  # what each derived column fixed at the first fit
    local_clock: bool = True  # whether cycles follow it; not in a fit saved in format 1
    coverage: Coverage = Coverage()  # kept for a GPD, whose rate of exceedances needs it
    censored: bool = True  # false for questions about latent values, whose bounds count as blank

    @classmethod
    def of(cls, spec: ModelSpec, frame: pd.DataFrame, response: bool = True) -> tuple[Schema, Records]:
        """Read the first frame."""
        if not len(frame):
            raise DataError("The frame has no rows. Give at least one.")
        time = Field(frame, spec.time)
        if spec.irregular:
            periods = (calendar := Instants.through(time, spec.model.time_unit)).periods(time)
        else:
            calendar, periods = Calendar.of(time, spec.model.freq)  # type: ignore[assignment]
        fields = [Field(frame, name) for name in spec.covariates]
        for column in fields:
            if column.values.dtype.kind in "mMc":
                raise column.fault([True], "which is neither a number nor a label. Turn it into one or the other.")
        labelled = (column for column in fields if column.name in spec.inputs and not column.is_numeric)
        categories = {column.name: Labels().encode(column.values)[1] for column in labelled}
        groups = tuple(
            Groups(1, (), np.zeros((by.grid.size, 1), np.int32)) if isinstance(by, Cells) else Groups(len(by))
            for by in spec.groupings
        )
        blank = cls(spec, calendar, dict.fromkeys(spec.keys, Labels()), groups, categories).dated(int(periods.max()))
        schema, records = blank._read(frame, periods, response)
        if spec.irregular and spec.model.time_unit is None:
            schema = replace(schema, calendar=calendar.spaced_as(records.groups[:, 0], periods))
        columns = schema._columns(records) | {None: spec.transform.forward(records.columns[:, 0])}
        settled = {column: column.settle(columns) if own is None else own for column, own in schema.settled.items()}
        return replace(schema, settled=settled), records

    def dated(self, last: int) -> Schema:
        """With what derived columns settle from the first fit's periods."""
        derived = (column for column in self.spec.inputs if isinstance(column, Derived))
        return replace(self, settled={column: column.settle_dates(self.calendar.spans, last) for column in derived})

    def read(
        self, frame: pd.DataFrame, span: tuple[int, int] | None, response: bool = True, onward: bool = True
    ) -> tuple[Schema, Records]:
        """Read a later frame. Without `response`, its rows are questions, and each needs all its covariates."""
        calendar = self.calendar.including(time := Field(frame, self.spec.time))
        schema = self if calendar is self.calendar else replace(self, calendar=calendar)
        return schema._read(frame, calendar.periods(time, span, onward), response)

    def _read(self, frame: pd.DataFrame, periods: Index, response: bool) -> tuple[Schema, Records]:
        spec, n, q = self.spec, len(frame), len(self.spec.responses)
        y = self.response(frame) if response else np.full(n if q == 1 else (n, q), np.nan)
        codes, labels = self._labels(frame, response or not self.labels or not len(self.groups[0]))
        members, groups = np.empty((n, len(self.groups)), np.int32), list(self.groups)
        for j, columns in enumerate(spec.groupings):
            if isinstance(columns, Cells):
                x, y_ = (np.asarray(labels[name].index, float)[codes[name]] for name in columns)
                members[:, j] = columns.grid._locate(x, y_, frame.index)
            else:
                members[:, j], groups[j] = groups[j].encode([codes[name] for name in columns], n)
        values = np.full((n, len(spec.covariates) + len(spec.lags)), np.nan)
        sites = np.zeros((n, q, 0 if spec.gaussian else PseudoObservations.width(len(spec.fed))))
        schema, records = (
            replace(self, labels=labels, groups=tuple(groups)),
            Records(periods, y, members, values, sites),
        )
        for j, name in enumerate(spec.covariates):
            if name in spec.optional and not response:
                values[:, j] = np.nan_to_num(Field(frame, name).numbers()) if has_column(frame, name) else 0.0
            elif name in spec.blanks:
                values[:, j] = self._blankable(frame, name, response)
            elif response or name not in spec.only_lagged:
                values[:, j] = self._covariate(Field(frame, name), records.present | (not response))
            else:
                given = Field(frame, name).numbers() if has_column(frame, name) else np.nan
                values[:, j] = np.where(np.isnan(given), NOT_GIVEN, given)
        if spec.family.known or not spec.gaussian:
            schema._refuse_impossible(frame, records)
        if response and isinstance(spec.family, GPD):
            schema = replace(schema, coverage=self.coverage.read(frame, records.cells()))
        if response and (spec.series or spec.lags) and n > 1:
            schema._refuse_duplicates(frame, records)
        if response and len(spec.all_terms) > len(spec.terms):
            schema._refuse_shared_noise(frame, records)
        if response and spec.needs_size:
            schema = replace(schema, sizes=self.sizes.meeting(spec, records, len(groups[0])))
        return schema, records

    def _labels(self, frame: pd.DataFrame, strict: bool) -> tuple[dict[str, Index], dict[str, Labels]]:
        """Each key's codes, and its labels. A question about a place needs no series' name: it is of a new one."""
        spec, codes, labels = self.spec, {}, dict(self.labels)
        optional = () if strict or not spec.coordinates else set(spec.series) - set(spec.coordinates)
        unnamed = [name for name in optional if not has_column(frame, name)]
        for name in (name for name in labels if name not in unnamed):
            column = Field(frame, name)
            if name in spec.coordinates:
                if np.isnan(numbers := column.numbers()).any():
                    raise column.fault(np.isnan(numbers), "but every row needs its coordinates. Fill them in.")
                codes[name], labels[name] = labels[name].encode(numbers + 0.0)
            else:
                codes[name], labels[name] = labels[name].read(column)
        for name in unnamed:
            place, places = Groups(len(spec.coordinates)).encode([codes[c] for c in spec.coordinates], len(frame))
            codes[name] = place + np.int32(len(labels[name]))
            labels[name] = Labels(labels[name].index.astype(object).append(pd.Index(["(new)"] * len(places), object)))
        return codes, labels

    def response(self, frame: pd.DataFrame) -> Array:
        """The response columns, checked against the transform."""
        transform, found = self.spec.transform, []
        for column in (Field(frame, name) for name in self.spec.responses):
            found.append(y := column.numbers())
            if self.spec.model.transform is not None and (bad := ~transform.allows(y) & ~np.isnan(y)).any():
                raise column.fault(
                    bad, f"but under transform={self.spec.model.transform!r} it must be {transform.requirement}."
                )
        return found[0] if len(found) == 1 else np.column_stack(found)

    def known(self, records: Records) -> dict[str, Array]:
        """What the family needs of each row, such as its exposure."""
        return {
            name: records.values[:, self.spec.covariates.index(given)]
            if isinstance(given, str)
            else np.full(records.size, float(given))
            for name, given in self.spec.family.known.items()
        }

    def known_each(self, records: Records) -> dict[str, Array]:
        """The same as the family's law reads it, for each value: (rows, responses)."""
        family, known = self.spec.family, {name: own[:, None] for name, own in self.known(records).items()}
        known |= {} if self.censored else {name: np.full((1, 1), fill) for name, fill in family.blanks.items()}
        found = family.prepared(known, records.columns, self.spec.transform)
        return {name: np.broadcast_to(own, records.columns.shape) for name, own in found.items()}

    def _blankable(self, frame: pd.DataFrame, name: str, response: bool) -> Array | float:
        fill, mark = self.spec.blanks[name], name in self.spec.marks
        if not response and (mark or not self.censored):
            return fill
        return Field(frame, name).flags() if mark else Field(frame, name).numbers(fill)

    def _refuse_impossible(self, frame: pd.DataFrame, records: Records) -> None:
        family, known = self.spec.family, self.known(records)
        for response, y in zip(self.spec.responses, records.columns.T, strict=True):
            for key, bad, requirement in family.faults(y, known):
                if np.any(bad):
                    raise Field(frame, response if key is None else family.known[key]).fault(bad, requirement)
        for j, bad, requirement in family.row_faults(records.columns, known):
            if np.any(bad):
                raise Field(frame, self.spec.responses[j]).fault(bad, requirement)

    def _covariate(self, field: Field, needed: Index) -> Array:
        if (known := self.categories.get(field.name)) is None:
            values = field.numbers()
        else:
            codes = known.encode(field.values)[0]
            if (unseen := codes >= len(known)).any():
                listed = ", ".join(map(shown, known.index[:8]))
                advice = f"Refit to add one. In a written-out model, Intercept(by={field.name!r}) takes new labels."
                raise field.fault(unseen, f"a category that the fit has not seen. It knows {listed}. {advice}")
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
                f"{_two_rows(frame, first, second)} are both {self.describe(records, first)}. "
                "Combine them, add the column that tells them apart to series=, "
                + ("and then a lag has one value." if self.spec.lags else "or leave series= out for replicates.")
            )

    def _refuse_shared_noise(self, frame: pd.DataFrame, records: Records) -> None:
        by, seen = self.spec.family.by, np.flatnonzero(records.present)
        cells = cells_of(records.groups[seen, self.spec.grouping_of(by) or 0], records.period[seen])
        if (repeated := pd.Index(cells).duplicated()).any():
            first, second = seen[cells == cells[repeated.argmax()]][:2]
            raise DataError(
                f"{_two_rows(frame, first, second)} are in one period and one group of {by!r}, so they would share "
                "all their noise. Move that by= from the Gaussian to a Noise term."
            )

    def expand(self, column: Column) -> list[str]:
        """The names of the numeric features that a column becomes."""
        if isinstance(column, Derived):
            return column.named(self.settled.get(column))
        if column not in self.categories:
            return [column]
        return [f"{column}[{level}]" for level in self.categories[column].index[self._indicated[column]]]

    @lazy
    def _indicated(self) -> dict[str, Index]:
        """For each column of categories, the codes of all but its baseline."""
        found, spec = {}, self.spec
        for column, label in spec.baselines.items():
            if (known := self.categories.get(column)) is None:
                raise DataError(f'column {column!r} holds numbers, so it has no baseline. Use .astype("category").')
            if label not in known.index:
                advice = suggestion(label, list(known.index))
                raise DataError(f"column {column!r} has no category {label!r} to be its baseline. {advice}")
        for j, (column, known) in enumerate(self.categories.items()):
            usual = [0] * (len(known) > 1 and (spec.has_intercept or j > 0))
            baseline = known.index.get_loc(spec.baselines[column]) if column in spec.baselines else usual
            found[column] = np.delete(np.arange(len(known)), baseline)
        return found

    def shifts(self, cycle: float | None) -> tuple[float, ...]:
        """The numbers of periods by which changes of the clock can move a cycle of this length."""
        moves = (
            cycle is not None
            and self.local_clock
            and not self.spec.irregular
            and follows_the_clock(self.calendar, cycle)
        )
        return clock_shifts(self.calendar) if moves else ()

    def shift(self, periods: Index, cycle: float | None) -> Array | float:
        """How far they have moved it at some periods."""
        return clock_shift(self.calendar, periods) if self.shifts(cycle) else 0.0

    def _columns(self, records: Records) -> dict[Hashable, Array]:
        return dict(zip((*self.spec.covariates, *self.spec.lags), records.values.T, strict=True))

    def features(self, records: Records, inputs: Iterable[Column] | None = None) -> dict[str, Array]:
        """Every feature's value in each row, or only those of some of the model's columns."""
        found: dict[str, Array] = {}
        columns, shift = self._columns(records), partial(self.shift, records.period)
        size, excess = self.sizes.of_rows(records) if self.spec.needs_size else (None, None)
        if cycle := next((term.cycle for term in self.spec.terms if self.shifts(term.cycle)), None):
            moved = shift(cycle)
            found |= {f"clock{own:+g}": np.asarray(moved == own, float) for own in self.shifts(cycle)}
        for column in self.spec.inputs if inputs is None else inputs:
            names = self.expand(column)
            if isinstance(column, Derived):
                given = (self.calendar.elapsed(records.period), shift, size, excess, columns, self.calendar.spans)
                values = column.values(Context(*given, self.settled.get(column), partial(self.codes, records)))
            elif column in self.categories:
                values = [(columns[column] == code) + 0 * columns[column] for code in self._indicated[column]]
            else:
                values = [columns[column]]
            found.update(zip(names, values, strict=True))
        return found

    def codes(self, records: Records, by: tuple[str, ...]) -> Index:
        """Each row's group."""
        return records.groups[:, self.spec.grouping_of(by) or 0]

    def group_labels(self, grouping: int, codes: Index) -> dict[str, pd.Index]:
        """The labels of some groups, column by column."""
        members, columns = self.groups[grouping].members, self.spec.groupings[grouping]
        if isinstance(columns, Cells):
            return columns.grid._centres(codes)
        return {name: self.labels[name].index.take(members[codes, j]) for j, name in enumerate(columns)}

    @lazy
    def _located(self) -> dict[Any, Any]:
        return {}

    def units_of(self, structure: Structure) -> dict[str, pd.Index]:
        """The labels of all of a structure's units."""
        grouping = self.spec.grouping_of(structure) or 0
        labels = self.group_labels(grouping, np.arange(len(self.groups[grouping])))
        return {name: labels[name] for name in structure.columns}

    def places(self, structure: Any, kernel: Kernel) -> Array:
        """The same, as its kernel reads them."""
        if kernel not in self._located:
            self._located[kernel] = kernel.places(self.units_of(structure))
        return self._located[kernel]

    def keys(self, records: Records) -> pd.DataFrame:
        """Each row's time, series and `by` columns."""
        found: dict[str, pd.Index] = {}
        for j, columns in enumerate(self.spec.groupings):
            if not found.keys() >= set(columns):
                found |= self.group_labels(j, records.groups[:, j])
        time = {self.spec.time: self.calendar.times(records.period)}
        return pd.DataFrame(time | {name: found[name] for name in self.spec.keys})

    def describe(self, records: Records, row: int) -> str:
        """One row's series and time, for a message."""
        labels = self.group_labels(0, records.groups[[row], 0])
        where = [f"{name} {shown(values[0])}" for name, values in labels.items()]
        return ", ".join([*where, f"{self.spec.time} {self.calendar.name(records.period[row])}"])
