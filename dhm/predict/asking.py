"""Rows to be predicted, read and checked alike for every kind of fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.data.frames import Field, require_frame
from dhm.data.lags import require_one_plan, with_lags
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.errors import DataError, DataWarning, warn
from dhm.runtime.jit import Index


class Question(NamedTuple):
    """Some rows, as a fit reads them."""

    frame: pd.DataFrame
    schema: Schema  # the fit's, with any groups that only these rows have
    records: Records
    history: History | None  # the fit's with any leads or earlier instants that these rows bring it

    @classmethod
    def of(cls, history: History, rows: pd.DataFrame, wanted: Index | None = None, censor: bool = True) -> "Question":
        """In a model with lags, rows that are not `wanted` are there only to give theirs to the others."""
        given, history = history, history.aligned(require_frame(rows, "rows"))
        schema = history.schema if censor else replace(history.schema, censored=False)
        schema, records = schema.read(rows, (history.first, history.last), False)
        if (early := records.period < history.first).any():
            first = schema.calendar.name(history.first)
            raise Field(rows, schema.spec.time).fault(early, f"before the model starts, at {first}. Drop the row.")
        if not (later := records.period > history.last).all():
            history.require_whole("predict, for a period already seen,")
        history.require_room(int(records.period.max(initial=history.last)))
        if history.retired and (gone := history.is_retired(schema)[records.groups[:, 0]] & later).any():
            where = schema.describe(records, int(gone.argmax()))
            raise DataError(
                f"There is a row for {where}, whose series is retired. Leave it out, or update with a value."
            )
        if history.tail is None:
            return cls(rows.copy(), schema, records, None if history is given else history)
        require_one_plan(schema, records)
        records = with_lags(schema, records, history.tail if later.all() else history.records)
        if wanted is None:
            wanted = _led(schema, records) if schema.spec.leads and records.size else np.ones(records.size, bool)
        revised = history.leading_to(records.take(later)) if schema.spec.leads and later.any() else None
        return cls(rows[wanted].copy(), schema, records.take(wanted), revised)


def _led(schema: Schema, records: Records) -> Index:
    """All but the last rows, if nothing gives their leads."""
    spec, lead = schema.spec, min(schema.spec.leads, key=lambda own: own.periods)
    unled = np.isnan(records.values[:, len(spec.covariates) + spec.lags.index(lead)])
    unled &= records.period - lead.periods > records.period.max()
    if unled.all():
        raise DataError(f"{lead!r} is missing for {schema.describe(records, 0)}. Add the later rows that give it.")
    if unled.any():
        warn(
            DataWarning(
                f"The last {unled.sum():,} rows have no {lead!r}, so they only give it to the rows before them."
            )
        )
    return np.asarray(~unled)
