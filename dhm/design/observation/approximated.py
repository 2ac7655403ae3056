"""Values from a family that is not Gaussian, y ~ p(y | eta, constants), with k predictors for each.

Each value is stood in for by k normal pseudo-observations, z = M eta + N(0, V), which `inference/propagation.py` finds.
The engines filter those. The log-likelihood is then corrected by log E[p(y | eta) / N(z; M eta, V)] for each value,
under the posterior of its eta, by quadrature. A family that is a sum of several has sites and corrections for each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.data.pseudo_observations import PseudoObservations
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.observation.base import Scatter
from dhm.design.observation.transformed_engine import TransformedEngine
from dhm.errors import ModelError, warn
from dhm.families import Multinomial
from dhm.families.base import Family, Guess, Values, constant_of, mean_of
from dhm.parameters import Known, Scalar, Settled
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet

# This many of the first fit's rows are kept, so that starting values for a small update are in proportion.
REFERENCE_ROWS = 200
# Densities are taken at about this many nodes at a time.
PIECE = 15_000


@cache
def normal_nodes(k: int, count: int) -> tuple[Array, Array]:
    """Gauss-Hermite points (nodes, k) for a standard normal, with `count` on each axis, and their log weights."""
    points, weights = special.roots_hermitenorm(count)
    at = np.array(list(itertools.product(range(count), repeat=k)))
    return points[at], np.log(weights / weights.sum())[at].sum(axis=1)


@dataclass(frozen=True, eq=False)
class ApproximatedValues:
    """See `ObservationModel`. It has the family's constants, as hyperparameters."""

    family: Family
    fed: tuple[str, ...]
    constants: tuple[dict[str, Known], ...]  # for each response
    typical: tuple[Values, ...]  # for each response, the first parameter and known columns of an informative row
    reference: Records

    @classmethod
    def of(cls, schema: Schema, seen: Records, guesses: list[dict[str, Guess]]) -> ApproximatedValues:
        """With default priors scaled to the guesses."""
        spec, constants, typical = schema.spec, [], []
        family, known = spec.family, schema.known_each(seen)
        for j, (response, y, guess) in enumerate(zip(spec.responses, seen.columns.T, guesses, strict=True)):
            tag = f"[{response}]" if len(guesses) > 1 else ""
            free = (name for name in family.links if name not in spec.fed)
            constants.append({name: _constant(family, name, f"obs.{name}{tag}", guess[name]) for name in free})
            first, observed = next(iter(family.links)), ~np.isnan(y)
            own = {name: column[observed, j] for name, column in known.items()}
            if observed.any() and (doubt := family.doubt(spec.transform.forward(y[observed]), own)):
                warn(f"{response!r} {doubt}. Give the terms firm priors, or fit more data.")
            rows, sd, _ = guess[first]
            row = int(np.argsort(sd)[len(sd) // 4 if np.ptp(sd) else 0]) if observed.any() else 0
            typical.append({first: rows[row]} | {n: v[row] if observed.any() else 1.0 for n, v in own.items()})
        some = np.unique(np.linspace(0, seen.size - 1, min(seen.size, REFERENCE_ROWS)).astype(int))
        return cls(family, spec.fed, tuple(constants), tuple(typical), seen.take(some))

    @property
    def parameters(self) -> list[Known]:
        """Every constant."""
        return [parameter for own in self.constants for parameter in own.values()]

    def linked(self, values: Settled) -> dict[str, Array]:
        """Each constant on its link's scale, for each response."""
        return {
            name: self.family.links[name].forward(np.array([values[own[name].name] for own in self.constants], float))
            for name in self.constants[0]
        }

    def variances(self, values: Settled, obs: ObservationSet | None = None) -> Array:
        """The variance of the sites' rows, for each response."""
        if self.fed != tuple(self.family.links)[:1]:
            return np.ones(len(self.constants))
        linked = self.linked(values)
        each = (own | {name: value[j] for name, value in linked.items()} for j, own in enumerate(self.typical))
        return np.array([float(self.family.dispersion(own)) for own in each])

    @staticmethod
    def observations(schema: Schema, design: Design, seen: Records, first: int, begin: int, end: int) -> ObservationSet:
        (row, response), k = np.nonzero(~np.isnan(seen.columns)), len(design.fed)
        sites, mix = PseudoObservations.unpacked(seen.sites[row, response], k), np.zeros((row.size, k, design.width, k))
        mix[np.arange(row.size), :, response] = sites.M
        rows = design.mixed(
            design.rows(schema, seen, first), row.repeat(k), mix.reshape(row.size * k, design.width * k)
        )
        rows = rows._replace(y=sites.y.flatten(), noise=response.repeat(k).astype(np.int32))
        obs = ApproximatedObservations(design.layout, rows, design.n_units(schema), begin, end)
        obs.schema, obs.records = schema, seen
        return obs

    def correction(self, obs: ObservationSet, values: Settled) -> float:
        """The log-likelihood of the values, less that of the sites that stand in for them."""
        assert isinstance(obs, ApproximatedObservations)
        if obs.tilted is None:
            observed = FamilyValues(self, obs.schema, obs.records)
            obs.tilted = [Tilted(part, observed.sites.of_predictors(at)) for at, part in observed.summands()]
        return sum(part.correction(values) for part in obs.tilted)

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        def corrected(obs: ObservationSet, wanted: bool) -> ObservationSet:
            approximated = wanted and isinstance(obs, ApproximatedObservations)
            return obs.shifted(-2 * self.correction(obs, values)) if approximated else obs

        return TransformedEngine(engine, corrected)

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        if isinstance(self.family, Multinomial):
            return _splitting(schema.known(records).get("total", beside))
        known, constants = schema.known_each(records), {name: own[:, None] for name, own in self.linked(values).items()}

        def given(at: Index | slice, eta: Array) -> Values:
            fed = eta.reshape(len(eta), len(self.constants), len(self.fed), eta.shape[2]).transpose(2, 0, 1, 3)
            return constants | {n: v[at, :, None] for n, v in known.items()} | dict(zip(self.fed, fed, strict=True))

        def mean(at: Index | slice, eta: Array) -> Array:
            return np.broadcast_to(mean_of(self.family, given(at, eta)), (len(eta), len(self.constants), eta.shape[2]))

        return Scatter(mean, lambda at, eta, _, rng: np.asarray(self.family.draw(given(at, eta), rng), float))


def _splitting(totals: Array | None) -> Scatter:
    """A multinomial's counts are drawn together, so that they add up."""
    if totals is None:
        raise ModelError("To simulate a Multinomial, give it total=, since there are no data to take one from.")
    return Scatter(
        lambda at, eta: totals[at, None, None] * np.exp(Multinomial.log_shares(eta)),
        lambda at, eta, _, rng: Multinomial.split(totals[at], eta, rng),
    )


def _constant(family: Family, name: str, label: str, guess: Guess) -> Known:
    given, link = constant_of(family, name), family.links[name]
    if is_number(given):
        return Known(label, float(given))
    lowest, highest = family.limits.get(name, (link.lowest, link.highest))
    return Scalar(label, given or family.prior(name, guess), lowest, highest, float(link.inverse(guess.rows.mean())))


class ApproximatedObservations(ObservationSet):
    """Pseudo-observations, with the records that they stand for."""

    schema: Schema
    records: Records
    tilted: list[Tilted] | None = None


class FamilyValues:
    """The observed values of some records, in the order of their sites."""

    def __init__(self, likelihood: ApproximatedValues, schema: Schema, records: Records) -> None:
        self.likelihood, self.family, self.fed = likelihood, likelihood.family, likelihood.fed
        self.row, self.response = np.nonzero(~np.isnan(records.columns))
        self.y = schema.spec.transform.forward(records.columns[self.row, self.response])
        self.known = {name: own[self.row, self.response] for name, own in schema.known_each(records).items()}
        self.sites = PseudoObservations.unpacked(records.sites[self.row, self.response], len(self.fed))

    def summands(self) -> list[tuple[list[int], FamilyValues]]:
        """Each of the family's summands: the places of its predictors, and the values under it alone."""
        found = []
        for family in self.family.summands:
            at, part = [j for j, name in enumerate(self.fed) if name in family.links], copy(self)
            part.family, part.fed = family, tuple(self.fed[j] for j in at)
            found.append((at, part))
        return found if all(at for at, _ in found) else [(list(range(len(self.fed))), self)]

    def given(self, values: Settled) -> Values:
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
        eta = sites.mean.T[:, None] + self.z @ sites.root.transpose(1, 2, 0)  # (k, nodes, n)
        self.residual, self.loading = sites.y - (sites.M @ sites.mean[:, :, None])[:, :, 0], sites.M @ sites.root
        squares = np.square(self.residual.T[:, None] - self.z @ self.loading.transpose(1, 2, 0)).sum(axis=0)
        base = log_weights[:, None] + (squares / sites.dispersion + k * np.log(2 * math.pi * sites.dispersion)) / 2
        # Whole arrays of nodes would leave the cache, and take fresh pages of memory for every step of a density.
        size = PIECE // len(self.z)
        pieces = (slice(first, first + size) for first in range(0, n, size))
        self._pieces = [(at, eta[:, :, at].copy(), base[:, at].copy()) for at in pieces]
        self._known: dict[tuple[float, ...], float] = {}

    def _unnormalised(self, values: Settled) -> Iterator[tuple[slice, Array, Array]]:
        """For each piece of the values: the nodes' weights over the largest, and the log of that."""
        observed, given = self.observed, self.observed.given(values)
        for at, eta, base in self._pieces:
            own = {name: value[at] if np.ndim(value) else value for name, value in given.items()}
            weights = observed.family.relaxed(observed.y[at], observed.at(own, eta)) + base
            top = weights.max(axis=0)
            weights -= top
            yield at, np.exp(weights, out=weights), top

    def weights(self, values: Settled) -> Array:
        """The nodes' weights, (nodes, n)."""
        found = np.empty((len(self.z), self.observed.y.size))
        for at, weights, _ in self._unnormalised(values):
            found[:, at] = weights / weights.sum(axis=0)
        return found

    def correction(self, values: Settled) -> float:
        """The log evidence of the values less that of their sites, each given its cavity."""
        likelihood = self.observed.likelihood
        key = tuple(values[parameter.name] for parameter in likelihood.parameters)
        if key not in self._known:
            ratio = likelihood.variances(values)[self.observed.response] / self.sites.dispersion
            # Only a site with one row has a dispersion that can change.
            change = (1 / ratio - 1) / self.sites.dispersion
            shrink = np.maximum(1 + change * self.loading[:, 0, 0] ** 2, np.minimum(1 / ratio, 1.0))
            moved = np.log(ratio * shrink) + change * self.residual[:, 0] ** 2 / shrink
            each = (np.sum(top + np.log(weights.sum(axis=0))) for _, weights, top in self._unnormalised(values))
            self._known[key] = float(sum(each) + moved.sum() / 2)
        return self._known[key]
