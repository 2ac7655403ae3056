"""Random systems, and their oracle: the joint normal of all units in all periods."""

import numpy as np
import pytest
from scipy import linalg, stats

from dhm.statespace.select import choose_engine
from dhm.statespace.system.equations import Block, Jump, Layout, PredictionRows, Rows, System
from dhm.statespace.system.observations import ObservationSet
from tests.joint import random_variance

PERIODS, AHEAD = 7, 3


class Case:
    def __init__(self, seed, singular=True, rows=40):
        self.rng = rng = np.random.default_rng(seed)
        single, forgets = rng.random() < 0.15, rng.random() < 0.25
        constant, moving = (0, 0) if single else rng.integers(0, 3, 2)
        self.n_units = (1,) if single else (int(rng.integers(1, 7)), *rng.integers(1, 4, constant + moving).tolist())
        blocks, F = [], []
        for b, n_units in enumerate(self.n_units):
            p, fixed = rng.integers(0 if b == 0 and moving else 1, 4), 1 <= b <= constant
            G = rng.normal(size=(p, p)) * 0.5 * (rng.random((p, p)) < 0.7)
            if p > 1 and rng.random() < 0.2:
                G = np.eye(p) + np.eye(p, k=1)  # a state that never moves, but feeds another
            G = 0 * G if b == 0 and forgets else np.eye(p) if fixed or rng.random() < 0.3 else G
            jumps = tuple(
                Jump(int(rng.integers(PERIODS + 1)), np.unique(rng.integers(n_units, size=2)), random_variance(rng, p))
                for _ in range(0 if fixed else rng.integers(3))
            )
            W, C0 = random_variance(rng, p, singular) * (not fixed), random_variance(rng, p, singular)
            blocks.append(Block(G, W, rng.normal(size=p), C0, None, jumps))
            F.append(rng.normal(size=(rng.integers(1, 3) if p else 0, p)))
        layout = Layout(tuple(F), int(constant), forgets, False, choose_engine(single))
        self.system = System(layout, tuple(blocks), rng.uniform(0.3, 2, 1 if single else 3))
        self.rows = self.random_rows(rng.integers(1, rows), PERIODS)
        if seed % 3 == 0:
            self.rows = self.balanced(self.rows.take(slice(rows // 4)))
        self.obs = ObservationSet(layout, self.rows, self.n_units, 0, PERIODS)

    def balanced(self, rows):
        """The same rows for every group, so that their gains are shared, but for one entry that may differ."""
        rng, n = self.rng, len(rows.t)
        rows = rows.take(np.tile(np.arange(n), self.n_units[0]))
        rows.unit[:, 0], rows.y[:], i = np.arange(len(rows.t)) // n, rng.normal(size=len(rows.t)), rng.integers(n)
        other = self.random_rows(1, PERIODS)
        for name in rng.choice(["t", "x", "noise", "unit", "y"], 1):
            getattr(rows, name)[-1 - i] = getattr(other, name)[0]
        return rows

    def random_rows(self, n, periods, first=0):
        rng = self.rng
        unit = np.column_stack([rng.integers(count, size=n) for count in self.n_units]).astype(np.int32)
        if rng.random() < 0.5:
            unit = unit[:, :1] % np.array(self.n_units, np.int32)
        t, noise = rng.integers(first, periods, n, np.int32), rng.integers(0, self.system.V.size, n, np.int32)
        return Rows(t, rng.normal(size=n) * 2, unit, rng.normal(size=(n, self.system.layout.channels[-1])), noise)

    def questions(self, periods, first=0):
        rows = self.random_rows(12, periods, first)
        key = 2 * rows.t + self.rng.integers(2, size=12) if self.rng.random() < 0.5 else np.arange(12)
        target = np.unique(key, return_inverse=True)[1].astype(np.int32)
        return PredictionRows(rows._replace(y=np.full(12, np.nan)), target, target.max() + 1)


class Oracle:
    """Every state of every copy in every period, ordered by block, copy, period and state."""

    def __init__(self, system, n_units, periods=PERIODS + AHEAD):
        self.system, self.at, means, covs = system, {}, [], []
        for b, block in enumerate(system.blocks):
            p = len(block.G)
            power = [np.linalg.matrix_power(block.G, t) if p else block.G for t in range(periods + 1)]
            M = np.block([[power[t - s] * (s <= t) for s in range(periods + 1)] for t in range(1, periods + 1)])
            for unit in range(n_units[b]):
                extra = [
                    sum(j.variance for j in block.jumps if j.period == t and unit in j.units) for t in range(periods)
                ]
                self.at[b, unit] = sum(map(len, means)) + np.arange(periods * p).reshape(periods, p)
                means.append(M[:, :p] @ block.m0)
                covs.append(M @ linalg.block_diag(block.C0, *(block.W + e for e in extra)) @ M.T)
        self.mean, self.cov = np.concatenate(means), linalg.block_diag(*covs)

    def design(self, rows):
        X, layout = np.zeros((len(rows.t), len(self.mean))), self.system.layout
        for i, t in enumerate(rows.t):
            for b, F in enumerate(layout.F):
                X[i, self.at[b, rows.unit[i, b]][t]] = rows.x[i, layout.channels[b] : layout.channels[b + 1]] @ F
        return X

    def given(self, rows, before=np.inf):
        rows = rows.take(np.flatnonzero(rows.t < before))
        X = self.design(rows)
        gain = self.cov @ X.T @ np.linalg.inv(X @ self.cov @ X.T + np.diag(self.system.V[rows.noise]))
        return self.mean + gain @ (rows.y - X @ self.mean), self.cov - gain @ X @ self.cov

    def loglik(self, rows, scale=None):
        X = self.design(rows)
        mean, cov = X @ self.mean, X @ self.cov @ X.T + np.diag(self.system.V[rows.noise])
        if scale is None:
            return stats.multivariate_normal(mean, cov).logpdf(rows.y)
        return stats.multivariate_t(mean, cov * scale.estimate, df=scale.df).logpdf(rows.y)

    def targets(self, asked):
        return np.eye(asked.targets)[:, asked.target] @ self.design(asked.rows)


def assert_slopes(gradient, case, scale, free=np.any):
    """A gradient against differences of the joint normal, in a random direction that moves what is `free` of each W."""
    system = case.system
    dW = [random_variance(case.rng, len(block.G)) * free(block.W) for block in system.blocks]
    dC, dV = [random_variance(case.rng, len(block.G)) for block in system.blocks], case.rng.random(system.V.size)

    def loglik(h):
        moved = zip(system.blocks, dW, dC, strict=True)
        blocks = [block._replace(W=block.W + h * W, C0=block.C0 + h * C) for block, W, C in moved]
        return Oracle(System(system.layout, blocks, system.V + h * dV), case.n_units).loglik(case.rows, scale)

    slope = sum(np.sum(a * b) for a, b in zip([*gradient.W, *gradient.C0, gradient.V], [*dW, *dC, dV], strict=True))
    assert slope == pytest.approx((loglik(1e-6) - loglik(-1e-6)) / 2e-6, rel=1e-5, abs=1e-5)
