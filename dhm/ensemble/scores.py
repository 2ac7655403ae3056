"""Weights from recent losses, shrunk across the panel.

With L[i, k] the discounted loss of member k on series i, and x[i, k] its log less the best member's,

    w[i, k]  is proportional to  exp(-own x[i, k] - pooled mean_i min(x[i, k], 0.7)).

A series with few scores has x shrunk to zero, and so takes the panel's weights. Losses enter as ratios, so each series
has one vote whatever its size, and a wild one cannot sway the rest.
"""

import numpy as np

from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index

# Members are judged by their pinball loss at these levels.
LEVELS = np.array([0.1, 0.5, 0.9], np.float32)
OWN, POOLED = 4.0, 15.0
MOST_VOTE = 0.7
# In one value, a member loses at most this many typical losses more than the best, and the best at most this many.
MOST_BEHIND, MOST_SHARED = 3.0, 5.0


def regret(
    loss: Array,
    count: Array,
    prior: float,
    own: float,
    pooled: float,
    kinds: Index | None = None,
    voters: Index | slice = slice(None),
) -> Array:
    """Minus the log weights, (series, members). `prior` is a count of scores.

    Series are pooled with those of their kind, or else with the voters.
    """
    x = loss.T.copy()  # NumPy is far quicker over the first axis
    x += 1e-3 / len(x) * x.sum(axis=0) + 1e-20
    np.log(x, out=x)
    x -= x.min(axis=0)
    trust = (count / (count + prior)).astype(x.dtype)
    vote = np.minimum(x[:, voters], MOST_VOTE)
    x *= own * trust
    if kinds is None:
        x += (vote @ trust[voters] * (pooled / (trust[voters].sum() + 0.3)))[:, None]
    else:
        of_kind = (kinds[:, None] == np.arange(kinds.max() + 1)) * trust[:, None]
        x += (vote @ of_kind * (pooled / (of_kind.sum(axis=0) + 0.3)))[:, kinds]
    return x.T


def weights_of(regrets: Array) -> Array:
    """They add up to one in each row."""
    weights = np.exp(regrets.min(axis=1, keepdims=True) - regrets)
    return weights / weights.sum(axis=1, keepdims=True)


class Scores(Learner):
    """The discounted pinball loss of each member on each series."""

    def __init__(self, series: int, members: int) -> None:
        self.loss, self.count = np.zeros((series, members)), np.zeros(series)
        self.typical = np.full(series, np.inf)  # the best member's loss on one value, as of the last origin

    def add(self, y: Array, quantiles: Array) -> None:
        """Values (series, n) and the members' quantiles for them at `LEVELS`, (series, n, members, 3). NaN is none."""
        error, levels = y - quantiles.transpose(3, 2, 0, 1).copy(), LEVELS[:, None, None, None]
        loss = (error * levels - np.minimum(error, 0)).sum(axis=0)
        best = loss.min(axis=0)
        typical = self.typical[:, None].astype(best.dtype)
        typical = np.where(np.isinf(typical), best, typical + best / 20)
        loss = np.minimum(loss - best, MOST_BEHIND * typical) + np.minimum(best, MOST_SHARED * typical)
        scored = ~np.isnan(loss[0])
        self.loss += np.where(scored, loss, 0.0).sum(axis=2).T
        self.count += scored.sum(axis=1)

    def discount(self, kept: float) -> None:
        """At an origin."""
        self.loss *= kept
        self.count *= kept
        np.divide(self.loss.min(axis=1), self.count, out=self.typical, where=self.count > 1e-3)

    def regrets(self, prior: float, voters: Index | slice = slice(None)) -> Array:
        """See `regret`."""
        return regret(self.loss, self.count, prior, OWN, POOLED, voters=voters)
