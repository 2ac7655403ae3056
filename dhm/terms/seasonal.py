"""Cycles of known length.

Harmonic j is a pair of states, of which a row loads on the first. With w = 2 pi j / period:

    x[t] = [[cos w, sin w], [-sin w, cos w]] x[t - 1] + N(0, W)
"""

import math
from dataclasses import dataclass

import numpy as np

from dhm.columns import waves
from dhm.errors import ModelError
from dhm.runtime.jit import Array
from dhm.terms.base import Component, Expand, Term


@dataclass(frozen=True, repr=False)
class Seasonal(Term):
    """A cycle as rotating Fourier pairs, whose shape may drift. See `Term` for the other keywords.

    Parameters
    ----------
    period : float
        The length of the cycle, in periods. It may be fractional.
    harmonics : int, optional
        How many pairs. By default, all that the period allows; fewer give a smoother shape and a faster fit.

    Examples
    --------
    >>> dhm.Seasonal(12, 2, sd=0)  # a fixed yearly shape, of two harmonics
    Seasonal(12, harmonics=2, sd=0)
    """

    period: float
    harmonics: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._waves

    @property
    def _waves(self) -> list[tuple[str, float, bool]]:
        return waves(self.period, self.harmonics)

    @property
    def cycle(self) -> float:
        return self.period

    def components(self, expand: Expand) -> list[Component]:
        return [Component(name, float(not sine), harmonic=i // 2 + 1) for i, (name, _, sine) in enumerate(self._waves)]

    def transition(self, coefficients: list[float], size: int) -> Array:
        G = np.zeros((size, size))
        for i, (_, frequency, sine) in enumerate(self._waves):
            G[i, i] = math.cos(frequency)
            if sine:
                G[i - 1, i], G[i, i - 1] = math.sin(frequency), -math.sin(frequency)
        # Exact zeros at quarter turns keep G sparse.
        return G * (np.abs(G) > 1e-15)

    def _in_continuous_time(self) -> Term:
        if tuple in (type(self.sd), type(self.variance)) or self.has_matrix:
            raise ModelError(f'With freq="irregular", {self.label} takes one sd for all its waves.')
        return self._recast(_Turning)


@dataclass(frozen=True, repr=False)
class _Turning(Seasonal):
    """In continuous time. The wave at half the period has a sine too, which only whole units never show."""

    @property
    def _waves(self) -> list[tuple[str, float, bool]]:
        found = waves(self.period, self.harmonics)
        return found if found[-1][2] else [*found, (found[-1][0].replace("cos", "sin"), found[-1][1], True)]

    def _transitions(self, G: Array, W: Array, gaps: Array, Gs: Array, Ws: Array) -> None:
        turn = first = np.exp(1j * self._waves[0][1] * gaps)
        for i in range(0, len(G), 2):
            Gs[:, i, i] = Gs[:, i + 1, i + 1] = turn.real
            Gs[:, i, i + 1], Gs[:, i + 1, i], turn = turn.imag, -turn.imag, turn * first
            Ws[:, i, i] = Ws[:, i + 1, i + 1] = W[i, i] * gaps
