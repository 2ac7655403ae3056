"""Irregular times, against the regular model on a grid that holds them all, and against the dense normal."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian, Poisson
from dhm.priors import Normal
from tests.frames import close

START = {"initial": Normal(0, 2)}
TERMS = {
    "one series": [
        dhm.Trend(sd=0.3, slope_sd=0.1, **START),
        dhm.Seasonal(4, sd=0.2, **START),
        dhm.AR(coef=0.7, sd=0.5),
        dhm.Regression("x", dhm.fourier(7, 1), dynamic=True, sd=0.1, **START),
    ],
    "own terms": [
        dhm.Intercept(**START),
        dhm.Trend(0.8, 0.1, sd=0.3, spread=1, by="s"),
        dhm.Noise(sd=0.3, by="s"),
    ],
    "one state each": [dhm.Intercept(**START), dhm.AR(coef=0.8, sd=0.5, by="s")],
    "shared terms too": [
        dhm.Trend(0.9, 0.1, sd=0.2, **START),
        dhm.Noise(sd=0.4),
        dhm.Level(sd=0.2, spread=1, by="half"),
        dhm.Seasonal(5, 1, sd=0.1, spread=0.5, by="s"),
        dhm.AR(coef=0.6, sd=0.5, by="s"),
    ],
}


def frame(periods=40, keep=0.25, seed=1):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(periods), range(4)], names=["t", "s"]).to_frame(index=False)
    rows = rows.assign(half=rows.s % 2, x=rng.normal(size=len(rows)), y=rng.normal(size=len(rows)))
    return rows[(rng.random(len(rows)) < keep) | (rows.t == 0)].sample(frac=1, random_state=rng)


def pair(name, **options):
    options = {"time": "t", "series": "s", "family": Gaussian(sd=0.6)} | options
    return [
        dhm.Model("y", TERMS[name], **options, **more) for more in ({"freq": 1}, {"freq": "irregular", "time_unit": 1})
    ]


def same(ours, theirs):
    close(ours[["mean", "sd"]].to_numpy(), theirs[["mean", "sd"]].to_numpy(), 1e-7)


@pytest.mark.parametrize("name", TERMS)
def test_instants_on_a_grid_give_the_regular_model(name, tmp_path, monkeypatch):
    # Several windows, each with its own leaps.
    monkeypatch.setattr("dhm.statespace.system.observations.window_length", lambda *given: min(given[-1], 7))
    data = frame()
    late = data.t == data.t[(data.t > 5) & (data.t < 20)].iloc[0]
    regular, model = pair(name)
    exact = regular.fit(data)
    model.fit(data[(data.t < 30) & ~late]).update(data[late], late="add").save(tmp_path / "fit.dhm")
    fit = dhm.load(tmp_path / "fit.dhm").update(data[data.t >= 30])
    close(fit.loglik, exact.loglik)
    for times in (range(0, 50, 3), [45, 41, 60]):
        rows = pd.DataFrame({"t": list(times)}).merge(
            pd.DataFrame({"s": [0, 3, 9], "half": [0, 1, 1], "x": 0.5}), how="cross"
        )
        ours, theirs = (each.predict(rows) for each in (fit, exact))
        same(ours.to_frame(), theirs.to_frame())
        same(ours.aggregate().to_frame(), theirs.aggregate().to_frame())
        draws = ours.sample(2000, seed=1)
        assert (abs(draws.std(axis=0) / theirs.to_frame().sd - 1) < 4.5 / 4000**0.5).all()
    same(*(each.one_step().sort_values(["t", "s"]) for each in (fit, exact)))
    close(*(each.loo().sort_values(["t", "s"]).log_score.to_numpy() for each in (fit, exact)), 1e-6)
    for term in model.terms[:2]:
        ours, theirs = (each.states(term).query("component != 'sin2'") for each in (fit, exact))
        same(ours, theirs[theirs.t.isin(data.t)])


@pytest.mark.parametrize("name", list(TERMS)[1:])
@pytest.mark.parametrize("sd", [0.6, 1e-7])
def test_the_likelihood_by_rows_is_that_by_windows(name, sd, monkeypatch):
    data = frame(keep=0.6)
    exact = pair(name, family=Gaussian(sd=sd))[0].fit(data).loglik
    posterior = pair(name, family=Gaussian(sd=sd))[1].fit(data)._posterior
    engine, obs = posterior.modal.engine(posterior.history), posterior.history.obs
    for cost in (0, np.inf):
        monkeypatch.setattr("dhm.statespace.grouped.engine.rowwise_cost", lambda obs, cost=cost: cost)
        close(engine.loglik_terms(obs).loglik(None), exact)


def test_any_gaps_give_the_dense_normal():
    rng = np.random.default_rng(1)
    t, s = np.sort(rng.uniform(0, 20, 30)), rng.integers(3, size=30)
    stamps = pd.Timestamp("2024-03-20", tz="Europe/Paris") + pd.to_timedelta(np.round(t * 86400), "s")
    t = ((stamps - stamps[0]) / pd.Timedelta("2D")).to_numpy()
    data = pd.DataFrame({"at": stamps, "s": s, "y": rng.normal(size=30)})
    terms = [dhm.Level(sd=0.3, **START), dhm.Seasonal(4, sd=0.2, **START), dhm.AR(coef=0.6, sd=0.5, by="s")]
    model = dhm.Model("y", terms, time="at", series="s", freq="irregular", time_unit="2D", family=Gaussian(sd=0.4))
    gap, both = np.subtract.outer(t, t), np.minimum.outer(t, t) + 1
    K = 4 + 0.09 * both + (4 + 0.04 * both) * (np.cos(np.pi * gap / 2) + np.cos(np.pi * gap))
    K += 0.25 / 0.64 * 0.6 ** abs(gap) * np.equal.outer(s, s) + 0.16 * np.eye(30)
    fit = model.fit(data)
    close(fit.loglik, stats.multivariate_normal(np.zeros(30), K).logpdf(data.y))
    assert list(fit.forecast(2).to_frame()["at"][:2] - stamps[-1]) == list(pd.to_timedelta(["2D", "4D"]))
    draws = np.array([model.simulate(data[:8], seed=seed).y for seed in range(150)])
    assert abs(np.mean(draws @ np.linalg.inv(K[:8, :8]) * draws) - 1) < 4.5 * (2 / draws.size) ** 0.5


def test_a_smooth_trend_is_the_integrated_walk():
    t = np.array([0, 0.1, 0.15, 1.7, 4.0])
    data, term = pd.DataFrame({"t": t, "y": np.cos(t)}), dhm.Trend(sd=0, slope_sd=1, initial=Normal(0, 0))
    fit = dhm.Model("y", [term], time="t", freq="irregular", time_unit=1, family=Gaussian(sd=0.1)).fit(data)
    # Each innovation of the slope has moved the level by its age less half a unit.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    reach = (np.minimum.outer(t, t) + 1)[:, :, None]
    at = reach * (nodes + 1) / 2 - 1
    K = ((t[:, None, None] - at - 0.5) * (t[None, :, None] - at - 0.5) * reach / 2) @ weights
    close(fit.loglik, stats.multivariate_normal(np.zeros(5), K + 0.01 * np.eye(5)).logpdf(data.y))


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize(("family", "method"), [(Gaussian(), "laplace"), (Poisson(), "map"), (Poisson(), "mcmc")])
def test_a_learned_model_does_everything(family, method, monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 0)
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 20)
    rng = np.random.default_rng(1)
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 2e6, 60)), "s")
    data = pd.DataFrame({"at": stamps, "s": rng.integers(3, size=60), "y": rng.poisson(4, 60)})
    model = dhm.Model("y", [dhm.Level(), dhm.AR(by="s")], time="at", series="s", freq="irregular", family=family)
    fit = model.fit(data[:55], method, seed=1, draws=20, warmup=5)
    later = data[55:].assign(s=[0, 1, 7, 7, 7])
    assert 2 < fit.predict(later).score(later)["mean"].mean() < 6
    assert np.isfinite(fit.predict(data[50:].assign(at=stamps[50:] - pd.Timedelta("1s"))).to_frame().sd).all()
    assert len(fit.diagnostics().to_frame()) and fit.monitor(5).columns.size and len(fit.series()) == 3
    fit = fit.update(data[55:]).ignore(data[3:4])
    assert len(fit.forecast(3).aggregate("s", cumulative=True).to_frame()) == 9
    assert "60" in str(fit) or "59" in str(fit)
    plt.close(fit.forecast(3).plot())
    plt.close(fit.plot())
    assert len(dhm.backtest(model, data, horizon=2, origins=2, method="map")) == 4


REFUSED = {
    "order 1, with a coef above 0": ([dhm.AR(2)], {}),
    "no form in continuous time": ([dhm.Dynamic([1], [[0.5]])], {}),
    "counts periods": ([dhm.Regression(dhm.lag("y"))], {}),
    "the discount of level": ([dhm.Level(discount=0.9)], {}),
    "a field that changes": ([dhm.Level(by=dhm.Matern("x", "z"))], {}),
    "one sd for all its waves": ([dhm.Seasonal(4, 1, sd=[0.1, 0.2])], {}),
    "time_unit is for": ([dhm.Level()], {"freq": None, "time_unit": 2}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_continuous_form_is_refused(message):
    terms, options = REFUSED[message]
    with pytest.raises(dhm.ModelError, match=message):
        dhm.Model("y", terms, time="t", **{"freq": "irregular"} | options)


def test_ensembles_refuse_irregular_times():
    members = dict(zip("ab", pair("own terms"), strict=True))
    for make in (lambda: dhm.models.auto("y", time="t", freq="irregular"), lambda: dhm.Ensemble(members)):
        with pytest.raises(dhm.ModelError, match='cannot take freq="irregular"'):
            make().fit(frame())


def test_a_backtest_takes_instants_as_periods():
    data, model = frame().assign(t=lambda rows: rows.t + rows.s / 8), pair("own terms")[1]
    scores, instants = dhm.backtest(model, data, horizon=2, origins=1), np.sort(data.t)
    expected = model.fit(data[data.t <= instants[-3]]).predict(data[data.t > instants[-3]]).to_frame()
    close(scores.sort_values("t")["mean"], expected.sort_values("t")["mean"])


def test_bad_times_are_named():
    model, data = dhm.Model("y", [dhm.Level()], time="t", freq="irregular", time_unit="1D"), frame()
    with pytest.raises(dhm.ModelError, match="the times are numbers"):
        model.fit(data)
    fit = pair("own terms")[1].fit(data)
    with pytest.raises(dhm.DataError, match="row 0"):
        fit.predict(pd.DataFrame({"t": [np.nan], "s": 0}))
    with pytest.raises(dhm.DataError, match="before the model starts"):
        fit.predict(pd.DataFrame({"t": [-0.5], "s": 0}))
    with pytest.raises(dhm.DataError, match='late="add"'):
        fit.update(pd.DataFrame({"t": [3.5], "s": 0, "y": 1.0}))
