"""Keeping a posterior current as rows arrive: step each filter, reweight the draws, and refresh them if need be.

A draw's weight is multiplied by p(new rows | old rows, its hyperparameters), which its filter's step gives. This is
sequential importance sampling, so the cost of an update does not grow until the weights have decayed.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from dhm.data.records import Records
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import warn
from dhm.inference.methods import Outcome, refresh, single_point
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.inference.propagation import UNSETTLED, ExpectationPropagation
from dhm.inference.sample import Sample
from dhm.inference.target import Target
from dhm.online.fixed_lag import extended, lattice_parts
from dhm.online.relearning import has_outgrown, loadings_are_due, remeasured
from dhm.sampling.convergence import effective_size
from dhm.statespace.system.loglik import LoglikTerms

# The draws are refreshed when their effective number falls to this share of what it was.
DECAYED = 0.4
# An update fits its new sites given the old. All are revised together when the history has grown by this share.
GROWN = 0.1
STALE = (
    "The weights of this slim fit's draws have decayed, to {:.0f} effective draws from {:.0f}, and without the history "
    "it cannot refresh them. Its intervals may be too narrow. Fit again."
)
UNREVISED = (
    "These rows moved the states so far that the approximation to earlier rows needs revising, which a slim fit cannot "
    "do. Its forecasts may be poor. Fit again."
)


def taken_in(posterior: Posterior, history: History, new: Records | None, learn: bool, corrected: bool) -> Posterior:
    """With new rows, or a revised history in which values may have been `corrected`."""
    if parts := lattice_parts(posterior):
        return extended(posterior, parts, history, None if corrected else new, learn)
    stale = corrected
    if learn or corrected:
        history, stale = remeasured(history, new, corrected or has_outgrown(posterior, history))
    return updated(posterior, history, None if stale else new, learn, None, stale or corrected)


def updated(
    posterior: Posterior,
    history: History,
    new: Records | None,
    learn: bool,
    space: ParameterSpace | None = None,
    stale: bool = False,
) -> Posterior:
    """Step every particle through the `new` rows or, without them, filter a revised history anew. Then reweight.

    A "map" fit seeks its mode again if it is `stale`, or the history has grown.
    """
    restacked = history.design.stacked != posterior.space.design.stacked
    at_mode = posterior.outcome.method == "map" and posterior.space.size
    due = (at_mode and (stale or has_outgrown(posterior, history))) or loadings_are_due(history, stale)
    if restacked or (learn and due):
        space = (space or posterior.space).pooling(history)
        # Once the responses' covariance is no longer integrated out, the old values lack it.
        start = None if restacked else posterior.modal.coordinates(space)
        return Posterior.of(history, posterior.settings, space, start, posterior.refreshes + 1)
    revised, slim = posterior.revised, history.dropped is not None
    if posterior.space.likelihood is not None and history.periods > (1 + GROWN) * revised and not slim:
        new = None
    if posterior.space.likelihood is not None and new is not None:
        history, new = _sited(posterior, posterior.space, history, new)
    space = posterior.space if new is not None else replace(space or posterior.space, history=history)
    if space.likelihood is not None and new is None:
        history, revised = _sited(posterior, space, history, None)[0], history.periods
    obs = (
        None if new is None else history.reduced(history.observations(new, posterior.history.periods, history.periods))
    )

    def renewed(particle: Particle) -> Particle:
        if obs is not None:
            return particle.stepped(posterior.history, history, obs)
        particle = Particle(space, particle.x, particle.seed)
        particle.state(history)
        return particle

    drift = []
    if new is not None and posterior._drift:
        drift = [posterior._drift[0].extended(posterior.modal, posterior.modal.state(posterior.history), history, new)]
    moved = replace(posterior, history=history, space=space, revised=revised, _drift=drift)
    if not (posterior.sampled and space.size):
        outcome = Outcome("map", None, single_point(np.zeros(0))) if posterior.sampled else posterior.outcome
        return replace(moved, outcome=outcome, _particles={0: renewed(posterior.modal)})
    sample = posterior.outcome.sample
    chosen, weights = posterior.to_carry()
    old = {i: posterior.particle(point) for i, point in enumerate(chosen)}
    old |= {-1: posterior.modal} if space.likelihood or slim or drift else {}
    particles = dict(zip(old, posterior.each(list(old.values()), renewed, "Updating the draws"), strict=True))
    sample, carried = sample.only(chosen, weights), posterior.carried or effective_size(weights)
    if np.isnan(sample.loglik_terms).any():
        sample = replace(
            sample, loglik_terms=np.array([old[i].loglik_terms(posterior.history) for i in range(chosen.size)])
        )
    if learn:
        sample = _reweighted(posterior, sample, [particles[i].loglik_terms(history) for i in range(chosen.size)])
    moved = replace(
        moved,
        outcome=posterior.outcome._replace(sample=sample),
        carried=carried,
        frozen=not learn,
        _particles=particles,
    )
    decayed = learn and effective_size(sample.weights) < DECAYED * carried
    if decayed and slim:
        warn(STALE.format(effective_size(sample.weights), carried))
    return _refreshed(moved) if decayed and not slim else moved


def _sited(
    posterior: Posterior, space: ParameterSpace, history: History, new: Records | None
) -> tuple[History, Records | None]:
    """With sites for the new rows or, without any, with all the sites revised. Both are at the modal values.

    The new rows come back too, unless they moved the states so far that the old sites need revising.
    """
    values, begin = posterior.modal.values(), 0 if new is None else posterior.history.periods
    propagation = ExpectationPropagation(space, history, history.records if new is None else new, begin, values)
    state = None if new is None else posterior.modal.state(posterior.history)
    if not propagation.settle(values, state):
        warn(UNSETTLED)
    if new is None:
        return history.sited(propagation.result()), None
    history = replace(history, batches=posterior.history.batches.then(new := propagation.result()))
    if not propagation.surprised(state):
        return history, new
    if history.dropped is not None:
        warn(UNREVISED)
    return history, None if history.dropped is None else new


def _reweighted(posterior: Posterior, sample: Sample, after: list[LoglikTerms]) -> Sample:
    news = [
        b.loglik(posterior.scale) - LoglikTerms.of(a).loglik(posterior.scale)
        for a, b in zip(sample.loglik_terms, after, strict=True)
    ]
    log_weights, q = sample.log_weights + news, math.isqrt(sample.loglik_terms.shape[1] - 2)
    loglik_terms, log_evidence = (
        np.array([each.flat(q) for each in after]),
        sample.log_evidence + float(logsumexp(log_weights)),
    )
    return replace(sample, log_weights=log_weights, loglik_terms=loglik_terms, log_evidence=log_evidence)


def _refreshed(posterior: Posterior) -> Posterior:
    space, count = posterior.space.pooling(posterior.history), posterior.refreshes + 1
    if space.likelihood is not None or any(dynamics.term.coupled for dynamics in space.dynamics):
        return Posterior.of(posterior.history, posterior.settings, space, posterior.modal.coordinates(space), count)
    target, rng = Target(space, posterior.history.obs, posterior.scale), posterior.settings.generator(0, count)
    old = posterior.outcome.sample
    old = replace(old, x=np.array([posterior.particle(i).coordinates(space) for i in range(len(old.x))]))
    outcome = refresh(target, old, posterior.modal.coordinates(space), posterior.settings, rng)
    return type(posterior)(posterior.history, space, posterior.settings, outcome, refreshes=count)
