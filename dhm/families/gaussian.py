"""Normal observations.

y = the predictor + N(0, sd^2),     where sd may differ between groups and between rows
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from dhm.arguments import is_number, read_names
from dhm.errors import ModelError
from dhm.families.base import IDENTITY, Family, Link, Values
from dhm.parameters import check_size
from dhm.priors import InverseWishart, Setting
from dhm.runtime.jit import Array, Index
from dhm.space.base import Structure
from dhm.terms.base import check_column


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(Family):
    """Normal noise about the linear predictor.

    Parameters
    ----------
    sd, variance : float or prior, optional
        The size of the noise. By default it is learned or, if the model has a `scale`, is 1.
    by : str, list of str or structure, optional
        Give each group its own sd. Their logs are normal about that of `sd`, which is then the typical group's.
        Under a structure, such as `Unstructured`, the noise is correlated between groups instead.
    spread : float or prior, optional
        With `by`, the sd of those logs. By default it is learned, under HalfNormal(1).
    known_sd : str, optional
        A column with each row's known sd, such as a standard error. Its square adds to the family's own variance. A
        row that is asked for and has none gets 0.
    follows : str, derived column or list of those, optional
        Columns in which the log of the sd is linear, as in `dhm.fourier(12, 2)`. `sd` is then the one at their means.
    discount : float, optional
        Let the variance drift, by West and Harrison's variance discount: each period keeps this share of what is known
        of it. All the other variances keep their ratios to it. With `by`, each group's drifts on its own.

    Examples
    --------
    >>> family = dhm.families.Gaussian(by="store")  # a noise level for each store
    >>> model = dhm.Model("sales", [dhm.Level()], time="year", family=family)
    """

    sd: Setting = None
    variance: Setting = None
    by: Any = None
    spread: Setting = None
    known_sd: str | None = None
    follows: Any = ()
    discount: float | None = None
    links: ClassVar[dict[str, Link]] = {"mean": IDENTITY}
    additive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.sd is not None and self.variance is not None:
            raise ModelError("Gaussian has both sd and variance. Give one.")
        if isinstance(self.variance, InverseWishart):
            raise ModelError(
                "Gaussian's variance is one number. For a covariance between responses, give the model scale=; "
                "for one between groups, give by=dhm.Unstructured(column, prior=)."
            )
        if not isinstance(self.known_sd, str | None):
            raise ModelError(f"Gaussian's known_sd is {self.known_sd!r}. Name a column. For one number, give sd=.")
        object.__setattr__(
            self, "follows", tuple(self.follows) if isinstance(self.follows, list | tuple) else (self.follows,)
        )
        for column in self.follows:
            check_column(column, "What a Gaussian follows")
        if self.discount is not None and not (is_number(self.discount) and 0 < self.discount <= 1):
            raise ModelError(f"Gaussian's discount is {self.discount!r}. Give a number in (0, 1], such as 0.95.")
        for name in ("sd", "variance", "spread"):
            check_size(getattr(self, name), f"Gaussian's {name}")
        if not isinstance(self.by, Structure):
            object.__setattr__(self, "by", read_names(self.by, "Gaussian's by") or None)
        elif not self.by.correlated:
            raise ModelError("Gaussian's by= cannot be a Grid. For a shock to each cell, add the term Noise(by=grid).")
        elif self.spread is not None:
            raise ModelError(f"Gaussian with by={self.by!r} has no spread: the structure gives each group's size.")
        if self.by is None and self.spread is not None:
            raise ModelError("Gaussian's spread is the variation of its sd across groups, so it needs by=.")
        if self.by is not None and 0 in (self.sd, self.variance, self.spread):
            raise ModelError("Gaussian with by= needs an sd and a spread above zero. For one sd, leave by= out.")

    @property
    def known(self) -> dict[str, str | float]:
        return {"known_sd": self.known_sd} if self.known_sd else {}

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        return [(name, sd < 0, "but a known sd cannot be negative. Correct it.") for name, sd in known.items()]
