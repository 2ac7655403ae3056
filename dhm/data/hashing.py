"""A number for each series that depends on its labels alone, so that machines agree on it without a list."""

import datetime
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dhm.data.labels import as_number, folded
from dhm.runtime.jit import Index

# Every hash is under this.
HASHES = 2**63


def hashed(columns: Iterable[pd.Index | pd.Series]) -> Index:
    """Of each row of some columns of labels. Saved fits depend on it, so it must never change.

    Labels that are equal have one hash, whatever dtype each batch gave them. So do those that only look alike.
    """
    found = np.zeros(1, np.uint64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        whole = isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iu"
        texts = folded(list(map(str if whole else _spelt, distinct.tolist())))
        found = found * np.uint64(1_000_003) + pd.util.hash_array(np.array(texts, object), categorize=False)[codes]
    return (found >> np.uint64(1)).astype(np.int64)


def _spelt(label: object) -> str:
    if isinstance(label, tuple):
        return ",".join(map(_spelt, label))
    if isinstance(label, datetime.date | np.datetime64):
        stamp = pd.Timestamp(label)
        return str(stamp.tz_convert(None) if stamp.tz else stamp)
    number = int(label) if isinstance(label, bool | np.bool_) else as_number(label)
    return str(label if number is None else number)
