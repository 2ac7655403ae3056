"""The posterior's answers about states, on the model's own scale, mixed over its particles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.signals import StudentMoments, scaled
from dhm.runtime.jit import Index
from dhm.runtime.machine import require_memory, serial_blas
from dhm.statespace.system.engine import Estimates


def mixed(
    posterior: Posterior, size: int, kind: str, moments: Callable[[Particle], StudentMoments]
) -> tuple[Mixture, list[Particle]]:
    """Each particle's normal or Student-t for `size` quantities, as one mixture; and those particles."""
    require_memory(60.0 * size, f"{size:,} results", "Ask for fewer at a time.")
    particles, weights = posterior.subsample(kind, 64.0 * size)
    mean, variance, df = np.empty((weights.size, size)), np.empty((weights.size, size)), None
    for i, result in enumerate(posterior.each(particles, moments, "Mixing over the draws")):
        mean[i], variance[i], df = result
    sd = np.sqrt(np.maximum(variance, 0.0, out=variance), out=variance)
    return Mixture(mean, sd, None if df is None else np.broadcast_to(df, size), weights), particles


def _by_response(
    posterior: Posterior,
    particle: Particle,
    p: int,
    kind: str,
    t: Index,
    work: Callable[[int | None], Estimates],
    classes: Index | None = None,
) -> StudentMoments:
    """States of one unit are ordered response by response, as a stacked design has them."""
    q = particle.engine(posterior.history).system.responses
    if q == 1:
        return scaled(posterior, particle, work(None), kind, t, 0, classes)
    laws = [scaled(posterior, particle, work(j), kind, t, j) for j in range(q)]
    parts: Any = ([np.broadcast_to(part, moments.location.size).reshape(-1, p) for part in moments] for moments in laws)
    return StudentMoments(*(np.stack(each, axis=1).ravel() for each in zip(*parts, strict=True)))


@serial_blas()
def states(posterior: Posterior, term: int, kind: str) -> Mixture:
    """A term's states, by period, then unit, then response, then component."""
    history = posterior.history
    (block, at), obs = history.design.places[term], history.obs if kind == "smoothed" else history.rows
    p, shape = at.stop - at.start, (history.periods, history.n_units[block], at.stop - at.start)
    size = int(np.prod(shape)) * len(history.schema.spec.responses) // history.design.width
    require_memory(150.0 * size, f"{size:,} states", "Use predict for fewer rows.")
    if (
        kind == "smoothed"
        and history.design.still[term]
        and (history.design.engine.couples_units or posterior.has_paths)
    ):
        last = constants(posterior, term)
        return last.take(np.tile(np.arange(size // history.periods), history.periods))
    t = np.arange(history.periods).repeat(shape[1] * p)
    own_noise = posterior.drift is not None and history.design.groupings[block] == history.design.noise
    classes = np.tile(np.arange(shape[1]).repeat(p), history.periods) if own_noise else None

    def moments(particle: Particle) -> StudentMoments:
        if particle.paths is not None:
            return StudentMoments(
                np.broadcast_to(particle.paths[block][-history.periods :, :, at], shape).ravel(), np.zeros(size)
            )

        def work(j: int | None) -> Estimates:
            own = obs if j is None else obs.restated(obs.rows.y[:, j].copy())
            return particle.engine(history, column=j).states(own, block, at, kind)

        return _by_response(posterior, particle, p, kind, t, work, classes)

    return mixed(posterior, size, kind, moments)[0]


@serial_blas()
def constants(posterior: Posterior, term: int) -> Mixture:
    """A term's states in the last period, which needs no smoothing."""
    history = posterior.history
    block, at = history.design.places[term]
    size = history.n_units[block] * len(history.design.components[term]) * len(history.schema.spec.responses)

    def moments(particle: Particle) -> StudentMoments:
        if particle.paths is not None:
            return StudentMoments(particle.paths[block][-1, :, at].ravel(), np.zeros(size))

        def work(j: int | None) -> Estimates:
            state = particle.state(history)
            return particle.engine(history, column=j).last(state if j is None else state.column(j), block, at)

        return _by_response(posterior, particle, at.stop - at.start, "smoothed", np.zeros(0, int), work)

    return mixed(posterior, size, "smoothed", moments)[0]
