"""The observation equation, y ~ p(y | eta, constants), where the predictors eta are linear in the states.

Predictors are (rows, responses x parameters fed, draws), and values are (rows, responses, draws).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.parameters import Settled
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.observations import ObservationSet


class Scatter(NamedTuple):
    """From predictors to values, at one particle. Each function first takes which of some records are meant."""

    mean: Callable[[Index | slice, Array], Array]  # with no noise
    # Given roots of any common scale or, if that drifts, a function from periods and classes of noise to them.
    draw: Callable[[Index | slice, Array, Any, np.random.Generator], Array]


class ObservationModel(Protocol):
    """`values` are the hyperparameters, by name.

    The classes that `select.py` chooses from also have `observations`, which turns records into the engines' rows.
    """

    def variances(self, values: Settled, obs: ObservationSet | None = None) -> Array:
        """V, the variance of those rows, for each class of noise. Some observations have classes of their own."""

    def assimilating(self, engine: Engine, values: Settled) -> Engine:
        """The engine, made to take those rows in as this model needs."""

    def scatter(self, values: Settled, schema: Schema, records: Records, beside: Array | None) -> Scatter:
        """The mean and the draws of some records. `beside` has any known responses, or a multinomial's totals."""
