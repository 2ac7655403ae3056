"""Rows whose lags are not yet known: the earlier rows that they need, and the simulation that links them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from dhm.data.lags import find, lagged_response, with_lags
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.history import History
from dhm.errors import DataError, DataWarning, ModelError, warn
from dhm.predict.future import carried_values
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.equations import Rows, System
from dhm.support import SLIM


class Stranded(DataError):
    """Some rows cannot be simulated, nor can the later ones that depend on them."""

    def __init__(self, message: str, rows: Records | None = None) -> None:
        super().__init__(message)
        self.rows = rows


class StrandedSlim(Stranded, ModelError):
    """They could be, from the whole history."""


def fill_covariates(history: History, schema: Schema, rows: Records, cause: str) -> None:
    """Give rows that nobody asked for the history's covariates, or those that never vary within their series."""
    old = history.records
    at = find(old.cells(), rows.cells())
    for c, name in enumerate(schema.spec.covariates):
        unneeded = name in (schema.spec.marks if schema.censored else schema.spec.blanks)
        rows.values[:, c] = np.where(at >= 0, old.values[at, c], schema.spec.blanks[name] if unneeded else np.nan)
        if (absent := np.isnan(rows.values[:, c])).any():
            rows.values[absent, c] = carried_values(history, c, rows.groups[absent, 0])
        if (absent := np.isnan(rows.values[:, c])).any():
            where = schema.describe(rows, int(absent.argmax()))
            message = f"{cause} needs {where} to be simulated, but {name!r} is not known there. Add that row."
            raise Stranded(message, rows.take(absent))


def with_ancestors(history: History, schema: Schema, records: Records) -> Records:
    """The records, then a row for each earlier period whose unknown response they depend on."""
    spec, old, plain = schema.spec, history.records, len(schema.spec.covariates)
    earliest = np.full(len(schema.groups[0]), np.inf)
    np.minimum.at(earliest, old.groups[old.present, 0], old.period[old.present])
    while True:
        row, j = np.nonzero(np.isnan(records.values[:, plain:]))
        wanted = records.take(row)
        wanted = wanted._replace(period=wanted.period - np.array([lag.periods for lag in spec.lags], np.int32)[j])
        hopeless = wanted.period <= earliest[wanted.groups[:, 0]]
        if (ungiven := ~np.isin([lag.column for lag in spec.lags], spec.responses)[j]).any():
            i = int(ungiven.argmax())
            raise Stranded(
                f"{spec.lags[j[i]]!r} is missing for {schema.describe(records, int(row[i]))}. Give "
                f"{spec.lags[j[i]].column!r} for {schema.calendar.name(wanted.period[i])}, or leave the row out.",
                records.take(row[ungiven]),
            )
        if hopeless.any():
            i = int(hopeless.argmax())
            raise Stranded(
                f"{spec.lags[j[i]]!r} is missing for {schema.describe(records, int(row[i]))}, and there is no "
                "earlier value to simulate it from. Give the series a value first, or leave its rows out.",
                records.take(row[hopeless]),
            )
        first = np.unique(wanted.cells(), return_index=True)[1]
        new = wanted.take(first[find(records.cells(), wanted.cells()[first]) < 0])
        if not new.size:
            return records
        if history.dropped is not None and (past := new.period <= history.last).any():
            what = f"Simulating the missing value of {schema.describe(new, int(past.argmax()))} for a lag"
            raise StrandedSlim(str(SLIM.error(what)), new.take(past))
        fill_covariates(history, schema, new, "A lag")
        records = with_lags(schema, Records.joined([records, new]), old)


def reachable(history: History, schema: Schema, records: Records) -> Index:
    """Whether each future row comes before the first in its series whose lags can be neither read nor simulated."""
    limit, given = (
        np.full(len(schema.groups[0]), np.inf),
        records if history.tail is None else Records.joined([history.tail, records]),
    )
    while True:
        kept = records.period < limit[records.groups[:, 0]]
        try:
            with_ancestors(history, schema, with_lags(schema, records.take(kept), given))
        except Stranded as error:
            assert error.rows is not None
            # A series that is only late with a value must not vanish from a slim fit's forecast.
            if isinstance(error, StrandedSlim) and not history.dormant[error.rows.groups[:, 0]].all():
                raise
            np.minimum.at(limit, error.rows.groups[:, 0], error.rows.period)
        else:
            return np.asarray(kept)


def forecastable(history: History, rows: pd.DataFrame, last: int) -> Index:
    """The rows up to a period. Any whose lags cannot be had go with a warning, unless every series has some."""
    schema, records = history.schema.read(rows, None, response=False)
    wanted = np.asarray(records.period <= last)
    lost = wanted & ~reachable(history, schema, records)
    stranded = np.unique(records.groups[lost, 0])
    if stranded.size in (0, np.unique(records.groups[:, 0]).size):
        return wanted
    where = schema.describe(records, int(lost.argmax()))
    problem = f"The forecast and its sums leave out {lost.sum():,} rows of {stranded.size:,} series, such as {where},"
    warn(DataWarning(f"{problem} whose lags reach back to values that are not there and cannot be simulated."))
    return np.asarray(wanted & ~lost)


class Feedback:
    """A predictor is a sum of coefficients, each times a product of lags. The coefficients are linear in the states."""

    def __init__(self, design: Design, schema: Schema, records: Records, first: int) -> None:
        self.spec, self.records, plain = schema.spec, records, len(schema.spec.covariates)
        names = [lag.names[0] for lag in self.spec.lags]
        lags = [tuple(names.index(name) for name in factors if name in names) for factors in design.channels]
        # Noise that is among the states has a coefficient of its own, since it reaches the values but no predictor.
        each = [own if signal else None for own, signal in zip(lags, design.signal, strict=True)]
        self.products = list(dict.fromkeys(each))
        ones = records.values.copy()
        ones[:, plain:] = 1.0
        rows = design.rows(schema, records._replace(values=ones), first)
        masks = np.array([[own == product for own in each] for product in self.products])
        rows = rows.take(np.arange(records.size).repeat(len(masks)))
        self.rows: Rows = rows._replace(x=rows.x * np.tile(masks, (records.size, 1)))
        self._known = records.values[:, plain:]
        self._sources = [find(records.cells(), records.cells() - lag.periods) for lag in self.spec.lags]

    def run(self, system: System, found: Array, draw: Callable[[Index, Array], Array]) -> tuple[Array, Array]:
        """Predictors and values, from coefficients (rows, predictors, draws). A lag with no source is 0."""
        n, width, count = self.records.size, *found.shape[1:]
        coefficients = found.reshape(n, -1, width, count)
        eta, y = np.zeros((n, width, count)), np.zeros((n, len(self.spec.responses), count))
        order = np.argsort(self.records.period, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.records.period[order])) + 1):
            lags = np.nan_to_num(self._known[rows]).T[:, :, None].repeat(count, axis=2)
            for j, (lag, source) in enumerate(zip(self.spec.lags, self._sources, strict=True)):
                if lag.column in self.spec.responses:
                    drawn = np.isnan(self._known[rows, j]) & (source[rows] >= 0)
                    earlier = y[source[rows[drawn]], self.spec.responses.index(lag.column)]
                    if lag.transform is not None:
                        # A simulated value may be negative, where the lag's own transform is undefined.
                        least = 0.0 if lag.through.allows(np.zeros(1))[0] else earlier[earlier > 0].min(initial=1.0)
                        earlier = np.maximum(earlier, least)
                    lags[j, drawn] = np.clip(lagged_response(self.spec, lag, earlier), -1e100, 1e100)
            for i, product in enumerate(self.products):
                if product is not None:
                    eta[rows] += coefficients[rows, i] * lags[list(product)].prod(axis=0)[:, None]
            noise = coefficients[rows, self.products.index(None)] if None in self.products else 0.0
            y[rows] = draw(rows, eta[rows] + noise)
        return eta, y
