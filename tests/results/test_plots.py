from itertools import combinations

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.priors import HalfNormal, InverseGamma
from tests.frames import TERMS, close, known_model, panel

matplotlib.use("Agg")
DATA = panel(np.random.default_rng(0), range(30)).sort_values(["t", "store", "product"])
ONE = DATA.query("store == 'a' and product == 'p'")


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
    finally:
        plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return known_model([TERMS["trend"](None), TERMS["seasonal"](None), TERMS["level"]("store")]).fit(DATA)


@pytest.fixture(scope="module")
def sampled():
    return dhm.Model("y", [dhm.Level(sd=HalfNormal(1.0))], time="t").fit(ONE, seed=1)


def lines(axis):
    return {line.get_label(): line.get_ydata() for line in axis.lines}


def titles(figure):
    return [axis.get_title("left") for axis in figure.axes]


def check_band(band, table):
    points = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    close(points.min(), table.lower)
    close(points.max(), table.upper)


@pytest.mark.parametrize("h", [1, 4])
def test_a_fan_chart_holds_the_forecast(fit, h):
    forecast = fit.forecast(h)
    (axis,) = forecast.plot(("a", "p"), history=10, actual=np.arange(len(forecast))).axes
    for band, level in zip(axis.collections, (0.95, 0.8, 0.5), strict=True):
        check_band(band, table := forecast.to_frame(level).query("store == 'a' and product == 'p'"))
    close(lines(axis)["median"], table["median"])
    close(lines(axis)["actual"], table.index)
    close(lines(axis)["observed"], ONE.y[-10:])


def test_a_total_follows_its_own_past(fit):
    total = fit.forecast(3).aggregate(weights=0.5)
    (axis,) = total.plot(history=30).axes
    close(lines(axis)["observed"], DATA.groupby("t").y.sum() / 2)
    close(lines(axis)["median"], total.to_frame()["median"])
    figure = fit.forecast(3).aggregate("store").plot(np.array(["c", "a"]), history=30)
    assert titles(figure) == ["c", "a"]
    close(lines(figure.axes[0])["observed"], DATA[DATA.store == "c"].groupby("t").y.sum())


def test_a_total_with_a_missing_part_is_a_gap(fit):
    found = lines(fit.ignore(ONE[ONE.t == 20]).forecast(1).aggregate().plot(history=30).axes[0])["observed"]
    assert list(np.flatnonzero(np.isnan(found))) == [20]


def test_a_sum_of_replicates_has_a_past_of_the_same_size():
    fit = known_model([TERMS["level"](None)], series=None).fit(DATA)
    (axis,) = fit.predict(DATA[:8].assign(t=30)).aggregate().plot(history=30).axes
    close(lines(axis)["observed"], DATA.groupby("t").y.sum())


def test_the_past_is_left_out_where_there_is_none(fit):
    forecast = fit.forecast(2)
    for figure in (
        forecast.plot(("a", "p"), history=0),
        fit.predict(ONE[:1].assign(store="new", t=30)).plot(),
        forecast.aggregate(weights=forecast.to_frame().t).plot(),
    ):
        assert "observed" not in lines(figure.axes[0])


def test_a_distant_forecast_still_shows_the_past(fit):
    close(lines(fit.predict(ONE[:1].assign(t=90)).plot(history=5).axes[0])["observed"], ONE.y[-5:])


def test_many_series_are_cut_short_with_a_note(fit):
    figure = fit.forecast(2).plot()
    assert (len(figure.axes), figure.get_suptitle()) == (6, "The first 6 of 8 series")


@pytest.mark.parametrize(
    "times", [pd.period_range("2000", periods=30, freq="Q"), pd.date_range("2000", periods=30, tz="Europe/Paris")]
)
def test_dates_transforms_and_dollar_signs(times):
    data = ONE.assign(t=times, y=np.exp(ONE.y), store="$5^$")
    fit = known_model([TERMS["level"](None)], series="store", transform="log").fit(data)
    close(lines(fit.forecast(2).plot(history=30).axes[0])["observed"], data.y)
    assert fit.plot().axes[0].get_ylabel() == "transformed y"


def test_components_hold_the_smoothed_states(fit):
    figure = fit.plot()
    assert titles(figure) == [
        "trend: level (90% interval)",
        "trend: slope (90% interval)",
        "seasonal",
        "level[store] (4 groups)",
    ]
    slope = fit.states("trend").query("component == 'slope'")
    close(figure.axes[1].lines[0].get_ydata(), slope["mean"])
    check_band(figure.axes[1].collections[0], slope)
    level, _, season, stores = ([line.get_ydata() for line in axis.lines] for axis in figure.axes)
    close(level[0] + season[0] + stores[0], fit.predict(ONE, noise=False).to_frame()["mean"])


def test_coefficients_are_named():
    fit = known_model([TERMS["level"](None), dhm.Regression("s")]).fit(DATA.assign(s=DATA.x))
    figure, row = fit.plot(), fit.summary().loc["regression.s"]
    assert titles(figure) == ["level (90% interval)", "regression (90% interval)"]
    axis = figure.axes[1]
    assert (axis.get_xlabel(), axis.get_yticklabels()[0].get_text()) == ("coefficient", f"s = {row['mean']:.3g}")
    close(axis.collections[0].get_segments()[0][:, 0], row[["lower", "upper"]])


def test_constant_groups_are_ranked():
    fit = known_model([TERMS["intercept"]("store")]).fit(DATA)
    (axis,), table = fit.plot().axes, fit.states("intercept[store]").query("t == 0").sort_values("mean")
    close(axis.lines[0].get_ydata(), table["mean"])
    close(np.array(axis.collections[0].get_segments())[:, :, 1], table[["lower", "upper"]])


@pytest.mark.parametrize("by", [None, "store"])
def test_every_kind_of_term_can_be_shown(by):
    kinds = ["intercept", "fractional", "ar2", "noise", "dynamic"]
    assert len(known_model([TERMS[kind](by, name=kind) for kind in kinds]).fit(DATA).plot().axes) == 6


def test_traces_hold_the_draws(sampled):
    for axis in sampled.plot("trace").axes:
        close(np.concatenate([line.get_ydata() for line in axis.lines]), sampled.draws[axis.get_ylabel()])


def test_priors_are_densities_on_the_posteriors_range(sampled):
    posterior, prior = (patch.get_data() for patch in sampled.plot("priors").axes[0].patches)
    close(posterior.values @ np.diff(posterior.edges), sampled.draws["level.sd"].between(*prior.edges[[0, -1]]).mean())
    expected = np.diff(stats.halfnorm.cdf(prior.edges))
    assert (abs(prior.values * np.diff(prior.edges) - expected) < 5 * np.sqrt(expected / 20_000)).all()


@pytest.mark.parametrize("kind", ["trace", "priors"])
def test_beside_a_mode_only_the_scale_has_draws(kind):
    fit = dhm.Model("y", [dhm.Level()], time="t", scale=InverseGamma(3, 3)).fit(ONE, method="map")
    (axis,) = fit.plot(kind).axes
    assert "scale" in (axis.get_xlabel(), axis.get_ylabel())


def test_bad_requests_are_explained(fit):
    for kind, message in (("trace", "no draws"), ("priors", "no draws"), ("component", "components")):
        with pytest.raises(dhm.ModelError, match=message):
            fit.plot(kind)
    for series in ("a", [], [["a", "p"]]):
        with pytest.raises(dhm.DataError, match="such as"):
            fit.forecast(1).plot(series)
    for history in (-1, "all"):
        with pytest.raises(dhm.ModelError, match="history"):
            fit.forecast(1).plot(history=history)
    assert not plt.get_fignums()


def check_legible(figure):
    """Every title, label and legend is inside the figure, and clear of the others."""
    figure.canvas.draw()
    texts = [each for axis in figure.axes for each in (*axis.get_children(), axis.xaxis.label, axis.yaxis.label)]
    texts = [each for each in texts if isinstance(each, matplotlib.text.Text) and each.get_text()]
    boxes = [each.get_window_extent() for each in (*texts, *figure.legends)]
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("size", [10, 16])
def test_the_legend_fits_under_one_panel(fit, size):
    forecast = fit.forecast(4)
    with matplotlib.rc_context({"font.size": size}):
        check_legible(figure := forecast.plot(("a", "p"), actual=np.arange(len(forecast))))
    assert len(figure.legends) == 1 and len(figure.legends[0].get_texts()) == 6


def test_long_names_are_wrapped_and_keep_their_ends():
    y, x = "electricity used, in kilowatt hours, net of the household's own solar generation", "temperature " * 15
    data = DATA.assign(store="Northern Distribution Centre, $5 to $9, " * 6 + DATA.store).rename(
        columns={"y": y, "x": x}
    )
    terms, family = [dhm.Level(by="store", sd=1, spread=1), dhm.Regression(x)], dhm.families.Gaussian(sd=1)
    fit = dhm.Model(y, terms, time="t", series=["store", "product"], family=family).fit(data)
    check_legible(fit.plot())
    check_legible(figure := fit.predict(data[data.t == 29].assign(t=30)).plot())
    assert len(set(titles(figure))) == 6 and all(title.startswith("Northern") for title in titles(figure))


def seasons(terms, times):
    data = pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(size=len(times))})
    fit = dhm.Model("y", terms, time="t", family=dhm.families.Gaussian(sd=1)).fit(data)
    return fit.plot(), fit.predict(data, noise=False).to_frame()["mean"].to_numpy()


def test_many_weeks_are_shown_by_the_last_two_and_the_range_of_each_weekday():
    figure, effect = seasons([dhm.Seasonal(7, sd=0.1)], pd.date_range("2024-01-01", periods=210))
    (axis,), weeks = figure.axes, np.tile(effect.reshape(30, 7), 2)
    assert titles(figure) == ["seasonal (last 2 of 30 cycles, range of all)"]
    close(axis.lines[0].get_ydata(), effect[-14:])
    check_band(axis.collections[0], pd.DataFrame({"lower": weeks.min(axis=0), "upper": weeks.max(axis=0)}))
    names = [label.get_text() for label in axis.get_xticklabels()]
    assert names[:2] == ["Mon\n2024-07-15", "Tue"] and len(names) == 14


def test_each_season_of_hourly_data_gets_a_span_that_can_be_read():
    cycles = [(12.42, 1), (24, 2), (168, 6), (8766, 1)]
    terms = [dhm.Seasonal(period, harmonics, sd=0, name=f"s{period:.0f}") for period, harmonics in cycles]
    figure, _ = seasons(terms, pd.date_range("2024-01-01", periods=168 * 10, freq="h"))
    assert [len(axis.lines[0].get_xdata()) for axis in figure.axes] == [25, 48, 336, 1680]
    assert not any(axis.collections for axis in figure.axes)
