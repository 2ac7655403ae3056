"""`models.auto` in parts against one machine. Dask's own scheduler runs the graphs here, in this process."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.ensemble.auto import plan, pooling
from tests.cluster.chains import FULL, PLAIN, SERIES, weekly
from tests.cluster.panels import assert_same, split

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DATA = weekly()
PAST, NEXT, FUTURE = DATA[DATA.k < 30], DATA[DATA.k.between(30, 35)], DATA[DATA.k > 35].drop(columns=["y", "out"])
SINGLE = 2e-5  # the banks' precision


@pytest.fixture(autouse=True, scope="module")
def few_voters_in_this_thread():
    with dask.config.set(scheduler="sync"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(pooling, "VOTERS", 20)
        yield


@pytest.fixture(scope="module")
def fits():
    rows = pd.concat([PAST, NEXT])
    return FULL.fit(split(rows.sample(frac=1, random_state=0)), seed=1), FULL.fit(rows, seed=1)


def assert_alike(parted, whole, h=4, future=None):
    found, expected = (fit.forecast(h, future) for fit in (parted, whole))
    assert_same(found.to_frame(0.8, quantiles=[0.99]).compute(), expected.to_frame(0.8, quantiles=[0.99]), SINGLE)
    assert repr(parted) == repr(whole)
    return found, expected


def test_groups_covariates_holidays_and_stockouts_give_the_results_of_one_machine(fits):
    parted, whole = fits
    assert len(parted._history.parts) == 3 and 10 < whole._forecaster.voters.size < 35
    assert_alike(parted, whole, future=FUTURE)
    pd.testing.assert_frame_equal(parted.summary(), whole.summary(), rtol=SINGLE)
    weights = (
        own.sort_values([*SERIES, "member"], ignore_index=True) for own in (parted.weights().compute(), whole.weights())
    )
    pd.testing.assert_frame_equal(*weights, rtol=SINGLE)


SUMS = {
    "total": {},
    "groups": {"by": ["region", "item"], "weights": "price"},
    "future's column": {"by": "size", "periods": 2, "weights": 2.0},
    "months": {"by": "region", "periods": "MS", "cumulative": True},
    "lead times": {"by": SERIES, "cumulative": True},
}


@pytest.mark.quick("groups", "months", "lead times")
@pytest.mark.parametrize("name", SUMS)
def test_sums_have_the_draws_of_one_machine(fits, name):
    found, expected = (
        fit.forecast(4, future).aggregate(**SUMS[name]).to_frame(quantiles=0.3)
        for fit, future in zip(fits, (split(FUTURE, 2), FUTURE), strict=True)
    )
    if name == "lead times":
        assert_same(found.compute(), expected, 1e-3)
    else:
        pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


def test_updates_with_new_series_and_groups_in_any_partitions():
    first = PAST[(PAST.item < 10) & (PAST.shop != "s5")]
    parted, whole = FULL.fit(split(first, 4), seed=1), FULL.fit(first, seed=1)
    before = parted.forecast(1, NEXT.drop(columns="y")).to_frame()
    for rows, count in ((NEXT[NEXT.k == 30].head(1), None), (NEXT[NEXT.k > 30], 2)):
        old, parted, whole = parted, parted.update(split(rows, count) if count else rows), whole.update(rows)
    found, expected = assert_alike(parted, whole, future=FUTURE)
    pd.testing.assert_frame_equal(found.aggregate("item").to_frame(), expected.aggregate("item").to_frame(), rtol=1e-3)
    assert parted.update(NEXT[:0]) is parted and old._history.last == 30 and len(before.compute()) == 50


CASES = {
    "plain": (PLAIN, PAST, 2),
    "signed": (replace(PLAIN, groups=()), PAST.assign(y=PAST.y - 20), 2),
    "more partitions than series": (PLAIN, PAST[PAST.item < 4], 30),
    "all vote": (PLAIN, PAST[PAST.item < 3], 3),
    "labelled by the index": (
        replace(PLAIN, series="id"),
        PAST.set_index((PAST.shop + PAST.item.astype(str)).rename("id")),
        2,
    ),
}


@pytest.mark.quick("signed", "all vote")
@pytest.mark.parametrize("name", CASES)
def test_other_panels_and_partitions(name, monkeypatch):
    monkeypatch.setattr(plan, "ROOM", 1)  # so that the voters pick the settings
    model, rows, count = CASES[name]
    assert_alike(model.fit(split(rows, count)), model.fit(rows))


@pytest.mark.quick("add")
@pytest.mark.parametrize("late", ["add", "replace", "all vote"])
def test_late_rows_mean_a_new_fit(late):
    rows = PAST[PAST.item < 3] if late == "all vote" else PAST
    held = (rows.k < 2) | (rows.shop == "s0")
    first, more = (rows[~held], rows[held]) if late != "replace" else (rows, rows[held].assign(y=7.0))
    late = late.replace("all vote", "add")
    assert_alike(PLAIN.fit(split(first, 2)).update(more, late), PLAIN.fit(first).update(more, late))


def test_the_source_is_read_once_and_the_rounds_do_not_grow():
    def rounds(rows):
        reads, graphs = [], []

        def read(part):
            reads.append(part)
            return rows[part::2]

        def scheduler(*graph, **options):
            graphs.append(1)
            return dask.get(*graph, **options)

        with dask.config.set(scheduler=scheduler):
            PLAIN.fit(dd.from_map(read, [0, 1], meta=rows[:0]))
        return sorted(reads), len(graphs)

    assert rounds(PAST[(PAST.k < 6) & (PAST.item < 8)]) == rounds(DATA) and rounds(PAST)[0] == [0, 1]


def test_the_workers_errors_and_warnings_reach_the_caller(fits):
    fit = fits[0]
    with pytest.raises(dhm.DataError, match=rf"Row {NEXT.index[5]} .* already reached"):
        fit.update(NEXT[5:6])
    with pytest.raises(dhm.DataError, match="are both shop 's0'"):
        PLAIN.fit(split(pd.concat([PAST, PAST[:1]]), 2))
    with pytest.raises(dhm.DataError, match="has no values"):
        PLAIN.fit(split(PAST.assign(y=np.nan), 2))
    with pytest.raises(dhm.DataError, match="future has no 'price'"):
        fit.forecast(4, FUTURE[1:].drop(columns="region"))
    with pytest.warns(dhm.InferenceWarning, match="'price' is far outside its history.* 2 more said"):
        fit.forecast(1, FUTURE.assign(price=300.0))
    closed = PLAIN.fit(split(PAST[(PAST.k < 12) | (PAST.shop != "s0") | (PAST.item != 4)], 2))
    assert "warning: 1 dormant series, such as shop 's0', item 4" in repr(closed)
    with pytest.warns(dhm.DataWarning, match="1 dormant series, such as shop 's0', item 4"):
        closed.forecast(1).aggregate()


def test_everything_else_is_refused_by_name(fits):
    fit, forecast = fits[0], fits[0].forecast(1, FUTURE)
    works = {"model", "method", "slim", "forecast", "update", "weights", "summary", "save"}
    for name in {name for name in dir(fit) if not name.startswith("_")} - works:
        with pytest.raises(dhm.ModelError, match=f"not support {name}"):
            getattr(fit, name)()
    refused = {
        "sample": lambda: forecast.sample(3),
        "these weights": lambda: forecast.aggregate(weights=np.ones(len(forecast))),
        "quantiles has 2": lambda: forecast.to_frame(quantiles=2),
        "skip": lambda: fit.update(NEXT, "skip"),
        "learn=False": lambda: fit.update(NEXT, learn=False),
        "pickling": lambda: pickle.dumps(fit),
        "lead": lambda: replace(FULL, covariates=dhm.lead("price", 1)).fit(split(PAST)),
        "spline": lambda: replace(FULL, covariates=dhm.spline("price")).fit(split(PAST)),
        "without series": lambda: dhm.models.auto("y", time="week").fit(split(PAST)),
        "an Ensemble": lambda: dhm.Ensemble({"auto": PLAIN}).fit(split(PAST)),
        "no method": lambda: PLAIN.fit(split(PAST), "map"),
    }
    for message, call in refused.items():
        with pytest.raises(dhm.ModelError, match=message):
            call()


def test_results_show_in_a_notebook(fits):
    forecast = fits[0].forecast(2, FUTURE)
    assert fits[0]._repr_html_() == fits[1]._repr_html_()
    for lazy in (forecast, forecast.aggregate(SERIES, periods=2)):
        assert "in 3 partitions" in lazy._repr_html_()


def test_polars_rows_and_plans_are_taken_as_pandas_ones_are(fits):
    polars = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    found, expected = (
        fits[0].update(kind(DATA[DATA.k == 36])).forecast(1, kind(FUTURE)).to_frame().compute()
        for kind in (polars.from_pandas, pd.DataFrame)
    )
    assert_same(found, expected, 0)
