"""Draws around the mode, corrected by importance weights.

The proposal starts from the Laplace approximation and is refitted after each round. Every draw is weighted against
the mixture of all rounds' proposals, so none is wasted.
"""

import math

import numpy as np
from scipy.special import logsumexp

from dhm.inference.proposal import Proposal
from dhm.inference.sample import Sample
from dhm.inference.settings import Settings
from dhm.inference.target import Point, Target
from dhm.statespace.convergence import (
    GOOD_PARETO_K,
    Convergence,
    effective_size,
    normalised,
    of_weighted,
    pareto_smoothed,
)
from dhm.statespace.jit import Array
from dhm.statespace.machine import serial_blas
from dhm.statespace.progress import Progress

# Below this many effective draws for each one made, Markov chains are the quicker way.
LEAST_EFFICIENCY = 0.06
# Where most weights are nearly equal, a few of ten times the mean make Pareto k large though they do no harm. So k is
# overruled if the raw weights are this efficient, and none has more than this share of the total.
EVEN_EFFICIENCY, EVEN_SHARE = 0.5, 0.01
# About a quarter of a second of arithmetic: the longest that Ctrl-C waits for a thread.
TASK_FLOPS = 5e9


@serial_blas()
def _evaluate(task: tuple[Target, Array]) -> list[Point]:
    return [task[0].at(x) for x in task[1]]


def evaluate(target: Target, x: Array, settings: Settings, progress: Progress) -> list[Point]:
    """The density at many points, side by side."""
    pieces, points = min(len(x), max(4, math.ceil(len(x) * target.table.cost / TASK_FLOPS))), []
    for found in settings.run(_evaluate, [(target, part) for part in np.array_split(x, pieces)], target.table.cost):
        points += found
        progress.advance(len(found))
    return points


def reliable(sample: Sample, settings: Settings) -> bool:
    """Whether the weights pass every check."""
    assert sample.convergence is not None
    return not sample.heavy_tailed and sample.convergence.reached(settings.ess)


def importance_sample(
    target: Target, proposal: Proposal, settings: Settings, rng: np.random.Generator, rounds: int | None = None
) -> tuple[Sample, Proposal]:
    """Draw until the sample is reliable, or clearly will not become so, or for a fixed number of rounds."""
    proposals, points, size = [], [], round(settings.ess / 2)
    with Progress("Importance draws", 3 * size, settings.progress) as progress:
        while True:
            proposals.append(proposal)
            progress.total = size * max(3, len(proposals))
            points += evaluate(target, proposal.draw(rng, size), settings, progress)
            sample = _weighted(points, proposals, settings)
            efficiency = effective_size(sample.weights) / len(points)
            if efficiency < 0.75:
                proposal = proposal.refitted(sample.x, sample.weights)
            hopeless = len(proposals) >= 4 and efficiency < LEAST_EFFICIENCY or len(proposals) >= 2 / LEAST_EFFICIENCY
            if len(proposals) == rounds or hopeless or reliable(sample, settings):
                return sample, proposal


def _weighted(points: list[Point], proposals: list[Proposal], settings: Settings) -> Sample:
    x, density = np.array([point.x for point in points]), np.array([point.log_density for point in points])
    evidence = np.array([point.evidence for point in points])
    ratios = density - logsumexp([proposal.log_density(x) for proposal in proposals], axis=0) + math.log(len(proposals))
    if not np.isfinite(ratios).any():
        return Sample(
            x, np.zeros(len(x)), evidence, Convergence(*np.ones((2, x.shape[1]))), math.inf, heavy_tailed=True
        )
    smoothed, k = pareto_smoothed(ratios)
    convergence = of_weighted(x, normalised(smoothed), max(settings.chains, 2))
    log_evidence = float(logsumexp(ratios)) - math.log(ratios.size)
    return Sample(x, smoothed, evidence, convergence, k, log_evidence, False, heavy_tailed(normalised(ratios), k))


def heavy_tailed(weights: Array, k: float) -> bool:
    """Whether raw weights, whose tail has shape k, are too uneven to trust."""
    even = effective_size(weights) > EVEN_EFFICIENCY * weights.size and weights.max() < EVEN_SHARE
    return k >= GOOD_PARETO_K and not even
