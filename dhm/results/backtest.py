"""`backtest`, and the frame of scores that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd
from pandas.plotting import PlotAccessor

from dhm.arguments import ColumnNames, is_number, read_names, tails, whole_number
from dhm.boundary.calls import framed, in_kind
from dhm.boundary.incoming import read_frame
from dhm.boundary.kinds import FrameKind, frame_classes
from dhm.boundary.outgoing import write_frame
from dhm.data.frames import require_frame
from dhm.errors import ModelError
from dhm.reports.backtests.averages import averages
from dhm.reports.backtests.comparison import paired_losses, ranking, warn_of_few_origins
from dhm.reports.backtests.rolling import read_candidates, read_origins, rolling_scores, usual_season
from dhm.reports.backtests.scoring import ScoringRules
from dhm.runtime.executors import Workers, read_executor

if TYPE_CHECKING:
    from dhm.model import Model
    from dhm.models.ensembles import EnsembleModel

_USUAL_SCORE = "scaled_crps"


class _BacktestPlots(PlotAccessor):
    """The comparison's figure. Pandas' own plots stay, since tables made from a backtest keep its class."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        frame = pd.DataFrame(self._parent)
        whole = {"origin", "level", "horizon", "origin_period"} <= {*frame.columns}
        if args or options.keys() - {"score", "level"} or not (whole or options):
            return super().__call__(*args, **options)
        from dhm.plots.backtests import comparison

        return comparison(paired_losses(frame, options.get("score", _USUAL_SCORE), options.get("level")))


class Backtest(pd.DataFrame):
    """The frame that `backtest` returns: an ordinary one, which can also average its scores and rank its models.

    Call it on scores that lack these methods, such as an Arrow table or rows read from a file. It is a pandas frame,
    but `summary` and `compare` answer in the kind that it was given.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> dhm.backtest(model, data, horizon=1, origins=2).to_csv("scores.csv", index=False)
    >>> dhm.Backtest(pd.read_csv("scores.csv")).summary()["wape"].round(2).tolist()
    [0.09]
    """

    _frames: FrameKind | None = None

    def __init__(self, data: Any = None, *arguments: Any, **options: Any) -> None:
        data, kind = read_frame(data) if isinstance(data, frame_classes()) else (data, None)
        super().__init__(data, *arguments, **options)
        if kind is not None:
            object.__setattr__(self, "_frames", kind)

    def _in_kind(self, kind: FrameKind) -> Any:
        """An Arrow table cannot be given methods."""
        table = write_frame(pd.DataFrame(self), kind)
        return _with_methods(table) if kind.library == "polars" else table

    @property
    def _constructor(self) -> type[Backtest]:
        return Backtest

    @framed
    def summary(self, by: ColumnNames = ("level", "horizon")) -> pd.DataFrame:
        """The average scores, beside the seasonal-naive forecast's, for each model and group of rows.

        RMSSE is taken for each series, and then averaged. WAPE is a group's total absolute error over its total
        absolute value. Bias is the same with signs, and is positive where forecasts are too high.
        """
        return averages(pd.DataFrame(self), read_names(by, "by"))

    @framed
    def compare(
        self, score: str = _USUAL_SCORE, level: ColumnNames | None = None, *, interval: float | None = None
    ) -> pd.DataFrame:
        """A row for each model, best first, from the rows that all of them have.

        Parameters
        ----------
        score : str
            "scaled_crps", which is the CRPS over the scale of MASE, "crps", "scaled_pinball", "pinball", one quantile's
            such as "pinball_0.95", "mase", "rmsse", "wape", or "log_score", whose sign is changed to make it a loss.
        level : str or list of str, optional
            As in the column `level`, such as "total". By default, the series.
        interval : float, optional
            Adds `lower` and `upper`, a Student-t interval for the difference that allows for few origins.

        Returns
        -------
        DataFrame
            `model`, `loss`, its `difference` from the best, and that difference's standard error `se`. That is paired,
            and allows for series that share an origin and for horizons that overlap. If all do, it is NaN.

        Examples
        --------
        >>> data = pd.DataFrame({"t": range(40), "y": np.arange(40) + np.sin(range(40))})
        >>> noise = dhm.families.Gaussian(sd=1)
        >>> models = {f"sd {sd}": dhm.Model("y", [dhm.Level(sd=sd)], time="t", family=noise) for sd in (0.5, 2)}
        >>> dhm.backtest(models, data, horizon=1, origins=20).compare()["model"].tolist()
        ['sd 2', 'sd 0.5']
        """
        paired = paired_losses(pd.DataFrame(self), score, level)
        table, df = ranking(paired, interval)
        warn_of_few_origins(paired, df, interval)
        return table

    @property
    def plot(self) -> _BacktestPlots:
        """`plot(score=, level=)` draws `compare`, and the losses by horizon and by origin. Other calls are pandas'."""
        return _BacktestPlots(self)


@cache
def _polars_backtest() -> type:
    import polars as pl

    class PolarsBacktest(pl.DataFrame):
        """A Polars frame with the methods of `Backtest`."""

        def summary(self, *arguments: Any, **options: Any) -> Any:
            """See `Backtest.summary`."""
            return in_kind((own := Backtest(self)).summary(*arguments, **options), own._frames)

        def compare(self, *arguments: Any, **options: Any) -> Any:
            """See `Backtest.compare`."""
            return in_kind((own := Backtest(self)).compare(*arguments, **options), own._frames)

        @property
        def plot(self) -> Any:
            """See `Backtest.plot`."""
            return Backtest(self).plot

        def __reduce__(self) -> tuple[Any, ...]:
            return _with_methods, (pl.DataFrame(self),)

    return PolarsBacktest


def _with_methods(scores: Any) -> Any:
    return _polars_backtest()(scores)


@framed
def backtest(
    model: Model | EnsembleModel | Mapping[str, Model | EnsembleModel],
    data: pd.DataFrame,
    *,
    horizon: int,
    origins: Any = 5,
    step: int = 1,
    levels: Any = (),
    refit: bool = False,
    season: int | None = None,
    interval: float = 0.9,
    quantiles: float | Sequence[float] | None = None,
    executor: Workers = None,
    **options: Any,
) -> Backtest:
    """Fit up to the first origin, then forecast, score and update from each one.

    Every observed row within `horizon` of an origin is scored, if its series was known by then. Its covariates are
    taken as known; its response, and everything else after the origin, never reaches the fit or its default priors.
    With lags, a series is left out from the first period whose lags could be neither read nor simulated.

    Parameters
    ----------
    model : Model, `models.auto` or Ensemble, or a dict of them by name
        Several need the same response, time and series. Each is scored on the rows that all of them can forecast.
    data : DataFrame
    horizon : int
    origins : int or list of times
        The last period seen by each forecast. A number means that many, `step` apart, as late as `horizon` allows.
    levels : list, optional
        Also score sums: each entry is a `by` of `Forecast.aggregate`, or None for the grand total.
    refit : bool
        Fit anew at each origin, instead of updating.
    season : int, optional
        The lag of the seasonal-naive forecast, whose errors in the past also scale MASE and RMSSE. By default it is
        the period of the model's first `Seasonal` term, or else the calendar's usual one. Of several models' periods
        it is the shortest.
    interval : float
    quantiles : float or list of float, optional
        The levels of the pinball loss, each of which gets a column such as `pinball_0.95`. By default `pinball` is
        the mean over the median and the ends of the interval.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to forecast and score each origin and, with `refit`, to fit it. Updates follow one another, so they stay
        in this process. The result is the same.
    **options
        For `Model.fit`: `method`, `seed`, `progress` and so on. In a dict, `models.auto` is spared those it refuses.

    Returns
    -------
    DataFrame
        `origin, level, horizon`, the columns of `Forecast.score`, the scaled errors `mase` and `msse`, and the
        baseline's scores with the prefix `naive_`. Then `scaled_crps`, `scaled_pinball`, `pinball`, `wape` and `bias`
        for both, and `origin_period`, the origin's number. A dict adds a first column, `model`. See its `summary()`,
        `compare()` and `plot()`.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> dhm.backtest(model, data, horizon=1, origins=2)["error"].round(1).tolist()
    [-0.1, 1.9]
    """
    candidates = read_candidates(model, require_frame(data, "data"), options)
    first, horizon = candidates[0], whole_number(horizon, "horizon")
    cuts = read_origins(first.schema, first.records, origins, horizon, step)
    season = usual_season(candidates) if season is None else whole_number(season, "season")
    levels = [levels] if levels is None or isinstance(levels, str) else levels
    levels = [read_names(by, "Each of levels") for by in levels]
    tails(interval)
    keys = tuple(dict.fromkeys(name for each in candidates for name in each.schema.spec.keys))
    rules = ScoringRules(levels, season, interval, _read_quantiles(quantiles), keys)
    return Backtest(rolling_scores(candidates, data, cuts, horizon, rules, refit, read_executor(executor)))


def _read_quantiles(quantiles: Any) -> tuple[float, ...]:
    given = [] if quantiles is None else list(quantiles) if pd.api.types.is_list_like(quantiles) else [quantiles]
    if not all(is_number(q) and 0 < q < 1 for q in given):
        raise ModelError(f"quantiles is {quantiles!r}. Give probabilities between 0 and 1, such as [0.5, 0.95].")
    # Rounding keeps the last digits of np.arange out of the columns' names.
    return tuple(dict.fromkeys(float(f"{q:.12g}") for q in given))
