"""What every structure is: a covariance between a term's units, which multiplies the term's own.

With K (units, units) from its kernel, the innovations of all units have the covariance K kron W, and their starting
states K kron C0.
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dhm.parameters import Known
from dhm.runtime.jit import Array

# For each of a structure's columns, its value at each of some units.
Labels = dict[str, pd.Index]


class Kernel:
    """A structure with its defaults settled by the first fit. Covariances are relative: a typical unit's is 1."""

    parameters: list[Known]  # named as they follow the term's name in results, such as "range"

    def places(self, labels: Labels) -> Array:
        """Units in the form that `covariance` reads, one for each along the first axis. It refuses unusable ones."""
        raise NotImplementedError

    def covariance(self, values: list[Any], a: Array, b: Array) -> Array:
        """Between two sets of places, at these values of the parameters."""
        raise NotImplementedError

    def variance(self, values: list[Any], places: Array) -> Array:
        """The diagonal of `covariance`."""
        return np.ones(len(places))

    def slopes(self, places: Array, by_covariance: Array) -> list[Any] | None:
        """A function's slopes in the parameters, from those in the covariance; or None, to have them differenced."""
        return None

    def doubt(self, values: list[Any]) -> str | None:
        """A warning, if the structure is a poor approximation at these values."""
        return None


@dataclass(frozen=True, repr=False)
class Structure:
    """A `by=` whose groups are correlated. Rows with the same values in `columns` share a unit."""

    correlated: ClassVar[bool] = True  # False if it only says how rows are grouped

    @property
    def lattice(self) -> Any:
        """The grid whose cells are its units, if there is one."""
        return None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that tell its units apart."""
        raise NotImplementedError

    @property
    def numeric(self) -> bool:
        """Whether those columns are coordinates, and not labels."""
        return False

    def kernel(self, labels: Labels) -> Kernel:
        """Settle the defaults, given the units of the first fit."""
        raise NotImplementedError

    def __repr__(self) -> str:
        first, *options = fields(self)
        given = getattr(self, first.name)
        shown = list(map(repr, given if isinstance(given, tuple) else (given,)))
        shown += [f"{f.name}={getattr(self, f.name)!r}" for f in options if getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(shown)})"
