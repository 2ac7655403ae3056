"""Rows that are not observations: totals over time, series that are totals, and the blank periods still to come."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from dhm.data.files.formats.cells import as_text, is_value, kind_of
from dhm.data.files.layout import TOTAL
from dhm.data.files.options import Options
from dhm.data.files.times import find_parts, is_part, part_number
from dhm.data.frames import Field
from dhm.data.numerals import Numerals
from dhm.data.totals import Total, describe_totals, find_totals, says_total
from dhm.errors import DataError
from dhm.runtime.jit import Array, Index

# Below this, one number may be the sum of others by chance.
_TELLING = 20
_PARTS = ("year", "quarter", "month", "week")
_MEAN = r"(?i)(?:average|avg|mean|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde)[.:]?"
_MOST_SUMMARIES = 5000


def without_time_totals(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Without the rows of cells that have no time of their own, and that say they are totals or add up as such."""
    clocks = [name for name in (options.time, *options.parts) if name in frame]
    if options.time is not None and not options.time_from:
        clocks += find_parts(frame, options).values()
        if options.time not in frame or any(is_part(options.time, part) for part in _PARTS):
            clocks += [name for name in frame if any(is_part(name, part) for part in _PARTS)]
    timeless = np.zeros(len(frame), bool)
    for name in (name for name in set(clocks) if frame[name].dtype == object):
        positions, distinct = pd.factorize(frame[name], use_na_sentinel=False)
        timeless |= np.array([_is_timeless(cell) for cell in distinct])[positions]
    at = np.flatnonzero(timeless)
    if not 0 < at.size <= min(len(frame) * 0.6, _MOST_SUMMARIES):
        return frame
    rows = frame.iloc[at].to_numpy(object).tolist()
    totals = np.array([says_total(row).any() or any(re.fullmatch(_MEAN, str(cell)) for cell in row) for row in rows])
    if not totals.all():
        totals |= _add_up(frame.drop(columns=clocks), timeless, options)
    if totals.any():
        options.found.left_out.append(f"line {frame.index[at[totals][0]]}, a total" + _and_more(int(totals.sum())))
    return frame.iloc[np.setdiff1d(np.arange(len(frame)), at[totals])]


def _and_more(count: int) -> str:
    return f", and {count - 1:,} more" if count > 1 else ""


def _is_timeless(cell: object) -> bool:
    if not isinstance(cell, str) or not re.search(r"^$|[^\W\d_]{2}", cell):
        return False
    return kind_of(cell) in ("blank", "text") and not any(
        part_number(cell, part) for part in ("month", "quarter", "week")
    )


def _add_up(frame: pd.DataFrame, timeless: Index, options: Options) -> Index:
    """Which timeless rows are the sum of a run that ends or starts there, or of the rows with their label."""
    at, columns, labels = np.flatnonzero(timeless), [], []
    for name in frame:
        cells = Numerals.of(frame[name], loose=True)
        if name in options.labels or not cells.readable.any():
            labels.append(cells.positions)
        elif options.wide or name in options.numbers[:1] or not options.numbers:
            columns.append(cells.under(options.decimal or cells.mark or ".")[cells.positions])
    if not columns:
        return np.zeros(at.size, bool)
    values = np.column_stack(columns)
    plain = np.nan_to_num(values) * ~timeless[:, None]
    sums, counts = np.vstack([0 * plain[:1], plain.cumsum(axis=0)]), np.append(0, np.cumsum(~timeless))
    edges = np.concatenate([[0], at, [len(frame)]])

    def matches(own: Array, others: Array) -> Index:
        return (np.isnan(own) | (np.abs(others - own) <= 1e-3 * np.abs(own))).all(axis=-1)

    def is_total(i: int) -> bool:
        ends = edges[np.abs(counts[edges] - counts[i]) > 1]
        runs = (sums[ends] - sums[i]) * np.sign(ends - i)[:, None]
        alike = (matches(values[i], plain[codes == codes[i]].sum(axis=0)) for codes in labels)
        adds_up = matches(values[i], np.vstack([runs, sums[-1]])).any() or any(alike)
        return bool(adds_up and np.nansum(np.abs(values[i])) >= _TELLING)

    return np.array([is_total(i) for i in at.tolist()], bool)


def roles(frame: pd.DataFrame, time: str | None, options: Options) -> tuple[list[str], list[str]]:
    """The columns of a typed table that tell its series apart, and those that are its responses."""
    if (spec := options.purpose.spec) is not None:
        return [name for name in spec.keys if name in frame], [name for name in spec.responses if name in frame]
    rest = [name for name in frame if name != time]
    numeric = [name for name in rest if frame[name].dtype.kind in "iuf" and name not in options.labels]
    responses = [options.value] if options.value else [name for name in options.numbers if name in numeric] or numeric
    texts = [name for name in rest if frame[name].dtype.kind == "O"]
    labels = [name for name in options.labels if name in frame]
    return (list(dict.fromkeys([*labels, *texts])) if options.wide or not labels else labels), list(responses)


def without_hidden_totals(frame: pd.DataFrame, cells: pd.DataFrame, time: str, options: Options) -> pd.DataFrame:
    """Without the totals that only columns of `cells` which were not asked for tell from their parts.

    Such rows would be taken for replicates or transactions, or be refused as having no label.
    """
    keys = roles(frame, time, options)[0]
    if options.totals == "keep" or not (frame[keys].isna().any(axis=None) or frame.duplicated([time, *keys]).any()):
        return frame
    distinct = {
        name: cells[name].unique().tolist() for name in cells if name not in frame and cells[name].dtype == object
    }
    extra = [
        name
        for name, own in distinct.items()
        if len(own) <= _MOST_SUMMARIES and not all(map(is_value, filter(None, own[:20])))
    ]
    if not any(says_total(distinct.get(name) or frame[name].unique().tolist()).any() for name in (*keys, *extra)):
        return frame
    wider = frame.assign(**{name: cells[name].to_numpy() for name in extra})
    return without_series_totals(wider, time, options, extra)[list(frame)]


def without_series_totals(
    frame: pd.DataFrame, time: str, options: Options, extra: list[str] | None = None
) -> pd.DataFrame:
    """Without the series that are surely sums of others. Those that only seem so stay, with a warning.

    With `extra` labels, only totals that say so are looked for, and rows may share a series and time.
    """
    own, responses = roles(frame.drop(columns=extra or []), time, options)
    keys = [*(extra or ()), *own]
    spec, history = options.purpose.spec, options.purpose.history
    if options.totals == "keep" or not keys or not responses or (spec is not None and spec.coordinates):
        return frame
    options.found.totalled = True
    series = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    labels = frame[keys].iloc[np.unique(series, return_index=True)[1]].astype(object)
    labels = pd.DataFrame(np.where(labels.isna(), "", labels), labels.index, labels.columns, dtype=object)
    names = [[as_text(cell) for cell in row] for row in labels.to_numpy().tolist()]
    if not isinstance(options.totals, str):
        listed = {
            tuple(map(as_text, each)) if isinstance(each, list | tuple) else as_text(each) for each in options.totals
        }
        if (given := np.array([tuple(row) in listed or not listed.isdisjoint(row) for row in names])).any():
            rest = frame[~given[series]]
            return without_series_totals(rest, time, options, extra) if len(rest) else rest
    periods = pd.factorize(frame[time], sort=frame[time].dtype != object, use_na_sentinel=False)[0]
    cell, cells = pd.factorize(series.astype(np.int64) << 32 | periods)
    if len(cells) < len(frame) and extra is None:
        return frame
    codes = np.column_stack([pd.factorize(labels[name])[0] for name in keys])
    named = np.any([says_total(labels[name].tolist()) for name in keys], axis=0) | (labels == "").all(axis=1).to_numpy()
    values = frame[responses[0]].to_numpy(float)
    sums = np.where(np.bincount(cell, ~np.isnan(values)), np.bincount(cell, np.nan_to_num(values)), np.nan)
    totals = find_totals(cells >> 32, cells & 0xFFFFFFFF, sums, codes, named)
    totals += _means(names, series, periods, values) if extra is None else []
    named[[total.series for total in totals if re.fullmatch(_MEAN, names[total.series][-1])]] = True
    new = np.ones(len(names), bool) if extra is None else named.copy()
    if history is not None and own:
        # A series that the fit has is one of its series, whatever it adds up to.
        known = [labels[name].isin(history.schema.labels[name].index) for name in own]
        new &= ~np.all(known, axis=0)
    totals = [total for total in totals if new[total.series]]
    columns = {name: labels[name].tolist() for name in keys}
    sure = [total for total in totals if total.sure]
    if likely := [total for total in totals if not total.sure]:
        remedy = f'If it is a total, give totals=["{names[likely[0].series][-1]}"]. If not, give totals="keep".'
        options.notes.append(
            f"{describe_totals(likely, dict(columns))}, so sums of the series may count twice. {remedy}"
        )
    if unnamed := [total for total in sure if not named[total.series]]:
        remedy = 'Give totals="keep" if they are series of their own.'
        options.notes.append(f"{describe_totals(unnamed, dict(columns))}. Such totals are left out. {remedy}")
    elif sure:
        options.found.left_out.append(f"the total {', '.join(names[sure[0].series])!r}{_and_more(len(sure))}")
    new[[total.series for total in totals]] = False
    _note_unproved(names, np.flatnonzero(new & named), np.bincount(series, np.nan_to_num(np.abs(values))), options)
    if sure:
        # A blank label in a later file is as likely a slip.
        rows = [names[total.series] for total in sure if any(names[total.series])]
        earlier = options.found.inferred.get("totals") or (
            [] if isinstance(options.totals, str) else list(options.totals)
        )
        options.found.inferred["totals"] = earlier + [row if len(row) > 1 else row[0] for row in rows]
    return frame[~np.isin(series, [total.series for total in sure])]


def _means(names: list[list[str]], series: Index, periods: Index, values: Array) -> list[Total]:
    """A series that says it is the average of the others, and is."""
    for i in (i for i, row in enumerate(names) if row[-1][:1].isalpha() and re.fullmatch(_MEAN, row[-1])):
        own, rest = (pd.Series(values[rows]).groupby(periods[rows]).mean() for rows in (series == i, series != i))
        if len(names) > 2 and not ((own - rest).abs() > 0.01 * own.abs()).any():
            return [Total(i, np.delete(np.arange(len(names)), i), True)]
    return []


def _note_unproved(names: list[list[str]], named: Index, sizes: Array, options: Options) -> None:
    """A "Total" that is not the sum of the rest may have parts that the table lacks."""
    for i in named:
        label = next((name for name in names[i] if re.fullmatch(TOTAL, name.strip())), None)
        if label and len(names) > 2 and sizes[i] >= sizes.max():
            remedy = f'If it is a total, give totals=["{label}"]. If not, give totals="keep".'
            options.notes.append(f"The series {label!r} is kept, since it is not the sum of the others. {remedy}")
            return


def without_future(frame: pd.DataFrame, time: str, options: Options) -> pd.DataFrame:
    """Without the blank periods at the end, such as the rest of this year, which a forecast would start after."""
    keys, responses = roles(frame, time, options)
    seen = frame[responses].notna().any(axis=1).to_numpy()
    if not seen.any() or pd.api.types.is_string_dtype(frame[time].dtype):
        return frame
    later = (frame[time] > frame[time][seen].max()).to_numpy()
    if later.any() and (history := options.purpose.history) is not None:
        # A blank for a period that the fit has is a correction.
        with suppress(DataError):
            later = later & (history.schema.calendar.periods(Field(frame, time)) > history.last)
    if not later.any():
        return frame
    others = frame.drop(columns=[time, *keys, *responses]).select_dtypes("number")
    if options.wide or not (others[later].notna().any(axis=None) or getattr(options.purpose.spec, "covariates", ())):
        options.found.left_out.append(f"the blank periods from line {frame.index[later.argmax()]} on")
        return frame[~later]
    # Their covariates may be wanted, as the future of a forecast.
    if options.purpose.spec is not None:
        options.notes.append(
            f"The last periods have no {responses[0]!r}, from row {frame.index[later.argmax()]} on, so a forecast from "
            "a fit to these rows starts after them. Leave them out of the fit, and give them as the future."
        )
    return frame
