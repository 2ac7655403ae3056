"""A few points that stand for a weighted sample."""

import numpy as np
import pytest

from dhm.inference.sample import Sample
from dhm.sampling.convergence import normalised


def sample(seed, sd, coordinates=3):
    rng = np.random.default_rng(seed)
    return Sample(rng.normal(2, sd, (800, coordinates)), rng.normal(0, 0.5, 800), np.zeros((800, 3)))


def test_two_dozen_balanced_points_beat_a_hundred_plain_ones():
    errors = []
    for whole in (sample(seed, 0.05) for seed in range(40)):
        variance = np.exp(2 * whole.x) @ [5.0, 1.0, 0.1]
        if (found := whole.balanced(24)) is None:  # a weight would have been negative
            continue
        at, weights = found
        assert weights.min() > 0
        assert weights.sum() == pytest.approx(1)
        assert weights @ whole.x[at] == pytest.approx(normalised(whole.log_weights) @ whole.x)
        exact = whole.weights @ variance
        errors.append([w @ variance[i] / exact - 1 for i, w in ((at, weights), whole.representatives(100))])
    balanced, plain = np.abs(errors).mean(axis=0)
    assert len(errors) > 30
    assert balanced < plain / 2


def test_a_wide_sample_or_one_of_many_coordinates_is_not_balanced():
    assert sample(0, 0.5).balanced(24) is None
    assert sample(0, 0.05, 10).balanced(24) is None
