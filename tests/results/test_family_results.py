"""What a fit gives, and takes in, under families that are not Gaussian."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.families import GEV, GPD, Binomial, Gamma, NegativeBinomial, Poisson, StudentT
from dhm.priors import LogNormal, Normal

START = Normal(1.0, 0.5)
SLOW_GIBBS = pytest.param("gibbs", marks=pytest.mark.calibration)


def panel(times, stores="abc"):
    return pd.MultiIndex.from_product([times, list(stores)], names=["t", "store"]).to_frame(index=False).assign(e=2.0)


def counts(sd=0.1, family=None):
    terms = [dhm.Level(sd=sd, initial=START), dhm.Level(by="store", sd=0.05, spread=0.4)]
    return dhm.Model("y", terms, time="t", series="store", family=family or Poisson(exposure="e"))


DATA = counts().simulate(panel(range(24), "abcd"), seed=0)
EARLY = DATA[(DATA.t < 20) & (DATA.store != "d")]


@pytest.fixture(scope="module")
def fit():
    return counts().fit(DATA, "map", seed=1)


def assert_alike(found, expected, within=0.1):
    """The next period's expected values, in their own sds."""
    a, b = (each.predict(panel([25], "abcd"), noise=False).to_frame() for each in (found, expected))
    assert (np.abs(a["mean"] - b["mean"]) < within * b.sd).all()
    assert a.sd.to_numpy() == pytest.approx(b.sd.to_numpy(), rel=within)


@pytest.mark.quick("map", "laplace")
@pytest.mark.parametrize("method", ["map", "laplace", "gibbs"])
def test_updates_with_new_groups_late_rows_and_interventions_match_a_batch(method):
    # So firm a prior makes every method's answer that of the known sd.
    model, late = counts(LogNormal(np.log(0.1), 0.01)), DATA[(DATA.t < 20) & (DATA.store == "d")]
    found = model.fit(EARLY, method, seed=1, draws=100)
    seen = DATA.drop(late.index)
    found = found.update(DATA[DATA.t == 20]).update(DATA[DATA.t > 20])
    assert_alike(found, counts().fit(seen, "map"))
    found = found.update(late, late="add").update(DATA.tail(1).assign(y=40.0), late="replace")
    assert_alike(found, counts().fit(DATA.assign(y=[*DATA.y[:-1], 40.0]), "map"))
    found, batch = found.ignore(DATA.tail(1)), counts().fit(DATA[:-1], "map")
    assert_alike(found, batch)
    assert_alike(found.add_break("level", 22, sd=1.0), batch.add_break("level", 22, sd=1.0))


def test_a_break_is_an_innovation_of_that_size():
    model = dhm.Model("y", [dhm.Intercept(initial=START)], time="t", family=Poisson())
    data = pd.DataFrame({"t": range(20), "y": [2.0] * 10 + [30.0] * 10})
    states = model.fit(data, "map").add_break("intercept", 10, sd=100.0).states("intercept").iloc[-1]
    assert states["mean"] == pytest.approx(special.digamma(300) - np.log(10), abs=1e-3)
    assert states["sd"] == pytest.approx(special.polygamma(1, 300) ** 0.5, rel=0.01)


def test_an_update_with_no_values_only_lets_time_pass(fit):
    later = fit.update(panel([24], "abcd").assign(y=np.nan))
    assert_alike(later, fit, 1e-6)
    assert later.loglik == pytest.approx(fit.loglik)


def test_doubling_future_exposure_doubles_the_mean(fit):
    once, twice, none = (fit.forecast(1, panel([24], "abcd").assign(e=e)).to_frame() for e in (3.0, 6.0, 0.0))
    assert twice["mean"].to_numpy() == pytest.approx(2 * once["mean"].to_numpy())
    assert (none[["mean", "sd", "median", "lower", "upper"]] == 0).all(axis=None)


def test_draws_totals_and_expected_values_agree_with_the_marginals(fit):
    forecast, n = fit.forecast(2), 20_000
    table, draws = forecast.to_frame(), forecast.sample(n, seed=1)
    assert (draws == np.round(draws)).all() and (table[["median", "lower", "upper"]] % 1 == 0).all(axis=None)
    assert (np.abs(draws.mean(axis=0) - table["mean"]) < 4.5 * table.sd / n**0.5).all()
    assert (draws > 5).mean(axis=0) == pytest.approx(forecast.prob_above(5), abs=4.5 * 0.5 / n**0.5)
    assert forecast.prob_above(5.5) == pytest.approx(forecast.prob_above(5))
    smooth = fit.predict(table.assign(e=2.0), noise=False)
    rates = smooth.to_frame()
    assert rates["mean"].to_numpy() == pytest.approx(table["mean"].to_numpy())
    assert (rates.sd**2 + rates["mean"]).to_numpy() == pytest.approx(table.sd.to_numpy() ** 2)
    total, total_rate = forecast.aggregate().to_frame(), smooth.aggregate().to_frame()
    assert (total[["median", "lower", "upper"]] % 1 == 0).all(axis=None)
    assert total.sd.to_numpy() == pytest.approx(np.sqrt(total_rate.sd**2 + total["mean"]).to_numpy(), rel=0.05)
    assert (total.sd**2 > (table.sd**2).groupby(table.t).sum().to_numpy()).all()


def test_the_pit_of_sparse_counts_is_uniform():
    terms = [dhm.Level(by="store", sd=0.1, spread=0.5)]
    model = dhm.Model("y", terms, time="t", series="store", family=Poisson(exposure=0.4))
    steps = model.fit(model.simulate(panel(range(20), range(60)), seed=0), "map", seed=0).one_step()
    assert stats.kstest(steps.pit, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "family", [Binomial(trials=7), Gamma(shape=3), StudentT(df=5, sd=1), NegativeBinomial(shape=2)]
)
def test_without_noise_a_forecast_is_of_the_expected_value(family):
    fit = counts(family=family).fit(counts(family=family).simulate(panel(range(8)), seed=0), "map", seed=0)
    smooth, noisy = (fit.predict(panel([3, 9]), noise=noise).to_frame() for noise in (False, True))
    assert (np.abs(smooth["mean"] - noisy["mean"]) < 0.08 * smooth.sd).all() and (smooth.sd < noisy.sd).all()


@pytest.mark.quick("map")
@pytest.mark.parametrize("method", ["map", "gibbs"])
def test_a_lagged_count_is_a_covariate_that_forecasts_feed_back(method):
    def model(column):
        terms = [dhm.Regression(column, intercept=True, initial=Normal(0, 1))]
        return dhm.Model("y", terms, time="t", series="store", family=Poisson())

    lagged, data = model(dhm.lag("y", 1, transform="log1p")), DATA.drop(columns="e")
    by_hand = model("x").fit(data.assign(x=np.log1p(data.groupby("store").y.shift())).dropna(), "map")
    fit = lagged.fit(data, method, seed=1, draws=400)
    assert (np.abs(fit.summary()["mean"].to_numpy() - by_hand.summary()["mean"]) < 0.23 * by_hand.summary().sd).all()
    k = np.arange(60.0)
    first = by_hand.predict(pd.DataFrame({"t": 24, "store": "d", "x": np.log1p(data.y.iloc[-1]) + 0 * k}))
    second = by_hand.predict(pd.DataFrame({"t": 25, "store": "d", "x": np.log1p(k)})).to_frame()["mean"]
    found = fit.forecast(2).to_frame().query("store == 'd'").iloc[1]
    assert found["mean"] == pytest.approx(np.exp(first.score(k).log_score) @ second, abs=0.1 * found.sd)


@pytest.mark.parametrize("method", ["map", SLOW_GIBBS])
def test_several_responses_each_find_their_own_mean_and_constant(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": range(200), "u": rng.gamma(2, 5, 200), "v": rng.gamma(30, 0.01, 200)})
    data.loc[::5, "u"] = np.nan
    both = dhm.Model(["u", "v"], [dhm.Intercept()], time="t", family=Gamma()).fit(data, method, seed=1, draws=400)
    found = both.update(pd.DataFrame({"t": [200], "u": np.nan, "v": 0.3})).forecast(1).to_frame().set_index("response")
    for name in "uv":
        assert found["mean"][name] == pytest.approx(data[name].mean(), rel=0.02)
        shape = stats.gamma.fit(data[name].dropna(), floc=0)[0]
        assert both.summary()["mean"][f"obs.shape[{name}]"] == pytest.approx(shape, rel=0.05)


@pytest.mark.parametrize("method", ["map", SLOW_GIBBS])
def test_a_field_and_a_nugget_match_importance_sampling_from_the_prior(method):
    places = pd.DataFrame({"t": 0, "x": [0.0, 1.0, 3.0, 1.5], "site": list("abcd")})
    terms = [
        dhm.Intercept(by=dhm.Matern("x", smoothness=0.5, range=4.0), spread=0.8),
        dhm.Noise(by="site", sd=0.3),
    ]
    y, rng = np.array([0.0, 4.0, 1.0]), np.random.default_rng(0)
    fit = dhm.Model("y", terms, time="t", series="site", family=Poisson()).fit(places[:3].assign(y=y), method, seed=1)
    x = places.x.to_numpy()
    eta = rng.multivariate_normal(0 * x, 0.64 * np.exp(-np.abs(x - x[:, None]) / 2) + 0.09 * np.eye(4), 400_000)
    weights = special.softmax((eta[:, :3] * y - np.exp(eta[:, :3])).sum(axis=1))
    mean, found = weights @ eta, np.log(fit.predict(places, noise=False).sample(8000, seed=1))
    sd = np.sqrt(weights @ eta**2 - mean**2)
    assert (np.abs(found.mean(axis=0) - mean) < 0.1 * sd).all()
    assert found.std(axis=0) == pytest.approx(sd, rel=0.1)


@pytest.mark.calibration
def test_several_predictors_match_importance_sampling_from_the_prior():
    terms = [dhm.Intercept(on=["location", "scale", "shape"], initial=Normal(0, 0.25))]
    y, rng = stats.genextreme(-0.1).rvs(12, random_state=0), np.random.default_rng(0)
    fit = dhm.Model("y", terms, time="t", family=GEV()).fit(pd.DataFrame({"t": range(12), "y": y}), seed=1, draws=1000)
    eta = 0.25 * rng.standard_normal((3, 100_000))
    with np.errstate(all="ignore"):
        law = stats.genextreme(-eta[2], eta[0], np.exp(eta[1]))
        weights = special.softmax(law.logpdf(y[:, None]).sum(axis=0))
        above, level = law.sf(3.0) @ weights, law.isf(0.05)
    mean, found = eta @ weights, fit.summary()
    sd = np.sqrt(eta**2 @ weights - mean**2)
    assert (np.abs(found["mean"] - mean) < 4.5 * sd / 400**0.5).all()
    assert found.sd.to_numpy() == pytest.approx(sd, rel=4.5 / 800**0.5)
    assert fit.forecast(1).prob_above(3.0) == pytest.approx(above, rel=0.15)
    found = fit.return_level(20).iloc[0]
    assert found["mean"] == pytest.approx(level @ weights, abs=4.5 * found.sd / 400**0.5)


def test_one_term_on_two_parameters_learns_their_covariance():
    rng = np.random.default_rng(0)
    eta = rng.multivariate_normal([0, 0], [[0.25, 0.16], [0.16, 0.16]], 40).repeat(40, axis=0)
    data = pd.DataFrame({"t": np.arange(40).repeat(40), "y": rng.gumbel(eta[:, 0], np.exp(eta[:, 1]))})
    on = ["location", "scale"]
    model = dhm.Model("y", [dhm.Noise(on=on, variance="full")], time="t", family=GEV(shape=0.0))
    fit = model.fit(data, "map")
    states = fit.states("noise").pivot(index="t", columns="component", values=["mean", "sd"])
    z = (states["mean"][on].to_numpy() - eta[::40]) / states["sd"][on].to_numpy()
    assert 0.7 < z.std() < 1.3
    assert fit.summary()["mean"].filter(like="cor").item() > 0.5


@pytest.mark.quick("gpd")
@pytest.mark.parametrize("family", [GEV(), GPD(threshold=5.0)], ids=["gev", "gpd"])
def test_the_extremes_recipe_finds_return_levels(family):
    rng, maxima = np.random.default_rng(0), isinstance(family, GEV)
    sites = pd.DataFrame({"lon": rng.uniform(7, 9, 6), "lat": rng.uniform(46, 47, 6)})
    data = pd.DataFrame({"t": range(25)}).merge(sites, how="cross")
    law = stats.genextreme(-0.1, 20, 4) if maxima else stats.genpareto(0.1, 5, 4)
    model = dhm.models.extremes("y", time="t", coords=["lon", "lat"], family=family)
    fit = model.fit(data.assign(y=law.rvs(len(data), random_state=rng)), "map", seed=1)
    levels = fit.return_level(20, pd.DataFrame({"t": [10, 25], "lon": 8.0, "lat": 46.5}), interval=0.99)
    assert ((levels.lower < law.isf(0.05)) & (law.isf(0.05) < levels.upper)).all()
    assert fit.forecast(1).quantile(0.5) == pytest.approx(law.median(), rel=0.15)


def test_return_levels_match_scipy_and_use_each_series_exceedance_rate():
    def fitted(family, data):
        terms = [dhm.Intercept(initial=Normal(1.0, 1e-5)), dhm.Intercept(by="store", spread=1e-5)]
        return dhm.Model("y", terms, time="t", family=family).fit(data, "map")

    levels = fitted(GEV(scale=2, shape=0.2), panel(range(5), "a").assign(y=2.0)).return_level([10, 100])
    assert levels["median"].to_numpy() == pytest.approx(stats.genextreme(-0.2, 1, 2).isf([0.1, 0.01]), rel=1e-4)
    # Store a has three values a period. Store b has one in every other period.
    data = pd.concat([panel(range(4), "aaa").assign(y=6.0), panel(range(4), "b").assign(y=[6, np.nan] * 2)])
    fit, law = fitted(GPD(threshold=5, shape=-0.1), data), stats.genpareto(-0.1, 5, np.e)
    levels = fit.return_level(50, panel([4], "abz"))
    assert levels["median"].to_numpy() == pytest.approx(law.isf(1 / (50 * np.array([3, 0.5, 1.75]))), rel=1e-4)
    assert fit.return_level(50, panel([4]), rate="e")["mean"].to_numpy() == pytest.approx(law.isf(0.01), rel=1e-4)
    with pytest.raises(dhm.ModelError, match="too short: it must exceed the average wait between values, which is 2"):
        fit.return_level(1.5)


def test_the_monitor_names_an_outlier_and_nothing_else(fit):
    assert fit.monitor().empty
    found = fit.update(panel([24], "abcd").assign(y=[*DATA.y[-4:-1], 90.0])).monitor()
    assert (found.t[0], found.store[0], found.actual[0]) == (24, "d", 90.0)


def test_diagnostics_pass_the_true_model_and_not_one_that_ignores_overdispersion(fit):
    wild = DATA.assign(y=np.random.default_rng(0).negative_binomial(0.5, 0.05, len(DATA)))
    assert fit.diagnostics().ok and not counts().fit(wild, "map", seed=1).diagnostics().ok


def test_a_backtest_scores_as_the_fits_at_its_origins_do():
    found = dhm.backtest(counts(), DATA, horizon=1, origins=2, method="map", seed=1)
    expected = counts().fit(DATA[DATA.t < 23], "map").forecast(1).score(DATA)
    assert found.crps[-4:].to_numpy() == pytest.approx(expected.crps.to_numpy(), rel=0.02)


@pytest.mark.filterwarnings("ignore::dhm.errors.InferenceWarning")
def test_one_seed_gives_the_same_draws_with_or_without_an_executor(monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    model = counts(LogNormal(-2.0, 0.3))
    with ThreadPoolExecutor(2) as executor:
        a, b = (model.fit(EARLY, seed=3, draws=100, warmup=25, executor=each) for each in (None, executor))
    pd.testing.assert_frame_equal(a.draws, b.draws, check_exact=True)
    assert (a.forecast(2).sample(20, seed=1) == b.forecast(2).sample(20, seed=1)).all()


@pytest.mark.parametrize(
    ("family", "y", "e", "message"),
    [
        (Poisson(), -1.0, 1.0, "whole number of at least 0"),
        (NegativeBinomial(), 1.5, 1.0, "whole number of at least 0"),
        (Poisson(exposure="e"), 1.0, 0.0, "needs some exposure"),
        (Poisson(exposure="e"), 1.0, -1.0, "cannot be negative"),
        (Poisson(exposure="e"), 1.0, np.nan, "column 'e'"),
        (Binomial(trials="e"), 3.0, 2.0, "more than its trials"),
        (Binomial(trials="e"), 1.0, 2.5, "number of trials"),
        (Gamma(), 0.0, 1.0, "must be above 0"),
        (GPD(threshold="e"), 1.0, 2.0, "under the threshold"),
    ],
)
def test_an_impossible_value_is_refused_by_row_in_a_fit_and_in_an_update(family, y, e, message):
    model, data = counts(family=family), pd.DataFrame({"t": range(3), "store": "a", "y": [1, 1, y], "e": [1, 1, e]})
    data.index += 70
    for attempt in (lambda: model.fit(data, "map"), lambda: model.fit(data[:2], "map").update(data[2:])):
        with pytest.raises(dhm.DataError, match=message) as caught:
            attempt()
        assert "row 72" in str(caught.value)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (dhm.Level(on="scale"), {"family": Poisson()}, "can feed only its mean"),
        (dhm.Level(on="shape"), {"family": GEV(shape=0.1)}, "shape is given, but a term also feeds it"),
        (dhm.Level(), {"family": Gamma(), "transform": "log"}, "has its own link"),
        (dhm.Level(times=dhm.size()), {"family": Gamma()}, "size() is for a Gaussian"),
        (dhm.Level(discount=0.9), {"family": Poisson()}, "has a discount"),
        (dhm.Level(), {"family": Poisson}, "such as Poisson()"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(term, options, message):
    with pytest.raises(dhm.ModelError, match=re.escape(message)):
        dhm.Model("y", [term], time="t", **options)


def test_a_request_that_makes_no_sense_is_refused(fit):
    gaussian = dhm.Model("y", [dhm.Level()], time="t").fit(DATA, "map")
    for attempt, message in [
        (lambda: counts().fit(DATA, "exact"), "needs a Gaussian family, not Poisson"),
        (lambda: counts().fit(DATA.assign(y=np.nan)), "has no values"),
        (lambda: gaussian.return_level(10), "use Forecast.quantile"),
        (lambda: fit.return_level([]), "Give a number of periods"),
        (lambda: fit.return_level(10, rate=[1, 2]), "one for each of the 4 rows"),
        (lambda: fit.return_level(10, rate=np.nan), "rate"),
        (lambda: fit.return_level(10, rate=-1), "rate"),
        (lambda: fit.predict(panel([24]).assign(e=-1.0)), "cannot be negative"),
        (lambda: dhm.models.extremes("y", time="t", coords="x"), "longitude and latitude"),
        (lambda: dhm.models.extremes("y", time="t", coords=["x", "z"], family=Poisson()), "Give families.GEV"),
        (lambda: dhm.models.extremes("y", time="t", coords=["x", "z"], family=GPD(scale=1, shape=0)), "every param"),
    ]:
        with pytest.raises((dhm.ModelError, dhm.DataError), match=message):
            attempt()
