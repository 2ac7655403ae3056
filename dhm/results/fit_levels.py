"""The methods of a `Fit` that give return levels."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import Seed, tails, whole_number
from dhm.boundary.calls import Framed
from dhm.data.frames import require_frame
from dhm.errors import DataError, ModelError
from dhm.predict.future import future_rows
from dhm.reports.return_levels import LevelQuery, Rate, levels_of, with_baseline
from dhm.runtime.jit import Array
from dhm.support import optional

if TYPE_CHECKING:
    from dhm.results.fit import Fit


class ReturnLevels(Framed):
    """A base of `Fit`."""

    @optional
    def return_level(
        self,
        period: ArrayLike,
        rows: pd.DataFrame | None = None,
        *,
        baseline: pd.DataFrame | None = None,
        rate: Rate = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The value that the law at each place and time exceeds once in `period` periods, on average.

        Under "map", the hyperparameters vary about their mode by its curvature. It is refused for a Gaussian, and
        under a transform.

        Parameters
        ----------
        period : float or list of float
        rows : DataFrame, optional
            As for `predict`. By default, every series in the next period.
        baseline : DataFrame, optional
            Give the change from the level at these other times or places, by 4,000 joint draws. It has a row for each
            of `rows`, in the same order, or one for all.
        rate : float, str or array, optional
            How many values occur in a period. Under a `GPD` the default is each series' own count of exceedances for
            each period in which it has a row, or the average for a new one, and is taken as known. A period
            counts as its `block_share`, if the rows had that column. Under other families the default is 1.
        interval : float

        Returns
        -------
        DataFrame
            The rows' keys, `return_period`, and the posterior `mean, sd, median, lower, upper` of the level or of its
            change. A change also has `prob_higher`, the probability that it is above zero.

        Examples
        --------
        >>> data = pd.DataFrame({"year": range(60), "decade": np.arange(60) / 10})
        >>> data["peak"] = np.random.default_rng(0).gumbel(30 + 2 * data.decade, 3)
        >>> terms = [dhm.Regression("decade", intercept=True)]
        >>> fit = dhm.Model("peak", terms, time="year", family=dhm.families.GEV()).fit(data, "map")
        >>> change = fit.return_level(100, data.tail(1), baseline=data.head(1))
        >>> bool(change.lower[0] < 2 * 5.9 < change.upper[0]), float(change.prob_higher[0])
        (True, 1.0)
        """
        tails(interval)
        if baseline is None:
            return self._levels(period, rows, rate).to_frame(interval)
        if rows is None:
            raise ModelError("baseline needs rows, the times or places to compare with it. Give both.")
        if pd.api.types.is_list_like(rate):
            raise ModelError("With a baseline, rate is one number or the name of a column that both frames have.")
        spec = cast("Fit", self)._spec
        needed = [spec.time, *spec.keys, *spec.covariates, *([rate] if isinstance(rate, str) else [])]
        both = with_baseline(require_frame(rows, "rows"), require_frame(baseline, "baseline"), needed)
        levels, q = self._levels(period, both, rate), len(spec.responses)
        if len(levels.keys) != q * len(both):
            raise DataError("Some rows have no lead, so they cannot be paired. Take changes from return_level_draws.")
        return levels.changes(q * len(rows), interval)

    @optional
    def return_level_draws(
        self,
        period: ArrayLike,
        rows: pd.DataFrame | None = None,
        *,
        n: int = 1000,
        rate: Rate = None,
        seed: Seed = None,
    ) -> Array:
        """Draws of return levels, joint across times, places and return periods.

        Parameters
        ----------
        period, rows, rate
            As for `return_level`.
        n : int
        seed : int, optional

        Returns
        -------
        ndarray
            It has n rows, and a column for each row of `return_level(period, rows)`.

        Examples
        --------
        >>> data = pd.DataFrame({"year": range(60), "peak": np.random.default_rng(0).gumbel(30, 3, 60)})
        >>> fit = dhm.Model("peak", [dhm.Intercept()], time="year", family=dhm.families.GEV()).fit(data, "map")
        >>> ten, hundred = fit.return_level_draws([10, 100], n=500, seed=1).T
        >>> round(float(np.median(hundred / ten)), 1)
        1.2
        """
        n = whole_number(n, "n")
        return self._levels(period, rows, rate).draws(n, np.random.default_rng(seed)).reshape(-1, n).T

    def _levels(self, period: ArrayLike, rows: pd.DataFrame | None, rate: Rate) -> LevelQuery:
        fit = cast("Fit", self)
        if rows is None:
            future_rows(fit._history, 1, None, "rows")  # so that an error names this call's argument
        return levels_of(fit.forecast(1) if rows is None else fit.predict(rows), period, rate)
