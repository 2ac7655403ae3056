"""Exact inference for a few values of another family, by importance sampling over the states too.

    p(x | y) is proportional to (the sites' posterior of x) E[w],     w = (the values' density) / (the sites')

The mean of w over draws of the states is unbiased for that expectation, so weighting the hyperparameters by it is
exact. It needs no chain, and so suits many hyperparameters. The variance of log w grows with the number of values.
"""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dhm.inference.laplace import importance_sample
from dhm.inference.mcmc.frames import Frame, SitedModel, WeightFrame
from dhm.inference.mcmc.paths import MOST_PATHS
from dhm.inference.proposal import Proposal
from dhm.inference.sample import Paths, Sample, systematic
from dhm.inference.settings import Settings
from dhm.inference.target import FAILURES, Point, Target
from dhm.runtime.jit import Array
from dhm.sampling.convergence import effective_size, normalised
from dhm.statespace.system.loglik import LoglikTerms

# So many draws of the states go with each point. At the mode they must be worth at least a few independent ones.
PARTICLES, LEAST_WORTH = 96, 3.0
MOST_VALUES = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatedTarget(Target):
    """Its density is an unbiased estimate, whose random numbers are fixed by the seed and the point."""

    model: SitedModel
    seed: int

    def particles(self, x: Array) -> tuple[Frame, Array, Array]:
        """The frame, the normals of each draw in a column, and the draws' log weights."""
        frame, rng = WeightFrame(self.model, x), np.random.default_rng([self.seed, zlib.crc32(x.tobytes())])
        half = rng.standard_normal((self.model.regressors.size, PARTICLES // 2))
        u = np.hstack([half, -half])
        with np.errstate(all="ignore"):
            return frame, u, frame.log_weights(np.ascontiguousarray(frame.image([u])))

    def at(self, x: Array) -> Point:
        unknown = LoglikTerms(math.nan, math.nan, math.nan)
        try:
            with np.errstate(all="ignore"):
                frame, _, logs = self.particles(x)
                density = frame.log_density + logs.max() + float(np.log(np.exp(logs - logs.max()).mean()))
        except FAILURES:
            return Point(x, -math.inf, unknown)
        constant = self.obs.rows.t.size * math.log(2 * math.pi) / 2
        return Point(x, density + constant if math.isfinite(density) else -math.inf, unknown)


def reweighted(model: SitedModel, proposal: Proposal, settings: Settings, rng: np.random.Generator) -> Sample | None:
    """Weighted points with equally weighted paths; or None, if the states' weights are too uneven to try."""
    if not model.small or model.observed.y.size > MOST_VALUES:
        return None
    target = EstimatedTarget(model.space, model.obs, None, model=model, seed=int(rng.integers(2**63)))
    trials = [target.particles(x)[2] for x in proposal.place(0.5 * rng.standard_normal((9, model.space.size)))]
    if np.median([effective_size(normalised(logs)) if logs.max() > -math.inf else 0 for logs in trials]) < LEAST_WORTH:
        return None
    sample = importance_sample(target, proposal, settings, rng)[0]
    at, states = systematic(sample.weights, settings.draws if settings.sized else MOST_PATHS // 2, rng.random()), []
    for i, count in zip(*np.unique(at, return_counts=True), strict=True):
        frame, u, logs = target.particles(sample.x[i])
        chosen = systematic(special.softmax(logs), count, rng.random())
        states += [frame.states([u[:, j]], u[:, j]) for j in chosen]
    return replace(sample, paths=Paths(at, states))
