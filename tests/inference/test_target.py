import numpy as np
import pytest
from scipy import stats

import dhm
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.design.pooling import OFFSETS
from dhm.families import Gaussian
from dhm.hierarchy.model import read_scale
from dhm.inference.proposal import Proposal, Ridge
from dhm.inference.target import Target
from dhm.priors import Beta, HalfNormal, InverseGamma, InverseWishart, Normal, Uniform
from dhm.sampling.convergence import pareto_smoothed
from tests.frames import Oracle, close, known_model, panel

WISHART = InverseWishart(5, [[1.0, 0.3], [0.3, 0.5]])
LEVELS = [dhm.Level(), dhm.Level(by="store")]
MODELS = {
    "spreads": known_model([*LEVELS, dhm.Regression("x", by="product")], family=Gaussian()),
    "pooled": known_model(LEVELS, family=Gaussian(by="store")),
    "pooled about a known sd": known_model(LEVELS, family=Gaussian(sd=0.7, by=["store", "product"])),
    "pooled replicates": known_model(LEVELS, None, family=Gaussian(variance=Uniform(0, 9), by="store", spread=0.5)),
    "pooled and scaled": known_model(LEVELS, family=Gaussian(by="region"), scale=InverseGamma(3, 2)),
    "covariance": known_model([dhm.Trend(variance=WISHART), dhm.Noise("x", "w", variance=WISHART, by="store")]),
    "autoregression": known_model([dhm.AR(2), dhm.AR(by="store")]),
    "damping": known_model([dhm.Level(), dhm.Trend(damping=Beta(4, 2), by="region")]),
    "scale": known_model(LEVELS, scale=InverseGamma(3, 2)),
}


def target_of(model, data):
    history = History.of(*Schema.of(model._spec, data))
    return Target(ParameterSpace.of(history), history.obs, read_scale(model.scale))


def differences(function, x, step=1e-5):
    return np.transpose([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(x.size)])


@pytest.mark.parametrize("name", MODELS)
def test_gradient_equals_differences(name):
    rng = np.random.default_rng(1)
    target = target_of(MODELS[name], panel(rng, range(7), keep=0.8, missing=0.1))
    x = target.space.start() + rng.normal(0, 0.4, target.space.size)
    point = target.with_gradient(x)
    close(point.log_density, target.at(x).log_density)
    close(point.gradient, differences(lambda x: target.at(x).log_density, x), 1e-5)


def test_prior_density_of_the_coordinates_includes_every_jacobian():
    terms = [
        dhm.Trend(variance=WISHART, damping=Normal(0.8, 0.3)),
        dhm.Level(by="store", variance=InverseGamma(3, 2), spread=Uniform(0.2, 3)),
    ]
    rng, family = np.random.default_rng(1), Gaussian(sd=HalfNormal(2), by="store")
    space = target_of(known_model(terms, family=family), panel(rng, range(7), keep=0.6)).space
    matrix = next(name for name, at in space.places.items() if at.stop - at.start == 3)

    def natural(x):
        v = space.values(x)
        scalars = [v["trend.damping"], v["level[store].sd"] ** 2, v["level[store].spread"], v["obs.sd"]]
        return np.array([*v[matrix][np.tril_indices(2)], *scalars, v["obs.spread"], *v[OFFSETS]])

    x = rng.normal(0, 0.6, space.size)
    a, b, c, damping, variance, spread, sd, pooling, *offsets = natural(x)
    expected = (
        stats.invwishart(5, WISHART.scale).logpdf(np.array([[a, b], [b, c]]))
        + stats.truncnorm(-0.8 / 0.3, 0.2 / 0.3, 0.8, 0.3).logpdf(damping)
        + stats.invgamma(3, scale=2).logpdf(variance)
        + stats.uniform(0.2, 2.8).logpdf(spread)
        + stats.halfnorm(scale=2).logpdf(sd)
        + stats.halfnorm.logpdf(pooling)
        + stats.norm(0, pooling).logpdf(offsets).sum()
    )
    close(space.log_prior(x), expected + np.linalg.slogdet(differences(natural, x))[1], 1e-7)


@pytest.mark.quick("store-series0", "product-None")
@pytest.mark.parametrize("series", [("store", "product"), None])
@pytest.mark.parametrize("by", ["store", "product", "region"])
def test_likelihood_with_pooled_noise_is_the_dense_normal(by, series):
    terms = [dhm.Level(sd=0.4, initial=Normal(0, 2)), dhm.Level(by="store", sd=0.3, spread=0.9)]
    data = panel(np.random.default_rng(1), range(6), keep=0.8, missing=0.1)
    fit = known_model(terms, series, family=Gaussian(by=by)).fit(data, "map")
    seen, sds = data.dropna(), fit.summary()["mean"]
    mean, cov = Oracle(known_model(terms, series, family=Gaussian(sd=0.0)), data)._joint(seen[:0], seen)
    noise = np.diag([sds[f"obs.sd[{group}]"] ** 2 for group in seen[by]])
    close(fit.loglik, stats.multivariate_normal(mean, cov + noise).logpdf(seen.y))


def test_proposal_is_a_t_through_its_map():
    correlation = np.array([[1, 0.6], [0.6, 1]])
    proposal = Proposal(np.array([1.0, -2, 0]), np.array([0.5, 2, 1]), np.array([0.3, -1, 0]), correlation)
    u, slope = np.array([0.7, -1.2, 0.4]), np.array([0.3, -0.5, 2.0])

    def jacobian(u):
        return np.linalg.slogdet(differences(proposal.place, u))[1]

    close(proposal.standardise(proposal.place(u)), u)
    close(proposal.log_density(proposal.place(u)), stats.multivariate_t(np.zeros(3), df=10).logpdf(u) - jacobian(u))
    expected = differences(lambda u: slope @ proposal.place(u) + jacobian(u), u, 1e-3)
    close(proposal.pull_back(u, slope)[1], expected, 1e-5)


def test_a_ridge_draws_from_its_density():
    correlation = np.array([[1, -0.99, 0], [-0.99, 1, 0], [0, 0, 1]])
    base = Proposal(np.array([1.0, -2, 0]), np.array([0.1, 0.1, 1]), np.array([0, 0, -0.5]), correlation)
    ridge, rng = Ridge.of(base, np.array([0.3, 0.3, 1])), np.random.default_rng(0)
    x = ridge.draw(rng, 100_000)
    # Weighted to any density that it covers, its attempts average one.
    other = stats.multivariate_normal(base.centre, correlation * np.outer(*[[0.1, 0.1, 0.7]] * 2))
    weights = np.pad(np.exp(other.logpdf(x) - ridge.log_density(x)), (0, 100_000 - len(x)))
    assert list(ridge.along) == [0, 1] and abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.05


@pytest.mark.parametrize("k", [0.3, 1.0])
def test_pareto_k_is_the_shape_of_the_weights_upper_tail(k):
    log_weights = k * np.random.default_rng(1).exponential(size=20000)
    smoothed, found = pareto_smoothed(log_weights)
    assert abs(found - k) < 4 * (1 + k) / np.sqrt(3 * 20000**0.5)
    assert np.corrcoef(smoothed, log_weights)[0, 1] > 0.99
