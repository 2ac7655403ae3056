"""Whether draws can be trusted. The one place that calls ArviZ."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhm.runtime.jit import Array

GOOD_RHAT, GOOD_ESS, GOOD_PARETO_K = 1.01, 400, 0.7


class Convergence(NamedTuple):
    """For each quantity, the effective sample size and R-hat."""

    ess: Array
    rhat: Array

    def reached(self, ess: float = GOOD_ESS) -> bool:
        """Whether every quantity has this many effective draws, on which the chains agree."""
        return bool(np.all(self.ess >= ess) and np.all(self.rhat < GOOD_RHAT))

    def worst(self, names: list[str]) -> str:
        """The quantity furthest from converging, in words."""
        i = int(np.argmax(np.maximum(GOOD_ESS / self.ess, (self.rhat - 1) / (GOOD_RHAT - 1))))
        return f"{names[i]} has R-hat {self.rhat[i]:.3f} and {self.ess[i]:.0f} effective draws"


def of_chains(draws: Array) -> Convergence:
    """Rank-normalised split R-hat and bulk ESS, of draws (chains, length, quantities)."""
    from arviz_stats.base import array_stats

    values = np.moveaxis(draws, 2, 0)
    halves = values if values.shape[1] > 1 else values[:, 0, : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
    stuck = np.ptp(values, axis=(1, 2)) == 0
    with np.errstate(all="ignore"):
        ess, rhat = array_stats.ess(values), array_stats.rhat(halves)
    return Convergence(np.where(stuck | np.isnan(ess), 1.0, ess), np.where(stuck | np.isnan(rhat), np.inf, rhat))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """How many equally weighted draws these normalised weights are worth."""
    return float(1 / (weights @ weights))


def of_weighted(draws: Array, weights: Array, batches: int) -> Convergence:
    """The same for independent weighted draws (n, quantities). R-hat compares interleaved batches, as if chains."""
    mean = weights @ draws
    parts = [(weights[b::batches], draws[b::batches]) for b in range(batches)]
    between = sum((w @ part / max(w.sum(), 1e-300) - mean) ** 2 for w, part in parts) / (batches - 1)
    rhat = np.sqrt(1 + between / np.maximum(weights @ (draws - mean) ** 2, 1e-300))
    return Convergence(np.full(draws.shape[1], effective_size(weights)), rhat)


def pareto_smoothed(log_weights: Array) -> tuple[Array, Any]:
    """Importance weights with their tail smoothed, and the tail's shape k. Above 0.7 they cannot be trusted.

    Each row of a matrix is one set of weights, with its own k. This is the method of Vehtari and others. ArviZ has it
    too, but importing that takes longer than a small fit.
    """
    sets = np.atleast_2d(log_weights)
    count, order = np.isfinite(sets).sum(axis=1).min(), np.argsort(sets, axis=1)
    length, logs, k = int(min(count / 5, 3 * np.sqrt(count))), sets.copy(), np.full(len(sets), np.inf)
    if length >= 10:
        top = sets.max(axis=1, keepdims=True)
        largest = np.exp(np.take_along_axis(sets, order[:, -length - 1 :], axis=1) - top)
        cutoff, excess = largest[:, :1], largest[:, 1:] - largest[:, :1]
        at = np.flatnonzero(excess[:, int(length / 4 + 0.5) - 1] >= 1e-100)
        k[at], sigma = _generalised_pareto(excess[at])
        survival = 1 - (np.arange(length) + 0.5) / length
        tail = np.log(cutoff[at] - sigma[:, None] * special.boxcox(survival, -k[at, None]))
        logs[at] -= top[at]
        logs[at[:, None], order[at, -length:]] = np.minimum(tail, 0.0)
    return (logs, k) if log_weights.ndim > 1 else (logs[0], float(k[0]))


def _generalised_pareto(x: Array) -> tuple[Array, Array]:
    """Each row of sorted excesses' shape and scale, by Zhang and Stephens' posterior mean. k is shrunk toward 0.5."""
    n, points = x.shape[1], 30 + int(np.sqrt(x.shape[1]))
    grid = 1 / x[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * x[:, [int(n / 4 + 0.5) - 1]])
    shapes = np.log1p(-grid[:, :, None] * x[:, None]).mean(axis=2)
    theta = (special.softmax(n * (np.log(-grid / shapes) - shapes - 1), axis=1) * grid).sum(axis=1)
    k = np.log1p(-theta[:, None] * x).mean(axis=1)
    return (n * k + 5) / (n + 10), -k / theta
