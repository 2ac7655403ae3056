"""Each part of the automatic forecaster, beside a slow way to the same numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import dhm
from dhm.ensemble.auto import effects, hurdle
from dhm.ensemble.auto.banks.bank import Bank
from dhm.ensemble.auto.banks.gains import BankGains
from dhm.ensemble.auto.banks.recall import WEIGHT, Recall
from dhm.ensemble.auto.banks.recursions import forecasts
from dhm.ensemble.auto.banks.schedule import Schedule
from dhm.ensemble.auto.banks.settings import BankSettings
from dhm.ensemble.auto.indices import SHRINKAGE, Indices
from dhm.ensemble.curves import KNOTS, Curves
from dhm.ensemble.dependence import Copula
from tests.frames import close

SETTINGS = BankSettings.spread(16)._replace(bound=np.full(16, 1e9))
SCHEDULE = Schedule(5, 5)


def joint(k, periods, T):
    """The covariance of T values under one setting, from its matrices alone."""
    G, W, C = (linalg.block_diag(*matrix[:, :, k].reshape(-1, 2, 2)) for matrix in SETTINGS.matrices(periods))
    F, cov = np.tile([1.0, 0.0], len(G) // 2), np.eye(T)
    for s in range(T):
        C = G @ C @ G.T + W
        later = C @ F
        for t in range(s, T):
            cov[s, t] = cov[t, s] = cov[s, t] + F @ later
            later = G @ later
    return cov


def filtered(y, periods):
    """Each setting's forecasts, (leads, K), and their sds where the noise's is 1."""
    bank = Bank(1, gains := BankGains(SETTINGS, periods, 5), SCHEDULE)
    bank.expect(np.ones(1))
    bank.absorb(y[None], SCHEDULE.due(0, 0))
    FG, sds, row = gains.ahead(5, bank.counts)
    return y[0] + forecasts(bank.m, FG)[0], sds[row[0]]


@pytest.mark.parametrize("periods", [(), (4.0,), (3.0, 12.0), (7.0, 52.18)])
def test_every_setting_forecasts_as_the_joint_normal_does(periods):
    y = 3 + np.random.default_rng(0).normal(size=40).cumsum()
    means, _ = filtered(y, periods)
    for k in range(16):
        cov = joint(k, periods, 45)
        close(means[:, k], y[0] + cov[40:, :40] @ np.linalg.solve(cov[:40, :40], y - y[0]), 1e-4)


def test_a_setting_written_out_as_a_model_has_the_same_forecasts_and_settles_to_the_same_sds():
    y = np.random.default_rng(1).normal(size=250).cumsum()
    (means, sds), data = filtered(y, (4.0,)), pd.DataFrame({"t": range(250), "y": y - y[0]})
    for k in range(0, 16, 3):
        model = dhm.Model("y", SETTINGS.terms(k, (4.0,)), time="t", family=dhm.families.Gaussian(sd=1))
        found = model.fit(data).forecast(5).to_frame()
        close(means[:, k], y[0] + found["mean"], 1e-4)
        close(sds[:, k] / found.sd, 1, 2e-3)


def test_after_a_gap_the_settings_stay_near_the_joint_normal():
    seen, errors = np.ones(60, bool), []
    seen[[20, 21, 22, 40, 55]] = False
    for k in range(16):
        cov = joint(k, (4.0,), 61)
        y = np.linalg.cholesky(cov[:60, :60]) @ np.random.default_rng(k).normal(size=60)
        weights = np.linalg.solve(cov[:60, :60][np.ix_(seen, seen)], cov[60, :60][seen])
        sd = np.sqrt(cov[60, 60] - weights @ cov[60, :60][seen])
        errors.append((filtered(np.where(seen, y, np.nan), (4.0,))[0][0, k] - y[0] - weights @ (y - y[0])[seen]) / sd)
    assert np.abs(errors).max() < 0.3


def test_effects_are_the_hierarchical_generalised_least_squares():
    """The noise is so much smaller than is assumed that no weight or variance departs from its plain course."""
    rng, (N, T, c), gains = np.random.default_rng(2), (3, 30, 2), BankGains(SETTINGS, (4.0,), 1)
    X, Z = 0.3 * rng.normal(size=(N, T, c)), 1e-3 * rng.normal(size=(N, T))
    Z += X @ [1e-3, -2e-3]
    found, variances = effects.Effects(N, 0, c, gains), []
    for t in range(T):
        variances.append(found.variance[0])
        found.variance[:] = variances[-1]
        found.absorb(Z[:, t : t + 1], X[:, t : t + 1], np.zeros((N, 0), int))
    whiten = (np.linalg.inv(np.linalg.cholesky(joint(0, (4.0,), T))) / np.sqrt(variances)[:, None])[2:]
    design = linalg.block_diag(*(whiten @ X))
    prior = np.kron(effects.SHARED_SD**2 + effects.OWN_SD**2 * np.eye(N), np.eye(c))
    cov = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    mean, sd = found.forecast(np.arange(N).repeat(c), np.tile(np.eye(c), (N, 1)))
    close(1e3 * mean, 1e3 * cov @ design.T @ (Z @ whiten.T).ravel(), 1e-4)
    close(sd / np.sqrt(cov.diagonal()), 1, 1e-4)


def test_the_indices_and_departures_add_up_and_follow_what_the_series_share():
    rng, groups = np.random.default_rng(3), np.arange(40)[:, None] % 2
    shared, own = rng.normal(size=50), np.array([[0.5], [-0.5]]) * np.sin(np.arange(50))
    Z = rng.normal(size=(40, 1)) + shared + own[groups[:, 0]] + rng.normal(0, 0.05, (40, 50))
    clean = Indices(40, 3).split(Z, groups)[0]
    Z[0, 30] += 100
    U, D = Indices(40, 3).split(Z, groups)
    close(U[0] + U[1:][groups[:, 0]] + D, Z)
    # A group's index is shrunk, so it lies between the panel's and the group's own.
    left = np.diff(U[0] + U[1:] - shared)
    assert 20 / (20 + 2 * SHRINKAGE) < np.sum(left * np.diff(own)) / np.sum(np.diff(own) ** 2) < 1
    assert np.diff(U[0] + U[1:].mean(axis=0) - shared).std() < 0.05
    assert np.abs(U - clean).max() < 0.05


def test_the_hurdle_has_the_discounted_beta_posterior_and_its_chance_of_zero():
    y, found = np.array([0, 2, 0, 0, np.nan, 1, 0, 3, 0, 0.0]), hurdle.SparseLearner(1)
    found.absorb(y[None])
    seen = y[~np.isnan(y)]
    weights = hurdle.DISCOUNTS[:, None] ** np.arange(seen.size)[::-1]
    close([found.hits[0], found.trials[0]], [weights @ (seen > 0), weights.sum(axis=1)])
    levels, usual = np.linspace(0.001, 0.999, 999), (weights[-1] @ (seen > 0) + 0.5) / (weights[-1].sum() + 1)
    chances = (weights @ (seen > 0) + hurdle.PRIOR_CHANCE * usual) / (weights.sum(axis=1) + hurdle.PRIOR_CHANCE)
    assert chances.min() < (found.quantiles(levels, False) > 0).mean() < chances.max()


def test_a_straight_curve_is_a_normal():
    curves, law = Curves(np.tile(3 + 2 * KNOTS, (4, 1)), np.full(4, -np.inf), np.zeros(4, bool), 0), stats.norm(3, 2)
    y, z = np.array([-9.0, 1.0, 3.0, 6.2]), np.array([-6.0, -1.0, 0.0, 1.6])
    close(curves.moments(), [[3] * 4, [2] * 4], 1e-4)
    close([curves.pit(y), curves.above(y), curves.log_density(y)], [law.cdf(y), law.sf(y), law.logpdf(y)])
    close(curves.quantile(0.9999), law.ppf(0.9999))
    close(curves.crps(y), 2 * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5), 1e-3)


def test_a_whole_curve_with_a_floor_is_a_rounded_censored_normal():
    y = np.arange(-1.0, 12)
    curves = Curves(np.tile(np.maximum(1 + 2 * KNOTS, 0), (y.size, 1)), np.zeros(y.size), np.ones(y.size, bool), 0)
    cdf = np.where(y < 0, 0, stats.norm(1, 2).cdf(y + 0.5))
    mass = np.diff(cdf, prepend=0)
    close([curves.above(y), np.exp(curves.log_density(y))], [1 - cdf, mass])
    close(curves.moments()[0], mass @ y, 1e-2)
    assert np.all((cdf - mass - 1e-12 <= curves.pit(y)) & (curves.pit(y) <= cdf + 1e-12))
    assert np.isnan([f(y * np.nan) for f in (curves.above, curves.pit, curves.log_density, curves.crps)]).all()


def test_the_copula_learns_and_draws_the_correlations_that_made_the_errors():
    rng, groups = np.random.default_rng(4), np.arange(12)[:, None] % 3
    across = 0.3 + 0.4 * (groups == groups.T) + 0.3 * np.eye(12)
    along = np.where(apart := abs(np.arange(6) - np.arange(6)[:, None]), 0.8 * 0.9**apart, 1)
    found = Copula(1, 6)
    for _ in range(1500):
        z = np.linalg.cholesky(across) @ rng.normal(size=(12, 6)) @ np.linalg.cholesky(along).T
        found.add_across(z, np.ones(z.shape), groups)
        found.add_along(z)
    draws = found.sampler(groups, found.shares(groups, np.ones(12)), np.arange(6))(20_000, rng)
    assert np.abs(np.cov(draws) - np.kron(across, along)).max() < 0.06


def test_recalled_forecasts_are_the_naive_ones_and_pass_over_gaps():
    z = np.random.default_rng(0).normal(size=60)
    z[[52, 45]] = np.nan
    recall = Recall(1, Schedule(9, 3, (7,)))
    for part in np.split(z[None], [5, 58], axis=1):
        recall.absorb(part)
    found = recall.departures(np.zeros((1, 9)), np.full((1, 9), 100.0))[0] * 100 / WEIGHT
    same = np.array([z[53 + lead % 7 :: -7][:7] for lead in range(9)])
    expected = [np.full(9, z[-1]), same[:, 0], np.nanmedian(same[:, :3], axis=1), np.nanmedian(same, axis=1)]
    np.testing.assert_allclose(found[:, [0, 3, 4, 5]].T, expected, rtol=1e-5)
