"""Nested elimination against the joint normal of all units in all periods."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dhm.statespace.grouped.engine import GroupedEngine
from dhm.statespace.nested import panel
from dhm.statespace.nested.panel import NestedPanel, PanelPosterior
from dhm.statespace.system.equations import Block, Layout, PredictionRows, Rows, System
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from tests.systems import AHEAD, PERIODS, Case, Oracle, assert_slopes

seeds, scales = st.integers(0, 2**32 - 1), st.sampled_from([None, Scale(3.0, 5.0)])


class PanelCase:
    """Groups in nested or crossed units. They may be alike, have several rows in a period, and share coefficients."""

    def __init__(self, seed, singular=True):
        base, rng = Case(seed, singular), np.random.default_rng(seed)
        blocks = [block._replace(jumps=()) for block in base.system.blocks]
        G, W, p = blocks[0].G.copy(), blocks[0].W.copy(), len(blocks[0].G)
        for j in np.flatnonzero(rng.random(p) < 0.3):  # states that last for one period
            G[j], G[:, j], W[j], W[:, j] = 0.0, 0.0, 0.0, 0.0
            W[j, j] = rng.uniform(0.1, 1)
        blocks[0] = blocks[0]._replace(G=G, W=W, m0=np.zeros(p))
        layout = replace(base.system.layout, engine=GroupedEngine, exchangeable=True, forgets=not G.any())
        self.rng, self.system = rng, System(layout, tuple(blocks), base.system.V)
        self.n_units = (int(rng.choice([1, 5, 19, 34])), *base.n_units[1:])
        self.unit = np.column_stack([rng.integers(n, size=self.n_units[0]) for n in self.n_units]).astype(np.int32)
        self.unit[:, 0] = range(self.n_units[0])
        self.planes = rng.integers(rng.integers(1, 4), size=layout.channels[-1])
        self.alike, self.layers = rng.random() < 0.4, int(rng.choice([1, 1, 2]))
        self.rows = self.some_rows(np.arange(PERIODS).repeat(self.layers))
        self.obs = ObservationSet(layout, self.rows, self.n_units, 0, PERIODS)

    def some_rows(self, periods):
        rng, shape = self.rng, (self.n_units[0], periods.size)

        def each(draw, *more):
            return np.broadcast_to(draw(size=(1 if self.alike else shape[0], shape[1], *more)), (*shape, *more))

        kept = (each(rng.random) < 0.8) | (np.arange(periods.size) == 0)
        x, noise = each(rng.normal, 3)[kept], (each(rng.random)[kept] * self.system.V.size).astype(np.int32)
        group, step = np.nonzero(kept)
        rows = Rows(
            periods[step].astype(np.int32), rng.normal(size=step.size), self.unit[group], x[:, self.planes], noise
        )
        return rows.take(rng.permutation(step.size))

    def asking(self):
        rows = self.some_rows(np.arange(self.rng.choice([0, PERIODS]), PERIODS + AHEAD))
        target = self.rng.permutation(rows.t.size).astype(np.int32)
        asked = PredictionRows(rows._replace(y=np.full(target.size, np.nan)), target, target.size)
        return self.obs.asking(asked, self.n_units, PERIODS + AHEAD)


def solved(system, obs):
    return PanelPosterior(system, NestedPanel.of(obs, math.inf), True)


@given(seeds, scales)
def test_likelihood_matches_the_joint_normal(seed, scale):
    case = PanelCase(seed)
    expected = Oracle(case.system, case.n_units).loglik(case.rows, scale)
    assert solved(case.system, case.obs).loglik_terms.loglik(scale) == pytest.approx(expected, abs=1e-8)


@given(seeds, st.sampled_from([2, 4, 7]))
def test_several_responses_have_the_squares_of_each_of_their_sums(seed, q):
    case = PanelCase(seed)
    blocks = [b._replace(m0=case.rng.normal(size=(len(b.G), q)) * bool(i)) for i, b in enumerate(case.system.blocks)]
    system, y, weights = case.system._replace(blocks=blocks), case.rng.normal(size=(case.rows.t.size, q)), np.arange(q)
    found = solved(system, case.obs.restated(y)).loglik_terms
    expected = Oracle(system.combined(weights), case.n_units).loglik(case.rows._replace(y=y @ weights))
    assert found._replace(squares=weights @ found.squares @ weights).loglik(None) == pytest.approx(expected, rel=1e-9)


@given(seeds)
def test_smoothed_signals_match_the_joint_normal(seed):
    case = PanelCase(seed)
    obs, oracle = case.asking(), Oracle(case.system, case.n_units)
    X, (mean, cov) = oracle.targets(obs.asked), oracle.given(case.rows)
    found = solved(case.system, obs).signal_moments(obs.asked.targets)
    found = found or GroupedEngine(case.system).signal_moments(GroupedEngine(case.system).start(), obs, "smoothed")
    assert_allclose(found[:2], [X @ mean, (X @ cov * X).sum(axis=1)], atol=1e-7)


@pytest.mark.parametrize("width", [1.0, 1e10])
def test_a_variance_that_would_lose_its_digits_is_left_to_the_square_root_smoother(width):
    one, zero = np.ones((1, 1)), np.zeros(1, np.int32)
    layout = Layout((one,), 0, False, False, GroupedEngine, exchangeable=True)
    system, later = System(layout, (Block(one, one, np.zeros(1), width * one),), np.ones(1)), zero + 1
    asked = PredictionRows(Rows(zero, np.full(1, np.nan), zero[:, None], one, zero), zero, 1)
    obs = ObservationSet(layout, Rows(later, np.ones(1), zero[:, None], one, zero), (1,), 0, 2, asked)
    assert (solved(system, obs).signal_moments(1) is None) == (width > 1)
    found = GroupedEngine(system).signal_moments(GroupedEngine(system).start(), obs, "smoothed")
    assert found.variance[0] == pytest.approx(1 / (1 / (width + 1) + 1 / 2), rel=1e-9)


@given(seeds, scales)
def test_gradient_matches_differences_of_the_joint_normal(seed, scale):
    case = PanelCase(seed, singular=False)
    posterior = solved(case.system, case.obs)
    gradient = posterior.gradient(1 / posterior.loglik_terms.revise(scale).estimate if scale else 1.0)
    assert_slopes(gradient, case, scale, free=lambda W: W != 0)


def test_groups_that_move_between_shared_units_are_left_to_the_filter():
    case = next(case for case in map(PanelCase, range(50)) if max(case.n_units[1:], default=1) > 1)
    block = int(np.argmax(case.n_units[1:])) + 1
    case.rows.unit[:, block] = case.rows.t % 2
    assert NestedPanel.of(case.obs, math.inf) is None


@pytest.mark.parametrize("seed", range(6))
def test_shards_give_the_same_answer_on_any_number_of_threads(seed, monkeypatch):
    case = PanelCase(seed, singular=False)

    def answers():
        posterior = solved(case.system, case.obs)
        slopes = posterior.gradient(1.0)
        return np.concatenate([posterior.loglik_terms, slopes.V, *(own.ravel() for own in slopes.W + slopes.C0)])

    whole = answers()
    monkeypatch.setattr(panel, "SHARD_WORK", 1)
    threaded = answers()
    monkeypatch.setenv("DHM_THREADS", "1")
    assert np.array_equal(answers(), threaded)
    assert_allclose(threaded, whole, rtol=1e-9, atol=1e-11)
