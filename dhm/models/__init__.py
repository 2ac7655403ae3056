"""Recipes: short functions that return an ordinary `Model`."""

from dhm.models.business import panel
from dhm.models.fields import extremes, spde_ar1

__all__ = ["extremes", "panel", "spde_ar1"]
