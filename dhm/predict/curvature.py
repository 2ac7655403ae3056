"""A "map" fit's hyperparameters, spread about their mode by its curvature.

A forecast hardly feels their uncertainty beside its own noise. A return level has no noise, and far in the tail most
of its uncertainty is the shape's, so it is mixed over the Laplace approximation, weighted where that is cheap.
"""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from dhm.errors import warn
from dhm.inference.laplace import importance_sample
from dhm.inference.mode import Mode
from dhm.inference.posterior import Posterior
from dhm.inference.proposal import Proposal
from dhm.inference.sample import Sample
from dhm.inference.target import Target
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.sampling.convergence import effective_size

# There are as many points in this range as the filters can afford, and as keep points times rows within the budget.
LEAST_POINTS, MOST_POINTS, BUDGET = 16, 256, 1.6e5
# Up to this many coordinates, and this much arithmetic in a likelihood, some rounds of importance draws correct it.
MOST_WEIGHTED, CHEAP, ROUNDS = 6, 1e7, 4
HELD = (
    'A slim fit by "map" cannot vary its terms\' hyperparameters, so these intervals leave out their uncertainty. '
    "Use a fit saved in full, or another method."
)
_FOUND: WeakKeyDictionary[Posterior, dict[int, Posterior]] = WeakKeyDictionary()


def about_mode(posterior: Posterior, rows: int) -> Posterior:
    """For a question about this many rows: the posterior itself, unless it holds unknowns at their mode."""
    space = posterior.space
    if posterior.sampled or not space.size:
        return posterior
    slim = posterior.history.dropped is not None
    if slim and not set(space.owners) <= {constant.name for constant in space.noise}:
        warn(HELD)
    most = min(BUDGET / max(rows, 1), posterior.affordable(3e10, LEAST_POINTS, MOST_POINTS))
    count, found = 2 ** int(math.log2(max(most, LEAST_POINTS))), _FOUND.setdefault(posterior, {})
    if count not in found:
        with serial_blas():
            found[count] = (
                _constants_only(posterior, count) if slim else _mixed_over(posterior, _approximation(posterior, count))
            )
    return found[count]


def _normals(count: int, size: int) -> Array:
    """(count, size) standard normal values, stratified on every axis."""
    from scipy.stats import qmc  # slow to import

    z = special.ndtri((qmc.Sobol(size, seed=0).random(count).argsort(axis=0).argsort(axis=0) + 0.5) / count)
    return np.asarray(z / z.std())


def _approximation(posterior: Posterior, count: int) -> Sample:
    """The log of an sd that could be zero falls off sharply above its mode, so each side gets its own scale."""
    target, x = Target(posterior.space, posterior.history.obs, posterior.scale), posterior.modal.x
    proposal = Proposal.around(Mode(target, target.with_gradient(x), None))
    if count == MOST_POINTS and x.size <= MOST_WEIGHTED and target.obs.cost < CHEAP:
        # The fit's seed and draws play no part, since a fit by "map" does not otherwise depend on them.
        settings = replace(posterior.settings, draws=1000)
        sample = importance_sample(target, proposal, settings, np.random.default_rng(0), ROUNDS)[0]
        if not sample.heavy_tailed and effective_size(sample.weights) > count / 2:
            return sample
    return _even(proposal.place(_normals(count, x.size)))


def _even(x: Array) -> Sample:
    return Sample(x, np.zeros(len(x)), np.full((len(x), 3), np.nan))


def _constants_only(posterior: Posterior, count: int) -> Posterior:
    """With no rows to filter again, the family's constants vary by the saved curvature, and the states stay."""
    space, mode = posterior.space, posterior.outcome.mode
    assert mode is not None
    constant = np.isin(space.owners, [each.name for each in space.noise])
    moves = _normals(count, space.size) @ np.linalg.cholesky(mode.covariance).T
    found, state = (
        _mixed_over(posterior, _even(posterior.modal.x + moves * constant)),
        posterior.modal.state(posterior.history),
    )
    for i in range(count):
        found.particle(i)._state = state
    return found


def _mixed_over(posterior: Posterior, sample: Sample) -> Posterior:
    return replace(posterior, outcome=posterior.outcome._replace(method="laplace", sample=sample), _particles={})
