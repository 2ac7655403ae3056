"""Many independent fits of one model."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.arguments import ColumnNames, read_names
from dhm.data.frames import Field, require_frame, shown
from dhm.data.labels import Groups, Labels
from dhm.errors import DataError, ModelError, held_warnings, warn
from dhm.inference.settings import Settings
from dhm.results.fit import Fit
from dhm.runtime.executors import mapped
from dhm.runtime.progress import Progress

Fitter = Callable[[pd.DataFrame, Settings], Fit]


def fit_each(
    fitter: Fitter, data: pd.DataFrame, by: ColumnNames, read_settings: Callable[[], Settings]
) -> dict[Hashable, Fit]:
    """See `Model.fit_each`. The settings are read for each fit, as they would be in a loop over `Model.fit`."""
    names, frame = read_names(by, "by"), require_frame(data, "data")
    if not names:
        raise ModelError(f"by is {by!r}. Name the column or columns whose values each get their own fit.")
    if not len(frame):
        raise DataError("The frame has no rows. Give at least one.")
    codes, labels = zip(*(Labels().read(Field(frame, name)) for name in names), strict=True)
    group, groups = Groups(len(names)).encode(list(codes), len(frame))
    keys = list(zip(*(own.index.take(groups.members[:, j]).tolist() for j, own in enumerate(labels)), strict=True))
    rows = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    settings = [read_settings() for _ in keys]
    tasks = (
        (fitter, frame.iloc[at], replace(own, executor=None, progress=False), _named(names, key))
        for key, at, own in zip(keys, rows, settings, strict=True)
    )
    executor, fits = settings[0].executor, {}
    with Progress("Fits", len(keys), settings[0].progress) as progress:
        for key, fit in zip(keys, map(_fit, tasks) if executor is None else mapped(executor, _fit, tasks), strict=True):
            fits[key if len(names) > 1 else key[0]] = fit
            progress.advance()
    return fits


def _named(names: tuple[str, ...], key: tuple[Hashable, ...]) -> str:
    return ", ".join(f"{name} {shown(label)}" for name, label in zip(names, key, strict=True))


def _fit(task: tuple[Fitter, pd.DataFrame, Settings, str]) -> Fit:
    """One fit, whose errors and warnings say which it is."""
    fitter, rows, settings, name = task
    try:
        with held_warnings() as messages:
            fit = fitter(rows, settings)
    except (DataError, ModelError) as error:
        raise type(error)(f"For {name}: {error}") from None
    for message in messages:
        warn(type(message)(f"For {name}: {message}"))
    return fit
