"""The methods of `Model.fit`, and the choice between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhm.errors import ModelError, warn
from dhm.inference.gibbs import rejuvenate, run_chains
from dhm.inference.laplace import importance_sample, reliable
from dhm.inference.mode import Mode, find_mode
from dhm.inference.proposal import Proposal
from dhm.inference.sample import Sample, systematic
from dhm.inference.settings import Settings
from dhm.inference.target import Target
from dhm.statespace.convergence import effective_size
from dhm.statespace.jit import Array
from dhm.statespace.machine import require_memory

# Importance weights collapse in more coordinates than this, so they are not tried unless asked for.
MOST_WEIGHTED_COORDINATES = 60
# With a proposal this good, jumps alone are quicker than Hamiltonian moves.
JUMPS_SUFFICE = 0.3


class Outcome(NamedTuple):
    """What a method found."""

    method: str
    mode: Mode | None
    sample: Sample
    trouble: str | None = None


def single_point(x: Array) -> Sample:
    """A sample of one."""
    return Sample(x[None], np.zeros(1), np.zeros((1, 3)))


def infer(target: Target, settings: Settings) -> Outcome:
    """Apply the method asked for, and warn if its result may be poor."""
    space = target.space
    if settings.method == "exact":
        learned = ", ".join(space.places) or "each group's obs.sd"
        raise ModelError(f'method="exact" needs every variance known, but these are learned: {learned}. Give numbers.')
    mode = find_mode(target, space.start(), settings.progress)
    if settings.method == "map":
        outcome = Outcome("map", mode, single_point(mode.point.x), mode.trouble)
    else:
        outcome = _sampled(mode, settings, settings.generator(0), None)
    if outcome.trouble:
        warn(outcome.trouble)
    return outcome


def refresh(target: Target, old: Sample, start: Array, settings: Settings, rng: np.random.Generator) -> Outcome:
    """Resample decayed weights, and move the survivors apart by MCMC. Where jumps fail to, sample afresh."""
    survivors = old.x[systematic(old.weights, len(old.x), rng.random())]
    mode = find_mode(target, start, settings.progress)
    if mode.point.x.size <= MOST_WEIGHTED_COORDINATES:
        sample = rejuvenate(target, Proposal.around(mode), survivors, settings, rng)
        if sample is not None:
            return Outcome("gibbs", mode, sample)
    settings = settings if settings.method == "gibbs" else replace(settings, method="auto")
    outcome = _sampled(mode, settings, rng, rng.choice(survivors, settings.chains))
    if outcome.trouble:
        warn(outcome.trouble)
    return outcome


def _sampled(mode: Mode, settings: Settings, rng: np.random.Generator, starts: Array | None) -> Outcome:
    target, size = mode.target, mode.point.x.size
    require_memory(
        2e5 * size, f"Sampling {size:,} hyperparameters", 'Use method="map", or give fewer groups their own noise.'
    )
    names = [*target.space.owners, *["a group's obs.sd"] * (size - len(target.space.owners))]
    method, proposal, efficiency = settings.method, Proposal.around(mode), 0.0
    if method == "laplace" or size <= MOST_WEIGHTED_COORDINATES:
        sample, proposal = importance_sample(target, proposal, settings, rng, 2 if method == "gibbs" else None)
        if method != "gibbs" and reliable(sample, settings):
            return Outcome("laplace", mode, sample)
        assert sample.convergence is not None and sample.pareto_k is not None
        if method == "laplace":
            found = f"Pareto k is {sample.pareto_k:.2f}, and {sample.convergence.worst(names)}"
            return Outcome(method, mode, sample, f'The Laplace approximation is poor: {found}. Use method="gibbs".')
        efficiency = effective_size(sample.weights) / len(sample.x)
    offered = map(target.at, proposal.draw(rng, settings.chains) if starts is None else starts)
    points = [point if np.isfinite(point.log_density) else mode.point for point in offered]
    for leaps in (False, True) if efficiency > JUMPS_SUFFICE else (True,):
        sample = run_chains(target, proposal, points, settings, rng, leaps)
        assert sample.convergence is not None
        if sample.convergence.reached(settings.ess):
            return Outcome("gibbs", mode, sample)
        found = sample.convergence.worst(names)
    advice = "Give it a firmer prior, or ask for more draws and warmup."
    return Outcome("gibbs", mode, sample, f"The chains did not converge: {found}. {advice}")
