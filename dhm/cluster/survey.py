"""What all partitions must agree on: the calendar, the categories, and the labels of the coarser groups."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from dhm.data.frames import Field
from dhm.data.labels import Groups, Labels
from dhm.data.schema import Schema
from dhm.data.time.calendar import Calendar
from dhm.errors import DataError
from dhm.spec import ModelSpec


class Counted(Groups):
    """The series, as the driver knows them: by their number alone."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__(width)
        self.count = count

    def __len__(self) -> int:
        return self.count


def distinct(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """The first row with each combination of some columns. It keeps its index, so that an error can name it."""
    found = pd.DataFrame({name: Field(frame, name).values.array for name in names}, frame.index.rename(None))
    found = found.drop_duplicates()
    coded = {name: kind for name, kind in found.dtypes.items() if isinstance(kind, pd.CategoricalDtype)}
    # Each partition may have its own categories.
    return found.astype({name: object if found[name].hasnans else own.categories.dtype for name, own in coded.items()})


def united(*frames: pd.DataFrame) -> pd.DataFrame:
    """The distinct rows of several frames."""
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1]).drop_duplicates()


class Survey(NamedTuple):
    """The distinct values in some rows."""

    times: pd.DataFrame
    groups: list[pd.DataFrame]  # for each grouping but the series
    categories: dict[str, pd.DataFrame]
    numeric: frozenset[str]  # the covariates that hold numbers

    def schema(self, spec: ModelSpec) -> Schema:
        """For a first fit. It has no labels yet."""
        if not len(self.times):
            raise DataError("The frame has no rows. Give at least one.")
        if mixed := sorted(self.numeric & self.categories.keys()):
            raise DataError(
                f"column {mixed[0]!r} spells numbers for some series and not for others. Convert it to numbers, or "
                'with .astype("category").'
            )
        named = (name for name in spec.covariates if name in self.categories)
        calendar, periods = Calendar.of(Field(self.times, spec.time), spec.model.freq)
        schema = Schema(
            spec,
            calendar,
            dict.fromkeys(spec.keys, Labels()),
            tuple(Groups(len(by)) for by in spec.groupings),
            {name: Labels().encode(self.categories[name][name])[1] for name in named},
        ).dated(int(periods.max()))
        return replace(schema, settled={c: c.settle({}) if own is None else own for c, own in schema.settled.items()})

    def labelled(self, schema: Schema) -> Schema:
        """With any new coarse groups, coded as one reading of all the rows would code them."""
        labels, groups, groupings = dict(schema.labels), list(schema.groups), schema.spec.groupings[1:]
        for name in shared_keys(schema.spec):
            values = pd.concat([frame[[name]] for frame in self.groups if name in frame])
            labels[name] = labels[name].read(Field(values, name))[1]
        for j, (names, frame) in enumerate(zip(groupings, self.groups, strict=True), 1):
            groups[j] = groups[j].encode([labels[name].encode(frame[name])[0] for name in names], len(frame))[1]
        return replace(schema, labels=labels, groups=tuple(groups))


def shared_keys(spec: ModelSpec) -> list[str]:
    """The columns that label coarser groups."""
    return list(dict.fromkeys(name for names in spec.groupings[1:] for name in names))


def survey(frame: pd.DataFrame, spec: ModelSpec, first: bool) -> Survey:
    """Of one partition. Only the `first` rows settle which covariates are categories."""
    categories, numeric = {}, set()
    for column in (Field(frame, name) for name in spec.covariates if first and len(frame)):
        if column.values.dtype.kind in "mMc":
            raise column.fault([True], "which is neither a number nor a label. Turn it into one or the other.")
        if column.name in spec.inputs and column.values.notna().any():
            if column.is_numeric:
                numeric.add(column.name)
            else:
                categories[column.name] = distinct(frame, (column.name,)).dropna()
    groups = [distinct(frame, names) for names in spec.groupings[1:]]
    return Survey(distinct(frame, (spec.time,)), groups, categories, frozenset(numeric))


def merged(*surveys: Survey) -> Survey:
    """Of several partitions."""
    times, groups, categories, numeric = zip(*surveys, strict=True)
    names = dict.fromkeys(name for each in categories for name in each)
    return Survey(
        united(*times),
        [united(*frames) for frames in zip(*groups, strict=True)],
        {name: united(*(each[name] for each in categories if name in each)) for name in names},
        frozenset().union(*numeric),
    )
