"""The sds of sums whose tails are too long for draws, against the moments of a lognormal."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gamma, Gaussian, NegativeBinomial, Poisson
from dhm.predict.marginals import skewed_sums
from dhm.priors import Normal

ROWS = pd.MultiIndex.from_product([list("xyz"), range(3, 7)], names=["part", "t"]).to_frame(index=False)
T, SAME = ROWS.t.to_numpy(), np.equal.outer(*[ROWS.part.to_numpy()] * 2)


def forecast(centre, variance, **options):
    """Of new parts, whose predictors are stationary about a known centre."""
    terms = [dhm.Intercept(initial=Normal(centre, 1e-6)), dhm.AR(by="part", coef=0.9, sd=np.sqrt(0.19 * variance))]
    data = pd.DataFrame({"t": range(3), "part": "a", "y": 1.0})
    return dhm.Model("y", terms, time="t", series="part", **options).fit(data, "map", seed=1).predict(ROWS)


def covariance(centre, variance, noise):
    C, mean = variance * 0.9 ** np.abs(T - T[:, None]) * SAME, np.exp(centre + variance / 2)
    return mean**2 * np.expm1(C) + np.eye(12) * noise(mean, mean**2 * np.exp(variance))


@pytest.mark.parametrize(
    ("centre", "variance", "options", "noise"),
    [
        (-2, 4, {"family": NegativeBinomial(shape=0.7)}, lambda mean, square: mean + square / 0.7),
        (-12, 0.1, {"family": Poisson()}, lambda mean, square: mean),
        (0, 4, {"family": Gamma(shape=2.0)}, lambda mean, square: square / 2),
        (0, 4, {"family": Gaussian(sd=1e-3), "transform": "log"}, lambda mean, square: 0),
        (0, 4, {"family": Gaussian(sd=1e-3), "transform": "log1p"}, lambda mean, square: 0),
    ],
    ids=["negative binomial", "rare", "gamma", "log", "log1p"],
)
def test_every_kind_of_sum_has_its_exact_sd(centre, variance, options, noise):
    rows, C, weights = forecast(centre, variance, **options), covariance(centre, variance, noise), np.arange(12.0) - 3
    for sums, A in [
        (rows.aggregate("part", periods=4), SAME[::4]),
        (rows.aggregate("part", cumulative=True), SAME & (T[:, None] >= T)),
        (rows.aggregate(weights=weights), (T[:4, None] == T) * weights),
        (rows.aggregate("part", periods=2).aggregate(periods=2), np.ones((1, 12))),
    ]:
        assert sums.to_frame().sd.to_numpy() == pytest.approx(np.sqrt((A @ C * A).sum(axis=1)), rel=0.03)


def test_rows_beyond_the_limit_are_left_to_the_draws(monkeypatch):
    monkeypatch.setattr(skewed_sums, "MOST_ROWS", 5)
    found = forecast(0, 0.3, family=Poisson()).aggregate(periods=4).to_frame().sd.item()
    assert found == pytest.approx(np.sqrt(covariance(0, 0.3, lambda mean, _: mean).sum()), rel=0.05)
