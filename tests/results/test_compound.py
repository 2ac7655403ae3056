"""Compound forecasts against brute-force quadrature, simulation and scoringrules."""

import numpy as np
import pytest
import scoringrules
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from dhm import families
from dhm.predict.marginals import compound
from dhm.predict.marginals.compound import Compound

log, WEIGHTS = np.log, np.array([0.7, 0.3])
GEV_NAMES = ["location", "scale", "shape"]


def single(family, mean, sd, values, n, seed=0):
    """n alike rows with two members, the second of them higher and wider."""
    means, sds = (np.repeat(np.reshape(x, (2, 1, 1)), n, 1) for x in ([mean, mean + sd], [sd, 1.3 * sd]))
    constants = {name: np.full((2, 1), x) for name, x in values.items() if name in family.links}
    known = {name: np.full(n, values[name]) for name in family.known}
    return Compound(family, [next(iter(family.links))], means, sds[..., None], constants, known, WEIGHTS, seed)


def several(family, names, mean, root, n, constants=None, known=None):
    mean, root = np.tile(mean, (1, n, 1)), np.tile(root, (1, n, 1, 1))
    return Compound(family, names, mean, root, constants or {}, known or {}, np.ones(1), 0)


def brute(function, family, y, mean, sd, values, reach=8, count=4001):
    z = np.linspace(-reach, reach, count)[:, None]
    mass, first = stats.norm.pdf(z[:, 0]) * 2 * reach / (count - 1), next(iter(family.links))
    return WEIGHTS @ [mass @ function(y, values | {first: x}) for x in (mean + sd * z, mean + sd + 1.3 * sd * z)]


CASES = [
    (families.Poisson(), -3.0, {"exposure": 2.0}),
    (families.Poisson(), 4.0, {"exposure": 1.0}),
    (families.NegativeBinomial(), 0.0, {"shape": log(0.4), "exposure": 1.0}),
    (families.NegativeBinomial(), 5.0, {"shape": log(8.0), "exposure": 1.0}),
    (families.Binomial(), 1.0, {"trials": 20.0}),
    (families.Gamma(), 2.0, {"shape": log(0.7)}),
    (families.StudentT(), 2.0, {"sd": -1.5, "df": log(3.0)}),
    (families.GEV(), 2.0, {"scale": -1.5, "shape": 0.2}),
    (families.GEV(), 2.0, {"scale": -1.5, "shape": 0.0}),
    (families.GPD(), 1.0, {"shape": -0.2, "threshold": 5.0}),
]
each_case = pytest.mark.parametrize(("family", "mean", "values"), CASES, ids=[repr(case[0]) for case in CASES])


@each_case
@pytest.mark.parametrize("sd", [0.0, 0.1, 0.5, 1.2])
def test_one_predictor_matches_brute_force(family, mean, values, sd):
    levels = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
    y = np.concatenate([single(family, mean, sd, values, 1).quantile(q) for q in levels])
    forecast, cdf = single(family, mean, sd, values, 5), brute(family.cdf, family, y, mean, sd, values)
    assert_allclose(1 - forecast.above(y), cdf, atol=1e-3)
    density = brute(lambda *args: np.exp(family.log_density(*args)), family, y, mean, sd, values)
    assert_allclose(forecast.log_density(y), log(density), atol=1e-3)
    if family.discrete:
        assert (y % 1 == 0).all() and (forecast.cdf(y) >= levels).all() and (forecast.cdf(y - 1) < levels).all()
    else:
        assert_allclose(cdf, levels, atol=1e-3)
    first, second = (
        brute(
            lambda _, at, p=p: family.moments(at)[0] ** p + (p - 1) * family.moments(at)[1],
            family,
            y,
            mean,
            sd,
            values,
            12,
        )
        for p in (1, 2)
    )
    assert_allclose(np.array(forecast.moments())[:, :1], [first, np.sqrt(second - first**2)], rtol=1e-3)


@pytest.mark.quick(every=3)
@each_case
@pytest.mark.parametrize("budget", [1, compound.BUDGET])
def test_crps_matches_that_of_many_draws(family, mean, values, budget, monkeypatch):
    monkeypatch.setattr(compound, "BUDGET", budget)
    rng, size = np.random.default_rng(0), 300_000
    z = rng.standard_normal(size)
    predictor = mean + 0.5 * np.where(rng.random(size) < 0.7, z, 1 + 1.3 * z)
    draws = np.sort(family.draw(values | {next(iter(family.links)): predictor}, rng))
    y = np.array([-2.0, draws[size // 2], draws[size // 10 * 9] + 0.25, 5 * draws[-1]])
    expected = np.abs(draws - y[:, None]).mean(axis=1) - draws @ (2 * np.arange(size) - size + 1) / size**2
    assert_allclose(single(family, mean, 0.5, values, 4).crps(y), expected, rtol=0.01, atol=1e-3)


def test_crps_of_a_certain_predictor_matches_scoringrules():
    y = np.array([0.0, 3.0, 11.0, 60.0])
    for family, mean, values, expected in [
        (families.Poisson(), log(4), {"exposure": 1.0}, scoringrules.crps_poisson(y, 4.0)),
        (families.Gamma(), log(4), {"shape": log(2)}, scoringrules.crps_gamma(y, 2.0, 0.5)),
        (families.GEV(), 4.0, {"scale": log(2), "shape": 0.2}, scoringrules.crps_gev(y, 0.2, 4.0, 2.0)),
        (families.StudentT(), 4.0, {"sd": log(2), "df": log(3)}, scoringrules.crps_t(y, 3.0, 4.0, 2.0)),
    ]:
        assert_allclose(single(family, mean, 0.0, values, 4).crps(y), expected, rtol=1e-3)


def test_counts_near_ten_million_follow_their_lognormal_mean():
    forecast = several(families.Poisson(), ["mean"], [log(1e7)], [[0.3]], 3, known={"exposure": np.ones(3)})
    law, y = stats.lognorm(0.3, scale=1e7), np.array([1e6, 1.1e7, 3e8])
    assert_allclose(forecast.log_density(y), law.logpdf(y), atol=1e-3)
    assert_allclose(forecast.above(y), law.sf(y), rtol=1e-3)
    assert_allclose(forecast.quantile(0.95), law.ppf(0.95), rtol=1e-5)
    assert_allclose(forecast.crps(y), scoringrules.crps_lognormal(y, log(1e7), 0.3), rtol=1e-3)


@pytest.mark.parametrize(
    ("case", "sd", "y"), [(0, 0.3, 80.0), (1, 0.1, 0.0), (2, 0.2, 3e3), (6, 1.0, 7.0), (6, 0.3, 900.0), (7, 0.2, -2.0)]
)
def test_log_density_holds_far_in_the_tail(case, sd, y):
    (family, mean, values), y = CASES[case], np.array([y])
    density = brute(lambda *args: np.exp(family.log_density(*args)), family, y, mean, sd, values, 30, 30_001)
    assert_allclose(single(family, mean, sd, values, 1).log_density(y), log(density), atol=1e-3)


@pytest.mark.parametrize(
    "root", [[[1, 0, 0], [0.1, 0.2, 0], [0, 0.02, 0.04]], [[0, 2, 0], [0, 0.2, 0], [0, 0, 0]], np.zeros((3, 3))]
)
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_three_predictors_match_a_dense_grid_in_any_order(root, order):
    family, mean, root, y = families.GEV(), np.array([10, 0.5, 0.1]), np.array(root, float), np.array([8.0, 11.0, 25.0])
    forecast = several(family, [GEV_NAMES[j] for j in order], mean[order], root[order], 3)
    z = np.stack(np.meshgrid(*[np.linspace(-5, 5, 41)] * 3)).reshape(3, -1)
    mass = special.softmax(-0.5 * (z * z).sum(axis=0))
    values = dict(zip(GEV_NAMES, (mean[:, None] + root @ z)[..., None], strict=True))
    assert_allclose(forecast.pit(y), mass @ family.cdf(y, values), atol=1e-3)
    assert_allclose(forecast.log_density(y), log(mass @ np.exp(family.log_density(y, values))), atol=1e-2)
    assert_allclose(forecast.moments()[0], (mass @ family.moments(values)[0])[0], rtol=1e-3)
    levels = family.quantile(0.99, values)[:, 0]
    found = np.array(forecast.level(0.99, 0.9))[:, 0]
    assert_allclose(found[:2], [mass @ levels, np.sqrt(mass @ (levels - mass @ levels) ** 2)], rtol=5e-3, atol=1e-9)


def test_terms_may_leave_the_first_parameter_constant():
    family, y = families.StudentT(), np.array([0.0, 4.0])
    constants = {"mean": np.ones((1, 1)), "df": np.full((1, 2), log(5))}
    z = np.linspace(-7, 7, 501)
    expected = special.softmax(-z * z / 2) @ stats.t.cdf(y, 5, 1, np.exp(0.6 * z)[:, None])
    assert_allclose(several(family, ["sd"], [0.0], [[0.6]], 2, constants).cdf(y), expected, atol=1e-3)


def test_levels_match_the_normal_law_of_a_location():
    family, values, q = families.GEV(), {"scale": 0.0, "shape": 0.1}, np.array([0.5, 0.99, np.nan])
    found = several(family, ["location"], [3.0], [[2.0]], 3, {k: np.full((1, 1), x) for k, x in values.items()})
    centre, reach = stats.genextreme.ppf(q, -0.1, 3), 2 * special.ndtri(0.95)
    assert_allclose(found.level(q, 0.9), [centre, 2 + 0 * q, centre, centre - reach, centre + reach], atol=2e-3)


@pytest.mark.parametrize(
    ("family", "values", "law"),
    [
        (families.GEV(), {"scale": 0.0, "shape": 0.8}, stats.genextreme(-0.8, 3)),
        (families.StudentT(), {"sd": 0.0, "df": log(2)}, stats.t(2, 3)),
    ],
)
def test_moments_that_do_not_exist_are_those_of_the_cut_law(family, values, law):
    z = np.linspace(special.ndtri(1e-6), -special.ndtri(1e-6), 2001)
    y, density = law.ppf(special.ndtr(z)), stats.norm.pdf(z) / (1 - 2e-6)
    mean = integrate.simpson(density * y, x=z)
    expected = [[mean], [np.sqrt(integrate.simpson(density * (y - mean) ** 2, x=z))]]
    assert_allclose(single(family, 3.0, 0.0, values, 1).moments(), expected, rtol=1e-3)


@pytest.mark.parametrize("case", [0, 2])
def test_doubling_exposure_doubles_the_mean_exactly(case):
    family, mean, values = CASES[case]
    once, twice, none = (single(family, mean, 0.8, values | {"exposure": x}, 1) for x in (3.0, 6.0, 0.0))
    assert_array_equal(2 * once.moments()[0], twice.moments()[0])
    assert_allclose(
        [*none.moments(), none.quantile(0.99), none.log_density(np.zeros(1)), none.crps(np.zeros(1))], 0, atol=1e-9
    )


def test_randomised_pit_of_counts_is_uniform_and_seeded():
    (family, _, values), rng, n = CASES[0], np.random.default_rng(0), 4000
    z = rng.standard_normal(n)
    y = rng.poisson(2 * np.exp(-2 + np.where(rng.random(n) < 0.7, z, 1 + 1.3 * z))).astype(float)
    pit, again, other = (single(family, -2.0, 1.0, values, n, seed).pit(y) for seed in (1, 1, 2))
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    assert (pit == again).all() and (pit != other).all()


@pytest.mark.quick(every=3)
@each_case
def test_missing_values_pieces_and_no_rows_change_nothing(family, mean, values, monkeypatch):
    forecast, y = single(family, mean, 0.5, values, 4), np.array([6.0, np.nan, -1.0, 7.0])
    methods = forecast.above, forecast.pit, forecast.log_density, forecast.crps
    whole = np.array([method(y) for method in methods])
    assert (np.isnan(whole) == np.isnan(y)).all()
    monkeypatch.setattr(compound, "AT_ONCE", 2)
    assert_allclose([method(y) for method in methods], whole, rtol=1e-4, atol=1e-12)
    assert single(family, mean, 0.5, values, 0).moments()[0].shape == (0,)


def test_crps_follows_members_that_are_far_apart(monkeypatch):
    monkeypatch.setattr(compound, "BUDGET", 1)
    means, weights, k = np.array([5.0, 60.0, 900.0]), np.array([0.2, 0.5, 0.3]), np.arange(2000)
    mean, root = log(means)[:, None, None], np.zeros((3, 1, 1, 1))
    forecast = Compound(families.Poisson(), ["mean"], mean, root, {}, {"exposure": np.ones(1)}, weights, 0)
    expected = ((weights @ stats.poisson.cdf(k, means[:, None]) - (k >= 70)) ** 2).sum()
    assert_allclose(forecast.crps(np.array([70.0])), expected, rtol=5e-3)
