"""The sites' Gaussian posterior at one value of the hyperparameters, as a linear map of standard normals.

The exact posterior is that one times w = (the values' density) / (the sites'). Here f is the sites' own predictors,
in units of the root of their dispersion. There are two such maps, and a model takes the cheaper.
"""

import math
from dataclasses import dataclass

import numpy as np

from dhm.design.observation.approximated import FamilyValues
from dhm.design.parameter_space import ParameterSpace
from dhm.families.base import Values
from dhm.inference.propagation import inverses
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.statespace.dense.weights import Regressors, WeightPosterior
from dhm.statespace.kalman.noncentered import NonCenteredStates, predictors
from dhm.statespace.select import solver_engine, solver_for
from dhm.statespace.system.observations import ObservationSet

Normals = list[Array]
SMALL = 1.2e8


@dataclass(frozen=True, eq=False)
class SitedModel:
    """A space, its sites, and the values that they stand for."""

    space: ParameterSpace
    obs: ObservationSet
    observed: FamilyValues

    @lazy
    def inverse(self) -> Array:
        """(k, k, values): from the sites' rows to the predictors."""
        return np.ascontiguousarray(inverses(self.observed.sites.M).transpose(1, 2, 0))

    @lazy
    def _costs(self) -> tuple[float, float]:
        """Of a `WeightFrame`, and of a `SmootherFrame`."""
        own = Regressors.cost(self.space.system(self.space.values(self.space.start())), self.obs)
        return own + 6e6, self.obs.priced(solver_engine(self.obs).solver_cost) + 2e7

    @property
    def cost(self) -> float:
        """The arithmetic of one frame, and of the values' density in it."""
        return min(self._costs) + 1e3 * self.obs.rows.t.size

    @property
    def small(self) -> bool:
        """Whether a `WeightFrame` is cheap."""
        return self._costs[0] < SMALL

    @property
    def by_weights(self) -> bool:
        """Whether it is the cheaper."""
        return self._costs[0] < self._costs[1]

    @lazy
    def regressors(self) -> Regressors:
        """What such frames share."""
        return Regressors(self.space.system(self.space.values(self.space.start())), self.obs)

    def frame(self, x: Array) -> "Frame":
        """At these coordinates."""
        return (WeightFrame if self.by_weights else SmootherFrame)(self, x)


class Frame:
    """What the two maps share. `log_density` is that of the hyperparameters under the sites, with f's Jacobian."""

    log_density: float

    def __init__(self, model: SitedModel, x: Array) -> None:
        self.x, self.model, values = x, model, model.space.values(x)
        self.system, self.given = model.space.system(values), model.observed.given(values)
        self.unit = np.sqrt(self.system.V[model.obs.rows.noise])
        self.y = model.obs.rows.y / self.unit
        self.log_density = model.space.log_prior(x) + float(np.log(self.unit).sum())

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.model, self.x)

    def normals(self, rng: np.random.Generator) -> Normals:
        """Those behind one draw."""
        raise NotImplementedError

    def image(self, normals: Normals, mean: bool = True) -> Array:
        """f or, without `mean`, its departure from that."""
        raise NotImplementedError

    def pulled(self, force: Array) -> Normals:
        """The transpose of that departure's map."""
        raise NotImplementedError

    def covariance_times(self, force: Array) -> Array:
        """With the covariance of f."""
        return self.image(self.pulled(force), False)

    def states(self, normals: Normals, f: Array) -> list[Array]:
        """Each block's, given the normals and their image."""
        raise NotImplementedError

    @lazy
    def centre(self) -> Array:
        """The mean of f."""
        return self.image([0 * each for each in self.normals(np.random.default_rng(0))])

    def _values(self, f: Array) -> Values:
        """For f (rows,), or (draws, rows)."""
        inverse, k = self.model.inverse, len(self.model.inverse)
        f = f * self.unit
        eta = [sum(inverse[i, j] * f[..., j::k] for j in range(k)) for i in range(k)] if k > 1 else [inverse[0, 0] * f]
        return self.model.observed.at(self.given, eta)  # type: ignore[arg-type]

    def log_weights(self, f: Array, relaxed: bool = False) -> Array:
        """log w, up to a constant."""
        family, y = self.model.observed.family, self.model.observed.y
        total = (family.relaxed if relaxed else family.log_density)(y, self._values(f)).sum(axis=-1)
        return np.where(total == total, total + np.square(self.y - f).sum(axis=-1) / 2, -math.inf)

    def force(self, f: Array) -> Array:
        """Its gradient."""
        observed, inverse = self.model.observed, self.model.inverse
        scores = observed.family.score(observed.y, self._values(f), list(observed.fed))
        by_f = inverse[0, 0] * scores[0] if len(inverse) == 1 else np.einsum("ijn,in->nj", inverse, scores).ravel()
        return np.asarray(by_f * self.unit + f - self.y)


class SmootherFrame(Frame):
    """The simulation smoother. Its normals are those behind a draw from the prior, and last those of its noise, e.

    With Q the covariance of the sites y, f = y - e - Q^-1 (y - prior draw - e), whose covariance is I - Q^-1.
    """

    def __init__(self, model: SitedModel, x: Array) -> None:
        super().__init__(model, x)
        self.solver = solver_for(self.system, model.obs)
        self.innovations = NonCenteredStates(self.system, model.obs.n_units, model.obs.end)
        self.log_density += self.solver.loglik_terms.loglik(None)

    def _solve(self, values: Array) -> Array:
        return self.unit * self.solver.solve(self.unit * values)

    def normals(self, rng: np.random.Generator) -> Normals:
        return [*self.innovations.normals(rng), rng.standard_normal(self.y.size)]

    def image(self, normals: Normals, mean: bool = True) -> Array:
        drawn = predictors(self.system, self.innovations.states(normals[:-1], mean), self.model.obs.rows)
        left = mean * self.y - normals[-1]
        return np.asarray(left - self._solve(left - drawn / self.unit))

    def pulled(self, force: Array) -> Normals:
        score = self._solve(force)
        return [*self.innovations.transposed(self.model.obs.rows, score / self.unit), score - force]

    def covariance_times(self, force: Array) -> Array:
        return force - self._solve(force)

    def states(self, normals: Normals, f: Array) -> list[Array]:
        pulled = self.innovations.transposed(self.model.obs.rows, (self.y - normals[-1] - f) / self.unit)
        return self.innovations.states([a + b for a, b in zip(normals[:-1], pulled, strict=True)])


class WeightFrame(Frame):
    """The Cholesky factor of all the states' precision. It can also make many draws at once."""

    def __init__(self, model: SitedModel, x: Array) -> None:
        super().__init__(model, x)
        self.posterior = WeightPosterior(model.regressors, self.system)
        self.log_density += self.posterior.loglik_terms.loglik(None)

    def normals(self, rng: np.random.Generator) -> Normals:
        return [rng.standard_normal(self.posterior.m.size)]

    def image(self, normals: Normals, mean: bool = True) -> Array:
        return np.asarray((self.posterior.regressors.Z @ self.posterior.states(normals[0], mean)).T / self.unit)

    def pulled(self, force: Array) -> Normals:
        return [self.posterior.pulled(force / self.unit)]

    def states(self, normals: Normals, f: Array) -> list[Array]:
        return self.posterior.by_block(self.posterior.states(normals[0]))
