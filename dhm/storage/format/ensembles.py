"""The saved form of an ensemble's forecaster: its arrays by name, and its plan or its members' own fits."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dhm.columns import Occasions
from dhm.data.hashing import HASHES
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.banks.schedule import Schedule
from dhm.ensemble.auto.banks.settings import BLOCK, BankSettings
from dhm.ensemble.auto.forecaster import AutoForecaster
from dhm.ensemble.auto.plan import MOST_HORIZON, MOST_RECALLED, Plan
from dhm.ensemble.combination import Combination, Fitter
from dhm.ensemble.learner import Learner
from dhm.ensemble.predictive import Forecaster
from dhm.runtime.jit import Index
from dhm.runtime.machine import require_memory
from dhm.storage.format.entry import Entry

if TYPE_CHECKING:
    from dhm.results.fit import Fit

BY_CYCLE = ("season", "drift", "smoothness")


def write_forecaster(forecaster: Forecaster, write_fit: Callable[[Fit], object]) -> dict[str, object]:
    """Either kind."""
    assert isinstance(forecaster, AutoForecaster | Combination)
    saved: dict[str, object] = {"learned": dict(forecaster.arrays())}
    if isinstance(forecaster, Combination):
        held = {name: None if fit is forecaster.fits[name] else write_fit(fit) for name, fit in forecaster.held.items()}
        fits = {name: write_fit(fit) for name, fit in forecaster.fits.items()}
        return saved | {"horizon": forecaster.horizon, "fits": fits, "held": held}
    return saved | write_plan(forecaster.plan)


def write_plan(plan: Plan) -> dict[str, object]:
    """The settings are spelt out, so that they cannot change under a saved fit."""
    saved: dict[str, object] = {name: getattr(plan, name) for name in ("periods", "signed", "scales", "lines")}
    saved |= {} if plan.bar is None else {"voters": {"bar": str(plan.bar), "turns": plan.turns}}
    return saved | plan.schedule._asdict() | {"settings": plan.settings._asdict()}


def read_auto(saved: Entry, history: History) -> AutoForecaster:
    """The inverse of `write_forecaster`, for `models.auto`."""
    return read_learned(saved, read_plan(saved, history.schema), history)


def read_plan(saved: Entry, schema: Schema) -> Plan:
    """The inverse of `write_plan`."""
    level = saved["settings"]["level"].floats(range(BLOCK, 64 * BLOCK, BLOCK))
    others = (
        saved["settings"][name].floats(*[3] * (name in BY_CYCLE), level.size) for name in BankSettings._fields[1:]
    )
    settings, horizon = BankSettings(level, *others), saved["horizon"].integer(1, MOST_HORIZON + 1)
    saved.require(all(np.all((own >= 0) & (own < 1e6)) for own in settings), "has a setting out of range")
    features = [isinstance(column, Occasions) for column in schema.spec.inputs for _ in schema.expand(column)]
    plan = Plan(
        tuple(own.number() for own in saved["periods"]),
        Schedule(
            horizon,
            saved["stride"].integer(1, 2 * MOST_HORIZON),
            tuple(own.integer(2, MOST_RECALLED + 1) for own in saved["cycles"]),
        ),
        saved["signed"].flag(),
        settings,
        scales := tuple(own.number() for own in saved["scales"].each(features.count(False))),
        saved["lines"].floats(3, sum(map(bool, scales))),
        sum(features),
        *(_read_voters(saved["voters"], len(schema.groups) - 1) if "voters" in saved else (None, ())),
    )
    saved.require(all(2 <= period < np.inf for period in plan.periods), "has a cycle that is not a length")
    return plan


def read_learned(saved: Entry, plan: Plan, history: History, hashes: Index | None = None) -> AutoForecaster:
    """A forecaster from its arrays."""
    forecaster = AutoForecaster(plan, history.schema, hashes)
    saved.require(forecaster.voters.size, "has no voters")
    _fill(forecaster, saved["learned"], history, plan.passed(history))
    return forecaster


def _read_voters(saved: Entry, groupings: int) -> tuple[int, tuple[int, ...]]:
    """The bar is text, since many readers of JSON would round so long a number."""
    bar, turns = saved["bar"].text(), tuple(own.integer() for own in saved["turns"])
    saved.require(bar.isdecimal() and int(bar) < HASHES, "has a bar that is not a hash")
    saved.require(sorted(turns) == list(range(groupings)), "does not give each grouping one turn")
    return int(bar), turns


def read_combination(
    saved: Entry, history: History, fitter: Fitter, read_fit: Callable[[Entry], Fit], names: list[str]
) -> Combination:
    """The inverse of `write_forecaster`, for an `Ensemble`."""
    fits, horizon = {name: read_fit(saved["fits"][name]) for name in names}, saved["horizon"].integer(1, 2**31)
    require_memory(8.0 * horizon * len(history.schema.groups[0]), "Its horizon", "Fit again with a shorter one.")
    forecaster = Combination(fitter, fits, history.schema, horizon)
    forecaster.held = {name: read_fit(own) if (own := saved["held"][name]) else fits[name] for name in names}
    _fill(forecaster, saved["learned"], history, history.periods)
    saved.require(0 <= history.periods - forecaster.origin[0] < horizon, "has an origin that is not its last")
    return forecaster


def _fill(learner: Learner, saved: Entry, history: History, passed: int) -> None:
    """Each array must have the shape that a new learner's has. Kernels index by the whole numbers."""
    for name, array in (arrays := dict(learner.arrays())).items():
        below = list(map(len, history.schema.groups[1:])) if name.endswith("groups") else 2**40
        if array.dtype.kind == "f":
            array[:] = saved[name].floats(*array.shape, dtype=array.dtype.type)
        else:
            array[:] = saved[name].indices(*array.shape, below=below, dtype=np.int64)
    saved.require(arrays["passed"][0] == passed, "has not reached the end of its history")
