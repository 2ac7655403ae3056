"""Several responses, against the dense matrix-t and, where rows are partly missing, the dense normal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.families import Gaussian
from dhm.priors import Normal
from tests.fields import BOTH, Fields, close, model_of, reported_matrix, stations
from tests.frames import GROUPINGS, TERMS, examples
from tests.statespace.test_engines import windows_of

TIMES, FIELD = [3, 4, 6, 7], dhm.Matern("lon", "lat", range=2.5)
MODELS = {
    "single": [TERMS["damped"](None), TERMS["static"](None)],
    "grouped": [TERMS["seasonal"](None), TERMS["damped"]("store"), TERMS["noise"]("product")],
    "constant field": [TERMS["static"](FIELD), TERMS["level"]("store")],
    "dense": [TERMS["damped"](FIELD), TERMS["slopes"](FIELD), TERMS["intercept"]("store")],
}
ENGINES = pytest.mark.parametrize("name", MODELS)
ASKED = stations(1, [3, 5, 7, 8, 11], "abz", keep=0.6)


def at_the_mode(fit, *batches, **options):
    return Fields(fit.model, *batches, Sigma=reported_matrix(fit, "scale", BOTH).to_numpy(), **options)


def with_fitted_rows(data, rows=ASKED):
    return pd.concat([data[data.y.isna() != data.v.isna()][:5], data[:2], rows]).drop_duplicates(
        ["t", "store", "product"]
    )


@ENGINES
def test_complete_rows_follow_the_matrix_t(name):
    series = None if name in ("single", "dense") else ("store", "product")
    model, batches = model_of(MODELS[name], BOTH, series), (stations(0, TIMES[:3]), stations(0, TIMES[3:], "abd"))
    fit = model.fit(batches[0]).update(batches[1])
    assert fit.method == "exact"
    Fields(model, *batches).check_everything(fit, ASKED)


@examples(2)
@given(
    st.lists(st.tuples(st.sampled_from(list(TERMS)), st.sampled_from([*GROUPINGS, FIELD])), min_size=1, max_size=3),
    st.sampled_from([("store", "product"), None]),
    st.sampled_from([0.0, 0.4]),
    st.sampled_from([2, 100]),
)
def test_any_terms_with_complete_or_partial_rows(parts, series, partly, window):
    terms = [TERMS[kind](by, name=f"{kind}{i}") for i, (kind, by) in enumerate(parts)]
    model, data = model_of(terms, BOTH, series), stations(0, TIMES, partly=partly)
    with windows_of(window):
        fit = model.fit(data, "map")
        oracle = at_the_mode(fit, data) if partly else Fields(model, data)
        oracle.check_everything(fit, with_fitted_rows(data))


@pytest.mark.quick("grouped", "dense")
@ENGINES
def test_an_observed_response_informs_the_one_missing_beside_it(name):
    data = stations(0, TIMES, partly=0.4)
    fit = model_of(MODELS[name], BOTH).fit(data, "map")
    at_the_mode(fit, data).check_everything(fit, with_fitted_rows(data))


def test_replicates_are_imputed_if_their_covariates_tell_them_apart():
    data = stations(0, TIMES, partly=0.4)
    for terms in (MODELS["single"], MODELS["single"][:1]):
        fit = model_of(terms, BOTH, None).fit(data, "map")
        at_the_mode(fit, data).check_predictions(fit, with_fitted_rows(data))


@pytest.mark.parametrize("partly", [0, 0.4])
@pytest.mark.parametrize("name", ["grouped", "dense"])
def test_replicates_whose_groups_have_their_own_noise(name, partly):
    data = stations(0, TIMES, partly=partly)
    fit = model_of(MODELS[name][1:], BOTH, None, family=Gaussian(sd=0.7, by="region")).fit(data, "map")
    sds = fit.draws.iloc[0]
    between = {("region",): lambda rows: np.diag([(sds[f"obs.sd[{label}]"] / 0.7) ** 2 for label in rows.region])}
    oracle = at_the_mode(fit, data, between=between) if partly else Fields(fit.model, data, between=between)
    rows = with_fitted_rows(data).query("store != 'z'")
    oracle.check_predictions(fit, rows)
    oracle.check_sums(fit, rows, draws=2000)


def test_an_exact_fit_becomes_a_sampled_one_when_a_partial_row_arrives():
    model, data, row = model_of(MODELS["single"], BOTH), stations(0, TIMES), stations(0, [8], missing=0)[:1]
    fit = model.fit(data, seed=1).update(row.assign(v=np.nan))
    # The posterior of y's own margin depends on no value of v, so it stays in closed form.
    margin = model_of(MODELS["single"], scale=dhm.priors.InverseGamma(4, 2.5)).fit(data).update(row)
    found, expected = fit.predict(ASKED).to_frame()[::2], margin.predict(ASKED).to_frame()
    close(found["mean"], expected["mean"])
    variances, exact = fit.draws["scale.sd[y]"] ** 2, margin.summary().loc["scale"]
    assert abs(variances.mean() - exact["mean"]) < 5 * exact["sd"] / 400**0.5


def test_three_responses_with_every_pattern_of_gaps():
    three, data = [*BOTH, "u"], stations(0, TIMES, missing=0.3, partly=0.5)
    data["u"] = (data.w * 3 + data.v.fillna(0)).where(np.arange(len(data)) % 3 > 0)
    fit = model_of(MODELS["grouped"], three, scale=dhm.priors.InverseWishart(7, np.eye(3) + 1)).fit(data, "map")
    Fields(fit.model, data, Sigma=reported_matrix(fit, "scale", three).to_numpy()).check_everything(fit, data)


def test_partial_rows_under_noise_that_is_correlated_between_groups():
    data = stations(0, TIMES, keep=1, partly=0.4).query("product == 'p'")
    model = model_of(MODELS["single"], BOTH, family=Gaussian(sd=0.7, by=FIELD))
    fit = model.fit(data, "map")
    at_the_mode(fit, data).check_everything(fit, with_fitted_rows(data, ASKED.query("product == 'p'")))


@pytest.mark.quick("single", "grouped")
@ENGINES
def test_a_first_partial_row_in_an_update_equals_one_fit(name):
    batches = stations(0, TIMES[:3]), stations(0, [7], "abd", partly=0.7), stations(0, [8], "ay", partly=0.5)
    model = model_of(MODELS[name], BOTH)
    fit = model.fit(batches[0], "map").update(batches[1])
    close(fit.loglik, model.fit(Fields(model, *batches[:2]).data, "map").loglik)
    fit = fit.update(batches[2])
    at_the_mode(fit, *batches).check_predictions(fit, with_fitted_rows(batches[2]))


@pytest.mark.quick("grouped", "dense")
@ENGINES
def test_a_late_value_fills_a_gap_and_an_ignored_one_leaves_one(name):
    model, data = model_of(MODELS[name], BOTH), stations(0, TIMES, missing=0)
    holed = data.assign(v=data.v.mask(np.arange(len(data)) < 3))
    filled = model.fit(holed, "map").update(data[:2].assign(y=np.nan), late="add")
    ignored = model.fit(data, "map").ignore(data[2:3].assign(response="v"))
    expected = data.assign(v=data.v.mask(np.arange(len(data)) == 2))
    for fit in (filled, ignored):
        at_the_mode(fit, expected).check_predictions(fit, with_fitted_rows(expected))
    with pytest.raises(dhm.DataError, match='already has a value.*late="replace"'):
        filled.update(data[2:3], late="add")


@pytest.mark.parametrize("field", [False, True])
def test_a_break_and_a_discount_mean_the_same_with_partial_rows(field):
    data, others = stations(0, TIMES, partly=0.4), MODELS["dense" if field else "grouped"]
    fit = model_of([*others, TERMS["intercept"](None, name="own")], BOTH).fit(data, "map").add_break("own", 6, sd=1.5)
    at_the_mode(fit, data, W={("own", 6): 1.5**2}).check_predictions(fit, ASKED)
    # A partial row in the last period cannot change any W before it.
    model = model_of([*others, dhm.Level(discount=0.8, initial=Normal(0, 1), name="own")], BOTH)
    data = stations(0, TIMES, missing=0)
    holed = data.assign(v=data.v.mask((data.t == 7) & (data.store == "a")))
    close(model.fit(holed, "map").one_step()["mean"], model.fit(data).one_step()["mean"])


def test_each_response_may_have_its_own_initial_mean():
    model = model_of([dhm.Trend(sd=0.1, slope_sd=0.1, initial=Normal([1, 2, 30, 40], 1.0))], BOTH)
    for partly in (0, 0.4):
        prior = model.fit(stations(0, TIMES, partly=partly), "map").states("trend", "prior")
        close(prior["mean"][:4], [3, 2, 70, 40])


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("partly", [0, 0.3])
@pytest.mark.parametrize(
    "terms",
    [
        [dhm.Level(), dhm.Regression("x")],
        [dhm.Level(), dhm.Level(by="store")],
        [dhm.Intercept(), dhm.Level(by=dhm.Matern("lon", "lat"))],
        [dhm.Regression(dhm.lag("y"), dhm.lag("v"), intercept=True), dhm.Intercept(by="store")],
    ],
    ids=["single", "grouped", "dense", "lags"],
)
def test_the_responses_units_do_not_matter(terms, partly):
    model, data = (
        dhm.Model(BOTH, terms, time="t", series=["store", "product"]),
        stations(0, range(8), keep=1, partly=partly),
    )
    data = data.fillna({name: data.x.where(data.t.isin([0, 7])) for name in BOTH})
    rows, columns = stations(0, [8]), ["mean", "sd", "lower", "upper"]
    expected = model.fit(data, "map").predict(rows).to_frame()[columns]
    found = model.fit(data.assign(y=data.y * 1e-6, v=data.v * 1e6), "map").predict(rows).to_frame()[columns]
    close(found / np.resize([1e-6, 1e6], len(found))[:, None], expected)
