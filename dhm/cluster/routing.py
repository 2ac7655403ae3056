"""Sending each row to its series' partition.

A hash of the labels decides it. So a series that arrives split is put together, and later rows find the earlier ones,
with no list of who is where.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.dataframe.utils import make_meta
from dask.delayed import Delayed

from dhm.cluster.graph import Partitions, task
from dhm.data.frames import Field, has_column, require_frame
from dhm.data.hashing import hashed
from dhm.runtime.executors import Workers

# A routed frame has each row's hash in the first of these columns.
HASH, _HOME, _INDEX = "__dhm_hash__", "__dhm_home__", "__dhm_index__"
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


def lazy_frame(frames: Partitions, blank: pd.DataFrame) -> dd.DataFrame:
    """From a pandas frame for each partition, and one with the same columns and no rows."""
    with dask.config.set(AS_GIVEN):
        return dd.from_delayed(frames.values, meta=blank, verify_meta=False)


def routed(
    frame: dd.DataFrame,
    series: tuple[str, ...],
    columns: Iterable[str],
    count: int,
    executor: Workers,
    bar: int | None = None,
) -> Partitions:
    """Some of a frame's columns in `count` pandas frames, each with all the rows of its series.

    A row's place is its hash modulo the count, or the first if its hash is under any `bar`. Saved fits depend on that,
    so it is not left to Dask's own hash.
    """
    blank = make_meta(frame)
    names = [Field(blank, name).name for name in dict.fromkeys([*series, *columns])]
    frame = frame[[name for name in names if name in blank.columns]]
    with dask.config.set(AS_GIVEN):
        options = series, count, bar or 0
        frame = frame.map_partitions(_addressed, *options, meta=_addressed(make_meta(frame), *options))
        # A shuffle made of plain tasks can be redone in part, when a worker is lost long after it.
        frame = frame.set_index(_HOME, divisions=list(range(count + 1)), shuffle_method="tasks")
        return Partitions(list(frame.to_delayed()), executor).each(task(_delivered, blank.index.name))


def _addressed(frame: pd.DataFrame, series: tuple[str, ...], count: int, bar: int) -> pd.DataFrame:
    # Labels that only look alike go together, so that one worker sees both and warns.
    hashes = hashed(Field(frame, name).values for name in series)
    return frame.assign(**{HASH: hashes, _HOME: hashes % count * (hashes >= bar), _INDEX: frame.index.array})


def _delivered(frame: pd.DataFrame, name: Hashable) -> pd.DataFrame:
    """With the index that its rows had, by which errors name them."""
    return frame.set_index(_INDEX).rename_axis(name)


def planned_rows(
    future: Any, series: tuple[str, ...] | None, parts: Partitions, bar: int | None = None
) -> Partitions | Delayed:
    """A forecast's `future`: each partition's own rows if it has the series columns, or else the whole for all."""
    if future is not None:
        blank = make_meta(frame := as_dask(future, "future"))
        if series and all(has_column(blank, name) for name in series):
            return routed(frame, series, blank.columns, len(parts), parts.executor, bar).each(task(_without_hash))
        future = parts.fetch(frame) if isinstance(future, dd.DataFrame) else future
    return parts.given([future]).values[0]


def _without_hash(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=HASH)
