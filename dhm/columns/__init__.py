"""Derived columns, which may stand wherever a term asks for a column. Start at `base.py`."""

from dhm.columns.base import Column, Context, Covariates, Derived
from dhm.columns.derived import (
    Broken,
    Excess,
    Fourier,
    Lag,
    Size,
    Spline,
    Surface,
    broken,
    excess,
    fourier,
    lag,
    lead,
    size,
    spline,
    waves,
)
from dhm.columns.occasions import Events, Holidays, Occasions, events, holidays, read_holidays

__all__ = [
    "Broken",
    "Column",
    "Context",
    "Covariates",
    "Derived",
    "Events",
    "Excess",
    "Fourier",
    "Holidays",
    "Lag",
    "Occasions",
    "Size",
    "Spline",
    "Surface",
    "broken",
    "events",
    "excess",
    "fourier",
    "holidays",
    "lag",
    "lead",
    "read_holidays",
    "size",
    "spline",
    "waves",
]
