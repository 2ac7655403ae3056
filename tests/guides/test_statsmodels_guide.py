"""What docs/statsmodels.md says of the two libraries, by running both."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dhm
from dhm import families, priors

PAGE = (Path(__file__).parents[2] / "docs" / "statsmodels.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def page():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    return SimpleNamespace(**names)


def known(nile, terms, sd):
    return dhm.Model("volume", terms, time="year", family=families.Gaussian(sd=sd)).fit(nile)


def test_the_example_has_one_likelihood_and_one_forecast(page):
    assert page.fit.loglik == pytest.approx(page.result.llf, abs=1e-8)
    assert_allclose(page.ours[["mean", "sd", "lower", "upper"]], page.theirs, rtol=1e-7)


def test_the_page_quotes_the_examples_numbers(page):
    mle = page.peer.fit(disp=False).params["sigma2.level"] ** 0.5
    assert f"`level.sd` is {page.W**0.5:.1f} and its MLE is {mle:.1f}" in PAGE
    assert f"both {page.fit.loglik:.3f}" in PAGE
    assert "both {:.1f}, with an sd of {:.1f}".format(*page.ours.loc[0, ["mean", "sd"]]) in PAGE


def test_results_correspond_as_the_table_says(page):
    fit, result = page.fit, page.result
    states = {"smoothed": result.smoothed_state, "filtered": result.filtered_state, "prior": result.predicted_state}
    for kind, theirs in states.items():
        assert_allclose(fit.states("level", kind=kind)["mean"], theirs[0, : result.nobs])
    theirs = np.column_stack([result.fittedvalues, result.resid, result.llf_obs])
    assert_allclose(fit.one_step()[["mean", "error", "log_score"]], theirs)


def test_a_trend_and_a_seasonal_agree_once_the_start_is_moved_on(page):
    start = priors.Normal(0, 1000)
    terms = [dhm.Trend(sd=30, slope_sd=2, initial=start), dhm.Seasonal(12, 2, sd=5, initial=start)]
    peer = sm.tsa.UnobservedComponents(page.nile["volume"], "lltrend", freq_seasonal=[{"period": 12, "harmonics": 2}])
    G, W = peer["transition"], np.diag([30, 2, 5, 5, 5, 5]) ** 2
    peer.initialize_known(np.zeros(6), 1000**2 * G @ G.T + W)
    peer.loglikelihood_burn = 0
    assert known(page.nile, terms, sd=120).loglik == pytest.approx(peer.loglike(np.square([120.0, 30, 2, 5])), abs=1e-8)


def test_an_intercept_beside_an_autoregression_is_its_mean(page):
    terms = [dhm.Intercept(initial=priors.Normal(900, 0)), dhm.AR(2, coef=[0.5, 0.3], sd=150)]
    peer = sm.tsa.SARIMAX(page.nile["volume"], order=(2, 0, 0), trend="c")
    assert known(page.nile, terms, sd=0).loglik == pytest.approx(peer.loglike([900 * 0.2, 0.5, 0.3, 150**2]), abs=1e-8)
