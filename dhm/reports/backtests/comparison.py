"""Which model is best, and how sure that is.

Losses are paired row by row. Series that share an origin share its shocks, so the evidence is one number for each
origin: u, the sum of its rows' influences on the difference. Origins k periods apart with a horizon of H share a part
1 - k / H of their periods, and that is the working correlation R. The variance comes from the slowest cosines of u,
each scaled to be unbiased under R. With many origins these measure the long-run variance whatever R is. With a few
that do not overlap, the result is the usual standard error of a mean over origins.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import ColumnNames, read_names, tails
from dhm.errors import DataError, ModelError, warn
from dhm.reports.backtests.averages import chosen_pinballs, key_columns, names_models
from dhm.runtime.jit import Array, Index

# The losses, as a figure names them.
LOSSES = {
    "scaled_crps": "scaled CRPS",
    "crps": "CRPS",
    "scaled_pinball": "scaled pinball loss",
    "pinball": "pinball loss",
    "mase": "MASE",
    "rmsse": "RMSSE",
    "wape": "WAPE",
    "log_score": "negative log score",
}
# With fewer degrees of freedom, two standard errors are far from a 95% interval.
ENOUGH_DF = 4


class PairedLosses(NamedTuple):
    """The rows of one level that every model has a score for."""

    score: str
    level: str
    names: list[str]
    rows: pd.DataFrame  # the first model's
    values: Array  # (models, rows)
    naive: Array  # (rows,), the baseline's
    series: Index

    def take(self, at: Array) -> PairedLosses:
        """Some of the rows."""
        return self._replace(
            rows=self.rows[at], values=self.values[:, at], naive=self.naive[at], series=self.series[at]
        )

    def loss(self, values: Array) -> tuple[float, Array]:
        """The average of one model's values, and each row's first-order influence on it. Those sum to zero."""
        with np.errstate(all="ignore"):
            if self.score == "rmsse":
                _, series, counts = np.unique(self.series, return_inverse=True, return_counts=True)
                roots = np.sqrt(np.bincount(series, values) / counts)
                slopes = np.where(roots > 0, 0.5 / (roots * counts * counts.size), 0.0)
                return roots.mean(), slopes[series] * (values - roots[series] ** 2)
            sizes = np.abs(self.rows["actual"].to_numpy()) if self.score == "wape" else np.ones(values.size)
            loss = values.sum() / (sizes.sum() or np.nan)
            return loss, (values - loss * sizes) / sizes.sum()


def _values(frame: pd.DataFrame, score: str, prefix: str) -> Array:
    column = prefix + {"wape": "mean", "rmsse": "msse"}.get(score, score)
    if column not in frame:
        if not prefix:
            raise DataError(f"The backtest has lost its column {column!r}. Keep it, or choose another score.")
        return np.full(len(frame), np.nan)
    values = frame[column].to_numpy(float)
    return (
        np.abs(values - frame["actual"].to_numpy()) if score == "wape" else -values if score == "log_score" else values
    )


def paired_losses(frame: pd.DataFrame, score: str, level: ColumnNames | None) -> PairedLosses:
    """Line up the models' rows by origin, horizon and labels."""
    if score not in (known := [*LOSSES, *chosen_pinballs(frame)]):
        raise ModelError(f"score is {score!r}. Use one of {', '.join(map(repr, known))}.")
    if lost := [
        name for name in ("origin", "level", "horizon", "mean", "actual", "origin_period") if name not in frame
    ]:
        raise DataError(f"The backtest has lost its column {lost[0]!r}, which a comparison needs. Slice only its rows.")
    if not (levels := list(frame["level"].unique())):
        raise DataError("The backtest has no rows to compare.")
    usual = "series" if "series" in levels else levels[0]
    level = usual if level is None else ",".join(read_names(level, "level")) or "total"
    if level not in levels:
        raise ModelError(f"level is {level!r}. Use one of {', '.join(map(repr, levels))}, or add it to levels=.")
    frame = frame[frame["level"] == level].reset_index(drop=True)
    named = "model" in frame and (names_models(frame) or "model" not in key_columns(frame))
    model, names = pd.factorize(frame["model"] if named else pd.Series("model", frame.index))
    labels = [frame[name] for name in key_columns(frame)[1:]] or [frame["level"]]
    series = frame.groupby(labels, dropna=False, observed=True).ngroup().to_numpy()
    cell = [frame["origin_period"], frame["horizon"], series]
    # With no series named, a period may have several rows.
    row = frame.groupby([*cell, frame.groupby([model, *cell]).cumcount()]).ngroup().to_numpy()
    values, at = np.full((len(names), row.max() + 1), np.nan), np.zeros(row.max() + 1, int)
    values[model, row], at[row[model == 0]] = _values(frame, score, ""), np.flatnonzero(model == 0)
    if not (shared := ~np.isnan(values).any(axis=0)).any():
        hint = 'A scaled score needs a past that varies: try score="crps".'
        raise DataError(f"No row has a value of {score!r} for every model. {hint}")
    rows = frame.iloc[at[shared]]
    return PairedLosses(
        score, level, list(names), rows, values[:, shared], _values(rows, score, "naive_"), series[at[shared]]
    )


def standard_errors(influences: Array, origins: Index, horizon: int) -> tuple[Array, int]:
    """Of the statistics with these influences (statistics, rows), and their degrees of freedom."""
    cuts, origin, counts = np.unique(origins, return_inverse=True, return_counts=True)
    n, w = cuts.size, counts / counts.sum()
    if n == 1:
        return np.full(len(influences), np.nan), 0
    u = np.array([np.bincount(origin, each) for each in influences])
    Rw = (R := np.maximum(1 - np.abs(cuts[:, None] - cuts) / horizon, 0.0)) @ w
    # Fast cosines would miss a difference that lingers, as it does when one model is slow to follow a change.
    df = int(np.clip(round(min(1 / (w @ Rw) - 1, max(7, n ** (2 / 3)))), 1, n - 1))
    cosines = np.cos(np.pi * np.arange(1, df + 1)[:, None] * (np.arange(n) + 0.5) / n)
    # u = diag(w) (I - 1 w') m, for the origins' own means m.
    A = cosines * w - np.outer(cosines @ w, w)
    expected = ((A @ R) * A).sum(axis=1)
    return np.sqrt(w @ Rw * ((u @ cosines.T) ** 2 / expected).mean(axis=1)), df


def ranking(paired: PairedLosses, interval: float | None) -> tuple[pd.DataFrame, int]:
    """See `Backtest.compare`. Also the degrees of freedom."""
    losses, influences = map(np.array, zip(*map(paired.loss, paired.values), strict=True))
    order, rows = np.argsort(losses, kind="stable"), paired.rows
    with np.errstate(invalid="ignore"):
        difference, influences = losses[order] - losses[order[0]], influences[order] - influences[order[0]]
        se, df = standard_errors(influences, rows["origin_period"].to_numpy(), int(rows["horizon"].max()))
    difference[0] = se[0] = 0.0
    names = [paired.names[i] for i in order]
    table = pd.DataFrame({"model": names, "loss": losses[order], "difference": difference, "se": se})
    if interval is not None:
        margin = special.stdtrit(max(df, 1), tails(interval)[1]) * se
        table = table.assign(lower=difference - margin, upper=difference + margin)
    return table, df


def warn_of_few_origins(paired: PairedLosses, df: int, interval: float | None) -> None:
    """Say if the standard error is missing, or too rough to be doubled. An interval allows for that by itself."""
    count, horizon = paired.rows["origin_period"].nunique(), paired.rows["horizon"].max()
    advice = f"Backtest with at least origins={ENOUGH_DF + 1} and step={horizon}."
    if len(paired.names) > 1 and not df:
        warn(f"se is NaN: there is one origin, so chance cannot be told from skill. {advice}")
    elif len(paired.names) > 1 and df < ENOUGH_DF and interval is None:
        warn(
            f"se is rough: the {count} origins are worth at most about {df + 1} independent ones, so a difference "
            f"needs {special.stdtrit(df, 0.975):.1f} standard errors, not 2, to be clear. {advice}"
        )
