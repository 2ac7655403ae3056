"""Simulation-based calibration of the exact sampler for families that are not Gaussian."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import families
from dhm.priors import HalfNormal, InverseWishart, LogNormal, Normal
from tests.inference.quadrature import Problem
from tests.inference.test_calibration import check, fitted

pytestmark = [pytest.mark.calibration, pytest.mark.filterwarnings("ignore::dhm.errors.InferenceWarning")]


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """Every chain stops at its draws, converged or not, so that no rank depends on a stopping rule."""
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 100)


def replicates(model, rows, count):
    def fit(data, seed):
        return model.fit(data, "gibbs", seed, draws=160, warmup=40, chains=1)

    for truth, draws in fitted(model, rows, count, fit):
        # A total of counts may tie with its draws.
        jitter = np.random.default_rng(int(1e6 * abs(truth[0]))).random((len(draws) + 1, 1)) * 1e-9
        yield truth + jitter[0], draws + jitter[1:]


def test_a_poisson_panel():
    terms = [dhm.Level(sd=HalfNormal(0.3), initial=Normal(0, 0.5)), dhm.Intercept(by="store", spread=HalfNormal(1.0))]
    model = dhm.Model("y", terms, time="t", series="store", family=families.Poisson())
    check("poisson", replicates(model, Problem("abcd").rows(range(10)), 60))


def test_a_gamma_with_a_learned_shape():
    level = dhm.Level(sd=HalfNormal(0.3), initial=Normal(0, 0.5))
    model = dhm.Model("y", [level], time="t", family=families.Gamma(shape=LogNormal(1, 1)))
    check("gamma", replicates(model, pd.DataFrame({"t": range(20)}), 60))


def test_a_gev_with_several_predictors():
    terms = [
        dhm.Level(sd=HalfNormal(0.5), initial=Normal(0, 1)),
        dhm.Level(sd=HalfNormal(0.1), initial=Normal(0, 0.5), on="scale", name="width"),
        dhm.Intercept(initial=Normal(0, 0.15), on="shape"),
    ]
    model = dhm.Model("y", terms, time="t", family=families.GEV())
    check("gev", replicates(model, pd.DataFrame({"t": np.arange(12).repeat(3)}), 50))


def test_censored_values_with_a_learned_sd():
    family = families.Censored(families.Gaussian(sd=LogNormal(0, 0.5)), lower=-0.5, upper="cap")
    model = dhm.Model("y", [dhm.Level(sd=HalfNormal(0.3), initial=Normal(0, 0.5))], time="t", family=family)
    rows = pd.DataFrame({"t": np.arange(10).repeat(3), "cap": [0.5, 1.0, np.nan] * 10})
    check("censored", replicates(model, rows, 50))


def test_a_hurdle_with_dynamics_in_both_parts():
    terms = [dhm.Level(sd=HalfNormal(0.4), initial=Normal(0.5, 0.5), on=name) for name in ("mean", "nonzero")]
    model = dhm.Model("y", terms, time="t", family=families.Hurdle(families.Poisson()))
    check("hurdle", replicates(model, pd.DataFrame({"t": np.arange(12).repeat(4)}), 40))


def test_a_multinomial():
    level = dhm.Level(sd=HalfNormal(0.4), initial=Normal(0, 0.5))
    family, scale = families.Multinomial(total=30), InverseWishart(8, 4 * np.eye(3))
    model = dhm.Model(["a", "b", "c"], [level], time="t", family=family, scale=scale)

    def each(seed):
        data = model.simulate(pd.DataFrame({"t": range(13)}), seed)
        fit = model.fit(data[:-1], "gibbs", seed, draws=120, warmup=30, chains=1)
        counts = fit.predict(data[-1:]).sample(len(fit.draws), seed=100 + seed)
        truth = [data.attrs["parameters"]["level.sd"], *data[["a", "b", "c"]].iloc[-1]]
        # Counts may tie with their draws.
        jitter = np.random.default_rng(seed).random((len(counts) + 1, 4)) * 1e-9
        return truth + jitter[0], np.column_stack([fit.draws["level.sd"], counts]) + jitter[1:]

    check("multinomial", map(each, range(24)))
