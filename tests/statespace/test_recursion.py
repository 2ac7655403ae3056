import numpy as np
import pytest
from numpy.testing import assert_allclose

import dhm
from dhm import priors
from dhm.hierarchy.model import read_scale
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.kalman.recursion import SingleState, kalman_filter
from tests.joint import random_variance


@pytest.mark.parametrize(("p", "q"), [(1, 2), (6, 4), (9, 11)])
@pytest.mark.parametrize("noise", [[1.0, 2.0], [1.0, 1e-7]], ids=["fast", "careful"])
@pytest.mark.parametrize("discount", [False, True])
def test_any_combination_of_the_responses_filters_as_one_response(p, q, noise, discount):
    rng = np.random.default_rng(p)
    inflate = np.full((p, p), 0.1) if discount else None
    evolution = Evolution.of(rng.normal(size=(1, p, p)) * 0.3, random_variance(rng, p)[None], inflate=inflate)
    y, m0 = rng.normal(size=(40, q)), rng.normal(size=(p, q))
    y[rng.random(40) < 0.3, 0] = np.nan
    rows = Observations(np.arange(21) * 2, y, rng.normal(size=(40, p)), np.array(noise))
    together = kalman_filter(SingleState.initial(m0, np.eye(p)), evolution, rows)
    for weights in rng.normal(size=(3, q)):
        alone = kalman_filter(SingleState.initial(m0 @ weights, np.eye(p)), evolution, rows._replace(y=y @ weights))
        assert_allclose(together.m @ weights, alone.m, atol=1e-9)
        assert_allclose(together.C, alone.C, atol=1e-9)
        assert_allclose(together.loglik_terms[:2], alone.loglik_terms[:2])
        assert_allclose(weights @ together.loglik_terms.squares @ weights, alone.loglik_terms.squares)


def test_several_responses_need_a_wishart_scale_of_their_size():
    assert read_scale(priors.InverseWishart(4, np.eye(2)), 2).squares.shape == (2, 2)
    for prior in (priors.InverseGamma(1, 1), priors.InverseWishart(4, np.eye(3)), 2.0):
        with pytest.raises(dhm.ModelError, match="With 2 responses .* 2 x 2"):
            read_scale(prior, 2)
