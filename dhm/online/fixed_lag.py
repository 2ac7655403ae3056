"""Updating a lattice whose paths were sampled, at a cost that is linear in its cells and flat in its history.

One period of a large lattice would collapse importance weights, and its exact filter is cubic in the cells. So each
draw keeps its hyperparameters, its constants and its path up to `LAG` periods ago, and the rest of the path is drawn
again given the rows since then. This is fixed-lag smoothing. What is kept learns nothing until the next whole fit,
which comes when the history has grown by `GROWTH`.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from dhm.data.records import Records
from dhm.design.history import History
from dhm.errors import warn
from dhm.inference.lattice.cells import CellData, Parts
from dhm.inference.lattice.dynamics import DynamicsTarget, Setting, States
from dhm.inference.lattice.sampler import UNSOLVED, by_block
from dhm.inference.posterior import Posterior
from dhm.inference.sample import Paths
from dhm.online.relearning import GROWTH
from dhm.runtime.jit import Array

LAG, MOST_DRAWS = 8, 400
# With no more cells and hyperparameters than these, the exact filter and importance weights do better.
FEW_CELLS, FEW_COORDINATES = 64, 30


def lattice_parts(posterior: Posterior) -> Parts | None:
    """Those of a fit that is updated this way."""
    parts = Parts.of(posterior.space) if posterior.has_paths else None
    return parts if parts and (parts.var.term.by.size > FEW_CELLS or posterior.space.size > FEW_COORDINATES) else None


def extended(posterior: Posterior, parts: Parts, history: History, new: Records | None, learn: bool) -> Posterior:
    """With `new` rows. A revised history is fitted again, and so is one in which a station is new or has moved."""
    old, grown = posterior.history, learn and history.periods - posterior.learned >= max(GROWTH * posterior.learned, 2)
    if new is None or grown or history.n_units != old.n_units or not _stayed(posterior, parts, new):
        space = replace(posterior.space, history=history)
        return Posterior.of(history, posterior.settings, space, posterior.modal.x, posterior.refreshes + 1)
    space, sample, begin = posterior.space, posterior.outcome.sample, max(old.periods - LAG, 0)
    window = Setting(space, parts, CellData(space, history, parts, begin), history.peaks)
    assert sample.paths is not None
    at, paths = sample.paths
    chosen = np.unique(np.linspace(0, at.size - 1, min(at.size, MOST_DRAWS)).astype(int))

    def redrawn(i: int) -> tuple[list[Array], bool]:
        rng = posterior.settings.generator(4, history.periods, int(at[i]))
        return _redrawn(window, sample.x[at[i]], paths[i], rng)

    found, solved = zip(*posterior.each(chosen.tolist(), redrawn, "Updating the draws"), strict=True)
    if not all(solved):
        warn(UNSOLVED)
    outcome = posterior.outcome._replace(sample=replace(sample, paths=Paths(at[chosen], list(found))))
    return replace(posterior, history=history, outcome=outcome, _particles={})


def _stayed(posterior: Posterior, parts: Parts, new: Records) -> bool:
    """Whether each station's new rows are in the cell of its first ones."""
    if parts.stations is None:
        return True
    spec, first = posterior.history.schema.spec, posterior.space.history.records
    own, cell = (spec.grouping_of(dynamics.term.by) for dynamics in (parts.stations, parts.var))
    home = np.full(len(posterior.history.schema.groups[own or 0]), -1)
    home[first.groups[:, own]] = first.groups[:, cell]
    return bool((home[new.groups[:, own]] == new.groups[:, cell]).all())


def _redrawn(window: Setting, x: Array, blocks: list[Array], rng: np.random.Generator) -> tuple[list[Array], bool]:
    space, parts, cells, setting = window.space, window.parts, window.cells, copy(window)
    own = {
        d: blocks[place.block][:, :, place.at]
        for d, place in ((d, space.design.places[i]) for i, d in enumerate(space.dynamics))
    }
    values, setting.known = space.values(x), own[parts.var][cells.begin, :, 0]
    states = States.zeros(cells)._replace(beta=np.concatenate([np.zeros(0), *(own[d].ravel() for d in parts.shared)]))
    states = states._replace(mean=own[parts.mean].ravel()) if parts.mean else states
    states = states._replace(stations=own[parts.stations].ravel()) if parts.stations else states
    target = DynamicsTarget(setting, values, states, states.path)
    if parts.shock:
        states = states._replace(shock=target.shocks(values[parts.shock.sds[0] or ""], rng))
        target.r = states.residual(cells.less(states.stations))
    states = states._replace(path=target.path(values, rng))
    pairs = zip(blocks, by_block(setting, values, states, rng), strict=True)
    return [
        old if len(old) == 1 else np.concatenate([old[: cells.begin + 1], new[1:]]) for old, new in pairs
    ], target.solved
