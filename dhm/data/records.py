"""A frame's rows as numbers."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index

NEVER = -(2**31)  # in place of a period


def cells_of(series: Index, periods: Index) -> Index:
    """One number for each pair of series and period."""
    return (series.astype(np.int64) << 32) + periods


def _across(combine: np.ufunc, mask: Index) -> Index:
    """Column by column, which is many times quicker than NumPy's own reduction along a short axis."""
    return reduce(combine, mask.T)


class Records(NamedTuple):
    """Rows in the user's order."""

    period: Index  # (n,)
    y: Array  # (n,), or (n, responses) if there are several; on the data's scale
    groups: Index  # (n, groupings). The first is the series
    values: Array  # (n, covariates and then lags): a number or a category's code; NaN if missing
    sites: Array  # (n, responses, numbers): the normal that stands in for each value, unless the family is Gaussian

    @property
    def size(self) -> int:
        """How many rows there are."""
        return self.period.size

    @property
    def columns(self) -> Array:
        """y, as (n, responses)."""
        return self.y[:, None] if self.y.ndim == 1 else self.y

    @property
    def present(self) -> Index:
        """Whether each row has any response."""
        return ~np.isnan(self.y) if self.y.ndim == 1 else ~_across(np.logical_and, np.isnan(self.y))

    @property
    def answerable(self) -> Index:
        """Whether each row has all its covariates and lags."""
        return ~_across(np.logical_or, np.isnan(self.values)) if self.values.size else np.ones(self.size, bool)

    def take(self, at: Index) -> Records:
        """The rows at some positions, or where a mask holds."""
        at = np.flatnonzero(at) if at.dtype == bool else at
        return Records(*(part.take(at, axis=0) for part in self))

    def with_response(self) -> Records:
        """The rows that enter the likelihood: those with a response, and with no lag missing."""
        used = self.present & self.answerable if self.values.size else self.present
        return self if used.all() else self.take(used)

    def long(self) -> Records:
        """A row for each response of each row. Each series and response then counts as a series."""
        if self.y.ndim == 1:
            return self
        q = self.y.shape[1]
        long = self._replace(y=self.y[:, 0]).take(np.arange(self.size).repeat(q))
        long.groups[:, 0] = long.groups[:, 0] * q + np.tile(np.arange(q), self.size)
        return long._replace(y=self.y.ravel())

    @classmethod
    def joined(cls, parts: list[Records]) -> Records:
        """Several batches, end to end."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def cells(self) -> Index:
        """Each row's cell."""
        return cells_of(self.groups[:, 0], self.period)
