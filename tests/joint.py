"""The oracle for the array level: every level of every period as one joint normal, conditioned by brute force."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Hierarchy:
    designs: list  # [level][period]
    variances: list
    G: list
    W: list
    m0: np.ndarray
    C0: np.ndarray


def random_variance(rng, size, singular=False):
    root = rng.normal(size=(size, rng.integers(0, size + 1) if singular else size + 2))
    return root @ root.T / (size + 1)


def random_hierarchy(rng, levels, periods, singular=False, rows=(0, 5)):
    p = rng.integers(1, 4)
    sizes = [[rng.integers(*rows), *rng.integers(1, 5, levels - 1), p] for _ in range(periods)]
    return Hierarchy(
        [[rng.normal(size=s[i : i + 2]) * 0.8 for s in sizes] for i in range(levels)],
        [[random_variance(rng, s[i], singular and i > 0) for s in sizes] for i in range(levels)],
        [rng.normal(size=(p, p)) * 0.6 for _ in sizes],
        [random_variance(rng, p, singular) for _ in sizes],
        rng.normal(size=p),
        random_variance(rng, p, singular),
    )


class Joint:
    def __init__(self, h):
        self.mean, self.cov, self.at = h.m0, h.C0, {}
        top, state = len(h.designs), np.arange(len(h.m0))
        for t in range(len(h.G)):
            state = above = self.at[top, t] = self._append(h.G[t], state, h.W[t])
            for level in reversed(range(top)):
                above = self.at[level, t] = self._append(h.designs[level][t], above, h.variances[level][t])

    def _append(self, X, parents, V):
        cross, size = X @ self.cov[parents], len(self.mean)
        self.mean = np.concatenate([self.mean, X @ self.mean[parents]])
        self.cov = np.block([[self.cov, cross.T], [cross, cross[:, parents] @ X.T + V]])
        return np.arange(size, len(self.mean))

    def simulate(self, rng, periods, missing=0.2):
        values, vectors = np.linalg.eigh(self.cov)
        draw = self.mean + vectors @ (np.sqrt(values * (values > 1e-12 * values.max())) * rng.normal(size=len(values)))
        draw[rng.random(len(draw)) < missing] = np.nan
        return [draw[self.at[0, t]] for t in range(periods)]

    def _seen(self, y):
        at = np.concatenate([np.zeros(0, int), *(self.at[0, t] for t in range(len(y)))])
        values = np.concatenate([np.zeros(0), *y])
        return at[~np.isnan(values)], values[~np.isnan(values)]

    def given(self, y):
        """Mean and covariance of everything, then the count and the Mahalanobis square of the data."""
        at, values = self._seen(y)
        precision = np.linalg.pinv(self.cov[np.ix_(at, at)], 1e-11, hermitian=True)
        gain, error = self.cov[:, at] @ precision, values - self.mean[at]
        return self.mean + gain @ error, self.cov - gain @ self.cov[at], len(at), error @ precision @ error

    def loglik(self, y, scale=None):
        at, values = self._seen(y)
        if not len(at):
            return 0.0
        mean, cov = self.mean[at], self.cov[np.ix_(at, at)]
        if scale is None:
            return stats.multivariate_normal(mean, cov).logpdf(values)
        return stats.multivariate_t(mean, cov * scale.scale / scale.shape, df=2 * scale.shape).logpdf(values)
