"""Forecast many related series at once with dynamic hierarchical models."""

__version__ = "0.1.0"

from dhm import datasets, extremes, families, models, priors, transforms
from dhm.columns import broken, fourier, lag, size, spline
from dhm.data.files import read_table
from dhm.errors import DataError, InferenceWarning, ModelError
from dhm.model import Model
from dhm.results.backtest import backtest
from dhm.results.fit import Fit
from dhm.results.forecast import Forecast
from dhm.space import MRF, SPDE, Grid, Matern, Mesh, Unstructured
from dhm.statespace.hierarchy import DHM
from dhm.terms import AR, VAR, Dynamic, Intercept, Level, Noise, Regression, Release, Seasonal, Trend

__all__ = [
    "AR",
    "DHM",
    "MRF",
    "SPDE",
    "VAR",
    "DataError",
    "Dynamic",
    "Fit",
    "Forecast",
    "Grid",
    "InferenceWarning",
    "Intercept",
    "Level",
    "Matern",
    "Mesh",
    "Model",
    "ModelError",
    "Noise",
    "Regression",
    "Release",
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
    "read_table",
    "size",
    "spline",
    "transforms",
]
