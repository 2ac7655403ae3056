"""The distribution of one level of a hierarchy, period by period."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhm.statespace.jit import Array
from dhm.statespace.lazy import lazy
from dhm.statespace.levels import Conditional
from dhm.statespace.machine import require_memory


def over_time(stacks: list[Array], axis: int = 0) -> Any:
    """Runs of periods joined into one array or, if their sizes differ, a list with an entry for each period."""
    if len({stack.shape[axis + 1 :] for stack in stacks}) == 1:
        return np.concatenate(stacks, axis=axis)
    return [period for stack in stacks for period in np.moveaxis(stack, axis, 0)]


class Moments:
    """Normal moments or, under an unknown scale, Student-t ones. Each is computed when it is first read.

    Where the size r of the level varies, each attribute is a list with an entry for each period.

    Attributes
    ----------
    mean : (T, r) array
    cov : (T, r, r) array
        Infinite under a Student-t with 2 degrees of freedom or fewer.
    var : (T, r) array
        The diagonal of `cov`, without the cost of the rest.
    df : (T,) array or None
        Degrees of freedom, under an unknown scale.
    scale : (T, r, r) array or None
        The Student-t's own matrix, under an unknown scale.
    """

    def __init__(self, parts: list[Conditional], mean: Array, root: Array, law: tuple[Array, Array] | None) -> None:
        ends = np.cumsum([len(part.offset) for part in parts])
        self._parts = [(part, slice(end - len(part.offset), end)) for part, end in zip(parts, ends, strict=True)]
        self._mean, self._root = mean, root
        self.df: Array | None = None if law is None else law[0]
        self._estimate: Array = np.ones(len(mean)) if law is None else law[1]

    @lazy
    def mean(self) -> Any:
        return over_time([part.offset + (part.loading @ self._mean[at, :, None])[:, :, 0] for part, at in self._parts])

    @lazy
    def cov(self) -> Any:
        return self._matrices(self._inflation())

    @lazy
    def scale(self) -> Any:
        return None if self.df is None else self._matrices(self._estimate)

    @lazy
    def var(self) -> Any:
        return self._spread(self._inflation(), lambda part, root: (root * root).sum(axis=2) + part.variance())

    def _inflation(self) -> Array:
        if self.df is None:
            return self._estimate
        return np.divide(self._estimate * self.df, self.df - 2, out=np.full(len(self.df), np.inf), where=self.df > 2)

    def _matrices(self, factor: Array) -> Any:
        size = sum(24.0 * part.offset.size * part.offset.shape[1] for part, _ in self._parts)
        require_memory(size, "The covariance matrices of this level", "Read .var, which holds their diagonals.")

        def covariance(part: Conditional, root: Array) -> Array:
            total = root @ root.swapaxes(1, 2) + part.covariance()
            return (total + total.swapaxes(1, 2)) / 2

        return self._spread(factor, covariance)

    def _spread(self, factor: Array, measure: Callable[[Conditional, Array], Array]) -> Any:
        stacks = [(measure(part, part.loading @ self._root[at]).T, factor[at]) for part, at in self._parts]
        return over_time([np.multiply(s, f, out=np.zeros_like(s), where=s != 0).T for s, f in stacks])

    def __repr__(self) -> str:
        return f"<Moments of a {'normal' if self.df is None else 'Student-t'} over {len(self._mean)} periods>"
