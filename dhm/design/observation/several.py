"""Several normal responses, of which a row may have only some: y = eta + N(0, V Sigma), with Sigma (q, q).

Each response has its own states. A value enters given those before it in its row, which makes the rows independent.
"""

from collections.abc import Iterator

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.observation.base import Scatter
from dhm.design.observation.gaussian import GaussianValues
from dhm.design.observation.transformed_engine import ObservationTransform, TransformedEngine
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet


def _patterns(y: Array) -> tuple[Index, Index, Array]:
    """The distinct sets of responses that are seen, each row's set, and y with its gaps at zero."""
    patterns, at = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    return patterns, at, np.nan_to_num(y)


def decorrelating(covariance: Array, predictors: list[int]) -> ObservationTransform:
    """Take each response less its regression on those observed before it in its row, at unit variance."""

    def read(obs: ObservationSet, _: bool) -> ObservationSet:
        if not obs.rows.t.size:
            return obs.restated(np.zeros(0))
        patterns, at, y = obs.derived(_patterns)
        weights, logs, at = np.zeros(patterns.shape), np.zeros(len(patterns)), at.ravel()
        for i, seen in enumerate(patterns):
            root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
            weights[i, seen], logs[i] = np.linalg.inv(root)[-1], 2 * np.log(root[-1, -1])
        y = np.einsum("ij,ij->i", y, weights[at])
        restated = obs.restated(y, obs.rows.x * weights[:, predictors][at])
        restated.logdet = float(logs[at].sum())
        return restated

    return read


def conditionals(covariance: Array, beside: Array) -> Iterator[tuple[Index, Array, Array]]:
    """For each pattern of observed responses: its rows, the regression of the missing ones on those, and what is left.

    The observed responses are asked for afresh, so they keep their own covariance.
    """
    patterns, at = np.unique(~np.isnan(beside), axis=0, return_inverse=True)
    for i, seen in enumerate(patterns):
        B, left = np.zeros_like(covariance), covariance * (seen == seen[:, None])
        B[np.ix_(~seen, seen)] = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)]).T
        yield np.flatnonzero(at.ravel() == i), B, left - B @ covariance * ~seen


class SeveralResponses(GaussianValues):
    """See `ObservationModel`."""

    @staticmethod
    def observations(schema: Schema, design: Design, seen: Records, first: int, begin: int, end: int) -> ObservationSet:
        row, response = np.nonzero(~np.isnan(seen.columns))
        rows = design.rows(schema, seen, first).take(row)
        rows = rows._replace(y=np.where(np.arange(design.width) <= response[:, None], rows.y, np.nan))
        return ObservationSet(design.layout, rows, design.n_units(schema), begin, end)

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        return TransformedEngine(engine, decorrelating(values["scale"], self.design.predictors))

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        independent = super().scatter(values, schema, records, None)

        def draw(rows: Index | slice, eta: Array, roots: Array | None, rng: np.random.Generator) -> Array:
            noise = independent.draw(rows, np.zeros_like(eta), None, rng)
            known = np.full(eta.shape[:2], np.nan) if beside is None else beside[rows]
            for at, B, left in conditionals(values["scale"], known):
                noise[at] = np.linalg.cholesky(left) @ noise[at] + B @ (np.nan_to_num(known[at, :, None]) - eta[at])
            return np.add(noise, eta, out=noise)

        return independent._replace(draw=draw)
