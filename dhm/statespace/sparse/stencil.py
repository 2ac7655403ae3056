"""A nearest-neighbour autoregression seen through noise, by conjugate gradients. Every pass is linear in its size.

Arrays run over periods, from the one before the first, and then over the grid with a border of empty cells, so that a
neighbour is a fixed distance along. With B x = x[t] - G x[t - 1], innovation variances W, known input u, and data r of
precision D (zero where there are none):

    Q = B^-1 W B^-T + D^-1,      (B' W^-1 B + D) x = D r + B' W^-1 u,      Q^-1 (r - B^-1 u) = D (r - x)
"""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index, kernel
from dhm.runtime.lapack import dot

MOST_ITERATIONS = 500


class Lattice(NamedTuple):
    """Flat arrays of (2 + periods) slices, the last of them empty."""

    own: Array  # the coefficient on the cell itself, going into each period
    sides: Array  # (4,)
    offsets: Index  # (4,): where each side's neighbour is
    width: int  # of a slice
    inside: Array  # 1 in a cell, 0 on the border
    precision: Array  # 1 / W
    D: Array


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
def smooth(lattice: Lattice, r: Array, u: Array, x: Array, tolerance: float) -> bool:
    """Improve x until the log density is within about `tolerance` of its maximum. Returns whether it got there."""
    size, D, precision = x.size, lattice.D, lattice.precision
    work, image, residual, direction, scaling = (
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
    )
    differenced(lattice, x, precision, work)
    for i in range(size):
        work[i] -= precision[i] * u[i]
    differenced_back(lattice, work, image)
    later, own, around = precision[lattice.width :], lattice.own[lattice.width :], dot(lattice.sides, lattice.sides)
    for i in range(size - lattice.width):
        residual[i] = D[i] * (r[i] - x[i]) - image[i]
        scaling[i] = lattice.inside[i] / (1e-300 + D[i] + precision[i] + later[i] * (own[i] ** 2 + around))
        direction[i] = scaling[i] * residual[i]
    energy = dot(direction, residual)
    for _ in range(MOST_ITERATIONS):
        if not energy > tolerance:
            return bool(energy <= tolerance)
        differenced(lattice, direction, precision, work)
        differenced_back(lattice, work, image)
        for i in range(size):
            image[i] += D[i] * direction[i]
        step = energy / dot(direction, image)
        for i in range(size):
            x[i] += step * direction[i]
        for i in range(size):
            residual[i] -= step * image[i]
            work[i] = scaling[i] * residual[i]
        before, energy = energy, dot(work, residual)
        ratio = energy / before
        for i in range(size):
            direction[i] = work[i] + ratio * direction[i]
    return False


@kernel
def slopes(
    lattice: Lattice, r: Array, u: Array, x: Array, phi: Array, noise: Array
) -> tuple[float, Array, Array, Array, Array, Array]:
    """-(r' Q^-1 r + phi' Q phi) / 2 at the smoothed x, with `noise` = 1 / D.

    Then its derivatives by the own coefficients, the sides, the input, W at the start and after, and the noise.
    """
    size, width, precision = x.size, lattice.width, lattice.precision
    score, psi, scaled, by_own, by_noise = (
        np.zeros(size),
        accumulated(lattice, phi, True),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
    )
    differenced(lattice, x, lattice.inside, by_own)
    for i in range(size):
        by_own[i] -= u[i]
        score[i] = precision[i] * by_own[i]
    for i in range(size):
        scaled[i] = lattice.inside[i] * psi[i] / (precision[i] + 1e-300)
    total, s = dot(score, by_own) + dot(scaled, psi), accumulated(lattice, scaled, False)
    for i in range(size):
        by_noise[i], scaled[i] = r[i] - x[i], lattice.D[i] * (r[i] - x[i])
    total += dot(by_noise, scaled) + dot(phi, noise * phi)
    for i in range(size):
        by_noise[i] = (scaled[i] ** 2 - phi[i] ** 2) / 2
    now, other, result = score[width:], psi[width:], by_own[width:]
    for i in range(size - width):
        result[i] = now[i] * x[i] - other[i] * s[i]
    by_sides, first, last = np.zeros(4), width + lattice.offsets[0], size - width
    for j in range(4):
        lag = lattice.offsets[j] - width
        by_sides[j] = dot(score[first:last], x[first + lag : last + lag]) - dot(
            psi[first:last], s[first + lag : last + lag]
        )
    by_W = np.array(
        [
            dot(score[:width], score[:width]) - dot(psi[:width], psi[:width]),
            dot(now, now) - dot(other, other),
        ]
    )
    return -total / 2, by_own, by_sides, score, by_W / 2, by_noise
