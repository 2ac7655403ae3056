"""The rows of a map: a raster over the fit's region, its own series, or the user's rows; and where each one lies."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dhm.arguments import whole_number
from dhm.data.frames import Field, has_column, require_frame, shown, suggestion
from dhm.design.history import History
from dhm.errors import DataError, ModelError
from dhm.predict.future import carried_values
from dhm.reports.maps.interpolation import read_off
from dhm.reports.maps.outlines import MapOutline
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import require_memory
from dhm.space import SPDE, Grid, Structure
from dhm.space.coordinates import points
from dhm.space.mesh.region import Region
from dhm.spec import ModelSpec

# Two columns of the rows, or a frame of labels with their x and y.
Coordinates: TypeAlias = Sequence[str] | pd.DataFrame | None
# For each of some columns, one value or a surface; or one surface for all. A surface has the coordinates too.
Surfaces: TypeAlias = Mapping[str, object] | pd.DataFrame | None


def structures(spec: ModelSpec) -> list[Structure]:
    """Those whose units have coordinates."""
    return [term.by for term in spec.all_terms if isinstance(term.by, Structure) and term.by.numeric]


def grid_of(spec: ModelSpec) -> Grid | None:
    """The lattice, if nothing in the model is finer than its cells."""
    grids = {by.lattice for by in structures(spec)}
    return grids.pop() if len(grids) == 1 else None


def unwrapped(longitude: Array) -> Array:
    """Longitudes that run on unbroken through a region which straddles 180 or 0 degrees."""
    best = min(longitude % 360, (longitude + 180) % 360 - 180, key=np.ptp)
    return best if np.ptp(best) < 0.75 * np.ptp(longitude) else longitude


def on_sphere(spec: ModelSpec) -> bool:
    """Whether the coordinates are longitudes and latitudes."""
    return any(getattr(by, "sphere", False) for by in structures(spec))


def outline_of(spec: ModelSpec, within: Any) -> MapOutline | None:
    """Read the argument `within`."""
    return None if within is None else MapOutline.of(within, list(spec.coordinates[:2]), on_sphere(spec))


def period_of(history: History, time: Hashable, default: int) -> int:
    """The period of one of the user's times."""
    if time is None:
        return default
    if pd.api.types.is_list_like(time):
        raise ModelError(f"time is {time!r}. Give one time.")
    name = history.schema.spec.time
    field = Field(pd.DataFrame({name: [time]}), name)
    return int(history.schema.calendar.periods(field, (history.first, history.last))[0])


def series_rows(history: History, period: int) -> pd.DataFrame:
    """Each series in one period, with the covariates that it had then, or has always had. Others are missing."""
    schema, records = history.schema, history.records
    order = np.lexsort((np.abs(records.period - period), records.groups[:, 0]))
    nearest = records.take(order[np.unique(records.groups[order, 0], return_index=True)[1]])
    rows = schema.keys(nearest._replace(period=np.full(nearest.size, period, np.int32)))
    for j, name in enumerate(schema.spec.covariates):
        then = (nearest.period == period) & ~np.isnan(nearest.values[:, j])
        values = np.where(then, nearest.values[:, j], carried_values(history, j, nearest.groups[:, 0]))
        if name in schema.categories:
            values = pd.Series(schema.categories[name].index).reindex(values).to_numpy()
        if name not in rows:
            rows[name] = values
    return rows.set_axis(nearest.groups[:, 0])


def _tiled(outline: MapOutline, stations: Array, size: int, names: Sequence[str]) -> Array:
    """The first and last centres, in x and in y, of cells that tile a polygon's box. None lies on a side of it."""
    corners = np.vstack(outline.near(stations[:, 0].mean()).rings)
    low, high = corners.min(axis=0), corners.max(axis=0)
    gap = np.maximum(low - stations[1], stations[0] - high).max()
    if gap > np.ptp(stations, axis=0).max() or (outline.sphere and np.abs(corners[:, 1]).max() > 90):
        raise DataError(f"within is far from the stations. Its corners must be {names[0]!r} and then {names[1]!r}.")
    return np.column_stack([low, high]) + np.outer(high - low, [0.5, -0.5]) / size


def _raster(history: History, size: int, outline: MapOutline | None) -> pd.DataFrame:
    spec, size = history.schema.spec, whole_number(size, "size", 2)
    if (grid := grid_of(spec)) is not None:
        return grid.cells()
    if len(spec.coordinates) < 2:
        raise ModelError("A raster needs a term with two coordinates, under Matern, SPDE or a Grid.")
    require_memory(400.0 * size**2, f"A raster of {size:,} by {size:,}", "Give a smaller size.")
    spatial, names = structures(spec), spec.coordinates[:2]
    x, y = (np.asarray(history.schema.labels[name].index, float) for name in names)
    x = unwrapped(x) if on_sphere(spec) else x
    if outline is not None:
        x, y = _tiled(outline, np.column_stack([(x.min(), x.max()), (y.min(), y.max())]), size, names)
    if not (np.ptp(x) and np.ptp(y)):
        raise DataError('The stations span no area, so there is no raster. Pass rows="stations", or your own rows.')
    axes = np.meshgrid(*(np.linspace(values.min(), values.max(), size) for values in (x, y)))
    rows = pd.DataFrame({name: values.ravel() for name, values in zip(names, axes, strict=True)})
    for by in spatial:
        if isinstance(by, SPDE) and set(by.coords) == set(names):
            # The mesh is fine only over the hull, and the user's own may have coasts and holes.
            hull = Region.of(points(history.schema.units_of(by), by.sphere))
            at = points({name: rows[name] for name in by.coords}, by.sphere)
            meshed = True if by.mesh is None else by.mesh._locator.find(at)[0] >= 0
            rows = rows[(hull.distance(at) < 1e-9 * hull.radius) & meshed]
    return rows.reset_index(drop=True)


def _given(spec: ModelSpec, covariates: Surfaces) -> dict[str, object]:
    known = [name for name in (*spec.covariates, *spec.keys) if name not in spec.coordinates[:2]]
    if isinstance(covariates, pd.DataFrame):
        offered = [name for name in known if name not in spec.series and has_column(covariates, name)]
        if not offered:
            raise ModelError(f"covariates has the columns {list(covariates.columns)}, and the model uses none as one.")
        covariates = dict.fromkeys(offered, covariates)
    if not isinstance(covariates, Mapping | None):
        raise ModelError(
            f'covariates is {covariates!r}. Give one value for each, as in {{"elevation": 1500}}, or a frame of '
            "their values at some coordinates."
        )
    for name, value in (covariates or {}).items():
        if name not in known:
            raise ModelError(f"The model has no covariate {name!r}. {suggestion(name, known) if known else ''}".strip())
        if isinstance(value, pd.DataFrame):
            if len(spec.coordinates) < 2:
                raise ModelError("A surface needs a term with two coordinates. Put the column in rows=.")
            for column in (each for each in (*spec.coordinates[:2], name) if not has_column(value, each)):
                raise DataError(f"The surface of {name!r} has no column {column!r}. It has {list(value.columns)}.")
        elif pd.api.types.is_list_like(value):
            raise ModelError(
                f"covariates has several values of {name!r}. Give one, or a frame that has their coordinates too."
            )
    return dict(covariates or {})


def _with_covariates(history: History, rows: pd.DataFrame, period: int, given: dict[str, object]) -> pd.DataFrame:
    """Rows that a surface does not reach are left out."""
    schema, spec = history.schema, history.schema.spec
    for name, value in given.items():
        if not isinstance(surface := value, pd.DataFrame):
            rows = rows.assign(**{name: value})
            continue
        if has_column(surface, spec.time):
            surface = surface[
                schema.calendar.periods(Field(surface, spec.time), (history.first, history.last)) == period
            ]
            if not len(surface):
                raise DataError(
                    f"The surface of {name!r} has no rows for {schema.calendar.name(period)}. If it holds at all "
                    f"times, drop its column {spec.time!r}."
                )
        numeric = name not in schema.categories and name not in spec.keys
        rows = rows.assign(**{name: read_off(surface, name, located(history, rows, None), on_sphere(spec), numeric)})
        if not len(rows := rows.dropna(subset=[name])):
            raise DataError(f"The surface of {name!r} covers none of the map. Check its coordinates.")
    return rows


def clipped(places: pd.DataFrame, outline: MapOutline | None) -> Index:
    """Which places are in the outline."""
    inside = np.ones(len(places), bool) if outline is None else outline.holds(*places.to_numpy(float).T)
    if outline is not None and not inside.any():
        raise DataError(
            f"No place of the map is inside the polygon. Its corners must be {' and then '.join(map(repr, places))}."
        )
    return inside


def raster_rows(
    history: History, time: Hashable, size: int, covariates: Surfaces, outline: MapOutline | None = None
) -> pd.DataFrame:
    """See `Fit.raster`."""
    spec, period = history.schema.spec, period_of(history, time, history.last)
    rows = _raster(history, size, outline)
    rows = rows[clipped(rows, outline)]
    rows.insert(0, spec.time, history.schema.calendar.times(np.full(len(rows), period)))
    return _with_covariates(history, rows, period, _given(spec, covariates)).reset_index(drop=True)


def map_rows(
    history: History,
    time: Hashable,
    size: int,
    rows: Any,
    covariates: Surfaces,
    used: Collection[str] | None = None,
    outline: MapOutline | None = None,
) -> pd.DataFrame:
    """Rows of one period, ready for `predict`. Columns that are not `used` may be missing, and are then made up."""
    schema, spec = history.schema, history.schema.spec
    if isinstance(rows, str) and rows != "stations":
        raise ModelError(f'rows is {rows!r}. Give a DataFrame, or "stations".')
    period, given = period_of(history, time, history.last), _given(spec, covariates)
    own = isinstance(rows, str) or (rows is None and len(spec.coordinates) < 2)
    if own:
        rows = series_rows(history, period)
    elif rows is None:
        rows = raster_rows(history, time, size, None, outline)
    elif not has_column(require_frame(rows, "rows"), spec.time):
        rows = rows.assign(**{spec.time: schema.calendar.times(np.full(len(rows), period))})
    elif len(rows):
        periods = schema.calendar.periods(Field(rows, spec.time), (history.first, history.last))
        rows = rows[periods == (period := period_of(history, time, periods.max()))]
    if not len(rows):
        raise DataError(f"There are no rows to map{'' if time is None else f' at {shown(time)}'}. Check rows=.")
    rows, records = (
        _with_covariates(history, rows, period, given),
        history.seen if history.seen.size else history.records,
    )
    sample = series_rows(history, int(records.period[0])).loc[records.groups[0, 0]]
    names = [*spec.covariates, *(name for name in spec.keys if name not in spec.series)]
    absent = [name for name in dict.fromkeys(names) if not has_column(rows, name) or (own and rows[name].isna().any())]
    rows = rows.assign(**{name: sample[name] for name in absent if used is not None and name not in used})
    needed = [name for name in absent if (used is None or name in used) and name not in spec.coordinates[:2]]
    # A station that had no row then, and so no covariates, is left off the map.
    if own and len(complete := rows.dropna(subset=needed)):
        return complete
    if needed:
        example = ", ".join(f"{name!r}: {shown(sample[name])}" for name in needed)
        raise DataError(
            f"The model needs {', '.join(map(repr, needed))} at each place. Give one value for all, as in "
            f"covariates={{{example}}}, or pass rows= a frame that has it"
            + (
                "."
                if own
                else ', or rows="stations" for the fit\'s own. Or give covariates= a frame of its values at '
                "some coordinates, to be interpolated."
            )
        )
    return rows


def located(
    history: History, keys: pd.DataFrame, coords: Coordinates, rows: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Two columns of coordinates for these keys: from the `rows` behind them, the user's table, or the fit's series."""
    spec = history.schema.spec
    if isinstance(coords, pd.DataFrame):
        return _looked_up(keys, coords, [name for name in keys if name != spec.time and has_column(coords, name)])
    names = list(spec.coordinates[:2] if coords is None else coords if isinstance(coords, list | tuple) else ())
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        raise ModelError(
            "A map needs two coordinates. Pass coords= the names of two columns of the rows, or a frame with the "
            "areas' labels and then their x and y."
        )
    rows = keys if rows is None else rows
    if not all(has_column(rows, name) for name in names):
        stations = series_rows(history, history.last)
        shared = [name for name in keys if name in spec.keys and name not in names]
        if shared and set(names) <= set(stations):
            return _looked_up(keys, stations[[*shared, *names]], shared)
    fields = [Field(rows, name) for name in names]
    for field in fields:
        if (bad := np.isnan(field.numbers())).any():
            raise field.fault(bad, "but every row of a map needs its coordinates. Fill them in.")
    return pd.DataFrame({field.name: field.numbers() for field in fields})


def _looked_up(keys: pd.DataFrame, table: pd.DataFrame, on: list[str]) -> pd.DataFrame:
    names = [name for name in table.columns if name not in on]
    if len(names) > 2:
        names = next((list(pair) for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= set(names)), names)
    if not on or len(names) != 2:
        raise DataError(
            f"coords has the columns {list(table.columns)}. It needs the labels, in one of {list(keys.columns)}, and "
            "just two more: x and then y."
        )
    found = pd.DataFrame({name: Field(table, name).numbers() for name in names})
    labels = [pd.MultiIndex.from_arrays([Field(frame, name).values for name in on]) for frame in (table, keys)]
    found = found.set_axis(labels[0])[~found.assign(label=labels[0].factorize()[0]).duplicated().to_numpy()]
    if not found.index.is_unique:
        label = ", ".join(map(shown, found.index[found.index.duplicated()][0]))
        raise DataError(f"{', '.join(on)} {label} is at several places. Pass coords= a frame with one row for each.")
    found = found.reindex(labels[1])
    if (bad := found.isna().any(axis=1).to_numpy()).any():
        raise DataError(f"coords has no place for {', '.join(on)} {', '.join(map(shown, labels[1][bad][0]))}. Add it.")
    return found.reset_index(drop=True)
