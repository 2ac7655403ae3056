"""The oracle for the array level: every level of every period as one joint normal, conditioned by brute force."""

from dataclasses import dataclass, replace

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


def periods(h, at):
    """The keywords that give `DHM` these periods' matrices."""
    return {
        "designs": [X[at] for X in h.designs],
        "variances": [V[at] for V in h.variances],
        "G": h.G[at],
        "W": h.W[at],
    }


def vectorised(h, m0, sigma):
    """The matrix-variate model with these row matrices, each level read row after row as one vector."""
    eye = np.eye(len(sigma))
    return Hierarchy(
        [[np.kron(X, eye) for X in level] for level in h.designs],
        [[np.kron(V, sigma) for V in level] for level in h.variances],
        [np.kron(G, eye) for G in h.G],
        [np.kron(W, sigma) for W in h.W],
        m0.ravel(),
        np.kron(h.C0, sigma),
    )


class DenseState:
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


class MatrixT:
    """Several responses under an inverse Wishart Sigma, from the joint normal of each column at unit scale."""

    def __init__(self, h, m0, prior):
        self.columns, self.prior = [DenseState(replace(h, m0=column)) for column in m0.T], prior
        self.at = self.columns[0].at

    def _seen(self, y):
        seen = [joint._seen([period[:, j] for period in y]) for j, joint in enumerate(self.columns)]
        errors = np.column_stack(
            [values - joint.mean[at] for joint, (at, values) in zip(self.columns, seen, strict=True)]
        )
        return errors, self.columns[0].cov[np.ix_(seen[0][0], seen[0][0])]

    def given(self, y):
        """Mean and row covariance of everything, then the degrees of freedom and scale matrix of Sigma."""
        each = [joint.given([period[:, j] for period in y]) for j, joint in enumerate(self.columns)]
        errors, rows = self._seen(y)
        squares = np.array(self.prior.scale) + errors.T @ np.linalg.solve(rows, errors)
        return np.column_stack([mean for mean, *_ in each]), each[0][1], self.prior.df + len(errors), squares

    def loglik(self, y):
        """By Bayes' rule, p(y) = p(y | Sigma) p(Sigma) / p(Sigma | y) at any Sigma."""
        (errors, rows), (_, _, df, squares) = self._seen(y), self.given(y)
        if not len(errors):
            return 0.0
        sigma = squares / df
        change = stats.invwishart.logpdf(sigma, self.prior.df, self.prior.scale)
        change -= stats.invwishart.logpdf(sigma, df, squares)
        return stats.multivariate_normal(cov=np.kron(rows, sigma)).logpdf(errors.ravel()) + change
