"""Return levels' uncertainty under "map", their joint draws and changes, and the QQ plot."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.families import GEV, GPD
from dhm.predict import curvature
from dhm.priors import LogNormal, Normal
from tests.frames import close

matplotlib.use("Agg")
YEARS = pd.DataFrame({"t": range(80), "x": np.arange(80) / 40 - 1})
NOISE = stats.genextreme.rvs(-0.1, size=80, random_state=0)
FIELD = dhm.Matern("lon", "lat", smoothness=0.5, range=3.0)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def stationary():
    family = GEV(scale=LogNormal(0, 1), shape=Normal(0, 0.25))
    return dhm.Model("y", [dhm.Intercept(initial=Normal(0, 5))], time="t", family=family)


@pytest.fixture(scope="module")
def exact():
    """The 5%, 50% and 95% points of the 100-year level, by a grid over the three parameters."""
    location, log_scale, shape = (np.ravel(each) for each in np.mgrid[-0.7:0.8:31j, -0.6:0.6:31j, -0.5:0.7:41j])
    law = stats.genextreme(-shape, location, np.exp(log_scale))
    prior = -((location / 5) ** 2 + log_scale**2 + (shape / 0.25) ** 2) / 2
    level, weights = law.isf(0.01), special.softmax(law.logpdf(NOISE[:, None]).sum(axis=0) + prior)
    return np.interp([0.05, 0.5, 0.95], np.cumsum(weights[level.argsort()]), np.sort(level))


@pytest.mark.parametrize("form", ["weighted", "curvature", "slim"])
def test_a_level_by_map_has_about_its_exact_interval(form, exact, monkeypatch, tmp_path):
    monkeypatch.setattr(curvature, "CHEAP", curvature.CHEAP * (form == "weighted"))
    fit = stationary().fit(YEARS.assign(y=NOISE), "map")
    fit.save(tmp_path / "fit", slim=form == "slim")
    found = dhm.load(tmp_path / "fit").return_level(100)
    # Holding the scale and shape would put each end 0.4 of the width out.
    allowed = np.ptp(exact) * (0.1 if form == "weighted" else 0.2)
    assert found[["lower", "median", "upper"]].iloc[0].to_numpy() == pytest.approx(exact, abs=allowed)
    if form == "curvature":
        pd.testing.assert_frame_equal(found, fit.return_level(100))


def test_a_slim_fit_says_what_it_must_hold(tmp_path):
    model = dhm.Model("y", [dhm.Level()], time="t", family=GEV(scale=1.0, shape=0.1))
    model.fit(YEARS.assign(y=NOISE), "map").save(tmp_path / "fit", slim=True)
    with pytest.warns(Warning, match="leave out their uncertainty"):
        dhm.load(tmp_path / "fit").return_level(100)


@pytest.fixture(scope="module")
def trend():
    terms = [dhm.Regression("x", intercept=True, name="trend")]
    return dhm.Model("y", terms, time="t", family=GEV(scale=1.0, shape=0.1)).fit(
        YEARS.assign(y=NOISE + YEARS.x / 8), "map"
    )


def test_a_change_in_time_is_the_trend_times_the_gap(trend):
    rows, slope = YEARS.iloc[[79, 40, 0]], trend.effects("x").iloc[0]
    found = trend.return_level([10, 100], rows.set_index("t"), baseline=YEARS[:1])
    gap = (rows.x + 1).to_numpy().repeat(2)
    assert found.t.tolist() == [79, 79, 40, 40, 0, 0] and found.return_period.tolist() == [10, 100] * 3
    for name in ("mean", "sd", "lower", "upper"):
        assert found[name].to_numpy() == pytest.approx(gap * slope[name], abs=0.15 * 2 * slope.sd)
    chance = stats.norm.cdf(slope["mean"] / slope.sd)
    assert found.prob_higher.to_numpy() == pytest.approx([chance] * 4 + [0, 0], abs=0.03)


def test_draws_at_new_places_have_the_kriging_covariance():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"lon": [0.0, 3.0], "lat": 0.0})
    data = sites.merge(YEARS[["t"]], how="cross").assign(y=rng.gumbel(size=160))
    fit = dhm.Model("y", [dhm.Intercept(by=FIELD, spread=1.0)], time="t", family=GEV(scale=1.0, shape=0.0)).fit(
        data, "map"
    )
    rows = pd.DataFrame({"t": 80, "lon": [1.0, 1.2, 9.0], "lat": 0.0})
    draws = fit.return_level_draws([10, 100], rows, n=4000, seed=1)
    x = np.concatenate([sites.lon, rows.lon])
    K = np.exp(-2 * np.abs(x - x[:, None]) / 3)
    # A Gumbel value's information about its location is 1.
    expected = K[2:, 2:] - K[2:, :2] @ np.linalg.solve(K[:2, :2] + np.eye(2) / 80, K[:2, 2:])
    assert np.cov(draws[:, ::2].T) == pytest.approx(expected, abs=0.08)
    close(draws[:, 1::2] - draws[:, ::2], np.full((4000, 3), np.diff(stats.gumbel_r.isf([0.1, 0.01]))))
    assert draws.mean(axis=0) == pytest.approx(fit.return_level([10, 100], rows)["mean"].to_numpy(), abs=0.06)
    close(draws, fit.return_level_draws([10, 100], rows, n=4000, seed=1))


def test_bad_requests_are_explained(trend):
    for call, message in [
        (lambda: trend.return_level(10), "Pass rows="),
        (lambda: trend.return_level_draws(10), "Pass rows="),
        (lambda: trend.return_level_draws(10, YEARS, n=0), "n must be a whole number"),
        (lambda: trend.return_level(10, baseline=YEARS), "baseline needs rows"),
        (lambda: trend.return_level(10, YEARS, baseline=YEARS[:2]), "80 rows, but baseline has 2"),
        (lambda: trend.return_level(10, YEARS[:1], baseline=YEARS[:1], rate=[1]), "one number"),
        (lambda: trend.return_level(10, YEARS[:1], baseline=YEARS[["t"]][:1]), "baseline has no column 'x'"),
        (lambda: trend.plot("qq", series="a"), "only one"),
        (lambda: dhm.Model("x", [dhm.Intercept()], time="t").fit(YEARS, "map").plot("qq"), "GEV or a GPD"),
    ]:
        with pytest.raises((dhm.DataError, dhm.ModelError), match=message):
            call()
    assert not plt.get_fignums()


def plotted(axis):
    x, y = axis.lines[1].get_data()
    corners = pd.DataFrame(axis.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return np.asarray(x), np.asarray(y), corners.min().to_numpy(), corners.max().to_numpy()


@pytest.mark.parametrize("maxima", [True, False])
def test_the_qq_plot_standardises_each_value_by_its_own_law(maxima):
    law = stats.genextreme(-0.2, YEARS.x, 2) if maxima else stats.genpareto(0.2, 5, np.exp(YEARS.x))
    standard, family = (
        (stats.gumbel_r, GEV(scale=2, shape=0.2)) if maxima else (stats.expon, GPD(threshold=5, shape=0.2))
    )
    data = YEARS.assign(y=law.rvs(random_state=0), site=["a", "b"] * 40)
    fit = dhm.Model("y", [dhm.Regression("x", initial=Normal(1, 1e-7))], time="t", series="site", family=family)
    fit, z = fit.fit(data, "map"), standard.ppf(law.cdf(data.y))
    x, y, lower, upper = plotted(fit.plot("qq", interval=0.8).axes[0])
    k = np.arange(1, 81)
    np.testing.assert_allclose(y, np.sort(z), atol=1e-5)
    close([x, lower, upper], standard.ppf(stats.beta(k, 81 - k).ppf([[0.5], [0.1], [0.9]])))
    np.testing.assert_allclose(plotted(fit.plot("qq", series="b").axes[0])[1], np.sort(z[1::2]), atol=1e-5)


def test_the_qq_plot_passes_a_true_model_with_an_effect_for_each_value_and_fails_a_light_tail():
    rng, rows = np.random.default_rng(0), pd.DataFrame({"t": range(400)})

    def outside(y, *terms):
        model = dhm.Model("y", [dhm.Intercept(), *terms], time="t", family=GEV(scale=1.0, shape=0.0))
        _, y, lower, upper = plotted(model.fit(rows.assign(y=y), "map", seed=1).plot("qq").axes[0])
        return np.mean((y < lower) | (y > upper))

    assert outside(rng.gumbel(rng.normal(size=400)), dhm.Noise(sd=1.0)) < 0.1
    assert outside(stats.genextreme.rvs(-0.4, size=400, random_state=rng)) > 0.3


@pytest.mark.calibration
def test_intervals_by_map_cover_a_level_and_its_change():
    rng, covered = np.random.default_rng(0), []
    terms = [dhm.Regression("x", intercept=True, initial=Normal(0, 1))]
    model = dhm.Model("y", terms, time="t", family=GEV(scale=LogNormal(0, 0.5), shape=Normal(0, 0.15)))
    for _ in range(150):
        level, slope, log_scale, shape = rng.normal(0, [1, 1, 0.5, 0.15])
        law = stats.genextreme(-shape, level + slope * YEARS.x, np.exp(log_scale))
        fit, truth = model.fit(YEARS.assign(y=law.rvs(random_state=rng)), "map", seed=1), law.isf(0.01)
        found = pd.concat([fit.return_level(100, YEARS[-1:], baseline=each) for each in (None, YEARS[:1])])
        covered.append((found.lower < (wanted := [truth[-1], truth[-1] - truth[0]])) & (found.upper > wanted))
    assert np.mean(covered, axis=0) == pytest.approx([0.9, 0.9], abs=3 * np.sqrt(0.09 / 150))
