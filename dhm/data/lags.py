"""Earlier values of a series, looked up for each row."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dhm.columns import Lag
from dhm.data.records import Records
from dhm.errors import DataError
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec

if TYPE_CHECKING:
    from dhm.data.schema import Schema


def find(cells: Index, wanted: Index) -> Index:
    """The first position of each wanted cell, or -1."""
    if not cells.size:
        return np.full(wanted.size, -1)
    order = np.argsort(cells, kind="stable")
    at = order[np.minimum(cells[order].searchsorted(wanted), cells.size - 1)]
    return np.where(cells[at] == wanted, at, -1)


def lagged_response(spec: ModelSpec, lag: Lag, y: Array) -> Array:
    """Values of the response, as a lag of it has them."""
    return (spec.transform if lag.transform is None else lag.through).forward(y)


def source(spec: ModelSpec, lag: Lag, records: Records) -> Array:
    """Each row's own value of what is lagged."""
    with np.errstate(all="ignore"):
        if lag.column in spec.responses:
            values = lagged_response(spec, lag, records.columns[:, spec.responses.index(lag.column)])
            raw = records.columns[:, spec.responses.index(lag.column)]
        else:
            values = lag.through.forward(raw := records.values[:, spec.covariates.index(lag.column)])
    if (bad := ~np.isfinite(values) & np.isfinite(raw)).any():
        raise DataError(f"column {lag.column!r} has {raw[bad][0]:g}, but {lag!r} needs it {lag.through.requirement}.")
    return np.where(np.isfinite(raw), values, np.nan)


def with_lags(schema: Schema, records: Records, earlier: Records | None = None) -> Records:
    """The records with their lags filled in, from `earlier` and then from each other. A missing one is NaN."""
    spec = schema.spec
    if not spec.lags:
        return records
    values, cells = records.values.copy(), records.cells()
    for j, lag in enumerate(spec.lags, len(spec.covariates)):
        if lag.column in schema.categories:
            raise DataError(f"{lag!r} is of a column of labels. Only numbers can be lagged.")
        parts = [(part.cells(), source(spec, lag, part)) for part in (earlier, records) if part is not None]
        known, found = (np.concatenate([part[i][~np.isnan(part[1])] for part in parts]) for i in (0, 1))
        values[:, j] = np.append(found, np.nan)[find(known, cells - lag.periods)]
    return records._replace(values=values)


def require_one_plan(schema: Schema, records: Records) -> None:
    """Refuse rows to be predicted if one would take its lag from two that differ."""
    cells = records.cells()
    twin = find(cells, cells)
    differs = (records.values != records.values[twin])[:, : len(schema.spec.covariates)]
    for lag in schema.spec.lags:
        own = differs if lag.column in schema.spec.responses else differs[:, [schema.spec.covariates.index(lag.column)]]
        if (clash := own.any(axis=1) & np.isin(cells + lag.periods, cells)).any():
            raise DataError(
                f"There are rows that differ for {schema.describe(records, int(clash.argmax()))}, so a later row's "
                f"{lag!r} has no one value. Predict each plan on its own."
            )
