"""Forecasts of rows, and of their sums."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from dhm.arguments import ColumnNames, Seed, is_number, read_names, tails, whole_number
from dhm.data.frames import Field, has_column, suggestion
from dhm.data.labels import Groups, Labels
from dhm.data.tables import beside, each_response
from dhm.ensemble.predictive import CurvePredictive
from dhm.errors import DataError, ModelError
from dhm.predict.future import match_rows
from dhm.predict.marginals.distributions import Marginals, Transformed, description, scores
from dhm.predict.marginals.select import marginals, simulated
from dhm.predict.predictive import Predictive
from dhm.reports.lives import check_summed
from dhm.reports.places import Coordinates
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.transforms import IDENTITY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sums(NamedTuple):
    """How the rows of a forecast are added up."""

    rows: Forecast
    target: Index
    weights: Array
    keys: pd.DataFrame
    periods: Index  # the first of each sum
    span: int  # how many periods each covers


class Forecast:
    """The joint distribution of some rows, on the data's scale. Get one from `Fit.forecast` or `Fit.predict`.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> forecast = model.fit(data).forecast(2)
    >>> forecast.to_frame().round(1)
       year  mean   sd  median  lower  upper
    0  2025  10.9  1.3    10.9    8.7   13.0
    1  2026  10.9  1.4    10.9    8.6   13.1
    """

    def __init__(self, predictive: Predictive | CurvePredictive, frame: pd.DataFrame, sums: Sums | None = None) -> None:
        self._predictive, self._records, self._sums = predictive, predictive.records.long(), sums
        self._schema, self._spec = predictive.schema, predictive.schema.spec
        self._frame = each_response(frame, self._spec.responses) if sums is None else sums.keys
        self._several = ["response"] * (len(self._spec.responses) > 1)

    def __len__(self) -> int:
        return len(self._frame)

    def to_frame(self, interval: float = 0.9) -> pd.DataFrame:
        """Each row's time and labels, then `mean, sd, median, lower, upper`, where the last two bound `interval`."""
        return beside(self._keys, self._description(interval))

    def quantile(self, q: Any) -> Array:
        """The q-quantile of each row of `to_frame()`. Several levels give a row of the result for each."""
        if np.ndim(q):
            return np.array([self.quantile(level) for level in q])
        if not is_number(q) or not 0 < q < 1:
            raise ModelError(f"q is {q!r}. Give a probability between 0 and 1, such as 0.95.")
        return self._marginals.quantile(float(q))

    def prob_above(self, x: ArrayLike) -> Array:
        """The probability that each row exceeds x: one number, or one for each row."""
        return self._marginals.above(self._for_each_row(x, "x"))

    def sample(self, n: int, seed: Seed = None) -> Array:
        """An (n, rows) array of draws, joint across series and periods."""
        require_memory(
            16.0 * whole_number(n, "n") * len(self), f"{n:,} draws of {len(self):,} rows", "Aggregate first."
        )
        rng, draws, done = np.random.default_rng(seed), np.empty((n, len(self))), 0
        order = rng.permutation(n)
        for batch in self._batches(n, rng):
            draws[order[done : done + batch.shape[1]]], done = batch.T, done + batch.shape[1]
        return draws

    def aggregate(
        self, by: ColumnNames | None = None, weights: str | ArrayLike | None = None, *, periods: int = 1
    ) -> Forecast:
        """The forecast of each period's sums, with the rows' joint uncertainty.

        Parameters
        ----------
        by : str or list of str, optional
            Give a sum for each value of these columns. By default, the grand total. Any column of the rows passed to
            `predict`, or of `future`, will do. Several responses are never added to each other.
        weights : str, number, array or mapping, optional
            Multiply each row first: by a column, one number, one for each row, or a mapping from the series' labels.
        periods : int, optional
            Also add up each run of this many periods, from the forecast's first: 3 turns months into quarters. A run is
            labelled by its first period. To keep the series apart, name them in `by`.
        """
        time = self._spec.time
        names = [*(name for name in read_names(by, "by") if name not in (time, *self._several)), *self._several]
        for name in (name for name in names if self._sums is None and not has_column(self._frame, name)):
            raise DataError(
                f"The forecast has no column {name!r}. {suggestion(name, list(self._frame))} A fit keeps only the "
                "columns that its model uses: bring another in forecast's future=, beside the series columns."
            )
        codes = [Labels().read(Field(self._frame, name))[0] for name in names]
        span = self._span * whole_number(periods, "periods")
        starts = self._run_starts(span)
        codes.append(Labels().encode(starts)[0])
        target, groups = Groups(len(codes)).encode(codes, len(self))
        first = np.zeros(len(groups), int)
        first[target] = np.arange(len(self))
        keys = {time: self._schema.calendar.times(starts[first])}
        keys |= {name: Field(self._frame, name).values.array.take(first) for name in names}
        sums = Sums(self, target, self._weights(weights), pd.DataFrame(keys), starts[first], span)
        if (inner := self._sums) is not None:
            weights = sums.weights[inner.target] * inner.weights
            sums = sums._replace(rows=inner.rows, target=target[inner.target], weights=weights)
        if inner is None and not set(names) >= set(self._spec.groupings[0]):
            counted, q = sums.weights != 0, len(self._spec.responses)
            check_summed(self._predictive.history, self._records.groups[counted, 0] // q, self._records.period[counted])
        return Forecast(self._predictive, self._frame, sums)

    def score(self, actual: pd.DataFrame | ArrayLike, interval: float = 0.9) -> pd.DataFrame:
        """Compare each row with what happened, on the data's scale.

        Parameters
        ----------
        actual : DataFrame or array
            A frame is matched on time and series. For sums, it may hold either the series or their sums.

        Returns
        -------
        DataFrame
            The columns of `to_frame`, then `actual`, `error` (actual less mean), `crps` (lower is better), `log_score`
            (the log density: higher is better), `pit`, and `covered` (1 or 0). All are NaN where nothing was observed.
        """
        y = self._observed(actual) if isinstance(actual, pd.DataFrame) else self._for_each_row(actual, "actual")
        if np.isinf(y).any():
            raise DataError(f"actual is infinite at position {np.isinf(y).argmax()}. Use NaN for a missing value.")
        if len(self) and np.isnan(y).all():
            raise DataError(f"actual has no value of {self._spec.named} for any row forecast. Check its times.")
        return beside(self._keys, self._scores(y, interval))

    def plot(
        self, series: object = None, *, history: int | None = None, actual: pd.DataFrame | ArrayLike | None = None
    ) -> Figure:
        """A fan chart for each series: the median, with 50%, 80% and 95% intervals.

        Parameters
        ----------
        series : list, optional
            The labels of those to show. By default, the first six.
        history : int, optional
            How many past periods to show. By default, four times the horizon, and at least 24.
        actual : DataFrame or array, optional
            What happened, as for `score`.
        """
        from dhm.plots.charts import fan_chart

        y = None if actual is None else self.score(actual)["actual"].to_numpy()
        return fan_chart(self, series, history, y)

    def map(self, time: Hashable = None, *, coords: Coordinates = None) -> Figure:
        """The mean and the sd of one period's rows, side by side, with the fit's stations marked.

        Rows on a regular grid make a raster. Others are points or, where there are many new places, triangles.

        Parameters
        ----------
        time : optional
            By default, the forecast's last period.
        coords : pair of str or DataFrame, optional
            As for `Fit.map`.
        """
        from dhm.plots import maps
        from dhm.reports import surfaces

        return maps.draw(surfaces.of_forecast(self, time, coords))

    def __repr__(self) -> str:
        return f"{self._title}\n{self.to_frame().to_string(max_rows=10)}" if len(self) <= 5000 else self._title

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(max_rows=10) if len(self) <= 5000 else ""
        return f"<p><b>{escape(self._title)}</b></p>{table}"

    @property
    def _title(self) -> str:
        what = "Forecast of " + ("sums of " if self._sums else "") + f"{self._spec.named}: {len(self):,} rows"
        name = self._schema.calendar.name
        return f"{what}, {name(self._periods.min())} to {name(self._periods.max())}" if len(self) else what

    @lazy
    def _keys(self) -> pd.DataFrame:
        if self._sums is not None:
            return self._sums.keys
        names = (name for name in (*self._spec.keys, *self._several) if has_column(self._frame, name))
        labels = {name: Field(self._frame, name).values.array for name in names}
        return pd.DataFrame({self._spec.time: self._schema.calendar.times(self._records.period)} | labels)

    @property
    def _periods(self) -> Index:
        return self._records.period if self._sums is None else self._sums.periods

    @property
    def _span(self) -> int:
        return 1 if self._sums is None else self._sums.span

    def _run_starts(self, span: int) -> Index:
        """For each row, the first period of its run."""
        if span == self._span or not len(self):
            return self._periods
        since = self._periods - self._periods.min()
        if (length := since.max() + self._span) % span:
            raise ModelError(
                f"The forecast covers {length} periods, so its last run of {span} would be short. "
                f"Forecast {length + -length % span}."
            )
        return self._periods - since % span

    @lazy
    def _adder(self) -> sparse.csr_array:
        assert self._sums is not None
        target, weights = self._sums.target, self._sums.weights
        return sparse.csr_array((weights, (target, np.arange(target.size))), (len(self), target.size))

    @lazy
    def _normal_sums(self) -> Predictive | None:
        """The sums, if they are normal given the hyperparameters. Otherwise they must be simulated."""
        rows, sums, spec = self._predictive, self._sums, self._spec
        if sums is None or sums.span > 1 or isinstance(rows, CurvePredictive):
            return None
        normal = spec.gaussian and spec.transform == IDENTITY and rows.direct.all()
        return rows.summed(sums.target, sums.weights) if normal else None

    def _batches(self, n: int, rng: np.random.Generator) -> Iterator[Array]:
        if self._normal_sums is not None and not self._several:
            return self._normal_sums.draws(n, rng, lambda batch: batch)
        return self._predictive.draws(n, rng, lambda batch: batch if self._sums is None else self._adder @ batch)

    @lazy
    def _marginals(self) -> Marginals:
        if self._sums is None:
            rows = self._predictive
            return rows.curves if isinstance(rows, CurvePredictive) else marginals(rows)
        if self._normal_sums is not None:
            return Transformed(self._normal_sums.mixture(), IDENTITY)
        mean = self._adder @ self._sums.rows._moments[0]
        return simulated(self._predictive, len(self), lambda batch: self._adder @ batch, mean)

    @lazy
    def _moments(self) -> tuple[Array, Array]:
        return self._marginals.moments()

    def _description(self, interval: float) -> dict[str, Array]:
        tails(interval)
        return description(self._marginals, interval, self._moments)

    def _scores(self, y: Array, interval: float, crps: bool = True) -> dict[str, Array]:
        tails(interval)
        return scores(self._marginals, y, interval, self._moments, crps)

    def _for_each_row(self, values: ArrayLike, what: str) -> Array:
        try:
            return np.array(np.broadcast_to(np.asarray(values, float), len(self)))
        except (TypeError, ValueError):
            raise DataError(f"{what} must be one number, or one for each of the {len(self):,} rows.") from None

    def _weights(self, weights: str | ArrayLike | None) -> Array:
        if isinstance(weights, str):
            values = Field(self._frame, weights).numbers()
        elif isinstance(weights, Mapping) or (isinstance(weights, pd.Series) and not _positional(weights, len(self))):
            given = pd.Series(weights)
            default = (
                self._series
                if self._sums is None
                else [name for name in self._keys.columns[1:] if name not in self._several]
            )
            names = list(given.index.names if all(given.index.names) else default)
            if len(names) != given.index.nlevels or not given.index.is_unique:
                raise DataError(f"weights must have one entry for each value of {', '.join(names) or 'a column'}.")
            labels = [Field(self._frame, name).values for name in names]
            index = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]
            values = Field(given.reindex(index).to_frame("weights"), "weights").numbers()
        else:
            values = self._for_each_row(1.0 if weights is None else weights, "weights")
        if not np.isfinite(values).all():
            raise DataError(f"weights has no number for {self._keys.iloc[np.argmin(np.isfinite(values))].to_dict()}.")
        return values

    def _observed(self, actual: pd.DataFrame) -> Array:
        """The response in `actual` for each row."""
        spec, series = self._spec, self._series
        if self._sums is not None and all(has_column(actual, name) for name in series):
            return self._adder @ self._sums.rows._observed(actual)
        if self._span > 1:
            raise DataError(
                f"To score sums over periods, actual needs each series' rows, with {', '.join(map(repr, series))}. "
                "Or give the sums as an array."
            )
        keys = [
            name for name in ([spec.time, *series] if self._sums is None else self._keys) if name not in self._several
        ]
        offered = [name for name in spec.responses if has_column(actual, name)] or list(spec.responses)
        at, y = match_rows(self._schema, self._keys, actual, keys, offered, "actual"), np.full(len(self), np.nan)
        for name in offered:
            own = (self._keys["response"] == name).to_numpy() if self._several else slice(None)
            y[own] = np.append(Field(actual, name).numbers(), np.nan)[at[own]]
        return y

    @property
    def _series(self) -> list[str]:
        """The columns that tell the rows' series apart. Places asked about without a name go by their coordinates."""
        rows, series = self._frame if self._sums is None else self._sums.rows._frame, self._spec.groupings[0]
        named = [name for name in series if has_column(rows, name)]
        return named if len(named) == len(series) else list(dict.fromkeys([*named, *self._spec.coordinates]))


def _positional(weights: pd.Series, rows: int) -> bool:
    """Whether a Series is a column beside `to_frame()`, and not a mapping from labels."""
    return isinstance(weights.index, pd.RangeIndex) and weights.index.name is None and len(weights) == rows
