"""The methods of `Model.fit`, and the choice between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhm.design.history import History
from dhm.design.observation.approximated import FamilyValues
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import ModelError, warn
from dhm.inference.laplace import importance_sample, reliable, settled
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.lattice.dynamics import Setting
from dhm.inference.lattice.sampler import LatticeSampler
from dhm.inference.mcmc.frames import SitedModel
from dhm.inference.mcmc.hyperparameters import rejuvenate, run_chains
from dhm.inference.mcmc.latent import LatentSampler
from dhm.inference.mcmc.paths import sample_paths
from dhm.inference.mode import Mode, find_mode
from dhm.inference.propagation import approximate, doubt
from dhm.inference.proposal import Proposal
from dhm.inference.reweighted import reweighted
from dhm.inference.sample import Sample, systematic
from dhm.inference.settings import Settings
from dhm.inference.target import Point, Target
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.sampling.convergence import Convergence, effective_size
from dhm.statespace.system.loglik import LoglikTerms
from dhm.support import require, supports

# Importance weights collapse in more coordinates than this, so they are not tried unless asked for.
MOST_WEIGHTED_COORDINATES = 60
# With a proposal this good, jumps alone are quicker than Hamiltonian moves.
JUMPS_SUFFICE = 0.3
# Unless the family is Gaussian, "auto" runs exact chains if they should converge within this share of their budget,
# or this much arithmetic. If the approximation that it takes otherwise proves poor, they may have all of it.
QUICK_SHARE, LEAST_WAIT = 0.06, 3e11
# With more hyperparameters than this, the exact sampler first fits its proposal to the approximate posterior.
FEW_COORDINATES = 5
PILOT_PERIODS = 4
# With this many periods, and this many values for each hyperparameter, forecasts hardly feel their uncertainty.
AMPLE_PERIODS, AMPLE_VALUES_EACH = 36, 150
# A refresh tries this many rounds of importance draws, which cost about as much as moving the old draws would.
REFRESHING_ROUNDS = 5


class Outcome(NamedTuple):
    """What a method found."""

    method: str
    mode: Mode | None
    sample: Sample
    trouble: str | None = None


def single_point(x: Array) -> Sample:
    """A sample of one."""
    return Sample(x[None], np.zeros(1), np.zeros((1, 3)))


def infer(
    space: ParameterSpace, history: History, settings: Settings, start: Array | None = None, refreshes: int = 0
) -> tuple[History, Outcome]:
    """Apply the method asked for, and warn if its result may be poor. The history comes back with any sites."""
    if settings.method == "exact" and (space.size or space.likelihood):
        raise ModelError(f'method="exact" {_obstacle(space)}')
    if settings.sized and settings.method != "map" and (space.size or space.likelihood):
        cause = f"draws={settings.draws:,}"
        require_memory(settings.draws * (1000.0 + 80 * space.size), cause, "A few thousand draws are enough.")
    start, rng = space.start() if start is None else start, settings.generator(0, *[refreshes] * bool(refreshes))
    if space.likelihood is not None:
        history, outcome = _beyond_gaussian(space, history, start, settings, rng)
    elif not space.size:
        outcome = Outcome("map" if history.schema.spec.factors else "exact", None, single_point(start))
    elif (settings.chained or settings.method == "auto") and (parts := Parts.of(space)):
        outcome = _on_lattice(
            Setting(space, parts, CellData(space, history, parts), history.peaks), history, start, settings, rng
        )
    else:
        held = settings.method == "map" or _mode_suffices(space, history, settings)
        target = Target(space, history.obs, space.integrated, held)
        pilot = _pilot(space, history, start, settings)
        mode = find_mode(target, pilot.point.x if pilot else start, settings.progress, before=pilot)
        at_mode = Outcome("map", mode, single_point(mode.point.x), mode.trouble)
        outcome = (
            at_mode if settings.method == "map" or (held and not mode.trouble) else _sampled(mode, settings, rng, None)
        )
    for trouble in filter(None, [outcome.trouble, *space.doubts(outcome.mode.point.x if outcome.mode else start)]):
        warn(trouble)
    return history, outcome


def _mode_suffices(space: ParameterSpace, history: History, settings: Settings) -> bool:
    """Whether the default may forecast from the mode: where draws would be slow to make, and would change little.

    A field's range and a group's own noise rest on few units however many values there are, so they are always drawn.
    """
    plain = settings.method == "auto" and not (
        settings.sized or space.tied or space.pool or history.schema.spec.factors
    )
    plentiful = history.periods >= AMPLE_PERIODS and history.obs.count >= AMPLE_VALUES_EACH * space.size
    return plain and plentiful and space.size > FEW_COORDINATES and space.design.engine.windowed


def drawn(target: Target, start: Array, settings: Settings, refreshes: int) -> Outcome:
    """The draws that `_mode_suffices` put off."""
    outcome = _sampled(find_mode(target, start, settings.progress), settings, settings.generator(0, refreshes), None)
    if outcome.trouble:
        warn(outcome.trouble)
    return outcome


def by_curvature(outcome: Outcome, loglik_terms: LoglikTerms, settings: Settings) -> Outcome:
    """The same without the data: unweighted draws from the normal approximation."""
    assert outcome.mode is not None
    mode, count = outcome.mode, settings.draws
    x, unknown = settings.generator(0).multivariate_normal(mode.point.x, mode.covariance, count), mode.point.x * np.nan
    terms = np.tile(loglik_terms.flat(len(np.atleast_2d(loglik_terms.squares))), (count, 1))
    return Outcome("laplace", mode, Sample(x, np.zeros(count), terms, Convergence(unknown, unknown)))


def _pilot(space: ParameterSpace, history: History, start: Array, settings: Settings) -> Mode | None:
    """An engine that is not recursive is cubic in the periods, so its search starts from the mode of the first few."""
    early = None if space.design.engine.recursive else history.seen.period < history.first + PILOT_PERIODS
    if early is None or history.periods < 2 * PILOT_PERIODS or not early.any():
        return None
    obs = history.observations(history.seen.take(early), 0, PILOT_PERIODS)
    mode, share = find_mode(Target(space, obs, None), start, settings.progress), early.mean()
    diagonal, pairs = mode.memory or (np.ones(start.size), [])
    return replace(mode, memory=(diagonal / share, [(s, y / share) for s, y in pairs]))


def _obstacle(space: ParameterSpace) -> str:
    if space.likelihood is not None:
        return f'needs a Gaussian family, not {type(space.likelihood.family).__name__}. Use "auto" or "mcmc".'
    if "scale" in space.places:
        return 'needs each row to have all its responses or none, or their covariance has no closed form. Use "auto".'
    learned = ", ".join(space.places) or "each group's obs.sd"
    return f"needs every variance known, but these are learned: {learned}. Give numbers."


def _beyond_gaussian(
    space: ParameterSpace, history: History, start: Array, settings: Settings, rng: np.random.Generator
) -> tuple[History, Outcome]:
    """Find the sites, then use their Gaussian model or correct it exactly."""
    assert space.likelihood is not None
    history, mode, trouble = approximate(space, history, start, settings.progress)
    model = SitedModel(space, history.obs, FamilyValues(space.likelihood, history.schema, history.seen))
    method, limit, sampler = settings.method, space.design.engine.limit, LatentSampler(model, None)
    if settings.chained:
        require(limit, "paths", f'method="{method}"')
    # The choice is that of the default draws, so that asking for fewer does not change the method.
    budget = (
        replace(settings, draws=1000).budget(history.obs.count)
        if method == "auto" and supports(limit, "paths")
        else 0.0
    )
    if method == "map" or (mode is None and not settings.chained and sampler.need() > budget):
        return history, Outcome("map", mode, single_point(mode.point.x if mode else start), trouble)
    if mode is None:
        return history, _by_chains(sampler, None, settings, rng)
    sampler, quick = (
        replace(sampler, proposal=Proposal.around(mode)),
        max(QUICK_SHARE * budget, min(budget, LEAST_WAIT)),
    )
    assert sampler.proposal is not None
    if budget and space.size > FEW_COORDINATES:
        sample = reweighted(model, sampler.proposal, settings, rng)
        if sample is not None and reliable(sample, settings):
            return history, Outcome("laplace", mode, sample)
    if settings.chained or (sampler.need() < budget and trouble) or sampler.need() < quick:
        if space.size > FEW_COORDINATES:
            sampler = replace(sampler, proposal=importance_sample(mode.target, sampler.proposal, settings, rng, 4)[1])
        if settings.chained or trouble or sampler.need(sampler.trial(rng)) < quick:
            return history, _by_chains(sampler, mode, settings, rng)
    assert sampler.proposal is not None
    sample, proposal = importance_sample(mode.target, sampler.proposal, settings, rng)
    trouble = trouble or _unreliable(sample, space.owners, settings) or doubt(history, mode)
    sampler = replace(sampler, proposal=proposal)
    if trouble and sampler.need() < budget and sampler.need(sampler.trial(rng)) < 2 * budget:
        return history, _by_chains(sampler, mode, settings, rng)
    return history, Outcome("laplace", mode, sample, trouble)


def _by_chains(sampler: LatentSampler, mode: Mode | None, settings: Settings, rng: np.random.Generator) -> Outcome:
    sample, convergence = sample_paths(sampler, settings, rng)
    return Outcome("gibbs", mode, sample, unconverged(convergence, sampler.space.owners, settings))


def _unreliable(sample: Sample, names: list[str], settings: Settings) -> str | None:
    """A warning, unless importance weights pass their checks."""
    if reliable(sample, settings):
        return None
    assert sample.convergence is not None and sample.pareto_k is not None
    found = f"Pareto k is {sample.pareto_k:.2f}, and {sample.convergence.worst(names)}"
    return f'The Laplace approximation is poor: {found}. Use method="mcmc".'


def _on_lattice(
    setting: Setting, history: History, start: Array, settings: Settings, rng: np.random.Generator
) -> Outcome:
    """No mode is sought, so the posterior median stands in for one."""
    sample, convergence = sample_paths(LatticeSampler.of(setting, start, rng), settings, rng)
    mode = Mode(
        Target(setting.space, history.obs, None), Point(np.median(sample.x, axis=0), np.nan, LoglikTerms()), None
    )
    return Outcome("gibbs", mode, sample, unconverged(convergence, setting.space.owners, settings))


def unconverged(convergence: Convergence, names: list[str], settings: Settings) -> str | None:
    """A warning, unless the chains converged. Quantities beyond the named ones are summaries of the states."""
    if convergence.reached(settings.ess):
        return None
    found = convergence.worst([*names, *["a summary of the states"] * convergence.ess.size])
    return f"The chains did not converge: {found}. Give it a firmer prior, or ask for more draws and warmup."


def refresh(target: Target, old: Sample, start: Array, settings: Settings, rng: np.random.Generator) -> Outcome:
    """Replace decayed draws in the cheapest way that works: a few new ones, jumps from the survivors, or a new fit."""
    survivors = old.x[systematic(old.weights, len(old.x), rng.random())]
    mode = find_mode(target, start, settings.progress)
    if mode.point.x.size <= MOST_WEIGHTED_COORDINATES:
        proposal = Proposal.around(mode)
        if not settings.chained:
            weighted, proposal = importance_sample(target, proposal, settings, rng, REFRESHING_ROUNDS)
            if settled(weighted, target, settings):
                return Outcome("laplace", mode, weighted)
        sample = rejuvenate(target, proposal, survivors, settings, rng)
        if sample is not None:
            return Outcome("gibbs", mode, sample)
    settings = settings if settings.chained else replace(settings, method="auto")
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
        sample, proposal = importance_sample(target, proposal, settings, rng, 2 if settings.chained else None)
        if not settings.chained and reliable(sample, settings):
            return Outcome("laplace", mode, sample)
        if method == "laplace":
            return Outcome(method, mode, sample, _unreliable(sample, names, settings))
        efficiency = effective_size(sample.weights) / len(sample.x)
    offered = map(target.at, proposal.draw(rng, settings.chains) if starts is None else starts)
    points = [point if np.isfinite(point.log_density) else mode.point for point in offered]
    for leaps in (False, True) if efficiency > JUMPS_SUFFICE else (True,):
        sample = run_chains(target, proposal, points, settings, rng, leaps)
        assert sample.convergence is not None
        if sample.convergence.reached(settings.ess):
            break
    return Outcome("gibbs", mode, sample, unconverged(sample.convergence, names, settings))  # type: ignore[arg-type]
