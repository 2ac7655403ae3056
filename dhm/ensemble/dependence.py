"""What joins the series' forecasts: a normal copula, learned from the standardised errors of past forecasts.

    z[i, h] = sqrt(r[0]) f[h] + sum over groupings j of sqrt(r[j]) f[j, group of i, h] + sqrt(1 - sum r) e[i, h]

The factors f and the errors e are independent paths, each with the correlation a b^|h - k| between leads h and k. The
shares r match the mean correlation of the pairs within the panel and within each grouping. Pairs are weighted by the
product of their spreads, as they are in the variance of a total.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from dhm.ensemble.learner import Learner
from dhm.ensemble.streams import Stream
from dhm.runtime.jit import Array, Index, kernel, owned
from dhm.runtime.machine import require_memory

# Between the outer levels of `scores.LEVELS`, in sds.
WIDTH = 2.563
MOST_SCORE = 3.5
# What is assumed until there are errors to go by, and how many periods' errors that is worth.
USUAL_SHARE, USUAL_NEAR, USUAL_FAR, PRIOR = 0.2, 0.5, 0.3, 3.0


@kernel
def _across(z: Array, spread: Array, groups: Index, widest: int, sums: Array) -> None:
    for i in range(z.shape[0]):
        for c in range(z.shape[1]):
            if z[i, c] == z[i, c]:
                w = spread[i, c]
                sums[0, 0, c] += (w * z[i, c]) * (w * z[i, c])
                sums[0, 1, c] += w * w
                for j in range(-1, groups.shape[1]):
                    g = 1 if j < 0 else 2 + j * widest + groups[i, j]
                    sums[g, 0, c] += w * z[i, c]
                    sums[g, 1, c] += w


def _pairs(sums: Array, groupings: int) -> Array:
    """(2, 1 + groupings): each column's weighted mean product over the pairs in a group, and its count, both summed."""
    starts = [0, *range(1, len(sums) - 1, (len(sums) - 2) // max(groupings, 1) or 1)]
    products, weights = (np.add.reduceat(sums[1:] ** 2, starts) - sums[0]).swapaxes(0, 1)
    paired = weights > 1e-11 * sums[0, 1]
    return np.array([products / np.where(paired, weights, np.inf), paired]).sum(axis=2)


def across_sums(z: Array, spread: Array, groups: Index, widest: int) -> Array:
    """Of scores (series, n), where each column is of one period and one origin. No grouping has over `widest` groups.

    The first row has the sums of the squares of the weighted scores and of the weights, (2, n). The others have the
    plain sums in the panel, and in each group.
    """
    sums = np.zeros((2 + groups.shape[1] * widest, 2, z.shape[1]))
    _across(owned(z), owned(spread), owned(groups, np.int64), widest, sums)
    return sums


def with_panel(groups: Index) -> Index:
    """With a first grouping, of all the series in one."""
    return owned(np.column_stack([np.zeros(len(groups), int), groups]), np.int64)


def standardised(y: Array, quantiles: Array) -> tuple[Array, Array]:
    """Values' bounded normal scores and spreads, from their forecasts' quantiles at `scores.LEVELS`, (..., 3)."""
    lower, median, upper = (quantiles[..., j] for j in range(3))
    spread = (upper - lower) / WIDTH
    # Each side has its own spread, so that a skew is not taken for a shared error.
    side = np.maximum(np.where(y > median, upper - median, median - lower) * (2 / WIDTH), spread / 4)
    z = np.divide(y - median, side, out=np.full(y.shape, np.nan), where=side > 0)
    return np.clip(z, -MOST_SCORE, MOST_SCORE), spread


class Copula(Learner):
    """Discounted sums of products of normal scores, and their counts. `groups` is always (series, groupings)."""

    def __init__(self, groupings: int, horizon: int) -> None:
        self.across = np.zeros((2, 1 + groupings))
        self.along = np.zeros((2, 3))  # within a series, at the gaps between leads
        self.gaps = (0, 1, max(2, horizon // 2))

    def add_across(self, z: Array, spread: Array, groups: Index) -> None:
        """Scores (series, n), where each column is of one period and one origin."""
        self.take_across(across_sums(z, spread, groups, int(groups.max(initial=0)) + 1))

    def take_across(self, sums: Array) -> None:
        """The `across_sums` of all the series."""
        self.across += _pairs(owned(sums), self.across.shape[1] - 1)

    def add_along(self, z: Array) -> None:
        """Scores (series, leads) from one origin."""
        self.take_along(self.along_sums(z, len(z)))

    def along_sums(self, z: Array, count: int) -> Array:
        """For each gap: the sum of the products of such scores, how many there are, and this count of series."""
        sums = np.full((3, len(self.gaps)), float(count))
        for j, gap in enumerate(self.gaps):
            products = z[:, gap:] * z[:, : max(z.shape[1] - gap, 0)]
            seen = ~np.isnan(products)
            sums[:2, j] = products.sum(where=seen, dtype=float), seen.sum()
        return sums

    def take_along(self, sums: Array) -> None:
        """The `along_sums` of all the series."""
        self.along += sums[:2] / sums[2]

    def discount(self, kept: float) -> None:
        """At an origin."""
        self.across *= kept
        self.along *= kept

    def _means(self) -> tuple[Array, Array]:
        along = (self.along[0] + PRIOR * np.array([1.0, USUAL_NEAR, USUAL_FAR])) / (self.along[1] + PRIOR)
        return (self.across[0] + PRIOR * USUAL_SHARE) / (self.across[1] + PRIOR) / along[0], along[1:] / along[0]

    def shares(self, groups: Index, spread: Array, squares: float | None = None) -> Array:
        """r. A pair in one group may share others too, so each mean correlation is a mixture of the shares.

        The spreads of series in the same groups may have been added up, given the sum of their `squares`.
        """
        own = spread @ spread if squares is None else squares

        def pairs(a: Index, b: Index) -> float:
            cell = np.unique(a << 32 | b, return_inverse=True)[1]
            return float(np.square(np.bincount(cell, spread)).sum() - own)

        columns = with_panel(groups).T
        both = np.array([[pairs(a, b) for b in columns] for a in columns])
        paired = both.diagonal() > 1e-9 * own
        overlap = both / np.where(paired, both.diagonal(), np.inf)[:, None] + 1e-3 * np.eye(paired.size)
        shares = (
            optimize.nnls(overlap, self._means()[0] * paired)[0] if paired[0] else USUAL_SHARE * np.eye(paired.size)[0]
        )
        return np.asarray(shares / max(1.0, shares.sum() / 0.98))

    def sampler(
        self, groups: Index, shares: Array, leads: Index, hashes: Index | None = None
    ) -> Callable[[int, np.random.Generator | Stream], Array]:
        """A function that draws n scores for each of these series at each of these leads, (series x leads, n).

        To draw from a `Stream`, it needs the series' hashes.
        """
        require_memory(24.0 * leads.size**2, f"Drawing {leads.size:,} periods jointly", "Ask for fewer periods.")
        near, far = np.clip(self._means()[1], 0.01, 0.98)
        b = min(max(far / near, 0.01) ** (1 / (self.gaps[2] - 1)), 0.995)
        b = max(b, near / 0.99)
        apart = np.abs(leads[:, None] - leads)
        root = np.linalg.cholesky(np.where(apart, near / b * b**apart, 1.0)).astype(np.float32)
        units = [np.unique(column, return_inverse=True) for column in with_panel(groups).T]

        def draw(n: int, rng: np.random.Generator | Stream) -> Array:
            def normals(names: Index, kind: int, share: float) -> Array:
                if isinstance(rng, Stream):
                    return rng.normals(names, kind, leads.size, n, np.sqrt(share))
                return rng.standard_normal((len(names), leads.size, n), np.float32) * np.float32(np.sqrt(share))

            z = normals(groups if hashes is None else hashes, 0, 1 - shares.sum())
            for kind, ((names, unit), share) in enumerate(zip(units, shares, strict=True), 1):
                z += normals(names, kind, share)[unit] if share else 0
            return (root @ z).reshape(-1, n)

        return draw
