"""Return levels: the values that are exceeded once in so many periods, on average.

With F the law of one value and `rate` values in a period, the level is F^-1(1 - 1 / (period rate)).
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import is_number, tails
from dhm.data.frames import Field
from dhm.data.tables import beside
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.families import GPD, Multinomial
from dhm.predict.curvature import about_mode
from dhm.predict.marginals.select import compound
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

Rate = str | ArrayLike | None  # values in a period: a column, a number, or one for each row
SUMMARY = ("mean", "sd", "median", "lower", "upper")
CHANGE_DRAWS = 4000


def exceedance_rates(history: History, series: Index) -> Array:
    """Values per period in which a series has a row, even an empty one. A new series has the average rate.

    A period that was observed in part counts as that part.
    """
    periods, values = history.tallies()
    count, q = values.size, values.shape[1]
    periods, values = (periods - history.schema.coverage.unobserved(count)).repeat(q), values.ravel()
    average = values.reshape(-1, q).sum(axis=0) / periods.reshape(-1, q).sum(axis=0)
    known = np.minimum(series, count - 1)
    own = (series < count) & (periods[known] > 0)
    return np.where(own, values[known] / np.where(own, periods[known], 1), average[series % q])


class LevelQuery(NamedTuple):
    """Some return levels of some rows. Results run row by row, and then by return period."""

    predictive: Predictive
    keys: pd.DataFrame
    periods: list[float]
    q: Array  # (periods, rows): the probability that one value is below the level
    never: Index  # the rows that have no level

    def _frame(self, results: dict[str, Array]) -> pd.DataFrame:
        keys = self.keys.iloc[np.arange(len(self.keys)).repeat(len(self.periods))]
        return beside(keys, {"return_period": np.tile(self.periods, len(self.keys))} | results)

    def to_frame(self, interval: float) -> pd.DataFrame:
        """See `Fit.return_level`."""
        law = compound(self.predictive)
        found = np.array([law.level(q, interval) for q in self.q]).transpose(1, 2, 0)
        found[:, self.never] = np.nan
        return self._frame(dict(zip(SUMMARY, found.reshape(5, -1), strict=True)))

    def above(self, x: float) -> Array:
        """The probability that each exceeds x."""
        law = compound(self.predictive)
        return np.where(self.never, np.nan, [law.level_above(q, x) for q in self.q]).T.ravel()

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        """(rows, periods, n), jointly."""
        require_memory(32.0 * n * self.q.size, f"{n:,} draws of {self.q.size:,} return levels", "Ask for fewer rows.")
        family, q = self.predictive.schema.spec.family, self.q[:, :, None]
        found = self.predictive.parameter_draws(n, rng, lambda values: np.vstack(list(family.quantile(q, values))))
        return np.where(self.never[:, None, None], np.nan, found.reshape(*self.q.shape, n).swapaxes(0, 1))

    def changes(self, count: int, interval: float) -> pd.DataFrame:
        """Of the first `count` rows from the rest, which are as many, or are one row that serves for all."""
        draws = self.draws(CHANGE_DRAWS, self.predictive.settings.generator(1))
        change = (draws[:count] - draws[count:][np.arange(count) % (len(draws) - count)]).reshape(-1, CHANGE_DRAWS)
        # A row that is its own baseline differs from it only by rounding.
        change[np.abs(change) < 1e-6 * draws[:count].std(axis=2).reshape(-1, 1)] = 0.0
        found = change.mean(axis=1), change.std(axis=1), *np.quantile(change, [0.5, *tails(interval)], axis=1)
        rises = np.where(np.isnan(found[0]), np.nan, (change > 0).mean(axis=1))
        results = dict(zip(SUMMARY, found, strict=True)) | {"prob_higher": rises}
        return self._replace(keys=self.keys.iloc[:count])._frame(results)


def with_baseline(rows: pd.DataFrame, baseline: pd.DataFrame, used: list[str]) -> pd.DataFrame:
    """The rows and then their baseline's, to be drawn together. Of the `used` columns, they must have the same."""
    rows, baseline = (
        own.reset_index([name for name in own.index.names if name is not None and name not in own])
        for own in (rows, baseline)
    )
    if not len(rows) or len(baseline) not in (1, len(rows)):
        raise DataError(
            f"There are {len(rows):,} rows, but baseline has {len(baseline):,}. Give it one for each, in the same "
            "order, or one for all."
        )
    for name in (name for name in used if (name in rows) != (name in baseline)):
        without, other = ("baseline", "rows") if name in rows else ("rows", "baseline")
        raise DataError(f"{without} has no column {name!r}, which {other} has. Give it in both.")
    return pd.concat([rows, baseline], ignore_index=True)


def levels_of(forecast: Forecast, periods: Any, rate: Rate) -> LevelQuery:
    """Check the arguments of `Fit.return_level`."""
    predictive, family = forecast._predictive, forecast._spec.family
    assert isinstance(predictive, Predictive)
    if forecast._spec.gaussian or forecast._spec.model.transform is not None or isinstance(family, Multinomial):
        raise ModelError("Return levels are for a family such as GEV or GPD. Otherwise use Forecast.quantile.")
    if not predictive.direct.all():
        raise DataError("Return levels need every lag to be known. Ask about the next period, or an earlier one.")
    listed = list(periods) if pd.api.types.is_list_like(periods) else [periods]
    if not listed or not all(is_number(period) and period > 0 for period in listed):
        raise ModelError(f"period is {periods!r}. Give a number of periods, such as 100, or a list of them.")
    if rate is not None:
        rates = (
            Field(forecast._frame, rate).numbers() if isinstance(rate, str) else forecast._for_each_row(rate, "rate")
        )
    elif isinstance(family, GPD):
        rates = exceedance_rates(predictive.posterior.history, forecast._records.groups[:, 0])
    else:
        rates = np.ones(len(forecast))
    if rate is not None and (bad := ~(np.isfinite(rates) & (rates > 0))).any():
        raise DataError(f"rate is {rates[bad][0]:g} at position {bad.argmax()}. Give values per period, above 0.")
    # A series that has never exceeded its threshold has no level, but need not stop the others.
    never = (rates == 0) & rates.any()
    rates = np.where(never, rates.max(), rates)
    if not np.all(rates * min(listed) > 1):
        raise ModelError(
            f"A return period of {min(listed):g} is too short: it must exceed the average wait between values, "
            f"which is {1 / max(rates.min(), 1e-300):.3g} periods. Ask for a longer one."
        )
    q = 1 - 1 / np.outer(listed, rates)
    return LevelQuery(
        replace(predictive, posterior=about_mode(predictive.posterior, len(forecast))), forecast._keys, listed, q, never
    )
