"""A system's states as a linear map of independent standard normals, and the transpose of that map.

    x[0] = m0 + root(C0) z[0],     x[t] = G x[t - 1] + root(W) z[t],     z ~ N(0, I)

The roots are plain Cholesky factors, so the map is smooth in the hyperparameters.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dhm.runtime.jit import Array, Index, kernel, owned
from dhm.statespace.kalman.sqrt_filter import root_of
from dhm.statespace.system.equations import Block, Rows, System


@kernel
def _accumulate(G: Array, states: Array, backwards: bool) -> None:
    """states[t] += G states[t - 1], or the same from the end. There is one G, or one for each period."""
    T, n_units, p = states.shape
    for step in range(1, T):
        t, source = (T - 1 - step, T - step) if backwards else (step, step - 1)
        g = min(min(t, source), len(G) - 1)
        for i in range(p):
            for j in range(p):
                for c in range(n_units if G[g, i, j] != 0.0 else 0):
                    states[t, c, i] += G[g, i, j] * states[source, c, j]


@kernel
def _read(states: Array, t: Index, unit: Index, x: Array, first: int, F: Array, total: Array) -> None:
    """total += x' F states[t, unit], row by row. A lone period serves all."""
    for c in range(F.shape[0]):
        for j in range(F.shape[1]):
            for i in range(t.size if F[c, j] != 0.0 else 0):
                total[i] += x[i, first + c] * F[c, j] * states[min(t[i] + 1, len(states) - 1), unit[i], j]


@kernel
def _write(states: Array, t: Index, unit: Index, x: Array, first: int, F: Array, values: Array) -> None:
    """The transpose of `_read`."""
    for c in range(F.shape[0]):
        for j in range(F.shape[1]):
            for i in range(t.size if F[c, j] != 0.0 else 0):
                states[min(t[i] + 1, len(states) - 1), unit[i], j] += x[i, first + c] * F[c, j] * values[i]


def smooth_root(C: Array) -> Array:
    """A Cholesky factor over the states that vary at all. Only if that fails is it pivoted."""
    if C.size < 2:
        return np.sqrt(np.maximum(C, 0.0))
    still = C.diagonal() <= 0
    root, failed = lapack.dpotrf(C + np.diag(still), lower=1)
    return root_of(owned(C)) if failed else np.asarray(root * ~still)


class NonCenteredStates:
    """Each block's normals and states are (1 + periods, units, states), from the start; a constant one has one row."""

    def __init__(self, system: System, n_units: tuple[int, ...], periods: int) -> None:
        self.system, self.periods = system, periods
        self.shapes = [
            (1 if block.still else 1 + periods, count, len(block.G))
            for block, count in zip(system.blocks, n_units, strict=True)
        ]
        self._roots = [(smooth_root(block.C0), smooth_root(block.W)) for block in system.blocks]

    def normals(self, rng: np.random.Generator) -> list[Array]:
        """A draw from the prior."""
        return [rng.standard_normal(shape) for shape in self.shapes]

    def _scaled(self, b: int, values: Array, transposed: bool) -> Array:
        block, (start, step) = self.system.blocks[b], (S if transposed else S.T for S in self._roots[b])
        if not values.size:
            return values.copy()
        result = values * step if step.size == 1 else (values.reshape(-1, len(step)) @ step).reshape(values.shape)
        result[0] = values[0] @ start
        if block.flow is not None and len(values) > 1:
            variances, axes = np.linalg.eigh(block.flow.steps(0, self.periods)[1])
            result[1:] = values[1:] @ (axes * np.sqrt(np.maximum(variances, 0.0))[:, None]) @ axes.swapaxes(1, 2)
        jumps = [jump for jump in block.jumps if 0 <= jump.period < self.periods]
        for period, unit in {(jump.period, unit) for jump in jumps for unit in jump.units}:
            S = smooth_root(block.W + sum(j.variance for j in jumps if j.period == period and unit in j.units))
            result[1 + period, unit] = values[1 + period, unit] @ (S if transposed else S.T)
        if block.between is not None:
            root = block.between.root
            result = owned(np.tensordot(result, root, (1, 0 if transposed else 1)).swapaxes(1, 2))
        return result

    def _evolve(self, block: Block, states: Array, backwards: bool, mean: bool) -> None:
        if block.coupling is None:
            steps = block.G[None] if block.flow is None else block.flow.steps(0, self.periods)[0]
            _accumulate(owned(steps.swapaxes(1, 2) if backwards else steps), states, backwards)
            return
        i, j, values, inputs = block.coupling.over(0, self.periods)
        if mean and inputs is not None:
            states[1:, :, 0] += inputs
        flat = states.reshape(len(states), -1)
        G = sparse.coo_array((values[0], (j, i) if backwards else (i, j)), (flat.shape[1],) * 2)
        for t in range(self.periods)[:: -1 if backwards else 1]:
            G.data = values[min(t, len(values) - 1)]
            flat[t + (not backwards)] += G @ flat[t + backwards]

    def states(self, normals: list[Array], mean: bool = True) -> list[Array]:
        """The paths or, without `mean`, their departures from the prior mean."""
        paths = [self._scaled(b, values, False) for b, values in enumerate(normals)]
        for block, states in zip(self.system.blocks, paths, strict=True):
            states[0] += mean * block.m0
            self._evolve(block, states, False, mean)
        return paths

    def transposed(self, rows: Rows, values: Array) -> list[Array]:
        """The derivative by the normals of values' x (the rows' predictors)."""
        layout, found = self.system.layout, []
        for b, (block, shape) in enumerate(zip(self.system.blocks, self.shapes, strict=True)):
            states = np.zeros(shape)
            _write(states, rows.t, rows.unit[:, b], rows.x, layout.channels[b], layout.F[b], values)
            self._evolve(block, states, True, False)
            found.append(self._scaled(b, states, True))
        return found


def predictors(system: System, paths: list[Array], rows: Rows) -> Array:
    """Each row's, given the states."""
    layout, total = system.layout, np.zeros(rows.t.size)
    for b, states in enumerate(paths):
        _read(owned(states), rows.t, rows.unit[:, b], rows.x, layout.channels[b], layout.F[b], total)
    return total
