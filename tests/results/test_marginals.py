"""Moments, quantiles and scores on the data's scale, against quadrature and scoringrules."""

import numpy as np
import pytest
import scoringrules
from scipy import integrate, optimize, stats

from dhm.predict.marginals.distributions import Empirical, Transformed
from dhm.predict.marginals.mixture import Mixture
from dhm.transforms import BoxCox, read_transform
from tests.frames import close

# Each transform's inverse, and the latent value below which it gives zero.
INVERSES = {
    None: (lambda x: x, -np.inf),
    "log": (np.exp, -np.inf),
    "log1p": (np.expm1, -np.inf),
    "sqrt": (lambda x: max(x, 0) ** 2, 0.0),
    BoxCox(0.25): (lambda x: max(1 + x / 4, 0) ** 4, -4.0),
    BoxCox(1): (lambda x: max(1 + x, 0), -1.0),
}
MEMBERS = {"one": ([0.6], [0.5], [1.0]), "three": ([0.2, 1.0, 1.4], [0.3, 0.6, 0.4], [0.2, 0.5, 0.3])}


class Latent:
    def __init__(self, members, df):
        self.location, self.scale, self.weights = map(np.array, MEMBERS[members])
        self.df, self.law = df, stats.Normal() if df is None else stats.t(df)

    def marginals(self, name, n=1):
        location, scale = (np.tile(values[:, None], n) for values in (self.location, self.scale))
        return Transformed(
            Mixture(location, scale, self.df and np.full(n, self.df), self.weights), read_transform(name)
        )

    def cdf(self, x):
        return self.law.cdf((np.asarray(x)[..., None] - self.location) / self.scale) @ self.weights

    def pdf(self, x):
        return self.law.pdf((np.asarray(x)[..., None] - self.location) / self.scale) @ (self.weights / self.scale)

    def quantile(self, q):
        return optimize.brentq(lambda x: self.cdf(x) - q, -1e6, 1e6, xtol=1e-13)


def integral(function, *points):
    return integrate.tanhsinh(function, np.array(points[:-1]), np.array(points[1:]), rtol=1e-10).integral.sum()


@pytest.mark.quick(every=5)
@pytest.mark.parametrize("df", [None, 30.0, 5.0, 1.5])
@pytest.mark.parametrize("members", MEMBERS)
@pytest.mark.parametrize("name", INVERSES, ids=str)
def test_moments_are_whole_where_they_exist_and_cut_where_they_do_not(name, members, df):
    if df == 1.5 and name in ("log", "log1p"):
        # Even the cut tail overflows a double, so there is no integral to compare with.
        marginals = Latent(members, df).marginals(name)
        assert np.isfinite(marginals.moments()).all()
        assert marginals.quantile(0.999) < marginals.moments()[0] < marginals.quantile(1 - 1e-6)
        return
    latent, (inverse, floor) = Latent(members, df), INVERSES[name]
    power = {"log": np.inf, "log1p": np.inf, "sqrt": 2, BoxCox(0.25): 4}.get(name, 1)
    reach = 30 if df is None else np.inf
    low, high = (-reach, reach) if df is None or df > 2 * power else map(latent.quantile, (1e-6, 1 - 1e-6))
    points = sorted({low, high, 1.0, max(floor, low)})
    y = np.vectorize(lambda x: inverse(np.clip(x, -1e30, 1e30)), otypes=[float])
    mass, first, second = (integral(lambda x, k=k: y(x) ** k * latent.pdf(x), *points) for k in range(3))
    mean, sd = latent.marginals(name).moments()
    close([mean[0], sd[0]], [first / mass, np.sqrt(second / mass - (first / mass) ** 2)], 1e-4)


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("df", [None, 6.0])
@pytest.mark.parametrize("members", MEMBERS)
@pytest.mark.parametrize("name", INVERSES, ids=str)
def test_quantiles_probabilities_and_scores(name, members, df):
    latent, (inverse, floor) = Latent(members, df), INVERSES[name]
    marginals, slope = latent.marginals(name), read_transform(name).slope
    for q in (1e-4, 0.3, 0.95):
        close(marginals.quantile(q), inverse(latent.quantile(q)), 1e-6)
    for x in (0.1, 1.0, 5.0):
        y = np.array([inverse(x)])
        close(marginals.above(y), 1 - latent.cdf(x))
        close(marginals.pit(y), latent.cdf(x))
        close(marginals.log_density(y), np.log(latent.pdf(x) * 2e-5 / (inverse(x + 1e-5) - inverse(x - 1e-5))))
        low, high = max(floor, latent.quantile(1e-7)), max(latent.quantile(1 - 1e-7), x)
        below = integral(lambda u: latent.cdf(u) ** 2 * slope(u), low, x)
        close(marginals.crps(y), below + integral(lambda u: (1 - latent.cdf(u)) ** 2 * slope(u), x, high), 1e-4)


@pytest.mark.parametrize("df", [5.0, 12.0, 300.0])
def test_the_square_of_a_student_t_far_above_the_floor(df):
    mixture = Mixture(np.array([[1e4]]), np.array([[2.0]]), np.array([df]), np.ones(1))
    second, fourth = (stats.t(df, scale=2).moment(k) for k in (2, 4))
    expected = [[1e8 + second], [np.sqrt(4e8 * second + fourth - second**2)]]
    close(Transformed(mixture, read_transform("sqrt")).moments(), expected, 1e-7)


def test_scores_match_scoringrules():
    y, one, three = np.array([0.01, 0.7, 2.0, 40.0]), Latent("one", None), Latent("three", None)
    close(one.marginals(None, 4).crps(y), scoringrules.crps_normal(y, 0.6, 0.5), 1e-6)
    close(one.marginals("log", 4).crps(y), scoringrules.crps_lognormal(y, 0.6, 0.5), 1e-6)
    close(one.marginals("log", 4).log_density(y), -scoringrules.logs_lognormal(y, 0.6, 0.5))
    close(Latent("one", 4.0).marginals(None, 4).crps(y), scoringrules.crps_t(y, 4.0, 0.6, 0.5), 1e-6)
    members = (np.tile(values, (4, 1)) for values in MEMBERS["three"])
    close(three.marginals(None, 4).crps(y), scoringrules.crps_mixnorm(y, *members), 1e-6)
    draws = np.random.default_rng(0).gamma(2, size=(4, 200))
    close(Empirical(draws.copy(), y).crps(y), scoringrules.crps_ensemble(y, draws, estimator="fair", backend="numpy"))
    close(Empirical(draws.copy(), y).quantile(0.37), np.quantile(draws, 0.37, axis=1))


@pytest.mark.parametrize("df", [None, 6.0])
@pytest.mark.parametrize("name", ["sqrt", BoxCox(1), BoxCox(0.7)], ids=str)
def test_latent_values_below_the_floor_are_a_point_mass_at_zero(name, df):
    latent, y = Latent("three", df), np.array([0.0, -1.0, np.nan])
    marginals, mass = latent.marginals(name, 3), latent.cdf(0.0 if name == "sqrt" else -1 / name.power)
    close(marginals.above(y), [1 - mass, 1, np.nan])
    close(marginals.pit(y), [mass / 2, 0, np.nan])
    close(marginals.log_density(y), [np.log(mass), -np.inf, np.nan])
    close(marginals.crps(y) - marginals.crps(y)[0], [0, 1, np.nan])
    close(marginals.quantile(mass / 2), 0)


EXACT = {
    "normal": stats.norm(100, 5),
    "lognormal": stats.lognorm(1.0),
    "gamma": stats.gamma(9),
    "rare counts": stats.poisson(0.05),
    "small counts": stats.poisson(2),
    "large counts": stats.poisson(5000),
    "spread counts": stats.nbinom(2, 0.1),
    "differences of counts": stats.skellam(3, 3),
}


def from_draws(draws, y, whole=False):
    """The log density at each y, from one row of draws."""
    rows = np.tile(np.asarray(draws, float), (len(y), 1))
    return Empirical(rows, rows.mean(axis=1), np.ones(len(y)) if whole else None).log_density(np.asarray(y, float))


@pytest.mark.parametrize("name", EXACT)
def test_the_log_density_of_draws_is_right_far_beyond_the_last_draw(name):
    law, z = EXACT[name], np.array([-6, -4, -2, 0, 1.5, 3, 4, 6])
    y, whole = law.ppf(stats.norm.cdf(z)), hasattr(law.dist, "pmf")
    found = np.array([from_draws(draws, y, whole) for draws in law.rvs((20, 4000), random_state=0)])
    errors = found - (law.logpmf if whole else law.logpdf)(y)
    assert (np.sqrt((errors**2).mean(axis=0)) < [4, 0.8, 0.15, 0.1, 0.15, 0.3, 0.8, 4]).all()


@pytest.mark.parametrize("name", EXACT)
def test_the_density_of_draws_has_a_mass_of_one(name):
    law, whole = EXACT[name], hasattr(EXACT[name].dist, "pmf")
    low, high = law.ppf([1e-5, 1 - 1e-5])
    y = np.arange(low, high + 1) if whole else law.ppf(stats.norm.cdf(np.linspace(-4.3, 4.3, 200)))
    density = np.exp(from_draws(law.rvs(1000, random_state=1), y, whole))
    close(density.sum() if whole else integrate.trapezoid(density, y), 1, 0.015)


def test_draws_with_two_modes_a_point_mass_or_a_lattice_keep_them():
    rng, y = np.random.default_rng(0), np.array([-3.0, 3.0, 8.0])
    two = rng.normal(size=4000) + rng.choice([-3, 3], 4000)
    close(from_draws(two, y), np.log((stats.norm.pdf(y, -3) + stats.norm.pdf(y, 3)) / 2), 0.2)
    zeros = rng.lognormal(size=4000) * (rng.random(4000) < 0.6)
    close(from_draws(zeros, [0, 1, 40]), np.log([0.4, *0.6 * stats.lognorm(1).pdf([1, 40])]), 0.1)
    close(from_draws(rng.poisson(30, 4000) / 4, [7.5, 12]), stats.poisson(30).logpmf([30, 48]) + np.log(4), 0.1)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("draws", [[0] * 500, [7] * 500, [0] * 498 + [1, 3], [0] * 300 + [9] * 200, range(1, 501)])
def test_no_value_is_impossible_for_want_of_draws(draws, whole):
    found = from_draws(draws, [-5, 0, 1, 7, 1e4, 1e9, np.nan], whole)
    assert np.isfinite(found[:-1]).all() and np.isnan(found[-1]) and found[5] < found[4] < 0
