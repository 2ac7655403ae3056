"""Geweke's check: a move from the true hyperparameters leaves them distributed as their prior."""

from functools import cache

import numpy as np
import pytest

from dhm.inference.mcmc import hyperparameters as gibbs
from dhm.inference.proposal import Proposal
from dhm.parameters import Scalar
from tests.inference.quadrature import Problem
from tests.inference.test_target import target_of

# Deliberately skewed and correlated, so that every term of the acceptance ratio matters.
PROPOSAL = Proposal(np.full(2, -0.6), np.ones(2), np.full(2, -0.7), np.array([[1, -0.3], [-0.3, 1]]))
MOVES = {
    "jump": lambda chain, target: [gibbs.jump(chain, target, PROPOSAL) for _ in range(6)],
    "leap": lambda chain, target: [gibbs.leap(chain, target, PROPOSAL, 0.7) for _ in range(3)],
}


@cache
def replicates():
    problem = Problem()
    model, rows = problem.model(), problem.rows(range(4))
    frames = [model.simulate(rows, seed) for seed in range(700)]
    return [(np.log([data.attrs["parameters"][n] for n in problem.names]), target_of(model, data)) for data in frames]


def drift(move):
    """The largest change in the mean of an sd, its log or the log density, in standard errors."""
    rng, changes = np.random.default_rng(1), []
    for truth, target in replicates():
        chain = gibbs.Walker(start := target.at(truth), rng, None)
        MOVES[move](chain, target)
        x, rise = chain.point.x, chain.point.log_density - start.log_density
        changes.append([*(x - truth), (x - truth).sum(), *(np.exp(x) - np.exp(truth)), rise])
    changes = np.array(changes)
    assert np.mean(changes[:, 0] != 0) > 0.5
    return np.max(abs(changes.mean(axis=0)) / changes.std(axis=0)) * len(changes) ** 0.5


@pytest.mark.quick("jump")
@pytest.mark.parametrize("move", MOVES)
def test_moves_keep_the_joint_distribution(move):
    assert drift(move) < 4


@pytest.mark.quick("jump")
@pytest.mark.parametrize("move", MOVES)
def test_a_prior_without_its_jacobian_is_caught(move, monkeypatch):
    quantity = Scalar._quantity
    monkeypatch.setattr(Scalar, "_quantity", lambda self, x: (quantity(self, x)[0], 0.0))
    assert drift(move) > 4


@pytest.mark.calibration
def test_a_leap_without_the_proposals_jacobian_is_caught(monkeypatch):
    pull_back = Proposal.pull_back
    monkeypatch.setattr(Proposal, "pull_back", lambda *args: (0.0, pull_back(*args)[1]))
    assert drift("leap") > 4
