"""Each family against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from dhm import families, priors
from dhm.errors import ModelError

log = np.log


def poisson(mean, exposure=2.0):
    return families.Poisson(), {"mean": log(mean / exposure), "exposure": exposure}, stats.poisson(mean)


def negative_binomial(mean, r):
    values = {"mean": log(mean / 2), "shape": log(r), "exposure": 2.0}
    return families.NegativeBinomial(), values, stats.nbinom(r, r / (r + mean))


def binomial(n, p):
    return families.Binomial(), {"mean": special.logit(p), "trials": float(n)}, stats.binom(n, p)


def gamma(mean, a):
    return families.Gamma(), {"mean": log(mean), "shape": log(a)}, stats.gamma(a, scale=mean / a)


def student(df):
    return families.StudentT(), {"mean": 1.0, "sd": log(2.0), "df": log(df)}, stats.t(df, 1, 2)


def gev(xi):
    law = stats.gumbel_r(3, 2) if abs(xi) < 1e-9 else stats.genextreme(-xi, 3, 2)
    return families.GEV(), {"location": 3.0, "scale": log(2.0), "shape": xi}, law


def gpd(xi):
    law = stats.expon(3, 2) if abs(xi) < 1e-9 else stats.genpareto(xi, 3, 2)
    return families.GPD(), {"threshold": 3.0, "scale": log(2.0), "shape": xi}, law


SHAPES = (0.0, 1e-12, -1e-12, 0.005, 0.2, -0.3)
CASES = [
    *map(poisson, (1e-6, 0.3, 40.0, 1e7)),
    *(negative_binomial(*pair) for pair in ((0.05, 0.3), (12.0, 3.0), (1e7, 20.0), (5.0, 1e6))),
    *(binomial(*pair) for pair in ((1, 0.3), (30, 0.9), (10**7, 0.4))),
    *(gamma(*pair) for pair in ((3.0, 0.4), (500.0, 31.0), (2.0, 1e6))),
    *map(student, (4.5, 300.0)),
    *map(gev, SHAPES),
    *map(gpd, SHAPES),
]
LEVELS = np.array([1e-4, 0.013, 0.21, 0.52, 0.83, 0.991, 1 - 1e-5])
each_case = pytest.mark.parametrize(("family", "values", "law"), CASES, ids=[repr(case[0]) for case in CASES])
ALL = list({type(family): (family, values, law) for family, values, law in CASES}.values())
each_family = pytest.mark.parametrize(("family", "values", "law"), ALL, ids=[repr(case[0]) for case in ALL])


def differences(family, y, values, name, h):
    up, down = (family.relaxed(y, values | {name: values[name] + step}) for step in (h, -h))
    return (up - down) / (2 * h)


@each_case
def test_law_matches_scipy(family, values, law):
    y = law.ppf(LEVELS)
    assert_allclose(family.quantile(LEVELS, values), y, rtol=1e-8)
    y = np.concatenate([y, y + 0.5, [-50.0]])
    assert_allclose(family.log_density(y, values), (law.logpmf if family.discrete else law.logpdf)(y), 1e-9, 1e-6)
    assert_allclose(family.cdf(y, values), law.cdf(y), rtol=1e-6, atol=1e-14)
    assert_allclose(family.cdf(y, values, above=True), law.sf(y), rtol=1e-6, atol=1e-14)
    assert_allclose(family.moments(values), law.stats(), rtol=1e-7)
    assert_array_equal(family.cdf(np.array([-np.inf, np.inf, np.nan]), values), [0, 1, np.nan])


@each_case
def test_scores_match_finite_differences(family, values, law):
    y, names = law.ppf(LEVELS[1:-1]), list(family.links)
    # Large counts round their log densities at 1e-7, which a short step would magnify.
    h, tolerance = (1e-4, 2e-2) if y.max() > 1e6 else (1e-5, 1e-3 if values.get("shape", 0) > 10 else 1e-7)
    for name, score in zip(names, family.score(y, values, names), strict=True):
        assert_allclose(score, differences(family, y, values, name, h), rtol=1e-5, atol=tolerance)


@each_case
def test_draws_follow_the_law(family, values, law):
    draws = family.draw({name: np.full(20_000, value) for name, value in values.items()}, np.random.default_rng(0))
    y = law.ppf(LEVELS)
    assert_allclose((draws[:, None] <= y).mean(axis=0), law.cdf(y), atol=0.015)


def test_poisson_far_tail_near_ten_million_matches_the_sum_of_its_terms():
    family, values, law = poisson(1e7)
    y = 1e7 + 16_000
    assert_allclose(family.cdf(y, values, above=True), law.pmf(np.arange(y + 1, y + 30_000)).sum(), rtol=1e-6)


@each_family
def test_wild_parameters_still_give_a_distribution_and_no_warning(family, values, law):
    names, y = list(family.links), law.ppf(LEVELS)[:, None]
    for name in names:
        ends = [-30.0, 30.0] if name in family.limits else [-1e4, -800.0, 800.0, 1e4]
        wild = values | {name: np.array(ends)}
        assert np.isfinite([family.relaxed(y, wild), *family.score(y, wild, names)]).all()
        found = family.log_density(y, wild), family.cdf(y, wild), family.quantile(LEVELS[:, None], wild)
        assert not np.isnan(found).any()
        assert (np.diff(found[1], axis=0, prepend=0, append=1) >= 0).all(), "the cdf must rise from 0 to 1"
        assert not np.isnan([*family.moments(wild), family.draw(wild, np.random.default_rng(0))]).any()


@pytest.mark.parametrize("make", [gev, gpd])
@pytest.mark.parametrize("xi", [-1.5, -0.4, 0.3])
def test_relaxed_density_falls_smoothly_outside_the_support(make, xi):
    family, values, _ = make(xi)
    if make is gpd and xi > 0:
        y = np.array([3.0, 50.0])
        assert_allclose(family.relaxed(y, values), family.log_density(y, values))
        return
    t = np.array([0.5, 2e-3, 1.0001e-3, 0.9999e-3, -1e-3, -0.1, -3.0, -100.0])
    y, names = 3 + 2 * (t - 1) / xi, list(family.links)
    relaxed = family.relaxed(y, values)
    assert_allclose(relaxed[:3], family.log_density(y[:3], values))
    assert (np.diff(relaxed[3:]) < 0).all() and np.isneginf(family.log_density(y[4:], values)).all()
    for name, score in zip(names, family.score(y, values, names), strict=True):
        assert_allclose(score, differences(family, y, values, name, 1e-8), rtol=1e-4)
        assert_allclose(score[2], score[3], rtol=5e-3)


@each_family
@pytest.mark.parametrize("size", [1, 200])
def test_guesses_keep_every_row_in_the_support(family, values, law, size):
    y, known = law.rvs(size, random_state=0).astype(float), {name: values[name] for name in family.known}
    guesses = family.guess(y, known)
    assert list(guesses) == list(family.links)
    assert np.isfinite(family.log_density(y, known | {name: g.rows.mean() for name, g in guesses.items()})).all()
    for name, guess in guesses.items():
        assert guess.rows.shape == guess.sd.shape == y.shape and guess.unit > 0 and (guess.sd > 0).all()
        assert isinstance(family.prior(name, guess), priors.Prior)


@pytest.mark.parametrize("family", [families.Poisson(), families.NegativeBinomial()])
def test_no_exposure_means_a_certain_zero(family):
    values, y = {"mean": 2.0, "shape": 1.0, "exposure": 0.0}, np.array([0.0, 1.0])
    assert_allclose(family.log_density(y, values), [0, -np.inf], atol=1e-200)
    assert family.quantile(0.999, values) == 0
    assert np.isfinite(family.guess(y, {"exposure": np.array([0.0, 2.0])})["mean"].rows).all()


@pytest.mark.parametrize(
    ("family", "y", "known", "column"),
    [
        (families.Poisson(), -1, {"exposure": 1}, None),
        (families.Poisson(), 0, {"exposure": -1}, "exposure"),
        (families.NegativeBinomial(), 0.5, {"exposure": 1}, None),
        (families.NegativeBinomial(), 2, {"exposure": 0}, "exposure"),
        (families.Binomial(), 2, {"trials": 1}, None),
        (families.Binomial(), 1, {"trials": 1.5}, "trials"),
        (families.Gamma(), 0, {}, None),
        (families.GPD(), 1, {"threshold": 2}, None),
    ],
)
def test_faults_mark_the_bad_row_and_not_the_missing_one(family, y, known, column):
    faults = family.faults(np.array([np.nan, y]), {name: np.array([0.0, value]) for name, value in known.items()})
    assert [(key, list(mask)) for key, mask, _ in faults if mask.any()] == [(column, [False, True])]


@pytest.mark.parametrize(
    ("family", "argument", "value"),
    [
        (families.Poisson, "exposure", 0),
        (families.NegativeBinomial, "shape", -1),
        (families.Binomial, "trials", 2.5),
        (families.Gamma, "shape", "a"),
        (families.StudentT, "df", priors.Uniform(-2, -1)),
        (families.GEV, "shape", 1.5),
        (families.GPD, "threshold", None),
    ],
)
def test_bad_arguments_are_named(family, argument, value):
    with pytest.raises(ModelError, match=f"{family.__name__}'s {argument}"):
        family(**{argument: value})


def test_quantiles_of_counts_near_the_limit_of_a_double_are_whole():
    mean = np.geomspace(1e14, 1e18, 200)
    found = families.Poisson().quantile(0.9, {"mean": log(mean), "exposure": 1.0})
    assert (found % 1 == 0).all()
    assert_allclose((found - mean) / np.sqrt(mean), special.ndtri(0.9), rtol=1e-4)


@pytest.mark.parametrize("log_shape", [-2000.0, -801.0, -100.0, -40.0])
@pytest.mark.parametrize("log_mean", [-2000.0, -801.0, -30.0, 0.0, 30.0, 801.0])
def test_a_negative_binomial_of_vanishing_shape_is_zero_at_every_level(log_mean, log_shape):
    # P(y > 0) = 1 - (1 + mean / shape)^-shape, which is under shape log(1 + mean / shape) < 4e-15.
    values = {"mean": np.array(log_mean), "shape": np.array(log_shape), "exposure": 1.0}
    family = families.NegativeBinomial()
    assert not family.quantile(np.array([1e-9, 0.001, 0.05, 0.5, 0.9, 0.999, 1 - 1e-12]), values).any()
    assert (family.cdf(np.array([0.0, 500.0, 1e30]), values, above=True) < 4e-15).all()
