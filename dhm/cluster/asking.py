"""The workers' side of a forecast."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dhm.cluster.engine import Outline, SummedStep
from dhm.cluster.sums import answered
from dhm.data.frames import Field
from dhm.data.labels import Groups, Labels
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.inference.mode import NO_NOISE
from dhm.predict.future import future_rows
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.statespace.system.equations import PredictionRows, System
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from dhm.support import DISTRIBUTED

STEP = "__dhm_step__"


@dataclass(frozen=True, eq=False)
class Asked:
    """A partition's observations, with a question for each row of its forecast."""

    obs: ObservationSet
    rows: pd.DataFrame

    def __sizeof__(self) -> int:
        return 3 * sum(array.nbytes for array in self.obs.rows) + int(self.rows.memory_usage().sum())


def ask(part: History, future: pd.DataFrame | None, h: int) -> Asked:
    """About each of its series in the next h periods."""
    if not len(part.schema.groups[0]):
        none = PredictionRows(part.obs.rows, np.zeros(0, np.int32), 0)
        return Asked(part.obs.asking(none, part.n_units, part.periods + h), pd.DataFrame())
    frame = future_rows(part, h, future)
    schema, records = part.schema.read(frame, None, response=False)
    if part.design.n_units(schema) != part.n_units:
        raise DISTRIBUTED.error(
            "a group in future= that the fit has not seen", "Take in a row of it first, with update."
        )
    asked = PredictionRows(
        part.design.rows(schema, records, part.first), np.arange(len(frame), dtype=np.int32), len(frame)
    )
    return Asked(part.obs.asking(asked, part.n_units, part.periods + h), frame.assign(**{STEP: records.period}))


class Shared(NamedTuple):
    """One particle's posterior of everything shared, over the past and the periods forecast."""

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
    return [Shared(system, s.signals, s.loglik_terms.revise(scale)) for system, s in zip(systems, steps, strict=True)]


def _scaled(particles: list[Shared], mean: Array, variance: Array) -> Array:
    """(particles, 3, targets): locations, scales, and degrees of freedom that are infinite for a normal."""
    df, factor = np.array([(m.scale.df, m.scale.estimate) if m.scale else (np.inf, 1.0) for m in particles]).T[
        ..., None
    ]
    return np.stack([mean, np.sqrt(np.maximum(variance * factor, 0.0)), np.broadcast_to(df, mean.shape)], axis=1)


@serial_blas()
def row_laws(asked: Asked, particles: list[Shared]) -> Array:
    """Each particle's law for each row."""
    own, mean, shared = np.transpose([answered(asked.obs, m.system, m.signals, False) for m in particles], (2, 0, 1))
    return _scaled(particles, mean, own + shared + np.array([particle.system.V for particle in particles]))


class Targets(NamedTuple):
    """The sums that are wanted: one for each combination of some columns, of which the last is the period."""

    labels: dict[str, Labels]
    groups: Groups
    weights: str | float  # a column, or a number

    @classmethod
    def among(cls, keys: pd.DataFrame, names: list[str], weights: str | float) -> tuple["Targets", pd.DataFrame]:
        """From the distinct keys of the sums, which come back in order of these columns."""
        codes, labels = zip(*(Labels().read(Field(keys, name)) for name in names), strict=True)
        order, groups = Groups(len(codes)).encode(list(codes), len(keys))
        targets = cls(dict(zip(names, labels, strict=True)), groups, weights)
        return targets, keys.iloc[np.argsort(order)].reset_index(drop=True)

    def of(self, rows: pd.DataFrame) -> Index:
        """Each row's."""
        codes = [labels.encode(rows[name])[0] for name, labels in self.labels.items()]
        return self.groups.encode(codes, len(rows))[0]


@serial_blas()
def shares(asked: Asked, particles: list[Shared], targets: Targets) -> Array:
    """(particles, targets, columns): a partition's share of each sum, as `answered` gives it. Shares add up."""
    obs, count, width = asked.obs, len(targets.groups), max(particle.signals.shape[1] for particle in particles)
    found = np.zeros((len(particles), count, 1 + width))
    if not len(asked.rows):
        return found
    assert obs.asked is not None
    weights, target, rows = _weights(asked.rows, targets.weights), targets.of(asked.rows), obs.asked.rows
    obs = obs.asking(PredictionRows(rows._replace(x=rows.x * weights[:, None]), target, count), obs.n_units, obs.end)
    for own, (system, signals, _) in zip(found, particles, strict=True):
        own[:, : 1 + signals.shape[1]] = answered(obs, system, signals, True)
        own[:, 0] += system.V[0] * np.bincount(target, weights**2, count)
    return found


def _weights(rows: pd.DataFrame, weights: str | float) -> Array:
    values = Field(rows, weights).numbers() if isinstance(weights, str) else np.full(len(rows), float(weights))
    if np.isnan(values).any():
        raise DataError(
            f"weights has no number for {rows.drop(columns=STEP).iloc[np.isnan(values).argmax()].to_dict()}."
        )
    return values


def sum_laws(total: Array, particles: list[Shared]) -> Array:
    """Each particle's law for each sum, from the `shares` of all partitions."""
    return _scaled(particles, total[:, :, 1], total[:, :, 0] + (total[:, :, 2:] ** 2).sum(axis=2))
