"""The terms whose sum is a model's linear predictor.

Start at `base.py`, which has `Term`. `dynamics.py` gives each term its priors and matrices.
"""

from dhm.parameters import Scalar
from dhm.terms.autoregression import AR
from dhm.terms.base import Component, Term
from dhm.terms.factor import Factor
from dhm.terms.lattice import VAR, Release
from dhm.terms.regression import Dynamic, Noise, Regression
from dhm.terms.seasonal import Seasonal
from dhm.terms.trend import Intercept, Level, Trend

__all__ = [
    "AR",
    "VAR",
    "Component",
    "Dynamic",
    "Factor",
    "Intercept",
    "Level",
    "Noise",
    "Regression",
    "Release",
    "Scalar",
    "Seasonal",
    "Term",
    "Trend",
]
