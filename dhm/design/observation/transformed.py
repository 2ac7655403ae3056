"""Values whose transform follows another observation model: g(y) ~ p(. | eta). Rows are read through g already."""

from typing import NamedTuple

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.observation.base import ObservationModel, Scatter
from dhm.parameters import Settled
from dhm.runtime.jit import Array
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet
from dhm.transforms import Transform


class TransformedValues(NamedTuple):
    """See `ObservationModel`. It brings means and draws back to the data's scale."""

    inner: ObservationModel
    transform: Transform

    def variances(self, values: Settled, obs: ObservationSet | None = None) -> Array:
        return self.inner.variances(values, obs)

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        return self.inner.assimilating(engine, values)

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        (mean, draw), inverse = self.inner.scatter(values, schema, records, beside), self.transform.inverse
        return Scatter(lambda *given: inverse(mean(*given)), lambda *given: inverse(draw(*given)))
