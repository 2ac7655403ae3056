"""The automatic forecaster's state, and how it takes in periods and forecasts.

A value is divided by its series' size, and the effects of covariates are taken out. Each member takes in what is left.
A forecast is the weighted mean of the members' quantiles, with the effects and the size put back. Nothing looks ahead
and nothing is optimised, so a fit is one pass through the history, and an update is the next step of that pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dhm.data.hashing import HASHES
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.ahead import Ahead
from dhm.ensemble.auto.effects import Effects
from dhm.ensemble.auto.findings import findings
from dhm.ensemble.auto.hurdle import SparseLearner
from dhm.ensemble.auto.measures import PanelMeasures, covariates
from dhm.ensemble.auto.members import LINEAR, LOG, SCALINGS, TAIL, Own, Pooled, Stretch
from dhm.ensemble.auto.plan import Plan, some_series
from dhm.ensemble.auto.pooling import Exchange, Voters, bar_for, series_hashes
from dhm.ensemble.auto.series import Profiles
from dhm.ensemble.auto.stockouts import Stockouts, stocked_out
from dhm.ensemble.dependence import Copula, across_sums, standardised
from dhm.ensemble.learner import Learner
from dhm.ensemble.scores import LEVELS, Scores, weights_of
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import in_parallel
from dhm.statespace.system.observations import sort_by

Result = TypeVar("Result")
Cells = tuple[Index | slice, ...]  # some (series, lead)
MEMBERS = {"own, logs": (Own, "log"), "own, roots": (Own, "root"), "pooled": (Pooled, "root")}
SIGNED_MEMBERS = {"own": (Own, "linear"), "pooled": (Pooled, "linear")}
MEMORY, DEPENDENCE_MEMORY = 4.0, 16.0
# Members are scored once a series has more values than this.
LEAST_VALUES = 3
# The log odds for the pooled member: always, and at a series' first value. The second fade over two of its seasons.
FAVOUR, YOUTH = 0.4, 4.0
# The sparse member has its full weight from this share of zeros on, and none without any.
SPARSE = 0.2
# With more weight than this, in a series or over a panel, it sets how far the other members' upper tails reach.
TRUSTED = 0.3
# No quantile is further from zero than this many times the largest value or the median.
MOST_GROWTH = 10.0
WORTH_THREADS, PILOT = 3000, 500


class AutoForecaster(Learner):
    """See `Forecaster`. It has the series of a whole panel, or those of one part and the voters."""

    # In a part, for the groups of each series with no value: its peers' curves, (leads, peers, knots).
    peers: Mapping[tuple[int, ...], Array] | None = None

    def __init__(self, plan: Plan, schema: Schema, hashes: Index | None = None) -> None:
        """Any `hashes` are those of the first series, to save working them out again."""
        counts, schedule = tuple(map(len, schema.groups)), plan.schedule
        plan.require_room(counts[0])
        n, ring = counts[0], (counts[0], schedule.slots, schedule.horizon)
        voters = Voters.everyone(n) if plan.bar is None else Voters.under(plan.bar, series_hashes(schema, hashes))
        self.plan, self.voters, self.passed = plan, voters, np.zeros(1, np.int64)
        self.profiles = Profiles(n, len(counts) - 1, len(plan.scales), plan.phases, voters)
        self.effects = Effects(n, len(counts) - 1, plan.width, plan.effect_gains, voters) if plan.width else None
        # Demand in a stock-out comes from the forecasts, so a large panel's indices are of the recorded sales instead.
        self.recorded = deepcopy(self.effects) if voters.sampled and schema.spec.marks else None
        self.banks = {
            name: kind(scale, counts, plan, voters)
            for name, (kind, scale) in (SIGNED_MEMBERS if plan.signed else MEMBERS).items()
        }
        self.sparse = None if plan.signed else SparseLearner(n, voters)
        self.widest = max(counts[1:], default=1)
        self.stockouts = Stockouts(n) if schema.spec.marks else None
        self.scores, self.dependence = Scores(n, len(self.names)), Copula(len(counts) - 1, schedule.horizon)
        # What each member and their combination forecast from the last origins, and the normal scores of what followed.
        self.kept = np.full((*ring, len(self.names) + 1, LEVELS.size), np.nan, np.float32)
        self.errors = np.full(ring, np.nan, np.float32)

    @classmethod
    def of(cls, history: History, periods: tuple[float, ...] | None, horizon: int | None) -> AutoForecaster:
        """After a first history."""
        schema, count, hashes = history.schema, len(history.schema.groups[0]), None
        if bar_for(count) is not None:
            count = np.unique(hashes := series_hashes(schema)).size
        measures = PanelMeasures.of(schema.spec, lambda measure: [measure(schema, history.seen)])
        plan = planned(history, hashes, count, measures, periods, horizon)
        return cls(plan, history.schema, hashes).absorb(history, history.seen)

    @property
    def names(self) -> list[str]:
        return [*self.banks, *["sparse"] * (self.sparse is not None)]

    @property
    def newest(self) -> Index:
        return self.profiles.newest

    @property
    def hashes(self) -> Index | None:
        """See `Voters`."""
        return self.voters.hashes

    def restarted(self, history: History) -> AutoForecaster:
        return AutoForecaster(self.plan, history.schema).absorb(history, history.seen)

    def extended(self, history: History, new: Records) -> AutoForecaster:
        return (
            AutoForecaster(self.plan, history.schema, self.hashes).carrying(self).absorb(history, new.with_response())
        )

    def keeping(self, history: History, series: Index) -> AutoForecaster:
        if self.plan.bar is None or self.hashes is None:
            return AutoForecaster(self.plan, history.schema).taking(self, series)
        # Others take the place of the voters that go.
        bar = max(self.plan.bar, bar_for(series.size) or HASHES - 1)
        plan = self.plan if bar == self.plan.bar else replace(self.plan, bar=bar)
        return AutoForecaster(plan, history.schema, self.hashes[series]).taking(self, series)

    def findings(self, history: History, kinds: list[str] | None = None) -> list[str]:
        """A part is given the `Profiles.kinds` of the whole panel."""
        return findings(
            self.plan, self.profiles, self.effects, history, self.profiles.kinds() if kinds is None else kinds
        )

    def _each(self, work: Callable[[Own], Result]) -> Iterable[Result]:
        """The pooled member goes first, as it takes longest."""
        run = in_parallel if self.newest.size > WORTH_THREADS else map
        return [*run(work, [*self.banks.values()][::-1])][::-1]

    def absorb(self, history: History, seen: Records, exchange: Exchange | None = None) -> AutoForecaster:
        """Take in all the periods up to the history's last, in place. A part of a panel must then be `closed`."""
        for passed, Y, X, out in self._stretches(history, seen):
            basis = None
            if self.stockouts is not None:
                basis = self._cleared(self.recorded, Y, X)[0] if self.voters.sampled else None
                Y[out] = self._demand(self.stockouts, out, Y[out], X[out], passed)
            self._step(Y, X, passed, basis, exchange)
            self.passed[0] = end = passed + Y.shape[1]
            if end % self.plan.schedule.stride == 0:
                self._keep(self.plan.schedule.slot(end), exchange)
        return self

    def index_sums(self, history: History, seen: Records, counted: Index) -> list[Array]:
        """What a part adds to `Exchange.indices`. This runs no bank, and so leaves it of no further use."""
        pooled, effects = self.banks["pooled"], self.effects if self.stockouts is None else self.recorded
        assert isinstance(pooled, Pooled)
        scaled = (
            SCALINGS[pooled.scale].forward(self._cleared(effects, Y, X)[0])
            for _, Y, X, _ in self._stretches(history, seen)
        )
        return [pooled.indices.voted(Z, self.profiles.groups, counted)[2] for Z in scaled]

    def closed(self, totals: Iterable[tuple[str, Array]]) -> AutoForecaster:
        """A part after the whole panel's `Exchange.closing`. It shares the series' arrays with this one."""
        found = copy(self)
        found.dependence, found.effects = deepcopy(self.dependence), copy(self.effects)
        if found.effects is not None:
            found.effects.rest = copy(found.effects.rest)
        for kind, sums in totals:
            found._close(kind, sums, None)
        return found

    def _close(self, kind: str, sums: Array, exchange: Exchange | None) -> None:
        """Take in sums that only forecasts use, or set them aside until those of all the parts are known."""
        if exchange is not None:
            exchange.closing.append((kind, sums))
        elif kind == "across":
            self.dependence.take_across(sums)
        elif kind == "along":
            self.dependence.take_along(sums)
            self.dependence.discount(self.plan.schedule.kept(DEPENDENCE_MEMORY))
        elif self.effects is not None:
            self.effects.add_rest(sums)

    def _stretches(self, history: History, seen: Records) -> Iterator[tuple[int, Array, Array, Index]]:
        """From origin to origin: the periods passed, and the next ones' values, regressors and stock-outs."""
        plan, schema, profiles, stride = self.plan, history.schema, self.profiles, self.plan.schedule.stride
        seen = seen.take(sort_by(seen.period)) if seen.size else seen
        (steps, reached), last = plan.steps(history, seen.period), plan.passed(history)
        seen, steps = (seen, steps) if reached.all() else (seen.take(reached), steps[reached])
        if (
            self.stockouts is not None
            and not plan.signed
            and (empty := stocked_out(schema, seen) & (seen.y <= 0)).any()
        ):
            seen, steps = seen.take(~empty), steps[~empty]  # with nothing to sell, nothing was learned
        change, false = profiles.meet(seen, covariates(schema, seen), plan.signed)
        if false.size:
            seen = seen._replace(y=seen.y.copy())
            seen.y[false] = np.nan
        for part in filter(None, (*self.banks.values(), self.effects, self.recorded)):
            part.expect(change)
        end = int(self.passed[0])
        while (passed := end) < last:
            end = min(last, passed - passed % stride + stride)
            rows = seen.take(some := np.arange(*steps.searchsorted([passed, end])))
            at, Y = (rows.groups[:, 0], steps[some] - passed), np.full((change.size, end - passed), np.nan)
            Y[at], X = rows.y, np.zeros((*Y.shape, plan.width))
            if plan.width and rows.size:
                X[at] = self.regressors(schema, rows)
            self.profiles.absorb(Y, passed)
            out = np.zeros(Y.shape, bool)
            if self.stockouts is not None:
                out[at] = stocked_out(schema, rows) & rows.present
            yield passed, Y, X, out

    def _demand(self, stockouts: Stockouts, out: Index, sales: Array, X: Array, passed: int) -> Array:
        """At the cells of a mask (series, periods), by the forecast from the latest origin."""
        schedule, (series, column) = self.plan.schedule, np.nonzero(out)
        lead = np.minimum(passed % schedule.stride + column, schedule.horizon - 1)
        forecasts = self.kept[series, schedule.slot(passed), lead, -1] + self._base[series, None]
        if self.effects is not None and series.size:
            forecasts = self._affected(forecasts, self.effects.forecast(series, X, voted=True)[0][:, None])
        whole, units = self.profiles.fractional[series] == 0, self.profiles.units[series]
        found = stockouts.demand(out, sales - 0.5 * whole, forecasts * units[:, None])
        return np.where(whole, np.floor(found + 0.5), found)

    def _cleared(self, effects: Effects | None, Y: Array, X: Array) -> tuple[Array, Array | None, Array | None]:
        """Values in units of their sizes and without any effects, which learn from them; and what those return."""
        Y, scaling = Y / self.profiles.units[:, None], LINEAR if self.plan.signed else LOG
        if effects is None:
            return Y, None, None
        found, rest = effects.absorb(Z := scaling.forward(Y), X, self.profiles.groups)
        return scaling.inverse(Z - found), found, rest

    def _step(self, values: Array, X: Array, passed: int, basis: Array | None, exchange: Exchange | None) -> None:
        due, groups, units = (
            self.plan.schedule.due(passed, X.shape[1]),
            self.profiles.groups,
            self.profiles.units[:, None],
        )
        Y, effects, rest = self._cleared(self.effects, values, X)
        if rest is not None:
            self._close("effects", rest, exchange)
        new = Stretch(Y, effects, groups, passed, due, basis, None if exchange is None else next(exchange.indices))
        self._each(lambda member: member.absorb(new))
        if self.sparse is not None:
            raw = Y if effects is None else values / units
            self.sparse.absorb(np.where(raw > 0, np.maximum(Y, raw / 50), raw))
        y, kept = (Y[:, due.column] - self._base[:, None]).astype(np.float32), self.kept[:, due.slot, due.lead]
        self.scores.add(y, kept[:, :, :-1])
        z, spread = standardised(y, kept[:, :, -1])
        if exchange is not None:
            z[~exchange.counted] = np.nan
        self.errors[:, due.slot, due.lead] = z
        self._close("across", across_sums(z, spread * units, groups, self.widest), exchange)

    @property
    def _base(self) -> Array:
        """What is taken off the kept forecasts, to save digits: each series' first value, if the data are signed."""
        return self.banks["own"].bank.first if self.plan.signed else np.zeros(self.newest.size)

    def _keep(self, slot: int, exchange: Exchange | None) -> None:
        """Forecast from an origin, to be scored as the values come."""
        schedule = self.plan.schedule
        each = self._members(schedule.horizon, LEVELS, slot)((slice(None),))
        count = len(self.errors) if exchange is None else int(exchange.counted.sum())
        self._close("along", self.dependence.along_sums(self.errors[:, slot], count), exchange)
        self.errors[:, slot], kept = np.nan, self.kept[:, slot]
        for j, quantiles in enumerate(each):
            kept[:, :, j] = quantiles - self._base[:, None, None]
        kept[:, :, -1] = np.einsum("nhmq,nm->nhq", kept[:, :, :-1], self.weights().astype(np.float32))
        kept[self.banks["pooled"].bank.counts <= LEAST_VALUES] = np.nan
        self.scores.discount(schedule.kept(MEMORY))

    def _members(
        self, leads: int, levels: Array, slot: int | None, doubt: Array | None = None
    ) -> Callable[[Cells], Iterator[Array]]:
        """A function from some cells to each member's quantiles there, in units of the sizes and without effects."""
        profiles, passed = self.profiles, int(self.passed[0])
        banks = self._each(lambda member: member.forecast(leads, profiles.groups, passed, levels, slot, doubt))
        sparse = None if self.sparse is None else self.sparse.quantiles(levels, slot is not None)
        thin = np.zeros(0, bool) if self.sparse is None else self.sparse.sparseness() >= SPARSE
        trust = self.weights()[:, -1] if sparse is not None and levels[-1] > TAIL else np.zeros(thin.size)
        best = (trust > TRUSTED) | (thin & (trust.size > 0 and trust[self.voters.at].mean() > TRUSTED))
        largest, floor = np.maximum(profiles.highest, -profiles.lowest) / profiles.units, self._floors()

        def quantiles(at: Cells) -> Iterator[Array]:
            own = (at[0], *[None] * (3 - len(at)))
            for bank in banks:
                found = bank(at)
                most = MOST_GROWTH * np.maximum(np.abs(middle := found[..., [levels.size // 2]]), largest[own])
                if sparse is not None and levels[-1] > TAIL:
                    # A bank's errors on a run of zeros are many sds, which says little about how far its tail reaches.
                    reach = np.where(thin[own] & (levels > TAIL), sparse[own[:-1]] + 2 * np.abs(middle), np.inf)
                    found = np.where(best[own] & (levels > TAIL), np.maximum(found, sparse[own[:-1]]), found)
                    most = np.minimum(most, np.maximum(reach, found[..., levels <= TAIL][..., -1:]))
                yield np.clip(found, np.maximum(floor[own], -most), most, out=found)
            if sparse is not None:
                yield np.minimum(sparse[own[:-1]], MOST_GROWTH * np.maximum(largest[own], 1.0))

        return quantiles

    def _floors(self) -> Array:
        return np.where(self.profiles.lowest < 0, -np.inf, 0.0)

    def weights(self) -> Array:
        schedule, counts = self.plan.schedule, self.banks["pooled"].bank.counts
        regrets = self.scores.regrets(schedule.horizon * schedule.overlap / 4, self.voters.at)
        longest = counts[self.voters.at].max()
        season = max((period for period in self.plan.periods if period < longest), default=0.0)
        youth = np.maximum(1 - counts / min(2 * max(season, 4.0), longest + 1e-9), 0.0)
        regrets[:, len(self.banks) - 1] -= FAVOUR + YOUTH * youth
        if self.sparse is not None:
            regrets[:, -1] -= 4 * np.log(np.clip(self.sparse.sparseness() / SPARSE, 1e-9, 1.0))
        return weights_of(regrets)

    def knows(self, records: Records) -> Index:
        """Whether each row's series has had a value."""
        return np.asarray(np.append(self.newest > 0, False)[np.minimum(records.groups[:, 0], self.newest.size)])

    def units_of(self, records: Records) -> Array:
        """Each row's series' size. A new one has the median."""
        units = self.profiles.units
        return np.where(
            self.knows(records), units[np.minimum(records.groups[:, 0], units.size - 1)], self.profiles.usual_unit
        )

    def leads(self, history: History, records: Records) -> Index:
        """From 0, on the local clock."""
        return np.asarray(np.maximum(self.plan.steps(history, records.period)[0] - self.passed[0], 0))

    def regressors(self, schema: Schema, records: Records) -> Array:
        """A new series' numeric covariates count as usual, since nothing shows what is usual for it."""
        centres, series = self.profiles.centres, records.groups[:, 0]
        own = np.where((series < len(centres))[:, None], centres[np.minimum(series, len(centres) - 1)], np.nan)
        return self.plan.regressors(schema, records, own)

    def _affected(self, values: Array, effects: Array) -> Array:
        """Values in units of their sizes, with effects put in. A zero stays zero."""
        scaling = LINEAR if self.plan.signed else LOG
        return np.where((values == 0) & (not self.plan.signed), 0.0, scaling.inverse(scaling.forward(values) + effects))

    def uplift(self, schema: Schema, plan: Records, baseline: Records) -> Callable[[Array, np.random.Generator], Array]:
        """A function from draws of the baseline, (rows, n), to what the plan would add to them."""
        if self.effects is None or not plan.size:
            return lambda y, rng: 0 * y
        change, units = self.regressors(schema, plan) - self.regressors(schema, baseline), self.units_of(plan)[:, None]
        draw, moved = self.effects.sampler(plan.groups, change), change.any(axis=1)

        def added(y: Array, rng: np.random.Generator) -> Array:
            found, before = np.zeros(y.shape), y[moved] / units[moved]
            after = self._affected(before, draw(y.shape[1], rng)[moved])
            found[moved] = (
                units[moved] * (after if self.plan.signed else np.where(before > 0, np.maximum(after, 0), after))
                - y[moved]
            )
            return found

        return added

    def curves(self, history: History, schema: Schema, records: Records) -> tuple[Array, Array, Index]:
        return Ahead(self, history, schema, records).curves()


def planned(
    history: History,
    hashes: Index | None,
    count: int,
    measures: PanelMeasures,
    periods: tuple[float, ...] | None,
    horizon: int | None,
) -> Plan:
    """For `count` series, from a history that has their voters. If there is no room for all the settings, they pick."""
    voting = history
    if hashes is not None and (bar := bar_for(count)) is not None:
        voting = some_series(history, np.asarray(Voters.under(bar, hashes).at))
    plan, room = Plan.of(voting, count, measures, periods, horizon)
    if room >= plan.settings.level.size:
        return plan
    return replace(plan, settings=plan.settings.take(_most_used(replace(plan, bar=None), voting, room)))


def _most_used(plan: Plan, history: History, count: int) -> list[int]:
    """The settings that between them take most of the weight, in a sample of the series."""
    series = len(history.schema.groups[0])
    history = some_series(history, np.arange(0, series, -(-series // PILOT)))
    members = AutoForecaster(plan, history.schema).absorb(history, history.seen).banks.values()
    weights = np.vstack([member.bank.weights()[0] for member in members])
    chosen: list[int] = []
    for _ in range(count):
        gain = np.log(weights[:, chosen].sum(axis=1, keepdims=True) + weights + 1e-6).mean(axis=0)
        gain[chosen] = -np.inf
        chosen.append(int(gain.argmax()))
    return chosen
