"""The one driver of Markov chains. A sampler gives its `Moves`, and this runs them until they converge."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import Convergence, of_chains

# About a quarter of a second of arithmetic: the longest that Ctrl-C waits for a thread.
TASK_FLOPS = 5e9
State = TypeVar("State")
Kept = TypeVar("Kept", covariant=True)


class Moves(Protocol[State, Kept]):
    """A sampler. A `state` is one chain's, with whatever it has tuned."""

    @property
    def cost(self) -> float:
        """The arithmetic of a sweep."""

    def sweep(self, state: State, rng: np.random.Generator, tuning: bool) -> State:
        """The next state."""

    def watched(self, state: State) -> Array:
        """The numbers on which the chains must agree."""

    def keep(self, state: State, rng: np.random.Generator) -> Kept:
        """What the result needs of a state."""


@dataclass
class _Piece(Generic[State, Kept]):
    """Some sweeps of one chain, with all that it needs to carry on in any thread or process."""

    state: State
    rng: np.random.Generator
    sweeps: int = 0
    watched: list[Array] = field(default_factory=list)
    kept: dict[int, Kept] = field(default_factory=dict)


@serial_blas()
def _sweeps(task: tuple[_Piece[State, Kept], Moves[State, Kept], int, int]) -> _Piece[State, Kept]:
    """With a stride of 0, they tune and keep nothing."""
    piece, moves, count, stride = task
    piece = replace(piece, watched=[], kept={})
    for _ in range(count):
        piece.state = moves.sweep(piece.state, piece.rng, not stride)
        piece.watched.append(moves.watched(piece.state))
        if stride and piece.sweeps % stride == 0:
            piece.kept[piece.sweeps] = moves.keep(piece.state, piece.rng)
        piece.sweeps += 1
    return piece


class Chains(Generic[State, Kept]):
    """Chains advanced together, in pieces short enough to interrupt. They tune until `sample` is called."""

    def __init__(
        self,
        starts: Iterable[tuple[State, np.random.Generator]],
        progress: Progress,
        run: Callable[[Callable[[Any], Any], list[Any]], Iterator[Any]] = map,
    ) -> None:
        self.pieces: list[_Piece[State, Kept]] = [_Piece(*start) for start in starts]
        self._progress, self._run = progress, run
        self._restart(0)

    def _restart(self, room: float) -> None:
        self.pieces, self._room, self._stride = [replace(each, sweeps=0) for each in self.pieces], room, int(room > 0)
        self._whole = [replace(each, watched=[], kept={}) for each in self.pieces]

    def extend(self, moves: Moves[State, Kept], length: int, planned: int = 0) -> Array:
        """Run until each chain has this many sweeps. Returns what is watched, (chains, length, quantities).

        The progress bar reckons the time left until each has `planned`.
        """
        self._progress.total = self._progress.done + len(self.pieces) * (max(length, planned) - self.pieces[0].sweeps)
        while self._room and length > self._room * self._stride:
            self._stride *= 2
            for whole in self._whole:
                whole.kept = {i: kept for i, kept in whole.kept.items() if i % self._stride == 0}
        while (left := length - self.pieces[0].sweeps) > 0:
            count = min(left, max(1, int(TASK_FLOPS / moves.cost)))
            self.pieces = list(self._run(_sweeps, [(piece, moves, count, self._stride) for piece in self.pieces]))
            for piece, whole in zip(self.pieces, self._whole, strict=True):
                whole.watched += piece.watched
                whole.kept |= piece.kept
            self._progress.advance(count * len(self.pieces))
        return np.array([whole.watched for whole in self._whole])

    def sample(
        self,
        moves: Moves[State, Kept],
        length: int,
        most: int,
        ess: float,
        agree: Callable[[Array], bool] = lambda _: True,
        room: float = math.inf,
    ) -> tuple[Array, Convergence, dict[int, Kept]]:
        """Forget the warmup. Then run `length` sweeps, and more until the chains converge or have `most`.

        Returns what was watched, its convergence, and at most `room` evenly spaced states of each chain, by their
        place among all the sweeps, chain after chain.
        """
        self._restart(room)
        # R-hat passes on every quantity at about twice the effective draws that are asked for.
        length, planned = min(length, most), min(most, 2 * length)
        while True:
            convergence = of_chains(x := self.extend(moves, length, planned))
            if length >= most or (convergence.reached(ess) and agree(x)):
                kept = {c * length + i: own for c, whole in enumerate(self._whole) for i, own in whole.kept.items()}
                return x, convergence, kept
            short = ess / convergence.ess.min()
            length, planned = (min(most, math.ceil(length * f)) for f in (min(max(1.2, 1.3 * short), 2), 2 * short))
