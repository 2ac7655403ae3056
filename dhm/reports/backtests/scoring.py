"""The scores of one origin's forecast, and of the seasonal-naive forecast beside it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dhm.arguments import tails
from dhm.data.frames import Field, has_column
from dhm.data.records import Records
from dhm.predict.marginals.distributions import Marginals, Transformed
from dhm.predict.marginals.mixture import Mixture
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory
from dhm.transforms import IDENTITY

if TYPE_CHECKING:
    from dhm.results.forecast import Forecast


class ScoringRules(NamedTuple):
    """What is the same for every origin and model."""

    levels: list[tuple[str, ...]]
    season: int
    interval: float
    quantiles: tuple[float, ...]  # or none, for the median and the ends of the interval
    keys: tuple[str, ...]  # the labels that any of the models reads


def cell_means(records: Records) -> Array:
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


def _pinball(law: Marginals, y: Array, rules: ScoringRules, known: dict[float, Array]) -> dict[str, Array]:
    """max(q e, (q - 1) e), where e is y less the quantile at q: the mean over the levels, and each chosen one."""
    errors = {q: y - law.quantile(q) for q in rules.quantiles} or {q: y - value for q, value in known.items()}
    losses = {q: np.maximum(q * error, (q - 1) * error) for q, error in errors.items()}
    return {"pinball": np.mean(list(losses.values()), axis=0)} | {f"pinball_{q}": losses[q] for q in rules.quantiles}


def _keys(forecast: Forecast, names: tuple[str, ...]) -> pd.DataFrame:
    """A forecast's keys, with those that only other models read, so that a slice by any label keeps every model."""
    keys, rows = forecast._keys, forecast._frame
    missing = [name for name in names if name not in keys and has_column(rows, name)]
    return keys.assign(**{name: Field(rows, name).values.array for name in missing})


def scored(
    forecast: Forecast, rows: Records, seen: Array, past: Array, rules: ScoringRules
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The keys and the results of one origin, for the series and for each level. Only the rows `seen` count."""
    cut, series, n = past.shape[1] - 1, rows.groups[:, 0], rows.y.size
    (naive, cycles), (low, high) = _naive(past, series, rows.period, rules.season), tails(rules.interval)
    lag = rules.season if past.shape[1] > rules.season else 1
    changes = past[:, lag:] - past[:, :-lag]
    for by in [None, *rules.levels]:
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
            sd = np.sqrt(squared * np.bincount(target, cycles * seen) / np.bincount(target, seen))
            baseline = Transformed(Mixture(centre[None], sd[None], None, np.ones(1)), IDENTITY)
            lower, upper = baseline.quantile(low), baseline.quantile(high)
            theirs = {"mean": centre, "crps": baseline.crps(y), "log_score": baseline.log_density(y)}
            their_pinball = _pinball(baseline, y, rules, {low: lower, 0.5: centre, high: upper})
        theirs["covered"] = ((lower <= y) & (y <= upper)) + 0 * sd
        ours = part._scores(y, rules.interval)
        pinball = _pinball(part._marginals, y, rules, {low: ours["lower"], 0.5: ours["median"], high: ours["upper"]})
        added: dict[str, Array] = {}
        for prefix, found, losses in (("", ours, pinball), ("naive_", theirs, their_pinball)):
            found |= {"mase": np.abs(y - found["mean"]) / absolute, "msse": (y - found["mean"]) ** 2 / squared}
            scaled = {"scaled_crps": found["crps"] / absolute, "scaled_pinball": losses["pinball"] / absolute}
            added |= {prefix + name: value for name, value in (scaled | losses).items()}
        periods = np.zeros(len(part), int)
        periods[target] = rows.period
        level = "series" if by is None else ",".join(by) or "total"
        origin = forecast._schema.calendar.times(np.full(len(part), cut))
        head = {"origin": origin, "level": level, "horizon": periods - cut}
        results = pd.DataFrame(head | ours | {f"naive_{name}": value for name, value in theirs.items()} | added)
        kept = np.bincount(target, seen) > 0
        yield (_keys(part, rules.keys) if by is None else part._keys)[kept], results[kept].assign(origin_period=cut)


def with_relative_errors(results: pd.DataFrame) -> pd.DataFrame:
    """One model's results, with errors over their level's mean size: so their means are its WAPE and its bias."""
    size = results["actual"].abs().groupby(results["level"]).transform("mean")
    added: dict[str, pd.Series] = {}
    for prefix in ("", "naive_"):
        excess = (results[f"{prefix}mean"] - results["actual"]) / size.where(size > 0)
        added |= {f"{prefix}wape": excess.abs(), f"{prefix}bias": excess}
    return results.assign(**added)
