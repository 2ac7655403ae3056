"""Stock-outs: periods whose value is only a lower bound on demand.

Each is replaced by a quantile of its own forecast, given that demand reached the bound, and the members learn from it.
A series' levels follow the golden-ratio sequence, which covers each tail evenly. So the spread of demand is kept, which
its conditional mean would shrink, and nothing is random.
"""

import numpy as np
from scipy import special

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.ensemble.learner import Learner
from dhm.ensemble.scores import LEVELS
from dhm.runtime.jit import Array, Index

GOLDEN, DECILE = (5**0.5 - 1) / 2, float(special.ndtri(LEVELS[-1]))
# A bound this many sds under the forecast says nothing, and its period counts as missing.
SILENT = -2.0


def stocked_out(schema: Schema, records: Records) -> Index:
    """Whether each row is marked as one."""
    return np.asarray(records.values[:, list(map(schema.spec.covariates.index, schema.spec.marks))].any(axis=1))


class Stockouts(Learner):
    """How many each series has had."""

    def __init__(self, series: int) -> None:
        self.counts = np.zeros(series, np.int64)

    def demand(self, out: Index, bounds: Array, forecasts: Array) -> Array:
        """For a mask (series, periods), from those cells' bounds and their forecasts' quantiles at `LEVELS`.

        Each side of a forecast is taken as half of a normal. With no forecast yet, the bound stands.
        """
        turn = (self.counts[:, None] + out.cumsum(axis=1))[out]
        self.counts += out.sum(axis=1)
        low, middle, high = forecasts.T
        below, above = np.maximum([middle - low, high - middle], 1e-9) / DECILE
        reached = (bounds - middle) / np.where(bounds < middle, below, above)
        z = -special.ndtri(special.ndtr(-np.minimum(reached, 8.0)) * (0.01 + 0.98 * (turn * GOLDEN % 1)))
        return np.where(reached < SILENT, np.nan, np.fmax(middle + z * np.where(z < 0, below, above), bounds))
