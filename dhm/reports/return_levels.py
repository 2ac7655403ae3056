"""Return levels: the values that are exceeded once in so many periods, on average.

With F the law of one value and `rate` values in a period, the level is F^-1(1 - 1 / (period rate)).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import is_number, tails
from dhm.data.frames import Field
from dhm.data.tables import beside
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.families import GPD
from dhm.predict.marginals.select import compound
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

Rate = str | ArrayLike | None  # values in a period: a column, a number, or one for each row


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


def return_levels(forecast: Forecast, periods: Any, rate: Rate, interval: float) -> pd.DataFrame:
    """See `Fit.return_level`."""
    predictive, family = forecast._predictive, forecast._spec.family
    assert isinstance(predictive, Predictive)
    if forecast._spec.gaussian or forecast._spec.model.transform is not None:
        raise ModelError("Return levels are for a family such as GEV or GPD. Otherwise use Forecast.quantile.")
    if not predictive.direct.all():
        raise DataError("Return levels need every lag to be known. Ask about the next period, or an earlier one.")
    listed = list(periods) if pd.api.types.is_list_like(periods) else [periods]
    if not listed or not all(is_number(period) and period > 0 for period in listed):
        raise ModelError(f"period is {periods!r}. Give a number of periods, such as 100, or a list of them.")
    tails(interval)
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
    law = compound(predictive)
    found = np.array([law.level(1 - 1 / (period * rates), interval) for period in listed]).transpose(1, 2, 0)
    found[:, never] = np.nan
    results = dict(zip(("mean", "sd", "median", "lower", "upper"), found.reshape(5, -1), strict=True))
    keys = forecast._keys.iloc[np.arange(len(forecast)).repeat(len(listed))]
    return beside(keys, {"return_period": np.tile(listed, len(forecast))} | results)
