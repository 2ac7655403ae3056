"""The levels beneath the evolving state for one large period, at a cost linear in its rows.

With a diagonal observation variance D, write y = E state + A u + N(0, D), where u holds the standard normal noise of
the structural levels. The precision of u given the state and the data is K = I + A' D^-1 A. For nested groups it
factorises with no fill, bottom up, and the whole period collapses to as many rows as there are states.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dhm.hierarchy.levels import LevelGivenState, Reduction
from dhm.hierarchy.matrices import blocks_of, diagonal_of
from dhm.runtime.jit import Array, Index, owned
from dhm.runtime.lazy import lazy
from dhm.statespace.kalman.sqrt_filter import root_of
from dhm.statespace.system.loglik import LoglikTerms


def _from_blocks(blocks: list[tuple[Index, Array]], size: int) -> sparse.csr_array:
    rows = np.concatenate([np.broadcast_to(at[:, :, None], stack.shape).ravel() for at, stack in blocks])
    columns = np.concatenate([np.broadcast_to(at[:, None, :], stack.shape).ravel() for at, stack in blocks])
    return sparse.csr_array((np.concatenate([stack.ravel() for _, stack in blocks]), (rows, columns)), (size, size))


def _root(variance: Any, size: int) -> sparse.csr_array:
    diagonal = diagonal_of(variance, size)
    if diagonal is not None:
        return sparse.diags_array(np.sqrt(diagonal), format="csr")
    return _from_blocks([(at, np.stack([root_of(owned(v)) for v in stack])) for at, stack in blocks_of(variance)], size)


class SparseLevels:
    """One period, with sparse designs and a positive diagonal observation variance."""

    def __init__(self, y: Array, designs: list[Any], noise: Array, variances: list[Any]) -> None:
        self.columns = y[0].reshape(noise.size, -1)
        self.y, self.noise, self.seen = y, noise, ~np.isnan(self.columns[:, 0])
        designs = [sparse.csr_array(X) for X in designs]
        sizes = [X.shape[0] for X in designs[1:]]
        self.loadings = [designs[-1].toarray()]
        self.noise_loadings: list[sparse.csr_array] = []
        passed, end = sparse.csr_array((designs[-1].shape[0], sum(sizes))), sum(sizes)
        for X, V, size in zip(designs[-2::-1], variances[::-1], sizes[::-1], strict=True):
            place = sparse.eye_array(size, sum(sizes), k=end - size, format="csr")
            self.noise_loadings.insert(0, passed + _root(V, size) @ place)
            self.loadings.insert(0, X @ self.loadings[0])
            passed, end = X @ self.noise_loadings[0], end - size
        self.noise_loadings.insert(0, passed)
        self.weights = 1 / np.sqrt(noise[self.seen])
        self.A = sparse.diags_array(self.weights) @ passed[np.flatnonzero(self.seen)]
        self.K = (sparse.eye_array(sum(sizes)) + self.A.T @ self.A).tocsc()

    @property
    def noises(self) -> int:
        """The length of the noise vector: the observations' own, then u."""
        return self.noise.size + self.K.shape[0]

    def _factorise(self) -> Any:
        from scipy.sparse.linalg import splu

        return splu(self.K, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def _whitened(self) -> Array:
        return np.column_stack([self.loadings[0][self.seen], self.columns[self.seen]]) * self.weights[:, None]

    @lazy
    def _regression(self) -> tuple[Array, float]:
        """K^-1 A' D^-1 [E, y], and log |K|."""
        factor = self._factorise()
        return factor.solve(self.A.T @ self._whitened()), float(np.log(factor.U.diagonal()).sum())

    def reduce(self) -> Reduction:
        """The observations as at most p independent rows."""
        u, logdet = self._regression
        count, p, q = self.weights.size, self.loadings[0].shape[1], self.columns.shape[1]
        R: Any = np.linalg.qr(np.vstack([self._whitened() - self.A @ u, u, np.zeros((p + q, p + q))]), mode="r")
        squares = R[p:, p:].T @ R[p:, p:] if self.y.ndim == 3 else float(R[p, p] ** 2)
        rest = LoglikTerms(count - p, logdet - 2 * float(np.log(self.weights).sum()), squares)
        return Reduction(R[:p, p:].reshape(1, p, *self.y.shape[2:]), R[None, :p, :p], np.ones((1, p)), rest)

    def given_state(self, level: int, observed: bool) -> LevelGivenState:
        """A level given the top state and, if `observed`, the period's data."""
        E, A, n = self.loadings[level], self.noise_loadings[level], self.noise.size
        q = self.columns.shape[1]
        offset, own = np.zeros((len(E), q)), self.noise if level == 0 else np.zeros(len(E))
        if observed:
            taught = A @ self._regression[0]
            offset, E = taught[:, -q:], E - taught[:, :-q]
            if level == 0:
                offset[self.seen], E[self.seen] = self.columns[self.seen], 0.0
                own, A = own * ~self.seen, sparse.diags_array(1.0 * ~self.seen) @ A

        def spread() -> sparse.csr_array:
            if not observed or not self.K.shape[0]:
                return A
            return A @ _from_blocks([(at, np.linalg.inv(K)) for at, K in blocks_of(self.K)], self.K.shape[0])

        def draw(normals: Array) -> Array:
            first, u = normals[0, :n], normals[0, n:]
            if observed:
                u = self._factorise().solve(u - self.A.T @ first[self.seen])
            return (A @ u + (np.sqrt(own)[:, None] * first if level == 0 else 0.0))[None]

        return LevelGivenState(
            offset[None],
            E[None],
            lambda: ((spread() @ A.T).toarray() + np.diag(own))[None],
            lambda: (np.asarray(spread().multiply(A).sum(axis=1)).ravel() + own)[None],
            draw,
        )
