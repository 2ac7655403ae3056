"""The pictures of components and effects, and the labels on those of sums and scenarios."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dhm
from tests.frames import close
from tests.results.test_plots import check_legible, drawn_and_closed, lines, titles  # noqa: F401

T, SHOP = np.indices((90, 8)).reshape(2, -1)
RNG = np.random.default_rng(0)
ALL = pd.DataFrame({"day": pd.date_range("2025-10-01", periods=90)[T], "shop": np.array(list("abcdefg$"))[SHOP]})
ALL = ALL.assign(region=np.where(SHOP % 2, "south", "north"), price=RNG.uniform(0.04, 0.06, T.size))
ALL = ALL.assign(_x=RNG.normal(size=T.size), tiny=RNG.normal(size=T.size))
ALL["y"] = 100 + 5 * SHOP + 9 * np.sin(2 * np.pi * T / 7) - 900 * ALL.price + 3 * ALL._x + RNG.normal(0, 0.2, T.size)
PAST, PLAN = ALL[T < 50], ALL[T >= 50]


@pytest.fixture(scope="module")
def fit():
    wide = dhm.priors.Normal(0, 1e4)
    terms = [dhm.Level(sd=0.01), dhm.Seasonal(7, sd=0), dhm.Regression("price", "_x", "tiny", initial=wide)]
    terms += [dhm.Level(by="shop", sd=0.01, spread=20), dhm.Regression("price", by="region", spread=10)]
    return dhm.Model("y", terms, time="day", series="shop", family=dhm.families.Gaussian(sd=0.2)).fit(PAST)


def bars(axis):
    """Each part's bottoms and tops."""
    corners = {own.get_label().strip(): [path.vertices[:, 1] for path in own.get_paths()] for own in axis.collections}
    return {name: np.array(own)[:, [0, 2]].T for name, own in corners.items()}


def named(axis):
    return [label.get_text() for label in axis.get_yticklabels()]


@pytest.mark.parametrize("usual", [None, False])
def test_the_bars_are_the_components_stacked_about_the_level(fit, usual):
    forecast = fit.forecast(9, PLAN).aggregate("region")
    (axis,) = forecast.plot_components("south", usual=usual).axes
    parts = forecast.components(usual=usual is None).query("region == 'south'")
    parts, found = parts.pivot(index="day", columns="component", values="contribution"), bars(axis)
    assert "tiny" not in found
    close(lines(axis)["level"][::2], parts.level)
    close(lines(axis)["forecast (mean)"], parts.sum(axis=1))
    for name, column in {"weekly pattern": "season 7", "price": "price", "_x": "_x"}.items():
        close(np.diff(found[name], axis=0)[0], parts[column])
    added = parts[["season 7", "price", "_x"]].clip(lower=0).sum(axis=1)
    close(np.max([found[name].max(axis=0) for name in ("weekly pattern", "price", "_x")], axis=0), parts.level + added)
    assert "_x" in [text.get_text().strip() for text in axis.figure.legends[0].get_texts()]


def test_the_parts_beyond_those_asked_for_are_gathered(fit):
    check_legible(figure := fit.forecast(9, PLAN).plot_components(["a", "$"], parts=1))
    (axis, _), found = figure.axes, bars(figure.axes[0])
    assert len(found) == 2 and "other" in found
    added = sum(top - bottom for bottom, top in found.values())
    close(lines(axis)["level"][::2] + added, lines(axis)["forecast (mean)"])


def test_a_slim_fit_measures_from_zero_and_shares_are_refused(fit, tmp_path):
    fit.save(tmp_path / "slim.dhm", slim=True)
    forecast = dhm.load(tmp_path / "slim.dhm").forecast(1, PLAN)
    close(lines(forecast.plot_components("$").axes[0])["level"][0], forecast.components().contribution[0])
    plt.close("all")
    with pytest.raises(dhm.ModelError, match="Shares have no components"):
        forecast.shares("region").plot_components()
    assert not plt.get_fignums()


def test_a_fan_chart_says_what_it_shows(fit):
    forecast, change = fit.forecast(20, PLAN), fit.scenario(PLAN[:16].assign(price=0.01), PLAN)
    for found, heading, quantity in (
        (change.aggregate(), "The plan less the baseline", "change in y"),
        (forecast.aggregate(cumulative=True), "Running sums from 2025-11-20", "running sum of y"),
        (forecast.aggregate(periods=10), "Sums over each 10 days", "y per 10 days"),
        (forecast.shares("region"), "Shares of the total", "share of y"),
        (forecast.aggregate(periods="MS"), "Sums over each calendar month", "y per month"),
    ):
        figure = found.plot()
        assert (figure.get_suptitle(), figure.axes[0].get_ylabel()) == (heading, quantity)
    ticks = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert ticks == ["Nov 2025\n11 days only", "Dec 2025\n9 days only"]


def test_effects_are_drawn_beside_their_groups_names(fit):
    check_legible(figure := fit.plot("effects", column="price", by="region", interval=0.5))
    (axis,), table = figure.axes, fit.effects("price", "region", 0.5).set_index("region")
    close(np.array(axis.collections[0].get_segments())[:, :, 0], table.loc[named(axis), ["lower", "upper"]])
    assert [title.split()[0] for title in titles(fit.plot("effects"))] == ["price", "_x", "tiny"]


def test_under_auto_a_small_price_is_raised_by_a_step_of_its_own_size():
    model = dhm.models.auto("y", time="day", series="shop", covariates="price", periods=7)
    (axis,) = model.fit(PAST).plot("effects", by="shop").axes
    in_cents = model.fit(PAST.assign(price=100 * PAST.price)).effects("price", "shop").set_index("shop")["mean"]
    assert axis.get_xlabel() == "change in y for a rise of 0.01"
    np.testing.assert_allclose(axis.lines[1].get_xdata(), in_cents[[n.lstrip("\\") for n in named(axis)]], rtol=1e-3)


def test_plots_of_terms_name_their_groups(fit):
    axes = {axis.get_title("left").split()[0]: axis for axis in fit.plot().axes}
    legend = [text.get_text() for text in axes["level[shop]"].get_legend().get_texts()]
    assert legend == [r"\$", *"gfcba"]
    ticks = [label.get_text() for label in axes["regression[region]:"].get_xticklabels()]
    assert ticks == fit.effects("price", "region").sort_values("mean").region.tolist()
