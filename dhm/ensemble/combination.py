"""An ensemble of any models of one response: each is fitted and updated as usual, and their quantiles are averaged.

Members are scored on rows that they have not seen. They are held as they stood at an origin, asked about each row as it
arrives, and replaced by the current ones when a horizon has passed. A first fit does that over the end of its history.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from dhm.data.hazards import KINDS, vetted
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.curves import KNOTS
from dhm.ensemble.dependence import Copula, standardised
from dhm.ensemble.learner import Learner
from dhm.ensemble.scores import LEVELS, Scores, weights_of
from dhm.errors import held_warnings
from dhm.runtime.jit import Array, Index
from dhm.runtime.sequence import Journal
from dhm.support import COMBINATION

if TYPE_CHECKING:
    from dhm.results.fit import Fit

# From some rows, and whether they are only the start of the data, to each member's fit.
Fitter = Callable[[History, bool], dict[str, "Fit"]]
# A first fit scores this many horizons, or the last half of its history if that is less. Scores halve in as many.
MEMORY = 4


def frame_of(schema: Schema, records: Records) -> pd.DataFrame:
    """Records as the rows that they were read from."""
    frame, spec = schema.keys(records), schema.spec
    for name, values in zip(spec.covariates, records.values.T, strict=True):
        if (labels := schema.categories.get(name)) is not None:
            values = labels.index.array.take(np.nan_to_num(values, nan=-1).astype(int), allow_fill=True)
        frame[name] = values
    return frame.assign(**{spec.responses[0]: records.y})


def up_to(history: History, last: int) -> History:
    """As it stood after some period, but with all the series."""
    records = history.records
    return replace(history, batches=Journal([records.take(records.period <= last)]), last=last)


class Combination(Learner):
    """See `Forecaster`."""

    hashes = None

    def __init__(self, fitter: Fitter, fits: Mapping[str, Fit], schema: Schema, horizon: int) -> None:
        n = len(schema.groups[0])
        self.fitter, self.fits, self.held, self.horizon = fitter, dict(fits), dict(fits), horizon
        self.passed, self.origin = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self.scores, self.dependence = Scores(n, len(fits)), Copula(len(schema.groups) - 1, horizon)
        self.newest, self.groups = np.zeros(n, np.int64), np.zeros((n, len(schema.groups) - 1), np.int64)
        self.errors = np.full((n, horizon), np.nan)

    @classmethod
    def of(cls, fitter: Fitter, history: History, horizon: int) -> Combination:
        """After a first history."""
        records = history.records
        cut = max(history.last - min(MEMORY * horizon, history.periods // 2), int(history.seen.period.min()))
        early, fits = up_to(history, cut), fitter(history, False)
        # Only the fits that are kept may warn.
        with held_warnings():
            found = cls(fitter, fits if cut == history.last else fitter(early, True), history.schema, horizon)
            found._note(early, early.records)
            found.origin[0] = early.periods
            found = found.extended(history, records.take(records.period > cut))
        found._renew()
        found.fits, found.held = fits, fits
        return found

    @property
    def names(self) -> list[str]:
        return list(self.fits)

    def restarted(self, history: History) -> Combination:
        return Combination.of(self.fitter, history, self.horizon)

    def extended(self, history: History, new: Records) -> Combination:
        after = Combination(self.fitter, self.fits, history.schema, self.horizon).carrying(self)
        after.held = self.held
        while (passed := int(after.passed[0])) < history.periods:
            end = min(history.periods, int(after.origin[0]) + self.horizon)
            rows = new.take((new.period >= history.first + passed) & (new.period < history.first + end))
            if rows.size:
                after._score(history, rows.take(rows.present & (after.newest[rows.groups[:, 0]] > 0)))
                frame = frame_of(history.schema, rows)
                with vetted(False, KINDS):  # the ensemble has checked these rows itself
                    after.fits = {name: fit.update(frame) for name, fit in after.fits.items()}
            after._note(replace(history, last=history.first + end - 1), rows)
            if end == after.origin[0] + self.horizon:
                after._renew()
        return after

    def keeping(self, history: History, series: Index) -> Combination:
        assert history.retired is not None
        columns = zip(history.schema.spec.series, history.retired.members.T, strict=True)
        gone = pd.DataFrame({name: history.schema.labels[name].index.take(codes) for name, codes in columns})

        def retired(fit: Fit) -> Fit:
            known = fit.series().iloc[:, : gone.shape[1]]
            return fit.retire(known.set_axis(fit._spec.series, axis=1).merge(gone))

        found = Combination(
            self.fitter, {name: retired(fit) for name, fit in self.fits.items()}, history.schema, self.horizon
        )
        found.held = {
            name: found.fits[name] if fit is self.fits[name] else retired(fit) for name, fit in self.held.items()
        }
        return found.taking(self, series)

    def _note(self, history: History, rows: Records) -> None:
        seen = rows.take(rows.present)
        self.passed[0], self.groups[seen.groups[:, 0]] = history.periods, seen.groups[:, 1:]
        np.maximum.at(self.newest, seen.groups[:, 0], seen.period - history.first + 1)

    def _renew(self) -> None:
        """Start from a new origin."""
        self.dependence.add_along(self.errors)
        self.scores.discount(0.5 ** (1 / MEMORY))
        self.dependence.discount(0.5 ** (1 / MEMORY**2))
        self.held, self.origin[0], self.errors[:] = self.fits, self.passed[0], np.nan

    def _score(self, history: History, rows: Records) -> None:
        if not rows.size:
            return
        frame, at = frame_of(history.schema, rows), (rows.groups[:, 0], rows.period - history.first - self.origin[0])
        y, quantiles = np.full(self.errors.shape, np.nan), np.full((*self.errors.shape, len(self.fits), 3), np.nan)
        with held_warnings():
            each = [fit.predict(frame).quantile(LEVELS.tolist()).T for fit in self.held.values()]
        y[at], quantiles[at] = rows.y, np.stack(each, axis=1)
        z, spread = standardised(y, np.einsum("nhmq,nm->nhq", quantiles, self.weights()))
        self.scores.add(y, quantiles)
        self.dependence.add_across(z, spread, self.groups)
        self.errors[at] = z[at]

    def weights(self) -> Array:
        return weights_of(self.scores.regrets(self.horizon / 2))

    def curves(self, history: History, schema: Schema, records: Records) -> tuple[Array, Array, Index]:
        # A series that it has not seen has no scores of its own, and so takes the panel's weights.
        scores = Scores(len(schema.groups[0]), len(self.fits)).carrying(self.scores)
        weights, frame = weights_of(scores.regrets(self.horizon / 2))[records.groups[:, 0]], frame_of(schema, records)
        values, whole = np.zeros((records.size, KNOTS.size)), np.ones(records.size, bool)
        for fit, weight in zip(self.fits.values(), weights.T, strict=True):
            own = fit.predict(frame).quantile(special.ndtr(KNOTS).tolist()).T
            values, whole = values + own * weight[:, None], whole & (own % 1 == 0).all(axis=1)
        return np.maximum.accumulate(values, axis=1), np.where(values.min(axis=1) < 0, -np.inf, 0.0), whole

    def uplift(self, schema: Schema, plan: Records, baseline: Records) -> NoReturn:
        raise COMBINATION.error("scenario")

    def findings(self, history: History) -> list[str]:
        return [f"horizon: weighted for {self.horizon} periods ahead"]
