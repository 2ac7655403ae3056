"""Rows arranged for the engines: sorted, collapsed and cut into windows. None of it depends on hyperparameters."""

import math
from collections.abc import Callable
from copy import copy as duplicate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dhm.runtime.jit import Array, Index, kernel, owned
from dhm.runtime.lanes import in_lanes
from dhm.runtime.lazy import lazy
from dhm.statespace.system.equations import Layout, PredictionRows, Rows
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.windows import window_length

Derived = TypeVar("Derived")


class Window(NamedTuple):
    """The rows of some consecutive periods, sorted by group and then by time."""

    begin: int
    periods: int
    starts: Index  # (groups + 1,): where each group's rows start
    t: Index  # (n,), counted from `begin`
    y: Array
    x: Array
    noise: Index
    target: Index  # (n,): -1 unless the row is a question
    constant: int  # how many of the shared channels never change
    slot: Index  # (n, shared channels): the place of each in its group's list of signals, or -1
    signal_starts: Index  # (groups + 1,): where each group's list starts
    signals: Index  # each listed signal's first column in the vector of all signals; constant ones first
    constants: Index  # (groups,): how many constant signals each group lists
    order: Index  # the groups, with those that list the same signals and have as many rows side by side
    source: Index  # (n,): each row's place among the observations and then the questions


@kernel
def _counting_sort(order: Index, key: Index, starts: Index, result: Index) -> None:
    """Fill in `order`, stably sorted by a key. `starts` is zeros, one more than there are keys."""
    for i in range(key.size):
        starts[key[i] + 1] += 1
    for k in range(starts.size - 1):
        starts[k + 1] += starts[k]
    for i in order:
        result[starts[key[i]]] = i
        starts[key[i]] += 1


def _unsorted(keys: tuple[Index, ...]) -> tuple[Index, ...]:
    """The leading keys that are still to be sorted by, given the order that the rows are in."""
    rising, left = np.True_, len(keys)
    for i in reversed(range(len(keys))):
        rising = (keys[i][1:] > keys[i][:-1]) | (rising & (keys[i][1:] == keys[i][:-1]))
        left = i if rising.all() else left
    return keys[:left]


def sort_by(*keys: Index) -> Index:
    """The stable order of rows by small integer keys, the first being the most significant. Linear in the rows."""
    order = np.arange(keys[0].size)
    for key in reversed(_unsorted(keys)):
        least, most = int(key.min()), int(key.max())
        before, order, starts = order, np.empty_like(order), np.zeros(most - least + 2, np.int64)
        _counting_sort(before, owned(key - least if least else key, np.int32), starts, order)
    return order


@kernel
def _list_signals(
    starts: Index, unit: Index, noise: Index, channel: Index, constant: int, size: int
) -> tuple[Index, Index, Index, Index]:
    """Each group's distinct signals. A channel is (its block, its first column, columns per unit)."""
    groups, k = starts.size - 1, channel.shape[0]
    slot, place = np.empty((noise.size, k), np.int32), np.full(size, -1)
    signal_starts, constants = np.zeros(groups + 1, np.int64), np.zeros(groups, np.int64)
    signals, count = np.empty(noise.size * k, np.int32), 0
    for g in range(groups):
        for part in range(2):
            for i in range(starts[g], starts[g + 1]):
                for c in range(constant * part, k if part else constant):
                    column = channel[c, 1] + channel[c, 2] * unit[i, channel[c, 0]]
                    if noise[i] >= 0 and place[column] < signal_starts[g]:
                        place[column], signals[count] = count, column
                        count += 1
                    slot[i, c] = place[column] - signal_starts[g] if noise[i] >= 0 else -1
            if part == 0:
                constants[g] = count - signal_starts[g]
        signal_starts[g + 1] = count
    return slot, signal_starts, signals[:count].copy(), constants


@kernel
def _collapse(cells: Index, x: Array, y: Array, noise: Index, count: Array, squares: Array) -> Index:
    """Rotate each cell's rows, in place, until no more than one for each channel is left. Returns those.

    The rest then load on nothing. They are tallied in `count` and `squares`, by class of noise.
    """
    k, kept, total = x.shape[1], np.empty(y.size, np.int64), 0
    R = np.empty((k, k + 1))
    for cell in range(cells.size - 1):
        first, last = cells[cell], cells[cell + 1]
        if last - first > k:
            R[:] = 0.0
            for i in range(first, last):
                for j in range(k):
                    if x[i, j] != 0.0:
                        length = math.sqrt(R[j, j] ** 2 + x[i, j] ** 2)
                        cos, sin = R[j, j] / length, x[i, j] / length
                        for c in range(j, k):
                            R[j, c], x[i, c] = cos * R[j, c] + sin * x[i, c], cos * x[i, c] - sin * R[j, c]
                        R[j, k], y[i] = cos * R[j, k] + sin * y[i], cos * y[i] - sin * R[j, k]
                squares[noise[i]] += y[i] ** 2
            count[noise[first]] += last - first - k
            last = first + k
            for j in range(k):
                y[first + j] = R[j, k]
                for c in range(k):
                    x[first + j, c] = R[j, c]
        for i in range(first, last):
            kept[total] = i
            total += 1
    return kept[:total]


class ObservationSet:
    """Observed rows, and perhaps questions, in the periods from `begin` up to `end`."""

    noise_rows: Any = None  # if each row has a class of noise to itself, what its variance is made from
    wants_row_slopes = False  # whether a gradient should cover the rows' coefficients too

    def __init__(
        self,
        layout: Layout,
        rows: Rows,
        n_units: tuple[int, ...],
        begin: int,
        end: int,
        asked: PredictionRows | None = None,
    ) -> None:
        self.layout, self.rows, self.n_units, self.begin, self.end, self.asked = (
            layout,
            rows,
            n_units,
            begin,
            end,
            asked,
        )
        self.spare_count = self.spare_squares = np.zeros(0)
        self._costs: dict[object, Any] = {}
        self._derived: dict[object, Any] = {}
        self._forms: dict[object, Any] = {}
        self.logdet = 0.0  # if they stand in for other data, twice the log of their density over that of those
        self._pattern: ObservationSet | None = None  # a set that differs only in y and x, whose sorting is reused
        self._padded: dict[int, Array] = {}

    def restated(self, y: Array, x: Array | None = None, asked: PredictionRows | None = None) -> "ObservationSet":
        """The same rows and questions, with other numbers in them."""
        rows = self.rows._replace(y=y, x=self.rows.x if x is None else x)
        obs = ObservationSet(self.layout, rows, self.n_units, self.begin, self.end, asked or self.asked)
        obs._pattern, obs.spare_count, obs.spare_squares = (
            self._pattern or self,
            self.spare_count,
            self.spare_squares,
        )
        obs.noise_rows = self.noise_rows
        if y is self.rows.y:
            obs._derived = self._derived
        return obs

    def shifted(self, logdet: float) -> "ObservationSet":
        """The same observations, with a constant in its log-likelihood."""
        _ = self.cost if self.layout.engine.windowed else self.by_period
        obs = duplicate(self)
        obs.logdet = logdet
        return obs

    def values(self, window: Window) -> Array:
        """A window's rows of several responses, padded to whole lanes."""
        if window.begin not in self._padded or len(self._padded[window.begin]) != window.source.size:
            self._padded[window.begin] = in_lanes(self.rows.y.take(window.source, axis=0))
        return self._padded[window.begin]

    def collapsed(self) -> "ObservationSet":
        """The same information, with replicates reduced to their sufficient statistics."""
        rows = self.rows
        keys = (*rows.unit.T, rows.noise, rows.t)
        if rows.y.ndim > 1 or rows.y.size <= 2 * rows.x.shape[1]:
            return self
        order = sort_by(*keys)
        changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        cells = np.concatenate([[0], np.flatnonzero(changes) + 1, [order.size]])
        if np.diff(cells).max() <= rows.x.shape[1]:
            return self
        rows, (count, squares) = rows.take(order), np.zeros((2, rows.noise.max() + 1))
        kept = _collapse(cells, rows.x, rows.y, rows.noise, count, squares)
        obs = ObservationSet(self.layout, rows.take(kept), self.n_units, self.begin, self.end, self.asked)
        obs.spare_count, obs.spare_squares = count, squares
        return obs

    def asking(self, asked: PredictionRows | None, n_units: tuple[int, ...], end: int) -> "ObservationSet":
        """These rows with questions, which may bring more units and later periods."""
        obs = ObservationSet(self.layout, self.rows, n_units, self.begin, max(self.end, end), asked)
        obs.spare_count, obs.spare_squares, obs._derived = self.spare_count, self.spare_squares, self._derived
        obs.noise_rows = self.noise_rows
        return obs

    def spare_terms(self, V: Array) -> LoglikTerms:
        """What the rows removed by collapsing say. They bear on the noise alone."""
        if not self.spare_count.size:
            return LoglikTerms(logdet=self.logdet)
        V = V[: self.spare_count.size]
        if not V.all():
            return LoglikTerms(0.0, math.inf, 0.0)
        return LoglikTerms(self.spare_count.sum(), float(self.spare_count @ np.log(V)), np.sum(self.spare_squares / V))

    @lazy
    def merged(self) -> tuple[Rows, Index]:
        """Observations and questions together, and the target of each."""
        rows, target = self.rows, np.full(self.rows.t.size, -1, np.int32)
        if rows.y.ndim > 1:
            rows = rows._replace(y=np.zeros(target.size))
        if self.asked is None:
            return rows, target
        return rows.join(self.asked.rows), np.concatenate([target, self.asked.target])

    @lazy
    def by_period(self) -> tuple[Index, Index, Rows]:
        """The observations in time order: their old places, where each period starts, and the rows."""
        if self._pattern is not None:
            order, starts, rows = self._pattern.by_period
            return order, starts, rows._replace(y=self.rows.y.take(order, axis=0), x=self.rows.x.take(order, axis=0))
        order = sort_by(self.rows.t) if self.rows.t.size > 1 else np.arange(self.rows.t.size)
        rows = self.rows.take(order) if order.size > 1 else self.rows
        return order, rows.t.searchsorted(np.arange(self.begin, self.end + 1)), rows

    @lazy
    def in_time_order(self) -> tuple[Index, Array, Array, Index]:
        """For a single state vector: where each period starts, and each row's y, loading and class of noise."""
        _, starts, rows = self.by_period
        return starts, rows.y, rows.x @ self.layout.F[0], rows.noise

    @lazy
    def whole(self) -> Window:
        """All periods as one window."""
        if self._pattern is not None:
            return self._refilled(self._pattern.whole)
        return self._window(*self.merged, np.arange(self.merged[1].size), self.begin, self.end)

    @lazy
    def signal_columns(self) -> Index:
        """(rows of `whole`, shared channels): where each row's signals are in the vector of all."""
        if self._pattern is not None:
            return self._pattern.signal_columns
        window = self.whole
        first = window.signal_starts[:-1].repeat(np.diff(window.starts))
        moving = np.arange(window.slot.shape[1]) >= window.constant
        return owned(window.signals[first[:, None] + window.slot] + window.t[:, None] * moving, np.uint32)

    def _refilled(self, window: Window) -> Window:
        rows = self.merged[0]
        return window._replace(y=rows.y.take(window.source), x=rows.x.take(window.source, axis=0))

    @lazy
    def windows(self) -> list[Window]:
        """The windows that cost least."""
        if self._pattern is not None:
            windows = self._pattern.windows
            return [self.whole] if len(windows) == 1 else list(map(self._refilled, windows))
        return self._cut(window_length(self.layout, self.n_units, self.merged[1].size, self.end - self.begin))

    def priced(self, cost: "Callable[[ObservationSet], Derived]") -> Derived:
        """One of an engine's costs, or anything else that the rows' places fix, worked out once for all such sets."""
        known = (self._pattern or self)._costs
        return known[cost] if cost in known else known.setdefault(cost, cost(self))

    def derived(self, build: "Callable[[Array], Derived]") -> Derived:
        """A function of y, worked out once for all sets that share it."""
        return self._derived[build] if build in self._derived else self._derived.setdefault(build, build(self.rows.y))

    def arranged(self, build: "Callable[[ObservationSet], Derived]") -> Derived:
        """An engine's own form of this very set, made once."""
        return self._forms[build] if build in self._forms else self._forms.setdefault(build, build(self))

    @property
    def cost(self) -> float:
        """The rough arithmetic of one likelihood."""
        return self.priced(self.layout.engine.cost)

    @property
    def filter_cost(self) -> float:
        """The same for the filter's last state."""
        return self.priced(self.layout.engine.filter_cost)

    @property
    def state_bytes(self) -> float:
        """The rough size of the filter's state after these rows."""
        return self.priced(self.layout.engine.state_bytes)

    @property
    def count(self) -> int:
        """How many values there are."""
        return int(self.rows.y.size + self.spare_count.sum())

    @property
    def sizes(self) -> list[int]:
        """How many states each block has, over all its units."""
        return [n * F.shape[1] for n, F in zip(self.n_units, self.layout.F, strict=True)]

    @lazy
    def steps(self) -> list[Window]:
        """A window for each period."""
        return self._cut(1) if self._pattern is None else list(map(self._refilled, self._pattern.steps))

    def _cut(self, length: int) -> list[Window]:
        if length >= self.end - self.begin:
            return [self.whole]
        rows, target = self.merged
        order = sort_by((rows.t - self.begin) // length)
        edges = [*range(self.begin, self.end, length), self.end]
        parts = np.split(order, np.cumsum(np.bincount((rows.t - self.begin) // length, minlength=len(edges) - 1)))
        return [
            self._window(rows.take(at), target[at], at, a, b) for at, a, b in zip(parts, edges, edges[1:], strict=False)
        ]

    def _window(self, rows: Rows, target: Index, source: Index, begin: int, end: int) -> Window:
        layout, groups, periods = self.layout, self.n_units[0], end - begin
        if keys := _unsorted((rows.unit[:, 0], rows.t, target)):
            order = sort_by(*keys)
            rows, target, source = rows.take(order), target[order], source[order]
        starts = np.zeros(groups + 1, np.int64)
        np.cumsum(np.bincount(rows.unit[:, 0], minlength=groups), out=starts[1:])
        columns = layout.signal_columns(self.n_units, periods)
        channel = [
            (b, columns[b - 1] + c * span, len(layout.F[b]) * span)
            for b in range(1, len(layout.F))
            for span in [1 if b <= layout.constant else periods]
            for c in range(len(layout.F[b]))
        ]
        constant = layout.channels[1 + layout.constant] - layout.channels[1]
        channels = np.array(channel, np.int64).reshape(-1, 3)
        listing = _list_signals(starts, rows.unit, rows.noise, channels, constant, columns[-1])
        likeness = [-np.diff(starts)] if periods > 1 and target.size else []
        if target.size and max(self.n_units[1:], default=1) > 1:
            likeness = [*rows.unit[np.minimum(starts[:-1], target.size - 1), 1:].T, *likeness]
        order = sort_by(*likeness) if likeness else np.arange(groups)
        own = (rows.t - np.int32(begin), rows.y, rows.x, rows.noise, target)
        return Window(int(begin), int(periods), starts, *own, constant, *listing, order, source)
