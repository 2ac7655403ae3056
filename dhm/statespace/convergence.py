"""Whether draws can be trusted. The one place that calls ArviZ."""

from typing import NamedTuple

import numpy as np

from dhm.statespace.jit import Array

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
    """Importance weights with their tail smoothed, and the tail's shape k. Above 0.7 they cannot be trusted."""
    from arviz_stats.base import array_stats

    finite, smoothed = np.isfinite(log_weights), np.full(log_weights.size, -np.inf)
    if finite.sum() < 50 or np.ptp(np.sort(log_weights[finite])[-25:]) > 200:
        return log_weights, np.inf
    with np.errstate(all="ignore"):
        # ArviZ takes log-likelihoods to leave out, which are log weights with the sign reversed.
        smoothed[finite], k = array_stats.psislw(log_weights.max() - log_weights[finite])
    return (smoothed, float(k)) if np.isfinite(k) else (log_weights, np.inf)
