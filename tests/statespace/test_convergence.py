import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose

from dhm.sampling.convergence import normalised, pareto_smoothed


@pytest.mark.parametrize("count", [400, 2500])
@pytest.mark.parametrize("sd", [0.1, 1.0, 3.0])
def test_pareto_smoothing_matches_arviz(count, sd):
    log_weights = np.random.default_rng(0).normal(50, sd, count)
    # ArviZ takes log-likelihoods to leave out, which are log weights with the sign reversed.
    expected, shape = array_stats.psislw(-log_weights)
    smoothed, k = pareto_smoothed(log_weights)
    assert k == pytest.approx(float(shape), abs=1e-8)
    assert_allclose(normalised(smoothed), normalised(expected), rtol=1e-7)


def test_impossible_draws_keep_no_weight_and_a_lone_weight_is_not_trusted():
    log_weights = np.append(np.random.default_rng(0).normal(size=400), [-np.inf] * 50)
    smoothed, k = pareto_smoothed(log_weights)
    assert k == pareto_smoothed(log_weights[:400])[1]
    assert not normalised(smoothed)[400:].any()
    assert pareto_smoothed(-1000.0 * np.arange(400))[1] == np.inf
