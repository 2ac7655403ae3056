"""A covariate's whole coefficient for each of some groups: the shared part, the group's and the series', together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.arguments import ColumnNames, is_number, read_names
from dhm.columns import Column, Derived
from dhm.data.frames import Field, suggestion
from dhm.data.labels import Groups, Labels
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.tables import beside, each_response
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.inference.posterior import Posterior
from dhm.predict.future import latest_rows
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.signals import SignalPredictor
from dhm.predict.states import mixed
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas


class EffectTable(NamedTuple):
    """What `effects` asks for: each contrast, for each label."""

    contrasts: dict[str, list[str]]  # each effect, and the features whose coefficients add up to it
    series: Records  # the newest row of each
    target: Index  # each one's label
    keys: pd.DataFrame
    per: float = 1.0  # the rise whose effect is wanted

    @classmethod
    def of(cls, history: History, column: Column, by: ColumnNames | None, per: float = 1.0) -> "EffectTable":
        """Check the arguments."""
        if not is_number(per) or not per:
            raise ModelError(f"per is {per!r}. Give the change in the covariate whose effect you want, such as 0.1.")
        schema, series, names = history.schema, latest_rows(history), read_names(by, "by")
        for name in (name for name in names if name not in schema.spec.keys):
            raise ModelError(
                f"by has {name!r}, which labels no group of the model. {suggestion(name, list(schema.spec.keys))}"
            )
        keys = schema.keys(series)[list(names)]
        target, groups = Groups(len(names)).encode([Labels().read(Field(keys, name))[0] for name in names], series.size)
        first = np.zeros(len(groups), int)
        first[target] = np.arange(series.size)
        return cls(_contrasts(schema, column), series, target, keys.iloc[first], per)

    def frame(self, results: dict[str, Array], responses: tuple[str, ...]) -> pd.DataFrame:
        """Results run contrast by contrast, then label by label. With several contrasts, `effect` names each."""
        which, label = np.indices((len(self.contrasts), len(self.keys))).reshape(2, -1)
        keys = self.keys.iloc[label].reset_index(drop=True)
        named = {"effect": pd.Index(list(self.contrasts)).take(which.repeat(len(responses)))}
        return beside(each_response(keys, responses), (named if len(self.contrasts) > 1 else {}) | results)


def _contrasts(schema: Schema, column: Column) -> dict[str, list[str]]:
    """A column may be named by itself, by what it is derived from, by one of its effects, or as "holidays"."""
    spec, each = schema.spec, dict[Column, dict[str, list[str]]]()
    for own in dict.fromkeys([*schema.spec.effects, *spec.lags]):
        plain = {name: [name] for name in schema.expand(own)}
        each[own] = own.contrasts(schema.settled[own]) if isinstance(own, Derived) else plain
    every = {name: features for contrasts in each.values() for name, features in contrasts.items()}
    if isinstance(column, str | Derived) and column in each:
        return each[column]
    if isinstance(column, str) and column in every:
        return {column: every[column]}
    kin = [own for own in each if isinstance(own, Derived) and column in (*own.sources, repr(own).partition("(")[0])]
    if not kin:
        advice = suggestion(column, [own if isinstance(own, str) else own.label for own in each]) if each else ""
        raise ModelError(f"The model has no effect of {column!r}. {advice}".strip())
    return {name: features for own in kin for name, features in each[own].items()}


@serial_blas()
def coefficients(posterior: Posterior, table: EffectTable) -> Mixture:
    """In the last period, on the model's scale. Terms whose groups vary within a label are about zero, and left out.

    If that leaves none, or if a term has `times`, the coefficient is the mean over the label's series.
    """
    history, (contrasts, series, target, keys, per) = posterior.history, table
    schema, design, q = history.schema, history.design, len(history.schema.spec.responses)
    drifts = history.dropped is None and any(
        not term.constant and (term.inputs or isinstance(term.times, str)) and not term.forgets
        for term in schema.spec.terms
    )
    series = series._replace(
        period=np.full(series.size, history.last + (not drifts), np.int32), values=np.nan_to_num(series.values)
    )
    rows, features, counts = design.rows(schema, series, history.first), schema.features(series), np.bincount(target)
    blocks = np.repeat(np.arange(len(design.terms)), np.diff(design.layout.channels))
    whole = np.array([np.unique(np.column_stack([target, unit]), axis=0).shape[0] == len(keys) for unit in rows.unit.T])
    x = np.zeros((len(contrasts), *rows.x.shape))
    for own, names in zip(x, contrasts.values(), strict=True):
        for c, factors in enumerate(design.channels):
            for name in set(names) & set(factors) if blocks[c] not in design.layout.transient else ():
                own[:, c] = np.prod(
                    [per / counts[target], *(features[other] for other in factors if other != name)], axis=0
                )
    if x[:, :, whole[blocks]].any():
        x, rows = x * whole[blocks], rows._replace(unit=rows.unit * whole.astype(np.int32))
    _, first, merged = np.unique(np.column_stack([target, rows.unit]), axis=0, return_index=True, return_inverse=True)
    summed = np.zeros((len(x), first.size, x.shape[2]))
    np.add.at(summed.swapaxes(0, 1), merged.ravel(), x.swapaxes(0, 1))
    rows = rows.take(np.tile(first, len(x)))._replace(x=summed.reshape(-1, x.shape[2]))
    fed = len(schema.spec.fed)
    chosen = np.eye(fed)[min((np.array(design.predictors) % fed)[x.any(axis=(0, 1))], default=0)]
    label = (np.arange(len(x))[:, None] * len(keys) + target[first]).ravel()
    mix, targets = np.tile(np.kron(np.eye(q), chosen), (label.size, 1)), (label[:, None] * q + np.arange(q)).ravel()
    asked = SignalPredictor(posterior, schema, rows, np.arange(label.size).repeat(q), mix, targets, "smoothed")
    return mixed(posterior, asked.count, "smoothed", asked.moments)[0]
