"""Forecast many related series at once with dynamic hierarchical models."""

__version__ = "0.1.0"
from dhm import priors
from dhm.errors import DataError, ModelError
from dhm.statespace.hierarchy import DHM
