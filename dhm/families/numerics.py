"""Functions that stay accurate, and silent, at the far ends of the families' parameters."""

from typing import NamedTuple

import numpy as np
from scipy import special

from dhm.runtime.jit import Array, Numbers

# Exponents stop here, where a product of four such exponentials is still finite.
CAP = 150.0
TINY = 1e-300


class Crossing(NamedTuple):
    """Where the probability of y or less falls from 1 to 0 as a family's first parameter rises.

    A family may offer this as `crossing(y, values)`, which must not read that parameter. Forecasts then put their
    quadrature nodes on the fall, however narrow it is.
    """

    centre: Numbers
    width: Numbers  # of the steepest part
    # (shift, a, b), if the fall is the survival function of shift + log Gamma(a) - log Gamma(b). None omits a term.
    gammas: tuple[Numbers, Numbers | None, Numbers | None] | None = None


def gamma_crossing(shift: Numbers, a: Numbers | None, b: Numbers | None) -> Crossing:
    """The crossing of such a family. A shape under 1 lengthens one tail, and leaves the steep side where it is."""
    variance: Numbers
    centre, variance = shift, 0.0
    for sign, shape in ((1, a), (-1, b)):
        if shape is not None:
            centre, variance = centre + sign * np.log(np.maximum(shape, 1.0)), variance + 1 / np.maximum(shape, 1.0)
    return Crossing(centre, np.sqrt(variance), (shift, a, b))


def exp(x: Numbers) -> Array:
    """The exponential, held below overflow."""
    return np.exp(np.minimum(x, CAP))


def positive(x: Numbers) -> Array:
    """The exponential, held above zero too."""
    return np.exp(np.minimum(np.maximum(x, -CAP), CAP))


def log(x: Numbers) -> Array:
    """The logarithm, finite at zero."""
    return np.log(np.maximum(x, TINY))


def softplus(x: Numbers) -> Array:
    """log(1 + exp(x)). The direct form is several times quicker than `logaddexp`."""
    if np.max(x, initial=0.0) < 700:
        return np.log1p(np.exp(x))
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def gamma_tail(a: Numbers, x: Numbers, upper: bool) -> Array:
    """The probability that Gamma(a, 1) is above x, or below it.

    SciPy's series stops too soon in the lower tail of a large shape, so those take the first terms of Temme's
    uniform expansion.
    """
    tail = special.gammaincc if upper else special.gammainc
    if not np.any(a > 1e5):
        return tail(a, x)
    a, x = np.broadcast_arrays(a, x)
    result, large = np.empty(a.shape), a > 1e5
    result[~large] = tail(a[~large], x[~large])
    root, d = np.sqrt(a[large]), np.clip(x[large] / a[large] - 1, -0.9, 9.0)
    near = np.abs(d) < 1e-4
    far = np.where(near, 1.0, d)
    eta = np.where(near, d * (1 - d / 3 + 7 * d * d / 36), np.sign(far) * np.sqrt(2 * (far - np.log1p(far))))
    first = np.where(near, eta / 12 - 1 / 3, 1 / far - 1 / np.where(near, 1.0, eta))
    rest = np.exp(-0.5 * (eta * root) ** 2) * first / (root * np.sqrt(2 * np.pi))
    result[large] = np.maximum(special.ndtr(-eta * root) + rest if upper else special.ndtr(eta * root) - rest, 0.0)
    return result
