"""When what was learned from the first rows is learned again: a "map" fit's mode, and the series' sizes and noise."""

from dataclasses import replace

import numpy as np

from dhm.data.records import Records
from dhm.data.sizes import ENOUGH, MATURE
from dhm.design.history import History
from dhm.errors import DataWarning, warn
from dhm.inference.posterior import Posterior

# The mode is sought again when the history has grown by this share, so the mean cost of an update does not grow.
GROWTH = 0.25
# Sizes are measured again at once if this share of the series has a value far out of its range.
URGENT = 0.02
YOUNG_LOADINGS = 40  # values
UNMEASURED = (
    "The value for {} is far outside all that its series' size and noise were measured by, and a slim fit cannot "
    "measure them again. It may disturb the other series. Correct it, or fit again."
)


def has_outgrown(posterior: Posterior, history: History) -> bool:
    """Whether a "map" fit should seek its mode again. That is sooner while a group's own noise rests on few values."""
    space = posterior.space
    if posterior.outcome.method != "map" or not space.size or history.dropped is not None:
        return False
    wait = GROWTH * posterior.learned
    if space.pool is not None:
        latest = history.batches.newest.groups[:, history.design.noise]
        wait = min(wait, max(ENOUGH, np.append(space.pool.counts, np.zeros(history.classes))[latest].min()))
    return bool(history.periods - posterior.learned >= max(wait, 2))


def loadings_are_due(history: History, stale: bool) -> bool:
    """Whether factors' loadings should be learned again. That is sooner while a group's rest on few values."""
    for column in history.schema.spec.factors.values() if history.dropped is None else ():
        table = history.schema.settled[column]
        since = history.since(table.last + 1 - history.first).with_response()
        more = np.bincount(history.schema.codes(since, column.by), minlength=table.counts.size)
        had = np.pad(table.counts, (0, more.size - table.counts.size))
        grown = history.last - table.last >= max(GROWTH * (table.last + 1 - history.first), 2)
        if stale or grown or ((had < YOUNG_LOADINGS) & (more >= np.maximum(had / 2, 3))).any():
            return True
    return False


def remeasured(history: History, new: Records | None, anyway: bool) -> tuple[History, bool]:
    """The history, and whether its sizes have changed, as they do `anyway` or if the old measures prove far off.

    To find that out takes a pass over the history, so it waits a few periods unless many series are concerned.
    """
    schema, sizes = history.schema, history.schema.sizes
    if not sizes.founders:
        return history, False
    strays = np.zeros(0, int) if new is None else sizes.strays(schema.spec, new)
    sizes = sizes if new is None else sizes.widened(schema.spec, new, strays)
    if history.dropped is not None:
        if new is not None and strays.size:
            warn(DataWarning(UNMEASURED.format(schema.describe(new, int(strays[0])))))
        return replace(history, schema=replace(schema, sizes=sizes)), False
    count, changed = sizes.series.n.copy(), False
    if new is not None:
        count[new.groups[strays, 0]] = 0.0
    waited = history.last - sizes.checked >= np.clip(history.periods // 20, 3, 12)
    if (
        anyway
        or strays.size > URGENT * count.size
        or (waited and (new is None or (count[new.groups[:, 0]] < MATURE).any()))
    ):
        better = sizes.again(schema.spec, history.records, count.size)
        changed = anyway or sizes.is_off(better)
        kept = better.series._replace(mean=sizes.series.mean, variance=sizes.series.variance)
        sizes = better if changed else sizes._replace(series=kept, checked=better.checked)
    else:
        sizes = sizes._replace(series=sizes.series._replace(n=count))
    return replace(history, schema=replace(schema, sizes=sizes)), changed
