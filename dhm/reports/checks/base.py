"""What a check reports, and how sure it must be."""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index

# A residual check speaks only when its finding is both large enough to matter and this many standard errors out.
SURE = 3.0
LEAST_RESIDUALS = 20


class Check(NamedTuple):
    """One finding. `advice` is empty if all is well."""

    check: str
    value: float
    finding: str
    advice: str = ""


def mean_and_error(values: Array, periods: Index) -> tuple[float, float]:
    """A mean and its standard error. A period's series share their shocks, so it counts as one cluster."""
    mean = float(values.mean())
    clustered = np.sqrt(np.sum(np.bincount(periods, values - mean) ** 2)) / values.size
    return mean, max(float(clustered), float(values.std()) / np.sqrt(values.size))
