"""The responses that a fit has seen beside those that it is asked about."""

import numpy as np

from dhm.data.lags import find
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.runtime.jit import Array


def observed_beside(history: History, records: Records) -> Array | None:
    """For rows that the fit has with only some responses, those values on the model's scale. NaN elsewhere."""
    if (
        not (history.design.stacked and history.schema.spec.gaussian)
        or records.period.min(initial=history.last + 1) > history.last
    ):
        return None
    seen = history.seen
    partial = seen.cells()[np.isnan(seen.y).any(axis=1)]
    seen, near = seen.take(np.isin(seen.cells(), partial)), np.isin(records.cells(), partial)
    if not near.any():
        return None
    # Replicates are told apart by their covariates. A row that matches several is none of them.
    both = Records.joined([seen, records.take(near)])
    kind = np.unique(np.column_stack([both.period, both.groups, both.values]), axis=0, return_inverse=True)[1].ravel()
    kinds, first, counts = np.unique(kind[: seen.size], return_index=True, return_counts=True)
    at = np.full(records.size, -1)
    at[near] = np.append(np.where(counts == 1, first, -1), -1)[find(kinds, kind[seen.size :])]
    same = (at >= 0) & np.isnan(seen.y[at]).any(axis=1)
    return np.where(same[:, None], history.schema.spec.transform.forward(seen.y[at]), np.nan) if same.any() else None


def totals_of(history: History, schema: Schema, records: Records) -> Array:
    """What a multinomial's rows split: their known total, or that of the same row in the fit, or their series' latest.

    A series with no counts has the median of the others' latest.
    """
    if (given := schema.known(records).get("total")) is not None:
        return given
    if not (seen := history.records.take(history.records.present)).size:
        raise ModelError("This fit has kept no counts to take a Multinomial's total from. Give it total=.")
    seen = seen.take(np.argsort(seen.cells(), kind="stable"))
    totals, series = seen.y.sum(axis=1), seen.groups[:, 0]
    usual = np.round(np.median(totals[np.diff(series, append=-1) != 0]))
    at = seen.cells().searchsorted(records.cells(), "right") - 1
    found = np.where((at >= 0) & (series[at] == records.groups[:, 0]), totals[at], usual)
    return np.where(records.present, records.y.sum(axis=1), found)
