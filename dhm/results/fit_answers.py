"""What a `Fit` says of some rows: their forecast, its parts, and what a covariate or a plan does to it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dhm.arguments import ColumnNames, tails, whole_number
from dhm.boundary.calls import Framed
from dhm.columns import Column
from dhm.design.history import History
from dhm.ensemble.predictive import CurvePredictive
from dhm.explain.effects import EffectTable, coefficients
from dhm.explain.scenarios import Difference, matched
from dhm.inference.posterior import Posterior
from dhm.online.updating import updated
from dhm.predict.asking import Question
from dhm.predict.doubts import checked
from dhm.predict.feedback import forecastable
from dhm.predict.future import future_rows
from dhm.predict.predictive import Predictive
from dhm.reports.summary import describe
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec
from dhm.support import optional


class Answers(Framed):
    """A base of `Fit`."""

    _posterior: Posterior
    _history: History
    _spec: ModelSpec

    @optional
    def predict(self, rows: pd.DataFrame, noise: bool = True, *, censor: bool = True) -> Forecast:
        """A fresh observation at each row: past or future, of a known group or a new one, at any place.

        With `noise=False`, its expected value instead, a GEV's location or a GPD's scale. Any response column is
        ignored. Where the fit has the same row with only some of its responses, the others are imputed from those.
        `models.auto` forecasts a past row from the period before it, where a single model uses all its data.
        With `censor=False`, a `Censored` family gives the latent value, such as demand, and needs no bounds.
        """
        return self._asked(rows, None, noise, censor)

    def forecast(self, h: int, future: pd.DataFrame | None = None, *, censor: bool = True) -> Forecast:
        """Every series that is not retired, in each of the next h periods.

        `future` supplies covariates, matched on time and on whichever series columns it has; its other rows are
        ignored. A covariate that it omits is carried forward, if it has been constant within each series.
        With `censor=False`, a `Censored` family gives the latent value, such as demand, and needs no bounds.
        """
        rows = future_rows(self._history, whole_number(h, "h"), future, censor=censor)
        rows = rows if censor else rows.assign(**self._spec.blanks)
        wanted = forecastable(self._history, rows, self._history.last + h) if self._spec.lags else None
        return self._asked(rows, wanted, True, censor)

    @optional
    def scenario(self, rows: pd.DataFrame, baseline: pd.DataFrame) -> Forecast:
        """What a plan would add to a baseline, with the same states and noise in both. It sums like any `Forecast`.

        Parameters
        ----------
        rows : DataFrame
            As for `predict`, with the plan's covariates.
        baseline : DataFrame
            The same series and periods, in any order, with the covariates to compare them with.

        Examples
        --------
        >>> data = pd.DataFrame({"t": range(8), "price": [2.0, 3.0] * 4, "y": [30.0, 20.0] * 4})
        >>> fit = dhm.Model("y", [dhm.Level(), dhm.Regression("price")], time="t").fit(data, "map")
        >>> plan = pd.DataFrame({"t": [8, 9], "price": 3.0})
        >>> fit.scenario(plan.assign(price=2.5), baseline=plan).to_frame()["mean"].round(1).tolist()
        [5.0, 5.0]
        """
        ours, theirs = (
            Question.of(self._history, own) for own in (rows, matched(self._history.schema, rows, baseline))
        )
        # The last rows of the history were made under one expectation of the future, which is the baseline's.
        plans = (self._predictive(own._replace(history=theirs.history), True) for own in (ours, theirs))
        return Forecast(Difference(*plans), ours.frame)

    @optional
    def effects(
        self, column: Column, by: ColumnNames | None = None, interval: float = 0.9, *, per: float = 1.0
    ) -> pd.DataFrame:
        """A covariate's whole coefficient for each label of `by`: `mean, sd, lower, upper`.

        That is the sum of its shared part and those of the groups that the label settles, in the last period, on the
        model's scale. Under `models.auto` it is the relative change in the response for one more unit, averaged over
        the label's series: 0.3 is 30% more. If the data take both signs, it is the change in their own units.

        Parameters
        ----------
        column : str or derived column
            A column of categories, a derived one or "holidays" has several effects, named in the column `effect`.
        by : str or list of str, optional
            Columns that label the model's series or groups.
        per : float
            The change to measure, where a whole unit is far more than the covariate ever moves.

        Examples
        --------
        >>> data = pd.DataFrame({"t": range(8), "price": [2.0, 3.0] * 4, "y": [30.0, 20.0] * 4})
        >>> fit = dhm.Model("y", [dhm.Level(), dhm.Regression("price")], time="t").fit(data, "map")
        >>> fit.effects("price")["mean"].round(1).tolist()
        [-10.0]
        """
        tails(interval)
        table = EffectTable.of(self._history, column, by, per)
        return table.frame(self._coefficients(table, interval), self._spec.responses)

    @optional
    def components(self, *, usual: bool = False) -> pd.DataFrame:
        """`Forecast.components` for the rows that the fit has learned from."""
        self._history.require_whole("components")
        schema, seen = self._history.schema, self._history.seen
        question = Question(schema.keys(seen), schema, seen._replace(y=np.full_like(seen.y, np.nan)), None)
        return Forecast(self._predictive(question, True), question.frame).components(usual=usual)

    def _asked(self, rows: pd.DataFrame, wanted: Index | None, noise: bool = True, censor: bool = True) -> Forecast:
        question = Question.of(self._history, rows, wanted, censor)
        return Forecast(self._predictive(question, noise), question.frame)

    def _predictive(self, question: Question, noise: bool) -> Predictive | CurvePredictive:
        posterior = (
            self._posterior if question.history is None else updated(self._posterior, question.history, None, False)
        )
        records = checked(posterior, question.schema, question.records)
        return Predictive(posterior, question.schema, records, noise)

    def _coefficients(self, table: EffectTable, interval: float) -> dict[str, Array]:
        return describe(coefficients(self._posterior, table), interval)
