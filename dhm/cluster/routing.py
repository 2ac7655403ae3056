"""Sending each row to its series' partition.

A hash of the labels decides it. So a series that arrives split is put together, and later rows find the earlier ones,
with no list of who is where.
"""

from collections.abc import Iterable
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.dataframe.utils import make_meta

from dhm.cluster.graph import Partitions
from dhm.data.frames import Field, require_frame
from dhm.data.hashing import hashed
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
    # Labels that only look alike go together, so that one worker sees both and warns.
    return frame.assign(**{HOME: hashed(Field(frame, name).values for name in series)})
