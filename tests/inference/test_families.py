"""Posteriors under families that are not Gaussian, against a grid, statsmodels and SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import dhm
from dhm.families import GEV, GPD, Binomial, Gamma, NegativeBinomial, Poisson, StudentT
from dhm.priors import HalfNormal, LogNormal
from tests.inference.quadrature import DECAYED, ERRORS, FRESH
from tests.inference.walks import WALKS, Grid, log_density


@pytest.mark.quick("poisson-map", "binomial-map", "student-map", "heavy gev-map", "short gpd-map", "poisson-auto")
@pytest.mark.parametrize("method", ["map", "auto"])
@pytest.mark.parametrize("name", WALKS)
def test_a_sparse_walk_matches_the_grid(name, method):
    walk = WALKS[name]
    fit, grid = walk.model().fit(walk.data, method, seed=1), walk.grid
    assert fit.method == {"auto": "gibbs"}.get(method, method)
    assert max(grid.errors(fit.states("level"))) < 0.1
    assert fit.loglik == pytest.approx(grid.loglik, abs=0.05)
    (mean, sd), filtered = grid.moments(grid.filtered), fit.states("level", "filtered").iloc[-1]
    assert abs(filtered["mean"] - mean[-1]) < 0.1 * sd[-1]
    forecast, ahead = fit.predict(pd.DataFrame({"t": [26]})), grid.ahead(2)
    for q in (0.1, 0.5, 0.95):
        x = forecast.quantile(q)
        assert ahead @ grid.law.cdf(x - 1e-9) - 0.01 < q < ahead @ grid.law.cdf(x) + 0.01
        assert forecast.prob_above(x) == pytest.approx(ahead @ grid.law.sf(x), abs=0.01)
        assert x == np.round(x) or not walk.family.discrete
    y = forecast.quantile(0.7)
    expected = np.log(ahead @ np.exp(log_density(grid.law, y)))
    assert forecast.score(y).log_score[0] == pytest.approx(expected, abs=0.03)


POSITIVE, SIGNED = np.exp(np.linspace(-6, 4, 81)), np.linspace(-0.9, 0.9, 73)
# The walk, the parameter, its values, SciPy's prior for it, and the model's arguments.
UNKNOWNS = {
    "poisson sd": ("poisson", "level.sd", POSITIVE[:60], stats.halfnorm(0, 0.5), {"sd": HalfNormal(0.5)}),
    "bernoulli sd": ("bernoulli", "level.sd", POSITIVE[:60], stats.halfnorm(0, 0.5), {"sd": HalfNormal(0.5)}),
    "count shape": (
        "negative binomial",
        "obs.shape",
        POSITIVE,
        stats.lognorm(1),
        {"family": NegativeBinomial(shape=LogNormal(0, 1))},
    ),
    "gamma shape": ("gamma", "obs.shape", POSITIVE, stats.lognorm(1), {"family": Gamma(shape=LogNormal(0, 1))}),
    "student sd": ("student", "obs.sd", POSITIVE, stats.lognorm(1), {"family": StudentT(df=3, sd=LogNormal(0, 1))}),
    "gev shape": ("heavy gev", "obs.shape", SIGNED, stats.norm(0, 0.25), {"family": GEV(scale=1.0)}),
    "gpd shape": ("heavy gpd", "obs.shape", SIGNED, stats.norm(0, 0.25), {"family": GPD(threshold=2)}),
}


def by_quadrature(case):
    name, parameter, values, prior, _ = UNKNOWNS[case]
    walk = WALKS[name]
    given = ({"sd": value} if parameter == "level.sd" else {"constant": [value]} for value in values)
    with np.errstate(all="ignore"):
        loglik = np.array([Grid(walk, walk.data.y.to_numpy(), points=301, **each).loglik for each in given])
    mass = np.nan_to_num(loglik, nan=-np.inf) + prior.logpdf(values) + np.log(np.gradient(values))
    return values, special.softmax(mass), special.logsumexp(mass)


@pytest.mark.quick("gamma shape-gibbs", "count shape-laplace")
@pytest.mark.parametrize("method", ["gibbs", "laplace"])
@pytest.mark.parametrize("case", UNKNOWNS)
def test_a_hyperparameters_posterior_matches_quadrature(case, method):
    name, parameter, *_, arguments = UNKNOWNS[case]
    (values, weights, _), walk = by_quadrature(case), WALKS[name]
    found = walk.model(**arguments).fit(walk.data, method, seed=1, draws=1000).summary().loc[parameter]
    mean = weights @ values
    variance = weights @ (values - mean) ** 2
    assert abs(found["mean"] - mean) < ERRORS * np.sqrt(variance / FRESH)
    assert abs(found["sd"] ** 2 - variance) < ERRORS * np.sqrt(weights @ ((values - mean) ** 2 - variance) ** 2 / FRESH)


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "binomial", "gamma"])
def test_constant_coefficients_match_a_glm(name):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(3000) % 3, "x": rng.standard_normal(3000), "n": rng.integers(1, 6, 3000)})
    mean, extra = np.exp(0.2 + 0.5 * data.x), {}
    if name == "poisson":
        y, family, theirs = rng.poisson(mean * data.n), Poisson(exposure="n"), sm.families.Poisson()
        extra = {"exposure": data.n.to_numpy()}
    elif name == "negative binomial":
        y, family = rng.negative_binomial(2, 2 / (2 + mean)), NegativeBinomial(shape=2)
        theirs = sm.families.NegativeBinomial(alpha=0.5)
    elif name == "binomial":
        y, family, theirs = rng.binomial(data.n, mean / (1 + mean)), Binomial(trials="n"), sm.families.Binomial()
    else:
        y, family, theirs = rng.gamma(4, mean / 4), Gamma(shape=4), sm.families.Gamma(sm.families.links.Log())
    response = np.column_stack([y, data.n - y]) if name == "binomial" else y
    glm = sm.GLM(response, sm.add_constant(data.x), theirs, **extra).fit(tol=1e-12)
    errors = np.sqrt(np.diag(np.linalg.inv(-glm.model.hessian(glm.params, 0.25 if name == "gamma" else 1.0))))
    model = dhm.Model("y", [dhm.Regression("x", intercept=True)], time="t", family=family)
    found = model.fit(data.assign(y=y), "map").summary().loc[["regression.intercept", "regression.x"]]
    assert (np.abs(found["mean"].to_numpy() - glm.params.to_numpy()) < 0.05 * errors).all()
    assert found["sd"].to_numpy() == pytest.approx(errors, rel=0.01)


@pytest.mark.quick("gev--0.3-True", "gev-0.0-True", "gpd-0.3-False")
@pytest.mark.parametrize("fed", [False, True])
@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3])
@pytest.mark.parametrize("family", [GEV(), GPD(threshold=10)], ids=["gev", "gpd"])
def test_constant_extremes_match_scipys_fit(family, shape, fed):
    n, maxima = 1500, isinstance(family, GEV)
    law, sign = (stats.genextreme, -1) if maxima else (stats.genpareto, 1)
    y = law(sign * shape, 10, 3).rvs(n, random_state=np.random.default_rng(0))
    c, location, scale = law.fit(y, sign * shape, scale=3, **{"loc" if maxima else "floc": 10})
    names = list(family.links)
    terms = [dhm.Intercept(on=name, name=name) for name in names[: None if fed else 1]]
    found = dhm.Model("y", terms, time="t", family=family).fit(pd.DataFrame({"t": 0, "y": y}), "map").summary()["mean"]
    log_scale = found["scale"] if "scale" in found else np.log(found["obs.scale"])
    errors = [log_scale - np.log(scale), found["shape" if fed else "obs.shape"] - sign * c]
    errors += [(found["location"] - location) / scale] if maxima else []
    # Each has a standard error of about 1 / sqrt(n).
    assert np.abs(errors).max() < 0.25 / n**0.5


@pytest.mark.quick("1e-06-0.0-student", "1.0-1000000.0-gev")
@pytest.mark.parametrize("family", [StudentT(), GEV()], ids=["student", "gev"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e6)])
def test_a_change_of_units_changes_no_forecast(family, factor, shift):
    data, model = WALKS["heavy gev"].data, dhm.Model("y", [dhm.Level()], time="t", family=family)
    plain, moved = (
        model.fit(each, "map").forecast(2).quantile([0.05, 0.5, 0.95])
        for each in (data, data.assign(y=data.y * factor + shift))
    )
    assert (moved - shift) / factor == pytest.approx(plain, abs=1e-3)


@pytest.mark.quick("poisson")
@pytest.mark.parametrize("name", ["poisson", "student", "heavy gev"])
def test_a_long_run_of_updates_does_not_drift(name):
    walk = replace(WALKS[name], periods=120, sd=0.15)
    fit = walk.model().fit(walk.data[:5], "map")
    for t in range(5, walk.periods):
        fit = fit.update(walk.data[t : t + 1])
    assert max(walk.grid.errors(fit.states("level"))) < 0.1
    assert fit.loglik == pytest.approx(walk.grid.loglik, abs=0.2)


@pytest.mark.parametrize(("name", "y"), [("poisson", 200), ("gamma", 1e3), ("short gev", 9), ("short gpd", 100)])
def test_a_surprising_update_revises_the_past(name, y):
    walk = WALKS[name]
    fit = walk.model().fit(walk.data, "map").update(pd.DataFrame({"t": [25], "y": [y]}))
    assert max(Grid(walk, np.append(walk.data.y, y)).errors(fit.states("level"))) < 0.1


@pytest.mark.quick("poisson sd-laplace")
@pytest.mark.parametrize("method", ["laplace", "gibbs"])
@pytest.mark.parametrize("case", ["poisson sd", "gamma shape"])
def test_updates_keep_learning_a_hyperparameter(case, method):
    name, parameter, *_, arguments = UNKNOWNS[case]
    (values, weights, _), walk = by_quadrature(case), WALKS[name]
    fit = walk.model(**arguments).fit(walk.data[:15], method, seed=1, draws=400)
    for t in range(15, 25, 2):
        fit = fit.update(walk.data[t : t + 2])
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert abs(fit.summary()["mean"][parameter] - mean) < ERRORS * sd / DECAYED**0.5
