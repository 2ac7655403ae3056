"""Simulation-based calibration: the truth, drawn from the prior, ranks uniformly among its posterior's draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.families import Gaussian
from dhm.inference import methods
from dhm.priors import Beta, HalfNormal, InverseWishart, LogNormal, Normal
from tests.inference.quadrature import Problem
from tests.statespace import test_chain

# Chains are kept short to afford more replicates, and one that warns still counts: leaving it out would bias the ranks.
pytestmark = [pytest.mark.calibration, pytest.mark.filterwarnings("ignore::dhm.errors.InferenceWarning")]

# The chance that a correct sampler fails one test.
FALSE_ALARM = 1e-3


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 100)
    monkeypatch.setattr("dhm.sampling.convergence.GOOD_RHAT", 1.1)


def check(name, replicates):
    """Each replicate is the true quantities and their draws. Ranks are tested for shape, centre and width."""
    rng, ranks, truths, errors = np.random.default_rng(0), [], [], []
    for truth, draws in replicates:
        ranks.append(((draws < truth).sum(axis=0) + rng.random(len(truth))) / (len(draws) + 1))
        truths.append(truth)
        errors.append(truth - np.median(draws, axis=0))
    ranks, count = np.array(ranks), len(ranks)
    centre, width = (ranks - 0.5).mean(axis=0) * 12**0.5, ((ranks - 0.5) ** 2 - 1 / 12).mean(axis=0) * 180**0.5
    shape = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    p = np.array([shape, *(2 * special.ndtr(-abs(z) * count**0.5) for z in (centre, width))])
    print(f"{name}: {count} replicates, least of {p.size} p-values {p.min():.3f}")
    assert p.min() > FALSE_ALARM / p.size, p
    # The prior itself would pass the above.
    assert (np.abs(errors).mean(axis=0) / np.abs(truths - np.median(truths, axis=0)).mean(axis=0)).min() < 0.85


def fitted(model, rows, count, fit):
    """The hyperparameters, and the total of the last period, which is held out."""
    for seed in range(count):
        data = model.simulate(rows, seed)
        last, truth = data.t == data.t.max(), data.attrs["parameters"]
        found = fit(data[~last], seed)
        draws = found.draws[[name for name in found.draws if name in truth]]
        total = found.predict(data[last]).sample(len(draws), seed=count + seed).sum(axis=1)
        yield np.array([*(truth[name] for name in draws), data.y[last].sum()]), np.column_stack([draws, total])


def sampled(model, rows, count, method):
    return fitted(model, rows, count, lambda data, seed: model.fit(data, method, seed, draws=100, warmup=30, chains=2))


def test_laplace():
    problem = Problem("abc", scaled=True)
    check("laplace", sampled(problem.model(), problem.rows(range(10)), 100, "laplace"))


def test_gibbs_by_jumps(monkeypatch):
    monkeypatch.setattr(methods, "JUMPS_SUFFICE", 0.0)
    check("jumps", sampled(Problem().model(), Problem().rows(range(16)), 200, "gibbs"))


def test_gibbs_with_hamiltonian_moves(monkeypatch):
    monkeypatch.setattr(methods, "JUMPS_SUFFICE", 2.0)
    check("leaps", sampled(Problem().model(), Problem().rows(range(16)), 60, "gibbs"))


@pytest.mark.parametrize("rounds", [methods.REFRESHING_ROUNDS, 1], ids=["usual", "jumps"])
def test_updates_with_refreshes(rounds, monkeypatch):
    monkeypatch.setattr(methods, "REFRESHING_ROUNDS", rounds)
    model, refreshes = Problem().model(), []

    def online(data, seed):
        fit = model.fit(data[:4], seed=seed, draws=100)
        for rows in (data[4:10], data[10:24], data[24:]):
            fit = fit.update(rows)
        refreshes.append(fit._posterior.refreshes)
        return fit

    check("online", fitted(model, Problem().rows(range(31)), 150, online))
    assert np.count_nonzero(refreshes) > len(refreshes) / 2


def test_pooled_noise():
    family = Gaussian(sd=LogNormal(0, 0.5), by="store", spread=HalfNormal(0.6))
    model = dhm.Model("y", [dhm.Level(sd=0.3, initial=Normal(0, 1))], time="t", series="store", family=family)
    check("pooled", sampled(model, Problem("abcd").rows(range(10)), 120, "auto"))


def test_full_covariance_with_autoregression_and_damping():
    variance = InverseWishart(6, [[1.0, 0.2], [0.2, 0.5]])
    terms = [dhm.Trend(damping=Beta(4, 2), variance=variance, initial=Normal(0, 1)), dhm.AR(sd=1.0)]
    model = dhm.Model("y", terms, time="t", family=Gaussian(sd=0.3))
    check("covariance", sampled(model, pd.DataFrame({"t": range(40)}), 120, "auto"))


def test_array_level_gibbs():
    def replicates(rng):
        model = test_chain.two_levels(scaled=True)
        for _ in range(150):
            truth, y = test_chain.simulate(rng, 8, scaled=True)
            chain = model.gibbs(y, draws=300, warmup=30, chains=1, seed=rng)
            draws = zip(*chain.variances, chain.W, chain.scale, strict=True)
            features = [test_chain.features(dict(zip(truth, draw, strict=True))) for draw in draws]
            yield np.array(test_chain.features(truth)), np.array(features[::5])

    check("arrays", replicates(np.random.default_rng(1)))
