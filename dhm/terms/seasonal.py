"""Cycles of known length.

Harmonic j is a pair of states, of which a row loads on the first. With w = 2 pi j / period:

    x[t] = [[cos w, sin w], [-sin w, cos w]] x[t - 1] + N(0, W)
"""

import math
from dataclasses import dataclass

import numpy as np

from dhm.columns import waves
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
        waves(self.period, self.harmonics)

    @property
    def cycle(self) -> float:
        return self.period

    def components(self, expand: Expand) -> list[Component]:
        return [
            Component(name, float(not sine), harmonic=i // 2 + 1)
            for i, (name, _, sine) in enumerate(waves(self.period, self.harmonics))
        ]

    def transition(self, coefficients: list[float], size: int) -> Array:
        G = np.zeros((size, size))
        for i, (_, frequency, sine) in enumerate(waves(self.period, self.harmonics)):
            G[i, i] = math.cos(frequency)
            if sine:
                G[i - 1, i], G[i, i - 1] = math.sin(frequency), -math.sin(frequency)
        # Exact zeros at quarter turns keep G sparse.
        return G * (np.abs(G) > 1e-15)
