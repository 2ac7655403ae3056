"""Which places adjoin, for Moran's I: an MRF's own pairs, or else each place's nearest."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.runtime.jit import Array, Index
from dhm.space import MRF, Structure
from dhm.space.coordinates import points

# On a full grid, these are the cells to the north, south, east and west.
NEAREST = 4


class Neighbourhood(NamedTuple):
    """The places of one of a model's structures."""

    label: str
    structure: str  # a `by=` under which they are correlated, as the user would write it
    place: Index  # (rows,)
    adjacent: sparse.csr_array  # (places, places)


def _symmetric(i: Index, j: Index, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(2 * i.size), (np.append(i, j), np.append(j, i))), (size, size))


def _nearest(places: Array) -> sparse.csr_array:
    from scipy.spatial import KDTree

    size = len(places)
    j = KDTree(places).query(places, NEAREST + 1)[1].ravel()
    i = np.arange(size).repeat(NEAREST + 1)
    return _symmetric(i[kept := (j < size) & (i != j)], j[kept], size)


def neighbourhoods(schema: Schema, records: Records) -> Iterator[Neighbourhood]:
    """One for each set of columns that a structure lays out in space. Only places with a row count."""
    structures = (term.by for term in schema.spec.all_terms if isinstance(term.by, Structure))
    spatial = {by.columns: by for by in structures if by.numeric or isinstance(by, MRF)}
    for columns, by in spatial.items():
        units, place = np.unique(records.groups[:, schema.spec.grouping_of(by) or 0], return_inverse=True)
        labels = {name: own.take(units) for name, own in schema.units_of(by).items()}
        if isinstance(by, MRF) and not by.lattice:
            ends = pd.Index(labels[by.on]).get_indexer([end for pair in by.neighbors for end in pair]).reshape(-1, 2)
            i, j = ends[(ends >= 0).all(axis=1)].T
            adjacent, written = _symmetric(i, j, units.size), f'dhm.MRF("{by.on}", neighbors=pairs)'
        else:
            sphere, names = getattr(by, "sphere", False), ", ".join(f'"{name}"' for name in columns)
            places = points(labels, sphere) / (by.lattice.step if by.lattice else 1.0)
            written = f"dhm.{type(by).__name__}({names}{', sphere=True' * sphere})"
            adjacent, written = _nearest(places), "dhm.MRF(grid)" if by.lattice else written
        yield Neighbourhood(",".join(columns), written, place, adjacent)
