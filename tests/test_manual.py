"""The manual against the package: its snippets, its links and its list of names."""

import re
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dhm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "tutorials" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(path):
    return path.read_text(encoding="utf-8")


def test_the_example_in_the_readme_prints_what_is_shown(capsys, monkeypatch, tmp_path):
    code, shown = re.search(r"```python\n(.*?)```\s*```\n(.*?)```", text(PAGES[0]), re.S).groups()
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    plt.close("all")
    printed, number = capsys.readouterr().out, r"-?\d+\.\d+"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    # Another processor's rounding can change the draws, and so the last digit shown.
    np.testing.assert_allclose(*(np.array(re.findall(number, each), float) for each in (printed, shown)), atol=0.11)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in text(PAGES[0])] == []


@pytest.mark.parametrize("module", ["", "terms", "families", "space", "priors", "transforms", "models", "storage"])
def test_the_api_page_has_every_exported_name(module):
    listed = set(re.findall(r"`(?:dhm\.)?(\w+)", text(ROOT / "docs" / "api.md")))
    assert set(import_module(f"dhm.{module}".strip(".")).__all__) <= listed


@pytest.mark.parametrize("result", [dhm.Fit, dhm.Forecast])
def test_the_results_page_has_every_method(result):
    listed = set(re.findall(r"`(\w+)", text(ROOT / "docs" / "results.md")))
    assert {name for name in dir(result) if not name.startswith("_")} <= listed


SNIPPETS = {
    f"{page.stem}-{i}": code
    for page in PAGES[1:]
    for i, code in enumerate(re.findall(r"```python\n(.*?)```", text(page), re.S), 1)
}
SLOW = {"arrays-3", "cluster-1", "families-1", "families-6"}
CYCLES = """
from dataclasses import dataclass

from dhm.terms import Component, Term


@dataclass(frozen=True, repr=False)
class Cycle(Term):
    def components(self, expand):
        return [Component("cycle")]
"""


def shops():
    """Three years of three stores: the history, its last month, a model with known variances, and its fit."""
    months = pd.date_range("2022-01", periods=36, freq="MS")
    data = pd.DataFrame({"month": months.repeat(3), "store": ["Leeds", "York", "Bath"] * 36})
    data["state"] = np.where(data["store"] == "Bath", "south", "north")
    data["sales"] = np.random.default_rng(0).normal(50, 1, len(data))
    data.loc[96, "sales"] += 20
    terms = [dhm.Level(sd=0.2), dhm.Level(by="store", sd=0.2, spread=1)]
    model = dhm.Model("sales", terms, time="month", series="store", family=dhm.families.Gaussian(sd=1))
    history, today = data[:-3], data[-3:]
    return {"data": history, "today": today, "new_rows": today, "model": model, "fit": model.fit(history)}


def priced():
    data = shops()["data"].assign(price=np.random.default_rng(1).uniform(1, 2, 105))
    return {"data": data[:-18], "plan": data[-18:]}


def matrices(*responses):
    y = np.random.default_rng(0).normal(size=(13, 4, *responses))
    given = {"X1": np.eye(2).repeat(2, axis=0), "X2": np.ones((2, 1)), "V1": 1.0, "V2": 0.5, "G": 1.0, "W": 0.1}
    given |= {"m0": np.zeros((1, *responses)), "C0": 10.0, "S": np.eye(*responses or [1])}
    return given | {"y": y[:-1], "y_next": y[-1], "priors": dhm.priors}


def on_dask(stack):
    import dask.dataframe as dd
    from distributed import Client

    given = shops()
    for folder, rows in (("sales", given["data"]), ("january", given["today"])):
        Path(folder).mkdir()
        rows.rename(columns={"store": "sku", "state": "region"}).to_parquet(f"{folder}/0.parquet")
    client = Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None)
    return {"dd": dd, "client": stack.enter_context(client)}


def in_files():
    given = shops()
    given["data"].to_excel("sales.xlsx", index=False)
    given["today"].to_csv("today.csv", index=False)
    months = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".replace(" ", ",")
    Path("year_by_month.csv").write_text(f"year,{months}\n2020{',0.5' * 12}\n2021{',0.7' * 12}\n")
    Path("no_header.csv").write_text("2020,1,5\n2020,2,-1\n2020,3,7\n")
    return given


def saved_cycles(stack):
    Path("cycles.py").write_text(CYCLES)
    stack.enter_context(pytest.MonkeyPatch.context()).syspath_prepend(Path.cwd())
    stack.callback(sys.modules.pop, "cycles")
    dhm.Model("sales", [import_module("cycles").Cycle()], time="month").fit(shops()["data"], "map").save("cycles.dhm")
    return {}


def saved_shops():
    given = shops()
    given["fit"].save("sales.dhm")
    return {"outliers": given["data"].loc[[96]]}


def cases():
    rows = pd.DataFrame({"week": np.arange(40).repeat(10), "district": list("abcdefghij") * 40, "population": 100.0})
    terms = [dhm.Level(sd=0.15, initial=dhm.priors.Normal(0, 0)), dhm.AR(coef=0.8, sd=0.3, by="district")]
    family = dhm.families.NegativeBinomial(shape=8, exposure="population")
    return {"data": dhm.Model("cases", terms, time="week", series="district", family=family).simulate(rows, seed=1)}


def rain():
    """Enough maxima for "auto" to choose "laplace"."""
    days = pd.DataFrame({"date": pd.date_range("1961", "2010-12-31")})
    daily = dhm.datasets.load("colorado_sites").head(30).merge(days, how="cross")
    return {"daily": daily.assign(rain=np.random.default_rng(0).exponential(5, len(daily)))}


def stations():
    data = dhm.datasets.load().query("month >= '1992'")
    data = data[data["site"].isin(data["site"].unique()[:12])]
    return {"data": data, "places": data.tail(2).assign(site="new", lon=-105.0, lat=[39.0, 40.0])}


# What each snippet takes for granted, beside `dhm`. They are given an `ExitStack`, for whatever must be closed.
CONTEXTS = {
    "answers-1": lambda _: priced(),
    "auto-1": lambda _: shops(),
    "auto-2": lambda _: shops(),
    "results-2": lambda _: shops() | {"auto": dhm.models.auto("sales", time="month", series="store")},
    "arrays-1": lambda _: matrices(),
    "arrays-2": lambda _: matrices(2),
    "arrays-3": lambda _: matrices(),
    "cluster-1": on_dask,
    "families-1": lambda _: cases(),
    "families-2": lambda _: shops(),
    "families-6": lambda _: rain(),
    "files-1": lambda _: in_files(),
    "results-1": lambda _: shops(),
    "saving-1": lambda _: shops(),
    "saving-2": saved_cycles,
    "saving-3": lambda _: saved_shops(),
    "space-1": lambda _: stations(),
    "updating-1": lambda _: shops(),
}


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")  # the data are far smaller than the pages have in mind
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.calibration] * (name in SLOW)) for name in SNIPPETS]
)
def test_the_snippets_run(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        stack.callback(plt.close, "all")
        exec(SNIPPETS[name], {"dhm": dhm} | (CONTEXTS[name](stack) if name in CONTEXTS else {}))
