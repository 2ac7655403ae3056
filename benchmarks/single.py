"""One series, beside statsmodels and PyBATS."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import dhm
from benchmarks.harness import best, consecutive, run, statsmodels_model, versus

STEPS = 200


def system(states):
    """F, G, W and C0 of a trend, with a monthly seasonal if there are 13 states."""
    F, G = [1.0, 0.0], np.array([[1.0, 1.0], [0.0, 1.0]])
    if states == 13:
        F, G = F + [1.0, 0.0] * 5 + [1.0], block_diag(G, dhm.Seasonal(12).transition([], 11))
    return np.array([F]), G, 0.01 * np.eye(states), 100 * np.eye(states)


def core(states):
    F, G, W, C0 = system(states)
    return dhm.DHM(designs=[F], variances=[1.0], G=G, W=W, m0=np.zeros(states), C0=C0)


def series(periods, missing=0.05):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.1, periods).cumsum() + rng.normal(size=periods)
    return np.where(rng.random(periods) < missing, np.nan, y)[:, None]


def loglik(options):
    y = series(500 if options.quick else 10_000)
    for states in (2, 13):
        model, peer = core(states), statsmodels_model(y, *system(states), np.eye(1))
        (ours, found), (theirs, expected) = best(lambda m=model: m.filter(y).loglik), best(peer.loglike)
        np.testing.assert_allclose(found, expected, rtol=1e-7)
        yield versus(f"likelihood, {states} states, T = {len(y):,} (statsmodels `loglike`)", ours, theirs)


def array_update(options):
    from pybats.dglm import dlm

    def step(model, value):
        model.update(y=value[0])
        return model

    for history in (100, 500 if options.quick else 10_000):
        y, model = series(history + STEPS, 0), core(13)
        ours, last = consecutive(lambda past, value: past.update(value), model.filter(y[:history]), y[history:])
        np.testing.assert_allclose(last.loglik, model.filter(y).loglik)
        # PyBATS discounts and learns its noise, so only the size of its state is the same, not its answer.
        peer = dlm(a0=np.zeros(14), R0=np.eye(14), ntrend=2, seasPeriods=[12], seasHarmComponents=[[1, 2, 3, 4, 5, 6]])
        theirs, _ = consecutive(step, peer, y[history:])
        yield versus(f"array update, 13 states, after {history:,} (PyBATS: 14 states, discounted)", ours, theirs)


def frame_update(options):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    terms = [dhm.Trend(sd=0.1, slope_sd=0.1, initial=dhm.priors.Normal(0, 10))]
    model = dhm.Model("y", terms, time="t", family=dhm.families.Gaussian(sd=1.0))
    for history in (100, 500 if options.quick else 10_000):
        y = series(history + STEPS, 0)
        frame, later = pd.DataFrame({"t": np.arange(len(y)), "y": y[:, 0]}), range(history, len(y))
        rows = [frame.iloc[[t]] for t in later]
        ours, fit = consecutive(lambda past, row: past.update(row), model.fit(frame.iloc[:history]), rows)
        peer = UnobservedComponents(y[:history], "lltrend").filter([1.0, 0.01, 0.01], cov_type="none")
        theirs, peer = consecutive(lambda past, row: past.extend(row), peer, [y[[t]] for t in later])
        np.testing.assert_allclose(fit.forecast(1).to_frame()["mean"], peer.forecast(1), atol=1e-5)
        yield versus(f"one-row frame update, 2 states, after {history:,} (statsmodels `extend`)", ours, theirs)


if __name__ == "__main__":
    run(__doc__, [loglik, array_update, frame_update], ["task (peer)", "dhm", "peer", "speed-up"])
