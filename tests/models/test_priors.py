"""Priors, and the coordinates that samplers see them in."""

import numpy as np
import pytest
from scipy import integrate, stats

import dhm
from dhm import priors
from dhm.parameters import Covariance, Scalar
from tests.frames import close

LAWS = {
    priors.Normal(1, 2): stats.norm(1, 2),
    priors.HalfNormal(2): stats.halfnorm(scale=2),
    priors.Exponential(3): stats.expon(scale=3),
    priors.LogNormal(-1, 0.5): stats.lognorm(0.5, scale=np.exp(-1)),
    priors.Gamma(2, 4): stats.gamma(2, scale=1 / 4),
    priors.InverseGamma(3, 2): stats.invgamma(3, scale=2),
    priors.Uniform(-1, 3): stats.uniform(-1, 4),
    priors.Beta(2, 5): stats.beta(2, 5),
}
WISHART = priors.InverseWishart(5, [[2, 0.5], [0.5, 1]])


@pytest.mark.parametrize("prior", LAWS, ids=repr)
def test_priors_match_scipy(prior):
    law, q = LAWS[prior], np.array([0.001, 0.3, 0.99])
    close(prior.quantile(q), law.ppf(q))
    close(prior.cdf(law.ppf(q)), q)
    close(prior.logpdf(law.ppf(q)), law.logpdf(law.ppf(q)))


@pytest.mark.parametrize(("highest", "squared"), [(np.inf, False), (np.inf, True), (1.0, False)])
@pytest.mark.parametrize("prior", LAWS, ids=repr)
def test_the_density_of_a_coordinate_integrates_to_the_cut_prior(prior, highest, squared):
    parameter, law = Scalar("sd", prior, 0.0, highest, squared=squared), LAWS[prior]
    mass = integrate.quad(lambda x: np.exp(parameter.log_density([x])), -30, -0.3, points=[-3])[0]
    value = parameter.value([-0.3]) ** (2 if squared else 1)
    close(mass, (law.cdf(value) - law.cdf(0)) / (law.cdf(highest) - law.cdf(0)), 1e-7)


def test_the_density_of_a_covariance_is_scipys_times_the_jacobian():
    parameter, x = Covariance("trend.variance", WISHART, ("level", "slope")), np.array([0.2, -0.4, 0.7])
    jacobian = [(parameter.value(x + h) - parameter.value(x - h))[np.tril_indices(2)] / 2e-5 for h in 1e-5 * np.eye(3)]
    expected = stats.invwishart(5, WISHART.scale).logpdf(parameter.value(x)) + np.linalg.slogdet(jacobian)[1]
    close(parameter.log_density(x), expected)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (priors.Normal, (0, -1)),
        (priors.Normal, ([[0, 1], [2]], 1)),
        (priors.HalfNormal, (0,)),
        (priors.Gamma, (1, np.nan)),
        (priors.Uniform, (2, 1)),
        (priors.InverseWishart, (1, np.eye(3))),
        (priors.InverseWishart, (5, [[1, 2], [2, 1]])),
    ],
)
def test_impossible_arguments_are_refused(kind, arguments):
    with pytest.raises(dhm.ModelError, match=kind.__name__):
        kind(*arguments)
