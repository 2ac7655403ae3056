import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from dhm.inference import laplace, methods
from tests.frames import Oracle, close
from tests.inference.quadrature import DECAYED, Problem, quadrature

ONE, PANEL, STILL, SCALED = Problem(), Problem("abc", 12), Problem(drift=0.0), Problem(scaled=True)


@pytest.fixture
def chains_run(monkeypatch):
    """For each run of chains, whether it made Hamiltonian moves."""
    runs, run_chains = [], methods.run_chains
    monkeypatch.setattr(methods, "run_chains", lambda *args: runs.append(args[-1]) or run_chains(*args))
    return runs


@pytest.mark.quick("one-gibbs", "panel-laplace", "no drift-auto", "scaled-gibbs")
@pytest.mark.parametrize("method", ["laplace", "gibbs", "auto"])
@pytest.mark.parametrize("problem", [ONE, PANEL, STILL, SCALED], ids=["one", "panel", "no drift", "scaled"])
def test_posterior_matches_quadrature(problem, method, chains_run):
    fit = problem.model().fit(problem.data, method, seed=1)
    assert fit.method == method.replace("auto", "laplace")
    assert chains_run == [False] * (method == "gibbs")
    quadrature(problem).check(fit)
    checks = fit.summary().loc[problem.names]
    assert (checks.ess >= 400).all() and (checks.rhat < 1.01).all()


@pytest.mark.quick("one")
@pytest.mark.parametrize("problem", [ONE, STILL], ids=["one", "no drift"])
def test_hamiltonian_moves_match_quadrature(problem, monkeypatch, chains_run):
    monkeypatch.setattr(methods, "JUMPS_SUFFICE", 2.0)
    quadrature(problem).check(problem.model().fit(problem.data, "gibbs", seed=1, draws=400, warmup=30))
    assert chains_run == [True]


@pytest.mark.parametrize("problem", [ONE, PANEL, SCALED], ids=["one", "panel", "scaled"])
def test_map_is_the_mode_in_the_log_sds(problem):
    data = problem.data

    def loglik(x):
        return Oracle(problem.model(*np.exp(x)), data).loglik

    def loss(x):
        return -loglik(x) - (stats.halfnorm.logpdf(np.exp(x)) + x).sum()

    mode = optimize.minimize(loss, np.full(2, -0.5)).x
    fit = problem.model().fit(data, "map")
    close(fit.summary().loc[problem.names, "mean"], np.exp(mode), 1e-3)
    close(fit.loglik, loglik(mode), 1e-3)


@pytest.mark.quick("scaled-laplace")
@pytest.mark.parametrize("method", ["laplace", "gibbs"])
@pytest.mark.parametrize("problem", [ONE, SCALED], ids=["one", "scaled"])
def test_updating_through_a_refresh_matches_quadrature(problem, method, monkeypatch):
    # Thirty periods of one series seldom take the weights down to the usual share.
    monkeypatch.setattr("dhm.online.updating.DECAYED", 0.7)
    data = problem.data
    fit = problem.model().fit(data[data.t < 8], method, seed=1)
    for t in range(8, 30, 2):
        fit = fit.update(data[data.t.isin([t, t + 1])])
    assert fit._posterior.refreshes
    quadrature(problem).check(fit, DECAYED)


@pytest.mark.calibration
def test_an_updated_panel_matches_quadrature():
    problem = Problem("abc")
    data = problem.data
    fit = problem.model().fit(data[data.t < 8], seed=1)
    for times in ([8], [9], range(10, 16), range(16, 29), [29]):
        fit = fit.update(data[data.t.isin(times)])
    assert fit._posterior.refreshes
    quadrature(problem).check(fit, DECAYED)


def test_reweighting_alone_matches_quadrature():
    data = ONE.data
    fit = ONE.model().fit(data[:26], seed=1).update(data[26:])
    assert not fit._posterior.refreshes
    quadrature(ONE).check(fit, DECAYED)


def test_reweighting_lowers_the_effective_draws_of_chains():
    fit = ONE.model().fit(ONE.data[:26], "gibbs", seed=1)
    later = fit.update(ONE.data[26:])
    weights = later._posterior.outcome.sample.weights
    assert not later._posterior.refreshes
    assert (later.summary().ess <= fit.summary().ess / (weights @ weights) / len(weights) * 1.05).all()


@pytest.mark.parametrize("late", [[0, 1, 12], range(3, 25)], ids=["few", "most"])
def test_late_rows_match_quadrature(late):
    data = ONE.data
    fit = ONE.model().fit(data[~data.t.isin(late)], seed=1)
    quadrature(ONE).check(fit.update(data[data.t.isin(late)], late="add"), DECAYED)


def test_correcting_a_wild_value_matches_quadrature():
    data = ONE.data
    fit = ONE.model().fit(data.assign(y=data.y + 15 * (data.t == 12)), seed=1)
    fit = fit.update(data[data.t == 12], late="replace")
    assert fit._posterior.refreshes
    quadrature(ONE).check(fit, DECAYED)


def test_frozen_draws_keep_their_weights_and_catch_up_later():
    data = ONE.data
    fit = ONE.model().fit(data[:8], seed=1)
    frozen = fit.update(data[8:29], learn=False)
    close(frozen.summary()[["mean", "sd"]], fit.summary()[["mean", "sd"]])
    assert np.isnan(frozen.log_evidence) and frozen.forecast(1).to_frame().t.item() == 29
    quadrature(ONE).check(frozen.update(data[29:]), DECAYED)


def test_updates_are_reproducible_from_the_seed():
    data = ONE.data.assign(y=lambda rows: rows.y * np.where(rows.t < 8, 1, 4))
    first, second, other = (ONE.model().fit(data[:8], seed=seed) for seed in (1, 1, 2))
    first.forecast(2).sample(5)
    first.update(data[8:20])
    first, second, other = (fit.update(data[8:]) for fit in (first, second, other))
    assert first._posterior.refreshes
    pd.testing.assert_frame_equal(first.draws, second.draws, check_exact=True)
    assert not first.draws.equals(other.draws)


@pytest.mark.quick("new draws", "jumps", "a new fit")
@pytest.mark.parametrize(
    ("method", "rounds", "sweeps", "used"),
    [("auto", 100, 20, "laplace"), ("auto", 1, 20, "gibbs"), ("auto", 1, 0, "laplace"), ("gibbs", 100, 0, "gibbs")],
    ids=["new draws", "jumps", "a new fit", "new chains"],
)
def test_each_way_to_refresh_matches_quadrature(method, rounds, sweeps, used, monkeypatch):
    # One round has too few draws to pass, and a hundred have plenty.
    monkeypatch.setattr("dhm.inference.methods.REFRESHING_ROUNDS", rounds)
    monkeypatch.setattr("dhm.inference.mcmc.hyperparameters.MOST_REJUVENATING_SWEEPS", sweeps)
    monkeypatch.setattr("dhm.online.updating.DECAYED", 0.99)
    fit = ONE.model().fit(ONE.data[:8], method, seed=1).update(ONE.data[8:])
    assert (fit._posterior.refreshes, fit.method) == (1, used)
    quadrature(ONE).check(fit)


def test_a_large_pareto_k_counts_only_against_uneven_weights():
    few_large = np.append(np.ones(1995), np.full(5, 10.0))
    pareto = (1 - (np.arange(2000) + 0.5) / 2000) ** -0.7
    assert not laplace.heavy_tailed(few_large / few_large.sum(), 0.9)
    assert laplace.heavy_tailed(pareto / pareto.sum(), 0.7)


@pytest.fixture
def heavy_weights(monkeypatch):
    monkeypatch.setattr(laplace, "pareto_smoothed", lambda log_weights: (log_weights, 0.9))
    monkeypatch.setattr(laplace, "EVEN_SHARE", 0.0)
    monkeypatch.setattr(laplace, "LEAST_EFFICIENCY", 0.9)


def test_auto_falls_back_to_gibbs(heavy_weights):
    fit = ONE.model().fit(ONE.data, seed=1)
    assert fit.method == "gibbs"
    quadrature(ONE).check(fit)


def test_laplace_warns_when_its_weights_are_poor(heavy_weights):
    with pytest.warns(UserWarning, match=r'Pareto k is 0\.90.*method="mcmc"'):
        assert ONE.model().fit(ONE.data, "laplace", seed=1).method == "laplace"


@pytest.mark.quick("None-4-None-laplace", "50-3-0-laplace", "7-1-5-laplace", "1100-5-10-gibbs")
@pytest.mark.parametrize("method", ["laplace", "gibbs"])
@pytest.mark.parametrize(("draws", "chains", "warmup"), [(None, 4, None), (50, 3, 0), (7, 1, 5), (1100, 5, 10)])
@pytest.mark.filterwarnings("ignore:The chains did not converge")  # few draws bring a small budget
def test_draws_are_as_many_as_asked_for(method, draws, chains, warmup):
    found = ONE.model().fit(ONE.data, method, seed=1, draws=draws, chains=chains, warmup=warmup).draws
    assert list(found) == ONE.names and found.index.names == ["chain", "draw"] and found.index.is_unique
    lengths = found.groupby("chain").size()
    assert len(lengths) == chains and lengths.sum() == (draws or 1000) and np.ptp(lengths) <= 1


def test_arviz_gets_the_draws_chain_by_chain():
    pytest.importorskip("arviz_base")
    fit = SCALED.model().fit(SCALED.data, "gibbs", seed=1, draws=301, chains=3)
    posterior = fit.to_arviz().posterior
    assert set(posterior.data_vars) == {*SCALED.names, "scale"} and dict(posterior.sizes) == {"chain": 3, "draw": 100}
    close(posterior["obs.sd"][1], fit.draws.loc[1, "obs.sd"])
