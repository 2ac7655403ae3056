"""What can be asked of a forecast."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from matplotlib import pyplot

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma
from tests.frames import TERMS, Oracle, close, known_model, panel, same_tables

TWO_LEVELS = [TERMS["level"](None), TERMS["level"]("region"), TERMS["intercept"]("store")]
MODEL = known_model(TWO_LEVELS)
DATA = panel(np.random.default_rng(0), range(8))
PAST = DATA[DATA.t < 6]


@pytest.fixture(scope="module")
def forecast():
    return MODEL.fit(PAST).forecast(2)


def test_scores_are_matched_on_series_and_time(forecast):
    actual = DATA[DATA.store != "b"]
    table = forecast.score(actual, interval=0.5)
    y = table.merge(actual, how="left").y.to_numpy()
    law = Oracle(MODEL, PAST).given(table).marginals
    close(table.error, y - law.mean())
    close(table.crps, scoringrules.crps_normal(y, law.mean(), law.std()), 1e-6)
    close(table.log_score, law.logpdf(y))
    close(table.covered, np.where(np.isnan(y), np.nan, abs(law.cdf(y) - 0.5) < 0.25))
    close(forecast.prob_above(y), law.sf(y))
    same_tables(forecast.score(y, interval=0.5), table)


def test_sums_are_scored_against_series_or_their_sums(forecast):
    sums, totals = forecast.aggregate("region"), DATA.groupby(["region", "t"], as_index=False).y.sum()
    close(sums.score(DATA).actual, totals.y[totals.t >= 6])
    same_tables(sums.score(totals), sums.score(DATA))
    assert sums.score(DATA[DATA.store != "b"]).actual.isna().tolist() == [False, False, True, True]


def test_every_spelling_of_weights_agrees(forecast):
    table, prices = forecast.to_frame(), pd.Series({"a": 1.0, "b": -2.0, "c": 0.0, "d": 4.0}).rename_axis("store")
    each = table.store.map(prices)
    expected = forecast.aggregate(weights=each.to_numpy()).to_frame()
    close(expected["mean"], (each * table["mean"]).groupby(table.t).sum())
    for weights in (each, prices, {(store, product): prices[store] for store in "abcd" for product in "pq"}):
        same_tables(forecast.aggregate(weights=weights).to_frame(), expected)
    same_tables(forecast.aggregate("store").aggregate(weights=prices.to_dict()).to_frame(), expected)


def test_sums_over_periods_have_the_joint_normal_moments():
    forecast = MODEL.fit(PAST, seed=1).forecast(4)
    rows, sums = forecast.to_frame(), forecast.aggregate("region", periods=2)
    table, (mean, cov, _) = sums.to_frame(), Oracle(MODEL, PAST).given(rows)
    assert table.t.tolist() == [6, 8, 6, 8]
    adder = np.array([(rows.region == own.region) & (rows.t - own.t).between(0, 1) for own in table.itertuples()])
    close(table["mean"], adder @ mean)
    # The sd of 4,000 draws has a relative standard error of 1.1%.
    np.testing.assert_allclose(table.sd, np.sqrt(np.diag(adder @ cov @ adder.T)), rtol=0.04)
    same_tables(sums.aggregate(periods=2).to_frame(), forecast.aggregate(periods=4).to_frame())
    assert sums.aggregate().to_frame().t.tolist() == [6, 8]


def test_sums_over_periods_are_scored_and_plotted_against_whole_runs(forecast):
    total, runs = forecast.aggregate(periods=2), DATA.groupby(DATA.t // 2).y.sum()
    close(total.score(DATA).actual, runs[3:])
    figure = total.plot()
    close(figure.axes[0].lines[0].get_xydata(), np.c_[[0, 2, 4], runs[:3]])
    pyplot.close(figure)
    with pytest.raises(dhm.DataError, match="each series' rows"):
        total.score(DATA.groupby("t", as_index=False).y.sum())
    with pytest.raises(dhm.ModelError, match=r"covers 2 periods.*Forecast 3"):
        forecast.aggregate(periods=3)


def test_sums_under_a_transform_have_the_lognormal_moments():
    model, positive = (
        known_model(TWO_LEVELS, family=Gaussian(sd=0.2), transform="log"),
        PAST.assign(y=np.exp(PAST.y / 4)),
    )
    forecast = model.fit(positive, seed=1).forecast(1)
    mean, cov, _ = Oracle(model, PAST.assign(y=PAST.y / 4)).given(forecast.to_frame())
    means, total = np.exp(mean + cov.diagonal() / 2), forecast.aggregate().to_frame()
    close(total["mean"], means.sum())
    close(total.sd / np.sqrt(means @ np.expm1(cov) @ means), 1, 0.1)
    same_tables(forecast.aggregate("region").aggregate().to_frame(), total)


@pytest.mark.parametrize("scale", [None, InverseGamma(3, 2)])
@pytest.mark.parametrize("transform", [None, "log", "sqrt", dhm.transforms.BoxCox(0.5)], ids=str)
def test_certain_and_empty_forecasts_are_ordinary(transform, scale):
    term = dhm.Regression("x", initial=dhm.priors.Normal(0, 1))
    fit = known_model([term], transform=transform, scale=scale).fit(PAST.assign(y=PAST.w))
    certain = fit.predict(DATA[:2].assign(x=0.0), noise=False).to_frame()
    close(certain.sd, 0)
    close(certain["mean"], certain["median"])
    for empty in (fit.predict(DATA[:0]), fit.predict(DATA[:0]).aggregate()):
        assert len(empty.score(DATA)) == 0 and empty.sample(3).shape == (3, 0)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda f: f.to_frame(90), "interval is 90"),
        (lambda f: f.quantile(1), "q is 1"),
        (lambda f: f.sample(0), "n "),
        (lambda f: f.sample(2.5), "n "),
        (lambda f: f.prob_above([1, 2]), "one for each of the 16 rows"),
        (lambda f: f.aggregate("regoin"), "Did you mean 'region'"),
        (lambda f: f.aggregate("store").aggregate(weights={"a": 1}), "no number for.*'b'"),
        (lambda f: f.aggregate("store").aggregate(weights=dict.fromkeys("abcd", "one")), "weights"),
        (lambda f: f.score(PAST), "no value of 'y'"),
        (lambda f: f.score(np.inf), "actual.*infinite"),
    ],
)
def test_a_mistaken_question_is_told_what_is_wrong(forecast, question, message):
    with pytest.raises((dhm.DataError, dhm.ModelError), match=message):
        question(forecast)
