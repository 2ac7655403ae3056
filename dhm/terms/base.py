"""What every term is: some dynamics, the units that each follow them, and a covariate.

A term describes itself by its components and its G. Everything about variances, priors and groups is shared.
"""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dhm.arguments import is_number, read_names
from dhm.columns import Column, Derived
from dhm.errors import ModelError
from dhm.hierarchy.matrices import read_matrices
from dhm.parameters import Known, check_size
from dhm.priors import InverseWishart, Normal, Setting
from dhm.runtime.jit import Array
from dhm.space.base import Structure
from dhm.space.grid import Grid
from dhm.statespace.system.equations import Coupling

# From a column to the names of the numeric features that it becomes.
Expand = Callable[[Column], list[str]]
# From a grid to its largest response in each period and cell.
Peaks = Callable[[Grid], Array]
Sizes = Setting | Sequence[Setting]  # for all components, or for each


class Component(NamedTuple):
    """One state of a term. Its loading is `weight`, times `feature` if it has one."""

    name: str
    weight: float = 1.0
    feature: str | None = None
    noisy: bool = True  # whether innovations reach it directly
    # Components with one prefix and suffix share a default sd and spread, named like "slope_sd" or "sd[price]".
    prefix: str = ""
    suffix: str = ""
    unit: float = 1.0  # its plausible size, relative to the response's
    level: bool = False  # whether it can carry the data's mean
    scaled: bool = False  # whether its feature is scaled already, so that its default prior need not be wide
    feeds: str = ""  # the family's parameter
    harmonic: int = 0  # which wave of a cycle it is, from 1, if it is one
    flag: float = 0.0  # if its feature marks a holiday or the like, the size of its effect beside a single name's


def check_column(value: object, what: str) -> None:
    """Refuse anything but a column's name or a derived column."""
    if not isinstance(value, str | Derived):
        raise ModelError(f"{what} is {value!r}. Give one column's name, or a derived column such as dhm.size().")


def frozen(value: Any) -> Any:
    """Nested sequences as nested tuples, so that later changes to the user's own cannot reach a model."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def describe(item: Any) -> str:
    """A dataclass as the call that makes it, without the arguments left at their defaults."""
    shown: list[str] = []
    for field in sorted(fields(item), key=lambda field: field.kw_only is True and field.name != "columns"):
        value = getattr(item, field.name)
        if field.name == "columns":
            shown += map(repr, value)
        elif field.default is MISSING:
            shown.append(repr(value))
        elif value != field.default:
            value = dict(value) if field.name == "baseline" else value
            names = field.name in ("by", "series", "on") and isinstance(value, tuple)
            shown.append(f"{field.name}={(value[0] if len(value) == 1 else list(value)) if names else value!r}")
    return f"{type(item).__name__}({', '.join(shown)})"


@dataclass(frozen=True, kw_only=True, repr=False)
class Term:
    """The keywords that terms share.

    Parameters
    ----------
    sd, variance : float, prior or sequence, optional
        The size of a period's innovation: a number (known), a prior (learned), or one of those for each component.
        `variance` also takes a matrix, an `InverseWishart`, or "full" for a weak one scaled to the data. By default
        each component's is learned, under a weak prior.
    discount : float, optional
        Instead, let each period keep this share of the term's information. For shared terms only.
    initial : priors.Normal, optional
        A shared term's state one period before the first row, after any transform or link. By default it is wide, and
        scaled to the data.
    spread : float, prior or sequence, optional
        With `by`, the sd across groups of the zero-mean starting state. By default it is learned. To correlate the
        components, as a random intercept and slope, give an `InverseWishart` on their covariance, or "full".
    by : str, list of str or structure, optional
        Give each group its own states, called a unit. By default all rows share one. Under a structure, such as
        `Matern`, the units are correlated.
    times : str or derived column, optional
        Multiply the term by this column.
    on : str or list of str, optional
        The family's parameters that the term feeds; by default, the mean or location. Each gets its own copy of the
        states, and a matrix or `InverseWishart` variance spans them all.
    name : str, optional
        The term's name in results. By default "level", "level[state]" and so on.
    """

    sd: Sizes = None
    variance: Any = None
    discount: float | None = None
    initial: Normal | None = None
    spread: Any = None
    by: Any = None
    times: Column | None = None
    on: Any = None
    name: str | None = None

    stationary: ClassVar[bool] = False  # it starts from its stationary law
    forgets: ClassVar[bool] = False  # G is zero

    @property
    def constant(self) -> bool:
        """Whether its states never change."""
        return False

    @property
    def inputs(self) -> tuple[Column, ...]:
        """The columns that its loadings use."""
        return ()

    def components(self, expand: Expand) -> list[Component]:
        """Its states."""
        raise NotImplementedError

    def coefficients(self) -> list[Known]:
        """The hyperparameters of G, named as they follow the term's name in results."""
        return []

    def parameters(self, unit: float) -> list[Known]:
        """The same, for a term whose defaults depend on the size of its states."""
        return self.coefficients()

    @property
    def coupled(self) -> bool:
        """Whether G acts between its units."""
        return False

    def coupling(self, coefficients: list[Any], peaks: Peaks | None) -> Coupling | None:
        """That G. `peaks` gives a grid's largest response in each period and cell."""
        return None

    @property
    def _releases(self) -> bool:
        """Whether that G depends on the response."""
        return False

    def _slopes(self, coefficients: list[Any], pulled: Any) -> list[Any]:
        """A function's slopes in its coefficients, from what that G's `pulled` gives."""
        raise NotImplementedError

    def _tilts(self, periods: int) -> dict[str, Callable[[Any], float]]:
        """Laplace's log factor for any field among its coefficients, as a function of one of its parameters."""
        return {}

    def transition(self, coefficients: list[Any], size: int) -> Array:
        """G."""
        return np.eye(size)

    def _in_continuous_time(self) -> "Term":
        """The term that a model with irregular times uses. It refuses by name, unless it has `_transitions`."""
        if not self.constant:
            raise ModelError(
                f'{self.label} has no form in continuous time, so it cannot go with freq="irregular". '
                "Level, Trend, Seasonal, AR(1), Regression and Noise have one."
            )
        return self

    def _recast(self, kind: "type[Term]") -> "Term":
        """As a variant of its class, with the same arguments and label."""
        given: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(kind)}
        given["name"] = self.label
        return kind(**given)

    def _transitions(self, G: Array, W: Array, gaps: Array, Gs: Array, Ws: Array) -> None:
        """Write G and W over each gap into arrays of zeros, given those over one unit. This serves walks and shocks."""
        Gs[:] = G
        np.multiply(W, 1.0 if self.forgets else gaps[:, None, None], out=Ws)

    def report(self, coefficients: list[Any]) -> list[Any]:
        """The coefficients as a summary shows them."""
        return coefficients

    @property
    def cycle(self) -> float | None:
        """The length of the cycle that its states trace, if they do."""
        return None

    @property
    def structure(self) -> Structure | None:
        """What correlates its units."""
        return self.by if isinstance(self.by, Structure) and self.by.correlated else None

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that tell its units apart."""
        return self.by.columns if isinstance(self.by, Structure) else self.by or ()

    @property
    def label(self) -> str:
        """Its name in results."""
        return self.name or type(self).__name__.lower() + (f"[{','.join(self.groups)}]" if self.by else "")

    @property
    def has_matrix(self) -> bool:
        """Whether `variance` covers all components together."""
        variance = self.variance
        return (
            isinstance(variance, InverseWishart)
            or variance == "full"
            or (isinstance(variance, tuple) and np.ndim(variance) == 2)
        )

    @property
    def _correlated_start(self) -> bool:
        return isinstance(self.spread, InverseWishart) or self.spread == "full"

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, frozen(getattr(self, field.name)))
        if not isinstance(self.by, Structure):
            object.__setattr__(self, "by", read_names(self.by, f"{type(self).__name__}'s by") or None)
        object.__setattr__(self, "on", read_names(self.on, f"{type(self).__name__}'s on") or None)
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise ModelError(f"A term's name must be text, not {self.name!r}.")
        if self.times is not None:
            check_column(self.times, f"The times of {self.label}")
        self._check_innovation()
        self._check_start()

    def _check_innovation(self) -> None:
        given = [name for name in ("sd", "variance", "discount") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ModelError(f"{self.label} has both {given[0]} and {given[1]}. Give one.")
        if given and self.constant:
            raise ModelError(
                f"{self.label} is constant, so it has no {given[0]}. For its variation across groups give spread=; "
                "to let it drift, use Level or Regression(..., dynamic=True)."
            )
        if self.discount is not None:
            if self.by or self.stationary:
                reason = "on a term with by= it diverges" if self.by else "the term has a stationary law to keep"
                raise ModelError(f"{self.label} cannot have a discount: {reason}. Give sd=, or leave it to be learned.")
            if not is_number(self.discount) or not 0 < self.discount <= 1:
                raise ModelError(f"The discount of {self.label} is {self.discount!r}. Give a number in (0, 1].")
        if isinstance(self.variance, tuple) and any(isinstance(row, tuple) for row in self.variance):
            read_matrices(self.variance, f"The variance of {self.label}", variance=True)
        matrices = {"variance": self.has_matrix, "spread": self._correlated_start}
        for name in ("sd", "variance", "spread"):
            value = None if matrices.get(name) else getattr(self, name)
            for item in value if isinstance(value, tuple) else (value,):
                check_size(item, f"The {name} of {self.label}")

    def _check_start(self) -> None:
        if self.stationary and (self.initial is not None or self.spread is not None):
            raise ModelError(f"{self.label} starts from its stationary law, so it has no initial or spread. Give sd=.")
        if self.by and self.initial is not None:
            raise ModelError(f"{self.label} has by=, so its groups start about zero. Give spread=, not initial=.")
        if not self.by and self.spread is not None:
            raise ModelError(f"{self.label} is shared, so it has no spread across groups. Give initial=, or by=.")
        if self.initial is not None and not isinstance(self.initial, Normal):
            raise ModelError(f"The initial of {self.label} is {self.initial!r}. Give priors.Normal(mean, sd).")

    def __repr__(self) -> str:
        return describe(self)
