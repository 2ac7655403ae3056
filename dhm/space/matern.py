"""Fields that vary smoothly over continuous space.

correlation(d) = 2 (x / 2)^nu K_nu(x) / Gamma(nu),     x = sqrt(8 nu) d / range,     nu = smoothness
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.priors import Setting
from dhm.runtime.jit import Array
from dhm.space.base import Kernel, Labels
from dhm.space.coordinates import Continuous, points, range_parameter

MOST_SMOOTHNESS = 50.0


def correlation(distance: Array, smoothness: float) -> Array:
    """The Matern correlation, at distances in units of the range."""
    x = np.minimum(math.sqrt(8 * smoothness) * distance, 1e4)
    if smoothness in (0.5, 1.5, 2.5):
        return np.asarray(np.exp(-x) * (1 + x * (smoothness > 1) + x * x * ((smoothness > 2) / 3)))
    with np.errstate(all="ignore"):
        if smoothness == 1:
            found = x * special.k1(x)
        else:
            logs = smoothness * np.log(x / 2) - x - math.lgamma(smoothness)
            found = 2 * np.exp(logs + np.log(special.kve(smoothness, x)))
    # The Bessel function overflows only where the correlation is within rounding of this.
    return np.where(np.isfinite(found), found, 1 - x * x / (4 * max(smoothness - 1, 1)))


@dataclass(frozen=True, repr=False, init=False)
class Matern(Continuous):
    """A `by=` under which a term has a unit at every point, and nearby units are alike.

    Rows at one point share one unit. A term that changes in time costs the cube of the number of places in each period,
    and a constant one costs it once. For thousands of places, use `SPDE`.

    Parameters
    ----------
    *coords : str
        The columns of coordinates, all in one unit.
    smoothness : float
        Above 0. At 0.5 the correlation is exp(-2 distance / range), and higher values give smoother fields.
    range : float or prior, optional
        The distance at which the correlation is about 0.14. By default it is learned.
    sphere : bool
        The coordinates are longitude and latitude in degrees, and distances are chords in km.

    Examples
    --------
    >>> weather = dhm.Noise(by=dhm.Matern("lon", "lat", sphere=True))
    >>> weather.groups
    ('lon', 'lat')
    """

    smoothness: float = 1.5
    range: Setting = None
    sphere: bool = False

    def __init__(self, *coords: str, smoothness: float = 1.5, range: Setting = None, sphere: bool = False) -> None:
        super().__init__(coords, range, sphere, smoothness=smoothness)
        if not is_number(smoothness) or not 0 < smoothness <= MOST_SMOOTHNESS:
            raise ModelError(
                f"Matern's smoothness is {smoothness!r}. Give a number above 0, up to {MOST_SMOOTHNESS:g}."
            )

    def kernel(self, labels: Labels) -> Kernel:
        return _Matern(self, labels)


class _Matern(Kernel):
    def __init__(self, structure: Matern, labels: Labels) -> None:
        self.structure = structure
        self.parameters = [range_parameter(structure.range, self.places(labels))]

    def places(self, labels: Labels) -> Array:
        return points(labels, self.structure.sphere)

    def covariance(self, values: list[Any], a: Array, b: Array) -> Array:
        from scipy.spatial import distance

        if a is not b:
            return correlation(distance.cdist(a, b) / values[0], self.structure.smoothness)
        return distance.squareform(correlation(distance.pdist(a) / values[0], self.structure.smoothness)) + np.eye(
            len(a)
        )
