"""From predictors to values: the noise of one particle, for some rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dhm.data.lags import find
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.runtime.jit import Array, Index


def observed_beside(history: History, records: Records) -> Array | None:
    """For rows that the fit has with only some responses, those values on the model's scale. NaN elsewhere."""
    if (
        not (history.design.stacked and history.schema.spec.gaussian)
        or records.period.min(initial=history.last + 1) > history.last
    ):
        return None
    seen = history.seen
    partial = seen.cells()[np.isnan(seen.y).any(axis=1)]
    seen, near = seen.take(np.isin(seen.cells(), partial)), np.isin(records.cells(), partial)
    if not near.any():
        return None
    # Replicates are told apart by their covariates. A row that matches several is none of them.
    both = Records.joined([seen, records.take(near)])
    kind = np.unique(np.column_stack([both.period, both.groups, both.values]), axis=0, return_inverse=True)[1].ravel()
    kinds, first, counts = np.unique(kind[: seen.size], return_index=True, return_counts=True)
    at = np.full(records.size, -1)
    at[near] = np.append(np.where(counts == 1, first, -1), -1)[find(kinds, kind[seen.size :])]
    same = (at >= 0) & np.isnan(seen.y[at]).any(axis=1)
    return np.where(same[:, None], history.schema.spec.transform.forward(seen.y[at]), np.nan) if same.any() else None


def conditionals(covariance: Array, beside: Array) -> Iterator[tuple[Index, Array, Array]]:
    """For each pattern of observed responses: its rows, the regression of the missing ones on those, and what is left.

    The observed responses are asked for afresh, so they keep their own covariance.
    """
    patterns, at = np.unique(~np.isnan(beside), axis=0, return_inverse=True)
    for i, seen in enumerate(patterns):
        B, left = np.zeros_like(covariance), covariance * (seen == seen[:, None])
        B[np.ix_(~seen, seen)] = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)]).T
        yield np.flatnonzero(at.ravel() == i), B, left - B @ covariance * ~seen


class Scatter:
    """Predictors are (rows, responses x parameters fed, draws), and values (rows, responses, draws)."""

    def __init__(
        self, space: ParameterSpace, values: dict[str, Any], schema: Schema, records: Records, beside: Array | None
    ) -> None:
        self.space, self.spec, self.beside = space, schema.spec, beside
        self.q = len(self.spec.responses)
        if space.likelihood is not None:
            self.known, self.constants = schema.known(records), space.likelihood.linked(values)
            return
        classes = 0 if space.design.noise is None else records.groups[:, space.design.noise]
        self.V = np.broadcast_to(space.variances(values)[classes], records.size)
        self.covariance = values["scale"] if space.design.stacked else np.eye(self.q)

    def _parameters(self, rows: Any, eta: Array) -> dict[str, Any]:
        fed = eta.reshape(len(eta), self.q, len(self.spec.fed), eta.shape[2]).transpose(2, 0, 1, 3)
        given = {name: value[:, None] for name, value in self.constants.items()}
        return (
            given | {n: v[rows, None, None] for n, v in self.known.items()} | dict(zip(self.spec.fed, fed, strict=True))
        )

    def centre(self, rows: Any, eta: Array) -> Array:
        """With no noise: the family's first parameter, on the data's scale."""
        if self.space.likelihood is None:
            return np.asarray(self.spec.transform.inverse(eta))
        values, (name, link) = self._parameters(rows, eta), next(iter(self.spec.family.links.items()))
        found = link.inverse(values[name]) * values.get("exposure", values.get("trials", 1.0))
        return np.broadcast_to(found, (len(eta), self.q, eta.shape[2]))

    def draw(self, rows: Any, eta: Array, roots: Array | None, rng: np.random.Generator) -> Array:
        """On the data's scale. `roots` are those of the common scale behind each draw."""
        if self.space.likelihood is not None:
            return np.asarray(self.spec.family.draw(self._parameters(rows, eta), rng), float)
        noise = rng.standard_normal(eta.shape)
        noise *= np.sqrt(self.V[rows])[:, None, None]
        if roots is not None:
            noise = noise * roots[:, 0, 0] if self.q == 1 else np.einsum("nij,rjn->rin", roots, noise)
        elif self.q > 1:
            beside = np.full(eta.shape[:2], np.nan) if self.beside is None else self.beside[rows]
            for at, B, left in conditionals(self.covariance, beside):
                noise[at] = np.linalg.cholesky(left) @ noise[at] + B @ (np.nan_to_num(beside[at, :, None]) - eta[at])
        noise += eta
        return np.asarray(self.spec.transform.inverse(noise))
