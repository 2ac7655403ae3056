"""Terms whose loadings are the user's columns.

A row with columns z (p,) gains z' x[t], where x[t] = G x[t - 1] + N(0, W). G is the identity for a `Regression`, zero
for `Noise`, and the user's own for `Dynamic`.
"""

from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from dhm.arguments import is_number
from dhm.columns import Column, Fourier
from dhm.errors import ModelError
from dhm.hierarchy.matrices import read_matrices
from dhm.runtime.jit import Array
from dhm.terms.base import Component, Expand, Term, check_column

# What holidays have in common may be this many times as large as what sets one apart.
COMMON = 2.5


@dataclass(frozen=True, repr=False, init=False, kw_only=True)
class _OnColumns(Term):
    """A coefficient for each column."""

    columns: tuple[Column, ...] = ()
    intercept: bool = False

    def __init__(self, *columns: Column, **options: Any) -> None:
        if len(columns) == 1 and isinstance(listed := cast(Any, columns[0]), list | tuple):
            columns = tuple(listed)
        settings = {field.name: field.default for field in fields(self)} | {"columns": columns}
        if unknown := options.keys() - (settings.keys() - {"columns"}):
            raise TypeError(f"{type(self).__name__}() got an unexpected keyword argument {unknown.pop()!r}")
        for name, value in (settings | options).items():
            object.__setattr__(self, name, value)
        self.__post_init__()
        for column in self.columns:
            check_column(column, f"A column of {self.label}")
        if len(set(self.columns)) < len(self.columns):
            raise ModelError(f"{self.label} names a column twice: {self.columns!r}.")
        if not self.columns and not self.intercept and not self.forgets:
            raise ModelError(f'{self.label} has no columns. Name some, as in Regression("price", "promotion").')

    @property
    def inputs(self) -> tuple[Column, ...]:
        return self.columns

    def components(self, expand: Expand) -> list[Component]:
        found = [Component("intercept", level=not self.forgets)] if self.intercept or not self.columns else []
        found = [part._replace(suffix="[intercept]") for part in found]
        for column in self.columns:
            scaled, flag = (getattr(column, trait, False) for trait in ("scaled", "flags"))
            for i, name in enumerate(expand(column)):
                # All the days of a calendar share one default sd and spread.
                own = {
                    "suffix": f"[{name.partition(':')[0] if flag else name}]",
                    "scaled": scaled,
                    "flag": flag * (COMMON if name.partition(": ")[2].partition(" ")[0] == "any" else 1.0),
                }
                found.append(Component(name, feature=name, harmonic=(i // 2 + 1) * isinstance(column, Fourier), **own))  # type: ignore[arg-type]
        return [found[0]._replace(suffix="")] if len(found) == 1 else found


@dataclass(frozen=True, repr=False, init=False, kw_only=True)
class Regression(_OnColumns):
    """Coefficients on columns. See `Term` for the other keywords.

    Parameters
    ----------
    *columns : str or derived column
        Text and categorical columns become indicators, which are measured against a baseline category.
    baseline : dict, optional
        That category, by column, as in {"holiday": "none"}. By default it is the first in sorted order, or there is
        none if the model has no intercept or level.
    intercept : bool
        Add a column of ones.
    dynamic : bool
        Let the coefficients follow random walks.

    Examples
    --------
    >>> dhm.Regression("price", by="store", dynamic=True).label  # a drifting slope for each store
    'regression[store]'
    """

    dynamic: bool = False
    baseline: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline is not None:
            try:
                pairs = tuple(dict(self.baseline).items())
                hash(pairs)
            except (TypeError, ValueError):
                raise ModelError(
                    f"The baseline of {self.label} must give one category for a column, in a dict."
                ) from None
            for column, _ in (pair for pair in pairs if pair[0] not in self.columns):
                raise ModelError(f"{self.label} has a baseline for {column!r}, which is not one of its columns.")
            object.__setattr__(self, "baseline", pairs or None)

    @property
    def constant(self) -> bool:
        return not self.dynamic

    def _in_continuous_time(self) -> Term:
        return self


@dataclass(frozen=True, repr=False, init=False, kw_only=True)
class Noise(_OnColumns):
    """Coefficients drawn anew each period: a structural level. See `Term` for the other keywords.

    Parameters
    ----------
    *columns : str or derived column
        With none, the term is an intercept: a passing shock to all rows, or to each group.
    intercept : bool
        Add a column of ones.

    Examples
    --------
    >>> dhm.Noise(by="region").label  # a shock in each period, which a region's series share
    'noise[region]'
    """

    stationary = True
    forgets = True

    def transition(self, coefficients: list[float], size: int) -> Array:
        return np.zeros((size, size))

    def _in_continuous_time(self) -> Term:
        return self


@dataclass(frozen=True, repr=False)
class Dynamic(Term):
    """States with the user's own evolution. See `Term` for the other keywords.

    Parameters
    ----------
    loadings : sequence
        For each state, a number or a numeric column.
    G : matrix

    Examples
    --------
    >>> trend = dhm.Dynamic([1, 0], [[1, 1], [0, 1]], name="trend")  # a level and its slope
    >>> trend.label
    'trend'
    """

    loadings: Any
    G: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.loadings, tuple) or not self.loadings:
            raise ModelError(f"The loadings of {self.label} must be a list with a number or a column for each state.")
        for column in self.inputs:
            check_column(column, f"A loading of {self.label}")
        G, size = read_matrices(self.G, f"The G of {self.label}"), len(self.loadings)
        if G.varies or G.at(0).shape != (size, size):
            raise ModelError(f"The G of {self.label} has shape {np.shape(self.G)}, but there are {size} loadings.")

    @property
    def inputs(self) -> tuple[Column, ...]:
        return tuple(loading for loading in self.loadings if not is_number(loading))

    def components(self, expand: Expand) -> list[Component]:
        found = []
        for i, loading in enumerate(self.loadings):
            names: list[Any] = [None] if is_number(loading) else expand(loading)
            if len(names) != 1:
                raise ModelError(f"The loading {loading!r} of {self.label} is {len(names)} columns, but must be one.")
            weight, suffix = loading if is_number(loading) else 1.0, f"[state{i}]" if len(self.loadings) > 1 else ""
            level = loading == 1 and self.transition([], len(self.loadings))[i, i] == 1
            found.append(Component(f"state{i}", weight, names[0], suffix=suffix, level=level))
        return found

    def transition(self, coefficients: list[float], size: int) -> Array:
        return np.array(self.G, float).reshape(size, size)
