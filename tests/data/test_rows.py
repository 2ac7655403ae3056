"""Updates, covariates, groups and missing values, as frames bring them."""

import numpy as np
import pandas as pd
import pytest

import dhm
from tests.frames import TERMS, Oracle, close, known_model, panel, same_tables

LEVELS = [TERMS["level"](None), TERMS["level"]("store")]
MODEL = known_model([*LEVELS, dhm.Regression("x", "kind", initial=dhm.priors.Normal(0, 2))])
DATA = panel(np.random.default_rng(0), range(1, 33), "abc").sort_index()
PAST, NEXT = DATA[DATA.t <= 30], DATA[DATA.t > 30]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(PAST)


def test_single_updates_equal_one_fit_whatever_the_column_or_category_order(fit):
    stepped = MODEL.fit(PAST[PAST.t <= 20])
    for t in range(21, 31):
        rows = PAST[PAST.t == t].iloc[::-1, ::-1]
        orders = {"store": list(np.roll(list("cxba"), t)), "kind": list(np.roll(list("vuk"), t))}
        stepped = stepped.update(rows.astype({name: pd.CategoricalDtype(order) for name, order in orders.items()}))
    close(stepped.loglik, fit.loglik, 1e-9)
    same_tables(stepped.states("level[store]", "filtered"), fit.states("level[store]", "filtered"))
    same_tables(stepped.forecast(2, NEXT).to_frame(), fit.forecast(2, NEXT).to_frame())


def test_a_period_already_seen_is_refused_with_the_time_expected(fit):
    with pytest.raises(dhm.DataError, match="reached 30 and expects 31"):
        fit.update(PAST[-1:])
    with pytest.raises(dhm.DataError, match="already has a value for store 'c', product 'q', t 30"):
        fit.update(PAST[-1:], late="add")
    with pytest.raises(dhm.DataError, match="positions 0 and 2 are both store 'a', product 'p', t 1"):
        MODEL.fit(PAST.iloc[[0, 1, 0]])


def test_one_row_three_periods_on_is_coded_as_in_the_fit(fit):
    row = NEXT[:1].assign(t=33, kind="v")
    close(fit.update(row).loglik, Oracle(MODEL, PAST, row).loglik)


def test_covariates_constant_within_a_series_are_carried_forward():
    data = PAST.assign(x=1.0 * PAST.store.map(ord) - 98, kind=PAST["product"])
    fit, rows = MODEL.fit(data), data[data.t == 30].assign(t=31)
    same_tables(fit.forecast(1).to_frame(), fit.predict(rows).to_frame())
    same_tables(
        fit.forecast(1, pd.DataFrame({"t": [31], "x": 5.0})).to_frame(), fit.predict(rows.assign(x=5)).to_frame()
    )


def test_nothing_asked_of_a_fit_changes_it_or_the_frames():
    past, new = PAST.copy(), NEXT.copy()
    fit = MODEL.fit(past)
    forecast, first = fit.forecast(2, new), fit.update(new)
    fit.update(new.assign(y=9.0, store=new.store + "2")).states("level")
    same_tables(past, PAST)
    same_tables(new, NEXT)
    past.loc[:, ["x", "y"]], new.loc[:, ["x", "y"]] = 0.0, 0.0
    for result in (forecast.to_frame(), forecast.score(NEXT)):
        result.iloc[:, 3:] = 0.0
    same_tables(forecast.to_frame(), MODEL.fit(PAST).forecast(2, NEXT).to_frame())
    same_tables(first.states("level[store]"), MODEL.fit(DATA).states("level[store]"))
    same_tables(fit.one_step(), MODEL.fit(PAST).one_step())


@pytest.mark.parametrize("index", [[], ["t", "store"], ["t", "store", "product", "x"]])
def test_future_is_joined_on_series_and_time(fit, index):
    future = DATA.sample(frac=1, random_state=0)
    expected = fit.predict(NEXT.sort_values(["store", "product", "t"])).to_frame()
    same_tables(fit.forecast(2, future.set_index(index) if index else future).to_frame(), expected)


def test_a_missing_or_doubled_future_cell_is_named(fit):
    with pytest.raises(dhm.DataError, match="no 'x' for store 'c', product 'q', t 32"):
        fit.forecast(2, NEXT[:-1])
    with pytest.raises(dhm.DataError, match="'x' changes over time.*future="):
        fit.forecast(2)
    with pytest.raises(dhm.DataError, match="t 31, store 'a' that differ in"):
        fit.forecast(2, NEXT.drop(columns="product"))
    with pytest.raises(dhm.DataError, match="no 'x' for store 'a'"):
        fit.forecast(2, NEXT[:0])


def test_scenarios_differ_by_the_change_times_the_coefficient(fit):
    usual, raised = (fit.forecast(2, NEXT.assign(x=NEXT.x + change)).to_frame()["mean"] for change in (0, 3))
    close(raised - usual, 3 * fit.summary().loc["regression.x", "mean"])


@pytest.mark.parametrize(
    ("column", "value"),
    [("x", np.nan), ("x", np.inf), ("y", -np.inf), ("y", "n/a"), ("store", None), ("kind", None), ("kind", "new")],
)
def test_a_bad_cell_is_named_by_column_and_row(fit, column, value):
    data = DATA.assign(**{column: DATA[column].astype(object).where(DATA.index != 185, value)})
    attempts = [lambda: fit.update(data[data.t > 30])]
    attempts += [lambda: MODEL.fit(data)] * (value != "new") + [lambda: fit.predict(data)] * (column != "y")
    for attempt in attempts:
        with pytest.raises(dhm.DataError, match=rf"'{column}' has .*\(row 185\)"):
            attempt()


def test_a_new_group_is_its_parent_plus_the_variance_between_groups():
    fit = known_model([LEVELS[0], TERMS["intercept"]("store")]).fit(PAST)
    new, parent = fit.predict(PAST[-1:].assign(store="z"), noise=False).to_frame(), fit.states("level").iloc[-1]
    close(new["mean"], parent["mean"])
    close(new.sd**2, parent.sd**2 + 0.9**2)


def test_a_short_group_shrinks_toward_its_parent():
    data = pd.concat([PAST, PAST[-2:].assign(store="z", y=9.0)])
    fit = known_model([TERMS["intercept"](None), TERMS["intercept"]("store")]).fit(data)
    parent, share = fit.summary().loc["intercept", "mean"], 0.81 / (0.81 + 0.49 / 2)
    close(fit.predict(data[-1:]).to_frame()["mean"], parent + share * (9 - parent))


def test_ragged_series_forecast_from_one_origin_and_their_total_has_their_covariance():
    data = pd.DataFrame({"t": [*range(1, 11), *range(5, 9)], "store": ["A"] * 10 + ["B"] * 4, "y": np.cos(range(14))})
    model = known_model(LEVELS, "store")
    forecast = model.fit(data).forecast(1)
    table, total = forecast.to_frame(), forecast.aggregate().to_frame()
    assert table.t.tolist() == [11, 11]
    close(total.sd**2, Oracle(model, data).given(table).cov.sum())
    assert total.sd[0] ** 2 > (table.sd**2).sum()


@pytest.mark.parametrize("name", ["mean", "sd", "component", "actual", "level", "all", "région du nord"])
def test_an_awkward_key_name_loses_nothing(name):
    def results(key):
        data = DATA[(DATA["product"] == "p") & (DATA.t < 8)].rename(columns={"store": key})
        model = known_model([LEVELS[0], TERMS["level"](key, name="own")], key)
        fit = model.fit(data[data.t < 6])
        forecast, tested = fit.forecast(2), dhm.backtest(model, data, horizon=2, origins=2, levels=[None])
        tables = [forecast.to_frame(), forecast.aggregate(key).score(data), fit.states("own"), fit.one_step()]
        return [*tables, tested, tested.summary(), tested.summary([])]

    for found, expected in zip(results(name), results("store"), strict=True):
        same_tables(found, expected.rename(columns={"store": f"{name}_key" if name in expected else name}))


def test_an_empty_period_adds_nothing_and_has_no_residual(fit):
    longer = fit.update(NEXT.assign(y=np.nan, x=NEXT.x.where(NEXT.t == 31)))
    close(longer.loglik, fit.loglik)
    table = longer.one_step()
    assert table[table.t > 30][["error", "log_score", "pit", "covered"]].isna().all(axis=None)
    assert table["mean"].isna().equals(table.t == 32)


def test_nullable_and_narrow_dtypes_are_ordinary():
    data = DATA.assign(y=DATA.y.round().where(DATA.index != 7), x=DATA.x > 0)
    typed = data.astype({"t": "Int16", "y": "Float32", "x": "boolean", "store": "string", "kind": "category"})
    found, expected = (MODEL.fit(d[d.t <= 30]).forecast(2, d).score(d) for d in (typed, data.astype({"x": float})))
    close(found.iloc[:, 3:], expected.iloc[:, 3:])
