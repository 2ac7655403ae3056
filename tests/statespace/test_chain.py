import numpy as np
import pytest
from scipy import stats

import dhm
from dhm.hierarchy import gibbs as chain
from dhm.priors import InverseGamma, InverseWishart
from dhm.statespace.system.loglik import Scale
from tests.inference.quadrature import ERRORS, Problem, Quadrature

X1, X2 = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0]]), np.array([[1.0, 0.2], [-0.4, 1.0]])
G, SQUARES = np.array([[0.9, 0.2], [0.0, 0.5]]), np.array([[2.0, 0.6], [0.6, 1.0]])


def two_levels(scaled):
    variances, scale = [InverseGamma(3, 2), InverseWishart(5, SQUARES)], InverseGamma(3, 6) if scaled else None
    return dhm.DHM(designs=[X1, X2], variances=variances, G=G, W=InverseGamma(3, 1), m0=[1, 0], C0=1.0, scale=scale)


def simulate(rng, periods, scaled):
    """The variances of `two_levels` from their priors, and data with one value missing."""
    truth = {
        "variances[0]": 2 / rng.gamma(3),
        "variances[1]": stats.invwishart.rvs(5, SQUARES, random_state=rng),
        "W": 1 / rng.gamma(3),
        "scale": 6 / rng.gamma(3) if scaled else 1.0,
    }
    sd, root, y = truth["scale"] ** 0.5, np.linalg.cholesky(truth["variances[1]"]), np.empty((periods, 3))
    top = [1, 0] + sd * rng.normal(size=2)
    for t in range(periods):
        top = G @ top + sd * truth["W"] ** 0.5 * rng.normal(size=2)
        y[t] = X1 @ (X2 @ top + sd * root @ rng.normal(size=2)) + sd * truth["variances[0]"] ** 0.5 * rng.normal(size=3)
    y[1, 0] = np.nan
    return truth, y


def features(values):
    (a, b), (_, c) = values["variances[1]"]
    return [*np.log([values["variances[0]"], values["W"], values["scale"], a, c]), b / np.sqrt(a * c)]


def drift(scaled):
    """Sweeps from the truth keep its joint law with the data. This is the largest change in a moment, in errors."""
    rng, model, pairs = np.random.default_rng(1), two_levels(scaled), []
    for _ in range(400):
        truth, y = simulate(rng, 3, scaled)
        values = truth
        for _ in range(3):
            values = chain.sweep(model, y, values, rng)
        pairs.append([features(truth), features(values)])
    pairs = np.array(pairs) - np.mean(pairs, axis=(0, 1))
    changes = np.hstack([pairs[:, 1] - pairs[:, 0], pairs[:, 1] ** 2 - pairs[:, 0] ** 2])
    return np.max(abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-12)) * len(changes) ** 0.5


@pytest.mark.quick("True")
@pytest.mark.parametrize("scaled", [False, True])
def test_sweeps_keep_the_joint_distribution(scaled):
    assert drift(scaled) < 4


def test_a_wrong_wishart_degree_of_freedom_is_caught(monkeypatch):
    draw = chain.draw_inverse_wishart
    monkeypatch.setattr(chain, "draw_inverse_wishart", lambda df, *rest: draw(df + 1, *rest))
    assert drift(False) > 4


@pytest.mark.calibration
def test_a_wrong_gamma_degree_of_freedom_is_caught(monkeypatch):
    monkeypatch.setattr(chain, "Scale", lambda df, squares: Scale(df - 2, squares))
    assert drift(False) > 4


def local_level(prior):
    return dhm.DHM(designs=[[[1.0]]], variances=[prior], G=[[1.0]], W=prior, m0=[0.5], C0=[[4.0]])


@pytest.mark.quick("gamma")
@pytest.mark.parametrize("prior", [InverseGamma(3, 1), InverseWishart(6, [[2.0]])], ids=["gamma", "wishart"])
def test_chain_matches_quadrature(prior):
    problem = Problem(periods=15)
    oracle = Quadrature(problem, [lambda sd: stats.invgamma.logpdf(sd**2, 3) + np.log(2 * sd)] * 2)
    found = local_level(prior).gibbs(problem.data[["y"]].to_numpy(), seed=1, warmup=50, chains=2)
    assert min(found.ess.values()) >= 400 and max(found.rhat.values()) < 1.01
    for draws, values in zip((found.W, found.variances[0]), oracle.sds.T, strict=True):
        oracle.check_moments(np.sqrt(draws).mean(), np.sqrt(draws).std(), values, 0.0, 400)
    ahead = found.forecast(3)[:, 2, 0]
    errors = ahead - oracle.weights @ oracle.centres[:, 0]
    variance = oracle.weights @ oracle.variances[:, 0] + np.cov(oracle.centres[:, 0], aweights=oracle.weights, ddof=0)
    for values, expected in ((errors, 0.0), (errors**2, variance)):
        assert abs(values.mean() - expected) < ERRORS * values.std() / 400**0.5


@pytest.mark.parametrize("draws", [4, 10, 40])
def test_a_short_chain_warns_and_has_the_shapes_asked_for(draws):
    y = simulate(np.random.default_rng(1), 5, True)[1]
    with pytest.warns(UserWarning, match=r"not converged: (variances|W|scale)"):
        found, again = (two_levels(True).gibbs(y, draws=draws, warmup=3, seed=1) for _ in range(2))
    assert found.variances[0].shape == found.W.shape == found.scale.shape == (draws,)
    assert found.variances[1].shape == (draws, 2, 2) and found.states(1).shape == (draws, 5, 2)
    assert found.forecast(4).shape == (draws, 4, 3)
    np.testing.assert_array_equal(found.states(), again.states())
    np.testing.assert_allclose(found.states(0)[:, 2:], np.broadcast_to(y[2:], (draws, 3, 3)), atol=1e-6)


def test_periods_may_differ_in_length():
    y, designs = [np.ones(2), np.zeros(0), np.arange(3.0)], [np.ones((n, 1)) for n in (2, 0, 3)]
    model = dhm.DHM(designs=[designs], variances=[InverseGamma(3, 1)], G=[[1]], W=InverseGamma(3, 1), m0=[0], C0=1.0)
    with pytest.warns(UserWarning, match="not converged"):
        found = model.gibbs(y, draws=20, warmup=2, seed=1)
    assert [period.shape for period in found.states(0)] == [(20, 2), (20, 0), (20, 3)]


def test_gibbs_needs_something_to_sample():
    with pytest.raises(dhm.ModelError, match="nothing to sample"):
        local_level(1.0).gibbs(np.ones((3, 1)))
