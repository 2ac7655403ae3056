import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dhm
from dhm import priors
from tests.joint import DenseState, Hierarchy, periods, random_hierarchy, random_variance

seeds = st.integers(0, 2**32 - 1)
SCALE = priors.InverseGamma(2.5, 1.5)


def assert_matches_joint(run, h, y, scale):
    joint, T = DenseState(h), len(y)
    given_first = [joint.given(y[:t]) for t in range(T + 1)]
    for level in range(len(h.designs) + 1):
        checks = [
            (run.prior(level), 0, range(T)),
            (run.posterior(level), 0, range(1, T + 1)),
            (run.smooth(level), 0, [T] * T),
            (run.forecast(len(h.G) - T, level, **periods(h, slice(T, None))), T, [T] * (len(h.G) - T)),
        ]
        for moments, first, known in checks:
            for t, count in enumerate(known):
                mean, cov, n, squares = given_first[count]
                at = joint.at[level, first + t]
                cov = cov[np.ix_(at, at)]
                if scale is not None:
                    df, total = 2 * scale.shape + n, 2 * scale.scale + squares
                    assert moments.df[t] == pytest.approx(df)
                    assert_allclose(moments.scale[t], cov * total / df, atol=1e-8, rtol=1e-8)
                    cov = cov * total / (df - 2)
                assert_allclose(moments.mean[t], mean[at], atol=1e-8, rtol=1e-8)
                assert_allclose(moments.cov[t], cov, atol=1e-8, rtol=1e-8)
                assert_allclose(moments.var[t], np.diag(cov), atol=1e-8, rtol=1e-8)
    assert run.loglik == pytest.approx(joint.loglik(y, scale), abs=1e-8)


@given(seeds, st.integers(1, 4), st.booleans(), st.sampled_from([None, SCALE]), st.integers(1, 5))
def test_every_level_matches_the_joint_normal(seed, levels, singular, scale, batch):
    rng = np.random.default_rng(seed)
    h = random_hierarchy(rng, levels, 7, singular)
    y = DenseState(h).simulate(rng, 5)
    run = dhm.DHM(**periods(h, slice(batch)), m0=h.m0, C0=h.C0, scale=scale).filter(y[:batch])
    for t in range(batch, 5):
        run = run.update(y[t], **periods(h, t))
    assert_matches_joint(run, h, y, scale)


@given(seeds, st.integers(1, 3), st.sampled_from([None, SCALE]))
def test_the_sparse_form_matches_the_joint_normal(seed, levels, scale):
    rng = np.random.default_rng(seed)
    h = random_hierarchy(rng, levels, 3, singular=True, rows=(97, 104))
    h.variances[0] = [np.diag(rng.uniform(0.5, 2, len(V))) for V in h.variances[0]]
    h.designs[0] = [X * (rng.random(X.shape) < 0.5) for X in h.designs[0]]
    y = DenseState(h).simulate(rng, 2, missing=rng.choice([0.1, 0.99, 1.0]))
    given = periods(h, slice(2))
    for name in ("designs", "variances"):
        given[name] = [[sparse.csr_array(matrix) for matrix in level] for level in given[name]]
    assert_matches_joint(dhm.DHM(**given, m0=h.m0, C0=h.C0, scale=scale).filter(y), h, y, scale)


@given(seeds, st.integers(1, 3))
def test_exact_observations_are_ordinary(seed, levels):
    rng = np.random.default_rng(seed)
    h = random_hierarchy(rng, levels, 4)
    h.variances[0] = [random_variance(rng, len(V), singular=True) for V in h.variances[0]]
    joint = DenseState(h)
    y = joint.simulate(rng, 4)
    run = dhm.DHM(**vars(h)).filter(y)
    mean, cov, _, _ = joint.given(y)
    assert np.isfinite(run.loglik)
    for level in range(levels + 1):
        for t in range(4):
            at = joint.at[level, t]
            assert_allclose(run.smooth(level).mean[t], mean[at], atol=1e-7)
            assert_allclose(run.smooth(level).cov[t], cov[np.ix_(at, at)], atol=1e-7)


def test_data_that_contradict_an_exact_model_have_no_density():
    core = dhm.DHM(designs=[1], variances=[0], G=1, W=0, m0=0, C0=2)
    assert core.filter([1.0, 1.0, 1.0]).loglik == core.filter([1.0]).loglik
    assert core.filter([1.0, 2.0]).loglik == -np.inf


@pytest.mark.quick("None-rows0", "scale1-rows1")
@pytest.mark.parametrize("rows", [(2, 4), (97, 99)])
@pytest.mark.parametrize("scale", [None, priors.InverseGamma(6, 5)])
def test_one_seed_is_one_joint_draw_of_all_levels(rows, scale):
    rng = np.random.default_rng(3)
    h = random_hierarchy(rng, 3, 3, singular=True, rows=rows)
    h.variances[0] = [np.diag(np.diag(V)) for V in h.variances[0]]
    joint = DenseState(h)
    y = joint.simulate(rng, 3, missing=0.4)
    run, n = dhm.DHM(**vars(h), scale=scale).filter(y), 20_000
    mean, cov, count, squares = joint.given(y)
    if scale is not None:
        cov = cov * (2 * scale.scale + squares) / (2 * scale.shape + count - 2)
    draws, at = [], []
    for level in range(4):
        sample = run.sample(n, level, seed=5)
        draws += list(sample) if isinstance(sample, list) else list(sample.swapaxes(0, 1))
        at += [joint.at[level, t] for t in range(3)]
    draws, at = np.hstack(draws), np.concatenate(at)
    known = np.diag(cov)[at] < 1e-9
    assert np.abs(draws[:, known] - mean[at[known]]).max() < 1e-9
    draws, at = draws[:, ~known], at[~known]
    cov, sd = cov[np.ix_(at, at)], np.sqrt(np.diag(cov)[at])
    assert np.abs((draws.mean(axis=0) - mean[at]) / sd).max() < 4.5 / np.sqrt(n)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 8 / np.sqrt(n)


def test_one_level_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    X, G = rng.normal(size=(2, 3)), rng.normal(size=(3, 3)) * 0.5
    V, W, C0, m0 = random_variance(rng, 2), random_variance(rng, 3), random_variance(rng, 3), rng.normal(size=3)
    y = np.where(rng.random((60, 2)) < 0.2, np.nan, rng.normal(size=(60, 2)))
    peer = KalmanSmoother(2, 3, design=X, obs_cov=V, transition=G, selection=np.eye(3), state_cov=W, tolerance=0)
    peer.bind(y.copy())
    peer.initialize_known(G @ m0, G @ C0 @ G.T + W)
    expected = peer.smooth()
    run = dhm.DHM(designs=[X], variances=[V], G=G, W=W, m0=m0, C0=C0).filter(y)
    assert run.loglik == pytest.approx(expected.llf, abs=1e-9)
    assert_allclose(run.posterior().mean, expected.filtered_state.T, atol=1e-9)
    assert_allclose(run.smooth().mean, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(run.smooth().cov, expected.smoothed_state_cov.T, atol=1e-9)


def test_constant_matrices_update_to_the_batch_result_and_leave_the_old_run_alone():
    y = np.random.default_rng(1).normal(size=(12, 2))
    core = dhm.DHM(designs=[[[1, 0], [1, 1]]], variances=[[1, 2]], G=[[1, 1], [0, 1]], W=0.3, m0=[0, 0], C0=4)
    run = first = core.filter(y[:4])
    for t in range(4, 12):
        run = run.update(y[t], W=0.3) if t == 8 else run.update(y[t])
    assert run.loglik == pytest.approx(core.filter(y).loglik, abs=1e-10)
    assert_allclose(run.smooth().cov, core.filter(y).smooth().cov, atol=1e-12)
    assert_allclose(first.smooth().mean, core.filter(y[:4]).smooth().mean)


def trend_and_seasonal(W, C0=1e7):
    G = np.zeros((13, 13))
    G[:2, :2], G[2, 2:], G[3:, 2:-1] = [[1, 1], [0, 1]], -1, np.eye(10)
    return dhm.DHM(designs=[[1, 0, 1] + [0] * 10], variances=[1e-6], G=G, W=W, m0=np.zeros(13), C0=C0)


@pytest.mark.quick("W1")
@pytest.mark.parametrize("W", [0.0, [1e-4, 1e-8, 1e-6] + [0] * 10])
def test_covariances_stay_semidefinite_under_a_vague_prior_over_a_long_run(W):
    t = np.arange(10_000)
    run = trend_and_seasonal(W).filter(
        0.01 * t + np.sin(t * np.pi / 6) + np.random.default_rng(0).normal(0, 1e-3, t.size)
    )
    for moments in (run.prior(), run.posterior(), run.smooth(), run.forecast(24, 1)):
        assert np.array_equal(moments.cov, moments.cov.swapaxes(1, 2))
        values = np.linalg.eigvalsh(moments.cov)
        assert np.all(values[:, 0] >= -1e-14 * values[:, -1])
    assert run.smooth().var[0].max() < 1e-3
    assert np.isfinite(run.sample(3, seed=1)).all()


def test_a_vague_prior_costs_no_digits():
    """With W = 0 the model is a regression on the starting state, which least squares solves stably."""
    core = trend_and_seasonal(0.0)
    y = np.random.default_rng(0).normal(0, 1e-3, 60)
    X = np.array([core.designs[0] @ np.linalg.matrix_power(core.G, t + 1) for t in range(60)])
    precision = X.T @ X / 1e-6 + np.eye(13) / 1e7
    start = np.linalg.solve(precision, X.T @ y / 1e-6)
    squares = np.sum((y - X @ start) ** 2) / 1e-6 + start @ start / 1e7
    loglik = -0.5 * (60 * np.log(2e-6 * np.pi) + np.linalg.slogdet(precision * 1e7)[1] + squares)
    stepped = core.filter(y[:1])
    for value in y[1:]:
        stepped = stepped.update(value)
    for run in (core.filter(y), stepped):
        assert run.loglik == pytest.approx(loglik, abs=1e-6)
        assert_allclose(run.smooth().cov[0], core.G @ np.linalg.inv(precision) @ core.G.T, atol=1e-14)


def test_no_evolution_noise_gives_static_regression_and_constant_draws():
    rng = np.random.default_rng(2)
    X, y = rng.normal(size=(30, 1, 3)), rng.normal(size=30)
    run = dhm.DHM(designs=[X], variances=[2.0], G=np.eye(3), W=0, m0=np.zeros(3), C0=5).filter(y)
    expected = np.linalg.solve(X[:, 0].T @ X[:, 0] / 2 + np.eye(3) / 5, X[:, 0].T @ y / 2)
    assert_allclose(run.smooth().mean, np.tile(expected, (30, 1)), atol=1e-12)
    assert np.ptp(run.sample(5, seed=1), axis=1).max() < 1e-12


def test_draws_in_a_long_gap_match_the_smoother():
    y = np.random.default_rng(4).normal(size=50).cumsum()
    y[10:40] = np.nan
    run = dhm.DHM(designs=[[1, 0]], variances=[1], G=[[1, 1], [0, 0.9]], W=[0, 0.1], m0=[0, 0], C0=10).filter(y)
    draws, smooth = run.sample(40_000, seed=1), run.smooth()
    assert np.abs((draws.mean(axis=0) - smooth.mean) / np.sqrt(smooth.var)).max() < 0.02
    assert_allclose(draws.var(axis=0), smooth.var, rtol=0.03)


def test_local_level_forecast_variance_grows_by_w():
    run = dhm.DHM(designs=[1], variances=[9], G=1, W=4, m0=0, C0=1).filter(np.empty((0, 1)))
    assert_allclose(run.forecast(5).cov[:, 0, 0], 10 + 4 * np.arange(1, 6))


GOOD = {"designs": [np.ones((3, 2))], "variances": [1.0], "G": np.eye(2), "W": 1.0, "m0": [0, 0], "C0": 1.0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"W": [[1, 2], [2, 1]]}, "W is not positive semidefinite"),
        ({"C0": [[1, 0.5], [0, 1]]}, "C0 is not symmetric"),
        ({"C0": np.eye(3)}, "C0 has shape"),
        ({"G": np.eye(3)}, "G has shape"),
        ({"G": [[1, np.nan], [0, 1]]}, "G has an entry that is NaN"),
        ({"variances": [np.eye(2)]}, r"variances\[0\] has shape"),
        ({"variances": [[1, -1, 1]]}, r"variances\[0\] has the negative"),
        ({"variances": [sparse.csr_array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])]}, "not positive semidefinite"),
        ({"designs": [np.ones((3, 4))]}, r"designs\[0\] has 4 columns"),
        ({"designs": [np.ones((5, 3, 2))]}, "5 periods on its time axis"),
        ({"designs": [np.ones((2, 2))]}, "y has 3 values"),
        ({"W": priors.InverseGamma(1, 1)}, "Use gibbs"),
        ({"W": priors.HalfNormal(1)}, "not conjugate"),
        ({"scale": 2.0}, "InverseGamma"),
    ],
)
def test_a_bad_matrix_is_named(change, message):
    with pytest.raises(dhm.ModelError, match=message):
        dhm.DHM(**GOOD | change).filter(np.zeros((4, 3)))


def test_bad_data_and_missing_future_matrices_are_named():
    run = dhm.DHM(**GOOD | {"G": np.tile(np.eye(2), (4, 1, 1))}).filter(np.zeros((4, 3)))
    with pytest.raises(dhm.ModelError, match="G varies in time"):
        run.forecast(2)
    with pytest.raises(dhm.DataError, match="infinite"):
        dhm.DHM(**GOOD).filter(np.zeros((4, 3))).update([0, np.inf, 0])
    with pytest.raises(dhm.ModelError, match="levels 0"):
        run.smooth(2)


def test_a_hundred_thousand_sparse_rows_need_no_dense_matrix():
    schools, pupils = 1000, 100
    X1 = sparse.kron(sparse.eye_array(schools), np.ones((pupils, 1)))
    y = np.random.default_rng(0).normal(size=(2, schools * pupils))
    rest = {"G": 1, "W": 0.5, "m0": 0, "C0": 3}
    run = dhm.DHM(designs=[X1, np.ones((schools, 1))], variances=[2.0, 0.3], **rest).filter(y)
    means = y.reshape(2, schools, pupils).mean(axis=2)
    small = dhm.DHM(designs=[np.ones((schools, 1))], variances=[0.3 + 2 / pupils], **rest).filter(means)
    assert_allclose(run.smooth().mean, small.smooth().mean, atol=1e-10)
    assert run.smooth(1).var.shape == (2, schools)
    with pytest.raises(dhm.ModelError, match="Read .var"):
        _ = run.prior(0).cov


def test_the_oracle_itself_knows_the_local_level():
    one = [np.ones((1, 1))] * 2
    joint = DenseState(Hierarchy([one], [[9 * one[0]] * 2], one, [4 * one[0]] * 2, np.zeros(1), one[0]))
    assert_allclose(joint.cov[np.ix_(joint.at[0, 1], joint.at[0, 1])], 18)
