"""Discount factors, against a dense filter that finds each period's W."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import dhm
from dhm.priors import InverseGamma, Normal
from tests.frames import TERMS, Oracle, close, known_model, panel

START = Normal(0.5, 2.0)
SHARED = [dhm.Trend(0.9, discount=0.8, initial=START), dhm.Regression("x", dynamic=True, discount=0.95, initial=START)]
MODELS = {
    "alone": SHARED,
    "beside other shared terms": [*SHARED, TERMS["seasonal"](None), TERMS["intercept"](None)],
    "with drifting groups": [*SHARED, TERMS["level"]("store")],
    "with passing groups": [*SHARED, TERMS["noise"]("store")],
    "with crossed groups": [*SHARED, TERMS["ar1"]("store"), TERMS["intercept"]("product"), TERMS["level"](None)],
}


def naive_filter(model, data, last):
    """Each discounted term's W in each period, and the log-likelihood if there is no unknown scale."""
    oracle = Oracle(model, data)
    n_units = [(term, label) for term in model.terms for label in (data[term.by[0]].unique() if term.by else [None])]
    Gs, Ws, means, Cs = zip(*(oracle.matrices(term) for term, _ in n_units), strict=True)
    G, W, m, C = linalg.block_diag(*Gs), linalg.block_diag(*Ws), np.concatenate(means), linalg.block_diag(*Cs)
    ends = np.cumsum([0, *map(len, means)])
    found, held, informed, loglik = {}, np.zeros_like(W), True, 0.0
    for t in range(data.t.min(), last + 1):
        m, C = G @ m, G @ C @ G.T
        for (term, _), start, end in zip(n_units, ends, ends[1:], strict=False):
            if term.discount and informed:
                held[start:end, start:end] = (1 / term.discount - 1) * C[start:end, start:end]
            if term.discount:
                found[term.label, t] = held[start:end, start:end].copy()
        C, rows = C + W + held, oracle.seen[oracle.seen.t == t]
        if informed := len(rows) > 0:
            own = [(rows[[*(term.by or ())]] == label).all(axis=1).to_numpy()[:, None] for term, label in n_units]
            Z = np.hstack([oracle.loadings(term, rows) * mask for (term, _), mask in zip(n_units, own, strict=True)])
            Q = Z @ C @ Z.T + model.family.sd**2 * np.eye(len(rows))
            loglik += stats.multivariate_normal(Z @ m, Q).logpdf(rows.y.to_numpy())
            gain = C @ Z.T @ np.linalg.inv(Q)
            m, C = m + gain @ (rows.y.to_numpy() - Z @ m), C - gain @ Z @ C
    return found, loglik


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("scale", [None, InverseGamma(6, 4)])
@pytest.mark.parametrize("updated", [False, True])
@pytest.mark.parametrize("terms", MODELS.values(), ids=MODELS)
def test_discounts_through_gaps_updates_and_forecasts(terms, updated, scale):
    rng, model = np.random.default_rng(1), known_model(terms, scale=scale)
    data = panel(rng, [1, 2, 3, 6, 7, 8, 9], "abc", 0.8, 0.1).sort_values("t", kind="stable")
    data.loc[data.t.isin([7, 9]), "y"] = np.nan
    fit = model.fit(data[data.t <= 2] if updated else data)
    for _, batch in data[data.t > 2].groupby("t") if updated else ():
        fit = fit.update(batch)
    W, loglik = naive_filter(model, data, 13)
    oracle = Oracle(model, data, W=W)
    close(fit.loglik, oracle.loglik if scale else loglik)
    oracle.check_one_step(fit)
    oracle.check_states(fit, "smoothed")
    for times in ([10, 13], [2, 5, 12]):
        rows = panel(rng, times, "az")
        oracle.given(rows).check(fit.predict(rows).to_frame())
        oracle.given(rows).check_draws(fit.predict(rows).sample(2000, seed=1))


def test_a_discounted_forecast_variance_grows_linearly():
    model = known_model([dhm.Level(discount=0.8, initial=START)], None)
    fit = model.fit(pd.DataFrame({"t": range(9), "y": np.sin(range(9))}))
    C = fit.states("level", "filtered").sd.iloc[-1] ** 2
    close(fit.forecast(4).to_frame().sd ** 2, C + np.arange(1, 5) * C / 4 + 0.49)
