"""Default priors for a partitioned panel. They depend on the rows only through a few means and variances."""

import math

import numpy as np

from dhm.cluster.graph import task
from dhm.cluster.history import DistributedHistory
from dhm.design.history import History
from dhm.design.prior_scales import DataScales, gaussian_scales
from dhm.runtime.jit import Array


def data_scales(history: DistributedHistory) -> DataScales:
    """As for a pandas frame, except that the change from period to period is always judged from every series."""
    design = history.design
    loadings = list(dict.fromkeys(filter(None, design.channels)))
    y, changes, *others = map(_stand_in, history.parts.total(task(_moments, loadings), _pooled))
    change = math.sqrt(changes @ changes / max(changes.size, 1))
    return gaussian_scales(history.schema.spec, design, y, change, dict(zip(loadings, others, strict=True)).__getitem__)


def _moments(part: History, loadings: list[tuple[str, ...]]) -> Array:
    """The count, mean and sum of squared deviations of the response, of its changes, and of each loading."""
    window, channels = part.obs.whole, part.design.channels
    series = np.arange(window.starts.size - 1).repeat(np.diff(window.starts))
    columns = [window.y, np.diff(window.y)[np.diff(series) == 0], *(window.x[:, channels.index(c)] for c in loadings)]
    return np.array([(x.size, x.mean(), x.size * x.var()) if x.size else (0.0, 0.0, 0.0) for x in columns])


def _pooled(*parts: Array) -> Array:
    count, mean, squares = np.transpose(parts, (2, 0, 1))
    centre = (count * mean).sum(axis=0) / np.maximum(count.sum(axis=0), 1)
    return np.column_stack([count.sum(axis=0), centre, (squares + count * (mean - centre) ** 2).sum(axis=0)])


def _stand_in(moments: Array) -> Array:
    """At most two numbers with the same mean and variance."""
    count, mean, squares = moments
    return (mean + math.sqrt(squares / max(count, 1)) * np.array([-1.0, 1.0]))[: int(count)]
