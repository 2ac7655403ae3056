"""Checks of the plain arguments that users give: counts, numbers, names and intervals."""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from dhm.errors import ModelError

ColumnNames = str | Sequence[str]
Seed = int | np.random.Generator | None


def whole_number(value: object, name: str, least: int = 1) -> int:
    """A count given by the user."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def is_number(value: object) -> TypeGuard[float]:
    """Whether this is one finite real number."""
    return (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and math.isfinite(value)
    )


def read_names(value: Any, what: str) -> tuple[str, ...]:
    """One column name or several, as a tuple."""
    names = () if value is None else tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"{what} is {value!r}. Give a column's name, or a list of different names.")
    return names


def tails(interval: float) -> tuple[float, float]:
    """The quantile levels at the ends of a central interval."""
    if not is_number(interval) or not 0 < interval < 1:
        raise ModelError(f"interval is {interval!r}. Give a probability between 0 and 1, such as 0.9.")
    return (1 - interval) / 2, (1 + interval) / 2
