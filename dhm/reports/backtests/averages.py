"""Averages of a backtest's rows. They read the frame alone, so that any slice of it will do."""

import numpy as np
import pandas as pd

from dhm.data.frames import Field

# Each score in a summary, and the column that it averages.
_SCORES = {"crps": "crps", "log_score": "log_score", "rmsse": "msse", "mase": "mase", "coverage": "covered"}
_SCORES |= {name: name for name in ("scaled_crps", "scaled_pinball", "pinball")}


def key_columns(frame: pd.DataFrame) -> list[str]:
    """The time, and then the labels. They lie between `horizon` and the results."""
    names = list(frame.columns)
    start = max((names.index(name) + 1 for name in ("origin", "level", "horizon") if name in names), default=0)
    return names[start : names.index("mean")] if "mean" in names else []


def names_models(frame: pd.DataFrame) -> bool:
    """Whether `model` tells forecasters apart. In a backtest of one, it may be a label, such as a car's."""
    if "model" not in frame or "model" in key_columns(frame):
        return False
    return bool(frame.columns[0] == "model" or frame["model"].nunique() > 1)


def chosen_pinballs(frame: pd.DataFrame) -> list[str]:
    """The columns of the quantiles that the user chose."""
    return [name for name in frame.columns if str(name).startswith("pinball_") and name not in key_columns(frame)]


def averages(frame: pd.DataFrame, by: tuple[str, ...]) -> pd.DataFrame:
    """See `Backtest.summary`."""
    by = ("model", *by) if names_models(frame) and "model" not in by else by
    scores = _SCORES | {name: name for name in chosen_pinballs(frame)}
    names = {prefix + name: prefix + column for name, column in scores.items() for prefix in ("", "naive_")}
    names = {name: column for name, column in names.items() if column in frame}
    groups = [Field(frame, name).values for name in by] or [np.zeros(len(frame), int)]
    options = {"sort": False, "observed": True, "dropna": False}
    table = frame[list(names.values())].groupby(groups, **options).mean().set_axis(list(names), axis=1)
    if roots := [name for name in ("rmsse", "naive_rmsse") if name in names]:
        series = [frame[name] for name in key_columns(frame)[1:] if name not in by]
        each = np.sqrt(frame[[names[name] for name in roots]].groupby([*groups, *series], **options).mean())
        table[roots] = each.groupby(level=list(range(len(groups))), **options).mean().to_numpy()
    for score in ("wape", "bias"):
        for prefix in (prefix for prefix in ("", "naive_") if {"actual", f"{prefix}mean"} <= {*frame.columns}):
            excess = frame[f"{prefix}mean"] - frame["actual"]
            parts = {"top": excess.abs() if score == "wape" else excess, "size": frame["actual"].abs() + 0 * excess}
            top, size = pd.DataFrame(parts).groupby(groups, **options).sum().to_numpy().T
            table[prefix + score] = top / np.where(size > 0, size, np.nan)
    return table
