"""Shared paths on which each group has its own loadings.

    the term = sum over j of loading[group, j] factor[j, t]

Each factor follows the same kind of dynamics, with its own coefficients and innovations of sd 1. Given the loadings it
is an ordinary shared term, so no engine knows of it. `inference/factors.py` learns them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhm.arguments import whole_number
from dhm.columns import Column
from dhm.columns.loadings import Loadings
from dhm.errors import ModelError
from dhm.parameters import Known
from dhm.priors import Normal
from dhm.runtime.jit import Array
from dhm.space.base import Structure
from dhm.terms.autoregression import AR
from dhm.terms.base import Component, Expand, Term
from dhm.terms.regression import Noise
from dhm.terms.trend import Level

MOST_FACTORS = 20
# A walk's first value, in innovations. Each group's own level takes up the rest.
WALK_START = Normal(0, 3)


@dataclass(frozen=True, repr=False)
class Factor(Term):
    """k shared paths with learned loadings, so that series may move together, against each other or not at all.

    `fit.states("factor")` gives the paths, and `fit.states("factor.loadings")` the loadings.

    Parameters
    ----------
    k : int
    by : str or list of str, optional
        The groups that each have their own loadings. By default, the series.
    dynamics : AR, Level or Noise
        What each path follows. Its innovations have an sd of 1, unless it gives another number.
    name : str, optional

    Examples
    --------
    >>> terms = [dhm.Intercept(), dhm.Intercept(by="store"), dhm.Factor(2, by="store")]
    >>> terms[-1].label
    'factor'
    """

    k: int = 1
    dynamics: Any = AR()

    def __post_init__(self) -> None:
        super().__post_init__()
        if whole_number(self.k, "Factor's k") > MOST_FACTORS:
            raise ModelError(f"Factor's k is {self.k:,}, but at most {MOST_FACTORS} can be fitted. A few are usual.")
        for name in ("sd", "variance", "discount", "initial", "spread", "times", "on"):
            if getattr(self, name) is not None:
                raise ModelError(f"Factor takes no {name}: its loadings give its size. Leave it out.")
        if isinstance(self.by, Structure):
            raise ModelError(f"Factor's by is {self.by!r}. Give the columns that label groups.")
        own = self.dynamics
        if not isinstance(own, AR | Level | Noise) or own.inputs or own.by or own.times or own.on or own.discount:
            raise ModelError(f"Factor's dynamics is {own!r}. Give a plain dhm.AR(order), dhm.Level() or dhm.Noise().")
        if own.variance is not None or not (own.sd is None or (isinstance(own.sd, int | float) and own.sd > 0)):
            raise ModelError("A factor's size cannot be told from its loadings'. Leave out its sd, or give a number.")

    @property
    def label(self) -> str:
        return self.name or "factor"

    def resolved(self, series: tuple[str, ...]) -> "FactorPaths":
        """As the shared term that it is, given the loadings."""
        if not (by := self.by or series):
            raise ModelError(f"{self.label} needs groups to load on it. Give it by=, or give the model series=.")
        start = None if self.dynamics.stationary else self.dynamics.initial or WALK_START
        loadings = Loadings(by, self.k, self.label)
        return FactorPaths(loadings, self.dynamics, sd=self.dynamics.sd or 1.0, initial=start, name=self.label)


@dataclass(frozen=True, repr=False)
class FactorPaths(Term):
    """The states of each factor in turn."""

    loadings: Loadings
    dynamics: Term

    @property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.dynamics.stationary

    @property
    def forgets(self) -> bool:  # type: ignore[override]
        return self.dynamics.forgets

    @property
    def inputs(self) -> tuple[Column, ...]:
        return (self.loadings,)

    def components(self, expand: Expand) -> list[Component]:
        first, *lags = self.dynamics.components(expand)
        return [
            Component(f"factor{j + 1}{f'.{part.name}' * (part in lags)}", part.weight, name, part.noisy, scaled=True)
            for j, name in enumerate(self.loadings.names)
            for part in (first, *lags)
        ]

    def coefficients(self) -> list[Known]:
        own = self.dynamics.coefficients()
        return [replace(each, name=f"{each.name}[factor{j + 1}]") for j in range(self.loadings.k) for each in own]

    def _each(self, coefficients: list[Any]) -> list[list[Any]]:
        count = len(coefficients) // self.loadings.k
        return [coefficients[j * count : (j + 1) * count] for j in range(self.loadings.k)]

    def transition(self, coefficients: list[Any], size: int) -> Array:
        G, p = np.zeros((size, size)), size // self.loadings.k
        for j, own in enumerate(self._each(coefficients)):
            G[j * p : (j + 1) * p, j * p : (j + 1) * p] = self.dynamics.transition(own, p)
        return G

    def report(self, coefficients: list[Any]) -> list[Any]:
        return [value for own in self._each(coefficients) for value in self.dynamics.report(own)]
