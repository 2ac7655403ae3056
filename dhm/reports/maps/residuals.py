"""Each series' residuals on the data's scale, for a map."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dhm.data.frames import shown
from dhm.data.tables import each_response
from dhm.errors import DataError, ModelError
from dhm.predict.marginals.select import marginals
from dhm.predict.predictive import Predictive
from dhm.reports.left_out import left_out
from dhm.reports.maps.places import period_of
from dhm.runtime.jit import Array

if TYPE_CHECKING:
    from dhm.results.fit import Fit

KINDS = {"fitted": "residual", "one_step": "one-step error", "left_out": "left-out error"}


def residuals_by_series(fit: Fit, kind: str, time: Hashable) -> tuple[pd.DataFrame, dict[str, Array], int | None]:
    """The keys of each series and response; the `count`, `mean` and `rmse` of its errors; and any one period."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ModelError(f"residuals is {kind!r}. Use True, or one of {', '.join(map(repr, KINDS))}.")
    history, spec, seen = fit._history, fit._spec, fit._history.seen
    period = None if time is None else period_of(history, time, 0)
    chosen = np.ones(seen.size, bool) if period is None else seen.period == period
    if not chosen.any():
        raise DataError(f"The fit has no values{f' at {shown(time)}' * (time is not None)}, so it has no residuals.")
    rows = seen.take(chosen)
    if kind == "left_out":
        errors = left_out(fit._posterior, None, 0.9)["error"].to_numpy()[chosen]
    else:
        asked = Predictive(fit._posterior, history.schema, rows._replace(y=np.full_like(rows.y, np.nan)), True)
        asked = asked if kind == "fitted" else replace(asked, records=rows, kind="prior")
        errors = rows.y.ravel() - marginals(asked).moments()[0]
    keys = each_response(history.schema.keys(rows), spec.responses).reset_index(drop=True)
    names = list(dict.fromkeys([*spec.groupings[0], *spec.coordinates[:2], *["response"] * (len(spec.responses) > 1)]))
    keys, errors = keys.loc[~np.isnan(errors), names], errors[~np.isnan(errors)]
    group = keys.groupby(names, sort=False, observed=True).ngroup().to_numpy() if names else np.zeros(errors.size, int)
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    mean, squares = (np.bincount(group, each) / count for each in (errors, errors**2))
    return keys.iloc[first].reset_index(drop=True), {"count": count, "mean": mean, "rmse": np.sqrt(squares)}, period
