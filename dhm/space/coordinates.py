"""Places on the plane or on the sphere, and the default prior of a range between them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhm.arguments import is_number
from dhm.errors import DataError, ModelError
from dhm.parameters import Known, Scalar
from dhm.priors import LogNormal, Prior, Setting
from dhm.runtime.jit import Array
from dhm.space.base import Labels, Structure

EARTH_KM = 6371.0


@dataclass(frozen=True, repr=False, init=False)
class Continuous(Structure):
    """A structure with a unit at every point. A subclass also has the fields `range` and `sphere`."""

    coords: tuple[str, ...]

    def __init__(self, coords: tuple[str, ...], reach: Setting, sphere: bool, **others: object) -> None:
        what = type(self).__name__
        if not coords or not all(isinstance(name, str) for name in coords) or len(set(coords)) < len(coords):
            raise ModelError(f'{what} has the coordinates {coords!r}. Name different columns, as in {what}("x", "y").')
        if sphere not in (True, False) or (sphere and len(coords) != 2):
            raise ModelError(f"{what} with sphere=True needs two columns, the longitude and then the latitude.")
        if isinstance(reach, Prior):
            Scalar(f"{what}'s range", reach)
        elif reach is not None and not (is_number(reach) and reach > 0):
            raise ModelError(f"{what}'s range is {reach!r}. Give a distance above 0, or a prior from dhm.priors.")
        self.__dict__.update(coords=coords, range=reach, sphere=bool(sphere), **others)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.coords

    @property
    def numeric(self) -> bool:
        return True


def points(labels: Labels, sphere: bool) -> Array:
    """(places, dimensions). On the sphere they are in three dimensions and in km, so that distance is the chord."""
    values = np.column_stack([np.asarray(column, float) for column in labels.values()])
    if not sphere:
        return values
    for name, column, most in zip(labels, values.T, (360, 90), strict=True):
        if (outside := np.abs(column) > most).any():
            raise DataError(
                f"column {name!r} has {column[outside.argmax()]:g}, but with sphere=True the coordinates are the "
                "longitude and then the latitude, in degrees. Check their order, or use sphere=False."
            )
    lon, lat = np.radians(values.T)
    return EARTH_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def extent(places: Array) -> float:
    """About the width of the region, whichever way it lies; or 1, for a single place."""
    return 4 * math.sqrt(float(places.var(axis=0).sum())) or 1.0


def range_parameter(given: Any, places: Array) -> Known:
    """The range. By default, 95% of its prior lies between 4% and twice the width of the region."""
    guess = 0.3 * extent(places)
    if is_number(given):
        return Known("range", float(given))
    return Scalar("range", given or LogNormal(math.log(guess), 1.0), guess=guess)
