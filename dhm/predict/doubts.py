"""Forecasts that rest on a default prior alone: each is announced, and held to a plausible size."""

import numpy as np

from dhm.columns import Fourier, waves
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.experience import Experience, cycles, feature_matrix, phases, unshown, watched
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import warn
from dhm.terms.dynamics import WIDE, Dynamics

# A covariate is far from zero at this many of its sds.
FAR = 20.0


def _by_default(space: ParameterSpace) -> list[Dynamics]:
    """The terms of which the user has said nothing to go by."""
    inherited = dict(space.history.schema.spec.model.inherited)
    unsaid = (own for own in space.dynamics if own.term.initial is None and own.term.spread in (None, "full"))
    return [own for own in unsaid if not own.term.stationary and f"{own.term.label}.initial" not in inherited]


def checked(space: ParameterSpace, history: History, schema: Schema, records: Records) -> Records:
    """Rows to be predicted, after any warning. An effect that has never been seen counts as one plausible effect."""
    terms = _by_default(space)
    if not records.size or not (watched(schema) or cycles(schema)) or (experience := history.experience) is None:
        return records
    _check_cycles(terms, experience, schema, records)
    return _check_covariates(terms, experience, schema, records) if experience.mean.size else records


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


def _check_covariates(terms: list[Dynamics], experience: Experience, schema: Schema, records: Records) -> Records:
    names, spec, sd = watched(schema), schema.spec, experience.sd
    X = feature_matrix(schema, records)
    # With nothing to carry the mean, a constant covariate is known by its own size.
    centre = (
        experience
        if spec.has_intercept
        else experience.plus(Experience(1e9, 0 * sd, 0 * experience.scatter, experience.shown))
    )
    doubtful, never = centre._replace(n=experience.n).beyond(X)
    prior, effect, said = np.zeros(len(names)), np.inf, set()
    for own in terms:
        for part, start, plausible in zip(own.components, own.units.start, own.units.effect, strict=True):
            if part.feature not in names or part.feature in said:
                continue
            j, size = names.index(part.feature), start * (1.0 if own.term.by else WIDE)
            prior[j], effect = size, min(effect, plausible)
            if (blind := np.abs(doubtful[:, j]) > 1e-3 * sd[j]).any():
                cause = "hardly varied apart from the other covariates" if sd[j] else "never varied"
                warn(
                    f"{own.term.label} rests on its prior alone for {part.feature!r}, which has {cause} in the data, "
                    f"but differs at {schema.describe(records, int(blind.argmax()))}. Its effect there is unknown. "
                    "If you know it, give the term initial=."
                )
                said.add(part.feature)
            elif not own.term.by and 0 < size * sd[j] < 0.03 * plausible < np.inf and np.ptp(X[:, j]):
                warn(
                    f"The prior of {own.term.label} is too narrow for {part.feature!r}, whose size the first rows did "
                    "not show, so its effect may be understated. Fit again."
                )
    share = effect / np.maximum(np.linalg.norm(never * prior, axis=1), 1e-30)
    values = records.values.copy()
    for name in said & set(spec.covariates) - {lag.column for lag in spec.lags}:
        values[:, spec.covariates.index(name)] -= (1 - np.minimum(share, 1)) * never[:, names.index(name)]
    return records._replace(values=values)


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
