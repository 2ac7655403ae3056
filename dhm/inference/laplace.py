"""Draws around the mode, corrected by importance weights.

    weight(x) = p(x | y) / sum over rounds r of share[r] q[r](x),     for each row x of the draws (n, size)

The proposal starts from the Laplace approximation and is refitted after each round. Every draw is weighted against
the mixture of all rounds' proposals, so none is wasted.
"""

import itertools
import math
from functools import partial

import numpy as np
from scipy.special import logsumexp

from dhm.inference.proposal import Component, Proposal, VarianceProposal
from dhm.inference.sample import Sample
from dhm.inference.settings import Settings
from dhm.inference.target import Point, Target
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import (
    GOOD_PARETO_K,
    Convergence,
    effective_size,
    normalised,
    of_weighted,
    pareto_smoothed,
)
from dhm.sampling.driver import TASK_FLOPS

# Below this many effective draws for each one made, Hamiltonian moves are the quicker way. It is judged only after
# some rounds of adapting.
LEAST_EFFICIENCY, FAIR_TRIAL, MOST_ROUNDS = 0.012, 12, 100
# Below this, the posterior may be a curved ridge, and a proposal on the variances joins in.
CURVED = 0.35
# Where most weights are nearly equal, a few of ten times the mean make Pareto k large though they do no harm. So k is
# overruled if the raw weights are this efficient, and none has more than this share of the total.
EVEN_EFFICIENCY, EVEN_SHARE = 0.5, 0.01


@serial_blas()
def _evaluate(task: tuple[Target, Array]) -> list[Point]:
    target, points = task
    with target.space.expecting(points):
        return [target.at(x) for x in points]


def evaluate(target: Target, x: Array, settings: Settings, progress: Progress) -> list[Point]:
    """The density at many points, side by side."""
    pieces, points = min(len(x), max(4, math.ceil(len(x) * target.obs.cost / TASK_FLOPS))), []
    for found in settings.run(_evaluate, [(target, part) for part in np.array_split(x, pieces)], target.obs.cost):
        points += found
        progress.advance(len(found))
    return points


def reliable(sample: Sample, settings: Settings) -> bool:
    """Whether the weights pass every check."""
    assert sample.convergence is not None
    return not sample.heavy_tailed and sample.convergence.reached(settings.ess)


def settled(sample: Sample, target: Target, settings: Settings) -> bool:
    """Whether they do, and batches of draws also agree on what a summary reports."""
    used = sample.weights > 0
    judge = partial(of_weighted, weights=sample.weights[used], batches=max(settings.chains, 2))
    return reliable(sample, settings) and target.space.agrees(sample.x[used], judge)


def importance_sample(
    target: Target, proposal: Proposal, settings: Settings, rng: np.random.Generator, rounds: int | None = None
) -> tuple[Sample, Proposal]:
    """Draw until the sample is reliable, or clearly will not become so, or for a fixed number of rounds."""
    attempts: dict[Component, int] = {}
    points: list[Point] = []
    size, planned = round(settings.ess / 2), 3
    most = min(MOST_ROUNDS, max(3, int(settings.budget(target.obs.count) / 2 / (size * target.obs.cost))))
    shares: dict[Component, int] = {proposal: size}
    with Progress("Importance draws", 3 * size, settings.progress) as progress:
        for done in itertools.count(1):
            progress.total = size * max(planned, done)
            for part, count in shares.items():
                attempts[part] = attempts.get(part, 0) + count
            points += evaluate(target, np.vstack([p.draw(rng, n) for p, n in shares.items()]), settings, progress)
            sample = _weighted(points, target.flat(points), attempts, settings)
            efficiency = effective_size(sample.weights) / len(points)
            planned = min(most, math.ceil(2 / efficiency))
            if efficiency < 0.75:
                proposal = proposal.refitted(sample.x, sample.weights)
            hopeless = (done >= FAIR_TRIAL and efficiency < LEAST_EFFICIENCY) or done >= most
            if done == rounds or hopeless or settled(sample, target, settings):
                break
            shares = {proposal: size}
            if proposal.ridge and efficiency < CURVED and (done == 1 or _follows(proposal, sample)):
                shares = {proposal: size // 5, proposal.ridge: size}
            elif done > 1 and efficiency < CURVED and effective_size(sample.weights) > 2 * sample.x.shape[1]:
                shares = {proposal: size // 3, VarianceProposal.fitted(sample.x, sample.weights): size}
    return sample, proposal


def _follows(proposal: Proposal, sample: Sample) -> bool:
    """Whether the proposal's ridge fits the weighted draws better than it does itself."""
    assert proposal.ridge is not None
    return bool(sample.weights @ (proposal.ridge.log_density(sample.x) - proposal.log_density(sample.x)) > -0.5)


def _weighted(
    points: list[Point],
    loglik_terms: Array,
    attempts: dict[Component, int],
    settings: Settings,
) -> Sample:
    x, density = np.array([point.x for point in points]), np.array([point.log_density for point in points])
    ratios = density - logsumexp([p.log_density(x) + math.log(n / len(x)) for p, n in attempts.items()], axis=0)
    if not np.isfinite(ratios).any():
        return Sample(
            x, np.zeros(len(x)), loglik_terms, Convergence(*np.ones((2, x.shape[1]))), math.inf, heavy_tailed=True
        )
    smoothed, k = pareto_smoothed(ratios)
    convergence = of_weighted(x, normalised(smoothed), max(settings.chains, 2))
    log_evidence = float(logsumexp(ratios)) - math.log(ratios.size)
    return Sample(x, smoothed, loglik_terms, convergence, k, log_evidence, False, heavy_tailed(normalised(ratios), k))


def heavy_tailed(weights: Array, k: float) -> bool:
    """Whether raw weights, whose tail has shape k, are too uneven to trust."""
    even = effective_size(weights) > EVEN_EFFICIENCY * weights.size and weights.max() < EVEN_SHARE
    return k >= GOOD_PARETO_K and not even
