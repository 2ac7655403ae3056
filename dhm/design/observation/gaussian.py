"""Normal values: y = eta + N(0, V), where V may differ between groups. They are the engines' rows as they stand."""

from dataclasses import dataclass

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.observation.base import Scatter
from dhm.design.pooling import group_variances
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet


@dataclass(frozen=True)
class GaussianValues:
    """See `ObservationModel`. Several responses that are all seen together are more columns of y."""

    design: Design

    @staticmethod
    def observations(schema: Schema, design: Design, seen: Records, first: int, begin: int, end: int) -> ObservationSet:
        return ObservationSet(design.layout, design.rows(schema, seen, first), design.n_units(schema), begin, end)

    def variances(self, values: Settled) -> Array:
        # Noise that is correlated between groups is among the states.
        return group_variances(values) if self.design.signal.all() else np.zeros(1)

    def of_rows(self, values: Settled, records: Records) -> Array:
        """V, for each record."""
        classes = 0 if self.design.noise is None else records.groups[:, self.design.noise]
        return np.broadcast_to(self.variances(values)[classes], records.size)

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        return engine

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        sd = np.sqrt(self.of_rows(values, records))

        def draw(at: Index | slice, eta: Array, roots: Array | None, rng: np.random.Generator) -> Array:
            noise = rng.standard_normal(eta.shape) * sd[at, None, None]
            if roots is not None:
                noise = noise * roots[:, 0, 0] if eta.shape[1] == 1 else np.einsum("nij,rjn->rin", roots, noise)
            return np.add(noise, eta, out=noise)

        return Scatter(lambda _, eta: eta, draw)
