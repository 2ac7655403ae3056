"""The automatic forecaster's curves for some later rows: the members' weighted mean, with effects and sizes put back.

A series with no value is forecast as one picked at random from its peers, which share the most of its groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.calibration import EFFECT_ERROR
from dhm.ensemble.auto.findings import warn_of_closed_periods, warn_of_new_effects
from dhm.ensemble.curves import KNOTS, STEP
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import in_parallel, require_memory

if TYPE_CHECKING:
    from dhm.ensemble.auto.forecaster import AutoForecaster, Cells

# No effect's sd counts for more than this.
MOST_DOUBT = 0.5
LEAST_PEERS, MOST_PEERS, ROWS_AT_ONCE = 2, 200, 50_000


def nearest(shared: Index, hashes: Index | None) -> Index:
    """The peers among some series, from how many groups each shares, or -1 if it has no value.

    With hashes, the nearest of the nearest in each part of a panel are the nearest in the whole.
    """
    peers = np.flatnonzero(shared >= max(np.sort(shared)[-min(LEAST_PEERS, shared.size)], 0))
    if hashes is None:
        return peers[:: -(-peers.size // MOST_PEERS)]
    return peers[np.lexsort((hashes[peers], -shared[peers]))[:MOST_PEERS]]


class Ahead:
    """Making one checks the rows, and warns of what the history cannot tell about them."""

    def __init__(self, forecaster: AutoForecaster, history: History, schema: Schema, records: Records) -> None:
        self.forecaster, self.records, plan, count = forecaster, records, forecaster.plan, forecaster.newest.size
        self.lead, self.known = forecaster.leads(history, records), forecaster.knows(records)
        warn_of_closed_periods(plan, forecaster.profiles, schema, records, self.lead + forecaster.passed[0])
        self.leads, self.at = int(self.lead.max(initial=0)) + 1, (records.groups[self.known, 0], self.lead[self.known])
        cause = f"Forecasting {count:,} series for {self.leads:,} periods"
        require_memory(100.0 * count * self.leads + 300.0 * records.size, cause, "Ask for fewer periods.")
        self.effects: Array | None = None
        self.doubt: Array | None = None
        if forecaster.effects is not None and records.size:
            X, self.doubt = forecaster.regressors(schema, records), np.zeros((count, self.leads))
            warn_of_new_effects(plan, forecaster.effects, history, schema, records, X)
            self.effects, sd = forecaster.effects.forecast(records.groups[:, 0], X)
            doubt = np.hypot(EFFECT_ERROR * self.effects, np.minimum(sd, MOST_DOUBT))
            np.maximum.at(self.doubt, self.at, doubt[self.known])

    @lazy
    def _members(self) -> tuple[Callable[[Cells], Iterator[Array]], Array, Array, Array]:
        own = self.forecaster
        members = own._members(self.leads, special.ndtr(KNOTS), None, self.doubt)
        return members, own.weights(), own._floors(), own.profiles.units

    def combined(self, series: Index, lead: Index, effects: Array | None = None) -> Array:
        """(cells, knots), for series that have had a value."""
        members, weights, floors, units = self._members
        each = zip(members((series, lead)), weights[series].T, strict=True)
        found = reduce(np.add, (own * weight[:, None] for own, weight in each))
        found = found if effects is None else self.forecaster._affected(found, effects[:, None])
        return np.maximum.accumulate(np.maximum(found, floors[series, None]) * units[series, None], axis=1)

    def shared(self, groups: tuple[int, ...]) -> Index:
        """See `nearest`."""
        profiles = self.forecaster.profiles
        return np.where(profiles.newest > 0, (profiles.groups == groups).sum(axis=1), -1)

    def _like_their_peers(self, groups: Index, leads: Index) -> Array:
        found, levels, given = np.empty((leads.size, KNOTS.size)), special.ndtr(KNOTS), self.forecaster.peers
        mass = np.diff(special.ndtr(np.concatenate([[-np.inf], KNOTS[1:] - STEP / 2, [np.inf]])))
        kinds, kind = np.unique(np.column_stack([groups, leads]), axis=0, return_inverse=True)
        for k, (*own, lead) in enumerate(kinds.tolist()):
            if given is None:
                peers = nearest(self.shared(tuple(own)), self.forecaster.hashes)
                curves = self.combined(peers, np.full(peers.size, lead))
            else:
                curves = given[tuple(own)][lead]
            order = np.argsort(values := curves.ravel())
            weights = np.tile(mass / len(curves), len(curves))[order]
            found[kind.ravel() == k] = np.interp(levels, np.cumsum(weights) - weights / 2, values[order])
        return found

    def curves(self) -> tuple[Array, Array, Index]:
        """See `Forecaster.curves`."""
        forecaster, records, known, effects, floors = (
            self.forecaster,
            self.records,
            self.known,
            self.effects,
            self._members[2],
        )
        values, places = np.empty((records.size, KNOTS.size)), np.flatnonzero(known)

        def fill(some: slice) -> None:
            at = places[some]
            values[at] = self.combined(self.at[0][some], self.at[1][some], None if effects is None else effects[at])

        list(in_parallel(fill, (slice(start, start + ROWS_AT_ONCE) for start in range(0, places.size, ROWS_AT_ONCE))))
        values[~known] = self._like_their_peers(records.groups[~known, 1:], self.lead[~known])
        if effects is not None and not known.all():
            unit = forecaster.profiles.usual_unit
            values[~known] = unit * forecaster._affected(values[~known] / unit, effects[~known, None])
        own, whole, voters = (
            np.where(known, records.groups[:, 0], 0),
            forecaster.profiles.fractional == 0,
            forecaster.voters.at,
        )
        return (
            values,
            np.where(known, floors[own], floors[voters].min()),
            np.where(known, whole[own], whole[voters].all()),
        )
