"""Leave-one-out scores against fits that really lack the value."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dhm
from dhm.families import GEV, Gaussian, NegativeBinomial, Poisson, StudentT
from dhm.priors import HalfNormal, InverseGamma, InverseWishart, LogNormal, Normal
from dhm.sampling.convergence import pareto_smoothed

START, NOISE = Normal(1, 2), Gaussian(sd=0.5)
GRID = dhm.Grid("x", "north", step=1, bounds=[(0, 2), (0, 2)])
FIELD = dhm.Matern("x", "north", range=2.0)
SIGMA = InverseWishart(5, [[2.0, 1.0], [1.0, 3.0]])


def panel(periods=6, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(periods), range(4)], names=["t", "site"]).to_frame(False)
    rows = rows.assign(x=rows.site % 2 + 0.5, north=rows.site // 2 + 0.5, price=rng.normal(size=len(rows)))
    rows["y"] = np.exp(rng.normal(0.5, 0.5, len(rows)))
    rows["v"] = rows.y + rng.normal(size=len(rows))
    return rows.sample(frac=0.9, random_state=seed).reset_index(drop=True)


def model(*terms, response="y", family=NOISE, series="site", **options):
    return dhm.Model(response, list(terms), time="t", series=series, family=family, **options)


def refitted(model, data, at, response="y", method="auto", **options):
    """The scores of some rows, each under a fit that lacks its value; or NaN, if that fit says that it is poor."""
    found = []
    for i in at:
        fit = model.fit(data.assign(**{response: data[response].mask(data.index == i)}), method, seed=1, **options)
        scores = fit.predict(data.loc[[i]]).score(np.nan_to_num(data.loc[i, np.ravel(model.response)].to_numpy(float)))
        score = scores.log_score[list(np.ravel(model.response)).index(response)]
        found.append(np.nan if fit._posterior.outcome.trouble else score)
    return np.array(found)


def quiet_loo(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*leave-one-out scores")
        return fit.loo()


LEVEL, OWN = dhm.Level(sd=0.3, initial=START), dhm.AR(coef=0.6, sd=0.4, by="site")
KNOWN = {
    "one state": model(LEVEL, dhm.Regression("price", initial=START)),
    "replicates": model(LEVEL, series=None),
    "groups": model(LEVEL, OWN),
    "log": model(LEVEL, OWN, transform="log"),
    "scale": model(LEVEL, OWN, scale=InverseGamma(2, 1), transform="sqrt"),
    "field": model(LEVEL, dhm.AR(coef=0.5, sd=0.5, by=FIELD)),
    "no noise": model(LEVEL, OWN, family=Gaussian(sd=0)),
    "hardly any noise": model(LEVEL, OWN, family=Gaussian(sd=1e-5)),
    "lattice": model(LEVEL, dhm.Noise(sd=0.5, by=dhm.MRF(GRID, dependence=(0.2, 0.1)))),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_variances_give_the_scores_of_refits(name):
    data = panel()
    found = KNOWN[name].fit(data).loo()
    assert_allclose(found.log_score[:4], refitted(KNOWN[name], data, range(4)), atol=1e-6)
    assert (found.actual == data.y).all() and (found.t == data.t).all()
    assert found.pareto_k.isna().all() and found.reliable.all()


def test_correlated_noise_gives_the_scores_of_the_joint_normal():
    data = panel()
    found = model(dhm.Intercept(initial=START), family=Gaussian(sd=0.5, by=FIELD)).fit(data).loo()
    places, t = data[["x", "north"]].to_numpy(), data.t.to_numpy()
    d = np.sqrt(12) * np.linalg.norm(places[:, None] - places, axis=2) / 2
    K = np.linalg.inv(4 + 0.25 * (1 + d) * np.exp(-d) * (t[:, None] == t))
    assert_allclose(found.log_score, stats.norm.logpdf(K @ (data.y - 1) / K.diagonal(), 0, K.diagonal() ** -0.5))


def test_a_zero_under_a_root_is_scored_by_its_probability():
    data, root = panel().assign(y=lambda rows: rows.y.mask(rows.index < 2, 0)), KNOWN["scale"]
    assert_allclose(root.fit(data).loo().log_score[:3], refitted(root, data, range(3)), atol=1e-6)


def test_several_responses_are_each_scored_given_the_other():
    data, both = panel(), model(dhm.Level(sd=0.3, initial=Normal(0, 2)), OWN, response=["y", "v"], scale=SIGMA)
    found = both.fit(data).loo()
    assert found.response.tolist() == ["y", "v"] * len(data)
    # The marginal likelihood as a function of one value, normalised, is that value's law given the rest.
    t, site = data.t.to_numpy(), data.site.to_numpy()
    own = 0.16 / 0.64 * 0.6 ** np.abs(t[:, None] - t) * (site[:, None] == site)
    K = np.linalg.inv(4 + 0.09 * (1 + np.minimum(t[:, None], t)) + own + 0.25 * np.eye(t.size))
    steps = np.arange(-3000, 3001) / 100
    for i, j in [(0, 0), (0, 1), (5, 1)]:
        Y = np.tile(data[["y", "v"]].to_numpy(), (steps.size, 1, 1))
        Y[:, i, j] += steps
        logs = -(5 + t.size) / 2 * np.linalg.slogdet([[2.0, 1.0], [1.0, 3.0]] + Y.swapaxes(1, 2) @ K @ Y)[1]
        assert found.log_score[2 * i + j] == pytest.approx(logs[3000] - special.logsumexp(logs) + np.log(100), abs=1e-6)


@pytest.mark.parametrize("sd", [0.5, 0])
@pytest.mark.calibration
def test_partly_missing_responses_match_refits(sd):
    data = panel(12).assign(v=lambda rows: rows.v.mask(rows.index % 5 == 1))
    both = model(dhm.Level(sd=0.3, initial=Normal(0, 2)), OWN, response=["y", "v"], scale=SIGMA, family=Gaussian(sd=sd))
    found = quiet_loo(both.fit(data, seed=1))
    assert len(found) == data[["y", "v"]].count().sum()
    at = [0, 1, 2, 3] if sd else [1, 6]  # with no noise, `predict` imputes by the states alone
    assert_allclose(found[found.response == "y"].log_score.iloc[at], refitted(both, data, at), atol=0.05)


def learned(family, *more, **options):
    level = dhm.Level(sd=HalfNormal(0.3), initial=START)
    return dhm.Model("y", [level, *more], time="t", family=family, **options)


SPREAD = LogNormal(-1, 0.5)
MOVING_SCALE = dhm.Intercept(on="scale", initial=Normal(-1, 0.5), name="width")
LEARNED = {
    "gaussian": learned(Gaussian(sd=SPREAD)),
    "log": learned(Gaussian(sd=SPREAD), transform="log"),
    "student": learned(StudentT(df=4, sd=SPREAD), transform="log"),
    "poisson": learned(Poisson()),
    "poisson with noise": learned(Poisson(), dhm.Noise(sd=SPREAD)),
    "negative binomial": learned(NegativeBinomial(shape=LogNormal(2, 0.5))),
    "gev": learned(GEV(scale=SPREAD, shape=Normal(0.1, 0.1))),
    "gev with two predictors": learned(GEV(shape=Normal(0.1, 0.1)), MOVING_SCALE),
}


def drawn(name, periods=40):
    return LEARNED[name].simulate(pd.DataFrame({"t": range(periods)}), seed=1)


def test_draws_are_reweighted_as_quadrature_over_the_variance_has_it():
    data = drawn("gaussian", 15)
    found = quiet_loo(model(LEVEL, family=Gaussian(sd=SPREAD), series=None).fit(data, seed=1))
    t, sds = data.t.to_numpy(), np.exp(np.linspace(-4, 2, 100))
    covariances = [4 + 0.09 * (1 + np.minimum(t[:, None], t)) + sd**2 * np.eye(t.size) for sd in sds]

    def evidence(kept):
        logs = [stats.multivariate_normal.logpdf(data.y[kept] - 1, cov=C[np.ix_(kept, kept)]) for C in covariances]
        return special.logsumexp(logs + stats.norm.logpdf(np.log(sds), -1, 0.5))

    assert_allclose(found.log_score, [evidence(t >= 0) - evidence(t != i) for i in t], atol=0.03)
    assert found.pareto_k.notna().all()


def test_a_mode_is_moved_as_a_refit_moves_it():
    data = drawn("gaussian")
    found = quiet_loo(LEARNED["gaussian"].fit(data, "map"))
    at = found[found.reliable].log_score.nsmallest(3).index
    assert_allclose(found.log_score[at], refitted(LEARNED["gaussian"], data, at, method="map"), rtol=0.05)


@pytest.mark.quick("map")
@pytest.mark.parametrize("method", ["map", "mcmc"])
def test_counts_match_quadrature_over_their_mean(method):
    data = drawn("poisson", 12)
    eta = np.linspace(-6, 6, 4001)
    logs = stats.poisson.logpmf(data.y.to_numpy()[:, None], np.exp(eta))
    whole = logs.sum(axis=0) + stats.norm.logpdf(eta, 1, 2)
    expected = special.logsumexp(whole) - special.logsumexp(whole - logs, axis=1)
    fit = model(dhm.Intercept(initial=START), family=Poisson(), series=None).fit(data, method, seed=1)
    assert_allclose(fit.loo().log_score, expected, atol=0.03)


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("method", ["map", "laplace", "mcmc"])
@pytest.mark.parametrize("name", LEARNED)
def test_learned_models_match_refits(name, method, request):
    if name == "gev with two predictors":
        reason = "Sites of several predictors match only a mean, which leaves some cavities' scores up to 0.17 high."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=False))
    data = drawn(name)
    fit = LEARNED[name].fit(data, method, seed=1)
    if fit._posterior.outcome.trouble:
        with pytest.warns(dhm.InferenceWarning, match="no better than the fit"):
            fit.loo()
        return
    sound = fit.loo().query("reliable").log_score
    at = [*sound.nsmallest(2).index, *sound.index[[0, 10, 20, -1]]]
    expected = refitted(LEARNED[name], data, at, method=method)
    print(name, method, len(data) - len(sound), np.round(sound[at].to_numpy() - expected, 3), np.round(expected[:2], 1))
    assert len(sound) >= 37 and (known := ~np.isnan(expected)).sum() >= 3
    assert_allclose(sound[at][known], expected[known], atol=0.05, rtol=0.05)


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
def test_a_sampled_lattice_matches_refits():
    data, printed = panel(15), {"shock": False, "station_effects": False}
    lattice = dhm.models.lattice("y", time="t", grid=GRID, period=None, series="site", **printed)
    fit = lattice.fit(data, seed=1)
    assert fit._posterior.has_paths
    assert_allclose(fit.loo().log_score[:3], refitted(lattice, data, range(3)), atol=0.05, rtol=0.05)


def test_an_update_scores_as_one_fit_does():
    data = panel().sort_values("t")
    stepped = KNOWN["scale"].fit(data[data.t < 4]).update(data[data.t >= 4])
    assert_allclose(stepped.loo().log_score, KNOWN["scale"].fit(data).loo().log_score)


@pytest.mark.parametrize("method", ["map", "laplace"])
def test_a_value_that_sways_the_fit_brings_a_warning(method):
    data = drawn("gaussian").assign(y=lambda rows: rows.y + 30.0 * (rows.t == 7))
    fit = LEARNED["gaussian"].fit(data, method, seed=1)
    with pytest.warns(dhm.InferenceWarning, match="1 of 40 leave-one-out scores may be too high"):
        assert fit.loo().query("not reliable").t.tolist() == [7]


def test_many_sets_of_weights_are_smoothed_as_arviz_smooths_each():
    from arviz_stats.base import array_stats

    logs = np.random.default_rng(0).normal(size=(5, 900)) * np.arange(1, 6)[:, None] / 2
    (ours, k), (theirs, expected) = pareto_smoothed(logs), array_stats.psislw(-logs)
    assert_allclose(k, expected, atol=1e-6)
    assert_allclose(special.log_softmax(ours, axis=1), theirs, atol=1e-6)


def test_what_cannot_be_left_out_is_refused_by_name():
    data = drawn("gaussian")
    lagged = model(LEVEL, dhm.Regression(dhm.lag("y")), series=None).fit(data)
    with pytest.raises(dhm.ModelError, match="loo cannot leave a value out .* lag of the response"):
        lagged.loo()
    with pytest.raises(dhm.ModelError, match=r"compare \(for 'lagged'\) cannot"):
        dhm.compare({"lagged": lagged})
    with pytest.raises(dhm.ModelError, match="An ensemble, such as models.auto, does not support loo"):
        dhm.models.auto("y", time="t").fit(data).loo()


def test_fits_are_ranked_by_paired_scores_whatever_their_order_of_rows():
    data = panel(30)
    plain, logged = KNOWN["replicates"].fit(data), KNOWN["log"].fit(data)
    table = dhm.compare({"plain": plain, "log": KNOWN["log"].fit(data[::-1])}, interval=0.9)
    gain = logged.loo().log_score - plain.loo().log_score
    assert table.model.tolist() == ["log", "plain"] and list(table)[:4] == ["model", "loss", "difference", "se"]
    assert_allclose(table.loss, [-logged.loo().log_score.mean(), -plain.loo().log_score.mean()])
    assert_allclose(table.difference, [0, gain.mean()])
    clustered = np.linalg.norm((gain - gain.mean()).groupby(data.t).sum()) / len(data)
    # Replicates' keys are only their time, and their values pair them.
    assert_allclose(table.se, [0, max(clustered, gain.sem(ddof=0))])
    assert table.lower[1] < table.difference[1] < table.upper[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[1:], "'b' has 21 values, but 'a' has 22"),
        (lambda rows: rows.assign(y=rows.y + (rows.index == 3)), r"'b' has \(t \d, site \d, value .* where 'a' has"),
        (lambda rows: rows.assign(t=rows.t + 1), r"'b' has \(t 1, .* where 'a' has \(t 0"),
    ],
)
def test_fits_of_different_rows_are_refused_by_name(change, message):
    with pytest.raises(dhm.DataError, match=message):
        dhm.compare({"a": KNOWN["groups"].fit(panel()), "b": KNOWN["groups"].fit(change(panel()))})


def test_compare_names_what_is_wrong_with_its_arguments():
    fit = KNOWN["groups"].fit(panel())
    for given, message in [([fit], "a list"), ({}, "an empty dict"), ({"a": fit.model}, "'a' is a Model, not a fit")]:
        with pytest.raises(dhm.ModelError, match=message):
            dhm.compare(given)
    with pytest.raises(dhm.DataError, match="'b' is of 'v', but 'a' is of 'y'"):
        dhm.compare({"a": fit, "b": model(LEVEL, response="v").fit(panel())})
    counts = panel().round({"y": 0})
    with pytest.warns(dhm.InferenceWarning, match="a probability and the other a density"):
        dhm.compare({"a": fit.model.fit(counts), "b": model(LEVEL, family=Poisson()).fit(counts, "map")})
