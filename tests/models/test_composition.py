"""Small models across term x structure x family x method x responses, each put through everything that a fit does."""

import itertools
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import families

GRID = dhm.Grid("x", "z", step=0.5, bounds=[(0, 1), (0, 1)])
MESH = dhm.Mesh.around(np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), edge=0.3, buffer=1.0)
TERMS = {
    "intercept": dhm.Intercept,
    "level": dhm.Level,
    "trend": lambda **k: dhm.Trend(damping=0.9, **k),
    "seasonal": lambda **k: dhm.Seasonal(3, **k),
    "regression": lambda **k: dhm.Regression("w", dynamic=True, **k),
    "lag": lambda **k: dhm.Regression(dhm.lag("y", transform="log1p"), **k),
    "ar": dhm.AR,
    "noise": dhm.Noise,
    "dynamic": lambda **k: dhm.Dynamic([1, "w"], [[0.5, 0.2], [0, 0.9]], variance="full", **k),
    "slopes": lambda by, **k: dhm.Regression("w", intercept=True, by=by, spread=by and "full", **k),
    "var": lambda by, **k: dhm.VAR(GRID, neighbors=0.1, release=dhm.Release(3, 0.5) if by == "site" else None, **k),
}
STRUCTURES = {
    "shared": None,
    "groups": "site",
    "matern": dhm.Matern("x", "z"),
    "spde": dhm.SPDE("x", "z", range=0.6, mesh=MESH),
    "grid": GRID,
    "mrf": dhm.MRF(GRID),
    "areas": dhm.MRF("site", neighbors=[(0, 1), (1, 2), (2, 3)]),
    "unstructured": dhm.Unstructured("half"),
}
FAMILIES = [
    families.Gaussian(),
    families.Gaussian(by="half"),
    families.Gaussian(by=dhm.Unstructured("site")),
    families.Poisson(exposure="w"),
    families.NegativeBinomial(),
    families.Binomial(trials=30),
    families.Gamma(),
    families.StudentT(df=5),
    families.GEV(shape=0.1),
    families.GPD(shape=0.1),
    families.Censored(lower=2),
    families.Censored(families.NegativeBinomial(), upper="cap"),
    families.Hurdle(families.Poisson()),
    families.Hurdle(families.Gamma()),
    families.Multinomial(),
]
RESPONSES = {"one": "y", "two": ["y", "u"], "partial": ["y", "v"]}


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    """So few rows say little about so many hyperparameters. Whether chains converge is tested elsewhere."""
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 20)
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 0)


def rows(family):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"site": range(5), "half": list("ababa"), "x": rng.random(5), "z": rng.random(5)})
    data = sites.assign(w=rng.uniform(1, 2, 5)).merge(pd.DataFrame({"t": range(9)}), how="cross")
    data = data.assign(y=1.0 + rng.poisson(3, len(data)), u=1.0 + rng.poisson(5, len(data)))
    data = data.assign(v=data.u.mask(rng.random(len(data)) < 0.2), cap=np.where(data.site > 0, 5, np.nan))
    if isinstance(family, families.Censored):
        data[["y", "u", "v"]] = data[["y", "u", "v"]].clip(family.lower, family.upper and data.cap, axis=0)
    if isinstance(family, families.Hurdle):
        data[["y", "u", "v"]] = (data[["y", "u", "v"]] - 3).clip(0)
    return data


def cover(methods, strength):
    """A few combinations that between them have every choice or, at strength 2, every pair of choices."""
    every = list(itertools.product(TERMS, STRUCTURES, range(len(FAMILIES)), RESPONSES, methods))
    np.random.default_rng(list(methods[0].encode())).shuffle(every)
    parts = {case: set(itertools.combinations(enumerate(case), strength)) for case in every}
    wanted, chosen = set().union(*parts.values()), []
    while wanted:
        chosen.append(max(every, key=lambda case: len(parts[case] & wanted)))
        wanted -= parts[chosen[-1]]
    return chosen


QUICK = cover(["map"], 1)
LONG = dict.fromkeys([*cover(["map"], 2), *(case for m in ("laplace", "gibbs", "auto") for case in cover([m], 1))])


@pytest.mark.parametrize(
    ("term", "structure", "family", "responses", "method"),
    [*QUICK, *(pytest.param(*case, marks=pytest.mark.calibration) for case in LONG if case not in QUICK)],
)
def test_a_model_does_everything_or_is_refused_when_it_is_made(term, structure, family, responses, method, tmp_path):
    terms, data = (
        [dhm.Intercept(name="mean"), TERMS[term](by=STRUCTURES[structure], name="own")],
        rows(FAMILIES[family]),
    )
    if isinstance(FAMILIES[family], families.Hurdle) and responses == "one":
        terms.append(dhm.Level(on="nonzero"))
    try:
        model = dhm.Model(RESPONSES[responses], terms, time="t", series="site", family=FAMILIES[family])
    except dhm.ModelError as error:
        alone = isinstance(FAMILIES[family], families.Multinomial) and responses == "one"
        assert alone or term == "var"
        assert re.search("takes one response|has a release" + "|several responses" * alone, str(error))
        return
    if isinstance(FAMILIES[family], families.Multinomial) and responses == "partial":
        with pytest.raises(dhm.DataError, match="all of a row's counts or none"):
            model.fit(data)
        return
    does_everything(model, data, method, tmp_path)


OWN = dhm.Level(by="site", name="own")
PARTS = {
    "known sd": ([OWN], {"family": families.Gaussian(known_sd="k")}),
    "noise that follows": ([OWN], {"family": families.Gaussian(follows=dhm.fourier(3, 1), by="half")}),
    "discount": ([OWN], {"family": families.Gaussian(discount=0.9)}),
    "each discount": ([OWN], {"family": families.Gaussian(discount=0.9, by="site")}),
    "factor": ([dhm.Factor(2, name="own"), dhm.Level()], {}),
    "order": ([dhm.VAR(GRID, order=2, neighbors=0.1, name="own")], {}),
    "irregular": ([OWN, dhm.AR(), dhm.Seasonal(3, 1)], {"freq": "irregular"}),
    "irregular counts": ([OWN], {"freq": "irregular", "family": families.Poisson()}),
    "irregular and censored": ([OWN], {"freq": "irregular", "family": families.Censored(lower=2)}),
}


@pytest.mark.parametrize("method", ["map", pytest.param("auto", marks=pytest.mark.calibration)])
@pytest.mark.parametrize("part", PARTS)
def test_a_part_that_suits_only_some_models_does_everything_in_one_of_them(part, method, tmp_path):
    terms, options = PARTS[part]
    data = rows(options.get("family")).assign(k=0.3)
    if "freq" in options:
        data["t"] += data.site / 8 * (data.t != 2) * (data.t != 8)
    model = dhm.Model("y", [dhm.Intercept(name="mean"), *terms], time="t", series="site", **options)
    does_everything(model, data, method, tmp_path)


def does_everything(model, data, method, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dhm.InferenceWarning)
        fit = model.fit(data[data.t < 8], method, seed=1, draws=20, warmup=20)
        past = fit.predict(data[data.t.isin([2, 8])]).score(data)
        assert np.isfinite(past.dropna(subset="actual")[["mean", "sd", "crps", "log_score"]]).all(axis=None)
        assert np.isfinite(fit.states("own").sd).all() and len(fit.summary()) and len(fit.one_step())
        fit = fit.update(data[data.t == 8], learn=False)
    fit.save(tmp_path / "fit.dhm")
    forecast = fit.forecast(2)
    pd.testing.assert_frame_equal(forecast.to_frame(), dhm.load(tmp_path / "fit.dhm").forecast(2).to_frame())
    total, each = forecast.aggregate().to_frame(), forecast.to_frame()
    np.testing.assert_allclose(total["mean"].sum(), each["mean"].sum())
    plt.close(forecast.plot([0]))
    plt.close(fit.plot())
