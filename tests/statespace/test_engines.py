"""Both engines, with windows of every length, against the joint normal of all copies in all periods."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dhm.statespace.grouped import step
from dhm.statespace.select import choose_engine, engine_for
from dhm.statespace.system import observations as obs
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from tests.systems import AHEAD, PERIODS, Case, Oracle, assert_slopes

seeds = st.integers(0, 2**32 - 1)
lengths = st.sampled_from([1, 2, 3, 100])


def windows_of(length):
    return mock.patch.object(obs, "window_length", lambda *_: length)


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
    assert_slopes(gradient, case, scale)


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
