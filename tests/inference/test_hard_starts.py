"""Data that put a family's first normal approximation far from its last."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dhm
from dhm.errors import InferenceWarning
from dhm.families import GEV, GPD, Binomial, Gamma, NegativeBinomial, Poisson, StudentT
from dhm.priors import Normal
from tests.inference.walks import log_density

RNG = np.random.default_rng(0)
Z, SHORT, EVEN = RNG.standard_normal(40), stats.genextreme(0.4).rvs(40, random_state=RNG), RNG.random(30)


def fitted(family, term, y, method="map", **columns):
    data = pd.DataFrame({"t": range(len(y)), "y": np.array(y, float), **columns})
    return dhm.Model("y", [term], time="t", family=family).fit(data, method, seed=1, draws=400)


STATIC = {
    "a maximum at the upper end": (GEV(scale=1, shape=-0.4), lambda x: stats.genextreme(0.4, x), [*SHORT, 2.499]),
    "a maximum beyond the upper end": (GEV(scale=1, shape=-0.4), lambda x: stats.genextreme(0.4, x), [*SHORT, 6]),
    "a maximum below the lower end": (GEV(scale=1, shape=0.5), lambda x: stats.genextreme(-0.5, x), [*SHORT, -8]),
    "an excess beyond the end": (GPD(shape=-0.5), lambda x: stats.genpareto(-0.5, 0, np.exp(x)), [*EVEN, 10]),
    "a wild value": (StudentT(df=3, sd=1), lambda x: stats.t(3, x), [*Z, 1e6]),
    "a wild count": (Poisson(), lambda x: stats.poisson(np.exp(x)), [2] * 20 + [1000]),
    "a tiny shape": (Gamma(shape=0.05), lambda x: stats.gamma(0.05, 0, np.exp(x) / 0.05), RNG.gamma(0.05, size=40)),
    "thirty zeros and a one": (Poisson(), lambda x: stats.poisson(np.exp(x)), [0] * 30 + [1]),
    "all zeros": (Poisson(), lambda x: stats.poisson(np.exp(x)), [0] * 30),
}


@pytest.mark.parametrize("method", ["map", pytest.param("gibbs", marks=pytest.mark.calibration)])
@pytest.mark.parametrize("case", STATIC)
def test_a_constant_is_found_from_a_hard_start(case, method):
    (family, law, y), x = STATIC[case], np.linspace(-25, 25, 20_001)
    weights = special.softmax(log_density(law(x), np.array(y)[:, None]).sum(axis=0) + stats.norm(0, 3).logpdf(x))
    mean = weights @ x
    sd = np.sqrt(weights @ (x - mean) ** 2)
    found = fitted(family, dhm.Intercept(initial=Normal(0, 3)), y, method).summary().loc["intercept"]
    assert abs(found["mean"] - mean) < 0.25 * sd
    assert found["sd"] == pytest.approx(sd, rel=0.25)


def test_a_wild_count_drags_a_stiff_level_to_the_posterior_mode():
    y = np.array([2.0] * 10 + [1e6] + [2.0] * 10)
    precision = np.linalg.inv(9 + 0.05**2 * np.minimum.outer(*[np.arange(1, 22)] * 2))
    mode = optimize.root(lambda x: y - np.exp(x) - precision @ x, np.log(y) + 1, method="lm").x
    states = fitted(Poisson(), dhm.Level(sd=0.05, initial=Normal(0, 3)), y).states("level")
    assert (np.abs(states["mean"] - mode) < 0.1 * states.sd).all()


def test_a_tiny_gamma_shape_is_learned():
    y = STATIC["a tiny shape"][2]
    found = fitted(Gamma(), dhm.Intercept(), y).summary()["mean"]
    assert found["obs.shape"] == pytest.approx(stats.gamma.fit(y, floc=0)[0], rel=0.1)


@pytest.mark.quick("1000-3")
@pytest.mark.parametrize(("outlier", "df"), [(30, None), (1000, 3), (1e6, 3)])
def test_a_level_does_not_leap_to_meet_a_student_outlier(outlier, df):
    states = fitted(StudentT(df=df), dhm.Level(), [*Z[:20], outlier, *Z[20:]]).states("level")
    assert states["mean"].abs().max() < 2


@pytest.mark.quick("poisson")
@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial()], ids=["poisson", "negative binomial"])
def test_rare_and_huge_counts_are_forecast_at_their_size(family):
    for y, low, high in (([0] * 30 + [1], 0, 1), ([0] * 30, 0, 0), (np.round(1e7 + 3e3 * Z), 0.99e7, 1.01e7)):
        table = fitted(family, dhm.Level(), y).forecast(2).to_frame()
        assert np.isfinite(table).all(axis=None) and table["median"].between(low, high).all()


def test_complete_separation_leaves_a_finite_slope():
    slope = fitted(Binomial(), dhm.Regression("x", intercept=True), Z > 0, x=Z).summary().loc["regression.x"]
    assert 0 < slope.lower < slope.upper < 100


@pytest.mark.parametrize("family", [Poisson(exposure="e"), NegativeBinomial(exposure="e"), Binomial(trials="e")])
def test_a_row_with_no_exposure_is_as_good_as_missing(family):
    e, y, level = np.array([0, 0, 0, 0, 0, 0, 4, 5.0]), [0] * 7 + [3], dhm.Level(sd=0.2, initial=Normal(0, 1))
    zero, missing = (fitted(family, level, each, e=e) for each in (y, np.where(e > 0, y, np.nan)))
    assert zero.states("level")["mean"].to_numpy() == pytest.approx(missing.states("level")["mean"], abs=0.01)
    assert zero.loglik == pytest.approx(missing.loglik, abs=0.01)


# SciPy's law, given the predictor and the fit's constants.
LAWS = {
    Poisson: lambda x, c: stats.poisson(np.exp(x)),
    NegativeBinomial: lambda x, c: stats.nbinom(c["obs.shape"], special.expit(np.log(c["obs.shape"]) - x)),
    Binomial: lambda x, c: stats.bernoulli(special.expit(x)),
    Gamma: lambda x, c: stats.gamma(c["obs.shape"], 0, np.exp(x) / c["obs.shape"]),
    StudentT: lambda x, c: stats.t(c["obs.df"], x, c["obs.sd"]),
    GEV: lambda x, c: stats.genextreme(-c["obs.shape"], x, c["obs.scale"]),
    GPD: lambda x, c: stats.genpareto(c["obs.shape"], 0, np.exp(x)),
}


@pytest.mark.parametrize("family", LAWS)
def test_a_single_row_gives_the_level_that_quadrature_does(family):
    fit, x = fitted(family(), dhm.Level(), [1]), np.linspace(-50, 50, 20_001)
    value, start = fit.summary()["mean"], fit.priors["level.initial"]
    prior = stats.norm(start.mean, np.hypot(start.sd, value["level.sd"]))
    weights = special.softmax(log_density(LAWS[family](x, value), 1) + prior.logpdf(x))
    mean, found = weights @ x, fit.states("level").iloc[0]
    sd = np.sqrt(weights @ (x - mean) ** 2)
    assert [found["mean"], found["sd"]] == pytest.approx([mean, sd], abs=0.1 * sd)
    assert np.isfinite(fit.forecast(2).to_frame()).all(axis=None)


@pytest.mark.parametrize("shape", [0.0, 1e-12, -1e-12])
def test_a_shape_near_zero_gives_the_gumbel(shape):
    fit = fitted(GEV(scale=1, shape=shape), dhm.Intercept(initial=Normal(0, 1e-6)), Z)
    assert fit.loglik == pytest.approx(stats.gumbel_r.logpdf(Z).sum(), abs=1e-3)
    assert fit.forecast(1).quantile(0.99) == pytest.approx(stats.gumbel_r.ppf(0.99), abs=1e-3)


def test_constant_amounts_have_no_noise_and_say_so():
    with pytest.warns(InferenceWarning, match="fits the values exactly"):
        assert fitted(Gamma(), dhm.Intercept(), [3] * 12).forecast(1).quantile(0.5) == pytest.approx(3)
