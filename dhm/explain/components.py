"""A forecast's mean, split into a level, seasons, covariates and holidays.

On the model's scale each part e[j] adds to the predictor. With g the transform or link, and E the sum of the parts,

    level = g^-1(g(mean) - E),     contribution[j] = (mean - level) e[j] / E.

So the level is the mean with every part taken off, and the parts share the difference in proportion to their sizes on
the model's scale. That is their Aumann-Shapley value: it needs no order, and without a transform it is e[j] itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dhm.columns import Derived, Fourier
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.families import Multinomial
from dhm.families.base import IDENTITY
from dhm.predict.predictive import Predictive
from dhm.predict.states import constants, mixed, states
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.terms import Seasonal


class Decomposition(NamedTuple):
    """What each named part adds to each value, on a scale of its own."""

    parts: dict[str, Array]
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]

    def split(self, mean: Array) -> dict[str, Array]:
        """The level and each part's contribution, on the data's scale."""
        total = sum(self.parts.values(), np.zeros(mean.size))
        with np.errstate(all="ignore"):
            # Where the parts cancel, the slope of the inverse takes the place of its chord.
            x, step = self.forward(mean), np.where(np.abs(total) > 1e-6, total, 1e-6)
            slope = (
                np.ones(mean.size) if self.forward is np.positive else (self.inverse(x) - self.inverse(x - step)) / step
            )
        found = {name + " effect" * (name == "level"): part * np.nan_to_num(slope) for name, part in self.parts.items()}
        return {"level": mean - sum(found.values(), np.zeros(mean.size))} | found


def by_name(schema: Schema, features: dict[str, Array], added: dict[str, Array]) -> dict[str, Array]:
    """What some features add, gathered into parts."""
    found: dict[str, Array] = {}
    for column in schema.spec.effects:
        if names := [name for name in schema.expand(column) if name in added]:
            own, X = (np.array([table[name] for name in names]) for table in (added, features))
            parts = (
                column.attributed(schema.settled[column], X, own)
                if isinstance(column, Derived)
                else {column: own.sum(axis=0)}
            )
            found |= {name: found.get(name, 0.0) + part for name, part in parts.items()}
    return found


def _usual(history: History, records: Records) -> dict[str, Array]:
    """Each numeric feature's mean over its row's series, or over the panel for a new one. A flag's is left out."""
    schema, old, found = history.schema, history.records.with_response(), {}
    columns = [own for own in schema.spec.effects if not isinstance(own, Fourier) and not getattr(own, "flags", False)]
    counts = np.bincount(old.groups[:, 0], minlength=records.groups[:, 0].max(initial=0) + 1)
    for name, values in schema.features(old, columns).items():
        if not np.isin(values, (0, 1)).all():
            means = np.bincount(old.groups[:, 0], values, counts.size) / np.maximum(counts, 1)
            found[name] = np.where(counts, means, values.mean())[records.groups[:, 0]]
    return found


def _state_means(predictive: Predictive, term: int) -> Array:
    """A term's states at each row, (rows, responses, components). A group that the fit has not seen has zeros."""
    posterior, history, rows = predictive.posterior, predictive.history, predictive._rows
    design, dynamics = history.design, posterior.space.dynamics[term]
    shape = (
        history.n_units[block := design.places[term].block],
        len(history.schema.spec.responses),
        len(dynamics.components),
    )
    known, ahead = rows.unit[:, block] < shape[0], rows.t - history.periods + 1
    unit, found = rows.unit[:, block] * known, np.zeros((rows.t.size, *shape[1:]))
    # States that no innovation reaches can be run back from the last period, which needs no smoothing.
    back = design.still[term] or (
        isinstance(dynamics.term, Seasonal) and dynamics.term.sd == 0 and term not in design.broken
    )
    if (past := (ahead < 0) & (not back)).any():
        smoothed = states(posterior, term, "smoothed")
        found[past] = (smoothed.weights @ smoothed.location).reshape(-1, *shape)[rows.t[past], unit[past]]
    last, (steps, at) = (
        constants(posterior, term),
        np.unique(ahead[~past] * (not design.still[term]), return_inverse=True),
    )
    particles, pairs = (
        posterior.subsample("smoothed", 64.0 * np.prod(shape))[0],
        zip(last.weights, last.location, strict=True),
    )
    learned = any(coefficient.size for coefficient in dynamics.coefficients)
    for particle, (weight, m) in zip(
        particles, pairs if learned else [(1.0, last.weights @ last.location)], strict=False
    ):
        G = dynamics.transition(particle.values())
        powers = np.array([np.linalg.matrix_power(G, int(k)) for k in steps]).reshape(steps.size, *G.shape)
        m, mine = m.reshape(shape), np.flatnonzero(~past)
        for k, power in enumerate(powers):
            own = mine[at == k] if steps.size > 1 else mine
            found[own] += weight * (m[unit[own]] if design.still[term] else m[unit[own]] @ power.T)
    return np.asarray(found * known[:, None, None])


def _added(
    predictive: Predictive, features: dict[str, Array], term: int, parts: list[int], means: Array | None
) -> Array:
    """What some of a term's components add to each value. Without their `means`, the engine is asked."""
    design, n = predictive.history.design, predictive.records.size
    block, places = design.places[term].block, np.array([design.states_of(term, j) for j in parts])
    F, start = design.layout.F[block], design.layout.channels[block]
    used = np.flatnonzero(F[:, places.ravel()].any(axis=1))
    x = np.array(
        [np.prod([np.ones(n), *(features[name] for name in design.channels[start + c])], axis=0) for c in used]
    ).reshape(used.size, n)
    if means is not None:
        return np.asarray(np.einsum("np,nqp->nq", x.T @ F[np.ix_(used, places[:, 0])], means[:, :, parts]).ravel())
    rows = predictive._rows._replace(x=np.zeros_like(predictive._rows.x))
    rows.x[:, start + used] = x.T
    asked = predictive._predictor(rows, np.eye(len(predictive.schema.spec.fed))[:1])
    mixture = mixed(predictive.posterior, asked.count, "smoothed", asked.moments)[0]
    return np.asarray(mixture.weights @ mixture.location)


@serial_blas()
def model_parts(predictive: Predictive, usual: bool) -> Decomposition:
    """Of a written-out model. With `usual`, numeric covariates are measured from their means, and not from zero."""
    history, schema, records = predictive.history, predictive.schema, predictive.records
    spec, design, q = schema.spec, history.design, len(schema.spec.responses)
    features, first = schema.features(records), next(iter(spec.family.links))
    if isinstance(spec.family, Multinomial):
        raise ModelError(
            "A Multinomial's means have no components, since each depends on several predictors. Use states."
        )
    if usual:
        history.require_whole("components(usual=True)")
        features |= {name: features[name] - mean for name, mean in _usual(history, records).items()}
    wanted = {name for column in schema.spec.effects for name in schema.expand(column)}
    added: dict[str, Array] = {}
    for i, term in enumerate(spec.terms):
        own = {
            j: f"season {term.cycle:g}" if term.cycle else part.feature or design.times[i] or ""
            for j, part in enumerate(design.components[i])
            if part.feeds == first
        }
        own = {j: name for j, name in own.items() if (term.cycle or name in wanted) and not term.forgets}
        means = _state_means(predictive, i) if own and not term.structure else None
        for name in dict.fromkeys(own.values()):
            found = _added(predictive, features, i, [j for j in own if own[j] == name], means)
            added[name] = added.get(name, 0.0) + np.nan_to_num(found)
    parts_by_name = {name: own for name, own in added.items() if name not in wanted}
    for name, part in by_name(schema, {name: own.repeat(q) for name, own in features.items()}, added).items():
        parts_by_name[name] = parts_by_name.get(name, 0.0) + part
    if (link := spec.family.links[first]) == IDENTITY:
        plain = spec.model.transform is None
        return Decomposition(parts_by_name, np.positive if plain else spec.transform.forward, spec.transform.inverse)
    trials = schema.known(records).get("trials", np.ones(records.size)).repeat(q)
    return Decomposition(parts_by_name, lambda y: link.forward(y / trials), lambda x: trials * link.inverse(x))
