from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import dhm
from dhm.hierarchy import gibbs as chain
from dhm.hierarchy.variance_priors import VariancePrior
from dhm.priors import InverseGamma, InverseWishart

X1 = np.array([[1.0, 0.5, 0, 0], [1.0, -1.0, 0, 0], [0, 0, 1.0, 0.3]])
X2, G = np.vstack([np.eye(2)] * 2), np.array([[0.9, 0.2], [0.0, 0.5]])
S, M0 = np.array([[2.0, 0.9], [0.9, 1.0]]), np.array([[1.0, -1.0], [0.0, 0.5]])
NAMES = ("variances[0]", "variances[1]", "W", "scale")
BLOCKS = [InverseWishart(5, S), InverseGamma(3, 2)]
# V1, V2, W, Sigma, and the shape of a row.
CASES = {
    "all learned": (BLOCKS, InverseWishart(5, S), InverseGamma(3, 1), InverseWishart(6, 9 * S), (2,)),
    "W known": (InverseGamma(3, 2), InverseWishart(5, S), 0.3 * S, [InverseGamma(3, 9), InverseGamma(4, 1)], (2,)),
    "Sigma known": (InverseWishart(6, np.eye(3)), 0.5 * np.eye(4), InverseWishart(5, S), 3 * S, (2,)),
    "one response": (BLOCKS, InverseWishart(5, S), [InverseGamma(3, 1), InverseGamma(4, 6)], InverseGamma(3, 6), ()),
}


def model_of(case):
    V1, V2, W, sigma, responses = CASES[case]
    return dhm.DHM(
        designs=[X1, X2], variances=[V1, V2], G=G, W=W, m0=M0 if responses else M0[:, 0], C0=1.0, scale=sigma
    )


def from_prior(prior, rng):
    if isinstance(prior, list):
        return [from_prior(block, rng) for block in prior]
    if isinstance(prior, InverseWishart):
        return stats.invwishart.rvs(prior.df, prior.scale, random_state=rng)
    return prior.scale / rng.gamma(prior.shape) if isinstance(prior, InverseGamma) else prior


def whole(value, size):
    block = linalg.block_diag(*value) if isinstance(value, list) else np.atleast_2d(value)
    return np.kron(np.eye(size // len(block)), block)


def simulate(case, rng, periods):
    """Variances from their priors, and data with one row missing and two partly so."""
    *priors, responses = CASES[case]
    truth, q = {name: from_prior(prior, rng) for name, prior in zip(NAMES, priors, strict=True)}, len(responses) + 1
    V1, V2, W, sigma = (np.linalg.cholesky(whole(truth[name], n)) for name, n in zip(NAMES, (3, 4, 2, q), strict=True))

    def noise(root):
        return root @ rng.normal(size=(len(root), q)) @ sigma.T

    top, y = M0[:, :q] + noise(np.eye(2)), np.empty((periods, 3, q))
    for t in range(periods):
        top = G @ top + noise(W)
        y[t] = X1 @ (X2 @ top + noise(V2)) + noise(V1)
    y[0, 0] = y[1, 1, 0] = y[1, 2, -1] = np.nan
    return truth | {"scale": whole(truth["scale"], q) if responses else truth["scale"]}, y.reshape(
        periods, 3, *responses
    )


def features(values, y):
    """Log variances and correlations, and the log size of the data, which a sweep must stay in step with."""
    found = []
    for name in NAMES:
        matrix = linalg.block_diag(*values[name]) if isinstance(values[name], list) else np.atleast_2d(values[name])
        found += [*np.log(np.diag(matrix)), *np.diag(matrix, 1) / np.sqrt(np.diag(matrix)[1:] * np.diag(matrix)[:-1])]
    return [*found, np.log(np.nanmean(y**2))]


def drift(case, replicates, sweeps):
    """Sweeps from the truth keep its joint law with the data. This is the largest change in a moment, in errors."""
    rng, model, pairs = np.random.default_rng(1), model_of(case), []
    for _ in range(replicates):
        truth, y = simulate(case, rng, 2)
        values = truth
        for _ in range(sweeps):
            values = truth | chain.sweep(model, y, values, rng)
        pairs.append([features(truth, y), features(values, y)])
    pairs = np.array(pairs) - np.mean(pairs, axis=(0, 1))
    moments = np.concatenate([pairs, pairs**2, pairs * pairs[:, :, -1:]], axis=2)
    changes = moments[:, 1] - moments[:, 0]
    return np.max(abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-9)) * replicates**0.5


@pytest.mark.quick("W known", "Sigma known", "one response")
@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_distribution(case):
    assert drift(case, 150, 2) < 4


@pytest.mark.calibration
@pytest.mark.parametrize("case", CASES)
def test_many_sweeps_keep_the_joint_distribution(case):
    assert drift(case, 500, 4) < 4


def ridge_error(steps):
    """How far two moments of the ridge move alone stray from quadrature along its ray, in standard errors."""
    rng, model = np.random.default_rng(1), model_of("all learned")
    truth, y = simulate("all learned", rng, 5)
    y, (block, single), V2, W = y[2:], truth["variances[0]"], truth["variances[1]"], truth["W"]

    def log_density(c):
        known = replace(model, variances=[c * whole([block, single], 3), c * whole(V2, 4)], W=c * W)
        wisharts = sum(stats.invwishart.logpdf(c * V, 5, S) for V in (block, V2))
        gammas = stats.invgamma.logpdf(c * single, 3, scale=2) + stats.invgamma.logpdf(c * W, 3)
        # The Jacobian of scaling eight free entries.
        return known.filter(y).loglik + wisharts + gammas + 8 * np.log(c)

    grid, path = np.linspace(-3, 3, 61), [0.0]
    weights = special.softmax([log_density(c) for c in np.exp(grid)])
    for _ in range(steps):
        c = np.exp(path[-1])
        values = {"variances[0]": [c * block, c * single], "variances[1]": c * V2, "W": c * W}
        stretch, _ = chain.slide(model, model._scale_prior, y, values, rng)
        path.append(np.log(stretch.equations.W.at(0) / W))
    centre = weights @ grid
    errors = np.array(path[1:]) - centre
    batches = np.reshape([errors, errors**2 - weights @ (grid - centre) ** 2], (2, 20, -1)).mean(axis=2)
    return np.max(abs(batches.mean(axis=1)) / batches.std(axis=1, ddof=1)) * 20**0.5


def test_the_ridge_move_matches_quadrature():
    assert ridge_error(800) < 4


@pytest.mark.calibration
def test_a_ridge_move_with_the_wrong_jacobian_is_caught(monkeypatch):
    right = VariancePrior.log_ratio
    monkeypatch.setattr(VariancePrior, "log_ratio", lambda self, V, c: right(self, V, c) + self.width * np.log(c))
    assert ridge_error(800) > 4


def short_chain(model, y, draws=8):
    with pytest.warns(UserWarning, match="not converged"):
        return model.gibbs(y, draws=draws, warmup=2, chains=2, seed=1)


def test_draws_have_the_shapes_of_their_priors_and_keep_what_was_seen():
    y = simulate("all learned", np.random.default_rng(1), 5)[1]
    found = short_chain(model_of("all learned"), y)
    assert [V.shape for V in (*found.variances, found.W, found.scale)] == [(8, 3, 3), (8, 2, 2), (8,), (8, 2, 2)]
    assert not found.variances[0][:, 2, :2].any()
    assert found.states(1).shape == (8, 5, 4, 2) and found.forecast(3).shape == (8, 3, 3, 2)
    filled, seen = found.states(0), ~np.isnan(y)
    assert_allclose(filled[:, seen], np.tile(y[seen], (8, 1)), atol=1e-7)
    assert filled[:, ~seen].std(axis=0).min() > 0
    assert short_chain(model_of("one response"), y[:, :, 0]).W.shape == (8, 2)


def test_normalising_keeps_the_products_that_the_data_identify():
    y = simulate("all learned", np.random.default_rng(1), 5)[1]
    found = short_chain(model_of("all learned"), y)
    assert found.normalised and "scale[1,0]" in found.rhat
    assert_allclose(np.trace(found.variances[0], axis1=1, axis2=2), 3)
    assert_allclose(found.W[:, None, None] * found.scale, [draw["W"] * draw["scale"] for draw in found._values])
    assert not any(short_chain(model_of(case), y).normalised for case in ("W known", "Sigma known"))


def test_with_only_sigma_unknown_the_chain_matches_the_closed_form():
    y = simulate("all learned", np.random.default_rng(2), 6)[1][2:]
    core = dhm.DHM(designs=[X1, X2], variances=[1.0, 0.5], G=G, W=0.3, m0=[0, 0], C0=1.0, scale=InverseWishart(6, S))
    found = core.gibbs(y, warmup=0, chains=2, seed=1)
    errors = found.scale.mean(axis=0) - core.filter(y).smooth().response_cov[0]
    assert np.abs(errors / found.scale.std(axis=0)).max() < 4 / np.sqrt(len(found.scale))


@pytest.mark.calibration
def test_chains_cross_the_ridge():
    """The priors are far from the data's units, so a chain has a long way to go along the ridge."""
    rng = np.random.default_rng(1)
    y = 30 * (rng.normal(size=(40, 1, 2)).cumsum(axis=0) + rng.normal(size=(40, 20, 2)))
    weak = InverseGamma(1, 1)
    core = dhm.DHM(designs=[np.ones((20, 1))], variances=[weak], G=1, W=weak, m0=0, C0=1, scale=InverseWishart(3, S))
    model, values, path = core._for(y), {"variances[0]": 1.0, "W": 1.0}, []
    for _ in range(2000):
        values = chain.sweep(model, y, values, rng)
        path.append(np.log(values["variances[0]"]))
    assert np.corrcoef(path[100:-10], path[110:])[0, 1] < 0.5


def test_a_repeated_block_fills_levels_of_any_size():
    rng, sizes = np.random.default_rng(1), (2, 0, 100)
    y, designs = [rng.normal(size=(n, 2)) for n in sizes], [np.ones((n, 1)) for n in sizes]
    y[0][0, 1] = np.nan
    core = dhm.DHM(
        designs=[designs], variances=[InverseWishart(5, S)], G=1, W=1, m0=0, C0=1, scale=InverseWishart(5, S)
    )
    found = short_chain(core, y)
    assert [period.shape for period in found.states(0)] == [(8, n, 2) for n in sizes]
    assert found.forecast(2, designs=[np.ones((6, 1))]).shape == (8, 2, 6, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variances": [InverseWishart(5, S)]}, r"variances\[0\] .* size 2, which does not divide the 3 rows"),
        ({"W": [InverseGamma(1, 1)] * 3}, "W is a list of priors whose blocks cover 3 rows, but there are 2"),
        ({"W": [InverseGamma(1, 1), 2.0]}, "W mixes priors with known values"),
        ({"scale": InverseWishart(5, np.eye(3))}, "does not divide the 2 responses"),
        ({"scale": S}, "nothing to sample"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(change, message):
    good = {"designs": [X1[:, :2]], "variances": [1.0], "G": G, "W": 1.0, "m0": [0, 0], "C0": 1.0}
    with pytest.raises(dhm.ModelError, match=message):
        dhm.DHM(**good | change).gibbs(np.zeros((4, 3, 2)))
