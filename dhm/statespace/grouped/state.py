"""The state of many groups: mean + L z + a rest that is independent between groups, with z standard normal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.system.equations import Block, unseen
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.path import Root
from dhm.statespace.system.unit_covariance import kron

# A direction of z is dropped when its variance is below this share of the largest: about the limit of the arithmetic.
NEGLIGIBLE = 1e-15


@dataclass(frozen=True, eq=False)
class GroupedState:
    """All that the first `periods` periods say about the future."""

    periods: int
    m: Array  # (groups, p)
    P: Array  # (groups, p, p): the covariance of each group's rest
    L: Array  # (groups, p, rank or fewer): zero beyond its width
    shared: tuple[Array, ...]  # for each shared block, (units, states, 1 + rank): the mean, then the loadings on z
    rank: int
    compact_rank: int  # the rank after the last compression
    held: tuple[Array, ...]  # for each shared block, the discounted part of W
    fresh: bool  # whether the last period had data
    loglik_terms: LoglikTerms
    # With several responses, each block's means (units, states, responses). The means above are then zero.
    means: tuple[Array, ...] = ()

    def column(self, j: int) -> "GroupedState":
        """For one response."""
        shared = (np.dstack([mean[:, :, j], x[:, :, 1:]]) for mean, x in zip(self.means[1:], self.shared, strict=True))
        return replace(
            self, m=self.means[0][:, :, j].copy(), shared=tuple(shared), means=(), loglik_terms=LoglikTerms()
        )

    @classmethod
    def empty(cls, blocks: tuple[Block, ...]) -> "GroupedState":
        """Before the first period and the first unit."""
        p, rest = len(blocks[0].G), blocks[1:]
        local = np.zeros((0, p)), np.zeros((0, p, p)), np.zeros((0, p, 0))
        shared = tuple(np.zeros((0, len(block.G), 1)) for block in rest)
        return cls(0, *local, shared, 0, 0, tuple(np.zeros_like(block.W) for block in rest), True, LoglikTerms())

    def grown(self, blocks: tuple[Block, ...], n_units: tuple[int, ...]) -> "GroupedState":
        """With as many units as asked. New ones started with the others, and have evolved unseen."""
        state = self
        if (new := n_units[0] - len(self.m)) > 0:
            parts = zip((self.m, self.P, self.L), (*unseen(blocks[0], self.periods), 0.0), strict=True)
            m, P, L = (np.concatenate([old, np.full((new, *old.shape[1:]), one)]) for old, one in parts)
            state = replace(state, m=m, P=P, L=L)
        for b, block in enumerate(blocks[1:]):
            if (new := n_units[1 + b] - len(self.shared[b])) > 0:
                mean, C = unseen(block, self.periods)
                S = Root(C).S
                rank = state.rank + new * S.shape[1]
                added = np.zeros((new, len(S), 1 + rank))
                added[:, :, 0] = mean
                shared = [widened(x, 1 + rank) for x in state.shared]
                if block.between is None:
                    for i in range(new):
                        added[i, :, 1 + state.rank + i * S.shape[1] :][:, : S.shape[1]] = S
                else:
                    weights, left = block.between.later(len(shared[b]))
                    added += np.tensordot(weights, shared[b], 1)
                    added[:, :, 1 + state.rank :] = kron(left, S).reshape(new, len(S), -1)
                shared[b] = np.concatenate([shared[b], added])
                state = replace(state, shared=tuple(shared), rank=rank)
        return state

    def compacted(self) -> tuple["GroupedState", Array | None]:
        """The same state with z rotated and shortened, and the rotation; or itself, if z has not grown much."""
        return self._compacted if self.rank > 1.15 * self.compact_rank + 8 and self.periods else (self, None)

    @lazy
    def _compacted(self) -> tuple["GroupedState", Array]:
        exact = np.concatenate([x[:, :, 1:].reshape(-1, self.rank) for x in self.shared])
        L = widened(self.L, self.rank).reshape(-1, self.rank)
        # A group's loadings matter in proportion to its own uncertainty, or to themselves if it has none.
        size = np.maximum(np.diagonal(self.P, axis1=1, axis2=2).ravel(), 1e-4 * np.einsum("ij,ij->i", L, L))
        rotation, rank = principal_directions(exact, L, np.divide(1, np.sqrt(np.abs(size)), 0 * size, where=size > 0))
        kept = rotation[:, :rank]
        shared = tuple(np.concatenate([x[:, :, :1], times(x[:, :, 1:], kept)], axis=2) for x in self.shared)
        L = (L @ kept).reshape(*self.m.shape, rank)
        return replace(self, L=L, shared=shared, rank=rank, compact_rank=rank), rotation


def grown_means(means: tuple[Array, ...], blocks: tuple[Block, ...], n_units: tuple[int, ...]) -> tuple[Array, ...]:
    """Several responses' means, with as many units as asked. Only a block with one unit starts away from zero."""
    found = []
    for mean, block, count in zip(means, blocks, n_units, strict=True):
        if count > len(mean) and block.between is not None:
            mean = np.concatenate([mean, np.tensordot(block.between.later(len(mean))[0], mean, 1)])
        elif count > len(mean):
            mean = np.concatenate([mean, np.full((count - len(mean), *block.m0.shape), block.m0)])
        found.append(mean)
    return tuple(found)


def times(X: Array, M: Array) -> Array:
    """X M over the last axis, as one matrix product."""
    return (X.reshape(X.shape[0] * X.shape[1], X.shape[2]) @ M).reshape(*X.shape[:2], *M.shape[1:])


def widened(X: Array, width: int) -> Array:
    """X with zero columns added."""
    if X.shape[-1] == width:
        return X
    wider = np.zeros((*X.shape[:-1], width))
    wider[..., : X.shape[-1]] = X
    return wider


def principal_directions(exact: Array, rest: Array, weights: Array) -> tuple[Array, int]:
    """A rotation of columns, and how many of the new ones hold all of `exact` and all that matters of `rest`."""
    rotation, count = linalg.qr(exact.T, check_finite=False)[0], min(exact.shape)
    if count == len(rotation) or not rest.size:
        return rotation, count
    remainder = rest @ rotation[:, count:]
    remainder *= weights[:, None]
    variances, directions = linalg.eigh(remainder.T @ remainder, driver="evd", check_finite=False)
    rotation[:, count:] = rotation[:, count:] @ directions[:, ::-1]
    return rotation, count + int(np.count_nonzero(variances > NEGLIGIBLE * max(variances[-1], 0.1)))
