"""Markov chains on the hyperparameters, with the states integrated out.

Drawing a variance given its states crawls when the variance is small, since the states then pin it down. So a sweep
never conditions on them: it tries a jump to a fresh draw from the proposal and, where such jumps are seldom accepted,
follows with a Hamiltonian move in the proposal's standardised coordinates. States are drawn by FFBS when asked for.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dhm.inference.laplace import evaluate
from dhm.inference.proposal import Proposal
from dhm.inference.sample import Sample
from dhm.inference.settings import Settings
from dhm.inference.target import Point, Target
from dhm.runtime.jit import Array
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import Convergence, normalised, of_weighted
from dhm.sampling.driver import Chains

ACCEPTANCE = 0.8
MOST_LEAPS = 32
MOST_REJUVENATING_SWEEPS = 20


@dataclass
class Walker:
    """One chain's state."""

    point: Point
    rng: np.random.Generator
    step: float | None  # of the Hamiltonian move, if it makes one
    tuned: int = 0
    offered: float = math.nan  # log (density / proposal's) at the last jump offered


def jump(chain: Walker, target: Target, proposal: Proposal) -> None:
    """An independence Metropolis-Hastings step."""
    offer = target.at(proposal.draw(chain.rng, 1)[0])
    ratio, current = (point.log_density - float(proposal.log_density(point.x)) for point in (offer, chain.point))
    chain.offered = ratio
    if -chain.rng.exponential() < ratio - current:
        chain.point = offer


def leap(chain: Walker, target: Target, proposal: Proposal, step: float, length: float = 1.7) -> float:
    """A Hamiltonian move of about this length. Returns its chance of acceptance."""
    point = chain.point if chain.point.gradient is not None else target.with_gradient(chain.point.x)
    if point.gradient is None:
        return 0.0
    chain.point, u, momentum = point, proposal.standardise(point.x), chain.rng.standard_normal(point.x.size)
    jacobian, force = proposal.pull_back(u, point.gradient)
    before = point.log_density + jacobian - momentum @ momentum / 2
    step *= chain.rng.uniform(0.6, 1.2)
    for _ in range(min(MOST_LEAPS, math.ceil(chain.rng.uniform(length - 0.5, length + 0.5) / step))):
        momentum = momentum + step / 2 * force
        u = u + step * momentum
        point = target.with_gradient(proposal.place(u))
        if point.gradient is None or point.log_density < chain.point.log_density - 1000:
            return 0.0
        jacobian, force = proposal.pull_back(u, point.gradient)
        momentum = momentum + step / 2 * force
    chance = math.exp(min(0.0, float(point.log_density + jacobian - momentum @ momentum / 2 - before)))
    if chain.rng.random() < chance:
        chain.point = point
    return chance


class CollapsedMoves(NamedTuple):
    """See `Moves`. Each kept point comes with the jump that was offered in its sweep."""

    target: Target
    proposal: Proposal
    step: float | None  # the shortest that any chain takes, if they leap

    @property
    def cost(self) -> float:
        leaps = min(MOST_LEAPS, math.ceil(2 / self.step)) if self.step else 0
        return self.target.obs.cost * (1 + leaps * self.target.gradient_cost)

    def sweep(self, chain: Walker, rng: np.random.Generator, tuning: bool) -> Walker:
        jump(chain, self.target, self.proposal)
        if chain.step is not None:
            chance = leap(chain, self.target, self.proposal, chain.step)
            if tuning:
                chain.tuned += 1
                chain.step = min(1.2, chain.step * math.exp(1.5 * (chance - ACCEPTANCE) / chain.tuned**0.6))
        return chain

    def watched(self, chain: Walker) -> Array:
        return chain.point.x

    def keep(self, chain: Walker, rng: np.random.Generator) -> tuple[Point, float]:
        return chain.point._replace(gradient=None), chain.offered


def run_chains(
    target: Target, proposal: Proposal, starts: list[Point], settings: Settings, rng: np.random.Generator, leaps: bool
) -> Sample:
    """Warm up, then sample until the chains converge or the budget is spent."""
    moves = CollapsedMoves(target, proposal, 0.8 / proposal.centre.size**0.25 if leaps else None)
    walkers = [(Walker(point, own, moves.step), own) for point, own in zip(starts, rng.spawn(len(starts)), strict=True)]
    values, length = target.obs.count, math.ceil(max(settings.draws, settings.ess) / settings.chains)
    warmup, most = settings.sweeps(moves.cost, values, 100 if leaps else 20)
    planned = warmup + min(length, most)
    with Progress("Markov chain sweeps", None, settings.progress) as progress:
        run = partial(settings.run, cost=target.obs.cost)
        chains: Chains[Walker, tuple[Point, float]] = Chains(walkers, progress, run)
        if leaps and warmup >= 20:
            early = chains.extend(moves, warmup * 2 // 3, planned)[:, warmup // 6 :].reshape(-1, proposal.centre.size)
            proposal = proposal.refitted(early, np.full(len(early), 1 / len(early)), independent=0.5)
        chains.extend(moves._replace(proposal=proposal), warmup, planned)
        moves = CollapsedMoves(target, proposal, min(piece.state.step or 0.0 for piece in chains.pieces))
        # Jumps alone get a quarter of the budget, since leaps will follow if they fail.
        most = max(min(length, most), settings.sweeps(moves.cost, values, 0)[1] // (1 if leaps else 4))
        x, convergence, kept = chains.sample(moves, length, most, settings.ess, target.space.agrees)
    (points, offered), x = map(list, zip(*kept.values(), strict=True)), x.reshape(-1, x.shape[2])
    log_evidence = _bridge(_ratios(points, proposal), np.array(offered))
    return Sample(x, np.zeros(len(x)), target.flat(points), convergence, None, log_evidence, True)


def rejuvenate(
    target: Target, proposal: Proposal, x: Array, settings: Settings, rng: np.random.Generator
) -> Sample | None:
    """Offer every point jumps until hardly any can have stayed put. None if too few jumps are accepted for that."""
    with Progress("Refreshing the draws", None, settings.progress) as progress:
        points, staying, count = evaluate(target, x, settings, progress), 1.0, len(x)
        history: list[Array] = []  # the offers made since the proposal last changed
        for sweep in range(MOST_REJUVENATING_SWEEPS):
            offers = evaluate(target, proposal.draw(rng, count), settings, progress)
            offered, current = (_ratios(some, proposal) for some in (offers, points))
            accepted = current - rng.exponential(size=count) < offered
            points = [offer if taken else point for point, offer, taken in zip(points, offers, accepted, strict=True)]
            # The first sweep's rate says more about how far the points had decayed than about the proposal.
            staying *= 1 - min(accepted.mean(), 0.8 if sweep else 0.5)
            x = np.array([point.x for point in points])
            history.append(offered)
            if staying < 0.03 and _unreached(np.concatenate(history), len(history)) < 0.02:
                rhat = of_weighted(x, np.full(count, 1 / count), max(settings.chains, 2)).rhat
                convergence = Convergence(np.full(rhat.size, count * (1 - staying)), rhat)
                log_evidence = _bridge(np.where(accepted, offered, current), offered)
                return Sample(x, np.zeros(count), target.flat(points), convergence, None, log_evidence)
            if sweep >= 2 and accepted.mean() < 0.2:
                break
            poor = accepted.mean() < 0.5 or (sweep < 3 and _unreached(offered, 4) > 0.02)
            if poor and np.isfinite(offered).any():
                proposal, history = proposal.refitted(np.array([offer.x for offer in offers]), normalised(offered)), []
    return None


def _unreached(offered: Array, sweeps: int) -> float:
    """The share of the posterior that so many jumps would not have filled: where the proposal is too thin.

    Most jumps may be accepted while a long tail is still all but empty.
    """
    if not np.isfinite(offered).any():
        return 1.0
    weights = np.sort(normalised(offered))
    leaving = (np.cumsum(weights) / np.maximum(weights, 1e-300) + np.arange(weights.size)[::-1]) / weights.size
    return float(weights @ (1 - np.minimum(leaving, 1.0)) ** sweeps)


def _ratios(points: list[Point], proposal: Proposal) -> Array:
    return np.array([point.log_density for point in points]) - proposal.log_density(np.array([p.x for p in points]))


def _bridge(visited: Array, offered: Array) -> float:
    """The log marginal likelihood, by Meng and Wong's bridge between the chains and the jumps offered to them."""
    estimate = float(np.median(visited))
    for _ in range(100):
        top, bottom = offered - np.logaddexp(offered, estimate), -np.logaddexp(visited, estimate)
        estimate = float(logsumexp(top) - logsumexp(bottom))
    return estimate
