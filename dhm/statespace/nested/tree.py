"""Eliminating the shared units one at a time, finest first.

A *factor* is a quadratic form J in some sums of signals, beside the responses. To eliminate a unit whose signals are
S e, add up the factors that involve it, and with A the map from its signals into those sums take

    L L' = I + S' A' J A S,      U = L^-1 S' A' J,      J -= U' U

What is left is a factor in the same sums less that unit. SweepSums that have become equal are merged, so under nested
groupings every matrix is as small as one unit's, and the cost is linear in the units. Going back gives each factor's
posterior mean and covariance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from dhm.runtime.jit import Array, Index, kernel
from dhm.statespace.nested.tiles import Classes
from dhm.statespace.system.equations import Layout

# The Python around one elimination, in the flops that a matrix product would do in that time.
NODE_OVERHEAD = 3e6

Sum = tuple[tuple[int, int, int], ...]  # the block, unit and channel of each term


class Node(NamedTuple):
    """One elimination. Its factor is numbered after the cells' and the earlier nodes'."""

    block: int
    size: int
    children: list[tuple[int, Index]]  # each factor that it adds up, and where its coordinates go: -1 for nowhere
    own: Index  # which of the unit's signals is in each coordinate, or -1


class Tree(NamedTuple):
    """The order of elimination. It depends only on the cells' units."""

    nodes: list[Node]
    signals: dict[int, Index]  # for each block, which of a unit's signals is in each of a cell's coordinates, or -1
    cost: float

    @classmethod
    def of(
        cls, layout: Layout, units: Index, classes: Classes, responses: int, periods: int, budget: float
    ) -> "Tree | None":
        """None if it would cost more than the budget."""
        q, lengths = responses, [1 if b <= layout.constant else periods for b in range(len(layout.F))]
        fixed = sum(channels[-1][0] <= layout.constant for channels in classes)
        moving, each = len(classes) - fixed, np.arange(periods)
        places = [q + k + (each[:1] if k < fixed else moving * each) for k in range(len(classes))]
        # A factor is its size, and the coordinates of each of its sums.
        factors: list[tuple[int, list[tuple[Sum, Index]]]] = []
        holders: dict[tuple[int, int], set[int]] = {}

        def file(size: int, sums: list[tuple[Sum, Index]]) -> None:
            for terms, _ in sums:
                for b, unit, _ in terms:
                    holders.setdefault((b, unit), set()).add(len(factors))
            factors.append((size, sums))

        def signals(b: int, size: int, channels: Iterator[tuple[int, Index]]) -> Index:
            found = np.full(size, -1)
            for c, at in channels:
                found[at] = c * lengths[b] + each[: lengths[b]]
            return found

        m = q + fixed + moving * periods
        for own in units.tolist():
            file(m, [(tuple((b, own[b], c) for b, c in terms), at) for terms, at in zip(classes, places, strict=True)])
        in_cell = {
            b: signals(b, m, ((c, at) for terms, at in factors[0][1] for own, _, c in terms if own == b))
            for b in range(1, len(layout.F))
        }
        counts = np.bincount([b for b, _ in holders], minlength=1)
        nodes, cost, spent = [], 0.0, set[int]()
        for b, unit in sorted(holders, key=lambda key: (-counts[key[0]], -key[0], key[1])):
            merged: dict[Sum, Index] = {}
            children, size = [], q
            for child in sorted(holders[b, unit] - spent):
                where = np.full(factors[child][0], -1)
                where[:q] = range(q)
                for terms, at in factors[child][1]:
                    if terms not in merged:
                        merged[terms] = size + each[: lengths[terms[-1][0]]]
                        size += merged[terms].size
                    where[at] = merged[terms]
                children.append((child, where))
                spent.add(child)
                cost += 30.0 * where.size**2 + NODE_OVERHEAD / 10
            mine = ((c, at) for terms, at in merged.items() for own, whose, c in terms if (own, whose) == (b, unit))
            nodes.append(Node(b, size, children, signals(b, size, mine)))
            left = ((tuple(term for term in terms if term[:2] != (b, unit)), at) for terms, at in merged.items())
            file(size, [(terms, at) for terms, at in left if terms])
            n = len(layout.F[b]) * lengths[b]
            if (cost := cost + NODE_OVERHEAD + n * (3.0 * n * (n + size) + size**2)) > budget:
                return None
        return cls(nodes, in_cell, cost)


@kernel
def _fold(M: Array, rows: Index, columns: Index, total: Array, back: bool) -> None:
    """total[rows, columns] += M, or the other way. Places of -1 are left out."""
    end = 0
    while end < columns.size:
        begin, end = end, end + 1
        while end < columns.size and columns[end] == columns[end - 1] + 1 > 0:
            end += 1
        here, there, count = np.uint64(begin), np.uint64(columns[begin]), np.uint64(end - begin)
        for i in range(rows.size if columns[begin] >= 0 else 0):
            row = rows[i]
            if row >= 0 and back:
                for j in range(count):
                    M[i, here + j] = total[row, there + j]
            elif row >= 0:
                for j in range(count):
                    total[row, there + j] += M[i, here + j]


def _folded(M: Array, rows: Index, columns: Index, shape: tuple[int, int]) -> Array:
    _fold(M, rows, columns, total := np.zeros(shape), False)
    return total


def picked(total: Array, rows: Index, columns: Index | None = None) -> Array:
    """Some rows and columns, with zeros for places of -1."""
    columns = np.arange(total.shape[1]) if columns is None else columns
    _fold(M := np.zeros((rows.size, columns.size)), rows, columns, total, True)
    return M


class Eliminated:
    """All the units taken out of the cells' information. `roots` has each block's S."""

    def __init__(self, tree: Tree, cells: Array, roots: dict[int, Array], responses: int, keep: bool) -> None:
        self.tree, self.roots, self.cells, self.size = tree, roots, *cells.shape[:2]
        factors, self.logdet = dict(enumerate(cells)), 0.0
        self._kept: list[tuple[Array, Array, Array]] = []
        for number, node in enumerate(tree.nodes, len(cells)):
            J, S, every = np.zeros((node.size, node.size)), roots[node.block], np.arange(node.size)
            for child, where in node.children:
                _fold(factors.pop(child), where, where, J, False)
            L, U = S[:0], S.T @ _folded(J, node.own, every, (len(S), node.size))
            if rank := len(U):
                precision = _folded(U, np.arange(rank), node.own, S.shape[::-1]) @ S
                precision.flat[:: rank + 1] += 1.0
                L, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
                if failed:
                    raise np.linalg.LinAlgError("the shared states' precision is not positive definite")
                self.logdet += 2 * float(np.log(L.diagonal()).sum())
                U = blas.dtrsm(1.0, L, U.T, side=1, lower=1, trans_a=1, overwrite_b=1).T
                J -= U.T @ U
            factors[number] = J
            if keep:
                self._kept.append((L, U, J))
        self.squares = sum(J[:responses, :responses] for J in factors.values())

    def back(self, weight: float, slopes: dict[int, Array]) -> tuple[list[tuple[Array, Array]], float]:
        """For one response of this weight: each cell's mean and covariance, and the most that any variance shrank.

        It adds to `slopes` twice the log-likelihood's slopes in the covariance of each block's signals.
        """
        moments: dict[int, tuple[Array, Array]] = {}
        shrunk = 1.0

        def prior(size: int) -> tuple[Array, Array]:
            return weight * np.eye(size, 1), np.zeros((size, size))

        for number, node in reversed(list(enumerate(self.tree.nodes, self.cells))):
            (L, U, J), S = self._kept.pop(), self.roots[node.block]
            mean, C = moments.pop(number) if number in moments else prior(node.size)
            if slopes:
                B = _folded(J, node.own, np.arange(node.size), (len(S), node.size))
                score, information = B @ mean, _folded(B, np.arange(len(S)), node.own, (len(S), len(S)))
                slopes[node.block] += score @ score.T + B @ C @ B.T - information
            if len(U):
                Y, UC = picked(blas.dtrsm(1.0, L, S.T, lower=1).T.copy(), node.own), U @ C
                middle, widest = UC @ U.T, C.diagonal().max()
                middle.flat[:: len(U) + 1] += 1.0
                half = Y @ (middle @ Y.T / 2 - UC)
                mean, C = mean - Y @ (U @ mean), C + half + half.T
                shrunk = max(shrunk, widest / max(C.diagonal().max(), 1e-300))
            for child, where in node.children:
                moments[child] = picked(mean, where), picked(C, where, where)
        return [moments.get(cell) or prior(self.size) for cell in range(self.cells)], shrunk
