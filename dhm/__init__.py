"""Forecast many related series at once with dynamic hierarchical models."""

__version__ = "0.1.0"

from dhm import datasets, families, models, priors, transforms
from dhm.columns import fourier, size
from dhm.data.files import read_table
from dhm.errors import DataError, InferenceWarning, ModelError
from dhm.model import Model
from dhm.results.backtest import backtest
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.statespace.hierarchy import DHM
from dhm.terms import AR, Dynamic, Intercept, Level, Noise, Regression, Seasonal, Trend

__all__ = [
    "AR",
    "DHM",
    "DataError",
    "Dynamic",
    "Fit",
    "Forecast",
    "InferenceWarning",
    "Intercept",
    "Level",
    "Model",
    "ModelError",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
    "backtest",
    "datasets",
    "families",
    "fourier",
    "models",
    "priors",
    "read_table",
    "size",
    "transforms",
]
