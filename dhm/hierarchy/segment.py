"""A segment of periods of a hierarchy: its matrices checked against each other and its data made ready to filter."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dhm.errors import ModelError
from dhm.hierarchy.levels import DenseLevels, Levels, Reduction
from dhm.hierarchy.matrices import Matrices, Stacks, diagonal_of, read_matrices
from dhm.hierarchy.sparse_levels import SparseLevels
from dhm.runtime.jit import Array, owned
from dhm.runtime.machine import require_memory
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.system.loglik import LoglikTerms

# Above this many rows in a period, sparse algebra beats an n x n factorisation.
DENSE_ROWS = 96
# Dense periods are batched up to this many matrix entries.
BATCH_ENTRIES = 4_000_000


class Equations(NamedTuple):
    """The matrices of the observation, structural and system equations."""

    designs: tuple[Matrices, ...]
    variances: tuple[Matrices, ...]
    G: Matrices
    W: Matrices

    def all(self) -> tuple[Matrices, ...]:
        """Every matrix."""
        return (*self.designs, *self.variances, self.G, self.W)

    def continued(self, designs: Stacks, variances: Stacks, G: ArrayLike | None, W: ArrayLike | None) -> "Equations":
        """The equations of later periods: those given, and the constant ones otherwise."""

        def pick(old: Matrices, new: ArrayLike | None, variance: bool) -> Matrices:
            if new is not None:
                return read_matrices(new, old.name, variance=variance)
            if old.varies:
                keyword = old.name.partition("[")[0]
                raise ModelError(f"{old.name} varies in time, so its new values are needed. Pass {keyword}=.")
            return old

        def pick_each(
            old: tuple[Matrices, ...], new: Sequence[ArrayLike | None] | None, name: str
        ) -> tuple[Matrices, ...]:
            new = [None] * len(old) if new is None else new
            if not isinstance(new, list | tuple) or len(new) != len(old):
                raise ModelError(f"{name} must be a list of {len(old)}, one for each level; None keeps a constant one.")
            return tuple(pick(a, b, name == "variances") for a, b in zip(old, new, strict=True))

        return Equations(
            pick_each(self.designs, designs, "designs"),
            pick_each(self.variances, variances, "variances"),
            pick(self.G, G, False),
            pick(self.W, W, True),
        )

    def check_shapes(self, t: int, p: int) -> list[int]:
        """The size of each level in period t, bottom up."""

        def require(matrices: Matrices, size: int, reason: str) -> None:
            shape = matrices.at(t).shape
            if any(length != size for length in shape):
                raise ModelError(f"{matrices.name} has shape {shape}, but must be {size} x {size} to match {reason}.")

        require(self.G, p, "m0")
        require(self.W, p, "m0")
        sizes, above = [p], "m0"
        for X, V in zip(self.designs[::-1], self.variances[::-1], strict=True):
            rows, columns = X.at(t).shape
            if columns != sizes[0]:
                where = f" in period {t}" if X.varies else ""
                raise ModelError(f"{X.name} has {columns} columns{where}, but needs {sizes[0]} to match {above}.")
            above = f"the rows of {X.name}"
            require(V, rows, above)
            sizes.insert(0, rows)
        return sizes

    def check_period(self, y: Array | list[Array], t: int, p: int) -> list[int]:
        """The same, for a period whose data must fit too."""
        sizes = self.check_shapes(t, p)
        if len(y[t]) != sizes[0]:
            unit = "values" if y[t].ndim == 1 else "rows"
            raise ModelError(f"y has {len(y[t])} {unit} in period {t}, but designs[0] has {sizes[0]} rows.")
        return sizes

    def check_data(self, y: Array | list[Array], p: int) -> None:
        """Refuse data that do not fit the matrices in some period."""
        for matrices in self.all():
            matrices.require_periods(len(y))
        for t in range(len(y) if self.ragged(y) else min(len(y), 1)):
            self.check_period(y, t, p)

    def ragged(self, y: Array | list[Array]) -> list[list[Array]]:
        """The data and matrices whose shapes may change from one period to the next."""
        return [x for x in (y, *(m.items for m in self.all() if m.varies)) if isinstance(x, list)]


class Segment:
    """Consecutive periods, with the rows that the filter takes and the levels to read off afterwards."""

    def __init__(self, equations: Equations, y: Array | list[Array], p: int) -> None:
        self.equations, self.y = equations, y
        self.periods = T = len(y)
        for matrices in equations.all():
            matrices.require_periods(T)
        self.levels = list(_levels(equations, y, p))
        self.G, self.W = equations.G.dense(0, T), equations.W.dense(0, T, p)
        self.reductions = [levels.reduce() for levels in self.levels]
        self.rest = LoglikTerms(*map(sum, zip(LoglikTerms(), *(r.rest for r in self.reductions), strict=True)))


def _levels(equations: Equations, y: Array | list[Array], p: int) -> Iterator[Levels]:
    """Split the periods into runs of one shape, each held in the form that suits its size."""
    ragged, begin = equations.ragged(y), 0
    while begin < len(y):
        sizes = equations.check_period(y, begin, p)
        noise = diagonal_of(equations.variances[0].at(begin), sizes[0]) if sizes[0] > DENSE_ROWS else None
        if noise is not None and noise.min() > 0:
            designs, variances = ([m.at(begin) for m in part] for part in (equations.designs, equations.variances))
            yield SparseLevels(y[begin][None], designs, noise, variances[1:])
            begin += 1
            continue
        entries = sum(sizes) ** 2
        require_memory(32 * entries, f"A dense period of {sizes[0]:,} rows", "Make variances[0] diagonal and positive.")
        end = min(len(y), begin + max(1, BATCH_ENTRIES // entries))
        if ragged:
            end = next((t for t in range(begin, end) if any(m[t].shape != m[begin].shape for m in ragged)), end)
        yield DenseLevels(
            owned(y[begin:end]),
            [X.dense(begin, end) for X in equations.designs],
            [V.dense(begin, end, size) for V, size in zip(equations.variances, sizes, strict=False)],
        )
        begin = end


def filter_inputs(segments: list[Segment], p: int) -> tuple[Evolution, Observations]:
    """The evolution and the rows of these segments, end to end."""
    segments = [segment for segment in segments if segment.periods] or segments[:1]

    def joined(stacks: list[Array]) -> Array:
        if all(len(stack) == 1 and (stack is stacks[0] or np.array_equal(stack, stacks[0])) for stack in stacks):
            return stacks[0]
        periods = (segment.periods for segment in segments)
        return np.concatenate([np.broadcast_to(stack, (T, p, p)) for stack, T in zip(stacks, periods, strict=True)])

    at = np.arange(sum(segment.periods for segment in segments))
    evolution = Evolution.of(joined([s.G for s in segments]), joined([s.W for s in segments]), at)
    return evolution, _observations([r for segment in segments for r in segment.reductions], p)


def _observations(reductions: list[Reduction], p: int) -> Observations:
    responses = reductions[0].y.shape[2:] if reductions else ()
    if len(reductions) == 1:
        y, Z, v, _ = reductions[0]
        starts = np.arange(len(y) + 1) * y.shape[1]
        return Observations(starts, owned(y).reshape(-1, *responses), owned(Z).reshape(-1, p), owned(v).ravel())

    def joined(field: str, *shape: int) -> Array:
        stacks = (np.broadcast_to(getattr(r, field), (*r.y.shape[:2], *shape)) for r in reductions)
        return owned(np.concatenate([np.empty((0, *shape)), *(stack.reshape(-1, *shape) for stack in stacks)]))

    counts = np.repeat([0, *(r.y.shape[1] for r in reductions)], [1, *(len(r.y) for r in reductions)])
    return Observations(np.cumsum(counts), joined("y", *responses), joined("Z", p), joined("v"))
