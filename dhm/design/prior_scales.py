"""The sizes that the data make plausible, from which default priors are scaled.

A level may be anywhere in the range of the data. A season or an effect moves a series about its own level, so it is
scaled to the variation within series, which in a panel of large and small ones is far less.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dhm.arguments import is_number
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.variation import Variation, beyond_rounding
from dhm.design.blocks import Design
from dhm.families.base import Guess
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec
from dhm.statespace.system.observations import sort_by
from dhm.terms.dynamics import WIDE, PriorScales

# Only this many rows are used to judge how rough the series are.
ROUGHNESS_ROWS = 20_000
# With several responses, the noise is taken to be about this share of the change from period to period.
NOISE_SHARE = 0.5

# A season or an effect may plausibly be this share of the data's sd, however still the series have been.
LEAST_EFFECT = 0.1
# Default prior sds, in plausible effects: of a holiday or a first harmonic, and of a covariate over its own sd.
SEASON, EFFECT = 1.5, 4.0


class Measures(NamedTuple):
    """What default priors need of the design."""

    loadings: dict[tuple[str, ...], Variation]  # of each product of features
    estimates: dict[tuple[int, int], Variation]  # of the groups' own least squares, by term and component


def measures(schema: Schema, design: Design, records: Records, y: dict[str, Array]) -> Measures:
    """From some rows, and rough values of each predictor there."""
    features, series, spec = schema.features(records), records.groups[:, 0], schema.spec

    def loading(factors: tuple[str, ...]) -> Array:
        return np.asarray(np.prod([features[name] for name in factors], axis=0)) * np.ones(records.size)

    products = [design.factors(i, part) for i, parts in enumerate(design.components) for part in parts if not part.flag]
    products += [(name,) for name in design.times if name]
    wanted = dict.fromkeys(own for whole in products if whole for own in (whole, *((name,) for name in whole)))
    found = Measures({factors: Variation.of(loading(factors), series) for factors in wanted}, {})
    for i, term in enumerate(spec.all_terms):
        for name in y if term.spread == "full" and term.inputs else ():
            own = {j: part for j, part in enumerate(design.components[i]) if part.feeds == name}
            if own and y[name].size == records.size:
                X = np.column_stack([loading(design.factors(i, part)) for part in own.values()])
                free = [part.feature is not None for part in own.values()]
                each = _least_squares(X, y[name], records.groups[:, spec.grouping_of(term.by) or 0], free)
                found.estimates.update({(i, j): Variation.of(b) for j, b in zip(own, each.T, strict=True)})
    return found


def _least_squares(X: Array, y: Array, groups: Index, slopes: list[bool]) -> Array:
    """The coefficients of each group whose rows determine them. Beside an intercept, covariates are centred."""
    X = X if all(slopes) or not len(X) else X - X.mean(axis=0) * slopes
    sums = sparse.csr_array((np.ones(y.size), (groups, np.arange(y.size))), (groups.max(initial=0) + 1, y.size))
    X = X / (unit := np.sqrt((X * X).sum(axis=0) / max(y.size, 1)) + 1e-300)
    gram = np.stack([sums @ (X * column[:, None]) for column in X.T], axis=1)
    sound = np.linalg.eigvalsh(gram)[:, 0] > 0.3
    return np.asarray(np.linalg.solve(gram[sound], (sums @ (X * y[:, None]))[sound, :, None])[..., 0] / unit)


def _roughness(records: Records, y: Array) -> float:
    """The typical change between a series' consecutive values."""
    some = np.flatnonzero(records.groups[:, 0] % (1 + y.size // ROUGHNESS_ROWS) == 0)
    order = some[sort_by(records.groups[some, 0], records.period[some])]
    return Variation.of(np.diff(y[order])[np.diff(records.groups[order, 0]) == 0]).rms


class DataScales(NamedTuple):
    """What the data make plausible."""

    terms: list[PriorScales]
    noise: float  # the response's sd, as a ratio to any scale
    roughness: float
    scale: Array  # for each response, about the sd that a ratio of 1 stands for
    guesses: list[dict[str, Guess]]  # for each response, unless the family is Gaussian


class _Predictor(NamedTuple):
    """Rough values of one predictor."""

    y: Variation
    sd: float
    roughness: float
    ratio: float = 1.0  # from the data's units to those in which sds are stated
    vague: bool = True  # whether its default initial prior may be wide

    @property
    def effect(self) -> float:
        """How far a season or a covariate may plausibly move a series."""
        return max(self.y.within, LEAST_EFFECT * self.sd) if self.y.within else self.sd


def _changing(spec: ModelSpec, y: Variation, change: float) -> _Predictor:
    sd = y.sd or y.rms or 1.0
    roughness, ratio = min(max(change / sd, 1e-4), 1.0) if y.n > 1 else 1.0, 1.0
    if spec.scale is not None or len(spec.responses) > 1:
        # Every sd is then a ratio to the unknown scale, which is about the noise over its own stated size.
        stated = math.sqrt(spec.family.variance) if is_number(spec.family.variance) else spec.family.sd
        ratio = (stated if is_number(stated) and stated > 0 else 1.0) / (sd * roughness)
    return _Predictor(y, sd, roughness, ratio / NOISE_SHARE if len(spec.responses) > 1 else ratio)


def _guesses(schema: Schema, records: Records, response: int) -> dict[str, Guess]:
    family = schema.spec.family
    if (used := ~np.isnan(y := records.columns[:, response]) & records.answerable).any():
        known = {name: own[used, response] for name, own in schema.known_each(records).items()}
        return dict(family.guess(schema.spec.transform.forward(y[used]), known))
    return {name: Guess(np.zeros(1), np.ones(1), 0.125 if name in family.limits else 1.0) for name in family.links}


def data_scales(schema: Schema, design: Design, records: Records) -> DataScales:
    """They move with the data's units. With no response at all, it is taken to be about 0, give or take 1."""
    spec, found, guesses, rough = schema.spec, [], [], {}
    for j, y in enumerate(records.columns.T):
        own = records._replace(y=y).with_response()
        series = own.groups[:, 0]
        if spec.gaussian:
            rough = {"mean": (x := spec.transform.forward(own.y))}
            found.append({"mean": _changing(spec, Variation.of(x, series), _roughness(own, x) if x.size > 1 else 0.0)})
            continue
        guesses.append(guess := _guesses(schema, records, j))
        rough, tame = {name: guess[name].rows for name in spec.fed}, spec.family.limits
        found.append(
            {n: _Predictor(Variation.of(rough[n], series), guess[n].unit, 0.5, 1.0, n not in tame) for n in rough}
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
    measured = measures(schema, design, usable, rough if len(found) == 1 else {})
    terms = [_widest(*each) for each in zip(*(_term_units(spec, design, measured, own) for own in found), strict=True)]
    return DataScales(terms, first[0].sd * first[0].ratio, first[0].roughness, scale, guesses)


def _widest(first: PriorScales, *others: PriorScales) -> PriorScales:
    """Of several responses."""
    if not others:
        return first
    start, change = np.max([(own.start, own.change) for own in (first, *others)], axis=0)
    return first._replace(centre=np.column_stack([own.centre for own in (first, *others)]), start=start, change=change)


def gaussian_scales(spec: ModelSpec, design: Design, y: Variation, change: float, measured: Measures) -> DataScales:
    """For one Gaussian response."""
    own = _changing(spec, y, change)
    terms = _term_units(spec, design, measured, {"mean": own})
    return DataScales(terms, own.sd * own.ratio, own.roughness, np.array([1 / own.ratio]), [])


def _term_units(spec: ModelSpec, design: Design, measured: Measures, rough: dict[str, _Predictor]) -> list[PriorScales]:
    # The first shared level takes a predictor's mean. Without one, the terms have to reach the data from zero.
    anchors: dict[tuple[str, str | None], tuple[int, int]] = {}
    for i, term in enumerate(spec.all_terms):
        for j, part in enumerate(design.components[i]):
            if part.level and not (term.by or part.feature):
                anchors.setdefault((part.feeds, design.times[i]), (i, j))
    units, offsets, loadings = [], dict.fromkeys(anchors, 0.0), measured.loadings
    for i, term in enumerate(spec.all_terms):
        centre, start, change, origin, effect = np.zeros((5, len(design.components[i])))
        times = (loadings[name,].rms if (name := design.times[i]) else 0.0) or 1.0
        for j, part in enumerate(design.components[i]):
            own, factors, plain = rough[part.feeds], design.factors(i, part), (part.feeds, None)
            reach = own.sd if plain in anchors else max(own.y.rms, own.sd * (not spec.gaussian)) or 1.0
            size = times if part.scaled or part.flag or not factors else loadings[factors].rms or 1.0
            x = loadings[part.feature,] if part.feature and not (part.scaled or part.flag) else Variation()
            varied, wide = float(beyond_rounding(x.sd, x.mean)), 1.0 if term.by else WIDE
            anchor = next((key for key in ((part.feeds, design.times[i]), plain) if key in anchors), None)
            shared = anchor is not None and not term.by and not term.stationary
            if cyclic := part.harmonic or part.flag:
                # Later harmonics are smaller, and a cycle that has not been seen whole must not be wild.
                start[j] = SEASON * own.effect / times * (part.flag or part.harmonic**-0.5) / wide
            elif varied and (shared or design.carrier(spec, i, part)):
                start[j] = (
                    min(own.sd / varied, own.effect / (x.within or 1e-300))
                    / times
                    * (1.0 if term.by else EFFECT / WIDE)
                )
                origin[j] = x.mean * bool(term.by and not part.feature.endswith("]"))  # type: ignore[union-attr]
            elif shared and factors and not part.feature and plain in anchors:
                start[j] = reach / (loadings[factors].sd or size)
                offsets[plain] += (start[j] * loadings[factors].mean / reach) ** 2
            else:
                start[j] = reach / size / (wide if part.scaled else 1.0)
            if shared and anchor:
                # Covariates far from zero push the level far from the data's mean.
                offsets[anchor] += (start[j] * x.mean * times / reach * (1.0 if varied else WIDE)) ** 2
            if (estimates := measured.estimates.get((i, j), Variation())).n > 2:
                start[j] = np.clip(estimates.sd, 1e-3 * start[j], start[j])
            unit = own.ratio * part.unit / (abs(part.weight) or 1.0)
            start[j] *= unit * (1.0 if own.vague or term.by or cyclic else 2 / WIDE)
            # A season or a slope, like an effect, does not account for how far apart the series are.
            share = min(own.effect / own.sd, 1.0) if cyclic or part.unit < 1 else 1.0
            start[j] *= 1.0 if cyclic else share
            change[j], effect[j] = share * own.sd * unit / size, own.effect * unit / (times if part.feature else 1.0)
        units.append(PriorScales(centre, start, change, own.roughness, origin, effect))
    for (name, by_times), (i, j) in anchors.items():
        units[i].centre[j] = 0.0 if by_times else rough[name].y.mean
        units[i].start[j] *= math.sqrt(1 + offsets[name, by_times])
    return units
