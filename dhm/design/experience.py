"""What a history has shown of its covariates and cycles, and so which forecasts would rest on the prior alone.

Least squares would give a row with covariates x a variance of h = (x - mean)' S^-1 (x - mean) times the noise's, where
S is the history's scatter matrix. A very large h means that the data say next to nothing. A cycle is judged alike, by
its harmonics at the phases that have had values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dhm.columns import Fourier, Occasions, Spline
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.variation import beyond_rounding
from dhm.runtime.jit import Array, Index

MOST_LEVERAGE, RIDGE, MOST_PHASES = 100.0, 1e-9, 2048


def watched(schema: Schema) -> list[str]:
    """The features that are judged: those that the user gives, and whose effects last."""
    unjudged = (Fourier, Occasions, Spline)
    usual = (own for own in schema.spec.effects if not isinstance(own, unjudged))
    return [name for column in usual for name in schema.expand(column)]


def cycles(schema: Schema) -> list[float]:
    """The lengths of those in a model, where its periods fall on fixed points of them."""
    if schema.spec.irregular:
        return []
    fourier = (column.period for column in schema.spec.inputs if isinstance(column, Fourier))
    return list(dict.fromkeys([*(term.cycle for term in schema.spec.terms if term.cycle), *fourier]))


def phases(schema: Schema, periods: Index, cycle: float) -> tuple[Index, int]:
    """Each period's place in a cycle, among so many."""
    count = min(int(cycle), MOST_PHASES)
    return np.round((periods + schema.shift(periods, cycle)) % cycle * count / cycle).astype(int) % count, count


def shown_phases(schema: Schema, periods: Index, cycle: float) -> Index:
    """Whether each place in a cycle is among some periods."""
    places, count = phases(
        schema, np.flatnonzero(np.bincount(periods - (first := periods.min(initial=0)))) + first, cycle
    )
    return np.bincount(places, minlength=count) > 0


def unshown(shown: Index, harmonics: int) -> Index:
    """Whether a shape of this many harmonics, known at the phases shown, is still unknown at each."""
    if shown.all():
        return ~shown
    angles = 2 * np.pi * np.outer(np.arange(shown.size), np.arange(harmonics + 1)) / shown.size
    X = np.hstack([np.cos(angles), np.sin(angles)])
    solved = np.linalg.solve(X[shown].T @ X[shown] + RIDGE * np.eye(X.shape[1]), X.T)
    return np.asarray(np.einsum("ij,ji->i", X, solved) > MOST_LEVERAGE)


class Experience(NamedTuple):
    """Of the rows that have a response."""

    n: float
    mean: Array  # of each of the `watched` features
    scatter: Array
    shown: tuple[Index, ...]  # for each of the `cycles`, whether each phase has had a value

    @classmethod
    def of(cls, schema: Schema, seen: Records) -> Experience:
        """Of some rows."""
        X = feature_matrix(schema, seen)
        X -= (mean := X.sum(axis=0) / max(seen.size, 1))
        return cls(seen.size, mean, X.T @ X, tuple(shown_phases(schema, seen.period, own) for own in cycles(schema)))

    def plus(self, other: Experience) -> Experience:
        """With other rows."""
        count, apart = self.n + other.n, other.mean - self.mean
        share = other.n / max(count, 1)
        scatter = self.scatter + other.scatter + np.outer(apart, apart) * self.n * share
        return Experience(count, self.mean + share * apart, scatter, tuple(map(np.logical_or, self.shown, other.shown)))

    @property
    def sd(self) -> Array:
        """Of each feature."""
        return beyond_rounding(np.sqrt(self.scatter.diagonal() / max(self.n, 1)), self.mean)

    def beyond(self, X: Array) -> Array:
        """The part of each row's features that the data cannot speak for."""
        apart = np.nan_to_num(X - self.mean)  # a lag that is missing is refused elsewhere
        # Constant features stay out of the eigenvectors, whose rounding would lend them a little of the others.
        result, varied = np.sign(apart) * beyond_rounding(np.abs(apart) / 4, self.mean) * 4, self.sd > 0
        sd = self.sd[varied]
        sizes, directions = np.linalg.eigh(self.scatter[np.ix_(varied, varied)] / np.outer(sd, sd))
        along, never = apart[:, varied] / sd @ directions, sizes < RIDGE * self.n
        doubtful = np.where(
            never, np.abs(along) > 1e-6 * np.abs(directions).sum(axis=0), along**2 > MOST_LEVERAGE * sizes
        )
        result[:, varied] = (along * doubtful) @ directions.T * sd
        return np.asarray(result)


def feature_matrix(schema: Schema, records: Records) -> Array:
    """(rows, the `watched` features)."""
    names = watched(schema)
    features = (
        schema.features(records, [own for own in schema.spec.inputs if not isinstance(own, Occasions)]) if names else {}
    )
    return np.array([features[name] for name in names], float).reshape(len(names), records.size).T
