"""The first rows of a forecast, for a notebook, without computing all the rest."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dhm.ensemble.curves import Curves
from dhm.ensemble.predictive import CurvePredictive
from dhm.predict.predictive import Predictive

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast

SHOWN = 10
# Up to this many rows, behind a forecast or its sums, it is computed whole.
MOST_COMPUTED = 5000


def preview(forecast: Forecast) -> tuple[pd.DataFrame, str]:
    """Some rows of `to_frame()`, and what they are. Where their numbers would take long, only their keys."""
    rows = "all rows" if len(forecast) <= SHOWN else f"the first {SHOWN} rows"
    known = "_marginals" in vars(forecast) and len(forecast) <= MOST_COMPUTED
    if (few := forecast if known or forecast._records.size <= MOST_COMPUTED else _first(forecast)) is None:
        return forecast._keys.head(SHOWN), f"the keys of {rows}. Their numbers take longer: call to_frame()."
    return few.to_frame().head(SHOWN), f"{rows}, with 90% intervals."


def _first(forecast: Forecast) -> Forecast | None:
    """A forecast of the first rows alone, if they do not depend on the others."""
    rows, at = forecast._predictive, np.arange(min(SHOWN, len(forecast._given)))
    if forecast._sums is not None:
        return None
    if isinstance(rows, CurvePredictive):
        curves, rows = rows.curves, copy(rows)
        rows.curves = Curves(curves.values[at], curves.floor[at], curves.whole[at], rows.settings.seed)
        rows.records = rows.records.take(at)
    elif isinstance(rows, Predictive) and rows.direct[at].all():
        if rows.posterior.sampled and len(rows.schema.groups[0]) > MOST_COMPUTED:
            return None  # each draw of the hyperparameters would need the states of every series
        rows = replace(rows, records=rows.records.take(at))
    else:
        return None
    return type(forecast)(rows, forecast._given.iloc[at])
