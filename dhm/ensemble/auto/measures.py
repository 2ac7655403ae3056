"""What a first fit measures over all its rows: whether the data are signed, and each covariate's scale and bend.

They come from two rounds of sums, so the rows may be in several parts, as long as no series is split.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dhm.columns import Occasions
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.errors import DataError
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec

# The data count as signed when this share of the series has a negative value.
SIGNED = 0.2
# A covariate counts for at most this many of its sds.
MOST_SDS = 6.0
# From a function of some rows to its result for each part.
Gather = Callable[[Callable[[Schema, Records], Array]], Sequence[Array]]


def covariates(schema: Schema, records: Records) -> list[Array]:
    """The features that are not of holidays, which the model's columns have first."""
    columns = [column for column in schema.spec.inputs if not isinstance(column, Occasions)]
    return [*schema.features(records, columns).values()]


def bend(x: Array) -> Array:
    """The regressor that lets a numeric covariate's effect curve."""
    return np.asarray((np.hypot(x, 1.0) - 1) / 2)


class PanelMeasures(NamedTuple):
    """See `Plan`."""

    signed: bool
    scales: tuple[float, ...]
    lines: Array

    @classmethod
    def of(cls, spec: ModelSpec, gather: Gather) -> PanelMeasures:
        """It refuses a panel with no value."""
        parts = np.array([own for own in gather(_spreads) if own.size])
        if not parts.size:
            raise DataError(f"column {spec.named} has no values, so there is nothing to learn from.")
        negative, series, rows = parts[:, :3].T
        scales = tuple(_scale(rows, *own) for own in parts[:, 3:].T.reshape(-1, 5, len(parts)))
        bends = [own for own in gather(partial(_bends, scales)) if own.size] if any(scales) else []
        lines = [_line(rows.sum(), own) for own in zip(*bends, strict=True)]
        return cls(bool(negative.sum() > SIGNED * series.sum()), scales, np.reshape(lines, (-1, 3)).T.copy())


def _centred(values: Array, series: Index) -> Array:
    return np.asarray(values - (np.bincount(series, values) / np.maximum(np.bincount(series), 1))[series])


def _spreads(schema: Schema, seen: Records) -> Array:
    """The counts of series with a negative value, of series and of rows. Then what `_scale` needs of each covariate."""
    if not seen.size:
        return np.zeros(0)
    series = seen.groups[:, 0]
    found: list[float] = [np.unique(series[seen.y < 0]).size, int(np.count_nonzero(np.bincount(series))), seen.size]
    for values in covariates(schema, seen):
        flag = bool(np.isin(values, (0, 1)).all())
        found += [flag, np.abs(values).max(), _centred(values, series).var(), values.mean(), values.var()]
    return np.array(found, float)


def _scale(rows: Array, flag: Array, largest: Array, within: Array, mean: Array, variance: Array) -> float:
    """A covariate's sd within series, or failing that between them, or 0 for a flag."""
    if flag.all():
        return 0.0
    share, size = rows / rows.sum(), float(largest.max())
    sds = np.sqrt([share @ within, share @ (variance + (mean - share @ mean) ** 2)])
    return next((float(sd) for sd in sds if sd > 1e-9 * size), size)


def _bends(scales: tuple[float, ...], schema: Schema, seen: Records) -> Array:
    """For each numeric covariate, the sums that `_line` needs, and its reach."""
    found = []
    for values, scale in zip(covariates(schema, seen), scales, strict=True) if seen.size else ():
        if scale:
            y = bend(x := np.clip(_centred(values, seen.groups[:, 0]) / scale, -MOST_SDS, MOST_SDS))
            found.append([x.sum(), y.sum(), x @ x, x @ y, np.abs(x).max()])
    return np.array(found)


def _line(rows: float, parts: Sequence[Array]) -> tuple[float, float, float]:
    """A bend is measured from this line, so that the covariate's own coefficient is its mean slope."""
    x, y, xx, xy, _ = np.sum(parts, axis=0)
    slope = (xy - x * y / rows) / max(xx - x * x / rows, 1e-9)
    return (y - slope * x) / rows, slope, max(own[-1] for own in parts)
