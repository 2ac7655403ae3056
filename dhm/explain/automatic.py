"""The components and the effects of `models.auto`."""

import numpy as np
from scipy import special

from dhm.arguments import tails
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.banks.settings import waves_of
from dhm.ensemble.auto.forecaster import AutoForecaster
from dhm.ensemble.auto.members import LINEAR, LOG, SCALINGS
from dhm.ensemble.predictive import CurvePredictive, Forecaster
from dhm.errors import warn
from dhm.explain.components import Decomposition, by_name
from dhm.explain.effects import EffectTable
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.support import COMBINATION

# A series is often zero if under this share of its values are not.
OFTEN_ZERO = 0.6


def automatic(forecaster: Forecaster, what: str) -> AutoForecaster:
    """Refuse any other ensemble."""
    if not isinstance(forecaster, AutoForecaster):
        raise COMBINATION.error(what)
    return forecaster


def _seasons(forecaster: AutoForecaster, history: History, records: Records) -> dict[str, Array]:
    """Each cycle's part of the members' means, on the scale of the effects. A new series has the panel's mean."""
    plan, n = forecaster.plan, forecaster.newest.size
    lead, common = forecaster.leads(history, records), LINEAR if plan.signed else LOG
    blocks = np.array([0.0, 0.0, *(wave.period for wave in waves_of(plan.periods))]) == np.array(plan.periods)[:, None]
    found = np.zeros((len(blocks), n, leads := int(lead.max(initial=0)) + 1))
    for member, weight in zip(forecaster.banks.values(), forecaster.weights().T, strict=False) if plan.periods else ():
        (mean, parts), scaling = member.parts(leads, forecaster.profiles.groups, blocks), SCALINGS[member.scale]
        total = np.where(np.abs(total := parts.sum(axis=0)) > 1e-4, total, 1e-4)
        with_them, without = (common.forward(scaling.inverse(own)) for own in (mean, mean - total))
        found += weight[:, None] * parts * (with_them - without) / total
    found = np.concatenate([found, found[:, forecaster.newest > 0].mean(axis=1, keepdims=True)], axis=1)
    at = np.where(forecaster.knows(records), records.groups[:, 0], n)
    return {f"season {period:g}": own[at, lead] for period, own in zip(plan.periods, found, strict=True)}


def _parts(forecaster: AutoForecaster, history: History, schema: Schema, records: Records) -> dict[str, Array]:
    found, plan = _seasons(forecaster, history, records), forecaster.plan
    if forecaster.effects is None:
        return found
    X, names = forecaster.regressors(schema, records), plan.features(schema)
    each, added = (X * forecaster.effects.means(records.groups[:, 0])).T, dict[str, Array]()
    for name, own in zip(names, each, strict=True):
        added[name] = added.get(name, 0.0) + own
    return found | by_name(schema, dict(zip(names, X.T, strict=True)), added)


@serial_blas()
def automatic_parts(predictive: CurvePredictive) -> Decomposition:
    """Numeric covariates are measured from each series' usual values."""
    records, found = predictive.records, dict[str, Array]()
    whole = automatic(predictive.forecaster, "components")
    units = np.ones(records.size)
    for forecaster, history, at in predictive.origins():
        own, rows = automatic(forecaster, "components"), records.take(at)
        units[at] = own.units_of(rows)
        for name, part in _parts(own, history, predictive.schema, rows).items():
            found.setdefault(name, np.zeros(records.size))[at] = part
    if whole.plan.signed:
        return Decomposition({name: part * units for name, part in found.items()}, np.positive, np.positive)
    return Decomposition(found, lambda y: LOG.forward(y / units), lambda z: units * np.maximum(LOG.inverse(z), 0.0))


@serial_blas()
def automatic_effects(
    forecaster: AutoForecaster, schema: Schema, table: EffectTable, interval: float
) -> dict[str, Array]:
    """The mean over each label's series, about their usual values: a share, or an amount if signed."""
    plan, effects, series, names = forecaster.plan, forecaster.effects, table.series, forecaster.plan.features(schema)
    assert effects is not None
    weights = (forecaster.units_of(series) if plan.signed else 1.0) / np.bincount(table.target)[table.target]
    if (
        forecaster.sparse is not None
        and (forecaster.sparse.hits[:, -1] < OFTEN_ZERO * forecaster.sparse.trials[:, -1]).mean() > 0.25
    ):
        warn(
            "Many of these series are often zero, and auto understates the effects on such series. Use a count family."
        )
    found = []
    for features in table.contrasts.values():
        x, at = np.zeros(plan.width), [names.index(name) for name in features]
        x[at] = table.per / np.array([*(scale or 1.0 for scale in plan.scales), *[1.0] * plan.width])[at]
        found.append(effects.sums(x, series.groups, weights, table.target))
    mean, sd = np.hstack(found)
    lower, upper = (mean + sd * special.ndtri(level) for level in tails(interval))
    if plan.signed:
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    with np.errstate(over="ignore"):
        return {"mean": np.expm1(mean), "sd": sd * np.exp(mean), "lower": np.expm1(lower), "upper": np.expm1(upper)}
