"""The workers' side of a forecast."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.cluster.engine import Outline, SummedStep
from dhm.cluster.part import Part
from dhm.cluster.sums import answered
from dhm.cluster.support import unsupported
from dhm.data.frames import Field
from dhm.data.labels import Groups, Labels
from dhm.errors import DataError, ModelError
from dhm.inference.mode import NO_NOISE
from dhm.predict.future import future_rows
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.statespace.system.equations import Questions, System
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import Table

STEP = "__dhm_step__"


@dataclass(frozen=True, eq=False)
class Asked:
    """A partition's observations, with a question for each row of its forecast."""

    table: Table
    rows: pd.DataFrame

    def __sizeof__(self) -> int:
        return 3 * sum(array.nbytes for array in self.table.rows) + int(self.rows.memory_usage().sum())


def ask(part: Part, future: pd.DataFrame | None, h: int) -> Asked:
    """About each of its series in the next h periods."""
    if not len(part.schema.groups[0]):
        none = Questions(part.table.rows, np.zeros(0, np.int32), 0)
        return Asked(part.table.asking(none, part.copies, part.periods + h), pd.DataFrame())
    frame = future_rows(part, h, future)
    schema, records = part.schema.read(frame, None, response=False)
    if part.design.copies(schema) != part.copies:
        raise unsupported("a group in future= that the fit has not seen", "Take in a row of it first, with update.")
    asked = Questions(part.design.rows(schema, records, part.first), np.arange(len(frame), dtype=np.int32), len(frame))
    return Asked(part.table.asking(asked, part.copies, part.periods + h), frame.assign(**{STEP: records.period}))


class Shared(NamedTuple):
    """One member's posterior of everything shared, over the past and the periods forecast."""

    system: System
    signals: Array
    scale: Scale | None


@serial_blas()
def solve(sums: Array, systems: list[System], outline: Outline, scale: Scale | None) -> list[Shared]:
    """From the sums of all partitions."""
    try:
        steps = [SummedStep(system, outline, flat, False) for system, flat in zip(systems, sums, strict=True)]
    except np.linalg.LinAlgError:
        raise ModelError(NO_NOISE) from None
    return [Shared(system, s.signals, s.evidence.revise(scale)) for system, s in zip(systems, steps, strict=True)]


def _scaled(members: list[Shared], mean: Array, variance: Array) -> Array:
    """(members, 3, targets): locations, scales, and degrees of freedom that are infinite for a normal."""
    df, factor = np.array([(m.scale.df, m.scale.estimate) if m.scale else (np.inf, 1.0) for m in members]).T[..., None]
    return np.stack([mean, np.sqrt(np.maximum(variance * factor, 0.0)), np.broadcast_to(df, mean.shape)], axis=1)


@serial_blas()
def row_laws(asked: Asked, members: list[Shared]) -> Array:
    """Each member's law for each row."""
    own, mean, shared = np.transpose([answered(asked.table, m.system, m.signals, False) for m in members], (2, 0, 1))
    return _scaled(members, mean, own + shared + np.array([member.system.V for member in members]))


class Targets(NamedTuple):
    """The sums that are wanted: one for each combination of some columns, of which the last is the period."""

    labels: dict[str, Labels]
    groups: Groups
    weights: Any  # a column, or a number

    def of(self, rows: pd.DataFrame) -> Index:
        """Each row's."""
        codes = [labels.encode(rows[name])[0] for name, labels in self.labels.items()]
        return self.groups.encode(codes, len(rows))[0]


@serial_blas()
def shares(asked: Asked, members: list[Shared], targets: Targets) -> Array:
    """(members, targets, columns): a partition's part of each sum, as `answered` gives it. Partitions' parts add up."""
    table, count, width = asked.table, len(targets.groups), max(member.signals.shape[1] for member in members)
    found = np.zeros((len(members), count, 1 + width))
    if not len(asked.rows):
        return found
    assert table.asked is not None
    weights, target, rows = _weights(asked.rows, targets.weights), targets.of(asked.rows), table.asked.rows
    table = table.asking(Questions(rows._replace(x=rows.x * weights[:, None]), target, count), table.copies, table.end)
    for own, (system, signals, _) in zip(found, members, strict=True):
        own[:, : 1 + signals.shape[1]] = answered(table, system, signals, True)
        own[:, 0] += system.V[0] * np.bincount(target, weights**2, count)
    return found


def _weights(rows: pd.DataFrame, weights: Any) -> Array:
    values = Field(rows, weights).numbers() if isinstance(weights, str) else np.full(len(rows), float(weights))
    if np.isnan(values).any():
        raise DataError(
            f"weights has no number for {rows.drop(columns=STEP).iloc[np.isnan(values).argmax()].to_dict()}."
        )
    return values


def sum_laws(total: Array, members: list[Shared]) -> Array:
    """Each member's law for each sum, from the `shares` of all partitions."""
    return _scaled(members, total[:, :, 1], total[:, :, 0] + (total[:, :, 2:] ** 2).sum(axis=2))
