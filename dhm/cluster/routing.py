"""Sending each row to its series' partition.

A hash of the labels decides it. So a series that arrives split is put together, and later rows find the earlier ones,
with no list of who is where.
"""

import datetime
from collections.abc import Iterable
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from dhm.cluster.graph import Partitions
from dhm.data.frames import Field, require_frame
from dhm.data.labels import as_number, folded
from dhm.runtime.executors import Workers

HOME = "__dhm_home__"
# Dask would turn every column of objects into text, dates and numeric labels included.
AS_GIVEN = {"dataframe.convert-string": False}


def as_dask(frame: Any, what: str) -> dd.DataFrame:
    """A Dask frame, from one of either kind."""
    if isinstance(frame, dd.DataFrame):
        return frame
    if (frame := require_frame(frame, what)).index.nlevels > 1:
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(levels).reset_index(drop=True)
    with dask.config.set(AS_GIVEN):
        return dd.from_pandas(frame, npartitions=1, sort=False)


def routed(
    frame: dd.DataFrame, series: tuple[str, ...], columns: Iterable[str], count: int, executor: Workers
) -> Partitions:
    """Some of a frame's columns in `count` pandas frames, each with all the rows of its series."""
    blank = make_meta(frame)
    names = [Field(blank, name).name for name in dict.fromkeys([*series, *columns])]
    frame = frame[[name for name in names if name in blank.columns]]
    with dask.config.set(AS_GIVEN):
        frame = frame.map_partitions(_with_home, series, meta=_with_home(make_meta(frame), series))
        # A shuffle made of plain tasks can be redone in part, when a worker is lost long after it.
        frame = frame.shuffle(HOME, npartitions=count, shuffle_method="tasks")
        return Partitions(list(frame.to_delayed()), executor)


def _with_home(frame: pd.DataFrame, series: tuple[str, ...]) -> pd.DataFrame:
    home = np.zeros(len(frame), np.uint64)
    for name in series:
        codes, distinct = pd.factorize(Field(frame, name).values, use_na_sentinel=False)
        # Labels that are equal must go together, whatever dtype each batch gave them. Those that only look alike do
        # too, so that one worker sees both and warns.
        texts = folded(list(map(_spelt, distinct.tolist())))
        home = home * np.uint64(1_000_003) + pd.util.hash_array(np.array(texts, object), categorize=False)[codes]
    return frame.assign(**{HOME: (home >> np.uint64(32)).astype(np.int64)})


def _spelt(label: object) -> str:
    if isinstance(label, tuple):
        return ",".join(map(_spelt, label))
    if isinstance(label, datetime.date | np.datetime64):
        stamp = pd.Timestamp(label)
        return str(stamp.tz_convert(None) if stamp.tz else stamp)
    number = int(label) if isinstance(label, bool | np.bool_) else as_number(label)
    return str(label if number is None else number)
