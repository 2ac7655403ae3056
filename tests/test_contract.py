"""The names, arguments and result shapes that programs rely on. They may be added to, but not changed."""

import inspect
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dhm
from dhm import families, priors

# A bare name is required and `name=...` is optional, with any default. Those before `*` may be given by position.
CALLS = {
    "Model": "response, terms, *, time, series=None, freq=None, family=families.Gaussian(), scale=None, transform=None",
    "Model.fit": "self, data, method='auto', seed=None, progress=None, executor=None, *, draws=..., warmup=..., "
    "chains=...",
    "Model.simulate": "self, rows, *, seed=...",
    "Model.with_priors": "self, fit",
    "backtest": "model, data, *, horizon, origins=...",
    "load": "path",
    "Trend": "damping=1.0, slope_sd=...",
    "Seasonal": "period, harmonics=None",
    "AR": "order=1, coef=...",
    "Dynamic": "loadings, G",
    "VAR": "grid, own=..., neighbors=..., release=None, growth=None",
    "Release": "threshold, rate",
    "fourier": "period, harmonics",
    "spline": "*, size=15",
    "Matern": "*, smoothness=1.5, range=..., sphere=False",
    "SPDE": "*, range=..., sphere=False",
    "Grid": "x, y, *, step, bounds",
    "Unstructured": "column",
    "families.Gaussian": "*, sd=..., variance=..., by=...",
    "families.StudentT": "*, df=..., sd=...",
    "families.Poisson": "*, exposure=...",
    "families.NegativeBinomial": "*, shape=..., exposure=...",
    "families.Binomial": "*, trials=...",
    "families.Gamma": "*, shape=...",
    "families.GPD": "*, threshold=...",
    "priors.Normal": "mean, sd",
    "priors.HalfNormal": "scale",
    "priors.Exponential": "mean",
    "priors.LogNormal": "mu, sigma",
    "priors.Gamma": "shape, rate",
    "priors.InverseGamma": "shape, scale",
    "priors.Uniform": "lower, upper",
    "priors.Beta": "a, b",
    "priors.InverseWishart": "df, scale",
    "models.panel": "response, *, time, series, groups=(), period=None, transform=None, covariates=()",
    "models.lattice": "response, *, time, grid, period=12, series=..., covariates=(), transform=...",
    "models.earthquake": "response, *, time, grid, variant=3, series=..., covariates=(), transform=...",
    "models.spde_ar1": "response, *, time, coords, series=..., covariates=(), transform=...",
    "models.extremes": "response, *, time, coords, family=families.GEV(), series=..., covariates=()",
    "Fit.summary": "self, interval=0.9",
    "Fit.states": "self, term, kind='smoothed', interval=0.9",
    "Fit.predict": "self, rows, noise=True",
    "Fit.forecast": "self, h, future=None",
    "Fit.update": "self, rows, late='error'",
    "Fit.save": "self, path",
    "Forecast.to_frame": "self, interval=0.9",
    "Forecast.quantile": "self, q",
    "Forecast.prob_above": "self, x",
    "Forecast.sample": "self, n, seed=None",
    "Forecast.aggregate": "self, by=None, weights=None",
    "Forecast.score": "self, actual",
    "DHM": "*, designs, variances, G, W, m0, C0, scale=None",
}
KEYS = ["quarter", "region", "purpose", "state"]
MOMENTS = ["mean", "sd", "median", "lower", "upper"]


@pytest.mark.parametrize("name", CALLS)
def test_a_call_keeps_its_arguments_their_order_and_their_defaults(name):
    promised = inspect.signature(eval(f"lambda {CALLS[name]}: None", {"families": families})).parameters
    signature = inspect.signature(attrgetter(name)(dhm))
    signature.bind(**dict.fromkeys(promised))
    for place, (argument, wanted) in enumerate(promised.items()):
        found = signature.parameters[argument]
        if wanted.kind is wanted.POSITIONAL_OR_KEYWORD:
            assert (list(signature.parameters).index(argument), found.kind) == (place, wanted.kind), argument
        if wanted.default is ...:
            assert found.default is not found.empty, argument
        elif wanted.default is not wanted.empty:
            assert found.default == wanted.default, argument


def test_calls_with_no_fixed_signature_keep_their_forms():
    assert dhm.Regression("a", "b") == dhm.Regression("a", "b", intercept=False, dynamic=False)
    assert dhm.Noise("a", "b") == dhm.Noise("a", "b", intercept=False)
    grid = dhm.Grid("x", "y", step=1, bounds=[(0, 2), (0, 3)])
    assert dhm.MRF(grid) != dhm.MRF("area", neighbors=[("a", "b")])


def test_both_errors_are_value_errors():
    assert issubclass(dhm.DataError, ValueError) and issubclass(dhm.ModelError, ValueError)


@pytest.fixture(scope="module")
def tourism():
    levels = [pd.period_range("2015Q1", "2019Q1", freq="Q"), list("abcd"), ["work", "holiday"]]
    data = pd.MultiIndex.from_product(levels, names=KEYS[:3]).to_frame(index=False)
    data["state"] = np.where(data.region < "c", "north", "south")
    noise = np.random.default_rng(0).normal(0, 0.4, len(data))
    root = 10 + data.quarter.dt.quarter + 2 * (data.state == "north") + (data.purpose == "holiday") + noise
    return data.assign(trips=root**2)


@pytest.fixture(scope="module")
def fit(tourism):
    terms = [dhm.Trend(damping=0.9), dhm.Seasonal(4), dhm.Level(by="state"), dhm.Level(by=["region", "purpose"])]
    model = dhm.Model("trips", terms, time="quarter", series=["region", "purpose"], transform="sqrt")
    return model.fit(tourism[tourism.quarter < "2019Q1"], seed=1)


def test_a_panel_is_updated_forecast_summed_plotted_and_saved(fit, tourism, tmp_path):
    fit = fit.update(tourism[tourism.quarter == "2019Q1"])
    forecast = fit.forecast(8)
    frame = forecast.to_frame()
    assert list(frame) == KEYS + MOMENTS and frame.index.equals(pd.RangeIndex(64))
    assert list(frame.quarter.unique()) == list(pd.period_range("2019Q2", periods=8, freq="Q"))

    states = forecast.aggregate("state")
    totals = states.to_frame().set_index(["quarter", "state"])
    assert list(totals) == MOMENTS
    assert_allclose(totals["mean"].sort_index(), frame.groupby(["quarter", "state"])["mean"].sum())
    assert list(forecast.aggregate().to_frame()) == ["quarter", *MOMENTS]
    figure = states.plot()
    assert len(figure.axes) == 2
    pyplot.close(figure)

    fit.save(tmp_path / "trips.dhm")
    assert dhm.load(tmp_path / "trips.dhm").loglik == fit.loglik


def test_a_fit_names_its_results_after_its_terms(fit):
    summary = fit.summary()
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess", "rhat"]
    assert {"trend.sd", "seasonal.sd", "level[state].sd", "level[state].spread", "obs.sd"} <= set(fit.draws)
    assert set(fit.draws) <= set(summary.index) & set(fit.priors)
    assert fit.draws.index.names == ["chain", "draw"]
    assert list(fit.states("level[state]")) == ["quarter", "state", "component", "mean", "sd", "lower", "upper"]


def test_a_prediction_has_one_value_for_each_row_in_their_order(fit, tourism):
    rows = tourism.iloc[[130, 3, 77]]
    forecast = fit.predict(rows)
    pd.testing.assert_frame_equal(forecast.to_frame()[KEYS], rows[KEYS].reset_index(drop=True))
    assert forecast.quantile(0.1).shape == forecast.prob_above(150).shape == (3,)
    assert forecast.sample(5, seed=1).shape == (5, 3)


def test_models_and_fits_are_immutable(fit):
    for target, name in (fit, "loglik"), (fit.model, "time"):
        with pytest.raises(AttributeError):
            setattr(target, name, 0)


def test_the_array_level_puts_draws_first_then_time():
    y = np.random.default_rng(0).normal(size=(6, 3))
    matrices = {"designs": [np.ones((3, 2)), np.ones((2, 1))], "G": [[1]], "W": [[0.1]], "m0": [0], "C0": [[4]]}
    run = dhm.DHM(**matrices, variances=[np.eye(3), np.eye(2)], scale=priors.InverseGamma(3, 2)).filter(y[:5])
    run = run.update(y[5])
    for level, r in enumerate([3, 2, 1]):
        for moments in run.prior(level), run.posterior(level), run.smooth(level), run.forecast(6, level):
            assert (moments.mean.shape, moments.df.shape) == ((6, r), (6,))
            assert moments.cov.shape == moments.scale.shape == (6, r, r)
        assert run.sample(4, level=level, seed=1).shape == (4, 6, r)
    assert run.sample(4).shape == (4, 6, 1)
