import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm import families, priors


def test_variances_known_only_by_their_sum_are_sampled_without_falling_back():
    y = np.random.default_rng(0).normal(size=400)
    prior = priors.HalfNormal(1.0)
    model = dhm.Model("y", [dhm.Noise(sd=prior)], time="t", family=families.Gaussian(sd=prior))
    fit = model.fit(pd.DataFrame({"t": np.arange(y.size), "y": y}), seed=1)

    step = 0.002
    a, b = np.meshgrid(*[np.arange(step / 2, 1.5, step)] * 2)
    total = a**2 + b**2
    density = (
        stats.halfnorm.logpdf(a) + stats.halfnorm.logpdf(b) - (y.size * np.log(2 * np.pi * total) + y @ y / total) / 2
    )
    weights = special.softmax(density)
    mean = np.sum(weights * a)
    sd = np.sqrt(np.sum(weights * a**2) - mean**2)

    assert fit.method == "laplace"
    assert np.abs(fit.summary()["mean"] - mean).max() < 4 * sd / np.sqrt(400)
    assert np.abs(fit.summary()["sd"] / sd - 1).max() < 4 / np.sqrt(2 * 400)
    assert fit.log_evidence == pytest.approx(special.logsumexp(density) + 2 * np.log(step), abs=4 / np.sqrt(400))
