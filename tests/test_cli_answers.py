"""A planner's commands against the library's own answers, and the page of `dhm report`."""

import io
import shlex
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import cli
from dhm.cli.report import outlook
from dhm.data.files import write_table

T, SHOP = np.indices((66, 4)).reshape(2, -1)
RNG = np.random.default_rng(0)
ALL = pd.DataFrame({"day": pd.date_range("2025-10-01", periods=66)[T], "shop": np.array(["007", "b", "c", "d"])[SHOP]})
ALL = ALL.assign(region=np.where(SHOP % 2, "south", "north"), price=RNG.choice([2.0, 2.0, 2.0, 1.5], T.size))
ALL["y"] = 60 + 10 * SHOP - 10 * ALL.price + RNG.normal(0, 1, T.size) + 40 * ((T == 53) & (SHOP == 1))
PAST, PLAN = ALL[T < 56], ALL[T >= 56].drop(columns="y")
MODEL = """
response = "y"
time = "day"
series = "shop"
family = { kind = "Gaussian", sd = 1.0 }
terms = [
  { kind = "Level", by = "shop", sd = 0.1, spread = 100.0 },
  { kind = "Regression", columns = ["price"] },
  { kind = "Regression", columns = ["price"], by = "region", spread = 1.0 },
]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.toml").write_text(MODEL)
    for name, rows in {"past": PAST, "plan": PLAN, "cut": PLAN.assign(price=1.0)}.items():
        rows.to_csv(f"{name}.csv", index=False)

    def command(line, status=0):
        try:
            found = cli.main(shlex.split(line)) or 0
        except SystemExit as stop:
            found = stop.code
        out, command.log = capsys.readouterr()
        assert found == status, command.log
        return command.log if status else out

    command("fit model.toml past.csv -o fit.dhm")
    return command


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"shop": str})


def check_same(text, expected):
    pd.testing.assert_frame_equal(table(text), table(write_table(expected)))


def test_each_flag_gives_the_librarys_answer(run):
    fit, keys = dhm.load("fit.dhm"), ["shop", "region"]
    forecast, change = fit.forecast(10, PLAN), fit.scenario(PLAN.assign(price=1.0), PLAN)
    for flags, expected in {
        "--quantiles 0.1,0.95": forecast.to_frame(quantiles=[0.1, 0.95]),
        "--periods 5": forecast.aggregate(keys, periods=5).to_frame(),
        "--periods MS --by region": forecast.aggregate("region", periods="MS").to_frame(),
        "--cumulative --total": forecast.aggregate(cumulative=True).to_frame(),
        "--shares --by shop --of region": forecast.shares("shop", "region").to_frame(),
        "--shares --by region --periods W": forecast.aggregate("region", periods="W").shares("region").to_frame(),
        "--components": forecast.components(),
        "--components --usual --total": forecast.aggregate().components(usual=True),
    }.items():
        check_same(run(f"forecast fit.dhm --steps 10 --future plan.csv {flags}"), expected)
    found = run("forecast fit.dhm --steps 10 --future cut.csv --baseline plan.csv --total")
    check_same(found, change.aggregate().to_frame())
    check_same(run("effects fit.dhm price --by region"), fit.effects("price", "region"))
    check_same(run("series fit.dhm"), fit.series())


def test_the_origin_is_a_last_column_and_only_if_asked_for(run):
    plain, marked = (table(run(f"forecast fit.dhm --steps 1 --future plan.csv {flag}")) for flag in ("", "--origin"))
    assert list(plain) == ["day", "shop", "region", "mean", "sd", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(marked, plain.assign(origin="2025-11-25"))


def test_a_suffix_asks_for_parquet(run):
    parquet = pytest.importorskip("pyarrow.parquet")
    PAST.assign(day=pd.period_range("2020-01", periods=56, freq="M")[T[T < 56]], price=1).to_csv("months.csv")
    run("fit model.toml months.csv -o months.dhm")
    run("forecast months.dhm --steps 2 -o ahead.parquet")
    found, text = parquet.read_table("ahead.parquet"), table(run("forecast months.dhm --steps 2"))
    assert str(found["day"].type).startswith("timestamp") and found["shop"].to_pylist()[0] == "007"
    np.testing.assert_allclose(found["upper"], text.upper)


@pytest.mark.parametrize("flags", ["", "--baseline plan.csv"])
def test_a_lead_takes_later_rows_from_the_files(run, flags):
    Path("lead.toml").write_text(
        MODEL.replace('["price"] }', '["price", { kind = "lead", column = "price", periods = 2 }] }')
    )
    run("fit lead.toml past.csv -o lead.dhm")
    assert len(table(run(f"forecast lead.dhm --steps 8 --future cut.csv --strict {flags}"))) == 32 and not run.log
    assert "no 'price' for shop '007', day 2025-12-06" in run(
        f"forecast lead.dhm --steps 9 --future cut.csv {flags}", 1
    )


def test_holidays_and_events_come_from_toml_or_a_file_beside_it(run):
    Path("models").mkdir()
    Path("models/days.csv").write_text("Date;What\n23.11.2025;fair\n29.11.2025;fair\n")
    found = []
    for days in ('file = "days.csv"', 'frame = [[2025-11-23, "fair"], ["2025-11-29", "fair"]]'):
        columns = f'[{{ kind = "events", {days} }}, {{ kind = "holidays", country = "US", window = [-1, 0] }}] }}'
        Path("models/days.toml").write_text(MODEL.replace('["price"] }', columns))
        run("fit models/days.toml past.csv -o days.dhm")
        found.append(run("forecast days.dhm --steps 5 --future plan.csv --components"))
    assert found[0] == found[1] and {"fair", "Thanksgiving Day"} <= set(table(found[0]).component)


def test_series_are_retired_by_label_or_from_a_file(run):
    before = Path("fit.dhm").read_bytes()
    assert "would retire 1." in run("retire fit.dhm --where shop=007 --dry-run")
    run("retire fit.dhm --dormant")
    assert "no shop 'x'" in run("retire fit.dhm --where shop=b --where shop=x", 1)
    assert "every series" in run("retire fit.dhm plan.csv", 1)
    with dhm.storage.locked("fit.dhm"), ThreadPoolExecutor(1) as other:
        other.submit(run, "retire fit.dhm --where shop=b --wait 0", 1).result()
    assert Path("fit.dhm").read_bytes() == before
    Path("closed.csv").write_text("Shop\n007\n")
    for how in ("closed.csv", "closed.csv", "--where shop=c"):
        run(f"retire fit.dhm {how}")
    assert table(run("series fit.dhm --status retired")).shop.tolist() == ["007", "c"]
    assert table(run("forecast fit.dhm --steps 1 --future plan.csv")).shop.tolist() == ["b", "d"]


def test_flags_that_cannot_go_together_are_refused(run):
    for flags in ("--baseline plan.csv", "--of region", "--shares --total", "--usual", "--periods 3", "--quantiles 95"):
        assert len(run(f"forecast fit.dhm --steps 4 {flags}", 2).splitlines()) == 1
    assert "say which" in run("retire fit.dhm", 2)
    assert "overwrite" in run("forecast fit.dhm --steps 1 --future cut.csv --baseline plan.csv -o plan.csv", 1)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.pieces = [], [], []
        self.feed(html)
        self.text = "".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src")) or name.startswith("on")]

    def handle_data(self, data):
        self.pieces.append(data)


def test_a_report_has_the_fits_numbers_and_keeps_labels_as_text(run):
    odd = {"d": '<script>"$x^$" & \u202eשלום 東京', "y": "<i>y</i> $\\bad{$", "price": '" onload="p'}
    rows, plan = (own.replace({"shop": odd}).rename(columns=odd) for own in (PAST, PLAN))
    fit = dhm.models.auto(odd["y"], time="day", series="shop", covariates=odd["price"]).fit(rows, seed=1)
    fit.save("odd.dhm")
    plan.to_csv("odd.csv", index=False)
    page = Page(run("report odd.dhm --steps 3 --future odd.csv --top 1"))
    assert not {"script", "i", "img", "link"} & set(page.tags) and all(link[0] == "#" for link in page.links)
    assert all(label in page.text for label in odd.values()) and page.tags.count("svg") == 5
    total = fit.forecast(3, plan).aggregate(periods=3).to_frame().iloc[0]
    assert f"up to {total['mean']:.0f}. " in page.text and f"{total.lower:.0f} and {total.upper:.0f}." in page.text
    assert "b2025-11-23outlier" in page.text and not run.log and not plt.get_fignums()


def test_a_report_says_what_it_assumed_and_what_a_slim_fit_cannot_give(run):
    fit = dhm.load("fit.dhm")
    assert (outlook.completed(fit._history, 3, None)[0].price == 2).all()
    fit.save("slim.dhm", slim=True)
    text = Page(run("report slim.dhm --steps 2 --top 1")).text
    assert "No plan was given for price" in text and "cannot look for surprises" in text and "--future" in run.log
    run("report slim.dhm --steps 2 --top 1 --strict -o page.html", 1)
    assert not Path("page.html").exists()


def test_an_ensemble_is_described_in_toml_and_its_report_has_no_components(run):
    member = MODEL.replace(MODEL[MODEL.index('  { kind = "Regression"') : -2], "")
    Path("both.toml").write_text(f'kind = "Ensemble"\n[members.a]{member}[members.b]{member.replace("0.1", "1.0")}')
    run("fit both.toml past.csv -o both.dhm")
    text = Page(run("report both.dhm --steps 2 --top 1 --watch 3")).text
    assert "cannot split its forecast" in text and "Only the 3 largest" in text and "b2025-11-23outlier" in text
