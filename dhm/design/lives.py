"""A series' life: when it began and last had a value, and whether it is new, active, dormant or retired."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.data.records import NEVER, Records
from dhm.data.schema import Schema
from dhm.data.time.calendar import Calendar
from dhm.data.time.instants import Instants
from dhm.runtime.jit import Index


def patience(calendar: Calendar) -> int:
    """The periods of silence after which a series with no gaps is dormant, and for which a late one is new."""
    if isinstance(calendar, Instants):
        # Most instants are other series', so it takes a good share of them all.
        return max(6, calendar.grid.instants.size // 10)
    if (days := calendar.days) is None:
        return 6
    return (
        int(np.clip(2 / days, 8, 10_000))
        if days < 0.9
        else 14
        if days < 2
        else 8
        if days < 20
        else 6
        if days < 40
        else 3
    )


class Lives(NamedTuple):
    """Of some series. A period is `NEVER` where there is none, or where it is not known."""

    members: Index  # (series, columns): the codes of their labels
    first: Index
    last: Index
    values: Index

    @classmethod
    def of(cls, schema: Schema, records: Records, values: Index) -> Lives:
        """Of all the series, from rows that include each one's first and last with a value."""
        series, periods = records.groups[records.present, 0], records.period[records.present]
        first, last = np.full(values.size, -NEVER - 1, np.int32), np.full(values.size, NEVER, np.int32)
        np.minimum.at(first, series, periods)
        np.maximum.at(last, series, periods)
        return cls(schema.groups[0].members, np.minimum(first, last), last, values)

    def take(self, at: Index) -> Lives:
        """Some of them."""
        return Lives(*(part[at] for part in self))

    def plus(self, other: Lives | None) -> Lives:
        """End to end."""
        return self if other is None else Lives(*map(np.concatenate, zip(self, other, strict=True)))

    def has(self, members: Index) -> Index:
        """Whether each of some series is among them."""
        return np.asarray(pd.MultiIndex.from_arrays(members.T).isin(pd.MultiIndex.from_arrays(self.members.T)))

    def dormant(self, calendar: Calendar, start: int) -> Index:
        """Silent for long, by its own record of gaps, while others have had values. `start` is the first period."""
        span = self.last + 1.0 - np.maximum(self.first, start)
        silence = self.last.max() - self.last.astype(float)
        return np.asarray(
            (self.values > 0) & (silence >= patience(calendar) * np.maximum(span / np.maximum(self.values, 1), 1))
        )

    def new(self, calendar: Calendar, start: int) -> Index:
        """With no value yet, or a late and recent first one."""
        recent = self.first > max(int(self.last.max()) - max(calendar.season, patience(calendar)), start)
        return np.asarray(recent | (self.values == 0))
