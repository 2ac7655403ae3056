"""Models as users write them: defaults, hard numerics, mistakes and how they print."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import AR, Dynamic, Intercept, Level, Noise, Regression, Seasonal, Trend
from dhm.families import Gaussian
from dhm.priors import HalfNormal, InverseGamma, InverseWishart, Normal, Uniform
from tests.frames import TERMS, Oracle, close, known_model, panel

DATA = panel(np.random.default_rng(0), range(16), "abc")
DATA["y"] += 0.3 * DATA.t + DATA.x + (DATA.store == "a")
PAST, NEXT = DATA[DATA.t < 14], DATA[DATA.t >= 14]
DEFAULTS = dhm.Model("y", [Trend(), Level(by="store"), Regression("x")], time="t", series=["store", "product"])


def test_a_local_level_forecast_variance_grows_by_w():
    model = known_model([Level(variance=4, initial=Normal(0, 1))], None, family=Gaussian(variance=9))
    fit = model.fit(pd.DataFrame({"t": [1], "y": [np.nan]}))
    close(fit.predict(pd.DataFrame({"t": range(1, 7)})).to_frame().sd ** 2, 10 + 4 * np.arange(1, 7))
    close(fit.forecast(5).to_frame().sd ** 2, 10 + 4 * np.arange(2, 7))


def test_a_long_run_from_a_vague_start_with_little_noise_keeps_its_precision():
    vague, t = Normal(0, 1e7**0.5), np.arange(10_000)
    terms = [Trend(sd=0.01, slope_sd=1e-4, initial=vague), Seasonal(4, sd=1e-3, initial=vague)]
    data = pd.DataFrame({"t": t, "y": 0.01 * t + np.cos(np.pi * t / 2)})
    fit = known_model(terms, None, family=Gaussian(variance=1e-6)).fit(data)
    for kind in ("smoothed", "filtered"):
        assert fit.states("trend", kind).sd.between(1e-6, 1e4).all()
    rows = data.iloc[[0, 1, 2, 5000, 9999]]
    signal = fit.predict(rows, noise=False)
    assert signal.to_frame().sd.between(5e-4, 1e-3).all()
    assert (abs(signal.sample(20, seed=1) - rows.y.to_numpy()) < 0.01).all()


def test_no_innovation_is_static_regression():
    fit = known_model([Regression("x", "w", dynamic=True, sd=0, initial=Normal(0, 3))]).fit(DATA)
    X = DATA[["x", "w"]].to_numpy()
    ridge = np.linalg.solve(X.T @ X + 0.49 / 9 * np.eye(2), X.T @ DATA.y)
    close(fit.states("regression")["mean"], np.tile(ridge, 16))
    draws = fit.predict(DATA[:4].assign(t=[0, 7, 15, 20], x=1.0, w=2.0), noise=False).sample(10, seed=1)
    close(np.ptp(draws, axis=1), 0)


@pytest.mark.parametrize(
    ("factor", "shift", "unit"), [(1e-6, 0, 1), (1e6, 0, 1), (1, 1e6, 1), (1, 0, 1e6), (1, 0, 1e-6)]
)
def test_default_priors_follow_the_units(factor, shift, unit):
    def forecast(data):
        return DEFAULTS.fit(data[data.t < 14], method="map").forecast(2, data).to_frame()

    found, expected = forecast(DATA.assign(y=DATA.y * factor + shift, x=DATA.x * unit)), forecast(DATA)
    close((found["mean"] - shift) / factor, expected["mean"], 1e-5)
    close(found.sd / factor, expected.sd, 1e-5)


def test_updates_keep_the_default_priors():
    fit = DEFAULTS.fit(PAST, method="map")
    assert fit.update(NEXT.assign(y=1e3)).priors == fit.priors
    assert fit.update(PAST.assign(y=10 * PAST.y), late="replace").priors == fit.priors
    assert DEFAULTS.fit(DATA, method="map").priors != fit.priors


@pytest.mark.parametrize(
    "data",
    [
        DATA.assign(y=DATA.y.where(DATA.store != "a", 3.0)),
        DATA.assign(y=3.0),
        DATA.assign(y=0.0),
        DATA.assign(w=2 * DATA.x),
        DATA.assign(w=0.0, x=1.0),
        DATA[:1],
    ],
    ids=["constant group", "constant", "zeros", "collinear", "constant covariates", "one row"],
)
def test_degenerate_data_give_the_constant_or_the_joint_normal_at_the_mode(data):
    model = dhm.Model("y", [Level(), Level(by="store", times=dhm.size()), Regression("x", "w")], time="t")
    fit = model.fit(data, method="map")
    value, rows = fit.summary()["mean"], data.assign(t=20)
    table = fit.predict(rows).to_frame()
    assert np.isfinite(fit.loglik) and np.isfinite(fit.summary()).all(axis=None)
    if len(data) > 1 and data.y.nunique() == 1:
        # The variances all but vanish, which is more than the oracle can invert.
        close(table[["mean", "median", "lower", "upper"]], data.y.iloc[0], 1e-4)
        close(table.sd, 0, 1e-4)
        return
    terms = [
        Level(sd=value["level.sd"], initial=fit.priors["level.initial"]),
        Level(by="store", times=dhm.size(), sd=value["level[store].sd"], spread=value["level[store].spread"]),
        Regression("x", "w", initial=fit.priors["regression.initial"]),
    ]
    oracle = Oracle(known_model(terms, "store", family=Gaussian(sd=value["obs.sd"])), data)
    close(fit.loglik, oracle.loglik)
    # Conditioning by brute force loses digits under default priors, which are vague.
    law = oracle.given(rows).marginals
    close(table[["mean", "sd", "lower", "upper"]].T, [law.mean(), law.std(), law.ppf(0.05), law.ppf(0.95)], 1e-6)


def test_no_convergence_warns_with_the_parameter(monkeypatch):
    monkeypatch.setattr("dhm.inference.mode.MOST_ITERATIONS", 1)
    with pytest.warns(dhm.InferenceWarning, match=r"did not converge in \S+\.(sd|slope_sd|spread)"):
        DEFAULTS.fit(DATA, method="map")


MISTAKES = {
    "variance of trend.*semidefinite": lambda: Trend(variance=[[1, 2], [2, 1]]),
    "variance of trend.*symmetric": lambda: Trend(variance=[[1, 0.5], [0, 1]]),
    "variance of trend has size 3": lambda: known_model([Trend(variance=np.eye(3))]).fit(DATA),
    "variance of trend": lambda: Trend(variance=[[1, 0], [0]]),
    "variance of level": lambda: Level(variance=[[[1.0]], [[2.0]]]),
    "initial of trend has size 3": lambda: known_model([Trend(initial=Normal([0, 0, 0], 1))]).fit(DATA),
    "G of dynamic has shape": lambda: Dynamic([1, 0], np.eye(3)),
    "loading of dynamic": lambda: Dynamic([1, None], np.eye(2)),
    "spread=": lambda: Regression("x", sd=1),
    "both sd and variance": lambda: Level(sd=1, variance=1),
    "sd of level is -1": lambda: Level(sd=-1),
    "diverges": lambda: Level(by="store", discount=0.9),
    "discount of level is 1.5": lambda: Level(discount=1.5),
    "not initial=": lambda: Level(by="store", initial=Normal(0, 1)),
    "is shared": lambda: Level(spread=1),
    "not stationary": lambda: AR(2, coef=[0.7, 0.4]),
    "coef of ar": lambda: AR(2, coef=0.5),
    "damping must be from 0 to 1": lambda: Trend(damping=Uniform(2, 3)),
    "harmonics is 3": lambda: Seasonal(4, 3),
    "named 'level'": lambda: known_model([Level(), Level(times="x")]),
    "terms is": lambda: known_model([Level]),
    "is the response": lambda: known_model([Regression("y")]),
    "transform is 'cube'": lambda: known_model([Level()], transform="cube"),
    "scale is": lambda: known_model([Level()], scale=HalfNormal(1)),
    "times of level must be one numeric": lambda: known_model([Level(times="kind")]).fit(DATA),
    "learned: level.sd": lambda: known_model([Level()]).fit(DATA, method="exact"),
    "has a discount": lambda: known_model([Level(discount=0.9)]).simulate(DATA),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistaken_model_is_told_what_is_wrong(message):
    with pytest.raises(dhm.ModelError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.rename(columns={"store": "Store "}), "no column 'store'. Did you mean 'Store '"),
        (DATA[:0], "no rows"),
        (DATA.y, "must be a pandas DataFrame"),
        (DATA.assign(y=np.nan), "'y' has no values"),
        (pd.concat([DATA, DATA.x], axis=1), "2 columns named 'x'"),
    ],
)
def test_an_unusable_frame_is_told_what_is_wrong(data, message):
    with pytest.raises(dhm.DataError, match=message):
        DEFAULTS.fit(data, method="map")


def test_a_model_prints_as_the_call_that_makes_it():
    terms = [TERMS[kind](by, name=f"{kind}{by}") for kind in TERMS for by in (None, "store")]
    terms += [Noise("x", "w", variance=InverseWishart(4, np.eye(2)), times=dhm.size(0.5)), Intercept(by=["a", "b"])]
    model = known_model(terms, transform=dhm.transforms.BoxCox(0.5), scale=InverseGamma(2, 1), freq=2)
    assert eval(repr(model), vars(dhm) | vars(dhm.priors) | vars(dhm.families) | vars(dhm.transforms)) == model


def test_results_print_and_escape_their_labels():
    data = DATA.assign(store="<i>" + DATA.store).rename(columns={"y": "<y>"})
    fit = dhm.Model("<y>", [Level(by="store", name="<own>")], time="t").fit(data, method="map")
    for result in (fit, fit.forecast(2), fit.forecast(2).aggregate("store"), fit.predict(data[:0])):
        html = result._repr_html_()
        assert "'<y>'" in repr(result) and "&lt;y&gt;" in html
        assert not any(tag in html for tag in ("<y>", "<i>", "<own>"))
