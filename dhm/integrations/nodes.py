"""The series of an sktime hierarchy: which are fitted, and which are totals that are forecast as sums of those."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.runtime.jit import Index

TOTAL = "__total"  # sktime's label for a level that has been summed over
# A total is the sum of its parts if it is this near it, as a share, in most periods. That allows for rounding.
NEAR = 0.01


def labels_of(index: pd.Index) -> pd.MultiIndex:
    """Each row's labels, without its time. A single series has the one label 0."""
    levels = [index.get_level_values(j) for j in range(index.nlevels - 1)]
    return pd.MultiIndex.from_arrays(levels or [np.zeros(len(index), int)])


class Nodes(NamedTuple):
    """Every series seen so far, in the order that they came."""

    labels: pd.MultiIndex
    summed: Index  # whether each is forecast as a sum. A total that is no sum, as after a log, is fitted like the rest

    @classmethod
    def of(cls, y: pd.DataFrame, known: "Nodes | None" = None) -> "Nodes":
        """With the series of `y`. Those that are `known` stay what they were."""
        labels = labels_of(y.index).unique()
        if known is not None and not len(labels := labels[known.labels.get_indexer(labels) < 0]):
            return known
        nodes = cls(labels if known is None else known.labels.append(labels), np.zeros(0, bool))
        summed = np.zeros(len(nodes.labels), bool)
        for totals, parent in nodes._families(nodes._marks.any(axis=1), nodes._bottom):
            summed[totals] = np.isin(totals, parent) & ~np.isin(totals, nodes._unequal(y, totals, parent))
        if known is not None:
            summed[: len(known.labels)] = known.summed
        return nodes._replace(summed=summed)

    def positions(self, index: pd.Index) -> Index:
        """Each row's series, or -1."""
        return np.asarray(self.labels.get_indexer(labels_of(index)))

    def sums(self) -> Iterator[Index]:
        """For each kind of total: the one that each series is a part of, or -1."""
        if self.summed.any():
            yield from (parent for _, parent in self._families(self.summed, self._bottom))

    @property
    def _marks(self) -> Index:
        """(series, levels): whether the level has been summed over."""
        return np.column_stack([self.labels.get_level_values(j) == TOTAL for j in range(self.labels.nlevels)])

    @property
    def _bottom(self) -> Index:
        """Whether each has no series below it."""
        bottom = np.ones(len(self.labels), bool)
        for _, parent in self._families(self._marks.any(axis=1), bottom.copy()):
            bottom[parent[parent >= 0]] = False
        return bottom

    def _families(self, among: Any, parts: Index) -> Iterator[tuple[Index, Index]]:
        """For each set of levels summed over `among` some series: those totals, and each of `parts`' own, or -1."""
        marks = self._marks
        for pattern in np.unique(marks[among], axis=0):
            alike = (marks == pattern).all(axis=1)
            totals, kept = np.flatnonzero(among & alike), np.flatnonzero(~pattern)
            keys = [self.labels.get_level_values(j) for j in kept] or [np.zeros(len(marks), int)]
            named = pd.MultiIndex.from_arrays(keys)
            parent = np.append(totals, -1)[named[totals].get_indexer(named)]
            yield totals, np.where(parts & ~alike, parent, -1)

    def _unequal(self, y: pd.DataFrame, totals: Index, parent: Index) -> Index:
        """The totals that mostly differ from the sum of their parts, where none of those is missing."""
        series, time = self.positions(y.index), pd.factorize(y.index.get_level_values(-1))[0]
        values = pd.DataFrame(y.to_numpy(float, na_value=np.nan))
        own, part = np.isin(series, totals), parent[series] >= 0
        given, cells = values[own].set_index([series[own], time[own]]), [parent[series[part]], time[part]]
        gaps = values[part].isna().groupby(cells).any()
        added = values[part].groupby(cells).sum().mask(gaps).reindex(given.index)
        size = values[part].abs().groupby(cells).sum().reindex(given.index)
        far = ((given - added).abs() > NEAR * size).astype(float).where(given.notna() & added.notna())
        share = far.groupby(level=0).mean().max(axis=1)
        return np.asarray(share.index[share > 0.5])
