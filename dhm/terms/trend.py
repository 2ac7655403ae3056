"""Constant, drifting and trending levels.

    level[t] = level[t - 1] + damping slope[t - 1] + N(0, sd^2)
    slope[t] = damping slope[t - 1] + N(0, slope_sd^2)

A `Level` has no slope, and an `Intercept` has no innovation either.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.parameters import Known, Scalar, check_size
from dhm.priors import Prior, Setting
from dhm.runtime.jit import Array
from dhm.terms.base import Component, Expand, Term


@dataclass(frozen=True, repr=False)
class Intercept(Term):
    """A constant. With `by`, a random effect whose sd is `spread`. See `Term` for the keywords.

    Examples
    --------
    >>> terms = [dhm.Intercept(), dhm.Intercept(by="store")]  # a mean, and each store's offset from it
    >>> [term.label for term in terms]
    ['intercept', 'intercept[store]']
    """

    @property
    def constant(self) -> bool:
        return True

    def components(self, expand: Expand) -> list[Component]:
        return [Component("intercept", level=True)]


@dataclass(frozen=True, repr=False)
class Level(Term):
    """A random walk. See `Term` for the keywords.

    Examples
    --------
    >>> terms = [dhm.Level(discount=0.95), dhm.Level(by="store")]  # a shared path, and each store's drift
    >>> [term.label for term in terms]
    ['level', 'level[store]']
    """

    def components(self, expand: Expand) -> list[Component]:
        return [Component("level", level=True)]

    def _in_continuous_time(self) -> Term:
        return self


@dataclass(frozen=True, repr=False)
class Trend(Term):
    """A level and its slope, with G = [[1, damping], [0, damping]]. See `Term` for the other keywords.

    Parameters
    ----------
    damping : float or prior
        The share of the slope that is left a period later, from 0 to 1.
    slope_sd : float or prior, optional
        The size of the slope's innovation; `sd` is the level's. By default it is learned.

    Examples
    --------
    >>> dhm.Trend(damping=0.9, slope_sd=0.01)
    Trend(damping=0.9, slope_sd=0.01)
    """

    damping: float | Prior = 1.0
    slope_sd: Setting = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size(self.slope_sd, f"The slope_sd of {self.label}")
        covered = self.discount is not None or self.has_matrix or tuple in (type(self.sd), type(self.variance))
        if self.slope_sd is not None and covered:
            raise ModelError(f"{self.label} has slope_sd, but its other arguments already size the slope. Give one.")
        self.coefficients()

    def components(self, expand: Expand) -> list[Component]:
        return [Component("level", level=True), Component("slope", 0.0, prefix="slope_", unit=0.1)]

    def coefficients(self) -> list[Known]:
        if isinstance(self.damping, Prior):
            return [Scalar("damping", self.damping, 0.0, 1.0)]
        if not is_number(self.damping) or not 0 <= self.damping <= 1:
            raise ModelError(f"The damping of {self.label} is {self.damping!r}. Give a number from 0 to 1, or a prior.")
        return [Known("damping", float(self.damping))]

    def transition(self, coefficients: list[float], size: int) -> Array:
        return np.array([[1.0, coefficients[0]], [0.0, coefficients[0]]])

    def _in_continuous_time(self) -> Term:
        if self.damping == 0 or self.has_matrix:
            raise ModelError(
                f'With freq="irregular", {self.label} needs a damping above 0, and sd= in place of a matrix.'
            )
        return self

    def _transitions(self, G: Array, W: Array, gaps: Array, Gs: Array, Ws: Array) -> None:
        """The level integrates the slope, and their white noises are those that give W over one unit.

        None do if the level's sd is under about 0.29 of the slope's. It is then the least that is possible.
        """
        (_, _, g, h, gg, gh, hh), slope = _integrals(G[1, 1], np.ones(1))[:, 0], W[1, 1]
        both = -gh * (slope := slope / hh) / h
        level = max(W[0, 0] - 2 * both * g - slope * gg, slope * (gh / h) ** 2)
        Gs[:, 0, 1], Gs[:, 1, 1], g, h, gg, gh, hh = _integrals(G[1, 1], gaps)
        Gs[:, 0, 0], Ws[:, 0, 0], Ws[:, 1, 1] = 1.0, level * gaps + 2 * both * g + slope * gg, slope * hh
        Ws[:, 0, 1] = Ws[:, 1, 0] = both * h + slope * gh


def _integrals(damping: float, gaps: Array) -> Array:
    """A unit slope's effects on the level, g, and on itself, h; then the integrals of g, h, g g, g h and h h."""
    rate = np.log(max(damping, 1e-300))
    u, gain = rate * gaps, damping / special.exprel(rate)
    h, hh, near = gaps * special.exprel(u), gaps * special.exprel(2 * u), np.abs(u) < 3e-3
    g = np.where(near, gaps**2 * (1 / 2 + u / 6 + u * u / 24), (h - gaps) / (rate or 1.0))
    gg = np.where(near, gaps**3 * (1 / 3 + u / 4 + 7 * u * u / 60), (hh - 2 * h + gaps) / (rate**2 or 1.0))
    return np.array([gain * h, np.exp(u), gain * g, h, gain**2 * gg, gain * h * h / 2, hh])
