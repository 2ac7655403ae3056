"""Series that have ended. Their past still bears on what all series share, but they need no states of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.data.frames import require_frame
from dhm.design.history import History
from dhm.design.pooling import OFFSETS, GroupScales
from dhm.errors import DataError, ModelError
from dhm.inference.mode import Mode
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.online.interventions import known_groups
from dhm.runtime.jit import Array, Index
from dhm.statespace.select import engine_for


def retiring(history: History, rows: pd.DataFrame) -> History:
    """The history with the series of these rows marked as retired."""
    schema, columns = history.schema, history.schema.spec.groupings[0]
    if not columns:
        raise ModelError("The model has no series=, so there is no series to retire.")
    if not len(require_frame(rows, "rows")):
        return history
    if "status" in rows:  # a table of `Fit.series`, which renames a key that is named as one of its own columns
        rows = rows.assign(**{key: rows[f"{key}_key"] for key in columns if f"{key}_key" in rows})
    named = np.zeros(len(schema.groups[0]), bool)
    named[known_groups(history, 0, rows, history.retired)] = True
    if (named | (already := history.is_retired(schema))).all():
        raise DataError("That would retire every series. Leave at least one.")
    return (
        replace(history, retired=history.lives.take(named & ~already).plus(history.retired))
        if (named & ~already).any()
        else history
    )


def live_series(history: History) -> Index | None:
    """The series that are not retired, or None if that is all of them."""
    return np.flatnonzero(~retired) if (retired := history.is_retired(history.schema)).any() else None


def without_retired(posterior: Posterior) -> Posterior:
    """A slim fit with its retired series' states integrated out. Those in a field stay, for their neighbours."""
    history, space, design = posterior.history, posterior.space, posterior.history.design
    if (live := live_series(history)) is None or space.tied or not design.engine.drops_units:
        return posterior
    fewer, mine = history.keeping(live), [grouping == 0 for grouping in design.groupings]
    breaks = (
        own._replace(units=np.flatnonzero(np.isin(live, own.units))) if mine[design.places[own.term].block] else own
        for own in space.breaks
    )
    smaller = replace(space, history=fewer, breaks=tuple(breaks))
    if space.likelihood is not None:
        reference = space.likelihood.reference
        reference = reference._replace(
            groups=reference.groups * (np.arange(reference.groups.shape[1]) > 0).astype(np.int32)
        )
        smaller = replace(smaller, likelihood=replace(space.likelihood, reference=reference))
    if space.pool is not None and design.noise == 0:
        counts = np.append(space.pool.counts, np.zeros(history.classes))[live]
        smaller = replace(smaller, pool=GroupScales(counts, space.pool.trades))

    def coordinates(particle: Particle) -> Array:
        if smaller.pool is space.pool:
            return particle.x
        return smaller.converted(space, particle.x, particle.values(history.classes)[OFFSETS][live])

    def reduced(particle: Particle) -> Particle:
        found, engine = (
            Particle(smaller, coordinates(particle), particle.seed),
            engine_for(particle.engine(history).system),
        )
        found._state = engine.keeping(particle.state(history), history.n_units, [live if own else None for own in mine])
        return found

    particles, outcome = {i: reduced(own) for i, own in posterior._particles.items()}, posterior.outcome
    if smaller.pool is not space.pool and outcome.mode is not None:
        sample = replace(outcome.sample, x=np.array([particles[i].x for i in range(len(outcome.sample.x))]))
        mode = Mode.restored(
            coordinates(posterior.modal), None if posterior.sampled else outcome.mode.covariance, outcome.mode.cost
        )
        outcome = outcome._replace(sample=sample, mode=mode)
    return replace(posterior, history=fewer, space=smaller, outcome=outcome, _particles=particles)
