"""The reduced variate L = log(1 + xi z) / xi, in which a GEV is a Gumbel and a GPD is an exponential.

Both log densities are -log(scale) - (1 + xi) L, and the GEV's has -exp(-L) too. The support is 1 + xi z > 0, so it
moves with the parameters. To relax it, the logarithm follows its tangent below 1 + xi z = EDGE, and the square of the
overshoot, in units of EDGE, is subtracted. The square wins whatever the sign of 1 + xi.
"""

from typing import Any

import numpy as np

from dhm.families.numerics import CAP, exp
from dhm.runtime.jit import Array, Numbers

EDGE = 1e-3
SHAPE_LIMITS = (-1.0, 1.0)  # below, the likelihood has no maximum; above, the law has no mean


def nonzero(xi: Numbers) -> Array:
    """The shape, moved off zero by too little to matter. `log1p` and `expm1` then need no special case."""
    return np.where(np.abs(xi) < 1e-30, 1e-30, xi)


def reduced(z: Array, xi: Array) -> Array:
    """L, which is infinite at and beyond the ends of the support."""
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(xi * z, -1.0)) / xi


def expanded(L: Array, xi: Array) -> Array:
    """z, from L."""
    with np.errstate(over="ignore"):
        return np.expm1(xi * L) / xi


def standard_log_density(z: Array, xi: Array, maxima: bool) -> Array:
    """Of a GEV if `maxima`, or else of a GPD, with unit scale."""
    L = reduced(z, xi)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isinf(L), -np.inf, -(1 + xi) * L - np.exp(-L) if maxima else -(1 + xi) * L)


def _continued(u: Array) -> tuple[Array, Numbers]:
    """log(1 + u) with its tangent, and the overshoot, which is 0 or negative."""
    if np.min(u, initial=0.0) >= EDGE - 1:
        return np.log1p(u), 0.0
    inside = np.maximum(u, EDGE - 1)
    overshoot = (u - inside) / EDGE
    return np.log1p(inside) + overshoot, overshoot


def standard_relaxed(z: Array, xi: Array, maxima: bool) -> Array:
    """`standard_log_density`, continued."""
    logarithm, overshoot = _continued(xi * z)
    minus_L = logarithm / -xi
    result = (1 + xi) * minus_L
    if np.any(overshoot):
        result -= overshoot * overshoot
    if maxima and np.max(minus_L, initial=0.0) <= CAP:
        result -= np.exp(minus_L)
    elif maxima:
        result -= exp(minus_L) * (1 + np.maximum(minus_L - CAP, 0.0))  # the exponential follows its tangent too
    return result


def standard_scores(z: Array, xi: Array, maxima: bool, shape: bool) -> tuple[Array, Any]:
    """The derivatives of `standard_relaxed` by z and, if `shape`, by xi."""
    u = xi * z
    logarithm, overshoot = _continued(u)
    L, L_by_z = logarithm / xi, 1 / np.maximum(1 + u, EDGE)
    by_L, by_u = exp(-L) - (1 + xi) if maxima else -(1 + xi), overshoot * (-2 / EDGE)
    by_z = by_L * L_by_z + by_u * xi
    if not shape:
        return by_z, None
    # The closed form cancels near u = 0, where the series does not.
    near = np.abs(u) < 1e-3
    v = u * near
    L_by_xi = np.where(near, z * z * (-1 / 2 + v * (2 / 3 + v * (-3 / 4 + v * 4 / 5))), (z * L_by_z - L) / xi)
    return by_z, by_L * L_by_xi - L + by_u * z
