"""Every result of a fit, against the joint normal that the terms define."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.families import Gaussian
from dhm.priors import Beta, InverseGamma, InverseWishart
from tests.frames import TERMS, Oracle, cases, close, examples, known_model, panel

TIMES = [3, 4, 5, 7, 8]


def fitted(case):
    data = case.rows(TIMES)
    return case.model.fit(data), Oracle(case.model, data)


def check_fit(fit, oracle, rows):
    close(fit.loglik, oracle.loglik)
    for part in (rows, rows[rows.t > oracle.data.t.max()]):
        oracle.given(part).check(fit.predict(part).to_frame())


@pytest.mark.parametrize("by", [None, "store"])
@pytest.mark.parametrize("kind", TERMS)
def test_each_term_alone_follows_its_definition(kind, by):
    rng, model = np.random.default_rng(0), known_model([TERMS[kind](by)])
    data = panel(rng, TIMES, "ab", 0.8, 0.1)
    fit, oracle = model.fit(data), Oracle(model, data)
    assert fit.method == "exact"
    check_fit(fit, oracle, panel(rng, [3, 6, 9, 12], "az"))
    oracle.check_states(fit, "smoothed")


@given(cases())
def test_likelihood_and_predictions_of_past_future_and_new_groups(case):
    fit, oracle = fitted(case)
    rows = case.rows([3, 6, 8, 9, 12], "abz")
    check_fit(fit, oracle, rows)
    oracle.given(rows, noise=False).check(fit.predict(rows, noise=False).to_frame())


@pytest.mark.parametrize("kind", ["smoothed", "filtered", "prior"])
@examples(15)
@given(cases())
def test_states(kind, case):
    fit, oracle = fitted(case)
    oracle.check_states(fit, kind)


@examples(25)
@given(cases())
def test_one_step_forecasts_use_only_earlier_periods(case):
    fit, oracle = fitted(case)
    oracle.check_one_step(fit)


@examples(25)
@given(cases())
def test_forecast_covers_every_series_with_the_covariates_given(case):
    fit, oracle = fitted(case)
    future = pd.DataFrame({"t": [11, 9, 10], "x": [0.3, -1.0, 2.0], "w": [1.0, 1.5, 0.6], "kind": ["k", "u", "v"]})
    table = fit.forecast(3, future).to_frame()
    keys = list(table.columns[1:-5])
    assert len(table) == 3 * len(oracle.data.assign(all=0)[["all", *keys]].drop_duplicates())
    oracle.given(table[["t", *keys]].merge(future, on="t", how="left")).check(table)


@given(cases(), st.sampled_from([[], ["region"], ["product", "kind"]]), st.sampled_from([[4, 8, 10], [9, 11]]))
def test_weighted_sums_have_the_joint_uncertainty(case, by, times):
    fit, oracle = fitted(case)
    rows = case.rows(times, "abcz")
    sums = fit.predict(rows).aggregate(by, weights="x")
    for forecast, keys in ((sums, ["t", *by]), (sums.aggregate(), ["t"])):
        table = forecast.to_frame()
        A = (table[keys].to_numpy()[:, None] == rows[keys].to_numpy()).all(axis=2)
        assert (A.sum(axis=0) == 1).all()
        oracle.given(rows).summed(A * rows.x.to_numpy()).check(table)


@examples(25)
@given(cases(), st.sampled_from([[4, 8, 10], [9, 11]]))
def test_draws_are_joint_across_series_and_periods(case, times):
    fit, oracle = fitted(case)
    rows = case.rows(times, "az")
    forecast, law = fit.predict(rows), oracle.given(rows)
    law.check_draws(forecast.sample(3000, seed=1))
    A = 1.0 * (np.unique(rows.t)[:, None] == rows.t.to_numpy())
    law.summed(A).check_draws(forecast.aggregate().sample(3000, seed=2))


@given(cases())
def test_updates_with_gaps_and_new_groups(case):
    batches = [case.rows([3, 4], "bc"), case.rows([5], "ab"), case.rows([8, 9], "abcz"), case.rows([10], "cd")[:1]]
    fit, oracle = case.model.fit(batches[0]), Oracle(case.model, *batches)
    for batch in batches[1:]:
        fit = fit.update(batch)
    check_fit(fit, oracle, case.rows([4, 10, 11, 13], "adez"))
    oracle.check_states(fit, "smoothed")


@examples(25)
@given(cases(), st.sampled_from([[6], [1, 6, 9]]))
def test_late_rows_are_added_even_before_the_first_period(case, times):
    batches = [case.rows(TIMES), case.rows(times, "az"), case.rows([10], "ad")]
    fit = case.model.fit(batches[0]).update(batches[1], late="add").update(batches[2])
    oracle = Oracle(case.model, *batches)
    check_fit(fit, oracle, case.rows([3, 6, 11], "abz"))
    oracle.check_one_step(fit)


@examples(25)
@given(cases())
def test_replaced_rows_leave_no_trace(case):
    data = case.rows(TIMES)
    corrected = data.assign(y=data.y.where(data.t != 4, data.x), x=data.x.where(data.t != 4, data.w))
    fit = case.model.fit(data).update(corrected[corrected.t == 4], late="replace")
    check_fit(fit, Oracle(case.model, corrected), case.rows([4, 9], "ab"))


@examples(8)
@given(cases())
def test_a_long_history(case):
    data = case.rows(range(0, 240, 3), "ac")
    fit = case.model.fit(data[data.t < 200]).update(data[data.t >= 200])
    oracle, rows = Oracle(case.model, data[data.t < 200], data[data.t >= 200]), case.rows([1, 100, 238], "a")
    # Conditioning by brute force loses digits under a trend this long.
    close(fit.loglik, oracle.loglik, 1e-6)
    close(fit.predict(rows).to_frame()["mean"], oracle.given(rows).mean, 1e-6)


def test_a_fit_at_the_mode_is_the_known_model_with_the_values_it_reports():
    rng, start = np.random.default_rng(0), dhm.priors.Normal(0, 3)
    terms = [
        dhm.Trend(Beta(4, 2), initial=start),
        dhm.AR(3, by="store", name="ar"),
        dhm.Level(by="region", variance=InverseGamma(3, 1), name="level"),
        dhm.Noise("x", "w", variance=InverseWishart(5, np.eye(2))),
    ]
    data = panel(rng, range(10))
    fit = known_model(terms, family=Gaussian()).fit(data, method="map")
    value = fit.summary()["mean"]
    sds, correlation = value[["noise.sd[x]", "noise.sd[w]"]].to_numpy(), value["noise.corr[x,w]"]
    terms = [
        dhm.Trend(value["trend.damping"], value["trend.slope_sd"], sd=value["trend.sd"], initial=start),
        dhm.AR(3, value.filter(like="ar.coef").tolist(), sd=value["ar.sd"], by="store"),
        dhm.Level(by="region", sd=value["level.sd"], spread=value["level.spread"]),
        dhm.Noise("x", "w", variance=np.outer(sds, sds) * [[1, correlation], [correlation, 1]]),
    ]
    oracle = Oracle(known_model(terms, family=Gaussian(sd=value["obs.sd"])), data)
    check_fit(fit, oracle, panel(rng, [4, 12], "az"))


@pytest.mark.quick("scale1")
@pytest.mark.parametrize("scale", [None, InverseGamma(6, 4)])
def test_simulations_follow_the_joint_normal(scale):
    terms = [
        TERMS["damped"](None),
        TERMS["ar2"]("product", times="w"),
        TERMS["drifting"]("store"),
        TERMS["noise"](None),
    ]
    model, rows = known_model(terms, scale=scale), panel(np.random.default_rng(0), [1, 2, 5], "ab", 0.7)
    draws = np.array([model.simulate(rows, seed=seed).y for seed in range(600)])
    Oracle(model, rows).given(rows, until=0).check_draws(draws)


def test_a_simulation_keeps_its_rows_and_reports_what_it_drew():
    rows = panel(np.random.default_rng(0), [1, 2, 5]).drop(columns="y")
    model = dhm.Model("y", [dhm.Level(), dhm.AR(by="store")], time="t", transform="sqrt")
    result = model.simulate(rows, seed=3)
    pd.testing.assert_frame_equal(result.drop(columns="y"), rows)
    pd.testing.assert_frame_equal(result, model.simulate(rows, seed=3))
    assert (result.y >= 0).all()
    assert set(result.attrs["parameters"]) == {"level.sd", "ar[store].coef", "ar[store].sd", "obs.sd"}
