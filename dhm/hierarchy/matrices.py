"""The matrices that users hand to `DHM`: read, checked, and looked up by period."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array, Index, owned

ByPeriod = Array | list[Array]  # time is the first axis; a list if the periods differ in size
Stacks = Sequence[ArrayLike] | None  # a matrix for each level, or None to keep the old ones


@dataclass(frozen=True)
class Matrices:
    """One matrix for all periods, or one for each.

    `items` is a 3-d array, or a list if its members are sparse or differ in shape. In a list, a variance may also be a
    number (that multiple of the identity) or a vector (a diagonal).
    """

    name: str
    items: Any
    varies: bool

    def at(self, t: int) -> Any:
        """Period t's matrix, as given."""
        return self.items[t if self.varies else 0]

    def dense(self, begin: int, end: int, size: int = 0) -> Array:
        """Periods `begin` to `end` as a stack, of length 1 if constant. A lone number is expanded to `size`."""
        items = self.items[begin:end] if self.varies else self.items
        return items if isinstance(items, np.ndarray) else np.stack([_expand(item, size) for item in items])

    def heights(self) -> list[int]:
        """The number of rows in each period, or just once if it never changes."""
        if isinstance(self.items, np.ndarray):
            return [self.items.shape[1]]
        heights = [item.shape[0] for item in self.items]
        return heights if len(set(heights)) > 1 else heights[:1]

    def require_periods(self, periods: int) -> None:
        """Refuse a time axis of the wrong length."""
        if self.varies and len(self.items) != periods:
            raise ModelError(f"{self.name} has {len(self.items)} periods on its time axis, but {periods} are needed.")


def _expand(item: Any, size: int) -> Array:
    if sparse.issparse(item):
        return item.toarray()
    return item if item.ndim == 2 else np.diag(item if item.ndim else np.full(size, item))


def kronecker(left: Any, right: Array) -> Any:
    """The Kronecker product of a matrix, sparse or not, or of each in a stack, with a small dense one."""
    if sparse.issparse(left):
        return sparse.csr_array(sparse.kron(left, sparse.csr_array(right), format="csr"))
    product = left[..., :, None, :, None] * right[:, None, :]
    return product.reshape(*left.shape[:-2], left.shape[-2] * len(right), left.shape[-1] * len(right))


def diagonal_of(variance: Any, size: int) -> Array | None:
    """The diagonal of a variance that has nothing off it."""
    if variance.ndim < 2:
        return np.broadcast_to(variance, size)
    diagonal = variance.diagonal()
    nonzeros = variance.count_nonzero() if sparse.issparse(variance) else np.count_nonzero(variance)
    return diagonal if nonzeros == np.count_nonzero(diagonal) else None


def _numbers(value: object, name: str) -> Any:
    try:
        array = sparse.csr_array(value, dtype=float, copy=True) if sparse.issparse(value) else np.array(value, float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is not a matrix of numbers. Give an array, or a list of 2-d arrays.") from None
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise ModelError(f"{name} has an entry that is NaN or infinite. Only y may have missing values.")
    return array


def read_matrices(value: object, name: str, *, variance: bool = False) -> Matrices:
    """Read a constant or time-varying matrix. A vector is a variance's diagonal, and otherwise one row."""
    if isinstance(value, list | tuple) and value and all(getattr(item, "ndim", 0) == 2 for item in value):
        items: Any = [_numbers(item, name) for item in value]
        if all(isinstance(item, np.ndarray) and item.shape == items[0].shape for item in items):
            items = np.stack(items)
        varies = True
    else:
        array = _numbers(value, name)
        if array.ndim > 3:
            raise ModelError(f"{name} has shape {array.shape}. Give a matrix, or a stack with time on the first axis.")
        varies = array.ndim == 3
        if sparse.issparse(array) or (variance and array.ndim < 2):
            items = [array]
        else:
            items = array if varies else np.atleast_2d(array)[None]
    if variance:
        items = check_variance(items, name) if isinstance(items, np.ndarray) else [_checked(v, name) for v in items]
    return Matrices(name, items, varies)


def _checked(item: Any, name: str) -> Any:
    if item.ndim == 2 and item.shape[0] != item.shape[1]:
        raise ModelError(f"{name} has shape {item.shape}, but a variance must be square.")
    diagonal = diagonal_of(item, item.shape[0] if item.ndim else 1)
    if diagonal is None:
        for _, stack in blocks_of(item):
            check_variance(stack, name)
    elif np.any(diagonal < 0):
        raise ModelError(f"{name} has the negative variance {diagonal.min():g}.")
    return item


def blocks_of(matrix: Any) -> list[tuple[Index, Array]]:
    """The independent blocks of a square matrix, by size: their positions (count, size) and stack of values."""
    from scipy.sparse.csgraph import connected_components

    entries = sparse.coo_array(matrix)
    _, block = connected_components(entries, directed=False)
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)[block]
    found, place = [], np.empty(block.size, int)
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        place[members] = np.arange(members.size)
        inside = sizes[entries.row] == size
        stack = np.zeros((members.size, size))
        np.add.at(stack, (place[entries.row[inside]], place[entries.col[inside]] % size), entries.data[inside])
        found.append((members.reshape(-1, size), stack.reshape(-1, size, size)))
    return found


def check_variance(stack: Array, name: str) -> Array:
    """A stack of symmetric semidefinite matrices, with rounding in the symmetry removed."""
    if stack.shape[1] != stack.shape[2]:
        raise ModelError(f"{name} has shape {stack.shape[1:]}, but a variance must be square.")
    sd = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2)))
    sd = np.maximum(sd, 1e-8 * sd.max(axis=1, keepdims=True, initial=0.0))
    sd[sd == 0] = 1e-100
    scaled = stack / sd[:, :, None] / sd[:, None, :]
    if np.abs(scaled - scaled.swapaxes(1, 2)).max(initial=0.0) > 1e-7:
        raise ModelError(f"{name} is not symmetric, so it cannot be a variance.")
    if stack.size and np.linalg.eigvalsh(scaled).min() < -1e-7:
        lowest = np.linalg.eigvalsh(stack).min()
        raise ModelError(f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}.")
    return (stack + stack.swapaxes(1, 2)) / 2


def read_observations(y: Any) -> Array | list[Array]:
    """A (T, n) or (T, n, q) array, or a list of periods if their lengths vary."""
    try:
        if isinstance(y, Sequence) and len({np.size(period) for period in y}) > 1:
            values: Any = [np.array(period, float, ndmin=1, order="C") for period in y]
            infinite = np.array([np.isinf(v).any() for v in values])
        else:
            values = np.array(y, float, ndmin=1)
            values = owned(values[:, None] if values.ndim == 1 else values)
            infinite = np.isinf(values)
    except (TypeError, ValueError):
        raise DataError(
            "y is not made of numbers. Give a (T, n) or (T, n, q) array, or a list of periods; NaN is missing."
        ) from None
    if isinstance(values, list):
        responses = next(v.shape[1:] for v in values if v.size)
        for t, period in enumerate(values):
            if period.size and period.shape[1:] != responses:
                raise DataError(f"y has shape {period.shape} in period {t}. Every period needs the same responses.")
        values = [period if period.size else np.empty((0, *responses)) for period in values]
    if len(responses := responses_of(values)) > 1 or 0 in responses:
        raise DataError(f"Each row of y has shape {responses}. Give y as (T, n), or as (T, n, q) for q responses.")
    if infinite.any():
        raise DataError(f"y is infinite in period {np.argwhere(infinite)[0, 0]}. Use NaN for a missing value.")
    return values


def responses_of(y: Array | list[Array]) -> tuple[int, ...]:
    """The shape of one row: (q,), or () if there is no axis of responses."""
    return y[0].shape[1:] if isinstance(y, list) else y.shape[2:]


def first_partial_row(y: Array | list[Array]) -> tuple[int, int] | None:
    """The period and row where some responses, but not all, are first missing."""
    if not responses_of(y):
        return None
    for begin, stack in enumerate([period[None] for period in y] if isinstance(y, list) else [y]):
        missing = np.isnan(stack)
        if (partial := missing != missing[:, :, :1]).any():
            t, row, _ = np.argwhere(partial)[0]
            return begin + int(t), int(row)
    return None
