"""A model as the engines see it: blocks of states, each with units, and rows that load on them.

A row in period t is

    y = sum over blocks b of  x[b]' F[b] state[b][unit[b], t]  +  N(0, V[noise])

where each of a block's channels, a row of F, has one coefficient x. Block 0 is the *local* block, the one with the
most states in all. Its units are the *groups*. The other blocks are *shared*, and the value of one channel of one of
their units is a *signal*. Given the signals, groups are independent.

A shared block's units may be correlated. If such a block also changes, no block is special.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.statespace.system.flow import Flow
from dhm.statespace.system.unit_covariance import UnitCovariance, kron

if TYPE_CHECKING:
    from dhm.statespace.system.engine import Engine


@dataclass(frozen=True, eq=False)
class Layout:
    """What does not depend on the hyperparameters. Shared blocks that never change come first, after block 0."""

    F: tuple[Array, ...]  # for each block, (channels, states)
    constant: int  # how many shared blocks never change
    forgets: bool  # the local block is drawn anew each period
    discounted: bool  # some W depends on the last period's posterior
    engine: "type[Engine]"
    transient: tuple[int, ...] = ()  # the blocks that are drawn anew each period
    timed: bool = False  # the periods are instants, and blocks that change have a `Flow`
    exchangeable: bool = False  # each block's units are independent, with one G and one W in all periods

    @lazy
    def loaded(self) -> tuple[Index, Index, Array]:
        """The states that any channel loads on: the block and place of each, and the channels' loadings on them."""
        used = [(b, j) for b, F in enumerate(self.F) for j in np.flatnonzero(F.any(axis=0))]
        whole = np.zeros((self.channels[-1], len(used)))
        for i, (b, j) in enumerate(used):
            whole[self.channels[b] : self.channels[b + 1], i] = self.F[b][:, j]
        block, state = np.array(used, int).reshape(-1, 2).T
        return block, state, whole

    @lazy
    def channels(self) -> list[int]:
        """Where each block's channels start among a row's coefficients, and where the last block's end."""
        return np.cumsum([0, *(len(F) for F in self.F)]).tolist()

    def signal_columns(self, n_units: tuple[int, ...], periods: int) -> list[int]:
        """Where each shared block starts in the vector of all signals over some periods, and where the last ends."""
        ends = [0]
        for b in range(1, len(self.F)):
            ends.append(ends[-1] + n_units[b] * len(self.F[b]) * (1 if b <= self.constant else periods))
        return ends


class Jump(NamedTuple):
    """Variance added to W in one period, for some units."""

    period: int
    units: Index
    variance: Array


class Coupling(Protocol):
    """A G that acts between a block's units, in place of the block's own."""

    def over(self, begin: int, end: int) -> tuple[Index, Index, Array, Array | None]:
        """Its rows, columns and values (periods or 1, nonzeros), over all states; and any input (periods, units)."""

    def pulled(self, by_values: Array, by_inputs: Array) -> Any:
        """A function's slopes in its own parts, from those in the values and inputs of all periods from the first."""


class Block(NamedTuple):
    """The dynamics of each unit of one block."""

    G: Array
    W: Array
    m0: Array  # (states,), or (states, responses) where several share the covariances
    C0: Array
    inflate: Array | None = None  # 1 / discount - 1 on each discounted term's square
    jumps: tuple[Jump, ...] = ()
    between: UnitCovariance | None = None  # multiplies W and C0. Without it, units are independent
    coupling: Coupling | None = None
    flow: Flow | None = None  # in continuous time. G and W are then those of one unit of it

    @property
    def still(self) -> bool:
        """Whether its states never change."""
        driven = self.W.any() or self.jumps or self.inflate is not None or self.coupling is not None
        return not driven and bool((np.eye(len(self.G)) == self.G).all())

    def for_responses(self, factor: Array) -> "Block":
        """With a copy of its states for each response, under their covariance."""
        inflate = None if self.inflate is None else kron(np.ones_like(factor), self.inflate)
        G, W, C0 = kron(np.eye(len(factor)), self.G), kron(factor, self.W), kron(factor, self.C0)
        return self._replace(G=G, W=W, m0=self.m0.T.ravel(), C0=C0, inflate=inflate)

    @staticmethod
    def joined(blocks: "list[Block]", columns: tuple[int, ...]) -> "Block":
        """Independent terms as one block."""
        if len(blocks) == 1:
            return blocks[0]
        p, at = sum(len(block.G) for block in blocks), slice(0, 0)
        (G, W, C0, inflate), m0 = np.zeros((4, p, p)), np.zeros((p, *columns))
        for block in blocks:
            at = slice(at.stop, at.stop + len(block.G))
            G[at, at], W[at, at], C0[at, at], m0[at] = block.G, block.W, block.C0, block.m0
            if block.inflate is not None:
                inflate[at, at] = block.inflate
        return Block(G, W, m0, C0, inflate if any(block.inflate is not None for block in blocks) else None)


class System(NamedTuple):
    """A layout with numbers in it."""

    layout: Layout
    blocks: tuple[Block, ...]
    V: Array  # for each class of noise

    @property
    def responses(self) -> int:
        """How many columns of data share its covariances."""
        return 1 if self.blocks[0].m0.ndim == 1 else self.blocks[0].m0.shape[1]

    def combined(self, weights: Array) -> "System":
        """The system of one weighted sum of the responses."""
        return self._replace(blocks=tuple(block._replace(m0=block.m0 @ weights) for block in self.blocks))


class Gradient(NamedTuple):
    """The log-likelihood's derivatives by each block's W and C0, by V, and by the covariances between units."""

    W: list[Array]
    C0: list[Array]
    V: Array
    between: list[Any]
    coupled: dict[int, tuple[Array, Array]] | None = None  # by block: for what `Coupling.over` gives, in every period
    expected: Any = None  # a function of a system, whose slopes are added to the above
    rows: Array | None = None  # by each row's coefficients on the shared channels, if the observations ask for that

    def append(self, block: Block, W: Array | None, C0: Array | None) -> None:
        """Add a block, from the derivatives by all its units' covariances, each (units, states, units, states)."""
        between: Any = 0.0
        for slopes, slope, own in ((self.W, W, block.W), (self.C0, C0, block.C0)):
            if slope is None:
                slopes.append(np.zeros_like(own))
            elif block.between is None:
                slopes.append(np.einsum("aiaj->ij", slope))
            else:
                slopes.append(np.einsum("aibj,ab->ij", slope, block.between.matrix))
                between = between + np.einsum("aibj,ij->ab", slope, own)
        self.between.append(between)


class Rows(NamedTuple):
    """Observations, or questions, in any order."""

    t: Index  # (n,) int32
    y: Array  # (n,), NaN in a question; or (n, responses)
    unit: Index  # (n, blocks) int32
    x: Array  # (n, channels)
    noise: Index  # (n,) int32. In a question, -1 - j asks for the local block's state j itself

    def take(self, at: Index | slice) -> "Rows":
        """Some of the rows."""
        return Rows(*(part[at] if isinstance(at, slice) else part.take(at, axis=0) for part in self))

    def join(self, other: "Rows") -> "Rows":
        """These rows, then those."""
        return Rows(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class KrigingLoadings(NamedTuple):
    """Loadings of targets on places where a block has no unit, which are weighted sums of its units."""

    block: int
    x: list[Any]  # for each channel, sparse (targets, places)
    weights: Array  # (places, units)

    def loadings(self, targets: Index) -> Array:
        """(targets, units x channels)."""
        return np.stack([x[targets] @ self.weights for x in self.x], axis=2).reshape(targets.size, -1)


class PredictionRows(NamedTuple):
    """Rows whose linear predictor is wanted. Those with one `target` are summed, and must share a period."""

    rows: Rows
    target: Index  # (n,) int32
    targets: int
    kriged: tuple[KrigingLoadings, ...] = ()


def unseen(block: Block, periods: int, begin: int = 0) -> tuple[Array, Array]:
    """The mean and covariance of a unit that has had no data since period `begin`, by repeated squaring."""
    m, C, G, W = block.m0, block.C0, block.G, block.W
    if block.flow is not None and periods:
        (G, W), periods = (each[0] for each in block.flow.between(begin - 1, begin + periods - 1)), 1
    while periods:
        if periods % 2:
            m, C = G @ m, G @ C @ G.T + W
        periods //= 2
        if periods:
            G, W = G @ G, G @ W @ G.T + W
    return m, (C + C.T) / 2
