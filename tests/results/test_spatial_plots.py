import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm import families
from dhm.priors import Normal
from tests.frames import close

matplotlib.use("Agg")
ROWS = pd.DataFrame({"x": np.arange(12.0), "north": 0.0}).merge(pd.DataFrame({"t": range(60)}), how="cross")
MATERN = dhm.Matern("x", "north", smoothness=0.5, range=4.0)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def lines(axis):
    return {line.get_label().partition(",")[0]: np.array(line.get_xydata()).T for line in axis.lines}


def band(axis):
    points = pd.DataFrame(axis.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return points.min().to_numpy(), points.max().to_numpy()


def gaussian(*terms):
    return dhm.Model("y", list(terms), time="t", family=families.Gaussian(sd=0.5))


def test_gev_levels_follow_the_law_and_the_points_their_ranks():
    data = ROWS.query("x < 2").assign(y=np.random.default_rng(0).gumbel(size=120))
    terms, family = [dhm.Intercept(by="x", spread=1.0)], families.GEV(scale=1.0, shape=0.1)
    fit = dhm.Model("y", terms, time="t", family=family).fit(data, method="map")
    (axis,) = fit.plot("return_levels", series=1.0, longest=500).axes
    (period, median), (position, observed) = lines(axis)["median"], lines(axis)["observed"]
    location = fit.states("intercept[x]").iloc[1]
    np.testing.assert_allclose(median, stats.genextreme.isf(1 / period, -0.1, location["mean"]), atol=0.01)
    np.testing.assert_allclose(np.ptp(band(axis), axis=0), location["upper"] - location["lower"], atol=0.01)
    close(observed, np.sort(data.query("x == 1").y)[::-1])
    close(position, 61 / np.arange(1, 61))
    assert (axis.get_xscale(), period[-1]) == ("log", pytest.approx(500))
    with pytest.raises(dhm.DataError, match="such as 0.0"):
        fit.plot("return_levels", series="b")


def test_gpd_levels_use_the_rate():
    data = pd.DataFrame({"t": np.arange(60) // 3, "y": 10 + np.random.default_rng(0).exponential(size=60)})
    family = families.GPD(threshold=10, shape=0.1)
    fit = dhm.Model("y", [dhm.Intercept(initial=Normal(0, 1))], time="t", family=family).fit(data, method="map")
    found = lines(fit.plot("return_levels").axes[0])
    scale, (period, median) = np.exp(fit.summary().loc["intercept", "mean"]), found["median"]
    np.testing.assert_allclose(median, stats.genpareto.isf(1 / (3 * period), 0.1, 10, scale), rtol=0.002)
    close(found["observed"][0], 61 / np.arange(1, 61) / 3)


@pytest.mark.parametrize(
    ("term", "a"),
    [
        (dhm.AR(by=MATERN, coef=0.6, sd=2.0), 0.6),
        (dhm.Level(by=MATERN, sd=2.0, spread=1.0), 1),
        (dhm.Noise(by=MATERN, sd=2.0), 0),
    ],
)
def test_the_covariance_is_that_of_the_filtered_residuals(term, a):
    data = gaussian(term).simulate(ROWS, seed=1)
    data.loc[::7, "y"] = np.nan
    (axis,) = gaussian(term).fit(data).plot("covariance", bins=30).axes
    y = data.pivot_table("y", "t", "x").to_numpy()
    e = y[1:] - a * y[:-1] if a else y
    (apart, empirical), (_, curve) = lines(axis)["residuals"], lines(axis)["model"]
    close(apart, np.arange(8))
    close(empirical, [np.nanmean(e[:, d:] * e[:, : 12 - d]) for d in range(8)])
    close(curve, 4 * np.exp(-apart / 2))
    np.testing.assert_allclose(np.mean(band(axis), axis=0), curve[1:], atol=0.1)
    assert axis.collections[1].get_segments()[0][:, 1].mean() == pytest.approx(4 + 0.25 * (1 + a * a), abs=0.1)


def test_a_true_model_is_in_its_band_and_a_wrong_one_is_not():
    # A level that follows every period takes the field's own average with it, if only its mean is subtracted.
    level = dhm.Level(sd=5.0, initial=Normal(0, 1))
    data = gaussian(level, dhm.Noise(by=MATERN, sd=2.0)).simulate(ROWS, seed=2)
    for sd, expected in ((2.0, True), (0.7, False)):
        (axis,) = gaussian(level, dhm.Noise(by=MATERN, sd=sd)).fit(data).plot("covariance", interval=0.98).axes
        (lower, upper), found = band(axis), lines(axis)["residuals"][1, 1:]
        assert ((lower < found) & (found < upper)).all() == expected


def test_a_constant_field_on_a_neighbour_list_goes_by_steps():
    areas = dhm.MRF("area", neighbors=[(i, i + 1) for i in range(10)], dependence=0.9)
    model = gaussian(dhm.Intercept(by=areas, spread=1.0))
    data = model.simulate(ROWS.assign(area=ROWS.x.astype(int)), seed=1)
    apart, empirical = lines(model.fit(data).plot("covariance", bins=30).axes[0])["residuals"]
    means = data.groupby("area").y.mean().to_numpy()
    close(apart[:2], [0, 1])
    close(empirical[:2], [np.mean(means**2), np.mean(means[:10] * means[1:11])])


def test_bad_requests_are_explained():
    fit = gaussian(dhm.Level(sd=1.0)).fit(ROWS.assign(y=ROWS.x))
    for kind, options, message in (
        ("covariance", {}, "The model has none"),
        ("mesh", {}, "the model has none"),
        ("return_levels", {}, "GEV or GPD"),
        ("covariance", {"bin": 3}, "Did you mean 'bins'"),
        ("components", {"series": 1}, "takes none"),
    ):
        with pytest.raises(dhm.ModelError, match=message):
            fit.plot(kind, **options)
    assert not plt.get_fignums()
