"""What a user may know that the model does not: a value to ignore, or a break."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.data.frames import Field, require_frame
from dhm.data.records import cells_of
from dhm.design.blocks import Design
from dhm.design.history import History
from dhm.design.lives import Lives
from dhm.design.parameter_space import Break, ParameterSpace
from dhm.errors import DataError, ModelError
from dhm.inference.posterior import Posterior
from dhm.runtime.jit import Index
from dhm.space.base import Structure
from dhm.terms.dynamics import WIDE


def _own_names(frame: pd.DataFrame, keys: tuple[str, ...]) -> pd.DataFrame:
    """A table of surprises, without the suffix that it gives a key such as "z" beside its own column of that name."""
    if "log_odds" not in frame:
        return frame
    return frame.assign(**{key: frame[f"{key}_key"] for key in keys if f"{key}_key" in frame})


def known_groups(history: History, grouping: int, frame: pd.DataFrame, gone: Lives | None = None) -> Index:
    """Each row's group, which the fit must have seen. Rows of series that are `gone` are left out."""
    schema, columns = history.schema, history.schema.spec.groupings[grouping]
    fields = [Field(frame, name) for name in columns]
    codes = [schema.labels[field.name].read(field)[0] for field in fields]
    for field, own in zip(fields, codes, strict=True):
        if (unseen := own >= len(schema.labels[field.name])).any():
            raise field.fault(unseen, "which the fit has not seen.")
    groups = schema.groups[grouping].encode(codes, len(frame))[0]
    wanted = np.ones(len(frame), bool) if gone is None else ~gone.has(np.column_stack(codes))
    if (unseen := wanted & (groups >= len(schema.groups[grouping]))).any():
        if len(columns) == 1:
            raise fields[0].fault(unseen, "which has been retired.")
        raise fields[-1].fault(unseen, f"which the fit has not seen with that {' and '.join(columns[:-1])}.")
    return np.asarray(groups[wanted])


def ignoring(history: History, rows: pd.DataFrame) -> History:
    """The history with these series' values missing at these times."""
    spec, records = history.schema.spec, history.records
    if not len(require_frame(rows, "rows")):
        return history
    rows = _own_names(rows, (spec.time, *spec.groupings[0]))
    time = Field(rows, spec.time)
    cells = cells_of(known_groups(history, 0, rows), history.schema.calendar.periods(time))
    if (absent := ~np.isin(cells, records.cells())).any():
        raise time.fault(absent, "where the fit has no row to ignore for that series.")
    y = records.columns.copy()
    for j, response in enumerate(spec.responses):
        named = cells[(rows["response"] == response).to_numpy()] if y.shape[1] > 1 and "response" in rows else cells
        y[np.isin(records.cells(), named), j] = np.nan
    return history.revised(records._replace(y=y.reshape(records.y.shape)))


def breaking(
    posterior: Posterior, index: int, time: Hashable, groups: Any, sd: ArrayLike | None
) -> tuple[History, ParameterSpace]:
    """The history and the space with one more break."""
    history, space = posterior.history, posterior.space
    spec, dynamics = history.schema.spec, space.dynamics[index]
    term, grouping = dynamics.term, spec.grouping_of(dynamics.term.by)
    if term.forgets:
        raise ModelError(f"{term.label} is drawn anew each period, so it cannot break. To drop a value, use ignore.")
    if isinstance(term.by, Structure):
        raise ModelError(f"{term.label} is a field, so it cannot break. Break a shared term, or one with a plain by=.")
    if pd.api.types.is_list_like(time):
        raise ModelError(f"time is {time!r}. Give one time, and call add_break again for each other break.")
    when = Field(pd.DataFrame({spec.time: [time]}), spec.time)
    if history.schema.spec.irregular:
        raise ModelError(
            'add_break cannot be combined with freq="irregular". Give a Regression a column that is 1 from then on.'
        )
    period = int(history.schema.calendar.periods(when, (history.first, history.last))[0])
    if period < history.first:
        raise DataError(
            f"The break at {time} is before the model starts, at {history.schema.calendar.name(history.first)}."
        )
    if groups is None:
        units = np.arange(history.n_units[history.design.places[index].block])
    elif grouping is None:
        raise ModelError(f"{term.label} is shared by all series, so it has no groups to choose from.")
    else:
        if not isinstance(groups, pd.DataFrame):
            several = pd.api.types.is_list_like(groups) and not (isinstance(groups, tuple) and len(term.by) > 1)
            labels = list(groups) if several else [groups]
            if not all((len(item) if isinstance(item, tuple | list) else 1) == len(term.by) for item in labels):
                shape = f"a tuple of {', '.join(term.by)}" if len(term.by) > 1 else f"one value of {term.by[0]}"
                raise ModelError(f"Each group of {term.label} is {shape}, unlike {groups!r}.")
            groups = pd.DataFrame(labels, columns=list(term.by))
        if not len(groups):
            raise ModelError(f"groups is empty. Name some groups of {term.label}, or leave it out to break them all.")
        units = np.unique(known_groups(history, grouping, _own_names(groups, term.by)))
    try:
        sizes = (
            WIDE * dynamics.units.change
            if sd is None
            else np.broadcast_to(np.array(sd, float), len(dynamics.components))
        )
        if not np.all((sizes >= 0) & np.isfinite(sizes)):
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError(f"sd is {sd!r}. Give a number of at least 0, or one for each component of the term.") from None
    breaks = (*space.breaks, Break(index, period, units, np.diag(sizes**2)))
    design = Design(history.schema, history.periods, frozenset(each.term for each in breaks), history.design.stacked)
    return replace(history, design=design), replace(space, breaks=breaks)
