"""Gradients, checks and refusals of models with fields, lags or several responses."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import dhm
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.families import Gaussian
from dhm.inference.target import Target
from dhm.parameters import Shape
from dhm.priors import HalfNormal, InverseGamma, InverseWishart, Normal
from dhm.space.mesh.triangulation import Mesh
from tests.fields import BOTH, PLACES, WISHART, Fields, close, model_of, reported_matrix, stations
from tests.frames import TERMS
from tests.inference.test_target import differences
from tests.statespace.test_engines import windows_of

FIELD, KNOWN, GROUPS = dhm.Matern("lon", "lat"), dhm.Matern("lon", "lat", range=2.5), dhm.Unstructured("store")
MESH = Mesh.around(np.array(list(PLACES.values()), float), edge=1.0, buffer=3)
LEARNED = {
    "single": [dhm.Level()],
    "grouped": [dhm.Level(), dhm.AR(by="store"), dhm.Intercept(by="product")],
    "constant fields": [dhm.Regression("x", intercept=True, by=FIELD), dhm.Level(by="store"), dhm.Level()],
    "changing fields": [dhm.Trend(by=FIELD), dhm.Noise("x", "w", variance="full", by=FIELD), dhm.Intercept(by=FIELD)],
    "sphere": [dhm.AR(by=dhm.Matern("lon", "lat", smoothness=0.8, sphere=True)), dhm.Level(by="store")],
    "mesh": [dhm.Level(by=dhm.SPDE("lon", "lat", mesh=MESH))],
    "unstructured": [dhm.Level(by=GROUPS), dhm.Intercept()],
    "constant unstructured": [dhm.Intercept(by=GROUPS), dhm.Level()],
    "discount": [dhm.Level(discount=0.9), dhm.Noise(by=FIELD)],
    "lags": [dhm.Regression(dhm.lag("y"), dynamic=True, by=FIELD), dhm.Level()],
}


def check_gradient(model, data):
    history = History.of(*Schema.of(model._spec, data))
    space = ParameterSpace.of(history)
    target = Target(space, history.obs, space.integrated)
    x = space.start() + np.random.default_rng(1).normal(0, 0.3, space.size)
    point = target.with_gradient(x)
    close(point.log_density, target.at(x).log_density)
    close(point.gradient, differences(lambda x: target.at(x).log_density, x), 1e-5)


@pytest.mark.parametrize("rows", ["one", "scaled", "complete", "partial"])
@pytest.mark.parametrize("name", LEARNED)
def test_gradient_equals_differences(name, rows):
    options = {"scale": InverseGamma(3, 2) if rows == "scaled" else None, "family": Gaussian()}
    series = None if rows in ("one", "complete") and name != "lags" else ("store", "product")
    model = model_of(LEARNED[name], "y" if rows in ("one", "scaled") else BOTH, series, **options)
    with windows_of(3):
        check_gradient(model, stations(0, range(5), partly=0.4 * (rows == "partial")))


@pytest.mark.parametrize("by", [GROUPS, FIELD, "store"], ids=str)
@pytest.mark.parametrize("field", [None, FIELD], ids=str)
@pytest.mark.parametrize(("response", "partly"), [("y", 0), (BOTH, 0), (BOTH, 0.4)], ids=str)
def test_gradient_equals_differences_where_noise_differs_by_group(by, field, response, partly):
    model = model_of([dhm.Level(by=field)], response, "store", family=Gaussian(by=by), scale=None)
    check_gradient(model, stations(0, range(5), partly=partly).query("product == 'p'"))


def test_a_shapes_density_is_the_inverse_wisharts_with_its_size_integrated_out():
    prior = InverseWishart(5.5, [[2.0, 0.3, -0.4], [0.3, 1, 0.2], [-0.4, 0.2, 0.7]])
    shape, x = Shape("groups", prior, tuple("abc")), np.random.default_rng(0).normal(0, 0.5, 5)

    def entries(point):
        return (np.exp(point[0]) * shape.value(point[1:]))[np.tril_indices(3)]

    def density(size):
        jacobian = np.linalg.slogdet(differences(entries, np.append(size, x)))[1]
        return np.exp(stats.invwishart(prior.df, prior.scale).logpdf(np.exp(size) * shape.value(x)) + jacobian)

    close(np.trace(shape.value(x)), 3)
    close(shape.log_density(x), np.log(integrate.quad(density, -8, 8, epsabs=0, epsrel=1e-9)[0]))


@pytest.mark.parametrize(("kind", "partly", "periods"), [("intercept", 0, 20), ("level", 0, 4), ("level", 0.3, 20)])
def test_the_monitor_names_the_response_that_surprised(kind, partly, periods):
    model = model_of([TERMS[kind](KNOWN), TERMS["level"](None)], BOTH)
    data = model.simulate(stations(0, range(12), keep=1), seed=1)
    odd = (data.t == 9) & (data.store == "b") & (data["product"] == "p")
    data = data.assign(v=data.v + 15 * odd, y=data.y.mask(np.random.default_rng(0).random(len(data)) < partly))
    fit = model.fit(data, "map")
    first = fit.monitor(periods).iloc[0]
    assert (first.t, first.store, first["product"], first.response, first.verdict) == (9, "b", "p", "v", "outlier")
    Sigma = reported_matrix(fit, "scale", BOTH).to_numpy() if partly else None
    law = Fields(model, data, Sigma=Sigma).given(data[odd], 8)
    close([first.expected, first.z], [law.mean[1], -special.ndtri(law.marginals.sf(first.actual)[1])])
    assert fit.ignore(fit.monitor(periods)[:1]).one_step().actual.isna().sum() == data.y.isna().sum() + 1


@pytest.mark.parametrize("partly", [0, 0.2])
@pytest.mark.parametrize("lagged", [False, True])
def test_a_true_model_passes_its_diagnostics_and_backtests_as_it_predicts(partly, lagged):
    lags = [dhm.Regression(dhm.lag("y"), dhm.lag("v"), initial=Normal(0.1, 0.1))] * lagged
    model = model_of([TERMS["ar1"](KNOWN), TERMS["intercept"](None), *lags], BOTH)
    data = model.simulate(stations(0, range(25), keep=1), seed=1).sort_values(["store", "product", "t"])
    data["v"] = data.v.mask((np.random.default_rng(0).random(len(data)) < partly) & (data.t > 0))
    fit = model.fit(data[data.t <= 22], "map", seed=1)
    assert fit.diagnostics().ok, fit.diagnostics()
    assert isinstance(fit.monitor(), pd.DataFrame)
    table = dhm.backtest(model, data, horizon=2, origins=[22], levels=[None], method="map", seed=1)
    expected = fit.predict(data[data.t > 22]).score(data).dropna()
    close(table[table.level == "series"].crps, expected.crps)
    totals = table[table.level == "total"].set_index(["t", "response"]).sort_index()
    close(totals[["mean", "actual"]], expected.groupby(["t", "response"])[["mean", "actual"]].sum())


LEVEL, DATA = dhm.Level(), stations(0, range(4), keep=1, missing=0)


def built(*terms, response="y", **options):
    return dhm.Model(response, terms or [LEVEL], time="t", **options)


def fitted(*terms, data=DATA, **options):
    return model_of(terms, **options).fit(data, "map")


def on_lag(column, **options):
    return dhm.Regression(dhm.lag(column, **options), initial=Normal(0, 1))


MODEL_FAULTS = {
    "smoothness is 0": lambda: dhm.Matern("lon", smoothness=0),
    "range is -1": lambda: dhm.Matern("lon", range=-1),
    "Name different columns": lambda: dhm.Matern("lon", "lon"),
    "needs two columns": lambda: dhm.Matern("lon", sphere=True),
    "the name of one column": lambda: dhm.Unstructured(["a", "b"]),
    "Give priors.InverseWishart": lambda: dhm.Unstructured("a", prior=HalfNormal(1)),
    "size 2, but there are 3 groups": lambda: fitted(dhm.Level(by=dhm.Unstructured("store", prior=WISHART))),
    "limit is 30": lambda: fitted(dhm.Level(by=dhm.Unstructured("x")), data=stations(0, range(9))),
    "has no spread": lambda: Gaussian(by=GROUPS, spread=1.0),
    "is a field, so it cannot break": lambda: fitted(TERMS["level"](KNOWN, name="own")).add_break("own", 2),
    "cannot have a discount": lambda: dhm.Level(by=FIELD, discount=0.9),
    r"use dhm.lag\('v'\)": lambda: built(dhm.Regression("v"), response=BOTH),
    "'t' is the time": lambda: built(dhm.Level(by=dhm.Matern("t"))),
    "column 'response'": lambda: built(response=BOTH, series="response"),
    "size of one response": lambda: built(dhm.Level(times=dhm.size()), response=BOTH, series="store"),
    "put the prior on scale": lambda: built(response=BOTH, family=Gaussian(sd=HalfNormal(1))),
    "level has a numeric sd": lambda: built(dhm.Level(sd=1.0), response=BOTH),
    "Gaussian has a numeric sd": lambda: built(response=BOTH, family=Gaussian(sd=1.0)),
    "InverseWishart": lambda: built(response=BOTH, scale=InverseGamma(3, 2)),
    "scale.*3": lambda: built(response=[*BOTH, "u"], scale=WISHART),
    "lag's periods": lambda: dhm.lag("y", 0),
    "lag's column": lambda: dhm.lag(1),
    "all its responses or none": lambda: model_of([TERMS["level"](None)], BOTH).fit(
        stations(0, range(4), partly=0.5), "exact"
    ),
}
DATA_FAULTS = {
    "would share all their noise": lambda: fitted(TERMS["level"](None), family=Gaussian(sd=0.7, by=KNOWN)),
    "'lat'.*needs its coordinates": lambda: fitted(TERMS["level"](KNOWN), data=DATA.assign(lat=np.nan)),
    "'lat' has 100": lambda: fitted(dhm.Level(by=dhm.Matern("lon", "lat", sphere=True)), data=DATA.assign(lat=100)),
    "'z', a group that the fit has not": lambda: (
        fitted(TERMS["level"](GROUPS)).predict(stations(0, [4], "z")).to_frame()
    ),
    "'d', a group that the fit has not": lambda: fitted(TERMS["level"](GROUPS)).update(stations(0, [4], "d")),
    "'v' has no values": lambda: built(response=BOTH).fit(DATA.assign(v=np.nan)),
    "no values whose lags are known": lambda: built(dhm.Regression(dhm.lag("y", 9)), series=["store", "product"]).fit(
        DATA
    ),
    "a lag has one value": lambda: fitted(on_lag("y"), series=None),
    "'kind'": lambda: fitted(on_lag("kind")),
    "'y' has -.*needs it": lambda: fitted(on_lag("y", transform="log")),
    "store 'z', .* t 9, and there is no earlier": lambda: fitted(on_lag("y")).predict(stations(0, [9], "z")).to_frame(),
    "'x' is not known there": lambda: (
        fitted(on_lag("y"), TERMS["static"](None, name="x")).predict(stations(0, [5])).to_frame()
    ),
}


@pytest.mark.parametrize("message", [*MODEL_FAULTS, *DATA_FAULTS])
def test_a_refusal_says_what_is_wrong(message):
    with pytest.raises(dhm.ModelError if message in MODEL_FAULTS else dhm.DataError, match=message):
        (MODEL_FAULTS | DATA_FAULTS)[message]()
