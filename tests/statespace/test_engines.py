"""Both engines, with windows of every length, against the joint normal of all copies in all periods."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from dhm.statespace.grouped import step
from dhm.statespace.select import choose_engine, engine_for
from dhm.statespace.system import observations as obs
from dhm.statespace.system.equations import Block, Jump, Layout, PredictionRows, Rows, System
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from tests.joint import random_variance

seeds = st.integers(0, 2**32 - 1)
lengths = st.sampled_from([1, 2, 3, 100])
PERIODS, AHEAD = 7, 3


def windows_of(length):
    return mock.patch.object(obs, "window_length", lambda *_: length)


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


@given(seeds, lengths, st.sampled_from([None, Scale(3.0, 5.0)]), st.sampled_from([40, 300]))
def test_likelihood_matches_the_joint_normal(seed, length, scale, rows):
    case = Case(seed, rows=rows)
    expected = Oracle(case.system, case.n_units).loglik(case.rows, scale)
    with windows_of(length):
        for data in (case.obs, case.obs.collapsed()):
            assert engine_for(case.system).loglik_terms(data).loglik(scale) == pytest.approx(expected, abs=1e-8)


@given(seeds, lengths, st.sampled_from(["smoothed", "filtered", "prior"]))
def test_answers_and_states_match_the_joint_normal(seed, length, kind):
    case = Case(seed)
    oracle, engine, asked = Oracle(case.system, case.n_units), engine_for(case.system), case.questions(PERIODS + AHEAD)
    horizon = {"smoothed": np.inf, "filtered": 1, "prior": 0}[kind]
    known = [oracle.given(case.rows, t + horizon) for t in range(PERIODS + AHEAD)]
    with windows_of(length):
        found = engine.signal_moments(engine.start(), case.obs.asking(asked, case.n_units, PERIODS + AHEAD), kind)
        for target, t in zip(asked.target, asked.rows.t, strict=True):
            x, (mean, cov) = oracle.targets(asked)[target], known[t]
            assert_allclose([found.mean[target], found.variance[target]], [x @ mean, x @ cov @ x], atol=1e-7)
        for b, block in enumerate(case.system.blocks):
            found = engine.states(case.obs, b, slice(0, len(block.G)), kind)
            for t, unit in np.ndindex(PERIODS, case.n_units[b]):
                at, (mean, cov) = oracle.at[b, unit][t], known[t]
                assert_allclose([found.mean[t, unit], found.variance[t, unit]], [mean[at], cov[at, at]], atol=1e-7)


@given(seeds, lengths)
def test_updates_with_late_copies_forecast_as_the_joint_normal_does(seed, length):
    case = Case(seed)
    blocks = tuple(block._replace(jumps=()) for block in case.system.blocks)
    system = case.system._replace(blocks=blocks)
    oracle, engine, asked = Oracle(system, case.n_units), engine_for(system), case.questions(PERIODS + AHEAD, PERIODS)
    state = engine.start()
    with windows_of(length):
        for begin, end in [(0, 2), (2, 3), (3, 6), (6, 7)]:
            n_units = tuple((case.rows.unit[case.rows.t < end].max(axis=0, initial=0) + 1).tolist())
            rows = case.rows.take(np.flatnonzero((begin <= case.rows.t) & (case.rows.t < end)))
            state = engine.filter(state, ObservationSet(system.layout, rows, n_units, begin, end))
        ahead = ObservationSet(system.layout, rows.take(slice(0)), case.n_units, PERIODS, PERIODS + AHEAD, asked)
        found = engine.signal_moments(state, ahead, "smoothed")
    X, (mean, cov) = oracle.targets(asked), oracle.given(case.rows)
    assert state.loglik_terms.loglik(None) == pytest.approx(oracle.loglik(case.rows), abs=1e-8)
    assert_allclose([found.mean, found.variance], [X @ mean, np.diag(X @ cov @ X.T)], atol=1e-8)


@given(seeds, lengths)
def test_joint_draws_have_the_joint_normal_covariance(seed, length):
    case, n = Case(seed), 20_000
    oracle, engine, asked = Oracle(case.system, case.n_units), engine_for(case.system), case.questions(PERIODS + AHEAD)
    with windows_of(length):
        found = engine.draw(engine.start(), case.obs.asking(asked, case.n_units, PERIODS + AHEAD), n, case.rng)
    X, (mean, cov) = oracle.targets(asked), oracle.given(case.rows)
    cov = X @ cov @ X.T
    sd = np.sqrt(np.abs(np.diag(cov)))
    assert_allclose(found[:, 0], X @ mean, atol=1e-7)
    assert np.all(np.abs(found[:, 1:] @ found[:, 1:].T / n - cov) <= 5 * np.sqrt(2 / n) * np.outer(sd, sd) + 1e-10)


@given(seeds, lengths, st.sampled_from([None, Scale(3.0, 5.0)]), st.sampled_from([40, 300]))
def test_gradient_matches_differences_of_the_joint_normal(seed, length, scale, rows):
    case = Case(seed, singular=False, rows=rows)
    system = case.system._replace(layout=replace(case.system.layout, engine=choose_engine(single=False)))
    with windows_of(length):
        _, gradient = engine_for(system).gradient(case.obs.collapsed(), scale)
    dW = [random_variance(case.rng, len(block.G)) * block.W.any() for block in system.blocks]
    dC, dV = [random_variance(case.rng, len(block.G)) for block in system.blocks], case.rng.random(system.V.size)

    def loglik(h):
        moved = zip(system.blocks, dW, dC, strict=True)
        blocks = [block._replace(W=block.W + h * W, C0=block.C0 + h * C) for block, W, C in moved]
        return Oracle(System(system.layout, blocks, system.V + h * dV), case.n_units).loglik(case.rows, scale)

    slope = sum(np.sum(a * b) for a, b in zip([*gradient.W, *gradient.C0, gradient.V], [*dW, *dC, dV], strict=True))
    assert slope == pytest.approx((loglik(1e-6) - loglik(-1e-6)) / 2e-6, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_shards_give_the_same_answer_on_any_number_of_threads(seed, monkeypatch):
    case = Case(seed, rows=300)
    engine, asked = engine_for(case.system), case.questions(PERIODS)

    def answers():
        data = case.obs.asking(asked, case.n_units, PERIODS)
        return np.concatenate(
            [engine.loglik_terms(case.obs), *engine.signal_moments(engine.start(), data, "smoothed")[:2]]
        )

    whole = answers()
    monkeypatch.setattr(step, "SHARD_WORK", 1)
    threaded = answers()
    monkeypatch.setenv("DHM_THREADS", "1")
    assert np.array_equal(answers(), threaded)
    assert_allclose(threaded, whole, rtol=1e-9)
