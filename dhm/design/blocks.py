"""A model's terms arranged into the engines' blocks, and records turned into the engines' rows."""

import itertools
from typing import NamedTuple

import numpy as np

from dhm.columns import Column
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index
from dhm.space import SPDE
from dhm.spec import ModelSpec
from dhm.statespace.select import choose_engine
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.equations import Layout, Rows
from dhm.terms import Seasonal
from dhm.terms.base import Component, Term

# With more stations than this, a field on a mesh is quicker by its sparse precision.
MANY_STATIONS = 1500


class Place(NamedTuple):
    """Where a term's states are."""

    block: int
    at: slice


class Choice(NamedTuple):
    """What a design decides from the size of the data."""

    local: int | None  # the grouping of the local block
    sparse: bool


def _fed_components(term: Term, fed: tuple[str, ...], schema: Schema) -> list[Component]:
    """A copy of the term's components for each of the family's parameters that it feeds."""
    parts = term.components(schema.expand)
    if len(fed) == 1:
        return [part._replace(feeds=fed[0]) for part in parts]
    return [part._replace(feeds=name, name=name + f":{part.name}" * (len(parts) > 1)) for name in fed for part in parts]


def _is_meshed(schema: Schema, components: list[list[Component]], tied: list[int]) -> bool:
    """Whether the model is one SPDE state at many stations, beside shared terms."""
    spec = schema.spec
    if len(tied) != 1 or not isinstance((term := spec.all_terms[tied[0]]).by, SPDE) or len(components[tied[0]]) > 1:
        return False
    plain = spec.scale is None and len(spec.responses) == 1 and len(spec.all_terms) == len(spec.terms)
    plain &= sum(bool(t.by) for t in spec.terms) == 1 and all(t.discount is None for t in spec.terms)
    plain &= not (spec.row_noise or spec.irregular or spec.drift)
    varying = all(
        np.all(size != 0)
        for size in (
            term.sd,
            term.variance,
            term.spread,
            getattr(spec.family, "sd", 1),
            getattr(spec.family, "variance", 1),
        )
    )
    return plain and varying and len(schema.groups[spec.grouping_of(term.by) or 0]) > MANY_STATIONS


class Design:
    """Terms with the same `by` share a block, and their states with the same covariates share a channel.

    `broken` lists the terms that have a declared break, and so are not constant whatever their kind. If `stacked`, each
    of several responses has its own states, end to end within a term's; otherwise they are columns of one set.
    A saved fit brings the `choice` that was made when it had fewer groups and periods.
    """

    def __init__(
        self,
        schema: Schema,
        periods: int,
        broken: frozenset[int] = frozenset(),
        stacked: bool = False,
        choice: Choice | None = None,
    ) -> None:
        spec, terms = schema.spec, schema.spec.all_terms
        self.broken, self.stacked, self.fed = broken, stacked, spec.fed
        self.width = len(spec.responses) if stacked else 1
        self.components = [_fed_components(term, spec.feeds(term), schema) for term in terms]
        self.row_noise, self.follows = spec.row_noise, [name for own in spec.follows for name in schema.expand(own)]
        self.times = [self._times(schema, term.times, term.label) for term in terms]
        grouping = [spec.grouping_of(term.by) for term in terms]
        still = [term.constant and i not in broken for i, term in enumerate(terms)]
        tied = [i for i, term in enumerate(terms) if term.structure or term.coupled]
        free, dense = [i for i in range(len(terms)) if i not in tied], not all(still[i] for i in tied)
        self.noise, self.still = spec.grouping_of(spec.pooled), still

        def burden(candidate: int | None) -> int:
            """Roughly how much the shared side is spared if this grouping is the local one."""
            own = [i for i in free if grouping[i] == candidate]
            size = sum(len(self.components[i]) for i in own) + min(periods, 32) * (not all(still[i] for i in own))
            return 0 if candidate is None else len(schema.groups[candidate]) * size

        local = None if dense else max((grouping[i] for i in free), key=burden, default=None)
        local = local if choice is None else choice.local
        single = local is None and self.noise is None and not tied and not spec.factors
        own = [i for i in free if grouping[i] == local] if single or local is not None else []
        # A block's key: its grouping, whether it is constant, whether it is transient, and any term that has it alone.
        members: dict[tuple[int | None, bool, bool, int | None], list[int]] = {}
        meshed = _is_meshed(schema, self.components, tied) and (choice is None or choice.sparse)
        self.choice = Choice(local, meshed)
        if meshed:
            dense, own = True, tied
            members[grouping[tied[0]], False, False, tied[0]] = tied
        elif not dense:
            members[self.noise if local is None else local, False, False, -1] = own
        for i in sorted(range(len(terms)), key=lambda i: not still[i]):
            if i not in own:
                members.setdefault(
                    (grouping[i], still[i], dense and terms[i].forgets, i if i in tied else None), []
                ).append(i)
        self.groupings, self.terms = [key[0] for key in members], list(members.values())
        self.places: dict[int, Place] = {}
        self.channels: list[tuple[str, ...]] = []
        self.predictors: list[int] = []  # for each channel: its response, times the parameters fed, plus its parameter
        F = tuple(self._loadings(schema, block, own) for block, own in enumerate(self.terms))
        transient = tuple(b for b, own in enumerate(self.terms) if all(terms[i].forgets for i in own))
        discounted, engine = any(term.discount is not None for term in terms), choose_engine(single, dense, meshed)
        constant, exchangeable = sum(key[1] for key in members), not (tied or broken or discounted or spec.irregular)
        self.layout = Layout(F, constant, 0 in transient, discounted, engine, transient, spec.irregular, exchangeable)
        # Noise that is correlated between groups is the last term, but no part of the linear predictor.
        self.signal = np.ones(len(self.channels))
        if len(terms) > len(spec.terms):
            block = self.places[len(terms) - 1].block
            self.signal[slice(*self.layout.channels[block : block + 2])] = 0.0

    @property
    def engine(self) -> type[Engine]:
        """What filters it, and states its costs and abilities."""
        return self.layout.engine

    @staticmethod
    def _times(schema: Schema, column: Column | None, label: str) -> str | None:
        if column is None:
            return None
        names = schema.expand(column)
        if len(names) != 1 or column in schema.categories:
            advice = "Try by=." if column in schema.categories else "Give it to a Regression instead."
            raise ModelError(f"The times of {label} must be one numeric column, and {column!r} is not. {advice}")
        return names[0]

    def factors(self, term: int, component: Component) -> tuple[str, ...]:
        """The features whose product multiplies a component's loading."""
        return tuple(sorted(name for name in (component.feature, self.times[term]) if name is not None))

    def states_of(self, term: int, component: int) -> Index:
        """Where a component is in its block, for each response that has its own states."""
        return self.places[term].at.start + component + len(self.components[term]) * np.arange(self.width)

    def carrier(self, spec: ModelSpec, term: int, slope: Component) -> tuple[int, int] | None:
        """The term and component of the level that goes with a group's slope, where both have default spreads."""
        for i in sorted(self.terms[self.places[term].block], key=lambda i: i != term):
            pair = spec.all_terms[i], spec.all_terms[term]
            usual = all(
                own.by and own.spread in (None, "full") and not (own.stationary or own.structure) for own in pair
            )
            for j, part in enumerate(self.components[i] if usual and self.times[i] == self.times[term] else ()):
                if part.level and not part.feature and part.feeds == slope.feeds:
                    return i, j
        return None

    def _loadings(self, schema: Schema, block: int, terms: list[int]) -> Array:
        """A block's F. Records its terms' places and its channels on the way."""
        rows: dict[tuple[int, tuple[str, ...]], dict[int, float]] = {}
        end = 0
        for i in terms:
            self.places[i] = Place(block, slice(end, end := end + self.width * len(self.components[i])))
            # While the clock stands moved, a further channel turns a cycle on by as much.
            term = schema.spec.all_terms[i]
            shifts = schema.shifts(term.cycle) if isinstance(term, Seasonal) else ()
            for j, (k, part) in itertools.product(range(self.width), enumerate(self.components[i])):
                predictor, state = j * len(self.fed) + self.fed.index(part.feeds), int(self.states_of(i, k)[j])
                rows.setdefault((predictor, self.factors(i, part)), {})[state] = part.weight
                for shift in shifts:
                    angle = 2 * np.pi * part.harmonic * shift / term.cycle  # type: ignore[operator]
                    turned = np.cos(angle) - 1 if part.weight else np.sin(angle)
                    rows.setdefault((predictor, (*self.factors(i, part), f"clock{shift:+g}")), {})[state] = turned
        self.predictors += [key[0] for key in rows]
        self.channels += [key[1] for key in rows]
        F = np.zeros((len(rows), end))
        for row, weights in zip(F, rows.values(), strict=True):
            row[list(weights)] = list(weights.values())
        return F

    def n_units(self, schema: Schema) -> tuple[int, ...]:
        """How many units each block has."""
        return tuple(1 if j is None else len(schema.groups[j]) for j in self.groupings)

    def classes(self, schema: Schema) -> int:
        """How many levels of noise there are."""
        return 1 if self.noise is None else len(schema.groups[self.noise])

    def rows(self, schema: Schema, records: Records, first: int) -> Rows:
        """A row for each record, loading on all its predictors at once. Periods count from `first`."""
        n, features = records.size, schema.features(records)
        unit, x = np.zeros((n, len(self.groupings)), np.int32), np.ones((n, len(self.channels)))
        for block, j in enumerate(self.groupings):
            if j is not None:
                unit[:, block] = records.groups[:, j]
        for c, names in enumerate(self.channels):
            for name in names:
                x[:, c] *= features[name]
        noise = np.zeros(n, np.int32) if self.noise is None else records.groups[:, self.noise].copy()
        return Rows(records.period - np.int32(first), schema.spec.transform.forward(records.y), unit, x, noise)

    def mixed(self, rows: Rows, at: Index, mix: Array) -> Rows:
        """Some rows, each turned into one weighted sum of its predictors."""
        chosen = rows.take(at)
        return chosen._replace(x=chosen.x * mix[:, self.predictors])
