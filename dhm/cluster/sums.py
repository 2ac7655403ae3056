"""What one partition's series say about the shared signals, and what the signals' posterior says about them.

These are the two halves of the grouped engine that touch the groups, for one window over all periods.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dhm.runtime.jit import Array
from dhm.runtime.lanes import LANES
from dhm.runtime.machine import serial_blas
from dhm.statespace.grouped.backward import NO_SLOPES
from dhm.statespace.grouped.elimination import Elimination, eliminate
from dhm.statespace.grouped.filter import Local
from dhm.statespace.grouped.smoother import Columns, Slopes, own_roots, smooth_columns
from dhm.statespace.grouped.state import GroupedState
from dhm.statespace.kalman.sqrt_filter import FilterOutput
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet


class Observed(Protocol):
    """A partition's rows, perhaps with questions."""

    @property
    def obs(self) -> ObservationSet:
        """From the first period on."""


class Information(NamedTuple):
    """As `eliminate` gives them. They travel as one vector, with the matrix as a triangle."""

    H: Array
    score: Array
    loglik_terms: Array

    @staticmethod
    def length(signals: int) -> int:
        """Of the vector."""
        return signals * (signals + 3) // 2 + 3

    def flat(self) -> Array:
        """The vector. Those of several partitions add up to that of them all."""
        H = self.H + self.H.T
        H.flat[:: len(H) + 1] /= 2
        return np.concatenate([H[np.tri(len(H), dtype=bool)], self.score, self.loglik_terms])

    @classmethod
    def of(cls, flat: Array, signals: int) -> "Information":
        """The inverse of `flat`."""
        H = np.zeros((signals, signals))
        H[np.tri(signals, dtype=bool)] = flat[: -signals - 3]
        return cls(H, flat[-signals - 3 : -3], flat[-3:])


def unstarted(system: System, groups: int, signals: int) -> Elimination:
    """Groups before the first period, with no room for what only a later window would need."""
    start = GroupedState.empty(system.blocks[:1]).grown(system.blocks[:1], (groups,))
    p = start.m.shape[1]
    unwanted = [(0, p, signals), (0, p, p), (0, p, signals), (0, p), (0, p), (0,)]
    return Elimination(start.m, start.P, *map(np.zeros, [(groups, p), (groups, p, p), *unwanted]))


def local_of(system: System) -> Local:
    """The groups' own dynamics."""
    return Local.of(system.layout.F[0], system.blocks[0], system.layout.forgets)


def _prior_signals(system: System, obs: ObservationSet) -> Array:
    """Their means: block by block, then by unit, channel and period."""
    layout, found = system.layout, [np.zeros(0)]
    for b, block in enumerate(system.blocks[1:], 1):
        means = [block.m0]
        for _ in range(1 if b <= layout.constant else obs.end):
            means.append(block.G @ means[-1])
        found.append(np.tile((layout.F[b] @ np.transpose(means[1:])).ravel(), obs.n_units[b]))
    return np.concatenate(found)


@serial_blas()
def eliminated(part: Observed, systems: list[System]) -> Array:
    """The flat sums under each system. Hopeless hyperparameters give sums that are not finite."""
    obs, window, found = part.obs, part.obs.whole, []
    with np.errstate(all="ignore"):
        for system in systems:
            u = _prior_signals(system, obs)
            kept = unstarted(system, obs.n_units[0], u.size)
            found.append(Information(*eliminate(local_of(system), window, window.order, system.V, u, kept)).flat())
    return np.array(found)


def _smooth(
    obs: ObservationSet, system: System, signals: Array, weight: float, answers: Array, slopes: Slopes, squash: bool
) -> None:
    """Pass the signals' mean and the columns of a root of their covariance through every series."""
    start, window = unstarted(system, obs.n_units[0], 0), obs.whole
    u = np.zeros((len(signals), -(-signals.shape[1] // LANES) * LANES))
    u[:, : signals.shape[1]] = signals
    u[:, 0] *= weight
    none = np.zeros((*start.m.shape, 0))
    given = Columns(u, weight * start.m[:, :, None], start.P, none, start.N, none)
    smooth_columns(local_of(system), window, window.order, system.V, given, weight, squash, answers, slopes)


@serial_blas()
def local_slopes(part: Observed, system: System, signals: Array, weight: float) -> Array:
    """Twice the log-likelihood's derivatives by the series' own W and C0, and by V, end to end."""
    slopes = Slopes(np.zeros_like(system.blocks[0].W), np.zeros_like(system.blocks[0].W), np.zeros_like(system.V))
    with np.errstate(all="ignore"):
        _smooth(part.obs, system, signals, weight, np.zeros((0, signals.shape[1])), slopes, False)
    return np.concatenate([slope.ravel() for slope in slopes])


def answered(obs: ObservationSet, system: System, signals: Array, whole: bool) -> Array:
    """For each target: its variance given the signals, its mean, and then its columns.

    The columns are needed `whole` if other partitions add to the target. Otherwise their sum of squares stands in.
    """
    assert obs.asked is not None
    window, P = obs.whole, unstarted(system, obs.n_units[0], 0).P
    own, answers = np.zeros(obs.asked.targets), np.zeros((obs.asked.targets, signals.shape[1] if whole else 2))
    _smooth(obs, system, signals, 1.0, answers, NO_SLOPES, not whole)
    own_roots(local_of(system), window, window.order, system.V, P, FilterOutput.empty(window.periods, P.shape[1]), own)
    return np.column_stack([own, answers])
