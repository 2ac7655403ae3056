"""Ensembles as ordinary fits: updates, backtests, the monitor, plots, files and the command line."""

import io
import json
import pickle
import zipfile
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import cli
from dhm.ensemble.auto import forecaster
from dhm.families import Gaussian
from dhm.models import auto
from tests.ensemble.shops import AUTO, ahead, off, shops
from tests.frames import close, same_tables

DATA = shops(6).assign(price=np.random.default_rng(1).normal(size=360))
PAST, NEXT = DATA[DATA.k < 48], DATA[DATA.k >= 48]
RICH = replace(AUTO, groups="region", covariates="price", holidays="US")


def known(*terms):
    terms = [dhm.Level(by="shop", sd=0.01, spread=9.0), *terms]
    return dhm.Model("y", terms, time="month", series="shop", family=Gaussian(sd=0.05), transform="log")


FLAT, SEASONAL = known(), known(dhm.Seasonal(12, 2, sd=0))
MODELS = {"auto": RICH, "ensemble": dhm.Ensemble({"flat": FLAT, "seasonal": SEASONAL, "auto": AUTO}, horizon=6)}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return MODELS[request.param].fit(PAST[PAST.k < 44], seed=1)


def table(fit, h=3):
    return fit.forecast(h, DATA).to_frame()


def test_periods_may_come_one_at_a_time_or_together_and_the_old_fit_is_unchanged(fit):
    before, stepped, later = table(fit), fit, DATA[DATA.k.between(44, 54) & (DATA.k != 50)]
    for _, rows in later.groupby("k"):
        stepped = stepped.update(rows)
    same_tables(table(stepped), table(fit.update(later)), 1e-5)
    same_tables(table(fit), before, 0)


def test_updates_learn_as_much_as_a_refit():
    updated, refitted = AUTO.fit(DATA[DATA.k < 19]).update(PAST[PAST.k >= 19]), AUTO.fit(PAST)
    close(table(updated, 12)["mean"] / table(refitted, 12)["mean"], 1, 0.01)


def test_the_threads_do_not_matter(monkeypatch):
    alone = table(RICH.fit(PAST))
    monkeypatch.setattr(forecaster, "WORTH_THREADS", 0)
    same_tables(table(RICH.fit(PAST)), alone, 0)


@pytest.mark.parametrize("name", MODELS)
def test_nothing_after_an_origin_reaches_its_forecast(name):
    changed = DATA.assign(y=DATA.y.mask(DATA.k > 40, 7 * DATA.y))
    origins = DATA.month.unique()[[35, 40]]
    first, second = (
        dhm.backtest(MODELS[name], d, horizon=4, origins=origins, levels=[None], seed=0) for d in (DATA, changed)
    )
    same_tables(*(pd.DataFrame(found[["mean", "sd", "lower", "upper"]]) for found in (first, second)), 0)
    assert first.summary("level").eval("crps < naive_crps")["series"]


def test_weights_favour_the_member_that_suits_each_series():
    data = DATA.assign(y=DATA.y.mask(DATA.shop < 3, 100 * DATA.y / DATA.truth), wave=np.sin(np.pi * DATA.k / 6) / 4)
    waves = known(dhm.Regression("wave", initial=dhm.priors.Normal(1, 0)))
    fit = dhm.Ensemble({"flat": FLAT, "waves": waves}).fit(data[data.k < 48])
    weights = fit.weights()
    assert list(weights) == ["shop", "member", "weight"]
    close(weights.groupby("shop").weight.sum(), 1)
    assert (weights[weights.member == "flat"].weight > 0.5).tolist() == [True] * 3 + [False] * 3
    close(fit.summary()["mean"], weights.groupby("member").weight.mean())


def test_an_ensemble_of_one_forecasts_as_that_one():
    same_tables(table(dhm.Ensemble({"only": SEASONAL}).fit(PAST)), table(SEASONAL.fit(PAST)), 2e-3)


def test_a_spike_is_reported_and_a_corrected_or_ignored_one_leaves_no_trace(fit):
    typo = (PAST.shop == 3) & (PAST.k == 45)
    spiked = fit.update(PAST.assign(y=PAST.y.mask(typo, 10 * PAST.y))[PAST.k >= 44])
    found = spiked.monitor(6, odds=1000)
    assert found[["shop", "month", "verdict"]].values[0].tolist() == [3, PAST.month[typo].item(), "outlier"]
    same_tables(table(spiked.update(PAST[typo], late="replace")), table(fit.model.fit(PAST)))
    same_tables(table(spiked.ignore(found[:1])), table(fit.model.fit(PAST.assign(y=PAST.y.mask(typo)))))


def test_draws_scores_and_sums_agree_with_the_marginals(fit):
    forecast = fit.forecast(6, DATA)
    draws, found = forecast.sample(4000, seed=0), forecast.score(DATA)
    close((draws.mean(axis=0) - found["mean"]) / found.sd, 0, 0.07)
    close((draws <= found.upper.to_numpy()).mean(axis=0), 0.95, 0.01)
    close(
        np.abs(draws - found.actual.to_numpy()).mean() - np.abs(draws - draws[::-1]).mean() / 2, found.crps.mean(), 0.02
    )
    half_year = forecast.aggregate(periods=6).to_frame()
    close(half_year.sd / draws.sum(axis=1).std(), 1, 0.05)
    assert fit.predict(DATA[:0]).sample(3).shape == (3, 0)


def test_plots(fit):
    assert len(fit.forecast(3, DATA).plot(actual=DATA).axes) == 6
    assert [
        label.get_text() for label in fit.plot().axes[0].get_yticklabels()
    ] == fit.weights().member.unique().tolist()
    plt.close("all")


@pytest.mark.parametrize("slim", [False, True])
def test_a_loaded_fit_forecasts_and_updates_as_the_saved_one(fit, slim, tmp_path):
    fit, later = fit.update(PAST[PAST.k == 44]), PAST[PAST.k > 44].replace({"shop": {5: 9}})
    fit.save(path := tmp_path / "fit.dhm", slim=slim)
    assert json.loads(zipfile.ZipFile(path).read("format.json"))["version"] == 2
    for loaded in (dhm.load(path), pickle.loads(pickle.dumps(fit))):
        same_tables(*(each.forecast(2, DATA).aggregate().to_frame() for each in (loaded, fit)), 0)
        same_tables(*(each.update(later).predict(NEXT).to_frame() for each in (loaded, fit)), 1e-9)
    if slim:
        with pytest.raises(dhm.ModelError, match="monitor needs the history"):
            dhm.load(path).monitor()


def test_a_slim_file_does_not_grow(tmp_path):
    sizes = []
    for fit in (AUTO.fit(DATA[DATA.k < 20]), AUTO.fit(DATA)):
        fit.save(tmp_path / "fit.dhm", slim=True)
        sizes.append((tmp_path / "fit.dhm").stat().st_size)
    close(sizes[0] / sizes[1], 1, 1e-3)


@pytest.mark.parametrize(
    "change", [{"horizon": 13}, {"stride": 0}, {"periods": [1.0]}, {"periods": [24.0]}, {"signed": True}]
)
def test_a_file_whose_plan_does_not_match_its_arrays_is_refused(change, tmp_path):
    AUTO.fit(PAST).save(tmp_path / "fit.dhm")
    with zipfile.ZipFile(tmp_path / "fit.dhm") as old, zipfile.ZipFile(tmp_path / "bad.dhm", "w") as new:
        document = json.loads(old.read("fit.json"))
        document["ensemble"] |= change
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "fit.json" else old.read(name))
    with pytest.raises(dhm.DataError, match="damaged"):
        dhm.load(tmp_path / "bad.dhm")


def test_the_command_line_forecasts_a_file_in_one_step_or_through_a_saved_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"all": PAST, "early": PAST[PAST.k < 47], "last": PAST[PAST.k == 47]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    (tmp_path / "auto.toml").write_text('kind = "auto"\nresponse = "y"\ntime = "month"\nseries = "shop"\n')

    def run(words):
        cli.main(words.split())
        return capsys.readouterr().out

    found = pd.read_csv(io.StringIO(run("forecast all.csv --response y --time month --series shop --steps 12")))
    close(found["mean"], table(AUTO.fit(PAST), 12)["mean"], 1e-5)
    run("fit auto.toml early.csv -o fit.dhm")
    run("update fit.dhm last.csv")
    close(pd.read_csv(io.StringIO(run("forecast fit.dhm --steps 12")))["mean"] / found["mean"], 1, 1e-3)
    assert "seasons, in periods: 12" in run("summary fit.dhm") and "rmsse" in run(
        "backtest auto.toml all.csv --horizon 2"
    )
    assert run("forecast all.csv --response y --time month --series shop --by region --steps 2").count("\n") == 5
    for words, message in (("--time month", "give --response too"), ("", "give --response and --time")):
        with pytest.raises(SystemExit):
            run(f"forecast all.csv --steps 2 {words}")
        assert message in capsys.readouterr().err


def test_separate_fits():
    assert off(ahead(AUTO.fit_each(PAST, "region")[1], NEXT[NEXT.region == 1])) < 0.04


REFUSED = {
    "support states": lambda fit: fit.states("level"),
    "support draws": lambda fit: fit.draws,
    "support add_break": lambda fit: fit.add_break("level", "2018-01"),
    "support plot.'trace'": lambda fit: fit.plot("trace"),
    "noise=False": lambda fit: fit.predict(NEXT, noise=False),
    "learn=False": lambda fit: fit.update(NEXT, learn=False),
    "support simulate": lambda fit: fit.model.simulate(PAST),
    "chooses no method": lambda _: AUTO.fit(PAST, "map"),
    "several rows for month 2015-01": lambda _: auto("y", time="month").fit(PAST),
    "has no values": lambda _: AUTO.fit(PAST.assign(y=np.nan)),
    "periods is 1": lambda _: replace(AUTO, periods=1),
    "holidays is 'Narnia'": lambda _: replace(AUTO, holidays="Narnia"),
    "holidays needs dates": lambda _: replace(AUTO, time="k", holidays="US").fit(PAST),
    "series is None": lambda _: auto("y", time="month", groups="region"),
    "auto takes one column": lambda _: auto(["y", "k"], time="month"),
    "another response": lambda _: dhm.Ensemble({"a": AUTO, "b": replace(AUTO, response="truth")}),
    "not fitted": lambda fit: dhm.Ensemble({"a": fit}),
    "no weights": lambda _: FLAT.fit(PAST).weights(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_is_refused_by_name(fit, message):
    with pytest.raises((dhm.ModelError, dhm.DataError), match=message):
        REFUSED[message](fit)
