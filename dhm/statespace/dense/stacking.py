"""A system's blocks laid out in one vector, for the dense engine."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array, Index, owned
from dhm.runtime.lazy import lazy
from dhm.statespace.dense.filter import Motion, Sorted, Sparse
from dhm.statespace.system.equations import Block, Rows, System, unseen
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.unit_covariance import kron

MOVING, CONSTANT, TRANSIENT = range(3)


class DenseState(NamedTuple):
    """The law of the kept states after some periods."""

    periods: int
    n_units: tuple[int, ...]
    m: Array  # (kept, responses)
    P: Array
    held: Array  # the discounted part of W
    fresh: bool  # whether the last period had data
    loglik_terms: LoglikTerms

    def column(self, j: int) -> "DenseState":
        """For one response."""
        return self._replace(m=self.m[:, [j]], loglik_terms=LoglikTerms())


def _kind(block: Block) -> int:
    if block.jumps or block.inflate is not None or block.coupling is not None:
        return MOVING
    if not block.G.any():
        return TRANSIENT
    return CONSTANT if block.still else MOVING


def _across(block: Block, n_units: int, matrix: Array) -> Array:
    """One unit's covariance, for all of them."""
    return kron(np.eye(n_units) if block.between is None else block.between.matrix, matrix)


def _by_rows(rows: Index, columns: Index, values: Array, size: int) -> Sparse:
    order = np.argsort(rows, kind="stable")
    return Sparse(
        rows[order].searchsorted(np.arange(size + 1)), owned(columns[order], np.int64), owned(values[:, order])
    )


class Stack:
    """Moving blocks, then constant ones, then transient ones, each unit by unit. With `keep`, all count as moving."""

    def __init__(self, system: System, n_units: tuple[int, ...], keep: bool = False) -> None:
        self.system, self.n_units = system, n_units
        self.kinds = [MOVING if keep else _kind(block) for block in system.blocks]
        self.at, self.ends, end = [slice(0)] * len(n_units), [], 0
        for kind in (MOVING, CONSTANT, TRANSIENT):
            for b in self.of_kind(kind):
                self.at[b] = slice(end, end := end + n_units[b] * len(system.blocks[b].G))
            self.ends.append(end)
        self.moving, self.kept, self.size = self.ends

    def of_kind(self, *kinds: int) -> list[int]:
        """Some of the blocks."""
        return [b for b, kind in enumerate(self.kinds) if kind in kinds]

    def _innovations(self, kind: int, offset: int) -> Array:
        W = np.zeros((self.ends[kind] - offset,) * 2)
        for b in self.of_kind(kind):
            at, block = slice(self.at[b].start - offset, self.at[b].stop - offset), self.system.blocks[b]
            W[at, at] = _across(block, self.n_units[b], block.W)
        return W

    @lazy
    def _steady(self) -> tuple[Array, Array, Index, Array]:
        soft, inflate = np.zeros(0, np.int64), np.zeros((0, 0))
        for at, block in zip(self.at, self.system.blocks, strict=True):
            if block.inflate is not None:
                soft, inflate = np.arange(at.start, at.stop), block.inflate
        return self._innovations(MOVING, 0), self._innovations(TRANSIENT, self.kept), soft, inflate

    def motion(self, begin: int, end: int) -> Motion:
        """Over some periods."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros((1, 0)))]
        shift, jumps = np.zeros((0, self.moving)), [np.zeros((0, 4))]
        for b in self.of_kind(MOVING):
            block, first = (
                self.system.blocks[b],
                self.at[b].start + len(self.system.blocks[b].G) * np.arange(self.n_units[b]),
            )
            if block.coupling is None:
                i, j = np.nonzero(block.G)
                values = np.tile(block.G[i, j], first.size)[None]
                parts.append(((first[:, None] + i).ravel(), (first[:, None] + j).ravel(), values))
            else:
                i, j, values, inputs = block.coupling.over(begin, end)
                parts.append((first[0] + i, first[0] + j, values))
                if inputs is not None:
                    shift = shift if len(shift) else np.zeros((end - begin, self.moving))
                    shift[:, first] = inputs
            for period, chosen, variance in block.jumps:
                (i, j), at = np.nonzero(variance), first[chosen, None]
                entries = np.broadcast_arrays(period - begin, at + i, at + j, variance[i, j])
                jumps.append(np.stack(entries, axis=2).reshape(-1, 4))
        rows, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        periods = max(len(part[2]) for part in parts)
        values = np.hstack([np.broadcast_to(part[2], (periods, part[2].shape[1])) for part in parts])
        G, transposed = _by_rows(rows, columns, values, self.moving), _by_rows(columns, rows, values, self.moving)
        W, transient, soft, inflate = self._steady
        return Motion(G, transposed, W, transient, shift, np.vstack(jumps), soft, inflate)

    def loadings(self, rows: Rows) -> tuple[Index, Array]:
        """Each row's states, and its loadings on them."""
        layout = self.system.layout
        block, state, F = layout.loaded
        first = np.array([at.start for at in self.at])[block] + state
        sizes = np.array([part.shape[1] for part in layout.F])[block]
        return owned(first + sizes * rows.unit[:, block], np.int64), owned(rows.x @ F)

    def sorted(self, rows: Rows, starts: Index) -> Sorted:
        """Rows that are already in time order."""
        if rows.unit.shape[1]:
            return Sorted(starts, *self.loadings(rows), self.system.V[rows.noise])
        order = np.concatenate([np.arange(at.start, at.stop) for at in self.at]).argsort()  # they are `condensed`
        Z = rows.x if (np.diff(order) == 1).all() else rows.x.take(order, axis=1)
        return Sorted(starts, np.zeros((len(Z), 0), np.int64), Z, self.system.V[rows.noise])

    def matrix(self, rows: Rows, target: Index, targets: int) -> sparse.csr_array:
        """The loadings of sums of rows."""
        columns, Z = self.loadings(rows)
        used = Z != 0
        where = (np.broadcast_to(target[:, None], Z.shape)[used], columns[used])
        return sparse.csr_array((Z[used], where), (targets, self.size))

    def grown(self, joint: DenseState) -> DenseState:
        """With these units. New ones started with the others, and are known only through them."""
        if joint.n_units == self.n_units:
            return joint
        old, blocks = Stack(self.system, joint.n_units), self.system.blocks
        T, m, P = np.zeros((self.kept, old.kept)), np.zeros((self.kept, joint.m.shape[1])), np.zeros((self.kept,) * 2)
        for b in self.of_kind(MOVING, CONSTANT):
            block, had, count = blocks[b], old.at[b].stop - old.at[b].start, self.n_units[b] - joint.n_units[b]
            T[self.at[b]][:had, old.at[b]], new = np.eye(had), slice(self.at[b].start + had, self.at[b].stop)
            if count and len(block.G):
                (mean, C), left = unseen(block, joint.periods), np.eye(count)
                if block.between is not None:
                    weights, root = block.between.later(joint.n_units[b])
                    T[new, old.at[b]] = np.kron(weights, np.eye(len(C)))
                    left = root @ root.T if had else block.between.matrix
                m[new], P[new, new] = np.tile(mean.reshape(len(C), -1), (count, 1)), np.kron(left, C)
        if old.kept:
            m, P = m + T @ joint.m, P + T @ joint.P @ T.T
        held = joint.held if joint.held.size else np.zeros_like(self._steady[3])
        return joint._replace(n_units=self.n_units, m=m, P=P, held=held)
