"""Backtests of several models: their rows, their losses, and the standard error of a difference."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import dhm
from dhm.reports.backtests.comparison import standard_errors
from tests.frames import TERMS, close, known_model, panel, same_tables

matplotlib.use("Agg")
DATA = panel(np.random.default_rng(0), range(24), "abc").sort_values(["store", "product", "t"])
MODELS = {
    "seasonal": known_model([TERMS["seasonal"](None), TERMS["level"]("region")]),
    "flat": known_model([TERMS["intercept"](None)], ("product", "store")),
}
OPTIONS = {"horizon": 2, "origins": 6, "step": 2, "levels": [None], "quantiles": [0.5, 0.95]}


@pytest.fixture(scope="module")
def both():
    return dhm.backtest(MODELS, DATA, **OPTIONS)


def test_each_model_has_the_rows_that_it_has_alone_with_one_season(both):
    assert list(both)[:4] == ["model", "origin", "level", "horizon"]
    for name, model in MODELS.items():
        alone = dhm.backtest(model, DATA, season=4, **OPTIONS)
        same_tables(both.loc[both.model == name, alone.columns].reset_index(drop=True), alone)
        same_tables(both.summary().loc[name], alone.summary())
    assert both.query("region == 'north'").groupby("model").size().tolist() == [48, 48]
    with ThreadPoolExecutor(2) as executor:
        same_tables(dhm.backtest(MODELS, DATA, executor=executor, **OPTIONS), both)


def test_pinball_wape_and_bias_by_hand(both):
    rows = both.query("model == 'flat' and level == 'series'")
    losses = [
        scoringrules.quantile_score(rows.actual, stats.norm.ppf(q, rows["mean"], rows.sd), q) for q in (0.5, 0.95)
    ]
    close(rows[["pinball_0.5", "pinball_0.95", "pinball"]].T, [*losses, np.mean(losses, axis=0)], 1e-6)
    close(rows["naive_pinball_0.5"], abs(rows.actual - rows.naive_mean) / 2, 1e-6)
    close(rows.scaled_crps, rows.crps * rows.mase / abs(rows.error))
    close(rows[["wape", "bias"]].mean(), rows.summary([])[["wape", "bias"]].iloc[0])
    for horizon, part in rows.groupby("horizon"):
        expected = np.array([abs(part.error).sum(), -part.error.sum()]) / abs(part.actual).sum()
        close(both.summary().loc[("flat", "series", horizon), ["wape", "bias"]], expected)


def test_the_released_summary_comes_first_and_needs_only_the_released_columns():
    found = dhm.backtest(MODELS["flat"], DATA, horizon=2)
    released = [p + name for name in ("crps", "log_score", "rmsse", "mase", "coverage") for p in ("", "naive_")]
    assert list(found.summary())[:10] == released and found.summary().index.names == ["level", "horizon"]
    same_tables(found.loc[:, :"naive_msse"].assign(model="mine").summary()[released], found.summary()[released])


def test_a_label_named_model_is_not_taken_for_the_forecaster():
    data = DATA.query("product == 'p'").rename(columns={"store": "model"})
    model = known_model([TERMS["level"]("model")], "model")
    alone, named = (dhm.backtest(each, data, horizon=1) for each in (model, {"a": model}))
    assert len(alone.summary()) == len(alone.compare()) == 1 and named.model_key.tolist() == alone.model.tolist()


@pytest.mark.parametrize("level", ["series", "total"])
def test_separate_origins_give_the_paired_standard_error_of_their_means(both, level):
    means = both[both.level == level].groupby(["origin", "model"]).scaled_crps.mean().unstack()
    found = both.sample(frac=1, random_state=0).compare(level=level, interval=0.9)
    best, other = means.mean().sort_values().index
    paired = stats.ttest_rel(means[other], means[best])
    assert found.model.tolist() == [best, other] and list(both.compare()) == ["model", "loss", "difference", "se"]
    close(found.se, [0, found.difference[1] / paired.statistic])
    close(found.loc[1, ["lower", "upper"]], paired.confidence_interval(0.9))


@pytest.mark.parametrize("score", ["crps", "pinball_0.95", "mase", "rmsse", "wape", "log_score"])
def test_a_loss_is_the_summarys_and_its_error_is_near_the_jackknifes(both, score):
    def losses(rows):
        return rows.query("level == 'series'").summary("model")[score] * (-1 if score == "log_score" else 1)

    found = both.compare(score)
    close(found.loss, losses(both)[found.model])
    left = [losses(both[both.origin != origin]).diff().iloc[1] for origin in both.origin.unique()]
    assert found.se[1] == pytest.approx(np.sqrt(5 * np.var(left)), rel=0.2)


def test_a_comparison_drops_for_all_the_rows_that_one_model_lacks(both):
    gone = (both.store == "a") & (both.horizon == 1)
    same_tables(both[~(gone & (both.model == "flat"))].compare(), both[~gone].compare())


def test_sums_leave_out_for_all_what_one_models_lags_cannot_reach():
    data = DATA[(DATA.store != "c") | (DATA.t >= 20)]
    lagged = known_model([dhm.Regression(dhm.lag("y", 3), initial=dhm.priors.Normal(0, 0.3))])
    found = dhm.backtest({"flat": MODELS["flat"], "lagged": lagged}, data, horizon=1, origins=[20], levels=[None])
    assert "c" not in set(found.store)
    close(found.query("level == 'total'").actual, [data.query("t == 21 and store != 'c'").y.sum()] * 2)


def test_too_few_origins_are_announced(both):
    with pytest.warns(dhm.InferenceWarning, match="se is NaN: there is one origin"):
        assert np.isnan(both[both.origin == 21].compare().se[1])
    with pytest.warns(dhm.InferenceWarning, match="3 independent ones, so a difference needs 4.3"):
        assert both[both.origin >= 17].compare().se[1] > 0
    with pytest.warns(dhm.InferenceWarning, match="3 origins are worth at most about 2.*12.7 standard errors"):
        assert dhm.backtest(MODELS, DATA, horizon=3, origins=3).compare().se[1] > 0


@pytest.mark.parametrize(("count", "step", "horizon"), [(5, 1, 1), (6, 1, 4), (12, 2, 6), (40, 1, 8)])
@pytest.mark.parametrize("lasting", [0.0, 1.0])
def test_intervals_cover_under_strong_shared_shocks(count, step, horizon, lasting):
    rng, cuts = np.random.default_rng(0), step * np.arange(count)
    shocks = rng.normal(size=(2000, cuts[-1] + horizon))[:, cuts[:, None] + np.arange(horizon)]
    errors = (shocks + lasting * (shocks.cumsum(axis=2) - shocks))[..., None]
    differences = (errors + 0.3 * rng.normal(size=(*shocks.shape, 3))).reshape(2000, -1)
    mean = differences.mean(axis=1)
    influences = (differences - mean[:, None]) / differences.shape[1]
    se, df = standard_errors(influences, cuts.repeat(3 * horizon), horizon)
    assert 0.85 < np.sqrt((se**2).mean()) / mean.std() < 1.2
    assert 0.92 < (abs(mean) < stats.t.ppf(0.975, df) * se).mean() < 0.97


def test_where_all_origins_overlap_the_error_is_not_understated():
    cuts = np.arange(5)
    differences = (
        np.random.default_rng(0)
        .normal(size=(2000, 12))[:, cuts[:, None] + np.arange(8)]
        .cumsum(axis=2)
        .reshape(2000, -1)
    )
    mean = differences.mean(axis=1)
    se, df = standard_errors((differences - mean[:, None]) / 40, cuts.repeat(8), 8)
    assert df == 1 and np.sqrt((se**2).mean()) > mean.std()


@pytest.mark.calibration
@pytest.mark.parametrize(("origins", "step", "horizon"), [(6, 3, 3), (12, 1, 4)])
def test_whole_backtests_are_calibrated_under_strong_shared_shocks(origins, step, horizon):
    rng, found = np.random.default_rng(0), []
    rows = pd.MultiIndex.from_product([range(40), range(10)], names=["t", "store"]).to_frame(False)
    models = {str(sd): known_model([dhm.Level(sd=sd, by="store", spread=3.0)], "store") for sd in (0.4, 1.5)}
    for _ in range(150):
        shared = 0.7 * rng.normal(size=40).cumsum() + 0.7 * rng.normal(size=40)
        data = rows.assign(y=shared[rows.t] + 0.2 * rng.normal(size=len(rows)))
        table = dhm.backtest(models, data, horizon=horizon, origins=origins, step=step).compare("crps", interval=0.95)
        sign = 1 if table.model[0] == "1.5" else -1
        found.append([sign * table.difference[1], table.se[1], table.upper[1] - table.difference[1]])
    difference, se, margin = np.transpose(found)
    ratio, covered = np.sqrt((se**2).mean()) / difference.std(), (abs(difference - difference.mean()) < margin).mean()
    # Differences of losses are not normal, so with few origins an interval covers about 90%.
    assert 0.8 < ratio < 1.35 and covered > 0.85


def test_a_method_reaches_the_models_that_take_it():
    auto = dhm.models.auto("y", time="t", series=["store", "product"])
    learned = dhm.Model("y", [dhm.Level()], time="t", series=["store", "product"])
    models = {"auto": auto, "learned": learned, "both": dhm.Ensemble({"auto": auto, "flat": MODELS["flat"]})}
    found = dhm.backtest(models, DATA, horizon=1, origins=1, method="map", seed=0)
    close(found[found.model == "learned"].crps, dhm.backtest(learned, DATA, horizon=1, origins=1, method="map").crps)
    assert found.groupby("model").size().tolist() == [6, 6, 6]


@pytest.mark.parametrize("refit", [False, True])
def test_a_warning_comes_once_and_none_is_about_a_series_that_is_not_scored(refit):
    data = DATA.assign(x=DATA.x.where(DATA.t > 20, 1.0), y=DATA.y.mask((DATA.store == "c") & (DATA.t > 3)))
    model = known_model([TERMS["level"](None), dhm.Regression("x")])
    assert "dormant" in set(model.fit(data[data.t <= 18]).series().status)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        dhm.backtest({"a": model}, data, horizon=3, origins=3, levels=[None], refit=refit)
    assert len(said) == 1 and str(said[0].message).startswith("For the model 'a'") and said[0].filename == __file__


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ({}, {}, "dict of them by name"),
        (list(MODELS.values()), {}, "A list cannot be backtested"),
        (MODELS | {"x": dhm.Model("x", [dhm.Level()], time="t")}, {}, "model 'x': Its response is"),
        (MODELS | {"x": dhm.Model("y", [dhm.Level()], time="t")}, {}, "model 'x': Its series is"),
        (MODELS, {"quantiles": [95]}, "between 0 and 1"),
    ],
)
def test_mistaken_models_and_quantiles_are_named(models, options, message):
    with pytest.raises(dhm.ModelError, match=message):
        dhm.backtest(models, DATA, horizon=1, **options)


def test_mistaken_comparisons_are_named(both):
    with pytest.raises(dhm.ModelError, match=r"'pinball_0\.95'"):
        both.compare("pinball_0.9")
    with pytest.raises(dhm.ModelError, match="'series', 'total'"):
        both.compare(level="region")
    with pytest.raises(dhm.DataError, match="lost its column"):
        both[["model", "crps"]].compare()


def test_the_figure_shows_the_comparison_and_pandas_plots_still_work(both):
    figure, table = both.plot(score="wape", level="total"), both.compare("wape", "total", interval=0.95)
    figure.canvas.draw()
    close([bar.get_width() for bar in figure.axes[0].patches][:2], table.loss)
    close(figure.axes[1].lines[3].get_xdata(), table.loc[1, ["lower", "upper"]].to_numpy(float))
    close(figure.axes[2].lines[1].get_ydata(), both.summary().loc["flat"].loc["total", "wape"])
    assert len(both[both.model == "flat"].plot().axes) == 2
    assert len(both[["crps", "mase"]].plot().lines) == 2 and both.plot.scatter("mean", "actual").collections
    plt.close("all")
