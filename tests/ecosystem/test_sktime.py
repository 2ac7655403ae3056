"""`DHMForecaster` against sktime's own checks, and against the same fits made directly."""

import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.hierarchical.aggregate import Aggregator
from sktime.utils.estimator_checks import check_estimator

import dhm
from dhm.integrations.sktime import DHMForecaster

pytestmark = pytest.mark.filterwarnings("ignore:::sktime")
MONTHS = pd.period_range("2020-01", periods=42, freq="M")
SHOPS = [("north", "Leeds"), ("north", "York"), ("south", "Bath"), ("south", "Ely")]
INDEX = pd.MultiIndex.from_tuples([(*shop, t) for shop in SHOPS for t in MONTHS], names=["region", "shop", "month"])
RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.uniform(1, 2, len(INDEX))}, INDEX)
Y = (np.repeat([40, 60, 85, 50], 42) - 8 * X.price + RNG.normal(0, 2, len(INDEX))).to_frame("sales")
WHEN, ROWS = INDEX.get_level_values("month"), Y.join(X).reset_index()
PAST, NEW, AHEAD = MONTHS[36] > WHEN, WHEN.isin(MONTHS[36:39]), MONTHS[39] <= WHEN
AUTO = dhm.models.auto("sales", time="month", series=["region", "shop"], groups="region", covariates="price")
NOISE, TERMS = dhm.families.Gaussian(sd=2), [dhm.Level(sd=0.5), dhm.Level(by="shop", sd=0.5, spread=20)]
MODEL = dhm.Model("sales", [*TERMS, dhm.Regression("price")], time="month", series="shop", family=NOISE)
QUICK = "constructor clone set_params repr cutoff predict_series_name_preserved doctest_examples"


def close(found, expected):
    np.testing.assert_allclose(np.squeeze(found), np.squeeze(expected), rtol=1e-7)


# Its data are brief noise, with covariates that later stray far, and some of its own helpers warn.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tests", [QUICK, pytest.param("", marks=pytest.mark.calibration)], ids=["some", "all"])
def test_it_passes_the_checks_of_sktime(tests):
    names = [f"test_{name}" for name in tests.split()]
    results = check_estimator(DHMForecaster, raise_exceptions=True, tests_to_run=names or None, verbose=False)
    assert set(results.values()) == {"PASSED"} and {key.partition("[")[0] for key in results} >= set(names)


@pytest.mark.parametrize(("given", "model"), [(None, AUTO), (MODEL, MODEL)], ids=["auto", "model"])
def test_a_hierarchy_is_one_fit_which_updates(given, model):
    forecaster = DHMForecaster(given).fit(Y[PAST], X[PAST]).update(Y[NEW], X[NEW])
    expected = model.fit(ROWS[PAST]).update(ROWS[NEW]).predict(ROWS[AHEAD]).to_frame(0.8)
    asked = {"fh": [1, 2, 3], "X": X[AHEAD]}
    assert (means := forecaster.predict(**asked)).index.equals(INDEX[AHEAD]) and list(means) == ["sales"]
    close(means, expected["mean"])
    close(forecaster.predict_interval(**asked, coverage=0.8), expected[["lower", "upper"]])
    close(forecaster.predict_quantiles(**asked, alpha=[0.9, 0.5]), expected[["upper", "median"]])
    close(forecaster.predict_var(**asked), expected["sd"] ** 2)


@pytest.mark.parametrize(("given", "model"), [(None, AUTO), (MODEL, MODEL)], ids=["auto", "model"])
def test_totals_are_sums_with_joint_uncertainty(given, model):
    y = Aggregator().fit_transform(Y).round(8)
    when = y.index.get_level_values("month")
    forecaster = DHMForecaster(given, random_state=3).fit(y[when < MONTHS[36]], X[PAST])
    forecaster.update(y[when.isin(MONTHS[36:39])], X[NEW])
    means, bounds = forecaster.predict([1, 2, 3], X[AHEAD]), forecaster.predict_interval([1, 2, 3], X[AHEAD])
    assert means.index.equals(y.index[when >= MONTHS[39]]) and len(forecaster.fit_.series()) == 4
    close(means, Aggregator().fit_transform(means.loc[INDEX[AHEAD]]))
    expected = model.fit(ROWS[PAST], seed=3).update(ROWS[NEW]).predict(ROWS[AHEAD])
    for node, by, rows in (("__total", None, slice(3)), ("south", "region", slice(3, 6))):
        close(bounds.loc[node, "__total"], expected.aggregate(by).to_frame()[rows][["lower", "upper"]])


def test_totals_that_are_no_sums_or_have_no_parts_are_fitted_as_series():
    y = Aggregator().fit_transform(Y)
    logs = DHMForecaster().fit(np.log(y))
    assert len(logs.fit_.series()) == 7
    np.testing.assert_allclose(np.exp(logs.predict(1)), y.groupby(level=[0, 1]).mean(), rtol=0.15)
    upper = DHMForecaster().fit(y.xs("__total", level="shop", drop_level=False))
    assert upper.fit_.series()["region"].tolist() == ["north", "south"]
    close((means := upper.predict(1)["sales"]).iloc[0], means.iloc[1:].sum())


def test_rows_seen_before_are_replaced_and_a_new_series_joins():
    others, revised = INDEX.get_level_values("shop") != "Ely", Y.add(MONTHS[35] == WHEN, axis=0)
    later, first = WHEN.isin(MONTHS[35:39]), PAST & others
    forecaster = DHMForecaster(MODEL).fit(Y[first], X[first]).update(revised[later], X[later])
    expected = MODEL.fit(ROWS[first]).update(revised.join(X)[later].reset_index(), "replace").predict(ROWS[AHEAD])
    close(forecaster.predict([1, 2, 3], X[AHEAD]), expected.to_frame()["mean"])


def test_past_and_scattered_steps_take_x_from_wherever_it_was_given():
    x = X.assign(size=np.repeat(list("abba"), 42))
    forecaster, wanted = DHMForecaster().fit(Y[PAST], x[PAST]), WHEN.isin(MONTHS[[33, 38]])
    expected = forecaster.fit_.predict(x[wanted].reset_index()).to_frame()["mean"]
    assert forecaster.fit_.model.covariates == ("price", "size")
    close(forecaster.predict([-2, 3], X[MONTHS[38] == WHEN]), expected)
    with pytest.raises(dhm.DataError, match="'price'"):
        forecaster.predict([1])


def test_lags_and_leads_reach_over_the_steps_that_are_not_asked_for():
    terms = [*TERMS, dhm.Regression(dhm.lag("price", 1), dhm.lead("price", 1))]
    model = dhm.Model("sales", terms, time="month", series="shop", family=NOISE)
    expected = model.fit(ROWS[PAST]).forecast(4, ROWS).to_frame().set_index(["shop", "month"])["mean"]
    found = DHMForecaster(model).fit(Y[PAST], X[PAST]).predict([2, 4], X[~PAST]).droplevel("region")
    assert len(found) == 8
    close(found, expected[found.index])


@pytest.mark.parametrize("times", [pd.RangeIndex(5, 47), pd.date_range("2020", periods=42, freq="W", tz="Asia/Tokyo")])
def test_a_single_series_has_the_covariance_of_a_random_walk(times):
    model = dhm.Model("other", [dhm.Level(sd=3)], time="t", family=NOISE)
    forecaster = DHMForecaster(model, random_state=0).fit(pd.Series(Y.sales.to_numpy()[:40], times[:40], name="y"))
    fh = ForecastingHorizon(times[40:], is_relative=False)
    assert (means := forecaster.predict(fh)).index.equals(times[40:]) and means.name == "y"
    first = forecaster.predict_var(fh).iloc[0, 0]
    found = forecaster.predict_var(fh, cov=True)["y"].to_numpy()
    close(found.diagonal(), [first, first + 9])
    # Four standard errors of a correlation from 4,000 draws.
    np.testing.assert_allclose(found[0, 1], first - 4, atol=4 * np.sqrt(first * (first + 9) / 4000))


def test_dates_need_no_frequency_and_may_have_gaps():
    rows = ROWS.assign(month=ROWS.month.dt.to_timestamp()).drop(index=[5, 40])
    y = rows.astype({"shop": "category"}).set_index(["shop", "month"])[["sales"]].sort_index()
    found = DHMForecaster().fit(y).predict([1, 3])["sales"]
    expected = dhm.models.auto("sales", time="month", series="shop").fit(rows).forecast(3).to_frame()
    assert found["Ely"].index.tolist() == [pd.Timestamp("2023-07"), pd.Timestamp("2023-09")]
    close(found, expected.set_index(["shop", "month"])["mean"][found.index])


def test_several_responses_go_by_name():
    terms, scale = [dhm.Level(by="shop", sd=0.3, spread=9)], dhm.priors.InverseWishart(5, np.eye(2))
    model = dhm.Model(["price", "sales"], terms, time="month", series="shop", scale=scale)
    y = Aggregator().fit_transform(Y.join(X))
    found = DHMForecaster(model).fit(y).predict([1, 2])
    expected = model.fit(ROWS).forecast(2).to_frame().pivot(index=["shop", "month"], columns="response")["mean"]
    close(found.droplevel("region").loc[expected.index], expected[["sales", "price"]])
    close(found.loc["__total", "__total"], expected[["sales", "price"]].groupby("month").sum())


def test_update_params_holds_the_hyperparameters_still():
    model = dhm.Model("y", [dhm.Level()], time="t")
    y = pd.Series(np.random.default_rng(1).normal(size=80).cumsum() * np.repeat([1, 5], 40))
    first = DHMForecaster(model, "map").fit(y[:30])
    held, learned = (DHMForecaster(model, "map").fit(y[:30]).update(y[30:], update_params=own) for own in (False, True))
    close(held.fit_.summary()["mean"], first.fit_.summary()["mean"])
    assert learned.fit_.summary()["mean"]["level.sd"] > 2 * first.fit_.summary()["mean"]["level.sd"]


def test_sktime_evaluates_it_as_backtest_does():
    model = dhm.Model("sales", TERMS, time="month", series="shop", family=NOISE)
    cv = ExpandingWindowSplitter(fh=1, initial_window=39)
    found = evaluate(DHMForecaster(model), cv, Y, strategy="update", return_data=True, error_score="raise")
    expected = dhm.backtest(model, ROWS, horizon=1, origins=3).set_index(["shop", "month"])["mean"]
    means = pd.concat(found["y_pred"].tolist()).droplevel("region")
    close(means, expected[means.index])


def test_what_cannot_be_matched_is_named(monkeypatch):
    with pytest.raises(dhm.ModelError, match=r"series are \['region'\], which do not tell apart those of y"):
        DHMForecaster(dhm.models.auto("y", time="t", series="region")).fit(Y)
    with pytest.raises(dhm.ModelError, match="model is a str"):
        DHMForecaster("auto").fit(Y)
    monkeypatch.delitem(sys.modules, "dhm.integrations.sktime")
    monkeypatch.setitem(sys.modules, "sktime.forecasting.base", None)
    with pytest.raises(ImportError, match=r"dhm\[sktime\]"):
        import_module("dhm.integrations.sktime")
