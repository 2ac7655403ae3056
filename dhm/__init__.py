"""Forecast many related series at once with dynamic hierarchical models."""

__version__ = "0.1.0"

from dhm import datasets, extremes, families, models, priors, transforms
from dhm.columns import broken, fourier, lag, size, spline
from dhm.errors import DataError, InferenceWarning, ModelError
from dhm.model import Model
from dhm.results.backtest import backtest
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.space import SPDE, Matern, Mesh, Unstructured
from dhm.statespace.hierarchy import DHM
from dhm.terms import AR, Dynamic, Intercept, Level, Noise, Regression, Seasonal, Trend

__all__ = [
    "AR",
    "DHM",
    "SPDE",
    "DataError",
    "Dynamic",
    "Fit",
    "Forecast",
    "InferenceWarning",
    "Intercept",
    "Level",
    "Matern",
    "Mesh",
    "Model",
    "ModelError",
    "Noise",
    "Regression",
    "Seasonal",
    "Trend",
    "Unstructured",
    "backtest",
    "broken",
    "datasets",
    "extremes",
    "families",
    "fourier",
    "lag",
    "models",
    "priors",
    "size",
    "spline",
    "transforms",
]
