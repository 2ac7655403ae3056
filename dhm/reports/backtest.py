"""Honest scores: forecasts from rolling origins, each made with nothing from after it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dhm.arguments import ColumnNames, read_names, tails, whole_number
from dhm.data.frames import Field, require_frame
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.tables import key_names
from dhm.errors import DataError, ModelError
from dhm.predict.feedback import reachable
from dhm.predict.marginals.distributions import Transformed
from dhm.predict.marginals.mixture import Mixture
from dhm.runtime.executors import Workers, mapped, read_executor
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory
from dhm.runtime.progress import Progress
from dhm.spec import ModelSpec
from dhm.transforms import IDENTITY

if TYPE_CHECKING:
    from dhm.model import Model
    from dhm.models.ensembles import EnsembleModel
    from dhm.results.fit import Fit
    from dhm.results.forecast import Forecast

_SCORES = {"crps": "crps", "log_score": "log_score", "rmsse": "msse", "mase": "mase", "coverage": "covered"}


class Backtest(pd.DataFrame):
    """The frame that `backtest` returns: an ordinary one, which can also average its scores."""

    @property
    def _constructor(self) -> type[Backtest]:
        return Backtest

    def summary(self, by: ColumnNames = ("level", "horizon")) -> pd.DataFrame:
        """CRPS, log score, RMSSE, MASE and coverage, beside the seasonal-naive forecast's, for each group of rows.

        RMSSE is taken for each series, and then averaged.
        """
        frame, by = pd.DataFrame(self), read_names(by, "by")
        names = {prefix + name: prefix + column for name, column in _SCORES.items() for prefix in ("", "naive_")}
        groups = [Field(frame, name).values for name in by] or [np.zeros(len(frame), int)]
        # The series' columns lie between the time and the results.
        series = [frame[name] for name in frame.columns[4 : frame.columns.get_loc("mean")] if name not in by]
        options = {"sort": False, "observed": True, "dropna": False}
        table = frame[list(names.values())].groupby(groups, **options).mean().set_axis(list(names), axis=1)
        each = np.sqrt(frame[["msse", "naive_msse"]].groupby([*groups, *series], **options).mean())
        table[["rmsse", "naive_rmsse"]] = each.groupby(level=list(range(len(groups))), **options).mean().to_numpy()
        return table


def backtest(
    model: Model | EnsembleModel,
    data: pd.DataFrame,
    *,
    horizon: int,
    origins: Any = 5,
    step: int = 1,
    levels: Any = (),
    refit: bool = False,
    season: int | None = None,
    interval: float = 0.9,
    executor: Workers = None,
    **options: Any,
) -> Backtest:
    """Fit up to the first origin, then forecast, score and update from each one.

    Every observed row within `horizon` of an origin is scored, if its series was known by then. Its covariates are
    taken as known; its response, and everything else after the origin, never reaches the fit or its default priors.
    With lags, a series is left out from the first period whose lags could be neither read nor simulated.

    Parameters
    ----------
    model : Model, `models.auto` or Ensemble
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
        the period of the model's first `Seasonal` term, or else the calendar's usual one.
    interval : float
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to forecast and score each origin and, with `refit`, to fit it. Updates follow one another, so they stay
        in this process. The result is the same.
    **options
        For `Model.fit`: `method`, `seed`, `progress` and so on.

    Returns
    -------
    DataFrame
        `origin, level, horizon`, the columns of `Forecast.score`, the scaled errors `mase` and `msse`, and the
        baseline's scores with the prefix `naive_`. Its `summary()` averages them by level and horizon.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> dhm.backtest(model, data, horizon=1, origins=2)["error"].round(1).tolist()
    [-0.1, 1.9]
    """
    schema, records = Schema.of(spec := ModelSpec.of(model), require_frame(data, "data"))
    cuts, horizon = _origins(schema, records, origins, whole_number(horizon, "horizon"), step), int(horizon)
    periods = (round(term.cycle) for term in spec.terms if term.cycle)
    season = next(periods, schema.calendar.season) if season is None else whole_number(season, "season")
    levels = [levels] if levels is None or isinstance(levels, str) else levels
    levels = [read_names(by, "Each of levels") for by in levels]
    tails(interval)
    # The rows before an early origin may be too few to show the frequency, or whether the day or the month leads.
    model = replace(model, freq=schema.calendar)  # type: ignore[type-var]
    scoring = _Scoring(schema, _cell_means(records.long()), levels, season, interval)
    tasks = _tasks(model, data, records, cuts, horizon, refit, read_executor(executor), options)
    parts: list[tuple[pd.DataFrame, pd.DataFrame]] = []
    with Progress("Backtest origins", len(cuts), options.get("progress")) as progress:
        for found in map(scoring.at, tasks) if executor is None else mapped(executor, scoring.at, tasks):
            parts += found
            progress.advance()
    if not parts:
        raise DataError(f"No series has a value within {horizon} periods after an origin. Choose earlier origins.")
    keys, results = (pd.concat(frames, ignore_index=True) for frames in zip(*parts, strict=True))
    keys = keys.rename(columns=key_names(list(keys.columns), results.columns))
    return Backtest(pd.concat([results.iloc[:, :3], keys, results.iloc[:, 3:]], axis=1))


class _Origin(NamedTuple):
    """All that one origin needs, in any process."""

    cut: int
    fit: Fit | Callable[[], Fit]
    rows: pd.DataFrame  # those to forecast
    records: Records


class _Scoring(NamedTuple):
    """What is the same for every origin."""

    schema: Schema
    past: Array
    levels: list[tuple[str, ...]]
    season: int
    interval: float

    def at(self, origin: _Origin) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
        cut, fit, rows, records = origin
        fit = fit() if callable(fit) else fit
        if fit._spec.lags and records.size:
            at = reachable(fit._history, *fit._history.schema.read(rows, None, response=False))
            rows, records = rows.iloc[at], records.take(at)
        if not records.present.any():
            return []
        schema, past, levels, season, interval = self
        return list(_scored(fit.predict(rows), records.long(), past[:, : cut + 1], levels, season, interval, schema))


def _tasks(
    model: Model | EnsembleModel,
    data: pd.DataFrame,
    records: Records,
    cuts: list[int],
    horizon: int,
    refit: bool,
    executor: Workers,
    options: dict[str, Any],
) -> Iterator[_Origin]:
    spec = ModelSpec.of(model)
    # A row with no response is not scored, but later lags need its covariates.
    asked = ~np.isnan(records.values[:, : len(spec.covariates)]).any(axis=1) if spec.lags else records.present
    fit: Any = None
    for reached, cut in zip([-1, *cuts], cuts, strict=False):
        if refit:
            own = options if executor is None else options | {"progress": False}
            if isinstance(seed := options.get("seed"), np.random.Generator):
                # Fits that drew from one generator would depend on the order in which they ran.
                own = own | {"seed": int(seed.integers(2**63))}
            fit = partial(model.fit, data[records.period <= cut], **own)
        elif fit is None:
            fit = model.fit(data[records.period <= cut], executor=executor, **options)
        else:
            fit = fit.update(data[(reached < records.period) & (records.period <= cut)])
        known = np.isin(records.groups[:, 0], records.groups[records.period <= cut, 0]) & asked
        at = np.flatnonzero(known & (cut < records.period) & (records.period <= cut + horizon))
        at = at[np.lexsort((records.period[at], records.groups[at, 0]))]
        yield _Origin(cut, fit, data.iloc[at], records.take(at))


def _origins(schema: Schema, records: Records, origins: Any, horizon: int, step: int) -> list[int]:
    last, time = int(records.period[records.present].max(initial=0)), schema.spec.time
    if isinstance(origins, int | np.integer):
        cuts = last - horizon - whole_number(step, "step") * np.arange(whole_number(origins, "origins"))
        if cuts.min() < 0:
            raise ModelError(
                f"{origins} origins and a horizon of {horizon} need more than the {last + 1} periods given."
            )
        return sorted(cuts.tolist())
    field = Field(pd.DataFrame({time: list(origins) if pd.api.types.is_list_like(origins) else [origins]}), time)
    if not len(field.values):
        raise ModelError("origins is empty. Give a number of origins, or a list of their times.")
    cuts = schema.calendar.periods(field)
    if (outside := (cuts < 0) | (cuts >= last)).any():
        raise field.fault(outside, "but an origin must be within the data, and before their last period.")
    return np.unique(cuts).tolist()


def _cell_means(records: Records) -> Array:
    """The mean response of each series in each period, or NaN."""
    seen, shape = records.take(records.present), (records.groups[:, 0].max() + 1, records.period.max() + 1)
    require_memory(48.0 * shape[0] * shape[1], "The seasonal-naive baseline", "Backtest on fewer series or periods.")
    total, count = np.zeros((2, *shape))
    np.add.at(total, (seen.groups[:, 0], seen.period), seen.y)
    np.add.at(count, (seen.groups[:, 0], seen.period), 1)
    return np.divide(total, count, out=np.full(shape, np.nan), where=count > 0)


def _naive(past: Array, series: Index, periods: Index, season: int) -> tuple[Array, Array]:
    """The latest value of the same season or, failing that, of any; and how many cycles old it is."""
    width = past.shape[1]
    seen = np.where(np.isnan(past), -1, np.arange(width))
    latest = np.full((len(past), season), -1)
    for phase in range(min(season, width)):
        latest[:, phase] = seen[:, phase::season].max(axis=1)
    source = latest[series, periods % season]
    source = np.where(source < 0, latest.max(axis=1)[series], source)
    return past[series, source], np.ceil((periods - source) / season)


def _scored(
    forecast: Forecast, rows: Records, past: Array, levels: list, season: int, interval: float, schema: Schema
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The keys and the results of one origin, for the series and for each level."""
    cut, series, n = past.shape[1] - 1, rows.groups[:, 0], rows.y.size
    (naive, cycles), seen = _naive(past, series, rows.period, season), rows.present
    lag = season if past.shape[1] > season else 1
    changes = past[:, lag:] - past[:, :-lag]
    for by in [None, *levels]:
        part = forecast if by is None else forecast.aggregate(by, weights=1.0 * seen)
        target = np.arange(n) if part._sums is None else part._sums.target
        members = sparse.csr_array((1.0 * seen, (target, series)), (len(part), len(past)))
        y, centre = (np.bincount(target, np.where(seen, values, 0.0)).astype(float) for values in (rows.y, naive))
        # A sum's past changes are those of its series, with missing ones counted as no change.
        own, spread = (changes, series) if by is None else (members @ np.nan_to_num(changes), slice(None))
        count = (~np.isnan(changes) if by is None else members @ (1.0 * ~np.isnan(changes)) > 0).sum(axis=1)
        with np.errstate(all="ignore"):
            absolute, squared = ((np.nansum(np.abs(own) ** power, axis=1) / count)[spread] for power in (1, 2))
            absolute, squared = (np.where(scale > 0, scale, np.nan) for scale in (absolute, squared))
            sd = np.sqrt(squared * np.bincount(target, cycles) / np.bincount(target))
            baseline = Transformed(Mixture(centre[None], sd[None], None, np.ones(1)), IDENTITY)
            lower, upper = map(baseline.quantile, tails(interval))
            theirs = {"mean": centre, "crps": baseline.crps(y), "log_score": baseline.log_density(y)}
        theirs["covered"] = ((lower <= y) & (y <= upper)) + 0 * sd
        ours = part._scores(y, interval)
        for found in (ours, theirs):
            found |= {"mase": np.abs(y - found["mean"]) / absolute, "msse": (y - found["mean"]) ** 2 / squared}
        periods = np.zeros(len(part), int)
        periods[target] = rows.period
        level = "series" if by is None else ",".join(by) or "total"
        head = {"origin": schema.calendar.times(np.full(len(part), cut)), "level": level, "horizon": periods - cut}
        results = pd.DataFrame(head | ours | {f"naive_{name}": value for name, value in theirs.items()})
        scored = np.bincount(target, seen) > 0
        yield part._keys[scored], results[scored]
