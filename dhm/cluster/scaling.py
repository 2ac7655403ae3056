"""Default priors for a partitioned panel. They depend on the rows only through a few means and variances."""

import numpy as np

from dhm.cluster.graph import task
from dhm.cluster.history import DistributedHistory
from dhm.data.variation import Variation
from dhm.design.history import History
from dhm.design.prior_scales import DataScales, Measures, gaussian_scales, measures

Moments = tuple[Variation, Variation, Measures]  # of the response, of its changes, and of the design


def data_scales(history: DistributedHistory) -> DataScales:
    """As for a pandas frame, except that the change from period to period is always judged from every series."""
    y, changes, measured = history.parts.total(task(_moments), _pooled)
    return gaussian_scales(history.schema.spec, history.design, y, changes.rms, measured)


def _moments(part: History) -> Moments:
    window, seen = part.obs.whole, part.seen
    series = np.arange(window.starts.size - 1).repeat(np.diff(window.starts))
    measured = measures(part.schema, part.design, seen, {"mean": part.schema.spec.transform.forward(seen.y)})
    return Variation.of(window.y, series), Variation.of(np.diff(window.y)[np.diff(series) == 0]), measured


def _pooled(*parts: Moments) -> Moments:
    y, changes, measured = zip(*parts, strict=True)
    tables = (
        {key: Variation.joined(*(own[key] for own in each)) for key in each[0]} for each in zip(*measured, strict=True)
    )
    return Variation.joined(*y), Variation.joined(*changes), Measures(*tables)
