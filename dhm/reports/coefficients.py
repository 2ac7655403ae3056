"""Joint draws of the shared states that never change, such as a regression's coefficients.

An engine draws only what its rows can load on. So each coefficient is given a channel of its own, which the data leave
at zero and one question reads.
"""

from dataclasses import replace

import numpy as np

from dhm.design.observation.several import decorrelating
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.reports.loo.cavities import asking_about
from dhm.reports.summary import coefficient_names
from dhm.runtime.jit import Array
from dhm.statespace.select import engine_for
from dhm.statespace.system.equations import Rows
from dhm.statespace.system.observations import ObservationSet


def _asking(posterior: Posterior, terms: list[int]) -> tuple[ObservationSet, list[int]]:
    """The observations with a question for each state of some terms, and the predictor that each channel feeds."""
    history, design = posterior.history, posterior.history.design
    F, owner = list(design.layout.F), [[-1] * len(own) for own in design.layout.F]
    count = 0
    for block, at in (design.places[i] for i in terms):
        F[block] = np.vstack([F[block], np.eye(F[block].shape[1])[at]])
        owner[block] += range(count, count := count + at.stop - at.start)
    question, rows = np.concatenate(owner).astype(int), history.obs.rows
    x, predictors = np.zeros((rows.t.size, question.size)), np.zeros(question.size, int)
    x[:, question < 0], predictors[question < 0] = rows.x, design.predictors
    obs = ObservationSet(replace(design.layout, F=tuple(F)), rows._replace(x=x), history.n_units, 0, history.periods)
    obs.noise_rows, zeros = history.obs.noise_rows, np.zeros(count, np.int32)
    loadings = 1.0 * (np.arange(count)[:, None] == question)
    asked = Rows(zeros + history.periods - 1, np.zeros(count), np.zeros((count, len(F)), np.int32), loadings, zeros)
    return asking_about(obs, asked), predictors.tolist()


def coefficient_draws(posterior: Posterior, particles: list[Particle], scales: Array | None) -> dict[str, Array]:
    """One for each particle, under the names that a summary gives them. `scales` has draws of any common scale."""
    history, design, names = posterior.history, posterior.history.design, coefficient_names(posterior)
    if not names:
        return {}
    labels = [label for own in names.values() for label in own]
    if posterior.has_paths:
        places = [design.places[i] for i in names]
        found = [np.concatenate([own.paths[b][-1, 0, at] for b, at in places]) for own in particles if own.paths]
        return dict(zip(labels, np.transpose(found), strict=True))
    obs, predictors = _asking(posterior, list(names))
    ends = np.cumsum([design.places[i].at.stop - design.places[i].at.start for i in names])
    generators = posterior.settings.generator(5).spawn(len(particles))

    def draw(i: int) -> Array:
        values = particles[i].values(history.classes)
        system = posterior.space.system(values, history)._replace(layout=obs.layout)
        own = (
            decorrelating(values["scale"], predictors)(obs, False)
            if history.schema.spec.gaussian and design.stacked
            else obs
        )
        columns, q = [], system.responses
        for j in range(q):
            engine = engine_for(system if q == 1 else system.combined(np.eye(q)[j]))
            rows = own if q == 1 else own.restated(own.rows.y[:, j].copy())
            columns.append(engine.draw(engine.start(), rows, 1, generators[i]))
        mean, departure = np.transpose(columns, (2, 0, 1))
        drawn = mean + (departure if scales is None else np.linalg.cholesky(np.atleast_2d(scales[i])) @ departure)
        return np.concatenate([part.ravel() for part in np.split(drawn, ends[:-1], axis=1)])

    found = list(posterior.each(list(range(len(particles))), draw, "Drawing the coefficients"))
    return dict(zip(labels, np.transpose(found), strict=True))
