"""The dynamic hierarchical model of Gamerman and Migon, on arrays.

`DHM` states its equations. Level i has r[i] entries, so its design is (r[i - 1], r[i]) (Paez and Gamerman, §2).
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dhm.arguments import Seed
from dhm.errors import DataError, ModelError
from dhm.hierarchy.matrices import ByPeriod, read_matrices, read_observations, responses_of
from dhm.hierarchy.run import Run
from dhm.hierarchy.segment import DENSE_ROWS, Equations, Segment, filter_inputs
from dhm.hierarchy.variance_priors import VariancePrior, conjugate_form, with_values
from dhm.runtime.jit import Array, owned
from dhm.runtime.lazy import lazy
from dhm.runtime.sequence import Journal
from dhm.statespace.kalman.covariance_filter import Evolution, Observations
from dhm.statespace.kalman.recursion import SingleState
from dhm.statespace.system.loglik import Scale

if TYPE_CHECKING:
    from dhm.hierarchy.gibbs import Chain


def read_scale(prior: object, q: int = 1) -> Scale | None:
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


def _read_sigma(given: ArrayLike) -> Array:
    """A known covariance between responses."""
    matrices = read_matrices(given, "scale", variance=True)
    if matrices.varies or matrices.at(0).ndim != 2:
        raise ModelError(
            f"scale is {given!r}. It must be priors.InverseGamma(shape, scale) or, for q responses, "
            "priors.InverseWishart(df, S) or a known q x q matrix."
        )
    sigma = matrices.dense(0, 1)[0]
    sd = np.sqrt(np.diag(sigma))
    if not sd.size or sd.min() == 0 or np.linalg.eigvalsh(sigma / np.outer(sd, sd))[0] < 1e-12:
        raise ModelError("scale is singular, so one response is fixed by the others. Leave that response out.")
    return sigma


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DHM:
    """A dynamic hierarchical model with k levels, in the notation of Paez and Gamerman.

    ::

        y[t]        = X1 beta1[t]     + N(0, V1)
        beta(i)[t]  = X(i+1) beta(i+1)[t] + N(0, V(i+1))      i = 1, ..., k - 1
        beta(k)[t]  = G beta(k)[t-1]  + N(0, W)               beta(k)[0] ~ N(m0, C0)

    With q responses, y[t] and every beta have q columns, and a variance V stands for the matrix normal with V between
    rows and `scale` between columns.

    Each matrix is constant, or has a leading time axis, or is a list of 2-d arrays, one for each period. Designs and
    variances may be SciPy sparse arrays. A variance may also be a vector (its diagonal) or a number (that multiple of
    the identity), and may be singular.

    Parameters
    ----------
    designs, variances : list
        X1, ..., Xk and V1, ..., Vk. For `gibbs`, any variance may be an `InverseGamma` or `InverseWishart` prior,
        which is repeated along the diagonal to fill its level, or a list of them, one for each diagonal block.
    G, W : matrix
        The evolution of the top level. W too may be a prior.
    m0, C0 : vector, matrix
        The top level one period before the first row. For q responses m0 is (p, q), or one vector for them all.
    scale : priors.InverseGamma, priors.InverseWishart or matrix, optional
        An unknown factor on every V, W and C0. It is integrated out, and results are Student-t. For q responses it is
        Sigma: an `InverseWishart` of size q, a known matrix, or by default the identity.

    Examples
    --------
    >>> core = dhm.DHM(designs=[np.ones((2, 1))], variances=[1.0], G=1.0, W=0.0, m0=[0.0], C0=1.0)
    >>> core.filter([[1.0, 2.0], [3.0, 4.0]]).posterior().mean.round(2).tolist()
    [[1.0], [2.0]]
    """

    designs: Sequence[Any]
    variances: Sequence[Any]
    G: ArrayLike
    W: Any
    m0: ArrayLike
    C0: ArrayLike
    scale: Any = None

    def __post_init__(self) -> None:
        for name in ("designs", "variances"):
            if not isinstance(getattr(self, name), list | tuple) or not getattr(self, name):
                raise ModelError(f"{name} must be a list with one matrix for each level, such as [X1, X2].")
        if len(self.designs) != len(self.variances):
            raise ModelError(f"There are {len(self.designs)} designs but {len(self.variances)} variances.")
        if self.scale is not None and self._scale_prior is None:
            _read_sigma(self.scale)
        typical = {name: prior.typical() for name, prior in self._priors.items()}
        self._equations.check_shapes(0, len(self._start.m))
        with_values(self._equations, self._priors, typical)

    @property
    def levels(self) -> int:
        """k, the number of the top level."""
        return len(self.designs)

    def filter(self, y: ArrayLike) -> Run:
        """Take in data: a (T, n) or (T, n, q) array, or a list of T periods of any lengths. NaN is missing."""
        if self._priors:
            raise ModelError(f"{next(iter(self._priors))} is a prior, so no exact filter exists. Use gibbs(y).")
        values = read_observations(y)
        model = self._for(values)
        _ = model._scale
        return Run(model, model._start, Journal())._taking(model._equations, values)

    def gibbs(
        self,
        y: ArrayLike,
        *,
        draws: int | None = None,
        warmup: int = 250,
        chains: int = 4,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> Chain:
        """Sample the variances that have priors, alternating FFBS with their conjugate conditionals.

        `draws` is the total kept. By default the chains run until R-hat < 1.01 and ESS >= 400, or warn at a budget.
        Rows may miss any of their responses.
        """
        from dhm.hierarchy.gibbs import sample_variances

        values = read_observations(y)
        return sample_variances(self._for(values), values, draws, warmup, chains, seed, progress)

    def _for(self, y: ByPeriod) -> DHM:
        """The model with a column of m0 for each response in these data."""
        responses, (m, C, *_) = responses_of(y), self._start
        if responses == m.shape[1:]:
            return self
        if m.ndim == 2:
            shape = f"{responses[0]} responses" if responses else "no axis of responses"
            raise DataError(f"y has {shape}, but m0 has {m.shape[1]} columns. Give y as (T, n, {m.shape[1]}).")
        model = copy.copy(self)
        vars(model).pop("_scale", None)
        vars(model)["_start"] = SingleState.initial(np.tile(m[:, None], responses), C)
        return model

    def _given(self, sigma: Array) -> DHM:
        """The model with a known covariance between its responses."""
        model = copy.copy(self)
        vars(model)["_scale"] = vars(model)["_sigma"] = sigma
        return model

    @property
    def _responses(self) -> tuple[int, ...]:
        return self._start.m.shape[1:]

    @lazy
    def _named_variances(self) -> dict[str, object]:
        return {f"variances[{i}]": V for i, V in enumerate(self.variances)} | {"W": self.W}

    @lazy
    def _priors(self) -> dict[str, VariancePrior]:
        found = (VariancePrior.read(V, name) for name, V in self._named_variances.items())
        return {prior.name: prior for prior in found if prior is not None}

    @lazy
    def _scale_prior(self) -> VariancePrior | None:
        return VariancePrior.read(self.scale, "scale")

    @lazy
    def _equations(self) -> Equations:
        """The matrices, with the identity standing in for each prior."""
        given = self._named_variances | dict.fromkeys(self._priors, 1.0)
        *variances, W = (read_matrices(V, name, variance=True) for name, V in given.items())
        designs = (read_matrices(X, f"designs[{i}]") for i, X in enumerate(self.designs))
        return Equations(tuple(designs), tuple(variances), read_matrices(self.G, "G"), W)

    @lazy
    def _scale(self) -> Scale | Array | None:
        """What the exact filter needs: the scale's prior, a known Sigma, or None for one response with no scale."""
        if not self._responses:
            if np.ndim(self.scale) == 2 or (self._scale_prior and self._scale_prior.width > 1):
                raise ModelError(
                    f"scale is {self.scale!r}, but y has no axis of responses. Give y as (T, n, q) or, for one "
                    "response, use priors.InverseGamma(shape, scale)."
                )
            return read_scale(self.scale)
        prior = None if self._scale_prior is None else read_scale(self.scale, *self._responses)
        return self._sigma if prior is None else Scale(prior.df, np.atleast_2d(prior.squares))

    @lazy
    def _sigma(self) -> Array:
        (q,) = self._responses
        sigma = np.eye(q) if self.scale is None else _read_sigma(self.scale)
        if len(sigma) != q:
            raise ModelError(f"scale has shape {sigma.shape}, but must be {q} x {q} to match the responses of y.")
        return sigma

    @lazy
    def _start(self) -> SingleState:
        m0 = read_matrices(self.m0, "m0")
        if m0.varies:
            raise ModelError(f"m0 has shape {np.shape(self.m0)}, but must be a vector, or (p, q) for q responses.")
        m = owned(m0.dense(0, 1)[0])
        # One row is a vector, unless it is written as a matrix and there is only one state for it to describe.
        if m.shape[1] == 1 or (len(m) == 1 and (np.ndim(self.m0) < 2 or self._equations.G.heights() != [1])):
            m = m.ravel()
        p = len(m)
        C0 = read_matrices(self.C0, "C0", variance=True)
        if C0.varies or any(length != p for length in C0.at(0).shape):
            raise ModelError(f"C0 has shape {np.shape(self.C0)}, but must be {p} x {p} to match m0.")
        return SingleState.initial(m, C0.dense(0, 1, p)[0])

    @lazy
    def _steady(self) -> tuple[Evolution, Observations] | None:
        """One period's inputs to the filter, if every period has the same ones and its rows are independent."""
        n, p = self._equations.designs[0].at(0).shape[0], len(self._start.m)
        if n > DENSE_ROWS or any(matrices.varies for matrices in self._equations.all()):
            return None
        segment = Segment(self._equations, np.zeros((1, n)), p)
        return filter_inputs([segment], p) if segment.reductions[0].y is segment.levels[0].y else None

    def __repr__(self) -> str:
        sizes = self._equations.check_shapes(0, len(self._start.m))
        return f"DHM(sizes={sizes}{'' if self.scale is None else f', scale={self.scale!r}'})"
