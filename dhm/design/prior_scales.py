"""The sizes that the data make plausible, from which default priors are scaled."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dhm.arguments import is_number
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.families.base import Guess
from dhm.runtime.jit import Array
from dhm.spec import ModelSpec
from dhm.statespace.system.observations import sort_by
from dhm.terms.dynamics import WIDE, PriorScales

# Only this many rows are used to judge how rough the series are.
ROUGHNESS_ROWS = 20_000
# With several responses, the noise is taken to be about this share of the change from period to period.
NOISE_SHARE = 0.5

Loading = Callable[[tuple[str, ...]], Array]  # the product of some features, in each row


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


class DataScales(NamedTuple):
    """What the data make plausible."""

    terms: list[PriorScales]
    noise: float  # the response's sd, as a ratio to any scale
    roughness: float
    scale: Array  # for each response, about the sd that a ratio of 1 stands for
    guesses: list[dict[str, Guess]]  # for each response, unless the family is Gaussian


class _Predictor(NamedTuple):
    """Rough values of one predictor."""

    y: Array
    sd: float
    roughness: float
    ratio: float = 1.0  # from the data's units to those in which sds are stated
    vague: bool = True  # whether its default initial prior may be wide


def _gaussian(spec: ModelSpec, records: Records) -> _Predictor:
    y = spec.transform.forward(records.y)
    return _changing(spec, y, _roughness(records, y) if y.size > 1 else 0.0)


def _changing(spec: ModelSpec, y: Array, change: float) -> _Predictor:
    sd = _variation(y) or _rms(y) or 1.0
    roughness, ratio = min(max(change / sd, 1e-4), 1.0) if y.size > 1 else 1.0, 1.0
    if spec.scale is not None or len(spec.responses) > 1:
        # Every sd is then a ratio to the unknown scale, which is about the noise over its own stated size.
        stated = math.sqrt(spec.family.variance) if is_number(spec.family.variance) else spec.family.sd
        ratio = (stated if is_number(stated) and stated > 0 else 1.0) / (sd * roughness)
    return _Predictor(y, sd, roughness, ratio / NOISE_SHARE if len(spec.responses) > 1 else ratio)


def _guesses(schema: Schema, records: Records) -> dict[str, Guess]:
    family = schema.spec.family
    if records.size:
        return dict(family.guess(schema.spec.transform.forward(records.y), schema.known(records)))
    return {name: Guess(np.zeros(1), np.ones(1), 0.125 if name in family.limits else 1.0) for name in family.links}


def data_scales(schema: Schema, design: Design, records: Records) -> DataScales:
    """They move with the data's units. With no response at all, it is taken to be about 0, give or take 1."""
    spec, found, guesses = schema.spec, [], []
    for y in records.columns.T:
        own = records._replace(y=y).with_response()
        if spec.gaussian:
            found.append({"mean": _gaussian(spec, own)})
            continue
        guesses.append(guess := _guesses(schema, own))
        found.append(
            {n: _Predictor(guess[n].rows, guess[n].unit, 0.5, 1.0, n not in spec.family.limits) for n in spec.fed}
        )
    first = [next(iter(each.values())) for each in found]
    scale = np.array([1 / own.ratio if spec.gaussian else own.sd for own in first])
    if not spec.gaussian:
        scale /= scale.mean()
        found = [
            {n: own._replace(ratio=1 / s) for n, own in each.items()} for each, s in zip(found, scale, strict=True)
        ]
    usable = (
        records.with_response()
        if records.present.any()
        else records._replace(values=np.nan_to_num(records.values, nan=1.0))
    )
    features = schema.features(usable)

    def loading(factors: tuple[str, ...]) -> Array:
        return np.asarray(np.prod([features[name] for name in factors], axis=0))

    by_response = [_term_units(spec, design, loading, each) for each in found]
    terms = [
        each[0]
        if len(each) == 1
        else PriorScales(
            np.column_stack([u.centre for u in each]), *np.max([u[1:3] for u in each], axis=0), each[0].roughness
        )  # type: ignore[call-arg]
        for each in zip(*by_response, strict=True)
    ]
    return DataScales(terms, first[0].sd * first[0].ratio, first[0].roughness, scale, guesses)


def gaussian_scales(spec: ModelSpec, design: Design, y: Array, change: float, loading_of: Loading) -> DataScales:
    """For one Gaussian response. Of `y` and the loadings, only their means and variances matter."""
    own = _changing(spec, y, change)
    terms = _term_units(spec, design, loading_of, {"mean": own})
    return DataScales(terms, own.sd * own.ratio, own.roughness, np.array([1 / own.ratio]), [])


def _term_units(
    spec: ModelSpec, design: Design, loading_of: Loading, rough: dict[str, _Predictor]
) -> list[PriorScales]:
    # The first shared level takes a predictor's mean. Without one, the terms have to reach the data from zero.
    anchors: dict[str, tuple[int, int]] = {}
    for i, term in enumerate(spec.all_terms):
        for j, part in enumerate(design.components[i]):
            if part.level and not (term.by or design.factors(i, part)):
                anchors.setdefault(part.feeds, (i, j))
    reach = {
        name: own.sd if name in anchors else max(_rms(own.y), own.sd * (not spec.gaussian)) or 1.0
        for name, own in rough.items()
    }
    units, offsets = [], dict.fromkeys(rough, 0.0)
    for i, term in enumerate(spec.all_terms):
        centre, start, change = np.zeros((3, len(design.components[i])))
        for j, part in enumerate(design.components[i]):
            own, size, varied = rough[part.feeds], 1.0, 1.0
            if factors := tuple(name for name in design.factors(i, part) if not (part.scaled and name == part.feature)):
                loading = loading_of(factors)
                size = varied = _rms(loading) or 1.0
                if part.feeds in anchors and not term.by and not term.stationary:
                    varied = _variation(loading) or size
                    offsets[part.feeds] += (size / varied) ** 2 - 1
            unit = own.ratio * part.unit / (abs(part.weight) or 1.0)
            start[j] = reach[part.feeds] * unit / varied * (1.0 if own.vague or term.by else 2 / WIDE)
            start[j] /= WIDE if part.scaled and not term.by else 1.0
            change[j] = own.sd * unit / size
        units.append(PriorScales(centre, start, change, own.roughness))
    for name, (i, j) in anchors.items():
        # Covariates far from zero push the level far from the data's mean.
        units[i].centre[j] = rough[name].y.mean() if rough[name].y.size else 0.0
        units[i].start[j] *= math.sqrt(1 + offsets[name])
    return units
