"""Questions about units that a system does not have: new places, and new groups beside them.

    x_new = k' K^-1 x + e,     with K (units, units) between the known units, and k (units,) with the new one

A field at a new place is a weighted sum of the known units, plus a remainder that is independent of all the data and
follows the block's own dynamics. The engines answer the first part. A new exchangeable group is all remainder.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory
from dhm.statespace.system.equations import Block, KrigingLoadings, PredictionRows, System, unseen
from dhm.statespace.system.path import Root

# Covariances between new places are formed this many places at a time.
PLACES_AT_ONCE = 1500


class NewUnits(NamedTuple):
    """The rows that ask about new units of one block."""

    block: int
    rows: Index
    unit: Index  # for each of those rows, counting only the new units asked about
    places: Any  # of those units, if the block has a structure
    afresh: bool = False  # they are a new draw of the block, of which the known units say nothing


def split(
    asked: PredictionRows, n_units: tuple[int, ...], places: list[Any], afresh: Index
) -> tuple[Index, list[NewUnits]]:
    """The rows' units with the new ones replaced by the first, and the rows that had those.

    The rows where `afresh` holds ask about a new draw of the last block.
    """
    unit, found = asked.rows.unit.copy(), []
    for b, count in enumerate(n_units):
        for again in (True, False) if b == len(n_units) - 1 else (False,):
            if (rows := np.flatnonzero(afresh if again else unit[:, b] >= count)).size:
                new, own = np.unique(unit[rows, b], return_inverse=True)
                found.append(NewUnits(b, rows, own, None if places[b] is None else places[b][new], again))
                unit[rows, b] = 0
    return unit, found


class KrigingResidual:
    """One block's part of some targets, at new units."""

    def __init__(self, system: System, new_units: NewUnits, asked: PredictionRows) -> None:
        layout, (b, rows, self.unit, self.places, self.afresh) = system.layout, new_units
        self.block: Block = system.blocks[b]
        self.b, self.count, self.targets = b, int(self.unit.max()) + 1, asked.targets
        self.t, self.target = asked.rows.t[rows], asked.target[rows]
        self.x = asked.rows.x[rows, layout.channels[b] : layout.channels[b + 1]]
        self.z = self.x @ layout.F[b]

    @lazy
    def _known(self) -> Array:
        assert self.block.between is not None
        return np.zeros((self.count, 0)) if self.afresh else self.block.between.loadings(self.places)

    def loadings(self) -> KrigingLoadings | None:
        """The part that the known units explain."""
        if self.block.between is None or self.afresh:
            return None
        x = [sparse.csr_array((column, (self.target, self.unit)), (self.targets, self.count)) for column in self.x.T]
        return KrigingLoadings(self.b, x, self.block.between.weights(self._known))

    def explained(self, states: Array) -> Array:
        """The same part, given the known units' paths."""
        if self.block.between is None:
            return np.zeros(self.targets)
        periods, at = np.unique(np.minimum(self.t + 1, len(states) - 1), return_inverse=True)
        field = self.block.between.weights(self._known) @ states[periods]
        return np.bincount(self.target, (field[at, self.unit] * self.z).sum(axis=1), self.targets)

    def _left(self, a: Index, b: Index) -> Array:
        between = self.block.between
        assert between is not None
        whole = between.kernel.covariance(between.values, self.places[a], self.places[b])
        return np.asarray(whole - self._known[a] @ self._known[b].T)

    def _marginal(self, t: Index) -> Array:
        """The covariance of one unit in each of these periods."""
        periods, at = np.unique(t, return_inverse=True)
        block, found = self.block, []
        for period, step in zip(periods.tolist(), np.diff(periods, prepend=-1).tolist(), strict=True):
            block = block._replace(C0=unseen(block, step, period + 1 - step)[1])
            found.append(block.C0)
        return np.array(found)[at]

    def variance(self) -> Array:
        """Each target's."""
        pairs, first, at = np.unique(self.target.astype(np.int64) * self.count + self.unit, True, True)
        z, (target, unit) = np.zeros((pairs.size, self.z.shape[1])), np.divmod(pairs, self.count)
        np.add.at(z, at, self.z)
        zC, between = (z[:, None] @ self._marginal(self.t[first]))[:, 0], self.block.between
        if between is None:
            return np.bincount(target, (zC * z).sum(axis=1), self.targets)
        left = between.kernel.variance(between.values, self.places) - (self._known**2).sum(axis=1)
        total = np.bincount(target, (zC * z).sum(axis=1) * np.maximum(left, 0.0)[unit], self.targets)
        sums = np.flatnonzero(np.bincount(target) > 1)
        if sums.size:
            # Each state of each sum is a weighting of the places, so one pass over their covariance serves all.
            own, p = np.isin(target, sums), z.shape[1]
            where = (sums.searchsorted(target[own])[:, None] * p + np.arange(p)).ravel(), unit[own].repeat(p)
            A, B = (sparse.csc_array((each[own].ravel(), where), (sums.size * p, self.count)) for each in (z, zC))
            pieces, found = np.array_split(np.arange(self.count), 1 + self.count // PLACES_AT_ONCE), 0.0
            for a in pieces:
                found += sum((B[:, b] * (A[:, a] @ self._left(a, b))).sum(axis=1) for b in pieces)
            total[sums] = np.maximum(np.reshape(found, (-1, p)).sum(axis=1), 0.0)
        return total

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(targets, n)."""
        block, total, across = self.block, np.zeros((self.targets, n)), None
        if block.between is not None:
            require_memory(40.0 * self.count**2, f"Joint draws at {self.count:,} new places", "Use a coarser map.")
            across = Root(self._left(*[np.arange(self.count)] * 2)).S

        def shock(C: Array) -> Array:
            root = Root(C).S
            shape = (self.count if across is None else across.shape[1], root.shape[1], n)
            normals = root @ rng.standard_normal(shape)
            return normals if across is None else np.tensordot(across, normals, 1)

        order, state, reached = np.argsort(self.t, kind="stable"), None, 0
        for rows in np.split(order, np.flatnonzero(np.diff(self.t[order])) + 1):
            step, reached = int(self.t[rows[0]]) + 1 - reached, int(self.t[rows[0]]) + 1
            if state is None:
                state = shock(unseen(block, step)[1])
            else:
                G, W = unseen(block._replace(m0=np.eye(len(block.G)), C0=0 * block.C0), step, reached - step)
                state = G @ state + shock(W)
            np.add.at(total, self.target[rows], (self.z[rows, None] @ state[self.unit[rows]])[:, 0])
        return total
