"""Weighted hyperparameter values: what every method returns."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.sampling.convergence import Convergence, normalised

# A sample is narrow if no coordinate has a larger sd. They are mostly logs. Balancing it takes so many points for each.
NARROW, POINTS_EACH = 0.2, 6


def systematic(weights: Array, count: int, offset: float = 0.5) -> Index:
    """`count` positions, in order, each as often as its weight says to within one."""
    mass = np.cumsum(weights)
    return np.minimum(mass.searchsorted((np.arange(count) + offset) / count * mass[-1]), weights.size - 1)


class Paths(NamedTuple):
    """Draws of every block's states, made with some of a sample's points."""

    at: Index
    states: list[list[Array]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Points, with the log-likelihood at each from the data that its weight reflects."""

    x: Array  # (n, coordinates)
    log_weights: Array
    loglik_terms: Array  # (n, 2 + responses^2); NaN if it was not needed
    convergence: Convergence | None = None  # for each learned quantity, when the points were drawn
    pareto_k: float | None = None
    log_evidence: float = math.nan
    chained: bool = False  # the points are Markov chains, end to end
    heavy_tailed: bool = False  # the importance weights failed the Pareto check
    paths: Paths | None = None

    @lazy
    def weights(self) -> Array:
        """Normalised."""
        return normalised(self.log_weights)

    def representatives(self, count: int) -> tuple[Index, Array]:
        """At most `count` points that stand for all, and their weights."""
        if np.count_nonzero(self.weights) <= count:
            return np.flatnonzero(self.weights), self.weights[self.weights > 0]
        # Sorting by overall size stratifies the choice, and so most of all the width of a forecast.
        order = np.argsort((self.x / (self.x.std(axis=0) + 1e-100)).sum(axis=1), kind="stable")
        chosen, repeats = np.unique(order[systematic(self.weights[order], count)], return_counts=True)
        return chosen, repeats / count

    def balanced(self, count: int) -> tuple[Index, Array] | None:
        """`representatives`, with their weights tilted to give the sample's own mean. None unless it is narrow.

        A result is nearly linear in the coordinates of a narrow sample, so these few then have almost none of the error
        of a sample of their size (Deville and Särndal's calibration).
        """
        centred = self.x - self.weights @ self.x
        if count < POINTS_EACH * centred.shape[1] or (self.weights @ centred**2).max(initial=0) > NARROW**2:
            return None
        chosen, weights = self.representatives(count)
        x = centred[chosen]
        tilt = 1 - (x - weights @ x) @ np.linalg.lstsq((x - weights @ x).T * weights @ x, weights @ x)[0]
        return (chosen, weights * tilt) if tilt.min() > 0 else None

    def only(self, chosen: Index, weights: Array) -> "Sample":
        """Some of the points, with new weights."""
        return replace(
            self,
            x=self.x[chosen],
            log_weights=np.log(weights),
            loglik_terms=self.loglik_terms[chosen],
            chained=False,
            paths=None,
        )
