"""The saved form of what the frames settled: the calendar, labels, groups, sizes and derived columns."""

from typing import Any

import numpy as np
import pandas as pd

from dhm.columns import Broken, Derived, Spline
from dhm.columns.loadings import Loadings, LoadingTable
from dhm.columns.occasions import MOST_COLUMNS, Named, Occasions
from dhm.data.labels import Groups, Labels
from dhm.data.records import NEVER, cells_of
from dhm.data.schema import Schema
from dhm.data.sizes import Panel, SeriesMeasures, Sizes
from dhm.data.time.calendar import Calendar
from dhm.data.time.coverage import Coverage
from dhm.data.time.fiscal import Fiscal
from dhm.data.time.grids import DAY, Business, ByOffset, Fixed, Monthly, TimeGrid
from dhm.data.time.instants import Instants, Listed
from dhm.data.time.packed import FORMS, Packed
from dhm.data.time.zones import Rezoned
from dhm.space.grid import Cells
from dhm.space.splines import SplineBasis
from dhm.spec import ModelSpec
from dhm.storage.format.archive import Saved
from dhm.storage.format.entry import Entry, real
from dhm.storage.format.scalars import (
    read_dtype,
    read_index,
    read_offset,
    read_zone,
    write_dtype,
    write_index,
    write_offset,
)

_ANY = -(2**63)
_FIRST_KINDS = ("fixed", "monthly", "business", "offset")  # the grids that version 1 has


def write_schema(schema: Schema) -> dict[str, object]:
    """Everything but the model."""
    spec, calendar = schema.spec, schema.calendar
    return {
        "calendar": {
            "grid": _write_grid(calendar.grid),
            "dtype": write_dtype(calendar.dtype),
            "style": calendar.style,
            "origin": calendar.origin,
        },
        "labels": {name: write_index(labels.index) for name, labels in schema.labels.items()},
        "categories": [{"column": name} | write_index(labels.index) for name, labels in schema.categories.items()],
        "groupings": [_write_groups(*each) for each in zip(spec.groupings, schema.groups, strict=True)],
        "sizes": _write_sizes(schema.sizes),
        "local_clock": schema.local_clock,
        "derived": [_write_derived(c, schema.settled.get(c)) for c in spec.inputs if isinstance(c, Derived)],
    } | ({"coverage": _write_coverage(schema.coverage)} if schema.coverage.cells.size else {})


def read_schema(saved: Entry, spec: ModelSpec, partial: bool = False) -> Schema:
    """The inverse of `write_schema`. One that is `partial`, of a fit in parts, may have no series."""
    labels = {name: _read_labels(saved["labels"][name]) for name in spec.keys}
    categories = {own["column"].text(*spec.covariates): _read_labels(own) for own in saved["categories"]}
    groupings = zip(saved["groupings"].each(len(spec.groupings)), spec.groupings, strict=True)
    groups = tuple(_read_groups(own, columns, labels, partial and not j) for j, (own, columns) in enumerate(groupings))
    derived = [column for column in spec.inputs if isinstance(column, Derived)]
    settled = {c: _read_derived(own, c) for c, own in zip(derived, saved["derived"].each(len(derived)), strict=True)}
    return Schema(
        spec,
        _read_calendar(saved["calendar"]),
        labels,
        groups,
        categories,
        _read_sizes(saved["sizes"], len(groups[0])),
        settled,
        "local_clock" in saved and saved["local_clock"].flag(),
        _read_coverage(saved["coverage"], len(groups[0])) if "coverage" in saved else Coverage(),
    )


def _read_coverage(saved: Entry, series: int) -> Coverage:
    shares = saved["shares"].floats(None)
    saved.require(((shares > 0) & (shares < 1)).all(), "has a share that is not between 0 and 1")
    owners = saved["series"].indices(shares.size, below=series)
    cells = cells_of(owners, saved["periods"].indices(shares.size, least=-(2**30), below=2**30 + 1))
    saved.require(np.unique(cells).size == cells.size, "repeats a period")
    return Coverage(cells, shares)


def _write_coverage(coverage: Coverage) -> dict[str, Saved]:
    periods = coverage.cells - (coverage.series << 32)
    return {"series": coverage.series.astype(np.int32), "periods": periods.astype(np.int32), "shares": coverage.shares}


def _write_sizes(sizes: Sizes) -> dict[str, object]:
    panel = {name: real(value) for name, value in sizes.panel._asdict().items()}
    return panel | {"measures": sizes.series._asdict(), "founders": sizes.founders, "checked": sizes.checked}


def _read_sizes(saved: Entry, count: int) -> Sizes:
    if "measures" not in saved:  # format 1 has the sizes alone
        panel, sizes = Panel(saved["unit"].number(), saved["least"].number()), saved["series"].floats(range(count + 1))
        zeros = np.zeros(sizes.size)
        return Sizes(SeriesMeasures(zeros, sizes * panel.unit, zeros, zeros + NEVER, zeros, zeros), panel, 0, 0)
    series = SeriesMeasures(*(saved["measures"][name].floats(range(count + 1)) for name in SeriesMeasures._fields))
    saved.require(len({own.size for own in series}) == 1, "has measures of unequal length")
    panel = Panel(*(saved[name].number() for name in Panel._fields))
    return Sizes(series, panel, saved["founders"].integer(), saved["checked"].integer(_ANY))


def _write_grid(grid: TimeGrid) -> dict[str, object]:
    if isinstance(grid, Listed):
        return {"kind": "listed", "instants": grid.instants, "unit": real(grid.unit)}
    if isinstance(grid, Fixed):
        return {"kind": "fixed", "step": grid.step, "phase": grid.phase}
    if isinstance(grid, Monthly):
        within = {"day": grid.day, "clock": grid.clock, "weekdays": grid.weekdays}
        return {"kind": "monthly", "step": grid.step, "phase": grid.phase} | within
    if isinstance(grid, Business):
        return {"kind": "business", "clock": grid.clock}
    if isinstance(grid, Fiscal):
        years = {"month": grid.month, "shift": grid.shift, "longer": grid.longer}
        return {"kind": "fiscal", "weeks": list(grid.weeks), "phase": grid.phase, "clock": grid.clock} | years
    if isinstance(grid, Rezoned):
        return {"kind": "rezoned", "grid": _write_grid(grid.grid), "zone": grid.zone}
    if isinstance(grid, Packed):
        return {"kind": "packed", "grid": _write_grid(grid.grid), "form": grid.form}
    assert isinstance(grid, ByOffset)
    return {"kind": "offset", "offset": write_offset(grid.offset), "first": grid.first, "season": grid.season}


def _read_grid(saved: Entry, outer: bool = True) -> TimeGrid:
    kind = saved["kind"].text(*_FIRST_KINDS, "fiscal", *(("rezoned", "packed") if outer else ()))
    if kind == "rezoned":
        pd.DatetimeTZDtype(tz=read_zone(zone := saved["zone"].text()))
        return Rezoned(_read_grid(saved["grid"], False), zone)
    if kind == "packed":
        return Packed(_read_grid(saved["grid"], False), saved["form"].text(*FORMS))
    if kind == "fiscal":
        weeks = tuple(each.integer(1, 53) for each in saved["weeks"])
        saved.require(sum(weeks) == 52, "does not have 52 weeks")
        years = saved["month"].integer(0, 13), saved["shift"].integer(-6, 8), saved["longer"].integer(0, len(weeks))
        return Fiscal(weeks, saved["phase"].integer(_ANY), saved["clock"].integer(0, DAY), *years)
    if kind == "business":
        return Business(saved["clock"].integer(0, DAY))
    if kind == "offset":
        offset = read_offset(saved["offset"].value)
        saved.require(offset.n > 0, "does not move forward")
        return ByOffset(offset, saved["first"].integer(_ANY), saved["season"].integer(1))
    step, phase = saved["step"].integer(1), saved["phase"].integer(_ANY)
    if kind == "fixed":
        return Fixed(step, phase)
    return Monthly(step, phase, saved["day"].integer(1, 32), saved["clock"].integer(0, DAY), saved["weekdays"].flag())


def _read_calendar(saved: Entry) -> Calendar:
    dtype, grid = read_dtype(saved["dtype"].value), saved["grid"]
    if grid["kind"].value == "listed":
        instants, unit = grid["instants"].floats(range(1, 2**31)), grid["unit"].number()
        grid.require((np.diff(instants) > 0).all() and unit > 0 and dtype.kind in "ifM", "is not of rising times")
        return Instants(Listed(instants, unit), dtype, None, saved["origin"].integer(0, instants.size))
    saved.require(isinstance(dtype, pd.PeriodDtype) or getattr(dtype, "kind", None) in ("i", "M"), "is not of times")
    style = saved["style"].text() if saved["style"] else None
    return Calendar(_read_grid(saved["grid"]), dtype, style, saved["origin"].integer(_ANY))


def _read_labels(saved: Entry) -> Labels:
    index = read_index(saved.value)
    saved.require(index.is_unique, "repeats a label")
    return Labels(index)


def _write_groups(columns: tuple[str, ...], groups: Groups) -> dict[str, Saved]:
    if isinstance(columns, Cells):
        return {"columns": list(columns), "members": None, "prefixes": []}
    prefixes = [np.column_stack(np.divmod(pairs.index.to_numpy(np.int64), 2**32)) for pairs in groups._pairs]
    kept = None if groups._kept is None else groups._kept.index.to_numpy(np.int64)
    return {"columns": list(columns), "members": groups.members, "prefixes": prefixes, "kept": kept}


def _read_groups(saved: Entry, columns: tuple[str, ...], labels: dict[str, Labels], optional: bool) -> Groups:
    saved.require(saved["columns"].value == list(columns), "is not of the model's columns")
    if isinstance(columns, Cells):
        return Groups(1, (), np.zeros((columns.grid.size, 1), np.int32))
    counts, pairs = [len(labels[name]) for name in columns], list[Labels]()
    members = saved["members"].indices(None if columns else 1, len(columns), below=np.array(counts, int))
    if optional and not len(members):
        return Groups(len(columns))
    for j, own in enumerate(saved["prefixes"].each(max(len(columns) - 1, 0)), 1):
        codes = own.indices(None, 2, below=[len(pairs[-1]) if pairs else counts[0], counts[j]], dtype=np.int64)
        pairs.append(Labels(pd.Index(codes[:, 0] << 32 | codes[:, 1])))
        own.require(pairs[-1].index.is_unique, "repeats a combination")
    kept = (
        Labels(pd.Index(saved["kept"].indices(len(members), below=2**31, dtype=np.int64))) if "kept" in saved else None
    )
    saved.require(kept is None or kept.index.is_unique, "keeps a group twice")
    groups = Groups(len(columns), tuple(pairs), members, kept)
    codes = groups.encode(list(members.T), len(members))[0]
    whole = len(members) and (not pairs or kept is not None or len(pairs[-1]) == len(members))
    saved.require(whole and np.array_equal(codes, np.arange(len(members))), "does not number its own groups")
    return groups


def _write_derived(column: Derived, settled: Any) -> dict[str, Saved] | None:
    if isinstance(column, Loadings):
        return dict(settled._asdict())
    if isinstance(column, Occasions):
        return dict(settled._asdict())
    if isinstance(column, Spline):
        return {name: getattr(settled, name) for name in ("origin", "axes", "box", "knots", "weights", "centre")}
    return {"at": real(settled)} if isinstance(column, Broken) else None


def _read_derived(saved: Entry, column: Derived) -> Any:
    if isinstance(column, Loadings):
        k, counts = column.k, saved["counts"].floats(None)
        mean, covariance = saved["mean"].floats(counts.size + 1, k), saved["covariance"].floats(counts.size + 1, k, k)
        return LoadingTable(mean, covariance, saved["moment"].floats(k, k), counts, saved["last"].integer(_ANY))
    if isinstance(column, Occasions):
        offsets = tuple(own.integer(-MOST_COLUMNS, MOST_COLUMNS) for own in saved["offsets"])
        names = tuple(own.text() for own in saved["names"])
        saved.require(0 < (2 + len(names)) * len(offsets) <= MOST_COLUMNS, "has too many days, or none")
        return Named(names, offsets, saved["daily"].flag(), saved["others"].flag())
    if not isinstance(column, Spline):
        return saved["at"].number() if isinstance(column, Broken) else None
    width = len(column.columns)
    knots = saved["knots"].floats(None, range(1, width + 1))
    count, rank = knots.shape
    return SplineBasis(
        origin=saved["origin"].floats(width),
        axes=saved["axes"].floats(width, rank),
        box=saved["box"].floats(2, rank),
        knots=knots,
        weights=saved["weights"].floats(rank + count, column.size),
        centre=saved["centre"].floats(column.size),
    )
