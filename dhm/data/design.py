"""A model's terms arranged into the engines' blocks, and records turned into the engines' rows."""

from typing import NamedTuple

import numpy as np

from dhm.columns import Column
from dhm.data.schema import Records, Schema
from dhm.errors import ModelError
from dhm.statespace.jit import Array
from dhm.statespace.system import Layout, Rows
from dhm.terms.base import Component


class Place(NamedTuple):
    """Where a term's states are."""

    block: int
    at: slice


class Design:
    """Terms with the same `by` share a block, and their states with the same covariates share a channel.

    `broken` lists the terms that have a declared break, and so are not constant whatever their kind.
    """

    def __init__(self, schema: Schema, periods: int, broken: frozenset[int] = frozenset()) -> None:
        model = schema.model
        self.components = [term.components(schema.expand) for term in model.terms]
        self.times = [self._times(schema, term.times, term.label) for term in model.terms]
        grouping = [model._grouping_of(term.by) for term in model.terms]
        still = [term.constant and i not in broken for i, term in enumerate(model.terms)]
        self.noise = model._grouping_of(model.family.by)

        def burden(candidate: int | None) -> int:
            """Roughly how much the shared side is spared if this grouping is the local one."""
            own = [i for i, g in enumerate(grouping) if g == candidate]
            size = sum(len(self.components[i]) for i in own) + min(periods, 32) * (not all(still[i] for i in own))
            return 0 if candidate is None else len(schema.groups[candidate]) * size

        local = max(grouping, key=burden)
        single = local is None and self.noise is None
        if local is None and not single:
            members: dict[tuple[int | None, bool], list[int]] = {(self.noise, False): []}
        else:
            members = {(local, False): [i for i, g in enumerate(grouping) if g == local]}
        placed = {i for terms in members.values() for i in terms}
        for i in sorted(range(len(grouping)), key=lambda i: not still[i]):
            if i not in placed:
                members.setdefault((grouping[i], still[i]), []).append(i)
        self.groupings, self.terms = [key[0] for key in members], list(members.values())
        self.places: dict[int, Place] = {}
        self.channels: list[tuple[str, ...]] = []
        F = tuple(self._loadings(block, terms) for block, terms in enumerate(self.terms))
        self.layout = Layout(
            F,
            constant=sum(key[1] for key in members),
            forgets=all(model.terms[i].forgets for i in self.terms[0]),
            discounted=any(term.discount is not None for term in model.terms),
            single=single,
        )

    @staticmethod
    def _times(schema: Schema, column: Column | None, label: str) -> str | None:
        if column is None:
            return None
        names = schema.expand(column)
        if len(names) != 1 or column in schema.categories:
            raise ModelError(f"The times of {label} must be one numeric column, and {column!r} is not. Try by=.")
        return names[0]

    def factors(self, term: int, component: Component) -> tuple[str, ...]:
        """The features whose product multiplies a component's loading."""
        return tuple(sorted(name for name in (component.feature, self.times[term]) if name is not None))

    def _loadings(self, block: int, terms: list[int]) -> Array:
        """A block's F. Records its terms' places and its channels on the way."""
        states: list[tuple[tuple[str, ...], float]] = []
        for i in terms:
            self.places[i] = Place(block, slice(len(states), len(states) + len(self.components[i])))
            states += [(self.factors(i, part), part.weight) for part in self.components[i]]
        channels = list(dict.fromkeys(key for key, _ in states))
        self.channels += channels
        F = [[weight * (key == channel) for key, weight in states] for channel in channels]
        return np.array(F, float).reshape(len(channels), len(states))

    def copies(self, schema: Schema) -> tuple[int, ...]:
        """How many copies each block has."""
        return tuple(1 if j is None else len(schema.groups[j]) for j in self.groupings)

    def classes(self, schema: Schema) -> int:
        """How many levels of noise there are."""
        return 1 if self.noise is None else len(schema.groups[self.noise])

    def rows(self, schema: Schema, records: Records, first: int) -> Rows:
        """The engines' rows. Their periods count from `first`."""
        n, features = records.y.size, schema.features(records)
        copy, x = np.zeros((n, len(self.groupings)), np.int32), np.ones((n, len(self.channels)))
        for block, j in enumerate(self.groupings):
            if j is not None:
                copy[:, block] = records.groups[:, j]
        for c, names in enumerate(self.channels):
            for name in names:
                x[:, c] *= features[name]
        noise = np.zeros(n, np.int32) if self.noise is None else records.groups[:, self.noise].copy()
        return Rows(records.period - np.int32(first), schema.model._transform.forward(records.y), copy, x, noise)
