"""Forecasts that rest on a default prior alone: each is announced, and held to a plausible size."""

import numpy as np

from dhm.columns import Column, Fourier, Occasions, waves
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.experience import Experience, cycles, feature_matrix, phases, unshown, watched
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import warn
from dhm.inference.posterior import Posterior
from dhm.predict.states import constants
from dhm.runtime.jit import Index
from dhm.terms.dynamics import WIDE, Dynamics

# A covariate is far from zero at this many of its sds.
FAR = 20.0
# A coefficient is clearly not zero at this many of its sds.
CLEAR = 3.0
# A series has always skipped a place in a cycle up to this long if it has had this many values at each of its others.
MOST_OPENING, ALWAYS = 60, 6


def _by_default(space: ParameterSpace) -> list[Dynamics]:
    """The terms of which the user has said nothing to go by."""
    inherited = dict(space.history.schema.spec.model.inherited)
    unsaid = (own for own in space.dynamics if own.term.initial is None and own.term.spread in (None, "full"))
    return [own for own in unsaid if not own.term.stationary and f"{own.term.label}.initial" not in inherited]


def checked(posterior: Posterior, schema: Schema, records: Records) -> Records:
    """Rows to be predicted, after any warning. An effect that the data do not show counts as one plausible effect."""
    history, terms = posterior.history, _by_default(posterior.space)
    for column in dict.fromkeys(column for own in terms for column in own.term.inputs):
        check_occasions(history, column, records)
    if not records.size or not (watched(schema) or cycles(schema)) or (experience := history.experience) is None:
        return records
    _check_cycles(terms, experience, schema, records)
    for cycle in sorted(cycles(schema))[:1] if history.dropped is None else ():
        if cycle % 1 == 0 and cycle <= MOST_OPENING and experience.shown[cycles(schema).index(cycle)].all():
            (place, count), seen = phases(schema, history.seen.period, cycle), history.seen
            shown = np.bincount(seen.groups[:, 0] * count + place, minlength=len(schema.groups[0]) * count)
            check_opening(shown.reshape(-1, count), phases(schema, records.period, cycle)[0], schema, records)
    return _check_covariates(posterior, terms, experience, schema, records) if experience.mean.size else records


def check_occasions(history: History, column: Column, records: Records) -> None:
    """Warn if some rows hold a holiday or the like, and the history holds none."""
    if isinstance(column, Occasions) and records.size:
        spans = history.schema.calendar.spans
        if not column.within(spans, history.first, history.last) and column.within(
            spans, records.period.min(), records.period.max()
        ):
            warn(f"The effects of {column!r} rest on their prior alone, since the data hold none of its days.")


def check_opening(shown: Index, places: Index, schema: Schema, records: Records) -> None:
    """Warn of rows at a place in a cycle that their series has always skipped. `shown` is (series, places)."""
    own = shown[np.minimum(records.groups[:, 0], len(shown) - 1), places]
    usual = np.where(shown > 0, shown, np.iinfo(np.int32).max).min(axis=1) * shown.any(axis=1)
    if (blind := (own == 0) & (np.append(usual, 0)[np.minimum(records.groups[:, 0], len(shown))] >= ALWAYS)).any():
        warn(
            f"{blind.sum():,} of the rows, such as {schema.describe(records, int(blind.argmax()))}, are at a point of "
            f"the cycle of {shown.shape[1]} at which their series has never had a value. If it is closed then, give "
            "those rows a 0 or leave them out, or they add to its totals."
        )


def _check_cycles(terms: list[Dynamics], experience: Experience, schema: Schema, records: Records) -> None:
    for cycle, shown in zip(cycles(schema), experience.shown, strict=True):
        for own in terms if not shown.all() else ():
            columns = [c for c in own.term.inputs if isinstance(c, Fourier) and c.period == cycle]
            harmonics = (len(waves(cycle, columns[0].harmonics)) + 1) // 2 if columns else 0
            if own.term.cycle == cycle:
                harmonics = max(part.harmonic for part in own.components)
            if harmonics and (blind := unshown(shown, harmonics)[phases(schema, records.period, cycle)[0]]).any():
                warn(
                    f"{own.term.label} rests on its prior alone in {blind.sum():,} of the rows, such as "
                    f"{schema.describe(records, int(blind.argmax()))}: the data have no value at that point of its "
                    f"cycle of {cycle:g}. If nothing happens then, as on a closed day, give those rows a 0 or leave "
                    "them out. If the history is short, use fewer harmonics."
                )
                break


def _check_covariates(
    posterior: Posterior, terms: list[Dynamics], experience: Experience, schema: Schema, records: Records
) -> Records:
    names, spec, sd, space = watched(schema), schema.spec, experience.sd, posterior.space
    X, zeros = feature_matrix(schema, records), Experience(1e9, 0 * sd, 0 * experience.scatter, experience.shown)
    # With nothing to carry the mean, a constant covariate is known by its own size.
    doubtful = (experience if spec.has_intercept else experience.plus(zeros)._replace(n=experience.n)).beyond(X)
    sizes, effect, said = np.zeros(len(names)), np.inf, set()
    for own in terms:
        i = space.dynamics.index(own)
        for k, (part, start, plausible) in enumerate(
            zip(own.components, own.units.start, own.units.effect, strict=True)
        ):
            feature = part.feature or (space.design.times[i] if part.level and not own.term.by else None)
            if feature not in names or feature in said:
                continue
            j, effect = names.index(feature), min(effect, plausible)
            if (blind := np.abs(doubtful[:, j]) > 1e-3 * sd[j]).any():
                cause = "hardly varied apart from the other covariates" if sd[j] else "never varied"
                warn(
                    f"{own.term.label} rests on its prior alone for {feature!r}, which has {cause} in the data, "
                    f"but differs at {schema.describe(records, int(blind.argmax()))}. Its effect there is unknown. "
                    "If you know it, give the term initial=."
                )
                said.add(feature)
                sizes[j] = start if own.term.by else _unknown_size(posterior, i, k)
            elif not own.term.by and 0 < WIDE * start * sd[j] < 0.03 * plausible < np.inf and np.ptp(X[:, j]):
                warn(
                    f"The prior of {own.term.label} is too narrow for {feature!r}, whose size the first rows did "
                    "not show, so its effect may be understated. Fit again."
                )
    share = np.minimum(effect / np.maximum(np.linalg.norm(doubtful * sizes, axis=1), 1e-30), 1)
    values = records.values.copy()
    for c, name in enumerate([*spec.covariates, *(lag.names[0] for lag in spec.lags)]):
        if name in said and sizes[j := names.index(name)]:
            values[:, c] -= (1 - share) * doubtful[:, j]
    return records._replace(values=values)


def _unknown_size(posterior: Posterior, term: int, component: int) -> float:
    """How large a shared coefficient may be; or 0 if it is clearly not zero, and so is to be extrapolated."""
    parts = len(posterior.space.design.components[term])
    mean, variance = (own[component::parts] for own in constants(posterior, term).moments())
    return float(np.sqrt(mean**2 + variance).max()) if np.all(mean**2 < CLEAR**2 * variance) else 0.0


def check_origins(space: ParameterSpace, history: History) -> None:
    """Warn of a default that is stated at a covariate's zero, where the data are nowhere near it."""
    schema, design = history.schema, history.design
    for i, own in enumerate(space.dynamics):
        drifts = not own.term.constant and (own.term.sd, own.term.variance, own.term.discount) == (None,) * 3
        for part in own.components if not (own.term.structure or own.term.forgets) else ():
            alone = own.term.by and own.term.spread is None and not design.carrier(schema.spec, i, part)
            if (drifts or alone) and part.feature in watched(schema) and (experience := history.experience):
                j = watched(schema).index(part.feature)
                if abs(experience.mean[j]) > FAR * experience.sd[j] > 0:
                    warn(
                        f"{own.term.label} varies about the point where {part.feature!r} is 0, far from its values "
                        f"near {experience.mean[j]:.4g}, so it mostly moves the level. Subtract that from the column."
                    )
