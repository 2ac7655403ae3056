"""The values of a saved document, each checked as it is read. Kernels trust shapes and indices, so they end here."""

import errno
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dhm.errors import DataError
from dhm.runtime.jit import Array, Index
from dhm.storage.format.archive import DOCUMENT, Archive, Damaged, Saved, Unusable
from dhm.storage.format.disk import Location
from dhm.storage.format.subclasses import Undefined

# For each axis: its length, a collection of the lengths allowed, or None for any.
Shape = tuple[Any, ...]


def real(value: float | None) -> float | str | None:
    """A number for strict JSON, which spells "nan", "inf" and "-inf" as text."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))


def packed(arrays: Sequence[Array]) -> dict[str, Saved]:
    """Many arrays end to end. Each keeps the order of its axes in memory, on which rounding depends."""
    axes = [sorted(range(each.ndim), key=lambda axis: -abs(each.strides[axis])) for each in arrays]
    values = [each.transpose(order).ravel() for each, order in zip(arrays, axes, strict=True)]
    return {
        "values": np.concatenate([np.zeros(0), *values]),
        "shapes": np.array([each.shape for each in arrays], np.int64),
        "axes": np.array(axes, np.int64),
    }


class Entry:
    """One value, which knows where it is so that a fault can be named."""

    def __init__(self, value: Any, archive: Archive, where: str = "fit") -> None:
        self.value, self._archive, self.where = value, archive, where

    def require(self, holds: object, problem: str) -> None:
        """Refuse the file unless something holds."""
        if not holds:
            raise Damaged(f"{self.where} {problem}")

    def __bool__(self) -> bool:
        return self.value is not None

    def __contains__(self, key: str) -> bool:
        """Whether a table has a value for a key that format 1 did not have."""
        return isinstance(self.value, dict) and self.value.get(key) is not None

    def __getitem__(self, key: str) -> "Entry":
        self.require(isinstance(self.value, dict) and key in self.value, f"has no {key!r}")
        return Entry(self.value[key], self._archive, f"{self.where}.{key}")

    def __iter__(self) -> Iterator["Entry"]:
        return iter(self.each())

    def each(self, count: int | None = None) -> list["Entry"]:
        """The items of a list."""
        self.require(isinstance(self.value, list), "is not a list")
        self.require(count in (None, len(self.value)), f"has {len(self.value)} items instead of {count}")
        return [Entry(item, self._archive, f"{self.where}[{i}]") for i, item in enumerate(self.value)]

    def text(self, *choices: str) -> str:
        """Any text, or one of some choices."""
        self.require(isinstance(self.value, str), "is not text")
        self.require(not choices or self.value in choices, f"is not one of {', '.join(choices)}")
        return str(self.value)

    def flag(self) -> bool:
        """True or false."""
        self.require(isinstance(self.value, bool), "is not true or false")
        return bool(self.value)

    def integer(self, least: int = 0, below: int = 2**63) -> int:
        """A whole number in a range."""
        fits = type(self.value) is int and least <= self.value < below
        self.require(fits, f"is not a whole number from {least} to {below - 1}")
        return int(self.value)

    def number(self) -> float:
        """The inverse of `real`."""
        self.require(type(self.value) in (int, float) or self.value in ("nan", "inf", "-inf"), "is not a number")
        return float(self.value)

    def shaped(self, array: Array, shape: Shape) -> Array:
        """The array, if it has this shape."""
        fits = array.ndim == len(shape) and all(
            wanted is None or (length == wanted if isinstance(wanted, int) else length in wanted)
            for length, wanted in zip(array.shape, shape, strict=True)
        )
        self.require(fits, f"has the shape {array.shape} instead of {shape}")
        return array

    def floats(self, *shape: Any, dtype: type = np.float64) -> Array:
        """An array of numbers."""
        array = self._archive.array(self.text())
        self.require(array.dtype == dtype, f"does not hold floats of {np.dtype(dtype).itemsize} bytes")
        return self.shaped(array, shape)

    def indices(self, *shape: Any, below: ArrayLike, least: int = 0, dtype: DTypeLike = np.int32) -> Index:
        """An array of whole numbers in a range. `below` may have an entry for each column."""
        array = self.shaped(self._archive.array(self.text()), shape)
        self.require(array.dtype.kind == "i", "does not hold whole numbers")
        self.require(np.all((array >= least) & (array < below)), "has an index out of range")
        return array.astype(dtype, order="C", copy=False)

    def unpacked(self, shapes: list[Shape]) -> list[Array]:
        """The inverse of `packed`, for arrays of these shapes."""
        if not shapes:
            return []
        values, ndim, arrays, end = self["values"].floats(None), len(shapes[0]), [], 0
        found = self["shapes"].indices(len(shapes), ndim, below=2**31).tolist()
        orders = self["axes"].indices(len(shapes), ndim, below=ndim)
        self.require(np.all(np.sort(orders, axis=1) == np.arange(ndim)), "repeats an axis")
        self.require(sum(map(math.prod, found)) == values.size, "has more or fewer values than its shapes hold")
        for shape, own, order, back in zip(shapes, found, orders.tolist(), orders.argsort(axis=1), strict=True):
            part = values[end : (end := end + math.prod(own))].copy()
            arrays.append(self.shaped(part.reshape([own[axis] for axis in order]).transpose(back), shape))
        return arrays


@contextmanager
def opened(path: Location) -> Iterator[Entry]:
    """A file's document. Whatever goes wrong in reading it becomes a `DataError` that names the file."""
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            yield Entry(archive.json(DOCUMENT), archive)
        except Unusable as reason:
            raise DataError(f"{os.fspath(path)} {reason}") from None
        except Undefined as reason:
            raise DataError(f"{os.fspath(path)} cannot be loaded yet. {reason}") from None
        except Exception as fault:  # zipfile, json, NumPy and pandas each have their own, for what no writer made
            # A damaged offset shows as a seek to before the start. Other failures are the machine's.
            if isinstance(fault, MemoryError) or (isinstance(fault, OSError) and fault.errno != errno.EINVAL):
                raise
            cause = (str(fault) or type(fault).__name__)[:300].rstrip(".")
            if "DHM_MEMORY_GB" in str(fault):
                raise DataError(f"{os.fspath(path)} is too large. {fault}") from None
            raise DataError(f"{os.fspath(path)} is damaged: {cause}. Restore it from a copy, or fit again.") from fault
