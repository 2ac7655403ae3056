"""The fit of an ensemble: `models.auto`, or an `Ensemble`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import tails
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.tables import beside
from dhm.design.history import History
from dhm.ensemble.auto.stockouts import stocked_out
from dhm.ensemble.predictive import CurvePredictive, Forecaster, replayed
from dhm.errors import DataError, held_warnings
from dhm.explain.automatic import automatic, automatic_effects
from dhm.explain.effects import EffectTable
from dhm.inference.settings import Settings
from dhm.online import interventions
from dhm.online.guards import guarded
from dhm.online.monitor import Errors, witnesses
from dhm.online.retiring import live_series, retiring
from dhm.predict.asking import Question
from dhm.predict.feedback import with_ancestors
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.support import ENSEMBLE, Limit, optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dhm.models.ensembles import EnsembleModel


def require_one_row_each(history: History, records: Records) -> None:
    """With `series`, the schema has seen to that."""
    if not history.schema.spec.series and (repeated := pd.Index(records.cells()).duplicated()).any():
        where = history.schema.describe(records, int(repeated.argmax()))
        raise DataError(f"There are several rows for {where}. Name the columns that tell them apart in series=.")


def weights_frame(schema: Schema, series: Index, names: list[str], weights: Array) -> pd.DataFrame:
    """See `Fit.weights`. They are those of some series."""
    at, member = np.indices(weights.shape).reshape(2, -1)
    keys = pd.DataFrame(schema.group_labels(0, series[at]), range(at.size))
    return beside(keys, {"member": pd.Index(names).take(member), "weight": weights.ravel()})


def weights_summary(names: list[str], weights: Array, interval: float) -> pd.DataFrame:
    """See `EnsembleFit.summary`."""
    lower, upper = np.quantile(weights, tails(interval), axis=0)
    table = {"mean": weights.mean(axis=0), "sd": weights.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(table, [f"weight[{name}]" for name in names])


def member_line(names: list[str], means: Array) -> str:
    """The members and their mean weights, in words."""
    return "members, by mean weight: " + "; ".join(
        f"{name} {mean:.0%}" for name, mean in zip(names, means, strict=True)
    )


class EnsembleFit(Fit):
    """A `Fit` whose forecasts combine members. It has no single set of states or parameters to report."""

    def __init__(self, model: EnsembleModel, history: History, settings: Settings, forecaster: Forecaster) -> None:
        self._model, self._history, self._spec = model, history, history.schema.spec
        self._settings, self._forecaster = settings, forecaster

    def _with(self, **settings: Any) -> EnsembleFit:
        return EnsembleFit(self._model, self._history, replace(self._settings, **settings), self._forecaster)

    @property
    def _limits(self) -> tuple[Limit, ...]:
        return (ENSEMBLE, *super()._limits)

    @property
    def model(self) -> EnsembleModel:  # type: ignore[override]
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """Always "ensemble"."""
        return "ensemble"

    @serial_blas()
    def weights(self) -> pd.DataFrame:
        """See `Fit.weights`."""
        weights = self._forecaster.weights()
        return weights_frame(self._history.schema, np.arange(len(weights)), self._forecaster.names, weights)

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """Each member's weight over the series: its `mean` and `sd`, and the `lower` and `upper` ends of its range."""
        return weights_summary(self._forecaster.names, self._forecaster.weights(), interval)

    def _predictive(self, question: Question, noise: bool) -> CurvePredictive:
        if not noise:
            raise ENSEMBLE.error("predict(noise=False)", 'The column "mean" of a forecast is its expected value.')
        if not question.schema.censored and self._model._censors:
            raise ENSEMBLE.error("censor=False", "Fit the Censored member on its own.")
        history, forecaster = question.history or self._history, self._forecaster
        if (question.records.period <= history.last).any():
            automatic(forecaster, "forecast of a period already seen")
        if not question.records.answerable.all():
            with_ancestors(history, question.schema, question.records)  # it says which lag is missing
        forecaster = forecaster if question.history is None else forecaster.restarted(history)
        return CurvePredictive(forecaster, history, self._settings, question.schema, question.records)

    def _coefficients(self, table: EffectTable, interval: float) -> dict[str, Array]:
        return automatic_effects(automatic(self._forecaster, "effects"), self._history.schema, table, interval)

    def scenario(self, rows: pd.DataFrame, baseline: pd.DataFrame) -> Forecast:
        """See `Fit.scenario`."""
        automatic(self._forecaster, "scenario")
        return super().scenario(rows, baseline)

    @serial_blas()
    def update(self, rows: pd.DataFrame, late: str = "error", *, learn: bool = True) -> EnsembleFit:
        """A new fit that has also seen these rows. See `Fit.update`. Rows for periods already seen mean a new pass."""
        if not learn:
            raise ENSEMBLE.error("learn=False", "Learning is part of each step, and never needs a refresh.")
        if (longer := guarded(self._history, rows, late)) is None:
            return self
        history, new = longer
        require_one_row_each(history, history.records if new is None else new)
        if new is None:
            return self._model._fitted(history, self._settings)
        return EnsembleFit(self._model, history, self._settings, self._forecaster.extended(history, new))

    @optional
    def ignore(self, rows: pd.DataFrame, *, learn: bool = True) -> EnsembleFit:
        """See `Fit.ignore`."""
        return self._model._fitted(interventions.ignoring(self._history, rows), self._settings)

    def retire(self, rows: pd.DataFrame) -> EnsembleFit:
        """See `Fit.retire`. Their rows go too, and they no longer have a say in the weights that all series share."""
        history = retiring(self._history, rows)
        if (live := live_series(history)) is None:
            return self
        history = history.keeping(live)
        return EnsembleFit(self._model, history, self._settings, self._forecaster.keeping(history, live))

    def _watched(self, recent: Records, begin: int) -> Iterator[tuple[int, Index, Errors]]:
        history, t = self._history, recent.period - self._history.first
        begin = max(begin, int(history.seen.period.min()) - history.first + 1)
        if begin >= history.periods:
            return
        origins = replayed(self._forecaster, history, history.first + np.arange(begin - 1, history.periods - 1))
        for (period, ahead), (forecaster, past) in zip(
            witnesses(recent, t, begin, history.periods), origins, strict=False
        ):
            with held_warnings():
                predictive = CurvePredictive(forecaster, past, self._settings, history.schema, recent.take(ahead))
            yield period, ahead, partial(_errors, predictive)

    @optional
    def plot(self, kind: str = "weights", **options: Any) -> Figure:
        """How the members' weights vary over the series, or "effects" as in `Fit.plot`."""
        from dhm.plots.charts import weights
        from dhm.plots.gallery import draw

        if kind == "effects":
            automatic(self._forecaster, "effects")
            return draw(self, kind, options)
        if kind != "weights" or options:
            raise ENSEMBLE.error(
                f"plot({kind!r}{', ...' * bool(options)})", 'Use "weights", "effects" or forecast(h).plot().'
            )
        return weights(self._forecaster.names, self._forecaster.weights())

    def _overview(self) -> tuple[list[str], pd.DataFrame]:
        members = member_line(self._forecaster.names, self._forecaster.weights().mean(axis=0))
        return [
            self._title(),
            members + "; slim, without its history" * self.slim,
            *self._forecaster.findings(self._history),
            *self._stopped(),
        ], pd.DataFrame()


def _errors(predictive: CurvePredictive, now: Index) -> tuple[Array, Array, Array]:
    curves, y = predictive.curves, predictive.records.y
    median = curves.quantile(0.5)
    z = special.ndtri(np.clip(curves.pit(y), 1e-15, 1 - 1e-15))
    short = stocked_out(predictive.schema, predictive.records) & (z < 0)  # low sales are no surprise in a stock-out
    return y - median, median[now], np.where(short, 0.0, z)[now]
