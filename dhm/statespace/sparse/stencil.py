"""A nearest-neighbour autoregression seen through noise, by conjugate gradients. Every pass is linear in its size.

Arrays run over periods, from the one before the first, and then over the grid with a border of empty cells, so that a
neighbour is a fixed distance along. With B x = x[t] - G x[t - 1], innovation variances W, known input u, and data r of
precision D (zero where there are none):

    Q = B^-1 W B^-T + D^-1,      (B' W^-1 B + D) x = D r + B' W^-1 u,      Q^-1 (r - B^-1 u) = D (r - x)
"""

import math
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, kernel
from dhm.runtime.lapack import dot

MOST_ITERATIONS = 500
BLOCK = 512  # entries that stay in the first cache between passes


class Lattice(NamedTuple):
    """Flat arrays of (2 + periods) slices, the last of them empty."""

    own: Array  # the coefficient on the cell itself, going into each period
    sides: Array  # (4,)
    offsets: Index  # (4,): where each side's neighbour is
    width: int  # of a slice
    inside: Array  # 1 in a cell, 0 on the border
    precision: Array  # 1 / W
    D: Array


class Pattern(NamedTuple):
    """What the data fix. The arrays are flat."""

    offsets: Index
    width: int
    inside: Array
    share: Array  # 1 / the rows in a cell, or 0 if it has none
    excess: Array  # what the rate of release multiplies, going into each period


@kernel
def assembled(
    pattern: Pattern, own: Array, growth: Array, sides: Array, rate: float, variances: Array
) -> tuple[Lattice, Array, Array, Array]:
    """The system, its input, the noise's variance and the share that is not released, from one slice of coefficients.

    The variances are those of the start, the innovations, a row's error and the nugget.
    """
    width, size = pattern.width, pattern.inside.size
    kept, coefficients, u = np.zeros(size), np.zeros(size), np.zeros(size)
    precision, noise, D = np.empty(size), np.empty(size), np.empty(size)
    for i in range(width, size):
        kept[i] = math.exp(-rate * pattern.excess[i]) if pattern.excess[i] > 0.0 else pattern.inside[i]
    for first in range(width, size, width):
        share, a, b = kept[first:], coefficients[first:], u[first:]
        for i in range(width):
            a[i], b[i] = share[i] * own[i], share[i] * growth[i]
    at_first, later, error, nugget = 1 / variances[0], 1 / variances[1], variances[2], variances[3] + 1e-300
    for i in range(size):
        precision[i] = pattern.inside[i] * (at_first if i < width else later)
        noise[i] = error * pattern.share[i] + nugget
        D[i] = (1.0 if pattern.share[i] > 0.0 else 0.0) / noise[i]
    return Lattice(coefficients, sides, pattern.offsets, width, pattern.inside, precision, D), u, noise, kept


@kernel
def _stepped(
    lattice: Lattice, x: Array, begin: int, end: int, sign: float, base: Array, weight: Array, out: Array
) -> None:
    """out = weight (base + sign G x), over part of the arrays."""
    own, (a, b, c, d), lag = lattice.own[begin:end], lattice.sides, begin - lattice.width
    north, east, south, west = (
        lag + lattice.offsets[0],
        lag + lattice.offsets[1],
        lag + lattice.offsets[2],
        lag + lattice.offsets[3],
    )
    here, n, e, s, w = x[lag:], x[north:], x[east:], x[south:], x[west:]
    start, factor, result = base[begin:], weight[begin:], out[begin:]
    for i in range(end - begin):
        result[i] = factor[i] * (start[i] + sign * (own[i] * here[i] + a * n[i] + b * e[i] + c * s[i] + d * w[i]))


@kernel
def _stepped_back(lattice: Lattice, x: Array, begin: int, end: int, sign: float, base: Array, out: Array) -> None:
    """out = base + sign G' x, likewise."""
    lead, (a, b, c, d) = begin + lattice.width, lattice.sides
    north, east, south, west = (
        lead - lattice.offsets[0],
        lead - lattice.offsets[1],
        lead - lattice.offsets[2],
        lead - lattice.offsets[3],
    )
    own, here, n, e, s, w = lattice.own[lead:], x[lead:], x[north:], x[east:], x[south:], x[west:]
    start, factor, result = base[begin:], lattice.inside[begin:], out[begin:]
    for i in range(end - begin):
        result[i] = factor[i] * (start[i] + sign * (own[i] * here[i] + a * n[i] + b * e[i] + c * s[i] + d * w[i]))


@kernel
def differenced(lattice: Lattice, x: Array, weight: Array, out: Array) -> None:
    """out = weight B x. It must start at zero on the border."""
    first = lattice.width + lattice.offsets[0]
    for i in range(first):
        out[i] = weight[i] * x[i]
    _stepped(lattice, x, first, x.size - lattice.width, -1.0, x, weight, out)


@kernel
def differenced_back(lattice: Lattice, x: Array, out: Array) -> None:
    """out = B' x."""
    _stepped_back(lattice, x, 0, x.size - lattice.width - lattice.offsets[0], -1.0, x, out)


@kernel
def accumulated(lattice: Lattice, x: Array, backwards: bool) -> Array:
    """B^-1 x, or B^-T x."""
    out, width, edge = x.copy(), lattice.width, lattice.offsets[0]
    slices = x.size // width - 1
    for t in range(1, slices):
        if backwards:
            _stepped_back(lattice, out, (slices - 1 - t) * width + edge, (slices - t) * width - edge, 1.0, x, out)
        else:
            _stepped(lattice, out, t * width + edge, (t + 1) * width - edge, 1.0, x, lattice.inside, out)
    return out


@kernel
def _times_precision(lattice: Lattice, x: Array, work: Array, out: Array) -> float:
    """out = (B' W^-1 B + D) x. Returns x' out. Each block goes back over what the last has just left in the cache."""
    width, reach, total, done = lattice.width, lattice.width + lattice.offsets[0], 0.0, 0
    for i in range(reach):
        work[i] = lattice.precision[i] * x[i]
    for begin in range(reach, x.size - width, BLOCK):
        end = min(begin + BLOCK, x.size - width)
        _stepped(lattice, x, begin, end, -1.0, x, lattice.precision, work)
        until = end - reach if end < x.size - width else x.size - reach
        _stepped_back(lattice, work, done, until, -1.0, work, out)
        result, here, D = out[done:until], x[done:until], lattice.D[done:]
        for i in range(until - done):
            result[i] += D[i] * here[i]
        total, done = total + dot(result, here), until
    return total


@kernel
def _in_time(lattice: Lattice) -> tuple[Array, Array]:
    """The preconditioner: each cell's tridiagonal part, as L diag L'. Returns 1 / diag, and L below its diagonal."""
    width, size, around = lattice.width, lattice.D.size, dot(lattice.sides, lattice.sides)
    scaling, below = np.zeros(size), np.zeros(size)
    for first in range(0, size - width, width):
        D, inside, precision, later = (
            lattice.D[first:],
            lattice.inside[first:],
            lattice.precision[first:],
            lattice.precision[first + width :],
        )
        own, before, now, after, result = (
            lattice.own[first + width :],
            lattice.own[first:],
            below[first:],
            below[first + width :],
            scaling[first:],
        )
        for i in range(width):
            pivot = D[i] + precision[i] * (1 + now[i] * before[i]) + later[i] * (own[i] ** 2 + around)
            result[i] = inside[i] / (pivot + 1e-300)
        for i in range(width):
            after[i] = -later[i] * own[i] * result[i]
    return scaling, below


@kernel
def _preconditioned(scaling: Array, below: Array, width: int, residual: Array, out: Array) -> float:
    """out = the preconditioner's inverse times the residual. Returns their product."""
    for i in range(width):
        out[i] = residual[i]
    for first in range(width, out.size - width, width):
        now, before, given, factor = (
            out[first : first + width],
            out[first - width : first],
            residual[first:],
            below[first:],
        )
        for i in range(width):
            now[i] = given[i] - factor[i] * before[i]
    for first in range(out.size - 2 * width, -1, -width):
        now, after, own, factor = (
            out[first : first + width],
            out[first + width :],
            scaling[first:],
            below[first + width :],
        )
        for i in range(width):
            now[i] = own[i] * now[i] - factor[i] * after[i]
    return dot(out, residual)


@kernel
def smooth(lattice: Lattice, r: Array, u: Array, x: Array, tolerance: float) -> bool:
    """Improve x until the log density is within about `tolerance` of its maximum. Returns whether it got there."""
    size, D, precision, (scaling, below) = x.size, lattice.D, lattice.precision, _in_time(lattice)
    work, image, residual, direction = np.zeros(size), np.zeros(size), np.empty(size), np.zeros(size)
    differenced(lattice, x, precision, work)
    for i in range(size):
        work[i] -= precision[i] * u[i]
    differenced_back(lattice, work, image)
    for i in range(size):
        residual[i] = D[i] * (r[i] - x[i]) - image[i]
    energy = _preconditioned(scaling, below, lattice.width, residual, direction)
    for _ in range(MOST_ITERATIONS):
        if not energy > tolerance:
            return bool(energy <= tolerance)
        step, before = energy / _times_precision(lattice, direction, work, image), energy
        for i in range(size):
            residual[i] -= step * image[i]
        energy = _preconditioned(scaling, below, lattice.width, residual, work)
        ratio = energy / before
        for i in range(size):
            x[i] += step * direction[i]
            direction[i] = work[i] + ratio * direction[i]
    return False


@kernel
def add_slopes(lattice: Lattice, left: Array, right: Array, sign: float, by_own: Array, by_sides: Array) -> None:
    """Add sign times the derivatives of left' G right, by the own coefficients and the sides."""
    size, width = left.size, lattice.width
    now, result, first, last = left[width:], by_own[width:], width + lattice.offsets[0], size - width
    for i in range(size - width):
        result[i] += sign * now[i] * right[i]
    for j in range(4):
        lag = lattice.offsets[j] - width
        by_sides[j] += sign * dot(left[first:last], right[first + lag : last + lag])


@kernel
def slopes(
    lattice: Lattice, r: Array, u: Array, x: Array, phi: Array, noise: Array, share: Array
) -> tuple[float, Array, Array, Array, Array]:
    """-(r' Q^-1 r + phi' Q phi) / 2 at the smoothed x, with `noise` = 1 / D.

    Then its derivatives by the own coefficients, the sides, the input, and the four variances of `assembled`.
    """
    size, width, precision = x.size, lattice.width, lattice.precision
    score, psi, scaled, work = np.empty(size), accumulated(lattice, phi, True), np.empty(size), np.zeros(size)
    differenced(lattice, x, lattice.inside, work)
    for i in range(size):
        work[i] -= u[i]
        score[i] = precision[i] * work[i]
    for i in range(size):
        scaled[i] = lattice.inside[i] * psi[i] / (precision[i] + 1e-300)
    total, s = dot(score, work) + dot(scaled, psi), accumulated(lattice, scaled, False)
    for i in range(size):
        work[i] = lattice.D[i] * (r[i] - x[i]) ** 2 + noise[i] * phi[i] ** 2
        scaled[i] = (lattice.D[i] * (r[i] - x[i])) ** 2 - phi[i] ** 2
    total += dot(work, lattice.inside)
    by_variances, by_own, by_sides = np.empty(4), np.zeros(size), np.zeros(4)
    by_variances[0] = (dot(score[:width], score[:width]) - dot(psi[:width], psi[:width])) / 2
    by_variances[1] = (dot(score[width:], score[width:]) - dot(psi[width:], psi[width:])) / 2
    by_variances[2], by_variances[3] = dot(scaled, share) / 2, dot(scaled, lattice.inside) / 2
    add_slopes(lattice, score, x, 1.0, by_own, by_sides)
    add_slopes(lattice, psi, s, -1.0, by_own, by_sides)
    return -total / 2, by_own, by_sides, score, by_variances


@kernel
def over_periods(flat: Array, weight: Array, width: int) -> Array:
    """One slice: each cell's sum of a weighted array."""
    total = np.zeros(width)
    for first in range(0, flat.size, width):
        a, b = flat[first:], weight[first:]
        for i in range(width):
            total[i] += a[i] * b[i]
    return total
