"""Forecasts of rows, and of their sums."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from dhm.arguments import ColumnNames, Seed, is_number, read_names, tails, whole_number
from dhm.boundary.calls import Framed
from dhm.boundary.kinds import FrameKind
from dhm.boundary.notebook import card
from dhm.data.frames import Field, has_column
from dhm.data.labels import Groups, Labels
from dhm.data.tables import beside, each_response
from dhm.ensemble.predictive import CurvePredictive
from dhm.errors import DataError, ModelError
from dhm.explain.automatic import automatic_parts
from dhm.explain.components import Decomposition, model_parts
from dhm.explain.scenarios import Difference
from dhm.families import Multinomial
from dhm.predict.future import match_rows
from dhm.predict.marginals.distributions import Marginals, Transformed, description, scores
from dhm.predict.marginals.select import marginals, simulated
from dhm.predict.marginals.skewed_sums import SkewedRows
from dhm.predict.predictive import Predictive
from dhm.reports.maps.places import Coordinates, outline_of
from dhm.reports.maps.request import check_view
from dhm.results.preview import preview
from dhm.results.sums import MARKS, Sums, summed
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.transforms import IDENTITY

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast(Framed):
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

    _frames: FrameKind | None = None

    def __init__(
        self, predictive: Predictive | CurvePredictive | Difference, frame: pd.DataFrame, sums: Sums | None = None
    ) -> None:
        self._predictive, self._records, self._sums = predictive, predictive.records.long(), sums
        self._schema, self._spec = predictive.schema, predictive.schema.spec
        self._frame = each_response(frame, self._spec.responses) if sums is None else sums.keys
        self._given = frame
        self._several = ["response"] * (len(self._spec.responses) > 1)

    def _in_kind(self, kind: FrameKind) -> Forecast:
        self._frames = kind  # it has only just been made, so no one else holds it
        return self

    def __len__(self) -> int:
        return len(self._frame)

    def to_frame(self, interval: float = 0.9, *, quantiles: ArrayLike = ()) -> pd.DataFrame:
        """Each row's time and labels, then `mean, sd, median, lower, upper`, where the last two bound `interval`.

        Each level in `quantiles` adds a column, such as `q0.95`.
        """
        levels = [] if quantiles is None else np.ravel(quantiles).tolist()
        return beside(self._keys, self._description(interval) | {f"q{q}": self.quantile(q) for q in levels})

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
        self,
        by: ColumnNames | None = None,
        weights: str | ArrayLike | None = None,
        *,
        periods: int | str = 1,
        cumulative: bool = False,
    ) -> Forecast:
        """The forecast of each period's sums, with the rows' joint uncertainty.

        Parameters
        ----------
        by : str or list of str, optional
            Give a sum for each value of these columns. By default, the grand total. Any column of the rows passed to
            `predict`, or of `future`, will do. Several responses are never added to each other.
        weights : str, number, array or mapping, optional
            Multiply each row first: by a column, one number, one for each row, or a mapping from the series' labels.
        periods : int or str, optional
            Also add up each run of this many periods, from the forecast's first: 3 turns months into quarters. A run is
            labelled by its first period. To keep the series apart, name them in `by`. A frequency, such as "MS"
            or "W", gives calendar sums, with the count of `periods` in each and whether it is `complete`.
        cumulative : bool
            Give running sums from the forecast's first period, such as the demand over each lead time.
        """
        return Forecast(self._predictive, self._frame, summed(self, by, weights, periods, cumulative))

    def shares(self, by: ColumnNames, of: ColumnNames | None = None) -> Forecast:
        """The forecast of each group's share of its parent in each period, which add up to 1.

        Parameters
        ----------
        by : str or list of str
            The groups, as for `aggregate`. Under `Multinomial`, "response" gives the responses' shares.
        of : str or list of str, optional
            Their parents. By default, the total.
        """
        if isinstance(self._predictive, Difference):
            raise ModelError("A scenario is a difference, so it has no shares. Take those of each plan's forecast.")
        # A multinomial's responses are parts of one whole, unless `of` keeps them apart.
        split = isinstance(self._spec.family, Multinomial) and "response" in read_names(by, "by")
        parents = [*read_names(of, "of"), *self._several * (not split)]
        sums = self.aggregate(list(dict.fromkeys([*parents, *read_names(by, "by")])))._sums
        assert sums is not None
        codes = [Labels().encode(own)[0] for own in (*(sums.keys[name] for name in parents), sums.periods)]
        parent = Groups(len(codes)).encode(codes, len(sums.keys))[0]
        if (sums.matrix @ sums.rows._means < 0).any():
            raise ModelError("Some of these sums are forecast to be negative, so their shares would mean nothing.")
        return Forecast(self._predictive, self._frame, sums._replace(parent=parent))

    def components(self, *, usual: bool = False) -> pd.DataFrame:
        """Each row's mean, split up: its keys, `component` and `contribution`, on the data's scale.

        The components are "level", each season, each covariate and each holiday. The level is the mean with all the
        others taken off. Under a transform or a link, they share the difference as they do on the model's scale.

        Parameters
        ----------
        usual : bool
            Measure each numeric covariate from its mean in the series' history, and not from zero. Then the level is
            what would be sold at the usual price. `models.auto` always does.
        """
        parts = self._components(usual)
        row, which = np.indices((len(self), len(parts))).reshape(2, -1)
        found = {
            "component": pd.Index(list(parts)).take(which),
            "contribution": np.column_stack(list(parts.values())).ravel(),
        }
        return beside(self._keys.iloc[row], found)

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
        from dhm.plots.fans import fan_chart

        y = None if actual is None else self.score(actual)["actual"].to_numpy()
        return fan_chart(self, series, history, y)

    def plot_components(self, series: object = None, *, usual: bool | None = None, parts: int = 6) -> Figure:
        """The level of each series or sum, what each of its `components` adds or takes away, and the mean.

        Parameters
        ----------
        series : list, optional
            As for `plot`.
        usual : bool, optional
            As for `components`. By default true, unless the fit is slim.
        parts : int
            The most to name. The rest, and any too small to see, are gathered as "other".
        """
        from dhm.plots.contributions import draw

        return draw(self, series, usual, parts)

    def map(
        self,
        time: Hashable = None,
        *,
        coords: Coordinates = None,
        within: object = None,
        above: float | None = None,
        bounds: bool = False,
        interval: float = 0.9,
    ) -> Figure:
        """The mean and the sd of one period's rows, side by side, with the fit's stations marked.

        Rows on a regular grid make a raster. Others are points or, where there are many new places, triangles.

        Parameters
        ----------
        time : optional
            By default, the forecast's last period.
        coords : pair of str or DataFrame, optional
            As for `Fit.map`.
        within : optional
            A polygon to clip to, as for `Fit.raster`.
        above : float, optional
            Show `prob_above` this instead.
        bounds : bool
            Show the lower and upper ends of `interval` instead, on one scale.
        interval : float
        """
        from dhm.plots import maps
        from dhm.reports.maps import surfaces

        check_view(above, bounds)
        surface = surfaces.of_forecast(self, time, coords, interval, above).within(outline_of(self._spec, within))
        return maps.draw(surface, above, interval if bounds else None)

    def __repr__(self) -> str:
        return f"{self._title}\n{self.to_frame().to_string(max_rows=10)}" if len(self) <= 5000 else self._title

    def _repr_html_(self) -> str:
        table, note = preview(self)
        return card(self._title, [("showing", note)], table)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook asks for the text too, which must be as cheap as the table."""
        table, note = preview(self)
        printer.text(f"{self._title}\n{table.to_string()}\nShowing {note}")

    @property
    def _title(self) -> str:
        kind = "" if self._sums is None else "sums of " if self._sums.parent is None else "shares of "
        kind += "changes in " * isinstance(self._predictive, Difference)
        what = f"Forecast of {kind}" + f"{self._spec.named}: {len(self):,} rows"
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
    def _marks(self) -> list[str]:
        """The last of its keys, if it is of calendar sums."""
        marked = self._sums is not None and not self._span and tuple(self._sums.keys.columns[-2:]) == MARKS
        return list(MARKS) * marked

    @property
    def _periods(self) -> Index:
        return self._records.period if self._sums is None else self._sums.periods

    @property
    def _span(self) -> int:
        return 1 if self._sums is None else self._sums.span

    @lazy
    def _adder(self) -> sparse.csr_array:
        assert self._sums is not None
        return self._sums.matrix

    def _finished(self, values: Array) -> Array:
        """From values of the rows to those of what it forecasts."""
        return values if self._sums is None else self._sums.shared(self._adder @ values)

    @lazy
    def _normal(self) -> Predictive | None:
        """Its own values, if they are normal given the hyperparameters. Otherwise sums must be simulated."""
        rows, sums = self._predictive.normal, self._sums
        if rows is None or sums is None:
            return rows
        return rows.summed(sums.target, sums.weights) if sums.span == 1 and sums.parent is None else None

    def _batches(self, n: int, rng: np.random.Generator) -> Iterator[Array]:
        if self._normal is not None and not self._several:
            return self._normal.draws(n, rng, lambda batch: batch)
        return (self._predictive.normal or self._predictive).draws(n, rng, self._finished)

    @lazy
    def _marginals(self) -> Marginals:
        rows = self._predictive
        if self._normal is not None:
            return Transformed(self._normal.mixture(), IDENTITY)
        if self._sums is None and not isinstance(rows, Difference):
            return rows.curves if isinstance(rows, CurvePredictive) else marginals(rows)
        shares = self._sums is not None and self._sums.parent is not None
        if self._sums is not None and not shares and isinstance(rows, Predictive) and rows.normal is None:
            own = self._sums.rows
            if (skewed := SkewedRows.of(rows, own._marginals, own._moments, self._adder)).at.size:
                return skewed.summed(rows, self._adder, self._means)
        return simulated(rows.normal or rows, len(self), self._finished, None if shares else self._means)

    @lazy
    def _plans(self) -> list[Forecast]:
        """The two sides of a scenario."""
        assert isinstance(self._predictive, Difference)
        return [Forecast(own, self._given) for own in (self._predictive.plan, self._predictive.baseline)]

    @lazy
    def _means(self) -> Array:
        """They need no draws, even where the rest does."""
        if self._sums is not None:
            return np.asarray(self._adder @ self._sums.rows._means)
        if isinstance(self._predictive, Difference) and self._normal is None:
            changed = self._predictive.changed().repeat(len(self._spec.responses))
            return np.asarray((self._plans[0]._means - self._plans[1]._means) * changed)
        return self._moments[0]

    def _components(self, usual: bool) -> dict[str, Array]:
        rows = self._predictive
        if self._sums is not None and self._sums.parent is not None:
            raise ModelError("Shares have no components. Take those of the sums.")
        if self._sums is not None:
            return {name: self._adder @ part for name, part in self._sums.rows._components(usual).items()}
        if isinstance(rows, Difference):
            ours, theirs = (own._decomposition(usual) for own in self._plans)
            changes = {
                name: ours.parts.get(name, 0.0) - theirs.parts.get(name, 0.0) for name in ours.parts | theirs.parts
            }
            found = ours._replace(parts=cast(dict[str, Array], changes)).split(self._plans[0]._means)
            # The plans' uncertainties differ too, which moves their means a little. That goes with what has changed.
            rest = found.pop("level") + self._means - self._plans[0]._means
            size = sum(map(np.abs, found.values()), np.zeros(len(self)))
            share = rest / np.where(size > 0, size, np.inf)
            return {"level": rest * (size == 0)} | {name: own + share * np.abs(own) for name, own in found.items()}
        return self._decomposition(usual).split(self._means)

    def _decomposition(self, usual: bool) -> Decomposition:
        rows = self._predictive
        assert not isinstance(rows, Difference)
        return automatic_parts(rows) if isinstance(rows, CurvePredictive) else model_parts(rows, usual)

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

    def _observed(self, actual: pd.DataFrame) -> Array:
        """The response in `actual` for each row."""
        spec, series = self._spec, self._series
        if isinstance(self._predictive, Difference):
            raise ModelError(
                "Only one plan ever happens, so no frame can score a scenario. Give differences as an array."
            )
        if self._sums is not None and all(has_column(actual, name) for name in series):
            return self._finished(self._sums.rows._observed(actual))
        if self._span != 1:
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
