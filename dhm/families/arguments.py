"""Checks of a family's arguments, and the pieces that its starting values and default priors share."""

import math

import numpy as np

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families.base import Guess
from dhm.parameters import Scalar
from dhm.priors import LogNormal, Normal, Prior
from dhm.runtime.jit import Array


def check_constant(value: object, what: str, lowest: float = 0.0, highest: float = math.inf) -> None:
    """Refuse anything but None, a number strictly inside the interval, or a prior with mass there."""
    if isinstance(value, Prior):
        Scalar(what, value, lowest, highest)
    elif value is not None and not (is_number(value) and lowest < value < highest):
        above = f" above {lowest:g}" if lowest > -math.inf else ""
        below = f" and below {highest:g}" if highest < math.inf else ""
        raise ModelError(f"{what} is {value!r}. Give a number{above}{below}, or a prior from dhm.priors.")


def constant_guess(y: Array, value: float, sd: float, unit: float) -> Guess:
    """For a parameter about which one row says next to nothing."""
    return Guess(np.full(y.shape, value), np.full(y.shape, sd), unit)


def mean_guess(rows: Array, sd: Array) -> Guess:
    """For the log or logit of a mean."""
    return Guess(rows, sd, max(1.0, float(rows.std())) if rows.size else 1.0)


def data_spread(y: Array) -> float:
    """The sd of the data or, if they do not vary, some positive size in their units."""
    size = float(np.abs(y).max(initial=0.0))
    return float(y.std()) if size and y.std() > 1e-12 * size else size or 1.0


def _middle(guess: Guess) -> float:
    return float(guess.rows.mean()) if guess.rows.size else 0.0


def location_prior(guess: Guess) -> Prior:
    """A wide law for a parameter in the data's own units."""
    return Normal(_middle(guess), 5 * guess.unit)


def positive_prior(guess: Guess) -> Prior:
    """A wide law for a parameter with the log link. Terms may explain most of the spread that the guess saw."""
    return LogNormal(_middle(guess), max(2.0, guess.unit))
