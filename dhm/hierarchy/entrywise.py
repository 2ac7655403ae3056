"""Several responses, with a known Sigma, where some rows are only partly seen.

The responses then differ in what is known about them, and no longer share a covariance recursion. So each level's
matrix is read row after row as one vector, with the designs X kron I and the variances V kron Sigma. That is an
ordinary hierarchy with one response, any entry of which may be missing.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from dhm.hierarchy.matrices import ByPeriod, Matrices, kronecker
from dhm.hierarchy.moments import Moments, each_stack
from dhm.hierarchy.passes import Pass, read_level
from dhm.hierarchy.segment import DENSE_ROWS, Equations, Segment
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.kalman.recursion import SingleState


def _design(X: Matrices, q: int) -> Matrices:
    if isinstance(X.items, np.ndarray) and X.items.shape[1] * q <= DENSE_ROWS:
        return Matrices(X.name, kronecker(X.items, np.eye(q)), X.varies)
    items = (sparse.csr_array(item) if item.shape[0] * q > DENSE_ROWS else item for item in X.items)
    return Matrices(X.name, [kronecker(item, np.eye(q)) for item in items], X.varies)


def _by_period(name: str, X: Matrices, V: Matrices, make: Callable[[Any, int], Any]) -> Matrices:
    """Matrices made from each period's V and the size of its level, which a lone number leaves open."""
    sizes = X.heights()
    if not V.varies:
        made = {size: make(V.at(0), size) for size in set(sizes)}
        return Matrices(name, [made[size] for size in sizes], len(sizes) > 1)
    return Matrices(name, [make(item, sizes[t % len(sizes)]) for t, item in enumerate(V.items)], True)


def _variance(V: Matrices, X: Matrices, sigma: Array) -> Matrices:
    def make(item: Any, size: int) -> Any:
        large = size * len(sigma) > DENSE_ROWS
        if item.ndim < 2:
            item = (sparse.diags_array if large else np.diag)(np.broadcast_to(item, size))
        return kronecker(sparse.csr_array(item) if large else item, sigma)

    return _by_period(V.name, X, V, make)


def flattened(equations: Equations, sigma: Array, split: bool) -> Equations:
    """The equations of the vectors. If `split`, the part of V1 kron Sigma off its diagonal is a level of its own."""
    q, (X1, *_), (V1, *_) = len(sigma), equations.designs, equations.variances
    designs = [_design(X, q) for X in equations.designs]
    variances = [_variance(V, X, sigma) for V, X in zip(equations.variances[1:], equations.designs[1:], strict=True)]
    if split:
        sd = np.sqrt(np.diag(sigma))
        own = np.diag(sd**2) * np.linalg.eigvalsh(sigma / np.outer(sd, sd))[0] / 2
        designs.insert(0, _by_period(X1.name, X1, V1, lambda _, size: sparse.eye_array(size * q, format="csr")))
        variances[:0] = [_variance(V1, X1, own), _variance(V1, X1, sigma - own)]
    else:
        variances.insert(0, _variance(V1, X1, sigma))
    G, W = _design(equations.G, q), _variance(equations.W, equations.G, sigma)
    return Equations(tuple(designs), tuple(variances), G, W)


class EntrywiseMoments(Moments):
    """The moments of the vectors, in the shapes of the matrices."""

    def __init__(self, flat: Moments, sigma: Array) -> None:
        self._flat, self._q, self.df, self._mean = flat, len(sigma), None, flat._mean
        self._estimate = np.tile(sigma, (len(flat._mean), 1, 1))

    def _folded(self, stacks: ByPeriod, axes: int) -> ByPeriod:
        q = self._q
        return each_stack(stacks, lambda x: x.reshape(*x.shape[:-axes], *(x.shape[-1] // q, q) * axes))

    @lazy
    def mean(self) -> ByPeriod:
        return self._folded(self._flat.mean, 1)

    @lazy
    def var(self) -> ByPeriod:
        return self._folded(self._flat.var, 1)

    @lazy
    def cov(self) -> ByPeriod:
        return each_stack(self.full_cov, lambda x: np.einsum("...iaja->...ija", x).copy())

    @lazy
    def row_cov(self) -> ByPeriod | None:
        return None

    @lazy
    def response_cov(self) -> Array:
        return self._estimate

    @lazy
    def full_cov(self) -> ByPeriod:
        return self._folded(self._flat.cov, 2)


class EntrywisePass(Pass):
    """A pass over the vectors that answers in matrices."""

    def __init__(self, start: SingleState, segments: list[Segment], sigma: Array, depth: int, split: bool) -> None:
        super().__init__(start, segments, None, depth + split)
        self._sigma, self._split = sigma, split

    def _inner(self, level: int | None) -> int:
        level = read_level(level, self.depth - self._split)
        return level + self._split if level else 0

    def moments(self, kind: str, level: int | None) -> Moments:
        return EntrywiseMoments(super().moments(kind, self._inner(level)), self._sigma)

    def sample(
        self, n: int, wanted: Iterable[int | None], rng: np.random.Generator, factor: Array | None = None
    ) -> tuple[list[ByPeriod], Array, Array]:
        found, start, _ = super().sample(n, [self._inner(level) for level in wanted], rng)
        q = len(self._sigma)

        def folded(x: Array) -> Array:
            return x.reshape(*x.shape[:-1], x.shape[-1] // q, q)

        return [each_stack(level, folded) for level in found], folded(start), np.broadcast_to(self._sigma, (n, q, q))
