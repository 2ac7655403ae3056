"""The member for sparse series: a chance of a value above zero, times a size, as in Berry and West's count mixtures.

The chance has conjugate beta-Bernoulli steps under each of a few discounts, mixed by their likelihoods. The log size is
normal, with discounted sums. Both start from the panel's. The forecast is the same at every lead.
"""

import numpy as np
from scipy import special

from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.ensemble.scores import weights_of
from dhm.runtime.jit import Array, kernel, owned

DISCOUNTS, SIZE_DISCOUNT, LIKELIHOOD_DISCOUNT = np.array([0.65, 0.83, 0.92, 0.97]), 0.9, 0.98
# How many values the panel's chance, mean log size and variance are worth.
PRIOR_CHANCE, PRIOR_SIZE, PRIOR_VARIANCE = 1.2, 1.5, 8.0
OWN, POOLED = 0.3, 1.0


@kernel
def _steps(Y: Array, usual: float, discounts: Array, hits: Array, trials: Array, loglik: Array, sizes: Array) -> None:
    for i in range(len(Y)):
        for y in Y[i]:
            if y == y:
                for k in range(discounts.size):
                    chance = (hits[i, k] + PRIOR_CHANCE * usual) / (trials[i, k] + PRIOR_CHANCE)
                    loglik[i, k] = LIKELIHOOD_DISCOUNT * loglik[i, k] + np.log(chance if y > 0 else 1 - chance)
                    hits[i, k], trials[i, k] = discounts[k] * hits[i, k] + (y > 0), discounts[k] * trials[i, k] + 1
            if y > 0:
                for power in range(3):
                    sizes[i, power] = SIZE_DISCOUNT * sizes[i, power] + np.log(y) ** power


class SparseLearner(Learner):
    """Its values are in units of each series' size."""

    def __init__(self, series: int, voters: Voters | None = None) -> None:
        self.voters = voters or Voters.everyone(series)
        self.hits, self.trials, self.loglik = (np.zeros((series, DISCOUNTS.size)) for _ in range(3))
        self.sizes = np.zeros((series, 3))  # the count, sum and sum of squares of the logs
        self.usual = np.full(1, 0.5)  # the panel's chance, as of the last origin

    def absorb(self, Y: Array) -> None:
        """Values (series, periods)."""
        _steps(owned(Y), self.usual[0], DISCOUNTS, self.hits, self.trials, self.loglik, self.sizes)

    def sparseness(self) -> Array:
        """The share of each series' recent values that were not above zero."""
        return 1 - (self.hits[:, 1] + 1e-12) / (self.trials[:, 1] + 1e-12)

    def quantiles(self, levels: Array, origin: bool) -> Array:
        """(series, levels)."""
        at = self.voters.at
        usual = (self.hits[at, -1].sum() + 0.5) / (self.trials[at, -1].sum() + 1)
        if origin:
            self.usual[0] = usual
        weights = weights_of(-OWN * self.loglik - POOLED * self.loglik[at].mean(axis=0))
        chance = (weights * (self.hits + PRIOR_CHANCE * usual) / (self.trials + PRIOR_CHANCE)).sum(axis=1)[:, None]
        count, total, squares = self.sizes.T
        squares, df = np.maximum(squares - total**2 / (count + 1e-9), 0.0), np.maximum(count - 1, 0.0)
        variance = (squares + PRIOR_VARIANCE * (squares[at].sum() + 0.3) / (df[at].sum() + 1)) / (df + PRIOR_VARIANCE)
        mean, sd = total / (count + PRIOR_SIZE), np.sqrt(variance * (1 + 1 / (count + 1)))
        among = 1 - (1 - levels) / chance
        return np.where(among > 0, np.exp(mean[:, None] + sd[:, None] * special.ndtri(np.maximum(among, 0.02))), 0.0)
