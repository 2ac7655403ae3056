"""The two maps behind the exact samplers, importance weights over the states, and the samplers' budget."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.design.observation.approximated import FamilyValues
from dhm.families import GEV, Gamma, Poisson
from dhm.inference.mcmc.frames import SitedModel, SmootherFrame, WeightFrame
from dhm.inference.settings import Settings
from dhm.priors import HalfNormal, LogNormal, Normal
from tests.frames import close
from tests.inference.test_calibration import check, fitted
from tests.inference.test_target import differences

ROWS = pd.MultiIndex.from_product([range(5), range(3)], names=["t", "s"]).to_frame(index=False).eval("x = s * s / 4")
FIELD = dhm.Matern("s", "x")
MODELS = {
    "gamma": ("y", [dhm.Trend(), dhm.Regression("x"), dhm.AR(by="s")], Gamma()),
    "gev": ("y", [dhm.Intercept(), dhm.AR(on=["location", "scale"], variance="full"), dhm.Level(by=FIELD)], GEV()),
    "two responses": (["y", "v"], [dhm.Level(), dhm.Noise(by="s")], Gamma()),
}


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_both_frames_are_one_normal_and_the_sites_gradient_is_its_slope(name):
    (response, terms, family), rng = MODELS[name], np.random.default_rng(1)
    data = ROWS.assign(y=rng.gamma(5, size=15), v=rng.gamma(3, size=15)).drop(4)
    posterior = dhm.Model(response, terms, time="t", series="s", family=family).fit(data, "map")._posterior
    space, history, target = posterior.space, posterior.history, posterior.outcome.mode.target
    model = SitedModel(space, history.obs, FamilyValues(space.likelihood, history.schema, history.seen))
    x = posterior.modal.x + rng.normal(0, 0.3, space.size)
    close(target.with_gradient(x).gradient, differences(lambda x: target.at(x).log_density, x), 1e-5)
    smoother, weights = SmootherFrame(model, x), WeightFrame(model, x)
    close(weights.log_density, smoother.log_density)
    close(weights.centre, smoother.centre)
    force = rng.normal(size=weights.y.size)
    close(weights.covariance_times(force), smoother.covariance_times(force))
    close(smoother.image(smoother.pulled(force), False), smoother.covariance_times(force))
    moved = [(frame, normals := frame.pulled(force), frame.image(normals)) for frame in (weights, smoother)]
    for ours, theirs in zip(*(frame.states(normals, f) for frame, normals, f in moved), strict=True):
        close(ours, theirs, 1e-7)


def many_hyperparameters():
    terms = [
        dhm.Level(sd=HalfNormal(0.3), initial=Normal(0, 0.5)),
        dhm.Noise(sd=HalfNormal(0.3)),
        dhm.AR(by="s", sd=LogNormal(-1.5, 0.5)),
        dhm.Intercept(by="s", spread=HalfNormal(0.5)),
        dhm.Regression("x", by="s", spread=HalfNormal(0.3)),
    ]
    return dhm.Model("y", terms, time="t", series="s", family=Poisson())


def test_importance_weights_over_the_states_match_sampling_from_the_prior():
    rng, n = np.random.default_rng(1), 400_000
    data = ROWS[ROWS.t < 3].assign(y=[0, 1, 0, 0, 3, 1, 0, 4, 0])
    fit = many_hyperparameters().fit(data, seed=1)
    assert (fit.method, fit._posterior.has_paths) == ("laplace", True)
    level, noise, spread, slope = (abs(rng.normal(0, sd, (n, 1))) for sd in (0.3, 0.3, 0.5, 0.3))
    coef, sd = rng.uniform(-1, 1, (n, 1)), rng.lognormal(-1.5, 0.5, (n, 1))
    ar, walk = [rng.normal(size=(n, 3)) * sd / np.sqrt(1 - coef**2)], rng.normal(0, 0.5, (n, 1))
    ar += [ar_ := coef * ar[0] + sd * rng.normal(size=(n, 3)), coef * ar_ + sd * rng.normal(size=(n, 3))]
    shared = walk + (level * rng.normal(size=(n, 3))).cumsum(axis=1) + noise * rng.normal(size=(n, 3))
    own = spread * rng.normal(size=(n, 3)) + slope * rng.normal(size=(n, 3)) * [0, 0.25, 1]
    mean = np.exp(np.minimum(shared[:, data.t] + own[:, data.s] + np.hstack(ar), 30))
    logs = stats.poisson.logpmf(data.y, mean).sum(axis=1)
    weights, table = special.softmax(logs), fit.summary()
    error = 4.5 * np.sqrt(1 / 400 + weights @ weights)
    names = {"level.sd": level, "noise.sd": noise, "ar[s].coef": coef, "intercept[s].spread": spread}
    for name, draws in names.items():
        assert abs(table["mean"][name] - weights @ draws[:, 0]) < error * table.sd[name]
    ours = fit.predict(data, noise=False).to_frame()
    assert (abs(ours["mean"] - weights @ mean) < error * ours.sd).all()
    assert abs(fit.log_evidence - special.logsumexp(logs) + np.log(n)) < error


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
def test_importance_weights_over_the_states_are_calibrated():
    model = many_hyperparameters()

    def replicates():
        for truth, draws in fitted(model, ROWS, 60, lambda data, seed: model.fit(data, seed=seed)):
            # A total of counts may tie with its draws.
            jitter = np.random.default_rng(int(1e6 * abs(truth[0]))).random((len(draws) + 1, 1)) * 1e-9
            yield truth + jitter[0], draws + jitter[1:]

    check("reweighted", replicates())


def test_the_budget_shrinks_with_the_draws_and_with_the_data():
    settings = Settings.read("auto", 1, False, None, None, None, 4)
    (warmup, most), cost = settings.sweeps(2e9, 10_000, 150), 2e9
    assert warmup == 150
    assert settings.sweeps(cost, 100, 150)[1] < most / 4
    assert replace(settings, draws=100).sweeps(cost, 10_000, 150) == (most // 30, most // 10)
