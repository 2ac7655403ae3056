"""A model as the engines see it: blocks of states, each with independent copies, and rows that load on them.

A row in period t is

    y = sum over blocks b of  x[b]' F[b] state[b][copy[b], t]  +  N(0, V[noise])

where each of a block's channels, a row of F, has one coefficient x. Block 0 is the *local* block, the one with the
most states in all. Its copies are the *groups*. The other blocks are *shared*, and the value of one channel of one of
their copies is a *signal*. Given the signals, groups are independent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhm.statespace.jit import Array, Index
from dhm.statespace.lazy import lazy


@dataclass(frozen=True, eq=False)
class Layout:
    """What does not depend on the hyperparameters. Shared blocks that never change come first, after block 0."""

    F: tuple[Array, ...]  # for each block, (channels, states)
    constant: int  # how many shared blocks never change
    forgets: bool  # the local block is drawn anew each period
    discounted: bool  # some W depends on the last period's posterior
    single: bool  # there is one state vector and nothing else

    @lazy
    def channels(self) -> list[int]:
        """Where each block's channels start among a row's coefficients, and where the last block's end."""
        return np.cumsum([0, *(len(F) for F in self.F)]).tolist()

    def signal_columns(self, copies: tuple[int, ...], periods: int) -> list[int]:
        """Where each shared block starts in the vector of all signals over some periods, and where the last ends."""
        ends = [0]
        for b in range(1, len(self.F)):
            ends.append(ends[-1] + copies[b] * len(self.F[b]) * (1 if b <= self.constant else periods))
        return ends


class Jump(NamedTuple):
    """Variance added to W in one period, for some copies."""

    period: int
    copies: Index
    variance: Array


class Block(NamedTuple):
    """The dynamics of each copy of one block."""

    G: Array
    W: Array
    m0: Array
    C0: Array
    inflate: Array | None = None  # 1 / discount - 1 on each discounted term's square
    jumps: tuple[Jump, ...] = ()


class System(NamedTuple):
    """A layout with numbers in it."""

    layout: Layout
    blocks: tuple[Block, ...]
    V: Array  # for each class of noise


class Gradient(NamedTuple):
    """The log-likelihood's derivatives by each block's W and C0, and by V."""

    W: list[Array]
    C0: list[Array]
    V: Array


class Rows(NamedTuple):
    """Observations, or questions, in any order."""

    t: Index  # (n,) int32
    y: Array  # (n,), NaN in a question
    copy: Index  # (n, blocks) int32
    x: Array  # (n, channels)
    noise: Index  # (n,) int32. In a question, -1 - j asks for the local block's state j itself

    def take(self, at: Index | slice) -> "Rows":
        """Some of the rows."""
        return Rows(*(part[at] if isinstance(at, slice) else part.take(at, axis=0) for part in self))

    def join(self, other: "Rows") -> "Rows":
        """These rows, then those."""
        return Rows(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Questions(NamedTuple):
    """Rows whose linear predictor is wanted. Those with one `target` are summed, and must share a period."""

    rows: Rows
    target: Index  # (n,) int32
    targets: int
