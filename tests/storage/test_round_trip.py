import dataclasses
import datetime
import decimal
import uuid
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dhm
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.time.calendar import Calendar
from dhm.design import blocks as design
from dhm.design.history import History
from dhm.design.observation.approximated import ApproximatedValues
from dhm.design.parameter_space import ParameterSpace
from dhm.inference.methods import Outcome
from dhm.inference.posterior import Posterior
from dhm.inference.sample import Sample
from dhm.inference.settings import Settings
from dhm.statespace.dense.stacking import DenseState
from dhm.statespace.grouped.state import GroupedState
from dhm.statespace.kalman.recursion import SingleState
from dhm.terms import dynamics
from tests.saved import CASES, DATA, FIRST, LEVEL, NOISE, OWN, Case, answers, hurried, panel

same = np.testing.assert_equal


@pytest.fixture(autouse=True)
def few_draws():
    with hurried():
        yield


@cache
def fitted(name):
    return CASES[name].fit()


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(fit, **options):
        fit.save(tmp_path / "fit.dhm", **options)
        return dhm.load(tmp_path / "fit.dhm")

    return through_a_file


@pytest.mark.parametrize("name", ["chains", "poisson paths", "lattice"])
def test_mcmc_is_gibbs_by_another_name_which_a_fit_keeps(name, reloaded):
    gibbs, mcmc = fitted(name), CASES[name]._replace(method="mcmc").fit()
    assert_frame_equal(mcmc.draws, gibbs.draws, check_exact=True)
    assert (mcmc.method, gibbs.method) == (reloaded(mcmc).method, reloaded(gibbs).method) == ("mcmc", "gibbs")


@pytest.mark.quick(every=2)
@pytest.mark.parametrize("name", CASES)
def test_a_load_changes_no_bit_of_any_forecast_or_update(name, reloaded):
    case, fit = CASES[name], fitted(name)
    loaded = reloaded(fit)
    assert (repr(loaded.model), loaded.priors, loaded.method) == (repr(fit.model), fit.priors, fit.method)
    same(answers(loaded), answers(fit))
    assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    learn = name != "lattice"  # a refresh would sample it all again
    for t in (FIRST, FIRST + 1):
        rows = case.rows(t, t + 1)
        fit, loaded = fit.update(rows, learn=learn), reloaded(reloaded(loaded).update(rows, learn=learn))
    same(answers(loaded), answers(fit))


@pytest.mark.quick("one state", "panel", "responses", "matern", "lattice", "poisson paths", "negative binomial")
@pytest.mark.parametrize("name", CASES)
def test_a_slim_fit_updates_and_forecasts_as_a_whole_one(name, reloaded):
    case, fit = CASES[name], fitted(name)
    slim, rows = reloaded(fit, slim=True), case.rows(FIRST, FIRST + 1)
    assert slim.slim and not fit.slim
    assert repr(slim).splitlines()[0] == repr(fit).splitlines()[0]
    fit, slim = fit.update(rows, learn=False), reloaded(slim.update(rows, learn=False))
    assert slim.slim
    np.testing.assert_allclose(slim.forecast(3).sample(6, seed=3), fit.forecast(3).sample(6, seed=3), rtol=1e-6)
    assert list(slim.summary().index) == list(fit.summary().index)


def test_the_past_survives_too(reloaded):
    for name in ("panel", "poisson paths"):
        fit = fitted(name)
        assert_frame_equal(reloaded(fit).states("level[site]"), fit.states("level[site]"), check_exact=True)
    fit = fitted("lags")
    assert_frame_equal(reloaded(fit).one_step(), fit.one_step(), check_exact=True)


def test_breaks_late_rows_and_inherited_priors_survive(reloaded):
    case = Case([dhm.Level(), dhm.Regression("height"), dhm.Level(by="site")])
    model = case.model.with_priors(case.fit())
    fit = model.fit(case.rows(2, FIRST), "map").add_break("level[site]", "2020-06", "d").add_break("level", "2021-02")
    fit = fit.update(case.rows(0, 2), late="add").ignore(case.rows(3, 4))
    loaded = reloaded(fit)
    assert loaded.model == model
    assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    same(*(answers(each.update(case.rows(FIRST, 15)).add_break("level", "2020-09")) for each in (loaded, fit)))


def test_a_refresh_after_a_load_draws_the_same(reloaded):
    fit, rows = fitted("chains"), DATA[DATA.t >= FIRST].assign(y=lambda rows: rows.y + 9 * (rows.t % 2))
    fit, loaded = fit.update(rows), reloaded(fit).update(rows)
    assert fit._posterior.refreshes == 1
    same(answers(loaded), answers(fit))


def test_what_the_first_fit_settled_is_not_worked_out_again(reloaded, tmp_path, monkeypatch):
    case = Case([LEVEL, dhm.Level(by="region", sd=0.1, spread=1.0), dhm.Level(by="kind")])
    more = pd.concat([case.rows(FIRST, 14).assign(site=lambda r, k=k: r.site + k, kind=k) for k in "uvw"])
    fit = case.fit().update(more)
    assert design.Design(fit._history.schema, 14).choice != fit._history.design.choice
    fit.save(tmp_path / "old.dhm")
    monkeypatch.setattr(dynamics, "WIDE", 3.0)
    monkeypatch.setattr(dynamics, "HalfNormal", dhm.priors.Exponential)
    loaded = dhm.load(tmp_path / "old.dhm")
    assert loaded.priors == fit.priors
    same(answers(loaded), answers(fit))


@pytest.mark.parametrize("stations", [3, 4])
def test_a_mesh_keeps_its_engine_and_the_sparse_one_has_no_slim_form(stations, reloaded, monkeypatch):
    monkeypatch.setattr(design, "MANY_STATIONS", stations)
    case = Case([LEVEL, dhm.AR(coef=0.5, sd=0.4, by=CASES["own mesh"].terms[1].by)])
    fit = case.fit().update(case.rows(FIRST, 13))
    loaded = reloaded(fit)
    assert loaded._history.design.engine.reaches_new_places == (stations == 3)
    same(*(answers(each.update(case.rows(13, 14))) for each in (loaded, fit)))
    if stations == 3:
        with pytest.raises(dhm.ModelError, match="slim=True.*SPDE"):
            reloaded(fit, slim=True)


def _two_series(times, labels=("a", "b"), freq=None):
    rows = pd.DataFrame({"t": pd.Series(times).repeat(2).array})
    rows = rows.assign(g=pd.Series(labels).array.take(np.arange(len(rows)) % 2), y=np.sin(range(len(rows)), dtype="f4"))
    terms = [LEVEL, dhm.Level(by="g", sd=0.1, spread=1.0)]
    return dhm.Model("y", terms, time="t", series="g", family=NOISE, freq=freq), rows


def _check_cycle(model, rows, reloaded):
    fit = model.fit(rows[:-2])
    loaded = reloaded(reloaded(fit).update(rows[-2:]))
    assert loaded.model == model
    assert_frame_equal(loaded.forecast(9).to_frame(), fit.update(rows[-2:]).forecast(9).to_frame(), check_exact=True)


HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2024-01-03", "2024-01-17"], weekmask="Mon Tue Wed Thu")


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (pd.date_range("2024-03-30 20:00", periods=8, freq="h", tz="Europe/Oslo"), None),
        (pd.date_range("2024-03-25", periods=8, tz="dateutil/Europe/London"), pd.Timedelta(days=1)),
        (pd.date_range("2024-01-01", periods=8, tz=datetime.timezone(datetime.timedelta(hours=5.5)), unit="s"), "D"),
        (pd.date_range("2024-01-31", periods=8, freq="ME", tz="UTC"), pd.offsets.MonthEnd()),
        (pd.bdate_range("2024-01-01", periods=14), None),
        (pd.date_range("2024-01-01", periods=8, freq="SMS"), None),
        (pd.date_range("2024-01-01", periods=8, freq=HOLIDAYS), HOLIDAYS),
        (pd.date_range("2024-01-01 09:00", periods=12, freq="bh"), "bh"),
        (pd.period_range("2024Q1", periods=8, freq="Q-MAR"), None),
        (pd.date_range("2024-01-10", periods=8).strftime("%d/%m/%Y"), None),
        (pd.date_range("2024-01-10", periods=8).date, None),
        (np.arange(-10, 30, 5), 5),
    ],
)
def test_float32_values_and_categorical_groups_are_exact_on_every_calendar(times, freq, reloaded):
    _check_cycle(*_two_series(times, pd.Categorical(["b", "a"], ["b", "unused", "a"]), freq), reloaded)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([7, 3], np.int8),
        np.array([2**63 + 1, 3], np.uint64),
        np.array([0.1, np.inf], np.float32),
        [True, False],
        [1, "01"],
        [("a", 1), ("a", 2)],
        pd.array([1, 2], "Int32"),
        pd.array(["é\n", ""], "string[python]"),
        pd.array(["é\n", ""], "string[pyarrow]"),
        pd.Series(["a", "b"], dtype=object),
        pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo"),
        pd.period_range("2024", periods=2, freq="Y"),
        pd.to_timedelta([1, 2], "D"),
        pd.cut([1, 5], [0, 2, 9]),
        [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)],
        [decimal.Decimal("1.10"), decimal.Decimal("2")],
        [uuid.UUID(int=1), b"x"],
    ],
)
def test_labels_keep_their_types(labels, reloaded):
    _check_cycle(*_two_series(range(4), labels), reloaded)


def test_one_fit_always_gives_the_same_bytes(tmp_path):
    fitted("panel").save(tmp_path / "a")
    dhm.load(tmp_path / "a").save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_slim_file_does_not_grow(tmp_path):
    data, path, sizes = panel(300), tmp_path / "slim.dhm", []
    terms = [LEVEL, OWN, dhm.Regression("price", "height", dhm.lag("y"))]
    (whole := Case(terms).model.fit(data[data.t < 50])).save(path, slim=True)
    for begin in range(50, 300, 50):
        rows = data[data.t.between(begin, begin + 49)]
        fit, whole = dhm.storage.update(path, rows), whole.update(rows)
        sizes.append(path.stat().st_size)
    assert max(sizes) < sizes[0] + 1000
    with pytest.raises(dhm.DataError, match="'price' changes over time"):
        fit.forecast(1)
    future = pd.DataFrame({"month": ["2045-01", "2045-02"], "price": 0.5})
    same(*(each.forecast(2, future).sample(5, 1) for each in (dhm.load(path), whole)))


def test_a_slim_fit_keeps_its_rates_of_exceedance(reloaded):
    case, rows = CASES["gpd"], DATA.assign(y=DATA.y.where((DATA.y > 5.5) | (DATA.site == "e")))
    fit = case.model.fit(rows[rows.t < FIRST], "map")
    slim, fit = reloaded(reloaded(fit, slim=True).update(rows[rows.t == FIRST])), fit.update(rows[rows.t == FIRST])
    assert_frame_equal(slim.return_level(50), fit.return_level(50))


def test_a_slim_fit_warns_instead_of_refreshing(reloaded):
    slim, rows = reloaded(fitted("chains"), slim=True), DATA[DATA.t >= FIRST]
    with pytest.warns(dhm.InferenceWarning, match="slim fit's draws have decayed"):
        slim = slim.update(rows.assign(y=rows.y + 9 * (rows.t % 2)))
    assert np.isin(slim._posterior.outcome.sample.x, fitted("chains")._posterior.outcome.sample.x).all()


def test_a_slim_fit_of_counts_steps_through_a_surprise_and_warns(reloaded):
    slim, rows = reloaded(fitted("known paths"), slim=True), DATA[DATA.t == FIRST].assign(count=20)
    with pytest.warns(dhm.InferenceWarning, match="needs revising, which a slim fit cannot"):
        moved = slim.update(rows)
    assert moved.slim and (moved.forecast(1).quantile(0.5) > slim.forecast(1).quantile(0.5).max()).all()


def test_a_slim_fit_refuses_by_name_whatever_needs_the_history(reloaded):
    slim, old = reloaded(fitted("lags"), slim=True), DATA[DATA.t == 3]
    asks = {
        "states": lambda: slim.states("level"),
        "one_step": slim.one_step,
        "leave_one_out": slim.leave_one_out,
        "loo": slim.loo,
        "monitor": slim.monitor,
        "diagnostics": slim.diagnostics,
        "plot": slim.plot,
        "map": slim.map,
        "log_evidence": lambda: slim.log_evidence,
        "predict": lambda: slim.predict(old),
        "ignore": lambda: slim.ignore(old),
        "add_break": lambda: slim.add_break("level", "2020-05"),
        "late='replace'": lambda: slim.update(old, late="replace"),
        "site 'd', month 2021-01": lambda: slim.update(DATA[DATA.t == FIRST][:3]).forecast(1).sample(2),
        "only some of its responses": lambda: reloaded(fitted("responses"), slim=True).update(
            DATA[DATA.t == FIRST].assign(z=np.nan)
        ),
    }
    for name, ask in asks.items():
        with pytest.raises(dhm.ModelError, match=f"{name}.*slim"):
            ask()


FIELDS = {
    Posterior: "history space settings outcome carried refreshes frozen revised learned _drift _particles",
    History: "schema design batches first last tail dropped retired",
    # Only a question sets `censored`, on its own copy.
    Schema: "spec calendar labels groups categories sizes settled local_clock coverage censored",
    Calendar: "grid dtype style origin",
    Records: "period y groups values sites",
    ParameterSpace: "history dynamics noise scale likelihood pool breaks",
    ApproximatedValues: "family fed constants typical reference",
    dynamics.PriorScales: "centre start change roughness origin effect",
    Settings: "method seed progress executor draws warmup chains sized reading frames",
    Outcome: "method mode sample trouble",
    Sample: "x log_weights loglik_terms convergence pareto_k log_evidence chained heavy_tailed paths",
    SingleState: "m C S held fresh loglik_terms",
    GroupedState: "periods m P L shared rank compact_rank held fresh loglik_terms means",
    DenseState: "periods n_units m P held fresh loglik_terms",
}


@pytest.mark.parametrize("part", FIELDS)
def test_no_part_of_a_fit_has_gained_a_field_that_storage_does_not_know(part):
    names = getattr(part, "_fields", None) or [field.name for field in dataclasses.fields(part)]
    assert set(names) == set(FIELDS[part].split())
