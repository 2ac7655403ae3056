"""A panel's likelihood, gradient and smoothed signals, from its first period to its last.

1. Each cell's groups give their information on the cell's signals (`tiles.py`, `sweeps.py`).
2. The shared units are eliminated from that, one by one (`tree.py`), which gives the likelihood.
3. Each cell's posterior goes back through its groups' smoothers, as a mean and the columns of a root.

The cost is linear in the groups and in the units of nested groupings. It grows with the square of the periods for each
group and with their cube for each shared unit, so the grouped filter's windows take over for long histories.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import in_parallel, memory_limit
from dhm.runtime.vectors import DOUBLES
from dhm.statespace.nested.sweeps import LocalStates, SweepSums, Work, in_tiles, sweep
from dhm.statespace.nested.tiles import Seats, Tiles, tiled
from dhm.statespace.nested.tree import NODE_OVERHEAD, Eliminated, Tree, picked
from dhm.statespace.system.engine import Estimates
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.path import Root, SignalPrior
from dhm.statespace.system.windows import MOST_SHARDS, SHARD_WORK

# A smoothed variance is left to the square-root forms if it is the difference of two that are this many times larger.
MOST_SHRINKAGE = 1e6


class NestedPanel(NamedTuple):
    """Some observations, ready for any system."""

    tiles: Tiles
    tree: Tree
    shards: list[tuple[int, int]]  # ranges of octets
    cost: float  # of one likelihood

    @classmethod
    def of(cls, obs: ObservationSet, budget: float) -> "NestedPanel | None":
        """None unless it suits them, and costs less than the budget."""
        layout, asked, periods = obs.layout, obs.asked, obs.end - obs.begin
        if not layout.exchangeable or obs.begin or obs.wants_row_slopes or not obs.rows.t.size:
            return None
        if asked and (asked.kriged or asked.targets < asked.target.size or (asked.rows.noise < 0).any()):
            return None
        if budget < 100.0 * obs.rows.t.size * periods * (len(layout.F) > 1 + layout.constant) / DOUBLES:
            return None
        if (seats := obs.priced(Seats.of)) is None or len(seats.units) * NODE_OVERHEAD / 10 > budget:
            return None
        tiles, classes = tiled(obs, seats)
        p, m, k = layout.F[0].shape[1], tiles.coordinates, tiles.inputs.size
        each = 30.0 * (4 + p + k)
        work = np.where(tiles.alike, 4 * each, 700 + 60 * p**2 + (m + tiles.constant) / 2 * each) * tiles.x.shape[2]
        if (cost := float(work.sum())) > budget or 32.0 * len(seats.units) * m**2 > memory_limit() / 2:
            return None
        known, key = obs.priced(_trees), (classes, tiles.responses)
        if key not in known:
            known[key] = Tree.of(layout, seats.units, *key, periods, budget - cost)
        if (tree := known[key]) is None:
            return None
        count = min(MOST_SHARDS, int(cost / SHARD_WORK / (1 + m**2 / 1e5)) // 2 * 2)
        cuts = work.cumsum().searchsorted(np.arange(1, count) * cost / max(count, 1)).tolist()
        return cls(tiles, tree, list(pairwise(sorted({0, *cuts, work.size}))), cost + tree.cost + 2 * NODE_OVERHEAD)


def _trees(_: ObservationSet) -> dict:
    return {}


class PanelPosterior:
    """The likelihood under one system. With `keep`, one pass back may follow."""

    def __init__(self, system: System, panel: NestedPanel, keep: bool = False) -> None:
        (self.tiles, tree, self.shards, _), self.system, layout = panel, system, system.layout
        q, m, periods = self.tiles.responses, self.tiles.coordinates, self.tiles.x.shape[2] // self.tiles.layers
        self.local = LocalStates.of(layout.F[0], system.blocks[0], self.tiles.layers)
        self.priors = {
            b: SignalPrior(layout.F[b], system.blocks[b], 1 if b <= layout.constant else periods) for b in tree.signals
        }
        self.mean = np.zeros((m, q))
        for b, prior in self.priors.items():
            self.mean += picked(prior.mean.reshape(len(prior.S), q), tree.signals[b])
        U, H = np.eye(m, in_tiles(m))[None], np.zeros((self.tiles.cell[-1] + 1, m, m))
        U[0, :, :q] -= self.mean

        def inform(shard: tuple[int, int]) -> SweepSums:
            cells = self._cells(shard)
            return self._sweep(shard, U, np.ones(1, bool), np.zeros((cells.stop - cells.start, *U.shape[1:])))

        totals = np.zeros(3)
        for shard, sums in zip(self.shards, in_parallel(inform, self.shards), strict=True):
            H[self._cells(shard)] += sums.H[:, :, :m]
            totals += sums.totals
        H[:, :q, :q] -= self.mean.T @ H[:, :, :q]
        H = np.where(np.tri(m, dtype=bool), H, H.swapaxes(1, 2))
        self.shared = Eliminated(tree, H, {b: prior.S for b, prior in self.priors.items()}, q, keep)
        squares = self.shared.squares if q > 1 else float(self.shared.squares[0, 0])  # type: ignore[index]
        self.loglik_terms = LoglikTerms(float(totals[0]), float(totals[1]) + self.shared.logdet, squares)
        if not self.loglik_terms.finite:
            raise np.linalg.LinAlgError("the rows' covariance is not positive definite")

    def _cells(self, shard: tuple[int, int]) -> slice:
        return slice(self.tiles.cell[shard[0]], self.tiles.cell[shard[1] - 1] + 1)

    def _sweep(
        self, shard: tuple[int, int], U: Array, lower: Index, H: Array | None = None, answers: Array | None = None
    ) -> SweepSums:
        """For the information, for the answers, or with neither for the slopes."""
        local, V, wanted = self.local, self.system.V, H is None and answers is None
        W, first = (np.zeros((size * wanted, size, DOUBLES)) for size in (len(local.W), local.lasting))
        H, answers = np.zeros((0, 0, 0)) if H is None else H, np.zeros((0, 2)) if answers is None else answers
        sums = SweepSums(np.zeros(3), H, W, first, np.zeros(V.size * wanted), answers)
        sweep(local, self.tiles, *shard, V, U, lower, Work.of(local, self.tiles), sums)
        return sums

    def _smooth(self, cells: list[tuple[Array, Array]], weight: float, answers: Array | None = None) -> list[SweepSums]:
        m = len(self.mean)
        U, lower = np.zeros((len(cells), m, in_tiles(m))), np.ones(len(cells), bool)
        for cell, (mean, C) in enumerate(cells):
            root, failed = lapack.dpotrf(C[1:, 1:], lower=1) if m > 1 else (C[1:, 1:], 0)
            if failed:
                root, lower[cell] = Root(C[1:, 1:]).S, False
            U[cell, :, :1], U[cell, 1:, 1 : 1 + root.shape[1]] = mean - weight * self.mean, root

        def smooth(shard: tuple[int, int]) -> SweepSums:
            return self._sweep(shard, U[self._cells(shard)], lower[self._cells(shard)], None, answers)

        return list(in_parallel(smooth, self.shards))

    def gradient(self, precision: float) -> Gradient:
        """For one response, given the expected inverse of any common factor on the variances."""
        weight, local = precision**0.5, self.local
        by_covariance = {b: np.zeros((len(prior.S),) * 2) for b, prior in self.priors.items()}
        parts = self._smooth(self.shared.back(weight, by_covariance)[0], weight)
        W, first, V = (np.sum([part[i] for part in parts], axis=0) / 2 for i in (2, 3, 4))
        lasting, back = local.order[: local.lasting], np.argsort(local.order)
        G = self.system.blocks[0].G[lasting]
        slopes = [(W.sum(axis=2)[back][:, back], G.T @ first.sum(axis=2) @ G)]
        slopes += [prior.slopes(by_covariance[b] / 2) for b, prior in self.priors.items()]
        return Gradient([own[0] for own in slopes], [own[1] for own in slopes], V, [0.0] * len(slopes))

    def signal_moments(self, targets: int) -> Estimates | None:
        """Smoothed. None if a prior is so wide that they would lose digits."""
        (cells, shrunk), answers = self.shared.back(1.0, {}), np.zeros((targets, 2))
        if shrunk > MOST_SHRINKAGE or any(part.totals[2] for part in self._smooth(cells, 1.0, answers)):
            return None
        return Estimates(answers[:, 0], answers[:, 1])
