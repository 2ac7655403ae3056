"""Checks across series, of short histories and of piles: quiet on true models, and naming what a wrong one lacks."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import GEV, Binomial, Gaussian, NegativeBinomial, Poisson, StudentT
from dhm.priors import InverseWishart, LogNormal, Normal

pytestmark = pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")

NEW = "^(?:period|group|spatial|zeros|lower|upper)"
GRID = dhm.Grid("x", "north", step=1, bounds=[(0, 6), (0, 6)])
FIELD = dhm.Matern("x", "north", range=4.0)
PAIRS = [(i, i + step) for step in (1, 6) for i in range(36 - step) if step == 6 or i % 6 < 5]


def about(size):
    return LogNormal(np.log(size), 0.3)


MEAN, NOISE = dhm.Intercept(initial=Normal(1, 0.3)), Gaussian(sd=about(1))
SITES, SHOCK = dhm.Intercept(by="site", spread=about(0.5)), dhm.Noise(sd=about(0.4))
LEVEL, LEVELS = dhm.Level(sd=about(0.3), initial=Normal(1, 0.3)), dhm.Level(by="site", sd=about(0.2), spread=about(0.5))
REGIONS, REGIONAL = dhm.Intercept(by="region", spread=about(0.7)), dhm.Noise(by="region", sd=about(0.4))
TERRAIN, WEATHER = dhm.Intercept(by=FIELD, spread=about(0.5)), dhm.Noise(by=FIELD, sd=about(0.5))
CELLS, AREAS = dhm.Intercept(by=GRID, spread=about(0.5)), dhm.MRF("site", neighbors=PAIRS, dependence=0.9)


def model(*terms, family=NOISE, response="y", **options):
    return dhm.Model(response, list(terms), time="t", series=["region", "site"], family=family, **options)


def simulated(truth, periods=20, seed=0):
    rows = pd.MultiIndex.from_product([range(periods), range(36)], names=["t", "site"]).to_frame(False)
    rows = rows.assign(region=rows.site // 6, x=rows.site % 6 + 0.5, north=rows.site // 6 + 0.5)
    return truth.simulate(rows.sample(frac=0.9, random_state=seed), seed=seed)


def failures(fitted, data, method="map"):
    table = fitted.fit(data, method, seed=1).diagnostics().to_frame()
    return table[~table.ok]


SEVERAL = {"response": ["y", "v"], "scale": InverseWishart(10, [[8.0, 4.0], [4.0, 8.0]]), "family": Gaussian(sd=1)}
TRUE = {
    "intercepts": (model(MEAN, SITES), 20),
    "shared shock": (model(MEAN, SITES, SHOCK), 20),
    "levels": (model(LEVEL, LEVELS), 20),
    "regions": (model(LEVEL, SITES, REGIONS, REGIONAL), 20),
    "own noise": (model(MEAN, SITES, family=Gaussian(sd=1, by="site", spread=0.5)), 20),
    "fields": (model(MEAN, TERRAIN, WEATHER), 20),
    "areas": (model(MEAN, dhm.Intercept(by=AREAS, spread=about(0.5))), 20),
    "cells": (model(LEVEL, CELLS), 20),
    "several": (model(dhm.Level(sd=0.3, initial=Normal(0, 1)), SITES, **SEVERAL), 20),
    "lags": (model(MEAN, SITES, SHOCK, dhm.Regression(dhm.lag("y"), initial=Normal(0.4, 0.1))), 20),
    "poisson": (model(LEVEL, SITES, family=Poisson()), 20),
    "sparse counts": (model(dhm.Intercept(initial=Normal(-1.5, 0.3)), SITES, SHOCK, family=Poisson()), 20),
    "negative binomial": (model(MEAN, TERRAIN, SHOCK, family=NegativeBinomial(shape=about(2))), 20),
    "binary": (model(MEAN, SITES, REGIONAL, family=Binomial(trials=1)), 20),
    "student": (model(LEVEL, SITES, family=StudentT(df=3, sd=about(1))), 20),
    "gev": (model(MEAN, TERRAIN, SHOCK, family=GEV(scale=about(1), shape=Normal(0.1, 0.05))), 20),
    "one period": (model(MEAN, TERRAIN), 1),
    "three periods": (model(LEVEL, SITES, REGIONAL), 3),
    "six periods of counts": (model(LEVEL, LEVELS, family=Poisson()), 6),
}
# The terms that are fitted, the one that is left out, the family, the periods, the check and its advice.
WRONG = {
    "shock": ([MEAN, SITES], SHOCK, NOISE, 20, "period means", "dhm.Noise()"),
    "shock beside levels": ([MEAN, LEVELS], SHOCK, NOISE, 20, "period means", "dhm.Noise()"),
    "shock to counts": ([MEAN, SITES], SHOCK, Poisson(), 20, "period means", "dhm.Noise()"),
    "shock to maxima": ([MEAN, SITES], SHOCK, GEV(scale=1, shape=0.1), 20, "period means", "dhm.Noise()"),
    "sites": ([LEVEL], SITES, NOISE, 20, "group means[site]", 'Intercept(by="site")'),
    "regions": ([LEVEL, SITES], REGIONS, NOISE, 20, "group means[region]", 'Intercept(by="region")'),
    "regional shocks": ([LEVEL, SITES], REGIONAL, NOISE, 20, "group shocks[region]", 'Noise(by="region")'),
    "weather": ([LEVEL, TERRAIN], WEATHER, NOISE, 20, "spatial shocks[x,north]", 'Noise(by=dhm.Matern("x", "north"))'),
    "weather in counts": ([LEVEL, TERRAIN], WEATHER, Poisson(), 20, "spatial shocks[x,north]", "Noise(by=dhm.Matern"),
    "terrain": (
        [LEVEL, CELLS],
        dhm.Intercept(by=FIELD, spread=1.5, name="terrain"),
        NOISE,
        20,
        "spatial means[x,north]",
        "MRF(grid)",
    ),
    "areas": ([LEVEL, dhm.Intercept(by=AREAS, spread=0.5)], WEATHER, NOISE, 20, "spatial shocks[site]", 'MRF("site"'),
    "short memory": ([LEVEL], dhm.AR(coef=0.8, sd=0.7, by="site"), NOISE, 5, "autocorrelation[1]", "AR"),
}


def missed(name, seed):
    terms, lacking, family, periods, check, advice = WRONG[name]
    found = failures(model(*terms, family=family), simulated(model(*terms, lacking, family=family), periods, seed))
    return check not in found.index or advice not in found.advice[check]


@pytest.mark.parametrize("name", ["shock", "shock to counts", "sites", "regional shocks", "areas", "short memory"])
def test_a_missing_term_is_named(name):
    assert not missed(name, 0)


def test_true_models_seldom_fail():
    """The rate itself is measured below."""
    kinds = ["shared shock", "several", "poisson", "one period", "three periods"]
    assert sum(len(failures(TRUE[name][0], simulated(*TRUE[name])).filter(regex=NEW, axis=0)) for name in kinds) <= 1


@pytest.mark.calibration
def test_false_alarms_are_under_one_in_twenty():
    alarms, whole = [], []
    for kind, (name, (truth, periods)) in enumerate(TRUE.items()):
        found = [failures(truth, simulated(truth, periods, 100 * kind + seed)) for seed in range(1, 31)]
        found = [own.drop(["identification", "confounding", "mode"], errors="ignore") for own in found]
        # In a short history, every check of the residuals is of the new kind.
        alarms += [len(own if periods < 10 else own.filter(regex=NEW, axis=0)) > 0 for own in found]
        whole += [len(own) > 0 for own in found]
        print(name, sum(alarms[-30:]), [check for own in found for check in own.index])
    print(f"{sum(alarms)} false alarms in {len(alarms)}, and {sum(whole)} with the one-step checks")
    assert np.mean(alarms) <= 0.05


@pytest.mark.calibration
def test_missing_terms_are_mostly_found():
    found = {name: 20 - sum(missed(name, seed) for seed in range(1, 21)) for name in WRONG}
    print(found)
    assert min(found.values()) > 10


def test_a_discount_is_judged_without_simulating_its_prior():
    fitted = model(dhm.Level(discount=0.7), SITES)
    assert failures(fitted, simulated(model(LEVEL, SITES))).filter(regex=NEW, axis=0).empty
    assert "group shocks[region]" in failures(fitted, simulated(model(LEVEL, SITES, REGIONAL))).index


def cross_section(noise):
    x = np.random.default_rng(0).normal(size=200)
    return pd.DataFrame({"t": 0, "x": x, "y": 2 + 0.5 * x + noise})


def test_a_cross_section_is_judged_by_its_other_rows():
    rng, line = np.random.default_rng(1), dhm.Regression("x", intercept=True)
    plain, narrow = (dhm.Model("y", [line], time="t", family=Gaussian(sd=sd)) for sd in (None, 0.5))
    assert failures(plain, cross_section(rng.normal(size=200))).empty
    assert "leave-one-out" in failures(narrow, cross_section(rng.normal(size=200))).finding["calibration"]
    assert "normality" in failures(plain, cross_section(rng.exponential(size=200))).index


LATENT = np.random.default_rng(0).normal(-0.3, 1, 400)


@pytest.mark.parametrize(
    ("y", "options", "check", "advice"),
    [
        (np.maximum(LATENT, 0) ** 2, {"transform": "sqrt"}, "zeros", "Censored(lower=0)"),
        (np.maximum(LATENT + 1.6, 0), {}, "zeros", "families.Hurdle"),
        (np.minimum(LATENT, 0.5), {}, "upper bound", "Censored(upper=0.5)"),
        ((LATENT < 0) * np.random.default_rng(1).poisson(4, 400), {"family": Poisson()}, "zeros", "families.Hurdle"),
        (np.random.default_rng(1).poisson(0.5, 400), {"family": Poisson()}, None, None),
        (np.round(LATENT * 2), {}, None, None),
    ],
)
def test_a_pile_at_a_bound_is_named_unless_the_model_has_it(y, options, check, advice):
    found = failures(dhm.Model("y", [dhm.Intercept()], time="t", **options), pd.DataFrame({"t": range(400), "y": y}))
    assert advice in found.advice[check] if check else found.empty
