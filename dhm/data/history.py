"""All the rows that a fit has taken in."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dhm.data.design import Design
from dhm.data.schema import Records, Schema
from dhm.errors import DataError, ModelError
from dhm.statespace.lazy import lazy
from dhm.statespace.machine import memory_limit, require_memory
from dhm.statespace.sequence import Log
from dhm.statespace.system import Rows
from dhm.statespace.table import Table


@dataclass(frozen=True, eq=False)
class History:
    """Batches of records over the periods from `first` to `last`. The engines count periods from `first`."""

    schema: Schema
    design: Design
    batches: Log[Records]
    first: int
    last: int

    @classmethod
    def of(cls, schema: Schema, records: Records) -> "History":
        """The history of a first fit."""
        last = int(records.period.max())
        history = cls(schema, Design(schema, last + 1), Log([records]), 0, last)
        history.require_room(last)
        return history

    @property
    def periods(self) -> int:
        """How many periods have passed, with data or without."""
        return self.last - self.first + 1

    @lazy
    def copies(self) -> tuple[int, ...]:
        """How many copies each block has."""
        return self.design.copies(self.schema)

    @lazy
    def classes(self) -> int:
        """How many levels of noise there are."""
        return self.design.classes(self.schema)

    @lazy
    def records(self) -> Records:
        """Every row, in the order given."""
        return Records.joined(list(self.batches))

    @lazy
    def seen(self) -> Records:
        """The rows that have a response."""
        return self.records.with_response()

    def observed(self, records: Records) -> Rows:
        """The engines' rows for those records that have a response."""
        return self.design.rows(self.schema, records.with_response(), self.first)

    @lazy
    def rows(self) -> Table:
        """Every observation, one by one."""
        return Table(self.design.layout, self.observed(self.seen), self.copies, 0, self.periods)

    @lazy
    def table(self) -> Table:
        """Every observation, with replicates collapsed."""
        return self.reduced(self.rows)

    def reduced(self, table: Table) -> Table:
        """A table collapsed, unless its rows are known to be one for each group and period."""
        return table if self.schema.model.series and self.design.groupings[0] == 0 else table.collapsed()

    def require_room(self, last: int) -> None:
        """Refuse a span of time that could not be held."""
        size = 16.0 * (last - self.first + 1) * (self.copies[0] + 4 * self.design.layout.F[0].shape[1] ** 2)
        if size > memory_limit():
            name = self.schema.calendar.name
            cause = f"Column {self.schema.model.time!r} runs from {name(self.first)} to {name(last)}, which"
            require_memory(size, cause, "Correct a mistyped time, or use a coarser freq.", DataError)

    def extended(self, frame: pd.DataFrame, late: str) -> tuple["History", Table | None]:
        """The history with these rows, and their table. There is no table if they change periods already seen."""
        if late not in ("error", "add", "replace"):
            raise ModelError(f'late is {late!r}. Use "error", "add" or "replace".')
        schema, records = self.schema.read(frame, (self.first, self.last))
        earliest, latest = int(records.period.min()), int(records.period.max())
        longer = History(
            schema, self.design, self.batches.then(records), min(self.first, earliest), max(self.last, latest)
        )
        longer.require_room(longer.last)
        if earliest > self.last:
            table = Table(self.design.layout, longer.observed(records), longer.copies, self.periods, longer.periods)
            return longer, longer.reduced(table)
        if late == "error":
            row, name = int(np.argmax(records.period <= self.last)), schema.calendar.name
            raise DataError(
                f"Row {frame.index[row]} is for {schema.describe(records, row)}, but the fit has already reached "
                f'{name(self.last)} and expects {name(self.last + 1)} or later. Pass late="add" for rows that arrived '
                'late, or late="replace" for corrections.'
            )
        old = self.records
        superseded = np.isin(old.cells(), records.cells()) & (late == "replace" or bool(schema.model.series))
        if late == "add" and (clash := superseded & ~np.isnan(old.y)).any():
            where = schema.describe(old, int(clash.argmax()))
            raise DataError(f'The fit already has a value for {where}. Pass late="replace" to overwrite it.')
        return replace(longer, batches=Log([Records.joined([old.take(~superseded), records])])), None
