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
from dhm.runtime.jit import Array, Index, kernel, owned
from dhm.runtime.machine import require_memory

# Between the outer levels of `scores.LEVELS`, in sds.
WIDTH = 2.563
MOST_SCORE = 3.5
# What is assumed until there are errors to go by, and how many periods' errors that is worth.
USUAL_SHARE, USUAL_NEAR, USUAL_FAR, PRIOR = 0.2, 0.5, 0.3, 3.0


@kernel
def _pairs(z: Array, spread: Array, groups: Index) -> Array:
    """(2, groupings): each column's weighted mean product over the pairs in a group, and its count, both summed."""
    found, sums = np.zeros((2, groups.shape[1])), np.zeros((2, groups.max() + 1))
    for j in range(groups.shape[1]):
        for c in range(z.shape[1]):
            sums[:] = 0.0
            products = weights = 0.0
            for i in range(z.shape[0]):
                if z[i, c] == z[i, c]:
                    g, w = groups[i, j], spread[i, c]
                    products += sums[0, g] * w * z[i, c]
                    weights += sums[1, g] * w
                    sums[0, g] += w * z[i, c]
                    sums[1, g] += w
            if weights > 0:
                found[0, j] += products / weights
                found[1, j] += 1.0
    return found


def with_panel(groups: Index) -> Index:
    """With a first grouping, of all the series in one."""
    return owned(np.column_stack([np.zeros(len(groups), int), groups]), np.int64)


def standardised(y: Array, quantiles: Array) -> tuple[Array, Array]:
    """Values' bounded normal scores and spreads, from their forecasts' quantiles at `scores.LEVELS`, (..., 3)."""
    lower, median, upper = np.moveaxis(quantiles, -1, 0)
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
        self.across += _pairs(owned(z), owned(spread), with_panel(groups))

    def add_along(self, z: Array) -> None:
        """Scores (series, leads) from one origin."""
        for j, gap in enumerate(self.gaps):
            products = z[:, gap:] * z[:, : max(z.shape[1] - gap, 0)]
            seen = ~np.isnan(products)
            self.along[:, j] += np.array([products.sum(where=seen), seen.sum()]) / len(z)

    def discount(self, kept: float) -> None:
        """At an origin."""
        self.across *= kept
        self.along *= kept

    def _means(self) -> tuple[Array, Array]:
        along = (self.along[0] + PRIOR * np.array([1.0, USUAL_NEAR, USUAL_FAR])) / (self.along[1] + PRIOR)
        return (self.across[0] + PRIOR * USUAL_SHARE) / (self.across[1] + PRIOR) / along[0], along[1:] / along[0]

    def shares(self, groups: Index, spread: Array) -> Array:
        """r. A pair in one group may share others too, so each mean correlation is a mixture of the shares."""

        def pairs(a: Index, b: Index) -> float:
            cell = np.unique(a << 32 | b, return_inverse=True)[1]
            return float(np.square(np.bincount(cell, spread)).sum() - spread @ spread)

        columns = with_panel(groups).T
        both = np.array([[pairs(a, b) for b in columns] for a in columns])
        paired = both.diagonal() > 1e-9 * (spread @ spread)
        overlap = both / np.where(paired, both.diagonal(), np.inf)[:, None] + 1e-3 * np.eye(paired.size)
        shares = (
            optimize.nnls(overlap, self._means()[0] * paired)[0] if paired[0] else USUAL_SHARE * np.eye(paired.size)[0]
        )
        return np.asarray(shares / max(1.0, shares.sum() / 0.98))

    def sampler(self, groups: Index, spread: Array, leads: Index) -> Callable[[int, np.random.Generator], Array]:
        """A function that draws n scores for each of these series at each of these leads, (series x leads, n)."""
        require_memory(24.0 * leads.size**2, f"Drawing {leads.size:,} periods jointly", "Ask for fewer periods.")
        shares, (near, far) = self.shares(groups, spread), np.clip(self._means()[1], 0.01, 0.98)
        b = min(max(far / near, 0.01) ** (1 / (self.gaps[2] - 1)), 0.995)
        b = max(b, near / 0.99)
        apart = np.abs(leads[:, None] - leads)
        root = np.linalg.cholesky(np.where(apart, near / b * b**apart, 1.0)).astype(np.float32)
        units = [np.unique(column, return_inverse=True)[1] for column in with_panel(groups).T]

        def draw(n: int, rng: np.random.Generator) -> Array:
            def normals(count: int, share: float) -> Array:
                return rng.standard_normal((count, leads.size, n), np.float32) * np.float32(np.sqrt(share))

            z = normals(len(groups), 1 - shares.sum())
            for unit, share in zip(units, shares, strict=True):
                z += normals(unit.max() + 1, share)[unit] if share else 0
            return (root @ z).reshape(-1, n)

        return draw
