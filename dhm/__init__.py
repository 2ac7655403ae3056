"""Forecast many related series at once with dynamic hierarchical models."""

__version__ = "0.1.0"

from dhm import datasets, families, models, priors, transforms
from dhm.columns import fourier, lag, size
from dhm.errors import DataError, InferenceWarning, ModelError
from dhm.model import Model
from dhm.results.backtest import backtest
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.space import Matern, Unstructured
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
    "Matern",
    "Model",
    "ModelError",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
    "Unstructured",
    "backtest",
    "datasets",
    "families",
    "fourier",
    "lag",
    "models",
    "priors",
    "size",
    "transforms",
]
