"""The sd of a sum of rows whose tails are too long for draws to find it.

    Var(sum) = sum over i of w[i]^2 Var(y[i]) + sum over i != j of w[i] w[j] m[i] m[j] (exp(s[i] s[j] r[i, j]) - 1)

Here row i's expected value, given its predictor, is lognormal with the mean m[i] and the log sd s[i]. All is known
exactly but r, the correlation of the logs, which draws estimate well since the logs are normal. Over several particles
the lognormal is the one with the mixture's mean and variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from dhm.families.base import LOG
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.distributions import Empirical, Marginals
from dhm.predict.marginals.select import draw_count, empirical
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array, Index
from dhm.transforms import Log, Log1p

# A row is skewed if its variance is over this share of its squared mean. Below it, 4,000 draws give an sd to about 3%.
SKEWED = 0.5
# The most rows of one sum that are treated so, and the most of their draws that are kept. The widest come first.
MOST_ROWS, MOST_NUMBERS = 256, 5e7


class SkewedRows(NamedTuple):
    """Those rows, in groups that share no sum."""

    at: Index
    ends: Index  # of each group
    mean: Array
    variance: Array
    log_sd: Array

    @classmethod
    def of(
        cls, rows: Predictive, law: Marginals, moments: tuple[Array, Array], adder: sparse.csr_array
    ) -> "SkewedRows":
        """From the rows' own distributions. There are none, unless a logarithm links them to their predictors."""
        from scipy.sparse.csgraph import connected_components

        transform = rows.schema.spec.transform
        mean, sd = moments[0] + isinstance(transform, Log1p), moments[1]
        relative = np.square(sd / np.where(mean > 0, mean, np.inf))
        explained = relative if isinstance(transform, Log) else _relative_variance(law)
        if explained is None or not rows.direct.all():
            explained = relative = np.zeros(mean.size)
        width = abs(adder).sum(axis=0) * sd
        at = np.flatnonzero((relative > SKEWED) & (width > 0) & np.isfinite(width))
        at = at[np.argsort(-width[at], kind="stable")][: int(MOST_NUMBERS / draw_count(rows, 0))]
        links = sparse.coo_array(adder[:, at])
        graph = sparse.coo_array((links.data, (links.row + at.size, links.col)), (at.size + adder.shape[0],) * 2)
        group = connected_components(graph, directed=False)[1][: at.size]
        at, group = at[order := np.argsort(group, kind="stable")], group[order]
        kept = np.arange(at.size) - group.searchsorted(group) < MOST_ROWS
        at, ends = at[kept], np.cumsum(np.unique(group[kept], return_counts=True)[1])
        return cls(at, ends, mean[at], sd[at] ** 2, np.sqrt(np.log1p(np.minimum(explained, relative)[at])))

    def _covariance(self, own: slice, logs: Array) -> Array:
        logs = logs - logs.mean(axis=1, keepdims=True)
        logs /= np.linalg.norm(logs, axis=1, keepdims=True) + 1e-300
        r, s = logs @ logs.T, np.outer(self.log_sd[own], self.log_sd[own])
        # The error of r, of variance (1 - r^2)^2 / draws, would otherwise raise every exponential.
        found = np.outer(self.mean[own], self.mean[own]) * np.expm1(
            s * r - (s * (1 - r * r)) ** 2 / (2 * logs.shape[1])
        )
        np.fill_diagonal(found, self.variance[own])
        return found

    def summed(self, rows: Predictive, adder: sparse.csr_array, mean: Array) -> Empirical:
        """The sums by their draws, in whose variance the exact share of these rows replaces the drawn one."""
        transform, count, part = rows.schema.spec.transform, adder.shape[0], sparse.csr_array(adder[:, self.at])
        linked, n = not isinstance(transform, Log), draw_count(rows, 2 * count + self.at.size)

        def finish(batch: Array) -> Array:
            y, expected = np.split(batch, 2) if linked else (batch, batch + isinstance(transform, Log1p))
            return np.vstack([adder @ y, part @ y[self.at], np.log(np.maximum(expected[self.at], 1e-300))])

        rng = rows.settings.generator(1)
        found = np.hstack(list(replace(rows, with_means=linked).draws(n, rng, finish)))
        draws, drawn, logs = found[:count].copy(), found[count : 2 * count], found[2 * count :]
        variance, columns = draws.var(axis=1, ddof=1) - drawn.var(axis=1, ddof=1), part.tocsc()
        for own in map(slice, [0, *self.ends[:-1]], self.ends):
            starts = columns.indptr[own.start : own.stop + 1]
            sums, where = np.unique(columns.indices[starts[0] : starts[-1]], return_inverse=True)
            w = np.zeros((sums.size, starts.size - 1))
            w[where, np.arange(w.shape[1]).repeat(np.diff(starts))] = columns.data[starts[0] : starts[-1]]
            variance[sums] += (w @ self._covariance(own, logs[own]) * w).sum(axis=1)
        return empirical(rows, draws, mean, rng, np.sqrt(np.maximum(variance, 0.0)))


def _relative_variance(law: Marginals) -> Array | None:
    """The variance of each row's expected value over its squared mean, if that is the exponential of a predictor."""
    if not isinstance(law, Compound) or "mean" not in law.names or law.family.links["mean"] is not LOG:
        return None
    j, weights = law.names.index("mean"), law.weights[:, None]
    m, v = law.mean[:, :, j], np.square(law.root[:, :, j]).sum(axis=-1)
    excess = special.logsumexp(2 * (m + v), axis=0, b=weights) - 2 * special.logsumexp(m + v / 2, axis=0, b=weights)
    return np.asarray(np.expm1(np.clip(excess, 0.0, 300.0)))
