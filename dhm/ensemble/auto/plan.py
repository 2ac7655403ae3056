"""What the first fit settles for good: the cycles, the scales, the horizon, the settings and the regressors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dhm.columns import Occasions
from dhm.data.labels import Groups
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.time.calendar import Calendar
from dhm.design.history import History
from dhm.ensemble.auto.banks.gains import BankGains
from dhm.ensemble.auto.banks.schedule import Schedule
from dhm.ensemble.auto.banks.settings import BLOCK, BankSettings, waves_of
from dhm.ensemble.auto.measures import MOST_SDS, PanelMeasures, bend
from dhm.ensemble.auto.members import LOG
from dhm.ensemble.auto.pooling import bar_for
from dhm.ensemble.auto.seasons import calendar_cycles, found_cycles
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.runtime.sequence import Journal
from dhm.runtime.vectors import DOUBLES

SETTINGS, ORIGINS = 96, 4
# A large panel has fewer settings and origins, so that its banks stay within about this many bytes.
ROOM = 3e8
MOST_EXAMINED, MOST_HORIZON, MOST_PHASES, MOST_RECALLED = 300, 400, 60, 700


def usual_horizon(calendar: Calendar, cycles: tuple[float, ...] = ()) -> int:
    """Two days of hours, four weeks of days, a quarter of weeks, a year of months, two of quarters, or five years."""
    if (days := calendar.days) is None:
        return int(np.clip(min(cycles, default=8), 8, 48))
    if days < 0.9:
        return int(np.clip(2 / days, 8, 96))
    return next(
        (max(round(span / days), 4) for most, span in ((2, 28), (20, 91), (40, 365), (200, 730)) if days < most), 5
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """Numeric covariates are in units of `scales`, and flags have a scale of 0."""

    periods: tuple[float, ...]
    schedule: Schedule
    signed: bool  # seasons and effects add, where they would otherwise multiply
    settings: BankSettings
    scales: tuple[float, ...]
    lines: Array  # (3, numeric covariates): the height and slope of the line through each one's bend, and its reach
    flags: int  # how many more columns mark holidays and the like
    bar: int | None = None  # in a large panel, the hash under which a series votes
    turns: tuple[int, ...] = ()  # and the order of its groupings, from the coarsest, whose indices the voters show best

    @classmethod
    def of(
        cls,
        history: History,
        count: int,
        measures: PanelMeasures,
        periods: tuple[float, ...] | None,
        horizon: int | None,
    ) -> tuple["Plan", int]:
        """From the voters' history, among `count` series: with all the settings, and how many there is room for."""
        schema, (signed, scales, lines), bar = history.schema, measures, bar_for(count)
        if periods is None:
            periods = found_cycles(
                _examined(history, signed), calendar_cycles(schema.calendar), bool(schema.calendar.days)
            )
        horizon = min(horizon or usual_horizon(schema.calendar, periods), MOST_HORIZON)
        flags = sum(len(schema.expand(column)) for column in schema.spec.inputs if isinstance(column, Occasions))
        states, origins = 2 * len(waves_of(periods)) + 10, ORIGINS
        while origins > 1 and 12 * count * SETTINGS * (states + origins * horizon) > ROOM:
            origins //= 2
        each = 12.0 * count * (states + origins * horizon)
        room = int(np.clip(ROOM / each // BLOCK * BLOCK, BLOCK, SETTINGS))
        stride = -(-horizon // origins)
        # Origins that kept to one day of the week would confuse the leads with the days.
        while origins > 1 and math.gcd(stride, _phases(periods)) > 1:
            stride += 1
        frequent = origins == ORIGINS and (schema.calendar.days or 7) < 2
        cycles = tuple(int(period) for period in periods if frequent and period % 1 == 0 and period <= MOST_RECALLED)
        turns = () if bar is None else tuple(np.argsort(list(map(len, schema.groups[1:])), kind="stable").tolist())
        schedule = Schedule(horizon, stride, cycles)
        return cls(periods, schedule, signed, BankSettings.spread(SETTINGS), scales, lines, flags, bar, turns), room

    def require_room(self, series: int) -> None:
        """Refuse a forecaster that would not fit in memory beside its update."""
        states, K, width = 2 * len(waves_of(self.periods)) + 10, self.settings.level.size, self.width
        kept = self.schedule.slots * self.schedule.horizon
        each = 12.0 * K * (states + kept) + 120.0 * kept + 8.0 * width * (width + states)
        require_memory(
            2 * series * each + 32.0 * states**2 + 2.3e4 * K * (states + self.schedule.horizon),
            f"{series:,} series with {states:,} states and {width} effects each",
            "Fit fewer series at a time, or give fewer periods or covariates.",
        )

    def steps(self, history: History, periods: Index) -> tuple[Index, Index]:
        """Each period's step on the local clock, from 0; and whether it is the first to reach that step.

        So an hour that the clock skips is a gap, and one that it repeats is not learned from.
        """
        cycle = next(filter(history.schema.shifts, self.periods), None)
        if cycle is None:
            return periods - history.first, np.ones(periods.size, bool)
        back = int(np.ptp([0, *history.schema.shifts(cycle)])) + 1
        every = np.arange(periods.min(initial=history.last) - back, periods.max(initial=history.last) + 1)
        shift = history.schema.shift(np.append(history.first, every), cycle)
        steps = every - history.first + np.round(shift[1:] - shift[0]).astype(int)  # type: ignore[index]
        reached = np.append(True, steps[1:] > np.maximum.accumulate(steps)[:-1]) & (steps >= 0)
        return steps[periods - every[0]], reached[periods - every[0]]

    def passed(self, history: History) -> int:
        """How many steps a history has."""
        back = int(max((np.ptp([0, *history.schema.shifts(cycle)]) for cycle in self.periods), default=0))
        return (
            int(self.steps(history, np.arange(max(history.last - back, history.first), history.last + 1))[0].max()) + 1
        )

    @property
    def phases(self) -> int:
        """The length of the season over which the noise may vary."""
        return _phases(self.periods)

    @lazy
    def gains(self) -> BankGains:
        """Of all the banks."""
        return BankGains(self.settings, self.periods, self.schedule.horizon)

    @lazy
    def effect_gains(self) -> BankGains:
        """Of one middling setting with no trend, against which effects are measured."""
        one, each = np.ones(DOUBLES), np.ones((3, DOUBLES))
        sizes = each * [[0.6], [0.1], [0.1]], 0.015 * each, 1.6 * each
        setting = BankSettings(
            0.05 * one, 0 * one, one, one, 0.3 * one, 0.5 * one, *sizes, 0.25 * one, 2.6 * one, one, one, one
        )
        return BankGains(setting, self.periods, 1)

    @property
    def width(self) -> int:
        """How many regressors there are."""
        return len(self.scales) + sum(map(bool, self.scales)) + self.flags

    def features(self, schema: Schema) -> list[str]:
        """The feature behind each regressor."""
        names = [name for column in schema.spec.inputs for name in schema.expand(column)]
        return [*names, *(name for name, scale in zip(names, self.scales, strict=False) if scale)]

    def regressors(self, schema: Schema, records: Records, centres: Array) -> Array:
        """(rows, width): each covariate, the holidays, and a bend for each numeric one. Each row has `centres`."""
        scales, features = np.array(self.scales), schema.features(records)
        x = np.array([features[name] for name in self.features(schema)[: scales.size + self.flags]]).T
        own = (x[:, : scales.size] - np.where(scales > 0, centres, 0.0)) / np.where(scales, scales, 1.0)
        own = np.clip(np.nan_to_num(own), -MOST_SDS, MOST_SDS)
        bends = bend(own[:, scales > 0]) - self.lines[0] - self.lines[1] * own[:, scales > 0]
        return np.hstack([own, x[:, scales.size :], bends])


def some_series(history: History, series: Index) -> History:
    """The values of some series, which are numbered in this order and lose their labels."""
    code, schema = np.full(len(history.schema.groups[0]), -1, np.int32), history.schema
    code[series] = np.arange(series.size)
    seen = history.seen.take(code[history.seen.groups[:, 0]] >= 0)
    seen.groups[:, 0] = code[seen.groups[:, 0]]
    groups = Groups(1, (), np.zeros((series.size, 1), np.int32)), *schema.groups[1:]
    return replace(history, schema=replace(schema, groups=groups), batches=Journal([seen]))


def _phases(periods: tuple[float, ...]) -> int:
    return next((int(period) for period in periods if period % 1 == 0 and period <= MOST_PHASES), 1)


def _examined(history: History, signed: bool) -> Array:
    """The latest periods of some of the series, as a table."""
    seen, periods = history.seen, min(history.periods, 6000)
    step = -(-len(history.schema.groups[0]) // min(MOST_EXAMINED, 200_000 // periods))
    seen = seen.take((seen.groups[:, 0] % step == 0) & (seen.period > history.last - periods))
    Y = np.full((len(history.schema.groups[0]) // step + 1, periods), np.nan)
    Y[seen.groups[:, 0] // step, seen.period - history.last + periods - 1] = seen.y
    size = np.nansum(np.abs(Y), axis=1, keepdims=True) / np.maximum((Y == Y).sum(axis=1, keepdims=True), 1)
    return Y if signed else LOG.forward(Y / np.where(size, size, 1.0))
