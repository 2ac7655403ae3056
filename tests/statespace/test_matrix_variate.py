import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import dhm
from dhm.priors import InverseGamma, InverseWishart
from tests.frames import examples
from tests.joint import DenseState, MatrixT, periods, random_hierarchy, random_variance, vectorised

seeds = st.integers(0, 2**32 - 1)
SIGMA = np.array([[2.0, -0.9], [-0.9, 1.0]])


def close(found, expected):
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected, atol=1e-7, rtol=1e-7)


class Case:
    """A random hierarchy with q responses and data for all but its last two periods."""

    def __init__(self, seed, levels, q, *, singular=True, rows=(0, 5), T=4, partial=False):
        rng = np.random.default_rng(seed)
        self.h = h = random_hierarchy(rng, levels, T + 2, singular, rows)
        self.large = rows[0] > 40
        if self.large:
            h.variances[0] = [np.diag(rng.uniform(0.5, 2, len(V))) for V in h.variances[0]]
        self.m0, self.sigma, self.q = rng.normal(size=(len(h.m0), q)), random_variance(rng, q), q
        self.joint = DenseState(vectorised(h, self.m0, self.sigma))
        self.y = [period.reshape(-1, q) for period in self.joint.simulate(rng, T, missing=0.0)]
        for t, period in enumerate(self.y):
            period[rng.random(len(period)) < 0.2] = np.nan
            period[(rng.random(period.shape) < 0.3) & partial & (t >= seed % 3)] = np.nan

    def run(self, scale, batch):
        matrices = periods(self.h, slice(batch))
        if self.large:
            matrices["designs"] = [[sparse.csr_array(X) for X in level] for level in matrices["designs"]]
        run = dhm.DHM(**matrices, m0=self.m0, C0=self.h.C0, scale=scale).filter(self.y[:batch])
        for t in range(batch, len(self.y)):
            run = run.update(self.y[t], **periods(self.h, t))
        return run

    def questions(self, run):
        """Every moment of the run: its level, its place in the result, its period, and how many periods it knows."""
        T = len(self.y)
        for level in range(len(self.h.designs) + 1):
            for moments, first, known in [
                (run.prior(level), 0, range(T)),
                (run.posterior(level), 0, range(1, T + 1)),
                (run.smooth(level), 0, [T] * T),
                (run.forecast(2, level, **periods(self.h, slice(T, None))), T, [T] * 2),
            ]:
                yield from ((moments, level, i, first + i, count) for i, count in enumerate(known))


def assert_moments(moments, i, mean, full):
    close(moments.mean[i], mean)
    close(moments.full_cov[i], full)
    close(moments.cov[i], np.einsum("iaja->ija", full))
    close(moments.var[i], np.einsum("iaia->ia", full))


def assert_matches_matrix_t(case, batch):
    q, prior = case.q, InverseWishart(case.q + 2.5, case.sigma)
    run, oracle = case.run(prior, batch), MatrixT(case.h, case.m0, prior)
    known = [oracle.given(case.y[:t]) for t in range(len(case.y) + 1)]
    close(run.loglik, oracle.loglik(case.y))
    for moments, level, i, t, count in case.questions(run):
        (mean, rows, df, squares), at = known[count], oracle.at[level, t]
        rows, sigma = rows[np.ix_(at, at)], squares / (df - q - 1)
        assert_moments(moments, i, mean[at], np.einsum("ij,ab->iajb", rows, sigma))
        close(moments.df[i], df - q + 1)
        close(moments.row_cov[i], rows)
        close(moments.response_cov[i], sigma)
        close(moments.scale[i], rows[:, :, None] * np.diag(squares) / (df - q + 1))


def assert_matches_joint_normal(case, batch):
    run, flat, q = case.run(case.sigma, batch), [period.ravel() for period in case.y], case.q
    known = [case.joint.given(flat[:t]) for t in range(len(flat) + 1)]
    close(run.loglik, case.joint.loglik(flat))
    for moments, level, i, t, count in case.questions(run):
        (mean, cov, _, _), at = known[count], case.joint.at[level, t]
        r = len(at) // q
        assert_moments(moments, i, mean[at].reshape(r, q), cov[np.ix_(at, at)].reshape(r, q, r, q))
        close(moments.response_cov[i], case.sigma)
        assert moments.df is None and moments.scale is None


@examples(25)
@given(seeds, st.integers(1, 3), st.integers(2, 4), st.booleans(), st.integers(1, 4))
def test_every_level_matches_the_dense_matrix_t(seed, levels, q, singular, batch):
    assert_matches_matrix_t(Case(seed, levels, q, singular=singular), batch)


@examples(25)
@given(seeds, st.integers(1, 3), st.integers(2, 3), st.booleans(), st.integers(1, 4))
def test_a_known_sigma_matches_the_joint_normal_with_or_without_partial_rows(seed, levels, q, partial, batch):
    assert_matches_joint_normal(Case(seed, levels, q, partial=partial), batch)


@pytest.mark.quick("3")
@pytest.mark.parametrize("levels", [1, 3])
def test_the_sparse_form_matches_both_oracles(levels):
    assert_matches_matrix_t(Case(levels, levels, 2, rows=(97, 100), T=2), 1)
    assert_matches_joint_normal(Case(levels, levels, 2, rows=(47, 53), T=3, partial=True), 2)


@pytest.mark.quick("unknown-rows0", "known-rows0", "partial-rows1")
@pytest.mark.parametrize("rows", [(2, 4), (97, 98)])
@pytest.mark.parametrize("kind", ["unknown", "known", "partial"])
def test_one_seed_is_one_joint_draw_of_all_levels(rows, kind):
    case, n = Case(3, 2, 2, rows=rows, T=2, partial=kind == "partial"), 5000
    prior = InverseWishart(14, 11 * case.sigma)
    run = case.run(prior if kind == "unknown" else case.sigma, 2)
    if kind == "unknown":
        mean, cov, df, squares = MatrixT(case.h, case.m0, prior).given(case.y)
        mean, cov = mean.ravel(), np.kron(cov, squares / (df - 3))
    else:
        mean, cov, _, _ = case.joint.given([period.ravel() for period in case.y])
    draws = []
    for level in range(3):
        sample = run.sample(n, level, seed=5)
        draws += [x.reshape(n, -1) for x in (sample if isinstance(sample, list) else sample.swapaxes(0, 1))]
    draws, at = np.hstack(draws), np.concatenate([case.joint.at[level, t] for level in range(3) for t in range(2)])
    known = np.diag(cov)[at] < 1e-9
    assert np.abs(draws[:, known] - mean[at[known]]).max() < 1e-7
    draws, at = draws[:, ~known], at[~known]
    cov, sd = cov[np.ix_(at, at)], np.sqrt(np.diag(cov)[at])
    assert np.abs((draws.mean(axis=0) - mean[at]) / sd).max() < 4.5 / np.sqrt(n)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 8 / np.sqrt(n)


TREND = {"designs": [[[1, 0], [1, 1], [2, 0]]], "variances": [[1, 2, 3]], "G": [[1, 1], [0, 1]], "W": 0.3}
TREND |= {"m0": [1, 0], "C0": 1e6}
Y = np.random.default_rng(1).normal(size=(8, 3, 2))


def test_each_response_alone_is_the_one_response_model():
    run = dhm.DHM(**TREND, scale=InverseWishart(5, SIGMA)).filter(Y)
    alone = dhm.DHM(**TREND, scale=InverseGamma(2, SIGMA[1, 1] / 2)).filter(Y[:, :, 1])
    for name in ("mean", "var", "cov", "scale"):
        close(getattr(run.smooth(), name)[..., 1], getattr(alone.smooth(), name))
    close(run.prior(0).df, alone.prior(0).df)
    assert run.sample(5, 0, seed=1).shape == (5, 8, 3, 2)


@pytest.mark.parametrize("scale", [None, InverseGamma(2, 1)])
def test_one_response_may_keep_its_axis(scale):
    core = dhm.DHM(**TREND, scale=scale)
    kept, flat = core.filter(Y[:, :, :1]), core.filter(Y[:, :, 0])
    close(kept.loglik, flat.loglik)
    close(kept.forecast(2).var, flat.forecast(2).var[..., None])
    close(kept.sample(3, seed=1), flat.sample(3, seed=1)[..., None])


def test_no_scale_means_independent_responses():
    core = dhm.DHM(**TREND)
    close(core.filter(Y).loglik, core.filter(Y[:, :, 0]).loglik + core.filter(Y[:, :, 1]).loglik)


@pytest.mark.parametrize("scale", [SIGMA, InverseWishart(5, SIGMA)], ids=["known", "unknown"])
def test_constant_matrices_update_to_the_batch_result(scale):
    core, y = dhm.DHM(**TREND, scale=scale), Y.copy()
    y[2, 1] = np.nan
    y[5, 0, 1] = np.nan if scale is SIGMA else 0.0
    run = core.filter(y[:0])
    for period in y:
        run = run.update(period)
    close(run.loglik, core.filter(y).loglik)
    close(run.smooth(0).full_cov, core.filter(y).smooth(0).full_cov)


def test_an_observed_response_informs_the_missing_one():
    core = dhm.DHM(designs=[1], variances=[1], G=1, W=0, m0=[[0, 5]], C0=0, scale=SIGMA)
    filled = core.filter([[[2.0, np.nan]]]).smooth(0)
    close(filled.mean[0, 0], [2, 5 - 0.9])
    close(filled.var[0, 0], [0, 1 - 0.81 / 2])
    assert filled.row_cov is None


def test_a_mean_that_sigma_lacks_is_infinite():
    moments = dhm.DHM(**TREND, scale=InverseWishart(2.5, np.eye(2))).filter(Y).prior(0)
    assert np.isinf(moments.var[0]).all() and np.isfinite(moments.scale).all() and np.isfinite(moments.var[1]).all()
    assert not np.isnan(moments.full_cov).any()


def test_many_partly_seen_sparse_rows_need_no_dense_matrix():
    y = np.random.default_rng(0).normal(size=(1, 20_000, 2))
    y[0, ::3, 1] = np.nan
    X1 = sparse.kron(sparse.eye_array(200), np.ones((100, 1)))
    core = dhm.DHM(designs=[X1, np.ones((200, 1))], variances=[2.0, 0.3], G=1, W=0.5, m0=0, C0=3)
    close(core.filter(y).smooth(1).mean[..., 1], core.filter(y[..., 1]).smooth(1).mean)


def test_an_unknown_sigma_refuses_a_partial_row_by_name():
    core, y = dhm.DHM(**TREND, scale=InverseWishart(5, SIGMA)), Y.copy()
    y[4, 2, 1] = np.nan
    for attempt in (lambda: core.filter(y), lambda: core.filter(y[:4]).update(y[4])):
        with pytest.raises(dhm.DataError, match=r"response 1 .* period 4, row 2.*gibbs"):
            attempt()


@pytest.mark.parametrize(
    ("change", "y", "message"),
    [
        ({"scale": InverseGamma(2, 1)}, Y, "With 2 responses it must be priors.InverseWishart"),
        ({"scale": InverseWishart(5, np.eye(3))}, Y, "with S 2 x 2"),
        ({"scale": InverseWishart(5, SIGMA)}, Y[:, :, 0], "no axis of responses"),
        ({"scale": SIGMA}, Y[:, :, 0], "no axis of responses"),
        ({"scale": np.eye(3)}, Y, "must be 2 x 2"),
        ({"scale": np.ones((2, 2))}, Y, "scale is singular"),
        ({"scale": [[1, 2], [2, 1]]}, Y, "scale is not positive semidefinite"),
        ({"m0": np.zeros((2, 3))}, Y, "2 responses, but m0 has 3 columns"),
        ({}, Y[:, :2], "y has 2 rows in period 0"),
        ({}, np.where([True, False], Y[:, :2], np.nan), "y has 2 rows in period 0"),
        ({}, Y[..., None], r"Each row of y has shape \(2, 1\)"),
        ({}, [np.zeros((3, 2)), np.zeros((3, 3))], r"shape \(3, 3\) in period 1"),
    ],
)
def test_a_bad_shape_is_named(change, y, message):
    with pytest.raises((dhm.ModelError, dhm.DataError), match=message):
        dhm.DHM(**TREND | change).filter(y)


def test_an_update_needs_the_runs_own_responses():
    with pytest.raises(dhm.DataError, match=r"has shape \(n, 2\)"):
        dhm.DHM(**TREND).filter(Y).update(np.zeros(3))
    with pytest.raises(dhm.DataError, match="for one response"):
        dhm.DHM(**TREND).filter(Y[:, :, 0]).update(Y[0])
