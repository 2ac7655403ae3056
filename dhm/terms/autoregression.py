"""Stationary autoregressions.

    x[t] = coef[1] x[t - 1] + ... + coef[p] x[t - p] + N(0, sd^2)

The state is the last p values, so G (p, p) is the companion matrix. It starts from the C0 with C0 = G C0 G' + W.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhm.arguments import is_number, whole_number
from dhm.errors import ModelError
from dhm.parameters import Known, Scalar
from dhm.priors import Prior, Uniform
from dhm.runtime.jit import Array
from dhm.terms.base import Component, Expand, Term

MOST_ORDER = 400


@dataclass(frozen=True, repr=False)
class AR(Term):
    """A zero-mean autoregression, started from its stationary law. See `Term` for the other keywords.

    Parameters
    ----------
    order : int
    coef : float, sequence or prior, optional
        The coefficients, or a prior to learn them under; by default Uniform(-1, 1). A prior is on each partial
        autocorrelation, which keeps the process stationary. For order 1, that is the coefficient itself.

    Examples
    --------
    >>> dhm.AR(coef=0.8, by="store").label  # each store's departures, which fade
    'ar[store]'
    """

    order: int = 1
    coef: Any = None
    stationary = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if whole_number(self.order, f"The order of {self.label}") > MOST_ORDER:
            raise ModelError(
                f"The order of {self.label} is {self.order:,}, but at most {MOST_ORDER} can be fitted. "
                "For a long cycle use Seasonal, and for one distant value use dhm.lag."
            )
        if self.order > 1 and (self.has_matrix or tuple in (type(self.sd), type(self.variance))):
            raise ModelError(f"{self.label} has one innovation a period, so its size is one number or one prior.")
        known = [coefficient.given for coefficient in self.coefficients()]
        if not self._learned and np.abs(np.linalg.eigvals(self.transition(known, self.order))).max() >= 1 - 1e-12:
            raise ModelError(f"{self.label} is not stationary with coef={self.coef!r}. For a random walk, use Level.")

    @property
    def _learned(self) -> bool:
        return self.coef is None or isinstance(self.coef, Prior)

    def components(self, expand: Expand) -> list[Component]:
        return [Component("ar"), *(Component(f"lag{j}", 0.0, noisy=False) for j in range(1, self.order))]

    def coefficients(self) -> list[Known]:
        names = ["coef"] if self.order == 1 else [f"coef[{j + 1}]" for j in range(self.order)]
        if self._learned:
            return [Scalar(name, self.coef or Uniform(-1, 1), -1.0, 1.0, 0.5 * (name == names[0])) for name in names]
        values = self.coef if isinstance(self.coef, tuple) else (self.coef,)
        if len(values) != self.order or not all(map(is_number, values)):
            raise ModelError(f"The coef of {self.label} is {self.coef!r}. Give {self.order} number(s), or one prior.")
        return [Known(name, float(value)) for name, value in zip(names, values, strict=True)]

    def report(self, coefficients: list[float]) -> list[float]:
        if not self._learned:
            return coefficients
        found: list[float] = []
        for partial in coefficients:  # the Durbin-Levinson recursion
            found = [a - partial * b for a, b in zip(found, found[::-1], strict=True)] + [partial]
        return found

    def transition(self, coefficients: list[float], size: int) -> Array:
        G = np.eye(size, k=-1)
        G[0] = self.report(coefficients)
        return G

    def _in_continuous_time(self) -> Term:
        if self.order > 1 or (not self._learned and self.coefficients()[0].given <= 0):
            raise ModelError(f'With freq="irregular", {self.label} must be of order 1, with a coef above 0.')
        return self._recast(_Decaying)


@dataclass(frozen=True, repr=False)
class _Decaying(AR):
    """The Ornstein-Uhlenbeck process. Its coefficient has a power for every gap only if it is positive."""

    def coefficients(self) -> list[Known]:
        return [Scalar("coef", self.coef or Uniform(0, 1), 0.0, 1.0, 0.5)] if self._learned else super().coefficients()

    def _transitions(self, G: Array, W: Array, gaps: Array, Gs: Array, Ws: Array) -> None:
        rate = np.log(max(G[0, 0], 1e-300))
        Gs[:, 0, 0], Ws[:, 0, 0] = np.exp(rate * gaps), W[0, 0] * np.expm1(2 * rate * gaps) / np.expm1(2 * rate)
