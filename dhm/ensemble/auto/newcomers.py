"""The forecast of a series that has had no value: it is as one picked at random from those most like it."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dhm.ensemble.auto.series import Profiles
from dhm.ensemble.curves import KNOTS, STEP
from dhm.runtime.jit import Array, Index

LEAST_PEERS, MOST_PEERS = 3, 200


def like_their_peers(
    profiles: Profiles, groups: Index, leads: Index, curves: Callable[[tuple[Index, Index]], Array]
) -> Array:
    """(rows, knots). Peers are the series that share the most of a row's groups, as long as there are a few."""
    found, levels = np.empty((leads.size, KNOTS.size)), special.ndtr(KNOTS)
    mass = np.diff(special.ndtr(np.concatenate([[-np.inf], KNOTS[1:] - STEP / 2, [np.inf]])))
    kinds, kind = np.unique(np.column_stack([groups, leads]), axis=0, return_inverse=True)
    for k, (*own, lead) in enumerate(kinds):
        shared = np.where(profiles.newest > 0, (profiles.groups == own).sum(axis=1), -1)
        peers = np.flatnonzero(shared >= max(np.sort(shared)[-min(LEAST_PEERS, shared.size)], 0))
        peers = peers[:: -(-peers.size // MOST_PEERS)]
        values = curves((peers, np.full(peers.size, lead))).ravel()
        order = np.argsort(values)
        weights = np.tile(mass / peers.size, peers.size)[order]
        found[kind.ravel() == k] = np.interp(levels, np.cumsum(weights) - weights / 2, values[order])
    return found
