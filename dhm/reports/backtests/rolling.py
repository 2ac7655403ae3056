"""Models taken side by side through the same origins: fit or update, forecast, and score the rows that all can."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.arguments import whole_number
from dhm.data.frames import Field
from dhm.data.hazards import KINDS, vetted
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.tables import key_names
from dhm.errors import DataError, ModelError, held_warnings, warn
from dhm.predict.feedback import reachable
from dhm.reports.backtests.scoring import ScoringRules, cell_means, scored, with_relative_errors
from dhm.runtime.executors import Workers, mapped
from dhm.runtime.jit import Array, Index
from dhm.runtime.progress import Progress
from dhm.spec import ModelSpec

if TYPE_CHECKING:
    from dhm.model import Model
    from dhm.models.ensembles import EnsembleModel
    from dhm.results.fit import Fit

Scored = list[tuple[pd.DataFrame, pd.DataFrame]]
Notes = list[tuple[str | None, Warning]]
# What changes in a warning from one origin to the next: its example, and its numbers.
_PARTICULARS = re.compile(r"(such as|differs at) .*|(?<![\w'.])-?\d[\d,.]*(e[-+]?\d+)?", re.DOTALL)


class Candidate(NamedTuple):
    """A model, and the data as it reads them."""

    name: str | None  # None for a model that was given alone
    model: Model | EnsembleModel
    schema: Schema
    records: Records
    options: dict[str, Any]


class _Origin(NamedTuple):
    """All that one model needs at one origin, in any process."""

    name: str | None
    cut: int
    fit: Fit | Callable[[], Fit]
    rows: pd.DataFrame  # those to forecast
    records: Records
    positions: Index  # of the rows in the data
    wanted: Index  # which of the rows are forecast. The others only give them their lags and leads


@contextmanager
def _noting(name: str | None, notes: Notes) -> Iterator[None]:
    """Keep a model's warnings for later, and say which model an error came from."""
    try:
        with held_warnings() as messages:
            yield
    except (DataError, ModelError) as error:
        if name is not None:
            error.args = (f"For the model {name!r}: {error}",)
        raise
    notes += [(name, message) for message in messages]


def _warn_once(said: set[tuple[object, ...]], notes: Notes) -> None:
    for name, message in notes:
        if (kind := (name, type(message), _PARTICULARS.sub("", str(message)))) not in said:
            said.add(kind)
            warn(message if name is None else type(message)(f"For the model {name!r}: {message}"))


def read_candidates(given: Any, data: pd.DataFrame, options: dict[str, Any]) -> list[Candidate]:
    """One model or a dict of them, checked to forecast the same thing."""
    several = isinstance(given, Mapping)
    if several and not (given and all(isinstance(name, str) for name in given)):
        raise ModelError('To compare models, give a dict of them by name, such as {"auto": ..., "mine": ...}.')
    found: list[Candidate] = []
    notes: Notes = []
    for name, model in given.items() if several else [(None, given)]:
        with _noting(name, notes):
            if not (hasattr(model, "_spec") and hasattr(model, "fit")):
                raise ModelError(f"A {type(model).__name__} cannot be backtested. Give a model that is not fitted.")
            schema, records = Schema.of(ModelSpec.of(model), data)
            if found:
                _require_alike(schema, records, found[0])
        refused = ("method", "draws", "warmup") if several and getattr(model, "_kind", None) == "auto" else ()
        own = {option: value for option, value in options.items() if option not in refused}
        # The rows before an early origin may be too few to show the frequency, or whether the day or the month leads.
        settled = model if model.freq == "irregular" else replace(model, freq=schema.calendar)
        found.append(Candidate(name, settled, schema, records, own))
    # These are about the data, and not about a model.
    _warn_once(set(), [(None, message) for _, message in notes])
    return found


def _require_alike(schema: Schema, records: Records, first: Candidate) -> None:
    spec, other = schema.spec, first.schema.spec
    for what, own, theirs in (
        ("response", list(spec.responses), list(other.responses)),
        ("time", spec.time, other.time),
        ("series", sorted(spec.groupings[0]), sorted(other.groupings[0])),
    ):
        if own != theirs:
            raise ModelError(f"Its {what} is {own!r}, but that of {first.name!r} is {theirs!r}. Give all the same.")
    if not np.array_equal(records.period, first.records.period):
        raise ModelError(f"Its periods are not those of {first.name!r}. Give all the same freq.")


def usual_season(candidates: list[Candidate]) -> int:
    """The period of a model's first seasonal term. Of several it is the shortest, so that their order is immaterial."""
    cycles = ([round(term.cycle) for term in each.schema.spec.terms if term.cycle] for each in candidates)
    return min((own[0] for own in cycles if own), default=candidates[0].schema.calendar.season)


def read_origins(schema: Schema, records: Records, origins: Any, horizon: int, step: int) -> list[int]:
    """The last period that each forecast sees, in order."""
    last, time = int(records.period[records.present].max(initial=0)), schema.spec.time
    if isinstance(origins, int | np.integer):
        cuts = last - horizon - whole_number(step, "step") * np.arange(whole_number(origins, "origins"))
        if cuts.min() < 0:
            raise ModelError(
                f"{origins} origins and a horizon of {horizon} need more than the {last + 1} periods given."
            )
        return sorted(cuts.tolist())
    field = Field(pd.DataFrame({time: list(origins) if pd.api.types.is_list_like(origins) else [origins]}), time)
    if not len(field.values):
        raise ModelError("origins is empty. Give a number of origins, or a list of their times.")
    cuts = schema.calendar.periods(field)
    if (outside := (cuts < 0) | (cuts >= last)).any():
        raise field.fault(outside, "but an origin must be within the data, and before their last period.")
    return np.unique(cuts).tolist()


def rolling_scores(
    candidates: list[Candidate],
    data: pd.DataFrame,
    cuts: list[int],
    horizon: int,
    rules: ScoringRules,
    refit: bool,
    executor: Workers,
) -> pd.DataFrame:
    """See `backtest`."""
    report = partial(_warn_once, set())
    score = partial(_score_origin, [cell_means(each.records.long()) for each in candidates], rules)
    tasks = zip(*(_tasks(each, data, cuts, horizon, refit, executor, report) for each in candidates), strict=True)
    parts: list[Scored] = [[] for _ in candidates]
    with Progress("Backtest origins", len(cuts), candidates[0].options.get("progress")) as progress:
        for found, notes in map(score, tasks) if executor is None else mapped(executor, score, tasks):
            report(notes)
            for own, new in zip(parts, found, strict=True):
                own += new
            progress.advance()
    if not parts[0]:
        raise DataError(f"No series has a value within {horizon} periods after an origin. Choose earlier origins.")
    keys = pd.concat([keys for own in parts for keys, _ in own], ignore_index=True)
    tables = [with_relative_errors(pd.concat([table for _, table in own], ignore_index=True)) for own in parts]
    results, named = pd.concat(tables, ignore_index=True), candidates[0].name is not None
    if named:
        names = pd.Index([each.name for each in candidates])
        results.insert(0, "model", names.repeat([len(table) for table in tables]))
    keys = keys.rename(columns=key_names(list(keys.columns), results.columns))
    return pd.concat([results.iloc[:, : 3 + named], keys, results.iloc[:, 3 + named :]], axis=1)


def _tasks(
    candidate: Candidate,
    data: pd.DataFrame,
    cuts: list[int],
    horizon: int,
    refit: bool,
    executor: Workers,
    report: Callable[[Notes], None],
) -> Iterator[_Origin]:
    name, model, _, records, options = candidate
    spec = ModelSpec.of(model)
    # A row with no response is not scored, but later lags need its covariates.
    asked = ~np.isnan(records.values[:, : len(spec.covariates)]).any(axis=1) if spec.lags else records.present
    reach = -min((lead.periods for lead in spec.leads), default=0)
    fit: Any = None
    for reached, cut in zip([-1, *cuts], cuts, strict=False):
        if refit:
            own = options if executor is None else options | {"progress": False}
            if isinstance(seed := options.get("seed"), np.random.Generator):
                # Fits that drew from one generator would depend on the order in which they ran.
                own = own | {"seed": int(seed.integers(2**63))}
            fit = partial(model.fit, data[records.period <= cut], **own)
        else:
            notes: Notes = []
            new = data[(reached < records.period) & (records.period <= cut)]
            # No update here can spoil a saved fit, and the whole frame has been read already.
            with _noting(name, notes), vetted(False, KINDS):
                fit = model.fit(new, executor=executor, **options) if fit is None else fit.update(new)
            report(notes)
        known = np.isin(records.groups[:, 0], records.groups[records.period <= cut, 0]) & asked
        at = np.flatnonzero(known & (cut < records.period) & (records.period <= cut + horizon + reach))
        at = at[np.lexsort((records.period[at], records.groups[at, 0]))]
        yield _Origin(name, cut, fit, data.iloc[at], records.take(at), at, records.period[at] <= cut + horizon)


def _score_origin(pasts: list[Array], rules: ScoringRules, origins: tuple[_Origin, ...]) -> tuple[list[Scored], Notes]:
    notes: Notes = []
    ready: list[tuple[Fit, _Origin]] = []
    for origin in origins:
        with _noting(origin.name, notes):
            fit = origin.fit() if callable(origin.fit) else origin.fit
            if fit._spec.lags and origin.records.size:
                at = origin.wanted & reachable(fit._history, *fit._history.schema.read(origin.rows, None, False))
                origin = origin._replace(records=origin.records.take(at), positions=origin.positions[at], wanted=at)
        ready.append((fit, origin))
    # A row that one model cannot forecast leaves the sums of all of them, or those would be sums of different things.
    shared = reduce(np.intersect1d, (origin.positions for _, origin in ready))
    found: list[Scored] = []
    for (fit, origin), past in zip(ready, pasts, strict=True):
        records = origin.records.long()
        seen = records.present & np.isin(origin.positions, shared).repeat(len(fit._spec.responses))
        with _noting(origin.name, notes):
            past = past[:, : origin.cut + 1]
            found.append(
                list(scored(fit._asked(origin.rows, origin.wanted), records, seen, past, rules)) if seen.any() else []
            )
    return found, notes
