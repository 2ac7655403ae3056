"""What an ensemble's forecaster gives, and the joint distribution of some rows that follows from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Protocol, Self

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.pooling import series_hashes
from dhm.ensemble.combination import up_to
from dhm.ensemble.curves import Curves
from dhm.ensemble.dependence import Copula
from dhm.ensemble.streams import Stream
from dhm.errors import held_warnings
from dhm.inference.settings import Settings
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import in_parallel, serial_blas
from dhm.runtime.pickling import Pickled
from dhm.statespace.system.observations import sort_by

# Draws are made in batches of about this many numbers.
BATCH = 1e7


class Forecaster(Protocol):
    """Members with weights, after some history. It never changes."""

    @property
    def names(self) -> list[str]:
        """The members'."""

    @property
    def dependence(self) -> Copula:
        """Between the series' errors."""

    @property
    def hashes(self) -> Index | None:
        """Of the series, if their draws must be the same whichever others are drawn with them."""

    def weights(self) -> Array:
        """(series, members)."""

    def curves(self, history: History, schema: Schema, records: Records) -> tuple[Array, Array, Index]:
        """For some later rows: their quantiles at `curves.KNOTS`, their least values, and whether they are whole."""

    def extended(self, history: History, new: Records) -> Self:
        """After some later rows, which `history` includes."""

    def keeping(self, history: History, series: Index) -> Self:
        """With only some of its series, which are all that `history` has."""

    def restarted(self, history: History) -> Self:
        """After another history of the same data, such as an earlier one."""

    def uplift(self, schema: Schema, plan: Records, baseline: Records) -> Callable[[Array, np.random.Generator], Array]:
        """See `CurvePredictive.uplift`."""

    def findings(self, history: History) -> list[str]:
        """What it has found, in plain words."""


def replayed(forecaster: Forecaster, history: History, origins: Index) -> Iterator[tuple[Forecaster, History]]:
    """As it would have stood after each of some periods, in order."""
    records = history.records.take(sort_by(history.records.period))
    ends = records.period.searchsorted(origins, "right")
    for i, origin in enumerate(origins.tolist()):
        with held_warnings():
            if i == 0:
                forecaster = forecaster.restarted(past := up_to(history, origin))
            else:
                forecaster = forecaster.extended(
                    past := replace(past, last=origin), records.take(np.arange(*ends[i - 1 : i + 1]))
                )
        yield forecaster, past


class CurvePredictive(Pickled):
    """The counterpart of `Predictive`. A row in a period already seen is forecast from the period before it."""

    noise, normal = True, None
    shares: Array | None = None  # the copula's, if these rows are only a part of those that are drawn together

    def __init__(
        self, forecaster: Forecaster, history: History, settings: Settings, schema: Schema, records: Records
    ) -> None:
        self.forecaster, self.history, self.settings = forecaster, history, settings
        self.schema, self.records = schema, records
        with serial_blas():
            each = []
            for own, past, at in self.origins():
                # What an earlier forecaster could not tell is no doubt about this one.
                with nullcontext() if past is history else held_warnings():
                    each.append((at, *own.curves(past, schema, records.take(at))))
        at, values, floor, whole = each[0] if len(each) == 1 else map(np.concatenate, zip(*each, strict=True))
        order = slice(None) if len(each) == 1 else np.argsort(at)
        self.curves = Curves(values[order], floor[order], whole[order], settings.seed)
        self.discrete = bool(self.curves.whole.all())

    def origins(self) -> Iterator[tuple[Forecaster, History, Index]]:
        """Each forecaster that some rows are asked of, with its history and those rows."""
        history, period = self.history, self.records.period
        if (later := period > history.last).any() or not period.size:
            yield self.forecaster, history, np.flatnonzero(later)
        if later.all():
            return
        # The first values have nothing before them, and stand for themselves.
        origin = np.maximum(period - 1, history.seen.period.min())
        for forecaster, past in replayed(self.forecaster, history, np.unique(origin[~later])):
            yield forecaster, past, np.flatnonzero(~later & (origin == past.last))

    def uplift(self, baseline: "CurvePredictive") -> Callable[[Array, np.random.Generator], Array]:
        """A function from draws of a baseline to what these rows' covariates would add to them."""
        return self.forecaster.uplift(self.schema, self.records, baseline.records)

    def spreads(self) -> tuple[Index, Array, Index]:
        """Each series' groups, of which it is the first, and its spread; and each row's place among them."""
        _, first, series = np.unique(self.records.groups[:, 0], return_index=True, return_inverse=True)
        values = self.curves.values
        return self.records.groups[first], (values[first, -11] - values[first, 10]) / 2, series  # at one sd either side

    @lazy
    def _sampler(self) -> tuple[Callable[[int, np.random.Generator | Stream], Array], Index, int]:
        (groups, spread, series), copula, hashes = self.spreads(), self.forecaster.dependence, self.forecaster.hashes
        leads, lead = np.unique(self.records.period, return_inverse=True)
        # One-step errors are independent of each other.
        leads = np.where(leads > self.history.last, leads, leads - 1e4 * (self.history.last + 1 - leads))
        shares = copula.shares(groups[:, 1:], spread) if self.shares is None else self.shares
        hashes = None if hashes is None else series_hashes(self.schema, hashes)[groups[:, 0]]
        draw = copula.sampler(groups[:, 1:], shares, leads, hashes)
        return draw, series * leads.size + lead, len(groups) * leads.size

    def draws(self, n: int, rng: np.random.Generator, finish: Callable[[Array], Array]) -> Iterator[Array]:
        """Batches (rows, some draws) on the data's scale, passed through `finish`."""
        if not self.records.size:
            yield finish(np.zeros((0, n)))
            return
        draw, cell, cells = self._sampler
        most = max(8, int(BATCH / max(cells, cell.size)))
        counts = [min(most, n - done) for done in range(0, n, most)]

        def work(task: tuple[int, np.random.Generator | Stream]) -> Array:
            return finish(self.curves.at(draw(*task), cell))

        sources: Sequence[np.random.Generator | Stream] = rng.spawn(len(counts))
        if self.forecaster.hashes is not None:
            seed = int(rng.integers(2**63))
            sources = [Stream(seed, done) for done in range(0, n, most)]
        with serial_blas():
            yield from in_parallel(work, zip(counts, sources, strict=True))
