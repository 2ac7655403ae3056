"""The Cholesky factorisation of a space-time precision on a mesh, by nested dissection.

Each node carries all its periods, so every step is dense algebra on a *front*: the nodes of one separator, against
those of the enclosing separators that they touch, and a *border* of shared coefficients. The matrix is

    [ Qs (x) Qt + H     cross  ]       H joins two nodes only within a period.
    [ cross'            corner ]
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.runtime import lapack
from dhm.runtime.jit import Array, Index, kernel, owned

LEAF_NODES = 12


class Front(NamedTuple):
    """One separator, or one leaf."""

    own: Index
    boundary: Index  # in the order of elimination
    entries: Index  # of the pattern, from an own node to an own or a boundary one
    rows: Index  # each entry's place among own nodes
    columns: Index  # and among those followed by the boundary
    children: list[tuple[int, Index]]  # each with its boundary's places here


class Dissection:
    """A mesh's fronts, children first. The pattern joins nodes up to two edges apart."""

    def __init__(self, positions: Array, triangles: Index) -> None:
        self.nodes = n = len(positions)
        pairs = triangles.repeat(3, axis=1).ravel(), np.tile(triangles, 3).ravel()
        near = sparse.csr_array((np.ones(pairs[0].size), pairs), (n, n))
        self.pattern = sparse.csr_array(near @ near)
        self.pattern.sort_indices()
        self.i, self.j = np.arange(n).repeat(np.diff(self.pattern.indptr)), self.pattern.indices.astype(np.int64)
        self.mirrored = self.entries(self.j, self.i)
        self.fronts: list[Front] = []
        tree: list[tuple[Index, list[int]]] = []
        self._split(np.arange(n), positions, tree)
        rank = np.argsort(np.concatenate([own for own, _ in tree]))
        place = np.zeros(n, np.int64)
        for own, children in tree:
            entries = np.concatenate([np.zeros(0, int), *(np.arange(*self.pattern.indptr[i : i + 2]) for i in own)])
            touched = np.unique(np.concatenate([self.j[entries], *(self.fronts[c].boundary for c in children)]))
            first = rank[own].min() if own.size else 0
            boundary = np.setdiff1d(touched[rank[touched] >= first], own)
            boundary, entries = boundary[np.argsort(rank[boundary])], entries[rank[self.j[entries]] >= first]
            place[np.concatenate([own, boundary])] = np.arange(own.size + boundary.size)
            below = [(c, place[self.fronts[c].boundary]) for c in children]
            self.fronts.append(Front(own, boundary, entries, place[self.i[entries]], place[self.j[entries]], below))

    def entries(self, i: Index, j: Index) -> Index:
        """The places in the pattern of some pairs of nodes."""
        return np.asarray((self.i * self.nodes + self.j).searchsorted(i.astype(np.int64) * self.nodes + j))

    def _split(self, nodes: Index, positions: Array, tree: list[Any]) -> int:
        """Cut across whichever of a few directions and places gives the thinnest separator."""
        own, halves = nodes, []
        if nodes.size > LEAF_NODES:
            graph, centred = self.pattern[nodes][:, nodes], positions[nodes] - positions[nodes].mean(axis=0)
            along = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
            ranks = np.argsort(np.argsort(along @ np.array([[1, 0, 1, 1], [0, 1, 1, -1]]), axis=0), axis=0)
            sides = np.hstack([ranks < share * nodes.size for share in (0.5, 0.42, 0.58)])
            cuts = sides & (graph @ (1.0 * ~sides) > 0)
            sizes, rest = cuts.sum(axis=0), (sides & ~cuts).sum(axis=0)
            best = int(np.argmin(sizes / np.maximum(rest * (nodes.size - sizes - rest), 1e-9)))
            own, halves = nodes[cuts[:, best]], [nodes[sides[:, best] & ~cuts[:, best]], nodes[~sides[:, best]]]
        children = [self._split(half, positions, tree) for half in halves if half.size]
        tree.append((own, children))
        return len(tree) - 1

    def cost(self, periods: int) -> tuple[float, float]:
        """The arithmetic of a factorisation, and the bytes that it and its inverse hold."""
        a, b = periods * np.array([(front.own.size, front.boundary.size) for front in self.fronts], float).T
        return float(np.sum(a**3 / 3 + a * b * (a + b) + 60 * (a + b) ** 2)), float(
            8 * a @ (a + b) + 32 * max((a + b) ** 2)
        )


@kernel
def _assemble(rows: Index, columns: Index, Qs: Array, Qt: Array, H: Array, own: Array, across: Array) -> None:
    T = len(Qt)
    for e in range(rows.size):
        inside = columns[e] * T < len(own)
        target, first = own if inside else across, columns[e] * T - (0 if inside else len(own))
        for t in range(T):
            for s in range(max(t - 1, 0), min(t + 2, T)):
                target[rows[e] * T + t, first + s] = Qs[e] * Qt[t, s] + (H[e, t] if s == t else 0.0)


@kernel
def _exchange(child: Array, at: Index, own: Array, across: Array, rest: Array, down: bool) -> None:
    """Add a child's matrix into its parent's or, going down, read it out. `at` rises."""
    a, split = len(own), np.searchsorted(at, len(own))
    for i in range(at.size):
        for part in range(0 if i < split else 1, 2):
            target = own[at[i]] if part == 0 else across[at[i]] if i < split else rest[at[i] - a]
            for j in range(split * part, at.size if part else split):
                k = np.uint64(at[j] - a * part)
                if down:
                    child[i, j] = target[k]
                else:
                    target[k] += child[i, j]
        for j in range(split if down and i >= split else 0):
            child[i, j] = child[j, i]


@kernel
def _read(rows: Index, columns: Index, own: Array, across: Array, same: Array, next_to: Array) -> None:
    T = same.shape[1]
    for e in range(rows.size):
        inside = columns[e] * T < len(own)
        source, i, j = own if inside else across, rows[e] * T, columns[e] * T - (0 if inside else len(own))
        for t in range(T):
            same[e, t] = source[i + t, j + t]
            next_to[e, t] = source[i + t, j + t + 1] + source[i + t + 1, j + t] if t + 1 < T else 0.0


class Inverse(NamedTuple):
    """The parts of the inverse that rows can ask about."""

    same: Array  # (entries, periods): within a period
    next_to: Array  # (entries, periods): between a period and the next, summed over both ways round
    cross: Array  # (nodes, periods, border)
    corner: Array


class SparseFactor:
    """Vectors are (nodes x periods + border, columns), node by node."""

    def __init__(self, mesh: Dissection, Qs: Array, Qt: Array, H: Array, cross: Array, corner: Array) -> None:
        self.mesh, self.T, self.K, work = mesh, len(Qt), len(corner), lapack.workspace()
        self.factors: list[tuple[Array, Array]] = []
        waiting: dict[int, Array] = {}
        for position, front in enumerate(mesh.fronts):
            a, b = front.own.size * self.T, front.boundary.size * self.T + self.K
            own, across, rest = np.zeros((a, a)), np.zeros((a, b)), np.zeros((b, b))
            _assemble(front.rows, front.columns, Qs[front.entries], Qt, H[front.entries], own, across)
            across[:, b - self.K :] = cross[front.own].reshape(a, self.K)
            for child, at in front.children:
                _exchange(waiting.pop(child), self._spread(at, a + b), own, across, rest, False)
            if a and not lapack.factor(own, work):
                raise np.linalg.LinAlgError("the field's precision is not positive definite")
            lapack.solve(own, across, False, work)
            lapack.subtract_square(rest, across, work)
            self.factors.append((own, across))
            waiting[position] = rest
        self.corner = np.linalg.cholesky(corner + rest)
        self.logdet = 2 * sum(float(np.log(L.diagonal()).sum()) for L in (self.corner, *(f[0] for f in self.factors)))

    def _spread(self, nodes: Index, size: int | None = None) -> Index:
        """Nodes' places in a vector; then the border's, if it ends one of this size."""
        at = (nodes[:, None] * self.T + np.arange(self.T)).ravel()
        return at if size is None else np.concatenate([at, np.arange(size - self.K, size)])

    def forward(self, v: Array) -> Array:
        """L^-1 v, in place."""
        work = lapack.workspace()
        for front, (L, U) in zip(self.mesh.fronts, self.factors, strict=True):
            lapack.solve(L, w := v[at := self._spread(front.own)], False, work)
            v[at] = w
            v[self._spread(front.boundary, len(v))] -= U.T @ w
        v[len(v) - self.K :] = np.linalg.solve(self.corner, v[len(v) - self.K :])
        return v

    def backward(self, v: Array) -> Array:
        """L'^-1 v, in place."""
        work, v[len(v) - self.K :] = lapack.workspace(), np.linalg.solve(self.corner.T, v[len(v) - self.K :])
        for front, (L, U) in zip(self.mesh.fronts[::-1], self.factors[::-1], strict=True):
            at = self._spread(front.own)
            lapack.solve(L, w := v[at] - U @ v[self._spread(front.boundary, len(v))], True, work)
            v[at] = w
        return v

    def inverse(self) -> Inverse:
        """By Takahashi's recursion, from the root down."""
        mesh, work, root = self.mesh, lapack.workspace(), np.linalg.inv(self.corner)
        found = Inverse(*np.zeros((2, mesh.i.size, self.T)), np.zeros((mesh.nodes, self.T, self.K)), root.T @ root)  # type: ignore[call-arg]
        waiting = {len(mesh.fronts) - 1: owned(found.corner)}
        for position in reversed(range(len(mesh.fronts))):
            front, rest, (own, gain) = (
                mesh.fronts[position],
                waiting.pop(position),
                (part.copy() for part in self.factors[position]),
            )
            lapack.solve(own, gain, True, work)
            across = -gain @ rest
            if own.size:
                lapack.invert(own, work)
                own -= across @ gain.T
            values = np.zeros((2, front.entries.size, self.T))
            _read(front.rows, front.columns, own, across, *values)
            for whole, part in zip(found, values, strict=False):
                whole[front.entries] = whole[mesh.mirrored[front.entries]] = part
            found.cross[front.own] = across[:, len(rest) - self.K :].reshape(front.own.size, self.T, self.K)
            for child, at in front.children:
                spread = self._spread(at, len(own) + len(rest))
                _exchange(waiting.setdefault(child, np.empty((spread.size,) * 2)), spread, own, across, rest, True)
        return found
