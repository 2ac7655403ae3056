"""Terms with a structure, against dense kriging."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, Normal
from dhm.space.mesh.elements import Elements
from dhm.space.mesh.triangulation import Mesh
from tests.fields import BOTH, PLACES, Fields, close, model_of, reported_matrix, stations
from tests.frames import TERMS, examples
from tests.statespace.test_engines import windows_of

TIMES = [3, 4, 6, 7]
FIELD = dhm.Matern("lon", "lat", range=2.5)
STRUCTURES = [
    FIELD,
    dhm.Matern("lon", "lat", smoothness=0.5, range=300, sphere=True),
    dhm.Matern("lat", "lon", smoothness=2.5, range=1.5),
    dhm.Matern("lon", smoothness=1, range=2),
    dhm.Matern("lon", "lat", smoothness=0.3, range=4),
    dhm.Matern("lon", "lat", smoothness=3.7, range=200, sphere=True),
]
CONSTANT, CHANGING = [TERMS["static"](FIELD), TERMS["level"]("store")], [TERMS["level"](FIELD), TERMS["ar1"]("store")]
ENGINES = pytest.mark.parametrize("terms", [CONSTANT, CHANGING], ids=["grouped", "dense"])
ASKED = stations(1, [3, 5, 7, 8, 11], "abeyz", keep=0.6)


@st.composite
def models(draw):
    kinds = st.sampled_from(list(TERMS)) | st.sampled_from(["intercept", "static"])
    fields = draw(st.lists(st.tuples(kinds, st.sampled_from(STRUCTURES)), min_size=1, max_size=2))
    plain = draw(st.lists(st.tuples(kinds, st.sampled_from([None, "store", "product", "region"])), max_size=2))
    times = st.sampled_from([None, None, "w"])
    terms = [TERMS[kind](by, times=draw(times), name=f"{kind}{i}") for i, (kind, by) in enumerate(fields + plain)]
    options = draw(st.sampled_from([{}, {"scale": InverseGamma(6, 4)}, {"response": BOTH}]))
    return model_of(terms, series=draw(st.sampled_from([("store", "product"), None])), **options)


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("kind", TERMS)
def test_each_term_as_a_field_follows_its_definition(kind):
    model, data = model_of([TERMS[kind](STRUCTURES[list(TERMS).index(kind) % 6])]), stations(0, TIMES)
    fit, oracle = model.fit(data), Fields(model, data)
    oracle.check_predictions(fit, ASKED)
    oracle.check_states(fit, "smoothed")


@examples(3)
@given(models(), st.integers(0, 1000), st.sampled_from([1, 2, 100]))
def test_every_result_of_fields_beside_plain_terms(model, seed, window):
    data = stations(seed, TIMES, "abce")
    with windows_of(window):
        Fields(model, data).check_everything(model.fit(data), ASKED)


@examples(5)
@given(models(), st.integers(0, 1000), st.sampled_from([2, 100]))
def test_stations_join_in_updates(model, seed, window):
    batches = [stations(seed, *args) for args in (([3, 4], "bc"), ([5], "ab"), ([8, 9], "abez"), ([10], "cd"))]
    with windows_of(window):
        fit, oracle = model.fit(batches[0]), Fields(model, *batches)
        for batch in batches[1:]:
            fit = fit.update(batch)
        oracle.check_predictions(fit, stations(seed, [4, 10, 11, 13], "adyz", keep=0.6))
        oracle.check_states(fit, "smoothed")


@ENGINES
@pytest.mark.parametrize("response", ["y", BOTH], ids=str)
def test_late_and_ignored_rows_equal_one_fit(terms, response):
    model, data, late = model_of(terms, response), stations(0, TIMES), stations(0, [1, 6], "dz")
    fit = model.fit(data).update(late, late="add").ignore(data[:3])
    left = data.copy()
    left.loc[data.index[:3], BOTH] = np.nan
    Fields(model, left, late).check_predictions(fit, ASKED)


@ENGINES
def test_a_place_with_no_series_name_is_a_new_series(terms):
    model, data = model_of(terms), stations(0, TIMES)
    rows = ASKED.assign(store=ASKED.lon.map("new at {}".format))
    forecast, law = model.fit(data).predict(rows.drop(columns="store")), Fields(model, data).given(rows)
    law.check(forecast.to_frame())
    law.summed(1.0 * (np.unique(rows.t)[:, None] == rows.t.to_numpy())).check(forecast.aggregate().to_frame())
    law.check_draws(forecast.sample(2000, seed=1))


@pytest.mark.quick(every=3)
@ENGINES
@pytest.mark.parametrize(
    ("plain", "response", "time"),
    [(("intercept", None), "y", 5), (("damped", None), BOTH, 8), (("level", "product"), BOTH, 5)],
    ids=str,
)
def test_a_plain_term_breaks_beside_a_field(terms, response, plain, time):
    term = TERMS[plain[0]](plain[1], name="plain")
    model, data, later = model_of([*terms, term], response), stations(0, TIMES), stations(0, [9], "ad")
    fit = model.fit(data).add_break("plain", time, sd=1.5).update(later)
    jump = 1.5**2 * np.eye(1 + (plain[0] == "damped"))
    oracle = Fields(model, data, later, W={("plain", time): jump})
    oracle.check_predictions(fit, ASKED)
    oracle.check_states(fit, "smoothed")


@ENGINES
@pytest.mark.parametrize("response", ["y", BOTH], ids=str)
def test_a_discounted_term_beside_a_field(terms, response):
    trend, start = dhm.Trend(discount=0.8, initial=Normal(0.4, 1.3)), stations(0, TIMES, missing=0)
    later, G = stations(0, [9], "ad", missing=0), np.array([[1.0, 1], [0, 1]])
    known = model_of([*terms, dhm.Trend(sd=0.0, slope_sd=0.0, initial=trend.initial)])
    recursion, C = Fields(known, start, later), 1.3**2 * np.eye(2)
    for t in range(3, 12):
        if t == 3 or t - 1 in recursion.seen.t.to_numpy():
            W = 0.25 * G @ C @ G.T
        recursion.W["trend", t] = W
        C = recursion.given(pd.DataFrame({"t": [t, t]}), t, state=known.terms[-1]).cov
    fit = model_of([*terms, trend], response).fit(start).update(later)
    Fields(model_of(known.terms, response), start, later, W=recursion.W).check_predictions(fit, ASKED)


@pytest.mark.quick("ar1")
@pytest.mark.parametrize("kind", ["static", "ar1"])
def test_spde_is_the_dense_form_of_its_finite_elements(kind):
    mesh = Mesh.around(np.array(list(PLACES.values()), float), edge=0.8, buffer=4)
    structure, covariance = (
        dhm.SPDE("lon", "lat", range=2.0, mesh=mesh),
        np.linalg.inv(Elements.of(mesh).precision(2.0).toarray()),
    )

    def between(rows):
        nodes, weights = mesh.locate(rows[["lon", "lat"]].to_numpy(float))
        A = (np.eye(len(covariance))[nodes] * weights[:, :, None]).sum(axis=1)
        return A @ covariance @ A.T

    model, batches = (
        model_of([TERMS[kind](structure), TERMS["level"](None)]),
        (stations(0, TIMES), stations(0, [8], "ad")),
    )
    Fields(model, *batches, between={structure: between}).check_everything(
        model.fit(batches[0]).update(batches[1]), ASKED
    )


@pytest.mark.quick("intercept-['y', 'v']", "obs-y")
@pytest.mark.parametrize(
    ("kind", "response"), [("intercept", BOTH), ("level", "y"), ("obs", "y"), ("obs", BOTH)], ids=str
)
def test_unstructured_groups_have_the_covariance_reported(kind, response):
    by = dhm.Unstructured("store")
    terms = [TERMS["level"](None), *([] if kind == "obs" else [TERMS[kind](by, name="own")])]
    model = model_of(terms, response, family=Gaussian(sd=0.7, by=by if kind == "obs" else None))
    data, rows = (
        each[each["product"] == "p"] for each in (stations(0, TIMES, keep=0.9), stations(1, [3, 5, 7, 8, 11]))
    )
    fit = model.fit(data, "map")
    matrix = reported_matrix(fit, "obs.groups" if kind == "obs" else "own.groups", list("abc"))
    close(np.trace(matrix), 3)
    oracle = Fields(model, data, between={by: lambda rows: matrix.loc[rows.store, rows.store].to_numpy()})
    oracle.check_everything(fit, rows)


def test_an_unstructured_prior_is_over_the_groups_in_sorted_order():
    prior = dhm.priors.InverseWishart(1e6, 1e6 * np.diag([1.0, 2, 3]))
    data = stations(0, TIMES).sort_values("store", ascending=False)
    fit = model_of([TERMS["level"](dhm.Unstructured("store", prior=prior), name="own")]).fit(data, "map")
    close(reported_matrix(fit, "own.groups", list("abc")), np.diag([0.5, 1, 1.5]), 1e-3)


@pytest.mark.parametrize("kind", [dhm.Intercept, dhm.Level])
def test_a_learned_range_is_the_one_reported_and_metres_equal_km(kind):
    data, rows = stations(0, TIMES, "abcdy"), ASKED
    model = model_of([replace(TERMS[kind.__name__.lower()](FIELD), by=dhm.Matern("lon", "lat"), name="own")])
    fit = model.fit(data, "map")
    found = dhm.Matern("lon", "lat", range=fit.summary()["mean"]["own.range"])
    Fields(model_of([replace(model.terms[0], by=found)]), data).check_predictions(fit, rows)
    data, metres = (each.assign(lon=1000 * each.lon + 4e6, lat=1000 * each.lat) for each in (data, rows))
    close(model.fit(data, "map").predict(metres).to_frame().iloc[:, -5:], fit.predict(rows).to_frame().iloc[:, -5:])


@ENGINES
def test_two_sites_at_one_point_share_one_value(terms):
    fit = model_of(terms[:1]).fit(stations(0, TIMES, "abe"))
    rows = stations(0, [4, 9], "be", keep=1).assign(x=1.0, w=2.0).sort_values(["store", "t", "product"])
    draws = fit.predict(rows, noise=False).sample(20, seed=1)
    close(draws[:, :4], draws[:, 4:])


def test_a_range_under_the_edge_length_warns():
    mesh = Mesh.around(np.array(list(PLACES.values()), float), edge=0.8, buffer=4)
    with pytest.warns(Warning, match="under the mesh's edge length"):
        model_of([TERMS["level"](dhm.SPDE("lon", "lat", range=0.1, mesh=mesh))]).fit(stations(0, TIMES))


@ENGINES
@pytest.mark.parametrize("t", [4, 9])
def test_a_large_map_in_pieces_equals_small_requests(terms, t):
    model, data = model_of(terms, BOTH), stations(0, TIMES)
    lon, lat = np.meshgrid(np.linspace(9, 13, 100), np.linspace(48, 53, 100))
    rows = pd.DataFrame({"t": t, "lon": lon.ravel(), "lat": lat.ravel(), "product": "p", "x": 0.5, "w": 1.0})
    table, some = model.fit(data).predict(rows).to_frame(), rows[::333]
    Fields(model, data).given(some.assign(store=some.index)).check(
        table.iloc[(2 * some.index.to_numpy()[:, None] + [0, 1]).ravel()]
    )


def test_a_sum_over_new_places_in_pieces(monkeypatch):
    monkeypatch.setattr("dhm.statespace.kriging.PLACES_AT_ONCE", 2)
    monkeypatch.setattr("dhm.statespace.dense.engine.PIECE", 20)
    monkeypatch.setattr("dhm.predict.signals.PIECE", 3)
    model, data = model_of([TERMS["damped"](FIELD)]), stations(0, TIMES, "ab")
    Fields(model, data).check_everything(model.fit(data), stations(0, [4, 9], "acdyz"))


def test_simulations_follow_the_joint_law():
    model = model_of([TERMS["damped"](FIELD), TERMS["static"](STRUCTURES[1]), TERMS["level"](None)], BOTH)
    rows = stations(0, [1, 3], "abe", keep=0.6)
    draws = np.array([model.simulate(rows, seed=seed)[BOTH].to_numpy().ravel() for seed in range(200)])
    Fields(model, rows).given(rows, until=0).check_draws(draws)
