"""What the automatic forecaster has found, in plain words."""

import numpy as np

from dhm.columns import Occasions
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.effects import SHARED_SD, Effects
from dhm.ensemble.auto.measures import MOST_SDS
from dhm.ensemble.auto.plan import Plan
from dhm.ensemble.auto.series import Profiles
from dhm.errors import warn
from dhm.predict.doubts import check_occasions, check_opening
from dhm.runtime.jit import Array, Index

MOST_NAMED = 3


def _unlearned(effects: Effects) -> Index:
    """Whether the data have said next to nothing about each regressor."""
    return effects.information()[0].diagonal() < 1.05 / SHARED_SD**2


def warn_of_new_effects(
    plan: Plan, effects: Effects, history: History, schema: Schema, records: Records, X: Array
) -> None:
    """If some rows' regressors move a covariate that the history never did, or further than it did by far."""
    for column in schema.spec.inputs:
        check_occasions(history, column, records)
    for j, name in enumerate(plan.features(schema)[: len(plan.scales)]):
        if _unlearned(effects)[j] and np.abs(X[:, j] - effects.m[:, 0, 0, j].mean()).max() > 0.1 + np.ptp(
            effects.m[:, 0, 0, j]
        ):
            warn(
                f"{name!r} has not varied within any series, so its effect is unknown. The forecast takes it as none, "
                "with a wider interval."
            )
        elif (
            plan.scales[j]
            and (far := np.abs(X[:, j]) >= MOST_SDS).any()
            and plan.lines[2, np.count_nonzero(plan.scales[:j])] < MOST_SDS - 1
        ):
            warn(
                f"{name!r} is far outside its history at {schema.describe(records, int(far.argmax()))}. It counts as "
                f"{MOST_SDS * plan.scales[j]:.3g} from its usual value, and no more. Check its units."
            )


def warn_of_closed_periods(plan: Plan, profiles: Profiles, schema: Schema, records: Records, steps: Index) -> None:
    """If some rows are at a place in the shortest cycle that has been passed a few times, and never had a value."""
    if profiles.shown.max() >= 2 and (blind := profiles.shown.sum(axis=0)[steps % plan.phases] == 0).any():
        warn(
            f"The season of {plan.phases} is a guess in {blind.sum():,} of the rows, such as "
            f"{schema.describe(records, int(blind.argmax()))}: the data have no value at that point of it. If nothing "
            "happens then, as on a closed day, give those rows a 0 or leave them out."
        )
    else:
        check_opening(profiles.shown, steps % plan.phases, schema, records)


def _change(plan: Plan, effect: float, size: float) -> str:
    return f"{effect * size:+.3g}" if plan.signed else f"{100 * np.expm1(effect):+.3g}%"


def _effects(plan: Plan, profiles: Profiles, effects: Effects, schema: Schema) -> list[str]:
    shared, unlearned, size, found = effects.shared()[0], _unlearned(effects), profiles.usual_unit, []
    for j, (name, scale) in enumerate(zip(plan.features(schema), plan.scales, strict=False)):
        step = f" for a rise of {scale:.3g}" * bool(scale)
        found.append(f"{name} " + ("has not varied" if unlearned[j] else _change(plan, shared[j], size) + step))
    means = dict(zip(plan.features(schema), shared, strict=True))
    for column in (column for column in schema.spec.inputs if isinstance(column, Occasions)):
        whole = {
            name: sum(map(means.__getitem__, own)) for name, own in column.contrasts(schema.settled[column]).items()
        }
        largest = sorted(whole, key=lambda name: -abs(whole[name]))[:MOST_NAMED]
        found.append(
            f"{column._title}, such as {', '.join(f'{name} {_change(plan, whole[name], size)}' for name in largest)}"
        )
    return found


def findings(plan: Plan, profiles: Profiles, effects: Effects | None, history: History, kinds: list[str]) -> list[str]:
    """The seasons, the scale, the effects, and anything to be careful of. `kinds` are those of the values."""
    seasons = [f"{period:g}" + " (not yet seen in full)" * (period > history.periods) for period in plan.periods]
    kinds = ["seasons and effects add" if plan.signed else "seasons and effects multiply", *kinds]
    lines = [
        f"seasons, in periods: {', '.join(seasons) or 'none'}",
        f"scale: {'; '.join(kinds)}",
        f"horizon: weighted and calibrated for {plan.schedule.horizon} periods ahead",
    ]
    if effects is not None:
        lines.append(f"effects, in a typical series: {'; '.join(_effects(plan, profiles, effects, history.schema))}")
    if history.periods < 2 * plan.schedule.horizon:
        lines.append("warning: the history is under two horizons long, so the intervals have hardly been checked")
    return lines
