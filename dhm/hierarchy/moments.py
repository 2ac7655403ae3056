"""The distribution of one level of a hierarchy, period by period."""

from collections.abc import Callable, Iterator

import numpy as np

from dhm.hierarchy.levels import LevelGivenState
from dhm.hierarchy.matrices import ByPeriod
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import require_memory


def over_time(stacks: list[Array], axis: int = 0) -> ByPeriod:
    """Runs of periods joined into one array or, if their sizes differ, a list with an entry for each period."""
    if len({stack.shape[axis + 1 :] for stack in stacks}) == 1:
        return np.concatenate(stacks, axis=axis)
    return [period for stack in stacks for period in np.moveaxis(stack, axis, 0)]


def each_stack(values: ByPeriod, change: Callable[[Array], Array]) -> ByPeriod:
    """Change a result of `over_time`, by a function that leaves the leading axes alone."""
    return [change(period) for period in values] if isinstance(values, list) else change(values)


def _product(rows: Array, factor: Array) -> Array:
    """What is known exactly stays so, even under a scale whose mean is infinite."""
    return np.multiply(rows, factor, out=np.zeros(np.broadcast_shapes(rows.shape, factor.shape)), where=rows != 0)


class Moments:
    """Normal moments or, under an unknown scale, Student-t ones. Each is computed when it is first read.

    With q responses, `mean`, `var`, `cov` and `scale` gain a last axis of length q, and `[..., j]` describes response
    j alone. Where the size r of the level varies, each attribute that depends on r is a list of periods.

    Attributes
    ----------
    mean : (T, r) array
    cov : (T, r, r) array
        Infinite under a Student-t with 2 degrees of freedom or fewer.
    var : (T, r) array
        The diagonal of `cov`, without the cost of the rest.
    df : (T,) array or None
        Degrees of freedom of one entry, or of one response's r entries, under an unknown scale.
    scale : (T, r, r) array or None
        The Student-t's own matrix, under an unknown scale.
    row_cov : (T, r, r) array or None
        The covariance between rows in units of the scale. None once a partly missing row has been seen.
    response_cov : (T, q, q) array
        The mean of the scale, Sigma, given the same data. For one response it is (T,).
    full_cov : (T, r, q, r, q) array
        The covariance of any two entries: `row_cov` times `response_cov`. For one response it is `cov`.
    """

    def __init__(
        self, parts: list[LevelGivenState], mean: Array, root: Array, df: Array | None, estimate: Array
    ) -> None:
        ends = np.cumsum([len(part.offset) for part in parts])
        self._parts = [(part, slice(end - len(part.offset), end)) for part, end in zip(parts, ends, strict=True)]
        self._mean, self._root, self.df, self._estimate = mean, root, df, estimate

    @lazy
    def mean(self) -> ByPeriod:
        means = self._mean.reshape(*self._mean.shape[:2], -1)
        return self._by_response([part.offset + part.loading @ means[at] for part, at in self._parts])

    @lazy
    def cov(self) -> ByPeriod:
        return self._matrices(self._expected)

    @lazy
    def scale(self) -> ByPeriod | None:
        return None if self.df is None else self._matrices(self._estimate)

    @lazy
    def var(self) -> ByPeriod:
        own, stacks = np.diagonal(self._expected, axis1=1, axis2=2), []
        for part, at in self._parts:
            rows = np.square(part.loading @ self._root[at]).sum(axis=2) + part.variance()
            stacks.append(_product(rows[:, :, None], own[at, None]))
        return self._by_response(stacks)

    @lazy
    def row_cov(self) -> ByPeriod | None:
        return over_time([rows for rows, _ in self._rows(1)])

    @lazy
    def response_cov(self) -> Array:
        return self._expected.copy() if self._several else self._expected.flatten()

    @lazy
    def full_cov(self) -> ByPeriod:
        if not self._several:
            return self.cov
        factor = self._expected[:, None, :, None, :]
        return over_time([_product(rows[:, :, None, :, None], factor[at]) for rows, at in self._rows(factor[0].size)])

    @property
    def _several(self) -> bool:
        return self._mean.ndim == 3

    @lazy
    def _expected(self) -> Array:
        """(T, q, q): the mean of the scale."""
        if self.df is None:
            return self._estimate
        df = self.df[:, None, None]
        return _product(self._estimate, np.divide(df, df - 2, out=np.full(df.shape, np.inf), where=df > 2))

    def _rows(self, n_units: int) -> Iterator[tuple[Array, slice]]:
        """Each run's row covariances and periods, if there is room for this many multiples of them."""
        size = sum(8.0 * (2 + n_units) * len(part.offset) * part.offset.shape[1] ** 2 for part, _ in self._parts)
        require_memory(size, "The covariance matrices of this level", "Read .var, which holds their diagonals.")
        for part, at in self._parts:
            root = part.loading @ self._root[at]
            total = root @ root.swapaxes(1, 2) + part.covariance()
            yield (total + total.swapaxes(1, 2)) / 2, at

    def _matrices(self, factor: Array) -> ByPeriod:
        own = np.diagonal(factor, axis1=1, axis2=2)[:, None, None]
        return self._by_response([_product(rows[..., None], own[at]) for rows, at in self._rows(own.shape[-1])])

    def _by_response(self, stacks: list[Array]) -> ByPeriod:
        return over_time(stacks if self._several else [stack[..., 0] for stack in stacks])

    def __repr__(self) -> str:
        return f"<Moments of a {'normal' if self.df is None else 'Student-t'} over {len(self._mean)} periods>"
