"""Each group's loadings on some factors, as columns. A fit learns them, and then they stand as data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhm.columns.base import Context, Derived
from dhm.runtime.jit import Array, Index


class LoadingTable(NamedTuple):
    """A normal for each group's loadings, and last the one for a group that is new."""

    mean: Array  # (groups + 1, k)
    covariance: Array  # (groups + 1, k, k)
    moment: Array  # (k, k): the factors' mean square
    counts: Array  # (groups,): the values that they were learned from
    last: int  # the last period of those

    def doubt(self, groups: Index, periods: Index) -> Array:
        """The variance that their errors add to some rows. Those that they were learned from have none."""
        at = np.minimum(groups, self.counts.size)
        unused = (periods > self.last) | (np.append(self.counts, 0)[at] == 0)
        return np.asarray(np.einsum("gij,ij->g", self.covariance, self.moment)[at] * unused)

    def take(self, groups: Index) -> "LoadingTable":
        """Of some groups, in order."""
        old = groups[groups < self.counts.size]
        at = np.append(old, self.counts.size)
        return self._replace(mean=self.mean[at], covariance=self.covariance[at], counts=self.counts[old])


@dataclass(frozen=True, repr=False)
class Loadings(Derived):
    """What is settled is a `LoadingTable`. Until there is one, they are zero."""

    by: tuple[str, ...]
    k: int
    term: str
    scaled = True

    @property
    def names(self) -> list[str]:
        return [f"{self.term}.loading{j + 1}" for j in range(self.k)]

    @property
    def label(self) -> str:
        return self.term

    def values(self, context: Context) -> list[Array]:
        if (table := context.settled) is None:
            return [np.zeros(context.period.size)] * self.k
        return list(table.mean[np.minimum(context.groups(self.by), table.counts.size)].T)

    def __repr__(self) -> str:
        return f"the loadings of {self.term}"
