"""Periods with far more rows than there are states, as under two crossed groupings, cut down to a row for each state.

With Z a period's loadings on all states and Z' Z = S S', its rows say no more of the states than the rows

    y* = S^-1 Z' y = S' state + noise

do, which have the same variance. The rest is the least-squares residual, which bears on the noise alone (Jungbacker
and Koopman call this collapsing). None of it depends on the hyperparameters. The new rows belong to no unit: their `x`
is their loading on every state, block by block.
"""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from dhm.runtime.jit import Array
from dhm.runtime.machine import memory_limit
from dhm.statespace.system.equations import Rows
from dhm.statespace.system.observations import ObservationSet, sort_by

# The share of a column's square that the others leave: none below the first, and too few digits below the second.
DEPENDENT, DISTINCT = 1e-11, 1e-7


def condensed_cost(obs: ObservationSet) -> float:
    """The rough arithmetic of the dense filter on the condensed rows. It is infinite where they would not serve."""
    size, rows, layout = sum(obs.sizes), obs.rows, obs.layout
    if rows.t.size <= 2 * size * (obs.end - obs.begin) or rows.y.ndim > 1 or layout.timed or layout.discounted:
        return math.inf
    if obs.begin or obs.wants_row_slopes or obs.logdet or (classes := int(rows.noise.max()) + 1) > size:
        return math.inf
    counts = np.bincount(rows.t.astype(np.intp) * classes + rows.noise, minlength=obs.end * classes)
    n = np.minimum(counts, size).reshape(-1, classes).sum(axis=1).astype(float)
    if 8 * np.sum(n * (n + 4 * size)) > memory_limit() / 2:
        return math.inf
    return float(np.sum(1e5 + n**3 / 3 + 3 * n * size * (n + size) + 200.0 * size**2))


def condensed(obs: ObservationSet) -> ObservationSet | None:
    """The same information and questions. None if some states' loadings are so nearly dependent as to lose digits."""
    rows, (block, state, F) = obs.rows.take(sort_by(obs.rows.t, obs.rows.noise)), obs.layout.loaded
    first, widths = np.cumsum([0, *obs.sizes]), np.array([own.shape[1] for own in obs.layout.F])
    cells = np.flatnonzero(np.diff(rows.t, prepend=-1, append=-1) | np.diff(rows.noise, prepend=-1, append=-1))
    count, squares = np.zeros((2, max(rows.noise.max() + 1, obs.spare_count.size)))
    count[: obs.spare_count.size], squares[: obs.spare_count.size], parts = obs.spare_count, obs.spare_squares, []
    for own in map(rows.take, map(slice, cells, cells[1:])):
        columns, starts = first[block] + state + widths[block] * own.unit[:, block], np.arange(own.t.size + 1)
        Z = sparse.csr_array(((own.x @ F).ravel(), columns.ravel(), starts * block.size), (own.t.size, first[-1]))
        if (found := _regressed(Z, own.y)) is None:
            return None
        (x, y, residual), n = found, found[1].size
        count[own.noise[0]] += own.t.size - n
        squares[own.noise[0]] += residual
        parts.append(Rows(own.t[:n], y, own.unit[:n, :0], x, own.noise[:n]))
    rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    result = ObservationSet(obs.layout, rows, obs.n_units, obs.begin, obs.end, obs.asked)
    result.spare_count, result.spare_squares = count, squares
    return result


def _regressed(Z: sparse.csr_array, y: Array) -> tuple[Array, Array, float] | None:
    """S', y* and the residual sum of squares, by pivoted Cholesky."""
    J = (Z.T @ Z).toarray()
    sd = np.sqrt(J.diagonal())
    unit = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    L, pivots, rank, _ = lapack.dpstrf(J * unit * unit[:, None], DEPENDENT, lower=1)
    L, (chosen, rest) = np.tril(L[:, :rank]), np.split(pivots - 1, [rank])
    x, mix = np.zeros((rank, sd.size)), np.zeros(sd.size)
    x[:, pivots - 1] = L.T
    x *= sd
    # The second column is a mix of the columns left out, which the chosen ones must give exactly.
    mix[rest] = unit[rest] * np.cos(np.arange(rest.size))
    left, (fitted, step) = np.column_stack([y, Z @ mix]), np.zeros((2, sd.size, 2))
    for _ in range(2 if rank else 0):  # the second round mends the rounding of the normal equations
        step[chosen] = linalg.cho_solve((L[:rank], True), (Z.T @ left)[chosen] * unit[chosen, None], check_finite=False)
        step *= unit[:, None]
        left, fitted = left - Z @ step, fitted + step
    if L.diagonal().min(initial=1.0) ** 2 < DISTINCT or np.linalg.norm(left[:, 1]) > 1e-10:
        return None
    return x, x @ fitted[:, 0], float(left[:, 0] @ left[:, 0])
