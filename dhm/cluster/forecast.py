"""Forecasts of a partitioned panel: lazy frames of its series, and their exact totals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import ColumnNames, is_number, read_names, tails
from dhm.boundary.notebook import card
from dhm.cluster import asking
from dhm.cluster.asking import STEP, Asked, Targets
from dhm.cluster.engine import Outline
from dhm.cluster.graph import Partitions, task
from dhm.cluster.history import DistributedHistory
from dhm.cluster.routing import lazy_frame, planned_rows
from dhm.cluster.sums import eliminated
from dhm.cluster.survey import distinct, united
from dhm.data.frames import Field
from dhm.data.tables import beside
from dhm.errors import ModelError
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.distributions import Marginals, Transformed, description
from dhm.predict.marginals.mixture import Mixture
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.support import DISTRIBUTED
from dhm.transforms import IDENTITY, Transform

COLUMNS = ("mean", "sd", "median", "lower", "upper")


class Partial:
    """Refuses by name whatever else a `Forecast` does."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(Forecast, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

        def refuse(*_: object, **__: object) -> NoReturn:
            raise DISTRIBUTED.error(f"{name}() on this forecast", "Use to_frame().")

        return refuse

    def _repr_html_(self) -> str:
        return card(repr(self), [("showing", "no rows, since they are on the workers. Call to_frame().")])


@dataclass(frozen=True, eq=False, repr=False)
class DistributedForecast(Partial):
    """Every series' forecast, on the data's scale. Get one from `forecast` on a fit to a Dask DataFrame."""

    _history: DistributedHistory
    _h: int
    _asked: Partitions
    _blank: pd.DataFrame  # the columns of the rows forecast
    _outline: Outline
    _shared: Partitions  # the particles' posteriors, a few in each
    _weights: Array

    @classmethod
    def of(cls, posterior: Posterior, history: DistributedHistory, h: int, future: Any) -> DistributedForecast:
        """Check the rows now, and start on the shared posterior. The series wait until they are asked for."""
        outline = Outline(history.design.layout, history.n_units[1:], history.periods + h)
        asked = history.parts.each(
            task(asking.ask, h), planned_rows(future, history.schema.spec.series, history.parts)
        ).kept()
        blank = asked.total(task(_columns), _widest)
        particles, weights = posterior.subsample("smoothed", 64.0 * h * history.n_units[0] / len(asked))
        systems, shared = [particle.engine(history).system for particle in particles], []
        for start in range(0, len(systems), outline.per_round):
            some = systems[start : start + outline.per_round]
            # As tasks, the posteriors do not pass through the scheduler, which would have to keep them all.
            sums = asked.each(task(eliminated, some)).reduced()
            shared.append(task(asking.solve, some, outline, posterior.scale)(sums))
        return cls(history, h, asked, blank, outline, replace(asked, values=shared).kept(), weights)

    def __len__(self) -> int:
        return self._history.n_units[0] * self._h

    def to_frame(self, interval: float = 0.9, *, quantiles: ArrayLike = ()) -> dd.DataFrame:
        """A lazy Dask DataFrame with the columns of `Forecast.to_frame`. A series' rows are together, in time order."""
        spec, levels = self._history.schema.spec, read_levels(quantiles)
        meta = blank_description(self._blank[[spec.time, *spec.keys]], interval, levels)
        laws = [self._asked.each(task(asking.row_laws), particles) for particles in self._shared.values]
        make = task(_frame, [spec.time, *spec.keys], meta, self._weights, spec.transform, interval, levels)
        return lazy_frame(self._asked.each(make, laws[0].each(task(_stacked), *laws[1:])), meta)

    def aggregate(self, by: ColumnNames | None = None, weights: Any = None, *, periods: int = 1) -> Totals:
        """The forecast of each period's sums, with the series' joint uncertainty. The model must have no transform.

        Parameters
        ----------
        by : str or list of str, optional
            Give a sum for each value of these columns. By default, the grand total.
        weights : str or number, optional
            Multiply each row first, by a covariate, a column of `future` or one number.
        periods : int, optional
            Only 1.
        """
        schema, spec = self._history.schema, self._history.schema.spec
        if periods != 1:
            raise DISTRIBUTED.error("totals over several periods", "Their means are the sums of each period's.")
        if spec.transform != IDENTITY:
            remedy = 'Their intervals would need joint draws. Their means are the sums of to_frame()["mean"].'
            raise DISTRIBUTED.error(f"totals under transform={spec.model.transform!r}", remedy)
        if not (weights is None or isinstance(weights, str) or (is_number(weights) and math.isfinite(weights))):
            raise DISTRIBUTED.error(
                f"these weights, of type {type(weights).__name__}", "Give a column or a finite number."
            )
        names = [name for name in read_names(by, "by") if name != spec.time]
        for name in [*names, weights] if isinstance(weights, str) else names:
            Field(self._blank.drop(columns=STEP), name)
        if set(names) >= set(spec.series):
            raise ModelError(f"by is {by!r}, which leaves each series on its own. Use to_frame().")
        keys = self._asked.total(task(_keys, (*names, STEP)), united)
        width = min(len(self._weights), self._outline.per_round) * (self._outline.signals + self._outline.states)
        require_memory(24.0 * len(keys) * width, f"{len(keys):,} totals", "Aggregate by fewer columns.")
        targets, keys = Targets.among(keys, list(keys), 1.0 if weights is None else weights)
        sums = (
            self._asked.each(task(asking.shares, targets), particles).reduced() for particles in self._shared.values
        )
        laws = [task(asking.sum_laws)(*pair) for pair in zip(sums, self._shared.values, strict=True)]
        keys.insert(0, spec.time, schema.calendar.times(keys.pop(STEP).to_numpy()))
        return Totals(keys, _marginals(self._asked.fetch(task(_stacked)(*laws)), self._weights, IDENTITY))

    def __repr__(self) -> str:
        return title(self._history, self._h)


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Partial):
    """Forecasts of sums over a partitioned panel. They are few, and are held here."""

    _keys: pd.DataFrame
    _marginals: Marginals

    def __len__(self) -> int:
        return len(self._keys)

    def to_frame(self, interval: float = 0.9, *, quantiles: ArrayLike = ()) -> pd.DataFrame:
        """A pandas DataFrame: each sum's time and labels, then `mean, sd, median, lower, upper` and any quantiles."""
        return described(self._keys, self._marginals, interval, read_levels(quantiles))

    def __repr__(self) -> str:
        return f"Forecast of sums: {len(self):,} rows\n{self.to_frame().to_string(max_rows=10)}"

    def _repr_html_(self) -> str:
        return card(f"Forecast of sums: {len(self):,} rows", table=self.to_frame())


def _columns(asked: Asked) -> pd.DataFrame:
    return asked.rows.iloc[:0].copy()


def _widest(*frames: pd.DataFrame) -> pd.DataFrame:
    return max(frames, key=lambda frame: frame.shape[1])


def _keys(asked: Asked, names: tuple[str, ...]) -> pd.DataFrame:
    return distinct(asked.rows, names) if len(asked.rows) else asked.rows


def _stacked(*laws: Array) -> Array:
    return np.concatenate(laws)


def _marginals(laws: Array, weights: Array, transform: Transform) -> Transformed:
    df = laws[0, 2]
    return Transformed(Mixture(laws[:, 0], laws[:, 1], None if np.isinf(df).all() else df, weights), transform)


def title(history: DistributedHistory, h: int) -> str:
    """Of the forecast of every series."""
    name, rows = history.schema.calendar.name, f"{history.tally.series * h:,} rows in {len(history.parts)} partitions"
    return f"Forecast of {history.schema.spec.named}: {rows}, {name(history.last + 1)} to {name(history.last + h)}"


def read_levels(quantiles: ArrayLike | None) -> list[float]:
    """They are checked here, since the frame may be computed much later."""
    levels = [] if quantiles is None else np.ravel(quantiles).tolist()
    if wrong := [q for q in levels if not is_number(q) or not 0 < q < 1]:
        raise ModelError(f"quantiles has {wrong[0]!r}. Give probabilities between 0 and 1, such as 0.95.")
    return levels


def blank_description(keys: pd.DataFrame, interval: float, levels: list[float]) -> pd.DataFrame:
    """What `described` gives for no rows."""
    tails(interval)
    return beside(keys, dict.fromkeys([*COLUMNS, *(f"q{q}" for q in levels)], np.zeros(0)))


def described(keys: pd.DataFrame, marginals: Marginals, interval: float, levels: list[float]) -> pd.DataFrame:
    """See `Forecast.to_frame`."""
    return beside(keys, description(marginals, interval) | {f"q{q}": marginals.quantile(q) for q in levels})


def _frame(
    asked: Asked,
    laws: Array,
    keys: list[str],
    meta: pd.DataFrame,
    weights: Array,
    transform: Transform,
    interval: float,
    levels: list[float],
) -> pd.DataFrame:
    return (
        described(asked.rows[keys], _marginals(laws, weights, transform), interval, levels) if len(asked.rows) else meta
    )
