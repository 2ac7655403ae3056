"""The dynamic hierarchical model of Gamerman and Migon, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dhm.errors import ModelError
from dhm.statespace.evidence import Scale
from dhm.statespace.kalman import Evolution, Observations
from dhm.statespace.lazy import lazy
from dhm.statespace.matrices import Matrices, read_matrices, read_observations
from dhm.statespace.recursion import State
from dhm.statespace.run import Run
from dhm.statespace.sequence import Log
from dhm.statespace.stretch import DENSE_ROWS, Equations, Stretch, filter_inputs

if TYPE_CHECKING:
    from dhm.statespace.chain import Chain


def conjugate_form(prior: Any, name: str) -> tuple[float, Any] | None:
    """A prior on a variance as (degrees of freedom, sum of squares), or None if `prior` is not a prior at all."""
    if not hasattr(prior, "as_squares"):
        return None
    form: tuple[float, Any] | None = prior.as_squares()
    if form is None:
        raise ModelError(f"{name} is {prior!r}, which is not conjugate. Use InverseGamma or InverseWishart.")
    return form


def read_scale(prior: Any, q: int = 1) -> Scale | None:
    """The prior of the common factor on all variances: a number for one response, and q x q for several."""
    if prior is None:
        return None
    form = conjugate_form(prior, "scale")
    if q > 1:
        if form is None or np.shape(form[1]) != (q, q):
            raise ModelError(
                f"scale is {prior!r}. With {q} responses it must be priors.InverseWishart(df, S), with S {q} x {q}."
            )
        return Scale(*form)
    if form is None or np.size(form[1]) != 1:
        raise ModelError(f"scale is {prior!r}. With one response it must be priors.InverseGamma(shape, scale).")
    return Scale(form[0], float(np.ravel(form[1])[0]))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DHM:
    """A dynamic hierarchical model with k levels, in the notation of Paez and Gamerman.

    ::

        y[t]        = X1 beta1[t]     + N(0, V1)
        beta(i)[t]  = X(i+1) beta(i+1)[t] + N(0, V(i+1))      i = 1, ..., k - 1
        beta(k)[t]  = G beta(k)[t-1]  + N(0, W)               beta(k)[0] ~ N(m0, C0)

    Each matrix is constant, or has a leading time axis, or is a list of 2-d arrays, one for each period. Designs and
    variances may be SciPy sparse arrays. A variance may also be a vector (its diagonal) or a number (that multiple of
    the identity), and may be singular.

    Parameters
    ----------
    designs, variances : list
        X1, ..., Xk and V1, ..., Vk. For `gibbs`, any variance may be an `InverseGamma` or `InverseWishart` prior.
    G, W : matrix
        The evolution of the top level. W too may be a prior.
    m0, C0 : vector, matrix
        The top level one period before the first row.
    scale : priors.InverseGamma, optional
        An unknown factor on every V, W and C0. It is integrated out, and results are Student-t.
    """

    designs: Sequence[Any]
    variances: Sequence[Any]
    G: Any
    W: Any
    m0: Any
    C0: Any
    scale: Any = None

    def __post_init__(self) -> None:
        for name in ("designs", "variances"):
            if not isinstance(getattr(self, name), list | tuple) or not getattr(self, name):
                raise ModelError(f"{name} must be a list with one matrix for each level, such as [X1, X2].")
        if len(self.designs) != len(self.variances):
            raise ModelError(f"There are {len(self.designs)} designs but {len(self.variances)} variances.")
        _ = self._scale
        self._equations.check_shapes(0, self._start.m.size)

    @property
    def levels(self) -> int:
        """k, the number of the top level."""
        return len(self.designs)

    def filter(self, y: Any) -> Run:
        """Take in data: a (T, n) array, or a list of T vectors of any lengths. NaN is missing."""
        if self._priors:
            raise ModelError(f"{next(iter(self._priors))} is a prior, so no exact filter exists. Use gibbs(y).")
        stretch = Stretch(self._equations, read_observations(y), self._start.m.size)
        return Run(self, self._start, Log())._extended(stretch)

    def gibbs(
        self,
        y: Any,
        *,
        draws: int | None = None,
        warmup: int = 250,
        chains: int = 4,
        seed: Any = None,
        progress: bool | None = None,
    ) -> Chain:
        """Sample the variances that have priors, alternating FFBS with their conjugate conditionals.

        `draws` is the total kept. By default the chains run until R-hat < 1.01 and ESS >= 400, or warn at a budget.
        """
        from dhm.statespace.chain import sample_variances

        return sample_variances(self, read_observations(y), draws, warmup, chains, seed, progress)

    @lazy
    def _named_variances(self) -> dict[str, Any]:
        return {f"variances[{i}]": V for i, V in enumerate(self.variances)} | {"W": self.W}

    @lazy
    def _priors(self) -> dict[str, tuple[float, Any]]:
        forms = {name: conjugate_form(V, name) for name, V in self._named_variances.items()}
        return {name: form for name, form in forms.items() if form is not None}

    @lazy
    def _equations(self) -> Equations:
        """The matrices, with a stand-in of the right shape for each prior."""
        given = self._named_variances | {name: form[1] for name, form in self._priors.items()}
        *variances, W = (read_matrices(V, name, variance=True) for name, V in given.items())
        designs = (read_matrices(X, f"designs[{i}]") for i, X in enumerate(self.designs))
        return Equations(tuple(designs), tuple(variances), read_matrices(self.G, "G"), W)

    @lazy
    def _scale(self) -> Scale | None:
        return read_scale(self.scale)

    @lazy
    def _start(self) -> State:
        m0: Matrices = read_matrices(self.m0, "m0")
        if m0.varies or 1 not in m0.at(0).shape:
            raise ModelError(f"m0 has shape {np.shape(self.m0)}, but must be a vector.")
        m = m0.dense(0, 1).ravel()
        C0 = read_matrices(self.C0, "C0", variance=True)
        if C0.varies or any(length != m.size for length in C0.at(0).shape):
            raise ModelError(f"C0 has shape {np.shape(self.C0)}, but must be {m.size} x {m.size} to match m0.")
        return State.initial(m, C0.dense(0, 1, m.size)[0])

    @lazy
    def _steady(self) -> tuple[Evolution, Observations] | None:
        """One period's inputs to the filter, if every period has the same ones and its rows are independent."""
        n, p = self._equations.designs[0].at(0).shape[0], self._start.m.size
        if n > DENSE_ROWS or any(matrices.varies for matrices in self._equations.all()):
            return None
        stretch = Stretch(self._equations, np.zeros((1, n)), p)
        return filter_inputs([stretch], p) if stretch.reductions[0].y is stretch.levels[0].y else None

    def __repr__(self) -> str:
        sizes = self._equations.check_shapes(0, self._start.m.size)
        return f"DHM(sizes={sizes}{'' if self.scale is None else f', scale={self.scale!r}'})"
