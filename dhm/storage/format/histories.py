"""The saved form of a fit's rows, and of how its states are arranged."""

import numpy as np

from dhm.data.pseudo_observations import PseudoObservations
from dhm.data.records import NEVER, Records
from dhm.data.schema import Schema
from dhm.design.blocks import Choice, Design
from dhm.design.experience import Experience, cycles, phases, watched
from dhm.design.history import Dropped, History, _must_stack, _tail
from dhm.design.lives import Lives
from dhm.runtime.sequence import Journal
from dhm.storage.format.archive import Saved
from dhm.storage.format.entry import Entry, real

FURTHEST = 2**30 + 1


def write_records(records: Records) -> dict[str, Saved]:
    """Rows, in the order given."""
    return {
        "period": records.period,
        "response": records.columns,
        "groups": records.groups,
        "values": records.values,
        "sites": records.sites,
    }


def read_records(saved: Entry, schema: Schema, first: int, last: int) -> Records:
    """The inverse of `write_records`."""
    spec, period = schema.spec, saved["period"].indices(None, least=first, below=last + 1)
    n, q = period.size, len(spec.responses)
    y = saved["response"].floats(n, q)
    groups = saved["groups"].indices(n, len(schema.groups), below=list(map(len, schema.groups)))
    values = saved["values"].floats(n, len(spec.covariates) + len(spec.lags))
    for name, labels in schema.categories.items():
        codes = values[:, spec.covariates.index(name)]
        saved.require(np.all(np.isnan(codes) | np.isin(codes, np.arange(len(labels)))), f"has an unknown {name!r}")
    sites = saved["sites"].floats(n, q, 0 if spec.gaussian else PseudoObservations.width(len(spec.fed)))
    return Records(period, y[:, 0].copy() if q == 1 else y, groups, values, sites)


def arrangement(design: Design) -> dict[str, Saved]:
    """What the entries of a saved state stand for."""
    return {
        "engine": design.engine.name,
        "blocks": [{"grouping": j, "terms": own} for j, own in zip(design.groupings, design.terms, strict=True)],
        "components": [[part.name for part in parts] for parts in design.components],
    }


def write_history(history: History) -> dict[str, Saved]:
    """The rows and the design, without the schema."""
    design, dropped = history.design, history.dropped
    return {
        "first": history.first,
        "last": history.last,
        "rows": write_records(history.records),
        "dropped": dropped
        and {
            "before": dropped.before,
            "periods": dropped.periods,
            "values": dropped.values,
            "cost": real(dropped.cost),
            "state_bytes": real(dropped.state_bytes),
            "experience": dropped.experience and dropped.experience._asdict(),
        },
        "retired": history.retired and history.retired._asdict(),
        "local": design.choice.local,
        "sparse": design.choice.sparse,
        "stacked": design.stacked,
        "broken": sorted(design.broken),
        "arrangement": arrangement(design),
    }


def read_history(saved: Entry, schema: Schema) -> History:
    """The inverse of `write_history`."""
    spec, first = schema.spec, saved["first"].integer(-FURTHEST, FURTHEST)
    last = saved["last"].integer(first, FURTHEST)
    records, stacked = read_records(saved["rows"], schema, first, last), saved["stacked"].flag()
    retired = _read_retired(saved["retired"], schema, last) if "retired" in saved else None
    # The last rows may have been of series that have since been retired.
    whole = schema.groups[0]._kept is None
    saved.require(records.size and (records.period.max() == last or not whole), "has no row in its last period")
    saved.require(records.y.ndim > 1 if stacked else not _must_stack(schema, records), "has responses that do not fit")
    broken = frozenset(own.integer(0, len(spec.all_terms)) for own in saved["broken"])
    local = saved["local"].integer(0, len(schema.groups)) if saved["local"] else None
    saved.require(local is None or local in (spec.grouping_of(term.by) for term in spec.all_terms), "has a bad local")
    design = Design(schema, last - first + 1, broken, stacked, Choice(local, saved["sparse"].flag()))
    dropped = _read_dropped(saved["dropped"], schema, first, last) if saved["dropped"] else None
    history = History(schema, design, Journal([records]), first, last, _tail(schema, records, last), dropped, retired)
    history.require_room(last)
    schema.calendar.times(np.array([first, last]))  # a calendar that cannot name them is refused now, not later
    return history


def _read_dropped(saved: Entry, schema: Schema, first: int, last: int) -> Dropped:
    count, q = len(schema.groups[0]), len(schema.spec.responses)
    saved.require(saved["cost"].number() > 0 and saved["state_bytes"].number() >= 0, "has a size below zero")
    return Dropped(
        saved["before"].integer(first, last + 1),
        saved["periods"].indices(count, below=2**62, dtype=np.int64),
        saved["values"].indices(count, q, below=2**62, dtype=np.int64),
        saved["cost"].number(),
        saved["state_bytes"].number(),
        _read_experience(saved["experience"], schema) if "experience" in saved else None,
    )


def _read_experience(saved: Entry, schema: Schema) -> Experience:
    width, counts = len(watched(schema)), [phases(schema, np.zeros(0, int), cycle)[1] for cycle in cycles(schema)]
    shown = (
        own.indices(n, below=2).astype(bool) for own, n in zip(saved["shown"].each(len(counts)), counts, strict=True)
    )
    return Experience(
        saved["n"].number(), saved["mean"].floats(width), saved["scatter"].floats(width, width), tuple(shown)
    )


def _read_retired(saved: Entry, schema: Schema, last: int) -> Lives:
    counts = [len(schema.labels[name]) for name in schema.spec.groupings[0]]
    members = saved["members"].indices(range(1, 2**31), len(counts), below=np.array(counts, int))
    periods = (saved[name].indices(len(members), least=NEVER, below=last + 1) for name in ("first", "last"))
    return Lives(
        members, next(periods), next(periods), saved["values"].indices(len(members), below=2**62, dtype=np.int64)
    )
