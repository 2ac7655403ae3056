"""Normal values: y = eta + N(0, V). They are the engines' rows as they stand.

    V = (its group's sd)^2 exp(2 effects' (x - their means)) + (its known sd)^2

Where that differs between the rows of a group, each row has a class of noise to itself.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.observation.base import Scatter
from dhm.design.observation.transformed_engine import TransformedEngine
from dhm.design.pooling import group_variances
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet


def loading_variances(schema: Schema, records: Records) -> Array:
    """What the doubt about its factors' loadings adds to each row."""
    found = (
        schema.settled[own].doubt(schema.codes(records, own.by), records.period)
        for own in schema.spec.factors.values()
        if schema.settled[own]
    )
    return sum(found, np.zeros(records.size))


class RowNoise(NamedTuple):
    """What the variances of some rows are made from."""

    classes: Index
    features: dict[str, Array]
    known: Array  # variances

    @classmethod
    def of(cls, schema: Schema, design: Design, records: Records) -> "RowNoise":
        """From their records."""
        classes = np.zeros(records.size, int) if design.noise is None else records.groups[:, design.noise]
        features = schema.features(records, schema.spec.follows) if design.follows else {}
        known = schema.known(records).get("known_sd", 0.0) ** 2 + loading_variances(schema, records)
        return cls(classes, {name: features[name] for name in design.follows}, known)

    def own(self, values: Settled) -> Array:
        """The part that is the family's own."""
        logs = sum(values[f"obs.effect[{n}]"] * (x - values[f"obs.mean[{n}]"]) for n, x in self.features.items())
        return np.asarray(group_variances(values)[self.classes] * np.exp(np.clip(2 * logs, -100.0, 100.0)))


@dataclass(frozen=True)
class GaussianValues:
    """See `ObservationModel`. Several responses that are all seen together are more columns of y."""

    design: Design

    @staticmethod
    def observations(schema: Schema, design: Design, seen: Records, first: int, begin: int, end: int) -> ObservationSet:
        rows = design.rows(schema, seen, first)
        rows = rows._replace(noise=np.arange(seen.size, dtype=np.int32)) if design.row_noise else rows
        obs = ObservationSet(design.layout, rows, design.n_units(schema), begin, end)
        obs.noise_rows = RowNoise.of(schema, design, seen) if design.row_noise else None
        return obs

    def variances(self, values: Settled, obs: ObservationSet | None = None) -> Array:
        # Noise that is correlated between groups is among the states.
        V = group_variances(values) if self.design.signal.all() else np.zeros(1)
        # The groups' own stay at the end, so that a question's class is always in range.
        rows = None if obs is None else obs.noise_rows
        return V if rows is None else np.concatenate([rows.own(values) + rows.known, V])

    def of_rows(self, values: Settled, schema: Schema, records: Records) -> Array:
        """V, for each record."""
        if self.design.row_noise:
            rows = RowNoise.of(schema, self.design, records)
            return rows.own(values) + rows.known
        classes = 0 if self.design.noise is None else records.groups[:, self.design.noise]
        return np.broadcast_to(self.variances(values)[classes], records.size)

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        if not self.design.row_noise:
            return engine
        return TransformedEngine(engine, lambda obs, _: obs, lambda obs: self.variances(values, obs))

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        sd = np.sqrt(self.of_rows(values, schema, records))

        def draw(at: Index | slice, eta: Array, roots: Any, rng: np.random.Generator) -> Array:
            noise = rng.standard_normal(eta.shape) * sd[at, None, None]
            if callable(roots):
                noise *= roots(records.period[at], RowNoise.of(schema, self.design, records).classes[at])[:, None]
            elif roots is not None:
                noise = noise * roots[:, 0, 0] if eta.shape[1] == 1 else np.einsum("nij,rjn->rin", roots, noise)
            return np.add(noise, eta, out=noise)

        return Scatter(lambda _, eta: eta, draw)
