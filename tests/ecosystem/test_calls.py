"""Each public call gives for a Polars or Arrow frame what it gives for the same rows in pandas."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dhm
from dhm.cli import main
from tests.ecosystem.kinds import AUTO, CLASSES, MAKERS, MODEL, NEW, NOISE, PAST, PLAIN, PLAN, ROWS, same

pytestmark = pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")  # the panel is tiny
LEARNED = dhm.Model("y", [dhm.Level(by="shop")], time="day", series="shop", family=NOISE)
PEAKS = pd.DataFrame({"t": range(40), "y": np.random.default_rng(0).gumbel(30, 3, 40)})
SITES = pd.DataFrame({"t": 0, "x": [0.0, 4, 0, 4], "z": [0.0, 0, 4, 4], "h": [0.0, 8, 0, 8], "y": [1.0, 5, 2, 7]})
FIELD = dhm.Model("y", [dhm.Regression("h", intercept=True), dhm.Intercept(by=dhm.Matern("x", "z"))], time="t")
GRID = dhm.Grid("x", "z", step=2.5, bounds=[(0, 5), (0, 5)])
FITS = {
    "model": lambda make: MODEL.fit(make(PAST), seed=1),
    "auto": lambda make: AUTO.fit(make(PAST), seed=1),
    "ensemble": lambda make: dhm.Ensemble({"a": MODEL, "b": PLAIN}, horizon=2).fit(make(PAST), seed=1),
    "learned": lambda make: LEARNED.fit(make(PAST), seed=1, draws=40),
    "peaks": lambda make: dhm.Model("y", [dhm.Intercept()], time="t", family=dhm.families.GEV()).fit(
        make(PEAKS), "map", seed=1
    ),
    "field": lambda make: FIELD.fit(make(SITES), "map", seed=1),
}
SHARED = {
    "forecast": lambda fit, make: fit.forecast(4, future=make(PLAN)).to_frame(quantiles=[0.2]),
    "update": lambda fit, make: fit.update(make(NEW)).forecast(3, make(PLAN)).to_frame(),
    "score": lambda fit, make: fit.predict(make(PLAN)).score(make(PLAN[:-1])),
    "sums": lambda fit, make: fit.predict(make(PLAN)).aggregate(weights="price", periods="W").to_frame(),
    "retire": lambda fit, make: fit.retire(make(NEW[:1])).series(),
    "summary": lambda fit, make: fit.summary(),
}
OWN = {
    "scenario": lambda fit, make: fit.scenario(make(PLAN.assign(price=1.0)), baseline=make(PLAN)).to_frame(),
    "shares": lambda fit, make: fit.predict(make(NEW)).shares("shop").to_frame(),
    "parts": lambda fit, make: fit.predict(make(NEW)).components(),
    "components": lambda fit, make: fit.components(),
    "effects": lambda fit, make: fit.effects("price", by="shop"),
    "monitor": lambda fit, make: fit.monitor(),
    "quiet": lambda fit, make: fit.monitor(1, odds=1e9),
    "ignore": lambda fit, make: fit.ignore(fit.monitor()).series(),
}
CALLS = {f"{fit}-{name}": call for fit in ("model", "auto", "ensemble") for name, call in SHARED.items()}
CALLS |= {f"{fit}-{name}": call for fit in ("model", "auto") for name, call in OWN.items()}
CALLS |= {
    "auto-weights": lambda fit, make: fit.weights(),
    "model-states": lambda fit, make: fit.states("level[shop]"),
    "model-one_step": lambda fit, make: fit.one_step(),
    "model-leave_one_out": lambda fit, make: fit.leave_one_out(),
    "model-loo": lambda fit, make: fit.loo(),
    "model-compare": lambda fit, make: dhm.compare({"a": fit, "b": PLAIN.fit(make(PAST))}),
    "model-diagnostics": lambda fit, make: fit.diagnostics().to_frame(),
    "model-break": lambda fit, make: fit.add_break("level[shop]", "2024-03-20", make(NEW[:1])).states("level[shop]"),
    "learned-draws": lambda fit, make: fit.draws,
    "peaks-levels": lambda fit, make: fit.return_level(50, make(PEAKS[-1:]), baseline=make(PEAKS[:1])),
    "field-raster": lambda fit, make: fit.raster(size=3, covariates={"h": make(SITES)}, within=[make(SITES[:3])]),
    "field-map": lambda fit, make: fit.map_frame(size=3, covariates=make(SITES)),
}
FUNCTIONS = {
    "simulate": lambda make: MODEL.simulate(make(PLAN), seed=1),
    "fit_each": lambda make: MODEL.fit_each(make(PAST), "shop")["Ely"].states("level"),
    "auto_each": lambda make: AUTO.fit_each(make(PAST), "shop")["Ely"].weights(),
    "backtest": lambda make: dhm.backtest(MODEL, data=make(ROWS), horizon=2, origins=2, levels=[None]),
    "maxima": lambda make: dhm.extremes.block_maxima(make(ROWS), "y", time="day", series="shop"),
    "exceedances": lambda make: dhm.extremes.exceedances(make(ROWS), "y", time="day", series="shop", threshold=35),
    "counts": lambda make: GRID.counts(make(SITES), time="t"),
    "largest": lambda make: GRID.maxima(make(SITES[:3]), "y", time="t"),
    "read_table": lambda make: dhm.read_table(make(ROWS[:6]), model=MODEL),
}


@cache
def fitted(name, kind):
    return FITS[name](MAKERS.get(kind, pd.DataFrame))


@pytest.mark.quick(every=5)
@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("name", CALLS)
def test_a_fit_answers_in_its_own_kind(name, kind):
    call, fit = CALLS[name], name.partition("-")[0]
    same(call(fitted(fit, kind), MAKERS[kind]), call(fitted(fit, "pandas"), pd.DataFrame), kind)


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("kind", ["lazy", "arrow"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_answers_in_the_kind_of_its_frame(name, kind):
    same(FUNCTIONS[name](MAKERS[kind]), FUNCTIONS[name](pd.DataFrame), kind)


@pytest.mark.parametrize("kind", MAKERS)
def test_the_parts_of_a_model_take_frames(kind):
    make, days, pairs = MAKERS[kind], NEW[["day", "shop"]], pd.DataFrame({"one": ["a", "b"], "other": ["b", "c"]})
    assert dhm.events(make(days)) == dhm.events(days)
    assert dhm.MRF("area", make(pairs)) == dhm.MRF("area", pairs)
    assert dhm.Mesh.around(make(SITES[["x", "z"]]), edge=3) == dhm.Mesh.around(SITES[["x", "z"]], edge=3)


def test_the_first_frame_settles_the_kind():
    expected = fitted("model", "pandas").update(NEW).predict(PLAN).score(PLAN)
    found = fitted("model", "pandas").update(pl.from_pandas(NEW)).predict(MAKERS["arrow"](PLAN))
    pd.testing.assert_frame_equal(found.score(pl.from_pandas(PLAN)), expected)
    same(fitted("model", "polars").update(NEW).predict(MAKERS["arrow"](PLAN)).score(PLAN), expected, "polars")


@pytest.mark.parametrize(("kind", "column"), [("polars", pl.Series), ("arrow", pa.array)])
def test_a_column_stands_for_an_array_or_a_list(kind, column):
    ours, theirs = (fitted("model", each).predict(NEW) for each in (kind, "pandas"))
    same(ours.score(column([25.0, None, 31.0])), theirs.score([25.0, np.nan, 31.0]), kind)
    same(ours.aggregate(weights=column([1, 2, 3])).to_frame(), theirs.aggregate(weights=[1, 2, 3]).to_frame(), kind)
    same(fitted("model", kind).leave_one_out(column(["Ely"])), fitted("model", "pandas").leave_one_out(["Ely"]), kind)


@pytest.mark.parametrize("kind", ["lazy", "arrow"])
def test_plots_and_text_are_those_of_pandas(kind):
    def drawn(each, make):
        fit = fitted("model", each)
        figures = [fit.predict(make(PLAN)).plot(actual=make(PLAN)), fit.plot(), fit.plot("effects")]
        figures.append(fitted("field", each).map(size=3, covariates=make(SITES)))
        lines = [line.get_xydata() for figure in figures for axes in figure.axes for line in axes.lines]
        plt.close("all")
        return np.concatenate(lines), repr(fit), repr(fit.predict(make(PLAN)))

    np.testing.assert_equal(drawn(kind, MAKERS[kind]), drawn("pandas", pd.DataFrame))


@pytest.mark.quick("polars")
@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_a_backtest_is_summarised_and_compared_in_its_kind(kind):
    models, options = {"a": MODEL, "b": PLAIN}, {"horizon": 1, "origins": 12, "levels": [None]}
    expected = dhm.backtest(models, ROWS, **options)
    with ThreadPoolExecutor(2) as pool:
        scores = dhm.backtest(models, MAKERS[kind](ROWS), executor=pool, **options)
    for each in [dhm.Backtest(scores), *[scores, pickle.loads(pickle.dumps(scores))] * (kind == "polars")]:
        same(each.summary(), expected.summary(), kind)
        same(each.compare("crps", "total"), expected.compare("crps", "total"), kind)
    assert len((scores if kind == "polars" else dhm.Backtest(scores)).plot().axes) == len(expected.plot().axes)
    plt.close("all")


@pytest.mark.quick("model-arrow", "auto-polars")
@pytest.mark.parametrize("kind", ["polars", "arrow"])
@pytest.mark.parametrize("name", ["model", "auto", "ensemble"])
def test_a_saved_fit_keeps_its_kind(name, kind, tmp_path):
    expected = fitted(name, "pandas").update(NEW).forecast(2, PLAN).to_frame()
    fitted(name, kind).save(path := tmp_path / "fit.dhm", slim=name == "model")
    updated = dhm.storage.update(path, MAKERS["lazy"](NEW))
    for fit in (updated, dhm.load(path), pickle.loads(pickle.dumps(updated))):
        same(fit.forecast(2, PLAN).to_frame(), expected, kind)


def test_the_command_line_reads_a_fit_of_another_kind(tmp_path, capsys):
    printed = []
    for kind in ("polars", "pandas"):
        fitted("auto", kind).save(path := str(tmp_path / f"{kind}.dhm"))
        main(["series", path]), main(["summary", path])
        printed.append(capsys.readouterr().out)
    assert "Ely" in printed[0] and printed[0] == printed[1]


def test_without_its_library_a_saved_fit_answers_in_pandas_and_still_remembers(tmp_path, monkeypatch):
    fitted("model", "polars").save(path := tmp_path / "fit.dhm")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "polars", None)
        found = dhm.storage.update(path, NEW).series()
    pd.testing.assert_frame_equal(found, fitted("model", "pandas").update(NEW).series())
    assert isinstance(dhm.load(path).series(), CLASSES["polars"])


def test_polars_needs_no_pyarrow_and_pandas_needs_neither():
    code = """
import sys
from datetime import date
sys.modules["pyarrow"] = None
import pandas as pd, dhm
model = dhm.Model("y", [dhm.Level(sd=1)], time="day", series="shop", family=dhm.families.Gaussian(sd=1))
rows = {"day": [date(2024, 1, day) for day in (1, 2, 3, 4)], "shop": ["a"] * 4, "y": [1, None, 3, 4]}
expected = model.fit(pd.DataFrame(rows)).forecast(2).to_frame()
assert not {"polars", "narwhals"} & {*sys.modules}
import polars as pl
assert model.fit(pl.LazyFrame(rows)).forecast(2).to_frame().to_dict(as_series=False) == expected.to_dict("list")
assert dhm.backtest(model, pl.DataFrame(rows), horizon=1, origins=1).summary()["level"].to_list() == ["series"]
"""
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
