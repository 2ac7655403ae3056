"""What models, fits and forecasts show in a notebook."""

import io
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dhm
from dhm.results import preview
from tests.ecosystem.kinds import AUTO, MODEL, NOISE, PAST, PLAIN, PLAN, TERMS

TAG = '<img src="a">&'
COLUMNS = ["mean", "sd", "median", "lower", "upper"]
LAGGED = dhm.Model("y", [*TERMS[:2], dhm.Regression(dhm.lag("y", 1))], time="day", series="shop", family=NOISE)


def shown(thing):
    """The title, the facts and the table. Parsing it as XML also checks that every tag is closed."""
    root = ElementTree.fromstring(thing._repr_html_())
    assert {each.tag for each in root.iter()} <= {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
    facts, table = {}, None
    for each in root.iter("table"):
        rows = [[cell.text for cell in row] for row in each.iter("tr")]
        if each.get("class"):
            table = pd.DataFrame([(row + [None] * len(rows[0]))[: len(rows[0])] for row in rows[1:]], columns=rows[0])
        else:
            facts = dict(rows)
    return root.find("p/b").text, facts, table


def test_models_show_their_columns_terms_and_members():
    model = dhm.Model(TAG, [dhm.Level(name=TAG), dhm.Level(by=TAG + "s")], time="t", series=TAG + "s", transform="log")
    title, facts, table = shown(model)
    assert title == f"Model of {TAG!r}"
    assert facts == {"time": "t", "series": TAG + "s", "family": "Gaussian()", "transform": "log"}
    assert table[["term", "by"]].to_numpy().tolist() == [[TAG, "shared"], [f"level[{TAG}s]", TAG + "s"]]
    auto = dhm.models.auto(TAG, time="t", series=TAG + "s", covariates=["a", dhm.lead("b", 1)], periods=[7, 12])
    assert shown(auto)[1].items() >= {"covariates": f"a, {dhm.lead('b', 1)!r}", "seasons": "7, 12"}.items()
    members = shown(dhm.Ensemble({TAG: auto, "mine": model}))[2].to_numpy().tolist()
    assert members == [[TAG, "automatic"], ["mine", f"Gaussian: {TAG} + level[{TAG}s]"]]


def test_a_long_table_is_cut_short():
    table = shown(dhm.Model("y", [dhm.Level(name=f"term {k}") for k in range(50)], time="t"))[2]
    assert len(table) == 21 and table["term"].iloc[-1] == "and 30 more"


def test_a_fit_shows_what_it_learned():
    fit = dhm.Model("y", [dhm.Level(by="shop", name=TAG)], time="day").fit(pl.from_pandas(PAST), "map")
    title, facts, table = shown(fit)
    assert title == "Fit of 'y': 3 series, 83 values, 2024-03-10 to 2024-04-06" and facts["terms"] == TAG
    assert table["parameter"].tolist() == fit.summary()["parameter"].to_list()
    np.testing.assert_allclose(table["mean"].astype(float), fit.summary()["mean"], rtol=5e-4)


@pytest.mark.parametrize("model", [MODEL, AUTO, dhm.Ensemble({"a": MODEL, "b": PLAIN}, horizon=2)], ids=list("mae"))
def test_a_slim_fit_and_its_forecast_show_as_the_whole_one_does(model, tmp_path):
    (fit := model.fit(PAST)).save(tmp_path / "fit.dhm", slim=True)
    slim = dhm.load(tmp_path / "fit.dhm")
    assert "slim" in slim._repr_html_()
    assert slim._repr_html_().replace("; slim, without its history", "") == fit._repr_html_()
    assert slim.forecast(4, PLAN)._repr_html_() == fit.forecast(4, PLAN)._repr_html_()


@pytest.mark.parametrize("model", [MODEL, AUTO], ids=["model", "auto"])
def test_a_large_forecast_shows_its_first_rows_without_computing_the_rest(model, monkeypatch):
    monkeypatch.setattr(preview, "MOST_COMPUTED", 11)
    forecast, text = model.fit(PAST.replace("Bath", TAG)).forecast(4, PLAN.replace("Bath", TAG)), io.StringIO()
    table = shown(forecast)[2]
    forecast._repr_pretty_(SimpleNamespace(text=text.write), False)
    assert "_marginals" not in vars(forecast) and TAG in text.getvalue()
    expected = forecast.to_frame().head(10)
    assert table[["day", "shop"]].to_numpy().tolist() == expected[["day", "shop"]].astype(str).to_numpy().tolist()
    np.testing.assert_allclose(table[COLUMNS].astype(float), expected[COLUMNS], rtol=5e-4)


def test_what_needs_draws_of_a_large_forecast_waits_to_be_asked_for(monkeypatch):
    monkeypatch.setattr(preview, "MOST_COMPUTED", 11)
    total = AUTO.fit(PAST).forecast(4, PLAN).aggregate()
    for forecast, keys in ((total, ["day"]), (LAGGED.fit(PAST).forecast(4), ["day", "shop"])):
        _, facts, table = shown(forecast)
        assert list(table) == keys and "to_frame()" in facts["showing"] and "_marginals" not in vars(forecast)
    expected = total.to_frame()
    np.testing.assert_allclose(shown(total)[2][COLUMNS].astype(float), expected[COLUMNS], rtol=5e-4)


def test_a_fit_on_dask_takes_polars_rows_and_shows_after_its_client_has_closed():
    import dask.dataframe as dd
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        fit = PLAIN.fit(dd.from_pandas(PAST, npartitions=2)).update(pl.from_pandas(PLAN))
        forecast = fit.forecast(2)
        total = forecast.aggregate()
        assert isinstance(forecast.to_frame(), dd.DataFrame)
    local = PLAIN.fit(PAST).update(PLAN)
    assert shown(fit)[:2] == shown(local)[:2]
    assert shown(forecast)[0].startswith("Forecast of 'y': 6 rows")
    pd.testing.assert_frame_equal(shown(total)[2], shown(local.forecast(2).aggregate())[2])
