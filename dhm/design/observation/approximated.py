"""A family that is not Gaussian: its constants as hyperparameters, and its density at the observed values."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.data.pseudo_observations import PseudoObservations
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.observation.transformed_engine import ObservationTransform
from dhm.families.base import Family, Guess, Values
from dhm.parameters import Known, Scalar
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.observations import ObservationSet

# This many of the first fit's rows are kept, so that starting values for a small update are in proportion.
REFERENCE_ROWS = 200


@cache
def normal_nodes(k: int, count: int) -> tuple[Array, Array]:
    """Gauss-Hermite points (nodes, k) for a standard normal, with `count` on each axis, and their log weights."""
    points, weights = special.roots_hermitenorm(count)
    at = np.array(list(itertools.product(range(count), repeat=k)))
    return points[at], np.log(weights / weights.sum())[at].sum(axis=1)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The part of a space that belongs to the family."""

    family: Family
    fed: tuple[str, ...]
    constants: tuple[dict[str, Known], ...]  # for each response
    typical: tuple[Values, ...]  # for each response, the first parameter and known columns of an informative row
    reference: Records

    @classmethod
    def of(cls, schema: Schema, seen: Records, guesses: list[dict[str, Guess]]) -> Likelihood:
        """With default priors scaled to the guesses."""
        spec, constants, typical = schema.spec, [], []
        family, known = spec.family, schema.known(seen)
        for response, y, guess in zip(spec.responses, seen.columns.T, guesses, strict=True):
            tag = f"[{response}]" if len(guesses) > 1 else ""
            free = (name for name in family.links if name not in spec.fed)
            constants.append({name: _constant(family, name, f"obs.{name}{tag}", guess[name]) for name in free})
            first, observed = next(iter(family.links)), ~np.isnan(y)
            rows, sd, _ = guess[first]
            row = int(np.argsort(sd)[len(sd) // 4 if np.ptp(sd) else 0]) if observed.any() else 0
            typical.append(
                {first: rows[row]} | {n: v[observed][row] if observed.any() else 1.0 for n, v in known.items()}
            )
        some = np.unique(np.linspace(0, seen.size - 1, min(seen.size, REFERENCE_ROWS)).astype(int))
        return cls(family, spec.fed, tuple(constants), tuple(typical), seen.take(some))

    @property
    def parameters(self) -> list[Known]:
        """Every constant."""
        return [parameter for own in self.constants for parameter in own.values()]

    def linked(self, values: dict[str, Any]) -> dict[str, Array]:
        """Each constant on its link's scale, for each response."""
        return {
            name: self.family.links[name].forward(np.array([values[own[name].name] for own in self.constants], float))
            for name in self.constants[0]
        }

    def dispersion(self, values: dict[str, Any]) -> Array:
        """The variance of the sites' rows, for each response."""
        if self.fed != tuple(self.family.links)[:1]:
            return np.ones(len(self.constants))
        linked = self.linked(values)
        each = (own | {name: value[j] for name, value in linked.items()} for j, own in enumerate(self.typical))
        return np.array([float(self.family.dispersion(own)) for own in each])

    def reading(self, values: dict[str, Any]) -> ObservationTransform:
        """The observations' log-likelihood, corrected from that of the sites to that of the values."""

        def read(obs: ObservationSet, wanted: bool) -> ObservationSet:
            if not wanted or not isinstance(obs, ApproximatedObservations):
                return obs
            if obs.tilted is None:
                observed = FamilyValues(self, obs.records, obs.known)
                obs.tilted = Tilted(observed, observed.sites)
            return obs.shifted(-2 * obs.tilted.correction(values))

        return read


def _constant(family: Family, name: str, label: str, guess: Guess) -> Known:
    given, link = getattr(family, name, None), family.links[name]
    if is_number(given):
        return Known(label, float(given))  # type: ignore[arg-type]
    lowest, highest = family.limits.get(name, (link.lowest, link.highest))
    return Scalar(label, given or family.prior(name, guess), lowest, highest, float(link.inverse(guess.rows.mean())))


class ApproximatedObservations(ObservationSet):
    """Pseudo-observations, with the records that they stand for and the family's known columns."""

    def __init__(self, records: Records, known: dict[str, Array], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.records, self.known = records, known
        self.tilted: Tilted | None = None


class FamilyValues:
    """The observed values of some records, in the order of their sites."""

    def __init__(self, likelihood: Likelihood, records: Records, known: dict[str, Array]) -> None:
        self.likelihood, self.family, self.fed = likelihood, likelihood.family, likelihood.fed
        self.row, self.response = np.nonzero(~np.isnan(records.columns))
        self.y, self.known = records.columns[self.row, self.response], {n: v[self.row] for n, v in known.items()}
        self.sites = PseudoObservations.unpacked(records.sites[self.row, self.response], len(self.fed))

    def given(self, values: dict[str, Any]) -> Values:
        """All that the family needs but the predictors."""
        at: Index | int = self.response if len(self.likelihood.constants) > 1 else 0
        return self.known | {name: value[at] for name, value in self.likelihood.linked(values).items()}

    def at(self, given: Values, eta: Array) -> Values:
        """With the predictors too, which are on the first axis of eta."""
        return given | dict(zip(self.fed, eta, strict=True))


class Tilted:
    """Each value's own density over its site's, at quadrature nodes of the predictors' posterior."""

    def __init__(self, observed: FamilyValues, sites: PseudoObservations) -> None:
        self.observed, self.sites, (n, k) = observed, sites, sites.y.shape
        self.z, log_weights = normal_nodes(k, {1: 48 if n < 3000 else 20, 2: 9}.get(k, 5))
        self.eta = sites.mean.T[:, None] + self.z @ sites.root.transpose(1, 2, 0)  # (k, nodes, n)
        self.residual, self.loading = sites.y - (sites.M @ sites.mean[:, :, None])[:, :, 0], sites.M @ sites.root
        squares = np.square(self.residual.T[:, None] - self.z @ self.loading.transpose(1, 2, 0)).sum(axis=0)
        self._base = (
            log_weights[:, None] + (squares / sites.dispersion + k * np.log(2 * math.pi * sites.dispersion)) / 2
        )
        self._last: tuple[Any, float] = (None, 0.0)

    def weights(self, values: dict[str, Any]) -> tuple[Array, Array]:
        """The nodes' weights (nodes, n), and the log of their sum before they were normalised."""
        observed = self.observed
        weights = observed.family.relaxed(observed.y, observed.at(observed.given(values), self.eta)) + self._base
        top = weights.max(axis=0)
        weights -= top
        total = np.exp(weights, out=weights).sum(axis=0)
        weights /= total
        return weights, top + np.log(total)

    def correction(self, values: dict[str, Any]) -> float:
        """The log evidence of the values less that of their sites, each given its cavity."""
        likelihood, last = self.observed.likelihood, self._last
        key = [values[parameter.name] for parameter in likelihood.parameters]
        if key != last[0]:
            ratio = likelihood.dispersion(values)[self.observed.response] / self.sites.dispersion
            # Only a site with one row has a dispersion that can change.
            change = (1 / ratio - 1) / self.sites.dispersion
            shrink = np.maximum(1 + change * self.loading[:, 0, 0] ** 2, np.minimum(1 / ratio, 1.0))
            moved = np.log(ratio * shrink) + change * self.residual[:, 0] ** 2 / shrink
            self._last = last = (key, float(np.sum(self.weights(values)[1] + moved / 2)))
        return last[1]
