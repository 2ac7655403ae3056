"""The pooled panel against the serial fit. Dask's own scheduler runs the same graphs here, in this process."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import families, priors
from tests.cluster.panels import SERIES, assert_same, known, learned, sales, split

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DATA = sales()
PAST, LATER = DATA[DATA.quarter < "2022Q3"], DATA[DATA.quarter >= "2022Q3"]


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def both(model, frame=DATA, count=3, **options):
    return model.fit(split(frame, count), **options), model.fit(frame, **options)


def assert_same_fit(pooled, serial, rtol=1e-8, future=None):
    assert pooled.method == serial.method
    assert pooled.loglik == pytest.approx(serial.loglik, rel=rtol)
    pd.testing.assert_frame_equal(pooled.summary(), serial.summary(), rtol=rtol, atol=rtol)
    assert_same(pooled.forecast(2, future).to_frame(0.8).compute(), serial.forecast(2, future).to_frame(0.8), rtol)


ONLY_OWN = replace(known(), terms=[dhm.Level(by=SERIES, sd=0.4, spread=20.0)])
MODELS = {
    "plain": known(),
    "log": known(dhm.Regression("area", dhm.fourier(4, 1), dhm.broken("area", at=3.0)), transform="log"),
    "scale": known(scale=priors.InverseGamma(3, 2)),
    "crossed": known(dhm.Seasonal(4, by="item", sd=0.1, spread=1.0), dhm.Intercept(by=["item", "region"], spread=1.0)),
    "nothing shared": ONLY_OWN,
    "transient": replace(ONLY_OWN, terms=[dhm.Level(sd=0.5), dhm.Noise(by=SERIES, sd=2.0)]),
}


@pytest.mark.quick("log", "scale", "crossed")
@pytest.mark.parametrize("name", MODELS)
def test_known_variances_give_the_serial_results(name):
    pooled, serial = both(MODELS[name])
    assert_same_fit(pooled, serial)
    assert pooled.log_evidence == pytest.approx(serial.log_evidence, rel=1e-9)
    assert repr(pooled) == repr(serial)
    for term in pooled.model.terms:
        if set(term.groups or ()) != set(SERIES):
            pd.testing.assert_frame_equal(pooled.states(term), serial.states(term), rtol=1e-7, atol=1e-7)


def test_the_panel_recipe_has_the_serial_priors_mode_and_forecasts():
    model = dhm.models.panel(
        "y", time="quarter", series=SERIES, groups="region", period=4, transform="sqrt", covariates=["price", "offer"]
    )
    pooled, serial = both(model, PAST, 2, method="map")
    assert pooled.priors.keys() == serial.priors.keys()
    for name, prior in serial.priors.items():
        for field, value in vars(prior).items():
            np.testing.assert_allclose(getattr(pooled.priors[name], field), value, rtol=1e-12)
    future = pd.DataFrame({"quarter": LATER.quarter.unique(), "price": 3.0, "offer": "flyer"})
    # Not the curvature: in this flat a posterior, a change in the data's last bit moves the serial one by 1e-5.
    pd.testing.assert_series_equal(pooled.summary()["mean"], serial.summary()["mean"], rtol=1e-7, atol=1e-7)
    assert pooled.loglik == pytest.approx(serial.loglik, rel=1e-7)
    assert_same(pooled.forecast(2, future).to_frame().compute(), serial.forecast(2, future).to_frame(), 1e-7)


def test_a_mode_has_the_serial_curvature_and_is_kept_by_updates():
    pooled, serial = both(learned(), PAST, method="map")
    assert_same_fit(pooled.update(split(LATER), learn=True), serial.update(LATER), 1e-5)


def test_the_gradient_holds_under_a_scale_and_a_learned_damping():
    terms = [dhm.Trend(damping=priors.Beta(8, 2), sd=1.0, slope_sd=0.1), dhm.Level(by=SERIES)]
    model = replace(learned(scale=priors.InverseGamma(3, 2)), terms=terms)
    pooled, serial = (fit._posterior.outcome.mode.target for fit in both(model, count=1, method="map"))
    x = serial.space.start()
    np.testing.assert_allclose(pooled.with_gradient(x).gradient, serial.with_gradient(x).gradient, rtol=1e-6)


def test_a_full_posterior_is_frozen_by_updates_until_asked_to_learn(monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 100)
    pooled, serial = both(learned(), PAST, 2, seed=1, draws=100, chains=2)
    assert pooled.method == "laplace"
    pd.testing.assert_frame_equal(pooled.draws, serial.draws, rtol=1e-6)
    first, second = (rows for _, rows in LATER.groupby("quarter"))
    pooled, serial = pooled.update(split(first)), serial.update(first, learn=False)
    assert_same_fit(pooled, serial, 1e-6)
    second = second.assign(y=second.y + 4 * np.cos(np.arange(len(second))))
    pooled, serial = pooled.update(split(second), learn=True), serial.update(second)
    assert pooled._posterior.refreshes == serial._posterior.refreshes == 1
    pd.testing.assert_frame_equal(pooled.draws, serial.draws, rtol=1e-5)


@pytest.mark.quick("7")
@pytest.mark.parametrize("count", [1, 7, 40])
def test_updates_find_their_series_and_bring_new_ones(count):
    pooled, serial = both(known(), PAST)
    new = LATER[LATER.store == "s0"].assign(store="a", region="west")
    rows = pd.concat([LATER, new]).sample(frac=1, random_state=0).astype({"item": "int8", "store": "category"})
    before = pooled.loglik
    assert_same_fit(pooled.update(split(rows, count)), serial.update(rows))
    assert pooled.loglik == before
    assert pooled.update(split(rows[:0])) is pooled


def test_late_rows_are_refused_or_taken_in():
    pooled, serial = both(known())
    rows = DATA.iloc[[3, 40]].assign(y=12.0)
    with pytest.raises(dhm.DataError, match="has already reached 2022Q4"):
        pooled.update(rows)
    assert_same_fit(pooled.update(rows, late="replace"), serial.update(rows, late="replace"))


def test_split_series_are_put_together_and_their_duplicates_found():
    assert_same_fit(*both(known(), DATA.sort_values("quarter")))
    with pytest.raises(dhm.DataError, match="are both store 's0', item 0, quarter 2020Q1"):
        known().fit(split(pd.concat([DATA, DATA[:1]], ignore_index=True)))


def test_partitions_may_be_empty_and_be_filled_later():
    pooled, serial = both(known(), PAST[PAST.store == "s0"], 6)
    assert_same_fit(pooled, serial)
    assert_same(pooled.forecast(2).aggregate().to_frame(), serial.forecast(2).aggregate().to_frame())
    assert_same_fit(pooled.update(LATER), serial.update(LATER))


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(quarter=rows.quarter.dt.start_time.dt.tz_localize("Europe/Paris")),
        lambda rows: rows.assign(quarter=rows.quarter.astype(str).astype("category")),
        lambda rows: rows.assign(quarter=rows.quarter.array.asi8).set_index("quarter"),
        lambda rows: rows.set_index("store"),
    ],
)
def test_times_and_labels_come_in_any_form(change):
    assert_same_fit(*both(known(), change(DATA)))


@pytest.mark.parametrize("name", ["plain", "scale", "nothing shared"])
def test_totals_are_exact(name):
    future = DATA[[*SERIES, "area"]].drop_duplicates()
    pooled, serial = (fit.forecast(2, future) for fit in both(MODELS[name]))
    for by, weights in [(None, 0.5), (["item", "area"], None), ("store", "area")]:
        found, expected = (forecast.aggregate(by, weights).to_frame() for forecast in (pooled, serial))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


@pytest.mark.parametrize("keys", [["quarter"], ["quarter", *SERIES]])
def test_future_covariates_may_be_a_dask_frame(keys):
    pooled, serial = both(known(dhm.Regression("price")), PAST)
    future = serial.forecast(2, LATER.groupby("quarter").price.mean().reset_index()).to_frame()[keys].drop_duplicates()
    future = future.assign(price=np.linspace(2, 4, len(future)))
    assert_same(pooled.forecast(2, split(future, 2)).to_frame().compute(), serial.forecast(2, future).to_frame())
    with pytest.raises(dhm.DataError, match="'price' changes over time"):
        pooled.forecast(2)


def test_text_that_dask_has_converted_keeps_its_dtype():
    rows = dd.from_pandas(DATA, npartitions=2)
    assert_same_fit(known().fit(rows), known().fit(rows.compute()))


def test_the_driver_knows_no_series():
    schema = known().fit(split(DATA))._history.schema
    assert {name: len(labels) for name, labels in schema.labels.items()} == {"store": 0, "item": 0, "region": 2}
    assert schema.sizes.series.mean.size == schema.groups[0].members.size == 0


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (learned(family=families.Poisson()), "the family Poisson"),
        (known(family=families.Gaussian(by="store")), r"Gaussian\(by=\)"),
        (replace(learned(), series=None), "without series="),
        (known(dhm.Level(discount=0.9, name="slow")), "the discount of slow"),
        (known(dhm.Regression(dhm.lag("y"))), r"lag\('y', 1\)"),
        (known(dhm.Regression(dhm.spline("price"))), "spline"),
        (known(dhm.Intercept(by=dhm.Matern("area"))), "Matern"),
        (known(dhm.Intercept(by=[*SERIES, "offer"])), "finer than the series"),
        (replace(known(), terms=[dhm.Level()]), "no term for each series"),
        (dhm.Model(["y", "price"], [dhm.Level(by=SERIES)], time="quarter", series=SERIES), "several responses"),
    ],
)
def test_other_models_are_refused_by_name(model, named):
    with pytest.raises(dhm.ModelError, match=f"Dask DataFrame does not support .*{named}"):
        model.fit(split(DATA))


def test_other_results_are_refused_by_name():
    fit = known(transform="sqrt").fit(split(DATA))
    forecast = fit.forecast(1)
    refused = {
        "predict": lambda: fit.predict(DATA),
        "one_step": fit.one_step,
        "map": fit.map,
        "map_frame": fit.map_frame,
        "raster": fit.raster,
        "slim": lambda: fit.save("never written", slim=True),
        "filtered": lambda: fit.states("trend", "filtered"),
        "each series has for itself": lambda: fit.states(fit.model.terms[2]),
        "pickling": lambda: pickle.dumps(fit),
        "totals under transform='sqrt'": forecast.aggregate,
        "sample": lambda: forecast.sample(10),
        "a group in future=": lambda: fit.forecast(1, DATA[SERIES].drop_duplicates().assign(region="west")),
    }
    for named, call in refused.items():
        with pytest.raises(dhm.ModelError, match=f"does not support .*{named}"):
            call()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATA.drop(columns="region"), "no column 'region'"),
        (DATA[:0], "no rows"),
        (DATA.assign(y=np.nan), "no values"),
        (DATA.assign(store=DATA.store.mask(DATA.index == 7)), r"row 7\), but every row needs a label"),
        (DATA.assign(region=DATA.region.mask(DATA.index == 7)), r"row 7\), but every row needs a label"),
        (DATA.assign(quarter=DATA.quarter.mask(DATA.index == 7)), r"row 7\), but every row needs a time"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(dhm.DataError, match=message):
        known().fit(split(rows))


def test_a_backtest_says_that_it_needs_pandas():
    with pytest.raises(dhm.DataError, match="must be a pandas DataFrame .* not one from dask"):
        dhm.backtest(known(), split(DATA), horizon=1)


def test_a_shared_side_too_large_is_refused_before_the_work(monkeypatch):
    monkeypatch.setenv("DHM_MEMORY_GB", "0.00001")
    with pytest.raises(dhm.ModelError, match="36 shared signals"):
        known().fit(split(DATA))


def test_an_update_warns_of_a_jump_in_time_as_on_one_machine():
    far = LATER.assign(quarter=pd.PeriodIndex(LATER.quarter) + 40)
    for rows in (PAST, split(PAST, 2)):
        with pytest.warns(dhm.DataWarning, match="jumps to 2032Q3"):
            known().fit(rows).update(far)
