"""The saved form of the filter states. Each field holds all the particles' arrays, end to end."""

from typing import Any

import numpy as np

from dhm.design.history import History
from dhm.inference.particle import Particle
from dhm.runtime.jit import Array
from dhm.statespace.dense.stacking import DenseState, Stack
from dhm.statespace.grouped.state import GroupedState
from dhm.statespace.kalman.recursion import SingleState
from dhm.statespace.system.engine import FilterState
from dhm.statespace.system.loglik import LoglikTerms
from dhm.storage.format.archive import Saved
from dhm.storage.format.entry import Entry, packed


def columns_of(history: History) -> int:
    """How many responses share one covariance recursion."""
    return len(history.schema.spec.responses) // history.design.width


def write_states(states: list[Any], history: History) -> dict[str, Saved]:
    """At least one state."""
    saved: dict[str, Saved] = {
        "evidence": np.array([state.loglik_terms.flat(columns_of(history)) for state in states]),
        "fresh": np.array([state.fresh for state in states], np.int32),
        "mean": packed([state.m for state in states]),
    }
    if isinstance(states[0], SingleState):
        return saved | {
            "covariance": packed([state.C for state in states]),
            "held": packed([state.held for state in states]),
            "rooted": np.array([state.S is not None for state in states], np.int32),
            "root": packed([state.S for state in states if state.S is not None]),
        }
    saved["covariance"] = packed([state.P for state in states])
    if isinstance(states[0], DenseState):
        return saved | {"held": packed([state.held for state in states])}
    return saved | {
        "rank": np.array([(state.rank, state.compact_rank) for state in states], np.int64),
        "loadings": packed([state.L for state in states]),
        "shared": packed([x for state in states for x in state.shared]),
        "held": packed([x for state in states for x in state.held]),
        "responses": packed([x for state in states for x in state.means]),
    }


def read_states(saved: Entry, particles: list[Particle], history: History) -> list[FilterState]:
    """The inverse of `write_states`."""
    n, q = len(particles), columns_of(history)
    loglik_terms = list(map(LoglikTerms.of, saved["evidence"].floats(n, 2 + q * q)))
    fresh = saved["fresh"].indices(n, below=2).astype(bool).tolist()
    read = {"single": _single, "dense": _dense, "grouped": _grouped}[history.design.engine.name]
    return read(saved, particles, history, fresh, loglik_terms)


def _single(
    saved: Entry, particles: list[Particle], history: History, fresh: Any, loglik_terms: list[LoglikTerms]
) -> list[FilterState]:
    n, p, q = len(particles), history.design.layout.F[0].shape[1], columns_of(history)
    m, rooted = saved["mean"].unpacked([(p,) if q == 1 else (p, q)] * n), saved["rooted"].indices(n, below=2)
    C, held = (saved[name].unpacked([(p, p)] * n) for name in ("covariance", "held"))
    roots = iter(saved["root"].unpacked([(p, p)] * int(rooted.sum())))
    return list(map(SingleState, m, C, [next(roots) if own else None for own in rooted], held, fresh, loglik_terms))


def _dense(
    saved: Entry, particles: list[Particle], history: History, fresh: Any, loglik_terms: list[LoglikTerms]
) -> list[FilterState]:
    # Which blocks are kept depends on the hyperparameters.
    systems = [particle.engine(history).system for particle in particles]
    kept = [Stack(system, history.n_units).kept for system in systems]
    soft = max((len(block.G) for block in systems[0].blocks if block.inflate is not None), default=0)
    m = saved["mean"].unpacked([(size, columns_of(history)) for size in kept])
    P = saved["covariance"].unpacked([(size, size) for size in kept])
    held = saved["held"].unpacked([(soft, soft)] * len(particles))
    return [
        DenseState(history.periods, history.n_units, *own) for own in zip(m, P, held, fresh, loglik_terms, strict=True)
    ]


def _grouped(
    saved: Entry, particles: list[Particle], history: History, fresh: Any, loglik_terms: list[LoglikTerms]
) -> list[FilterState]:
    n, q = len(particles), columns_of(history)
    blocks = [(n_units, F.shape[1]) for n_units, F in zip(history.n_units, history.design.layout.F, strict=True)]
    (groups, p), *others = blocks
    ranks = saved["rank"].indices(n, 2, below=2**20).tolist()
    m, P = saved["mean"].unpacked([(groups, p)] * n), saved["covariance"].unpacked([(groups, p, p)] * n)
    L = saved["loadings"].unpacked([(groups, p, range(rank + 1)) for rank, _ in ranks])
    shared = saved["shared"].unpacked([(*block, 1 + rank) for rank, _ in ranks for block in others])
    held = saved["held"].unpacked([(size, size) for _, size in others] * n)
    means = saved["responses"].unpacked([(*block, q) for block in blocks] * n * (q > 1))

    def own(arrays: list[Array], i: int) -> tuple[Array, ...]:
        return tuple(arrays[i * len(arrays) // n : (i + 1) * len(arrays) // n])

    return [
        GroupedState(
            history.periods, m[i], P[i], L[i], own(shared, i), rank, compact, own(held, i), *rest, own(means, i)
        )
        for i, ((rank, compact), rest) in enumerate(zip(ranks, zip(fresh, loglik_terms, strict=True), strict=True))
    ]
