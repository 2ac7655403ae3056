"""Condensed rows against the joint normal of all units in all periods, and against the filter in windows."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dhm
from dhm.statespace.dense.condensed import condensed
from dhm.statespace.grouped import engine as grouped
from dhm.statespace.grouped.engine import GroupedEngine
from dhm.statespace.system.equations import Layout, Rows
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from tests.systems import AHEAD, PERIODS, Case, Oracle, assert_slopes

seeds, scales = st.integers(0, 2**32 - 1), st.sampled_from([None, Scale(3.0, 5.0)])


def always():
    def chosen(obs):
        return None if obs.begin else condensed(obs)

    return mock.patch.multiple(grouped, _condensed=chosen, _panel=lambda obs: None)


def crowded(seed, singular=True):
    case = Case(seed, singular)
    case.system = case.system._replace(layout=replace(case.system.layout, engine=GroupedEngine))
    case.rows = case.random_rows(300, PERIODS)
    case.obs = ObservationSet(case.system.layout, case.rows, case.n_units, 0, PERIODS).collapsed()
    return case, GroupedEngine(case.system), Oracle(case.system, case.n_units)


@given(seeds, scales)
def test_likelihood_and_gradient_match_the_joint_normal(seed, scale):
    case, engine, oracle = crowded(seed, singular=False)
    with always():
        terms, gradient = engine.gradient(case.obs, scale)
        assert engine.loglik_terms(case.obs).loglik(scale) == pytest.approx(terms.loglik(scale), rel=1e-12)
    assert terms.loglik(scale) == pytest.approx(oracle.loglik(case.rows, scale), rel=1e-9)
    assert_slopes(gradient, case, scale)


@given(seeds, st.booleans())
def test_answers_from_the_rows_and_from_the_last_state_match_the_joint_normal(seed, later):
    case, engine, oracle = crowded(seed)
    asked, end = case.questions(PERIODS + AHEAD, PERIODS * later), PERIODS + AHEAD
    X, (mean, cov) = oracle.targets(asked), oracle.given(case.rows)
    with always():
        state, obs = engine.start(), case.obs.asking(asked, case.n_units, end)
        if later:
            state, none = engine.filter(state, case.obs), case.rows.take(slice(0))
            obs = ObservationSet(case.system.layout, none, case.n_units, PERIODS, end, asked)
        found = engine.signal_moments(state, obs, "smoothed")
    assert_allclose(found[:2], [X @ mean, (X @ cov * X).sum(axis=1)], atol=1e-7)


@pytest.mark.parametrize(("gap", "refused"), [(0.0, False), (1e-7, True), (1e-4, True), (0.1, False)])
def test_nearly_equal_covariates_are_left_to_the_filter(gap, refused):
    rng, zero = np.random.default_rng(0), np.zeros(50, np.int32)
    x = 1 + np.outer(rng.normal(size=50), [0.0, gap])
    layout = Layout((np.eye(2),), 0, False, False, GroupedEngine)
    obs = ObservationSet(layout, Rows(zero, rng.normal(size=50), zero[:, None], x, zero), (1,), 0, 1)
    assert (condensed(obs) is None) == refused


def test_crossed_groupings_get_the_same_answers_by_either_route(monkeypatch):
    rng, (t, store, product) = np.random.default_rng(0), np.indices((25, 12, 12)).reshape(3, -1)
    data = pd.DataFrame({"t": t, "store": store, "product": product, "y": rng.normal(size=t.size) + store - product})
    data = data[rng.random(t.size) < 0.9]
    terms = [dhm.Level(), dhm.Level(by="store"), dhm.Level(by="product"), dhm.AR(coef=0.0, by="product")]
    model = dhm.Model("y", terms, time="t", series=["store", "product"])

    def answers(dear):
        monkeypatch.setattr(grouped, "DEAR_FILTER", dear)
        fit = model.fit(data[data.t < 24], "map")
        assert (fit._posterior.history.obs.arranged(grouped._condensed) is None) == (dear > 0)
        tables = fit.states("level[store]"), fit.update(data[data.t == 24]).forecast(2).aggregate("store").to_frame()
        return np.concatenate([table[["mean", "sd"]] for table in tables])

    assert_allclose(answers(0.0), answers(np.inf), atol=0.01)
