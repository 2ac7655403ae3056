"""The manual against the package: its snippets, its links and its list of names."""

import re
import shutil
import sys
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhm
from website.examples import DOCS, EXAMPLE, run
from website.sample import sales

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "tutorials" / "README.md", *sorted(DOCS.glob("*.md"))]


def text(path):
    return path.read_text(encoding="utf-8")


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
    listed = set(re.findall(r"`(?:dhm\.)?(\w+)", text(DOCS / "api.md")))
    assert set(import_module(f"dhm.{module}".strip(".")).__all__) <= listed


@pytest.mark.parametrize("result", [dhm.Fit, dhm.Forecast])
def test_the_api_page_has_every_method(result):
    listed = set(re.findall(r"`(\w+)", text(DOCS / "api.md")))
    assert {name for name in dir(result) if not name.startswith("_")} <= listed


def test_the_sample_file_is_what_its_script_makes():
    assert text(DOCS / "sales.csv").splitlines() == sales().to_csv(index=False).splitlines()


EXAMPLES = {page.stem: found for page in PAGES if (found := list(EXAMPLE.finditer(text(page))))}
SLOW = {"arrays-3", "cluster-3", "families-1", "families-6"}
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
    months = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".replace(" ", ",")
    Path("year_by_month.csv").write_text(f"year,{months}\n2020{',0.5' * 12}\n2021{',0.7' * 12}\n")
    Path("no_header.csv").write_text("2020,1,5\n2020,2,-1\n2020,3,7\n")
    return {}


def saved_cycles(stack):
    Path("cycles.py").write_text(CYCLES)
    stack.enter_context(pytest.MonkeyPatch.context()).syspath_prepend(Path.cwd())
    stack.callback(sys.modules.pop, "cycles")
    dhm.Model("sales", [import_module("cycles").Cycle()], time="month").fit(shops()["data"], "map").save("cycles.dhm")
    return {}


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


# What an example takes for granted, beside `dhm`, sales.csv and its page's earlier examples. Each is given an
# `ExitStack`, for whatever must be closed.
CONTEXTS = {
    "cluster-3": on_dask,
    "families-1": lambda _: cases(),
    "families-6": lambda _: rain(),
    "files-1": lambda _: in_files(),
    "format-1": saved_cycles,
}


def assert_prints(printed, shown):
    """Another processor's rounding can change the draws, so a number may be off by its last digit, or by 1%."""
    number = r"(?<![\w.-])-?\d+(?:\.\d+)?(?![\w-])"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    for got, wanted in zip(re.findall(number, printed), re.findall(number, shown), strict=True):
        assert float(got) == pytest.approx(float(wanted), rel=0.01, abs=1.1 * 10.0 ** -len(wanted.partition(".")[2]))


RUNS = [pytest.param(page, SLOW, id=page) for page in EXAMPLES] + [
    pytest.param(page, set(), id=f"{page}-whole", marks=pytest.mark.calibration)
    for page in sorted({name.rpartition("-")[0] for name in SLOW})
]


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")  # some data are far smaller than the pages have in mind
@pytest.mark.parametrize(("page", "left_out"), RUNS)
def test_the_examples_run_and_print_what_is_shown(page, left_out, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DOCS / "sales.csv", tmp_path)
    names = {"dhm": dhm}
    with ExitStack() as stack:
        for i, example in enumerate(EXAMPLES[page], 1):
            if (name := f"{page}-{i}") in left_out:
                continue
            names |= CONTEXTS[name](stack) if name in CONTEXTS else {}
            printed = run(example["code"], names)
            if example["shown"] is not None:
                assert_prints(printed, example["shown"])
