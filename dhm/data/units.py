"""The sizes that the data make plausible, from which default priors are scaled."""

import math

import numpy as np

from dhm.data.design import Design
from dhm.data.schema import Records, Schema
from dhm.parameters import is_number
from dhm.statespace.jit import Array, Index
from dhm.statespace.table import sort_by
from dhm.terms.dynamics import Units

# Only this many rows are used to judge how rough the series are.
ROUGHNESS_ROWS = 20_000


def _rms(values: Array) -> float:
    return math.sqrt(values @ values / values.size) if values.size else 0.0


def _variation(values: Array) -> float:
    """The sd, or zero if the values differ only by rounding."""
    sd = _rms(values - values.mean()) if values.size else 0.0
    return sd if sd > 1e-14 * _rms(values) else 0.0


def _roughness(records: Records, y: Array) -> float:
    """The typical change between a series' consecutive values."""
    some = np.flatnonzero(records.groups[:, 0] % (1 + y.size // ROUGHNESS_ROWS) == 0)
    order = some[sort_by(records.groups[some, 0], records.period[some])]
    return _rms(np.diff(y[order])[np.diff(records.groups[order, 0]) == 0])


def plausible_units(schema: Schema, design: Design, records: Records) -> tuple[list[Units], float, float]:
    """Each term's units, then the response's sd and its roughness. They move with any change of the data's units."""
    model, seen = schema.model, ~np.isnan(records.y)
    # With no response at all, as in a simulation, it is taken to be about 0 with an sd of 1.
    usable: Index = seen if seen.any() else np.isnan(records.values).sum(axis=1) == 0
    records = records if usable.all() else records.take(usable)
    y, features = model._transform.forward(records.y if seen.any() else np.zeros(0)), schema.features(records)
    sd = _variation(y) or _rms(y) or 1.0
    roughness = max(_roughness(records, y) / sd, 1e-4) if y.size > 1 else 1.0
    # The first shared level takes the data's mean. Without one, the terms have to reach the data from zero.
    levels = (
        (i, j)
        for i, term in enumerate(model.terms)
        for j, part in enumerate(design.components[i])
        if part.level and not (term.by or design.factors(i, part))
    )
    anchor = next(levels, None)
    reach, ratio = sd if anchor else _rms(y) or 1.0, 1.0
    if model.scale is not None:
        # Every sd is then a ratio to the unknown scale, which is about the noise over its own stated size.
        stated = math.sqrt(model.family.variance) if is_number(model.family.variance) else model.family.sd
        ratio = (stated if is_number(stated) and stated > 0 else 1.0) / (sd * min(roughness, 1.0))
    units, offset = [], 0.0
    for i, term in enumerate(model.terms):
        size, varied = np.ones((2, len(design.components[i])))
        for j, part in enumerate(design.components[i]):
            if factors := design.factors(i, part):
                loading = np.prod([features[name] for name in factors], axis=0)
                size[j] = varied[j] = _rms(loading) or 1.0
                if anchor and not term.by and not term.stationary:
                    varied[j] = _variation(loading) or size[j]
                    offset += (size[j] / varied[j]) ** 2 - 1
        unit = ratio * np.array([part.unit / (abs(part.weight) or 1.0) for part in design.components[i]])
        units.append(Units(np.zeros(unit.size), reach * unit / varied, sd * unit / size, min(roughness, 1.0)))
    if anchor:
        # Covariates far from zero push the level far from the data's mean.
        units[anchor[0]].centre[anchor[1]] = y.mean() if y.size else 0.0
        units[anchor[0]].start[anchor[1]] *= math.sqrt(1 + offset)
    return units, sd * ratio, min(roughness, 1.0)
