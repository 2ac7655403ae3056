"""Whether draws can be trusted. The one place that calls ArviZ."""

from typing import NamedTuple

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


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Importance weights with their tail smoothed, and the tail's shape k. Above 0.7 they cannot be trusted.

    This is the method of Vehtari and others. ArviZ has it too, but importing that takes longer than a small fit.
    """
    count, order = np.count_nonzero(np.isfinite(log_weights)), np.argsort(log_weights)
    length = int(min(count / 5, 3 * np.sqrt(count)))
    logs = log_weights - log_weights.max()
    tail, cutoff = order[order.size - length :], np.exp(logs[order[-length - 1]])
    excess = np.exp(logs[tail]) - cutoff
    if length < 10 or excess[int(length / 4 + 0.5) - 1] < 1e-100:
        return log_weights, np.inf
    k, sigma = _generalised_pareto(excess)
    survival = 1 - (np.arange(length) + 0.5) / length
    logs[tail] = np.minimum(np.log(cutoff - sigma * special.boxcox(survival, -k)), 0.0)
    return logs, k


def _generalised_pareto(x: Array) -> tuple[float, float]:
    """The shape and scale of sorted excesses, by Zhang and Stephens' posterior mean. The shape is shrunk toward 0.5."""
    n, points = x.size, 30 + int(np.sqrt(x.size))
    grid = 1 / x[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * x[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * x).mean(axis=1)
    theta = normalised(n * (np.log(-grid / shapes) - shapes - 1)) @ grid
    k = float(np.log1p(-theta * x).mean())
    return (n * k + 5) / (n + 10), float(-k / theta)
