"""Forecasts of a partitioned panel: lazy frames of its series, and their exact totals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from dhm.arguments import ColumnNames, is_number, read_names, tails
from dhm.boundary.notebook import card
from dhm.cluster import asking
from dhm.cluster.asking import STEP, Asked, Targets
from dhm.cluster.engine import Outline
from dhm.cluster.graph import Partitions, task
from dhm.cluster.history import DistributedHistory
from dhm.cluster.routing import AS_GIVEN, HOME, as_dask, routed
from dhm.cluster.sums import eliminated
from dhm.cluster.survey import distinct, united
from dhm.data.frames import Field, has_column
from dhm.data.labels import Groups, Labels
from dhm.data.tables import beside
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.distributions import Transformed
from dhm.predict.marginals.mixture import Mixture
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.support import DISTRIBUTED
from dhm.transforms import IDENTITY, Transform

COLUMNS = ("mean", "sd", "median", "lower", "upper")


class _Partial:
    """Refuses by name whatever else a `Forecast` does."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(Forecast, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

        def refuse(*_: object, **__: object) -> NoReturn:
            raise DISTRIBUTED.error(f"{name}() on this forecast", "Use to_frame().")

        return refuse


@dataclass(frozen=True, eq=False, repr=False)
class DistributedForecast(_Partial):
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
        asked = _asked(history, h, future).kept()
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

    def to_frame(self, interval: float = 0.9) -> dd.DataFrame:
        """A lazy Dask DataFrame with the columns of `Forecast.to_frame`. A series' rows are together, in time order."""
        tails(interval)
        spec = self._history.schema.spec
        meta = beside(self._blank[[spec.time, *spec.keys]], dict.fromkeys(COLUMNS, np.zeros(0)))
        laws = [self._asked.each(task(asking.row_laws), particles) for particles in self._shared.values]
        make = task(_frame, [spec.time, *spec.keys], meta, self._weights, spec.transform, interval)
        frames = self._asked.each(make, laws[0].each(task(_stacked), *laws[1:]))
        with dask.config.set(AS_GIVEN):
            return dd.from_delayed(frames.values, meta=meta, verify_meta=False)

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
        codes, labels = zip(*(Labels().read(Field(keys, name)) for name in keys), strict=True)
        order, groups = Groups(len(codes)).encode(list(codes), len(keys))
        targets = Targets(dict(zip(keys, labels, strict=True)), groups, 1.0 if weights is None else weights)
        sums = (
            self._asked.each(task(asking.shares, targets), particles).reduced() for particles in self._shared.values
        )
        laws = [task(asking.sum_laws)(*pair) for pair in zip(sums, self._shared.values, strict=True)]
        keys = keys.iloc[np.argsort(order)].reset_index(drop=True)
        keys.insert(0, spec.time, schema.calendar.times(keys.pop(STEP).to_numpy()))
        return Totals(keys, _marginals(self._asked.fetch(task(_stacked)(*laws)), self._weights, IDENTITY))

    def __repr__(self) -> str:
        history, name = self._history, self._history.schema.calendar.name
        span = f"{name(history.last + 1)} to {name(history.last + self._h)}"
        return f"Forecast of {history.schema.spec.named}: {len(self):,} rows in {len(self._asked)} partitions, {span}"

    def _repr_html_(self) -> str:
        return card(repr(self), [("showing", "no rows, since they are on the workers. Call to_frame().")])


@dataclass(frozen=True, eq=False, repr=False)
class Totals(_Partial):
    """Forecasts of sums over a partitioned panel. They are few, and are held here."""

    _keys: pd.DataFrame
    _marginals: Transformed

    def __len__(self) -> int:
        return len(self._keys)

    def to_frame(self, interval: float = 0.9) -> pd.DataFrame:
        """A pandas DataFrame: each sum's time and labels, then `mean, sd, median, lower, upper`."""
        return _described(self._keys, self._marginals, interval)

    def __repr__(self) -> str:
        return f"Forecast of sums: {len(self):,} rows\n{self.to_frame().to_string(max_rows=10)}"

    def _repr_html_(self) -> str:
        return card(f"Forecast of sums: {len(self):,} rows", table=self.to_frame())


def _asked(history: DistributedHistory, h: int, future: Any) -> Partitions:
    parts, series = history.parts, history.schema.spec.series
    if future is not None:
        blank = make_meta(frame := as_dask(future, "future"))
        if all(has_column(blank, name) for name in series):
            frames = routed(frame, series, blank.columns, len(parts), parts.executor)
            return parts.each(task(_ask_routed, h), frames)
        future = parts.fetch(frame) if isinstance(future, dd.DataFrame) else future
    return parts.each(task(asking.ask, future, h))


def _ask_routed(part: History, future: pd.DataFrame, h: int) -> Asked:
    return asking.ask(part, future.drop(columns=HOME), h)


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


def _described(keys: pd.DataFrame, marginals: Transformed, interval: float) -> pd.DataFrame:
    values = (*marginals.moments(), *map(marginals.quantile, (0.5, *tails(interval))))
    return beside(keys, dict(zip(COLUMNS, values, strict=True)))


def _frame(
    asked: Asked,
    laws: Array,
    keys: list[str],
    meta: pd.DataFrame,
    weights: Array,
    transform: Transform,
    interval: float,
) -> pd.DataFrame:
    return _described(asked.rows[keys], _marginals(laws, weights, transform), interval) if len(asked.rows) else meta
