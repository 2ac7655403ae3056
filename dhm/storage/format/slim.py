"""A fit without its history: the filter states, and the few rows that forecasts look back at."""

from dataclasses import replace

import numpy as np

from dhm.design.experience import Experience
from dhm.design.history import Dropped, History
from dhm.errors import ModelError
from dhm.inference.methods import Outcome, single_point
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.online.retiring import without_retired
from dhm.runtime.jit import Index
from dhm.runtime.sequence import Journal
from dhm.sampling.convergence import effective_size


def slimmed(posterior: Posterior) -> Posterior:
    """With the particles that an update would carry, each with its state. The fit given is left as it was."""
    history, outcome, carried = posterior.history, posterior.outcome, posterior.carried
    if history.design.engine.name == "sparse":
        raise ModelError(
            "slim=True cannot save this fit: an SPDE with this many stations is solved from the whole history at "
            "once, so it has no filter state to keep instead. Save it in full."
        )
    if posterior.sampled and posterior.space.size:
        sample = outcome.sample
        chosen, weights = posterior.to_carry()
        kept = {i: posterior.particle(point) for i, point in enumerate(chosen)} | {-1: posterior.modal}
        if chosen.size < len(sample.x) or sample.paths is not None:
            sample, carried = sample.only(chosen, weights), carried or effective_size(weights)
        outcome = outcome._replace(sample=sample)
    else:
        kept = {0: posterior.modal}
        outcome = Outcome("map", None, single_point(np.zeros(0))) if posterior.sampled else outcome

    def filtered(particle: Particle) -> Particle:
        own = Particle(particle.space, particle.x, particle.seed)
        own._state = particle._state
        own.state(history)
        return own

    particles = dict(zip(kept, posterior.each(list(kept.values()), filtered, "Filtering the draws"), strict=True))
    history = thinned(history, history.workload)
    return without_retired(replace(posterior, history=history, outcome=outcome, carried=carried, _particles=particles))


def thinned(history: History, workload: tuple[float, float]) -> History:
    """With only the rows that later forecasts and updates need."""
    if history.schema.spec.drift is not None:
        raise ModelError(
            "A fit whose Gaussian has a discount has no slim form, since it is found from the history. Save it whole."
        )
    for lead in history.schema.spec.leads:
        raise ModelError(f"slim=True cannot save this fit: {lead!r} needs the history at each update. Save it in full.")
    reach = max((lag.periods for lag in history.schema.spec.lags), default=1)
    before = max(history.last + 1 - reach, history.first)
    keep = history.records.period >= before
    keep[_witnesses(history)] = True
    thin = replace(history, batches=Journal([history.records.take(keep)]), dropped=None)
    periods, values = (whole - left for whole, left in zip(history.tallies(), thin.tallies(), strict=True))
    experience: Experience | None = Experience.of(history.schema, history.records.take(~keep).with_response())
    if history.dropped is not None:
        experience = history.dropped.experience and history.dropped.experience.plus(experience)  # type: ignore[arg-type]
    return replace(thin, dropped=Dropped(before, periods, values, *workload, experience))


def _witnesses(history: History) -> Index:
    """A few rows of each series, from which a forecast learns all that it would from the rest."""
    records, spec = history.records, history.schema.spec
    series, count, by_time = records.groups[:, 0], len(history.schema.groups[0]), records.period.argsort(kind="stable")

    def last(rows: Index) -> Index:
        return rows[::-1][np.unique(series[rows[::-1]], return_index=True)[1]]

    # The newest row and the last one given show a series' groups. Its first and last values show its life.
    present = by_time[records.present[by_time]]
    found = [last(by_time), last(np.arange(records.size)), last(present), last(present[::-1])]
    for values in records.values.T[: len(spec.covariates)]:
        # A covariate is carried forward from each series' latest value, unless some one row shows that it varies.
        known, own = np.flatnonzero(~np.isnan(values)), np.full(count, np.nan)
        latest = last(known)
        own[series[latest]] = values[latest]
        found += [latest, known[values[known] != own[series[known]]][-1:]]
    return np.concatenate(found)
